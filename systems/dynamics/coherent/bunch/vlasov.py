"""A bunch as a set of oscillators: the linearised Vlasov equation, on the tori of its well.

χ(s) = -⟨ Σ_{m>0} 2 h_m h_mᵀ (mω)² / (s² + 2mγs + (mω)²) ⟩, where h_m is the m-th Fourier coefficient of the
polynomials along a torus of the angular frequency ω, and γ the radiation damping rate. The mean is
weighted by -df/dH, which with radiation is the density f itself.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real, chunks
from ...stationary.equilibrium import Equilibrium
from ...stationary.synchrotron import SynchrotronMotion, synchrotron_motion
from .shape import BunchShape

_TORI, _MOST_TORI = 64, 384
"""Enough for the frequencies' moments, and for their lines to merge at 2% of their spread."""
_RIPPLE = 0.02
"""The share of χ by which separate tori may differ from their continuum."""
_BINOMIAL_TORI, _BINOMIAL_RESOLUTION = 96, 0.03
"""So many tori at level 1, each spread over its share of the band, make a continuum that is smooth to about
1% at this share of the rms spread of angular frequencies from the axis."""
_CHUNK, _FEWEST_POINTS = 60_000, 48
"""So many terms at a time stay in the processor's cache. Fewer points spend their time on memory."""
_NEAR = 50
"""In half widths. Further away, a spread oscillator differs from a sharp one by about 10⁻⁴."""
_NEGLIGIBLE = 1e-8
"""An oscillator with less of the static response than this is left out."""


