"""The course of each wire: level in the columns, upright in the channels between them, returns underneath.

A drawing that is too wide is then folded into rows, as a line of text is. It is cut between two columns,
where only level wires pass. Those run on as a ribbon: down at the right, back beneath the row, and down at
the left into the next. So folding adds no crossing.
"""

from bisect import bisect
from collections import defaultdict
from copy import copy
from dataclasses import dataclass, field
from itertools import combinations, count, pairwise, permutations

import networkx as nx

from .figures import ELBOW, PITCH, RADIUS, Point
from .placement import Link, Pin, Placement, Scene

_TRACK = 11  # pixels between upright wires
_MARGIN = 12  # pixels from a column to the first of them: room for an arrowhead
_NEAR = 5  # pixels within which two wires look like one
_BEYOND_COLUMN = 2  # pixels from a column's edge to a cut, which is short of the first upright wire
_PITCH = 10  # pixels between the wires of a ribbon
_WIRE_COST = 0.1  # of a row: a cut through fewer wires is worth rows of less even length


@dataclass(eq=False)
class _Track:
    """An upright stretch in a channel. It is entered from the left at `start`, and left at the `ends`."""

    start: float
    ends: set[float] = field(default_factory=set)
    before: "_Track | None" = None
    x: float = 0

    def points(self, end: float) -> list[Point]:
        lead = self.before.points(self.start) if self.before else []
        return [*lead, (self.x, self.start), (self.x, end)]

    @property
    def is_straight(self) -> bool:
        return self.ends == {self.start}


class Layout:
    """The top left `corner` of each node and the `course` of each link, from (0, 0) to (width, height)."""

    def __init__(self, scene: Scene, flush: bool) -> None:
        self.scene, self.placed = scene, Placement(scene, flush)
        self._channels: dict[int, dict[tuple[Pin, float], _Track]] = defaultdict(dict)
        self._lay_returns()
        self._entry = {link: self.placed.level(link.target, "inputs") for link in scene.links}
        for node in scene.junctions:
            self._share_out_entries(node)
        tracks = {link: self._tracks(link) for link in scene.links}
        left = self._lay_columns()
        levels = [y for channel in self._channels.values() for track in channel.values() for y in track.ends]
        spans = [(top, top + scene.figures[node].height) for node, top in self.placed.top.items()]
        levels += [y for span in spans for y in span]
        levels += [y - 16 for link, y in self._entry.items() if link.target.node in scene.junctions]
        highest = min(levels, default=0)
        self.height = max(levels, default=0) - highest
        self.corner = {node: (left[node], top - highest) for node, top in self.placed.top.items()}
        self.course = {
            link: _simplified([(x, y - highest) for x, y in self._course(link, tracks[link], left)])
            for link in scene.links
        }

    def _lay_returns(self) -> None:
        """One lane for each source, the short ones nearest."""
        column, returning = self.placed.column, [link for link in self.scene.links if link.returns]
        lowest = max((high for spans in self.placed.taken.values() for _, high, _ in spans), default=0)
        returning.sort(key=lambda link: column[link.source.node] - column[link.target.node])
        sources = list(dict.fromkeys(link.source for link in returning))
        for link in returning:
            link.lane = lowest + 16 * (1 + sources.index(link.source))

    def _share_out_entries(self, node: int) -> None:
        """Give each wire of a junction its own height, in the order in which they come."""
        links = sorted(self.scene.junctions[node], key=lambda link: link.lane or 0)
        middle = self._entry[links[0]]
        if self.scene.is_round(node):
            choices = list(combinations((middle - ELBOW, middle, middle + ELBOW), len(links)))
        else:
            choices = [tuple(middle + PITCH * (k - (len(links) - 1) / 2) for k in range(len(links)))]

        def detour(levels: tuple[float, ...]) -> float:
            return sum(abs(y - (link.lane or 0)) for link, y in zip(links, levels, strict=True))

        self._entry.update(zip(links, min(choices, key=detour), strict=True))
        for link in links if self.scene.is_round(node) else ():
            self._straighten(link, middle)

    def _straighten(self, link: Link, middle: float) -> None:
        """Let a wire turn straight into the top or bottom of a circle, if nothing lies in its way."""
        lane, entry = link.lane or 0, self._entry[link]
        if entry != middle and (lane - entry) * (entry - middle) > 0:
            low, high = sorted((lane, entry))
            taken = self.placed.taken[self.placed.column[link.target.node]]
            others = [span for span in taken if not span[0] < middle < span[1]]
            if all(bottom < low - 2 * _NEAR or top > high + 2 * _NEAR for top, bottom, _ in others):
                taken.append((low, high, None))
                self._entry[link] = lane

    def _tracks(self, link: Link) -> list[tuple[_Track, float]]:
        """A link's tracks, each with the height at which it leaves. Channel k follows column k."""
        start, lane, end = self.placed.level(link.source, "outputs"), link.lane or 0, self._entry[link]
        first, last = self.placed.column[link.source.node], self.placed.column[link.target.node] - 1
        steps = [(first, start, end)] if first == last else [(first, start, lane), (last, lane, end)]
        used = []
        for channel, entered, leaves in steps:
            track = self._channels[channel].setdefault((link.source, entered), _Track(entered))
            track.ends.add(leaves)
            used.append((track, leaves))
        return used

    def _lay_columns(self) -> dict[int, float]:
        """Set the x of each track and the width, and return the left edge of each node."""
        left: dict[int, float] = {}
        x, column, figures = 0.0, self.placed.column, self.scene.figures
        last = max(column.values(), default=0)
        for index in range(-1, last + 1):
            nodes = [node for node, place in column.items() if place == index]
            width = max((figures[node].width for node in nodes), default=0)
            for node in nodes:
                share = 0.5 if figures[node].inputs and figures[node].outputs else bool(figures[node].outputs)
                left[node] = x + share * (width - figures[node].width)
            x += width
            if self._channels[index] or 0 <= index < last:
                for track in self._channels[index].values():
                    track.x = x + _MARGIN
                for k, track in enumerate(tracks := _ordered(list(self._channels[index].values()))):
                    track.x = x + _MARGIN + k * _TRACK
                x += 2 * _MARGIN + len(tracks) * _TRACK - 4
        self.width = x
        return left

    def _course(self, link: Link, tracks: list[tuple[_Track, float]], left: dict[int, float]) -> list[Point]:
        (source, _), (node, _), figures = link.source, link.target, self.scene.figures
        points = [(left[source] + figures[source].width, self.placed.level(link.source, "outputs"))]
        for track, end in tracks:
            points += track.points(end)
        level = points[-1][1]
        if node not in self.scene.junctions:
            return [*points, (left[node], level)]
        x, middle = left[node] + figures[node].width - RADIUS, self.placed.level(link.target, "inputs")
        if level == middle or not self.scene.is_round(node):
            return [*points, (x - RADIUS, level)]
        return [*points, (x, level), (x, middle + (RADIUS if level > middle else -RADIUS))]


