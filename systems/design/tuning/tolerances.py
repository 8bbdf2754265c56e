"""How far each station's gain, phase, delay and detuning may drift before a loop or the beam is unstable."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ....blocks import feedback
from ....blocks.core import checks
from ....blocks.core.steady import NoSteadyState
from ...analysis.margins.margins import margins
from ...analysis.margins.stability import stability
from ...display.progress import no_unasked_bars, tqdm
from ...display.tables import Table, Tabulated, quantity
from ...dynamics.coherent.modes.modes import modes
from ...dynamics.coherent.modes.names import aside
from ...dynamics.stationary.haissinski import NoEquilibrium
from ...jobs.workers import check_workers, outcomes, reason_of
from ...machine.machine import Machine
from ..assessment import check_machine, check_options, loop_faults, loop_margins, operating_loop
from .drift import drifted, loop_blocks, removable_delay

Cause = Literal["loop", "beam", "undecided", "none"]
Fault = tuple[Cause, str] | None

DRIFTS = ("gain", "phase", "delay", "detuning")
_GAIN_REACH = 100
"""A gain drifts by at most 40 dB, which no amplifier does."""
_DETUNING_REACH = 4
"""In half bandwidths. That far off, the cavity needs 17 times the power."""
_LOOP_STEPS, _BEAM_STEPS = 12, 5
"""The steps out to the end of the search. The beam costs far more than a loop, and gets fewer."""
_MOST_HALVINGS = 20
"""They bring an edge to a millionth of a step, which ends the search for one that lies at no drift."""


class Edge(NamedTuple):
    """The largest `drift` that was found stable, what goes unstable just beyond it, and why.

    `cause` is "loop" or "beam"; "undecided" where stability could not be proven beyond; and "none" if all was
    stable up to `drift`, where the search ended.
    """

    drift: float
    cause: Cause
    reason: str


class Tolerance(NamedTuple):
    """The edge each way: a factor for gain, and a change in rad, s or Hz for phase, delay and detuning."""

    down: Edge
    up: Edge


@dataclass(frozen=True, eq=False, repr=False)
class Tolerances(Tabulated):
    """The tolerances by station and drift, as in `result["harmonic", "phase"].up.drift`.

    Parameters
    ----------
    entries
        By (station, drift), the edge each way: a factor for gain, and a change in rad, s or Hz for phase,
        delay and detuning.
    model
        The beam model that was used.
    """

    entries: dict[tuple[str, str], Tolerance]
    model: str

    def __getitem__(self, key: tuple[str, str]) -> Tolerance:
        if key not in self.entries:
            raise KeyError(
                f"There is no tolerance {key!r}. Choose from {', '.join(map(repr, self.entries))}."
            )
        return self.entries[key]

    def table(self) -> Table:
        rows, doubts = [], {}
        for (station, kind), (down, up) in self.entries.items():
            ends = _shown(kind, down.drift), _ENDS[down.cause], _shown(kind, up.drift), _ENDS[up.cause]
            rows.append((station, kind, *ends))
            doubts |= {edge.reason: None for edge in (down, up) if edge.cause == "undecided"}
        header = ("station", "drift", "down to", "then", "up to", "then")
        note = f"By the model {self.model!r}." + "".join(f" Undecided: {reason}." for reason in doubts)
        return Table("Tolerances, one drift at a time.", header, rows, note)


_ENDS = {"loop": "loop unstable", "beam": "beam unstable", "undecided": "undecided", "none": "end of search"}


@no_unasked_bars()
def tolerances(
    machine: Machine,
    drifts: str | Iterable[str] = DRIFTS,
    stations: str | Iterable[str] | None = None,
    *,
    precision: float = 0.02,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Tolerances:
    """Drift one thing in one station at a time, each way, until a loop or the beam is no longer stable.

    Parameters
    ----------
    machine
        A stable machine.
    drifts
        Some of "gain", "phase", "delay" and "detuning". The first three are those of a station's whole loop,
        and a sampled loop's delay moves in whole samples.
    stations
        Their names; by default all.
    precision
        Each edge is found to this fraction of its distance, on the stable side.
    executor, workers
        As in `scan`.
    progress
        Whether to show a progress bar.
    **options
        For `modes`, such as `model`.

    Returns
    -------
    Tolerances
        Each edge, and what goes unstable beyond it.
    """
    check_machine("tolerances", machine)
    check_workers("tolerances", executor, workers)
    check_options("tolerances", modes, options)
    checks.positive("tolerances", precision=precision)
    keys = _keys(machine, drifts, machine.stations if stations is None else stations)
    if faults := loop_faults(loop_margins(machine)):
        raise ValueError(f"tolerances: before any drift, {faults}. Find a stable design first, with tune.")
    if not (nominal := modes(machine, **options)).stable:
        raise ValueError(
            f"tolerances: before any drift, the beam is {nominal.verdict}: {nominal.reason}. Find a stable "
            "design first, with tune."
        )
    tasks = {(*key, way): (*key, way) for key in keys for way in (-1, 1)}
    edges, heard = {}, set[str]()
    with closing(outcomes(partial(_edge, machine, precision, options), tasks, executor, workers)) as ended:
        for task, outcome in tqdm(ended, "tolerances", len(tasks), unit="edge", disable=not progress):
            edges[task] = outcome.value or Edge(float(task[1] == "gain"), "undecided", outcome.error)
            heard.update(outcome.warnings)
    if heard:
        more = f" There were {len(heard) - 1} more warnings." if len(heard) > 1 else ""
        checks.warn(f"tolerances: {min(heard)}{more}")
    return Tolerances({key: Tolerance(edges[*key, -1], edges[*key, 1]) for key in keys}, nominal.model)


def _keys(
    machine: Machine, drifts: str | Iterable[str], stations: str | Iterable[str]
) -> list[tuple[str, str]]:
    kinds, names = ([given] if isinstance(given, str) else list(given) for given in (drifts, stations))
    for kind in kinds:
        checks.one_of("tolerances", "drift", kind, DRIFTS)
    for name in names:
        checks.one_of("tolerances", "station", name, machine.stations)
    keys = [
        (name, kind)
        for name in names
        for kind in kinds
        if (machine.stations[name].cavities if kind == "detuning" else loop_blocks(machine.stations[name]))
    ]
    if not keys:
        raise ValueError(
            "tolerances: nothing can drift. Gain, phase and delay need a station with a controller, and "
            "detuning needs one with a Cavity."
        )
    return keys


class _Path(NamedTuple):
    """Distances from 0 to `reach`, in steps of `grain` if that is not 0, and the drift at each."""

    reach: float
    drift: Callable[[float], float]
    grain: float = 0

    def snapped(self, distance: float) -> float:
        return self.grain * math.floor(distance / self.grain + 1e-6) if self.grain else distance


def _path(machine: Machine, name: str, kind: str, way: int) -> _Path:
    station = machine.stations[name]
    if kind == "gain":
        if way < 0:
            return _Path(1, lambda distance: 1 - distance)
        return _Path(math.log(_GAIN_REACH), math.exp)
    if kind == "delay":
        reach = machine.ring.revolution_period if way > 0 else removable_delay(station)
        return _Path(reach, lambda distance: way * distance + 0.0, station.sample_time or 0)
    widths = (abs(mode.pole) / (2 * math.pi) for mode in station.cavity_modes)
    return _Path(
        math.pi if kind == "phase" else _DETUNING_REACH * min(widths), lambda distance: way * distance
    )


def _edge(machine: Machine, precision: float, options: Mapping[str, Any], task: tuple[str, str, int]) -> Edge:
    """First the loop's own edge, which costs little, and then the beam's within it."""
    name, kind, way = task
    path = _path(machine, name, kind, way)

    def fault(test: Callable[[Machine], Fault], distance: float) -> Fault:
        try:
            return test(drifted(machine, name, kind, path.drift(distance)))
        except NoEquilibrium as error:
            return "beam", reason_of(error)
        except NoSteadyState as error:
            return "loop", reason_of(error)
        except (ValueError, ArithmeticError) as error:
            return "undecided", reason_of(error)

    reach, found = path.snapped(path.reach), None
    if machine.stations[name].has_feedback:
        steps = [*_steps(reach, _LOOP_STEPS), *_beyond_margin(machine, name, kind, way, path.grain)]
        steps = [step for step in steps if step <= reach]
        reach, found = _last_stable(partial(fault, partial(_loop_fault, name)), steps, path, precision)
    steps = _steps(reach, _BEAM_STEPS if found else _LOOP_STEPS)
    reach, of_beam = _last_stable(partial(fault, partial(_beam_fault, options)), steps, path, precision)
    return Edge(path.drift(reach), *(of_beam or found or ("none", "")))


def _steps(reach: float, count: int) -> list[float]:
    return (reach * (np.arange(1, count + 1) / count) ** 2).tolist()


def _beyond_margin(machine: Machine, name: str, kind: str, way: int, grain: float) -> list[float]:
    """Just past the loop's classical margin, so that no narrow band of instability there is stepped over."""
    found = margins(operating_loop(machine, machine.stations[name]))
    distances = {
        "gain": math.log(found.gain) if way > 0 else 1 - found.gain_down,
        "phase": math.radians(found.phase_deg),
        "delay": found.delay + grain,
    }
    return [1.001 * distances[kind]] if kind in distances else []


