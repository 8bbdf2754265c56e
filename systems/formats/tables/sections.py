"""Sorts the lines of a text file into comments, an instrument's settings, and a section for each table."""

import re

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
    r"""[ "']*([,;\t]?[ "']*[^\W\d_]{1,4})?[\s,;"']*"""
)
"""A name, one number, and at most a unit."""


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


def without_settings(text: str) -> tuple[str, list[Line]]:
    """`text` blanked up to an instrument's last setting above its rows, and those lines with their numbers.

    What stands between that setting and the first row stays, since it may be the columns' header.
    """
    lines = text.splitlines(keepends=True)
    first = next((k for k, line in enumerate(lines) if _STARTS_WITH_NUMBER.match(line)), 0)
    count = max((k + 1 for k in range(first) if _SETTING.fullmatch(lines[k][:300])), default=0)
    settings = [(k + 1, line.strip()) for k, line in enumerate(lines[:count]) if line.strip()]
    return "\n" * count + "".join(lines[count:]), settings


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
