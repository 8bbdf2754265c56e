"""Strongly connected components and reachability, for directed graphs whose nodes are numbers."""

from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray


def ordered_components(predecessors: Sequence[Iterable[int]]) -> list[list[int]]:
    """The strongly connected components, each after all those that feed it."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(predecessors)))
    graph.add_edges_from((source, node) for node, sources in enumerate(predecessors) for source in sources)
    condensed = nx.condensation(graph)
    return [sorted(condensed.nodes[group]["members"]) for group in nx.topological_sort(condensed)]


def reachable(feeds: NDArray[np.bool_], start: Any) -> NDArray[np.bool_]:
    """The nodes that `start` reaches, where feeds[i, j] says that j feeds i."""
    reached, front = start.copy(), start
    while front.any():
        front = feeds[:, front].any(axis=1) & ~reached
        reached |= front
    return reached
