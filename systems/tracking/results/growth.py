"""The coupled-bunch modes in a run's records: their numbers, their amplitudes and their growth rates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ....blocks.core import checks
from ....blocks.core.arrays import Array, Complex, Integers, Real
from ..options import RIGID_SEED
from .heating import energy_slip

_ALWAYS_LISTED, _LISTED_FOR_A_BUNCH = 8192, 4
"""Up to so many harmonics are all listed. More than that are nearly all copies of each other in so few
bunches."""
_LEAST_SAMPLE = 128
"""Of each kind in a sample of harmonics: those that a cavity drives are then all in it."""
_ABOVE_NOISE = 5
"""A mode counts as moving at this many times the noise floor."""
_LINEAR_UP_TO = 0.2
"""In bunch lengths. At that amplitude a rate has changed by a few percent."""
_LEAST_RECORDS = 6
"""Fewer leave too few degrees of freedom for a slope's error."""
_COSINES = 8
"""The sums that measure a slope's error, which is then known to about 30%. More would measure the noise at
shorter times than those that move the slope."""
_NEEDED = ("centroid", "energy_offset", "equilibrium_centroid", "equilibrium_length", "bucket")


class ModeIndex(pd.Index):
    """The mode numbers -M/2 .. M/2 - 1, in which +M/2 finds -M/2, as they are one mode.

    It is an index of pandas and not of xarray, so that it aligns with plain mode numbers.
    """

    def __new__(cls, data: Any, **options: Any) -> "ModeIndex":
        plain = pd.Index(np.asarray(data), **options)
        return cls._simple_new(plain.to_numpy(), plain.name)  # pyright: ignore[reportAttributeAccessIssue]

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(-key if key == self._alias() else key)

    def get_indexer(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, target: Any, method: Any = None, limit: Any = None, tolerance: Any = None
    ) -> Any:
        labels = np.asarray(target)
        if method is None and labels.dtype.kind in "if" and (alias := self._alias()) is not None:
            target = np.where(labels == alias, -alias, labels)
        return pd.Index(self.to_numpy()).get_indexer(target, method, limit, tolerance)

    def _alias(self) -> int | None:
        half, numbers = len(self) // 2, self.to_numpy()
        return half if half and np.array_equal(np.sort(numbers), np.arange(-half, half)) else None


