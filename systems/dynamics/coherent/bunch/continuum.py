"""The response of a bunch that nothing damps, summed over its orbits with no fit.

Its particles oscillate within bands of frequency: that of the synchrotron frequencies, and its harmonics.
Between the bands the bunch absorbs no energy, so the least resistive impedance makes a mode there grow.
Fitted poles cannot show that, since their error acts as a small loss of either sign.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .....blocks.core.arrays import Array, Complex, Real, chunks
from ....analysis.roots import roots
from ....analysis.roots.equation import Equation
from .vlasov import Oscillators

_SAMPLES_A_BAND = 4
"""Within a band the response is smooth, and the first samples resolve this many features in its width."""


@dataclass(frozen=True, eq=False)
class Continuum:
    """G(s) between the `ports` of a bunch of `oscillators` with its `own` wake, kicked once a `period` in s.

    The oscillators are those of `Oscillators.once_a_turn`. `feedback` gives ΔΦ for each a of the first port.
    Roots are resolved from the rate `resolution` within the bands, and from `rounding` between them, in 1/s.
    """

    oscillators: Oscillators
    period: float
    own: Real
    ports: Real
    feedback: Callable[[Complex], Complex] | None
    resolution: float
    rounding: float

    def __call__(self, s: Complex) -> Complex:
        """G by (s, port, port)."""
        result = np.empty((s.size, *2 * self.ports.shape[1:]), complex)
        for part in chunks(s.size, self.own.size):
            free = self.free(s[part])
            closed = np.eye(len(self.own)) - free @ self._forces(s[part])
            result[part] = self.ports.T @ np.linalg.solve(closed, free @ self.ports)
        return result

    def free(self, s: Complex) -> Complex:
        """χ by (s, polynomial, polynomial): the response without the own wake and the feedback."""
        return self.oscillators.response(2 / self.period * np.sinh(s * self.period / 2))

    @cached_property
    def bands(self) -> Real:
        """The lowest and highest angular frequency in rad/s of each harmonic, by (harmonic, end)."""
        return 2 / self.period * np.arcsin((self.oscillators.bands * self.period / 2).clip(0, 1))

    @cached_property
    def own_roots(self) -> roots.Solution:
        """The poles of G: those that grow are counted, and the fastest and all beside the axis are found."""
        edges = np.unique(self.bands)
        inner = ((self.bands[:, 0] < edges[:, None]) & (edges[:, None] < self.bands[:, 1])).any(axis=1)
        across = np.linspace(self.bands[:, 0], self.bands[:, 1], _SAMPLES_A_BAND + 1)
        depths = np.maximum(np.ptp(self.bands, axis=1) / _SAMPLES_A_BAND, self.resolution)
        # A mode that has only just left a band is weak, and shows only in fine samples beside its end.
        marks: Array = np.append(1j * edges[~inner] - self.resolution, 1j * across - depths)
        equation = Equation(
            lambda _, s: self.free(s) @ self._forces(s),
            len(self.own),
            real=np.ones(1, bool),
            abscissa=self.rounding,
            floor=self.rounding,
            tolerance=self.resolution / 10,
            scale=float(self.bands[0, 1]),
            top=np.pi / self.period,
            shared_poles=marks,
            most_estimates=4,
            extra_estimates=2,
            unresolved=partial(unresolved_rates, self.bands, self.resolution),
        )
        return roots.solve(equation, np.zeros(1, int))

    @cached_property
    def own_edge_gain(self) -> float:
        """The own wake's loop gain beside the dipole band. Above 1, it has moved a mode out of the band."""
        return edge_gain(self.free(beside(self.bands[:1], self.resolution)) @ self.own)

    @property
    def features(self) -> Array:
        """Points in 1/s left of the axis, as near to it as poles that would need the same samples as G."""
        heights = self.own_roots.contour.s.imag
        return 1j * heights[:-1] - 2 * np.diff(heights)

    def _forces(self, s: Complex) -> Real | Complex:
        """ΔΦ for each a, by the own wake and the feedback."""
        if self.feedback is None:
            return self.own
        return self.own + self.feedback(s)[:, None, None] * np.outer(self.ports[:, 0], self.ports[:, 0])


def unresolved_rates(bands: Real, resolution: float, frequency: Real) -> Real:
    """The rate in 1/s below which the continuum hides a root of each angular `frequency`.

    It is the `resolution` within the `bands`, and falls to zero over the same distance beyond their ends.
    """
    offsets = abs(frequency)[:, None] - bands.mean(axis=1)
    distance = (abs(offsets) - np.ptp(bands, axis=1) / 2).min(axis=1)
    return (resolution - distance).clip(0, resolution)


def beside(bands: Real, resolution: float) -> Complex:
    """The points s in 1/s that are one `resolution` below and above all the `bands` in rad/s."""
    return resolution + 1j * np.array([max(bands.min() - resolution, 0), bands.max() + resolution])


def edge_gain(loops: Complex, least: float = 0) -> float:
    """The largest real part of an eigenvalue of the `loops`, by (point, size, size), or `least` if more."""
    strong = loops[np.linalg.norm(loops, axis=(1, 2)) > least]
    return float(np.linalg.eigvals(strong).real.max(initial=least))
