"""Settings that belong to the whole process, changed so that threads leave them as they found them.

`threadpool_limits` and `warnings.catch_warnings` each put back what they found on entry. If two threads
overlap, the second finds the first one's setting, and puts that back for good. So here each setting is
changed by one thread only, however many ask for it.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from ...blocks.core import checks

_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)
_blas_owner = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """Let linear algebra use one thread, and give the number that it had.

    While another thread has set that limit, it is left to that one.
    """
    with ExitStack() as stack:
        before = 1
        if _blas_owner.acquire(blocking=False):
            stack.callback(_blas_owner.release)
            libraries = _libraries(len(sys.modules))
            # numpy and scipy each bring a library, and their numbers of threads may differ.
            threads = (each["num_threads"] for each in libraries.select(user_api="blas").info())
            before = min(threads, default=1) or 1
            stack.enter_context(libraries.limit(limits=1))
        yield before


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes 4 ms, so it is done again only when the number of imported `modules` has changed."""
    return ThreadpoolController()


class _Routing:
    """Sends warnings to each thread's listener. The first thread to enter begins it, and the last ends it."""

    def __init__(self) -> None:
        self.lock, self.stack, self.users = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.stack.enter_context(warnings.catch_warnings())
                warnings.showwarning = partial(_route, warnings.showwarning)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.stack.close()


def _route(show: Callable[..., None], message: Any, *details: Any, **named: Any) -> None:
    if (listener := _listener.get()) is None:
        show(message, *details, **named)
    else:
        listener(str(message))


_routing = _Routing()


@contextmanager
def warnings_shown_by(listener: Callable[[str], object]) -> Iterator[None]:
    """Give `listener` the text of each warning of this thread that Python would have printed."""
    token = _listener.set(listener)
    try:
        with _routing:
            yield
    finally:
        _listener.reset(token)


@contextmanager
def all_warnings_held() -> Iterator[list[str]]:
    """As `checks.warnings_held`, but also for the warnings of numpy, scipy and a user's own code."""
    with checks.warnings_held() as held, warnings_shown_by(held.append):
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield held
