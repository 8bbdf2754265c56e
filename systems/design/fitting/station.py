"""The fit of a station's own numbers to its open loop, its closed loop or its impedance."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from ....blocks import AmplitudePhaseLoop, Block, Delay, MeasuredResponse, feedback
from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Real
from ....blocks.core.block import Circuit
from ....blocks.core.netlist import Lag
from ...analysis.digital.fixed_point import FixedPoint
from ...analysis.fits.curves import fit_curve, redundant_parameters
from ...analysis.fits.unknowns import Values, checked_start
from ...display.tables import quantity
from ...machine.parameters import parameter, parameters, with_parameters
from ...machine.station.changes import without_generator_limits
from ...machine.station.station import Station
from .result import GAINS, StationFit, is_angle, value_in

KINDS = ("open", "closed", "impedance")
"""What a sweep of a station may be of."""

# Misfits that differ by this factor are well beyond what the noise can make of two equal models.
_CLEARLY = 2


def fit_station(
    design: Station, measured: MeasuredResponse, start: object, kind: str, sampled: bool | None
) -> StationFit:
    """`fit` for a station, with the same arguments, but with no warnings."""
    checks.one_of("fit", "kind", kind, KINDS)
    if sampled is not None:
        checks.flag("fit", sampled=sampled)
    if design.kind == "ideal" or (kind != "impedance" and not design.has_feedback):
        mend = "a cavity" if design.kind == "ideal" else 'a controller, or fit its "impedance"'
        raise ValueError(f"fit: station {design.name!r} has no loop to fit. Give it {mend}.")
    if is_at_rf(measured, design):
        raise ValueError(
            f"fit: the sweep starts at {quantity(measured.frequency[0], 'Hz')}, but a station's response is "
            f"about its carrier. Read it with carrier={design.carrier!r}."
        )
    guess = _start(design, usual_parameters(design) if start is None else start)
    is_sampled = design.sample_time is not None and design.has_feedback if sampled is None else sampled
    held: list[str] = []
    if start is None and not isinstance(design.controller, AmplitudePhaseLoop):
        # Gains in series, say, which would only slow the search. Amplitude and phase loops are left to it,
        # since equal ones look redundant at the start.
        held = redundant_parameters(_Model(design, guess, kind, False).curve, measured, guess)
        guess = {name: value for name, value in guess.items() if name not in held}
    result = _fit(design, measured, guess, kind, is_sampled)
    if sampled is None and is_sampled and result.misfit:
        other = _fit(design, measured, result.values if result else guess, kind, False)
        result = other if other and other.misfit < result.misfit / _CLEARLY else result
    while start is None and len(result.values) > 1 and (name := _unfixed(result)):
        rest = {other: value for other, value in result.values.items() if other != name}
        fewer = _fit(design, measured, rest, kind, result.sampled)
        if not fewer or fewer.misfit > _CLEARLY * result.misfit:
            break
        result, held = fewer, [*held, name]
    return replace(result, held=tuple(held))


def is_at_rf(measured: MeasuredResponse, station: Station) -> bool:
    """Whether the sweep's frequencies are too far from zero to be offsets from the station's carrier."""
    return bool(abs(measured.frequency).min() > station.carrier / 2)


def usual_parameters(station: Station) -> list[str]:
    """The shortest names of a station's gains and delays, then of its loop phase, detuning and coupling."""
    found: dict[str, int] = {}
    for full, value in parameters(station).items():
        words = full.removeprefix(f"{station.name}.").split(".")
        if words[0] in ("controller", "custom") and words[-1] in (*GAINS, "time") and value:
            rank = 0
        elif words[-1] == "phase" and len(words) > 1 and station.has_feedback:
            rank = 1
        elif words[-1] == "detuning" or (words[-1] == "coupling" and value):
            rank = 2 if words[-1] == "detuning" else 3
        elif words[-1] == "q0" and station.cavity is not None and not station.cavity.coupling:
            rank = 3
        else:
            continue
        short = ["loop_phase", "delay", "comb_gain", *(".".join(words[-k:]) for k in range(1, len(words)))]
        found[next((name for name in short if _meaning(station, name) == [full]), full)] = rank
    return sorted(found, key=found.__getitem__)


def _meaning(station: Station, name: str) -> list[str]:
    try:
        return list(parameter(station, name))
    except ValueError:
        return []


