"""A plain answer from a run: is the beam stable?"""

import json
import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ....blocks.core.arrays import Real
from ...analysis.verdicts import Judged, Verdict
from ...display.tables import Table, Tabulated, quantity
from ..options import DAMPING_TIMES, turns_for_verdict
from .growth import check_run, growth_rates, noise_floor, rate_text, slots_of
from .heating import TOLERATED_HEATING, emittance_growth, heating_of, particles_needed, shot_noise_diffusion
from .motion import (
    CLEARLY_MOVING,
    Finding,
    is_driven,
    judge_driven,
    judge_undamped,
    judge_undriven,
    motion_of,
)
from .offset import without_offset

_LOST_SHARE, _LOST_FROM_A_BUNCH = 1e-3, 1e-2
"""Of the beam, and of any one bunch. A well that holds a beam for minutes loses none in a run."""
_MOST_DIFFUSED = 0.25
"""A bunch that has lost a greater share is too far from its start for its records to tell the cause."""
_GROWTH_TIMES = 5
"""Shot noise seeds a mode at random. After this many growth times it is nearly always past `QUIET`."""
_LEAST_RECORDS = 12
"""Three for each quarter of the run, which are compared."""


@dataclass(frozen=True, repr=False)
class TrackingVerdict(Tabulated, Judged):
    """What `verdict` makes of a run. It is true, and `stable`, only if the verdict is "stable".

    Parameters
    ----------
    verdict : {"stable", "unstable", "undecided"}
        The answer.
    reason : str
        What it rests on.
    mode : int or None
        The leading coupled-bunch mode, if one left the noise.
    growth_rate, uncertainty : float or None
        That mode's, in 1/s.
    centroid, bunch_length : float
        The means over the bunches in the last turn, in s.
    energy_spread : float
        Likewise, relative to the energy.
    emittance_growth : float or None
        Without damping, that of the whole beam since the last event, as a share of the emittance.
    """

    verdict: Verdict
    reason: str
    mode: int | None
    growth_rate: float | None
    uncertainty: float | None
    centroid: float
    bunch_length: float
    energy_spread: float
    emittance_growth: float | None = None

    def table(self) -> Table:
        """The result as it is shown."""
        rows = [
            ("centroid", quantity(self.centroid, "s")),
            ("bunch length", quantity(self.bunch_length, "s")),
            ("energy spread", self.energy_spread),
        ]
        if self.emittance_growth is not None:
            rows.append(("emittance growth", f"{self.emittance_growth:.2%}"))
        if self.mode is not None:
            rows.append(
                (f"rate of mode {self.mode}", rate_text(self.growth_rate or 0, self.uncertainty or 0))
            )
        return Table(f"{self.verdict.capitalize()} in tracking: {self.reason}.", (), rows)


def verdict(run: xr.Dataset) -> TrackingVerdict:
    """Judge the turns of a run after its last event.

    "stable" needs three damping times in which no mode and no bunch left the noise for good, in centroid or
    in length, every bunch kept its natural energy spread, and none was lost. Motion that the run's sources,
    or noise in the machine, drive is stable while it is bounded, and so is a beam that relaxes to a static
    offset from its equilibrium. Shot noise alone shows a growth only after about five growth times: a `Kick`
    shows it sooner, and `grow_damp` measures it. A stride, a grid or a number of particles that does not
    resolve the beam gives "undecided".

    Without damping, "stable" needs 50 synchrotron periods in which nothing was lost, no motion grew, and the
    emittance grew by under 2%. An oscillation that a kick has started may then last. A growth of the
    emittance gives "undecided" if the macroparticles' shot noise could cause it, and no mode grows beside it.

    Parameters
    ----------
    run : xarray.Dataset
        From `track` or `load_run`, or some of its turns.

    Returns
    -------
    TrackingVerdict
        With the `verdict`, its `reason`, and the leading mode's `growth_rate` in 1/s.
    """
    check_run("verdict", run)
    after = run.sel(turn=slice(run.attrs["last_event_turn"], None))
    after, offset = without_offset(after) if after.sizes["turn"] >= _LEAST_RECORDS else (after, None)
    mode, rate, uncertainty = _leading_mode(after) if after.sizes["turn"] > 4 else (None, None, None)
    growth = f"mode {mode} grows at {rate:.4g} 1/s" if (rate or 0) > 2 * (uncertainty or 0) else None
    finding = _fault(run) or _loss(run, growth) or _by_motion(after, growth)
    if finding.verdict == "stable" and offset:
        finding = Finding(
            offset.verdict, offset.reason + f", and {finding.reason}" * (offset.verdict == "stable")
        )
    if finding.verdict == "stable" and (limits := json.loads(run.attrs.get("limits", "[]"))):
        finding = Finding("undecided", f"nothing has grown, but this may hide it. {' '.join(limits)}"[:-1])
    final = [_mean(run[name].values[-1]) for name in ("centroid", "bunch_length", "energy_spread")]
    measured = math.isinf(run.attrs["damping_time"]) and run.attrs["particles"] > 1
    grown = emittance_growth(after).mean if measured and after.sizes["turn"] >= _LEAST_RECORDS else None
    return TrackingVerdict(*finding, mode, rate, uncertainty, *final, emittance_growth=grown)


