"""Roots of det(1 - L(s)) = 0 where L repeats along the imaginary axis, as the gain of a sampled loop does.

One strip of the plane then holds each root once. A vertical line across it is a closed circle in z, so the
determinant's winding along it counts the roots less the poles to its right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real
from .contours import Contour, adaptive_contour, graded_heights
from .equation import Equation, Roots
from .polishing import polish
from .roots import solve

_EVEN_POINTS = 33
"""Across the strip, apart from those near poles. Five samples of delay turn the phase by 1 rad a step."""
_BESIDE = 30
"""A pole is looked at from so many times the distance within which two roots are one."""


class _Circle(Contour):
    def count(self, real: Array) -> tuple[Integers, Array]:
        steps = self.steps()
        turns = -steps.imag.sum() / (2 * np.pi)
        certain = bool((abs(steps) < 2).all() and abs(turns - np.rint(turns)) < 0.2)
        return np.array([np.rint(turns)], int), np.array([certain])


class _Periodic(Equation):
    def contour(self, rows: Integers, lines: Real, beside: Contour | None = None) -> Contour:
        line, top = float(lines[0]), self.top
        # From the strip's lower edge, with the images of the poles beyond both edges.
        poles = np.add.outer(np.append(self.poles.s - line, top), 1j * top * np.array([-1, 1, 3]))
        heights = np.append(np.linspace(0, 2 * top, _EVEN_POINTS), graded_heights(poles.ravel(), 2 * top))
        s: Array = line + 1j * (heights - top)
        found = adaptive_contour(self.log_determinant, np.zeros(s.size, int), s)
        return _Circle(found.rows, found.s, found.logs)


@dataclass(frozen=True, eq=False)
class Strip:
    """det(1 - `loop`(s)) = 0, for a loop that gives matrices of `size` rows and repeats every i `width`.

    `poles` are those of the loop, at any of their images. `scale` is a usual size of s, and `tolerance` the
    error that a rate may have. All are in 1/s.
    """

    loop: Callable[[Complex], Complex]
    size: int
    width: float
    poles: Complex
    scale: float
    tolerance: float

    @property
    def centre(self) -> float:
        """Im s at the middle of the strip. Its edges keep clear of the poles, and of z = 1 and z = -1."""
        half = self.width / 2
        heights = np.unique(np.append(self.poles.imag, [0, half]) % self.width)
        gaps = np.diff(heights, append=self.width)
        edge = heights[gaps.argmax()] + gaps.max() / 2
        return float(edge - half)

    def folded(self, s: Complex) -> Complex:
        """The image of each point that is in the strip."""
        return s - 1j * self.width * np.rint((s.imag - self.centre) / self.width)

    def distances(self, s: Complex, others: Complex) -> Array:
        """In 1/s, by (point of `s`, nearest image of each of the `others`)."""
        apart = s[:, None] - others
        return abs(apart - 1j * self.width * np.rint(apart.imag / self.width))

    def circle(self, line: float) -> tuple[int, bool, Complex, Complex]:
        """Along Re s = `line`: the winding, whether it is certain, the points, and log det at them."""
        contour = self._equation().contour(np.zeros(1, int), np.array([line]))
        winding, certain = contour.count(np.zeros(1, bool))
        return int(winding[0]), bool(certain[0]), contour.s + 1j * self.centre, contour.logs

    def felt_poles(self) -> Array:
        """Which `poles` the loop moves by a tenth of the `tolerance` or more. The others stay roots."""
        equation = self._equation()
        step = _BESIDE * equation.same
        # At equal distances a double pole, such as that of integrators on I and on Q, would look like none.
        points = np.add.outer([0.75 * step, -1.5 * step], self._inside(self.poles).s).ravel()
        right, left = equation.log_determinant(np.zeros(points.size, int), points).reshape(2, -1)
        with np.errstate(all="ignore"):
            # Beside a pole with a root at the distance d, the determinant goes as 1 - d/(s - pole).
            distance = step * abs(np.tanh((right - left) / 2))
        return ~(distance < min(self.tolerance / 10, step / 3))

    def polished(self, starts: Complex, at_poles: bool = False) -> tuple[Complex, Array]:
        """As `polish`. Each root is given at the image that is nearest to its start."""
        if not starts.size:
            return starts, np.zeros(0, bool)
        inside = self._inside(starts)
        # A step may leave the strip, and that is no fault here.
        found, converged = polish(replace(self._equation(), top=self.width), inside, at_poles)
        return found.s + (starts - inside.s)[converged], converged

    def solve(self, known: Complex, abscissa: float, floor: float) -> tuple[Complex, int, bool]:
        """As `roots.solve`: the roots in the strip, the winding along the `abscissa`, and its certainty."""
        equation = replace(self._equation(), abscissa=abscissa, floor=floor)
        found = solve(equation, np.zeros(1, int), self._inside(known))
        return found.roots.s + 1j * self.centre, int(found.winding[0]), found.certain

    def _inside(self, s: Complex) -> Roots:
        return Roots(np.zeros(s.size, int), self.folded(s) - 1j * self.centre)

    def _equation(self) -> Equation:
        centre = self.centre
        return _Periodic(
            lambda rows, s: self.loop(s + 1j * centre),
            self.size,
            real=np.zeros(1, bool),
            abscissa=0,
            floor=0,
            tolerance=self.tolerance,
            scale=self.scale,
            top=self.width / 2,
            shared_poles=np.zeros(0, complex),
            poles=self._inside(self.poles),
            extra_estimates=4,
        )
