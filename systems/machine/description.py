"""A machine, or any other model, as JSON: to label results, and to tell whether two are the same."""

import json
import math
import numbers
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..diagram.diagram import Diagram
from .ring import Fill

_SIMPLE = (type(None), numbers.Number, str, tuple)
_ORDERED = ("stations", "blocks")
"""The mappings by whose order a checkpoint lays out its states."""
_ROUNDING = 1e-12
"""What another platform's functions may change in a derived number, such as a phase."""


def describe(value: object) -> str:
    """JSON text with every number and name. Fields at their default are left out."""
    return json.dumps(_plain(value), separators=(",", ":"))


def first_difference(stored: str, present: str) -> str | None:
    """Where two texts of `describe` differ by more than rounding, in words; or None."""
    return _difference(json.loads(stored), json.loads(present), [])


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, numbers.Complex):
        number = complex(value)
        return [number.real, number.imag] if number.imag else number.real
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set):
        return [_plain(item) for item in (sorted(value) if isinstance(value, set) else value)]
    return {"type": type(value).__name__} | _plain(_content(value))


def _content(value: object) -> dict[str, Any]:
    if isinstance(value, Fill):
        if value.is_uniform:
            return {"bunches": value.bunches, "first_bucket": value.buckets[0], "current": value.current}
        return {"buckets": value.buckets, "currents": value.bunch_currents}
    if isinstance(value, Diagram):
        return {"blocks": value.blocks, "wires": value.connections, "inputs": value.resting_inputs()}
    if is_dataclass(value):
        items = ((field, getattr(value, field.name)) for field in fields(value) if field.compare)
        return {f.name: item for f, item in items if not (isinstance(item, _SIMPLE) and item == f.default)}
    own = getattr(value, "__dict__", {})
    return {name: item for name, item in own.items() if isinstance(item, numbers.Number | str | np.ndarray)}


def _difference(stored: object, present: object, path: list[str]) -> str | None:
    if isinstance(stored, dict) and isinstance(present, dict):
        if (
            path
            and path[-1] in _ORDERED
            and stored.keys() == present.keys()
            and list(stored) != list(present)
        ):
            return f"the order of {'.'.join(path)} was {list(stored)}, and is now {list(present)}"
        # A custom diagram's lumped cavity follows from it, and earlier versions took one of its cavities.
        keys = [
            key
            for key in stored | present
            if key != "cavity" or stored.get("type") != "Station" or "custom" not in stored
        ]
        pairs = [(key, stored.get(key), present.get(key)) for key in keys]
    elif isinstance(stored, list) and isinstance(present, list) and len(stored) == len(present):
        pairs = [(str(k), *pair) for k, pair in enumerate(zip(stored, present, strict=True))]
    elif stored == present or (
        isinstance(stored, float)
        and isinstance(present, float)
        and math.isclose(stored, present, rel_tol=_ROUNDING)
    ):
        return None
    else:
        return f"{'.'.join(path)} was {str(stored)[:60]}, and is now {str(present)[:60]}"
    return next(filter(None, (_difference(a, b, [*path, key]) for key, a, b in pairs)), None)
