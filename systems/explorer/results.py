"""What is worked out for one setting of the sliders: a station's loop at once, and the beam later."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...blocks import Block, feedback
from ...blocks.core.arrays import Complex, Integers, Real
from ..analysis.margins.closed_loop import bandwidth_of
from ..analysis.margins.grid import frequency_grid
from ..analysis.margins.margins import Margins, margins
from ..analysis.verdicts import Verdict
from ..design.assessment import running_loop
from ..design.check import check, spread
from ..display.tables import Table, quantity
from ..machine.machine import Machine
from ..machine.station.station import Station

Band = tuple[float, float]
"""(lowest, highest) in Hz from the carrier."""
_NAMES = {"gain, up": "gain margin", "gain, down": "lower gain margin"}


class Curve(NamedTuple):
    """A response: the frequencies in Hz, and the values by (frequency, branch)."""

    frequency: Real
    values: Complex


@dataclass(eq=False)
class Loop:
    """A loop `gain`, and for a `station` its closed-loop `impedance`. A passive station has only that."""

    gain: Block | None
    impedance: Block | None = None
    station: Station | None = None
    _grids: dict[tuple[int, Band], Real] = field(default_factory=dict)

    @classmethod
    def of(cls, station: Station, beam_current: complex) -> "Loop":
        """As `check` takes it: sampled if the station is, and linearised at this phasor in A."""
        gain = running_loop(station, beam_current) if station.has_feedback else None
        return cls(gain, station.impedance(station.sample_time is not None, beam_current), station)

    @cached_property
    def margins(self) -> Margins | None:
        """Those of the loop gain, if there is one."""
        return None if self.gain is None else margins(self.gain)

    @cached_property
    def table(self) -> Table:
        """A row for each margin and for the bandwidth, or for an unstable loop its distance from -1."""
        if self.gain is None or (found := self.margins) is None:
            return Table("", (), ())
        if not found.stable:
            return Table("", (), [("margins", "none"), ("least |1 + L|", f"{found.closest_approach:.3g}")])
        rows = [
            (_NAMES.get(str(name), f"{name} margin"), f"{value} at {at}" if at else value)
            for name, value, at in found.table().rows
            if at or name != "gain, down"
        ]
        with suppress(ValueError):  # A loop with no gain at the carrier has no bandwidth.
            width = bandwidth_of(feedback(self.gain))
            rows.append(("bandwidth", quantity(width, "Hz") if width < np.inf else "no limit"))
        return Table("", (), rows)

    def grid(self, block: Block, band: Band, step: float) -> Real:
        """`frequency_grid` of one of its blocks. A pinned loop is drawn again and again, so it is kept."""
        if (key := (id(block), band)) not in self._grids:
            self._grids[key] = frequency_grid(block, band, step)
        return self._grids[key]


@dataclass(frozen=True)
class Beam:
    """What the widget shows of a `check`. It is small, as it comes from another process.

    `currents` has the beam's phasor in A at each station, and `rates` the growth rate in 1/s of each of the
    `modes`. `damping` is the rate of radiation damping in 1/s.
    """

    verdict: Verdict
    reason: str
    table: Table = Table("", (), ())
    currents: dict[str, complex] = field(default_factory=dict)
    modes: Integers = field(default_factory=lambda: np.zeros(0, np.intp))
    rates: Real = field(default_factory=lambda: np.zeros(0))
    damping: float = 0
    warnings: tuple[str, ...] = ()


def judged(machine: Machine) -> Beam:
    """The verdict of `check`, with the fastest mode, the bunch length and each station's power."""
    result, rows = check(machine), []
    state, found = result.equilibrium, result.modes
    if found is not None and found.resolution and not found.growth_rate.any():
        rows.append(("growth rate", f"below {found.resolution:.2g} 1/s"))
    elif found is not None:
        mode, rate, frequency = found.fastest
        rows += [
            ("fastest mode", f"{mode}, at {quantity(frequency, 'Hz')}"),
            ("its growth rate", f"{rate:.4g} 1/s"),
        ]
    if state is not None:
        rows.append(("rms length", spread(state.bunch_length, machine.ring)))
        for name, point in state.stations.items():
            if machine.stations[name].kind == "passive":
                rows.append((f"{name}: voltage", quantity(abs(point.voltage), "V")))
            elif machine.stations[name].kind == "active":
                powers = (quantity(power, "W") for power in (point.generator_power, point.peak_power))
                rows.append((f"{name}: generator", ", peak ".join(dict.fromkeys(powers))))
    for name, loop in result.margins.items():
        rows.append((f"{name}: modulus", f"{loop.modulus:.3g}" if loop.stable else loop.verdict))
    table = Table("", (), rows, state.branch if state else "")
    currents = {name: point.beam_current for name, point in state.stations.items()} if state else {}
    if found is None:
        return Beam(result.verdict, result.reason, table, currents)
    order = np.argsort(found.mode)
    return Beam(
        result.verdict,
        result.reason,
        table,
        currents,
        found.mode[order],
        found.growth_rate[order],
        found.damping_rate,
    )
