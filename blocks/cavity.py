"""The accelerating mode of a cavity about its carrier, with its tuner and its mechanical modes."""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .core import checks
from .core.arrays import Complex, Real
from .core.block import Block, Ports
from .core.checks import Hertz, Ohms, Ratio, Unit
from .core.netlist import Netlist, Part
from .polar import Conjugate, Deviation, Product
from .transfer_function import TransferFunction

_SERIES_BELOW = 0.02
"""Below this |x|, exp(x) - 1 - x loses four digits, and seven terms of its series lose none."""
_LUMPED_MEMBERS = (
    *("frequency", "shunt_impedance", "q0", "coupling", "detuning"),
    *("loaded_impedance", "loaded_q", "half_bandwidth", "pole", "residue"),
)


class CavityBlock(Block):
    """A block that can be a station's `cavity`.

    Its input "in" is the generator's current in A, and its output "out" the voltage that the beam meets, in
    V. Where the beam drives it otherwise than the generator does, it has the input "beam" too, and where its
    pickups read another voltage, the output "pickup".

    It has the numbers of a `Cavity`, such as `loaded_impedance`. Those that are not its own fields are the
    ones of its `lumped` equivalent.
    """

    pole_error: ClassVar[float] = 0
    """The share of its peak by which its poles may miss its true response."""

    @property
    def lumped(self) -> "Cavity":
        """The one `Cavity` that is most like it near the carrier."""
        raise NotImplementedError

    @property
    def forward_power(self) -> float:
        """The forward power in W for 1 A at the input "in": R_s/8β. It rises as the square of the current."""
        return float(self.lumped.coupler_powers(0, 1)[0])

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        """A cavity may lack a generator, a tuner or a piezo, but not the beam."""
        return tuple(port for port in self.inputs if port != ("beam" if "beam" in self.inputs else "in"))

    def with_tuners(self) -> "CavityBlock":
        """The same with an input "tuner", in Hz; for several cavities, "tuner1", "tuner2" and so on."""
        raise ValueError(f"A {type(self).__name__} has no tuner. Leave the tuner out, and give the detuning.")

    def __getattr__(self, name: str) -> Any:
        if name in _LUMPED_MEMBERS and not isinstance(self, Cavity):
            return getattr(self.lumped, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


class Coupler(NamedTuple):
    """How the several poles of one cavity, with the voltages V_k, share its input coupler.

    A block records it in a netlist as a `Part`, whose nodes are those voltages.

    Parameters
    ----------
    cavity
        The block.
    from_generator, from_beam
        What an ampere of each current adds to dV_k/dt, in ohm/s.
    emitted
        Σ emitted_k V_k is the voltage with which the `lumped` cavity would reflect the same wave. It is None
        for a line without losses, which passes on all the power that the beam leaves.
    walls
        The walls take Σ walls_k |V_k|², in W.
    """

    cavity: CavityBlock
    from_generator: Complex
    from_beam: Complex
    emitted: Real | None
    walls: Real


@dataclass(frozen=True)
class Cavity(CavityBlock):
    """Current in A to voltage in V: Z(s) = R_L σ / (s + σ - iΔω).

    This is the cavity of Li et al., section 2.A, written for a time dependence of exp(+iωt).

    Parameters
    ----------
    frequency
        The carrier in Hz.
    shunt_impedance
        R_s in ohm: the unloaded circuit value V²/2P, summed over the station's cavities.
    q0
        The unloaded quality factor.
    coupling
        β of the input coupler; 0 for none.
    detuning
        Δω/2π, the resonance minus the carrier, in Hz.
    """

    frequency: Hertz
    shunt_impedance: Ohms
    q0: Ratio
    coupling: Ratio = 0
    detuning: Hertz = 0

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive("Cavity", frequency=self.frequency, shunt_impedance=self.shunt_impedance, q0=self.q0)
        checks.non_negative("Cavity", coupling=self.coupling)
        checks.real("Cavity", detuning=self.detuning)
        if abs(self.detuning) >= self.frequency / 2:
            raise ValueError(
                f"Cavity: detuning is {self.detuning:g} Hz; give the resonance minus the carrier frequency."
            )

    @property
    def lumped(self) -> "Cavity":
        """The cavity itself."""
        return self

    def with_tuners(self) -> "TunedCavity":
        """The same with an input "tuner", in Hz."""
        return TunedCavity(self)

    @property
    def loaded_impedance(self) -> float:
        """R_L = R_s / (1 + β), in ohm."""
        return self.shunt_impedance / (1 + self.coupling)

    @property
    def loaded_q(self) -> float:
        """Q_L = Q0 / (1 + β)."""
        return self.q0 / (1 + self.coupling)

    @property
    def half_bandwidth(self) -> float:
        """σ / 2π = f_r / 2Q_L, in Hz."""
        return (self.frequency + self.detuning) / (2 * self.loaded_q)

    @property
    def pole(self) -> complex:
        """λ = -σ + iΔω, in 1/s."""
        return 2 * math.pi * complex(-self.half_bandwidth, self.detuning)

    @property
    def residue(self) -> float:
        """σ R_L in ohm/s, so that dV/dt = λ V + σ R_L I."""
        return -self.pole.real * self.loaded_impedance

    def coupler_powers(self, voltage: ArrayLike, generator_current: ArrayLike) -> tuple[Real, Real]:
        """The forward and the reflected power: |I_g|² R_s/8β, and |I_g - 2βV/R_s|² R_s/8β.

        Parameters
        ----------
        voltage, generator_current
            The phasors V in V and I_g in A, as numbers or arrays.

        Returns
        -------
        forward, reflected
            In W. To drive a cavity that has no coupling takes infinite power.
        """
        current = np.asarray(generator_current)
        if self.coupling == 0:
            power = np.where(current != 0, math.inf, 0.0)
            return power, power
        scale = self.shunt_impedance / (8 * self.coupling)
        back = current - np.asarray(voltage) * (0.25 / scale)
        return scale * np.real(current * np.conj(current)), scale * np.real(back * np.conj(back))

    def build(self, net: Netlist, source: int) -> int:
        """Add the cavity's pole to `net`, driven by the node `source`, and return the voltage's node."""
        voltage = net.pole(drive := net.node((source, self.residue)), self.pole)
        net.parts.append(Part(self, {"drive": drive, "voltage": voltage, "probe": voltage}))
        return voltage


@dataclass(frozen=True)
class MechanicalMode:
    """A vibration of a cavity's walls, which adds x in Hz to its detuning. It goes into a `TunedCavity`.

    x″ + (Ω/Q) x′ + Ω² x = Ω² (share · piezo - K (|V|² - |V0|²)), where V0 is the steady voltage.

    Parameters
    ----------
    frequency
        Ω/2π in Hz.
    q
        Its quality factor Q.
    lorentz
        K in Hz/V²: the static fall of the resonance through this mode, for the voltage V of that block.
    piezo
        Its share of the static detuning that the cavity's input `piezo` gives. By default the modes share it
        as they share the Lorentz detuning, or equally if there is none.
    """

    frequency: Hertz
    q: Ratio
    lorentz: Annotated[float, Unit("Hz/V^2")]
    piezo: Ratio | None = None

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive("MechanicalMode", frequency=self.frequency, q=self.q)
        checks.real("MechanicalMode", lorentz=self.lorentz, piezo=0 if self.piezo is None else self.piezo)
        if self.lorentz < 0:
            raise ValueError(
                f"MechanicalMode: lorentz is {self.lorentz:g} Hz/V². Lorentz force lowers the resonance, and "
                "lorentz is the size of that fall. Give it without the minus sign."
            )


@dataclass(frozen=True)
class TunedCavity(CavityBlock):
    """A cavity whose resonance moves: by its input `tuner`, and with its mechanical modes.

    dV/dt = (λ + 2πi (tuner + Σ x)) V + σ R_L I

    With modes it has the input `piezo` too. That is a force on the walls, from a piezo or from microphonics,
    and is given as the detuning in Hz that it would make if it were constant.

    Parameters
    ----------
    cavity
        The cavity in the steady state, so its `detuning` includes the static Lorentz detuning. For a
        simulation that starts from zero, it is the detuning with no field.
    mechanical
        Its `MechanicalMode`s, each of which adds its x.
    """

    cavity: Cavity
    mechanical: Sequence[MechanicalMode] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.cavity, Cavity):
            raise TypeError(f"TunedCavity: cavity must be a Cavity, not {self.cavity!r}.")
        object.__setattr__(self, "mechanical", members(self, "mechanical", MechanicalMode, least=0))

    @property
    def lumped(self) -> Cavity:
        """The cavity in the steady state."""
        return self.cavity

    @property
    def inputs(self) -> tuple[str, ...]:
        """The current in A, the extra detuning in Hz, and with mechanical modes the piezo's in Hz."""
        return ("in", "tuner", "piezo") if self.mechanical else ("in", "tuner")

    def with_tuners(self) -> "TunedCavity":
        """The block itself."""
        return self

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add the cavity to `net`, fed from the nodes `sources`, and return the voltage's node."""
        drive, tuner = net.node((sources["in"], self.cavity.residue)), net.node((sources["tuner"], 1))
        voltage = net.pole(rate := net.node((drive, 1)), self.cavity.pole)
        # An open loop holds the tuner's node, and the modes go on beside it.
        moved = net.node((tuner, 1), *self._vibrations(net, voltage, sources)) if self.mechanical else tuner
        net.wire(Product().build_ports(net, {"in": voltage, "factor": moved})["out"], rate, 2j * math.pi)
        # The tuner turns the true voltage, so an error of the pickup needs a node of its own.
        probe = net.node((voltage, 1))
        net.parts.append(
            Part(self.cavity, {"drive": drive, "voltage": voltage, "probe": probe, "tuner": tuner})
        )
        return {"out": probe}

    def _vibrations(self, net: Netlist, voltage: int, sources: Ports) -> list[tuple[int, complex]]:
        """The node of each mode's x in Hz, as terms of a sum."""
        squared = Product().build_ports(net, {"in": voltage, "factor": Conjugate().build(net, voltage)})
        excess, total = Deviation().build(net, squared["out"]), sum(m.lorentz for m in self.mechanical)
        terms = []
        for mode in self.mechanical:
            usual = mode.lorentz / total if total else 1 / len(self.mechanical)
            share, omega = usual if mode.piezo is None else mode.piezo, 2 * math.pi * mode.frequency
            force = net.node((excess, -mode.lorentz), (sources["piezo"], share))
            terms.append((TransferFunction([omega**2], [1, omega / mode.q, omega**2]).build(net, force), 1))
        return terms


