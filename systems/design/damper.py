"""A damper for mode 0 or low coupled-bunch modes, designed for a damping time and checked on all modes.

It has a band-pass for each mode, whose gains come from first-order theory and are corrected by `modes`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...blocks import Block, Gain, TransferFunction, parallel, series
from ...blocks.core import checks
from ...blocks.core.arrays import Complex, Integers, Real
from ..analysis.verdicts import Judged, Verdict
from ..display.activity import shows_progress
from ..display.tables import Table, Tabulated, quantity
from ..dynamics.coherent.coupling import with_test_beam
from ..dynamics.coherent.modes.formulas import dipole_frequency
from ..dynamics.coherent.modes.modes import modes
from ..dynamics.coherent.modes.result import Modes
from ..dynamics.stationary.equilibrium import equilibrium
from ..machine.beam_impedance import BeamImpedance
from ..machine.machine import Machine
from ..machine.station.station import Station
from .assessment import check_machine, with_station

_OWNER = "design_damper"
_MISSED = 0.1
"""A design says so if it misses the wanted rate by this share."""
_LISTED = 3
"""So many of the other modes fit in a glance."""
_CORNERS = np.array([2, 2.6, 3.4, 4.4])
"""The filter's poles, in synchrotron frequencies from its line. With two zeros it falls as 1/f², which spares
the next lines. They differ, since the search for roots takes poles to be simple."""
_STEPS = 8
"""The first-order formula starts within tens of percent, and the secant method then needs two or three."""
_TOLERANCE = 0.01
"""Of the wanted rate."""
_LEAST_SLOPE = 0.1
"""A root that follows the gain by less than this share of the formula is not the one that is being damped."""
_WARPING = 0.01
"""Of the synchrotron frequency: how far sampling may move the filter before analysis must be sampled too."""


@dataclass(frozen=True, eq=False, repr=False)
class DamperDesign(Judged, Tabulated):
    """A damper, and what it does to every mode. It is true only if the machine is stable with it.

    Parameters
    ----------
    machine
        The machine with the damper.
    damper
        The block, from rad to rad. It ends in a gain of 1, which scans know as "damper.k".
    mode
        The modes that it is for, with the partner -μ of each, shape (modes,).
    dipole_rate
        Their growth rates for rigid bunches, in 1/s, shape (modes,).
    before, modes
        All modes without and with the damper.
    verdict, reason
        Those of `modes`.
    shortfalls
        Sentences on what was not reached, and on other modes that the damper harms.
    """

    machine: Machine
    damper: Block
    mode: Integers
    dipole_rate: Real
    before: Modes
    modes: Modes
    verdict: Verdict
    reason: str
    shortfalls: tuple[str, ...]

    def table(self) -> Table:
        """The damped modes, the fastest of the others, and the one that lost most."""
        before, after = self.before.growth_rate, self.modes.growth_rate
        others = np.setdiff1d(self.modes.mode, self.mode)
        fastest = others[np.argsort(-after[others], kind="stable")[:_LISTED]]
        harmed = others[np.argsort((before - after)[others], kind="stable")[:1]]
        dipoles = {mode: f"{rate:.4g} 1/s" for mode, rate in zip(self.mode, self.dipole_rate, strict=True)}
        rows = [
            (int(mode), f"{before[mode]:.4g} 1/s", f"{after[mode]:.4g} 1/s", dipoles.get(mode, ""))
            for mode in dict.fromkeys([*self.mode, *fastest, *harmed])
        ]
        note = "Each rate is that of the mode's least damped root, which may be a quadrupole's."
        return Table(
            f"With the damper, {self.verdict}: {self.reason}.",
            ("mode", "without", "with", "as rigid bunches"),
            rows,
            " ".join([note, *self.shortfalls]),
        )


@shows_progress
def design_damper(
    machine: Machine, name: str, damping_time: float, mode: int | Iterable[int] = 0
) -> DamperDesign:
    """Design a station's `damper` for a damping time, and check all modes with it.

    A change θ of the voltage's phase moves the beam's phase φ by d²φ/dt² = -ω_s² (φ - θ), so
    θ = -2 Γ (dφ/dt) / ω_s² adds the damping rate Γ. The damper is a band-pass about the revolution line of
    each mode, with a zero on that line. Its gain and phase on both synchrotron sidebands make up for the
    station's own response, and the gain is then corrected until `modes` gives the wanted rate.

    Sampling moves a narrow band-pass. Where that matters, a station with no `sample_time` is given the one
    that tracking uses, which is one bucket.

    Parameters
    ----------
    machine
        With any fill.
    name
        That of an active station. A damper that it has is replaced.
    damping_time
        In s, of the mode's amplitude, with radiation and the impedance included.
    mode
        μ, or a list of them. Each partner -μ, on the other sideband, is damped at least as fast.

    Returns
    -------
    DamperDesign
        With the new `machine`, its `damper` and its `modes`. Its `shortfalls` are also given as warnings.

    Raises
    ------
    ValueError
        If the station's own loop is unstable, the mode drifts without oscillating, or the damping time is
        under a synchrotron period over π.
    """
    check_machine(_OWNER, machine)
    checks.one_of(_OWNER, "station", checks.instance(_OWNER, "name", name, str), machine.stations)
    damping_time = checks.number(_OWNER, "damping_time", damping_time, "s")
    checks.positive(_OWNER, damping_time=damping_time)
    asked = list(mode) if isinstance(mode, Iterable) and not isinstance(mode, str) else [mode]
    if not (asked := [checks.whole(_OWNER, "mode", number, least=-(2**31)) for number in asked]):
        raise ValueError(f"{_OWNER}: mode is empty. Give one mode or more.")
    replace(machine.stations[name], damper=1)  # The station says why, if it cannot have one.
    bare = with_station(machine, replace(machine.stations[name], damper=None))
    before, target = modes(bare), -1 / damping_time
    # No dipole damper reaches the quadrupole roots, which decay at twice the radiation's rate and hide all
    # faster ones. So a shorter damping time is set for rigid bunches, which have no such roots.
    floor, rigid = -1.5 * before.damping_rate, modes(bare, "rigid")
    filters = _Filters.of(bare, name, asked, before, rigid, target)
    start = rigid if target < floor else before
    added = np.maximum(filters.roots(start).real - target, 0).astype(complex)
    if start is rigid:
        added, _ = filters.corrected(added, "rigid", -np.inf)
    final, found = filters.corrected(added, None, floor)
    damped = filters.machine_with(final)
    dipoles = modes(damped, "rigid").growth_rate[filters.mode]
    shortfalls = tuple(
        _shortfalls(filters.mode, final, dipoles, before, found, target, machine.fill.is_uniform)
    )
    for sentence in shortfalls:
        checks.warn(f"{_OWNER}: {sentence}")
    damper = damped.stations[name].damper
    return DamperDesign(
        damped, damper, filters.mode, dipoles, before, found, found.verdict, found.reason, shortfalls
    )


def _shortfalls(
    mode: Integers, added: Complex, dipoles: Real, before: Modes, after: Modes, target: float, even: bool
) -> Iterable[str]:
    rates, reached = after.growth_rate, target * (1 - _MISSED)
    if not added.any():
        yield "The modes decay as fast as was asked without a damper, so its gain is zero."
    for number, dipole in zip(mode, dipoles, strict=True):
        if rates[number] <= reached or (dipole <= reached and rates[number] <= -before.damping_rate / 2):
            continue
        missed = f"Mode {number} gets a growth rate of {rates[number]:.4g} 1/s, and not {target:.4g}."
        if not even and rates[number] <= -(1 - _MISSED) * before.damping_rate:
            yield f"{missed} In an uneven fill it shares patterns that only radiation damps."
        else:
            yield f"{missed} Ask for a longer damping time, or use another station."
    others = np.setdiff1d(after.mode, mode)
    growing = others[rates[others] > after.uncertainty]
    driven = growing[before.growth_rate[growing] <= 0]
    for group, what in ((driven, "The damper drives"), (np.setdiff1d(growing, driven), "It leaves")):
        if group.size:
            worst = group[rates[group].argmax()]
            yield (
                f"{what} mode {worst}{f' and {group.size - 1} more' * (group.size > 1)} unstable, at up to "
                f"{rates[worst]:.4g} 1/s. If these are low modes, list them too."
            )


class _Filters(NamedTuple):
    """The dampers of `station` that add any damping rates to each `mode`, to first order.

    `frequency` is ω_s in rad/s. Each of the `lines`, in rad/s, has a band-pass with two complex coefficients,
    and `coefficients` has them for each 1/s that a root is to move, by (line, coefficient, 2 modes): first to
    the left, and then down.
    """

    machine: Machine
    station: Station
    mode: Integers
    target: float
    frequency: float
    lines: Real
    coefficients: Complex

    @classmethod
    def of(
        cls, machine: Machine, name: str, asked: list[int], before: Modes, rigid: Modes, target: float
    ) -> "_Filters":
        ring, station, slots = machine.ring, machine.stations[name], before.mode.size
        numbers = np.unique(abs(before.mode[np.mod(asked, slots)]))
        mode = np.unique(before.mode[np.append(numbers, -numbers) % slots])
        frequencies = _mode_frequencies(machine, mode, before, rigid, target)
        frequency, turn = float(frequencies.mean()), 2 * math.pi * ring.revolution_frequency
        lines, time = turn * numbers, station.sample_time or 1 / ring.rf_frequency
        if lines[-1] * time > math.pi / 2:
            raise ValueError(
                f"{_OWNER}: mode {numbers[-1]} is at {quantity(lines[-1] / (2 * math.pi), 'Hz')}, over a "
                f"quarter of the sample rate of {name!r}. Shorten its sample_time, or use bunch_feedback."
            )
        warped = 2 / time * np.tan(lines * time / 2)
        if station.sample_time is None and (warped - lines).max() > _WARPING * frequency:
            station = replace(station, sample_time=time)
        lines = np.asarray(lines if station.sample_time is None else warped, float)

        s = np.asarray(target + 1j * (frequencies + turn * mode), complex)
        seen = np.asarray(s if station.sample_time is None else 2 / time * np.tanh(s * time / 2), complex)
        # The set point takes the real part of the filter's output, so each coefficient is two real unknowns.
        upper, lower = (_band_passes(at, lines, frequency) for at in (seen, seen.conj()))
        responses = np.hstack([upper + lower.conj(), 1j * (upper - lower.conj())]) / 2
        shifts = _root_shifts(machine, station, s, frequencies)[:, None] * responses
        wanted = -np.eye(2 * mode.size)
        real, imaginary = np.split(np.linalg.lstsq(np.vstack([shifts.real, shifts.imag]), wanted)[0], 2)
        coefficients = (real + 1j * imaginary).reshape(lines.size, 2, -1)
        return cls(machine, station, mode, target, frequency, lines, coefficients)

    def machine_with(self, added: Complex) -> Machine:
        """The machine whose damper takes `added`, in 1/s, off each mode's root."""
        corners, filters = self.frequency * _CORNERS, []
        for line, (first, second) in zip(
            self.lines, self.coefficients @ np.append(added.real, added.imag), strict=True
        ):
            shift, first, second = (-1j * line, first, second) if line else (0, first.real, second.real)
            numerators = [1, shift], [second, first * corners[1] + second * shift], [corners[2]], [corners[3]]
            stages = (TransferFunction(n, [1, w + shift]) for n, w in zip(numerators, corners, strict=True))
            filters.append(series(*stages))
        damper = series(parallel(*filters) if len(filters) > 1 else filters[0], Gain(1))
        return with_station(self.machine, replace(self.station, damper=damper))

    def roots(self, found: Modes) -> Complex:
        """Each mode's root in 1/s. An uneven fill mixes μ and -μ, so there the faster stands for both."""
        every = found.growth_rate + 2j * math.pi * found.frequency
        own, partner = every[self.mode], every[-self.mode]
        return own if self.machine.fill.is_uniform else np.where(own.real >= partner.real, own, partner)

    def corrected(self, added: Complex, model: str | None, floor: float) -> tuple[Complex, Modes]:
        """What to add so that `model` gives the target, by secant steps from `added`; and its modes.

        The slopes are complex, since a bunch in a flat well does not answer in the phase of a rigid one. A
        root that is faster than the target but already below the rate `floor` is left there.
        """

        def errors(found: Modes, added: Complex) -> Real:
            rates = self.roots(found).real
            met = np.where(rates > self.target, rates <= floor, added == 0)
            return np.where(met | (abs(rates / self.target - 1) < _TOLERANCE), 0, rates - self.target)

        found, slopes = modes(self.machine_with(added), model), np.ones(added.size, complex)
        for _ in range(_STEPS):
            left = errors(found, added) * (following := abs(slopes) >= _LEAST_SLOPE)
            if not left.any():
                break
            steps = left / np.where(following, slopes, 1)
            steps = np.where((left < 0) & (abs(steps) > abs(added)), -added, steps)
            trial, moved = modes(self.machine_with(added + steps), model), steps != 0
            seen = (self.roots(found) - self.roots(trial))[moved] / steps[moved]
            # A leap in frequency is another root that has taken the lead.
            slopes[moved] = np.where(abs(seen.imag) * _LEAST_SLOPE > 1, seen.real, seen)
            # A small gain is no reason for a much stronger damper.
            if np.linalg.norm(errors(trial, added + steps)[moved]) < (1 - _LEAST_SLOPE) * np.linalg.norm(
                left
            ):
                added, found = added + steps, trial
        return added, found


