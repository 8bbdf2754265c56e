"""Whether the bunches of a run have blown up, and whether the macroparticles' shot noise explains that.

With radiation damping the measure is the energy spread, and without it the emittance.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from ....blocks.core.arrays import Real

TOLERATED_HEATING = 0.15
"""Of σ_δ², from shot noise. It raises the spread by 6%, and the microwave threshold by about a fifth."""
_HOT = 1.05**2 - 1
"""Of σ_δ². A stable bunch keeps its natural spread to about 1%, and a weak instability adds 10% or more."""
_HEATING_ERROR = 1.5
"""`shot_heating` takes the particles as independent. In stable bunches they gave 1.1 to 1.6 times as much."""
_FALSE_ALARMS = 1e-4
"""The chance that sampling alone makes any bunch of a run look hot."""
TOLERATED_GROWTH = 0.02
"""A matched bunch keeps its emittance to a few thousandths. This much is the filamentation of an oscillation
of 0.2 bunch lengths."""
_SCATTER = 2
"""Over √particles: what a bunch may gain as its quiet start decays into shot noise in its own wake."""
_STRETCHES = 25
"""In the shortest run that can be called stable, each is two synchrotron periods."""


class Heating(NamedTuple):
    """The hottest `bunch`, or None if it is the beam as a whole, and its `spread` over the natural one.

    `excess` is its share of σ_δ² beyond the limit for a stable bunch, and `unexplained` that beyond what shot
    noise may add too. `shot` is the relative heating by shot noise that is expected in the strongest bunch.
    """

    bunch: int | None
    spread: float
    excess: float
    unexplained: float
    shot: float

    def __str__(self) -> str:
        whose = "" if self.bunch is None else f" of bunch {self.bunch}"
        return f"the energy spread{whose} is {self.spread:.2f} times the natural one"


def heated_variance(heating: float | Real) -> float | Real:
    """σ_δ² over the natural one, x, for a `heating` of the natural bunch: x - 1 = heating / x.

    A hotter bunch is longer, and its particles pass each other faster, so it is heated less.
    """
    return 0.5 + np.sqrt(0.25 + heating)


def particles_needed(heating: float, particles: int) -> int:
    """To two digits, the particles that bring the `heating` of so many `particles` well within the
    tolerated."""
    return int(float(f"{1.5 * heating * particles / TOLERATED_HEATING:.2g}"))


def energy_slip(run: xr.Dataset) -> float:
    """That of the run's `Ring`. Older runs are all ultra-relativistic, and do not store it."""
    return run.attrs.get("energy_slip", run.attrs["momentum_compaction"])


def phase_advances(run: xr.Dataset) -> Real:
    """Each bunch's synchrotron phase advance in a turn, |η| T0 σ_δ / σ_τ in rad, with the shape
    (bunches,)."""
    slip = abs(energy_slip(run)) * run.attrs["revolution_period"]
    return slip * run.attrs["natural_energy_spread"] / run["equilibrium_length"].values


def heating_of(late: xr.Dataset) -> Heating:
    """Judge each bunch, and the mean of all, by its energy spread over the records `late`.

    A kick and a drift in each turn give a stable bunch 1 / cos(πν) times the natural spread, where
    sin(πν) is half the phase advance of `phase_advances`. That is taken out first.
    """
    particles, squares = late.attrs["particles"], late["energy_spread"].values ** 2
    present = np.flatnonzero(np.isfinite(squares).all(axis=0))
    if particles == 1 or not present.size:
        return Heating(None, 1.0, -_HOT, -_HOT, 0.0)
    kick_and_drift = np.maximum(1 - phase_advances(late)[present] ** 2 / 4, 0.01)
    variances = squares[:, present].mean(axis=0) * kick_and_drift / late.attrs["natural_energy_spread"] ** 2
    shot = late.attrs.get("shot_heating", 0.0) * late["current"].values[-1, present] ** 2
    explained = heated_variance(_HEATING_ERROR * shot) * np.ones(present.size)
    # The particles' energies are drawn anew in each damping time, and their phases from record to record.
    duration = float(np.ptp(late["turn"].values)) * late.attrs["revolution_period"]
    scatter = (min(late.attrs["damping_time"] / (duration or 1e-300), 1) + 1 / len(squares)) / particles
    deviations = math.sqrt(2 * math.log(present.size / _FALSE_ALARMS))
    scatters = np.append(np.full(present.size, scatter), scatter / present.size)
    margins = _HOT + deviations * np.sqrt(scatters) + deviations**2 * scatters / 3
    variances, explained = (np.append(values, values.mean()) for values in (variances, explained))
    unexplained, excess = variances - explained - margins, variances - 1 - margins
    k = int((unexplained if unexplained.max() > 0 else excess).argmax())
    bunch = int(late["bunch"][present[k]]) if k < present.size else None
    return Heating(bunch, math.sqrt(variances[k]), float(excess[k]), float(unexplained[k]), float(shot.max()))


