"""The rule for headers: every word and symbol above a column that is used is understood, or is named.

A reader takes out of a label each part that it acts on, such as the unit, a minus sign or "two-sided". At
the end, the words that merely name the quantity are taken out too. Whatever is left gets a warning, so no
list of dangerous words is needed.
"""

import re

import numpy as np

from ....blocks.core.arrays import Real
from ..units import plain
from .table import FileTable

_SUPERSCRIPTS = re.compile("[⁰¹²³⁴-⁹⁻⁺]+")
_POWER_OF_TEN = r"(?:1(?:\.0*)?e|10(?:\^|\*\*)[({]?)(?P<exponent>[-+]?\d{1,2})(?:[)}](?= *\w))?"
_NO_UNIT = re.compile(r"[\[(] ?[-1] ?[\])]")
_MINUS = r"""^[\s"'#]*(-(?=\s?([^\W\d_]|[(|]|[12]0\W?l))|(minus|negative|neg)\b)"""
_PHRASES = re.compile(
    r"(?<![^\W_])(trace|trc?|ch|channel|port|col|column|cavity|cav|beam|run|sweep|curve)[ _.]?\d+(?!\.\d)"
    r"|(?<=\w)\((j|i)? ?(?-i:[ftszwω]|omega|tau)\)"  # The argument of a function, as in H(f).
    r"|\.\d$|\b[xy][- ]axis\b"  # pandas marks a repeated name with ".1".
    r"|(?:(?<=[^\W\d_]{2})-|(?<=\w) - )(?=[^\W\d_]{3})",  # A hyphen or a dash, and no minus sign.
    re.IGNORECASE,
)
_FILLERS = re.compile(
    r"of|the|in|part|value|values|data|trace|formatted|smoothed|meas|measured|sim|simulated|calculated"
    r"|mean|avg|average|averaged|cavity|cav|rf"
)
_TOKEN = re.compile(r"""[^\W_]+(?:\.\d+)?|\|\||[^\w\s,.:;()\[\]{}"#]""")
_MOSTLY = 0.9


def unread(table: FileTable, column: int) -> str:
    """What is not yet understood of a column's label."""
    if column not in table.unread:
        label = plain(_SUPERSCRIPTS.sub(lambda found: f"^{found[0]}", table.labels[column][:300]))
        table.unread[column] = re.sub(r"(?i)[ _]per[ _]", "/", _NO_UNIT.sub(" ", label))
    return table.unread[column]


def take(table: FileTable, column: int, pattern: str) -> re.Match[str] | None:
    """The last match of `pattern` in what is `unread`, in any letter case. It counts as understood."""
    text = unread(table, column)
    if found := [*re.finditer(pattern, text, re.IGNORECASE)][-1:]:
        table.unread[column] = f"{text[: found[0].start()]} {text[found[0].end() :]}"
    return found[0] if found else None


def take_unit(table: FileTable, column: int, pattern: str) -> float:
    """`take` a unit, and return the power of ten that is part of it, as in "[1e-6 V]"; 1 if there is none."""
    found = take(
        table, column, rf"(?:[\[(/] *{_POWER_OF_TEN} *[*×·]? *|/ *)?(?<![^\W\d_])(?:{pattern})(?![^\W_])"
    )
    # The same unit once more, as in "phase_deg [deg]", or in a row of units below "f (Hz)".
    take(table, column, rf"(?<=_)(?:{pattern})(?![^\W_])|\((?-i:{pattern})\)")
    return 10.0 ** int(found["exponent"]) if found and found["exponent"] else 1.0


def take_sign(table: FileTable, column: int, word: str = "", numbers: Real | None = None) -> int:
    """-1 if the label starts with a minus sign, or has a `word` such as "lag" that means one; else 1.

    People also write that word above `numbers` that have their sign already. So it is left unread, and gets
    its warning, if nearly all of them are negative.
    """
    is_word_sure = numbers is not None and np.mean(numbers < 0) < _MOSTLY
    if not (take(table, column, _MINUS) or (is_word_sure and take(table, column, word))):
        return 1
    table.remarks.append(f"The sign of {table.title(column)} is turned over, as its name says.")
    return -1


def from_logarithm(table: FileTable, column: int, numbers: Real) -> Real:
    """`numbers`, or ten to their power if the label starts with log10 or lg."""
    if not take(table, column, r"""^[\s"'#]*(log_?10|lg)(?![^\W_])"""):
        return numbers
    with np.errstate(over="ignore"):
        return 10**numbers


def unknown_words(table: FileTable, column: int, words: str) -> list[str]:
    """The words and symbols that are still unread, but for those that `words` matches.

    A word may be up to three of `words` run together, as "ReZlong" is.
    """
    known = re.compile(rf"(?:{words}){{1,3}}", re.IGNORECASE)

    def is_known(word: str) -> bool:
        return bool(known.fullmatch(word) or _FILLERS.fullmatch(word.lower()))

    if table.code == "CST":
        take(table, column, r"\(\d+\)")  # The number of the run.
    tokens = _TOKEN.findall(_PHRASES.sub(" ", unread(table, column)))
    parts = (re.split(r"(?<=[a-z]{2})(?=[A-Z])", token) for token in tokens if not is_known(token))
    return list(dict.fromkeys(part for split in parts for part in split if not is_known(part)))
