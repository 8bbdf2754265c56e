"""What moves a station's set point and its constant drive: the damper, and the tables for a gap.

These blocks go between a diagram's inputs and whatever read them, so any topology can have them.
"""

from dataclasses import dataclass

import numpy as np

from ....blocks import Block, Conjugate, FeedForward, Gain, StepBlock
from ....blocks.core import checks
from ....blocks.core.block import single_ported
from ....blocks.core.step_block import Parameters, State
from ...diagram.connections import Connection, Terminal
from ...diagram.diagram import Diagram

BEAM_PHASE = "beam_phase"
"""The input that the damper reads: the beam's phase in rad at the carrier, from its steady value."""
PARTS = ("damper", "set_point_table", "drive_table")
"""The fields of a `Station` that this file wires."""
_ADDED_NAMES = {*PARTS, "damper_modulator", BEAM_PHASE}
_ROUNDED_MEAN = 1e-6
"""Of the voltage: the mean that a table of deviations may have from being written to whole volts."""
_STEADY_PORTS = {"set_point": ("reference",), "bias": ("reference", "bias")}
"""The standard diagram's ports that take a constant: a tuner's references, and what a polar loop turns."""

Samples = tuple[complex, ...]


@dataclass(frozen=True)
class PhaseShifter(StepBlock):
    """y = in (1 + i phase), from the real part of `phase`.

    A damper with no filter passes each bunch on as one tall pulse. Added in quadrature, that has the effect
    of a small phase that lasts until the next bunch, where exp(i phase) would wrap around.
    """

    ports = ("in", "phase")

    @staticmethod
    def step(state: State, p: Parameters, u: complex, phase: complex) -> complex:
        return u * complex(1, phase.real)


def checked(
    owner: str, name: str, part: object, custom: Diagram | None, voltage: float | None
) -> Block | Samples:
    """One of the `PARTS` as a station keeps it, if it fits that station's `custom` diagram and `voltage`."""
    if custom is not None:
        if name != "drive_table" and "set_point" not in custom.inputs:
            raise ValueError(f"{owner}: a {name} needs a diagram with an input for the set point. Add one.")
        for taken in _ADDED_NAMES & {*custom.blocks, *custom.inputs}:
            raise ValueError(f"{owner}: a {name} needs the name {taken!r}. Rename that in the diagram.")
    if name == "damper":
        return single_ported(part)
    table = checks.vector(owner, name, part)
    if name == "set_point_table" and abs(table.mean()) > _ROUNDED_MEAN * (voltage or abs(table).max()):
        raise ValueError(
            f"{owner}: the set_point_table has a mean of {table.mean():.4g} V. Take that off, and put it "
            "into voltage and phase."
        )
    return tuple(table.tolist())


def modulated(
    diagram: Diagram,
    damper: Block | None,
    set_point_table: Samples | None,
    drive_table: Samples | None,
    standard: bool,
) -> Diagram:
    """Add those parts that are not None to `diagram`, which is a `standard` one or a user's own."""
    if drive_table is not None and "bias" not in diagram.inputs:
        # Without a bias, the constant drive is added to the beam current.
        wires = [
            wire._replace(source=Terminal("input", "bias")) for wire in _readers(diagram, "beam_current")
        ]
        diagram.input("bias").rewire(add=wires)
    for port, name, table in (
        ("set_point", "set_point_table", set_point_table),
        ("bias", "drive_table", drive_table),
    ):
        if table is not None:
            # The bias and the set point own the means: an integrator would find no rest with any other.
            _insert(diagram, port, name, FeedForward(np.subtract(table, np.mean(table)).tolist()), standard)
    if damper is not None:
        # With no controller, the drive is all that holds the set point.
        port = "bias" if standard and "controller" not in diagram.blocks else "set_point"
        _insert(diagram, port, "damper_modulator", PhaseShifter(), standard)
        diagram.add("damper", damper).input(BEAM_PHASE, to="damper")
        diagram.connect("damper", "damper_modulator.phase")
    return diagram


def pickup_gains(beam_current: complex) -> tuple[complex, complex]:
    """The direct and the mirror gain in rad/A of φ = Im(δI_b / I_b), at the steady phasor I_b in A.

    The beam's current is a train of pulses, so each bunch counts by its charge, and a gap reads zero.
    """
    direct = 1 / (2j * beam_current) if beam_current else 0j
    return direct, direct.conjugate()


def beam_phase_pickup(beam_current: complex) -> Block:
    """The same as a block, from a change of the beam current in A to the beam's phase in rad."""
    return (1 + Conjugate()) * Gain(pickup_gains(beam_current)[0])


def _insert(diagram: Diagram, port: str, name: str, block: Block, standard: bool) -> None:
    """Let the readers of the input `port` read it through `block`."""
    wires = [w for w in _readers(diagram, port) if not (standard and w.target_port in _STEADY_PORTS[port])]
    diagram.add(name, block).input(port, to=name)
    diagram.rewire(wires, [wire._replace(source=name, source_port="out") for wire in wires])


def _readers(diagram: Diagram, port: str) -> list[Connection]:
    return [wire for wire in diagram.connections if wire.source == Terminal("input", port)]