class EmittanceGrowth(NamedTuple):
    """The relative `growth` of the emittance of a `bunch`, or of the whole beam if that is None.

    `excess` is how far that is beyond what a stable bunch shows, and `mean` is the growth of the whole beam.
    That is `doubtful` if only the shot noise of too few particles excuses it.
    """

    bunch: int | None
    growth: float
    excess: float
    mean: float
    doubtful: bool = False

    def __str__(self) -> str:
        whose = "" if self.bunch is None else f" of bunch {self.bunch}"
        return f"the emittance{whose} grew by {self.growth:.1%}"


def emittance_growth(run: xr.Dataset, since: slice | None = None) -> EmittanceGrowth:
    """From the start of `run`, or from the mean of the records `since`, to the mean of its last quarter.

    The emittance is (⟨Δτ²⟩/σ_τ² + ⟨δ²⟩/σ_δ²) / 2 about each bunch's place of rest, with the equilibrium's σ.
    It holds the coherent motion too, so a kick raises it at once, and its filamentation hardly at all.
    """
    particles, sizes = run.attrs["particles"], _emittances(run)
    present = np.flatnonzero(np.isfinite(sizes).all(axis=0))
    if particles == 1 or not present.size:
        return EmittanceGrowth(None, 0.0, -TOLERATED_GROWTH, 0.0)
    sizes = np.column_stack([sizes[:, present], sizes[:, present].mean(axis=1)])
    # The first record may be from just before an event.
    start = sizes[:2].max(axis=0) if since is None else sizes[since].mean(axis=0)
    growth = sizes[-(len(sizes) // 4) :].mean(axis=0) / start - 1
    counts = particles * np.append(np.ones(present.size), present.size)
    # The well is no parabola, so the measure is not quite kept while a large kick filaments.
    tolerated = TOLERATED_GROWTH + np.maximum(1 - 1 / start, 0) / 4 * (since is None)
    allowed = tolerated + _SCATTER / np.sqrt(counts)
    k = -1 if growth[-1] > allowed[-1] else int((growth - allowed).argmax())
    bunch = int(run["bunch"][present[k]]) if 0 <= k < present.size else None
    mean = float(growth[-1])
    return EmittanceGrowth(
        bunch, float(growth[k]), float(growth[k] - allowed[k]), mean, bool(mean > tolerated[-1])
    )


def shot_noise_diffusion(run: xr.Dataset) -> Real:
    """The most relative growth of emittance that shot noise causes without damping, by (turn, bunch).

    The shot noise of N macroparticles is a coherent motion with a squared amplitude of 2 / N. Through any
    impedance, a long-range one too, it shakes the particles, which diffuse. A motion heats a bunch at most as
    fast as it oscillates, so that adds at most 2 / N of the emittance in each radian of synchrotron phase.
    """
    turns = run["turn"].values - run["turn"].values[0]
    return 2 / run.attrs["particles"] * np.outer(turns, phase_advances(run))


def outgrows_shot_noise(run: xr.Dataset) -> bool:
    """Whether the emittance of a bunch or of the beam ever rose faster than `shot_noise_diffusion`."""
    sizes = _emittances(run)
    beyond = (sizes / sizes[:2].max(axis=0) - shot_noise_diffusion(run))[:, np.isfinite(sizes).all(axis=0)]
    means = np.array(
        [part.mean(axis=0) for part in stretches(np.column_stack([beyond, beyond.mean(axis=1)]))]
    )
    rises = (means - np.minimum.accumulate(means)).max(axis=0)
    counts = run.attrs["particles"] * np.append(np.ones(beyond.shape[1]), beyond.shape[1])
    return bool((rises > TOLERATED_GROWTH + _SCATTER / np.sqrt(counts)).any())


def stretches(records: Real) -> list[Real]:
    """`records` in pieces that are long enough to average their noise, and short enough to show a burst."""
    return np.array_split(records, min(_STRETCHES, len(records)))


def _emittances(run: xr.Dataset) -> Real:
    """By (turn, bunch); 1 in the equilibrium."""
    centroid, length, offset, spread = (
        run[name].values.astype(float)
        for name in ("centroid", "bunch_length", "energy_offset", "energy_spread")
    )
    rest = centroid[len(centroid) // 2 :].mean(axis=0)
    times = (length**2 + (centroid - rest) ** 2) / run["equilibrium_length"].values ** 2
    return (times + (spread**2 + offset**2) / run.attrs["natural_energy_spread"] ** 2) / 2
