"""The progress bar: a widget in a notebook, a bar in a terminal, and a few whole lines in a log file."""

import math
import sys
import warnings
from contextlib import suppress
from typing import Any

from tqdm import TqdmWarning
from tqdm.std import tqdm as _text_bar

with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm as _screen_bar

_FIRST_LINE, _LONGEST_WAIT = 10.0, 600.0
"""In s. Lines come at doubling times, so that a short job gets an estimate and a day's job 150 lines."""


def tqdm(*arguments: Any, **options: Any) -> _text_bar:
    """A progress bar that suits where the standard error goes. The arguments are those of `tqdm.tqdm`."""
    on_screen = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return (_screen_bar if on_screen else _LogLines)(*arguments, **options)


class _LogLines(_text_bar):
    """A bar redraws itself after a carriage return, and a file keeps every drawing."""

    _next_line = _FIRST_LINE

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        state: dict[str, Any] = {**self.format_dict, "ncols": 0}
        if state["elapsed"] < self._next_line:
            return
        self._next_line = state["elapsed"] + min(state["elapsed"], _LONGEST_WAIT)
        with suppress(OSError):  # A log on a full disk must not cost the job its results.
            self.fp.write(self.format_meter(**state) + "\n")
            self.fp.flush()

    def close(self) -> None:
        """One last line, unless the job ended before a bar would have appeared."""
        if not self.disable and self.format_dict["elapsed"] >= self.delay:
            self._next_line = 0
            self.display()
        self._next_line, self.leave = math.inf, False
        super().close()
