"""Netlists for ratios of polynomials, for state spaces, and for the systems of python-control."""

import math
import sys
from typing import Any

import numpy as np

from . import checks
from .arrays import Array
from .netlist import Netlist
from .sweeps import checked_sweep


def build_ratio(
    net: Netlist, source: int, num: Array, den: Array, sample_time: float | None, label: str
) -> int:
    """Add num / den, in descending powers of s or z, and return the output node."""
    den = den[np.flatnonzero(den)[0] :]
    num = num[np.flatnonzero(num).min(initial=len(num) - 1) :]
    num, den = num / den[0], den / den[0]
    if sample_time is None:
        return _continuous(net, source, num, den)
    if len(num) > len(den):
        raise ValueError(
            f"{label}: num has a higher power of z than den, so the output would precede the input. "
            "Powers descend; pad den with trailing zeros."
        )
    return build_filter(net, source, np.pad(num, (len(den) - len(num), 0)), den, sample_time, label)


def build_filter(net: Netlist, source: int, b: Array, a: Array, sample_time: float, label: str) -> int:
    """Add b / a in powers of 1/z, with a[0] = 1, in direct form II: one delay line with many taps."""
    net.clocks.add(sample_time)
    entry = net.node((source, 1))
    line = net.node((entry, 1))
    output = net.node((line, b[0])) if b[0] else net.node()
    for k in sorted({*np.flatnonzero(a), *np.flatnonzero(b)} - {0}):
        tap = net.lag(line, int(k) * sample_time, sample_time, label)
        if k < len(a) and a[k]:
            net.wire(tap, line, -a[k])
        if k < len(b) and b[k]:
            net.wire(tap, output, b[k])
    net.add_domain([entry], entry, sample_time)
    return output


def _continuous(net: Netlist, source: int, num: Array, den: Array) -> int:
    """The controllable form, with time scaled so that all states are of one size."""
    order, output = len(den) - 1, net.node()
    remainder = np.pad(num, (max(order - len(num), 0), 0)).astype(complex)
    for k in range(len(num) - order):
        term, quotient = source, remainder[k]
        remainder[k : k + order + 1] -= quotient * den
        for _ in range(len(num) - order - 1 - k):
            term = net.slope(term)
        net.wire(term, output, quotient)
    if order == 0:
        return output
    rate = max(abs(den[1:]) ** (1 / np.arange(1, order + 1))) or 1.0
    top = net.node((source, rate))
    state = net.pole(top, -den[1])
    for k, coefficient in enumerate(remainder[-order:]):
        if k:
            state = net.pole(net.node((state, rate)))
            net.wire(state, top, -den[k + 1] / rate**k)
        net.wire(state, output, coefficient / rate ** (k + 1))
    return output


def build_state_space(
    net: Netlist, sources: list[int], matrices: list[Array], sample_time: float | None, label: str
) -> list[int]:
    """Add the system (A, B, C, D), and return its output nodes."""
    a, b, c, d = matrices
    rates = [net.node() for _ in a]
    if sample_time is None:
        states = [net.pole(rate, a[k, k]) for k, rate in enumerate(rates)]
        a = a - np.diag(a.diagonal())
    else:
        net.clocks.add(sample_time)
        states = [net.lag(rate, sample_time, sample_time, label) for rate in rates]
    outputs = [net.node() for _ in d]
    weights, origins, targets = np.block([[a, b], [c, d]]), states + sources, rates + outputs
    for row, column in np.argwhere(weights).tolist():
        net.wire(origins[column], targets[row], weights[row, column])
    return outputs


def is_foreign(value: object) -> bool:
    """Whether `value` is a python-control `tf`, `ss` or `frd`, without importing python-control."""
    control = sys.modules.get("control")
    kinds = ("TransferFunction", "StateSpace", "FrequencyResponseData")
    return isinstance(value, tuple(getattr(control, kind) for kind in kinds if hasattr(control, kind)))


def foreign_netlist(system: Any) -> Netlist:
    """The netlist of a `tf`, `ss` or `frd`. With several inputs or outputs, ports keep their signal names.

    An `frd` with no negative frequency is a real system, as python-control takes it.
    """
    label = f"python-control {type(system).__name__}"
    if system.dt is True and not hasattr(system, "omega"):
        raise ValueError(f"{label}: dt=True gives no sample time. Give dt in seconds.")
    sample_time, net = float(system.dt or 0) or None, Netlist()
    sources = [net.node() for _ in range(system.ninputs)]
    if hasattr(system, "omega"):
        outputs, frequency = [net.node() for _ in range(system.noutputs)], np.asarray(system.omega) / math.tau
        for row, column in np.ndindex(system.noutputs, system.ninputs):
            sweep = checked_sweep(label, frequency, system.frdata[row, column], frequency.min() >= 0 or None)
            net.wire(net.measured(sources[column], sweep), outputs[row])
    elif hasattr(system, "A"):
        matrices = [np.asarray(matrix) for matrix in (system.A, system.B, system.C, system.D)]
        checks.vector(label, "the matrices", np.concatenate([matrix.ravel() for matrix in matrices]))
        outputs = build_state_space(net, sources, matrices, sample_time, label)
    else:
        outputs = [net.node() for _ in range(system.noutputs)]
        for row, column in np.ndindex(system.noutputs, system.ninputs):
            num = checks.vector(label, "num", system.num[row][column])
            den = checks.vector(label, "den", system.den[row][column])
            net.wire(build_ratio(net, sources[column], num, den, sample_time, label), outputs[row])
    if net.clocks:
        net.domains = []
        net.add_domain(sources, 0, sample_time)
    net.inputs = dict(zip(system.input_labels if len(sources) > 1 else ["in"], sources, strict=True))
    net.outputs = dict(zip(system.output_labels if len(outputs) > 1 else ["out"], outputs, strict=True))
    return net
