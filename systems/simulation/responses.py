"""Step and impulse responses, with their times chosen from the poles and the delays."""

import math

import numpy as np
import xarray as xr

from ...blocks.core import checks
from ...blocks.core.arrays import Complex, Integers
from ...blocks.core.block import Block, single_ported
from ...blocks.core.netlist import Lag, Pole
from ...blocks.core.sampling import sampled
from ..analysis.poles.poles import poles
from .program import Program
from .simulate import simulate

_DECAYS_SHOWN = 6
"""The response has then settled to a quarter of a percent."""
_LEAST_SAMPLES = 2000
"""Enough for a smooth plot."""
_SAMPLES_IN_A_DELAY, _SAMPLES_IN_A_RADIAN = 200, 50
"""Half a sample is then 0.25% of a delay, and 0.01 rad of the fastest pole."""
_THINNED_FROM, _MOST_STEPS = 50_000, 500_000_000
"""A longer response is thinned. The longest takes some ten seconds."""
_PIECE = 1 << 18
"""The samples that are run and thinned at a time: 4 MB."""
_BEND = 1e-5
"""Of the peak: a sample this near to the line between its neighbours is left out."""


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
        The complex output against `time` in s. Where the times that it chose itself make over 50 000 samples,
        it returns only those that straight lines need to follow the response within 1e-4 of its peak. They
        are then unevenly spaced. With a `sample_time`, every sample is returned.
    """
    return _response("step", system, duration, sample_time)


def impulse_response(
    system: object, duration: float | None = None, sample_time: float | None = None
) -> xr.DataArray:
    """The response to a pulse of unit area: one sample of 1 / sample_time.

    Parameters
    ----------
    system, duration, sample_time
        As for `step_response`.

    Returns
    -------
    xarray.DataArray
        The complex output against `time` in s, thinned as by `step_response`.
    """
    return _response("impulse", system, duration, sample_time)


def _response(kind: str, system: object, duration: float | None, sample_time: float | None) -> xr.DataArray:
    owner = f"{kind}_response"
    duration, sample_time = (
        None if value is None else checks.number(owner, name, value, "s")
        for name, value in (("duration", duration), ("sample_time", sample_time))
    )
    checks.positive_or_none(owner, duration=duration, sample_time=sample_time)
    block = single_ported(system)
    net = block.netlist()
    delays = [element.time for element in net.elements if isinstance(element, Lag)]
    is_chosen = sample_time is None and (duration is None or not net.clocks)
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
    count = round(duration / sample_time) + 1
    first, later = (1, 1) if kind == "step" else (1 / sample_time, 0)
    if not is_chosen or count <= _THINNED_FROM:
        signal = np.append(first, np.full(count - 1, later))
        return next(iter(simulate(block, signal, sample_time).data_vars.values()))
    if count > _MOST_STEPS:
        raise ValueError(
            f"{owner}: {duration:.3g} s at {sample_time:.3g} s a sample is over {_MOST_STEPS} samples. "
            "Give a shorter duration, or a sample_time."
        )
    samples, values = _thinned_run(block, sample_time, count, first, later)
    if not np.isfinite(values).all():
        checks.warn(f"{owner}: the response overflows. Check the loop with margins() or stability().")
    name = "output" if block.outputs == ("out",) else block.outputs[0]
    return xr.DataArray(values, {"time": ("time", samples * sample_time, {"units": "s"})}, "time", name)


def _thinned_run(
    block: Block, time: float, count: int, first: float, later: float
) -> tuple[Integers, Complex]:
    """The numbers and the values of the samples that are kept, for an input of `first` and then `later`."""
    net = sampled(block.netlist(), time, "bilinear")
    program = Program(net, time, block.inputs, {}, list(net.outputs.values()))
    signal, result = np.full((1, _PIECE), later, complex), np.empty((1, _PIECE), complex)
    samples, values, peak = [], [], 0.0
    for start in range(0, count, _PIECE):
        signal[0, 0] = later if start else first
        program.run(0, size := min(_PIECE, count - start), signal, result)
        # The first sample of an impulse response may be the pulse itself, which would drown the rest.
        peak = max(peak, abs(result[0, 0 if start else 1 : size]).max())
        kept = _bends(result[0, :size], _BEND * peak, count // _LEAST_SAMPLES)
        samples.append(start + kept)
        values.append(result[0, kept])
    program.warn_of_states()
    return np.concatenate(samples), np.concatenate(values)


def _bends(values: Complex, tolerance: float, longest: int) -> Integers:
    """The samples that are off the line between their neighbours at a distance of 1, 2, 4, ..., and those."""
    kept, step = np.zeros(values.size, bool), 1
    while 2 * step <= min(longest, values.size):
        coarse, marks = values[::step], kept[::step]
        with np.errstate(all="ignore"):
            bent = 2 * np.flatnonzero(abs(coarse[:-2:2] + coarse[2::2] - 2 * coarse[1:-1:2]) > 2 * tolerance)
        marks[bent] = marks[bent + 1] = marks[bent + 2] = marks[-1] = True
        step *= 2
    kept[::step] = kept[-1] = True
    return np.flatnonzero(kept)
