"""The stations of a study, with the settings that it gives as words: "flat", "synchronous", a voltage."""

import cmath
import math
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Annotated, Any

from ...blocks.cavity import Cavity, CavityBlock
from ...blocks.core import checks
from ...blocks.core.checks import Unit
from ..design.follow import best_detuning
from ..formats.readers import read_gain_curve
from ..machine.machine import Machine
from ..machine.parameters import parameters
from ..machine.ring import Ring
from ..machine.set_points import SetPoint, resolve_flat, resolve_synchronous
from ..machine.station.modulation import PARTS
from ..machine.station.station import Station
from .blocks import CarrierSection, read_any_cavity, read_block, read_diagram
from .operation import asks_for_a_design
from .place import DESIGN, DETUNING, SET_POINT, Place, Word
from .schema import Complex, Flag, Real, Text, Whole, or_words, read
from .tables import FileSection, from_file

_LOOP_KEYS = ("controller", "generator", "tuner", "anti_windup")
_ACTIVE_KEYS = (*PARTS, "gap_feedforward")


class _StationSection(CarrierSection):
    describes = Station
    kind: Text = "active"
    voltage: Annotated[Any, or_words("flat")] = None
    phase: Annotated[Any, or_words("flat", "synchronous")] = None
    sample_time: Real | None = None
    cavity: dict[str, Any] | None = None
    controller: Any = None
    generator: Any = None
    tuner: Any = None
    anti_windup: Real = 0
    diagram: dict[str, Any] | None = None
    loop_at: Text | None = None
    damper: Any = None
    gap_feedforward: Any = None
    set_point_table: list[Annotated[Complex, Unit("V")]] | None = None
    drive_table: list[Annotated[Complex, Unit("V")]] | None = None
    count: Whole = 1


class _GainCurveFile(FileSection):
    average_repeats: Flag = False
    scale: Real = 1


def read_stations(
    data: dict[str, Any], ring: Ring, place: Place
) -> tuple[list[Station], dict[str, float], dict[str, Any]]:
    """The stations; the voltage in V of each passive one whose detuning `with_passive_voltages` sets; and
    the words for their voltages and phases, as `follow` takes them.
    """
    place.limit("stations", len(data))
    sections = {name: _checked(table, place.at(name)) for name, table in data.items()}
    points = {name: SetPoint(s.kind == "passive", s.voltage, s.phase) for name, s in sections.items()}
    words = {
        f"{name}.{key}": value
        for name, point in points.items()
        for key, value in (("voltage", point.voltage), ("phase", point.phase))
        if isinstance(value, str) or (point.is_passive and value is not None)
    }

    def blame(*keys: str) -> AbstractContextManager[None]:
        return place.at(*keys).blamed()

    def station(name: str) -> Station:
        return _station(name, sections[name], place.at(name))

    resolve_flat(
        points, ring, lambda name: _harmonic(sections[name], ring, place.at(name)), str(place), blame
    )
    resolve_synchronous(points, ring, place.current, station, blame)
    for name, point in points.items():
        sections[name].voltage, sections[name].phase = point.voltage, point.phase
    wanted = {name: p.voltage for name, p in points.items() if p.is_passive and p.voltage is not None}
    return list(map(station, sections)), wanted, words


def optimal_words(machine: Machine, place: Place) -> dict[str, str]:
    """The detunings that the study at `place` gave as "optimal", as `follow` takes them."""
    recorded, words = place.origins.words.items(), {}
    detunings = {full: value for full, value in parameters(machine).items() if full.endswith(".detuning")}
    for name in dict.fromkeys(keys[1] for keys, word in recorded if word == Word(keys, DETUNING)):
        # Several cavities may have the word, or only some, and `count` has since repeated them.
        own = {full: value for full, value in detunings.items() if full.startswith(f"{name}.")}
        optimal = [full for full, value in own.items() if math.isclose(value, best_detuning(machine, full))]
        words |= dict.fromkeys([f"{name}.detuning"] if len(own) == 1 else optimal or own, "optimal")
    return words


def _checked(table: Any, place: Place) -> _StationSection:
    section = read(_StationSection, table, place)
    with place.at("kind").blamed():
        checks.one_of("Station", "kind", section.kind, ("active", "passive", "ideal"))
    if section.kind == "ideal":
        section.refuse(place, "for an ideal station", "cavity", "diagram", *_LOOP_KEYS, *_ACTIVE_KEYS)
        section.one_of(place, "harmonic", "frequency")
    elif section.one_of(place, "cavity", "diagram") == "diagram":
        section.refuse(place, "beside a diagram, which holds the whole loop", *_LOOP_KEYS)
    if section.gap_feedforward is not None:
        section.refuse(place, "beside gap_feedforward, which makes it", "set_point_table", "drive_table")
    if section.kind == "passive":
        section.refuse(place, "for a passive station", "phase", *_LOOP_KEYS, *_ACTIVE_KEYS)
        if section.cavity is None:
            section.refuse(place, "for a passive diagram", "voltage")
        elif str(section.cavity.get("type", "Cavity")).lower() != "cavity":
            section.refuse(place, "for a passive station with this type of cavity", "voltage")
        elif (section.voltage is None) == ("detuning" not in section.cavity):
            place.fail("a passive station needs either its voltage or its cavity's detuning. Give one.")
    elif section.voltage is None:
        place.at("voltage").fail('this key is missing. Add it, or kind = "passive" if there is no generator.')
    elif section.phase is None:
        place.at("phase").fail('this key is missing. Give an angle, "synchronous" or "flat".')
    _record_origins(section, place)
    return section


