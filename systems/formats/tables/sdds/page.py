"""What one page of an SDDS file holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from .....blocks.core.arrays import Array

Value = float | int | str


@dataclass(frozen=True, eq=False)
class Page:
    """One page of an SDDS file.

    Parameters
    ----------
    columns
        The table by column name: arrays of numbers or of text, each of shape (rows,).
    parameters
        The page's single values, by name.
    arrays
        Its arrays of any shape, by name.
    units
        The unit of each column, parameter or array that states one, as the file spells it.
    """

    columns: Mapping[str, Array]
    parameters: Mapping[str, Value] = field(default_factory=dict)
    arrays: Mapping[str, Array] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
