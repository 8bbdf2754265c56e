"""What theory says of a machine: each station's margins, the equilibrium, the modes, and one verdict."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ...blocks import Block
from ...blocks.core import checks
from ..analysis.margins.margins import Margins, margins
from ..analysis.verdicts import Judged, Verdict
from ..display.activity import shows_progress
from ..display.tables import Table, Tabulated, quantity
from ..dynamics.coherent.modes.modes import modes
from ..dynamics.coherent.modes.result import Modes
from ..dynamics.coherent.noise.budget import budget_with_modes
from ..dynamics.stationary.equilibrium import Equilibrium, equilibrium
from ..jobs.status import explain
from ..machine.machine import Machine
from ..machine.noise.sources import Band, Noise, checked_band, checked_sources
from ..machine.operating_point import StationPoint, labelled_points
from ..machine.ring import Ring
from .assessment import check_machine, loop_faults, running_loop
from .compression import compression_tables
from .operation import operation_tables
from .ponderomotive import ponderomotive_instability
from .tuning.corner_check import CornerCheck, check_corners
from .tuning.corners import Corners

if TYPE_CHECKING:
    import xarray as xr

Result = TypeVar("Result")

JSON_VERSION = 1
"""Fields may be added within a version, but none is removed or given another meaning."""
_THIN_MARGIN = 0.2
"""At this min |1 + L| a loop amplifies disturbances five times, and 12° of phase make it unstable."""
EQUILIBRIUM, MODES = "the equilibrium", "the growth rates"
BUDGET, CORNERS = "the noise budget", "the corners"


@dataclass(frozen=True, eq=False, repr=False)
class Check(Judged, Tabulated):
    """What theory says of a machine. It is true only if the verdict is "stable".

    Parameters
    ----------
    machine
        The machine that was checked.
    verdict, reason
        "stable", "unstable", "marginal" or "undecided", for loops and beam together, and why.
    loops, margins
        The loop gain without beam and its margins, by name, for the stations with feedback. A loop is
        sampled if its station has a sample time.
    equilibrium, modes
        The stationary beam and its coherent modes, or None.
    failures
        Why a part is missing or None, by part.
    budget
        The `noise_budget`, if sources were given and the machine is stable; else None.
    corners
        The result of `check_corners`, if corners were given and the machine itself is stable; else None.
    """

    machine: Machine
    verdict: Verdict
    reason: str
    loops: dict[str, Block]
    margins: dict[str, Margins]
    equilibrium: Equilibrium | None
    modes: Modes | None
    failures: dict[str, str]
    budget: "xr.Dataset | None" = None
    corners: CornerCheck | None = None

    def table(self) -> Table:
        return Table(f"{self.verdict.capitalize()}: {self.reason}.", (), ())

    def margin_table(self) -> Table:
        """A row for each station."""
        rows = [(name, *self._margin_cells(name)) for name in self.machine.stations]
        header = ("station", "own loop", "gain margin", "phase margin", "delay margin", "min |1 + L|")
        sampled = [name for name in self.loops if self.machine.stations[name].sample_time]
        note = "A loop with a sample time is taken as sampled, as in tracking." if sampled else ""
        for name, found in self.margins.items():
            if found.stable and found.modulus < _THIN_MARGIN:
                note += f" The loop of {name!r} is close to instability."
        return Table("Margins without beam", header, rows, note.strip())

    def equilibrium_tables(self) -> list[Table]:
        """The bunches and the stations."""
        state = self.equilibrium
        if state is None:
            return []
        times = {"bunch length, rms": state.bunch_length, "centroid": state.centroid}
        bunches = [(name, spread(values, self.machine.ring)) for name, values in times.items()]
        stations = [
            (
                label,
                quantity(abs(point.voltage), "V"),
                f"{np.angle(point.voltage, deg=True):.2f}°",
                quantity(cavity.detuning, "Hz") if cavity else "",
                quantity(point.generator_power, "W"),
                quantity(point.peak_power, "W"),
                quantity(point.reflected_power, "W"),
            )
            for name, station in self.machine.stations.items()
            for label, point, cavity in labelled_points(station, state.stations[name])
        ]
        header = ("station", "voltage", "phase", "detuning", "generator power", "at its peak", "reflected")
        return [
            Table("Equilibrium", (), bunches, "A positive centroid is late."),
            Table("Stations in the equilibrium", header, stations),
            *operation_tables(state),
            *compression_tables(state),
        ]

    def mode_table(self) -> Table:
        """The fastest modes, under a title that gives no verdict of its own."""
        table = Table("", (), ()) if self.modes is None else self.modes.table()
        return replace(table, title="Growth rates in theory")

    def noise_tables(self) -> list[Table]:
        """The jitter from each source, the largest first; none without a budget."""
        if (budget := self.budget) is None:
            return []
        each = zip(
            *(budget[name].values.tolist() for name in ("arrival_time", "energy", "source")), strict=True
        )
        total = float(budget["total_arrival_time"]), float(budget["total_energy"]), "total"
        rows = [
            (name, quantity(time, "s", 3), f"{energy:.3g}")
            for time, energy, name in (*sorted(each)[::-1], total)
        ]
        low, high = (quantity(end, "Hz") for end in budget.attrs["band"])
        note = f"From {low} to {high}. The arrival time is against a perfect clock."
        return [Table("Jitter from noise, rms", ("source", "arrival time", "relative energy"), rows, note)]

    def corner_tables(self) -> list[Table]:
        """The worst margins, growth rate and powers over the corners; none without those."""
        return [] if self.corners is None else [self.corners.table()]

    def to_json(self) -> dict[str, Any]:
        """Plain data in SI units. A complex number is [real, imaginary], and an infinite one None."""
        state, found = self.equilibrium, self.modes
        return _plain(
            {
                "version": JSON_VERSION,
                "verdict": self.verdict,
                "stable": self.stable,
                "reason": self.reason,
                "margins": {name: _fields(m) | {"stable": m.stable} for name, m in self.margins.items()},
                "equilibrium": state
                and {
                    "bunch_length": state.bunch_length,
                    "centroid": state.centroid,
                    "stations": {name: _point_fields(point) for name, point in state.stations.items()},
                },
                "modes": None
                if found is None
                else {"fastest": found.fastest._asdict()} | _fields(found, "roots", "root_mode"),
                "noise": None if self.budget is None else _jitter(self.budget),
                "corners": None if self.corners is None else _worst_cases(self.corners),
                "failures": self.failures,
            }
        )

    def _margin_cells(self, name: str) -> tuple[str, ...]:
        station, found = self.machine.stations[name], self.margins.get(name)
        if found is None:
            idle = "no feedback" if station.kind == "active" else station.kind
            return ("not computed" if station.has_feedback else idle, "", "", "", "")
        if not found.stable:
            return (found.verdict, "none", "none", "none", "")
        limited = [
            (f"× {found.gain:.3g}", found.gain_frequency),
            (f"{found.phase_deg:.3g}°", found.phase_frequency),
            (quantity(found.delay, "s", 3), found.delay_frequency),
        ]
        gain, phase, delay = ("no limit" if at is None else text for text, at in limited)
        down = "" if found.gain_down_frequency is None else f", down × {found.gain_down:.3g}"
        return ("stable", gain + down, phase, delay, f"{found.modulus:.3g}")


@shows_progress
def check(
    machine: Machine,
    sources: Mapping[str, Noise] | None = None,
    band: Band = None,
    corners: Corners | None = None,
) -> Check:
    """Everything that is known without tracking: each loop's margins, the equilibrium and the modes.

    Parameters
    ----------
    machine
        The machine to check.
    sources, band
        As in `noise_budget`. With sources, the result has their `budget` too.
    corners
        The `Corners`: currents and drifts. With them, the verdict is "stable" only if it is so at each.

    Returns
    -------
    Check
        One verdict, and the parts that it rests on. A part that fails does not stop the others.
    """
    check_machine("check", machine)
    noise = checked_sources("check", sources, band, machine) if sources else []
    if corners is not None:
        checks.instance("check", "corners", corners, Corners).of_beam(machine)
    failures: dict[str, str] = {}
    state = attempt(EQUILIBRIUM, partial(equilibrium, machine), failures)
    loops, found = {}, {}

    def cut(name: str) -> None:
        station = machine.stations[name]
        current = state.stations[name].beam_current if state else -2 * machine.fill.current
        loops[name] = running_loop(station, current)
        found[name] = margins(loops[name])

    for name, station in machine.stations.items():
        if station.has_feedback:
            attempt(f"the margins of {name!r}", partial(cut, name), failures)
    if any(loop.verdict == "unstable" for loop in found.values()):
        failures[MODES] = "They have no meaning while a station's own loop is unstable."
    spectrum = attempt(MODES, partial(modes, machine), failures) if state and MODES not in failures else None
    (verdict, reason), budget = _verdict(found, spectrum, failures), None
    if verdict == "unstable" and state is not None:
        name_cause = partial(ponderomotive_instability, machine, spectrum)
        reason = attempt("the part that Lorentz force plays", name_cause, failures) or reason
    if noise and spectrum is not None and verdict == "stable":
        integrate = partial(budget_with_modes, machine, noise, checked_band("check", band), spectrum)
        budget = attempt(BUDGET, integrate, failures)
    elif noise:
        failures[BUDGET] = "Only a stable machine has one."
    over = None
    if corners is not None and verdict == "stable":
        over = attempt(CORNERS, partial(check_corners, machine, corners), failures)
        if over is None:
            verdict, reason = "undecided", f"{CORNERS} could not be judged. {failures[CORNERS].rstrip('.')}"
        else:
            verdict, reason = over.verdict, f"{reason}, and {over.reason}" if over.stable else over.reason
    return Check(machine, verdict, reason, loops, found, state, spectrum, failures, budget, over)


def attempt(what: str, compute: Callable[[], Result], failures: dict[str, str]) -> Result | None:
    """The result, or else None with the reason in `failures[what]`."""
    try:
        return compute()
    except Exception as error:
        failures[what] = explain(error)
        return None


def spread(times: Any, ring: Ring) -> str:
    """The mean of the bunches' times in mm and ps, with their range if they differ."""
    millimetres = np.round(1e3 * ring.speed * np.array([np.mean(times), np.min(times), np.max(times)]), 3)
    mean, low, high = millimetres + 0.0
    text = f"{mean:.4g} mm ({round(np.mean(times) * 1e12, 2) + 0.0:.4g} ps)"
    return text if high - low < 0.01 * max(abs(mean), 1) else f"{text}, from {low:.4g} to {high:.4g} mm"


