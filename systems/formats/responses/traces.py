"""Which of the traces in a file is meant."""

from collections.abc import Sequence

from ....blocks.core import checks
from ..tables.table import Table


def chosen_trace(table: Table, names: Sequence[str], parameter: str | None) -> str:
    """`parameter` if it is among the `names` of the file's traces; by default the only one, or S21."""
    if parameter is None and len(names) > 1:
        listed = ", ".join(names[:16])
        if "S21" not in names or any(digit not in "12" for name in names for digit in name[1:]):
            raise ValueError(f"{table.path} holds {listed}. Choose one with parameter=.")
        table.warn(f'S21 is read, of {listed}. Give parameter="S21" if that is right, or name another.')
        return "S21"
    if parameter is not None and parameter not in names:
        raise ValueError(f"{table.path} holds no {parameter!r}. {checks.suggestion(parameter, names)}")
    return parameter or names[0]
