"""Sorts the lines of a text file into comments, an instrument's settings, and a section for each table."""

import re
from collections.abc import Iterator
from itertools import groupby, pairwise

from .table import looks_numeric

Line = tuple[int, str]
"""The number of a line in its file, from 1, and its text."""

# A spreadsheet's "#N/A" or "#DIV/0!" is a bad cell, not the start of a comment.
NO_ERROR_CELL = r"(?!#N/?[AV]\b|#[A-Z][A-Z/0]{2,9}[!?]|#{3,}[,;\t]\s*[-+.\d])"
COMMENT = re.compile(NO_ERROR_CELL + r"(#|!|%|//)+")

_RULE = re.compile(r"[-=_*+|:;,\s\"]*")
_ONLY_NUMBERS = re.compile(r"[-+.,;|\s\deE]*")
_UNIT = re.compile(
    r"(?<![^\W_])(?<!\d )(?:[kmgt]?hz|[kmg]?(?:ohms?|Ω|Ω)|[mnpuµμf]s|[mcuµμ]m|[muµμ]a|[npuµμ]c|v/[pn]?c)"
    r"(?![^\W_])|[\[(][smac][\])]|[_/] ?[smac](?!\w)",
    re.IGNORECASE,
)
_NAME = re.compile(
    r"f|freq\w*|q\w{0,3}|r\w{0,2}|r/q|real|im(ag)?|[tszwi]|time|wake|bucket|slot|current|charge",
    re.IGNORECASE,
)
_OPEN_CELL = re.compile(r'(?:^|[,;\t]) *"(?:[^"]|"")*+$')
_CLOSES_CELL = re.compile(r'(?:[^"]|"")*+" *(?:[,;\t]|$)')
_MOST_LINES_IN_A_CELL = 20  # A longer one is a stray quote rather than a remark.
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+−]?[.,]?\d""")
_SETTING = re.compile(
    r"""["']?[^\W\d_]{3}[^,;:=\t]{0,80}[,;:=\t][ "']*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?"""
    r"""[ "']*([,;\t]?[ "']*[^\W\d_]{1,4}(/Hz)?)?[\s,;"']*"""
)
"""A name, one number, and at most a unit."""
_SURE_SETTING = re.compile(
    r"\W*([^\W\d_]{2,}[ _-][^\W\d_]{2}|trace|values|points|.*\d[ ,;\t]+[a-z]{2}|jitter)", re.I
)
_COUNT = re.compile(r"\W*(trace|values|points)", re.IGNORECASE)
_FREQUENCY_FIRST = re.compile(r"\W*(f|freq[a-z]*|offset)(?![a-z])", re.IGNORECASE)


def is_comment(line: str) -> bool:
    """Whether a line starts with #, !, % or //."""
    return bool(COMMENT.match(line.lstrip(' \t"')))


def looks_like_header(line: str) -> bool:
    """Whether a line names columns or their units, rather than giving values."""
    words = _words(line)
    if "=" in line or 3 * sum(map(looks_numeric, words)) > len(words):
        return False
    names = sum(bool(_NAME.fullmatch(word)) for word in words)
    return bool(_UNIT.search(line)) or (names >= 2 and 2 * names > len(words))


def numbered_lines(text: str) -> list[Line]:
    """The lines that are neither empty nor rules. A quoted cell that runs over several is joined."""
    lines = text.split("\n")
    for k, line in enumerate(lines if '"' in text else ()):
        while line.count('"') % 2 and _OPEN_CELL.search(line) and not is_comment(line):
            following = range(k + 1, min(k + _MOST_LINES_IN_A_CELL, len(lines)))
            end = next((n for n in following if '"' in lines[n].replace('""', "")), None)
            if end is None or not _CLOSES_CELL.match(lines[end]):
                break
            line = " ".join(filter(None, lines[k : end + 1]))
            lines[k : end + 1] = [line] + [""] * (end - k)
    return [(k, line) for k, line in enumerate(lines, 1) if not _RULE.fullmatch(line)]


def split_sections(lines: list[Line]) -> list[list[Line]]:
    """The lines of each table: a new one starts where rows are followed by another header.

    A header that only repeats the one above, title and all, starts none.
    """
    starts, heading, names = [0], set[str](), set[str]()
    gap: list[str] = []
    for index, (_, line) in enumerate(lines):
        if not _is_row(line):
            gap.append(line)
            continue
        reorders = bool(gap) and len(names) > 1 and _name_set(gap[-1]) == names
        if gap and not heading.issuperset(gap) and (reorders or any(map(looks_like_header, gap))):
            if heading:
                starts.append(index - len(gap))
            heading, names = {text for _, text in lines[starts[-1] : index]}, _name_set(gap[-1])
        gap = []
    return [lines[start:end] for start, end in zip(starts, [*starts[1:], len(lines)], strict=True)]


def traces_with_settings(text: str) -> Iterator[tuple[str, list[Line]]]:
    """For each of an instrument's traces: `text` with all else blanked, and the settings above it.

    What stands between the last setting and the first row stays, since it may be the columns' header. Results
    below the last trace come as settings with no rows.
    """
    filled = dict(numbered_lines(text))
    lines = [filled.get(k, "") for k in range(1, text.count("\n") + 2)]
    parts: list[tuple[int, int]] = []  # The lines of each set of settings, from the first to after the last.
    for is_row, run in groupby(range(len(lines)), lambda k: bool(_STARTS_WITH_NUMBER.match(lines[k]))):
        gap = [] if is_row else list(run)
        if settings := _settings(lines, gap):
            parts.append((gap[0], settings[-1] + 1 if gap[-1] + 1 < len(lines) else len(lines)))
    if not parts or parts[0][0]:
        parts.insert(0, (0, 0))
    for (start, rows), (end, _) in pairwise([*parts, (len(lines), 0)]):
        settings = [(k + 1, lines[k].strip()) for k in range(start, rows) if lines[k]]
        yield "\n" * rows + "\n".join(lines[rows:end]), settings


def _settings(lines: list[str], gap: list[int]) -> list[int]:
    """Those lines of a `gap` between rows that are settings. A damaged row, as "NaN,-80", looks like one."""
    if gap and gap[0]:  # Among the rows, only a name that no damaged cell has shows that settings begin.
        found = [k for k in gap if _SETTING.fullmatch(lines[k][:300])]
        is_one_row = len(gap) == 1 and gap[0] + 1 < len(lines) and "trace" not in lines[gap[0]].lower()
        return found if not is_one_row and any(_SURE_SETTING.match(lines[k]) for k in found) else []
    headers = [k for k in gap if _FREQUENCY_FIRST.match(lines[k]) and looks_like_header(lines[k])]
    found = [k for k in gap if _SETTING.fullmatch(lines[k][:300]) and not looks_numeric(_words(lines[k])[0])]
    headers = [k for k in headers if k not in found and "unit" not in lines[k].lower()]
    return [k for k in found if not headers or k < headers[-1] or _COUNT.match(lines[k])]


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|\"#!%]+", line)


def _name_set(line: str) -> set[str]:
    return set(_words(line.lower()))


def _is_row(line: str) -> bool:
    if _ONLY_NUMBERS.fullmatch(line):
        return True
    if is_comment(line):
        return False
    words = _words(line)
    numbers = sum(map(looks_numeric, words))
    return 2 * numbers > len(words) or (numbers >= 3 and not looks_like_header(line))
