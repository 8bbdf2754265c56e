"""A bunch as a set of oscillators: the linearised Vlasov equation, on the tori of its well.

χ(s) = -⟨ Σ_{m>0} 2 h_m h_mᵀ (mω)² / (s² + 2mγs + (mω)²) ⟩, where h_m is the m-th Fourier coefficient of the
polynomials along a torus of the angular frequency ω, and γ the radiation damping rate. The mean is
weighted by -df/dH, which with radiation is the density f itself.
"""

import math
from dataclasses import dataclass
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
_CHUNK = 60_000
"""So many terms at a time stay in the processor's cache."""
_NEGLIGIBLE = 1e-8
"""An oscillator with less of the static response than this is left out."""


@dataclass(frozen=True, eq=False)
class Oscillators:
    """χ = -Σ_j e_j e_jᵀ ω_j² / (s² + 2γ_j s + ω_j²), such that a = χ ΔΦ.

    `frequency` (ω in rad/s) and `decay` (γ in 1/s) are by oscillator, and `pattern` (e) by (oscillator,
    polynomial). Each term counts `times` times.
    """

    frequency: Real
    decay: Array
    pattern: Real
    times: Real | float = 1.0

    @cached_property
    def _products(self) -> Real:
        products = np.einsum("jk,jl->jkl", self.pattern, self.pattern).reshape(self.frequency.size, -1)
        return products * np.reshape(self.times, (-1, 1))

    def response(self, s: Complex) -> Complex:
        """χ by (s, polynomial, polynomial)."""
        parts = []
        for part in chunks(s.size, self.frequency.size, _CHUNK):
            points = s[part, None]
            shares = -(self.frequency**2) / (points * (points + 2 * self.decay) + self.frequency**2)
            parts.append(shares.real.copy() @ self._products + 1j * (shares.imag.copy() @ self._products))
        return np.concatenate(parts).reshape(s.size, *2 * self.pattern.shape[1:])


def tori(state: Equilibrium, bunch: int, order: int, decay: float) -> tuple[SynchrotronMotion, float]:
    """A bunch's orbits for `order` polynomials, and the distance in 1/s at which their lines merge."""
    angles = max(64, 4 * (order + 2))
    motion = synchrotron_motion(state, bunch, _TORI, angles)
    wanted = max(decay / 8, 0.01 * 2 * np.pi * motion.frequency_spread)
    if (excess := _resolution(motion) / wanted) > 1:
        motion = synchrotron_motion(state, bunch, min(math.ceil(_TORI * excess), _MOST_TORI), angles)
    return motion, _resolution(motion)


def torus_oscillators(
    motion: SynchrotronMotion, shape: BunchShape, decay: float, blur: float = 0
) -> Oscillators:
    """An oscillator for each torus and azimuthal number, with the radiation damping rate `decay` in 1/s.

    The lines of the azimuthal number m are m times as far apart as the dipole's. Without damping they are
    widened by w = (m - 1) `blur`, so that they merge as soon. Twice a line of the width w, less one of 2w,
    does that and damps no mode, to first order in w.
    """
    # τ is even in the angle, so its Fourier coefficients are real.
    harmonics = np.fft.rfft(shape.polynomials(motion.tau)).real.T[1 : shape.order + 3] / motion.theta.size
    pattern = (np.sqrt(2 * motion.weight * motion.falloff)[:, None] * harmonics).reshape(-1, shape.order)
    m = np.arange(1, len(harmonics) + 1).repeat(motion.weight.size)
    kept = (pattern**2).sum(axis=1) > _NEGLIGIBLE
    frequency = m * np.tile(2 * np.pi * motion.frequency, len(harmonics))
    if not blur:
        return Oscillators(frequency[kept], decay * m[kept], pattern[kept])
    dipole, higher = np.flatnonzero(kept & (m == 1)), np.flatnonzero(kept & (m > 1))
    terms, counts = np.concatenate([dipole, higher, higher]), (dipole.size, higher.size, higher.size)
    widths = np.repeat([0, blur, 2 * blur], counts) * (m[terms] - 1)
    return Oscillators(frequency[terms], widths, pattern[terms], np.repeat([1.0, 2.0, -1.0], counts))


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


def beside_band(band: tuple[float, float], resolution: float) -> Complex:
    """The points s in 1/s that are one `resolution` outside either end of a `band` in rad/s."""
    return resolution + 1j * np.array([max(band[0] - resolution, 0), band[1] + resolution])


def mode_outside_band(loops: Complex) -> bool:
    """Whether any of the loop gains by (point, size, size), taken `beside_band`, has a mode beyond it.

    Inside the band, a mode hands its motion to the particles that keep step with it, which is Landau damping.
    Outside there are none. The bunches' response falls off with the distance from the band, so a mode lies
    beyond an end of it if the loop gain there is still above 1.
    """
    strong = loops[np.linalg.norm(loops, axis=(1, 2)) > 1]
    return bool(strong.size and np.linalg.eigvals(strong).real.max() > 1)
