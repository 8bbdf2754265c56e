"""Blocks, cavities and diagrams, from the tables of a study."""

from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from ... import blocks
from ...blocks import Block, Cavity, Comb, DoubleComb, Gain, Generator, MechanicalMode, VectorSum
from ...blocks.cavity import CavityBlock
from ...blocks.core import checks
from ...blocks.core.block import Feedback, Parallel, Sampled, Series, single_ported
from ...blocks.core.checks import Unit
from ..analysis.digital.fixed_point import FixedPoint
from ..diagram.connections import Connection, Terminal
from ..diagram.diagram import Diagram
from ..machine.operating_point import optimal_detuning
from .place import DETUNING, Place, StudyError
from .plausibility import warn_of_cavity
from .quantities import RATIO, complex_value, number_of, solved, written
from .schema import (
    Complex,
    Real,
    Section,
    Text,
    Whole,
    is_nested,
    or_words,
    read,
    read_type,
    section_of,
)

End = tuple[str | Terminal, str | None]

BLOCKS: dict[str, Any] = {
    name: kind
    for name in blocks.__all__
    if isinstance(kind := getattr(blocks, name), type)
    and issubclass(kind, Block)
    and kind not in (Block, blocks.StepBlock, blocks.Beam, blocks.MeasuredResponse)
} | {"Feedback": Feedback, "Sampled": Sampled, "FixedPoint": FixedPoint}
CHAINS = {"series": Series, "parallel": Parallel}
_AGREEMENT = 0.01  # Of Q0, loaded Q and coupling, when all three are given with three digits.
_NO_WALL_LOSS = 1e6
"""The coupling of a driven cavity that is given by R/Q and loaded Q alone, as superconducting ones are."""


class CarrierSection(Section):
    """A table that may state a carrier, as a harmonic of the RF or as a frequency."""

    describes = Cavity
    harmonic: Whole | None = None
    frequency: Real | None = None

    def carrier(self, place: Place) -> float | None:
        """The frequency in Hz, if one is given."""
        if self.one_of(place, "harmonic", "frequency", needed=False) != "harmonic" or place.ring is None:
            return self.frequency
        with place.at("harmonic").blamed():
            return checks.whole("Station", "harmonic", self.harmonic) * place.ring.rf_frequency

    def carrier_as_given(self, table: dict[str, Any], place: Place) -> dict[str, Any]:
        """`table` with a frequency in place of its harmonic, if this section has one."""
        if self.frequency is None or "harmonic" not in table or place.ring is None:
            return table
        frequency = written(table["harmonic"] * place.ring.rf_frequency, Unit("Hz"), place)
        return {key: value for key, value in table.items() if key != "harmonic"} | {"frequency": frequency}


class CavitySection(CarrierSection):
    """The keys of a cavity."""

    shunt_impedance: Real | None = None
    r_over_q: Annotated[Real, Unit("ohm")] | None = None
    q0: Real | None = None
    loaded_q: Real | None = None
    coupling: Real | None = None
    detuning: Annotated[Any, or_words("optimal")] = 0.0
    count: Whole = 1
    convention: Text = "circuit"


class _CountSection(Section):
    count: Whole


class _DiagramSection(Section):
    blocks: dict[str, Any] = {}
    wires: list[Any] = []
    inputs: list[Text] = []
    outputs: list[Text] = []
    values: dict[str, Any] = {}


class _WireSection(Section):
    source: Any = Field(alias="from")
    to: Any
    gain: Complex = 1


def read_block(data: Any, place: Place, default_type: str | None = None) -> Block:
    """A number is a gain. A table has `series`, `parallel`, `blocks` and `wires`, or a `type`."""
    place = replace(place, depth=place.depth + 1)
    place.limit("levels of nested blocks", place.depth)
    place.count("blocks")
    with place.blamed():
        if isinstance(data, list):
            place.fail("a list of blocks may be in series or in parallel. Write { series = [...] }.")
        if not isinstance(data, dict) or "magnitude" in data:
            place.record_form(lambda table, _: table["k"] if table.get("type") == "Gain" else table)
            return Gain(complex_value(data, RATIO, place))
        if "type" not in data:
            if chain := next((key for key in CHAINS if key in data), None):
                return _read_chain(chain, data, place)
            if data.keys() & _DiagramSection.model_fields:
                return read_diagram(data, place)
            if default_type is None:
                forms = ["type", *CHAINS, "blocks"]
                hint = checks.suggestion(next(iter(data), ""), forms)
                place.fail(f"a block needs a key that says what it is. {hint}")
            data = data | {"type": default_type}
        return _read_typed(*read_type(data, BLOCKS, place), place)


