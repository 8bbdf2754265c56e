"""One rational filter as a cascade of short sections.

A polynomial in 1/z cannot hold poles that crowd near z = 1: n poles at a distance d move by about
(eps / d^n) d when its coefficients are rounded. So roots are found in s, or in z - 1, where they stand apart.
"""

import math
from dataclasses import replace

import numpy as np

from ....blocks import Block
from ....blocks.core.arrays import Array
from ....blocks.core.realization import INTEGRATOR, Realization, state_space, total_delay
from ....blocks.core.zeros_and_poles import zeros_poles_gain
from .section import Section

# Beyond this order a filter is a delay line with a few taps, which roots would only spread out.
_HIGHEST_ORDER = 64
# An imaginary part this small against a gain is rounding.
_CANCELLED = 1e-13


class MirrorPart(ValueError):
    """A block mixes the two sidebands, which no section does."""


def bilinear_sections(num: Array, den: Array, sample_time: float) -> list[Section]:
    """The cascade for num / den, in descending powers of s, by s = 2 (1 - 1/z) / (T (1 + 1/z))."""
    num, den = np.trim_zeros(num, "f") if num.any() else num[-1:], np.trim_zeros(den, "f")
    if (order := max(num.size, den.size) - 1) > 2:
        return _from_s_plane(np.roots(num), np.roots(den), num[0] / den[0], sample_time)
    powers = np.array([np.atleast_1d(np.poly([1] * k + [-1] * (order - k))) for k in range(order + 1)])
    powers = powers * (2 / sample_time) ** np.arange(order + 1)[:, None]
    b, a = (part[::-1] @ powers[: part.size] for part in (num, den))
    return [Section(b / a[0], np.append(1, a[1:] / a[0]))]


def polynomial_sections(b: Array, a: Array) -> list[Section]:
    """The cascade for b / a in powers of 1/z. Leading zeros become a delay, and regular gaps a spacing."""
    delay = int(np.argmax(b != 0))
    b, a = np.trim_zeros(b[delay:], "b") / a[0] if b.any() else b[:1], np.trim_zeros(a, "b") / a[0]
    spacing = math.gcd(*np.flatnonzero(b).tolist(), *np.flatnonzero(a).tolist()) or 1
    b, a = b[::spacing], np.append(1, a[spacing::spacing])
    if a.size <= 3 or max(a.size, b.size) > _HIGHEST_ORDER + 1:
        return [Section(b, a, spacing, delay)]
    return _stretched(_cascade(np.roots(b), np.roots(a), b[0]), spacing, delay)


def block_sections(block: Block, sample_time: float, method: str) -> list[Section]:
    """The cascade for any linear block with one input, one output and no mirror part."""
    system = block.realization.visible
    if system.iq:
        raise MirrorPart(
            f"{type(block).__name__} has a mirror part, which sections cannot describe. Take the filters of "
            "the I and Q paths, or of the amplitude and phase loops, one at a time."
        )
    if method == "bilinear" and (system.order == INTEGRATOR).all() and not block.netlist().steps:
        return _from_s_plane(*_factored(system), sample_time)
    discrete = block.discretize(sample_time, method)
    system = discrete.realization.visible
    spacing = math.gcd(*np.rint(system.delay / sample_time).astype(int).tolist()) or 1
    if round(total_delay(system) / (spacing * sample_time)) > _HIGHEST_ORDER:
        return polynomial_sections(*discrete.coefficients())
    # Its accumulators are the integrators of a system in the variable z - 1.
    a, b, c = state_space(system, spacing * sample_time)
    elements = np.arange(len(a)), np.full(len(a), INTEGRATOR), np.zeros(len(a))
    zeros, poles, gain = _factored(Realization(a - np.eye(len(a)), b, c, system.d, *elements, False, None))
    return _stretched(_cascade(1 + zeros, 1 + poles, gain), spacing, spacing * (poles.size - zeros.size))


def _factored(system: Realization) -> tuple[Array, Array, complex]:
    """The zeros, poles and gain of a system of integrators."""
    try:
        return zeros_poles_gain("The filter", system)
    except ValueError:  # The response is zero at every frequency.
        return np.zeros(0), np.zeros(0), 0.0


def _from_s_plane(zeros: Array, poles: Array, gain: complex, sample_time: float) -> list[Section]:
    """The cascade for gain Π(s - zero) / Π(s - pole). Roots at infinity go to z = -1."""
    half, order = sample_time / 2, max(zeros.size, poles.size)
    gain *= half ** (poles.size - zeros.size) * complex(np.prod(1 - half * zeros) / np.prod(1 - half * poles))
    zeros, poles = (
        np.append((1 + half * roots) / (1 - half * roots), [-1] * (order - roots.size))
        for roots in (zeros, poles)
    )
    return _cascade(zeros, poles, gain)


def _cascade(zeros: Array, poles: Array, gain: complex) -> list[Section]:
    """gain Π(1 - zero/z) / Π(1 - pole/z): real biquads if the roots pair up, else complex first orders."""
    from scipy.signal import zpk2sos

    order = max(zeros.size, poles.size, 1)
    zeros, poles = (np.pad(roots, (0, order - roots.size)) for roots in (zeros, poles))
    try:
        rows = np.asarray(zpk2sos(zeros, poles, 1)).reshape(-1, 2, 3)
        gain = gain.real if abs(gain.imag) <= _CANCELLED * abs(gain) else gain
    except ValueError:  # A root has no conjugate.
        left, rows = zeros.tolist(), []
        for pole in sorted(poles, key=abs, reverse=True):
            nearest = left.pop(int(np.argmin(abs(np.array(left) - pole))))
            rows.insert(0, np.array([[1, -nearest], [1, -pole]]))
    sections = [Section(np.trim_zeros(b, "b"), np.trim_zeros(a, "b")) for b, a in rows]
    # Each section but the last has a peak gain near 1, so that the signals between them are of one size.
    scales: list[complex] = [1 / _peak(section) for section in sections[:-1]]
    scales.append(gain / math.prod(scales))
    return [replace(section, b=section.b * scale) for section, scale in zip(sections, scales, strict=True)]


def _peak(section: Section) -> float:
    """The largest finite gain at DC, at half the sample rate, between them, and at the poles."""
    gains = abs(section.response(np.append([0, np.pi / 2, np.pi], np.angle(np.roots(section.a)))))
    return float(gains[np.isfinite(gains)].max()) or 1.0


def _stretched(sections: list[Section], spacing: int, delay: int) -> list[Section]:
    return [replace(section, spacing=spacing, delay=0 if k else delay) for k, section in enumerate(sections)]