def _ordered(tracks: list[_Track]) -> list[_Track]:
    """Left to right, such that no wire that leaves runs along another that enters.

    Where two wires swap heights there is no such order, and one of them takes two steps.
    """
    bent = [track for track in tracks if not track.is_straight]
    levels = {y for track in tracks for y in (track.start, *track.ends)}
    while True:
        graph = nx.DiGraph()
        graph.add_nodes_from(bent)
        graph.add_edges_from(
            (first, second)
            for first, second in permutations(bent, 2)
            if any(abs(first.start - end) < _NEAR for end in second.ends) and first.before is not second
        )
        graph.add_edges_from((track.before, track) for track in bent if track.before)
        if nx.is_directed_acyclic_graph(graph):
            return list(nx.lexicographical_topological_sort(graph, key=_fewest_crossings))
        track = next(edge[0] for edge in nx.find_cycle(graph) if not edge[0].before)
        level = next(y for y in count(track.start) if all(abs(y - used) >= _NEAR for used in levels))
        levels.add(level)
        bent.append(_Track(track.start, {level}))
        track.start, track.before = level, bent[-1]


def _fewest_crossings(track: _Track) -> tuple[bool, float]:
    """Of two that both rise, the upper goes first; of two that fall, the lower."""
    rises = min(track.ends) < track.start
    return not rises, track.start if rises else -track.start


def _simplified(points: list[Point]) -> list[Point]:
    """Without the points that are no corners."""
    kept = points[:1]
    for point in points[1:]:
        if len(kept) > 1 and any(kept[-2][k] == kept[-1][k] == point[k] for k in (0, 1)):
            kept.pop()
        if point != kept[-1]:
            kept.append(point)
    return kept


