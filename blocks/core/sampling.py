"""From the s-domain to the z-domain, element by element."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from . import checks
from .elimination import eliminate
from .graphs import ordered_components
from .netlist import Lag, Netlist, Pole, Slope, StepElement, sources_of

METHODS = ("bilinear", "zoh")
MAX_DELAY_SAMPLES = 50_000_000  # a delay line of about 1 GB
_REPORTED_ROUNDING = 0.01  # of a delay: about as well as a real one is known


def sampled(
    net: Netlist, sample_time: float, method: str = "bilinear", keep: Collection[Pole] = ()
) -> Netlist:
    """The z-domain netlist. The poles in `keep` stay continuous.

    The bilinear map gives a pole feedthrough. Where that would close a delay-free loop through a
    nonlinear block, as in anti-windup, the poles of that loop are stepped with a zero-order hold.
    """
    net.require_model()
    poles = [e for e in net.elements if isinstance(e, Pole) and e not in keep]
    held = poles if method == "zoh" else _in_nonlinear_loops(net, poles)
    result = net.copy()
    result.clocks = {sample_time}
    result.elements = []
    roundings: dict[tuple[str, float], str] = {}
    for element in net.elements:
        if isinstance(element, Lag):
            _round_delay(result, element, sample_time, roundings)
        elif isinstance(element, Slope):
            if method == "zoh":
                raise ValueError(
                    "A pure derivative has no zero-order-hold form. Give the PID a derivative_cutoff, "
                    'or use method="bilinear".'
                )
            _bilinear_slope(result, element, sample_time)
        elif isinstance(element, StepElement) or element in keep:
            result.elements.append(element)
        elif isinstance(element, Pole) and element not in held:
            _bilinear_pole(result, element, sample_time)
    if held:
        _hold(net, result, held, sample_time)
    for message in roundings.values():
        checks.warn(message)
    return result


def _round_delay(net: Netlist, lag: Lag, sample_time: float, roundings: dict[tuple[str, float], str]) -> None:
    samples = round(lag.time / sample_time)
    if samples > MAX_DELAY_SAMPLES:
        raise ValueError(
            f"{lag.label}: {lag.time:g} s is {samples} samples, and the limit is {MAX_DELAY_SAMPLES}. "
            "Check that the time is in seconds, or use a longer sample time."
        )
    if lag.clock is not None:
        ratio = lag.clock / sample_time
        if abs(round(ratio) / ratio - 1) > _REPORTED_ROUNDING:
            raise ValueError(
                f"{lag.label} is sampled every {lag.clock:g} s, and cannot run at a sample_time of "
                f"{sample_time:g} s. Give both the same sample time."
            )
        samples = round(lag.time / lag.clock) * round(ratio)
    elif abs(change := samples * sample_time / lag.time - 1) > _REPORTED_ROUNDING:
        roundings[lag.label, lag.time] = (
            f"{lag.label}: a delay of {lag.time:g} s is rounded to {samples} samples of {sample_time:g} s, "
            f"a change of {change:+.1%}. Choose a sample_time that divides it."
        )
    if samples:
        net.elements.append(replace(lag, time=samples * sample_time, clock=sample_time))
    else:
        net.wire(lag.source, lag.output)


def _bilinear_pole(net: Netlist, pole: Pole, sample_time: float) -> None:
    half = pole.pole * sample_time / 2
    if half == 1:
        raise ValueError("A pole at s = 2/sample_time has no bilinear form. Change the sample_time.")
    gain, decay = sample_time / 2 / (1 - half), (1 + half) / (1 - half)
    memory = net.node()
    following = net.node((pole.output, decay), (pole.source, gain))
    net.elements.append(Lag(following, memory, sample_time, sample_time, integrating=pole.pole == 0))
    net.wire(memory, pole.output)
    net.wire(pole.source, pole.output, gain)


def _bilinear_slope(net: Netlist, slope: Slope, sample_time: float) -> None:
    following = net.node((slope.output, -1), (slope.source, -2 / sample_time))
    net.wire(net.lag(following, sample_time, sample_time), slope.output)
    net.wire(slope.source, slope.output, 2 / sample_time)


def _hold(original: Netlist, net: Netlist, poles: list[Pole], sample_time: float) -> None:
    """Step `poles` exactly as one coupled system, with all else held over the sample."""
    from scipy.linalg import expm

    static, size = eliminate(original), len(poles)
    among = np.ix_([pole.source for pole in poles], [original.elements.index(pole) for pole in poles])
    direct, mirror = static.direct[among], static.mirror[among]
    own = direct + np.diag([pole.pole for pole in poles])
    generator = np.zeros((4 * size, 4 * size), complex)
    generator[: 2 * size, : 2 * size] = sample_time * np.block([[own, mirror], [mirror.conj(), own.conj()]])
    generator[: 2 * size, 2 * size :] = np.eye(2 * size)
    integral = sample_time * np.asarray(expm(generator))[:size, 2 * size :]
    mixes = bool(static.has_mirror[among].any())
    rates = [net.node((pole.source, 1), (pole.output, pole.pole)) for pole in poles]
    for row, pole in enumerate(poles):
        following = net.node((pole.output, 1))
        for column, rate in enumerate(rates):
            net.wire(rate, following, integral[row, column], integral[row, size + column] if mixes else None)
        net.elements.append(Lag(following, pole.output, sample_time, sample_time, integrating=pole.pole == 0))


def _in_nonlinear_loops(net: Netlist, poles: list[Pole]) -> list[Pole]:
    steps = [step for step in net.steps if step.law.feedthrough]
    if not steps:
        return []
    predecessors: list[list[int]] = [[] for _ in range(net.size)]
    for wire in net.wires:
        predecessors[wire.target].append(wire.source)
    for element in [*poles, *steps]:
        predecessors[element.output] += sources_of(element)
    nonlinear = {step.output for step in steps}
    looped = {node for group in ordered_components(predecessors) if nonlinear & set(group) for node in group}
    return [pole for pole in poles if pole.output in looped]
