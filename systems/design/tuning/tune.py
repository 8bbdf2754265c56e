"""The settings that damp the beam most, cost least or give the longest lifetime, within limits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ....blocks.core.steady import NoSteadyState
from ...display.progress import no_unasked_bars, tqdm
from ...dynamics.coherent.bunch.models import SELF_CONSISTENT
from ...dynamics.coherent.modes.modes import Modes, modes
from ...dynamics.coherent.noise.budget import budget_with_modes
from ...dynamics.stationary.haissinski import NoEquilibrium
from ...jobs.process_state import all_warnings_held, one_blas_thread
from ...machine.machine import Machine
from ...machine.noise.sources import Band, Noise, checked_band, checked_sources
from ..assessment import check_machine, check_options, running_loop
from ..follow import Follow, apart_from, checked_follow
from .corners import Corners
from .design import Design, NoDesign, beam_beyond, verified_design
from .drift import loop_blocks
from .evaluator import Evaluator, checked_workers, regulates, rejection_of
from .knobs import Free, Knob, knobs_of
from .lifetime import harmonic_settings
from .limits import checked_limits
from .problem import Objective, Problem, TuningGoal
from .search import DesignSearch

_DESIGNS, _DESIGNS_WITH_CORNERS = 200, 400
"""A descent over six settings takes 50 to 100 designs. Corners make it start again once or twice."""
_NO_REJECTION = 1e-6
"""The goal where a loop amplified disturbances, so that any loop meets it."""


@no_unasked_bars()
def tune(
    machine: Machine,
    free: Free = None,
    *,
    modulus: float = 0.4,
    gain_margin: float | None = None,
    phase_margin_deg: float | None = None,
    power: float | Mapping[str, float] | None = None,
    growth_rate: float | None = None,
    rejection: float = 1.0,
    corners: Corners | None = None,
    minimize: Objective = "growth_rate",
    maximize: Literal["lifetime"] | None = None,
    follow: Follow = None,
    sources: Mapping[str, Noise] | None = None,
    band: Band = None,
    evaluations: int | None = None,
    executor: Any = None,
    workers: int | None = 0,
    progress: bool = True,
    **options: Any,
) -> Design:
    """Choose the `free` parameters for the least growth rate, jitter or peak power, or the longest lifetime.

    In order of priority, a design meets the limits with a stable beam at every corner, keeps each loop's
    rejection |1 + L| from 0.01 Hz to 1 kHz and at the revolution frequency, has the least of `minimize` or
    the most of `maximize`, and has the widest margin. The search is local from several starts, and
    deterministic. The result is verified by counting the loops' poles and the beam's roots at every
    corner.

    Parameters
    ----------
    machine
        The machine to start from.
    free
        A list of names as `with_parameters` takes them, or `{name: (low, high)}` in SI units. By default it
        is the gains and the loop phase of each station with a controller, and with `corners` each comb's
        advance too, which buys the phase that a drift takes. For "lifetime" it also has each harmonic
        station's voltage and phase, or if that is passive its detuning, unless they follow.
    modulus
        The least min |1 + L| of every loop, which is sampled if its station has a sample time.
    gain_margin
        The least factor by which each loop's gain may rise or fall.
    phase_margin_deg
        The least phase margin of each loop, in degrees.
    power
        The most peak generator power in W, of every active station or by name. A generator's own `limit`
        always counts.
    growth_rate
        The highest growth rate in 1/s, which is negative. Without it, the search keeps a tenth of the
        radiation damping rate if it can, and any stable beam passes.
    rejection
        The share of its present rejection that each loop with a free gain or phase keeps, as far as the
        limits and the beam allow. Its integrators stay on. With 0, a loop may be switched off.
    corners
        The `Corners`: the currents, drifts and errors over which all limits hold. By default there are none.
    minimize
        "growth_rate", that of the least damped mode at the worst corner; "peak_power", the sum over the
        stations of each one's highest; or "jitter", the rms arrival time at full current with no drift.
    maximize
        "lifetime", in place of `minimize`: the `touschek_ratio`, Σ I² ∫ρ0² dτ / Σ I² ∫ρ² dτ, at full current
        with no drift. That ratio takes the energy acceptance as fixed, so as a further limit the RF
        acceptance must be 6.5 energy spreads or more.
    follow
        Settings that are worked out again for each design, as `settled` takes them. They are set at full
        current, and stay as they are at the other corners.
    sources, band
        For "jitter": the noise spectra, and the band in Hz, as `noise_budget` takes them.
    evaluations
        The most designs for which the beam is worked out; by default 200, or 400 with corners.
    executor, workers
        As in `scan`, for counting a design's roots at many corners. By default that runs in this process.
    progress
        Whether to show a progress bar.
    **options
        For `modes`, such as `model`.

    Returns
    -------
    Design
        The values, the machine that has them, its margins and modes, the rejection that was `traded`, and
        what `binds`.

    Raises
    ------
    NoDesign
        If nothing meets the limits with a stable beam. It names the limit that binds, and its corner.
    """
    check_machine("tune", machine)
    check_options("tune", modes, options)
    workers = checked_workers("tune", executor, workers)
    limits = checked_limits(machine, modulus, gain_margin, phase_margin_deg, power, growth_rate)
    checks.non_negative("tune", rejection=rejection)
    if evaluations is None:
        evaluations = _DESIGNS if corners is None else _DESIGNS_WITH_CORNERS
    advances = corners is not None
    corners = Corners(()) if corners is None else corners
    checks.instance("tune", "corners", corners, Corners, "Give one such as Corners(gain=0.1, phase_deg=10).")
    follow = checked_follow("tune", machine, follow)
    goal = _goal(machine, minimize, maximize, sources, band, options)
    knobs = knobs_of(machine, free, rejection > 0, advances, _lengthening(machine, follow, goal))
    checked_follow("tune", machine, follow, [knob.name for knob in knobs])
    budget = checks.whole("tune", "evaluations", evaluations)
    with tqdm(desc="tune", unit=" designs", disable=not progress) as bar, one_blas_thread():

        def on_modes() -> None:
            bar.set_postfix_str(f"roots counted {sum(map(len, evaluator.results.values()))} times")

        evaluator = Evaluator(
            machine, knobs, options, executor, workers, on_modes, growth_rate is None, follow
        )
        with all_warnings_held():
            before = _rejections(evaluator)
            goal = goal._replace(rejection=_to_keep(before, knobs, rejection))
            problem = Problem(evaluator, limits, goal, corners, bar.update)
            search = DesignSearch(problem, budget)
            best = search.run()
        design = verified_design(evaluator, best, limits, corners, goal, before)
        if goal.is_lifetime and design.feasible:
            with all_warnings_held():
                beyond = beam_beyond(
                    evaluator, *search.nearest_refused(best), search.ranking.rate * problem.unit
                )
            design = replace(design, beyond=beyond)
    design = replace(design, evaluations=len(problem.evaluated), converged=search.converged)
    if not design.feasible:
        raise NoDesign(design)
    return design


def _goal(
    machine: Machine, minimize: Objective, maximize: Any, sources: Any, band: Any, options: Mapping[str, Any]
) -> TuningGoal:
    checks.one_of("tune", "thing to minimize,", minimize, ("growth_rate", "jitter", "peak_power"))
    if maximize is not None:
        checks.one_of("tune", "thing to maximize,", maximize, ("lifetime",))
        if minimize != "growth_rate":
            raise ValueError("tune: a search has one objective. Give either minimize or maximize.")
        if machine.ring.bunch_exponent is not None or options.get("synchrotron_frequency") is not None:
            raise ValueError(
                "tune: a Touschek ratio is that of the equilibrium of a ring with radiation. Give the ring a "
                "damping_time, and leave out any synchrotron_frequency."
            )
        minimize = maximize
    if minimize == "peak_power" and all(station.kind != "active" for station in machine.stations.values()):
        raise ValueError("tune: no station has a generator and a cavity, so there is no power to minimize.")
    if minimize != "jitter":
        if sources is not None or band is not None:
            raise ValueError(
                'tune: sources and band belong to minimize="jitter". Give that, or leave them out.'
            )
        return TuningGoal(minimize, {})
    if sources is None:
        raise ValueError('tune: minimize="jitter" needs sources=, the spectra that noise_budget takes.')
    if options.keys() - {"model"} or options.get("model") not in (None, *SELF_CONSISTENT):
        raise ValueError(
            f"tune: a noise budget takes no option but model, and that one of {', '.join(SELF_CONSISTENT)}."
        )
    listed = checked_sources("tune", sources, band, machine)
    ends = checked_band("tune", band)

    def jitter(trial: Machine, found: Modes) -> float:
        return float(budget_with_modes(trial, listed, ends, found)["total_arrival_time"])

    return TuningGoal(minimize, {}, jitter)


def _lengthening(machine: Machine, follow: Follow, goal: TuningGoal) -> list[str] | None:
    """The harmonic stations' settings that do not follow, if the lifetime is sought."""
    if not goal.is_lifetime:
        return None
    return [name for name in harmonic_settings(machine) if apart_from(machine, follow, [name]) == follow]


def _rejections(evaluator: Evaluator) -> dict[str, Real]:
    """Each controller's as it came. A machine with no equilibrium is linearised without its beam."""
    machine, found = evaluator.machine, {}
    for name, station in machine.stations.items():
        if loop_blocks(station):
            try:
                found[name] = evaluator.rejection(machine, name)
            except (NoEquilibrium, NoSteadyState):
                found[name] = rejection_of(running_loop(station, 0), machine.ring)
    return found


def _to_keep(before: Mapping[str, Real], knobs: Sequence[Knob], share: float) -> dict[str, Real]:
    """A loop with no free setting of its own has no goal, which would only freeze its cavity's detuning."""
    free = {name for knob in knobs if knob.in_loop for name in knob.stations}
    return {
        name: np.where(regulates(share * values), share * values, _NO_REJECTION)
        for name, values in before.items()
        if name in free and regulates(share * values).any()
    }
