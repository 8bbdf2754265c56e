"""Tracking beside theory, and the verdict that the two give together."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...blocks.core.arrays import Real
from ..analysis.verdicts import Judged, Verdict
from ..design.check import Check, spread
from ..design.tuners import follow_tuners
from ..display.tables import Table, Tabulated
from ..dynamics.stationary.equilibrium import equilibrium
from ..dynamics.stationary.haissinski import NoEquilibrium
from ..machine.machine import Machine
from ..machine.parameters import with_parameters
from ..machine.ring import Fill
from ..studies.study import Study
from ..tracking.events import CloseLoop, Inject, Kick, OpenLoop, Ramp, Step, Trip
from ..tracking.options import Run
from ..tracking.results.growth import rate_text
from ..tracking.results.verdict import TrackingVerdict

if TYPE_CHECKING:
    from ..tracking.grow_damp import GrowDamp

_LENGTH_TOLERANCE = 0.1
"""Theory and tracking agree to a few percent, so a tenth means that they see different beams."""
_LAST_SHARE = 0.1
"""Of the run, over which sizes are averaged: its end, with enough records to smooth out shot noise."""
SIGNIFICANT = 3
"""Standard errors, which chance exceeds in a few of a thousand cases."""
_LEAST_IN_BEAM, _LEAST_IN_BUNCH = 20_000, 100
"""Particles for `grow_damp`. With fewer, a Landau-damped mode sinks into the noise before it is fitted."""
_RUNS_OF_GROW_DAMP = 8
"""With the run's particles shared among these, measuring a mode costs about as much as the run."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated, Judged):
    """Theory beside tracking.

    Parameters
    ----------
    verdict : str
        "stable" or "unstable" only where the two agree, and else "undecided".
    reason : str
        What each of them found.
    theory : Check
        Of the machine that the run ends with, if theory covers that.
    run : xarray.Dataset
        The records of `track`.
    tracked : TrackingVerdict or None
        Tracking's own verdict, or None if it could not be made.
    measured : GrowDamp or None
        The root of theory's least damped mode, if it was measured by kicking that mode.
    """

    verdict: Verdict
    reason: str
    theory: Check
    run: xr.Dataset
    tracked: TrackingVerdict | None
    measured: "GrowDamp | None" = None

    def measured_rate(self) -> tuple[int, float, float] | None:
        """A mode, with its growth rate and that rate's standard error in 1/s, if tracking gave one."""
        found = self.measured or self.tracked
        if found is None or found.mode is None or found.growth_rate is None:
            return None
        rate = found.growth_rate
        return (found.mode, rate, found.uncertainty or 0.0) if math.isfinite(rate) else None

    def table(self) -> Table:
        """The verdicts, the fastest mode and the bunches' sizes, in a column for each method."""
        state, found, tracked = self.theory.equilibrium, self.theory.modes, self.tracked
        final, natural = _final(self.run), self.theory.machine.ring.energy_spread
        sizes, mode, rate = partial(spread, ring=self.theory.machine.ring), "none measured", ""
        if seen := self.measured_rate():
            mode, rate = seen[0], rate_text(*seen[1:])
        rows = [
            ("verdict", self.theory.verdict, None if tracked is None else tracked.verdict),
            ("fastest mode", None if found is None else found.fastest.mode, mode),
            ("its growth rate", None if found is None else f"{found.fastest.growth_rate:.4g} 1/s", rate),
            ("bunch length, rms", state and sizes(state.bunch_length), _show(final["bunch_length"], sizes)),
            ("centroid", state and sizes(state.centroid), _show(final["centroid"], sizes)),
            ("energy spread", f"{natural:.3e}", _show(final["energy_spread"], lambda x: f"{x.mean():.3e}")),
        ]
        if found is not None and found.landau_damping_lost is not None and found.fastest.growth_rate == 0:
            rows[1:3] = [
                ("fastest mode", "none", mode),
                ("its growth rate", f"below {found.uncertainty:.2g} 1/s", rate),
            ]
        if tracked is not None and tracked.emittance_growth is not None:
            rows.append(("emittance growth", "", f"{tracked.emittance_growth:.2%}"))
        cells = [["not found" if cell is None else cell for cell in row] for row in rows]
        note = f"Tracked sizes are means over the last tenth of the run, to turn {int(self.run.turn[-1])}."
        if (stride := int(self.run.attrs.get("stride", 1))) > 1:
            note += f" The stride was {stride} turns."
        if self.measured is not None:
            note += " The mode was kicked in separate runs, to measure its rate. The ± is statistical;"
            note += " the grid and the stride add about 1%."
        return Table("Theory beside tracking", ("", "theory", "tracking"), cells, note)


def machine_after_events(study: Study) -> Machine | None:
    """The machine at the end of the run; None if a generator is then off, a loop open or a ramp unended."""
    machine, interrupted = study.machine, set()
    happened = [event for event in study.events if event.turn < study.run.turns]
    for event in sorted(happened, key=lambda event: event.turn + getattr(event, "turns", 0)):
        if isinstance(event, Ramp) and event.turn + event.turns > study.run.turns:
            return None
        if isinstance(event, Step):
            machine = with_parameters(machine, {event.parameter: event.value})
        elif isinstance(event, Inject):
            currents = machine.fill.currents.copy()
            currents[list(event.buckets)] += event.current
            fill = Fill(currents, machine.fill.buckets)
            machine = Machine(machine.ring, fill, machine.stations, machine.impedances, machine.feedback)
        elif isinstance(event, OpenLoop | Trip):
            interrupted.add(event.station)
        elif isinstance(event, CloseLoop):
            interrupted.discard(event.station)
        elif not isinstance(event, Kick):
            return None
    if interrupted:
        return None
    try:
        return machine if machine is study.machine else follow_tuners(study.machine, machine)
    except NoEquilibrium:  # Which `check` then finds too, and reports.
        return machine


