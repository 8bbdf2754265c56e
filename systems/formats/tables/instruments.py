"""The settings that an instrument writes above its trace, as rows of a name and a value."""

import re

_ROW = re.compile(r"""[\s"',;|]*[-+−]?[.,]?\d""")
_SETTING = re.compile(
    r"""["']?[^\W\d_]{3}[^,;:=\t]{0,80}[,;:=\t][ "']*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?"""
    r"""[ "']*([,;\t]?[ "']*[^\W\d_]{1,4})?[\s,;"']*"""
)
"""A name, one number, and at most a unit."""


def without_settings(text: str) -> tuple[str, list[tuple[int, str]]]:
    """`text` blanked up to the last setting above its rows, and those lines with their numbers.

    What stands between that setting and the first row stays, since it may be the columns' header.
    """
    lines = text.splitlines(keepends=True)
    first = next((k for k, line in enumerate(lines) if _ROW.match(line)), 0)
    count = max((k + 1 for k in range(first) if _SETTING.fullmatch(lines[k][:300])), default=0)
    settings = [(k + 1, line.strip()) for k, line in enumerate(lines[:count]) if line.strip()]
    return "\n" * count + "".join(lines[count:]), settings
