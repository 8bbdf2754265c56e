"""Checkpoints of format versions 1 and 2, as the present version holds them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....blocks.core.arrays import Array


def header_from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had another name for the grid, and no stride."""
    return header | {"grid": header.get("lattice"), "stride": 1}


def array_from_version_1(read: Callable[[str], Array], name: str, waves: int) -> Array:
    """The array `name` for a machine with so many `waves`, from the arrays that `read` gives by name.

    Version 1 had a row for each bunch in `sources` and `forces`, with the centroid and the constant force in
    their last columns. Its tables acted within each bunch only. Their ringing terms, which come last among
    the waves, are therefore added switched off, and the run goes on as it began.
    """
    if name == "passed.centroid":
        return read("sources")[:, -1].real
    if name == "passed.spectrum":
        return _padded(read("sources")[:, :-1].T, waves, 0)
    if name == "passed.voltage":
        return _padded(read("forces")[:, :-1:2].T, waves, 0)
    if name in ("level", "level_before", "switched_off"):
        return _padded(read(name), waves, name == "switched_off")
    if name.startswith("bunches.shape."):
        return _padded(read(name).T, waves, 0).T
    return read(name)


def array_from_version_2(read: Callable[[str], Array], name: str, state: Mapping[str, Array]) -> Array:
    """The array `name` of the present `state`, from the arrays that `read` gives by name.

    Version 2 did not keep a generator's drive apart from what a tuner does. So the rows that a station's
    `outputs` lack are filled with the whole drives, and its tuners start from zero.
    """
    station, _, key = name.partition(".")
    if f"{station}.held" not in state or key not in ("held", "outputs"):
        return read(name)
    if key == "held":
        return np.zeros_like(state[name])
    outputs, cavities, tuners = read(name), len(state[f"{station}.forced"]), len(state[f"{station}.held"])
    lacking = len(state[name]) - tuners - len(outputs)
    return _padded(
        np.vstack([outputs, outputs[1 : 3 * cavities : 3][cavities - lacking :]]), len(state[name]), 0
    )


def is_field_state(name: str) -> bool:
    """Whether the array `name` is laid out by the machine's waves, or by the circuit of a station."""
    owner, _, key = name.rpartition(".")
    if owner.startswith("station"):
        return key not in ("closed", "tripped")
    return key in ("level", "level_before", "switched_off", "spectrum", "voltage", "shape")


def _padded(array: Array, rows: int, value: int) -> Array:
    added = np.full((max(rows - len(array), 0), *array.shape[1:]), value, array.dtype)
    return np.concatenate([array, added])
