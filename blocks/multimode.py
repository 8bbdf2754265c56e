"""Cavities of several modes: coupled resonators, and the passband of a cavity of many cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .cavity import Cavity, CavityBlock, Coupler, TunedCavity, factors, members, one_carrier
from .core.arrays import Complex
from .core.block import Ports
from .core.netlist import Netlist, Part, Pole

_WORST_CONDITION = 1e7
"""Of the modes' shapes. Beyond it two modes are so nearly one that their sum keeps under nine digits."""


@dataclass(frozen=True)
class CoupledCavities(CavityBlock):
    """A chain of resonators that exchange their energy, such as the three of ARES.

    dV_j/dt = λ_j V_j + r_j I_j + Σ iπ k f √(r_j/r_n) V_n, over the neighbours n, with r = σ R_L and the
    carrier f. Two equal resonators then have modes k f apart.

    The generator feeds the one resonator whose `coupling` is not 0. The input "in" is scaled so that the mode
    of the highest impedance at the carrier answers to it as the `lumped` cavity would. So a controller's kp
    is the loop gain, as with one cavity. The loop reads the voltage that the beam meets.

    `Cavity` blocks in a custom diagram are coupled in the same way if their voltages drive each other through
    a lossless pair of gains, such as one imaginary admittance in both directions. Tracking steps the normal
    modes exactly at any sample time. An event that changes the resonators keeps each mode's voltage, which is
    exact only for slow changes.

    Parameters
    ----------
    cavities
        The `Cavity` of each resonator by itself, in their order. The shunt impedance of one that the beam
        does not pass only defines its voltage. A damper counts in its resonator's q0.
    cell_coupling
        The k between each resonator and the next, so one fewer than there are resonators.
    beam
        The share of each resonator's voltage that the beam meets, such as 1, -1, 1 for a π mode. By default
        it passes the first alone.
    """

    cavities: Sequence[Cavity]
    cell_coupling: Sequence[float]
    beam: Sequence[float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cavities", members(self, "cavities", Cavity, least=2))
        one_carrier(self, self.cavities)
        others = [0] * (len(self.cavities) - 1)
        object.__setattr__(self, "cell_coupling", factors(self, "cell_coupling", others, real=True))
        object.__setattr__(self, "beam", factors(self, "beam", [1, *others], real=True))
        if not all(0 < abs(k) < 1 for k in self.cell_coupling):
            raise ValueError(
                f"CoupledCavities: cell_coupling is {self.cell_coupling}. Give the distance of two modes "
                "over the carrier, such as 0.02, and not 0."
            )
        if max(map(abs, self.beam or ())) != 1:
            raise ValueError(f"CoupledCavities: beam is {self.beam}; the largest share must be 1 or -1.")
        if sum(bool(cavity.coupling) for cavity in self.cavities) > 1:
            raise ValueError(
                "CoupledCavities: several cavities have a coupling, but one alone has the input coupler. "
                "Give the others coupling=0, and their loaded Q as q0."
            )

    @property
    def lumped(self) -> Cavity:
        """The mode of the highest impedance at the carrier, as one cavity."""
        return self._main_mode[0]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The generator's and the beam's current, in A."""
        return ("in", "beam")

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add the resonators to `net`, fed from the nodes `sources`, and return the voltage's node."""
        currents, voltages = [net.node() for _ in self.cavities], []
        for k, (cavity, current) in enumerate(zip(self.cavities, currents, strict=True), 1):
            voltages.append(cavity.build(net, current))
            net.parts[-1] = net.parts[-1].within(f"cavity{k}")
        for j, n in np.argwhere(self._exchange):
            net.wire(voltages[n], currents[j], self._exchange[j, n] / self.cavities[j].residue)
        net.wire(sources["in"], currents[self._fed], self._main_mode[1])
        passed = [(k, share) for k, share in enumerate(self.beam or ()) if share]
        for k, share in passed:
            net.wire(sources["beam"], currents[k], share)
        return {"out": net.node(*[(voltages[k], share) for k, share in passed])}

    @property
    def _fed(self) -> int:
        return int(np.argmax([cavity.coupling or 0 for cavity in self.cavities]))

    @cached_property
    def _exchange(self) -> Complex:
        """What V_n adds to dV_j/dt, in 1/s, by (j, n)."""
        roots, rates = np.sqrt([cavity.residue for cavity in self.cavities]), np.diag(self.cell_coupling, 1)
        return 1j * math.pi * self.cavities[0].frequency * (rates + rates.T) * np.outer(roots, 1 / roots)

    @cached_property
    def _main_mode(self) -> tuple[Cavity, complex]:
        """That mode as a cavity, and the current in the fed resonator for an ampere at the input."""
        poles, shapes = normal_modes([cavity.pole for cavity in self.cavities], self._exchange)
        beam, residues = np.array(self.beam), np.array([cavity.residue for cavity in self.cavities])
        met, driven = beam @ shapes, np.linalg.solve(shapes, np.diag(residues))
        k = np.argmax(abs(met * (driven @ beam) / poles))
        cavity = mode_as_cavity(self.cavities, poles[k], shapes[:, k] / met[k])
        if abs(reached := met[k] * driven[k, self._fed]) < 1e-9 * cavity.residue:
            raise ValueError(
                "CoupledCavities: the mode at the carrier has no field in the cavity with the input coupler. "
                "Give the coupling to another one."
            )
        return cavity, complex(cavity.residue / reached)


@dataclass(frozen=True)
class MultimodeCavity(CavityBlock):
    """A cavity with more modes behind its one coupler, such as the 8π/9 mode of a nine-cell cavity.

    All modes meet the same forward wave, so mode k has the current w_k I_g, with w_k² = (β_k/R_k) / (β/R_s).
    The wave that each one emits drives the others too, which conserves the power. The beam meets the output
    "out", the sum of the modes' voltages. The loop reads the output "pickup", V + Σ pickup_k w_k V_k.

    In a custom diagram, a further `Cavity` that the beam meets counts as a cavity with its own coupler, and
    not as such a mode. One that only the generator drives is stepped exactly, as these modes are.

    Parameters
    ----------
    cavity
        The accelerating mode: a `Cavity` or a `TunedCavity`.
    modes
        A `Cavity` for each other mode, at the same carrier. Its detuning is its distance from that, and its
        shunt impedance is the one that the beam meets, however small.
    pickup
        For each of the `modes`, its field at the pickup over that at the coupler, where the accelerating mode
        has 1. The default is -1, 1, -1 and so on, as for the next modes with a pickup at the far end.
    """

    cavity: Cavity | TunedCavity
    modes: Sequence[Cavity]
    pickup: Sequence[complex] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cavity, Cavity | TunedCavity):
            raise TypeError(
                f"MultimodeCavity: cavity must be a Cavity or a TunedCavity, not {self.cavity!r}."
            )
        object.__setattr__(self, "modes", members(self, "modes", Cavity))
        one_carrier(self, [self.cavity, *self.modes])
        signs = [(-1) ** k for k in range(1, len(self.modes) + 1)]
        object.__setattr__(self, "pickup", factors(self, "pickup", signs))
        if not all(mode.coupling for mode in (self.cavity, *self.modes)):
            raise ValueError(
                "MultimodeCavity: a mode with no coupling is in no loop. Give it its coupling, or give it to "
                "the machine as a Resonator."
            )

    @property
    def lumped(self) -> Cavity:
        """The accelerating mode."""
        return self.cavity.lumped

    @property
    def inputs(self) -> tuple[str, ...]:
        """The generator's and the beam's current in A, and the other inputs of a `TunedCavity`."""
        return ("in", "beam", *self.cavity.inputs[1:])

    @property
    def outputs(self) -> tuple[str, ...]:
        """The voltage that the beam meets, and the one that the loop reads, in V."""
        return ("out", "pickup")

    def with_tuners(self) -> "MultimodeCavity":
        """The same with an input "tuner" in Hz, which moves the accelerating mode."""
        return replace(self, cavity=self.cavity.with_tuners())

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add the modes to `net`, fed from the nodes `sources`, and return the outputs' nodes."""
        modes, conductance = [self.cavity, *self.modes], self.coupling / self.shunt_impedance
        waves = np.sqrt([mode.coupling / mode.shunt_impedance / conductance for mode in modes])
        residues, probes, voltages = np.array([mode.residue for mode in modes], complex), [], []
        for mode, wave in zip(modes, waves, strict=True):
            current = net.node((sources["in"], wave), (sources["beam"], 1))
            probes.append(mode.build_ports(net, sources | {"in": current})["out"])
            voltages.append(net.parts[-1].nodes["voltage"])
        for k, voltage in enumerate(voltages):
            # What the other modes emit is no generator's current, so it joins after the node of the drive.
            place, pole = next((n, e) for n, e in enumerate(net.elements) if e.output == voltage)
            assert isinstance(pole, Pole)
            gains = -residues[k] * waves[k] * conductance * waves
            emitted = [(other, gain) for other, gain in zip(voltages, gains, strict=True) if other != voltage]
            net.elements[place] = replace(pole, source=net.node((pole.source, 1), *emitted))
        walls = np.array([1 / (2 * mode.shunt_impedance) for mode in modes])
        coupler = Coupler(self, residues * waves, residues, waves, walls)
        net.parts.append(Part(coupler, {str(k): voltage for k, voltage in enumerate(voltages)}))
        read = zip(probes, waves * np.array([1, *(self.pickup or ())]), strict=True)
        return {"out": net.node(*[(probe, 1) for probe in probes]), "pickup": net.node(*read)}


