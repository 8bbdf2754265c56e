"""Loops with a pure derivative, rewritten with integrators and delays alone."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from ....blocks.core.arrays import Array
from ....blocks.core.netlist import Netlist
from ....blocks.core.realization import DELAY, DIFFERENTIATOR, INTEGRATOR, Realization, realize
from .characteristic import Characteristic, factors
from .difference import EndlessChain
from .winding import Unresolved

Terms = dict[tuple[int, int], tuple[complex, float]]
"""A quasi-polynomial: for each power of s and delay in ticks, the coefficient and the size of its parts."""

Taps = dict[float, complex]
"""A sum of delays: the coefficient for each delay in seconds."""

_TICKS = 2**60  # delays are whole numbers of so small a tick, so that their sums are exact
_CANCELLED = 1e-13  # of the size of its parts: a term that is rounding alone
_MOST_ROWS = 40  # the expansion grows exponentially with them
_MOST_MINORS = 20_000  # some seconds of work
_TOO_LARGE = "a pure derivative sits in a loop that is too large to expand. Give the PID a derivative_cutoff"


def characteristics(system: Realization, rate: float = 0, strict: bool = True) -> list[Characteristic]:
    """The factors of a system's characteristic function. `rate` in 1/s is as for `Characteristic`.

    Unless `strict`, a loop whose derivative cannot be rewritten is left out, and does not raise `Unresolved`.
    """
    found = []
    for factor in factors(system):
        with suppress(*[] if strict else [Unresolved]):
            found += [Characteristic(part, rate) for part in _without_derivatives(factor)]
    return found


def _without_derivatives(system: Realization) -> list[Realization]:
    """Factors with the same poles as the factor `system`, and no differentiator."""
    if not (system.order == DIFFERENTIATOR).any():
        return [system]
    tick = (system.delay.max() or 1) / _TICKS
    terms = _merged(_determinant(system, tick), tick)
    if not terms:
        raise Unresolved("a loop through a derivative has a gain of exactly +1 at every frequency")
    degree, earliest = max(power for power, _ in terms), min(time for _, time in terms)
    if (degree, earliest) not in terms:
        raise EndlessChain
    leading = terms[degree, earliest]
    terms = {(power, time - earliest): c / leading for (power, time), c in terms.items()}
    lower = {key: c for key, c in terms.items() if key[0] < degree}
    rate = max((abs(c) ** (1 / (degree - power)) for (power, _), c in lower.items()), default=1.0)
    net = Netlist()
    net.inputs = {"in": net.node()}
    top = line = net.node((net.inputs["in"], 1))
    for section in _sections({t: c for (power, t), c in terms.items() if power == degree}, system, tick):
        line = net.node((line, 1))
        for time in section.keys() - {0}:
            net.wire(net.lag(line, time), line, -section[time])
    chain = [line]
    for _ in range(degree):
        chain.append(net.pole(net.node((chain[-1], rate))))
    for (power, time), coefficient in lower.items():
        net.wire(net.lag(chain[degree - power], time), top, -coefficient / rate ** (degree - power))
    net.outputs = {"out": chain[-1]}
    return factors(realize(net))


def _sections(leading: Taps, system: Realization, tick: float) -> list[Taps]:
    """The leading coefficient as a product, with the system's combs split off so that each can be bounded."""
    sections = []
    for comb in factors(system.keeping(system.order == DELAY)):
        divisor = {time: c for (_, time), c in _merged(_determinant(comb, tick), tick).items()}
        if quotient := _divided(leading, divisor, _CANCELLED * _TICKS * tick):
            sections.append(divisor)
            leading = quotient
    return [*sections, leading]


def _divided(taps: Taps, divisor: Taps, same: float) -> Taps | None:
    """The quotient by long division, if nothing remains. Delays closer than `same` are one."""
    rest, quotient, size = dict(taps), {}, _CANCELLED * sum(map(abs, taps.values()))
    while rest:
        first = min(rest)
        if first + max(divisor) > max(taps) + same or len(quotient) > len(taps):
            return None
        quotient[first] = rest.pop(first) / divisor[0]
        for time in divisor.keys() - {0}:
            known = next((t for t in rest if abs(t - first - time) < same), first + time)
            rest[known] = rest.get(known, 0) - quotient[first] * divisor[time]
        rest = {time: c for time, c in rest.items() if abs(c) > size}
    return quotient


def polynomial_ratio(system: Realization) -> tuple[Array, Array]:
    """(num, den) in descending powers of s, of a delay-free system with one input and one output."""
    size = len(system.a)
    bordered = replace(
        system,
        a=np.block([[system.a, system.b, 0 * system.b], [-system.c, -system.d, np.ones((1, 1))]]),
        source=np.append(system.source, [size, size]),
        order=np.append(system.order, [DELAY, DELAY]),
        delay=np.append(system.delay, [0, 0]),
    )
    try:
        num, den = (_merged(_determinant(part, 1), 1) for part in (bordered, system))
    except Unresolved:
        if (system.order == DIFFERENTIATOR).any():
            raise
        den = np.poly(system.a)
        return np.poly(system.a - system.b @ system.c) + (system.d[0, 0] - 1) * den, den
    num, den = (
        np.array([terms.get((power, 0), 0) for power in range(max(terms, default=(0, 0))[0], -1, -1)])
        for terms in (num, den)
    )
    return num / den[0], den / den[0]


def _determinant(system: Realization, tick: float) -> Terms:
    """Laplace's expansion of χ, row by row."""
    size, states = len(system.a), system.source[system.order == INTEGRATOR]
    if size > _MOST_ROWS:
        raise Unresolved(_TOO_LARGE)
    entries = [[(row, int(row in states), 0, 1 + 0j)] for row in range(size)]
    for row, k in np.argwhere(system.a).tolist():
        power, ticks = int(system.order[k] == DIFFERENTIATOR), round(system.delay[k] / tick)
        entries[row].append((int(system.source[k]), power, ticks, -complex(system.a[row, k])))
    last_row = {column: row for row in range(size) for column, *_ in entries[row]}

    @cache
    def minor(columns: tuple[int, ...]) -> Terms:
        if not columns:
            return {(0, 0): (1, 1)}
        if any(last_row[column] < size - len(columns) for column in columns):
            return {}
        if minor.cache_info().currsize > _MOST_MINORS:
            raise Unresolved(_TOO_LARGE)
        result: Terms = defaultdict(lambda: (0, 0))
        for column, power, ticks, weight in entries[size - len(columns)]:
            if column in columns:
                k = columns.index(column)
                for (p, t), (value, parts) in minor(columns[:k] + columns[k + 1 :]).items():
                    total, bulk = result[p + power, t + ticks]
                    result[p + power, t + ticks] = (
                        total + (-1) ** k * weight * value,
                        bulk + abs(weight) * parts,
                    )
        return result

    return minor(tuple(range(size)))


def _merged(terms: Terms, tick: float) -> dict[tuple[int, float], complex]:
    """The terms that do not cancel, with delays in seconds. Delays that differ by rounding are one."""
    same, first = {}, -_TICKS
    for ticks in sorted({ticks for _, ticks in terms}):
        first = same[ticks] = first if ticks - first < _CANCELLED * _TICKS else ticks
    totals: Terms = defaultdict(lambda: (0, 0))
    for (power, ticks), (value, parts) in terms.items():
        total, bulk = totals[power, same[ticks]]
        totals[power, same[ticks]] = total + value, bulk + parts
    return {
        (p, t * tick): value for (p, t), (value, parts) in totals.items() if abs(value) > _CANCELLED * parts
    }
