"""A station as it was measured, beside its design."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....blocks import Block
from ...analysis.fits.result import Fit, number_text
from ...analysis.fits.unknowns import Values
from ...display.tables import Table, quantity
from ...machine.parameters import parameter, parameter_unit
from ...machine.station.station import Station

GAINS = ("kp", "ki", "kd", "gain", "k", "comb_gain")
"""The last words of the names of gains."""

_ANGLES = ("phase", "loop_phase", "angle")
# Noise alone puts a value this many standard errors from the design in three fits of a thousand.
_SIGNIFICANT = 3


@dataclass(frozen=True, repr=False, eq=False)
class StationFit(Fit):
    """The `Fit` of a station's numbers. `with_parameters(machine, result.settings)` puts them in a machine.

    Parameters
    ----------
    station : Station
        The station as it was measured.
    design : Station
        The station that was given.
    sampled : bool
        Whether the model is the sampled loop. The fitted delays may have any length. `block` and `station`
        round them to whole samples, as tracking does.
    loop : Block
        The loop gain as it was measured. If rounding would change a delay by more than 1%, it is the
        continuous loop, delayed by the one sample that sampling adds.
    held : tuple of str
        The usual parameters that the sweep could not fix, and that keep the design's values.
    """

    station: Station
    design: Station
    sampled: bool
    loop: Block
    held: tuple[str, ...] = ()

    @property
    def settings(self) -> Values:
        """The fitted values by their full names, which mean this station alone in any machine."""
        return {full: value for name, value in self.values.items() for full in parameter(self.design, name)}

    def table(self) -> Table:
        """The values and their errors beside the design's, with units."""
        rows, table, notes = [], super().table(), []
        for name in self.values:
            designed = value_in(self.design, name)
            rows.append((name, *self.texts(name), "" if designed is None else self.with_unit(name, designed)))
        if time := self.design.sample_time:
            sample = quantity(time, "s")
            notes.append(
                f"Sampling delays the loop by a further {sample}."
                if self.sampled
                else f"The model is the continuous loop; the sampled one is later by {sample}."
            )
        if self.held:
            notes.append(f"The sweep cannot fix {', '.join(self.held)}: kept as designed.")
        note = " ".join([*notes, table.note]).strip()
        return replace(table, header=(*table.header, "design"), rows=rows, note=note)

    def corrections(self) -> Table:
        """What to change in the hardware to get back to the design, where it is three errors or more away."""
        rows = []
        for name, value in self.values.items():
            if (designed := value_in(self.design, name)) is None:
                continue
            step, last = designed - value, name.removesuffix("_deg").rpartition(".")[2]
            if last in _ANGLES:
                step = math.remainder(step, 360 if name.endswith("_deg") else 2 * math.pi)
            if abs(step) <= _SIGNIFICANT * self.errors[name]:
                continue
            if last in GAINS and designed and value:
                factor = designed / value
                turn = f" and turn by {np.angle(factor, deg=True):+.4g} deg" if np.angle(factor) else ""
                change = f"multiply by {abs(factor):.4g} ({20 * math.log10(abs(factor)):+.3g} dB){turn}"
            else:
                change = f"change by {'+' * (step.real >= 0)}{self.with_unit(name, step)}"
            rows.append((name, change))
        note = "" if rows else "Nothing: every value is within three standard errors of it."
        if any(name.endswith(("coupling", "q0")) for name, _ in rows):
            note = (
                "Gains are loop gains, which the cavity's loading changes. Set that first, and sweep again."
            )
        return Table("To get back to the design", (), rows, note)

    def with_unit(self, name: str, value: complex, digits: int = 4) -> str:
        """A `value` of the parameter `name` as text with so many `digits`, and with its unit."""
        if is_angle(name):
            return number_text(math.degrees(value.real), "deg", digits)
        return number_text(value, (parameter_unit(name).name or "").replace("ohm", "Ohm"), digits)


def value_in(station: Station, name: str) -> Any:
    """The number in `station` that the parameter `name` stands for; None if it is not set."""
    (value,) = parameter(station, name).values()
    return value


def is_angle(name: str) -> bool:
    """Whether a station's parameter `name` is an angle in rad."""
    return name.rpartition(".")[2] in _ANGLES
