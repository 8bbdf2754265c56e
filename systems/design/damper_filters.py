"""The band-passes of a damper: their form, their first-order gains, and the correction of those."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...blocks import Gain, TransferFunction, parallel, series
from ...blocks.core.arrays import Complex, Integers, Real
from ..display.tables import quantity
from ..dynamics.coherent.coupling import with_test_beam
from ..dynamics.coherent.modes.formulas import dipole_frequency
from ..dynamics.coherent.modes.modes import modes
from ..dynamics.coherent.modes.result import Modes
from ..dynamics.stationary.equilibrium import equilibrium
from ..machine.beam_impedance import BeamImpedance
from ..machine.machine import Machine
from ..machine.station.station import Station
from .assessment import with_station

_OWNER = "design_damper"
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


class Filters(NamedTuple):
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
    ) -> "Filters":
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
            filters.append(
                series(
                    *(TransferFunction(n, [1, w + shift]) for n, w in zip(numerators, corners, strict=True))
                )
            )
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
