"""Higher-order modes from a table."""

import re
from typing import NamedTuple

import numpy as np

from ....blocks import Resonator
from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ..tables.columns import (
    Columns,
    Role,
    Units,
    find_columns,
    given_units,
    name_of,
    named,
    scale_of,
    stated_unit,
)
from ..tables.headers import take
from ..tables.sources import read_tables
from ..tables.table import FileTable
from ..tables.unused import record_tables, same_in_other_units, warn_of_unused
from ..text import FilePath
from ..units import plain
from .common import (
    DERIVED,
    FREQUENCY,
    LONGITUDINAL,
    TRANSVERSE,
    fitting_tables,
    per_metre,
    transverse_columns,
    transverse_title,
    warn_of_remarks,
)
from .mode_kinds import longitudinal_rows
from .quality import AGREEMENT, ANY_Q, Qualities, read_qualities

MAX_RESONATORS = 10_000  # Far more than a ring has; it bounds the time that a wrong file can take.

_RATIO = r"^\W*[rz] ?\w{0,5} ?/ ?q|\br ?(o|over|upon) ?q\b|^r ?q$|impedance ?/ ?q"
_WORDS = f"{LONGITUDINAL}|r|s|sh|a|0|shunt|impedance|resistance|mode|hom|linac|circuit|definition|convention"
_R_OVER_Q = Role("R/Q", _RATIO, ("Ohm",), rf"{TRANSVERSE}|\bg\b", f"{_WORDS}|/|o|over|upon|q")
_SHUNT = Role(
    "shunt impedance",
    r"^((un)?loaded |damped )?r ?(s|sh|l|z|long|hom|a)? ?(0|l|(un)?loaded|(un)?damped)?( linac| circuit)?$"
    r"|shunt|imped|resist",
    ("Ohm",),
    rf"{TRANSVERSE}|{DERIVED}|{_RATIO}|surface|threshold|limit|^g$|geometr",
    f"{_WORDS}|(un)?loaded|(un)?damped|peak",
)
_COUNT = Role(
    "number of cavities",
    r"^(count|multiplicity|quantity|qty|cavities|(n|no|num|number)( of)? ?(cav|comp|elem|dev|cop|unit)\w*)$",
    words=r"count|multiplicity|quantity|qty|n|no|num|number|(cav|comp|elem|dev|cop|unit)[a-z]*",
)
_UNLOADED_NAME = re.compile(r"unloaded|undamped|^r\w* ?0\b")
_LOADED_NAME = re.compile(r"\b(loaded|damped)|^r(s|sh)? ?l\b")
_LINAC_FORMULA = r"[vu](_?acc)?\s*(\^|\*\*)?[2²]\s*/\s*\(?\s*(p|ω|omega|w\W*u)"
_LINAC_LABEL = re.compile(rf"linac|{_LINAC_FORMULA}", re.IGNORECASE)
_DEFINITION = r"=? *[vu](_?acc)? *(\^|\*\*)?2 */ *\(? *2? *\*?(p|(ω|omega|w)\W*[uw])(?![^\W_])"
_LINAC_NOTE = re.compile(
    rf"(linac|accelerator)\W+(conv|def|ohm)|(convention|definition)\W+linac|{_LINAC_FORMULA}", re.IGNORECASE
)
_FOR_ALL_MODES = re.compile(
    r"(beta|β|coupling|count|n_?cav\w*|cavities|\bq_?(l|ext|loaded))\s*[=:]\s*\d|\d (\w+ )?cavities",
    re.IGNORECASE,
)
_MEND = "Give columns=[frequency, shunt impedance, Q], each a name or a number from 1."
_UNITS_MEND = 'units=["GHz", "MOhm"] or the like'
_WEAK = 1e-3  # Of the strongest mode: weaker ones are often rounded to one digit, or to zero.
_MODES_SHOWN = 20  # In the report; more would bury its other tables.


class _Options(NamedTuple):
    columns: Columns
    units: Units
    r_over_q: bool | None
    loaded: bool | None
    convention: str | None


