"""The least damped root of one mode, and its error, from the responses that `grow_damp` has tracked.

The roots come from the matrix pencil of Y. Hua and T. K. Sarkar, IEEE Trans. Acoust. Speech Signal Process.
38, 814 (1990). A sum of terms exp(s t) and all its shifted copies span a space with one dimension for each
term, and a shift by one sample acts on that space as a matrix with the eigenvalues exp(s Δt).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arrays import Array, Complex, Real
from ...machine.machine import Machine
from ..events import mode_angles

LEAST_RECORDS = 16
"""The shortest stretch of so many still has room for a root and its mirror image."""
_STARTS = (0.03, 0.1, 0.2, 0.3)
"""The shares of the response that fits leave out. Later fits have less of the fast roots, and more noise."""
_EXTRA_TERMS = (3, 6, 9)
"""A bunch has a whole family of faster roots below the noise. A fit without terms for them is a few percent
of their distance too slow, so the root is chosen without these, and then measured with them."""
_PATTERNS = 10
"""The strongest patterns over the bunches and moments that are fitted beside the mode's own, in an uneven
fill."""
_RECORDS_FOR_PATTERNS = 300
"""Plenty for ten patterns. The time to find them goes as its square."""
_VISIBLE = 0.25
"""A root counts if it is ever this share of the response. The least damped comes to dominate; a product of
the beam's nonlinearity, which grows faster than its parent, stays at a few percent."""
_OWN_HARMONIC = 0.5
"""A root is the mode's if that harmonic has this share of the power of the strongest. It allows for near
ties."""
_SHIFTS = 24
"""The shifted copies of each channel. More cost time, and add little, as neighbouring copies share their
noise."""
_ABOVE_NOISE = 2.5
"""A direction is signal if it is this many times the strongest one of the noise, itself known to about
30%."""
_LEAST_SHARE = 1e-3
"""Of the strongest direction. Weaker ones are the beam's nonlinearity, even where there is no noise."""
_MOST_TERMS = 60
"""More arise only where each bunch has its own frequency, and they then form a continuum."""


class NoRoot(ValueError):
    """`grow_damp` could not measure a root. The message says why."""


class FittedRoot(NamedTuple):
    """A `root`, and the standard `error` and the `systematic` one of its real part, all times the time
    between records; and the number of `records` that were fitted."""

    root: complex
    error: float
    systematic: float
    records: int


class _Fit(NamedTuple):
    """A `root` times the time between records, its real part with each pair left out, and its error."""

    root: complex
    replicas: Real
    error: float


def records_above_noise(moments: Real, machine: Machine, mode: int) -> int:
    """The records until the mode's response sinks into the noise.

    `moments` is half the difference of each pair of runs, by (pair, record, bunch, moment).
    """
    own = _harmonic(moments, machine, mode)
    signal, noise = _envelopes(own * _weights(own))
    return int(np.flatnonzero(signal > 3 * noise).max(initial=0)) + 1


def least_damped_root(moments: Real, machine: Machine, mode: int) -> FittedRoot:
    """The weighted mean of the roots from several stretches of the response and several numbers of terms.

    These fits share their noise, so the mean's standard error is that of the jackknife: it is taken again
    with each pair left out. What they differ by beyond their noise is the systematic error.
    """
    records = records_above_noise(moments, machine, mode)
    if records < LEAST_RECORDS:
        raise NoRoot(
            f"grow_damp: the response of mode {mode} is linear and above the noise for only {records} "
            "records. Give more particles, or see with track() whether the beam leaves its equilibrium."
        )
    moments = moments[:, :records]
    moments = moments * _weights(_harmonic(moments, machine, mode)).astype(moments.dtype)
    channels = _channels(moments, machine, mode)
    starts = (max(round(share * records), 1) for share in _STARTS)
    fits = [fit for start in starts for fit in _fits(channels[:, start:], moments[:, start:], machine, mode)]
    if not fits:
        raise NoRoot(f"grow_damp: no root of mode {mode} stands out from the noise. Give more particles.")
    roots, replicas, errors = (np.array(values) for values in zip(*fits, strict=True))
    # Errors from so few pairs are rough. The median keeps a fit whose error is low by chance from dominating.
    weights = 1 / (errors**2 + np.median(errors**2))
    weights /= weights.sum()
    rate, means = weights @ np.real(roots), weights @ replicas
    spread = max(float(weights @ ((np.real(roots) - rate) ** 2 - _jackknife_variance(replicas - means))), 0)
    # The stretches may settle on different roots. Each one's rate counts, but a mean frequency would be
    # none's.
    root = complex(rate, abs(fits[weights.argmax()].root.imag))
    # Which fits weigh most is a matter of chance too, as for any mean of values that differ.
    variance = _jackknife_variance(means) + spread * (weights @ weights)
    return FittedRoot(root, float(variance) ** 0.5, spread**0.5, records)


