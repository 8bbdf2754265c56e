"""The ring, the fill and the impedances of a study, inline or from the files that it names."""

import re
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from ...blocks import Resonator
from ...blocks.core import checks
from ...blocks.core.checks import Unit
from ..formats import readers
from ..machine.machine import Impedance, Machine
from ..machine.particle import Particle, as_particle
from ..machine.ring import SPEED_OF_LIGHT, Fill, Ring
from ..machine.tables import ImpedanceTable, WakeTable
from .blocks import shunt_as_given, shunt_impedance
from .fills import read_inline_fill, rescaled
from .place import Place
from .plausibility import LONGEST_RING, warn_of_ring
from .quantities import solved, written
from .schema import Flag, Real, Section, Text, Whole, read, read_type, section_of


class _RingSection(Section):
    describes = Ring
    energy: Real
    circumference: Real | None = None
    rf_frequency: Annotated[Real, Unit("Hz")] | None = None
    harmonic_number: Whole
    momentum_compaction: Real
    energy_loss: Real
    damping_time: Real
    energy_spread: Real
    particle: Any = None
    binomial_exponent: Real | None = None


class FileSection(Section):
    """A table that names a file, with the options that all readers share."""

    file: Text
    columns: Any = None
    units: Any = None
    decimal: Text | None = None
    encoding: Text | None = None
    page: Whole | None = None


class _FillFile(FileSection):
    current: Annotated[Real, Unit("A")] | None = None
    first_bucket: Whole | None = None
    spacing: Whole | None = None
    noise_floor: Real | None = None


class _CurveFile(FileSection):
    sign: Whole | None = None
    scale: Real = 1
    average_repeats: Flag = False


class _WakeFile(_CurveFile):
    behind: Text | None = None
    centre: Any = None


class _ResonatorFile(FileSection):
    r_over_q: Flag | None = None
    loaded: Flag | None = None
    convention: Text | None = None
    scale: Real = 1


class _ResonatorSection(Section):
    describes = Resonator
    frequency: Real
    shunt_impedance: Real | None = None
    r_over_q: Annotated[Real, Unit("ohm")] | None = None
    q: Real
    count: Whole = 1
    convention: Text = "circuit"
    file: Text | None = None


class _ImpedanceRows(Section):
    frequency: list[Annotated[Real, Unit("Hz")]]
    real: list[Annotated[Real, Unit("ohm")]]
    imaginary: list[Annotated[Real, Unit("ohm")]]
    file: Text | None = None


class _WakeRows(Section):
    time: list[Annotated[Real, Unit("s")]]
    wake: list[Annotated[Real, Unit("V/C")]]
    file: Text | None = None


def read_ring(data: Any, place: Place) -> Ring:
    """A ring by its circumference or by its RF frequency."""
    section = read(_RingSection, data, place)
    place.at("harmonic_number").limit("buckets", section.harmonic_number)
    section.one_of(place, "circumference", "rf_frequency")
    values = section.given("rf_frequency")
    if section.particle is not None:
        values["particle"] = _particle(section.particle, place.at("particle"))
    with place.blamed():
        if section.rf_frequency is not None:
            checks.positive(
                "Ring", rf_frequency=section.rf_frequency, harmonic_number=section.harmonic_number
            )
            place.record_form(lambda table, machine: _by_rf_frequency(table, machine.ring, place))
            values["circumference"] = section.harmonic_number * SPEED_OF_LIGHT / section.rf_frequency
            values["circumference"] *= Ring(**values).beta if "particle" in values else 1
            if values["circumference"] > LONGEST_RING:
                place.at("rf_frequency").fail(
                    f"{section.rf_frequency:g} Hz makes the ring {values['circumference'] / 1e3:.4g} km "
                    'long. A bare number is in Hz; write a unit, as in "499.654 MHz".'
                )
        elif values["circumference"] > LONGEST_RING:
            place.at("circumference").fail(
                f"{values['circumference']:g} m is longer than any ring. Check it."
            )
        ring = Ring(**values)
    warn_of_ring(ring, place)
    return ring


