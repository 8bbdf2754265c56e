"""Step and impulse responses."""

import math

import numpy as np
import xarray as xr

from ...blocks import Block
from ...blocks.core import checks
from ...blocks.core.arrays import Real
from ...blocks.core.block import single_ported
from ...blocks.core.netlist import Lag, Pole
from ..analysis.poles.poles import poles
from .simulate import simulate

_DECAYS_SHOWN = 6
"""The response has then settled to a quarter of a percent."""
_LEAST_SAMPLES, _MOST_SAMPLES = 2000, 5_000_000
"""Enough for a smooth plot, and 80 MB."""
_SAMPLES_IN_A_DELAY, _SAMPLES_IN_A_RADIAN = 200, 50
"""Half a sample is then 0.25% of a delay, and 0.01 rad of the fastest pole."""


def step_response(
    system: object, duration: float | None = None, sample_time: float | None = None
) -> xr.DataArray:
    """The response to an input of 1 from time 0 on.

    Parameters
    ----------
    system : Block, Diagram, number or python-control system
        With one input and one output, at rest before time 0.
    duration : float, optional
        In s. By default six time constants of the least damped pole.
    sample_time : float, optional
        In s. By default that of a z-domain system, or else short beside every pole and delay; the bilinear
        form then leads the s-domain response by half a sample.

    Returns
    -------
    xarray.DataArray
        The complex output against `time` in s.
    """
    block, sample_time, count = _timing("step_response", system, duration, sample_time)
    return _output(block, np.ones(count), sample_time)


def impulse_response(
    system: object, duration: float | None = None, sample_time: float | None = None
) -> xr.DataArray:
    """The response to a pulse of unit area: one sample of 1 / sample_time.

    Parameters
    ----------
    system : Block, Diagram, number or python-control system
        With one input and one output, at rest before time 0.
    duration : float, optional
        In s. By default six time constants of the least damped pole.
    sample_time : float, optional
        In s. By default that of a z-domain system, or else short beside every pole and delay; the bilinear
        form then leads the s-domain response by half a sample.

    Returns
    -------
    xarray.DataArray
        The complex output against `time` in s.
    """
    block, sample_time, count = _timing("impulse_response", system, duration, sample_time)
    return _output(block, np.eye(1, count)[0] / sample_time, sample_time)


def _output(block: Block, signal: Real, sample_time: float) -> xr.DataArray:
    return next(iter(simulate(block, signal, sample_time).data_vars.values()))


def _timing(
    owner: str, system: object, duration: float | None, sample_time: float | None
) -> tuple[Block, float, int]:
    duration, sample_time = (
        None if value is None else checks.number(owner, name, value, "s")
        for name, value in (("duration", duration), ("sample_time", sample_time))
    )
    checks.positive_or_none(owner, duration=duration, sample_time=sample_time)
    block = single_ported(system)
    net = block.netlist()
    delays = [element.time for element in net.elements if isinstance(element, Lag)]
    if duration is None:
        rates = [abs(s.real) for s in poles(block, count=1).s if abs(s.real) > 1e-6 * abs(s)]
        if not rates:
            raise ValueError(f"{owner}: the system has no pole that decays or grows. Give a duration in s.")
        duration = float(_DECAYS_SHOWN / rates[0] + max(delays, default=0))
    if sample_time is None and net.clocks:
        sample_time = min(net.clocks)
    elif sample_time is None:
        fastest = max((abs(e.pole) for e in net.elements if isinstance(e, Pole)), default=0)
        sample_time = 1 / max(_LEAST_SAMPLES / duration, _SAMPLES_IN_A_RADIAN * fastest)
        if delays:
            sample_time = min(delays) / max(math.ceil(min(delays) / sample_time), _SAMPLES_IN_A_DELAY)
        if duration / sample_time > _MOST_SAMPLES:
            raise ValueError(
                f"{owner}: {duration:.3g} s at {sample_time:.3g} s a sample is over {_MOST_SAMPLES} samples. "
                "Give a shorter duration, or a sample_time."
            )
    return block, sample_time, round(duration / sample_time) + 1
