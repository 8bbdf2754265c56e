"""Ctrl-C, and the signals by which a scheduler or a closed terminal asks a job to stop.

A signal that the process was started to ignore, as SIGHUP is under `nohup`, stays ignored. Only the main
thread can take signals, so in any other these contexts change nothing.
"""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP") if hasattr(signal, name)
)
_ECHO_SECONDS = 1.0
"""Signals this close count as one: a scheduler signals every process, and a launcher passes its own on."""


@contextlib.contextmanager
def stop_deferred() -> Iterator[list[int]]:
    """Note stop signals, however many come, and let the work go on to a point where it can stop.

    Yields
    ------
    list of int
        The signals so far. It is true once a stop has been asked for.
    """
    with _handled(lambda: None) as received:
        yield received


@contextlib.contextmanager
def stop_raised() -> Iterator[list[int]]:
    """Let every stop signal raise KeyboardInterrupt, as Ctrl-C does.

    Yields
    ------
    list of int
        The signals so far.
    """
    last = -math.inf

    def interrupt() -> None:
        nonlocal last
        if time.monotonic() > last + _ECHO_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    with _handled(interrupt) as received:
        yield received


@contextlib.contextmanager
def starting_workers() -> Iterator[None]:
    """Processes that start in here inherit the stop signals blocked, so that none dies while it starts.

    A signal that comes meanwhile raises KeyboardInterrupt at the end, when all of them are known.
    """
    with stop_deferred() as received, contextlib.ExitStack() as cleanup:
        earlier = len(received)
        if hasattr(signal, "pthread_sigmask"):
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
            cleanup.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
    if len(received) > earlier:
        raise KeyboardInterrupt


def ignore_stop_signals() -> None:
    """For a worker process, which is ended by the process that started it."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


class _Listener:
    """A signal handler. Nested in another, it knows what that has had, and tells it what comes."""

    def __init__(self, react: Callable[[], None], outer: "_Listener | None") -> None:
        self.react, self.outer = react, outer
        self.received: list[int] = [] if outer is None else list(outer.received)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        listener: _Listener | None = self
        while listener is not None:
            listener.received.append(number)
            listener = listener.outer
        self.react()


@contextlib.contextmanager
def _handled(react: Callable[[], None]) -> Iterator[list[int]]:
    """A program's own handler for a scheduler's signal, which may requeue the job, is called at the end."""
    is_main = threading.current_thread() is threading.main_thread()
    former: dict[int, Any] = {number: signal.getsignal(number) for number in STOP_SIGNALS if is_main}
    former = {number: handler for number, handler in former.items() if handler not in (None, signal.SIG_IGN)}
    listener = _Listener(react, next((h for h in former.values() if isinstance(h, _Listener)), None))
    try:
        for number in former:
            signal.signal(number, listener)
        yield listener.received
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(listener.received):
            handler = former.get(number)
            if number != signal.SIGINT and callable(handler) and not isinstance(handler, _Listener):
                handler(number, None)
