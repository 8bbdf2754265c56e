"""Count the poles right of a vertical line, by the argument principle."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array
from .bounds import Bounds
from .characteristic import FEW_SAMPLES, Characteristic
from .difference import around_circle
from .winding import Unresolved, affordable, first_density, sweep


class Count(NamedTuple):
    """A number of poles, and the points on the line that it took to find it."""

    poles: int
    path: Array


def count_right_of(chi: Characteristic, sigma: float, whole_circle: bool = True) -> Count:
    """The zeros of one factor with Re s > sigma; in the z-domain, those within half the sample rate.

    Bands in which a bound rules out such zeros are skipped, but in the z-domain only without `whole_circle`.
    """
    time = chi.system.sample_time
    if time is None:
        bounds = Bounds(chi.system, sigma, chi.rate)
        return _in_bands(chi, bounds, bounds.loud_bands())
    if not whole_circle and chi.delay > FEW_SAMPLES * time:
        with suppress(Unresolved):
            bounds = Bounds(chi.system, sigma)
            if abs(np.array(bands := bounds.loud_bands())).max(initial=0) < bounds.height:
                return _in_bands(chi, bounds, bands)
    poles, path = around_circle(chi, time, sigma)
    return _checked(poles, [path.s])


def _in_bands(chi: Characteristic, bounds: Bounds, loud: list[tuple[float, float]]) -> Count:
    sigma, bands = bounds.sigma, [band for band in loud if band[1] > 0 or not chi.is_real]
    affordable(chi, sum(high - low for low, high in bands) * 2 * first_density(chi, sigma))
    turns, paths = 0.0, [np.zeros(0, complex)]
    for low, high in bands:
        halved = chi.is_real and low < 0
        path = sweep(chi, complex(sigma, 0 if halved else low), complex(sigma, high))
        bottom, top = bounds.phase(sigma + 1j * np.array([low, high]))
        enclosed = (top - bottom - path.phase[-1] * (2 if halved else 1)) / (2 * math.pi)
        turns += enclosed * (2 if chi.is_real and not halved else 1)
        paths += [path.s, path.s.conj()] if chi.is_real else [path.s]
    return _checked(turns, paths)


def _checked(turns: float, paths: list[Array]) -> Count:
    if not (turns > -0.5 and abs(turns - round(turns)) < 0.05):
        raise Unresolved(f"rounding has spoilt the count, which came to {turns:.3g}")
    return Count(round(turns), np.concatenate(paths))
