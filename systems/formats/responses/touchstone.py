"""Reads one parameter from a Touchstone file of version 1 or 2 (IBIS Open Forum, Touchstone 2.1).

The numbers of a frequency may run over several lines. They are counted here line by line, so that a missing
one is refused with its line, and does not shift all that follow.
"""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Complex, Real
from ..tables.curves import Curve
from ..tables.table import FileTable
from ..units import plain, unit_factor
from .tables import chosen_trace

_EXTENSION = re.compile(r"\.(?:[syzgh](\d{1,3})p|ts)(?:\.gz|\.xz)?$", re.IGNORECASE)
_OPTIONS = re.compile(
    r"^[ \t]*#((?:[ \t]*(?:[kmg]?hz|[syzgh]|ri|ma|db)\b)*(?:[ \t]*r(?![^\s\d=(!])[^!\n]*)?)[ \t]*(?:!.*)?$",
    re.IGNORECASE | re.MULTILINE,
)
_DEFAULTS = {r"[kmg]?hz": "ghz", r"[syzgh]": "s", r"ri|ma|db": "ma"}
# The frequency, the least noise figure, the best source reflection as a pair, and the noise resistance.
_NOISE_ROW = 5
_OHM_POWERS = {"s": (0, 0), "z": (1, 1), "y": (-1, -1), "h": (1, -1), "g": (-1, 1)}
"""For the first port and the others: 1 where the parameter gives a voltage from a current, -1 the reverse."""


class _Record(NamedTuple):
    """The numbers of one frequency, and the line on which they start."""

    line: int
    numbers: list[float]


class _Options(NamedTuple):
    """The option line: its number, what it says, R in ohm for all ports or for each, and any other words."""

    line: int
    unit: str
    letter: str
    form: str
    resistances: list[float]
    unknown: list[str]


def is_touchstone(text: str, path: str) -> bool:
    """Whether a file has Touchstone's extension, or an option line that could be no table's header."""
    words = (found[1].lower().split() for found in _OPTIONS.finditer(plain(text)))
    return bool(_EXTENSION.search(path)) or any("s" in w and {"ri", "ma", "db"} & set(w) for w in words)


def touchstone_curve(text: str, path: str, parameter: str | None, decimal: str | None) -> Curve:
    """One parameter of the file, at frequencies in Hz. Impedances are in ohm, and admittances in siemens."""
    options = _options(text := plain(text), path)
    keywords, rows = _parts(text, path, options.line, decimal)
    ports = _ports(path, keywords, rows)
    stored = _stored_order(path, keywords, ports)
    records = _records(path, rows, 1 + 2 * len(stored), ports)
    if (stated := keywords.get("number of frequencies")) not in (None, str(len(records))):
        raise ValueError(f"{path} states {stated} frequencies and holds {len(records)}. It may be cut short.")
    table = FileTable(path, (), (), [record.line for record in records])
    if options.unknown:
        table.warn(
            f"{' '.join(options.unknown)!r:.60} in the option line is not understood, and is not used."
        )
    places = _names(path, options.letter, keywords, ports)
    row, column = places[name := chosen_trace(table, list(places), parameter)]
    table.uses.append(f"{name}, as {options.form.upper()} at frequencies in {options.unit}")
    numbers = np.array([record.numbers for record in records])
    if options.form == "ma" and (negative := (numbers[:, 1::2] < 0).any(axis=1)).any():
        raise ValueError(
            f"{table.where(negative.argmax())}: a magnitude is negative, as only one in decibels can be. If "
            "they are decibels, write DB in the option line, in place of MA."
        )
    pair = 1 + 2 * stored.index((row, column) if (row, column) in stored else (column, row))
    values = _complex(options.form, numbers[:, pair], numbers[:, pair + 1])
    if not (finite := np.isfinite(values) & np.isfinite(numbers[:, 0])).all():
        raise ValueError(f"{table.where(finite.argmin())}: {name} is not a finite number. Remove the line.")
    if "version" not in keywords or keywords["version"].startswith("1"):
        values = values * _normalisation(path, options, ports, row, column)
    return Curve(table, numbers[:, 0] * unit_factor(options.unit, "Hz"), values)