def branch_points(courses: list[list[Point]]) -> list[Point]:
    """Where the wires from one source part: the corners from which they run three ways or more."""
    stretches = {stretch for course in courses for stretch in pairwise(course)}

    def ways(x: float, y: float) -> set[tuple[int, int]]:
        return {
            ((end[0] > x) - (end[0] < x), (end[1] > y) - (end[1] < y))
            for a, b in stretches
            if min(a[0], b[0]) <= x <= max(a[0], b[0]) and min(a[1], b[1]) <= y <= max(a[1], b[1])
            for end in (a, b)
        } - {(0, 0)}

    return [
        corner for corner in sorted({p for course in courses for p in course[1:-1]}) if len(ways(*corner)) > 2
    ]


def fold(layout: Layout, widest: float) -> Layout:
    """The layout in rows of at most `widest` pixels, as far as its columns allow."""
    cuts = _cuts(layout, widest) if layout.width > widest else []
    if not cuts:
        return layout
    ribbons = [_levels_at(layout, cut) for cut in cuts]
    shifts, gutters, bottom, width = [], [], 0.0, 0.0
    for row, (left, right) in enumerate(pairwise([0, *cuts, layout.width])):
        arriving, leaving = (len(ribbons[k]) if 0 <= k < len(cuts) else 0 for k in (row - 1, row))
        top, end = _extent(layout, left, right)
        shifts.append(((arriving + 1) * _PITCH * bool(row) - left, bottom - top))
        gutters.append(bottom + end - top)
        bottom = gutters[-1] + (leaving + 1) * _PITCH
        width = max(width, right + shifts[-1][0] + (leaving + 1) * _PITCH * bool(leaving))

    def move(point: Point) -> Point:
        dx, dy = shifts[bisect(cuts, point[0])]
        return point[0] + dx, point[1] + dy

    def detour(k: int, level: float) -> list[Point]:
        """The corners from row k to the next. The top wire is outermost at the right, and so lowest."""
        offset = (len(ribbons[k]) - ribbons[k].index(level)) * _PITCH
        right, lane = cuts[k] + shifts[k][0] + offset, gutters[k] + offset
        leaves, arrives = level + shifts[k][1], level + shifts[k + 1][1]
        return [(right, leaves), (right, lane), (offset, lane), (offset, arrives)]

    courses = {}
    for link, points in layout.course.items():
        courses[link] = [move(points[0])]
        for a, b in pairwise(points):
            first, last = sorted(bisect(cuts, point[0]) for point in (a, b))
            corners = [corner for k in range(first, last) for corner in detour(k, a[1])]
            courses[link] += [*(corners if a[0] < b[0] else corners[::-1]), move(b)]
    folded = copy(layout)
    folded.corner = {node: move(corner) for node, corner in layout.corner.items()}
    folded.course, folded.width, folded.height = courses, width, gutters[-1]
    return folded


def _cuts(layout: Layout, widest: float) -> list[float]:
    """The places that give the fewest rows, and among those the most even ones and the thinnest ribbons."""
    spans = [(x, x + layout.scene.figures[node].width) for node, (x, _) in layout.corner.items()]
    places = sorted({right + _BEYOND_COLUMN for _, right in spans})
    places = [x for x in places if x < layout.width and not any(left <= x <= right for left, right in spans)]
    wires = {0.0: 0} | {x: len(_levels_at(layout, x)) for x in places} | {layout.width: 0}
    best: dict[float, tuple[float, list[float]]] = {0.0: (0, [])}
    for right in [*places, layout.width]:
        options = []
        for left, (cost, cuts) in best.items():
            filled = (right - left + (wires[left] + wires[right] + 2) * _PITCH) / widest
            overflow = 100 * max(filled - 1, 0)  # allowed only where one column is too wide
            options.append((cost + 2 + filled**2 + overflow + _WIRE_COST * wires[right], [*cuts, right]))
        best[right] = min(options)
    return best[layout.width][1][:-1]


def _levels_at(layout: Layout, x: float) -> list[float]:
    """The heights of the wires that pass `x`, from the top."""
    stretches = (stretch for course in layout.course.values() for stretch in pairwise(course))
    return sorted({a[1] for a, b in stretches if min(a[0], b[0]) < x < max(a[0], b[0])})


def _extent(layout: Layout, left: float, right: float) -> tuple[float, float]:
    """The top and the bottom of all that lies between two cuts."""
    heights = []
    for node, (x, y) in layout.corner.items():
        if left <= x <= right:
            heights += [y, y + layout.scene.figures[node].height]
    for course in layout.course.values():
        for a, b in pairwise(course):
            if min(a[0], b[0]) < right and max(a[0], b[0]) > left:
                heights += [min(a[1], b[1]) - _PITCH, max(a[1], b[1]) + _PITCH]
    return min(heights, default=0), max(heights, default=0)