def _last_stable(
    fault: Callable[[float], Fault], steps: list[float], path: _Path, precision: float
) -> tuple[float, Fault]:
    """Walk out to the first fault, then halve the last step."""
    good = 0.0
    for bad in sorted(set(map(path.snapped, steps)) - {0}):
        if found := fault(bad):
            for _ in range(_MOST_HALVINGS):
                middle = path.snapped((good + bad) / 2)
                drifts = [path.drift(distance) for distance in (0, good, bad)]
                if middle <= good or abs(drifts[2] - drifts[1]) <= precision * abs(drifts[1] - drifts[0]):
                    break
                nearer = fault(middle)
                good, bad, found = (good, middle, nearer) if nearer else (middle, bad, found)
            return good, found
        good = bad
    return good, None


def _loop_fault(name: str, machine: Machine) -> Fault:
    found = stability(feedback(operating_loop(machine, machine.stations[name])))
    cause = "undecided" if found.verdict == "undecided" else "loop"
    return None if found.stable else (cause, loop_faults({name: found}))


def _beam_fault(options: Mapping[str, Any], machine: Machine) -> Fault:
    found = modes(machine, **options)
    if found.stable:
        return None
    if found.unstable_stations or found.verdict == "undecided":
        return "loop" if found.unstable_stations else "undecided", found.reason
    mode, rate, _ = found.fastest
    return "beam", f"mode {mode} grows at {rate:.3g} 1/s{aside(found.fastest_name)}"


def _shown(kind: str, drift: float) -> str:
    if kind == "gain":
        return f"× {drift:.3g}"
    unit = "s" if kind == "delay" else "Hz"
    text = f"{math.degrees(drift):.3g}°" if kind == "phase" else quantity(drift, unit, 3)
    return f"+{text}" if drift > 0 else text