def _verdict(loops: dict[str, Margins], found: Modes | None, failures: dict[str, str]) -> tuple[Verdict, str]:
    if any(loop.verdict == "unstable" for loop in loops.values()):
        return "unstable", f"even without beam, {loop_faults(loops)}"
    if found is None:
        what = EQUILIBRIUM if EQUILIBRIUM in failures else MODES
        return "undecided", f"{what} could not be found. {failures[what].rstrip('.')}"
    mode, rate, _ = found.fastest
    if found.verdict == "unstable" and rate > 0 and not found.unstable_stations:
        return "unstable", f"mode {mode} grows at {rate:.4g} 1/s ({found.reason})"
    if not found.stable:
        return found.verdict, found.reason
    if doubts := loop_faults(loops):
        return "undecided", doubts
    return (
        "stable",
        f"every mode decays at {-rate:.4g} 1/s or faster ({found.reason})" if rate < 0 else found.reason,
    )


def _jitter(budget: "xr.Dataset") -> dict[str, Any]:
    names, sources = ("arrival_time", "energy"), budget["source"].values.tolist()
    each = {source: {name: budget[name].values[k] for name in names} for k, source in enumerate(sources)}
    return {name: budget[f"total_{name}"].values for name in names} | {
        "band": budget.attrs["band"],
        "sources": each,
    }


def _worst_cases(over: CornerCheck) -> dict[str, Any]:
    worst = [
        {"quantity": kind, "station": name or None, "value": value, "corner": str(corner)}
        for kind, name, value, corner in over.extremes()
    ]
    return {"verdict": over.verdict, "reason": over.reason, "worst": worst}


def _fields(result: Any, *without: str) -> dict[str, Any]:
    return {entry.name: getattr(result, entry.name) for entry in fields(result) if entry.name not in without}


def _point_fields(point: StationPoint) -> dict[str, Any]:
    return _fields(point, "phasors") | {
        "cavities": [_fields(c, "cavities", "phasors") for c in point.cavities]
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