def _complex(form: str, first: Real, second: Real) -> Complex:
    with np.errstate(all="ignore"):
        if form == "ri":
            return np.asarray(first + 1j * second, complex)
        size = first if form == "ma" else 10 ** (first / 20)
        return np.asarray(size * np.exp(1j * np.radians(second)), complex)


def _normalisation(path: str, options: _Options, ports: int, row: int, column: int) -> float:
    """Version 1 holds all but S relative to the reference resistances, as in Z_ij = z_ij √(R_i R_j)."""
    if options.letter == "s":
        return 1
    if len(options.resistances) not in (1, ports):
        raise ValueError(f"{path}, line {options.line}: give R one resistance, or one for each port.")
    resistances, powers = options.resistances * ports, _OHM_POWERS[options.letter]
    return math.sqrt(math.prod(resistances[port] ** powers[port > 0] for port in (row, column)))


def _stored_order(path: str, keywords: dict[str, str], ports: int) -> list[tuple[int, int]]:
    """The (row, column) of each pair of numbers. A triangle is that of a symmetric matrix."""
    places = [(i, j) for i in range(ports) for j in range(ports)]
    form = keywords.get("matrix format", "full")
    order = keywords.get("two-port data order", "21_12")
    if form not in ("full", "lower", "upper") or order not in ("21_12", "12_21"):
        raise ValueError(f"{path}: the matrix format {form!r:.20} or its order {order!r:.20} is unknown.")
    if form != "full":
        return [(i, j) for i, j in places if i == j or (i > j) == (form == "lower")]
    return [(j, i) for i, j in places] if ports == 2 and order == "21_12" else places


def _names(path: str, letter: str, keywords: dict[str, str], ports: int) -> dict[str, tuple[int, int]]:
    """The (row, column) of each parameter, by a name such as S21, or SDD21 for mixed modes."""
    modes, numbers = [""] * ports, list(range(1, ports + 1))
    if entries := keywords.get("mixed-mode order", "").upper().split():
        if len(entries) != ports or not all(re.fullmatch(r"S\d+|[DC]\d+,\d+", entry) for entry in entries):
            raise ValueError(
                f"{path}: [Mixed-Mode Order] needs an entry such as D1,2 for each port. Mend it."
            )
        # A pair of ports counts as one, and they are numbered by the lower port of each.
        lowest = [min(map(int, entry[1:].split(","))) for entry in entries]
        modes, numbers = [entry[0] for entry in entries], [sorted(set(lowest)).index(k) + 1 for k in lowest]
    return {
        f"{letter.upper()}{modes[i]}{modes[j]}{numbers[i]}{'_' * (ports > 9)}{numbers[j]}": (i, j)
        for i, j in itertools.product(range(ports), repeat=2)
    }


def _options(text: str, path: str) -> _Options:
    lines = [found for found in _OPTIONS.finditer(text) if found[1].strip()] or list(_OPTIONS.finditer(text))
    if not lines:
        raise ValueError(
            f'{path} has no Touchstone option line, such as "# Hz S RI R 50". Add one, or if it is a plain '
            "table, end its name in .txt."
        )
    line = text.count("\n", 0, lines[0].start()) + 1
    if any(found[1].lower().split() != lines[0][1].lower().split() for found in lines):
        raise ValueError(f"{path} has option lines that differ, after line {line}. Keep one sweep in a file.")
    words = re.findall(r"[-+]?\d[\d.,]*(?:e[-+]?\d+)?|[^\W\d]+|[^\s=()]", lines[0][1].lower())
    unit, letter, form = (
        next((word for word in words if re.fullmatch(pattern, word)), default)
        for pattern, default in _DEFAULTS.items()
    )
    numbers = [word for word in words if word[-1].isdigit() or word[0].isdigit()]
    unknown = [word for word in words if word not in (unit, letter, form, *numbers, "r", "ohm", "ohms", "ω")]
    resistances = [_number(word, path, line, None) for word in numbers] if "r" in words else [50.0]
    if letter != "s" and (unknown or min(resistances, default=1) <= 0):
        raise ValueError(f"{path}, line {line}: give R as a positive number of ohms, as in R 50.")
    return _Options(line, unit, letter, form, resistances, unknown)


