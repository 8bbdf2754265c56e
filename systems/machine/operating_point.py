"""Steady phasors and powers, and the settings for a flat potential."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...blocks import Cavity, TunedCavity
from ...blocks.core import checks
from ...blocks.core.arrays import Complex
from ..display.tables import Table, Tabulated, phasor, quantity
from .machine import Machine, StationColumns
from .ring import Ring
from .station.station import Station

_POWERS: tuple[str, ...] = ("generator_power", "reflected_power", "beam_power", "wall_power")
_ROUNDING = 1e-9
"""A steady state is solved to better than this share, so a voltage as near as that is the set point."""
_CURRENT_STEP = 1e-3
"""The relative step of the beam's current for the slopes of a steady voltage, which is nearly linear."""


@dataclass(frozen=True, repr=False)
class StationPoint(Tabulated):
    """A station, or one of its cavities, in the steady state. Phasors and powers are means over a turn.

    voltage = generator_voltage + beam_voltage, and generator_power = wall + beam + reflected power. An ideal
    station has no losses. Driving a cavity with no coupling takes infinite power. A station's voltages and
    powers are the sums over its cavities, and the rest is that of their lumped equivalent.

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
    cavities
        A point for each cavity of the station, in the order of its diagram. Theirs are empty. Of coupled
        cavities, only the sum keeps the balance of powers, and only those that the beam passes add to the
        voltage.
    phasors
        The voltage in V and the generator's current in A of each of the station's `cavity_modes`.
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
    cavities: tuple["StationPoint", ...] = field(default=(), repr=False)
    phasors: tuple[tuple[complex, complex], ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "peak_power", max(self.peak_power, self.generator_power))

    def table(self) -> Table:
        """The phasors, the powers and the optimal settings."""
        units = dict.fromkeys(("voltage", "beam_voltage", "generator_voltage"), "V")
        units |= dict.fromkeys(("beam_current", "generator_current"), "A")
        rows = {name: phasor(getattr(self, name), unit) for name, unit in units.items()}
        rows |= {
            name: quantity(getattr(self, name), "W") for name in (_POWERS[0], "peak_power", *_POWERS[1:])
        }
        rows["optimal_detuning"] = quantity(self.optimal_detuning, "Hz")
        rows["optimal_coupling"] = f"{self.optimal_coupling:.4g}"
        return Table("Operating point", (), [(name.replace("_", " "), text) for name, text in rows.items()])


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
    current = -2 * machine.fill.current
    return StationColumns({name: station_point(each, current) for name, each in machine.stations.items()})


def station_point(station: Station, beam_current: complex, shifts: ArrayLike = 0) -> StationPoint:
    """The steady state at the phasor `beam_current` in A. Each cavity has V = Z(0) (I_g + I_b).

    `shifts` are added to each mode's V in V and I_g in A, by (mode, 2).
    """
    beam_current = complex(beam_current)
    if station.lumped is None:
        voltage = station.set_point
        power = -(voltage * beam_current.conjugate()).real / 2
        return StationPoint(voltage, 0j, voltage, beam_current, 0j, power, 0.0, power, 0.0, 0.0, 0.0)
    phasors, points = [tuple(each) for each in np.add(_phasors(station, beam_current), shifts).tolist()], []
    voltages, currents = np.array(phasors, complex).T
    # With a tuner off zero the impedance is another, but both currents meet the same.
    impedances = [
        voltage / (current + beam_current) if mode.tuner is not None and voltage else mode.impedance
        for mode, (voltage, current) in zip(station.cavity_modes, phasors, strict=True)
    ]
    induced = np.array(impedances) * beam_current
    for cavity, whole in zip(station.cavities, station.wholes, strict=True):
        voltage, own = (complex(whole.voltage @ each[whole.modes]) for each in (voltages, induced))
        passing, current = (
            whole.met.conjugate() * beam_current,
            complex(whole.current @ currents[whole.modes]),
        )
        beam = -(voltage * passing.conjugate()).real / 2
        forward, reflected, wall = whole.powers(cavity, voltages[:, None], currents[:, None], beam)
        powers = dict(zip(_POWERS, (float(forward[0]), reflected, beam, wall), strict=True))
        points.append(_point(cavity, voltage, own, passing, current, powers))
    voltage, current = complex(voltages.sum()), complex(lumped_current(station, currents))
    if abs(voltage - station.set_point) <= _ROUNDING * abs(voltage):
        voltage = station.set_point
    total = _point(
        station.lumped, voltage, complex(induced.sum()), beam_current, current, _total_powers(points)
    )
    return replace(total, cavities=tuple(points), phasors=tuple(phasors))


def labelled_points(station: Station, point: StationPoint) -> list[tuple[str, StationPoint, Cavity | None]]:
    """The rows of a table: the station's name, point and cavity; and if it has several, those of each."""
    each = zip(station.cavity_labels, point.cavities, station.cavities, strict=True)
    return [(station.name, point, station.lumped), *(each if len(point.cavities) > 1 else ())]


