"""Corners: the currents, the loops' drifts and the set points' errors over which a design must hold."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

from ....blocks.core import checks
from ....blocks.core.checks import Amperes, Ratio, Seconds, Unit
from ...display.tables import quantity
from ...machine.machine import Machine, rf_voltages
from ...machine.station.station import Station
from ..tuners import follow_tuners
from .drift import drifted, loop_blocks, removable_delay
from .field_errors import Errors, FieldError, flattest_errors, with_errors

_MOST_DRIFTS = 512
"""Three stations that drift apart in gain, phase and delay. Each combination costs a call of `modes` for
each current, so more would take hours."""
_MOST_CURRENTS = 100
"""That is a step of 1%, which is finer than any threshold is known."""


class Drift(NamedTuple):
    """A factor on a station's whole loop, a turn of it in degrees, and a delay in s that is added to it."""

    gain: float = 1.0
    phase_deg: float = 0.0
    delay: float = 0.0

    def __str__(self) -> str:
        parts = (
            f"gain × {self.gain:.4g}" * (self.gain != 1),
            f"phase {self.phase_deg:+.4g}°" * bool(self.phase_deg),
            f"delay {'+' * (self.delay > 0)}{quantity(self.delay, 's')}" * bool(self.delay),
        )
        return ", ".join(filter(None, parts))


@dataclass(frozen=True)
class Corner:
    """A machine's state: a `current` in A, or None for its own, and `drifts` and `errors` by station.

    With `flattest`, the `errors` are the largest, and the state has those within them that `flattest_errors`
    finds.
    """

    current: float | None = None
    drifts: tuple[tuple[str, Drift], ...] = ()
    errors: Errors = ()
    flattest: bool = False

    def __str__(self) -> str:
        current = "full current" if self.current is None else quantity(self.current, "A")
        listed = [f"{name!r} {off}" for name, off in self.drifts + (() if self.flattest else self.errors)]
        return "; ".join([current, *listed, *["the errors that make the well flattest"] * self.flattest])

    def opposes(self, other: "Corner") -> bool:
        """Whether each loop's phase drifts the other way; with no such drift, each RF phase."""
        own, others = (dict(c.drifts or c.errors) for c in (self, other))
        return bool(own) and all(
            n in others and x.phase_deg * others[n].phase_deg < 0 for n, x in own.items()
        )

    def of(self, machine: Machine) -> Machine:
        """`machine` in this state. Its tuners follow, and all else stays as it was set."""
        if self.current is not None or self.errors:
            fill = machine.fill if self.current is None else machine.fill.with_current(self.current)
            changed = replace(machine, fill=fill)
            errors = flattest_errors(changed, self.errors) if self.flattest else self.errors
            machine = follow_tuners(machine, with_errors(changed, errors))
        for name, drift in self.drifts:
            # The delay goes first, as it is taken out of the blocks that the others wrap.
            if delay := _possible_delay(machine.stations[name], drift.delay):
                machine = drifted(machine, name, "delay", delay)
            if drift.gain != 1:
                machine = drifted(machine, name, "gain", drift.gain)
            if drift.phase_deg:
                machine = drifted(machine, name, "phase", math.radians(drift.phase_deg))
        return machine


NOMINAL = Corner()