def read_resonators(
    path: FilePath,
    *,
    columns: Columns = None,
    units: Units = None,
    r_over_q: bool | None = None,
    loaded: bool | None = None,
    convention: str | None = None,
    scale: float = 1,
    decimal: str | None = None,
    encoding: str | None = None,
    page: int | None = None,
) -> tuple[Resonator, ...]:
    """Read the longitudinal modes from a table of higher-order modes, in text, CSV, JSON or SDDS.

    Each gets its loaded Q and R = (R/Q) Q_L. The loaded Q is given, or follows from Q0 and the coupling or
    the external Q. A column with the number of cavities multiplies R. Transverse modes are left out, and a
    warning names them and whatever else was passed over.

    A mode is transverse if a column such as "type" or "m", a name such as TM110, a remark "dipole" or a
    heading above it says so. A repeated row counts once, with a warning. If the table has both R and R/Q, R
    must fit Q_L or Q0 within 10% plus the rounding of R/Q, and is used where it is the more precise.

    Parameters
    ----------
    path
        The file.
    columns
        [frequency, shunt impedance or R/Q, Q], as names or numbers from 1, which are then taken to belong
        together. By default the header says which is which.
    units
        Of the first two, as ["GHz", "MOhm"]. They overrule the header; "" leaves one to it.
    r_over_q
        Whether the impedance is R/Q, where its name does not say so or the table has both.
    loaded
        Whether the shunt impedance belongs to the loaded Q or to Q0, where the table has both and no R/Q.
    convention
        "circuit", V²/2P, or "linac", V²/P, which is halved. It is "circuit" unless the file says otherwise.
    scale
        A factor on the shunt impedances, such as a number of equal cavities.
    decimal
        The decimal mark, "." or ",", where "1,234" is the only clue.
    encoding
        The code page, such as "cp1250", of a file that is not Unicode.
    page
        Which page of an SDDS file, or which of several tables in a text file, from 1.

    Returns
    -------
    tuple of Resonator
        By rising frequency.

    Raises
    ------
    ValueError
        If the file is damaged, contradicts itself, or reads two ways. The message names the mend.
    """
    tables, owner = read_tables(path, encoding, decimal, page), str(path)
    checks.positive(owner, scale=scale)
    checks.one_of(owner, "convention", "circuit" if convention is None else convention, ("circuit", "linac"))
    checks.flag(
        owner, r_over_q=False if r_over_q is None else r_over_q, loaded=False if loaded is None else loaded
    )
    if loaded is not None and columns is not None:
        raise ValueError(
            f"{path}: columns= names the Q that the shunt impedance belongs to. Leave out loaded=."
        )
    if (count := sum(len(table.lines) for table in tables)) > MAX_RESONATORS:
        raise ValueError(f"{path} has {count} modes, and the limit is {MAX_RESONATORS}. Give fewer.")
    options = _Options(columns, units, r_over_q, loaded, convention)
    parts = fitting_tables(tables, lambda table: _find(table, options), FREQUENCY, "Ohm")
    modes: dict[tuple[float, ...], int] = {}
    for whole, found in parts:
        rows, kinds = longitudinal_rows(whole)
        table = whole.select(rows)
        for row, mode in enumerate(_modes(table, found, kinds, options, scale) if rows else ()):
            checks.positive(table.where(row), frequency=mode[0], Q=mode[2])
            checks.non_negative(table.where(row), shunt_impedance=mode[1])
            if mode in modes:
                table.warn(
                    f"{table.place}s {modes[mode]} and {table.lines[row]} give the same mode, which is "
                    "counted once. For equal cavities, give their number as scale=."
                )
            modes.setdefault(mode, table.lines[row])
    if not modes:
        raise ValueError(f"{path} holds only transverse modes, which are not read. Give the monopole modes.")
    result = tuple(Resonator(*mode) for mode in sorted(modes) if mode[1])
    shown = [f"{r.frequency:.7g} Hz, {r.shunt_impedance:.5g} Ohm, Q {r.q:.5g}" for r in result[:_MODES_SHOWN]]
    more = "; and more" if len(result) > _MODES_SHOWN else ""
    record_tables([table for table, _ in parts], f"{len(result)} mode(s), loaded: {'; '.join(shown)}{more}.")
    return result


