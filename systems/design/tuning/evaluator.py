"""The margins, rejection, peak powers and beam modes of a machine at any settings and corner, all cached.

A loop's rejection is |1 + L| at low frequencies: the factor by which it reduces slow disturbances.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ....blocks import Block
from ....blocks.core.arrays import Array, Real
from ....blocks.core.steady import NoSteadyState
from ...analysis.margins.margins import Margins, margins
from ...display.tables import quantity
from ...dynamics.coherent.coupling import Coupling
from ...dynamics.coherent.modes.following import followed_rate
from ...dynamics.coherent.modes.modes import Modes, modes
from ...dynamics.stationary.equilibrium import equilibrium
from ...dynamics.stationary.haissinski import NoEquilibrium
from ...jobs.workers import check_workers, outcomes, reason_of
from ...machine.machine import Machine
from ...machine.parameters import with_parameters
from ...machine.ring import Fill, Ring
from ..assessment import operating_current, running_loop
from ..follow import Follow, with_settings, with_tables
from .corners import NOMINAL, Corner
from .knobs import Knob, Point
from .lifetime import acceptance_limit
from .limits import Limit

_SLOW = np.geomspace(0.01, 1e3, 6)
"""In Hz from the carrier: from thermal drift, through microphonics, to the harmonics of the mains."""
_LEAST = np.append(np.full(_SLOW.size, 1 + 1e-9), 2)
"""The |1 + L| above which a loop regulates. At the revolution frequency, under 6 dB is a mere side effect."""
_UNNOTICED = 0.01
"""A loss of fewer dB is the rounding of the settings."""
_NO_BEAM = (NoEquilibrium, NoSteadyState, np.linalg.LinAlgError, ArithmeticError)
_MANY_BUNCHES = 100
"""From so many unequal bunches on, `modes` takes seconds."""
_NEARLY_EVEN = 0.05
"""The most variance of the slots' charges over their squared mean, at which the search uses an even fill for
the real one. That is a gap of 5%. A longer one, or a camshaft, changes which modes grow."""
_ROUGH = 0.2
"""A rate of five times its uncertainty decides the verdict. To know it to 2% can take five times as long."""


class Rejection(NamedTuple):
    """A loop's |1 + L| `before` and `after` tuning, at each `frequency` in Hz. All have the shape (7,).

    A disturbance is divided by it. Each value is that of the worse sideband, or of the worse of I and Q.
    """

    frequency: Real
    before: Real
    after: Real

    @property
    def change_db(self) -> Real:
        """What was gained, in dB. Where the loop rejected nothing, nothing can be lost."""
        change = 20 * np.log10(self.after / self.before)
        return np.where(regulates(self.before), change, change.clip(min=0))

    @property
    def traded(self) -> bool:
        """Whether it rejects less than before at any of the frequencies."""
        return bool(self.change_db.min() < -_UNNOTICED)

    def shown(self) -> tuple[str, str, str]:
        """The frequency at which it fared worst, and the values after and before, as text."""
        # Of changes that look equal, that at the highest frequency is shown.
        worst = np.lexsort(
            (-self.frequency, self.change_db.round(2), ~regulates(self.before) & (self.frequency > _SLOW[-1]))
        )[0]
        after, before = (f"{20 * np.log10(values[worst]):.1f} dB" for values in (self.after, self.before))
        return quantity(float(self.frequency[worst]), "Hz"), after, before


def frequencies(ring: Ring) -> Real:
    """In Hz: the slow disturbances, and the revolution frequency, at which a gap disturbs the voltage.

    A one-turn feedback that is blocked at the carrier shows only there.
    """
    return np.append(_SLOW, ring.revolution_frequency)


def regulates(rejection: Real) -> Array:
    """At which of the `frequencies` there is a rejection to keep."""
    return rejection > _LEAST


def rejection_of(loop: Block, ring: Ring) -> Real:
    """The least singular value of 1 + L on either sideband, at each of the `frequencies`."""
    matrices = loop.linear_form.matrix(2j * np.pi * np.outer([1, -1], frequencies(ring)).ravel())
    sizes = np.linalg.svd(np.eye(matrices.shape[-1]) + matrices, compute_uv=False)[:, -1]
    return sizes.reshape(2, -1).min(axis=0)


class BeamResult(NamedTuple):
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
class Evaluator:
    """Evaluates `machine` at a `point`, which has a setting for each of the free parameters `knobs`.

    With `even`, a method uses `even_fill` in place of the real fill. `options` go to `modes`, and `on_modes`
    is called after each call of it. `rough` allows a long uneven fill a less precise rate, where only its
    sign matters. The settings in `follow` are worked out for each point, and then hold at all its corners.
    """

    machine: Machine
    knobs: Sequence[Knob]
    options: Mapping[str, Any]
    executor: Any = None
    workers: int | None = 0
    on_modes: Callable[[], object] = lambda: None
    rough: bool = False
    follow: Follow = None
    results: dict[tuple[Corner, bool], dict[Point, BeamResult]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._machines = lru_cache(maxsize=16)(self._at)
        self._without_tables = lru_cache(maxsize=16)(self._settings)
        self.lifetime = cache(self._lifetime)
        self._margins = cache(lambda station, current: margins(running_loop(station, current)))
        self._rejection = cache(lambda *at: rejection_of(running_loop(*at), self.machine.ring))
        self._peaks: dict[tuple[Point, Corner], Mapping[str, float]] = {}

    @cached_property
    def is_long_uneven(self) -> bool:
        """Whether the fill is uneven and long."""
        return self.machine.fill.bunches >= _MANY_BUNCHES and not self.machine.fill.is_uniform

    @cached_property
    def even_fill(self) -> Fill | None:
        """The even fill of the same slots, if the real one is costly and differs little from it."""
        fill, slots = self.machine.fill, Coupling(self.machine, []).slots
        variance = slots * (fill.with_current(1).bunch_currents ** 2).sum() - 1
        if self.is_long_uneven and variance <= _NEARLY_EVEN:
            return Fill.uniform(self.machine.ring, slots, fill.current)
        return None

    def values(self, point: Point) -> dict[str, Any]:
        return {knob.name: knob.value(setting) for knob, setting in zip(self.knobs, point, strict=True)}

    def at(self, point: Point, corner: Corner = NOMINAL, even: bool = False) -> Machine:
        return self._machines(point, corner, even)

    def _at(self, point: Point, corner: Corner, even: bool) -> Machine:
        if corner != NOMINAL:
            return corner.of(self.at(point, NOMINAL, even))
        return with_tables(self._without_tables(point, even), self.follow)

    def _settings(self, point: Point, even: bool) -> Machine:
        fill = self.even_fill if even and self.even_fill else self.machine.fill
        return with_settings(
            with_parameters(replace(self.machine, fill=fill), self.values(point)), self.follow
        )

    def _lifetime(self, point: Point) -> tuple[float, Limit]:
        """The Touschek ratio and the limit on the RF acceptance, at full current with no drift."""
        state = equilibrium(self.at(point))
        return state.touschek_ratio, acceptance_limit(state)

    def margins(self, point: Point, name: str, corner: Corner = NOMINAL) -> Margins:
        # A nonlinear station is linearised where the loops hold it, and their drifts do not move that.
        undrifted = self._without_tables(point, False)
        if undrifted.stations[name].netlist.steps:
            undrifted = self.at(point, replace(corner, drifts=()))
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

    def beam(self, point: Point, corner: Corner = NOMINAL, even: bool = False) -> BeamResult:
        """The result of `modes`, which counts all roots."""
        if point not in self.results.setdefault((corner, even), {}):
            task = corner, self._options(corner, even)
            self._keep(point, corner, even, _beam(self.at(point, NOMINAL, even), task))
        return self.results[corner, even][point]

    def beams(
        self, point: Point, corners: Sequence[Corner], even: bool
    ) -> Iterator[tuple[Corner, BeamResult]]:
        """`beam` at many corners, on the workers: first the known ones, then from the least stable on."""

        def last_rate(corner: Corner) -> float:
            known = self.results.get((corner, False)) or self.results.get((corner, True))
            return next(reversed(known.values())).rate if known else -math.inf

        corners = sorted(corners, key=last_rate, reverse=True)
        missing = [c for c in corners if point not in self.results.setdefault((c, even), {})]
        yield from ((c, self.results[c, even][point]) for c in corners if c not in missing)
        if len(missing) < 2 or (self.executor is None and self.workers == 0):
            yield from ((corner, self.beam(point, corner, even)) for corner in missing)
            return
        work = partial(_beam, self.at(point, NOMINAL, even))
        tasks = {corner: (corner, self._options(corner, even)) for corner in missing}
        with closing(outcomes(work, tasks, self.executor, self.workers)) as ended:
            for corner, outcome in ended:
                self._keep(point, corner, even, outcome.value or BeamResult(None, {}, outcome.error))
                yield corner, self.results[corner, even][point]

    def followed_rate(self, point: Point, corner: Corner, even: bool, reach: Real) -> float | None:
        """The growth rate in 1/s, by following the roots of designs within `reach`; None if that fails."""
        known = self.results.get((corner, even), {})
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
        rough = {"precision": _ROUGH} if self.is_long_uneven and self.rough and not even else {}
        return {"fastest_only": True} | rough | dict(self.options)

    def _keep(self, point: Point, corner: Corner, even: bool, beam: BeamResult) -> None:
        self.results[corner, even][point] = beam
        if beam.peaks and not even:
            self._peaks[point, corner] = beam.peaks
        self.on_modes()


def checked_workers(owner: str, executor: Any, workers: int | None) -> int | None:
    """`workers`, whose default of 0 gives way to an executor."""
    workers = workers if executor is None else workers or None
    check_workers(owner, executor, workers)
    return workers


def _peaks(machine: Machine) -> dict[str, float]:
    points = equilibrium(machine).stations
    return {name: points[name].peak_power for name, s in machine.stations.items() if s.kind == "active"}


def _beam(nominal: Machine, task: tuple[Corner, Mapping[str, Any]]) -> BeamResult:
    corner, options = task
    try:
        machine = corner.of(nominal)
        return BeamResult(modes(machine, **options), _peaks(machine))
    except _NO_BEAM as error:
        return BeamResult(None, {}, reason_of(error))
