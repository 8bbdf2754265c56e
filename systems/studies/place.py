"""`Place`, a position in a study file that error messages name, and the limits of a study's size."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Self

from ..machine.machine import Machine
from ..machine.ring import Ring

# The limits are far above any real study. They bound the time and memory that a wrong file can take.
MAX_STUDY_BYTES = 10_000_000
LIMITS = {
    "blocks": 2000,
    "wires": 10_000,
    "levels of nested blocks": 32,
    "stations": 64,
    "impedances": 10_000,
    "events": 10_000,
    "noise sources": 1000,
    "buckets": 1_000_000,
    "coefficients": 4096,
    "filter orders": 64,
}

SET_POINT, DETUNING, DESIGN = STAGES = range(1, 4)
"""The order in which a study's words are worked out."""

Keys = tuple[str | int, ...]
Form = Callable[[Any, Machine], Any]

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


class StudyError(ValueError):
    """A mistake in a study. The message names the file, and the key or the line."""


class Word(NamedTuple):
    """A value that the reader worked out from others, as it does for "optimal" or for a passive voltage.

    It came from the user's key at `source`, and it depends only on the words of an earlier `stage`.
    """

    source: Keys
    stage: int


@dataclass
class Origins:
    """Where the values of a study came from, by their keys in the tables that `save_study` would write.

    Parameters
    ----------
    words
        The values that were worked out.
    forms
        For a table that the user gave in other terms, as a cavity by R/Q or a fill by its trains: a function
        that takes the table that `save_study` would write, and the machine, and returns it in those terms.
    """

    words: dict[Keys, Word] = field(default_factory=dict)
    forms: dict[Keys, Form] = field(default_factory=dict)


@dataclass(frozen=True)
class Place:
    """A position in a study, with what "1 turn", "1 sample" and the defaults mean there.

    Parameters
    ----------
    file, keys
        The file or option, and the keys that lead to the position.
    ring
        It gives the length of a turn and of a bucket.
    sample_time
        The length of a sample, in s.
    carrier, set_point, load
        The station's frequency in Hz, its voltage phasor in V, and its cavity's loaded impedance in ohm.
    current
        The beam's, in A, for an "optimal" detuning.
    in_tuner
        Whether this is within a tuner, whose delays may be long.
    depth, counts
        The levels of blocks above, and how many blocks and wires the study has so far, for `LIMITS`.
    origins
        What the readers have recorded of the whole study, for `save_edited`.
    """

    file: str
    keys: Keys = ()
    ring: Ring | None = None
    sample_time: float | None = None
    carrier: float | None = None
    set_point: complex | None = None
    current: float = 0
    load: float | None = None
    in_tuner: bool = False
    depth: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    origins: Origins = field(default_factory=Origins)

    def at(self, *keys: str | int) -> Self:
        """The position further in, by these keys."""
        return replace(self, keys=self.keys + keys)

    def __str__(self) -> str:
        """Entries of a list count from 1."""
        parts = (
            f"[{key + 1}]" if isinstance(key, int) else f".{key if _BARE_KEY.fullmatch(key) else repr(key)}"
            for key in self.keys
        )
        return ", ".join(filter(None, [self.file, "".join(parts).removeprefix(".")]))

    def error(self, message: str) -> StudyError:
        """An error that starts with this position."""
        return StudyError(f"{self}: {message}")

    def fail(self, message: str) -> NoReturn:
        """Raise `error`."""
        raise self.error(message) from None

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give this position to the errors of a model's own checks."""
        try:
            yield
        except StudyError:
            raise
        except (ValueError, TypeError, OSError) as error:
            self.fail(str(error))
        except ArithmeticError:
            self.fail("a number is too large or too small to compute with. Check the units.")

    def limit(self, what: str, number: int) -> None:
        """Refuse a `number` above `LIMITS[what]`."""
        if number > LIMITS[what]:
            self.fail(f"{number} {what} are more than the limit of {LIMITS[what]}. Use fewer.")

    def count(self, what: str, number: int = 1) -> None:
        """Add to the whole study's number of blocks or wires, say."""
        self.counts[what] = self.counts.get(what, 0) + number
        self.limit(what, self.counts[what])

    def record_word(self, stage: int, source: "Place | None" = None) -> None:
        """Record that the value here was worked out, from the key here or from that at `source`."""
        self.origins.words[self.keys] = Word((source or self).keys, stage)

    def record_form(self, form: Form) -> None:
        """Record how to put a changed table into the terms that the user has here."""
        self.origins.forms[self.keys] = form

    def durations(self) -> dict[str, float]:
        """The length in s of a turn, a sample and a bucket."""
        if self.ring is None:
            return {}
        bucket = 1 / self.ring.rf_frequency
        return {"turn": self.ring.revolution_period, "sample": self.sample_time or bucket, "bucket": bucket}

    def path(self, written: str) -> Path:
        """A file that the study names, from the study's own folder."""
        path = Path(self.file).expanduser().parent / Path(written).expanduser()
        return path if path.exists() or "\\" not in written else self.path(written.replace("\\", "/"))
