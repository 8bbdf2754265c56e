"""The coupled-bunch modes in a run's records: their numbers, their amplitudes and their growth rates."""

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
    times = harmonics(run, run["centroid"].values - run["equilibrium_centroid"].values, numbers)
    energies = harmonics(run, run["energy_offset"].values, numbers) * np.sign(energy_slip(run))
    energies *= float(run["equilibrium_length"].mean()) / run.attrs["natural_energy_spread"]
    after = run["turn"].values >= min(run.attrs["last_event_turn"], int(run["turn"][-1]))
    if run.attrs["settings_changed"]:
        times[after] -= _new_rest(times[after], energies[after])
    tilt, scale = _orbit(run, times[after], energies[after])
    amplitudes = abs(times - 1j * scale * (energies - tilt * times))
    coordinates = {"turn": run["turn"].values, "mode": ModeIndex(numbers, name="mode")}
    return xr.DataArray(amplitudes, coordinates, ("turn", "mode"), "amplitude", {"units": "s"})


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
    return f"{rate:.{digits}f} ± {uncertainty:.{digits}f} 1/s"


def growth_rates(
    run: xr.Dataset, modes: Sequence[int] | int | None = None, turns: tuple[int, int] | None = None
) -> xr.Dataset:
    """Each mode's growth rate, from a straight line through the logarithm of its amplitude.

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
    window = slice(run.attrs["last_event_turn"], None) if turns is None else slice(*turns)
    numbers = None if modes is None else _whole_numbers("growth_rates", modes).tolist()
    amplitudes = mode_amplitudes(run, numbers).sel(turn=window)
    if turns is None and amplitudes.sizes["turn"]:
        every = amplitudes if modes is None else mode_amplitudes(run).sel(turn=window)
        amplitudes = amplitudes[: _linear_records(run, every.values.max(axis=1))]
    if amplitudes.sizes["turn"] < 3:
        raise ValueError(
            "growth_rates: there are fewer than 3 records to fit. Widen turns, or lower record_every."
        )
    values, recorded = np.maximum(amplitudes.values, 1e-300), amplitudes["turn"].values
    chosen = _past_transient(values, _around_peak(values, values > _ABOVE_NOISE * noise_floor(run)))
    above_noise = chosen.sum(axis=0) >= min(_LEAST_RECORDS, len(values))
    chosen |= ~above_noise | (turns is not None)
    rate, uncertainty = _slopes(recorded * run.attrs["revolution_period"], np.log(values), chosen)
    variables = {
        "growth_rate": ("mode", rate, {"units": "1/s"}),
        "uncertainty": ("mode", uncertainty, {"units": "1/s"}),
        "amplitude": ("mode", (values * chosen).max(axis=0), {"units": "s"}),
        "above_noise": ("mode", above_noise),
        "first_turn": ("mode", recorded[chosen.argmax(axis=0)]),
        "last_turn": ("mode", recorded[::-1][chosen[::-1].argmax(axis=0)]),
    }
    result = xr.Dataset(variables, {"mode": ModeIndex(amplitudes["mode"].values, name="mode")})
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


def _slopes(time: Array, values: Array, chosen: Array) -> tuple[Array, Array]:
    """Least-squares slopes and their standard errors, widened for the memory in the residuals."""
    count = chosen.sum(axis=0)
    time, values = ((x - (x * chosen).sum(axis=0) / count) * chosen for x in (time[:, None], values))
    spread = (time**2).sum(axis=0)
    slope = (time * values).sum(axis=0) / spread
    residual = values - slope * time
    variance = (residual**2).sum(axis=0)
    memory = ((residual[1:] * residual[:-1]).sum(axis=0) / np.maximum(variance, 1e-300)).clip(0, 1)
    independent = np.maximum((count - 2) * (1 - memory) / (1 + memory), 1)
    return slope, np.sqrt(variance / spread / independent)
