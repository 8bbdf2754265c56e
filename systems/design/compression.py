"""Where on its `GainCurve` each amplifier works, and what that does to its loops."""

from typing import NamedTuple

import numpy as np

from ...blocks import GainCurve
from ...blocks.core.arrays import Real
from ..analysis.margins.margins import Margins
from ..display.tables import Table
from ..dynamics.stationary.equilibrium import Equilibrium
from .amplitude_phase import amplitude_phase_margins

_STEP = 1e-6
"""The relative step of the drive for a curve's slopes."""


class WorkingPoint(NamedTuple):
    """A `curve`, and the size in A of its drive: for the `mean` beam, and in each sample `along_turn`."""

    curve: GainCurve
    mean: float
    along_turn: Real

    def gains(self) -> tuple[float, float, float]:
        """For small signals: the gain in amplitude, that in phase, and d(phase)/d(ln drive) in rad."""
        size = min(max(self.mean, _STEP * self.curve.drive[-1]), self.curve.drive[-1])
        below, output = self.curve.at([size * (1 - _STEP), size])
        change = (1 - below / output) / _STEP
        return change.real * abs(output) / size, abs(output) / size, change.imag


def working_points(state: Equilibrium, name: str) -> list[WorkingPoint]:
    """That of each `GainCurve` in the station `name`."""
    return [
        WorkingPoint(curve, float(abs(tangent.point[0])), np.abs(tangent.point[0] + changes[0]))
        for tangent, changes, _ in state.ripples[name].excursions
        if isinstance(curve := tangent.law.step.law, GainCurve)
    ]


def compression_tables(state: Equilibrium) -> list[Table]:
    """The amplifiers' working points, and the margins there for amplitude and phase; none without a curve."""
    points, margins = [], []
    for name, station in state.machine.stations.items():
        for point in (own := working_points(state, name)):
            (slope, ratio, turn), curve = point.gains(), point.curve
            share = abs(curve.at(min(point.mean, curve.drive[-1]))) / curve.largest_output()
            points.append(
                (name, f"{share**2:.0%}", f"{slope:.3g}", f"{ratio:.3g}", f"{np.degrees(turn) / 100:.3g}°")
            )
        if own and station.controller is not None:
            current, sampled = state.stations[name].beam_current, station.sample_time is not None
            found = amplitude_phase_margins(station, sampled=sampled, beam_current=current)
            margins += [(name, loop, *_cells(each)) for loop, each in zip(found._fields, found, strict=True)]
    header = ("station", "of its peak power", "gain in amplitude", "gain in phase", "turn for 1% of drive")
    tables = [
        Table("Amplifiers at their working point", header, points, "A linear amplifier has gains of 1."),
        Table(
            "Margins at the working point",
            ("station", "loop", "gain margin", "phase margin", "min |1 + L|"),
            margins,
            "Each is for that loop alone, with the other closed, and without the beam's response.",
        ),
    ]
    return [table for table in tables if table.rows]


def _cells(found: Margins) -> tuple[str, str, str]:
    if not found.stable:
        return found.verdict, "none", ""
    gain = "no limit" if found.gain_frequency is None else f"× {found.gain:.3g}"
    return (
        gain,
        "no limit" if found.phase_frequency is None else f"{found.phase_deg:.3g}°",
        f"{found.modulus:.3g}",
    )
