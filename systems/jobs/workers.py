"""Runs calls on processes, an executor or a Dask client. A call that fails does not stop the others."""

import os
import queue
import threading
import time
import zlib
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import loky
import psutil

from ...blocks.core import checks
from ..display.progress import no_unasked_bars
from .limits import usable_cores
from .process_state import all_warnings_held, one_blas_thread
from .signals import ignore_stop_signals, starting_workers, stop_deferred
from .status import Fault, is_fault

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_IDLE_SECONDS = 30
"""A worker with nothing to do gives back its memory after this time, while the last points still run."""
_POLL_SECONDS = 0.5
"""How often a wait looks up, for a signal or for the death of the parent."""


class Outcome(NamedTuple):
    """How one call ended.

    Parameters
    ----------
    value : object
        What it returned; None if it failed.
    error : str
        Why it failed, or empty. It is a `Fault` if ringloop did not foresee the error.
    warnings : tuple of str
        The text of its warnings.
    """

    value: Any = None
    error: str = ""
    warnings: tuple[str, ...] = ()


Outcomes = Generator[tuple[Any, Outcome], None, None]


def check_workers(owner: str, executor: Any, workers: int | None) -> None:
    """Require an executor or a number of local processes, not both."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"{owner}: executor is {executor!r}. Give a concurrent.futures executor or a Dask Client, "
            "or give a number of local processes as workers=."
        )
    if workers is not None:
        checks.whole(owner, "workers", workers, least=0)
        if executor is not None:
            raise ValueError(f"{owner}: an executor has its own workers. Give executor or workers, not both.")


def outcomes(
    function: Callable[[Any], Any], arguments: Mapping[Any, Any], executor: Any, workers: int | None
) -> Outcomes:
    """(key, outcome of `function(arguments[key])`) as the calls end. Closing it stops those that remain.

    Parameters
    ----------
    function : callable
        Of one argument. It is pickled by value, unless it stays in this process.
    arguments : mapping
        The argument of each call, by a key of the caller's choice.
    executor : concurrent.futures.Executor, Dask Client or None
        Where the calls run, if not on local processes.
    workers : int or None
        The number of local processes: None for one on each core, and 0 for this process itself.

    Raises
    ------
    KeyboardInterrupt
        If a call was interrupted.
    """
    if executor is None and workers == 0:
        results = ((key, call_here(function, argument)) for key, argument in arguments.items())
    elif executor is None:
        results = _on_processes(pack(function), arguments, int(workers or usable_cores()))
    else:
        results = _on_executor(pack(function), arguments, executor)
    try:
        for key, outcome in results:
            if outcome is None:
                raise KeyboardInterrupt
            yield key, outcome
    finally:
        results.close()


def reason_of(error: BaseException) -> str:
    """An exception's kind and message, on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")


def pack(function: Callable[[Any], Any]) -> bytes:
    """Classes from a notebook or a script travel by value, whichever pickler the executor has."""
    try:
        return zlib.compress(cloudpickle.dumps(function), 1)
    except Exception as error:
        raise TypeError(
            f"The machine or the function cannot be sent to another process ({reason_of(error)}). Take open "
            "files and locks out of it, or give workers=0 to stay in this process."
        ) from error


def _unpack_and_call(packed: bytes, argument: Any) -> Outcome | None:
    return call_here(lambda value: cloudpickle.loads(zlib.decompress(packed))(value), argument)


def call_here(function: Callable[[Any], Any], argument: Any) -> Outcome | None:
    """None stands for an interrupt, which not every executor can carry as an exception."""
    with one_blas_thread(), no_unasked_bars(), all_warnings_held() as held:
        try:
            outcome = Outcome(function(argument))
        except KeyboardInterrupt:
            return None
        except (Exception, SystemExit) as error:
            outcome = Outcome(error=(Fault if is_fault(error) else str)(reason_of(error)))
    return outcome._replace(warnings=tuple(dict.fromkeys(" ".join(text.split()) for text in held)))


def _on_processes(packed: bytes, arguments: Mapping[Any, Any], workers: int) -> Generator[Any, None, None]:
    """Each process is a pool of its own, so that its death is laid to the one call that it was making."""
    waiting, ended = iter(arguments.items()), queue.SimpleQueue[Future[Any]]()
    pools: dict[int, Any] = {}
    running: dict[Future[Any], tuple[int, Any]] = {}

    def start(slot: int) -> None:
        if (item := next(waiting, None)) is None:
            return
        with starting_workers():
            if slot not in pools:
                pools[slot] = one_process(_IDLE_SECONDS)
            running[submit(pools[slot], packed, item[1], ended)] = slot, item[0]

    try:
        for slot in range(workers):
            start(slot)
        while running:
            future = _next(ended)
            slot, key = running.pop(future)
            if future.exception() is not None:
                pools.pop(slot).shutdown(kill_workers=True)
            yield key, outcome_of(future)
            start(slot)
    finally:
        with stop_deferred():
            for pool in pools.values():
                pool.shutdown(kill_workers=bool(running))


def one_process(idle: float) -> Any:
    """An executor with one worker, which ends after `idle` seconds with nothing to do."""
    return loky.ProcessPoolExecutor(
        1, timeout=idle, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def _serve(parent: int) -> None:
    """A worker leaves stop signals to its parent, and ends by itself if that is killed."""

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    ignore_stop_signals()
    threading.Thread(target=watch, daemon=True).start()


def _on_executor(packed: bytes, arguments: Mapping[Any, Any], executor: Any) -> Generator[Any, None, None]:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    ended, running = queue.SimpleQueue[Future[Any]](), dict[Future[Any], Any]()
    try:
        for key, argument in arguments.items():
            running[submit(executor, packed, argument, ended)] = key
        while running:
            future = _next(ended)
            yield running.pop(future), outcome_of(future)
    finally:
        for future in running:
            future.cancel()


def submit(executor: Any, packed: bytes, argument: Any, ended: queue.SimpleQueue[Any]) -> Future[Any]:
    try:
        future = executor.submit(_unpack_and_call, packed, argument)
    except Exception as error:
        future = Future()
        future.set_exception(error)
    future.add_done_callback(ended.put)
    return future


def _next(ended: queue.SimpleQueue[Any]) -> Future[Any]:
    """Waits in short spells, since Ctrl-C does not end an endless wait on every system."""
    while True:
        with suppress(queue.Empty):
            return ended.get(timeout=_POLL_SECONDS)


def outcome_of(future: Future[Any]) -> Outcome | None:
    if future.cancelled():
        return Outcome(error="The executor cancelled it.")
    error = future.exception()
    if error is None:
        return future.result()
    if isinstance(error, KeyboardInterrupt):
        return None
    return Outcome(error=f"The worker died or could not be reached. {reason_of(error)}")