def _find(table: FileTable, options: _Options) -> list[int]:
    """The columns of the frequency and of R or R/Q; and of Q, if the user has chosen them."""
    if title := transverse_title(table):
        raise ValueError(
            f"{table.path}: {title!r:.100} says that the modes are transverse, so they are not read."
        )
    if options.columns is not None:
        either = Role(_SHUNT.name, f"{_SHUNT.pattern}|{_RATIO}", ("Ohm",), TRANSVERSE)
        return find_columns(table, (FREQUENCY, either, ANY_Q), options.columns)
    ratios, shunts = named(table, _R_OVER_Q), named(table, _SHUNT)
    role = _R_OVER_Q if ratios and (options.r_over_q is not False or not shunts) else _SHUNT
    if role is _SHUNT and len(shunts) > 1 and sum(_is_loaded(table, k) is True for k in shunts) == 1:
        role = role._replace(pattern=_LOADED_NAME.pattern, unless=f"{role.unless}|{ANY_Q.pattern}")
    try:
        found = find_columns(table, (FREQUENCY, role), None, in_order=False)
    except ValueError as error:
        cause = " Values in Ohm/m are transverse, or for each metre." if per_metre(table) else ""
        raise ValueError(f"{str(error).partition(' Give columns=')[0]}{cause} {_MEND}") from None
    if found[1] not in ratios + shunts and options.r_over_q is None and name_of(table, found[1], ["Ohm"]):
        table.warn(f"{table.title(found[1])} is taken as the shunt impedance, by its unit alone. {_MEND}")
    return found


def _modes(
    table: FileTable, found: list[int], kinds: dict[int, Role], options: _Options, scale: float
) -> list[tuple[float, ...]]:
    """(frequency in Hz, loaded circuit R in ohm, Q_L) for each row."""
    in_hertz = given_units(table, options.units, ["GHz", "MOhm"])[0]
    frequency = table.numbers(found[0])[0] * scale_of(table, found[0], FREQUENCY, in_hertz, _UNITS_MEND)[0]
    by_ratio = found[1] in named(table, _R_OVER_Q) if options.r_over_q is None else options.r_over_q
    if not by_ratio and found[1] in named(table, _R_OVER_Q):
        table.warn(f"{table.title(found[1])} is read as the shunt impedance, as r_over_q=False says.")
    ohms = _circuit_ohms(table, found[1], options)
    resistance = table.numbers(found[1])[0] * ohms
    used = kinds | {found[0]: FREQUENCY, found[1]: _R_OVER_Q if by_ratio else _SHUNT}
    if options.columns is not None:
        q, used[found[2]] = table.numbers(found[2])[0], ANY_Q
        resistance = resistance * q if by_ratio else resistance
    else:
        qualities = read_qualities(table, _MEND)
        q = qualities.only if qualities.loaded is None else qualities.loaded
        assert q is not None
        used |= qualities.used
        if not by_ratio:
            resistance = resistance * _loading(table, found[1], qualities, options.loaded)
        else:
            resistance, rounding = resistance * q, _rounding(table, found[1]) * abs(ohms) * q
            for column in named(table, _SHUNT) if options.r_over_q is None else ():
                resistance = _confirmed(table, column, resistance, rounding, q, qualities.unloaded, options)
                used[column] = _SHUNT._replace(name="check on R/Q")
        for column in named(table, _COUNT)[:1]:
            resistance, used[column] = resistance * table.numbers(column)[0], _COUNT
            if scale != 1:
                table.warn(f"both {table.title(column)} and scale={scale:g} multiply the shunt impedances.")
    harmless = transverse_columns(table) + same_in_other_units(table, found[0], FREQUENCY)
    harmless += named(table, _SHUNT) + named(table, _R_OVER_Q)
    warn_of_unused(table, used, options.columns, options.units, harmless)
    warn_of_remarks(table)
    if note := next((note.strip() for _, note in table.notes if _FOR_ALL_MODES.search(note)), None):
        table.warn(f"the remark {note!r:.100} is not applied. Give a coupling, Q or count as a column.")
    return list(zip(frequency.tolist(), (resistance * scale).tolist(), q.tolist(), strict=True))


