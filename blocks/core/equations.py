"""The equations of a realization at many complex frequencies, and their solution by elimination."""

import numpy as np

from .arrays import Array, Complex, Real, chunks
from .banks import bank_of
from .realization import DIFFERENTIATOR, INTEGRATOR, Realization

Entries = list[dict[int, Array | complex]]
"""A sparse matrix, row by row. An entry is a constant, or has one value for each point."""

MANY_TAPS = 32
"""A delay line with more taps than this is summed as a whole."""

_CHUNK = 2048  # points at a time, so that the entries stay in the processor's cache
_PIVOT_RANGE = 1e5  # a pivot that has changed by more than this has cost five digits or more


def delay_sums(times: Real, weights: Array, s: Complex) -> Complex:
    """Σ weights[j, k] exp(-s times[k]), with shape (sums, points).

    For N taps on an even grid, exp(-s (a m + b) T) is split into 2√N exponentials and a product of matrices.
    """
    if times.size > MANY_TAPS and (gaps := np.diff(np.unique(times))).size:
        first, length = times.min(), np.ptp(times)
        step = length / round(length / gaps.min())
        taps = np.rint((times - first) / step)
        is_even = abs(first + taps * step - times).max() <= 4 * np.finfo(float).eps * times.max()
        if is_even and taps.max() < 4 * times.size:  # a sparser line has too many zeros to gain
            m = int(np.sqrt(taps.max())) + 1
            table = np.zeros((len(weights), m * m), complex)
            np.add.at(table.T, taps.astype(int), weights.T)
            fine = np.exp(np.outer(-step * np.arange(m), s))
            coarse = np.exp(np.outer(-first - step * m * np.arange(m), s))
            return np.einsum("jap,ap->jp", (table.reshape(-1, m) @ fine).reshape(-1, m, s.size), coarse)
    return weights @ np.exp(np.outer(-times, s))


def bordered_matrix(system: Realization, s: Array) -> Complex:
    """[[M, -b], [C, d]] at each s, with shape (points, rows + outputs, rows + inputs).

    det M is the characteristic function, and the Schur complement of M is y / u. The unknown of an
    integrator's row is its state, so that every entry is an entire function of s.
    """
    return _dense(system, _entries(system, s), s.size)


def solve(system: Realization, s: Array) -> Complex:
    """y / u at each s of a flat array, with shape (points, outputs, inputs). Infinite if M is singular."""
    result = np.empty((s.size, *system.d.shape), complex)
    with np.errstate(all="ignore"):
        for part in chunks(s.size, budget=_CHUNK):
            result[part] = _by_sparse_elimination(system, s[part])
    return result


def _entries(system: Realization, s: Complex) -> Entries:
    """The entries of `bordered_matrix` that are not zero."""
    size = len(system.a)
    rows: Entries = [{row: 1.0} if row < size else {} for row in range(size + len(system.c))]
    for k in np.flatnonzero(system.order == INTEGRATOR):
        rows[system.source[k]][int(system.source[k])] = s
    weights = np.vstack([-system.a, system.c])
    is_long = np.bincount(system.source, minlength=size) > MANY_TAPS
    for column in np.flatnonzero(is_long).tolist():
        taps = system.source == column
        readers = np.flatnonzero(weights[:, taps].any(axis=1))
        for row, value in zip(
            readers, delay_sums(system.delay[taps], weights[readers][:, taps], s), strict=True
        ):
            rows[row][column] = rows[row].get(column, 0) + value
    short = ~is_long[system.source]
    phases = {time: np.exp(-s * time) if time else 1.0 for time in set(system.delay[short].tolist())}
    orders, delays, sources = system.order.tolist(), system.delay.tolist(), system.source.tolist()
    for row, k in np.argwhere(weights * short).tolist():
        factor = s if orders[k] == DIFFERENTIATOR else phases[delays[k]]
        column = sources[k]
        rows[row][column] = rows[row].get(column, 0) + weights[row, k] * factor
    border = np.vstack([-system.b, system.d])
    for row, column in zip(*np.nonzero(border), strict=True):
        rows[row][size + int(column)] = border[row, column]
    return rows