def _read_chain(key: str, data: dict[str, Any], place: Place) -> Block:
    for other in data.keys() - {key}:
        place.at(other).fail(f"this key cannot stand beside {key}. Move it into one of the blocks.")
    if not isinstance(data[key], list) or not data[key]:
        place.at(key).fail("give a list of one block or more.")
    members = (read_block(member, place.at(key, index)) for index, member in enumerate(data[key]))
    return CHAINS[key](tuple(map(single_ported, members)))


def _read_typed(kind: Any, data: dict[str, Any], place: Place) -> Block:
    if kind is Cavity:
        return read_cavity(data, place)
    durations = place.durations()
    defaults = {
        Comb: {"period": durations["turn"]},
        DoubleComb: {"period": durations["turn"]},
        Generator: {} if place.load is None else {"load": place.load},
        blocks.FIR: {"sample_time": durations["sample"]},
        Sampled: {"sample_time": durations["sample"]},
        FixedPoint: {"sample_time": durations["sample"]},
        Feedback: {"backward": 1},
        blocks.TravellingWaveCavity: {} if place.carrier is None else {"frequency": place.carrier},
    }.get(kind, {})
    values = read(section_of(kind), defaults | data, place).given()
    for key in ("num", "den", "taps"):
        place.at(key).limit("coefficients", len(values.get(key, ())))
    place.at("order").limit("filter orders", values.get("order", 0))
    inner = replace(place, sample_time=values["sample_time"]) if kind in (Sampled, FixedPoint) else place
    for name in [entry.name for entry in fields(kind) if is_nested(entry.type) and entry.name in values]:
        if issubclass(kind, CavityBlock):
            values[name] = _read_members(kind, name, values[name], place.at(name))
        else:
            values[name] = read_block(values[name], inner.at(name), "GainCurve" if name == "curve" else None)
    if kind is Sampled:
        return values.pop("block").discretize(**values)
    return blocks.feedback(values["forward"], values["backward"]) if kind is Feedback else kind(**values)


def _read_members(kind: type, name: str, data: Any, place: Place) -> Any:
    """What a cavity of this `kind` holds under the key `name`: another one, or a list of them or of modes."""
    if name == "cavity":
        return read_any_cavity(data, place)
    if not isinstance(data, list):
        place.fail(f"give a list of tables: {name} = [{{ ... }}].")
    if name == "mechanical":
        return [_read_mechanical(mode, place.at(k)) for k, mode in enumerate(data)]
    if kind is not VectorSum:
        # Only the accelerating mode of one resonator has the station's voltage, and an optimal detuning.
        return [
            read_any_cavity(member, replace(place.at(k), set_point=None)) for k, member in enumerate(data)
        ]
    listed = []
    for k, member in enumerate(data):
        own = dict(member) if isinstance(member, dict) else place.at(k).fail("give a cavity's table.")
        count = read(_CountSection, {"count": own.pop("count", 1)}, place.at(k)).count
        with place.at(k, "count").blamed():
            place.count("blocks", checks.whole("Cavity", "count", count))
        listed += [(own, place.at(k))] * count
    # An optimal detuning is for the cavity's share of the voltage.
    share = place.set_point and place.set_point / max(len(listed), 1)
    return [read_any_cavity(member, replace(where, set_point=share)) for member, where in listed]


def _read_mechanical(data: Any, place: Place) -> MechanicalMode:
    with place.blamed():
        return MechanicalMode(**read(section_of(MechanicalMode), data, place).given())


def read_any_cavity(data: Any, place: Place) -> CavityBlock:
    """A `Cavity`, or the block of the `type` that is named, if that can be a station's cavity."""
    if not isinstance(data, dict) or "type" not in data:
        return read_cavity(data, place)
    kinds = {name: kind for name, kind in BLOCKS.items() if issubclass(kind, CavityBlock)}
    read_type(data, kinds, place)
    return checks.instance("Station", "cavity", read_block(data, place), CavityBlock)


