"""The largest difference between the response of a list of sections and that of the filter as designed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....blocks import Block
from ....blocks.core.arrays import Complex, Real
from ...display.tables import quantity
from .section import Section, total_response

SAME_FILTER = 1e-4
"""A deviation below this changes no margin in the four digits that are shown."""

ANOTHER_FILTER = 0.01
"""A deviation above this matters to a design. It is the share by which a delay may be rounded in silence."""

# In a stop band or a notch a relative error means nothing, so there it counts against this much of the peak.
_STOP_BAND = 0.1
# In rad a sample. Below it, double precision itself no longer holds a double integrator to SAME_FILTER.
_LOWEST_ANGLE = 1e-5
# A resonance is probed at these multiples of its half-width from its centre.
_ACROSS_A_POLE = np.array([-3, -1, -0.3, 0.03, 0.3, 1, 3])
# np.roots places a triple root only to this share, so a pole that is closer to the unit circle may be on it.
_ON_THE_CIRCLE = 1e-5
# Roots take a time of order³. Longer denominators are delay lines, and the even grid samples their teeth.
_LONGEST_FACTORED = 65


class Deviation(NamedTuple):
    """The largest relative error of a response, and its `frequency` in Hz."""

    size: float
    frequency: float

    def __str__(self) -> str:
        return f"{100 * self.size:.3g}% at {quantity(self.frequency, 'Hz')}"


class Reference:
    """The response of a z-domain block, at frequencies that resolve the poles of its sections.

    Parameters
    ----------
    discrete : Block
        The filter that was analysed.
    sections : sequence of Section
        Its sections before rounding. Only their poles are used, to choose the frequencies.
    sample_time : float
        In s.
    """

    def __init__(self, discrete: Block, sections: Sequence[Section], sample_time: float) -> None:
        angle, corner = _test_angles(sections)
        values: Complex = discrete.response(angle / (2 * np.pi * sample_time))
        finite = np.isfinite(values)
        self._angle, self._values, self._sample_time = angle[finite], values[finite], sample_time
        # An integrator has no peak, so the peak is sought above the lowest corner.
        peak = abs(self._values[abs(self._angle) >= corner / 10]).max()
        self._scale = np.maximum(abs(self._values), _STOP_BAND * peak or 1.0)

    def deviation(self, sections: Sequence[Section]) -> Deviation:
        """The largest |H - H_ref| / max(|H_ref|, a tenth of its peak), and where it is."""
        error = abs(total_response(sections, self._angle) - self._values) / self._scale
        error[np.isnan(error)] = np.inf
        worst = int(error.argmax())
        return Deviation(float(error[worst]), float(self._angle[worst] / (2 * np.pi * self._sample_time)))


def _test_angles(sections: Sequence[Section]) -> tuple[Real, float]:
    """Angles in rad a sample, spaced evenly, by decades and across each pole; and the lowest corner's."""
    near_poles, corner = [], 1.0
    for section in sections:
        poles = np.roots(section.a) if section.a.size <= _LONGEST_FACTORED else np.zeros(0)
        for exponent in np.log(poles[poles != 0] + 0j):
            if abs(exponent) < _LOWEST_ANGLE**2:
                continue
            corner = min(corner, abs(exponent) / section.spacing)
            # A pole on the unit circle has no width, and is probed from a tenth of its frequency.
            on_circle = section.spacing == 1 and abs(exponent.real) < _ON_THE_CIRCLE * abs(exponent)
            width = abs(exponent) / 10 if on_circle else max(abs(exponent.real), _LOWEST_ANGLE**2)
            teeth = 2 * np.pi * np.arange(-2, 3)[:, None] if section.spacing > 1 else 0
            near_poles.append(np.ravel(teeth + exponent.imag + width * _ACROSS_A_POLE) / section.spacing)
    by_decades = np.geomspace(min(_LOWEST_ANGLE, corner / 10), 3.1, 150)
    return np.concatenate([by_decades, -by_decades, np.linspace(-3.1, 3.1, 200), *near_poles]), corner