def slots_of(run: xr.Dataset) -> int:
    """M: the number of bunches, or for an uneven fill that of the evenly spaced slots that hold them."""
    size, buckets = run.attrs["harmonic_number"], run["bucket"].values
    return int(size // np.gcd.reduce([size, *(buckets - buckets[0])]))


def mode_numbers(run: xr.Dataset) -> Integers:
    """-M/2 .. M/2 - 1, as `modes` numbers them.

    For a few bunches in very many slots it is a sample: the lowest harmonics, and as many from all the rest.
    """
    slots, bunches = slots_of(run), run.sizes["bunch"]
    if slots <= max(_ALWAYS_LISTED, _LISTED_FOR_A_BUNCH * bunches):
        return np.arange(slots) - slots // 2
    count = max(_LEAST_SAMPLE, 2 * bunches)
    return np.union1d(np.arange(count) - count // 2, np.arange(count) * slots // count - slots // 2)


def harmonics(run: xr.Dataset, values: Real, numbers: Integers) -> Complex:
    """The means of `values` exp(-2πiμk/h) over the bunches k, by (turn, mode μ). NaN counts as 0."""
    slots, buckets, values = slots_of(run), run["bucket"].values, np.nan_to_num(values)
    places = (buckets - buckets[0]) // (run.attrs["harmonic_number"] // slots)
    if numbers.size * places.size < slots:
        return (
            values @ np.exp(-2j * np.pi * (np.outer(places, numbers % slots) % slots) / slots) / places.size
        )
    # A few turns at a time, so that the memory is that of the result.
    result, rows = np.empty((len(values), numbers.size), complex), max((1 << 18) // slots, 1)
    for first in range(0, len(values), rows):
        filled = np.zeros((len(values[first : first + rows]), slots))
        filled[:, places] = values[first : first + rows]
        result[first : first + rows] = np.fft.fft(filled)[:, numbers % slots] / places.size
    return result


def check_run(owner: str, run: xr.Dataset) -> None:
    """Raise TypeError or ValueError, in the name of `owner`, unless `run` is a run with its turns and
    bunches."""
    checks.instance(owner, "run", run, xr.Dataset, "Give the result of track or load_run.")
    missing = [name for name in _NEEDED if name not in run.variables]
    missing += [name for name in ("particles", "last_event_turn") if name not in run.attrs]
    if missing:
        raise ValueError(f"{owner}: the run has no {missing[0]!r}. Give the result of track or load_run.")
    if run["centroid"].dims != ("turn", "bunch") or not run["centroid"].size:
        raise ValueError(f"{owner}: the run must keep its turns and bunches. Select with a slice or a list.")


def noise_floor(run: xr.Dataset) -> float:
    """The rms amplitude in s of a mode that has only the shot noise of the macroparticles."""
    length, particles = float(run["equilibrium_length"].mean()), run.attrs["particles"]
    if particles == 1:
        return RIGID_SEED * length / run.sizes["bunch"] ** 0.5
    return length * (2 / (particles * run.sizes["bunch"])) ** 0.5


def mode_amplitudes(run: xr.Dataset, modes: Sequence[int] | int | None = None) -> xr.DataArray:
    """The amplitude A of each coupled-bunch mode μ, in which bucket k of h moves as A cos(Ωt + 2πμk/h).

    Mode μ is told from -μ by the energies, which lead the centroids by a quarter period. For an uneven fill
    the modes are the harmonics of the ring, which the real modes mix. After an event that may move the
    equilibrium, the new one is estimated from the records.

    Parameters
    ----------
    run : xarray.Dataset
        From `track` or `load_run`.
    modes : int or sequence of int, optional
        Of either sign. By default all M of them, from -M/2; `.sel(mode=M/2)` finds that too. For a few
        bunches in over 8192 slots, the default is a sample.

    Returns
    -------
    xarray.DataArray
        In s, by (turn, mode).
    """
    check_run("mode_amplitudes", run)
    numbers = mode_numbers(run) if modes is None else _whole_numbers("mode_amplitudes", modes)
    coordinates = {"turn": run["turn"].values, "mode": ModeIndex(numbers, name="mode")}
    amplitudes = abs(_rotating_parts(run, numbers)[0])
    return xr.DataArray(amplitudes, coordinates, ("turn", "mode"), "amplitude", {"units": "s"})


def _rotating_parts(run: xr.Dataset, numbers: Integers) -> tuple[Array, Array]:
    """Each harmonic's motion in s by (turn, mode): the part that turns forwards, which is mode μ's, and the
    part that turns backwards."""
    times = harmonics(run, run["centroid"].values - run["equilibrium_centroid"].values, numbers)
    energies = harmonics(run, run["energy_offset"].values, numbers) * np.sign(energy_slip(run))
    energies *= float(run["equilibrium_length"].mean()) / run.attrs["natural_energy_spread"]
    after = run["turn"].values >= min(run.attrs["last_event_turn"], int(run["turn"][-1]))
    if run.attrs["settings_changed"] and not run.attrs.get("relaxed"):
        times[after] -= _new_rest(times[after], energies[after])
    tilt, scale = _orbit(run, times[after], energies[after])
    quadrature = 1j * scale * (energies - tilt * times)
    return times - quadrature, times + quadrature


def _whole_numbers(owner: str, modes: Sequence[int] | int) -> Integers:
    numbers = np.atleast_1d(np.asarray(modes, object))
    if numbers.ndim > 1 or not numbers.size or not all(isinstance(n, int | np.integer) for n in numbers):
        raise ValueError(f"{owner}: modes is {checks.described(modes)}; give whole numbers.")
    return numbers.astype(np.int64)


def _new_rest(times: Array, energies: Array) -> Array:
    """Where each mode rests after a change: its mean while quiet, if that stands out from its motion."""
    quarter = max(len(times) // 4, 1)
    growing = abs(energies[-quarter:]).max(axis=0) > 2 * abs(energies[:quarter]).max(axis=0)
    mean, motion = (
        np.where(growing, of(times[:quarter], 0), of(times[-2 * quarter :], 0)) for of in (np.mean, np.std)
    )
    return np.where(abs(mean) > motion / 3, mean, 0)


def _orbit(run: xr.Dataset, times: Array, energies: Array) -> tuple[Array, Array]:
    """The tilt and scale that make each mode's small orbit a circle. A still mode keeps the equilibrium's."""
    limit = np.maximum(
        _LINEAR_UP_TO * float(run["equilibrium_length"].mean()), 2 * abs(times[:2]).max(axis=0)
    )
    small = np.maximum.accumulate(abs(times), axis=0) <= limit
    small[:_LEAST_RECORDS] = True

    def square(values: Array) -> Array:
        return (abs(values) ** 2 * small).sum(axis=0) + noise_floor(run) ** 2

    tilt = np.real(times.conj() * energies * small).sum(axis=0) / square(times)
    return tilt, np.sqrt(square(times) / square(energies - tilt * times)).clip(0.02, 5)


def rate_text(rate: float, uncertainty: float) -> str:
    """A rate and its uncertainty, both in 1/s, with the digits that this warrants."""
    digits = 0 if uncertainty >= 3 else 2
    if 0 < uncertainty < 0.005:  # With two digits it would read as zero.
        digits = min(-math.floor(math.log10(uncertainty)), 6)
    return f"{rate:.{digits}f} ± {uncertainty:.{digits}f} 1/s"


def growth_rates(
    run: xr.Dataset, modes: Sequence[int] | int | None = None, turns: tuple[int, int] | None = None
) -> xr.Dataset:
    """Each mode's growth rate, from a straight line through the logarithm of its amplitude.

    The uncertainty is the standard error from the noise in the run, which makes the amplitude a random walk.
    A mode that never leaves the noise has a rate near zero, however damped it is: start it with a `Kick`, or
    use `grow_damp`.

    Parameters
    ----------
    run : xarray.Dataset
        From `track` or `load_run`.
    modes : int or sequence of int, optional
        As in `mode_amplitudes`. A single number gives a result with no dimension.
    turns : (int, int), optional
        The first and the last turn of the fit. By default it is over the stretch, after the last event, in
        which the mode is well above the noise and no mode is large yet.

    Returns
    -------
    xarray.Dataset
        By mode: `growth_rate` and its `uncertainty` in 1/s, the largest `amplitude` in s in the stretch from
        `first_turn` to `last_turn`, and whether the mode was `above_noise` there.
    """
    check_run("growth_rates", run)
    if turns is not None and not _is_window(turns):
        raise ValueError(f"growth_rates: turns is {checks.described(turns)}; give (first, last).")
    window = run.indexes["turn"].slice_indexer(
        *(turns if turns is not None else [run.attrs["last_event_turn"]])
    )
    numbers = mode_numbers(run) if modes is None else _whole_numbers("growth_rates", modes)
    forward, backward = (part[window] for part in _rotating_parts(run, numbers))
    records = len(forward)
    if turns is None and records:
        every = forward if modes is None else _rotating_parts(run, mode_numbers(run))[0][window]
        records = min(_linear_records(run, abs(every).max(axis=1)), records)
    if records < 3:
        raise ValueError(
            "growth_rates: there are fewer than 3 records to fit. Widen turns, or lower record_every."
        )
    forward, backward, recorded = forward[:records], backward[:records], run["turn"].values[window][:records]
    values = np.maximum(abs(forward), 1e-300)
    beats = np.divide(backward, forward, out=np.zeros_like(forward), where=forward != 0)
    chosen = _past_transient(values, _around_peak(values, values > _ABOVE_NOISE * noise_floor(run)))
    above_noise = chosen.sum(axis=0) >= min(_LEAST_RECORDS, len(values))
    chosen |= ~above_noise | (turns is not None)
    rate, uncertainty = _slopes(recorded * run.attrs["revolution_period"], np.log(values), chosen, beats)
    variables = {
        "growth_rate": ("mode", rate, {"units": "1/s"}),
        "uncertainty": ("mode", uncertainty, {"units": "1/s"}),
        "amplitude": ("mode", (values * chosen).max(axis=0), {"units": "s"}),
        "above_noise": ("mode", above_noise),
        "first_turn": ("mode", recorded[chosen.argmax(axis=0)]),
        "last_turn": ("mode", recorded[::-1][chosen[::-1].argmax(axis=0)]),
    }
    result = xr.Dataset(variables, {"mode": ModeIndex(numbers, name="mode")})
    return result.isel(mode=0) if isinstance(modes, int | np.integer) else result


def _is_window(turns: object) -> bool:
    """Either end may be None or infinite."""
    ends = list(turns) if isinstance(turns, Sequence | np.ndarray) and np.ndim(turns) == 1 else []
    return len(ends) == 2 and all(end is None or isinstance(end, int | float | np.number) for end in ends)


def _linear_records(run: xr.Dataset, largest: Array) -> int:
    """The records before the motion is large: a share of a bunch length, or well above its start."""
    limit = max(_LINEAR_UP_TO * float(run["equilibrium_length"].mean()), 4 * _ABOVE_NOISE * noise_floor(run))
    beyond = np.flatnonzero(largest > max(limit, 3 * largest[0]))
    return max(int(beyond[0]), _LEAST_RECORDS) if beyond.size else largest.size


def _around_peak(values: Array, good: Array) -> Array:
    """For each column, the unbroken run of `good` rows that holds its largest value."""
    stretch = np.cumsum(~good, axis=0)
    return good & (stretch == np.take_along_axis(stretch, values.argmax(axis=0)[None], axis=0))


def _past_transient(values: Array, chosen: Array) -> Array:
    """A kick starts damped roots too, so a mode that grows from one is fitted once it has left its start."""
    start, peak = values[0], values.max(axis=0)
    later = chosen & np.logical_or.accumulate(values > np.minimum(3 * start, np.sqrt(start * peak)))
    return np.where(chosen[0] & (peak > 2 * start) & (later.sum(axis=0) >= _LEAST_RECORDS), later, chosen)


def _slopes(time: Array, logarithms: Array, chosen: Array, beats: Array) -> tuple[Array, Array]:
    """The least-squares slope of each column's `chosen` rows, and its standard error.

    Shot noise kicks a mode, and each kick then grows or decays with it. So the logarithm y of its amplitude A
    is a random walk about the line, whose steps have variances in proportion to Δt / A². The slope is a
    weighted sum Σ w Δy of those steps. Let x run from 0 to 1 with the variance that this sum has gathered.
    Then the sums Σ √2 cos(πjx) w Δy for j = 1, 2, ... are independent, and each has the slope's variance. So
    their mean square measures it, whatever the noise comes from.

    The line itself adds to those sums, and so does the real or imaginary part of `beats` where the orbit is
    not quite a circle. Neither is noise, so both are fitted and taken out.
    """
    count = chosen.sum(axis=0)
    centred = (time[:, None] - time @ chosen / count) * chosen
    intervals, is_step = np.diff(time)[:, None], chosen[1:] & chosen[:-1]
    weights = -np.cumsum(centred, axis=0)[:-1] / (centred**2).sum(axis=0) * is_step
    steps = [weights * np.diff(part, axis=0) for part in (logarithms, time[:, None], beats.real, beats.imag)]
    slope = steps[0].sum(axis=0)
    line = np.where(is_step, slope * (centred[1:] + centred[:-1]) / 2, np.inf)
    variances = weights**2 * intervals * np.exp(2 * (line.min(axis=0) - line))
    x = (np.cumsum(variances, axis=0) - variances / 2) / variances.sum(axis=0)
    # A short stretch has fewer independent sums than there are cosines, and too few to spare any for beats.
    used = np.minimum(count - 1, _COSINES)
    sums = np.zeros((slope.size, _COSINES, len(steps)))
    for j in range(_COSINES):
        cosine = np.sqrt(2) * np.cos(np.pi * (j + 1) * x) * (j < used)
        sums[:, j] = np.transpose([(cosine * part).sum(axis=0) for part in steps])
    sums[used < _COSINES, :, 2:] = 0
    measured, known = sums[..., :1], sums[..., 1:]
    fitting = np.linalg.pinv(known)
    squares = ((measured - known @ (fitting @ measured)) ** 2).sum(axis=(1, 2))
    variance = squares / (used - np.einsum("mjk,mkj->m", known, fitting))
    # The fitted beats tilt the line too. That counts as far as the noise of their fit does not explain it.
    to_tilt = np.einsum("km,mkj->mj", [part.sum(axis=0) for part in steps[2:]], fitting[:, 1:])
    tilt = (to_tilt * measured[..., 0]).sum(axis=1)
    return slope, np.sqrt(variance + np.maximum(tilt**2 - variance * (to_tilt**2).sum(axis=1), 0))