def _jackknife_variance(replicas: Array) -> Array:
    """The variance of an estimate, from its values with each pair left out, which are the last axis."""
    return (replicas.shape[-1] - 1) * replicas.var(axis=-1)


def _fits(channels: Array, moments: Real, machine: Machine, mode: int) -> list[_Fit]:
    """The root and its error from one stretch, for several numbers of terms. `channels` is by (pair, record,
    channel)."""
    pairs, samples = len(channels), np.arange(channels.shape[1])
    # The noise grows or decays with the response. A factor exp(-trend t) evens it out, and only shifts the
    # roots.
    signal, noise = _envelopes(channels)
    trend = np.polyfit(samples, np.log(noise + 1e-3 * signal), 1)[0]
    detrending = np.exp(-trend * (samples - samples.mean()))[:, None]
    channels = channels * detrending
    mean = channels.mean(axis=0)
    deviations = (channels - mean) / (pairs - 1)
    count = count_terms(mean, deviations * np.sqrt(pairs - 1))
    if not count:
        return []
    counts = [count, *(min(count + extra, len(samples) // 2) for extra in _EXTRA_TERMS)]
    exponents, *refined = pencil_exponents(mean, counts)
    envelopes, fitting = fitted_terms(len(samples), exponents)
    power = (abs(fitting @ mean[:, : moments.shape[-1]]) ** 2).sum(axis=1)
    visible = _visible(exponents, envelopes**2 * power)
    own = exponents[visible]
    if own.size > 1 and not machine.fill.is_uniform:
        patterns = np.tensordot(fitting[visible] * detrending.T, moments.mean(axis=0), 1)
        shares = power[visible] / [_strongest_harmonic(pattern, machine) for pattern in patterns]
        own = own[shares >= _OWN_HARMONIC * shares.max()]
    if not own.size:
        return []
    # By number of terms, the exponents with each pair left out.
    others = list(zip(*(pencil_exponents(mean - deviation, counts) for deviation in deviations), strict=True))
    chosen = max(own, key=lambda root: root.real - _error(root, others[0], len(samples)))
    roots = [_matching_root(chosen, candidates, mean) for candidates in refined]
    return [
        _Fit(root + trend, _replicas(root, left) + trend, _error(root, left, len(samples)))
        for root, left in zip(roots, others[1:], strict=True)
    ]


def _matching_root(root: complex, candidates: Complex, signal: Array) -> complex:
    """Of the `candidates` of a fit with more terms, the one that holds most of the term of `root`."""
    samples = np.arange(len(signal))[:, None]
    exponents = np.append(candidates, root).astype(np.complex128)
    terms = np.exp((samples - np.where(exponents.real > 0, samples[-1], 0)) * exponents)
    amplitudes = fitted_terms(len(signal), candidates)[1] @ signal
    overlaps = abs(terms[:, -1].conj() @ terms[:, :-1]) / np.linalg.norm(terms[:, :-1], axis=0)
    sizes = np.linalg.norm(amplitudes, axis=1) * np.linalg.norm(terms[:, :-1], axis=0)
    alike = overlaps >= 0.8 * overlaps.max()
    return complex(candidates[alike][(sizes * overlaps)[alike].argmax()])


def _replicas(root: complex, left_out: Sequence[Complex]) -> Real:
    """The real part of the exponent nearest to `root`, with each pair `left_out` in turn."""
    return np.array([exponents[abs(exponents - root).argmin()].real for exponents in left_out])


def _error(root: complex, left_out: Sequence[Complex], samples: int) -> float:
    """The jackknife's error of Re `root`, from the exponents with each pair `left_out`."""
    rates = _replicas(root, left_out)
    # Rounding and the kick's nonlinearity leave about a thousandth of an e-fold, where there is no noise at
    # all.
    return float(np.hypot(np.sqrt(_jackknife_variance(rates)), 1e-3 / samples))


def _visible(exponents: Complex, sizes: Real) -> NDArray[np.bool_]:
    """The roots that count, from their power in the mode's harmonic by (sample, root).

    A negative frequency is the mirror image of a root of mode -μ, unless it is too small to tell from 0. Such
    a root may grow over the mode's own, which then need only stand out a fifth as much.
    """
    upright = exponents.imag * len(sizes) > -0.5
    visible = (sizes * upright > _VISIBLE**2 * (sizes @ upright)[:, None]).any(axis=0)
    return visible & (sizes > (_VISIBLE / 5) ** 2 * sizes.sum(axis=1, keepdims=True)).any(axis=0)


def _strongest_harmonic(pattern: Complex, machine: Machine) -> float:
    """The greatest power of any harmonic of the ring in a `pattern` by (bunch, moment)."""
    buckets, size = machine.fill.buckets - machine.fill.buckets[0], machine.ring.harmonic_number
    spacing = np.gcd.reduce([size, *buckets])
    around = np.zeros((size // spacing, pattern.shape[1]), complex)
    around[buckets // spacing] = pattern / buckets.size
    return float((abs(np.fft.fft(around, axis=0)) ** 2).sum(axis=1).max())


def _harmonic(moments: Array, machine: Machine, mode: int) -> Complex:
    """The mean of moments exp(-2πiμk/h) over the bunches, which are the last axis but one."""
    angles = mode_angles(machine.ring, mode, machine.fill.buckets)
    real, imaginary = (
        (part(angles) / angles.size).astype(moments.dtype) @ moments for part in (np.cos, np.sin)
    )
    return real - 1j * imaginary.astype(complex)


def _channels(moments: Real, machine: Machine, mode: int) -> Complex:
    """What is fitted, by (pair, record, channel). In an even fill the mode's harmonic holds all of the
    response."""
    own = _harmonic(moments, machine, mode)
    if machine.fill.is_uniform:
        return own
    flat = moments.reshape(*moments.shape[:2], -1)
    some = slice(None, None, -(-flat.shape[1] // _RECORDS_FOR_PATTERNS))
    mean = flat[:, some].mean(axis=0) / (_envelopes(own)[0][some] + np.finfo(float).tiny)[:, None]
    patterns = np.linalg.svd(mean, full_matrices=False)[2][:_PATTERNS].astype(flat.dtype)
    return np.concatenate([own, flat @ patterns.T / np.sqrt(2 * machine.fill.bunches)], axis=2)


def _weights(own: Complex) -> Real:
    """For each moment of the mode's harmonic `own`, the factor that gives all of them the same noise.

    In a flat well the particles of a pair drift apart, which fills the higher moments with shot noise. The
    centroid, which the well moves as a whole, may stay a hundred times cleaner and show a root for longer.
    """
    floor = (_LEAST_SHARE * _envelopes(own)[0]) ** 2 + np.finfo(float).tiny
    noises = np.array([_envelopes(own[..., [k]])[1] ** 2 + floor for k in range(own.shape[-1])])
    return (noises / noises.mean(axis=0)).mean(axis=1) ** -0.5


def _envelopes(channels: Array) -> tuple[Real, Real]:
    """The rms of the mean over the pairs, and its standard error, by record and smoothed over a few."""
    signal = (abs(channels.mean(axis=0)) ** 2).sum(axis=1)
    noise = channels.var(axis=0, ddof=1).sum(axis=1) / len(channels)
    width = max(len(signal) // 20, 1)
    first, second = (np.convolve(x, np.ones(width) / width, "same") for x in (signal, noise))
    return np.sqrt(first), np.sqrt(second)


def count_terms(signal: Array, noise: Array) -> int:
    """The number of terms exp(s t) in `signal` that stand out from the noise.

    `signal` is by (sample, channel), and `noise` by (draw, sample, channel): draws of the signal's error.
    """
    strengths = np.linalg.svd(_shifted(signal), compute_uv=False)
    noisiest = np.sqrt(np.mean([np.linalg.norm(_shifted(draw), 2) ** 2 for draw in noise]))
    count = np.count_nonzero(strengths > max(_ABOVE_NOISE * noisiest, _LEAST_SHARE * strengths[0]))
    return int(min(count, _MOST_TERMS, len(signal) // 4))


def pencil_exponents(signal: Array, counts: Sequence[int]) -> list[Complex]:
    """For each of `counts`, the exponents s Δt of so many terms in `signal`, which is by (sample,
    channel)."""
    space = np.linalg.svd(_shifted(signal), full_matrices=False)[0]
    shifts = (np.linalg.lstsq(space[:-1, :count], space[1:, :count])[0] for count in counts)
    factors = (np.linalg.eigvals(shift).astype(complex) for shift in shifts)
    return [np.log(np.where(values == 0, np.finfo(float).tiny, values)) for values in factors]


def fitted_terms(samples: int, exponents: Complex) -> tuple[Real, Complex]:
    """Each term's envelope by (sample, term), which peaks at 1, and the matrix that fits the terms.

    That matrix, by (term, sample), takes a signal to the terms' amplitudes at their peaks.
    """
    times = np.arange(samples)[:, None] - np.where(exponents.real > 0, samples - 1, 0)
    terms = np.exp(times * exponents)
    return abs(terms).astype(float), np.linalg.pinv(terms).astype(complex)


def _shifted(signal: Array) -> Array:
    """Copies side by side, shifted by up to a third of the length, which gives the least error.

    The shifts are uneven, since even ones could not tell frequencies that differ by one over their spacing.
    """
    reach = len(signal) // 3
    shifts = np.unique(np.rint(reach * np.linspace(0, 1, _SHIFTS) ** 1.5).astype(int))
    return np.hstack([signal[shift : len(signal) - reach + shift] for shift in shifts])
