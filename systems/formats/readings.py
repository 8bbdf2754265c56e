"""Records what was read from each file. A study keeps these records, and its report shows them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """What a reader made of one file. All fields are plain text, and may hold the user's own words.

    Parameters
    ----------
    path
        The file.
    content
        What it gave, with the main numbers in SI units.
    columns
        Each column that was used, and as what.
    remarks
        What was assumed, converted or left out.
    """

    path: str
    content: str
    columns: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


_collected: ContextVar[list[Reading] | None] = ContextVar("readings", default=None)


@contextmanager
def collect_readings() -> Iterator[list[Reading]]:
    """A list that gains a `Reading` for each file that is read within the `with` block."""
    readings: list[Reading] = []
    token = _collected.set(readings)
    try:
        yield readings
    finally:
        _collected.reset(token)


def record(reading: Reading) -> None:
    """Add to the list of `collect_readings`, if there is one."""
    if (readings := _collected.get()) is not None:
        readings.append(reading)
