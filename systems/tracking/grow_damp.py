"""A coupled-bunch mode's least damped root, measured by tracking as operators measure it on a machine.

The beam's linear response comes from pairs of runs that share their random numbers, and are kicked in
opposite directions. Half their difference has neither the shot noise of the macroparticles, nor the noise and
ripple of the stations, nor any even power of the kick.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...blocks.core import checks
from ...blocks.core.arrays import Array, Real
from ..display.progress import passing_bar
from ..display.tables import Table, Tabulated, quantity
from ..dynamics.stationary.equilibrium import Equilibrium, equilibrium
from ..jobs.limits import usable_cores
from ..jobs.process_state import one_blas_thread
from ..machine.machine import Machine, time_scale
from .engine import Engine
from .options import DAMPING_TIMES
from .plan import Plan, plan_for
from .ranks import Ranks
from .results.growth import rate_text
from .results.response_fit import LEAST_RECORDS, NoRoot, least_damped_root, records_above_noise
from .rf.station_circuit import unsettled_loops
from .settings import Settings

_PAIRS, _MOST_PAIRS = 4, 16
"""The scatter among the pairs gives the uncertainty, which fewer would leave too uncertain itself. More than
the most would cost as much as more particles, which also keep the shot noise linear."""
_KICKS = (0.002, 0.02, 0.06)
"""In bunch lengths. The first runs take the middle one. The smallest leaves a growing mode more room, and the
largest keeps a decaying one above the noise for longer."""
_UNDAMPED_KICKS = 0.05
"""Without damping the kicks are this share of those, since the response is linear only while it is small."""
_LEAST_PERIODS, _MOST_PERIODS = 4, 150
"""Of the synchrotron oscillation, in the default run: enough to tell roots apart, and a bound on the time."""
_EXTENSION = 2.5
"""New runs are so many times as long as the last response was useful. A tenth of the kick takes about that
long to grow as far, and two close roots may need it to beat."""
_MOST_ROUNDS = 6
"""Of runs. Two or three find the kick and the length, and three more bring the most pairs."""
_PHASE_STEP = 0.4
"""The most synchrotron phase in rad between records, which leaves the seventh multipole unaliased."""
_WANTED_RECORDS = 150
"""At least. The pencil then has room for a few dozen roots."""
_MULTIPOLE_SHARES = np.array([0.7, 0.8, 0.5, 0.3, 0.15])
"""The shares of the kick from monopole to octupole. Higher ones rarely last longest, and add noise."""
_LINEAR_UP_TO = 0.07
"""The rms motion, in bunch lengths, at which a rate has changed by a few percent in the flattest wells."""
_UNDAMPED_LINEAR_UP_TO = 0.01
"""The same for the response of a bunch without damping. A mode that grows at a fifth of the spread of
frequencies traps the particles that keep step with it at about 0.03 lengths."""


@dataclass(frozen=True, repr=False)
class GrowDamp(Tabulated):
    """The least damped root of a coupled-bunch mode, as `grow_damp` measured it.

    Parameters
    ----------
    mode : int
        The mode μ that was kicked.
    growth_rate : float
        Re s in 1/s, net of radiation damping. Positive grows.
    frequency : float
        Im s / 2π in Hz: the root's distance above the mode's revolution lines.
    uncertainty : float
        The standard error of `growth_rate` in 1/s: its scatter from seed to seed. If the result has not
        `converged`, it includes the `systematic_error`.
    turns : int
        The turns that were fitted.
    systematic_error : float
        In 1/s, what fits of several stretches and orders differ by beyond their noise.
    converged : bool
        Whether the two errors together met the `precision` that was asked for.
    """

    mode: int
    growth_rate: float
    frequency: float
    uncertainty: float
    turns: int
    systematic_error: float = 0.0
    converged: bool = True

    def table(self) -> Table:
        """The result as it is shown."""
        rows = [
            ("growth rate", rate_text(self.growth_rate, self.uncertainty)),
            ("systematic error", f"{self.systematic_error:.2g} 1/s"),
            ("frequency", quantity(self.frequency, "Hz")),
        ]
        note = "" if self.converged else "The errors miss the precision that was asked for."
        return Table(f"Mode {self.mode}, measured over {self.turns} turns of tracking", (), rows, note)


class _Response(NamedTuple):
    """Half the differences of the pairs by (pair, record, bunch, moment), at every `interval` turns.

    The moments are those of `Bunches.multipoles`. `cut_short` is whether the motion outgrew the linear range.
    """

    moments: Real
    interval: int
    cut_short: bool


def grow_damp(
    machine: Machine,
    mode: int,
    particles: int,
    turns: int | None = None,
    seed: int = 0,
    *,
    threads: int | None = None,
    stride: int | str = "auto",
    precision: float = 0.01,
    progress: bool = True,
) -> GrowDamp:
    """Measure the least damped root of a coupled-bunch mode by tracking, whether it grows or decays.

    Bunch k is kicked with the phase 2πμk/h, in its emittance, centroid and next three multipoles. The
    difference of two runs with opposite kicks and the same random numbers is the linear response
    Σ a exp(s t), nearly free of shot noise, and a matrix pencil gives its roots s. Nothing is taken from
    `modes`.

    Four such pairs are tracked at a time, until the error meets the `precision`: again with a kick and a
    length that suit the response, and then with more pairs, up to 16. It warns if that is not enough.

    Parameters
    ----------
    machine : Machine
        With any fill. In an uneven one, a root belongs to the harmonics that are strongest in its pattern.
    mode : int
        The mode μ, of either sign, numbered as in `modes`.
    particles : int
        The macroparticles in each bunch of each run. With 1, bunches are rigid copies of their equilibrium.
    turns : int, optional
        The longest run. By default three damping times, but from 4 to 150 synchrotron periods, and 150
        without damping; 2.5 times that for an uneven fill, or if the `precision` needs it. A
        run ends sooner when the motion reaches 0.07 bunch lengths rms, or 0.01 without damping.
    seed : int
        Of the random numbers.
    threads : int, optional
        By default all cores. The result does not depend on it.
    stride : int or "auto"
        As in `track`.
    precision : float
        The goal for the rate's error, statistical and systematic together, as a share of the rate's size plus
        the radiation damping rate. Without damping, 33 synchrotron periods stand for the damping time.
    progress : bool
        Show how far it has come if it takes more than a few seconds.

    Returns
    -------
    GrowDamp
        With `growth_rate` and its `uncertainty` in 1/s, and `frequency` in Hz.

    Raises
    ------
    NoRoot
        If a station's own loop is unstable, or no root of the mode stands out from the noise.
    """
    checks.instance("grow_damp", "machine", machine, Machine)
    mode = checks.whole("grow_damp", "mode", mode, least=-(2**31))
    particles = checks.whole("grow_damp", "particles", particles)
    seed = checks.whole("grow_damp", "seed", seed, least=0)
    threads = usable_cores() if threads is None else checks.whole("grow_damp", "threads", threads)
    checks.positive("grow_damp", precision=precision)
    checks.flag("grow_damp", progress=progress)
    with passing_bar("grow_damp: finding the steady state and compiling", progress) as bar:
        show = partial(bar.set_description_str, refresh=False)
        return _in_rounds(machine, mode, particles, turns, seed, threads, stride, precision, show)


def _in_rounds(
    machine: Machine,
    mode: int,
    particles: int,
    turns: int | None,
    seed: int,
    threads: int,
    stride: int | str,
    precision: float,
    show: Callable[[str], None],
) -> GrowDamp:
    """The work of `grow_damp`, which tells `show` how far it has come."""
    state = equilibrium(machine)
    usual = default_turns(state)
    if turns is None:
        longest = round(_EXTENSION * usual)
        # Each bunch of an uneven fill brings a root of its own, and these lie close together.
        turns = longest if machine.ring.is_damped and not machine.fill.is_uniform else usual
    else:
        turns = longest = checks.whole("grow_damp", "turns", turns, LEAST_RECORDS)
    for name, result in unsettled_loops(state).items():
        if result.verdict == "unstable":
            raise NoRoot(
                f"grow_damp: station {name!r} is unstable by itself, so the beam has no steady state to be "
                "kicked from. See margins(station.loop(sampled=True))."
            )
    plan = plan_for(state, Settings(turns, particles, stride=stride))
    for message in filter(None, (plan.stride_fault, *plan.limits, *plan.advice)):
        checks.warn(f"grow_damp: {message}")
    seeds = np.random.SeedSequence(seed).generate_state(_MOST_PAIRS).tolist()
    size, largest = 1, 2 if machine.ring.is_damped else 1
    batches, result, failure = list[_Response](), None, ""
    with one_blas_thread():
        for number in range(1, _MOST_ROUNDS + 1):
            stage = f"grow_damp: round {number} of at most {_MOST_ROUNDS}"
            kick, new_seeds = _KICKS[size], seeds[_PAIRS * len(batches) :][:_PAIRS]
            at_turn = partial(_show_turn, show, stage, turns)
            batches.append(
                _paired_response(state, plan, mode, kick, particles, new_seeds, turns, threads, at_turn)
            )
            response = _joined(batches)
            records = response.moments.shape[1]
            # A response that soon grew too large may hide a root that the kick started weakly. In a long run
            # shot noise alone may reach the limit, and a smaller kick would only lose the signal.
            if response.cut_short and records * response.interval < usual and size > 0:
                size = largest = size - 1
            else:
                try:
                    result = _measured(response, machine, mode, precision)
                except NoRoot as error:
                    failure = str(error)
                if result is not None and result.converged:
                    return result
                if result is not None and result.growth_rate < 0 and not response.cut_short:
                    size = largest
            useful = records if response.cut_short else records_above_noise(response.moments, machine, mode)
            wanted = min(max(round(_EXTENSION * useful * response.interval), _WANTED_RECORDS), longest)
            if _KICKS[size] != kick or not (response.cut_short or turns / 2 < wanted < 2 * turns):
                batches, turns = [], wanted
            # Else more pairs are added to the same response, unless its error is not that of noise.
            elif len(response.moments) == _MOST_PAIRS or (
                result and 2 * result.systematic_error**2 > result.uncertainty**2
            ):
                break
    if result is None:
        raise NoRoot(failure)
    checks.warn(
        f"grow_damp: the rate of mode {mode}, {rate_text(result.growth_rate, result.uncertainty)}, misses "
        f"the precision of {precision:.2g}. Of its error, {result.systematic_error:.2g} 1/s is systematic, "
        "which more turns may lower. More particles lower the rest."
    )
    return result


def _show_turn(show: Callable[[str], None], stage: str, turns: int, turn: int) -> None:
    show(f"{stage}, turn {turn} of {turns}")


def _measured(response: _Response, machine: Machine, mode: int, precision: float) -> GrowDamp:
    root, error, systematic, records = least_damped_root(response.moments, machine, mode)
    step = response.interval * machine.ring.revolution_period
    rate, frequency = root.real / step, root.imag / (2 * math.pi * step)
    total = math.hypot(error, systematic) / step
    converged = total <= precision * (abs(rate) + 1 / time_scale(machine))
    # Fits that differ by so much may settle on other roots with another seed.
    uncertainty = error / step if converged else total
    return GrowDamp(
        mode, rate, frequency, uncertainty, records * response.interval, systematic / step, converged
    )


def default_turns(state: Equilibrium) -> int:
    """The length of the first run of `grow_damp`."""
    ring, oscillation = state.machine.ring, 2 * math.pi / np.median(_rms_frequencies(state))
    time = np.clip(
        DAMPING_TIMES * ring.damping_time, _LEAST_PERIODS * oscillation, _MOST_PERIODS * oscillation
    )
    return max(round(time / ring.revolution_period), _WANTED_RECORDS)


def _paired_response(
    state: Equilibrium,
    plan: Plan,
    mode: int,
    kick: float,
    particles: int,
    seeds: list[int],
    turns: int,
    threads: int,
    at_turn: Callable[[int], None],
) -> _Response:
    """Track a pair for each of `seeds`, with `mode` kicked by ± `kick` bunch lengths.

    They cover so many `turns`, or end when the motion is no longer linear. `at_turn` is told of each record.
    """
    machine = state.machine
    longest = _PHASE_STEP / (_rms_frequencies(state).max() * machine.ring.revolution_period)
    interval = max(int(min(longest, turns / _WANTED_RECORDS)), 1)
    # At whole strides each record finds the particles where they stand.
    stride = min(plan.stride, interval)
    interval -= interval % stride
    records, kick = turns // interval + 1, kick * (1 if machine.ring.is_damped else _UNDAMPED_KICKS)
    size, buckets = machine.ring.harmonic_number, machine.fill.buckets
    phases = np.exp(2j * np.pi * (mode % size * buckets % size) / size)
    # Without damping, a change of the emittance would only leave a constant offset.
    shares = _MULTIPOLE_SHARES * [machine.ring.is_damped, 1, 1, 1, 1]
    with contextlib.ExitStack() as cleanup:
        engines = []
        for seed in seeds:
            settings = Settings(particles=particles, seed=seed, rigid_shape="equilibrium")
            pair = [
                Engine(machine, settings, plan.grid, Ranks(None, buckets.size), threads, stride) for _ in "+-"
            ]
            for engine in pair:
                cleanup.callback(engine.bunches.close)
            pair[0].start(state, unsettled=())
            pair[1].start_as(pair[0])
            for engine, sign in zip(pair, (1, -1), strict=True):
                engine.deform(np.outer(phases, sign * kick * shares))
            engines += pair
        start = _multipoles(engines)
        rest, rows = (start[::2] + start[1::2]) / 2, [start[::2] - start[1::2]]
        trapping = 0 if machine.ring.is_damped else (2 * _UNDAMPED_LINEAR_UP_TO) ** 2
        while len(rows) < records:
            at_turn(engines[0].turn)
            for engine in engines:
                engine.advance(engine.turn + interval, measure=True)
            now = _multipoles(engines)
            if not _is_linear(now - rest.repeat(2, axis=0), state, particles):
                break
            if trapping and ((now[::2] - now[1::2])[..., :4] ** 2).mean(axis=(0, 1)).max() > trapping:
                break
            rows.append(now[::2] - now[1::2])
            for k, common in enumerate((now[::2] + now[1::2]) / 2):
                _recentre(engines[2 * k : 2 * k + 2], common, particles)
    return _Response(np.stack(rows, axis=1) / 2, interval, len(rows) < records)


def _joined(batches: list[_Response]) -> _Response:
    """The pairs of all `batches`, for as long as every one lasted."""
    records = min(batch.moments.shape[1] for batch in batches)
    moments = np.concatenate([batch.moments[:, :records] for batch in batches])
    return _Response(moments, batches[0].interval, any(batch.cut_short for batch in batches))


def _rms_frequencies(state: Equilibrium) -> Real:
    """Each bunch's |η| σ_δ / σ_τ in rad/s: the synchrotron frequency of a harmonic well with its length."""
    ring = state.machine.ring
    return abs(ring.energy_slip) * ring.energy_spread / state.bunch_length


