"""What is measured of a design at a corner. Each result is kept, so that nothing is worked out twice."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ....blocks.core.arrays import Real
from ....blocks.core.steady import NoSteadyState
from ...analysis.margins.margins import Margins, margins
from ...dynamics.coherent.coupling import Coupling
from ...dynamics.coherent.modes.following import followed_rate
from ...dynamics.coherent.modes.modes import Modes, modes
from ...dynamics.stationary.equilibrium import equilibrium
from ...dynamics.stationary.haissinski import NoEquilibrium
from ...jobs.workers import check_workers, outcomes, reason_of
from ...machine.machine import Machine
from ...machine.parameters import with_parameters
from ...machine.ring import Fill
from ..assessment import operating_current, running_loop
from .corners import NOMINAL, Corner
from .knobs import Knob, Point
from .rejection import rejection_of

_NO_BEAM = (NoEquilibrium, NoSteadyState, np.linalg.LinAlgError, ArithmeticError)
_MANY_BUNCHES = 100
"""From so many unequal bunches on, `modes` takes seconds."""
_NEARLY_EVEN = 0.05
"""The most variance of the slots' charges over their squared mean, at which an even fill stands in for the
real one. That is a gap of 5%. A longer one, or a camshaft, changes which modes grow."""
_ROUGH = 0.2
"""A rate of five times its uncertainty decides the verdict. To know it to 2% can take five times as long."""


class Beam(NamedTuple):
    """The `modes` and each active station's peak power in W; or else the `failure` that leaves none."""

    modes: Modes | None
    peaks: Mapping[str, float]
    failure: str = ""

    @property
    def stable(self) -> bool:
        return self.modes is not None and self.modes.stable

    @property
    def rate(self) -> float:
        return math.inf if self.modes is None else self.modes.fastest.growth_rate


