"""From the s-domain to the z-domain, element by element, and samplers for the blocks that are slower."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from . import checks
from .elimination import eliminate
from .holds import cut_at_entries
from .netlist import Domain, Element, Lag, Netlist, Pole, Slope, StepElement, ordered_components, sources_of

METHODS = ("bilinear", "zoh")
MAX_DELAY_SAMPLES = 50_000_000  # a delay line of about 1 GB
_REPORTED_ROUNDING = 0.01  # of a delay: about as well as a real one is known


def sampled(
    net: Netlist, sample_time: float, method: str = "bilinear", keep: Collection[Pole] = ()
) -> Netlist:
    """The z-domain netlist. The poles in `keep` stay continuous.

    The bilinear map gives a pole feedthrough. Where that would close a delay-free loop through a
    nonlinear block, as in anti-windup, the poles of that loop are stepped with a zero-order hold. A block
    that is slower than `sample_time` samples and holds, as in `with_holds`.
    """
    net.require_model()
    net = with_holds(net, sample_time, method)
    poles = [e for e in net.elements if isinstance(e, Pole) and e not in keep]
    held = poles if method == "zoh" else _in_nonlinear_loops(net, poles)
    result = net.copy()
    result.clocks = {sample_time}
    result.elements, result.domains = [], []
    roundings: dict[tuple[str, float], str] = {}
    for element in net.elements:
        if isinstance(element, Lag | StepElement) and element.period:
            _retime(result, element, sample_time)
        elif isinstance(element, Lag):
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


def with_holds(net: Netlist, sample_time: float | None = None, method: str = "bilinear") -> Netlist:
    """`net`, in which each block that is slower than `sample_time` in s reads a mean and holds its output.

    By default that is the shortest sample time in `net`. The slow blocks' continuous parts are sampled by
    `method`, and the rest is left as it is.
    """
    time = sample_time or min(net.clocks, default=None)
    slow: dict[float, list[Domain]] = {}
    for domain in net.domains:
        if time and (samples := _samples_of(domain, time)) > 1:
            slow.setdefault(samples * time, []).append(domain)
    if not slow or not time:
        return net
    result = net.copy()
    result.domains = [domain for domain in net.domains if _samples_of(domain, time) == 1]
    result.clocks = {clock for clock in net.clocks if clock < (1 + 2 * _REPORTED_ROUNDING) * time}
    holds = []
    for period, domains in slow.items():
        cuts = cut_at_entries(result, domains, [other for other in net.domains if other not in domains])
        holds += [Lag(*cut, period, None, "Decimated", period=period, holds=True) for cut in cuts]
        _slow_down(result, domains, period, method)
    # Among s-domain blocks alone, the mean is that of a continuous signal.
    is_digital = all(isinstance(e, StepElement) or (isinstance(e, Lag) and e.clock) for e in result.elements)
    if (result.clocks or is_digital) and all(period == round(period / time) * time for period in slow):
        result.clocks.add(time)
        holds = [replace(hold, time=hold.time - time, clock=time) for hold in holds]
    result.elements += holds
    return result


def _samples_of(domain: Domain, sample_time: float) -> float:
    """Its period in samples, and 1 if it is not slower. That need be whole only once it is to be stepped."""
    if domain.period is None:
        return domain.every
    ratio = domain.period / sample_time
    samples = round(ratio) if abs(round(ratio) / ratio - 1) <= _REPORTED_ROUNDING else max(ratio, 1)
    if domain.every not in (0, samples):
        raise ValueError(
            f"Decimated: its block is sampled every {domain.period:g} s, but {domain.every} samples of "
            f"{sample_time:g} s are {domain.every * sample_time:g} s. Give the block that sample time, or "
            "give it in the s-domain."
        )
    return samples


def _whole_samples(label: str, period: float, sample_time: float) -> int:
    ratio = period / sample_time
    if abs(round(ratio) / ratio - 1) > _REPORTED_ROUNDING:
        raise ValueError(
            f"{label} is sampled every {period:g} s, and cannot run at a sample_time of {sample_time:g} s. "
            "Give both the same sample time, or the block a whole multiple of it."
        )
    return round(ratio)


def _slow_down(net: Netlist, domains: list[Domain], period: float, method: str) -> None:
    """Make the elements of `domains` step once in a `period`."""

    def is_inside(element: Element) -> bool:
        # The memory of a linearised step function has later nodes than its block, but has its clock.
        has_clock = isinstance(element, Lag) and abs((element.clock or 0) / period - 1) < _REPORTED_ROUNDING
        return has_clock or any(element.output in domain.nodes for domain in domains)

    inner = replace(net, elements=list(filter(is_inside, net.elements)), domains=[])
    if inner.has_holds:
        raise ValueError(
            "A block with two rates cannot itself be slower than its surroundings. Give those the shorter "
            "of its sample times."
        )
    inner, lines = sampled(inner, period, method), dict[int, int]()
    net.size, net.wires = inner.size, inner.wires
    net.elements = [element for element in net.elements if not is_inside(element)]
    for element in inner.elements:
        if isinstance(element, Lag):
            # A fast delay may read the same node, and must not share the slow one's line.
            if element.source not in lines:
                lines[element.source] = net.node((element.source, 1))
            net.elements.append(replace(element, source=lines[element.source], period=period))
        elif isinstance(element, StepElement):
            net.elements.append(replace(element, period=period))


def _retime(net: Netlist, element: Lag | StepElement, sample_time: float) -> None:
    """Add an element of a slow block, whose period becomes a whole number of samples."""
    before = element.period or sample_time
    samples = _whole_samples(element.label, before, sample_time)
    after = samples * sample_time
    period = after if samples > 1 else None
    if isinstance(element, StepElement):
        net.elements.append(replace(element, period=period))
    elif not element.holds:
        time = round(element.time / before) * after
        net.elements.append(replace(element, time=time, clock=after, period=period))
    elif period:
        net.elements.append(replace(element, time=after - sample_time, clock=sample_time, period=period))
    else:
        net.wire(element.source, element.output)


def _round_delay(net: Netlist, lag: Lag, sample_time: float, roundings: dict[tuple[str, float], str]) -> None:
    samples = round(lag.time / sample_time)
    if samples > MAX_DELAY_SAMPLES:
        raise ValueError(
            f"{lag.label}: {lag.time:g} s is {samples} samples, and the limit is {MAX_DELAY_SAMPLES}. "
            "Check that the time is in seconds, or use a longer sample time."
        )
    if lag.clock is not None:
        samples = round(lag.time / lag.clock) * _whole_samples(lag.label, lag.clock, sample_time)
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
    steps: list[Element] = [step for step in net.steps if step.law.feedthrough]
    steps += [element for element in net.elements if isinstance(element, Lag) and element.holds]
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
