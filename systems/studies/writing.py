"""Writes a machine as the tables of a study."""

import math
from dataclasses import MISSING, fields, replace
from typing import Any

import numpy as np
import tomlkit

from ...blocks import Block, Cavity, MechanicalMode, Resonator
from ...blocks.core.block import Sampled
from ...blocks.core.checks import Unit, field_units
from ..analysis.digital.fixed_point import FixedPoint
from ..diagram.diagram import Diagram, SampledDiagram
from ..machine.machine import Machine
from ..machine.particle import Particle, name_of
from ..machine.ring import Fill, Ring
from ..machine.station.station import Station
from ..machine.tables import ImpedanceTable, WakeTable
from .blocks import BLOCKS, CHAINS, wire_ends
from .fills import as_trains
from .place import Place
from .quantities import RATIO, written
from .schema import is_nested

Document = dict[str, Any]

_LONGEST_LINE = 100  # In characters. A longer list gets a line for each member.


def toml_item(value: Any, inline: bool = False) -> Any:
    """A value for tomlkit. Tables go in braces if `inline`, which is valid wherever a value is."""
    if isinstance(value, dict):
        table = tomlkit.inline_table() if inline else {}
        table.update({key: toml_item(member, inline) for key, member in value.items()})
        return table
    if not isinstance(value, list) or not value:
        return value
    if not isinstance(value[0], dict):
        return tomlkit.item(value).multiline(len(str(value)) > _LONGEST_LINE)
    if not inline and any(len(str(member)) > _LONGEST_LINE for member in value):
        return [toml_item(member) for member in value]
    array = tomlkit.array()
    array.extend(toml_item(member, inline=True) for member in value)
    return array.multiline(len(str(value)) > _LONGEST_LINE)


def machine_tables(machine: Machine, place: Place) -> Document:
    """The tables ring, fill, stations, impedances and feedback."""
    ring = machine.ring
    tables: Document = {"ring": field_table(ring, place)}
    place = replace(place, ring=ring)
    tables["fill"] = _fill(machine.fill, ring, place)
    tables["stations"] = {
        name: _station(station, machine, place.at("stations", name))
        for name, station in machine.stations.items()
    }
    if machine.impedances:
        tables["impedances"] = [_impedance(z, place.at("impedances")) for z in machine.impedances]
    if machine.feedback is not None:
        each_turn = replace(place.at("feedback"), sample_time=ring.revolution_period)
        tables["feedback"] = _block(machine.feedback, each_turn)
    return tables


def field_table(model: Any, place: Place) -> Document:
    """A dataclass's fields, but for those at their defaults."""
    table = {}
    for entry in fields(model):
        value = getattr(model, entry.name)
        if isinstance(value, Block) and is_nested(entry.type):
            inner = (
                replace(place, sample_time=model.sample_time)
                if isinstance(model, Sampled | FixedPoint)
                else place
            )
            table[entry.name] = _block(value, inner.at(entry.name))
        elif isinstance(value, tuple) and value and isinstance(value[0], Block | MechanicalMode):
            write = _block if isinstance(value[0], Block) else field_table
            table[entry.name] = [write(member, place.at(entry.name, k)) for k, member in enumerate(value)]
        elif isinstance(value, Particle):
            table[entry.name] = name_of(value) or field_table(value, place)
        elif entry.default is MISSING or value != entry.default:
            table[entry.name] = _field(model, entry.name, place)
    return table


def _field(model: Any, name: str, place: Place) -> Any:
    return written(getattr(model, name), field_units(type(model)).get(name, RATIO), place)


def _fill(fill: Fill, ring: Ring, place: Place) -> Document:
    spacing = int(fill.buckets[1] - fill.buckets[0]) if fill.bunches > 1 else ring.harmonic_number
    if np.array_equal(fill.buckets, spacing * np.arange(fill.bunches)):
        for current in (float(f"{fill.current:.12g}"), float(fill.bunch_currents[0]) * fill.bunches):
            if Fill.train(ring, fill.bunches, current, spacing) == fill:
                table = {"bunches": fill.bunches, "current": written(current, Unit("A"), place)}
                return table if fill.is_uniform else table | {"spacing": spacing}
    if trains := as_trains(fill):
        return {"trains": [field_table(train, place) for train in trains]}
    return {"buckets": fill.buckets.tolist(), "currents": fill.bunch_currents.tolist()}


