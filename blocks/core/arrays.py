"""Types of arrays, and helpers for them. A docstring gives the shape and unit of each array that it names."""

from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = np.ndarray[Any, Any]
"""Of any type of number: for code that takes real and complex values alike."""
Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Integers = NDArray[np.int64]


def chunks(count: int, cost: int = 1, budget: int = 1_000_000) -> list[slice]:
    """Slices of `count` items, each within a `budget` of array entries if one item takes `cost` of them."""
    step = max(budget // max(cost, 1), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def local_maxima(values: Array) -> Integers:
    """The indices of the values that are at least as large as their neighbours, the two ends included."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))


def divided_differences(x: Real, y: Array, order: int, ends: Literal["edge", "reflect"] = "edge") -> Array:
    """Those of an even `order` about each point, scaled so that white noise keeps its size on any grid `x`.

    They are padded to the length of `y`, with `ends` as the mode of `numpy.pad`.
    """
    nodes = sliding_window_view(x, order + 1)
    nodes = (nodes - nodes[:, :1]) / np.ptp(nodes, axis=1, keepdims=True)
    weights = 1 / np.prod([nodes - np.roll(nodes, shift + 1, axis=1) for shift in range(order)], axis=0)
    differences = (weights * sliding_window_view(y, order + 1)).sum(axis=1)
    return np.pad(differences / np.linalg.norm(weights, axis=1), order // 2, ends)
