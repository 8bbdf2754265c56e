"""Run a block or a diagram in time, with any inputs."""

import cmath
import time
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...blocks import as_block
from ...blocks.core import checks
from ...blocks.core.arrays import Complex
from ...blocks.core.sampling import METHODS, sampled, with_holds
from ...blocks.core.steady import steady_state
from ..diagram.diagram import find_signal
from ..display.progress import passing_bar
from .program import Program

_FIRST_BATCH, _BATCH_SECONDS = 4096, 0.03
"""Compiled code does not see Ctrl-C, so it returns to Python after batches of samples of about this time."""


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
