"""First guesses for the search of `tune`, from the loops alone, and the scale of each setting."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....blocks.core.arrays import Real
from ...machine.machine import Machine
from ...machine.parameters import parameter
from .knobs import Knob, Point


@dataclass(frozen=True)
class Guesses:
    """First guesses from the loops alone: the gains as high as the limits on their margins allow.

    `allowed` says whether the loops of some stations meet their limits at some settings of the `knobs`.
    """

    machine: Machine
    knobs: Sequence[Knob]
    allowed: Callable[[Point, frozenset[str]], bool]

    @property
    def gains(self) -> list[int]:
        return [k for k, knob in enumerate(self.knobs) if knob.kind == "gain"]

    def at_margin_limits(self) -> list[Point]:
        """The gains at the limits, with the machine's own phases, with none, and with the combs advanced."""
        start = tuple(knob.start for knob in self.knobs)
        level = tuple(knob.clipped(0) if knob.kind == "phase" else knob.start for knob in self.knobs)
        ahead = tuple(
            knob.clipped(setting + (knob.high - setting) / 3) if knob.kind == "advance" else setting
            for knob, setting in zip(self.knobs, level, strict=True)
        )
        return [
            self._at_limits(point, kept)
            for point in dict.fromkeys([start, level, ahead])
            for kept in self._mixes()
        ]

    def scales(self, at_limits: Sequence[Point]) -> Real:
        """The change of each setting that the optimiser takes as 1."""
        scales = []
        for k, knob in enumerate(self.knobs):
            usual = {
                "gain": max((p[k] for p in at_limits if self.allowed(p, knob.stations)), default=knob.start)
                or math.inf,
                "phase": math.degrees(1) if knob.unit == "deg" else 1,
                "advance": math.inf,
                "other": knob.scale,
            }
            scales.append(min(usual[knob.kind], knob.high - knob.low))
        return np.array(scales)

    def scaled(self, point: Point, chosen: Sequence[int], factor: float) -> Point:
        return tuple(
            knob.clipped(float(f"{factor * setting:.4g}")) if k in chosen else setting
            for k, (knob, setting) in enumerate(zip(self.knobs, point, strict=True))
        )

    def _mixes(self) -> Iterator[list[int]]:
        """All gains together, and then each kind of gain alone."""
        kinds: dict[str, list[int]] = {}
        for k in self.gains:
            full = next(iter(parameter(self.machine, self.knobs[k].name)))
            kinds.setdefault(".".join(full.split(".")[-2:]), []).append(k)
        yield self.gains
        yield from kinds.values() if len(kinds) > 1 else ()

    def _at_limits(self, start: Point, kept: list[int]) -> Point:
        """The gains in `kept` as high as their loops allow, with the others off but integrators that fit."""
        groups = {self.knobs[k].stations for k in kept} - {frozenset()}
        if any(len(group) > 1 for group in groups):
            groups = {frozenset().union(*groups)}
        settings = list(start)
        for group in sorted(groups, key=sorted):
            own = [k for k in self.gains if self.knobs[k].stations & group]
            for k in own:
                knob = self.knobs[k]
                settings[k] = (start[k] or min(1, knob.high)) if k in kept else knob.low
            raised = [k for k in own if k in kept]
            integrating = [
                start[k] if k in own and self.knobs[k].integrates else x for k, x in enumerate(settings)
            ]
            for point in dict.fromkeys([tuple(integrating), tuple(settings)]):
                settings = list(self._raised(point, raised, group))
                if self.allowed(tuple(settings), group):
                    break
        return tuple(settings)

    def _raised(self, point: Point, chosen: list[int], stations: frozenset[str]) -> Point:
        def allowed(factor: float) -> bool:
            return self.allowed(self.scaled(point, chosen, factor), stations)

        step = 3.0 if allowed(1) else 1 / 3
        factors = [step**power for power in range(7 if step > 1 else 10)]
        for last, factor in itertools.pairwise(factors):
            if allowed(factor) != (step > 1):
                low, high = sorted((last, factor))
                for _ in range(4):
                    middle = math.sqrt(low * high)
                    low, high = (middle, high) if allowed(middle) else (low, middle)
                return self.scaled(point, chosen, low)
        return self.scaled(point, chosen, factors[-1] if step > 1 else 1)
