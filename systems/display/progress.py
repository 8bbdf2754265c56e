"""The progress bar: a widget in a notebook, a bar in a terminal, and a few whole lines in a log file."""

import math
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from tqdm import TqdmWarning
from tqdm.std import tqdm as _text_bar

with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm as _screen_bar

_FIRST_LINE, _LONGEST_WAIT = 10.0, 600.0
"""In s. Lines come at doubling times, so that a short job gets an estimate and a day's job 150 lines."""
_NOTICEABLE, _TICK = 2.0, 0.5
"""In s: the wait after which a `passing_bar` appears, and the time from one drawing of it to the next."""
_LONGEST_DRAWING = 2.0
"""In s. A bar that Ctrl-C broke into may have kept tqdm's lock, and no later call must hang on that."""
_allowed: ContextVar[bool] = ContextVar("bars allowed", default=True)


def tqdm(*arguments: Any, **options: Any) -> _text_bar:
    """A progress bar that suits where the standard error goes. The arguments are those of `tqdm.tqdm`."""
    return (_screen_bar if _on_screen() else _LogLines)(*arguments, **options)


def _on_screen() -> bool:
    with suppress(AttributeError, ValueError):  # There is no standard error, or it is closed.
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


@contextmanager
def no_unasked_bars() -> Iterator[None]:
    """For work that has its own bar or was told to have none, and calls functions that would show one."""
    token = _allowed.set(False)
    try:
        yield
    finally:
        _allowed.reset(token)


def may_show_unasked() -> bool:
    """Whether a call that has no option for it may show a bar: on a screen, and not from the background."""
    return _allowed.get() and threading.current_thread() is threading.main_thread() and _on_screen()


@contextmanager
def late_bar(text: Callable[[], str]) -> Iterator[None]:
    """A `passing_bar` with this changing `text`, which is not even made until it is due.

    In a notebook each bar is a few widgets, and a loop of quick calls would make thousands.
    """
    ended = threading.Event()

    def draw() -> None:
        if ended.wait(_NOTICEABLE):
            return
        with passing_bar(text(), True) as bar:
            if not bar.disable:
                bar.start_t -= _NOTICEABLE
                while not ended.wait(_TICK / 2):
                    bar.desc = text()

    drawing = threading.Thread(target=draw, daemon=True)
    try:
        drawing.start()
        yield
    finally:
        ended.set()
        if drawing.is_alive():
            drawing.join(2 * _LONGEST_DRAWING)


@contextmanager
def passing_bar(description: str, shown: bool, **options: Any) -> Iterator[_text_bar]:
    """A bar for a call that is usually quick. It appears after a few seconds, and goes when the call ends.

    A thread draws it, so its clock runs on through work that reports nothing, such as compiling, and Ctrl-C
    never breaks into a drawing. The caller only sets its `n` or its `desc`. Without a `total` among the
    `options`, which are those of `tqdm`, it has the `description` and the time alone.
    """
    options |= {} if "total" in options else {"bar_format": "{desc} [{elapsed}]"}
    options |= {} if shown else {"disable": True}
    ended = threading.Event()
    bar = tqdm(
        desc=description,
        leave=False,
        delay=_NOTICEABLE,
        mininterval=_TICK / 2,
        miniters=0,
        smoothing=0,
        **options,
    )

    def tick() -> None:
        while not ended.wait(_TICK):
            bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    try:
        if not bar.disable:
            clock.start()
        with no_unasked_bars():
            yield bar
    finally:
        ended.set()
        if clock.is_alive():
            clock.join(_LONGEST_DRAWING)
        bar.close()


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
        """One last line, unless a bar would not have appeared yet, or would not stay."""
        if not self.disable and self.leave and self.format_dict["elapsed"] >= self.delay:
            self._next_line = 0
            self.display()
        self._next_line, self.leave = math.inf, False
        super().close()