def normal_modes(poles: Sequence[complex], exchange: Complex) -> tuple[Complex, Complex]:
    """The modes of resonators with these `poles` in 1/s, where V_n adds `exchange[j, n]` V_n to dV_j/dt.

    Returns
    -------
    poles, shapes
        By rising frequency: the modes' poles, and as columns their voltages in the resonators.
    """
    if not exchange.any():
        return np.array(poles, complex), np.eye(len(poles), dtype=complex)
    found, shapes = np.linalg.eig(np.diag(poles) + exchange)
    if np.linalg.cond(shapes / abs(shapes).max(axis=1, keepdims=True)) > _WORST_CONDITION:
        raise ValueError(
            "Two modes of the coupled cavities merge into one, as at critical damping, and cannot be told "
            "apart. Change their coupling by 0.01%."
        )
    order = np.argsort(np.imag(found))
    return found[order].astype(complex), shapes[:, order].astype(complex)


def mode_as_cavity(cavities: Sequence[Cavity], pole: complex, shape: Complex) -> Cavity:
    """One cavity with the stored energy and the losses of a mode of coupled `cavities`.

    The mode has this `pole` in 1/s, and gives the resonators the voltages `shape` for each volt of the
    beam's.
    """
    squares, carrier, detuning = abs(shape) ** 2, cavities[0].frequency, pole.imag / (2 * math.pi)
    losses = squares / [cavity.shunt_impedance for cavity in cavities]
    coupling = float(np.average([cavity.coupling for cavity in cavities], weights=losses))
    q0 = math.pi * (carrier + detuning) / -pole.real * (1 + coupling)
    return Cavity(carrier, float(1 / losses.sum()), float(q0), coupling, float(detuning))
