"""Background work of which only the newest request matters, as while a slider moves."""

import importlib
import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from .workers import Outcome, call_here, one_process, outcome_of, pack, submit

IsStale = Callable[[], bool]

_GRACE_SECONDS = 1.5
"""A stale call may run on for this long, since a new process would take as long to start."""
_IDLE_SECONDS = 900
"""A process is kept through the time that it takes to think about a plot."""
_POLL_SECONDS = 0.05

_spare: queue.Queue[Any] = queue.Queue(maxsize=1)
"""One idle process serves all callers, so that running a notebook's cell again leaves no more behind."""


class Latest:
    """Runs one job at a time on a thread. A new job replaces any that has not begun, so none queue up.

    A job gets a function that tells whether it has been replaced since. It begins only once no other has
    come for `rest` seconds.
    """

    def __init__(self, rest: float = 0) -> None:
        self._rest, self._changed = rest, threading.Condition()
        self._newest: Callable[[IsStale], object] | None = None
        self._count, self._is_busy = 0, False
        self._error: Exception | None = None

    def submit(self, job: Callable[[IsStale], object] | None) -> None:
        """Make all earlier jobs stale, and run this one next, if it is not None."""
        with self._changed:
            self._newest, self._count = job, self._count + 1
            self._changed.notify_all()
            if job is not None and not self._is_busy:
                self._is_busy = True
                threading.Thread(target=self._work, daemon=True).start()

    def wait(self, timeout: float | None = None) -> bool:
        """Whether all work has ended within `timeout` seconds. It raises the error of a job that failed."""
        with self._changed:
            is_idle = self._changed.wait_for(lambda: not self._is_busy, timeout)
            error, self._error = self._error, None
        if error is not None:
            raise error
        return is_idle

    def _work(self) -> None:
        while True:
            with self._changed:
                while self._rest and self._newest is not None and self._changed.wait(self._rest):
                    pass
                job, count, self._newest = self._newest, self._count, None
                if job is None:
                    self._is_busy = False
                    self._changed.notify_all()
                    return
            try:
                job(lambda count=count: self._count != count)
            except Exception as error:
                self._error = error


def call_apart(function: Callable[[Any], Any], argument: Any, is_stale: IsStale) -> Outcome | None:
    """`function(argument)` in another process, which leaves this one free. None if it was ended as stale."""
    try:
        packed = pack(lambda _: function(argument))
    except TypeError:  # A user's block may hold what cannot be sent, such as an open file.
        return call_here(function, argument)
    try:
        pool = _spare.get_nowait()
    except queue.Empty:
        pool = one_process(_IDLE_SECONDS)
    # The imports are never cut short, or a restless slider would keep any process from getting ready.
    with suppress(RuntimeError):  # The call itself then reports the broken process.
        wait([pool.submit(_load, function.__module__)])
    future: Future[Any] | None = None if is_stale() else submit(pool, packed, None, queue.SimpleQueue())
    deadline = math.inf
    while future is not None and not wait([future], _POLL_SECONDS).done:
        deadline = min(deadline, time.monotonic() + _GRACE_SECONDS) if is_stale() else deadline
        if time.monotonic() > deadline:
            pool.shutdown(kill_workers=True)
            return None
    if future is not None and future.exception() is not None:
        pool.shutdown(kill_workers=True)
    else:
        try:
            _spare.put_nowait(pool)
        except queue.Full:
            pool.shutdown()
    return None if future is None else outcome_of(future)


def _load(module: str) -> None:
    importlib.import_module(module)
