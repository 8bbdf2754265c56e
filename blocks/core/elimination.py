"""Solve the wires of a netlist, so that each node is a sum over element outputs and inputs alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array, Complex, Integers, Real
from .netlist import Netlist, Wire, ordered_components

_SINGULAR = 1e-13  # 1 - loop gain, where it is zero to within rounding
_MOST_ENTRIES = 30_000_000  # of 34 bytes each, so 1 GB


@dataclass(frozen=True, eq=False)
class NodeMatrix:
    """A matrix with a row for each node. Index it as an array, by one node or an array of nodes.

    A node that is just one element's output has the row `unit` times a unit vector, which is not stored. So
    a filter of N taps takes N numbers and not N². `place` is each node's row of `stored`, or -1 - column.
    """

    stored: Array
    place: Integers
    unit: bool

    def __getitem__(self, key: Any) -> Any:
        nodes, columns = key if isinstance(key, tuple) else (key, slice(None))
        place = self.place[nodes if np.size(nodes) else np.zeros(np.shape(nodes), int)]
        if np.ndim(place) == 0 and place >= 0:
            return self.stored[place, columns]
        flat = np.ravel(place)
        rows = np.zeros((flat.size, self.stored.shape[1]), self.stored.dtype)
        rows[flat >= 0] = self.stored[flat[flat >= 0]]
        rows[flat < 0, -1 - flat[flat < 0]] = self.unit
        return rows[np.arange(flat.size).reshape(np.shape(place)), columns]

    def __or__(self, other: "NodeMatrix") -> "NodeMatrix":
        return NodeMatrix(self.stored | other.stored, self.place, self.unit or other.unit)


@dataclass(frozen=True)
class StaticMap:
    """node = direct @ x + mirror @ conj(x), where x lists the element outputs and then the inputs.

    `has_direct` and `has_mirror` mark the entries that some choice of gains could make non-zero.
    """

    direct: NodeMatrix
    mirror: NodeMatrix
    has_direct: NodeMatrix
    has_mirror: NodeMatrix


def real_form(direct: Complex, mirror: Complex) -> Real:
    """The real matrix that acts on interleaved (I, Q) pairs as x -> direct @ x + mirror @ conj(x)."""
    plus, minus = direct + mirror, direct - mirror
    matrix = np.empty((2 * direct.shape[0], 2 * direct.shape[1]))
    # What is left of a cancellation must be an exact zero, or a real signal would get a Q half.
    rounding = 1e-14 * (abs(direct) + abs(mirror))
    for (row, column), part in {
        (0, 0): plus.real,
        (0, 1): -minus.imag,
        (1, 0): plus.imag,
        (1, 1): minus.real,
    }.items():
        matrix[row::2, column::2] = np.where(abs(part) > rounding, part, 0)
    return matrix


def eliminate(net: Netlist) -> StaticMap:
    """Solve all wires exactly, delay-free linear loops included."""
    origins = [element.output for element in net.elements] + list(net.inputs.values())
    incoming: list[list[Wire]] = [[] for _ in range(net.size)]
    for wire in net.wires:
        incoming[wire.target].append(wire)
    plain = {node: column for column, node in enumerate(origins) if not incoming[node]}
    summed = [node for node in range(net.size) if node not in plain]
    if len(summed) * len(origins) > _MOST_ENTRIES:
        raise ValueError(
            f"The diagram has {len(net.elements)} states, delays and filter taps, which is more than can be "
            "solved at once. Use shorter filters, and a Delay or a Comb in place of a long polynomial."
        )
    place = {node: row for row, node in enumerate(summed)} | {node: -1 - k for node, k in plain.items()}
    values = np.zeros((len(summed), 2, len(origins)), complex)
    pattern = np.zeros(values.shape, bool)
    for column, node in enumerate(origins):
        if node not in plain:
            values[place[node], 0, column] = pattern[place[node], 0, column] = 1

    feeding = [[place[wire.source] for wire in incoming[node] if wire.source not in plain] for node in summed]
    for rows in ordered_components(feeding):
        members, inner = {summed[row] for row in rows}, []
        for row in rows:
            for wire in incoming[summed[row]]:
                if wire.source in members:
                    inner.append(wire)
                elif (column := plain.get(wire.source)) is not None:
                    values[row, 0, column] += wire.gain
                    pattern[row, 0, column] = True
                    if wire.mirror is not None:
                        values[row, 1, column] += wire.mirror
                        pattern[row, 1, column] = True
                else:
                    source = place[wire.source]
                    values[row] += wire.gain * values[source]
                    pattern[row] |= pattern[source]
                    if wire.mirror is not None:
                        values[row] += wire.mirror * values[source, ::-1].conj()
                        pattern[row] |= pattern[source, ::-1]
        if inner:
            values[rows] = _solve_loop(net, [summed[row] for row in rows], inner, values[rows])
            reached = np.asarray(pattern[rows].any(axis=0))
            mixes = any(wire.mirror is not None for wire in inner)
            pattern[rows] = reached | reached[::-1] if mixes else reached
    places = np.array([place[node] for node in range(net.size)], np.int64)
    return StaticMap(*(NodeMatrix(part[:, k], places, k == 0) for part in (values, pattern) for k in (0, 1)))


def _solve_loop(net: Netlist, nodes: list[int], wires: list[Wire], driven: Complex) -> Array:
    size, index = len(nodes), {node: i for i, node in enumerate(nodes)}
    direct, mirror = np.zeros((2, size, size), complex)
    for wire in wires:
        direct[index[wire.target], index[wire.source]] += wire.gain
        mirror[index[wire.target], index[wire.source]] += wire.mirror or 0
    matrix = np.eye(2 * size) - np.block([[direct, mirror], [mirror.conj(), direct.conj()]])
    if abs(np.linalg.eigvals(matrix)).min() < _SINGULAR:
        through = " -> ".join(map(repr, net.names_of(nodes))) or "a feedback expression"
        raise ValueError(
            f"The delay-free loop through {through} has a gain of exactly +1, so it has no solution. "
            "Change a gain or a sign, or put a Delay in the loop."
        )
    doubled = np.concatenate([driven, driven[:, ::-1].conj()]).reshape(2 * size, -1)
    return np.linalg.solve(matrix, doubled)[:size].reshape(driven.shape)
