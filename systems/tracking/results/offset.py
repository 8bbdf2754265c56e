"""A static offset: the beam comes to rest at another place than the one at which it started.

A tuner or an integrator may rest a little apart from where the equilibrium has it, or an event may move the
place of rest. The beam then relaxes there, at once and ever more slowly. An instability starts slowly and
gathers speed, even if it levels off later. Only the relaxation is taken out of a run before it is judged.
"""

import numpy as np
import xarray as xr

from ....blocks.core.arrays import Real
from .growth import harmonics, mode_numbers, slots_of
from .heating import phase_advances
from .motion import QUIET, STATIC_TOLERANCE, Finding, is_driven, noise_floors

_SLOWING = 2.5
"""The least ratio of the times that a relaxation takes to get three times as far. At a steady speed it is 3,
which this lowers to allow for noise. Exponential growth from a small start takes under twice as long."""
_LEVELLING_OFF = 0.7
"""A drift is ending if it is under this share of the one a quarter of the run earlier."""


def without_offset(run: xr.Dataset) -> tuple[xr.Dataset, Finding | None]:
    """The records of `run` about the place where the beam comes to rest, and what is to be said of that.

    The way there has two parts: a step within the first synchrotron period, and a slower relaxation. A run
    with neither is returned as it is, and so is a driven one, whose test allows for an offset already.
    """
    if is_driven(run):
        return run, None
    turns, lengths = run["turn"].values - run["turn"].values[0], run["equilibrium_length"].values
    period, quarter = 2 * np.pi / phase_advances(run).min(), turns.size // 4
    first = int(np.clip(np.searchsorted(turns, period), 2, quarter))
    places = np.nan_to_num((run["centroid"].values - run["equilibrium_centroid"].values) / lengths)
    step = _as_the_fill_allows(run, places[1:first].mean(axis=0))
    drift = _as_the_fill_allows(run, places[-quarter:].mean(axis=0) - step)
    relaxed, is_over = _relaxation(run, (places - step) @ drift, drift, first)
    if not (relaxed.any() or (_stands_out(run, step) and not run.attrs["last_event_turn"])):
        return run, None
    rest = step + drift * (1 - relaxed[-quarter:].mean()) if relaxed.any() else step
    run = run.assign(
        centroid=run["centroid"] - np.outer(relaxed, drift * lengths),
        equilibrium_centroid=run["equilibrium_centroid"] + rest * lengths,
    ).assign_attrs(relaxed=relaxed.any())
    if not is_over:
        drifting = f"the beam has drifted by {abs(drift).max():.2g} bunch lengths, and goes on"
        return run, Finding("undecided", f"{drifting}; track for longer")
    if run.attrs["last_event_turn"] or abs(rest).max() < STATIC_TOLERANCE:
        return run, None
    settled = f"the beam settled up to {abs(rest).max():.2g} bunch lengths from its equilibrium"
    if run["turn"][0] > 0:
        return run, Finding("undecided", f"{settled}, and whether that grew shows only from turn 0 on")
    # A step has gone the whole way in a quarter period, and a steady drift half of it. Fast growth has not.
    is_sudden = (places[turns <= max(period / 4, turns[1])] @ step).max() > step @ step / 3
    if abs(step).max() > STATIC_TOLERANCE and (turns[1] > period or not is_sudden):
        mend = "lower record_every" if turns[1] > period else "see modes or grow_damp"
        return run, Finding("undecided", f"{settled}, too soon to tell whether that grew; {mend}")
    # Periodic transient beam loading spreads the bunches out, and may do so at a steady speed.
    if relaxed.any() and abs(drift - drift.mean()).max() > STATIC_TOLERANCE:
        return run, Finding("undecided", f"{settled}, and its bunches drifted apart; see modes or grow_damp")
    return run, Finding("stable", settled)


def _relaxation(run: xr.Dataset, overlap: Real, drift: Real, first: int) -> tuple[Real, bool]:
    """The share of `drift` by which each record is short of the end, from -1 to 0; and whether it levels off.

    `overlap` is each record's scalar product with `drift`. The fit to it can only rise, so no oscillation
    goes with it. It is all zero unless the drift is a relaxation, from the record `first` on.
    """
    from scipy.optimize import isotonic_regression

    turns, none = run["turn"].values, (np.zeros(overlap.size), True)
    if not _stands_out(run, drift):
        return none
    shares = overlap / (drift @ drift)
    path, quarters = isotonic_regression(shares).x, np.array_split(shares, 4)
    path[: first // 2] = path[first // 2]
    early, late = np.interp([[1 / 8, 1 / 4], [3 / 8, 3 / 4]], path, turns) - turns[first // 2]
    # A motion that is as large at the end as the drift itself has merely not averaged out.
    if quarters[-1].std() > 0.5 or (late < _SLOWING * early).any():
        return none
    earlier, last = abs(np.diff([quarter.mean() for quarter in quarters[1:]]))
    return path - 1, last < _LEVELLING_OFF * earlier or not _stands_out(run, 2 * last * drift)


def _stands_out(run: xr.Dataset, pattern: Real) -> bool:
    """Whether a `pattern` of offsets, in bunch lengths, is beyond the noise of a mode or of a bunch."""
    (of_mode, of_bunch), by_mode = noise_floors(run), harmonics(run, pattern[None], mode_numbers(run))
    return bool(max(abs(by_mode).max() / of_mode, abs(pattern).max() / of_bunch) > QUIET)


def _as_the_fill_allows(run: xr.Dataset, pattern: Real) -> Real:
    """The mean of `pattern` in an even fill, where only an instability can tell the bunches apart."""
    is_even = run.sizes["bunch"] == slots_of(run) and not np.ptp(run["current"].values[0])
    return np.full(pattern.size, pattern.mean()) if is_even else pattern
