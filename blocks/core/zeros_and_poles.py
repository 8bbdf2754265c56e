"""The poles, zeros and polynomial coefficients of a system that has finitely many poles.

The poles and zeros are the roots of a matrix pencil, det(A + s E) = 0.
"""

from dataclasses import replace

import numpy as np

from .arrays import Array, Complex, chunks
from .equations import bordered_matrix
from .evaluation import expansions, transfer_matrix
from .realization import DELAY, DIFFERENTIATOR, INTEGRATOR, Realization, loop_rows, state_space, total_delay

_MOST_STATES = 1500  # their eigenvalues take some seconds
_CANCELLED = 1e-10  # of the terms of a difference: the rounding of many steps of elimination
_SAME_RESPONSE = 1e-7  # far above rounding, and far below what a path with another delay adds
_ROUNDING = 4e-15  # of the largest coefficient: some twenty roundings
_MOST_COEFFICIENTS = 1_000_000  # more than any hardware holds, and a sign of a delay in the wrong unit


def all_poles(owner: str, system: Realization) -> Complex:
    """The poles as s in 1/s, or as z, the least damped first."""
    if system.sample_time is None:
        for rows in loop_rows(system):
            if system.a[rows][:, np.isin(system.source, rows) & (system.order == DELAY)].any():
                raise ValueError(
                    f"{owner} has a delay in a loop, and so endlessly many poles. "
                    "ringloop.systems.poles(block, count) gives the least damped of them."
                )
    constant, linear = _pencil(owner, system)
    size = len(constant) - len(system.c)
    roots = _roots(owner, constant[:size, :size], linear[:size, :size])
    if system.sample_time is None and total_delay(system):
        for series in expansions(system):  # a moving average has no pole
            if series.centre == 0:
                left = series.order * (2 if system.iq else 1)
                roots = np.delete(roots, np.flatnonzero(roots == 0)[left:])
    return _in_order(roots, system)


def all_zeros(owner: str, system: Realization) -> Complex:
    """The zeros of a system with one input and one output, as s in 1/s or as z."""
    if system.sample_time is None and total_delay(system) and not _has_one_delay(system):
        raise ValueError(
            f"{owner} has paths of different delay, and so endlessly many zeros or poles. Look at its "
            "response with bode, or use .discretize(sample_time).zeros()."
        )
    return _in_order(_roots(owner, *_pencil(owner, system)), system)


def zeros_poles_gain(owner: str, system: Realization) -> tuple[Complex, Complex, complex]:
    """The factors of gain Π(s - zero) / Π(s - pole), for a delay-free system with one input and output."""
    zeros, poles = all_zeros(owner, system), all_poles(owner, system)
    s = (abs(np.append(zeros, poles)).max(initial=0) or 1) * (1.3 + 1.7j)  # beyond every root
    gain = transfer_matrix(system, np.array(s))[0, 0] * s ** (poles.size - zeros.size)
    gain = complex(gain * np.prod(1 - poles / s) / np.prod(1 - zeros / s))
    return zeros, poles, gain.real if system.is_real else gain


def as_ratio(owner: str, system: Realization) -> tuple[Array, Array]:
    """(num, den) in descending powers of s, of a delay-free system with one input and one output."""
    zeros, poles, gain = zeros_poles_gain(owner, system)
    num, den = gain * np.atleast_1d(np.poly(zeros)), np.atleast_1d(np.poly(poles))
    return (num.real, den.real) if system.is_real else (num, den)


def _in_order(roots: Complex, system: Realization) -> Complex:
    return roots[np.lexsort((-roots.imag, -(abs(roots) if system.sample_time else roots.real)))]


def _with_frozen_delays(system: Realization, s: complex) -> Realization:
    """Each delay as the gain that it has at `s`."""
    gains = np.exp(-s * system.delay)
    return replace(system, a=system.a * gains, c=system.c * gains, delay=0 * system.delay)


def _has_one_delay(system: Realization) -> bool:
    """Whether the response is exp(-s T) times a ratio of polynomials.

    With the delays frozen at p, it is then exp(-p T) times that ratio, whatever s.
    """
    delay, rates = total_delay(system), abs(system.a[system.a != 0])
    s = np.geomspace(rates.min(initial=1 / delay), rates.max(initial=1 / delay), 9) * (0.6 + 0.8j)
    first, second, third = (
        transfer_matrix(_with_frozen_delays(system, k * (0.3 + 1j) / delay), s).ravel() for k in (1, 2, 3)
    )
    if not first.any():
        return True
    with np.errstate(all="ignore"):
        ratios = np.append(second / first, third / second)
    return bool(abs(ratios / ratios[0] - 1).max() < _SAME_RESPONSE)