def _record_origins(section: _StationSection, place: Place) -> None:
    place.record_form(
        lambda table, machine: section.carrier_as_given(table, replace(place, ring=machine.ring))
    )
    for key in ("voltage", "phase"):
        if isinstance(getattr(section, key), str):
            place.at(key).record_word(SET_POINT)
    if section.kind == "passive" and section.voltage is not None:
        place.at("cavity", "detuning").record_word(DETUNING, place.at("voltage"))
    if asks_for_a_design(section.damper):
        place.at("damper").record_word(DESIGN)
    for key in ("set_point_table", "drive_table") if section.gap_feedforward is not None else ():
        place.at(key).record_word(DESIGN, place.at("gap_feedforward"))


def _harmonic(section: _StationSection, ring: Ring, place: Place) -> int:
    own = {key: value for key, value in (section.cavity or {}).items() if key in CarrierSection.model_fields}
    carrier = section.carrier(place) or read(CarrierSection, own, place.at("cavity")).carrier(place)
    if carrier is None:
        place.fail("give the carrier, as harmonic or frequency.")
    return round(carrier / ring.rf_frequency)


def _station(name: str, section: _StationSection, place: Place) -> Station:
    driven, carrier = section.kind != "passive", section.carrier(place)
    voltage, phase = (section.voltage, section.phase) if driven else (None, None)
    with place.blamed():
        checks.positive_or_none("Station", sample_time=section.sample_time)
        set_point = cmath.rect(section.voltage, section.phase) if driven else None
        place = replace(place, sample_time=section.sample_time, carrier=carrier, set_point=set_point)
        modulation: dict[str, Any] = {key: getattr(section, key) for key in (*PARTS, "count")}
        if asks_for_a_design(section.damper):
            modulation["damper"] = None
        elif section.damper is not None:
            modulation["damper"] = read_block(section.damper, place.at("damper"))
        if section.diagram is not None:
            diagram = read_diagram(section.diagram, replace(place.at("diagram"), depth=1))
            ports = {port: port for port in ("beam_current", "set_point", "bias") if port in diagram.inputs}
            options = {"frequency": carrier, "loop_at": section.loop_at, **ports}
            custom = Station.from_diagram(name, diagram, voltage, phase, section.sample_time, **options)
            return _cut(replace(custom, **modulation))
        cavity, parts = None, {}
        if section.cavity is not None:
            cavity = read_any_cavity(section.cavity, place.at("cavity"))
            own_carrier = section.cavity.keys() & CarrierSection.model_fields
            place = replace(place, load=cavity.loaded_impedance)
            carrier = carrier if isinstance(cavity, Cavity) and own_carrier else None
            for key in section.model_fields_set & {"controller", "generator", "tuner"}:
                parts[key] = _loop_part(key, getattr(section, key), cavity, place.at(key))
        parts |= {"anti_windup": section.anti_windup, "frequency": carrier, "loop_at": section.loop_at}
        return _cut(
            Station(name, cavity, voltage, phase, sample_time=section.sample_time, **parts, **modulation)
        )


def _loop_part(key: str, data: Any, cavity: CavityBlock, place: Place) -> Any:
    """The controller, the tuner or a list of tuners, or the generator, whose curve may be in a file."""
    if key == "tuner":
        place = replace(place, in_tuner=True)
        if isinstance(data, list) and len(getattr(cavity, "cavities", ())) == len(data):
            return [read_block(each, place.at(k)) for k, each in enumerate(data)]
    if key != "generator":
        return read_block(data, place)
    if isinstance(data, dict) and isinstance(data.get("curve"), dict) and "file" in data["curve"]:
        curve = from_file(read_gain_curve, _GainCurveFile, data["curve"], place.at("curve"), cavity)
        data = data | {"curve": {name: list(getattr(curve, name)) for name in ("drive", "output", "phase")}}
    return read_block(data, place, "Generator")


def _cut(station: Station) -> Station:
    if station.loop_at is not None:
        checks.one_of("loop_at", "block", station.loop_at, station.netlist.signals)
    return station
