"""The cavities in a station's netlist, and the paths that lead to them and from them."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import networkx as nx

from ....blocks import Cavity
from ....blocks.core.elimination import StaticMap
from ....blocks.core.netlist import Netlist, Pole, sources_of


@dataclass(frozen=True)
class CavityPart:
    """A resonance of a station's cavities: dV/dt = (λ + 2πi tuner) V + σ R_L (I_g + I_b).

    Parameters
    ----------
    name
        That of the diagram's block, with a number if the block holds several cavities.
    block
        The `Cavity` as it was given; None for a resonance that is written as a transfer function.
    element
        The pole in the station's netlist. Its output is V / `to_voltage`.
    from_beam, to_voltage
        The gains before and after that pole. Their product is σ R_L, in ohm/s.
    drive
        The node of all that drives the pole but for the beam and the tuner, in the unit of the pole's source.
    probe
        The node from which the rest of the diagram reads the pole's output.
    tuner
        The node of the extra detuning in Hz, or None.
    share
        Its share of the voltage that a diagram adds after its cavities, as one does that works on the
        deviation from the set point. It is 0 for a cavity that no generator drives.
    weight
        Its share of the impedance that the generators drive. It is the `share`, but for a mode that the
        generator drives otherwise than the beam does.
    """

    name: str
    block: Cavity | None
    element: Pole
    from_beam: complex
    to_voltage: complex
    drive: int
    probe: int
    tuner: int | None
    share: complex = 0
    weight: complex = 0

    @property
    def pole(self) -> complex:
        """λ = -σ + iΔω about the carrier, in 1/s."""
        return self.element.pole

    @property
    def residue(self) -> complex:
        """σ R_L in ohm/s: with the loops open, Z(s) is the sum of residue / (s - pole)."""
        return self.from_beam * self.to_voltage

    @property
    def impedance(self) -> complex:
        """Z(0) in ohm, with the loops open and the tuner at zero."""
        return self.residue / -self.pole

    def as_seen(self, carrier: float) -> Cavity:
        """The cavity that the beam meets, about the `carrier` in Hz. A gain of 4 after it makes it four."""
        if self.block is None:
            decay, detuning = -self.pole.real, self.pole.imag / (2 * math.pi)
            quality = math.pi * (carrier + detuning) / decay
            return Cavity(carrier, abs(self.residue) / decay, quality, 0, detuning)
        scale = abs(self.residue) / self.block.residue
        return (
            self.block
            if scale == 1
            else replace(self.block, shunt_impedance=scale * self.block.shunt_impedance)
        )


def find_poles(net: Netlist, static: StaticMap, owner: str) -> list[CavityPart]:
    """The poles of `net` that are `Cavity` blocks, or that the beam drives and feels.

    `static` is `eliminate(net)`. Each `drive` still holds the beam's part.
    """
    voltage = net.outputs["voltage"]
    beam = len(net.elements) + list(net.inputs).index("beam_current")
    blocks = {part.nodes["voltage"]: part for part in net.parts if isinstance(part.block, Cavity)}
    found = []
    for k, pole in enumerate(net.elements):
        if isinstance(pole, Pole):
            block, nodes, name = blocks.get(
                pole.output, (None, {"drive": pole.source, "probe": pole.output}, "")
            )
            gains = complex(static.direct[pole.source, beam]), complex(static.direct[voltage, k])
            if block is not None or all(gains):
                ends = nodes["drive"], nodes["probe"], nodes.get("tuner")
                found.append(CavityPart(name or "cavity", block, pole, *gains, *ends))
    if (
        not any(pole.residue for pole in found)
        or static.direct[voltage, beam]
        or static.mirror[voltage].any()
    ):
        raise ValueError(
            f"{owner}: the beam current must reach the voltage through continuous Cavity blocks, with "
            "gains at most in between. Wire the beam current to the cavity, and the cavity to the voltage."
        )
    return found


class SignalFlow:
    """Which node of `net` feeds which, with the loops cut at its `cavities`.

    Attributes
    ----------
    graph
        An edge for each wire and each element. `acting` is the same without the wires of gain 0.
    to_drives
        The nodes that lead to the drive of a cavity.
    """

    def __init__(self, net: Netlist, cavities: Collection[CavityPart]) -> None:
        cut = {cavity.element.output for cavity in cavities}
        self.acting = nx.DiGraph((w.source, w.target) for w in net.wires if w.gain or w.mirror)
        self.acting.add_nodes_from(range(net.size))
        self.acting.add_edges_from(
            (n, e.output) for e in net.elements if e.output not in cut for n in sources_of(e)
        )
        self.graph = nx.DiGraph(self.acting)
        self.graph.add_edges_from((wire.source, wire.target) for wire in net.wires)
        self.to_drives = self.before(cavity.drive for cavity in cavities)

    def after(self, nodes: Iterable[int]) -> set[int]:
        """The `nodes`, and all that they feed."""
        return {found for node in nodes for found in (node, *nx.descendants(self.graph, node))}

    def before(self, nodes: Iterable[int]) -> set[int]:
        """The `nodes`, and all that feed them."""
        return {found for node in nodes for found in (node, *nx.ancestors(self.graph, node))}
