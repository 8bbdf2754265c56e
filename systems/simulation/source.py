"""From a z-domain netlist to the source text of one flat function, and the arrays that it reads.

The text depends on the topology alone. Gains, delay lengths and parameters go in as arrays, and no name
of the user's appears in it.

The function steps several netlists of one topology side by side, each in a lane of its vectors. The sums of
signals are vector operations. Delay lines and step functions are written out for each lane, so every netlist
keeps its own lengths, parameters and clock.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from textwrap import indent

import numpy as np

from ...blocks.core.arrays import Complex
from ...blocks.core.elimination import eliminate
from ...blocks.core.netlist import Lag, Netlist, StepElement
from .ordering import Call, ordered_steps, with_shared_nodes

_UNROLLED_TAPS = 8
"""More taps on one delay line become a loop, so that a long filter compiles as fast as a short one."""

StepFunction = Callable[..., complex]


@dataclass
class Listing:
    """The body of `run(start, stop, inputs, outputs, state, clock, gains, sizes, parameters)`.

    It steps the samples start..stop of the arrays `inputs` and `outputs`, which are by (signal, sample,
    lane), and returns a sum that is finite if all of them were. The other arrays have a row for each lane,
    and what follows is about one row. `clock[0]` counts samples. In `state`, `memory` gives the place of each
    delay line, by the node that feeds it, and `step_memory` that of each step function, by its output node.
    `step_parameters` gives its place in `parameters`.

    A slow block runs where `clock[0] + clock[1]` is a multiple of its one of the `periods`, in samples.
    `held` gives the place of each value that stands between its runs, by its node.

    In the `statements`, @ stands for the number of a lane. What is between « and » becomes a tuple with an
    item for each lane, and any other statement with an @ is repeated for each.
    """

    statements: tuple[str, ...] = ()
    steps: dict[str, StepFunction] = field(default_factory=dict)
    gains: list[complex] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    parameters: list[float] = field(default_factory=list)
    memory: dict[int, slice] = field(default_factory=dict)
    step_memory: dict[int, slice] = field(default_factory=dict)
    step_parameters: dict[int, slice] = field(default_factory=dict)
    held: dict[int, slice] = field(default_factory=dict)
    periods: list[int] = field(default_factory=list)
    state_size: int = 0


def text_for(statements: Sequence[str], lanes: int) -> str:
    """The `statements` of a `Listing`, written out for so many `lanes`."""

    def each(text: str) -> list[str]:
        return [text.replace("@", str(lane)) for lane in range(lanes)]

    tupled = [re.sub("«(.*?)»", lambda found: f"({', '.join(each(found[1]))},)", s) for s in statements]
    return "\n".join(line for text in tupled for line in (each(text) if "@" in text else [text]))


def with_real_gains(statements: Sequence[str], is_real: Sequence[bool]) -> tuple[str, ...]:
    """The `statements` with half the arithmetic for each gain that `is_real`. The results are the same."""

    def shortened(product: re.Match[str]) -> str:
        return "real_" * is_real[int(product[1])] + product[0]

    return tuple(re.sub(r"multiply_add\(\w+, g(\d+),", shortened, statement) for statement in statements)


def listing(
    net: Netlist,
    sample_time: float,
    varying: Sequence[str],
    constants: dict[str, complex],
    outputs: Sequence[int],
    watched: bool = True,
) -> Listing:
    """The code that maps the `varying` inputs to the nodes `outputs`. Other inputs are `constants`, or 0.

    Unless the signals are `watched`, the sum that the code returns is 0.
    """
    steps = ordered_steps(net)
    return _Writer(*with_shared_nodes(net, outputs), sample_time, varying, constants).write(
        steps, outputs, watched
    )


class _Writer:
    def __init__(
        self,
        net: Netlist,
        shared: dict[str, int],
        sample_time: float,
        varying: Sequence[str],
        constants: dict[str, complex],
    ) -> None:
        self.net, self.sample_time, self.static = net, sample_time, eliminate(net)
        self.result = Listing()
        self.before: list[str] = []
        self.reads: dict[int, str] = {}
        self.body: list[str] = []
        self.after: list[str] = []
        self.counting: list[str] = []
        self.counters: dict[int, str] = {}
        self.used: set[int] = set()
        self.sums: dict[int, str] = {}
        self.taps: dict[int, tuple[int, int]] = {}
        self.rings: dict[int, tuple[str, str]] = {}
        columns = {name: len(net.elements) + k for k, name in enumerate(net.inputs)}
        self.varying = [columns.pop(name) for name in varying]
        self.shared = {columns.pop(name): node for name, node in shared.items()}
        fed = {wire.target for wire in net.wires}
        self.unwired = {e.output: column for column, e in enumerate(net.elements) if e.output not in fed}
        self.constants = {column: constants.get(name, 0) for name, column in columns.items()}

    def write(self, steps: list[tuple[int, Call]], outputs: Sequence[int], watched: bool) -> Listing:
        lines: dict[int, dict[int, int]] = defaultdict(dict)
        for column, element in enumerate(self.net.elements):
            if isinstance(element, Lag) and not element.holds:
                lines[element.source][column] = round(element.time / (element.period or self.sample_time))
                if element.period:
                    self.counters[element.source] = f"runs{self._rate(element.period)}_@"
        stores = [self._delay_line(source, taps) for source, taps in lines.items()]
        for column, step in steps:
            if isinstance(step, Lag):
                self._sampler(column, step)
            else:
                self._bind(column, step)
                self._step_output(column, step)
        for column, step in steps:
            if isinstance(step, StepElement) and not step.law.feedthrough:
                self._when_due(step, [self._call(column, step)])
        fed = [self._sum(source) for source in lines]
        for row, node in enumerate(outputs):
            self.body.append(f"write(outputs, {row}, n, {self._sum(node)})")
        self.body += [store.format(value) for store, value in zip(stores, fed, strict=True)]
        arrived = [f"x{column} = read(inputs, {row}, n, lanes)" for row, column in enumerate(self.varying)]
        signals = [f"x{column}" for column in self.varying] + [self._sum(node) for node in outputs]
        loop = [
            *self.counting,
            *arrived,
            *(text for column, text in self.reads.items() if column in self.used),
            *self.body,
            f"total = total + ({' + '.join(signals)})" if watched and signals else "pass",
            "t_@ += one",
        ]
        statements = [
            "one, lanes, result = uint64(1), «@», 0j",
            "total = zero = zeros(lanes)",
            "t_@ = clock[@, 0]",
            *self.before,
            "for n in range(start, stop):",
            *(indent(statement, "    ") for statement in loop),
            *self.after,
            "clock[@, 0] = t_@",
            *["result += lane(total, @)"] * watched,
            "return result",
        ]
        self.result.statements = tuple(indent(statement, "    ") for statement in statements)
        return self.result

    def _allocate(self, size: int) -> slice:
        self.result.state_size += size
        return slice(self.result.state_size - size, self.result.state_size)

    def _size(self, value: int) -> str:
        self.result.sizes.append(value)
        index = len(self.result.sizes) - 1
        self.before.append(f"i{index}_@ = sizes[@, {index}]")
        return f"i{index}_@"

    def _gain(self, value: complex) -> str:
        self.result.gains.append(value)
        index = len(self.result.gains) - 1
        self.before.append(f"g{index} = gather(gains, lanes, {index})")
        return f"g{index}"

    def _rate(self, period: float | None) -> int:
        """The number of a slow rate, whose variables count its `runs` and say whether one is `due`."""
        periods, samples = self.result.periods, round((period or 0) / self.sample_time)
        if samples not in periods:
            size, rate = self._size(samples), len(periods)
            periods.append(samples)
            self.counting.append(f"runs{rate}_@ = (t_@ + clock[@, 1]) // {size}")
            self.counting.append(f"due{rate}_@ = runs{rate}_@ * {size} == t_@ + clock[@, 1]")
        return periods.index(samples)

    def _when_due(self, element: Call, lines: list[str]) -> None:
        if element.period:
            lines = [f"if due{self._rate(element.period)}_@:", *(f"    {line}" for line in lines)]
        self.body.append("\n".join(lines))

    def _held(self, element: Call) -> str:
        place = self.result.held[element.output] = self._allocate(1)
        return f"state[@, {self._size(place.start)}]"

    def _sampler(self, column: int, hold: Lag) -> None:
        """It sums the input's distance from the value held, so a constant stays one wherever a run begins."""
        read, held = self._sum(hold.source), self._held(hold)
        total = f"state[@, {self._size(self._allocate(1).start)}]"
        share = self._gain(self.sample_time / (hold.period or self.sample_time))
        self.body.append(f"{total} += lane({read}, @) - {held}")
        self._when_due(hold, [f"{held} += lane({share}, @) * {total}", f"{total} = 0j"])
        self.body.append(f"x{column} = joined(«{held}»)")

    def _delay_line(self, source: int, taps: dict[int, int]) -> str:
        """A register for one sample of delay, else a ring buffer. Returns how the value {} is stored."""
        # A slow line is written all through its period, so the newest value needs a place of its own.
        longest = max(taps.values()) + (source in self.counters)
        length = 1 << (longest - 1).bit_length()
        place = self.result.memory[source] = self._allocate(length)
        start = self._size(place.start)
        if longest == 1:
            self.before.append(f"r{source} = joined(«state[@, {start}]»)")
            self.after.append(f"state[@, {start}] = lane(r{source}, @)")
            self.reads |= {column: f"x{column} = r{source}" for column in taps}
            return f"r{source} = {{}}"
        self.rings[source] = start, self._size(length - 1)
        self.taps |= {column: (source, samples) for column, samples in taps.items()}
        return f"{self._slot(source)} = lane({{}}, @)"

    def _slot(self, source: int, back: str = "") -> str:
        now, (start, mask) = self.counters.get(source, "t_@"), self.rings[source]
        time = f"({now} - {back})" if back else now
        return f"state[@, {start} + ({time} & {mask})]"

    def _bind(self, column: int, step: StepElement) -> None:
        """Give a step function its views of the state and of the parameters."""
        parameters = self.result.parameters
        self.result.steps[f"step{column}"] = step.law.step
        place = self.result.step_memory[step.output] = self._allocate(step.law.states)
        first = self._size(start := len(parameters))
        parameters.extend(np.asarray(step.law.parameters(step.period or self.sample_time), float).tolist())
        self.result.step_parameters[step.output] = slice(start, len(parameters))
        self.before.append(f"s{column}_@ = state[@, {self._size(place.start)} : {self._size(place.stop)}]")
        self.before.append(f"p{column}_@ = parameters[@, {first} : {self._size(len(parameters))}]")

    def _call(self, column: int, step: StepElement) -> str:
        inputs = "".join(f", lane({self._sum(node)}, @)" for node in step.sources)
        return f"step{column}(s{column}_@, p{column}_@{inputs})"

    def _step_output(self, column: int, step: StepElement) -> None:
        """With no feedthrough, the output comes before the input is known, from a copy of the state."""
        output = self._held(step) if step.period else f"x{column}_@"
        if step.law.feedthrough:
            lines = [f"{output} = complex({self._call(column, step)})"]
        else:
            state, spare = f"s{column}_@", f"spare{column}_@"
            self.before.append(f"{spare} = {state}.copy()")
            lines = [
                f"for k in range(len({state})): {spare}[k] = {state}[k]",
                f"{output} = complex(step{column}({spare}, p{column}_@{', 0j' * len(step.sources)}))",
            ]
        self._when_due(step, lines)
        self.body.append(f"x{column} = joined(«{output}»)")

    def _sum(self, node: int) -> str:
        """The variable that holds a node's value, computed where it is first needed."""
        if node in self.sums:
            return self.sums[node]
        if node in self.unwired:
            return self._read(self.unwired[node])
        static, name = self.static, f"v{node}"
        direct = [int(k) for k in np.flatnonzero(static.has_direct[node]) if k not in self.constants]
        mirror = [int(k) for k in np.flatnonzero(static.has_mirror[node]) if k not in self.constants]
        by_line: dict[int, list[int]] = defaultdict(list)
        for column in direct:
            if column in self.taps:
                by_line[self.taps[column][0]].append(column)
        looped = {line: columns for line, columns in by_line.items() if len(columns) > _UNROLLED_TAPS}
        in_loops = {column for columns in looped.values() for column in columns}
        terms = [
            (self._gain(static.direct[node, column]), self._read(column))
            for column in sorted(set(direct) - in_loops, key=self._recency)
        ]
        terms += [(self._gain(static.mirror[node, k]), f"conjugate({self._read(k)})") for k in mirror]
        self.body.append(f"{name} = {self._constant_term(node)}")
        self.body += [f"{name} = multiply_add({name}, {gain}, {signal})" for gain, signal in terms]
        for line, columns in looped.items():
            self._tap_loop(name, line, columns, static.direct[node, columns])
        self.sums[node] = name
        return name

    def _constant_term(self, node: int) -> str:
        columns, static = list(self.constants), self.static
        if not (static.has_direct[node, columns].any() or static.has_mirror[node, columns].any()):
            return "zero"
        values = np.array(list(self.constants.values()), complex)
        total = static.direct[node, columns] @ values + static.mirror[node, columns] @ values.conj()
        return self._gain(complex(total))

    def _recency(self, column: int) -> int:
        """What the last sample has just produced is added last, which keeps the chain of waits short."""
        if column in self.taps or column in self.varying:
            return 0
        return 1 if column in self.shared else 2

    def _read(self, column: int) -> str:
        if column in self.shared:
            return self._sum(self.shared[column])
        if column in self.taps and column not in self.reads:
            source, samples = self.taps[column]
            self.reads[column] = f"x{column} = joined(«{self._slot(source, self._size(samples))}»)"
        self.used.add(column)
        return f"x{column}"

    def _tap_loop(self, name: str, line: int, columns: list[int], gains: Complex) -> None:
        count, first_gain = self._size(len(columns)), self._size(len(self.result.gains))
        first_size = self._size(len(self.result.sizes) + 1)
        self.result.gains += gains.tolist()
        self.result.sizes += [self.taps[column][1] for column in columns]
        tap = self._slot(line, f"sizes[@, {first_size} + j]")
        self.body += [
            f"y_@ = lane({name}, @)\nfor j in range({count}): y_@ += gains[@, {first_gain} + j] * {tap}",
            f"{name} = joined(«y_@»)",
        ]