def read_cavity(data: Any, place: Place) -> Cavity:
    """A cavity by its shunt impedance or R/Q, and by two of Q0, loaded Q and coupling."""
    section = read(CavitySection, data, place)
    carrier = section.carrier(place)
    if carrier is None and (carrier := place.carrier) is None:
        place.fail("give the carrier, as harmonic or frequency.")
    place.record_form(
        lambda table, machine: _cavity_as_given(table, section, replace(place, ring=machine.ring))
    )
    with place.blamed():
        q0, coupling = _quality(section, place)
        cavity = Cavity(carrier, shunt_impedance(section, q0, place), q0, coupling)
        if section.detuning != "optimal":
            cavity = replace(cavity, detuning=section.detuning)
        warn_of_cavity(cavity, section.count, not isinstance(data.get("detuning"), str), place)
        if section.detuning != "optimal":
            return cavity
        if place.set_point is None:
            place.at("detuning").fail(
                '"optimal" is for an active station. Give a frequency, or a passive station its voltage.'
            )
        place.at("detuning").record_word(DETUNING)
        return replace(cavity, detuning=optimal_detuning(cavity, place.set_point, -2 * place.current))


def shunt_impedance(section: Any, quality: float, place: Place) -> float:
    """The circuit value of all `count` cavities, from `shunt_impedance` or `r_over_q`."""
    key = section.one_of(place, "shunt_impedance", "r_over_q")
    checks.positive("Cavity", **{key: getattr(section, key)})
    checks.one_of("Cavity", "convention", section.convention, ("circuit", "linac"))
    each = getattr(section, key) * (quality if key == "r_over_q" else 1)
    return each * checks.whole("Cavity", "count", section.count) / (2 if section.convention == "linac" else 1)


def _cavity_as_given(table: dict[str, Any], section: CavitySection, place: Place) -> dict[str, Any]:
    """A cavity's `table`, with those of Q0, the loaded Q and the coupling that `section` has."""
    if not isinstance(table, dict) or "q0" not in table:
        return table
    q0, coupling = table["q0"], table["coupling"]
    table = shunt_as_given(section.carrier_as_given(table, place), section, q0, place)
    if section.loaded_q is None:
        return table

    def gives(qualities: dict[str, Any]) -> bool:
        with suppress(StudyError):
            return _quality(CavitySection().model_copy(update=qualities), place) == (q0, coupling)
        return False

    # The user's own keys if they give the last digit too; else all three, of which the loaded Q is a check.
    own = {key: table[key] for key in ("q0", "coupling") if getattr(section, key) is not None}
    same = own | {"r_over_q": section.r_over_q}
    loaded = solved(lambda q: gives(same | {"loaded_q": q}), q0 / (1 + coupling))
    if loaded is None or len(own) == 2:
        return table | {"loaded_q": float(f"{q0 / (1 + coupling):.6g}")} if coupling else table
    return {key: table[key] for key in table if key not in ("q0", "coupling")} | own | {"loaded_q": loaded}


def shunt_as_given(table: dict[str, Any], section: Any, quality: float, place: Place) -> dict[str, Any]:
    """`table` with its total shunt impedance as in `section`: as R/Q, for one of several, or as V²/P."""
    key = "shunt_impedance" if section.r_over_q is None else "r_over_q"
    total = number_of(table["shunt_impedance"])

    def forward(each: float) -> float:
        return shunt_impedance(section.model_copy(update={key: each}), quality, place)

    # The user's own number comes first, so that it stays wherever it still gives the total.
    each = getattr(section, key)
    if forward(each) != total and (each := solved(lambda x: forward(x) == total, total / forward(1))) is None:
        return table
    others = {name: value for name, value in table.items() if name != "shunt_impedance"}
    kept = {name: value for name, value in section.given().items() if name in ("count", "convention")}
    return others | kept | {key: written(each, Unit("ohm"), place)}


def _quality(section: CavitySection, place: Place) -> tuple[float, float]:
    """(Q0, β)."""
    q0, loaded, coupling = section.q0, section.loaded_q, section.coupling
    checks.positive_or_none("Cavity", q0=q0, loaded_q=loaded)
    checks.non_negative("Cavity", coupling=coupling or 0)
    if loaded is None:
        if q0 is None:
            place.fail("give q0 or loaded_q.")
        if coupling is None and place.set_point is not None and place.depth == 0:
            place.fail("an active cavity has a coupler. Give coupling or loaded_q beside q0.")
        return q0, coupling or 0
    if q0 is None:
        if coupling is None and section.r_over_q is None:
            place.fail("shunt_impedance is the unloaded value, so give q0 or coupling beside loaded_q.")
        if coupling is None and place.set_point is not None:
            coupling = _NO_WALL_LOSS
        return loaded * (1 + (coupling or 0)), coupling or 0
    if loaded > q0:
        place.at("loaded_q").fail(f"{loaded:g} is above q0, {q0:g}. Check which is which.")
    if coupling is not None and abs(loaded * (1 + coupling) / q0 - 1) > _AGREEMENT:
        place.fail(f"q0 / (1 + coupling) is {q0 / (1 + coupling):.6g}, not loaded_q. Give two of the three.")
    return q0, q0 / loaded - 1 if coupling is None else coupling