@dataclass(eq=False)
class Bench:
    """`machine` with its `knobs` at any settings. With `even`, a method takes the fill `stand_in`.

    `options` go to `modes`, and `on_count` is called after each call of it. If the sign of a rate is
    all that a limit asks, a costly fill's rate may be `rough`.
    """

    machine: Machine
    knobs: Sequence[Knob]
    options: Mapping[str, Any]
    executor: Any = None
    workers: int | None = 0
    on_count: Callable[[], object] = lambda: None
    rough: bool = False
    counts: dict[tuple[Corner, bool], dict[Point, Beam]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.at = lru_cache(maxsize=16)(self._at)
        self._margins = cache(lambda station, current: margins(running_loop(station, current)))
        self._rejection = cache(
            lambda station, current: rejection_of(running_loop(station, current), self.machine.ring)
        )
        self._peaks: dict[tuple[Point, Corner], Mapping[str, float]] = {}

    @cached_property
    def is_costly(self) -> bool:
        """Whether the fill is uneven and long."""
        return self.machine.fill.bunches >= _MANY_BUNCHES and not self.machine.fill.is_uniform

    @cached_property
    def stand_in(self) -> Fill | None:
        """The even fill of the same slots, if the real one is costly and differs little from it."""
        fill, slots = self.machine.fill, Coupling(self.machine, []).slots
        variance = slots * (fill.with_current(1).bunch_currents ** 2).sum() - 1
        if self.is_costly and variance <= _NEARLY_EVEN:
            return Fill.uniform(self.machine.ring, slots, fill.current)
        return None

    def values(self, point: Point) -> dict[str, Any]:
        return {knob.name: knob.value(setting) for knob, setting in zip(self.knobs, point, strict=True)}

    def _at(self, point: Point, corner: Corner = NOMINAL, even: bool = False) -> Machine:
        if corner != NOMINAL:
            return corner.of(self.at(point, NOMINAL, even))
        fill = self.stand_in if even and self.stand_in else self.machine.fill
        return with_parameters(replace(self.machine, fill=fill), self.values(point))

    def margins(self, point: Point, name: str, corner: Corner = NOMINAL) -> Margins:
        # A nonlinear station is linearised where the loops hold it, and their drifts do not move that.
        undrifted = self.at(point, Corner(corner.current))
        current = operating_current(undrifted, undrifted.stations[name])
        return self._margins(Corner(None, corner.drifts).of(undrifted).stations[name], current)

    def rejection(self, machine: Machine, name: str) -> Real:
        """|1 + L| at the low frequencies."""
        return self._rejection(machine.stations[name], operating_current(machine, machine.stations[name]))

    def peaks(self, point: Point, corner: Corner) -> Mapping[str, float]:
        """Each active station's peak power in W, always with the real fill."""
        if (point, corner) not in self._peaks:
            self._peaks[point, corner] = _peaks(self.at(point, corner))
        return self._peaks[point, corner]

    def counted(self, point: Point, corner: Corner = NOMINAL, even: bool = False) -> Beam:
        """The beam by `modes`, which counts the roots."""
        if point not in self.counts.setdefault((corner, even), {}):
            self._keep(
                point,
                corner,
                even,
                _beam(self.at(point, NOMINAL, even), (corner, self._options(corner, even))),
            )
        return self.counts[corner, even][point]

    def all_counted(
        self, point: Point, corners: Sequence[Corner], even: bool
    ) -> Iterator[tuple[Corner, Beam]]:
        """`counted` at many corners, on the workers. Those that are known come first, then the riskiest."""

        def last_rate(corner: Corner) -> float:
            known = self.counts.get((corner, False)) or self.counts.get((corner, True))
            return next(reversed(known.values())).rate if known else -math.inf

        corners = sorted(corners, key=last_rate, reverse=True)
        missing = [c for c in corners if point not in self.counts.setdefault((c, even), {})]
        yield from ((c, self.counts[c, even][point]) for c in corners if c not in missing)
        if len(missing) < 2 or (self.executor is None and self.workers == 0):
            yield from ((corner, self.counted(point, corner, even)) for corner in missing)
            return
        work = partial(_beam, self.at(point, NOMINAL, even))
        tasks = {corner: (corner, self._options(corner, even)) for corner in missing}
        with closing(outcomes(work, tasks, self.executor, self.workers)) as ended:
            for corner, outcome in ended:
                self._keep(point, corner, even, outcome.value or Beam(None, {}, outcome.error))
                yield corner, self.counts[corner, even][point]

    def followed(self, point: Point, corner: Corner, even: bool, reach: Real) -> float | None:
        """The rate in 1/s from the roots of designs within `reach` of `point`; None if there are none."""
        known = self.counts.get((corner, even), {})
        if point in known or self.options.get("synchrotron_frequency") is not None:
            return None
        distances = {other: abs(np.subtract(other, point) / reach).max() for other in known}
        near = [
            known[other].modes for other in sorted(known, key=distances.__getitem__) if distances[other] <= 1
        ]
        # What left a neighbour undecided may hold here too, and only `modes` can tell.
        if not near or near[0] is None or near[0].verdict == "undecided" or near[0].unstable_stations:
            return None
        # A Landau-damped beam has no root to follow.
        if not near[0].fastest.growth_rate:
            return None
        try:
            return followed_rate(
                self.at(point, corner, even), [found for found in near[:2] if found is not None]
            )
        except _NO_BEAM:
            return None

    def _options(self, corner: Corner, even: bool) -> Mapping[str, Any]:
        """The nominal modes are shown in full. Of the others, the verdict and the fastest rate will do."""
        if corner == NOMINAL:
            return self.options
        rough = {"precision": _ROUGH} if self.is_costly and self.rough and not even else {}
        return {"fastest_only": True} | rough | dict(self.options)

    def _keep(self, point: Point, corner: Corner, even: bool, beam: Beam) -> None:
        self.counts[corner, even][point] = beam
        if beam.peaks and not even:
            self._peaks[point, corner] = beam.peaks
        self.on_count()


def checked_workers(owner: str, executor: Any, workers: int | None) -> int | None:
    """`workers`, whose default of 0 gives way to an executor."""
    workers = workers if executor is None else workers or None
    check_workers(owner, executor, workers)
    return workers


def _peaks(machine: Machine) -> dict[str, float]:
    points = equilibrium(machine).stations
    return {name: points[name].peak_power for name, s in machine.stations.items() if s.kind == "active"}


def _beam(nominal: Machine, task: tuple[Corner, Mapping[str, Any]]) -> Beam:
    corner, options = task
    try:
        machine = corner.of(nominal)
        return Beam(modes(machine, **options), _peaks(machine))
    except _NO_BEAM as error:
        return Beam(None, {}, reason_of(error))
