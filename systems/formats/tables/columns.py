"""Finds which column of a table holds which quantity, and in what unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....blocks.core import checks
from ..units import UnitError, is_unit, label_unit, plain, unit_factor
from .headers import take, take_sign, take_unit, unread
from .table import FileTable

Columns = Sequence[str | int] | str | int | None
Units = Sequence[str] | str | None

_PART = re.compile(r"\b(re|im|real|imag|imaginary)\b\.?( part)?", re.IGNORECASE)
_BRACKETED = re.compile(r"[\[(]([^\[\]()]+)[\])]\W*$")
_POWER_OF_TEN = re.compile(
    r"10\s*(\^|\*\*)|\b1(\.0*)?e[-+]?\d|[x×*/]\s*10+\b|[\[(]\s*(10+|[kgunpµ]|kilo|mega|milli)[-\s*]",
    re.IGNORECASE,
)
_ANGULAR = r"(?<![^\W_])(angular|omega|ω|w)(?![^\W_])"
UNCERTAINTY = re.compile(r"\b(err|errors?|uncertainty|unc|std|stdev|sigma|σ|tolerance)\b")
LABELLING = re.compile(r"(mode|row|line|point|bunch|train)? ?(no|nr|num|number|id|idx|index|name|label)?")


class Role(NamedTuple):
    """A quantity that a reader needs.

    Parameters
    ----------
    name
        What messages call it.
    pattern, unless
        Regular expressions for the names of columns that hold it, and that do not; see `name_of`.
    units
        What its unit may convert to, the preferred one first.
    words
        A regular expression for the words and symbols that may stand in its label and change nothing.
    """

    name: str
    pattern: str
    units: tuple[str, ...] = ()
    unless: str = ""
    words: str = ""


def name_of(table: FileTable, column: int, units: Sequence[str] = ()) -> str:
    """A column's label in lower-case words, without its unit if that converts to one of `units`."""
    label = plain(table.labels[column])
    found = label_unit(label, units)
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\w)\([tT]\)", " ", found[0] if found else label).lower()
    return re.sub(r"(?:[^\w/|]|_)+", " ", words).strip()


def named(table: FileTable, role: Role) -> list[int]:
    """The numeric columns whose name is that of `role`."""
    return [
        column
        for column in table.numeric_columns
        if re.search(role.pattern, name_of(table, column, role.units)) and not is_other(table, column, role)
    ]


def is_other(table: FileTable, column: int, role: Role) -> bool:
    """Whether a column's name says that it does not hold `role`."""
    name = name_of(table, column, role.units)
    return bool(UNCERTAINTY.search(name) or (role.unless and re.search(role.unless, name)))


def stated_unit(table: FileTable, column: int, units: Sequence[str]) -> str | None:
    """The unit in a column's label, as written, if it converts to one of `units`."""
    label = table.labels[column]
    found = label_unit(label, units) or label_unit(
        re.sub(r"[\s/]*[\[(]\s*[\])]", "", _PART.sub("", label)), units
    )
    return found[1] if found else None


