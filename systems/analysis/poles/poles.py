"""The least damped poles of a block or a diagram."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ....blocks.core import checks
from ....blocks.core.arrays import Array
from ....blocks.core.block import BlockLike, as_block, feedback
from ....blocks.core.realization import total_delay
from ...display.activity import shows_progress
from ...display.tables import Table, Tabulated, quantity
from .counting import moving_average_poles
from .derivatives import characteristics
from .linear import driven_netlist, with_all_modes, without_images
from .search import in_order, least_damped
from .slow_loops import SlowLoops

_AT_CARRIER = 1e-2  # radians of the delay: how far rounding scatters a cancelled pole of high order


@dataclass(frozen=True, repr=False, eq=False)
class Poles(Tabulated):
    """Poles, the least damped first. As an array they are s in 1/s, or z for a z-domain system.

    Attributes
    ----------
    s : array of shape (poles,)
        The poles in 1/s.
    sample_time : float or None
        In s, for a z-domain system.
    searched : float
        In Hz from the carrier. Within it, no pole that is left out is less damped than the last one. It is
        infinite unless an endless chain of poles, as of a comb, is about as little damped.
    """

    s: Array
    sample_time: float | None
    searched: float

    @property
    def growth_rate(self) -> Array:
        """Re s in 1/s; positive grows."""
        return self.s.real

    @property
    def frequency(self) -> Array:
        """Im s / 2π in Hz from the carrier."""
        return self.s.imag / (2 * math.pi)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(np.exp(self.s * self.sample_time) if self.sample_time else self.s, dtype)

    def __len__(self) -> int:
        return self.s.size

    def __iter__(self) -> Iterator[complex]:
        return iter(np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def table(self) -> Table:
        """The growth rates and frequencies, as they are printed."""
        rows = [
            (f"{r:.6g}", quantity(f, "Hz", 6)) for r, f in zip(self.growth_rate, self.frequency, strict=True)
        ]
        limited = f"Within ±{quantity(self.searched, 'Hz')}; a chain of poles goes on beyond that."
        title = "Least damped poles" if rows else "No poles"
        return Table(title, ("growth rate (1/s)", "frequency"), rows, limited * math.isfinite(self.searched))


@shows_progress
def poles(system: BlockLike, count: int = 10, closed: bool = False) -> Poles:
    """The least damped poles of a block or a diagram, with exact delays.

    Newton's method finds them, and a count confirms that none is missing. Modes that cancel from the
    response are included, but for the integrator of a moving average. A z-domain pole at z = 0 is a plain
    delay, and is left out. With a slow block that samples and holds, poles are in 1/s, each at one of its
    images.

    Parameters
    ----------
    system : Block, Diagram or python-control system
    count : int
        How many are wanted. A system with fewer gives all that it has.
    closed : bool
        Whether `system` is a loop gain L, and the poles are those of the loop closed on 1 + L.

    Returns
    -------
    Poles

    Raises
    ------
    Unresolved
        If the poles that were found do not match their count.
    NeedsModel
        If a part of the system is a `MeasuredResponse`.

    Examples
    --------
    >>> from ringloop.blocks import PID, Delay
    >>> poles(PID(0, ki=1) * Delay(1), count=2, closed=True).s.round(4)
    array([-0.3181+1.3372j, -0.3181-1.3372j])
    """
    count = checks.whole("poles", "count", count)
    checks.flag("poles", closed=closed)
    block = without_images(as_block(system))
    block = feedback(block) if closed else block
    realization, rate = with_all_modes(block)
    if realization.slow_periods:
        return Poles(in_order(SlowLoops(realization, rate).least_damped(count)), None, math.inf)
    cancelled = (
        moving_average_poles(driven_netlist(block), realization, rate) if total_delay(realization) else 0
    )
    found, searched = [np.zeros(0, complex)], math.inf
    for chi in characteristics(realization):
        zeros, reach = least_damped(chi, count + cancelled)
        found.append(zeros)
        searched = min(searched, reach)
    s = in_order(np.concatenate(found))[: count + cancelled]
    if cancelled:
        nearest = np.argsort(abs(s))[:cancelled]
        s = np.delete(s, nearest[abs(s[nearest]) * total_delay(realization) < _AT_CARRIER])
    return Poles(s[:count], realization.sample_time, searched / (2 * math.pi))