def read_diagram(data: Any, place: Place) -> Diagram:
    """Named blocks, and wires between them and the diagram's own inputs and outputs."""
    section, diagram = read(_DiagramSection, data, place), Diagram()
    place.at("wires").count("wires", len(section.wires))
    for name, block in section.blocks.items():
        with (where := place.at("blocks", name)).blamed():
            diagram.add(name, read_block(block, where))
    for side, names in (("inputs", section.inputs), ("outputs", section.outputs)):
        if not names or not all(names) or len(set(names)) < len(names):
            place.at(side).fail(f'give the names of the diagram\'s {side}, each once: {side} = ["name"].')
        for name in names:
            (diagram.input if side == "inputs" else diagram.output)(name)
    for name, value in section.values.items():
        with place.at("values", name).blamed():
            checks.one_of("Diagram", "input", name, section.inputs)
            diagram.input(name, value=complex_value(value, Unit(None), place))
    sources, targets = wire_ends(diagram, "outputs"), wire_ends(diagram, "inputs")
    order: list[Any] = []
    for index, entry in enumerate(section.wires):
        wire = read(_WireSection, entry, where := place.at("wires", index))
        source = _read_end(wire.source, sources, where.at("from"))
        target = _read_end(wire.to, targets, where.at("to"))
        diagram.rewire(add=[Connection(*source, *target, wire.gain)])
        order.append((sources[source][0], targets[target][0]))
    place.at("wires").record_form(lambda wires, _: sorted(wires, key=partial(_place_in, order)))
    wired = {(wire.target, wire.target_port) for wire in diagram.connections}
    for end, spellings in targets.items():
        block = diagram.blocks.get(end[0]) if isinstance(end[0], str) else None
        if end not in wired and (block is None or end[1] not in block.optional_inputs):
            name = spellings[0] if isinstance(spellings[0], str) else ".".join(spellings[0].values())
            place.at("wires").fail(f'nothing is wired to {name!r}. Add {{ from = "...", to = "{name}" }}.')
    return diagram


def _place_in(order: list[Any], wire: dict[str, Any]) -> int:
    """A diagram lists its wires by their sources, and the user in any `order`. New ones come last."""
    return order.index(ends) if (ends := (wire["from"], wire["to"])) in order else len(order)


def wire_ends(diagram: Diagram, side: str) -> dict[End, list[Any]]:
    """Each end for a wire among the blocks' "inputs" or "outputs", with its spellings, shortest first.

    Where two ends would be spelt alike, the text means a block, then a block's port, then a terminal.
    """
    kind, terminals = ("input", diagram.inputs) if side == "outputs" else ("output", diagram.outputs)
    ports = {name: getattr(block, side) for name, block in diagram.blocks.items()}
    texts: dict[str, End] = {name: (Terminal(kind, name), None) for name in terminals}
    ends: dict[End, list[Any]] = {end: [{kind: name}] for name, end in texts.items()}
    for name, own in ports.items():
        texts |= {f"{name}.{port}": (name, port) for port in own}
        ends |= {(name, port): [{"block": name, "port": port}] for port in own}
    for name, own in ports.items():
        if len(main := [port for port in own if len(own) == 1 or port in ("in", "out")]) == 1:
            texts[name] = name, main[0]
    for text in sorted(texts, key=len, reverse=True):
        ends[texts[text]].insert(0, text)
    return ends


def _read_end(written: Any, ends: dict[End, list[Any]], place: Place) -> End:
    for end, spellings in ends.items():
        if written in spellings:
            return end
    names = [spellings[0] for spellings in ends.values() if isinstance(spellings[0], str)]
    raise place.error(f"unknown block or port {written!r:.80}. {checks.suggestion(written, names)}")
