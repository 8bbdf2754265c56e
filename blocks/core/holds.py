"""Where a slow block meets faster signals, and so needs a mean and a hold at its input.

Once its inputs are held, every signal of such a block is constant over its period, its output too.
"""

from collections import defaultdict
from collections.abc import Sequence

from .netlist import Domain, Netlist, Wire


def cut_at_entries(
    net: Netlist, domains: Sequence[Domain], others: Sequence[Domain]
) -> list[tuple[int, int]]:
    """Cut the fast signals off the entries of `domains`, which share one period. `net` is changed in place.

    Returns the (source, output) nodes of a hold for each cut. What comes from a block of the same period,
    through none of the `others`, is held already and passes as it is. So two such blocks in series, or in a
    loop, act as one.
    """
    entries = [entry for domain in domains for entry in domain.entries]
    feeding: dict[int, list[Wire]] = defaultdict(list)
    for wire in net.wires:
        feeding[wire.target].append(wire)
    origins = {element.output for element in net.elements} | set(net.inputs.values())
    ends = origins | {node for other in others for node in other.nodes}
    held = _held_nodes(net, domains, feeding, ends)
    cuts = []
    for entry in entries:
        sums = _sums_before(entry, feeding, held | ends)
        slow, fast = ({node: net.node() for node in sums} for _ in range(2))
        wires = [wire for node in sums for wire in feeding[node]]
        net.wires = [wire for wire in net.wires if wire.target != entry]
        net.wire(slow[entry], entry)
        is_fast = entry in origins
        for wire in wires:
            if wire.source in sums:
                for part in (slow, fast):
                    net.wire(part[wire.source], part[wire.target], wire.gain, wire.mirror)
            else:
                is_fast |= wire.source not in held
                part = slow if wire.source in held else fast
                net.wire(wire.source, part[wire.target], wire.gain, wire.mirror)
        net.inputs = {name: fast[entry] if node == entry else node for name, node in net.inputs.items()}
        if is_fast:
            cuts.append((fast[entry], net.node()))
            net.wire(cuts[-1][1], entry)
    return cuts


def _held_nodes(
    net: Netlist, domains: Sequence[Domain], feeding: dict[int, list[Wire]], ends: set[int]
) -> set[int]:
    """The nodes of `domains`, and those that follow from them alone with no memory, short of the `ends`."""
    held = {node for domain in domains for node in domain.nodes}
    sources = {node: {wire.source for wire in wires} for node, wires in feeding.items() if node not in ends}
    sources |= {step.output: set(step.sources) for step in net.steps if not step.law.states}
    while more := {node for node, needed in sources.items() if node not in held and needed <= held}:
        held |= more
    return held


def _sums_before(entry: int, feeding: dict[int, list[Wire]], ends: set[int]) -> list[int]:
    """`entry`, and the nodes that reach it by wires alone without passing one of the `ends`."""
    sums, seen = [entry], {entry}
    for node in sums:
        new = {wire.source for wire in feeding[node] if feeding[wire.source]} - ends - seen
        sums += sorted(new)
        seen |= new
    return sums
