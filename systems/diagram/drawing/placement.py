"""Where the nodes of a drawing go: a column for each, and a height."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx

from .figures import ELBOW, Figure, junction_size

_CLEARANCE = 12  # pixels between what shares a column


class Pin(NamedTuple):
    """One port of one node."""

    node: int
    port: str


@dataclass(eq=False)
class Link:
    """A wire. `lane` is the height at which it passes other columns, or runs back underneath."""

    source: Pin
    target: Pin
    gain: complex = 1
    returns: bool = False
    lane: float | None = None


@dataclass
class Scene:
    """Nodes and links. A node that is added with no figure is a summing junction."""

    figures: list[Figure] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    inputs: dict[str, int] = field(default_factory=dict)
    outputs: dict[str, int] = field(default_factory=dict)
    junctions: dict[int, list[Link]] = field(default_factory=dict)

    def add(self, figure: Figure | None = None) -> int:
        if figure is None:
            self.junctions[len(self.figures)] = []
        self.figures.append(figure or Figure(0, 0))
        return len(self.figures) - 1

    def link(self, source: Pin, target: Pin, gain: complex = 1) -> None:
        self.links.append(link := Link(source, target, gain))
        self.junctions.get(target.node, []).append(link)

    def is_round(self, junction: int) -> bool:
        """Whether a circle can take its wires: from the left, from above and from below."""
        links = self.junctions[junction]
        return len(links) <= 3 and sum(link.returns for link in links) <= 1


class Placement:
    """The `column` and `top` of each node, with the longest way from an input to an output on one line.

    With `flush`, inputs and outputs go in the outer columns, so that they can be wired from outside.
    """

    def __init__(self, scene: Scene, flush: bool) -> None:
        self.scene = scene
        self.top: dict[int, float] = {}
        self.taken: dict[int, list[tuple[float, float, Hashable]]] = defaultdict(list)
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(scene.figures)))
        graph.add_edges_from((link.source.node, link.target.node) for link in scene.links)
        main = _main_path(graph, scene)
        order = _forward_order(graph, [*main, *scene.inputs.values(), *graph], main)
        rank = {node: k for k, node in enumerate(order)}
        self.arriving: dict[int, list[Link]] = defaultdict(list)
        self.leaving: dict[int, list[Link]] = defaultdict(list)
        for link in scene.links:
            link.returns = rank[link.target.node] <= rank[link.source.node]
            if not link.returns:
                self.arriving[link.target.node].append(link)
                self.leaving[link.source.node].append(link)
        for node, links in scene.junctions.items():
            width, height = junction_size([link.gain for link in links], scene.is_round(node))
            scene.figures[node] = Figure(width, height, "", {"in": height / 2}, {"out": height / 2})
        self.column = self._columns(order, flush)
        self._place_all(main, order)

    def level(self, pin: Pin, side: str) -> float:
        """The height of a pin among a node's "inputs" or "outputs"."""
        return self.top[pin.node] + getattr(self.scene.figures[pin.node], side)[pin.port]

    def _columns(self, order: list[int], flush: bool) -> dict[int, int]:
        column: dict[int, int] = {}
        for node in order:
            start = int(flush and node not in self.scene.inputs.values())
            column[node] = max((column[link.source.node] + 1 for link in self.arriving[node]), default=start)
        if flush:
            outputs = self.scene.outputs.values()
            last = max((place + (node not in outputs) for node, place in column.items()), default=0)
            return column | dict.fromkeys(outputs, last)
        for node in reversed(order):
            if self.leaving[node] and len(self.arriving[node]) < len(self.leaving[node]):
                column[node] = min(column[link.target.node] for link in self.leaving[node]) - 1
        return column

    def _place_all(self, main: list[int], order: list[int]) -> None:
        for source, target in pairwise([-1, *main]):
            self._place(target, [link for link in self.arriving[target] if link.source.node == source])
        waiting = [node for node in order if node not in self.top]
        while waiting:
            touching = (node for node in waiting if self._anchors(node, self.arriving[node]))
            inner = (node for node in touching if node not in self.scene.inputs.values())
            fallback = next((node for node in waiting if self._anchors(node, [])), waiting[0])
            waiting.remove(node := next(inner, fallback))
            self._place(node, self.arriving[node])
        for link in self.scene.links:
            if not link.returns and link.lane is None:
                self._find_lane(link)

    def _anchors(self, node: int, arriving: list[Link]) -> list[float]:
        """The tops at which a wire from or to a placed node would be straight."""
        figure = self.scene.figures[node]
        sources = [link for link in arriving if link.source.node in self.top]
        tops = [self.level(link.source, "outputs") - figure.inputs[link.target.port] for link in sources]
        targets = [link for link in self.leaving[node] if link.target.node in self.top]
        return tops + [self._entry(link) - figure.outputs[link.source.port] for link in targets]

    def _entry(self, link: Link) -> float:
        """The best height from which to reach a link's target: a junction's second wire comes from above."""
        others = self.scene.junctions.get(link.target.node, [])
        is_second = any(
            other is not link and other.source.node in self.top for other in others if not other.returns
        )
        return self.level(link.target, "inputs") - ELBOW * is_second

    def _place(self, node: int, arriving: list[Link]) -> None:
        figure, columns = self.scene.figures[node], [self.column[node]]
        wanted, below = self._anchors(node, arriving) or [0], node in self.scene.outputs.values()
        self.top[node] = self._reserve(columns, wanted, figure.height, None, below)
        for link in arriving[:1]:
            if link.source.node in self.top:
                self._find_lane(link)

    def _find_lane(self, link: Link) -> None:
        between = range(self.column[link.source.node] + 1, self.column[link.target.node])
        wanted = [self.level(link.source, "outputs"), self._entry(link)]
        link.lane = self._reserve(between, wanted, 0, link.source)

    def _reserve(
        self, columns: Iterable[int], wanted: list[float], height: float, owner: Hashable, below: bool = False
    ) -> float:
        """The first of `wanted` that is free in all columns, or the nearest free top, above or `below`."""
        spans = [span for column in columns for span in self.taken[column]]
        others = [
            (low - _CLEARANCE - height, high + _CLEARANCE) for low, high, by in spans if not by or by != owner
        ]
        ends, bias = {edge for span in others for edge in span}, -8 if below else 8
        edges = sorted(ends, key=lambda y: (abs(y + bias - wanted[0]), y))
        shared = [low for low, _, by in spans if by and by == owner]
        top = next(y for y in [*wanted, *shared, *edges] if not any(low < y < high for low, high in others))
        for column in columns:
            self.taken[column].append((top, top + height, owner))
        return top


def _main_path(graph: Any, scene: Scene) -> list[int]:
    """The longest way from an input to the first output, taking blocks in the order that they were added."""

    def order(node: int) -> int:
        return next(iter(graph[node])) if node in scene.junctions and graph[node] else node

    paths: list[list[int]] = [[]]
    for output in list(scene.outputs.values())[:1]:
        for source in scene.inputs.values():
            tree = nx.dfs_tree(graph, source, sort_neighbors=lambda nodes: sorted(nodes, key=order))
            paths += [nx.shortest_path(tree, source, output)] if output in tree else []
    return max(paths, key=len)


def _forward_order(graph: Any, starts: list[int], main: list[int]) -> list[int]:
    """An order in which only wires that close a loop point backwards, and none on the main path does."""
    search = nx.DiGraph({-1: starts})
    search.add_edges_from([*pairwise(main), *graph.edges])
    finished = list(nx.dfs_postorder_nodes(search, -1))[:-1]
    rank = {node: k for k, node in enumerate(finished)}
    forward = nx.DiGraph([(source, target) for source, target in graph.edges if rank[source] > rank[target]])
    forward.add_nodes_from(graph)
    return list(nx.lexicographical_topological_sort(forward, key=lambda node: -rank[node]))