def lumped_current(station: Station, currents: Complex) -> Complex:
    """The one current in A that drives the same voltage as these `currents`, which are by (mode, ...)."""
    return np.tensordot([mode.weight for mode in station.cavity_modes], currents, 1)


def mean_voltage(station: Station, beam_current: complex) -> tuple[complex, complex, complex]:
    """(V0, a, b) of the steady voltage V0 + a I_b + b conj(I_b), near the phasor `beam_current` in A.

    The bias holds what the controller reads, so a and b, in ohm, are zero if that is the true voltage.
    """
    step = _CURRENT_STEP * (abs(beam_current) or 1e-3)
    voltage, *moved = (station_point(station, beam_current + step * way).voltage for way in (0, 1, 1j))
    along_i, along_q = ((each - voltage) / step for each in moved)
    direct, mirror = (along_i - 1j * along_q) / 2, (along_i + 1j * along_q) / 2
    mirror *= abs(mirror) * step > _ROUNDING * abs(voltage)
    return voltage - direct * beam_current - mirror * beam_current.conjugate(), direct, mirror


def point_along_turn(
    station: Station, beam_current: complex, voltages: Complex, currents: Complex, turn: float
) -> StationPoint:
    """`station_point`, with the powers of phasors that vary along the turn.

    Parameters
    ----------
    station, beam_current
        The `Station`, and the beam's mean phasor in A.
    voltages, currents
        What each mode's voltage in V and its generator's current in A differ by from the constant state,
        over even intervals of a turn, shape (modes, intervals).
    turn
        The revolution period in s.
    """
    shifts = np.mean([voltages, currents], axis=2)
    point = station_point(station, beam_current, shifts.T)
    if station.cavity is None:
        return point
    voltages, currents = [voltages, currents] - shifts[..., None]
    points, total, means = [], np.zeros(voltages.shape[1]), np.array(point.phasors, complex).T[:, :, None]
    lines = 2j * np.pi * np.fft.fftfreq(total.size, turn / total.size)
    for cavity, mean, whole in zip(station.cavities, point.cavities, station.wholes, strict=True):
        # The beam's current is what drives a mode beside the generator's: σ R_L (I_g + I_b) = dV/dt - λV.
        mode, voltage = station.cavity_modes[whole.main], voltages[whole.main]
        # For one mode, dV/dt does no work over a turn.
        slope = np.fft.ifft(lines * np.fft.fft(voltage)) if whole.voltage.size > 1 else 0
        passing = (slope - mode.pole * voltage) / mode.residue - currents[whole.main]
        work = np.vdot(passing, whole.met * whole.voltage @ voltages[whole.modes]).real
        beam = mean.beam_power - float(work) / (2 * total.size)
        forward, reflected, wall = whole.powers(cavity, means[0] + voltages, means[1] + currents, beam)
        powers = dict(zip(_POWERS, (float(forward.mean()), reflected, beam, wall), strict=True))
        points.append(replace(mean, **powers, peak_power=float(forward.max())))
        total += forward
    return replace(point, **_total_powers(points), peak_power=float(total.max()), cavities=tuple(points))


def _phasors(station: Station, beam_current: complex) -> list[tuple[complex, complex]]:
    """Each mode's voltage in V, and its generator's current in A."""
    if station.custom is None and isinstance(station.cavity, Cavity | TunedCavity):
        # One cavity that is read without error needs no solver: this is the phasor diagram.
        impedance = station.cavity_modes[0].impedance
        if station.kind == "passive":
            return [(impedance * beam_current, 0j)]
        return [(station.set_point, station.set_point / impedance - beam_current)]
    nodes, parts = station.operating_state(beam_current).nodes, station.parts
    return list(zip(nodes[parts.voltages].tolist(), nodes[parts.currents].tolist(), strict=True))


def _total_powers(points: Sequence[StationPoint]) -> dict[str, float]:
    return {name: sum(getattr(point, name) for point in points) for name in _POWERS}


def _point(
    cavity: Cavity,
    voltage: complex,
    induced: complex,
    beam_current: complex,
    current: complex,
    powers: dict[str, Any],
) -> StationPoint:
    wall = powers["wall_power"]
    return StationPoint(
        voltage,
        induced,
        voltage - induced,
        beam_current,
        current,
        **powers,
        optimal_detuning=optimal_detuning(cavity, voltage, beam_current),
        optimal_coupling=abs(1 + powers["beam_power"] / wall) if wall else 1.0,
        cavities=(),
    )


def optimal_detuning(cavity: Cavity, voltage: complex, beam_current: complex) -> float:
    """The detuning in Hz that puts I_g in phase with V: tan ψ = -R_L Im(I_b/V), for phasors in V and A."""
    if voltage == 0:
        return 0.0
    ratio = cavity.loaded_impedance * (beam_current / voltage).imag / (2 * cavity.loaded_q)
    return -ratio * cavity.frequency / (1 + ratio)


def detuning_at(cavity: Cavity, tangent: float) -> float:
    """The detuning in Hz at which tan ψ = Δω/σ is `tangent`. The bandwidth σ moves with the resonance."""
    return tangent * cavity.frequency / (2 * cavity.loaded_q - tangent)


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
