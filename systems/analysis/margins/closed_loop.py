"""The loop that closes on 1 + L: its sensitivity, its answer to the set point, and its bandwidth."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ....blocks.core.arrays import Array, Real
from ....blocks.core.block import Block, BlockLike, feedback
from ....blocks.core.linear_form import LinearForm
from ....blocks.core.realization import total_delay
from .crossings import NEGLIGIBLE, eigenloci
from .grid import MOST_RADIANS, default_span, frequency_grid
from .stability import stability

_DROP = 10 ** (-3 / 20)


def sensitivity(loop: BlockLike) -> Block:
    """S = 1 / (1 + L): what is left of a disturbance. In a stable loop its peak is 1 / modulus margin.

    Parameters
    ----------
    loop : Block or python-control system
        The loop gain L.

    Returns
    -------
    Block
    """
    return feedback(1, loop)


def complementary_sensitivity(loop: BlockLike) -> Block:
    """T = L / (1 + L) = 1 - S: from the set point to the output.

    Parameters
    ----------
    loop : Block or python-control system
        The loop gain L.

    Returns
    -------
    Block
    """
    return feedback(loop)


def closed_loop_bandwidth(loop: BlockLike) -> float:
    """The least offset from the carrier at which |T| = |L / (1 + L)| is 3 dB below its value at the carrier.

    This is python-control's `bandwidth` of T, on the narrower sideband. With a mirror part, it is the first
    offset at which one of T's two eigenvalues on I and Q has fallen so far. With a comb, it is usually
    the half-width of the tooth at the carrier.

    Parameters
    ----------
    loop : Block or python-control system
        The loop gain L. Of a sweep that leaves out the carrier, the nearest point stands for it.

    Returns
    -------
    float
        In Hz. It is infinite if |T| never falls by 3 dB.

    Raises
    ------
    ValueError
        If the closed loop is not stable, if it has no gain at the carrier, or if a sweep ends too early.

    Examples
    --------
    >>> from ringloop.blocks import LowPass
    >>> round(closed_loop_bandwidth(9 * LowPass(1e3)))
    9976
    """
    closed = feedback(loop)
    if not (found := stability(closed)):
        raise ValueError(
            f"closed_loop_bandwidth: the closed loop is {found.verdict}: {found.reason}. Only a stable loop "
            "has a bandwidth; see margins(loop)."
        )
    return bandwidth_of(closed)


def bandwidth_of(closed: Block) -> float:
    """The bandwidth in Hz of a block T that is known to be stable."""
    form = closed.linear_form

    def gains(frequency: ArrayLike) -> Array:
        return abs(eigenloci(form.matrix(2j * math.pi * np.asarray(frequency))))

    for span in _widening_spans(form):
        grid = frequency_grid(closed, span)
        centre = grid[abs(grid).argmin()] if form.sweeps else 0.0
        at_carrier = gains(centre)
        passed = at_carrier > NEGLIGIBLE
        if not passed.any():
            raise ValueError(
                "closed_loop_bandwidth: the loop has no gain at the carrier, from which a bandwidth counts. "
                "Read its pass band from bode(complementary_sensitivity(loop))."
            )

        def excess(frequency: Array, level: Real = _DROP * at_carrier, passed: Array = passed) -> Real:
            return (gains(frequency) - level)[..., passed].min(axis=-1)

        edges = []
        for side in (grid[grid > centre], grid[grid < centre][::-1]):
            if (low := np.flatnonzero(excess(side) < 0)).size:
                inner = side[low[0] - 1] if low[0] else centre
                edge: Any = brentq(excess, inner, side[low[0]], xtol=1e-300)
                edges.append(abs(edge))
        if edges:
            return float(min(edges))
    if form.sweeps:
        raise ValueError("closed_loop_bandwidth: the sweep ends before |T| has fallen by 3 dB. Sweep wider.")
    return math.inf


def _widening_spans(form: LinearForm) -> list[float | None]:
    """Spans in Hz. Most loops need only the first, which holds few teeth of a comb."""
    if form.sweeps:
        return [None]
    system = form.model.visible
    if system.sample_time:
        widest = 0.5 / system.sample_time
    elif delay := total_delay(system.frozen):
        widest = MOST_RADIANS / 30 / (2 * math.pi * delay)
    else:
        widest = 1e6 * default_span(system)
    return [widest * share for share in (1e-3, 3e-2, 1)]
