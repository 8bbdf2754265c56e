"""A noise spectrum from a table, such as a phase-noise analyser's."""

import re

import numpy as np

from ....blocks.core.arrays import Real
from ...machine.noise.spectra import SIGNAL_UNITS, Spectrum
from ..tables.columns import (
    Columns,
    Role,
    Units,
    find_columns,
    given_units,
    name_of,
    refuse_factor,
    scale_of,
    stated_unit,
)
from ..tables.curves import in_order
from ..tables.headers import from_logarithm, take, take_sign, take_unit, unread
from ..tables.sources import read_tables, several
from ..tables.table import FileTable
from ..tables.unused import record_tables, same_in_other_units, warn_of_unused
from ..text import FilePath
from ..units import UnitError, plain, unit_factor
from .common import blamed_on, check_options

_OFFSET = Role(
    "frequency",
    r"^(f|fm|f m|df|nu|x)$|freq|offset",
    ("Hz",),
    r"carrier|cent(er|re)|signal|width",
    "f|m|df|nu|x|freq|frequency|offset|fourier",
)
_DENSITY = Role(
    "noise density",
    r"noise|\bdbc|\bssb\b|^(l|l f|pn|s|s f|s ?phi|sφ|y)\b|level|psd|asd"
    r"|density|spectrum|trace|/ ?(sqrt |rt ?)?hz",
    (),
    r"floor|limit|mask|spec\b|spur|jitter(?!.*/.*hz)|integ|cumul|\bref|gain|freq|offset",
    r"noise|phase|amplitude|frequency|timing|jitter|voltage|current|detuning|residual|absolute|additive|level|pn|am|pm|y"
    r"|power|spectral|density|spectrum|psd|asd|rms|s|phi|φ|v|nu|ν|t|x",
)
_PER_HERTZ = re.compile(
    r"(?:(?P<decibel>db)\s*(?:(?P<sideband>c)|\(?(?:re\s*1?\s*)?(?P<of>[a-zμ°]+?)\s*(?:\^|\*\*)?2?\)?)"
    r"|\(?(?P<unit>[a-zμ°%]+|1)(?:[ _]?rms)?\)?\s*(?P<squared>(?:\^|\*\*)?2)?)"
    r"\s*(?:/|[ _]per[ _])\s*(?P<root>√|sqrt|rt|root)?[ _]?\(?hz\)?"
    r"(?P<half>\s*\^\s*\(?(?:0?\.5|1/2)\)?)?(?![a-z])",
    re.IGNORECASE,
)
_ONE_SIDED, _TWO_SIDED = r"(one|single|1)[ _-]?sided", r"(two|double|2)[ _-]?sided|bilateral"
_PHASE_TRACE = re.compile(r"\W*(trace[ _])?result\W+(pn|phase noise)\W*$", re.IGNORECASE)
_MEND = 'units=["Hz", "dBc/Hz"] or the like'
_FACTOR_AND_UNIT = re.compile(r"(1e|10\^?)[-+]\d+\W{0,3}(?!db)[^\W\d]+\^?2?/\W?(√|sqrt)?\W?hz", re.IGNORECASE)
_SPURS = re.compile(r"spur|discrete", re.IGNORECASE)
_X_UNIT = re.compile(r"\b(?:x[- _]?(?:axis[- _]?)?units?)\W+([kmg]?hz)\b", re.IGNORECASE)
_SILENCE, _SAME_LEVEL = -3000, 0.05
"""In dB: what stands for a density of zero, and the rounding of a printed level."""
_USUAL_LEVELS = (-210, -10)
"""In dBc/Hz. Bare numbers within these are no density, and can hardly be anything but a phase noise."""