def find_columns(
    table: FileTable, roles: Sequence[Role], columns: Columns, in_order: bool = True
) -> list[int]:
    """The column for each role: from `columns`, else by name, else by unit, else, if `in_order`, by place.

    A warning names a column that is taken against its name, or by place although it has one.

    Parameters
    ----------
    table
        The file's.
    roles
        The quantities that are needed.
    columns
        The user's choice, as names or numbers from 1, or None.
    in_order
        Whether the columns that are left may be taken in the order of `roles`.

    Returns
    -------
    list of int
        Columns counted from 0, in the order of `roles`.
    """
    mend = f"Give columns=[{', '.join(role.name for role in roles)}], each a name or a number from 1."
    by_name = {role: named(table, role) for role in roles}
    if columns is not None:
        chosen = [_chosen(table, column) for column in listed_columns(table, columns)]
        if len(chosen) != len(roles) or len(set(chosen)) != len(roles):
            raise ValueError(f"{table.path}: columns is {columns!r}, not {len(roles)} different ones. {mend}")
        for column, role in zip(chosen, roles, strict=True):
            elsewhere = any(column in matches for matches in by_name.values())
            if column not in by_name[role] and (elsewhere or is_other(table, column, role)):
                table.warn(f"{table.title(column)} is read as the {role.name}, against its name.")
                table.doubted.add(column)
        return chosen
    found: dict[Role, int] = {}
    for role in roles:
        # Two columns that are equal throughout leave no choice to make.
        left = [k for k in by_name[role] if k not in found.values()]
        matches = [*{(stated_unit(table, k, role.units), *table.cells[k]): k for k in left[::-1]}.values()]
        if len(matches := matches if len(matches) < 2 else _with_unit(table, role, matches)) == 1:
            found[role] = matches[0]
    free = [k for k in table.numeric_columns if not any(k in matches for matches in by_name.values())]
    for role in roles:
        shared = sum(other.units == role.units for other in roles) > 1
        if not (by_name[role] or shared) and len(matches := _with_unit(table, role, free)) == 1:
            found[role] = free.pop(free.index(matches[0]))
    missing = [role for role in roles if role not in found]
    by_place = dict(zip(missing, free, strict=False))
    if missing and not (
        in_order
        and len(free) == len(missing)
        and not any(
            by_name[r] or is_other(table, k, r) or other_unit(table, k, r) for r, k in by_place.items()
        )
    ):
        refuse_unreadable(table, missing)
        listed = ", ".join(table.title(k) for k in table.numeric_columns[:12])
        if not free and not by_name[missing[0]] and len(table.numeric_columns) < len(roles):
            raise ValueError(f"{table.path} has no column for the {missing[0].name}, only {listed}. Add one.")
        raise ValueError(f"{table.path}: it is not clear which holds the {missing[0].name}: {listed}. {mend}")
    for role, column in by_place.items():
        if not LABELLING.fullmatch(name_of(table, column, role.units)):
            table.warn(f"{table.title(column)} is taken as the {role.name}, by its place alone. {mend}")
            table.doubted.add(column)
    return [(found | by_place)[role] for role in roles]


def refuse_unreadable(table: FileTable, roles: Sequence[Role]) -> None:
    """If a column is named as one of `roles` but holds no numbers, raise the error that shows its cell."""
    for column in range(len(table.cells)):
        if column not in table.numeric_columns and any(
            role.pattern and re.search(role.pattern, name_of(table, column, role.units)) for role in roles
        ):
            table.numbers(column)


def listed_columns(table: FileTable, columns: Columns) -> list[str | int]:
    """The option `columns` as a list, which is empty if it is not given."""
    if isinstance(columns, str | int | np.integer):
        return [columns]
    if not isinstance(columns, Sequence | np.ndarray | None):
        raise TypeError(f"{table.path}: columns is {columns!r:.80}; give a list of names or numbers from 1.")
    return [] if columns is None else list(columns)


def listed_units(table: FileTable, units: Units) -> list[str]:
    """The option `units` as a list, empty if it is not given. An empty entry is left to the header."""
    listed = re.split(r"\s*[,;]\s*|\s+", units.strip()) if isinstance(units, str) else units
    listed = [] if listed is None else listed
    if not isinstance(listed, Sequence) or not all(isinstance(unit, str | None) for unit in listed):
        raise ValueError(
            f'{table.path}: units is {units!r:.80}; give a list of units, such as "GHz" or "mA".'
        )
    return [unit or "" for unit in listed]


def given_units(
    table: FileTable, units: Units, example: Sequence[str], fewest: int | None = None
) -> list[str]:
    """`listed_units` with one entry for each in `example`. All but the `fewest` may be left out."""
    listed = listed_units(table, units)
    if units is not None and not (len(example) if fewest is None else fewest) <= len(listed) <= len(example):
        raise ValueError(f"{table.path}: units is {units!r}; give {len(example)}, such as {list(example)}.")
    return listed + [""] * (len(example) - len(listed))


