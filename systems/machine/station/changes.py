"""A station with other cavities or generators, wherever its diagram has them."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from ....blocks import Block, Cavity, Generator
from ...diagram.diagram import Diagram
from .station import Station

Kind = TypeVar("Kind", bound=Block)


def detuned(station: Station, shifts: Sequence[float]) -> Station:
    """`station` with `shifts` in Hz added to the detunings of its cavities, in their order."""
    waiting = [(mode.block, shift) for mode, shift in zip(station.cavity_modes, shifts, strict=True)]

    def shifted(cavity: Cavity) -> Cavity:
        k = next((k for k, (block, _) in enumerate(waiting) if block == cavity), None)
        return cavity if k is None else replace(cavity, detuning=cavity.detuning + waiting.pop(k)[1])

    changed = _station_with(station, Cavity, shifted)
    if any(shift for _, shift in waiting):
        raise ValueError(
            f"Station {station.name!r}: the detuning of a cavity cannot be changed, since no block of the "
            "diagram holds it as a Cavity. Write the cavity as a Cavity block."
        )
    return changed


def without_generator_limits(station: Station) -> Station:
    """`station` with no `limit` in any `Generator`, and so with no anti-windup."""
    return _station_with(replace(station, anti_windup=0), Generator, lambda block: replace(block, limit=None))


def _station_with(station: Station, kind: type[Kind], change: Callable[[Kind], Block]) -> Station:
    names = ["cavity", "controller", "generator"] if station.custom is None else ["custom"]
    return replace(station, **{name: _with(getattr(station, name), kind, change) for name in names})


def _with(value: Any, kind: type[Kind], change: Callable[[Kind], Block]) -> Any:
    """A diagram or a block, with `change(block)` in the place of each block of this `kind`."""
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, Diagram):
        copied = value.copy()
        for name, block in value.blocks.items():
            copied.replace(name, _with(block, kind, change))
        return copied
    if type(value) is tuple:
        return tuple(_with(part, kind, change) for part in value)
    if not isinstance(value, Block) or not is_dataclass(value):
        return value
    parts = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    held = {name: part for name, part in parts.items() if isinstance(part, Block | tuple)}
    changed = {name: new for name, part in held.items() if (new := _with(part, kind, change)) != part}
    return replace(value, **changed) if changed else value
