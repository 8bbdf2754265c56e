"""The table `[noise]` of a study: spectra and lines on the machine's inputs, inline or from files."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from ...blocks.core import checks
from ..formats.readers import read_spectrum
from ..formats.units import UnitError, quantity
from ..machine.machine import Machine
from ..machine.noise.inputs import machine_inputs, unit_of
from ..machine.noise.sources import Band, Parts, checked_band, for_input
from ..machine.noise.spectra import SpectralLine, Spectrum
from .place import DESIGN, Place
from .quantities import real_value, written
from .schema import Flag, Real, Section, read
from .tables import FileSection, from_file
from .writing import Document

_HERTZ = checks.Unit("Hz")


class _NoiseSection(Section):
    sources: dict[str, Any]
    band: list[Any] | None = None
    track: Flag = False


class _SpectrumFile(FileSection):
    scale: Real = 1
    average_repeats: Flag = False


class _SpectrumRows(Section):
    frequency: list[Annotated[Real, _HERTZ]]
    density: Any = None
    level: Any = None


class _LineSection(Section):
    describes = SpectralLine
    frequency: Real
    amplitude: Any = None
    level: Any = None
    phase: Real = 0


def read_noise(data: Any, machine: Machine, place: Place) -> dict[str, Any]:
    """A `Study`'s sources on the inputs of `machine`, their band, and whether it tracks them."""
    section, inputs, band = read(_NoiseSection, data, place), machine_inputs(machine), None
    if section.band is not None:
        with place.at("band").blamed():
            band = checked_band("noise", [_band_end(end, place) for end in section.band])
    if not section.sources:
        place.at("sources").fail('give one or more, such as reference_phase = { file = "reference.csv" }.')
    sources = {}
    for name, given in section.sources.items():
        at = place.at("sources", name)
        if name not in inputs:
            at.fail(f"the machine has no such input. {checks.suggestion(name, inputs)}")
        listed = (
            [(part, at.at(k)) for k, part in enumerate(given)] if isinstance(given, list) else [(given, at)]
        )
        at.count("noise sources", len(listed))
        at.record_word(DESIGN)  # A changed source is written whole, in place of a file or of levels in dBc.
        parts = [_part(part, unit_of(inputs[name][0]), where) for part, where in listed]
        with at.blamed():
            sources[name] = tuple(for_input("noise", part, machine, name, inputs[name]) for part in parts)
    return {"sources": sources, "band": band, "tracks_sources": section.track}


def noise_table(sources: Mapping[str, Parts], band: Band, track: bool, place: Place) -> Document:
    """What `read_noise` reads back as these."""
    table: Document = {"track": True} if track else {}
    if band is not None:
        table["band"] = [written(end, _HERTZ, place) for end in band]
    return table | {"sources": {name: [_written(p, place) for p in parts] for name, parts in sources.items()}}


def _band_end(value: Any, place: Place) -> float:
    return math.inf if value == math.inf else real_value(value, _HERTZ, place)


def _part(data: Any, unit: str, place: Place) -> Spectrum | SpectralLine:
    """`unit` is that of the input."""
    if not isinstance(data, Mapping):
        place.fail(f'give a table such as {{ file = "noise.csv" }}, not {data!r:.80}.')
    if "file" in data:
        return from_file(read_spectrum, _SpectrumFile, data, place)
    with place.blamed():
        if isinstance(data.get("frequency"), list):
            rows = read(_SpectrumRows, data, place)
            if rows.one_of(place, "density", "level") == "level":
                return Spectrum.from_dbc(rows.frequency, _plain(rows.level, "dBc/Hz", place.at("level")))
            return Spectrum(rows.frequency, _plain(rows.density, "", place.at("density")))
        line = read(_LineSection, data, place)
        if line.one_of(place, "amplitude", "level") == "level":
            return SpectralLine.from_dbc(
                line.frequency, _plain(line.level, "dBc", place.at("level")), line.phase
            )
        with place.at("amplitude").blamed():
            return SpectralLine(line.frequency, quantity(line.amplitude, unit), line.phase)


def _plain(value: Any, suffix: str, place: Place) -> Any:
    """A number or a list of them, which may be text that ends in `suffix`."""
    if isinstance(value, list):
        return [_plain(member, suffix, place.at(k)) for k, member in enumerate(value)]
    try:
        return quantity(value.strip().removesuffix(suffix) if isinstance(value, str) else value, "")
    except UnitError:
        place.fail(f"give a number in {suffix or 'SI units squared per Hz'}, not {value!r:.80}.")


def _written(part: Spectrum | SpectralLine, place: Place) -> Document:
    if isinstance(part, Spectrum):
        return {"frequency": part.frequency.tolist(), "density": part.density.tolist()}
    table = {"frequency": written(part.frequency, _HERTZ, place), "amplitude": float(part.amplitude)}
    return table | ({"phase": f"{float(part.phase)!r} rad"} if part.phase else {})