def read_spectrum(
    path: FilePath,
    *,
    columns: Columns = None,
    units: Units = None,
    scale: float = 1,
    average_repeats: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    page: int | None = None,
) -> Spectrum:
    """Read a phase-noise analyser's table of dBc/Hz, or any other density, from text, CSV, JSON or SDDS.

    The header, or a remark above it, gives the unit. A level L in dBc/Hz is single-sideband, and gives
    2 · 10^(L/10) rad²/Hz. Other units, such as dBrad²/Hz, rad²/Hz, mdeg/√Hz, fs²/Hz, Hz²/Hz or 1/Hz, are
    one-sided unless the header says "two-sided". Negative numbers with no unit are taken as dBc/Hz at
    offsets in Hz, with a warning. A warning also names whatever was passed over, such as a list of spurs.

    Parameters
    ----------
    path
        The file.
    columns
        [frequency, density], as names or numbers from 1. By default the header says which is which.
    units
        Of the two, as ["kHz", "dBc/Hz"]. They overrule the header; "" leaves one to it.
    scale
        A factor on the signal, and so its square on the density. For a phase that was measured on another
        carrier, it is the frequency that is wanted over the one that was measured.
    average_repeats
        Whether to average rows, and merge traces, that differ at one frequency, instead of refusing them.
    decimal
        The decimal mark, "." or ",", where "1,234" is the only clue.
    encoding
        The code page, such as "cp1250", of a file that is not Unicode.
    page
        Which page of an SDDS file, or which of several tables in a text file, from 1.

    Returns
    -------
    Spectrum
        In SI units squared per Hz, with angles in rad. It keeps its `unit`.

    Raises
    ------
    ValueError
        If the file is damaged, or reads two ways. The message names the mend.
    """
    check_options(path, None, scale, average_repeats)
    table = _trace(read_tables(path, encoding, decimal, page, with_settings=True))
    found = find_columns(table, (_OFFSET, _DENSITY), columns)
    frequency, values = table.numbers(*found)
    hertz, given = given_units(table, units, ["Hz", "dBc/Hz"])
    unit = _density_unit(table, found[1], given, values)
    frequency = from_logarithm(table, found[0], frequency) * _to_hertz(table, found[0], hertz, unit)
    density, signal = _density(table, found[1], unit, values, bool(given))
    if frequency.min() < 0:
        raise ValueError(
            f"{table.where(frequency.argmin())}: the frequency is negative. Give the offsets of one sideband."
        )
    if frequency.min() > 0.9 * frequency.max() > 1e6:
        raise ValueError(
            f"{table.path}: the frequencies all lie near {frequency.max():.4g} Hz, as those of a carrier do. "
            "Give the offsets from it."
        )
    frequency, density = _in_order(table, frequency, density, average_repeats)
    if frequency[0] == 0:
        table.warn("the row at 0 Hz is not used, since a spectrum is interpolated on log axes.")
        frequency, density = frequency[1:], density[1:]
    used = {found[0]: _OFFSET, found[1]: _DENSITY._replace(name=f"noise density in {unit}")}
    warn_of_unused(table, used, columns, units, same_in_other_units(table, found[0], _OFFSET))
    if note := next(
        (n for _, n in table.notes if re.search(f"{_TWO_SIDED}|\\bdsb\\b", n, re.IGNORECASE)), None
    ):
        table.warn(f"the remark {note.strip()!r:.100} is not applied. Say it in the column's header.")
    with blamed_on(table):
        result = Spectrum(frequency, scale**2 * density, signal, is_scaled=scale != 1)
    record_tables(
        [table],
        f"A spectrum of {frequency.size} rows from {frequency[0]:.6g} to {frequency[-1]:.6g} Hz, with an rms "
        f"of {result.rms():.4g}.",
    )
    return result


def _in_order(table: FileTable, frequency: Real, density: Real, average: bool) -> tuple[Real, Real]:
    """Densities span many decades, so rows are compared, and averaged, as levels."""
    levels = 10 * np.log10(np.maximum(density, 10 ** (_SILENCE / 10)))
    rows, means = in_order(table, frequency, levels, "frequency", average)
    if not average and (spread := abs(means[np.searchsorted(rows, frequency)] - levels).max()) > _SAME_LEVEL:
        table.warn(f"rows of one frequency are up to {spread:.2g} dB off their mean, which is taken.")
    return rows, 10 ** (means / 10) * (means > _SILENCE + 1)


def _trace(tables: list[FileTable]) -> FileTable:
    """The trace of phase noise, or the one table that lists neither spurs nor the analyser's settings."""
    if len(tables) == 1:
        return tables[0]
    traces = [table for table in tables if len(table.numeric_columns) > 1 and not _lists_spurs(table)]
    if len(phase := [t for t in traces if any(_PHASE_TRACE.match(note) for _, note in t.notes)]) == 1:
        for other in (table for table in traces if table is not phase[0]):
            phase[0].warn(
                f"the phase noise is read, and not the trace from line {other.lines[0]}, page={other.page}."
            )
        tables, traces = [table for table in tables if table is phase[0] or table not in traces], phase
    if len(traces) != 1:
        raise several(traces or tables, "tables")
    for other in tables:
        if _lists_spurs(other):
            traces[0].warn(f"the spurs from line {other.lines[0]} are not used. Give each as a SpectralLine.")
        elif other is not traces[0]:
            traces[0].remarks.append(f"The settings from line {other.lines[0]} are not used.")
    return traces[0]


def _lists_spurs(table: FileTable) -> bool:
    labels = " ".join(table.labels)
    last_note = "".join(note for _, note in table.notes[-1:])
    in_dbc = re.search(r"dbc\b(?!\s*/)", labels, re.IGNORECASE)
    return bool(_SPURS.search(f"{labels} {last_note}") or in_dbc) and not _PER_HERTZ.search(plain(labels))