@dataclass(frozen=True, eq=False)
class Oscillators:
    """χ = -Σ_j e_j e_jᵀ ω_j² / (s² + 2γ_j s + ω_j²), such that a = χ ΔΦ.

    `frequency` (ω in rad/s) and `decay` (γ in 1/s) are by oscillator, and `pattern` (e) by (oscillator,
    polynomial). Each term has a `weight`. Undamped oscillators may each be spread evenly over ω ± `width`, so
    that they join up to a continuum; `bands` then has its ends in rad/s, by (azimuthal number, end).
    """

    frequency: Real
    decay: Array
    pattern: Real
    weight: Real | float = 1.0
    width: Real | None = None
    bands: Real = field(default_factory=lambda: np.zeros((0, 2)))

    @cached_property
    def _products(self) -> Real:
        """e_j e_jᵀ with its weight, by (oscillator, entry of the upper triangle)."""
        rows, columns = np.triu_indices(self.pattern.shape[1])
        return self.pattern[:, rows] * self.pattern[:, columns] * np.reshape(self.weight, (-1, 1))

    def response(self, s: Array) -> Complex:
        """χ by (s, polynomial, polynomial)."""
        parts = []
        for part in chunks(s.size, min(self.frequency.size, _CHUNK // _FEWEST_POINTS), _CHUNK):
            points = s[part, None]
            shares = -(self.frequency**2) / (points * (points + 2 * self.decay) + self.frequency**2)
            if self.width is not None:
                # The mean of 1/(x + u) over |u| < w is artanh(w/x) / w, with x the distance from resonance.
                distance = self.frequency - abs(points.imag)
                point, term = np.nonzero(abs(distance) < _NEAR * self.width)
                x = distance[point, term] + 1j * (points.real * np.sign(points.imag))[point, 0]
                shares[point, term] *= np.arctanh(self.width[term] / x) * x / self.width[term]
            parts.append(shares.real.copy() @ self._products + 1j * (shares.imag.copy() @ self._products))
        places = np.zeros(2 * self.pattern.shape[1:], int)
        places[np.triu_indices_from(places)] = np.arange(self._products.shape[1])
        return np.concatenate(parts)[:, np.maximum(places, places.T)]

    def once_a_turn(self, period: float, advance: float) -> "Oscillators":
        """Spread oscillators as `bunch.once_a_turn` steps them, in the variable (2/T0) sinh(s T0/2) for s."""
        assert self.width is not None
        time = period / float(np.sinc(advance / np.pi))
        half = self.frequency * time / 2
        frequency, width = 2 / period * abs(np.sin(half)), self.width * abs(np.cos(half)) * time / period
        weight = self.weight * self.frequency * period / (2 * np.tan(half) * math.cos(advance))
        # Harmonics beyond half the revolution frequency fold back.
        bands = 2 / period * abs(np.sin(np.linspace(self.bands[:, 0], self.bands[:, 1], 64) * time / 2))
        bands = np.column_stack([bands.min(axis=0), bands.max(axis=0)])
        return replace(self, frequency=frequency, weight=weight, width=width, bands=bands)


def torus_oscillators(
    state: Equilibrium, bunch: int, shape: BunchShape, decay: float, level: int
) -> tuple[Oscillators, SynchrotronMotion, float]:
    """An oscillator for each torus and azimuthal number, with the radiation damping rate `decay` in 1/s.

    With them come the tori, and the distance in 1/s from the oscillators' poles at which they merge into a
    continuum. Those of an undamped binomial bunch are spread out until they touch, and are more at a higher
    `level` of refinement.
    """
    angles, is_binomial = max(64, 4 * (shape.order + 2)), state.edge is not None
    count = math.ceil(_BINOMIAL_TORI * 1.5 ** (level - 1)) if is_binomial else _TORI
    motion = synchrotron_motion(state, bunch, count, angles)
    spread = 2 * np.pi * motion.frequency_spread
    if not is_binomial and (excess := _resolution(motion) / max(decay / 8, 0.01 * spread)) > 1:
        motion = synchrotron_motion(state, bunch, min(math.ceil(_TORI * excess), _MOST_TORI), angles)
    # τ is even in the angle, so its Fourier coefficients are real.
    harmonics = np.fft.rfft(shape.polynomials(motion.tau)).real.T[1 : shape.order + 3] / motion.theta.size
    pattern = np.sqrt(2 * motion.weight * motion.falloff)[:, None] * harmonics
    harmonic, torus = np.nonzero((pattern**2).sum(axis=2) > _NEGLIGIBLE)
    m, omega = harmonic + 1, 2 * np.pi * motion.frequency
    oscillators = Oscillators(m * omega[torus], decay * m, pattern[harmonic, torus])
    if not is_binomial:
        return oscillators, motion, 2 * _resolution(motion)
    families = np.split(omega, np.flatnonzero(np.diff(motion.family)) + 1)
    width = np.concatenate([abs(np.gradient(family)) / 2 for family in families]) + 1e-14 * omega
    bands = np.outer(np.unique(m), [(omega - width).min().clip(0), (omega + width).max()])
    return replace(oscillators, width=m * width[torus], bands=bands), motion, _BINOMIAL_RESOLUTION * spread


def gaussian_oscillators(frequency: float, decay: float, order: int) -> Oscillators:
    """The azimuthal modes of a Gaussian bunch in a parabolic well of the angular `frequency`.

    The polynomial of degree k holds the azimuthal numbers k, k - 2, ... above zero, and radiation damps each
    of them k times as fast as the centroid.
    """
    degree, m = np.array([(k, m) for k in range(1, order + 1) for m in range(k, 0, -2)]).T
    share = [math.comb(k, (k - m) // 2) / 2.0 ** (k - 1) for k, m in zip(degree, m, strict=True)]
    natural = np.sqrt((m * frequency) ** 2 + (degree**2 - m**2) * decay**2)
    return Oscillators(natural, decay * degree, np.sqrt(share)[:, None] * np.eye(order)[degree - 1])


def _resolution(motion: SynchrotronMotion) -> float:
    """How far from them, in 1/s, the tori's separate dipole lines merge into their continuum.

    Lines a gap g apart leave a ripple of 2 exp(-2π distance / g) of their density.
    """
    gaps = 2 * np.pi * abs(np.diff(motion.frequency)) * (np.diff(motion.family) == 0)
    strength = (motion.weight * motion.falloff * motion.amplitude**2)[1:]
    usual = strength.sum() / (2 * np.pi * motion.frequency_spread + 1e-12)
    ripple = 2 * strength / np.maximum(usual * gaps * _RIPPLE, 1e-300)
    return float((gaps * np.log(np.maximum(ripple, 1))).max() / (2 * np.pi))
