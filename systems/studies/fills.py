"""Reads and writes the table [fill] of a study: even fills, trains, a camshaft, or any list of bunches."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from ...blocks.core import checks
from ...blocks.core.arrays import Integers
from ...blocks.core.arrays import Real as Currents
from ..machine.ring import Fill, Ring
from .place import Place
from .quantities import solved, whole_value, written
from .schema import Real, Section, Whole, read

_BUNCHES_IN_A_LINE = 4  # A train's entry takes about the room of this many listed bunches.
_Current = Annotated[Real, checks.Unit("A")]


class _FillSection(Section):
    bunches: Whole | None = None
    current: _Current | None = None
    spacing: Whole | None = None
    trains: Any = 1
    buckets: list[Whole] | None = None
    currents: list[_Current] | None = None
    camshaft: Annotated[list[Any], BeforeValidator(lambda v: [v] if isinstance(v, dict) else v)] = []
    file: Any = None  # Read elsewhere; listed so that a misspelling finds it.


class _TrainSection(Section):
    start: Whole = 0
    bunches: Whole = 1
    spacing: Whole = 1
    current: _Current | None = None
    bunch_current: _Current | None = None
    repeat: Whole = 1
    every: Whole | None = None


class _CamshaftSection(Section):
    bucket: Whole
    current: _Current


@dataclass(frozen=True, kw_only=True)
class Train:
    """`repeat` equal trains, `every` buckets apart, of `bunches` with `bunch_current` in A each."""

    start: int
    bunches: int = 1
    spacing: int = 1
    bunch_current: checks.Amperes
    repeat: int = 1
    every: int = 0


def read_inline_fill(data: dict[str, Any], ring: Ring, place: Place) -> Fill:
    """A fill that the study itself states. Its `current` is always the total, the camshaft's included."""
    section = read(_FillSection, data, place)
    lone = [
        read(_CamshaftSection, entry, place.at("camshaft", k)) for k, entry in enumerate(section.camshaft)
    ]
    with place.blamed():
        if lone and section.current is not None:
            section.current -= sum(bunch.current for bunch in lone)
            if section.current < 0:
                place.at("current").fail("this is the total, and is less than the camshaft's. Raise it.")
        if section.buckets is not None or section.currents is not None:
            section.refuse(place, "beside a list of buckets or currents", "bunches", "spacing", "trains")
            fill = _listed(section, ring, place)
        elif isinstance(section.trains, list):
            section.refuse(place, "beside a list of trains, each of which has its own", "bunches", "spacing")
            fill = _listed_trains(section, ring, place)
        else:
            fill = _equal_trains(section, ring, place)
        for k, bunch in enumerate(lone):
            if not 0 <= bunch.bucket < ring.harmonic_number or bunch.bucket in fill.buckets:
                place.at("camshaft", k, "bucket").fail(
                    f"give an empty bucket from 0 to {ring.harmonic_number - 1}."
                )
            fill = _placed(
                np.append(fill.buckets, bunch.bucket), np.append(fill.bunch_currents, bunch.current), ring
            )
        return fill


def rescaled(
    data: dict[str, Any], given: Fill, fill: Fill, ring: Ring, place: Place
) -> dict[str, Any] | None:
    """The table `data` of the fill `given`, with the current of `fill`; None if more has changed."""
    if fill == given:
        return data
    same_buckets = given.currents.size == fill.currents.size and np.array_equal(given.buckets, fill.buckets)
    if not same_buckets or not np.allclose(
        given.with_current(fill.current).currents, fill.currents, 1e-14, 0
    ):
        return None

    def amperes(current: float) -> Any:
        return written(current, checks.Unit("A"), place)

    def with_total(total: float) -> dict[str, Any]:
        table = data | {"current": amperes(total)}
        if lone := data.get("camshaft"):  # Its current is no share of the total, so it must be scaled here.
            bunches = [
                entry | {"current": amperes(fill.currents[whole_value(entry["bucket"], place)])}
                for entry in (lone if isinstance(lone, list) else [lone])
            ]
            table["camshaft"] = bunches if isinstance(lone, list) else bunches[0]
        return table

    def gives_fill(total: float) -> bool:
        is_near = "file" not in data and math.isclose(total, fill.current, rel_tol=1e-14)
        return is_near and read_inline_fill(with_total(total), ring, place) == fill

    return with_total(solved(gives_fill, fill.current) or float(f"{fill.current:.15g}"))


def as_trains(fill: Fill) -> list[Train] | None:
    """The fill as runs of equal, evenly spaced bunches; None if a list of the bunches is as short."""
    buckets, currents = fill.buckets.tolist(), fill.bunch_currents.tolist()
    trains: list[Train] = []
    first = 0
    while first < len(buckets):
        end = first + 1
        spacing = buckets[end] - buckets[first] if end < len(buckets) else 1
        while end < len(buckets) and (currents[end], buckets[end] - buckets[end - 1]) == (
            currents[first],
            spacing,
        ):
            end += 1
        spacing = spacing if end - first > 1 else 1
        train = Train(
            start=buckets[first], bunches=end - first, spacing=spacing, bunch_current=currents[first]
        )
        last, first = trains[-1] if trains else None, end
        every = (last.every or train.start - last.start) if last else 0
        if last and train == replace(last, start=last.start + last.repeat * every, repeat=1, every=0):
            trains[-1] = replace(last, repeat=last.repeat + 1, every=every)
        else:
            trains.append(train)
    return trains if _BUNCHES_IN_A_LINE * len(trains) < fill.bunches else None


