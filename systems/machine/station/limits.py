"""The largest steady current that a station can drive into a cavity, from the blocks that have a limit."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import networkx as nx

from ....blocks import Saturation
from ....blocks.core.block import Circuit
from ....blocks.core.netlist import Netlist, StepElement
from .cavities import CavityPart, SignalFlow


class Bound(NamedTuple):
    """The `largest` magnitude of a steady signal, which may be infinite, and the `limiters` that set it."""

    largest: float = math.inf
    limiters: tuple[StepElement, ...] = ()


def drive_bounds(
    net: Netlist,
    cavities: Sequence[CavityPart],
    flow: SignalFlow,
    inputs: Collection[int],
    limiters: Collection[int],
) -> list[Bound]:
    """The bound on the `drive` of each of the `cavities`, without the beam's part.

    A signal is a sum over the outputs of nonlinear blocks, the cavities' voltages and the `inputs`, each with
    its gain at the carrier. It is bounded if all of those that reach it are among the `limiters`.
    """
    steps = {step.output: step for step in net.steps if not step.law.transparent}
    sources = {*steps, *(cavity.element.output for cavity in cavities), *inputs}
    linear = net.copy()
    linear.elements = [e for e in net.elements if not isinstance(e, StepElement) and e.output not in sources]
    for step in net.steps:
        if step.law.transparent:
            linear.wire(step.sources[0], step.output)
    paths = nx.restricted_view(
        flow.graph, [], [(node, k) for k, step in steps.items() for node in step.sources]
    )

    def bound(node: int, passed: set[int]) -> Bound:
        largest, found = 0.0, ()
        for source in sorted(sources & {node, *nx.ancestors(paths, node)}):
            path = Circuit(linear.between(source, node), "path to a cavity")
            if not (gain := float(abs(path.response(0)) + abs(path.mirror_response(0)))):
                continue
            if source not in limiters or source in passed:
                return Bound()
            own = Bound((step := steps[source]).law.largest_output(), (step,))
            if isinstance(step.law, Saturation):
                # It gives no more than it gets, so a tighter limit before it counts.
                own = min(own, bound(step.sources[0], passed | {source}), key=lambda each: each.largest)
            largest, found = largest + gain * own.largest, found + own.limiters
        return Bound(largest, found)

    return [bound(cavity.drive, set()) if limiters else Bound() for cavity in cavities]