@dataclass(frozen=True)
class Corners:
    """The currents, drifts and errors over which `tune` holds its limits and keeps the beam stable.

    The beam is judged at each current with no drift, and with every combination of the ends of the drifts
    and the errors. Each loop is judged at the middle of each drift too. With a driven harmonic station, the
    beam is also judged at the errors that give the longest bunches, which lie between those ends.

    Parameters
    ----------
    currents
        In A, beside the machine's own. By default they are zero and half of that; `()` is that alone. Tuners
        follow the current. Detunings without a tuner, set points and feed-forward tables stay.
    gain
        The share by which each loop's gain may rise or fall: 0.1 for ±10%.
    phase_deg
        The angle in degrees by which each loop's phase may turn either way.
    delay
        The time in s by which each loop's delay may grow or shrink. In a sampled loop it is rounded up to
        whole samples. A loop loses no more than the delay that all its paths have.
    together
        Whether all stations drift alike. By default each drifts by itself. Stations at different harmonics
        have their own errors even so, since it is their difference that tilts a flat well.
    voltage_error
        The share by which each station's voltage may be off either way: 0.005 for ±0.5%. A passive cavity is
        detuned by as much as changes its impedance by that share.
    phase_error_deg
        The angle by which each driven station's voltage may be off either way, in degrees of its own carrier.

    Examples
    --------
    >>> from ringloop.systems import petra4
    >>> listed = Corners(gain=0.1, phase_deg=10).of_beam(petra4())
    >>> len(listed), str(listed[1])
    (51, "full current; 'main' gain × 0.9, phase -10°; 'harmonic' gain × 0.9, phase -10°")
    """

    currents: Sequence[Amperes] | None = None
    gain: Ratio = 0.0
    phase_deg: Annotated[float, Unit("deg")] = 0.0
    delay: Seconds = 0.0
    together: bool = False
    voltage_error: Ratio = 0.0
    phase_error_deg: Annotated[float, Unit("deg")] = 0.0

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.non_negative("Corners", gain=self.gain, phase_deg=self.phase_deg, delay=self.delay)
        checks.flag("Corners", together=self.together)
        checks.non_negative("Corners", voltage_error=self.voltage_error, phase_error_deg=self.phase_error_deg)
        for name in ("gain", "voltage_error"):
            if (share := getattr(self, name)) >= 1:
                raise ValueError(f"Corners: {name} is {share:g}. Give a share below 1, such as 0.1 for ±10%.")
        for name in ("phase_deg", "phase_error_deg"):
            if (angle := getattr(self, name)) >= 180:
                raise ValueError(f"Corners: {name} is {angle:g}. Give less than 180.")
        if self.currents is not None:
            currents = checks.array("Corners", "currents", self.currents, real=True).ravel().tolist()
            for current in currents:
                checks.non_negative("Corners", currents=current)
            object.__setattr__(self, "currents", tuple(map(float, currents)))

    def of_beam(self, machine: Machine) -> list[Corner]:
        """The corners at which the beam of `machine` is judged, from the nominal one on.

        Parameters
        ----------
        machine
            It gives the full current and the stations that have loops.

        Returns
        -------
        list of Corner
            `corner.of(machine)` is the machine in that state.
        """
        names = [name for name, station in machine.stations.items() if loop_blocks(station)]
        ends = self._drifts((-1, 1))
        if not names and ends:
            raise ValueError("Corners: no station has a controller that could drift. Give currents alone.")
        if self.delay > machine.ring.revolution_period:
            raise ValueError(f"Corners: delay is {self.delay:g} s, more than a turn. Give it in seconds.")
        if not self.together and len(ends) ** len(names) > _MOST_DRIFTS:
            raise ValueError(
                f"Corners: {len(names)} stations that drift apart make {len(ends) ** len(names)} "
                f"combinations, and the most is {_MOST_DRIFTS}. Give together=True, or fewer kinds of drift."
            )
        sets = itertools.product(ends, repeat=len(names))
        if self.together:
            sets = ((end,) * len(names) for end in ends)
        if (len(currents := self._currents(machine)) - 1) > _MOST_CURRENTS:
            raise ValueError(f"Corners: give at most {_MOST_CURRENTS} currents, or use a scan.")
        drifts = [tuple(zip(names, each, strict=True)) for each in sets] or [()]
        groups: dict[object, list[Station]] = {}
        for name, station in machine.stations.items():
            groups.setdefault((station.carrier, station.kind) if self.together else name, []).append(station)
        errors = [
            [tuple((station.name, error) for station in group) for error in self._errors(group[0])] or [()]
            for group in groups.values()
        ]
        if (count := len(drifts) * math.prod(map(len, errors))) > _MOST_DRIFTS:
            raise ValueError(
                f"Corners: the drifts and the errors make {count} combinations, and the most is "
                f"{_MOST_DRIFTS}. Give together=True, or fewer kinds of them."
            )
        ways: list[Any] = [(each, sum(off, ())) for each in drifts for off in itertools.product(*errors)]
        ways += [(each, largest, True) for each in drifts if (largest := self._stretching(machine))]
        ways = list(dict.fromkeys([((), ()), *ways]))
        return [Corner(current, *way) for current in currents for way in ways]

    def of_loop(self, machine: Machine, name: str) -> list[Corner]:
        """The corners at which one loop is judged, from the nominal one on.

        Parameters
        ----------
        machine
            It gives the full current, which matters only to a nonlinear station.
        name
            The station's.

        Returns
        -------
        list of Corner
        """
        station = machine.stations[name]
        drifts = [((name, drift),) for drift in self._drifts((-1, 0, 1)) if loop_blocks(station)]
        currents = self._currents(machine) if station.netlist.steps else [None]
        errors = [((name, error),) for error in self._errors(station) if station.netlist.steps]
        return [Corner(*each) for each in itertools.product(currents, [(), *drifts], [(), *errors])]

    def _stretching(self, machine: Machine) -> Errors:
        """The largest errors as `flattest_errors` takes them; none without a driven harmonic station."""
        carriers = sorted(rf_voltages(machine))
        if len(carriers) < 2 or not (self.voltage_error or self.phase_error_deg):
            return ()
        signs = {name: 1 if s.carrier > carriers[0] else -1 for name, s in machine.stations.items()}
        return tuple(
            (n, FieldError(x * self.voltage_error, x * self.phase_error_deg)) for n, x in signs.items()
        )

    def _errors(self, station: Station) -> list[FieldError]:
        phase = self.phase_error_deg * (station.kind != "passive")
        errors = (FieldError(v * self.voltage_error + 0.0, p * phase + 0.0) for v in (-1, 1) for p in (-1, 1))
        return [error for error in dict.fromkeys(errors) if error != FieldError()]

    def _currents(self, machine: Machine) -> list[float | None]:
        full = machine.fill.current
        given = (0.0, full / 2) if self.currents is None else self.currents
        return [None, *sorted({c for c in given if not math.isclose(c, full, rel_tol=1e-9)}, reverse=True)]

    def _drifts(self, ways: Sequence[int]) -> list[Drift]:
        drifts = (
            Drift(1 + gain * self.gain, phase * self.phase_deg + 0.0, delay * self.delay + 0.0)
            for gain, phase, delay in itertools.product(ways, repeat=3)
        )
        return [drift for drift in dict.fromkeys(drifts) if drift != Drift()]


def _possible_delay(station: Station, delay: float) -> float:
    """`delay` in s, rounded outwards to whole samples, and no more negative than the loop is long."""
    if time := station.sample_time:
        delay = math.copysign(time * math.ceil(abs(delay) / time - 1e-6), delay)
    return max(delay, -removable_delay(station)) if delay < 0 else delay
