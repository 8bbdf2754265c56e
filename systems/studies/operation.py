"""Designs the gap feedforward and the damper of a station for which a study states only the goal."""

from dataclasses import asdict
from typing import Annotated, Any

from pydantic import BeforeValidator

from ...blocks.core.checks import Unit
from ..design.damper import design_damper
from ..design.gaps.feedforward import Goal, with_gap_goals
from ..machine.machine import Machine
from .place import Place
from .schema import Real, Section, Text, Whole, read


class _GapSection(Section):
    goal: Text
    power_limit: Annotated[Real, Unit("W")] | None = None
    headroom: Real = Goal.headroom


class _DamperSection(Section):
    damping_time: Annotated[Real, Unit("s")]
    mode: Annotated[list[Whole], BeforeValidator(lambda v: v if isinstance(v, list) else [v])] = [0]


def asks_for_a_design(damper: Any) -> bool:
    """Whether a station's key `damper` gives a damping time, and not a block."""
    return (
        isinstance(damper, dict)
        and bool(damper.keys() & _DamperSection.model_fields)
        and "type" not in damper
    )


def with_designs(machine: Machine, stations: dict[str, Any], place: Place) -> tuple[Machine, dict[str, Any]]:
    """The machine with the designs that its `stations` ask for, and the gap's goals as `follow` takes them.

    The gap comes first, as its tables change the equilibrium and a damper does not.
    """
    goals, dampers = {}, {}
    for name, table in stations.items():
        if (gap := table.get("gap_feedforward")) is not None:
            with (where := place.at(name, "gap_feedforward")).blamed():
                goals[name] = Goal(
                    **dict(read(_GapSection, gap if isinstance(gap, dict) else {"goal": gap}, where))
                )
        if asks_for_a_design(table.get("damper")):
            dampers[name] = read(_DamperSection, table["damper"], place.at(name, "damper"))
    if goals:
        with (place.at(*goals, "gap_feedforward") if len(goals) == 1 else place).blamed():
            machine = with_gap_goals(machine, goals)
    for name, damper in dampers.items():
        with place.at(name, "damper").blamed():
            machine = design_damper(machine, name, damper.damping_time, damper.mode).machine
    return machine, {f"{name}.gap_feedforward": asdict(goal) for name, goal in goals.items()}
