"""Run a block or a diagram in time: with any inputs, or for its step or impulse response."""

import cmath
import math
import time
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...blocks import as_block
from ...blocks.core import checks
from ...blocks.core.arrays import Complex
from ...blocks.core.block import single_ported
from ...blocks.core.netlist import Lag, Pole
from ...blocks.core.sampling import METHODS, sampled, with_holds
from ...blocks.core.steady import steady_state
from ..analysis.poles.poles import poles
from ..diagram.diagram import find_signal
from ..display.progress import passing_bar
from .program import Program

_FIRST_BATCH, _BATCH_SECONDS = 4096, 0.03
"""Compiled code does not see Ctrl-C, so it returns to Python after batches of samples of about this time."""
_DECAYS_SHOWN = 6
"""The response has then settled to a quarter of a percent."""
_LEAST_SAMPLES, _MOST_SAMPLES = 2000, 5_000_000
"""Enough for a smooth plot, and 80 MB."""
_SAMPLES_IN_A_DELAY, _SAMPLES_IN_A_RADIAN = 200, 50
"""Half a sample is then 0.25% of a delay, and 0.01 rad of the fastest pole."""


def simulate(
    system: object,
    inputs: Mapping[str, ArrayLike] | ArrayLike,
    sample_time: float | None = None,
    *,
    signals: Sequence[str] = (),
    method: str = "bilinear",
    start: str = "zero",
    progress: bool = True,
) -> xr.Dataset:
    """Run a block or a diagram in time, as `system.discretize(sample_time, method)`.

    Parameters
    ----------
    system : Block, Diagram, number or python-control system
        Nonlinear blocks are run exactly.
    inputs : dict or array_like, shape (samples,)
        By input name, arrays of one length or constants. An input that is left out keeps its constant value,
        by default 0. A lone block takes one array.
    sample_time : float, optional
        In s. A z-domain system needs none.
    signals : sequence of str
        Inner signals of a diagram to record as well.
    method : {"bilinear", "zoh"}
        How continuous blocks are sampled.
    start : {"zero", "steady"}
        From rest, or from the steady state of the first sample's inputs.
    progress : bool
        Show a progress bar if it takes more than a few seconds.

    Returns
    -------
    xarray.Dataset
        The complex outputs and `signals` by name, against `time` in s. A lone block's is called `output`.
    """
    block = as_block(system)
    checks.one_of("simulate", "method", method, METHODS)
    checks.one_of("simulate", "start", start, ("zero", "steady"))
    checks.flag("simulate", progress=progress)
    net = block.netlist()
    sample_time = with_holds(net).sample_time if sample_time is None else sample_time
    if sample_time is None:
        raise ValueError("simulate: give a sample_time in seconds, since the system is not in the z-domain.")
    sample_time = checks.number("simulate", "sample_time", sample_time, "s")
    checks.positive("simulate", sample_time=sample_time)
    net = sampled(net, sample_time, method)

    arrays, constants = _arrays_and_constants(inputs, block.inputs)
    constants = block.resting_inputs() | constants
    recorded = {"output": net.outputs["out"]} if block.outputs == ("out",) else dict(net.outputs)
    names = [signals] if isinstance(signals, str) or not isinstance(signals, Iterable) else list(signals)
    for name in names:
        checks.instance("simulate", "each of signals", name, str)
    recorded |= {name: find_signal(net, name, net.outputs) for name in names}
    if "time" in recorded:
        raise ValueError("simulate: a signal is called 'time', like the result's axis. Rename it.")
    given = next(iter(arrays.values()))[None] if len(arrays) == 1 else np.stack(list(arrays.values()))
    count, done, batch, total = given.shape[1], 0, _FIRST_BATCH, 0j
    results = np.empty((len(recorded), count), complex)
    with passing_bar("simulate", progress, total=count, unit=" samples", unit_scale=True) as bar:
        program = Program(net, sample_time, list(arrays), constants, list(recorded.values()))
        if start == "steady":
            _check_finite(arrays)
            first = dict(zip(arrays, given[:, 0], strict=True))
            program.load(steady_state(net, constants | first, sample_time))
        while done < count:
            began, end = time.monotonic(), min(done + batch, count)
            total += program.run(done, end, given, results)
            bar.n = done = end
            batch = 2 * batch if time.monotonic() - began < _BATCH_SECONDS else -(-batch // 2)
    if not cmath.isfinite(total):
        _check_finite(arrays)
        _report_overflow(dict(zip(recorded, results, strict=True)))
    program.warn_of_states()
    times = np.arange(count, dtype=float)
    times *= sample_time
    return xr.Dataset(
        {name: ("time", values) for name, values in zip(recorded, results, strict=True)},
        coords={"time": ("time", times, {"units": "s"})},
        attrs={"sample_time": sample_time},
    )


def _arrays_and_constants(
    inputs: Mapping[str, ArrayLike] | ArrayLike, ports: tuple[str, ...]
) -> tuple[dict[str, Complex], dict[str, complex]]:
    if not isinstance(inputs, Mapping):
        if len(ports) != 1:
            raise ValueError(f"simulate: the system has the inputs {ports}. Give a dict of arrays by name.")
        inputs = {ports[0]: inputs}
    arrays, constants = {}, {}
    for name, values in inputs.items():
        checks.one_of("simulate", "input", name, ports)
        try:
            array = np.require(values, complex, ["C", "W", "A", "E"])
        except (TypeError, ValueError):
            raise TypeError(f"simulate: the input {name!r} must be an array of numbers.") from None
        if array.ndim == 0:
            constants[name] = complex(array)
            checks.finite("simulate", **{name: constants[name]})
        else:
            arrays[name] = array
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1 or min(shapes) == (0,):
        listed = ", ".join(f"{name!r} has shape {array.shape}" for name, array in arrays.items())
        raise ValueError(f"simulate: give one flat array or more, all of one length. {listed}".strip())
    return arrays, constants


def _check_finite(arrays: dict[str, Complex]) -> None:
    for name, values in arrays.items():
        checks.vector("simulate", f"the input {name!r}", values)


def _report_overflow(results: dict[str, Complex]) -> None:
    first = {name: np.flatnonzero(~np.isfinite(values))[:1] for name, values in results.items()}
    if bad := [(int(samples[0]), name) for name, samples in first.items() if samples.size]:
        sample, name = min(bad)
        checks.warn(
            f"simulate: {name!r} is NaN or infinite from sample {sample}. Check the loop with margins() or "
            "stability(), and any step function of your own."
        )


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
        The complex output against `time` in s.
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
    count = round(duration / sample_time) + 1
    signal = np.ones(count) if kind == "step" else np.eye(1, count)[0] / sample_time
    return next(iter(simulate(block, signal, sample_time).data_vars.values()))
