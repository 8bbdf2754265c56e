"""Touchstone files, read by scikit-rf once each line is known to be whole.

scikit-rf takes the numbers as one stream, so a missing one would shift all that follow, and a frequency out
of order would end the sweep. The lines are therefore checked here, where a message can name them.
"""

import io
import itertools
import math
import re
from typing import NamedTuple

from ..tables.curves import Curve
from ..tables.table import FileTable
from ..units import plain
from .tables import chosen_trace

_EXTENSION = re.compile(r"\.(?:[syzgh](\d{1,2})p|ts)(?:\.gz|\.xz)?$", re.IGNORECASE)
_OPTIONS = re.compile(
    r"^[ \t]*#((?:[ \t]*(?:[kmg]?hz|[syzgh]|ri|ma|db|r(?:[ \t]+[-+.,\de]+)+)\b)*)[ \t]*(?:!.*)?$", re.I | re.M
)
_DEFAULTS = {r"[kmg]?hz": "ghz", r"[syzgh]": "s", r"ri|ma|db": "ma"}
# The frequency, the least noise figure, the best source reflection as a pair, and the noise resistance.
_NOISE_ROW = 5


class _Record(NamedTuple):
    """The numbers of one frequency, and the line on which they start."""

    line: int
    numbers: list[float]


def is_touchstone(text: str, path: str) -> bool:
    """Whether a file has Touchstone's extension, or an option line that could be no table's header."""
    words = (found[1].lower().split() for found in _OPTIONS.finditer(plain(text)))
    return bool(_EXTENSION.search(path)) or any("s" in w and {"ri", "ma", "db"} & set(w) for w in words)


def touchstone_curve(text: str, path: str, parameter: str | None, decimal: str | None) -> Curve:
    """One parameter of a Touchstone file of version 1 or 2, in Hz, and in ohm or siemens if it is Z or Y."""
    from skrf.io import Touchstone

    text = plain(text)
    unit, letter, form, resistance, start = _options(text, path)
    keywords, rows = _parts(text, path, start, decimal)
    ports = _ports(path, keywords, rows)
    is_full = keywords.get("matrix format", "full") == "full"
    records = _records(path, rows, 1 + (2 * ports**2 if is_full else ports * (ports + 1)), ports)
    if (stated := keywords.get("number of frequencies")) not in (None, str(len(records))):
        raise ValueError(f"{path} states {stated} frequencies and holds {len(records)}. It may be cut short.")
    if "mixed-mode order" in keywords:
        raise ValueError(f"{path} holds mixed-mode parameters. Save single-ended ones, or one trace as CSV.")
    # As version 2 and as S, so that scikit-rf neither ends at a lower frequency nor converts the values.
    header = ["[Version] 2.0", f"# {unit} s {form} r 50", f"[Number of Ports] {ports}"]
    header += [
        f"[{key}] {keywords[key]}" for key in ("two-port data order", "matrix format") if key in keywords
    ]
    stream = io.StringIO("\n".join(header + [" ".join(map(repr, record.numbers)) for record in records]))
    stream.name = "sweep.ts"
    try:
        frequency, matrices = Touchstone(stream).get_sparameter_arrays()
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} is no valid Touchstone file: {error}. Save it again.") from None

    table = FileTable(path, (), (), [record.line for record in records])
    places = list(itertools.product(range(ports), repeat=2))
    names = [f"{letter.upper()}{i + 1}{'_' * (ports > 9)}{j + 1}" for i, j in places]
    name = chosen_trace(table, names, parameter)
    table.uses.append(f"{name}, as {form.upper()} at frequencies in {unit}")
    # Version 1 holds Z and Y relative to the reference resistance, and version 2 as they are.
    power = 0 if "version" in keywords else {"s": 0, "z": 1, "y": -1}[letter]
    return Curve(table, frequency, matrices[:, *places[names.index(name)]] * resistance**power)


def _options(text: str, path: str) -> tuple[str, str, str, float, int]:
    """The unit, the kind of parameter, the format and the resistance in ohm, and the option line's number."""
    lines = [found for found in _OPTIONS.finditer(text) if found[1].strip()] or list(_OPTIONS.finditer(text))
    if not lines:
        raise ValueError(
            f'{path} has no Touchstone option line, such as "# Hz S RI R 50". Add one, or if it is a plain '
            "table, end its name in .txt."
        )
    words, numbers = (
        lines[0][1].lower().split(),
        [text.count("\n", 0, found.start()) + 1 for found in lines[:2]],
    )
    if any(found[1].lower().split() != words for found in lines):
        raise ValueError(
            f"{path} has option lines that differ, after line {numbers[0]}. Keep one sweep in a file."
        )
    unit, letter, form = (
        next((word for word in words if re.fullmatch(pattern, word)), default)
        for pattern, default in _DEFAULTS.items()
    )
    if letter in "gh":
        raise ValueError(f"{path} holds {letter.upper()} parameters. Save S, Z or Y parameters instead.")
    resistance = _number(words[words.index("r") + 1], path, numbers[0], None) if "r" in words else 50.0
    return unit, letter, form, resistance, numbers[0]


def _parts(text: str, path: str, start: int, decimal: str | None) -> tuple[dict[str, str], list[_Record]]:
    """The keywords of version 2, and each line of numbers below the option line."""
    keywords: dict[str, str] = {}
    rows, in_data = [], True
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("!")[0].strip()
        if found := re.fullmatch(r"\[([^\]]*)\](.*)", line.lower()):
            keywords[found[1]] = found[2].strip()
            in_data = found[1] == "network data"
        elif line and not line.startswith("#") and in_data:
            if number < start and not re.fullmatch(r"[-+.,\d\seE]+", line):
                continue  # A title that has lost its "!".
            rows.append(_Record(number, [_number(word, path, number, decimal) for word in line.split()]))
    if not rows:
        raise ValueError(f"{path} has no rows of numbers. Save the sweep again.")
    return keywords, rows


def _number(word: str, path: str, line: int, decimal: str | None) -> float:
    # Touchstone has no thousands separator, but a spreadsheet may have put one in.
    if decimal != "," and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", word):
        raise ValueError(
            f'{path}, line {line}: in {word!r} the comma may part thousands. If not, give decimal=",".'
        )
    try:
        if math.isfinite(value := float(word.replace(",", "."))):
            return value
    except ValueError:
        pass
    raise ValueError(
        f"{path}, line {line}: {word!r:.40} is not a finite number. Mend the line, or start it with !."
    )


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
        # The frequency makes a first line odd. All other numbers come in pairs.
        if damaged := len(row.numbers) % 2 != is_new or len(records[-1].numbers) > size:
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