def _parts(text: str, path: str, start: int, decimal: str | None) -> tuple[dict[str, str], list[_Record]]:
    """The keywords of version 2, and each line of numbers below the option line."""
    keywords: dict[str, str] = {}
    rows, last = [], ""
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("!")[0].strip()
        if found := re.fullmatch(r"\[([^\]]*)\](.*)", line.lower()):
            keywords[last := " ".join(found[1].split())] = found[2].strip()
            rows = [] if last == "network data" and "end" not in keywords else rows
        elif not line or line.startswith("#") or last in ("noise data", "begin information", "end"):
            continue
        elif last in ("reference", "mixed-mode order") and _is_short(keywords, last):
            keywords[last] += f" {line}"
        elif number > start or re.fullmatch(r"[-+.,\d\seE]+", line):  # Else a title that has lost its "!".
            rows.append(_Record(number, [_number(word, path, number, decimal) for word in line.split()]))
    if not rows:
        raise ValueError(f"{path} has no rows of numbers. Save the sweep again.")
    return keywords, rows


def _is_short(keywords: dict[str, str], keyword: str) -> bool:
    """Whether a keyword with an entry for each port goes on in the next line."""
    ports = keywords.get("number of ports", "")
    return ports.isdecimal() and len(keywords[keyword].split()) < int(ports)


def _number(word: str, path: str, line: int, decimal: str | None) -> float:
    # Touchstone has no thousands separator, but a spreadsheet may have put one in.
    if decimal != "," and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", word):
        raise ValueError(
            f'{path}, line {line}: in {word!r} the comma may part thousands. If not, give decimal=",".'
        )
    try:
        return float(word.replace(",", "."))
    except ValueError:
        raise ValueError(
            f"{path}, line {line}: {word!r:.40} is not a finite number. Mend the line, or start it with !."
        ) from None


def _ports(path: str, keywords: dict[str, str], rows: list[_Record]) -> int:
    """From the keyword, else from the extension, else from the length of the first rows."""
    found = _EXTENSION.search(path)
    if (stated := keywords.get("number of ports") or (found[1] if found else None)) is not None:
        if not stated.isdecimal() or not int(stated):
            raise ValueError(f"{path}: the number of ports is {stated!r:.20}; give 1 or more.")
        return int(stated)
    if (lengths := {len(row.numbers) for row in rows[:2]}) in ({3}, {9}):
        return math.isqrt(lengths.pop() // 2)
    raise ValueError(f"{path} does not say how many ports it has. End its name in .s3p, .s4p or the like.")


def _records(path: str, rows: list[_Record], size: int, ports: int) -> list[_Record]:
    """The rows joined to `size` numbers for each frequency, without a two-port's noise parameters."""
    records: list[_Record] = []
    damaged = False
    for k, row in enumerate(rows):
        if is_new := not records or len(records[-1].numbers) == size:
            if ports == 2 and records and _are_noise(rows, k, records[-1]):
                break
            records.append(_Record(row.line, []))
        records[-1].numbers.extend(row.numbers)
        # The frequency makes a first line odd. A second line just like it is the next frequency.
        repeats = not is_new and len(row.numbers) % 2 and len(records[-1].numbers) == 2 * len(row.numbers) > 2
        if damaged := repeats or len(records[-1].numbers) > size:
            break
    if damaged or len(records[-1].numbers) != size:
        raise ValueError(
            f"{path}, line {records[-1].line}: with {ports} port(s) a frequency has {size} numbers, and this "
            "one does not. Mend or remove it, and check the number of ports in the file's name."
        )
    return records


def _are_noise(rows: list[_Record], first: int, last: _Record) -> bool:
    return rows[first].numbers[0] <= last.numbers[0] and all(
        len(row.numbers) == _NOISE_ROW for row in rows[first:]
    )
