"""Whether the coherent motion in a run's records is an instability.

Each motion is measured in units of its own shot noise. It is judged in one of three ways: with radiation
damping and nothing to drive it, when noise or ripple drives it, and without radiation damping.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from ....blocks.core.arrays import Array, Real
from ...analysis.verdicts import Verdict
from ..options import LEAST_PERIODS, RIGID_SEED
from .growth import harmonics, mode_amplitudes, mode_numbers, noise_floor
from .heating import (
    TOLERATED_GROWTH,
    Heating,
    emittance_growth,
    heating_of,
    outgrows_shot_noise,
    phase_advances,
    stretches,
)

STATIC_TOLERANCE = 0.1
"""In bunch lengths. A bunch may rest this far from its equilibrium, which a flat well makes inexact."""
_START_MISMATCH = 1e-3
"""The least floor, in bunch lengths. With very many particles the start is less exact than they are quiet."""
QUIET, CLEARLY_MOVING = 8, 15
"""In noise floors. Shot noise keeps a barely damped mode at a few of them."""
NOISE_PEAKS = 3
"""In noise floors: the greatest that shot noise reaches in a few damping times."""
RISING = 2.5
"""From the first half of a run to its last quarter. A mode that is barely damped random-walks to about
1.9."""
_ERRATIC = 0.3
"""The scatter of an amplitude over its mean: 0.52 for noise, and near 0 for an instability that has levelled
off."""
_FASTER_THAN_DRIVEN = 3
"""A driven motion grows at most in proportion to time. Noise may beat that by chance, but not by this
factor."""
_UNDAMPED_GROWTH_TIMES = 7
"""The same without damping, where the start has a fifth of the shot noise."""


class CoherentMotion(NamedTuple):
    """`amplitudes` by (turn, channel) in noise floors; each channel's floor in bunch lengths, and its name.

    The first `centroids` channels are of the centroids, and the rest of the lengths.
    """

    amplitudes: Real
    floors: Real
    names: list[str]
    centroids: int


def motion_of(run: xr.Dataset) -> CoherentMotion:
    """The centroids and the lengths, each by coupled-bunch mode and bunch by bunch.

    Modes show a weak motion that many bunches share, and single bunches one that a mean would hide.
    """
    particles, numbers, lengths = run.attrs["particles"], mode_numbers(run), run["equilibrium_length"].values
    rest = _late_mean(run["centroid"].values)
    if run.attrs.get("relaxed"):
        # `without_offset` has found the place of rest. About any other, the drift's tail would not fade.
        rest = run["equilibrium_centroid"].values
    elif not run.attrs["last_event_turn"]:
        allowed = STATIC_TOLERANCE * lengths
        rest = rest.clip(*(run["equilibrium_centroid"].values + way * allowed for way in (-1, 1)))
    modes, bunches = [f"mode {mode}" for mode in numbers], [f"bunch {bunch}" for bunch in run["bunch"].values]
    by_mode = mode_amplitudes(run.assign(equilibrium_centroid=("bunch", rest))).values / lengths.mean()
    mode_floor, bunch_floor = noise_floors(run)
    spreads, parts = run.attrs["natural_energy_spread"], []
    if particles > 1:
        lengths, spreads = (_late_mean(run[name].values) for name in ("bunch_length", "energy_spread"))
        with np.errstate(invalid="ignore", divide="ignore"):
            # Length and spread swing against each other in a quadrupole motion, and together in a heating.
            swing = np.nan_to_num(
                run["bunch_length"].values / lengths - run["energy_spread"].values / spreads
            )
        names = [f"the length of the bunches in {mode}" for mode in modes]
        parts += [
            (abs(harmonics(run, swing, numbers)), mode_floor, names),
            (abs(swing), bunch_floor, [f"the length of {bunch}" for bunch in bunches]),
        ]
    with np.errstate(invalid="ignore", divide="ignore"):
        by_bunch = np.hypot((run["centroid"].values - rest) / lengths, run["energy_offset"].values / spreads)
    parts = [(by_mode, mode_floor, modes), (np.nan_to_num(by_bunch), bunch_floor, bunches), *parts]
    floors = np.concatenate([np.full(len(names), floor) for _, floor, names in parts])
    names = [name for part in parts for name in part[2]]
    return CoherentMotion(
        np.hstack([part[0] for part in parts]) / floors, floors, names, len(modes) + len(bunches)
    )


def noise_floors(run: xr.Dataset) -> tuple[float, float]:
    """The rms amplitudes in bunch lengths that shot noise gives to a mode, and to a single bunch."""
    particles, of_mode = run.attrs["particles"], noise_floor(run) / float(run["equilibrium_length"].mean())
    if particles == 1:
        return of_mode, RIGID_SEED
    return max(of_mode, _START_MISMATCH), max((2 / particles) ** 0.5, _START_MISMATCH)


def _late_mean(values: Real) -> Real:
    """Each bunch's mean over the second half of the records; 0 if it has no particles."""
    late = values[-(len(values) // 2) :]
    return np.nan_to_num(late).sum(axis=0) / np.maximum(np.isfinite(late).sum(axis=0), 1)


class Finding(NamedTuple):
    """The verdict of one test on a run, and its reason."""

    verdict: Verdict
    reason: str


def _rising_out_of_noise(run: xr.Dataset, motion: CoherentMotion, below: float = math.inf) -> Finding | None:
    """Only motions count that stayed `below` so many noise floors in the first half of the run."""
    quarter = run.sizes["turn"] // 4
    early, late = _rms(motion.amplitudes[: 2 * quarter]), _rms(motion.amplitudes[-quarter:])
    # Rigid bunches have no noise but their start, so a rise above that is already telling.
    least = np.ones(early.size)
    if run.attrs["particles"] > 1:
        # A bunch that its own wake holds together has a soft centroid, so the noise of all modes is higher.
        least *= QUIET / 2
        least[: motion.centroids] = max(QUIET / 2, NOISE_PEAKS * float(np.median(early[: motion.centroids])))
    rises = late / np.maximum(early, 1e-3) * (early < below) * (late > least)
    if rises.max() > RISING:
        return Finding(
            "undecided", f"{motion.names[rises.argmax()]} is rising out of the noise; track for longer"
        )
    return None


def _rms(amplitudes: Array) -> Real:
    return np.sqrt((amplitudes**2).mean(axis=0))


def judge_undriven(
    run: xr.Dataset, motion: CoherentMotion, heat: Heating, growth: str | None, long_enough: bool
) -> Finding | None:
    """With nothing to drive it, any motion that lasts is an instability. None if all is quiet."""
    amplitudes, quarter = motion.amplitudes, run.sizes["turn"] // 4
    earlier, late = _rms(amplitudes[-2 * quarter : -quarter]), _rms(amplitudes[-quarter:])
    k, hot, had_events = int(late.argmax()), heat.unexplained > 0, run.attrs["last_event_turn"] > 0
    if hot and (not had_events or ((long_enough or growth) and not _is_cooling(run, heat))):
        return Finding("unstable", f"{growth}, and {heat}" if growth else str(heat))
    fading = late[k] < 0.8 * earlier[k] and amplitudes[:quarter].max() > 1.5 * amplitudes[-quarter:].max()
    if k < motion.centroids:
        from_calm = not had_events and amplitudes[:2, : motion.centroids].max() < QUIET
    else:
        # The lengths beat from the start, which is matched to a continuous motion and not to kick and drift.
        from_calm = not had_events and late[k] > CLEARLY_MOVING * _rms(amplitudes[:quarter, k])
    moving = f"{motion.names[k]} keeps moving at {late[k]:.0f} times the noise"
    if late[k] > CLEARLY_MOVING and k < motion.centroids and run.attrs["particles"] > 1:
        if not growth and _is_soft(run, amplitudes[:, k]):
            return Finding("undecided", f"{moving}, as a mode with hardly any focusing may; see grow_damp")
        if from_calm and late[k] < NOISE_PEAKS * _random_walk(run, motion):
            return Finding(
                "undecided", f"{moving}, as shot noise may drive barely damped bunches; see grow_damp"
            )
    if late[k] > CLEARLY_MOVING and (from_calm or (not fading and (long_enough or growth))):
        return Finding("unstable", growth or moving)
    if hot or late[k] > QUIET:
        return Finding("undecided", f"{heat if hot else moving}; track for longer")
    return _rising_out_of_noise(run, motion)


def _is_soft(run: xr.Dataset, amplitudes: Real) -> bool:
    """Whether a motion with these `amplitudes` by turn may be shot noise in a mode of very low frequency.

    That is as large in the first half as in the second, comes and goes, and leaves the energies quiet.
    """
    early, late = np.array_split(amplitudes, 2)
    if _rms(late) > RISING * _rms(early) or late.std() < _ERRATIC * late.mean():
        return False
    energies = abs(harmonics(run, run["energy_offset"].values, mode_numbers(run)))[-late.size :]
    floor = run.attrs["natural_energy_spread"] * (run.attrs["particles"] * run.sizes["bunch"]) ** -0.5
    return bool(_rms(energies).max() < QUIET * floor)


def _random_walk(run: xr.Dataset, motion: CoherentMotion) -> float:
    """In noise floors, the rms motion that shot noise would leave by the last quarter if nothing damped it.

    Through a strong wake it shakes each bunch far more than quantum excitation does. The square of that
    motion grows at most in proportion to time, at a pace that the first quarter shows. An instability
    outruns its own slowest pace.
    """
    turns = run["turn"].values - run["turn"].values[0]
    # A force takes a synchrotron period to show its full effect.
    shown = (turns > 2 * np.pi / phase_advances(run).min()) & (turns <= turns[-1] / 4)
    # Noise has a median square of ln 2 times its mean square, and the last quarter's middle is at 7/8.
    squares = np.median(motion.amplitudes[:, : motion.centroids], axis=1) ** 2 / np.log(2)
    paces = np.cumsum(squares)[shown] / np.cumsum(turns)[shown]
    return float(np.sqrt(paces.min() * 7 / 8 * turns[-1])) if paces.size else 0.0


def _is_cooling(run: xr.Dataset, heat: Heating) -> bool:
    """Whether the `heat` of the last quarter is what an event left: it falls at half radiation's rate or
    more."""
    quarter = run.sizes["turn"] // 4
    earlier = run.isel(turn=slice(-2 * quarter, -quarter))
    time = float(run["turn"][-1] - earlier["turn"][-1]) * run.attrs["revolution_period"]
    return heat.unexplained < heating_of(earlier).unexplained * np.exp(-time / run.attrs["damping_time"])


def judge_driven(
    run: xr.Dataset, motion: CoherentMotion, heat: Heating, growth: str | None, long_enough: bool
) -> Finding | None:
    """Noise and ripple act from the first turn, so what they drive rises no faster than time, and levels off.

    An instability is told by a stretch in which it rises much faster, even if it has levelled off since.
    """
    turns, records = run["turn"].values - run["turn"].values[0], run.sizes["turn"]
    moving = np.flatnonzero(_rms(motion.amplitudes[-(records // 4) :]) > QUIET)
    peaks = np.maximum.accumulate(np.maximum(motion.amplitudes[:, moving], NOISE_PEAKS))
    size = float((peaks[-1] * motion.floors[moving]).max(initial=0))
    # The cavities must fill first, and a motion must have had half a period to show.
    advance = float(phase_advances(run).min())
    first = int(np.clip(np.searchsorted(turns, np.pi / advance), 3, records // 4))
    speeds = peaks[first:] / turns[first:, None]
    surges = (speeds / np.minimum.accumulate(speeds)).max(axis=0) * (peaks[-1] > CLEARLY_MOVING)
    if surges.max(initial=0) > _FASTER_THAN_DRIVEN:
        name = motion.names[moving[surges.argmax()]]
        named = growth is not None and growth.startswith(f"{name} ")
        return Finding(
            "unstable", f"{growth}" if named else f"{name} grew faster than noise or ripple could drive it"
        )
    if heat.unexplained > 0:
        # A driven motion heats a bunch at most as fast as it oscillates.
        if heat.unexplained > size**2 * advance * run.attrs["damping_time"] / run.attrs["revolution_period"]:
            return judge_undriven(run, motion, heat, None, long_enough)
        return Finding("undecided", f"{heat}, which may be the drive's doing; track without it")
    if (rising := _rising_out_of_noise(run, motion, QUIET)) or not moving.size:
        return rising
    rises = peaks[-1] / peaks[records // 4]
    if rises.max() > _FASTER_THAN_DRIVEN:
        return Finding(
            "undecided", f"{motion.names[moving[rises.argmax()]]} is still rising; track for longer"
        )
    if ((peaks[-1] * motion.floors[moving] > 1) & (peaks[first] > peaks[-1] / CLEARLY_MOVING)).any():
        return Finding(
            "undecided",
            f"the beam moves by {size:.2g} bunch lengths, and did so too soon to tell whether noise or "
            "ripple is the cause; track without them",
        )
    return Finding("stable", f"the motion that noise or ripple drives stayed within {size:.2g} bunch lengths")


def is_driven(run: xr.Dataset) -> bool:
    """Older runs do not say so, but name their machine's blocks."""
    if "driven" in run.attrs:
        return bool(run.attrs["driven"])
    return bool(re.search(r'"type":"(Noise|Quantizer|FeedForward)"', run.attrs.get("machine", "")))


def judge_undamped(run: xr.Dataset, growth: str | None, duration: float) -> Finding:
    """Nothing need decay, so only growth counts: that of the emittance, or of a coherent motion."""
    motion, period = motion_of(run), 2 * np.pi / float(np.median(phase_advances(run)))
    needed = math.ceil(LEAST_PERIODS * period)
    long_enough = np.ptp(run["turn"].values) >= needed
    if is_driven(run):
        moving = judge_driven(run, motion, Heating(None, 1.0, 0.0, 0.0, 0.0), growth, long_enough)
    else:
        moving = _growing_motion(run, motion, growth)
    findings = [finding for finding in (_grown_emittance(run, motion, growth), moving) if finding is not None]
    for word in ("unstable", "undecided"):
        for finding in findings:
            if finding.verdict == word:
                return finding
    if not long_enough:
        return Finding(
            "undecided",
            f"nothing has grown clearly, but the run is under {LEAST_PERIODS} synchrotron periods long; "
            f"track {needed + int(run['turn'][0])} turns or more",
        )
    periods = duration / (period * run.attrs["revolution_period"])
    kept = "no mode grew" if run.attrs["particles"] == 1 else "neither a mode nor the emittance grew"
    return Finding(
        "stable",
        f"{kept} in {periods:.0f} synchrotron periods, but growth below about "
        f"{_UNDAMPED_GROWTH_TIMES / duration:.2g} 1/s would not show",
    )


def _grown_emittance(run: xr.Dataset, motion: CoherentMotion, growth: str | None) -> Finding | None:
    found, quarter = emittance_growth(run), run.sizes["turn"] // 4
    if found.excess <= 0:
        doubt = f"the emittance grew by {found.mean:.1%}, which so few particles may explain; give more"
        return Finding("undecided", doubt) if found.doubtful else None
    if is_driven(run):
        return Finding("undecided", f"{found}, which may be the drive's doing; track without it")
    if run.attrs["settings_changed"] and emittance_growth(run, slice(quarter, 2 * quarter)).excess <= 0:
        return Finding(
            "undecided",
            f"{found} soon after the last event, by a mismatch or by an instability; track the changed "
            "machine from its own equilibrium",
        )
    shot = run.attrs.get("shot_heating", 0.0) * float(run["current"].max()) ** 2
    # An instability shows as a coherent motion, if only for a while, or heats faster than shot noise can.
    levels = np.array([_rms(part) for part in stretches(motion.amplitudes)])
    risen = (levels > QUIET) & (levels * motion.floors > RISING * (levels[0] * motion.floors).max())
    if found.excess < 2 * shot or not (growth or risen.any() or outgrows_shot_noise(run)):
        needed = int(float(f"{2 * max(shot, found.growth) * run.attrs['particles'] / TOLERATED_GROWTH:.2g}"))
        return Finding("undecided", f"{found}, as shot noise alone might make it; give {needed} particles")
    return Finding("unstable", f"{growth}, and {found}" if growth else str(found))


def _growing_motion(run: xr.Dataset, motion: CoherentMotion, growth: str | None) -> Finding | None:
    """A burst counts even if it has filamented since. None if no motion has risen."""
    amplitudes, quarter = motion.amplitudes, run.sizes["turn"] // 4
    levels = np.array([_rms(part) for part in np.array_split(amplitudes, 4)])
    # A kick's motion wanders among the modes, the bunches and their lengths, so all are held against the
    # largest at the start. A few records span a synchrotron period.
    sizes, start = levels.max(axis=0), amplitudes[: max(quarter // 8, 2)]
    risen = (sizes > CLEARLY_MOVING) & (sizes * motion.floors > RISING * (start * motion.floors).max())
    if risen.any() and not run.attrs["settings_changed"]:
        k = int((sizes * risen).argmax())
        return Finding("unstable", growth or f"{motion.names[k]} rose to {sizes[k]:.0f} times the noise")
    rises = sizes / np.maximum(levels[0], 1) * (sizes > QUIET / 2)
    if rises.max() > RISING or risen.any():
        return Finding("undecided", f"{motion.names[rises.argmax()]} has risen; track for longer")
    if growth and levels[-1].max() > 1.1 * levels[0].max():
        return Finding("undecided", f"{growth}, but has not grown far; track for longer")
    return None
