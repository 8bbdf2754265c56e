"""Independent pieces of linear algebra on the cores that the BLAS library would have taken.

Its own threads gain little on matrices of a few hundred rows, and on busy cores they make them ten times
slower. One thread for each matrix does better, and rounds alike for any number of threads.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from .process_state import one_blas_thread

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 8
"""Each holds up to 40 MB of matrices, and more would only wait for the thread that hands out the work."""
_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def threads_in_place_of_blas() -> Iterator[None]:
    """Let linear algebra use one thread, and `on_threads` as many as that had.

    So a limit on the BLAS library, as in the workers of a scan, is one on `on_threads` too.
    """
    with one_blas_thread() as before:
        token = _threads.set(min(before, _MOST_THREADS))
        try:
            yield
        finally:
            _threads.reset(token)


def on_threads(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """`function` of each of the `items`, in their order. Only a few are drawn ahead of their turn."""
    if (threads := _threads.get()) == 1:
        return list(map(function, items))
    results, running = [], deque[Future[U]]()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            running.append(pool.submit(copy_context().run, function, item))
            if len(running) > 2 * threads:
                results.append(running.popleft().result())
        return results + [future.result() for future in running]
    finally:
        pool.shutdown(cancel_futures=True)