def _mode_frequencies(machine: Machine, mode: Integers, before: Modes, rigid: Modes, target: float) -> Real:
    """The angular frequency of each mode's growing root or else its dipole's, if a damper can damp it."""
    if before.unstable_stations:
        raise ValueError(f"{_OWNER}: {before.reason}. Mend that first; see margins(station.loop()).")
    frequencies = 2 * math.pi * np.where(before.growth_rate > 0, before.frequency, rigid.frequency)[mode]
    for drifting in mode[frequencies < before.growth_rate[mode]]:
        raise ValueError(
            f"{_OWNER}: mode {drifting} drifts faster than it oscillates, as beyond the DC Robinson limit "
            "or in periodic transient beam loading, so there is nothing to damp. Lower the impedance by "
            "direct feedback, or change the detuning."
        )
    # A root that does not oscillate is a slow one of a loop, which hides the dipole's.
    frequencies = np.where(frequencies > 0, frequencies, dipole_frequency(machine))
    if -target > frequencies.min() / 2:
        raise ValueError(
            f"{_OWNER}: a damping_time of {quantity(-1 / target, 's')} is too short for an oscillation at "
            f"{quantity(frequencies.min() / (2 * math.pi), 'Hz')}. Give over "
            f"{quantity(2 / frequencies.min(), 's', 3)}."
        )
    return frequencies


