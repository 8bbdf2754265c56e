"""Whether a machine, as it is set, stays stable over a set of beam currents and drifts: its corners."""

from dataclasses import dataclass
from typing import Any

from ....blocks.core import checks
from ...analysis.margins.margins import Margins
from ...analysis.verdicts import Judged, Verdict
from ...display.progress import no_unasked_bars, tqdm
from ...display.tables import Table, Tabulated, quantity
from ...dynamics.coherent.modes.modes import Modes, modes
from ...dynamics.coherent.modes.names import aside
from ...jobs.workers import reason_of
from ...machine.machine import Machine
from ..assessment import check_machine, check_options, loop_faults, with_feedback
from .corners import Corner, Corners
from .evaluator import Evaluator, checked_workers

_WORST_FIRST: tuple[Verdict, ...] = ("unstable", "marginal", "undecided", "stable")


@dataclass(frozen=True, eq=False, repr=False)
class CornerCheck(Judged, Tabulated):
    """A machine over its corners. It is true only if loops and beam are stable at every one.

    Parameters
    ----------
    verdict, reason
        The worst of all corners, and which that is.
    margins
        By station and then by corner, the loop's `Margins`.
    modes
        By corner, the beam's `Modes`, as in `Design.corners`. There are none if a loop is not stable.
    peak_power
        By active station and then by corner, in W.
    """

    verdict: Verdict
    reason: str
    margins: dict[str, dict[Corner, Margins]]
    modes: dict[Corner, Modes]
    peak_power: dict[str, dict[Corner, float]]

    def extremes(self) -> list[tuple[str, str, float, Corner]]:
        """(quantity, station, value, corner) of the worst "modulus", "growth_rate" and "peak_power"."""
        groups = [
            ("modulus", name, {c: m.modulus for c, m in at.items()}) for name, at in self.margins.items()
        ]
        groups.append(("growth_rate", "", {c: found.fastest.growth_rate for c, found in self.modes.items()}))
        groups += [("peak_power", name, at) for name, at in self.peak_power.items()]
        found = []
        for kind, name, values in groups:
            if values:
                corner = (min if kind == "modulus" else max)(values, key=values.__getitem__)
                found.append((kind, name, values[corner], corner))
        return found

    def table(self) -> Table:
        """The worst of each quantity, and its corner."""
        shown = {
            "modulus": lambda name, value: (
                f"min |1 + L| of {name!r}",
                f"{value:.3g}" if value else "not stable",
            ),
            "growth_rate": lambda name, value: ("growth rate", f"{value:.4g} 1/s"),
            "peak_power": lambda name, value: (f"peak power of {name!r}", quantity(value, "W")),
        }
        rows = [(*shown[kind](name, value), str(corner)) for kind, name, value, corner in self.extremes()]
        note = f"{self.verdict.capitalize()}: {self.reason}."
        return Table("Over the corners", ("quantity", "at worst", "corner"), rows, note)


@no_unasked_bars()
def check_corners(
    machine: Machine,
    corners: Corners,
    *,
    executor: Any = None,
    workers: int | None = 0,
    progress: bool = False,
    **options: Any,
) -> CornerCheck:
    """Count the poles of each loop and the roots of the beam at every corner, with the settings as they are.

    Parameters
    ----------
    machine
        The machine at full current with no drift.
    corners
        The `Corners`: its currents and drifts.
    executor, workers
        As in `scan`. By default all runs in this process.
    progress
        Whether to show a progress bar.
    **options
        For `modes`, such as `model`.

    Returns
    -------
    CornerCheck
        One verdict, and the margins, modes and peak powers by corner.
    """
    check_machine("check_corners", machine)
    check_options("check_corners", modes, options)
    checks.instance("check_corners", "corners", corners, Corners, "Give one such as Corners(gain=0.1).")
    workers = checked_workers("check_corners", executor, workers)
    evaluator = Evaluator(machine, (), options, executor, workers, rough=True)
    listed, faults = corners.of_beam(machine), list[tuple[Verdict, float, str]]()
    loops: dict[str, dict[Corner, Margins]] = {station.name: {} for station in with_feedback(machine)}
    for name, by_corner in loops.items():
        for corner in corners.of_loop(machine, name):
            try:
                by_corner[corner] = loop = evaluator.margins((), name, corner)
            except (ValueError, ArithmeticError) as error:
                faults.append(("undecided", 0, f"at {corner}, {reason_of(error).rstrip('.')}"))
                continue
            if not loop.stable:
                faults.append((loop.verdict, 0, f"at {corner}, {loop_faults({name: loop})}"))

    beams = {}
    for corner, beam in tqdm(
        evaluator.beams((), [] if faults else listed, False), "corners", len(listed), disable=not progress
    ):
        beams[corner] = beam
        if beam.modes is None:
            faults.append(("undecided", 0, f"at {corner}, {beam.failure.rstrip('.')}"))
        elif not beam.stable:
            growth = f"mode {beam.modes.fastest.mode} grows at {beam.rate:.4g} 1/s"
            growth += aside(beam.modes.fastest_name)
            cause = growth if beam.modes.verdict == "unstable" and beam.rate > 0 else beam.modes.reason
            faults.append((beam.modes.verdict, beam.rate, f"at {corner}, {cause}"))
            if evaluator.is_long_uneven and beam.modes.verdict == "unstable":
                break
    found = {c: result for c in listed if c in beams and (result := beams[c].modes) is not None}
    active = [name for name, station in machine.stations.items() if station.kind == "active"]
    peaks = {name: {corner: beams[corner].peaks[name] for corner in found} for name in active}
    faults.append(("stable", 0, f"no root grows at any of the {len(listed)} corners"))
    verdict, _, reason = min(faults, key=lambda fault: (_WORST_FIRST.index(fault[0]), -fault[1]))
    return CornerCheck(verdict, reason, loops, found, peaks)