def members(block: object, name: str, kind: type, least: int = 1) -> tuple[Any, ...]:
    """The field `name` of `block` as a tuple of `least` or more of this `kind`. One may stand alone."""
    owner, given = type(block).__name__, getattr(block, name)
    listed = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for member in listed:
        checks.instance(owner, f"each of {name}", member, kind)
    if len(listed) < least:
        raise ValueError(f"{owner}: {name} has {len(listed)} members; give {least} or more.")
    return listed


def factors(block: object, name: str, default: Sequence[complex], real: bool = False) -> tuple[Any, ...]:
    """The field `name` of `block` as a tuple of numbers, as many as in the `default` that None stands for."""
    owner, given = type(block).__name__, getattr(block, name)
    values = checks.vector(owner, name, default if given is None else given, "", real=real).tolist()
    if len(values) != len(default):
        raise ValueError(f"{owner}: {name} has {len(values)} numbers; give {len(default)}.")
    return tuple(value if value.imag else value.real for value in values)


def one_carrier(block: object, cavities: Sequence[CavityBlock]) -> None:
    """Require that the `cavities` of `block` have the same frequency."""
    if len(found := {cavity.frequency for cavity in cavities}) > 1:
        raise ValueError(
            f"{type(block).__name__}: the frequencies differ, from {min(found):.10g} to {max(found):.10g} "
            "Hz. Give each the carrier as its frequency, and its resonance less the carrier as its detuning."
        )