def _multipoles(engines: list[Engine]) -> Array:
    """By (run, bunch, moment), in single precision, which halves the memory of a long response."""
    return np.array([e.bunches.multipoles(e.centroid, e.length) for e in engines], np.float32)


def _recentre(pair: list[Engine], common: Real, particles: int) -> None:
    """Put the mean of a pair's centroids back at the equilibrium. `common` is its moments by (bunch, moment).

    Shot noise grows in an unstable beam too, and would take both runs to where the rates are others. The same
    shift in both leaves their difference alone. It is made once half the shot noise has built up, and
    always in a beam without damping, which starts far quieter.
    """
    energies, times = common[:, :2].T.astype(float)
    if (
        (energies**2 + times**2).mean() * particles > 1
        or particles == 1
        or not pair[0].machine.ring.is_damped
    ):
        for engine in pair:
            engine.shift(-times * engine.length, -energies * engine.machine.ring.energy_spread)


def _is_linear(motion: Real, state: Equilibrium, particles: int) -> bool:
    """Whether neither the beam nor any one bunch has moved far. `motion` is by (run, bunch, moment).

    Shot noise is allowed for to five standard deviations, and so is the beating of a start that is matched to
    the continuous motion, which is of the order of the phase advance in a turn.
    """
    squares, bunches = motion[..., :4] ** 2, motion.shape[1]
    shot = 0 if particles == 1 else 2 / particles
    limit = (_LINEAR_UP_TO + _rms_frequencies(state).max() * state.machine.ring.revolution_period) ** 2
    whole = squares.mean(axis=1).max() < limit + shot * (1 + 5 * math.sqrt(2 / bunches) + 18 / bunches)
    return bool(whole and squares.max() < 9 * limit + 50 * shot)