def _band_passes(s: Complex, lines: Real, frequency: float) -> Complex:
    """The response that each coefficient multiplies, by (s, line × coefficient)."""
    x, corners = s[:, None] - 1j * lines, frequency * _CORNERS
    first = x / corners[0] / np.prod(1 + x[..., None] / corners, axis=-1)
    return np.stack([first, first * x / corners[1]], axis=-1).reshape(s.size, -1)


def _root_shifts(machine: Machine, station: Station, s: Complex, frequencies: Real) -> Complex:
    """How far a damper of unit gain moves the roots at `s` from the carrier, in 1/s, to first order."""
    machine = with_test_beam(with_station(machine, replace(station, damper=1)))
    ring, current = machine.ring, equilibrium(machine).stations[station.name].beam_current
    loop = BeamImpedance(machine.stations[station.name], current, (ring, machine.fill))
    factor = current / (-2 * machine.fill.current)
    gain = (loop.damper_response(s) * factor.conjugate() + loop.damper_response(s.conj()).conj() * factor) / 2
    if not gain.all():
        raise ValueError(
            f"{_OWNER}: the set point of {station.name!r} does not reach its voltage. Give its controller a "
            "gain, or leave the controller out."
        )
    strength = (
        2 * math.pi * station.carrier * ring.energy_slip / (ring.energy_voltage * ring.revolution_period)
    )
    return -strength * gain / (2j * frequencies)