def _density_unit(table: FileTable, column: int, given: str | None, values: Real) -> str:
    """As it is written: by the user, in the column's label, or in a remark."""
    label = plain(table.labels[column])[-100:]
    stated = _written_unit(label)
    if given:
        if not _PER_HERTZ.fullmatch(plain(given)[:100]):
            raise UnitError(f"{table.path}: {given!r:.60} is no unit of a density. Give {_MEND}.")
        if stated and stated.lower() != plain(given).lower():
            table.warn(f"{table.title(column)} is read in {given}, as units= says, not in {stated}.")
        return plain(given)
    if stated:
        return stated
    if not re.search(r"[\[(][^\])]{2,}[\])]|\bdb", label, re.IGNORECASE):
        notes = (_written_unit(plain(note)[:300]) for _, note in table.notes)
        if len(noted := {unit.lower(): unit for unit in notes if unit}) == 1:
            if factor := next((n for _, n in table.notes if _FACTOR_AND_UNIT.search(plain(n)[:300])), None):
                table.warn(
                    f"the number in {factor.strip()!r:.100} is not applied. Put the unit in the header."
                )
            return noted.popitem()[1]
        if not noted and _USUAL_LEVELS[0] < values.min() and np.median(values) < _USUAL_LEVELS[1]:
            table.warn(f"{table.title(column)} states no unit, and is taken as dBc/Hz. Give {_MEND}.")
            return "dBc/Hz"
    raise UnitError(
        f"{table.path}: {table.title(column)} states no unit of a density, such as dBc/Hz or rad^2/Hz. Put "
        f"it in the header, or give {_MEND}."
    )


def _written_unit(text: str) -> str | None:
    found = _PER_HERTZ.search(re.sub(r"(?i)dbc[ _]?hz", "dBc/Hz", text))
    if found is None:
        return None
    unit = found[0].removeprefix("(") if found[0].startswith("(") and ")" not in found[0][:-1] else found[0]
    return unit.removesuffix(")") if unit.count(")") > unit.count("(") else unit


def _to_hertz(table: FileTable, column: int, given: str | None, unit: str) -> float:
    """Analysers write their offsets in Hz, often without saying so."""
    if not given and not stated_unit(table, column, ["Hz"]):
        if noted := next(filter(None, (_X_UNIT.search(note) for _, note in table.notes)), None):
            return unit_factor(noted[1], "Hz")
        if unit.lower().startswith("dbc") and not re.search(
            r"[\[(/]|log", name_of(table, column) + table.labels[column]
        ):
            table.warn(f"{table.title(column)} states no unit, and is taken as Hz. Give {_MEND}.")
            return 1
    return scale_of(table, column, _OFFSET, given, _MEND)[0]


def _density(table: FileTable, column: int, unit: str, values: Real, is_given: bool) -> tuple[Real, str]:
    """The density, one-sided and in SI units squared per Hz; and the unit of its signal."""
    parts, where = _PER_HERTZ.search(unit), f"{table.path}, {table.title(column)}"
    assert parts is not None  # `_density_unit` gives nothing else.
    stated = _written_unit(unread(table, column))
    power = take_unit(table, column, f"{re.escape(stated)}|dbc[ _]?hz") if stated else 1
    if not is_given:
        refuse_factor(table, column, _MEND)
    values = values * (1 if is_given else power) * take_sign(table, column)
    if parts["sideband"]:
        # Both sidebands together are twice L(f), which is the one-sided density itself.
        both = take(table, column, r"\bdsb\b|double[ _-]?side[ _-]?band")
        while not both and take(
            table, column, r"(?<![^\W_])(ssb|l|ℒ)(\(f_?m?\))?(?![^\W_])|single[ _-]?side[ _-]?band"
        ):
            pass
        with blamed_on(table):
            return Spectrum.from_dbc(np.arange(1, values.size + 1), values).density / (
                2 if both else 1
            ), "dBc"
    sides = 1 if take(table, column, _ONE_SIDED) or not take(table, column, _TWO_SIDED) else 2
    written, is_root = parts["of"] or parts["unit"], bool(parts["root"] or parts["half"])
    if parts["decibel"] and written.lower() in ("m", "fs", "w"):
        raise UnitError(f"{where}: {unit} is a power, and not the noise of a signal. Convert it to dBc/Hz.")
    size, signal = _size("" if written == "1" else written)
    if not size or not (parts["decibel"] or written == "1" or is_root != bool(parts["squared"])):
        raise UnitError(f"{where}: {unit} is no unit of a density. Give {_MEND}, as rad^2/Hz or Hz/√Hz.")
    if parts["decibel"]:
        return sides * size**2 * 10 ** (np.minimum(values, 3000) / 10), signal
    if values.min() < 0:
        raise ValueError(f"{table.where(values.argmin())}: the density is negative. Is its unit {unit}?")
    return sides * size**2 * (values**2 if is_root else values), signal


def _size(written: str) -> tuple[float, str]:
    """The SI value of one of a signal's unit, which is 0 for an unknown one; and that SI unit."""
    if written in ("", "mHz"):  # The readers take a careless mHz for MHz, which no noise is.
        return (1e-3, "Hz") if written else (1, "")
    for unit in SIGNAL_UNITS:
        try:
            return unit_factor(written, unit), unit
        except UnitError:
            continue
    return 0, ""
