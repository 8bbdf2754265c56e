"""A station with other cavities or generators, wherever its diagram has them."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from ....blocks import Block, Cavity, Generator, TravellingWaveCavity
from ...diagram.diagram import Diagram
from .station import Station

Kind = TypeVar("Kind", bound=Block)

_RESONANT = (Cavity, TravellingWaveCavity)
"""The blocks that hold a carrier and a detuning."""


def detuned(station: Station, shifts: Sequence[float]) -> Station:
    """`station` with `shifts` in Hz added to the detunings of its cavities, in their order."""
    waiting = [(whole.block, shift) for whole, shift in zip(station.wholes, shifts, strict=True)]

    def shifted(cavity: Cavity | TravellingWaveCavity) -> Block:
        k = next((k for k, (block, _) in enumerate(waiting) if block == cavity), None)
        return cavity if k is None else replace(cavity, detuning=cavity.detuning + waiting.pop(k)[1])

    changed = station_with(station, _RESONANT, shifted)
    if any(shift for _, shift in waiting):
        raise ValueError(
            f"Station {station.name!r}: the detuning of a cavity cannot be changed, since no block of the "
            "diagram holds it as a Cavity. Write the cavity as a Cavity block."
        )
    return changed


def with_carrier(station: Station, frequency: float) -> Station:
    """`station`, which has no diagram of its own, with this `frequency` in Hz in all of its cavities."""
    cavity = with_blocks(station.cavity, _RESONANT, lambda block: replace(block, frequency=frequency))
    return replace(station, cavity=cavity, frequency=None)


def without_generator_limits(station: Station) -> Station:
    """`station` with no `limit` in any `Generator`, and so with no anti-windup."""
    return station_with(replace(station, anti_windup=0), Generator, lambda block: replace(block, limit=None))


def station_with(
    station: Station, kind: type[Kind] | tuple[type[Kind], ...], change: Callable[[Kind], Block]
) -> Station:
    """`station` with `change(block)` in the place of each block of this `kind`."""
    names = ["cavity", "controller", "generator"] if station.custom is None else ["custom"]
    return replace(station, **{name: with_blocks(getattr(station, name), kind, change) for name in names})


def with_blocks(
    value: Any, kind: type[Kind] | tuple[type[Kind], ...], change: Callable[[Kind], Block]
) -> Any:
    """A diagram or a block, with `change(block)` in the place of each block of this `kind`."""
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, Diagram):
        copied = value.copy()
        for name, block in value.blocks.items():
            copied.replace(name, with_blocks(block, kind, change))
        return copied
    if type(value) is tuple:
        return tuple(with_blocks(part, kind, change) for part in value)
    if not isinstance(value, Block) or not is_dataclass(value):
        return value
    parts = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    held = {name: part for name, part in parts.items() if isinstance(part, Block | tuple)}
    changed = {name: new for name, part in held.items() if (new := with_blocks(part, kind, change)) != part}
    return replace(value, **changed) if changed else value
