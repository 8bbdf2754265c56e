"""The poles of a system in which slow blocks sample and hold.

With its samplers cut, such a system falls into a fast part and a z-domain part for each period, whose poles
are counted as any others. Closing the samplers of one period multiplies the characteristic function by
det(1 - L(z)), where L sums the response between them over all images. Its winding corrects the count.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....blocks.core.arrays import Array, Complex, local_maxima
from ....blocks.core.evaluation import SUMMED_IMAGES, SampledLoop, transfer_matrix
from ....blocks.core.realization import Realization, shift_matrix, total_delay
from ..roots.periodic import Strip
from .counting import count_right_of
from .derivatives import characteristics
from .search import poles_near_axis
from .winding import Unresolved

_FEW_STATES = 200  # the eigenvalues of so many take no longer than a count
_FINEST_RATE = 1e-6  # radians of a period
_MOST_MIXING = 0.05  # of the least |det(1 - L)|
_FASTEST_DECAY = 12  # e-folds in a period, beyond which a pole is as good as a plain delay


@dataclass(frozen=True, eq=False)
class SlowLoops:
    """A `system`, with samplers or none. `rate` in 1/s is the size of the fastest pole that went into it."""

    system: Realization
    rate: float = 0

    @cached_property
    def samplers(self) -> list[SampledLoop]:
        """Those of each period, the fastest first, with the faster ones closed and the slower ones cut."""
        found, system = [], self.system
        for period in reversed(system.hold_periods):
            found.append(SampledLoop.of(system, period))
            system = found[-1].opened
        return found[::-1]

    def count(self, line: float) -> int:
        """The number of poles right of Re s = `line`. It raises `Unresolved` if one is too near to it."""
        total = sum(
            count_right_of(chi, line, whole_circle=False)[0]
            for part in self._parts()
            for chi in characteristics(part, self.rate)
        )
        shares = []
        for sampler, (strip, _) in zip(self.samplers, self._levels, strict=True):
            winding, certain, s, logs = strip.circle(line)
            if not certain:
                raise Unresolved("the loop through a slow block has a pole too near the axis to be counted")
            total += winding
            if len(self.samplers) > 1:
                share = images_share(sampler, s)
                # What one sampler's images do to another's is left out. It falls with both their means.
                mixing = sum(
                    share * other * min((2 * fast / sampler.period) ** 2, 1) for fast, other in shares
                )
                if mixing > _MOST_MIXING * np.exp(logs.real.min()):
                    raise Unresolved(
                        "two slow blocks of different periods both have much gain near their sample rates, "
                        "where their images mix. Give them one period, or one of them less gain"
                    )
                shares.append((sampler.period, share))
        return total

    @cached_property
    def poles(self) -> Complex:
        """Those near the axis or beyond it, in 1/s, each at one image. Nothing proves the list complete."""
        return _moved(*self._levels[-1]) if self.samplers else self._cut_poles

    def least_damped(self, count: int) -> Complex:
        """Up to `count` of the `poles`, so many that a count shows none to be missing among them."""
        s = self.poles[np.argsort(-self.poles.real)]
        step = 1 / self.system.slow_periods[-1]
        gaps = -np.diff(s.real, append=s.real[-1:] - step)
        ends = np.flatnonzero(gaps > 10 * _FINEST_RATE * step)
        for last in ends[: np.searchsorted(ends, count - 1) + 1][::-1].tolist():
            with suppress(Unresolved):
                if self.count(s.item(last).real - min(gaps.item(last) / 2, step / 10)) == last + 1:
                    return s[: min(last + 1, count)]
        raise Unresolved("poles: the poles found do not match their count. Use stability().")

    def _parts(self) -> Iterator[Realization]:
        yield self.system.frozen
        for period in self.system.slow_periods:
            part = self.system.opened(period)
            yield replace(part.keeping(part.at_period(period)), sample_time=period, period=None, holds=None)

    @cached_property
    def _cut_poles(self) -> Complex:
        return np.concatenate([_poles_of(part) for part in self._parts()])

    @cached_property
    def _levels(self) -> list[tuple[Strip, Complex]]:
        """For each of the `samplers`, its equation, and the poles while it is cut."""
        levels: list[tuple[Strip, Complex]] = []
        for sampler in self.samplers:
            poles, period = _moved(*levels[-1]) if levels else self._cut_poles, sampler.period
            near = poles[abs(poles.imag) * period < 2 * np.pi * (SUMMED_IMAGES + 0.5)]
            near = near[near.real * period > -_FASTEST_DECAY]
            # A fast integrator is on the axis, where the search for poles does not see it.
            near, width = np.append(near, 0), 2 * np.pi / period
            strip = Strip(sampler.gain, sampler.size, width, near, 1 / period, _FINEST_RATE / period)
            levels.append((strip, poles))
        return levels


def _poles_of(part: Realization) -> Array:
    """All of them if `part` is a small z-domain system, and else those that show on the axis."""
    time = part.sample_time
    if time is None or total_delay(part) > _FEW_STATES * time:
        return poles_near_axis(part)
    z = np.linalg.eigvals(shift_matrix(part, time)).astype(complex)
    return np.log(z[abs(z) > np.exp(-_FASTEST_DECAY)]) / time


def images_share(sampler: SampledLoop, s: Array) -> float:
    """The most that the images add to the `sampler`'s loop gain, at the points `s`."""
    width = 2 * np.pi / sampler.period
    s = s - 1j * width * np.rint(s.imag / width)
    s = s[abs(s.imag) > width / 100]
    own = transfer_matrix(sampler.between, s) * sampler.mean(s)[:, None, None] ** 2
    return float(abs(sampler.gain(s) - own).max(initial=0))


def _moved(strip: Strip, poles: Complex) -> Complex:
    """The roots of `strip`, and those of the `poles` that its loop leaves where they are."""
    felt = np.isin(poles, strip.poles[strip.felt_poles()])
    _, _, s, logs = strip.circle(strip.tolerance)
    s = s - 1j * strip.width * np.rint(s.imag / strip.width)
    dips = s[local_maxima(-logs.real)]
    # A slow root on the real axis leaves no dip beside an integrator, so the search starts there too.
    along = (0.1j - 1) * np.geomspace(1e-4, 3, 6) * strip.scale
    outside = np.add.outer(np.array([0.5, 1.5, 4]) * strip.scale, 1j * strip.width * np.arange(8) / 8).ravel()
    starts = np.concatenate([dips, along, along.conj(), along + 0.5j * strip.width, outside])
    roots = np.append(strip.polished(poles[felt], at_poles=True)[0], strip.polished(starts)[0])
    roots = roots[roots.real > -_FASTEST_DECAY * strip.scale]
    apart = np.subtract.outer(roots, roots)
    apart = abs(apart - 1j * strip.width * np.rint(np.imag(apart) / strip.width))
    return np.append(poles[~felt], roots[~np.tril(apart < 10 * strip.tolerance, -1).any(axis=1)])
