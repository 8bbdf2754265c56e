"""A longitudinal impedance from a table."""

import re
from functools import partial

import numpy as np

from ....blocks.core import checks
from ...machine.tables import ImpedanceTable
from ..tables.columns import (
    Columns,
    Role,
    Units,
    find_columns,
    given_units,
    listed_columns,
    listed_units,
    name_of,
    named,
    scale_of,
    stated_unit,
)
from ..tables.curves import Curve, one_curve
from ..tables.headers import from_logarithm
from ..tables.sources import read_tables
from ..tables.table import FileTable
from ..tables.unused import record_tables, same_in_other_units, warn_of_unused
from ..text import FilePath
from .common import (
    DERIVED,
    FREQUENCY,
    LONGITUDINAL,
    MAGNITUDE_WORDS,
    PHASE_WORDS,
    TRANSVERSE,
    blamed_on,
    check_options,
    first_significant,
    fitting_tables,
    longitudinal_columns,
    side_by_side,
    transverse_columns,
    warn_of_remarks,
)

_SIZE = r"\babs|\bmag\b|magn(?!et)|\bmod(ulus)?\b|amplitude|(?<!\|)\|(?!\|)|^z ?(abs|mag)"
_ANGLE = r"phase|\barg|angle|\b(phi|theta|φ|θ)\b"
_WHOLE = r"^(z ?(l|long|z)?|(longitudinal )?impedance)$"
_NO_PART = "|".join((TRANSVERSE, DERIVED, _SIZE, _ANGLE))
_WORDS = f"{LONGITUDINAL}|impedance|imp|wake|beam|coupling"
_REAL = Role(
    "real part",
    r"\bre(al)?\b|^re(al)?z|^z\w* ?re(al)?$|^z? ?r$|resist",
    ("Ohm",),
    _NO_PART,
    f"{_WORDS}|re|real|r|resistance|resistive",
)
_IMAGINARY = Role(
    "imaginary part",
    r"\bim(ag|aginary)?\b|^im(ag)?z|^z\w* ?im(ag)?$|^z ?i$|^x$|react",
    ("Ohm",),
    _NO_PART,
    f"{_WORDS}|im|imag|imaginary|i|x|reactance|reactive",
)
_MAGNITUDE = Role(
    "magnitude", f"{_SIZE}|{_WHOLE}", ("Ohm",), f"{TRANSVERSE}|{DERIVED}", f"{_WORDS}|{MAGNITUDE_WORDS}"
)
_PHASE = Role("phase", _ANGLE, ("rad",), TRANSVERSE, f"{_WORDS}|{PHASE_WORDS}")
_COMPLEX = Role("impedance", _WHOLE, ("Ohm",), _NO_PART, f"{_WORDS}|complex")
_CST_WITHOUT_UNIT = re.compile(r"(?!.*(ohm|ω))(z\b|.*imped|re\b|im\b|real|imag)")
_OTHER_TIME_SIGN = re.compile(r"\b(exp|e)\W{0,3}[-−] ?[ij]\W?(ω|\\?omega|w)", re.IGNORECASE)
_BY_PARTS = "columns=[frequency, real part, imaginary part]"
_CAPACITIVE = 0.01  # Of the largest Im Z: less than this at low frequency may be a solver's noise.
_ACTIVE = 0.2  # Of the largest |Z|: a wake that is cut short gives Re Z ripples below zero, but smaller ones.


def read_impedance(
    path: FilePath,
    *,
    columns: Columns = None,
    units: Units = None,
    sign: int | None = None,
    scale: float = 1,
    average_repeats: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    page: int | None = None,
) -> ImpedanceTable:
    """Read a longitudinal impedance from text, CSV or JSON, or from a file of IW2D, CST, ABCI or elegant.

    The table holds the real and imaginary parts, the magnitude and phase, or complex numbers. Negative
    frequencies are folded over by Z(-f) = conj Z(f). A warning names whatever was passed over.

    Parameters
    ----------
    path
        The file.
    columns
        [frequency, real part, imaginary part], [frequency, magnitude, phase] or [frequency, complex Z], as
        names or numbers from 1. By default the header says which is which.
    units
        Of the frequency and the impedance, as ["GHz", "Ohm"]. A third, "deg" or "rad", is that of a phase.
        They overrule the header; "" leaves one to it.
    sign
        1 if an inductance has Im Z > 0 in the file, as here, and -1 if it has Im Z < 0.
    scale
        A factor on the impedance, such as a number of components.
    average_repeats
        Whether to average rows, and merge curves, that differ at one frequency, instead of refusing them.
    decimal
        The decimal mark, "." or ",", where "1,234" is the only clue.
    encoding
        The code page, such as "cp1250", of a file that is not Unicode.
    page
        Which page of an SDDS file, or which of several tables in a text file, from 1.

    Returns
    -------
    ImpedanceTable
        In ohm, at frequencies in Hz.

    Raises
    ------
    ValueError
        If the file is damaged, is transverse, or reads two ways. The message names the mend.
    """
    tables = side_by_side(read_tables(path, encoding, decimal, page))
    check_options(path, sign, scale, average_repeats)
    find = partial(
        longitudinal_columns, find=partial(_find, columns=columns, units=units), chosen=columns is not None
    )
    curves = [
        _curve(table, found, columns, units, sign)
        for table, found in fitting_tables(tables, find, FREQUENCY, "Ohm")
    ]
    frequency, impedance = one_curve(curves, "frequency", average_repeats)
    table = curves[0].table
    if sign is None and first_significant(np.imag(impedance), _CAPACITIVE) < 0:
        table.warn(
            "Im Z is negative at low frequency, which is taken as capacitive. Give sign=1 if that is right, "
            "or sign=-1 if the file has Im Z < 0 for an inductive impedance."
        )
    elif sign is None and any(_OTHER_TIME_SIGN.search(note) for _, note in table.notes):
        table.warn("a remark speaks of exp(-iωt), where an inductance has Im Z < 0. Give sign=-1, or sign=1.")
    if np.real(impedance).min() < -_ACTIVE * abs(impedance).max():
        table.warn(
            f"Re Z falls to {np.real(impedance).min():.4g} Ohm, but a passive structure has Re Z > 0. Check "
            "that the columns are the real and the imaginary part, in that order, and the file's sign."
        )
    with blamed_on(table):
        result = ImpedanceTable(frequency, scale * (impedance.conj() if sign == -1 else impedance))
    peak = int(abs(result.values).argmax())
    record_tables(
        [curve.table for curve in curves],
        f"An impedance of {frequency.size} rows from {frequency[0]:.6g} to {frequency[-1]:.6g} Hz. The "
        f"largest is {result.values[peak]:.6g} Ohm, at {frequency[peak]:.6g} Hz.",
    )
    return result