def lumped(cavities: Sequence[Cavity]) -> Cavity:
    """One cavity for several in a string. R_s, R_L and σ R_L add up; the detuning is the mean by R_L."""
    if len(cavities) == 1:
        return cavities[0]
    loads = np.array([cavity.loaded_impedance for cavity in cavities])
    detuning, width = np.average([(c.detuning, c.half_bandwidth) for c in cavities], 0, loads).tolist()
    shunt, frequency = sum(cavity.shunt_impedance for cavity in cavities), cavities[0].frequency
    coupling = float(np.average([cavity.coupling for cavity in cavities], weights=loads))
    return Cavity(frequency, shunt, (frequency + detuning) / (2 * width) * (1 + coupling), coupling, detuning)


def held_weights(pole: complex, time: float) -> tuple[complex, complex, complex]:
    """The weights of the exact step of dV/dt = λV + d, with the drive d held for a time T.

    V ends at exp(x) V + first T d, and its mean over the step is first V + second T d, with x = λT.

    Parameters
    ----------
    pole
        λ in 1/s.
    time
        T in s.

    Returns
    -------
    decay, first, second
        exp(x), (exp(x) - 1)/x and (exp(x) - 1 - x)/x².
    """
    x = pole * time
    if abs(x) > _SERIES_BELOW:
        first = (cmath.exp(x) - 1) / x
        return cmath.exp(x), first, (first - 1) / x
    second = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x / 40320)))))
    return cmath.exp(x), 1 + x * second, second