def _station(station: Station, machine: Machine, place: Place) -> Document:
    table: Document = {"kind": station.kind}
    if station.custom is None or station.frequency is not None:
        table["harmonic"] = machine.harmonic(station)
    for key in ("voltage", "phase", "sample_time", "loop_at"):
        if getattr(station, key) is not None:
            table[key] = _field(station, key, place)
    if station.count > 1:
        table["count"] = station.count
    if station.anti_windup:
        table["anti_windup"] = float(station.anti_windup)
    place = replace(place, sample_time=station.sample_time)
    if station.custom is not None:
        table["diagram"] = _diagram(station.custom, place.at("diagram"))
    elif isinstance(station.cavity, Cavity):
        table["cavity"] = _cavity(station.cavity, place)
        if station.frequency is None:
            del table["cavity"]["harmonic"]
    elif station.cavity is not None:
        table["cavity"] = _block(station.cavity, place.at("cavity"))
    for key in ("controller", "generator", "tuner", "damper"):
        if isinstance(block := getattr(station, key), tuple):
            table[key] = [_block(each, place.at(key, k)) for k, each in enumerate(block)]
        elif block is not None:
            table[key] = _block(block, place.at(key))
    for key in ("set_point_table", "drive_table"):
        if getattr(station, key) is not None:
            table[key] = _field(station, key, place)
    return table


def _cavity(cavity: Cavity, place: Place) -> Document:
    table = {entry.name: _field(cavity, entry.name, place) for entry in fields(cavity)}
    rf_frequency = place.ring.rf_frequency if place.ring else math.inf
    if (harmonic := round(cavity.frequency / rf_frequency)) * rf_frequency != cavity.frequency:
        return table
    del table["frequency"]
    return {"harmonic": harmonic} | table


def _block(block: Any, place: Place) -> Document:
    kind: Any = {SampledDiagram: Sampled}.get(type(block), type(block))
    if kind is Diagram:
        return _diagram(block, place)
    for key, chain in CHAINS.items():
        if kind is chain:
            return {key: [_block(member, place.at(key, index)) for index, member in enumerate(block.blocks)]}
    if BLOCKS.get(kind.__name__) is not kind:
        place.fail(
            f"{block!r:.80} is not a built-in block, and a study holds no code. Build it from built-in "
            "blocks, such as TransferFunction, or keep this machine in Python."
        )
    return {"type": kind.__name__} | (_cavity if kind is Cavity else field_table)(block, place)


def _diagram(diagram: Diagram, place: Place) -> Document:
    sources, targets = wire_ends(diagram, "outputs"), wire_ends(diagram, "inputs")
    wires = [
        {"from": sources[wire.source, wire.source_port][0], "to": targets[wire.target, wire.target_port][0]}
        | ({} if wire.gain == 1 else {"gain": written(wire.gain, RATIO, place)})
        for wire in diagram.connections
    ]
    table: Document = {"inputs": list(diagram.inputs), "outputs": list(diagram.outputs), "wires": wires}
    if resting := diagram.resting_inputs():
        table["values"] = {name: written(value, Unit(None), place) for name, value in resting.items()}
    members = {name: _block(block, place.at("blocks", name)) for name, block in diagram.blocks.items()}
    return table | {"blocks": members}


def _impedance(impedance: Any, place: Place) -> Document:
    if type(impedance) is Resonator:
        return _block(impedance, place)
    if isinstance(impedance, WakeTable):
        columns = {"time": impedance.time, "wake": impedance.wake}
    elif isinstance(impedance, ImpedanceTable):
        values = impedance.values
        columns = {"frequency": impedance.frequency, "real": values.real, "imaginary": values.imag}
    else:
        place.fail(f"{impedance!r:.80} is no Resonator, WakeTable or ImpedanceTable. Tabulate it.")
    return {"type": type(impedance).__name__} | {key: column.tolist() for key, column in columns.items()}