def _leading_mode(run: xr.Dataset) -> tuple[int | None, float | None, float | None]:
    """Of the large modes the fastest; of those as fast as that, the largest, since μ leaks into -μ.

    A mode that is much faster than the largest may be a product of it, and is then passed over. One of
    nearly its size and no multiple of it is a true mode, which shot noise happened to start lower.
    """
    rates = growth_rates(run)
    size, rate, error = (rates[name].values for name in ("amplitude", "growth_rate", "uncertainty"))
    large = rates["above_noise"].values & (size > max(CLEARLY_MOVING * noise_floor(run), size.max() / 10))
    if not large.any():
        return None, None, None
    biggest = (size * large).argmax()
    numbers = rates["mode"].values
    is_multiple = ((numbers[:, None] - np.arange(-3, 4) * numbers[biggest]) % slots_of(run) == 0).any(axis=1)
    may_be_product = is_multiple | (size < size[biggest] / 3)
    large &= ~may_be_product | (rate <= rate[biggest] + 0.4 * abs(rate[biggest]))
    proven = np.where(large, rate - 2 * error, -np.inf)
    k = int((size * (proven >= proven.max() - 0.1 * abs(proven.max()))).argmax())
    return int(rates["mode"][k]), float(rate[k]), float(error[k])


def _mean(values: Real) -> float:
    present = values[np.isfinite(values)]
    return float(present.mean()) if present.size else np.nan


def _fault(run: xr.Dataset) -> Finding | None:
    if names := json.loads(run.attrs["unstable_stations"]):
        return Finding("unstable", f"the loop of {' and '.join(map(repr, names))} is unstable by itself")
    if fault := run.attrs.get("stride_fault"):
        return Finding("undecided", f"the run does not resolve the beam. {fault[:-1]}")
    if run.attrs["status"] == "diverged":
        return Finding("unstable", "a voltage ran away")
    return None


def _loss(run: xr.Dataset, growth: str | None) -> Finding | None:
    """Lost particles are an instability, unless shot noise may have driven them out of a full bucket."""
    lost, particles = run["lost"].values, run.attrs["particles"]
    shares, worst = lost / particles, lost[-1].argmax()
    if shares[-1].mean() > _LOST_SHARE:
        reason = f"{min(shares[-1].mean(), 1):.1%} of the particles were lost"
    # One or two of a few particles may be the far tail.
    elif shares[-1, worst] > _LOST_FROM_A_BUNCH and lost[-1, worst] >= min(3, particles):
        reason = f"bunch {int(run['bunch'][worst])} lost {min(shares[-1, worst], 1):.1%} of its particles"
    else:
        return None
    diffuses = math.isinf(run.attrs["damping_time"]) and particles > 1 and not run.attrs["last_event_turn"]
    if not diffuses or (shares > np.minimum(shot_noise_diffusion(run), _MOST_DIFFUSED)).any():
        return Finding("unstable", reason)
    if _by_motion(run, growth).verdict == "unstable":
        return Finding("unstable", reason)
    return Finding("undecided", f"{reason}, as shot noise alone might make it; give more particles")


def _by_motion(run: xr.Dataset, growth: str | None) -> Finding:
    """`growth` names the leading mode's, if that is beyond doubt."""
    records = run.sizes["turn"]
    if records < _LEAST_RECORDS:
        return Finding("undecided", f"there are only {records} records after the last event")
    duration = float(np.ptp(run["turn"].values)) * run.attrs["revolution_period"]
    if math.isinf(run.attrs["damping_time"]):
        return judge_undamped(run, growth, duration)
    long_enough = duration >= DAMPING_TIMES * run.attrs["damping_time"]
    motion, heat = motion_of(run), heating_of(run.isel(turn=slice(-(records // 4), None)))
    judge = judge_driven if is_driven(run) else judge_undriven
    finding = judge(run, motion, heat, growth, long_enough)
    if finding is not None and finding.verdict == "unstable":
        return finding
    if not long_enough:
        needed = turns_for_verdict(run.attrs["damping_time"], run.attrs["revolution_period"])
        return Finding(
            "undecided",
            f"nothing has grown clearly, but the run is under {DAMPING_TIMES} damping times long; "
            f"track {needed + int(run['turn'][0])} turns or more",
        )
    if finding is not None and finding.verdict == "undecided":
        return finding
    if heat.excess > 0 and heat.shot > TOLERATED_HEATING:
        needed = particles_needed(heat.shot, run.attrs["particles"])
        return Finding("undecided", f"{heat}, as shot noise alone might make it; give {needed} particles")
    seen = "no mode left the noise for good" if finding is None else finding.reason
    return Finding(
        "stable",
        f"{seen} in {quantity(duration, 's', 3)}, "
        f"but growth below about {_GROWTH_TIMES / duration:.0f} 1/s would not show",
    )