def compare(
    theory: Check,
    run: xr.Dataset,
    tracked: TrackingVerdict | None,
    applies: bool = True,
    measured: "GrowDamp | None" = None,
) -> Comparison:
    """Give one verdict from theory and tracking.

    Parameters
    ----------
    theory, run, tracked, measured
        As in `Comparison`.
    applies : bool
        Whether `theory` is of the machine that the run ends with.
    """
    verdict, reason = _verdict(theory, run, tracked, applies)
    if verdict == "stable" and measured and measured.growth_rate > SIGNIFICANT * measured.uncertainty:
        rate = rate_text(measured.growth_rate, measured.uncertainty)
        verdict = "undecided"
        reason = (
            f"mode {measured.mode} grows at {rate} when it is kicked, though theory calls it stable and the "
            "plain run was too short to show it"
        )
    return Comparison(verdict, reason, theory, run, tracked, measured)


def worth_measuring(result: Comparison) -> bool:
    """Whether tracking has seen no growth in a beam of real bunches, and so has no rate of its own."""
    if result.theory.modes is None or result.tracked is None or result.run.attrs["particles"] == 1:
        return False
    # Without damping, theory names no least damped mode of a stable beam.
    named = result.theory.machine.ring.is_damped or result.theory.modes.fastest.growth_rate > 0
    return named and result.tracked.verdict == "stable"


def measure_weakest_mode(theory: Check, run: Run, progress: bool = True) -> "GrowDamp | None":
    """Kick theory's least damped mode in tracking, with the seed and threads of `run`, and fit its root."""
    from ..tracking.grow_damp import default_turns, grow_damp

    if theory.modes is None:
        return None
    machine = theory.machine
    # A small run gets a quick measurement, whose uncertainty then says that it is rough.
    wanted = min(_LEAST_IN_BEAM // machine.fill.bunches, run.particles)
    particles = max(_LEAST_IN_BUNCH, wanted, run.particles // _RUNS_OF_GROW_DAMP)
    # An even fill's run is not extended, as the report needs no more than a few percent.
    turns = default_turns(equilibrium(machine)) if machine.fill.is_uniform else None
    return grow_damp(
        machine,
        theory.modes.fastest.mode,
        particles,
        turns,
        run.seed,
        threads=run.threads,
        precision=0.05,
        progress=progress,
    )


def _verdict(
    theory: Check, run: xr.Dataset, tracked: TrackingVerdict | None, applies: bool
) -> tuple[Verdict, str]:
    seen = "undecided" if tracked is None else tracked.verdict
    by_tracking = "the records could not be judged" if tracked is None else tracked.reason.rstrip(".")
    both = f"In theory, {theory.reason}. In tracking, {by_tracking}"
    if run.attrs.get("status") == "interrupted":
        return "undecided", f"the run was interrupted. {both}"
    if not applies:
        verdict = "unstable" if seen == "unstable" else "undecided"
        return verdict, f"the events leave a state that theory does not cover. In tracking, {by_tracking}"
    if "undecided" in (theory.verdict, seen) or theory.verdict == "marginal":
        return "undecided", f"theory is {theory.verdict} and tracking is {seen}. {both}"
    if theory.verdict != seen:
        return "undecided", f"theory and tracking disagree. {both}"
    if seen == "stable" and (excess := _length_excess(theory, run)):
        return "undecided", f"theory and tracking disagree on the bunch length, by {excess:+.0%}. {both}"
    return seen, f"theory and tracking agree. {both}"


def _length_excess(theory: Check, run: xr.Dataset) -> float:
    """The tracked length against the predicted one, or 0 if they agree. Rigid bunches have none."""
    lengths, particles = _final(run)["bunch_length"], int(run.attrs["particles"])
    if theory.equilibrium is None or particles < 2:
        return 0
    excess = float(lengths.mean() / theory.equilibrium.bunch_length.mean() - 1)
    # The rms of N samples is low by about 1/N, and scatters by 1/sqrt(2N).
    allowed = _LENGTH_TOLERANCE + 1 / particles + SIGNIFICANT / math.sqrt(2 * particles * lengths.size)
    return 0 if abs(excess) <= allowed else excess


def _final(run: xr.Dataset) -> dict[str, Real]:
    """Each surviving bunch's means over the end of the run."""
    last = run.isel(turn=slice(-max(round(_LAST_SHARE * run.sizes["turn"]), 1), None))
    means = {key: last[key].values.mean(axis=0) for key in ("bunch_length", "centroid", "energy_spread")}
    return {key: values[np.isfinite(values)].astype(float) for key, values in means.items()}


def _show(values: Real, show: Callable[[Real], str]) -> str:
    return show(values) if values.size else "lost"
