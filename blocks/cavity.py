"""The accelerating mode of a cavity, about its carrier."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .core import checks
from .core.arrays import Real
from .core.block import Block, Ports
from .core.checks import Hertz, Ohms, Ratio
from .core.netlist import Netlist, Part
from .polar import Product

_SERIES_BELOW = 0.02
"""Below this |x|, exp(x) - 1 - x loses four digits, and seven terms of its series lose none."""


@dataclass(frozen=True)
class Cavity(Block):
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
        return scale * np.abs(current) ** 2, scale * np.abs(current - np.asarray(voltage) / (4 * scale)) ** 2

    def build(self, net: Netlist, source: int) -> int:
        """Add the cavity's pole to `net`, driven by the node `source`, and return the voltage's node."""
        voltage = net.pole(drive := net.node((source, self.residue)), self.pole)
        net.parts.append(Part(self, {"drive": drive, "voltage": voltage, "probe": voltage}))
        return voltage


@dataclass(frozen=True)
class TunedCavity(Block):
    """A cavity with a second input, `tuner`, in Hz, that adds to its detuning.

    dV/dt = (λ + 2πi tuner) V + σ R_L I

    Parameters
    ----------
    cavity
        The cavity with its tuner at rest.
    """

    cavity: Cavity

    def __post_init__(self) -> None:
        if not isinstance(self.cavity, Cavity):
            raise TypeError(f"TunedCavity: cavity must be a Cavity, not {self.cavity!r}.")

    @property
    def inputs(self) -> tuple[str, ...]:
        """The current in A, and the extra detuning in Hz."""
        return ("in", "tuner")

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add the cavity to `net`, fed from the nodes `sources`, and return the voltage's node."""
        drive, tuner = net.node((sources["in"], self.cavity.residue)), net.node((sources["tuner"], 1))
        voltage = net.pole(rate := net.node((drive, 1)), self.cavity.pole)
        net.wire(Product().build_ports(net, {"in": voltage, "factor": tuner})["out"], rate, 2j * math.pi)
        # The tuner turns the true voltage, so an error of the pickup needs a node of its own.
        probe = net.node((voltage, 1))
        net.parts.append(
            Part(self.cavity, {"drive": drive, "voltage": voltage, "probe": probe, "tuner": tuner})
        )
        return {"out": probe}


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