def _by_rf_frequency(table: dict[str, Any], ring: Ring, place: Place) -> dict[str, Any]:
    def gives_circumference(frequency: float) -> bool:
        return ring.harmonic_number * SPEED_OF_LIGHT / frequency * ring.beta == ring.circumference

    if (frequency := solved(gives_circumference, ring.rf_frequency)) is None:
        return table
    others = {key: value for key, value in table.items() if key != "circumference"}
    return others | {"rf_frequency": written(frequency, Unit("Hz"), place)}


def _particle(data: Any, place: Place) -> Particle:
    if not isinstance(data, dict | str):
        place.fail(f'give "proton", "electron" or {{ mass = "193.687 GeV", charge = 82 }}, not {data!r:.80}.')
    values = read(section_of(Particle), data, place).given() if isinstance(data, dict) else None
    with place.blamed():
        return as_particle("Ring", str(data).strip().lower()) if values is None else Particle(**values)


def read_fill(data: dict[str, Any], ring: Ring, place: Place) -> Fill:
    """A uniform fill, trains, listed bunches, or a file."""
    if "file" in data:
        fill = from_file(readers.read_fill, _FillFile, data, place, ring)
    else:
        fill = read_inline_fill(data, ring, place)
    place.record_form(lambda table, machine: rescaled(data, fill, machine.fill, machine.ring, place) or table)
    return fill


def read_impedances(entries: list[Any], place: Place) -> list[Impedance]:
    """The list `impedances`."""
    found = [_read_entry(data, place.at(index)) for index, data in enumerate(entries)]
    files = [(data, list(own)) for data, own in zip(entries, found, strict=True) if "file" in data and own]

    def with_files(tables: list[Any], machine: Machine) -> list[Any]:
        """A file's entry stands for all that it gave, as long as none of that has changed."""
        impedances, result, k = list(machine.impedances), [], 0
        while k < len(tables):
            from_files = ((data, len(own)) for data, own in files if impedances[k : k + len(own)] == own)
            table, count = next(from_files, (tables[k], 1))
            result, k = [*result, table], k + count
        return result

    place.record_form(with_files)
    return [impedance for own in found for impedance in own]


def _read_entry(data: Any, place: Place) -> tuple[Impedance, ...]:
    """One entry of `impedances`. A file of resonators gives several."""
    kinds = {
        "Resonator": (_resonator, readers.read_resonators, _ResonatorFile),
        "ImpedanceTable": (_impedance_table, readers.read_impedance, _CurveFile),
        "WakeTable": (_wake_table, readers.read_wake, _WakeFile),
    }
    (inline, reader, options), table = read_type(data, kinds, place)
    with place.blamed():
        found = from_file(reader, options, table, place) if "file" in table else inline(table, place)
    listed = found if isinstance(found, tuple) else (found,)
    place.count("impedances", len(listed))
    return listed


def _resonator(data: Any, place: Place) -> Resonator:
    section = read(_ResonatorSection, data, place)
    checks.positive("Resonator", q=section.q)
    place.record_form(
        lambda table, _: shunt_as_given(table, section, table["q"], place) if "q" in table else table
    )
    return Resonator(section.frequency, shunt_impedance(section, section.q, place), section.q)


def _impedance_table(data: Any, place: Place) -> ImpedanceTable:
    rows = read(_ImpedanceRows, data, place)
    if len(rows.real) != len(rows.imaginary):
        place.fail(f"real has {len(rows.real)} rows and imaginary {len(rows.imaginary)}. Give both the same.")
    return ImpedanceTable(rows.frequency, np.array(rows.real) + 1j * np.array(rows.imaginary))


def _wake_table(data: Any, place: Place) -> WakeTable:
    rows = read(_WakeRows, data, place)
    return WakeTable(rows.time, rows.wake)


def from_file(
    reader: Callable[..., Any], options: type[FileSection], data: Any, place: Place, *arguments: Any
) -> Any:
    """What `reader` makes of the file that the table `data` names, with the `options` that it sets."""
    section = read(options, data, place)
    with place.at("file").blamed():
        try:
            return reader(place.path(section.file), *arguments, **section.given("file"))
        except ValueError as error:  # The readers name their options as Python has them, and TOML differs so.
            raise ValueError(re.sub(r"=(True|False)\b", lambda flag: flag[0].lower(), str(error))) from None
