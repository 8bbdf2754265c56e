"""A coupled-bunch mode's least damped root, measured by tracking as operators measure it on a machine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...blocks.core import checks
from ..display.progress import passing_bar
from ..display.tables import Table, Tabulated, quantity
from ..dynamics.stationary.equilibrium import Equilibrium, equilibrium
from ..jobs.limits import usable_cores
from ..jobs.process_state import one_blas_thread
from ..machine.machine import Machine, time_scale
from .options import DAMPING_TIMES
from .paired_runs import WANTED_RECORDS, PairedRuns, Response, rms_frequencies
from .plan import plan_for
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
_LEAST_PERIODS, _MOST_PERIODS = 4, 150
"""Of the synchrotron oscillation, in the default run: enough to tell roots apart, and a bound on the time."""
_EXTENSION = 2.5
"""New runs are so many times as long as the last response was useful. A tenth of the kick takes about that
long to grow as far, and two close roots may need it to beat."""
_MOST_ROUNDS = 6
"""Of runs. Two or three find the kick and the length, and three more bring the most pairs."""
_STRIDE_ERROR, _SHORTER = 0.03, 4
"""A stride can move a rate by this share of the damping rate. A smaller rate would have no certain sign, so
it is measured again with a stride so many times shorter. The error goes as the stride's square."""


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
    frequency: float | None = None,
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
        As in `track`. "auto" is shortened for a rate so near 0 that the stride could change its sign.
    precision : float
        The goal for the rate's error, statistical and systematic together, as a share of the rate's size plus
        the radiation damping rate. Without damping, 33 synchrotron periods stand for the damping time.
    frequency : float, optional
        In Hz above the mode's revolution lines. With it the mode is not kicked once, but driven at this
        frequency and then left alone. That strongly starts a root within a few damping rates of it, even one
        that a kick hardly starts, such as a tuner's at 0 Hz. The result is still the least damped root that
        shows, at whatever frequency.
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
    if frequency is not None and checks.number("grow_damp", "frequency", frequency, "Hz") < 0:
        raise ValueError(f"grow_damp: frequency is {frequency}. Give its size, and the mode {-mode}.")
    with passing_bar("grow_damp: finding the steady state and compiling", progress) as bar:
        runs, longest = _first_runs(machine, mode, frequency, particles, turns, stride, threads)
        show = partial(bar.set_description_str, refresh=False)
        least_stride = max(runs.stride // _SHORTER, 1) if stride == "auto" else runs.stride
        with one_blas_thread():
            return _in_rounds(runs, longest, least_stride, seed, precision, show)


def _first_runs(
    machine: Machine,
    mode: int,
    frequency: float | None,
    particles: int,
    turns: int | None,
    stride: int | str,
    threads: int,
) -> tuple[PairedRuns, int]:
    """The runs of the first round, and the most turns that later ones may have."""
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
    runs = PairedRuns(state, mode, _KICKS[1], frequency, turns, particles, plan.grid, plan.stride, threads)
    return runs, longest


def _in_rounds(
    runs: PairedRuns,
    longest: int,
    least_stride: int,
    seed: int,
    precision: float,
    show: Callable[[str], None],
) -> GrowDamp:
    """Track other `runs`, or more of the same, until the error meets the `precision`."""
    machine, mode, usual = runs.state.machine, runs.mode, default_turns(runs.state)
    seeds = np.random.SeedSequence(seed).generate_state(_MOST_PAIRS).tolist()
    size, largest = 1, 2 if machine.ring.is_damped else 1
    response, result, failure = None, None, ""
    for number in range(1, _MOST_ROUNDS + 1):
        at_turn = partial(
            _show_turn, show, f"grow_damp: round {number} of at most {_MOST_ROUNDS}", runs.turns
        )
        if response is None:
            response = runs.response(seeds[:_PAIRS], at_turn)
        else:
            more = seeds[len(response.moments) :][:_PAIRS]
            response = response.joined(runs.response(more, at_turn, response.driven))
        records = response.moments.shape[1]
        # A response that soon grew too large may hide a root that one kick started weakly, while a drive has
        # chosen its root. In a long run shot noise alone may reach the limit, and a smaller kick would only
        # lose the signal.
        enough = usual / response.interval if runs.frequency is None else 4 * LEAST_RECORDS
        if response.cut_short and records < enough and size > 0:
            size = largest = size - 1
        else:
            try:
                result = _measured(response, machine, mode, precision)
            except NoRoot as error:
                failure = str(error)
            if result is not None and result.converged:
                sign_is_open = abs(result.growth_rate) < _STRIDE_ERROR / machine.ring.damping_time
                if not sign_is_open or runs.stride == least_stride:
                    return result
                runs, response = replace(runs, stride=least_stride), None
                continue
            if result is not None and result.growth_rate < 0 and not response.cut_short:
                size = largest
        useful = records if response.cut_short else records_above_noise(response.moments, machine, mode)
        wanted = min(max(round(_EXTENSION * useful * response.interval), WANTED_RECORDS), longest)
        if _KICKS[size] != runs.kick or not (response.cut_short or runs.turns / 2 < wanted < 2 * runs.turns):
            runs, response = replace(runs, kick=_KICKS[size], turns=wanted), None
        # Else more pairs are added to the same response, unless its error is not that of noise.
        elif len(response.moments) == _MOST_PAIRS or (
            result and 2 * result.systematic_error**2 > result.uncertainty**2
        ):
            break
    if result is None:
        raise NoRoot(failure)
    if not result.converged:
        checks.warn(
            f"grow_damp: the rate of mode {mode}, {rate_text(result.growth_rate, result.uncertainty)}, "
            f"misses the precision of {precision:.2g}. Of its error, {result.systematic_error:.2g} 1/s is "
            "systematic, which more turns may lower. More particles lower the rest."
        )
    return result


def _show_turn(show: Callable[[str], None], stage: str, turns: int, turn: int) -> None:
    show(f"{stage}, turn {turn} of {turns}")


def _measured(response: Response, machine: Machine, mode: int, precision: float) -> GrowDamp:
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
    ring, oscillation = state.machine.ring, 2 * math.pi / np.median(rms_frequencies(state))
    time = np.clip(
        DAMPING_TIMES * ring.damping_time, _LEAST_PERIODS * oscillation, _MOST_PERIODS * oscillation
    )
    return max(round(time / ring.revolution_period), WANTED_RECORDS)
