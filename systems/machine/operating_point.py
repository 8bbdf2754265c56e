"""Steady phasors and powers, and the settings for a flat potential."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...blocks import Cavity
from ...blocks.core import checks
from ...blocks.core.arrays import Complex, Real
from .machine import Machine
from .ring import Ring
from .station.station import Station


@dataclass(frozen=True)
class StationPoint:
    """A station in the steady state. Phasors and powers are means over a turn.

    voltage = generator_voltage + beam_voltage, and generator_power = wall + beam + reflected power. An ideal
    station has no losses. Driving a cavity with no coupling takes infinite power.

    Parameters
    ----------
    voltage, beam_voltage, generator_voltage
        Phasors in V: V, Z(0) I_b and Z(0) I_g.
    beam_current, generator_current
        Phasors in A: I_b = -2 I0 F, and I_g.
    generator_power
        The forward power |I_g|² R_s/8β, in W.
    reflected_power, beam_power, wall_power
        Where it goes, in W.
    optimal_detuning
        In Hz: it puts I_g in phase with the voltage.
    optimal_coupling
        The β that reflects nothing at that detuning, 1 + beam power / wall power.
    peak_power
        The most forward power in the turn, in W; by default the mean.
    """

    voltage: complex
    beam_voltage: complex
    generator_voltage: complex
    beam_current: complex
    generator_current: complex
    generator_power: float
    reflected_power: float
    beam_power: float
    wall_power: float
    optimal_detuning: float
    optimal_coupling: float
    peak_power: float = -math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "peak_power", max(self.peak_power, self.generator_power))


def operating_point(machine: Machine) -> dict[str, StationPoint]:
    """Each station's steady state for point bunches at τ = 0, from V = Z(0) (I_g - 2 I0).

    This is the phasor diagram of Li et al. It knows nothing of gaps: `equilibrium` has the true form factors,
    and the power along the turn.

    Parameters
    ----------
    machine
        The `Machine`.

    Returns
    -------
    dict of StationPoint
        By the station's name.
    """
    checks.instance("operating_point", "machine", machine, Machine)
    return {
        name: station_point(station, -2 * machine.fill.current) for name, station in machine.stations.items()
    }


def station_point(station: Station, beam_current: complex) -> StationPoint:
    """The steady state of `station` at the phasor `beam_current` in A, from V = Z(0) (I_g + I_b)."""
    cavity, voltage, beam_current = station.cavity, station.set_point, complex(beam_current)
    if cavity is None:
        power = -(voltage * beam_current.conjugate()).real / 2
        return StationPoint(voltage, 0j, voltage, beam_current, 0j, power, 0.0, power, 0.0, 0.0, 0.0)
    impedance = sum(mode.residue / -mode.pole for mode in station.cavity_modes)
    beam_voltage = impedance * beam_current
    if station.kind == "passive":
        closed = station.impedance().response(0) if station.has_feedback else impedance
        voltage = complex(closed * beam_current)
    generator_current = (voltage - beam_voltage) / impedance
    beam_power = -(voltage * beam_current.conjugate()).real / 2
    wall_power = abs(voltage) ** 2 / (2 * cavity.shunt_impedance)
    forward, reflected = map(float, coupler_powers(cavity, voltage, generator_current))
    return StationPoint(
        voltage,
        beam_voltage,
        voltage - beam_voltage,
        beam_current,
        generator_current,
        forward,
        reflected,
        beam_power,
        wall_power,
        optimal_detuning(cavity, voltage, beam_current),
        abs(1 + beam_power / wall_power) if wall_power else 1.0,
    )


def with_ripple(point: StationPoint, cavity: Cavity, voltage: Complex, current: Complex) -> StationPoint:
    """`point` with the powers of phasors that vary along the turn.

    Parameters
    ----------
    point
        The station's state for the mean phasors.
    cavity
        The station's cavity.
    voltage, current
        What the voltage in V and the generator's current in A differ by from their means, over even intervals
        of a turn, shape (intervals,).
    """
    forward, reflected = coupler_powers(cavity, point.voltage + voltage, point.generator_current + current)
    variance = float(np.mean(abs(voltage) ** 2))
    # The stored energy is the same after a turn, so the beam takes what the generator gives and R_L does not.
    to_beam = float(np.vdot(voltage, current).real) / voltage.size - variance / cavity.loaded_impedance
    return replace(
        point,
        generator_power=float(forward.mean()),
        peak_power=float(forward.max()),
        reflected_power=float(reflected.mean()),
        wall_power=point.wall_power + variance / (2 * cavity.shunt_impedance),
        beam_power=point.beam_power + to_beam / 2,
    )


def coupler_powers(cavity: Cavity, voltage: ArrayLike, generator_current: ArrayLike) -> tuple[Real, Real]:
    """Forward and reflected power in W: |I_g|² R_s / 8β, and |I_g - 2βV/R_s|² R_s / 8β.

    The `voltage` is in V and the `generator_current` in A. The powers have their shape.
    """
    voltage, generator_current = np.asarray(voltage), np.asarray(generator_current)
    if cavity.coupling == 0:
        power = np.where(generator_current != 0, math.inf, 0.0)
        return power, power
    scale = cavity.shunt_impedance / (8 * cavity.coupling)
    returned = generator_current - 2 * cavity.coupling * voltage / cavity.shunt_impedance
    return scale * np.abs(generator_current) ** 2, scale * np.abs(returned) ** 2


def optimal_detuning(cavity: Cavity, voltage: complex, beam_current: complex) -> float:
    """The detuning in Hz that puts I_g in phase with V: tan ψ = -R_L Im(I_b/V), for phasors in V and A."""
    if voltage == 0:
        return 0.0
    ratio = cavity.loaded_impedance * (beam_current / voltage).imag / (2 * cavity.loaded_q)
    return -ratio * cavity.frequency / (1 + ratio)


class FlatPotential(NamedTuple):
    """The settings of a flat potential.

    Parameters
    ----------
    main_phase
        In rad.
    harmonic_voltage
        In V.
    harmonic_phase
        In rad.
    """

    main_phase: float
    harmonic_voltage: float
    harmonic_phase: float


def flat_potential(ring: Ring, voltage: float, harmonic: int = 3) -> FlatPotential:
    """The settings that make up U0 at τ = 0 with no slope and no curvature.

    cos φ1 = n² U0 / ((n² - 1) V1), and V_n exp(iφ_n) = -V1 (cos φ1 / n² + i sin φ1 / n), as in Li et al.

    Parameters
    ----------
    ring
        It gives U0 and the sign of the slip.
    voltage
        V1, that of the main station, in V.
    harmonic
        n, the harmonic frequency over the main one.

    Returns
    -------
    FlatPotential

    Raises
    ------
    ValueError
        If the voltage is too low.
    """
    checks.instance("flat_potential", "ring", ring, Ring)
    voltage = checks.number("flat_potential", "voltage", voltage, "V")
    checks.positive("flat_potential", voltage=voltage)
    n = checks.whole("flat_potential", "harmonic", harmonic, least=2)
    least = n**2 / (n**2 - 1) * ring.loss_voltage
    if voltage <= least:
        raise ValueError(
            f"flat_potential: a voltage of {voltage:.4g} V is too low to make up the energy loss beside the "
            f"harmonic cavity's. Give more than {least:.4g} V."
        )
    phase = math.copysign(math.acos(least / voltage), ring.energy_slip)
    phasor = -voltage * complex(math.cos(phase) / n**2, math.sin(phase) / n)
    return FlatPotential(phase, abs(phasor), cmath.phase(phasor))