def _pencil(owner: str, system: Realization) -> tuple[Array, Array]:
    """The bordered matrix as A + s E with the delays left out, or in the z-domain as A + z E."""
    if time := system.sample_time:
        if (states := round(total_delay(system) / time)) > _MOST_STATES:
            raise ValueError(
                f"{owner} has {states} states, and the limit is {_MOST_STATES}. "
                "ringloop.systems.poles(block, count) gives the least damped poles."
            )
        a, b, c = state_space(system, time)
        constant = np.block([[-a, -b], [c, system.d]])
        linear = np.zeros(constant.shape)
        linear[range(states), range(states)] = 1
    else:
        constant = bordered_matrix(_with_frozen_delays(system, 0), np.zeros(1, complex))[0]
        linear = np.zeros(constant.shape, complex)
        states, slopes = system.source[system.order == INTEGRATOR], system.order == DIFFERENTIATOR
        linear[states, states] = 1
        linear[:, system.source[slopes]] = np.vstack([-system.a, system.c])[:, slopes]
    return (np.real(constant), np.real(linear)) if system.is_real else (constant, linear + 0j)


def _roots(owner: str, constant: Array, linear: Array) -> Complex:
    """Roots at infinity and at zero are taken out exactly, since rounding scatters a multiple one widely."""
    constant, linear = _without_infinite_roots(owner, constant, linear)
    count = len(constant)
    linear, constant = _without_infinite_roots(owner, linear, constant)
    roots = np.linalg.eigvals(np.linalg.solve(linear, -constant)) if len(linear) else []
    return np.append(roots, np.zeros(count - len(linear))).astype(complex)


def _without_infinite_roots(owner: str, constant: Array, linear: Array) -> tuple[Array, Array]:
    """A smaller pencil with the same roots, whose E is regular.

    A row without s is a constraint, which takes out one unknown.
    """
    pencil = np.array([constant, linear])
    rows, columns = np.ones(len(constant), bool), np.ones(len(constant), bool)
    while (row := _row_without_s(pencil, rows)) is not None:
        sizes = abs(pencil[0, row])
        if not sizes.any():
            raise ValueError(f"{owner} is zero or has no solution at every frequency, so it has no roots.")
        algebraic = np.flatnonzero(sizes)[~pencil[1][:, sizes > 0].any(axis=0)]
        column = algebraic[sizes[algebraic].argmax()] if algebraic.size else sizes.argmax()
        ratios = pencil[0, row] / pencil[0, row, column]
        for matrix in pencil:
            _subtract_outer(matrix, matrix[:, column].copy(), ratios)
        pencil[:, row], pencil[:, :, column], rows[row], columns[column] = 0, 0, False, False
    return pencil[0][np.ix_(rows, columns)], pencil[1][np.ix_(rows, columns)]


def _row_without_s(pencil: Array, rows: Array) -> int | None:
    """A row of E that is zero, after row operations in place if need be. None if E is regular."""
    if (empty := np.flatnonzero(rows & ~pencil[1].any(axis=1))).size:
        return int(empty[0])
    trial = pencil.copy()
    for row in np.flatnonzero(rows).tolist():
        column = abs(trial[1, row]).argmax()
        if not trial[1, row, column]:
            pencil[...] = trial
            return row
        if trial[1, row + 1 :, column].any():
            ratios = trial[1, :, column] / trial[1, row, column] * (np.arange(len(rows)) > row)
            for matrix in trial:
                _subtract_outer(matrix, ratios, matrix[row].copy())
    return None


def _subtract_outer(matrix: Array, left: Array, right: Array) -> None:
    """Subtract the outer product in place, leaving an exact zero where it cancels an entry."""
    among = np.ix_(np.flatnonzero(left), np.flatnonzero(right))
    change = left[among[0]] * right[among[1]]
    difference = matrix[among] - change
    matrix[among] = np.where(abs(difference) > _CANCELLED * abs(change), difference, 0)


def filter_coefficients(system: Realization, sample_time: float) -> tuple[Array, Array]:
    """(b, a) in powers of 1/z, with a[0] = 1, from two determinants sampled on the unit circle."""
    system = system.visible
    size = len(system.a)
    length = round(total_delay(system) / sample_time) + 1
    if length > _MOST_COEFFICIENTS:
        raise ValueError(
            f"The filter would have {length} coefficients, and the limit is {_MOST_COEFFICIENTS}. Check that "
            "its delays are in seconds, or use a longer sample time."
        )
    count = max(min(16 * length, 1 << 16), 2 * length)
    s = 2j * np.pi * np.fft.fftfreq(count, sample_time)
    values = np.empty((2, count), complex)
    for part in chunks(count, (size + 1) ** 2):
        matrix = bordered_matrix(system, s[part])
        values[:, part] = np.linalg.det(matrix), np.linalg.det(matrix[:, :size, :size])
    b, a = (_without_rounding(np.fft.ifft(part), length, system.is_real) for part in values)
    a[0] = 1
    return b, a


def _without_rounding(coefficients: Complex, length: int, is_real: bool) -> Array:
    """Exact zeros where only rounding is left. The terms beyond the degree show how large that is."""
    noise = max(10 * abs(coefficients[length:]).max(), _ROUNDING * abs(coefficients).max())
    kept = np.where(abs(coefficients[:length]) > noise, coefficients[:length], 0)
    kept = kept[: np.flatnonzero(kept).max(initial=0) + 1]
    return np.real(kept).copy() if is_real else kept