def _roles(table: FileTable, columns: Columns, units: Units) -> tuple[Role, ...]:
    """The form that the table has: parts, magnitude and phase, or complex numbers."""
    parts, polar = (FREQUENCY, _REAL, _IMAGINARY), (FREQUENCY, _MAGNITUDE, _PHASE)
    angles = named(table, _PHASE) + [k for k in table.numeric_columns if stated_unit(table, k, ["rad"])]
    if len(listed_units(table, units)) == 3:
        return polar
    if len(listed := listed_columns(table, columns)) == 3:
        anything = Role("phase", "")
        return polar if find_columns(table, [anything], listed[2:])[0] in angles else parts
    if named(table, _REAL) and named(table, _IMAGINARY) and not listed:
        return parts
    if any(map(table.is_complex, table.numeric_columns)):
        return FREQUENCY, _COMPLEX
    return polar if angles and not listed else parts


def _find(table: FileTable, columns: Columns, units: Units) -> list[int]:
    roles = _roles(table, columns, units)
    if columns is None and _REAL in roles:
        # Beside a part, "Z" is the magnitude. Two of them are the parts below one name.
        if len(whole := named(table, _MAGNITUDE)) == 1 and len(table.numeric_columns) == 3:
            raise ValueError(
                f"{table.path}: {table.title(whole[0])} is a magnitude, and no column is named as its phase. "
                f'Give units=["GHz", "Ohm", "deg"] or the like, or {_BY_PARTS}.'
            )
        hints = [note for _, note in table.notes if re.search("magnitude|modulus|phase", note, re.IGNORECASE)]
        if hints and not any(table.labels):
            raise ValueError(
                f"{table.path}: {hints[0].strip()!r:.100} speaks of magnitude or phase. Give the "
                f"phase's unit as the third of units=, or {_BY_PARTS}."
            )
    return find_columns(table, roles, columns)


def _curve(table: FileTable, found: list[int], columns: Columns, units: Units, sign: int | None) -> Curve:
    roles = _roles(table, columns, units)
    example = ["GHz", "Ohm", "deg"] if _PHASE in roles else ["GHz", "Ohm"]
    given = given_units(table, units, example, fewest=2)
    if table.code == "CST" and all(_CST_WITHOUT_UNIT.match(name_of(table, k)) for k in found[1:]):
        given[1] = given[1] or "Ohm"
    given = given if _PHASE in roles else [*given[:2], given[1]]
    mend = f"units={example} or the like".replace("'", '"')
    factors = [
        scale_of(table, k, role, unit, mend, signed=sign is None or k != found[-1])[0]
        for k, role, unit in zip(found, roles, given, strict=False)
    ]
    if _COMPLEX in roles:
        frequency, impedance = table.numbers(found[0])[0], table.complex_numbers(found[1]) * factors[1]
    else:
        frequency, first, second = table.numbers(*found)
        first, second = first * factors[1], second * factors[2]
        if _PHASE in roles:
            checks.non_negative(table.where(first.argmin()), magnitude=float(first.min()))
        impedance = first * np.exp(1j * second) if _PHASE in roles else first + 1j * second
    frequency = from_logarithm(table, found[0], frequency) * factors[0]
    harmless = transverse_columns(table) + same_in_other_units(table, found[0], FREQUENCY)
    if _REAL in roles:
        harmless += named(table, _MAGNITUDE) + named(table, _PHASE)
    warn_of_unused(table, dict(zip(found, roles, strict=True)), columns, units, harmless)
    warn_of_remarks(table)
    return Curve(table, abs(frequency), np.where(frequency < 0, impedance.conj(), impedance))