def _without_bank(system: Realization, s: Complex) -> tuple[Realization, Entries]:
    """The system that is left once its bank is taken out, and entries with the same Schur complement."""
    bank = bank_of(system)
    if bank is None:
        return system, _entries(system, s)
    rest, rows = bank.rest, _entries(bank.rest, s)
    for row, k, value in zip(bank.readers.tolist(), bank.feeders.tolist(), bank.entries(s), strict=True):
        if k >= len(rest.source):
            column = len(rest.a) + k - len(rest.source)
        else:
            column = int(rest.source[k])
            if rest.order[k] != INTEGRATOR:
                value = value * (s if rest.order[k] == DIFFERENTIATOR else np.exp(-s * rest.delay[k]))
        rows[row][column] = rows[row].get(column, 0) + value
    return rest, rows


def _dense(system: Realization, rows: Entries, points: int) -> Complex:
    matrix = np.zeros((points, len(rows), len(system.a) + system.d.shape[1]), complex)
    for row, entries in enumerate(rows):
        for column, value in entries.items():
            matrix[:, row, column] = value
    return matrix


def _by_sparse_elimination(system: Realization, s: Complex) -> Complex:
    """Gaussian elimination on whole arrays, in a fixed order. Points that needed pivoting are redone."""
    rest, rows = _without_bank(system, s)
    size = len(rest.a)
    first_diagonal = [rows[k][k] for k in range(size)]
    safe = np.ones(s.size, bool)
    remaining = set(range(size))
    while remaining:
        k = min(remaining, key=lambda row: len(rows[row]))
        remaining.remove(k)
        pivot = np.asarray(rows[k].pop(k), complex)
        growth = abs(pivot) / abs(first_diagonal[k])
        safe &= (growth > 1 / _PIVOT_RANGE) & (growth < _PIVOT_RANGE)
        inverse = 1 / pivot
        for entries in [rows[row] for row in remaining] + rows[size:]:
            if k in entries:
                factor = entries.pop(k) * inverse
                for column, value in rows[k].items():
                    entries[column] = entries.get(column, 0) - factor * value
    result = np.zeros((s.size, *system.d.shape), complex)
    for row, entries in enumerate(rows[size:]):
        for column, value in entries.items():
            result[:, row, column - size] = value
    if not safe.all():
        result[~safe] = _by_pivoting(system, s[~safe])
    return result


def _by_pivoting(system: Realization, s: Complex) -> Complex:
    rest, rows = _without_bank(system, s)
    size, matrix = len(rest.a), _dense(rest, rows, s.size)
    regular = np.linalg.slogdet(matrix[:, :size, :size])[0] != 0
    result = np.full((s.size, *system.d.shape), np.inf, complex)
    good = matrix[regular]
    inner = np.linalg.solve(good[:, :size, :size], good[:, :size, size:])
    result[regular] = good[:, size:, size:] - good[:, size:, :size] @ inner
    return result


def condition(system: Realization, s: Complex, rate: float = 0) -> Real:
    """The relative change of det M for a relative change of every number in M. It is infinite at a zero.

    `rate` in 1/s is the size of the numbers whose rounding may have gone into an integrator's own pole.
    """
    size = len(system.a)
    with np.errstate(all="ignore"):
        factors = np.exp(-np.outer(s.real, system.delay)) * (1 + np.outer(abs(s), system.delay))
        factors[:, system.order == DIFFERENTIATOR] = abs(s)[:, None]
        diagonal = np.ones((s.size, size))
        diagonal[:, system.source[system.order == INTEGRATOR]] = abs(s)[:, None] + rate
        inverse = abs(inverses(bordered_matrix(system, s)[:, :size, :size]))
        total = np.einsum("pii,pi->p", inverse, diagonal)
        total += np.einsum("pki,ik,pk->p", inverse[:, system.source], abs(system.a), factors)
    return np.where(np.isnan(total), np.inf, total)


def inverses(matrices: Complex) -> Complex:
    """The inverse of each matrix, or NaN."""
    regular = np.isfinite(np.linalg.slogdet(matrices)[1])
    result = np.full_like(matrices, np.nan)
    result[regular] = np.linalg.inv(matrices[regular])
    return result