def _unfixed(result: StationFit) -> str | None:
    """The last parameter that hides behind another, or whose error is half its size and covers the design."""
    hidden = {group[-1] for group in result.inseparable}
    for name in reversed(result.values) if result else ():
        designed, error = value_in(result.design, name), result.errors[name]
        size = math.pi if is_angle(name) else max(abs(designed), abs(result.values[name] - designed))
        if name in hidden or (2 * error > size and not name.endswith("detuning")):
            return name
    return None


def _start(station: Station, start: object) -> Values:
    start = [start] if isinstance(start, str) else start
    if isinstance(start, Sequence) and all(isinstance(name, str) for name in start):
        start = {name: value_in(station, name) for name in start}
        if unset := [name for name, value in start.items() if value is None]:
            raise ValueError(f"fit: the station has no value for {unset[0]!r}. Give it a first guess.")
    guess, meanings = checked_start(start), dict[str, str]()
    for name in guess:
        (full,) = parameter(station, name)
        if (twin := meanings.setdefault(full.removesuffix("_deg"), name)) != name:
            raise ValueError(f"fit: {twin!r} and {name!r} are one parameter. Keep one.")
        if full.endswith((".sample_time", ".bits", ".order")):
            raise ValueError(f"fit: {name!r} changes the loop in steps, and cannot be fitted. Leave it out.")
    return guess


class _Model:
    """What a sweep of the station `design` would show, as a smooth function of the parameters in `start`."""

    def __init__(self, design: Station, start: Values, kind: str, sampled: bool) -> None:
        self._kind, self._sampled, self._smooth = kind, sampled, design
        self._names = {name: _meaning(design, name)[0] for name in start}
        # Rounded coefficients and delays would make the response a staircase.
        if isinstance(design.controller, FixedPoint):
            self._smooth = replace(design, controller=design.controller.block)
            self._names = {
                name: full.replace(".fixedpoint.block.", ".") for name, full in self._names.items()
            }
        # A limit that is not reached changes no small signal, and costs a steady state for each trial.
        self._smooth = without_generator_limits(self._smooth)
        self.moving = _moving_delays(self.station, start) if sampled else set[int]()

    def station(self, values: Values) -> Station:
        return with_parameters(self._smooth, {self._names[name]: value for name, value in values.items()})

    def block(self, station: Station, exact: Collection[int] = ()) -> Block:
        block = (
            station.impedance(self._sampled)
            if self._kind == "impedance"
            else station.loop(self._sampled, compare=False)
        )
        block = _with_exact_delays(block, station, set(exact)) if exact else block
        return feedback(block) if self._kind == "closed" else block

    def curve(self, values: Values, frequency: Real) -> Complex:
        return self.block(self.station(values), self.moving).response(frequency)


def _fit(design: Station, measured: MeasuredResponse, start: Values, kind: str, sampled: bool) -> StationFit:
    model = _Model(design, start, kind, sampled)
    found = fit_curve(
        model.curve, lambda values: model.block(with_parameters(design, values)), measured, start
    )
    with checks.warnings_held() as rounded:
        station = with_parameters(design, found.values)
        loop = station.loop(sampled, compare=False)
        if model.moving and rounded:
            loop = model.station(found.values).loop(compare=False) * Delay(design.sample_time or 0)
    fields: dict[str, Any] = vars(found)
    return StationFit(**fields, station=station, design=design, sampled=sampled, loop=loop)


def _delays(station: Station) -> dict[int, Lag]:
    """The delays that sampling rounds, by their output nodes."""
    return {e.output: e for e in station.netlist.elements if isinstance(e, Lag) and e.clock is None}


def _moving_delays(station_at: Callable[[Values], Station], start: Values) -> set[int]:
    """The output nodes of the delays that the parameters change."""
    before = _delays(station_at(start))
    # A nudge that every limit allows, and that gives a delay of zero a length.
    after = _delays(station_at({name: value * (1 - 1e-9) or 1e-18 for name, value in start.items()}))
    return {node for node, lag in after.items() if lag != before.get(node)}


def _with_exact_delays(block: Block, station: Station, nodes: set[int]) -> Block:
    """The sampled `block` of `station`, with the delays that end on `nodes` not rounded."""
    net, exact = block.netlist(), _delays(station)
    for node in nodes & exact.keys():
        # A delay of under half a sample has become a wire.
        sources = [wire.source for wire in net.wires if wire.target == node]
        sources += [e.source for e in net.elements if isinstance(e, Lag) and e.output == node]
        net.wires = [wire for wire in net.wires if wire.target != node]
        net.elements = [e for e in net.elements if e.output != node]
        net.elements.append(replace(exact[node], source=sources[0]))
    return Circuit(net, "loop with exact delays")
