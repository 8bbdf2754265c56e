"""What a long call is doing, on one line: "threshold, current = 0.2; modes, level 1, bunch 7 of 48 [00:04]".

Such a call cannot know how much is left, so the line names its stage. It is drawn only on a screen, after two
seconds, and TQDM_DISABLE=1 turns it off like any bar.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

from .progress import late_bar, may_show_unasked

P = ParamSpec("P")
T = TypeVar("T")


@dataclass
class _Call:
    name: str
    stage: str = ""
    count: int = 0
    unit: str = ""

    def __str__(self) -> str:
        count = f"{self.count} {self.unit}" if self.count else ""
        return ", ".join(part for part in (self.name, self.stage, count) if part)


_calls: ContextVar[list[_Call] | None] = ContextVar("calls", default=None)
"""The calls on the line, from the outermost on. The thread that draws it only reads them."""


def shows_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function show its name and its `stage` if it takes long. Within another, it adds to that line."""

    @wraps(function)
    def shown(*arguments: P.args, **options: P.kwargs) -> T:
        if not may_show_unasked():
            return function(*arguments, **options)
        calls = _calls.get() or []
        depth, token = len(calls), _calls.set(calls)
        try:
            calls.append(_Call(function.__name__))
            with nullcontext() if depth else late_bar(lambda: "; ".join(map(str, calls.copy()))):
                return function(*arguments, **options)
        finally:
            del calls[depth:]
            _calls.reset(token)

    return shown


def stage(text: str) -> None:
    """Say what the innermost call that `shows_progress` has come to."""
    if (calls := _calls.get()) and may_show_unasked():
        calls[-1].stage, calls[-1].count = text, 0


def counted(items: Iterable[T], unit: str) -> Iterator[T]:
    """The `items`, which the present stage counts in this `unit` as they are taken."""
    calls = _calls.get()
    for item in items:
        if calls:
            calls[-1].count, calls[-1].unit = calls[-1].count + 1, unit
        yield item