def _equal_trains(section: _FillSection, ring: Ring, place: Place) -> Fill:
    if section.bunches is None or section.current is None:
        place.fail("give bunches and current, or a list of trains, or buckets and currents, or a file.")
    with place.at("trains").blamed():
        trains = checks.whole("Fill", "trains", whole_value(section.trains, place))
    if section.spacing is None:
        if trains != 1 or section.bunches > 0 and ring.harmonic_number % section.bunches:
            place.at("bunches").fail(
                f"{section.bunches} bunches in {ring.harmonic_number} buckets leave a gap. Give the "
                "buckets from one bunch to the next as spacing, or a number that fills the ring evenly."
            )
        return Fill.uniform(ring, section.bunches, section.current)
    first = Fill.train(ring, section.bunches, section.current, section.spacing)
    if first.bunches % trains or ring.harmonic_number % trains:
        place.at("trains").fail("it must divide bunches and the harmonic number. Or give a list of trains.")
    pattern = first.buckets[: first.bunches // trains]
    if pattern[-1] >= ring.harmonic_number // trains:
        place.at("trains").fail("the trains overlap. Lower bunches or spacing.")
    starts = np.arange(0, ring.harmonic_number, ring.harmonic_number // trains)
    return _placed((starts[:, None] + pattern).ravel(), first.bunch_currents, ring)


def _listed_trains(section: _FillSection, ring: Ring, place: Place) -> Fill:
    if not section.trains:
        place.at("trains").fail("give one train or more, such as { start = 0, bunches = 40, spacing = 2 }.")
    currents, taken, stated = np.zeros(ring.harmonic_number), np.zeros(ring.harmonic_number, bool), set()
    for index, entry in enumerate(section.trains):
        train = read(_TrainSection, entry, where := place.at("trains", index))
        with where.blamed():
            buckets = _buckets_of(train, ring, where)
            key = train.one_of(where, "current", "bunch_current", needed=section.current is None)
            checks.non_negative("Fill", **({key: getattr(train, key)} if key else {}))
        if taken[buckets].any():
            where.fail(f"bucket {buckets[taken[buckets]][0]} is in an earlier train too. Part them.")
        stated.add(key is not None)
        if len(stated) > 1:
            where.fail("some trains give their current and some do not. Give it for all, or only the total.")
        taken[buckets] = True
        currents[buckets] = (
            train.current / train.bunches if train.current is not None else train.bunch_current or 0
        )
    fill = Fill(currents, np.flatnonzero(taken))
    return fill if section.current is None else fill.with_current(section.current)


def _buckets_of(train: _TrainSection, ring: Ring, place: Place) -> Integers:
    checks.positive("Fill", bunches=train.bunches, spacing=train.spacing, repeat=train.repeat)
    length, size = (train.bunches - 1) * train.spacing + 1, ring.harmonic_number
    if train.repeat == 1:
        train.refuse(place, "without repeat", "every")
    elif train.every is None or train.every < length:
        place.at("every").fail(f"give the buckets from the start of one train to the next: {length} or more.")
    if not 0 <= train.start < size or (train.repeat - 1) * (train.every or 0) + length > size:
        place.fail(f"this does not fit in buckets 0 to {size - 1}. Check start, bunches and spacing.")
    starts = train.start + (train.every or 0) * np.arange(train.repeat)
    return (starts[:, None] + min(train.spacing, size) * np.arange(train.bunches)).ravel() % size


def _listed(section: _FillSection, ring: Ring, place: Place) -> Fill:
    buckets, currents, size = section.buckets, section.currents, ring.harmonic_number
    if currents is None and section.current is None:
        place.fail("give the total current, or currents with one for each of the buckets.")
    if buckets is not None and (len(set(buckets)) < len(buckets) or not set(buckets) <= set(range(size))):
        place.at("buckets").fail(f"give numbers from 0 to {size - 1}, each once.")
    if currents is not None and len(currents) != (needed := size if buckets is None else len(buckets)):
        place.at("currents").fail(f"there are {len(currents)}, for {needed} buckets. Give one for each.")
    fill = Fill(currents or []) if buckets is None else _placed(buckets, currents or 1, ring)
    return fill if section.current is None else fill.with_current(section.current)


def _placed(
    buckets: Integers | list[int], bunch_currents: Currents | list[float] | float, ring: Ring
) -> Fill:
    currents = np.zeros(ring.harmonic_number)
    currents[buckets] = bunch_currents
    return Fill(currents, buckets)
