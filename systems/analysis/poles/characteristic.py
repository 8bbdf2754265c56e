"""The characteristic function χ(s) = det M(s), which is entire and whose zeros are a system's poles."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Array, Complex, Real, chunks
from ....blocks.core.banks import Bank, bank_of
from ....blocks.core.equations import MANY_TAPS, condition, delay_sums, inverses
from ....blocks.core.realization import INTEGRATOR, Realization, by_row, loop_rows, total_delay

Series = Any
"""A constant, or the first three Taylor coefficients at each point as the rows of an array."""

FEW_SAMPLES = 60
"""Up to so many samples of delay, a z-domain system is treated as a whole."""

_CHUNK = 1024  # points at a time, so that the entries stay in the processor's cache
_PIVOT_CANCELLATION = 1e6  # pivots whose curvatures cancel by more than this have cost too many digits


def inner_elements(system: Realization, rows: list[int]) -> NDArray[np.bool_]:
    """The elements that make up the poles of the group `rows`."""
    return np.isin(system.source, rows) & (system.a[rows].any(axis=0) | (system.order == INTEGRATOR))


def factors(system: Realization) -> list[Realization]:
    """Systems without ports, whose characteristic functions multiply to that of `system`."""
    groups = (inner_elements(system, rows) for rows in loop_rows(system))
    return [_without_ports(system).keeping(kept) for kept in groups if kept.any()]


def _without_ports(system: Realization) -> Realization:
    return replace(system, b=system.b[:, :0], c=system.c[:0], d=system.d[:0, :0])


def apparent_delay(system: Realization) -> float:
    """`total_delay`, with a bank counted once for each way through it, and not for each of its states.

    That is how fast the response can wind, away from the bank's poles.
    """
    bank = bank_of(system)
    return total_delay(system) if bank is None else total_delay(bank.rest) + bank.rank * bank.period


class Characteristic:
    """χ of a system of integrators and delays. Call it for log χ and its derivatives.

    `rate` in 1/s is the size of the numbers whose rounding may have gone into an integrator's own pole.
    """

    def __init__(self, system: Realization, rate: float = 0) -> None:
        self.system = _without_ports(system)
        self.rate, self.size, self.delay = rate, len(system.a), total_delay(system)
        self.integrators = system.source[system.order == INTEGRATOR]
        self.is_real = not np.iscomplex(system.a).any()
        self.bank = bank = bank_of(self.system)
        self._rest = rest = self.system if bank is None else bank.rest
        taps: dict[tuple[int, int], list[int]] = {(row, row): [] for row in range(len(rest.a))}
        for row, k in np.argwhere(rest.a).tolist():
            taps.setdefault((row, int(rest.source[k])), []).append(k)
        self._taylor = taylor = np.array([np.ones_like(rest.delay), -rest.delay, rest.delay**2 / 2], complex)
        self._entries = {
            (row, column): (-rest.a[row, kept] * taylor[:, kept], rest.delay[kept])
            for (row, column), kept in taps.items()
        }
        through_bank = [] if bank is None else zip(bank.readers, rest.source[bank.feeders], strict=True)
        self._order, updates = _elimination_order(len(rest.a), [*taps, *through_bank])
        dense = 50 + len(rest.a) ** 3 / 20  # what LAPACK takes, measured in products of two series
        self._is_dense = updates > dense
        # The taps of a long line go into one product of matrices, and cost far less than an entry.
        terms = np.minimum(counts := np.bincount(system.source), MANY_TAPS + counts / MANY_TAPS).sum()
        self.cost = float(terms) + min(updates, dense)
        """The work for one point, in products of two series."""

    @cached_property
    def rough_poles(self) -> Array:
        """The poles with every delayed path cut, followed by those with every delay set to zero."""
        system, own = self.system, self.system.order == INTEGRATOR
        matrix = by_row(system, system.a)
        states, rest = self.integrators, np.unique(system.source[~own])
        cut = matrix[np.ix_(states, states)]
        inner = np.linalg.pinv(np.eye(len(rest)) - matrix[np.ix_(rest, rest)])
        shorted = cut + matrix[np.ix_(states, rest)] @ inner @ matrix[np.ix_(rest, states)]
        return np.concatenate([np.linalg.eigvals(cut), np.linalg.eigvals(shorted)]).astype(complex)

    @property
    def scale(self) -> float:
        """The fastest rate in 1/s, against which a value of s counts as small."""
        if time := self.system.sample_time:
            return 1 / time
        return float(abs(self.rough_poles).max(initial=self.rate)) or 1 / (self.delay or 1)

    def __call__(self, s: Array, with_bank: bool = True) -> Complex:
        """log χ, up to a multiple of 2πi, and its first two derivatives, with shape (3, points).

        Without `with_bank`, χ is divided by the characteristic function of its bank alone.
        """
        result = np.full((3, s.size), np.nan, complex)
        with np.errstate(all="ignore"):
            for part in () if self._is_dense else chunks(s.size, budget=_CHUNK):
                result[:, part] = self._by_elimination(s[part])
            redo = np.flatnonzero(~np.isfinite(result).all(axis=0))
            for part in chunks(redo.size, max(len(self._rest.a) ** 2, _CHUNK)):
                result[:, redo[part]] = self._by_pivoting(s[redo[part]])
            if self.bank is not None and with_bank:
                for part in chunks(s.size, budget=_CHUNK):
                    result[:, part] += _bank_alone(self.bank, s[part])
        return result

    def condition(self, s: Complex) -> Real:
        """The relative change of χ for a relative change of every number in M. It is infinite at a zero."""
        parts = chunks(s.size, self.system.a.size)
        return np.concatenate([condition(self.system, s[part], self.rate) for part in parts])

    def _series(self, s: Complex) -> dict[tuple[int, int], Series]:
        """The entries of M, with the bank taken out."""
        rest, phase = self._rest, cache(lambda time: np.exp(-s * time))
        entries: dict[tuple[int, int], Series] = {}
        for key, (weights, times) in self._entries.items():
            if not weights[1].any():
                entries[key] = complex(weights[0].sum())
            elif len(times) == 1:
                entries[key] = weights * phase(times[0])
            elif len(times) <= MANY_TAPS:
                entries[key] = weights @ np.array([phase(time) for time in times])
            else:
                entries[key] = delay_sums(times, weights, s)
        if bank := self.bank:
            for row, k, value in zip(bank.readers, bank.feeders, _through_bank(bank, s), strict=True):
                if rest.delay[k]:
                    value = _product(value, self._taylor[:, [k]] * phase(rest.delay.item(k)))
                key = int(row), int(rest.source[k])
                entries[key] = _sum(entries[key], value) if key in entries else value
        variable = np.array([s, np.ones_like(s), np.zeros_like(s)])
        states = set(rest.source[rest.order == INTEGRATOR].tolist())
        for row in range(len(rest.a)):
            entries[row, row] = _sum(entries[row, row], variable if row in states else 1 + 0j)
        return entries

    def _by_elimination(self, s: Array) -> Array:
        """Sparse elimination in a fixed order. It gives NaN at points that needed pivoting."""
        entries, result = self._series(s), np.zeros((3, s.size), complex)
        direction, largest = np.ones(s.size, complex), np.zeros(s.size)
        for k, rows, columns in self._order:
            pivot = entries.pop((k, k))
            if isinstance(pivot, complex):
                result[0] += np.log(pivot)
                minus_inverse = complex(-1 / np.complex128(pivot))
            else:
                inverse, size = 1 / pivot[0], abs(pivot[0])
                first, second = pivot[1] * inverse, pivot[2] * inverse
                excess = second - first * first
                direction *= pivot[0] * (1 / size)
                result[0] += np.log(size)
                result[1] += first
                result[2] += second + excess
                largest += abs(excess)
                minus_inverse = np.array([-inverse, first * inverse, excess * inverse]) if rows else None
            for row in rows:
                factor = _product(entries.pop((row, k)), minus_inverse)
                for column in columns:
                    change = _product(factor, entries[k, column])
                    known = entries.get((row, column))
                    entries[row, column] = change if known is None else _sum(known, change)
        result[0] += 1j * np.angle(direction)
        result[0, largest > _PIVOT_CANCELLATION * (abs(result[2]) + abs(result[1]) ** 2)] = np.nan
        return result

    def _by_pivoting(self, s: Array) -> Array:
        series = np.zeros((3, s.size, *[len(self._rest.a)] * 2), complex)
        for (row, column), entry in self._series(s).items():
            series[slice(1 if isinstance(entry, complex) else 3), :, row, column] = entry
        sign, size = np.linalg.slogdet(series[0])
        inverse = inverses(series[0])
        first = inverse @ series[1]
        second = 2 * np.einsum("pij,pji->p", inverse, series[2]) - np.einsum("pij,pji->p", first, first)
        return np.array([size + 1j * np.angle(sign), np.einsum("pii->p", first), second])


def _through_bank(bank: Bank, s: Complex) -> Complex:
    """The series of what a bank adds to each entry, with shape (entries, 3, points).

    With w = 1 / (1 - p x), the series of x w is x w, -T x w², and T² x (w³ - w²/2).
    """
    x, modes = bank.modes_at(s)
    result = np.empty((len(bank.residues), 3, s.size), complex)
    result[:, 0] = bank.residues @ modes * x
    power = modes * modes
    squares = bank.residues @ power
    result[:, 1] = squares * (-bank.period * x)
    power *= modes
    result[:, 2] = (bank.residues @ power - squares * 0.5) * (bank.period**2 * x)
    return result


def _bank_alone(bank: Bank, s: Complex) -> Complex:
    """log Π (1 - p x) and its first two derivatives."""
    modes = bank.modes_at(s)[1]
    # A logarithm is slow, and a product of so few factors cannot overflow.
    logarithm = -sum(np.log(modes[k : k + 16].prod(axis=0)) for k in range(0, len(modes), 16))
    excess = modes - 1
    return np.array(
        [logarithm, bank.period * excess.sum(axis=0), -(bank.period**2) * (modes * excess).sum(axis=0)]
    )


def _product(a: Series, b: Series) -> Series:
    if isinstance(a, complex) or isinstance(b, complex):
        return a * b
    result = a[0] * b
    result[1:] += a[1] * b[:2]
    result[2] += a[2] * b[0]
    return result


def _sum(a: Series, b: Series) -> Series:
    if isinstance(a, complex) == isinstance(b, complex):
        return a + b
    constant, result = (a, b.copy()) if isinstance(a, complex) else (b, a.copy())
    result[0] += constant
    return result


def _elimination_order(
    size: int, entries: list[tuple[int, int]]
) -> tuple[list[tuple[int, list[int], list[int]]], int]:
    """Markowitz's order as (pivot, rows, columns), and the number of products that it takes."""
    filled = np.zeros((size, size), bool)
    filled[tuple(np.transpose(entries))] = True
    order, done = [], np.zeros(size, bool)
    for _ in range(size):
        np.fill_diagonal(filled, False)
        k = int(np.where(done, size**2, filled.sum(axis=0) * filled.sum(axis=1)).argmin())
        order.append((k, np.flatnonzero(filled[:, k]).tolist(), np.flatnonzero(filled[k]).tolist()))
        filled |= np.outer(filled[:, k], filled[k])
        filled[k], filled[:, k], done[k] = False, False, True
    return order, sum(len(rows) * (len(columns) + 1) for _, rows, columns in order)
