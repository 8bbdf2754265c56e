"""The work of one sample: the order of its step functions, and the inner signals that are computed once."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import networkx as nx

from ...blocks.core.elimination import eliminate
from ...blocks.core.netlist import Lag, Netlist, StepElement, ordered_components, sources_of

Call = StepElement | Lag
"""What is run in its turn within a sample: a step function, or a slow block's sampler."""


def ordered_steps(net: Netlist) -> list[tuple[int, Call]]:
    """The step functions and samplers, each after those whose output it needs in the same sample."""
    steps = {
        column: element
        for column, element in enumerate(net.elements)
        if isinstance(element, StepElement) or (isinstance(element, Lag) and element.holds)
    }
    if not steps:
        return []
    static = eliminate(net)
    needs = static.has_direct | static.has_mirror
    graph = nx.DiGraph()
    graph.add_nodes_from(steps)
    for column, step in steps.items():
        if _has_feedthrough(step):
            read = list(sources_of(step))
            graph.add_edges_from((other, column) for other in steps if needs[read, other].any())
    if not nx.is_directed_acyclic_graph(graph):
        raise ValueError(_cycle_message(net, list(steps.values()), steps[nx.find_cycle(graph)[0][0]]))
    return [(column, steps[column]) for column in nx.lexicographical_topological_sort(graph)]


def _has_feedthrough(step: Call) -> bool:
    return isinstance(step, Lag) or step.law.feedthrough


def _cycle_message(net: Netlist, steps: list[Call], step: Call) -> str:
    graph = nx.DiGraph((wire.source, wire.target) for wire in net.wires)
    graph.add_edges_from((node, s.output) for s in steps if _has_feedthrough(s) for node in sources_of(s))
    paths = nx.single_source_shortest_path(graph, step.output)
    names = net.names_of(min((paths[node] for node in sources_of(step) if node in paths), key=len))
    blocks = [name for name in names if not name.endswith((".in", ".out"))]
    cycle = " -> ".join(map(repr, [*blocks, *blocks[:1]])) or "of a feedback expression"
    kind = "slow" if isinstance(step, Lag) else "nonlinear"
    return (
        f"The loop {cycle} has no delay, and passes the {kind} block {step.label}, so it cannot be "
        "stepped. Put a Delay of one sample in it."
    )


def with_shared_nodes(net: Netlist, outputs: Sequence[int]) -> tuple[Netlist, dict[str, int]]:
    """The netlist with each shared node's wires fed from a new input, and the node of each such input.

    A shared node is an inner signal that the code computes once. Solving all wires gives each needed node as
    one sum over the states, which for a chain of n filters has n² terms. Keeping the nodes where a long sum
    branches brings that back to n.
    """
    read = frozenset({*outputs, *(node for element in net.elements for node in sources_of(element))})
    shared = _shared_nodes(net.size, tuple(wire[:2] for wire in net.wires), read)
    result, stand_ins = net.copy(), {}
    for node in shared:
        stand_ins[node] = result.inputs[f"\0{node}"] = result.node()
    result.wires = [wire._replace(source=stand_ins.get(wire.source, wire.source)) for wire in result.wires]
    return result, {f"\0{node}": node for node in shared}


@lru_cache(maxsize=32)
def _shared_nodes(size: int, wires: tuple[tuple[int, int], ...], read: frozenset[int]) -> list[int]:
    """They depend on the topology alone, so a ramp of a gain finds them once. `read` are the nodes in use."""
    feeding: list[list[int]] = [[] for _ in range(size)]
    for source, target in wires:
        feeding[target].append(source)
    components = ordered_components(feeding)
    uses = Counter(read)
    for component in reversed(components):
        if any(uses[node] for node in component):
            uses.update({source for node in component for source in feeding[node]})

    terms: dict[int, set[int]] = {}
    shared = []
    for component in components:
        outside = {source for node in component for source in feeding[node]} - set(component)
        summed = set().union(*(terms[source] for source in outside)) or {component[0]}
        in_loop = len(component) > 1 or component[0] in feeding[component[0]]
        for node in component:
            terms[node] = summed
            if not in_loop and len(summed) * uses[node] > len(summed) + uses[node] - 1:
                terms[node] = {node}
                shared.append(node)

    return shared