def scale_of(
    table: FileTable,
    column: int,
    role: Role,
    given: str | None,
    mend: str,
    *,
    prefer_mega: bool = False,
    signed: bool = True,
) -> tuple[float, str]:
    """The factor from a column's numbers to one of the role's units, and that unit.

    It includes a power of ten in the label's unit, as in "[1e3 Ohm]", and a minus sign ahead of the label.

    Parameters
    ----------
    table, column, role
        The column, counted from 0, and what it holds.
    given
        The user's unit, which overrules the header, with a warning if they differ.
    mend
        How to give a unit, for the message if there is none.
    prefer_mega
        As for `unit_factor`.
    signed
        False if the user's option sign= speaks for this column, so that a minus sign is not applied again.

    Returns
    -------
    factor : float
    unit : str
    """
    stated = stated_unit(table, column, role.units)
    power = take_unit(table, column, re.escape(stated)) if stated else 1
    if not given:
        refuse_factor(table, column, mend)
    if (written := given or stated) is None:
        wanted = " or ".join(role.units)
        raise UnitError(
            f"{table.path}: {table.title(column)}, the {role.name}, states no unit that converts to "
            f"{wanted}. Put the unit in the header, or give {mend}."
        )
    failures = []
    for unit in role.units:
        try:
            factor = unit_factor(written, unit, prefer_mega=prefer_mega)
        except UnitError as error:
            failures.append(error)
            continue
        if unit == "Hz":  # An ω is understood only where the unit or the label says what became of 2π.
            take(table, column, _ANGULAR + ("" if "rad" in written.lower() else r" ?/ ?\(?2 ?\*?(π|pi)"))
        stated = stated or other_unit(table, column, role)
        if given and stated and plain(given).lower() != stated.lower() and not _same(stated, unit, factor):
            table.warn(f"{table.title(column)} is read in {given}, as units= says, not in {stated}.")
            table.doubted.add(column)
        sign = take_sign(table, column) if signed else 1
        return sign * factor * (1 if given else power), unit
    raise UnitError(f"{table.path}, {table.title(column)}: {failures[0]} Mend the header, or give {mend}.")


def refuse_factor(table: FileTable, column: int, mend: str) -> None:
    """Refuse a power of ten beside the unit, as in "Z x 1000": it may have been applied, or be left to us."""
    if _POWER_OF_TEN.search(unread(table, column)):
        raise UnitError(
            f"{table.path}: {table.title(column)} has a factor apart from its unit. Write it as a prefix, "
            f"as in kOhm, or give {mend}."
        )


def _with_unit(table: FileTable, role: Role, among: Sequence[int]) -> list[int]:
    """The columns whose unit fits; those of the role's first unit, if there are any."""
    for unit in role.units:
        if fitting := [k for k in among if stated_unit(table, k, [unit]) and not is_other(table, k, role)]:
            return fitting
    return []


def other_unit(table: FileTable, column: int, role: Role) -> str | None:
    """A unit in brackets that is none of the role's."""
    found = _BRACKETED.search(table.labels[column][-100:])
    if found and found[1] != "1" and is_unit(found[1]) and not stated_unit(table, column, role.units):
        return found[1]
    return None


def _chosen(table: FileTable, column: str | int) -> int:
    count = len(table.labels)
    if isinstance(column, str):
        wanted = plain(column).lower()
        labels = [plain(label).lower() for label in table.labels]
        whole = [k for k, label in enumerate(labels) if label == wanted]
        starting = [k for k, label in enumerate(labels) if re.match(rf"{re.escape(wanted)}\s*[\[(/_]", label)]
        # "R" is the column "R [Ohm]" rather than "R/Q [Ohm]".
        bracketed = [k for k in starting if labels[k][len(wanted) :].lstrip()[0] in "[("]
        if len(matches := whole or bracketed or starting) > 1:
            matches = [k for k in matches if table.labels[k].startswith(column)]
        if len(matches) == 1:
            return matches[0]
        listed = checks.suggestion(column, filter(None, table.labels))
        raise ValueError(f"{table.path}: no single column is called {column!r}. {listed} Or give its number.")
    number = checks.whole(table.path, "each of columns", column)
    if number > count:
        raise ValueError(
            f"{table.path} has {count} column(s), so there is no column {number}. Mend columns=."
        )
    return number - 1


def _same(written: str, unit: str, factor: float) -> bool:
    try:
        return unit_factor(written, unit) == factor
    except UnitError:
        return False