def _circuit_ohms(table: FileTable, column: int, options: _Options) -> float:
    """The factor from a column's numbers to ohm in the circuit convention."""
    given, label = given_units(table, options.units, ["GHz", "MOhm"])[1], table.labels[column]
    factor = scale_of(table, column, _SHUNT, given, _UNITS_MEND, prefer_mega=True)[0]
    is_linac = bool(_LINAC_LABEL.search(label))
    take(table, column, _DEFINITION)
    note = next((note.strip() for _, note in table.notes if _LINAC_NOTE.search(note)), None)
    if note and options.convention is None and not is_linac and "circuit" not in label.lower():
        if re.search(r"circuit|/\W*2|\bnot\b", note, re.IGNORECASE):
            raise ValueError(f"{table.path}: {note!r:.100} leaves the convention in doubt. Give convention=.")
        is_linac = True
        table.warn(
            f"{table.title(column)} is halved, as a linac value, because of {note!r:.100}. Give convention=."
        )
    if is_linac and options.convention == "circuit":
        table.warn(f"{table.title(column)} is read as a circuit value, as convention= says.")
    is_linac = is_linac if options.convention is None else options.convention == "linac"
    table.remarks.append(
        f"The values of {table.title(column)} are {'V²/P, halved' if is_linac else 'V²/2P'}."
    )
    return factor / (2 if is_linac else 1)


def _rounding(table: FileTable, column: int) -> Real:
    """Half of the last digit that each cell of a column shows."""
    parts = [
        re.fullmatch(r".*?(?:[.,](\d*))?(?:[ed]([-+]?\d+))?", plain(c).lower()) for c in table.cells[column]
    ]
    return np.array([0.5 * 10.0 ** (int(p[2] or 0) - len(p[1] or "")) if p else 0 for p in parts])


def _is_loaded(table: FileTable, column: int) -> bool | None:
    name = name_of(table, column, ["Ohm"])
    return False if _UNLOADED_NAME.search(name) else True if _LOADED_NAME.search(name) else None


def _loading(table: FileTable, column: int, q: Qualities, loaded: bool | None) -> Real | float:
    """The factor from a column of shunt impedances to the loaded ones."""
    loaded = _is_loaded(table, column) if loaded is None else loaded
    if q.loaded is not None and q.unloaded is not None:
        if loaded is None and not q.by_coupling and not np.array_equal(q.loaded, q.unloaded):
            raise ValueError(
                f"{table.path}: {table.title(column)} may belong to the loaded Q or to the unloaded one. Say "
                "which with loaded=True or loaded=False, or give a column of R/Q."
            )
        table.remarks.append(f"The shunt impedance is taken as the {'' if loaded else 'un'}loaded one.")
        return 1 if loaded else q.loaded / q.unloaded
    if (loaded is False and q.loaded is not None) or (loaded and q.unloaded is not None):
        raise ValueError(
            f"{table.path}: {table.title(column)} is the {'' if loaded else 'un'}loaded shunt impedance, but "
            "the table has only the other Q. Add the Q that it belongs to, or a column of R/Q."
        )
    return 1


def _confirmed(
    table: FileTable,
    column: int,
    from_ratio: Real,
    rounding: Real,
    loaded: Real,
    unloaded: Real | None,
    options: _Options,
) -> Real:
    """The loaded shunt impedances, once a column of them has been found to fit R/Q to its `rounding`."""
    stated_units = options._replace(units=None) if stated_unit(table, column, ["Ohm"]) else options
    listed = table.numbers(column)[0] * _circuit_ohms(table, column, stated_units)
    tolerance = AGREEMENT * listed + _WEAK * listed.max() + rounding
    is_coarse = rounding > AGREEMENT * from_ratio  # There the listed value is the better one.
    if (fits := abs(from_ratio - listed) <= tolerance).all() and (
        unloaded is None or _is_loaded(table, column) is not False
    ):
        # Where the loading is slight, the column may as well be the unloaded one.
        return listed if unloaded is None else np.where(is_coarse, listed, from_ratio)
    if unloaded is not None:
        as_loaded, share = listed * loaded / unloaded, loaded / unloaded
        if (fits | (near := abs(from_ratio - as_loaded) <= (tolerance - rounding) * share + rounding)).all():
            return np.where(is_coarse & near, as_loaded, from_ratio)
    if unloaded is None and _is_loaded(table, column) is False:
        return from_ratio
    row = int(np.argmin(fits))
    raise ValueError(
        f"{table.where(row)}: {table.title(column)} is {listed[row]:.5g} Ohm, but R/Q times the loaded Q is "
        f"{from_ratio[row]:.5g} Ohm. It may belong to another Q or convention. Say which to use with "
        "r_over_q=True or False, and convention= if that is a linac value."
    )
