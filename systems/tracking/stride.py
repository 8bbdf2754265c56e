"""The stride: the particles may move only once in several turns. How long it may be, and when they move.

The fastest motion of the beam, present or to come, sets its length. A stride of n turns advances a motion of
angular frequency ω by the phase ω n T0. The errors of rates and frequencies go as its square: a sixth of it
for a growth rate, and a 24th for a frequency.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...blocks.core.arrays import Real
from ..dynamics.stationary.equilibrium import Equilibrium, equilibrium
from ..dynamics.stationary.haissinski import NoEquilibrium
from ..machine.machine import Machine, time_scale
from ..machine.parameters import parameter, with_parameters
from ..machine.wakes import waves_of
from .beam.grid import wake_frequency
from .events import Event, Inject, Kick, OpenLoop, Ramp, Step, Trip
from .rf.drives import fastest_drive
from .rf.station_circuit import sample_time_of

_WANTED_PHASE = 0.25
"""In rad for each stride: growth rates are then right to 1%."""
_LONGEST_PHASE = 0.45
"""Beyond this they may be 3% off, and the stride counts as too long."""
LONGEST_PHASE_AT_LARGE_AMPLITUDE = 0.7
"""The limit for motion that is not there at the start. It sets no rate, and the map is stable up to 2 rad."""
_LEAST_MOVES_IN_A_DAMPING_TIME = 30
"""So many uniform random kicks add up to a Gaussian, to 4% in its fourth moment."""
_LONGEST_STRIDE = 64
"""By then the stations take most of the time, even beside 10⁴ particles in every bunch."""
_SMALL_KICK = 0.5
"""In bunch lengths. It adds a quarter to the variance of the places that the particles visit."""
_MOST_CHANGED_MACHINES = 6
"""Those whose equilibrium is looked at. If events make more, the worst case is taken."""
_LINES = 24
"""The revolution lines to each side of a cavity's carrier and resonance at which its impedance is looked
at."""
_SLOW_RAMP = 4
"""A ramp of more strides than this is smooth on their scale."""


class Moves:
    """The particles move at the multiples of `stride`, and in every turn around an event.

    So an event finds them at its own turn, and they feel its first, fastest transient turn by turn. Nothing
    else has a say, so the result does not depend on what is recorded, or on where a run is interrupted.
    """

    def __init__(self, stride: int, events: Sequence[Event]) -> None:
        self.stride, self._firsts, self._lasts = stride, list[int](), list[int]()
        for event in sorted(events, key=lambda event: event.turn) if stride > 1 else ():
            ramp = event.turns if isinstance(event, Ramp) and event.turns <= _SLOW_RAMP * stride else 0
            first, last = event.turn - 1, event.turn + stride + ramp
            if self._lasts and first <= self._lasts[-1]:
                self._lasts[-1] = max(self._lasts[-1], last)
            else:
                self._firsts.append(first)
                self._lasts.append(last)

    def around(self, turn: int) -> tuple[int, int]:
        """The last move before `turn`, and the first in it or later. The start is as if after a move in turn
        -1."""
        if self.stride == 1 or turn == 0:
            return turn - 1, turn
        former = (turn - 1) // self.stride * self.stride
        following, k = former + self.stride, bisect.bisect_left(self._lasts, turn)
        if k:
            former = max(former, self._lasts[k - 1])
        if k < len(self._firsts):
            if self._firsts[k] < turn:
                return turn - 1, turn
            following = min(following, self._firsts[k])
        return former, following


class Motion(NamedTuple):
    """An angular `frequency` in rad/s, and its `cause` in words."""

    frequency: float
    cause: str


def choose_stride(state: Equilibrium, events: Sequence[Event], particles: int, drive: float = 0) -> int:
    """The longest stride that resolves the beam of `state` through `events`; 1 for rigid bunches.

    Those cost no more than the stations, which step in every turn anyway. `drive` is the run's
    `fastest_source` in rad/s.
    """
    machine, period = state.machine, state.machine.ring.revolution_period
    if particles == 1:
        return 1
    longest = min(
        _WANTED_PHASE / (fastest_motion(state, events, particles, drive).frequency * period),
        # An instability may take the particles anywhere in the bucket. The margin is for the beam's own
        # voltage.
        0.85 * LONGEST_PHASE_AT_LARGE_AMPLITUDE / (_bucket_frequency(state) * period),
        _LONGEST_STRIDE,
    )
    return next((n for n in range(int(longest), 1, -1) if not _aliases(machine, n)), 1)


def stride_fault(
    state: Equilibrium, events: Sequence[Event], particles: int, stride: int, drive: float = 0
) -> str | None:
    """Why `stride` is too long for this run, as a sentence, or None if it is not."""
    if stride == 1:
        return None
    motion = fastest_motion(state, events, particles, drive)
    phase = motion.frequency * state.machine.ring.revolution_period
    if phase * stride > _LONGEST_PHASE:
        fault = f"is too long for {motion.cause}: {phase * stride:.2g} rad a stride"
    elif _aliases(state.machine, stride):
        fault = "folds a narrow resonance onto the synchrotron frequency"
    else:
        return None
    shorter = choose_stride(state, events, particles, drive)
    return f'A stride of {stride} {fault}. Give a stride of {shorter}, or "auto".'


def fastest_motion(state: Equilibrium, events: Sequence[Event], particles: int, drive: float = 0) -> Motion:
    """The fastest motion in the equilibrium `state`, and in those that `events` lead to, or of a `drive`."""
    motions = [Motion(drive, "the band of the sources"), *_motions_in(state, particles, loops_closed=True)]
    changed = _changed_states(state.machine, events)
    for other in changed or ():
        motions += [Motion(w, f"{cause} after an event") for w, cause in _motions_in(other, particles, True)]
    small = _SMALL_KICK * state.bunch_length.min()
    if changed is None or any(isinstance(event, Trip | OpenLoop) for event in events):
        motions += [Motion(w, f"{cause} after an event") for w, cause in _motions_in(state, particles, False)]
    if changed is None or any(
        isinstance(event, Trip | Inject) or (isinstance(event, Kick) and abs(event.amplitude) > small)
        for event in events
    ):
        motions.append(Motion(_bucket_frequency(state), "the large amplitudes that an event may start"))
    return max(motions)


def _motions_in(state: Equilibrium, particles: int, loops_closed: bool) -> Iterator[Motion]:
    ring, own = state.machine.ring, _incoherent_frequency(state)
    speed = abs(ring.energy_slip) * ring.energy_spread
    yield Motion(own, "the synchrotron motion")
    yield Motion(_coherent_frequency(state, own, loops_closed), "the fastest coherent motion")
    yield Motion(_WANTED_PHASE * _LEAST_MOVES_IN_A_DAMPING_TIME / ring.damping_time, "the radiation damping")
    yield Motion(fastest_drive(state.machine), "the noise or ripple in a station")
    for wave in waves_of(state.machine):
        # Such a resonance has a root of its own, which the beam's answer at that frequency can make grow.
        regulated = loops_closed and wave.station and state.machine.stations[wave.station].has_feedback
        if wave.jump and -wave.pole.real * time_scale(state.machine) < 1 and not regulated:
            offset = abs(math.remainder(wave.pole.imag, 2 * math.pi * ring.revolution_frequency))
            yield Motion(offset, "a resonance that rings for longer than a damping time")
    if particles > 1:
        # At its highest harmful frequency the wake is weak, and may be resolved half as well.
        yield Motion(speed * wake_frequency(state) / 2, "the particles' passage through the short-range wake")


def _incoherent_frequency(state: Equilibrium) -> float:
    """|η| σ_δ √Φ'', with the rms curvature that the particles of the stiffest bunch meet."""
    ring, step = state.machine.ring, state.tau[:, 1] - state.tau[:, 0]
    curvature = np.diff(state.potential, 2, axis=1) / step[:, None] ** 2
    weights = state.profile[:, 1:-1] * step[:, None]
    return abs(ring.energy_slip) * ring.energy_spread * (weights * curvature**2).sum(axis=1).max() ** 0.25


def _bucket_frequency(state: Equilibrium) -> float:
    """The synchrotron frequency where the slopes of all stations add up."""
    machine, ring = state.machine, state.machine.ring
    slope = sum(2 * math.pi * s.carrier * abs(state.stations[n].voltage) for n, s in machine.stations.items())
    return math.sqrt(abs(ring.energy_slip) * slope / (ring.energy_voltage * ring.revolution_period))


def _coherent_frequency(state: Equilibrium, own: float, loops_closed: bool) -> float:
    """A bound on |s| of the beam's roots: the least Ω with Ω² ≥ own² + |η| I / (E T0) Σ ω |Z(ω ± Ω)|.

    The sum is over the stations and the ringing modes, each at its worst revolution line.
    """
    machine, ring = state.machine, state.machine.ring
    trials, omega_0 = np.geomspace(own, 400 * own, 64), 2 * math.pi * ring.revolution_frequency
    by_lines = {name for name, s in machine.stations.items() if loops_closed and s.has_feedback}
    slopes = sum((_closed_loop_slope(state, name, trials) for name in by_lines), np.zeros(trials.size))
    spacing, strongest = machine.fill.least_spacing / ring.rf_frequency, np.zeros(trials.size)
    for wave in waves_of(machine):
        if wave.station not in by_lines:
            offset, decay = abs(math.remainder(wave.pole.imag, omega_0)), -wave.pole.real
            # A root is never nearer to a narrow resonance than its own size, as it would push that aside.
            impedance = abs(wave.jump) / 2 / np.hypot(decay, np.maximum(offset - trials, trials))
            form = math.exp(-((wave.exponent.imag * state.bunch_length.min()) ** 2))
            left = decay * spacing / math.expm1(min(decay * spacing, 700)) if decay else 1
            slope = abs(wave.exponent) * impedance * form * left
            # Each higher-order mode drives its own coupled-bunch mode, so they hardly add up.
            slopes, strongest = (
                (slopes + slope, strongest) if wave.station else (slopes, np.maximum(strongest, slope))
            )
    strength = abs(ring.energy_slip) * machine.fill.current / (ring.energy_voltage * ring.revolution_period)
    bounds = np.sqrt(own**2 + strength * (slopes + strongest))
    k = int(np.argmax(np.append((trials >= bounds)[:-1], True)))
    return float(bounds[k])


def _closed_loop_slope(state: Equilibrium, name: str, trials: Real) -> Real:
    """The greatest ω |Z| of a station at the sidebands ±`trials` of the revolution lines, in ohm/s."""
    station, ring = state.machine.stations[name], state.machine.ring
    station = replace(station, sample_time=sample_time_of(station, ring))
    tuned = [
        round(mode.pole.imag / (2 * math.pi * ring.revolution_frequency)) for mode in station.cavity_modes
    ]
    lines = np.unique(np.add.outer([0, *tuned], np.arange(-_LINES, _LINES + 1))) * ring.revolution_frequency
    coarse = trials[::4] / (2 * math.pi)
    impedance = station.impedance(True, state.stations[name].beam_current)
    sizes = abs(impedance.response(np.add.outer(np.outer([1, -1], coarse), lines).ravel()))
    peaks = sizes.reshape(2, coarse.size, -1).max(axis=(0, 2)) * abs(state.form_factor[name]).max() ** 2
    return 2 * math.pi * station.carrier * np.interp(trials, trials[::4], peaks)


def _changed_states(machine: Machine, events: Sequence[Event]) -> list[Equilibrium] | None:
    """The equilibria that steps and ramps lead to; None if there are too many, or one does not exist."""
    changes, seen = dict[str, complex](), list[dict[str, complex]]()
    for event in events:
        if isinstance(event, Step):
            changes = changes | dict.fromkeys(parameter(machine, event.parameter), event.value)
            seen += [changes] * (changes not in seen)
            if len(seen) > _MOST_CHANGED_MACHINES:
                return None
    try:
        return [equilibrium(with_parameters(machine, changes)) for changes in seen]
    except NoEquilibrium:
        return None


def _aliases(machine: Machine, stride: int) -> bool:
    """Whether a resonance that rings for many strides lies near a harmonic of the rate of the moves.

    The straight lines between moves have weak images of the beam's motion there, which it would feed back.
    """
    period = machine.ring.revolution_period
    for wave in waves_of(machine):
        offset = math.remainder(wave.pole.imag * period, 2 * math.pi) * stride
        narrow = wave.jump and -wave.pole.real * period * stride < _LONGEST_PHASE
        if narrow and abs(offset) > math.pi and abs(math.remainder(offset, 2 * math.pi)) < 2 * _WANTED_PHASE:
            return True
    return False
