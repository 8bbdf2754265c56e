"""Calls from a pool of threads leave the process as they found it."""

import importlib
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info
from tiny_study import TINY

import ringloop.systems as rl
from ringloop.blocks import RingloopWarning
from ringloop.blocks.core import checks
from ringloop.systems.jobs.process_state import one_blas_thread


def state():
    return (
        list(warnings.filters),
        warnings.showwarning,
        {p["filepath"]: p["num_threads"] for p in threadpool_info()},
    )


def test_overlapping_threads_restore_the_settings_and_keep_their_warnings_apart():
    from ringloop.systems.jobs.process_state import all_warnings_held, one_blas_thread

    inside, first_left = threading.Barrier(2), threading.Event()

    def work(name):
        with one_blas_thread(), all_warnings_held() as held:
            inside.wait(60)
            if name == "second":
                first_left.wait(60)
            checks.warn(name)
            warnings.warn(name.upper(), stacklevel=1)
        first_left.set()
        return held

    with ThreadPoolExecutor(2) as pool:
        before = state()
        assert list(pool.map(work, ["first", "second"])) == [["first", "FIRST"], ["second", "SECOND"]]
        assert state() == before


@pytest.mark.slow
def test_saving_checking_and_tracking_in_threads(tmp_path):
    (source := tmp_path / "a.toml").write_text(TINY)
    machine = rl.load_study(source).machine

    def work(k):
        changed = rl.with_parameters(machine, {"kp": 1 + k / 20})
        rl.save_edited(changed, source, tmp_path / f"{k}.toml")
        rl.save_study(changed, tmp_path / f"{k}-anew.toml")
        return rl.check(changed).stable and rl.track(changed, 3, 1, progress=False) is not None

    work(-1)  # Imports add filters of their own.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            before = state()
            assert all(pool.map(work, range(16)))
            assert state() == before
    finally:
        sys.setswitchinterval(interval)
    with warnings.catch_warnings(record=True) as given:
        checks.warn("still heard")
    assert [warning.category for warning in given] == [RingloopWarning]


@pytest.mark.filterwarnings("error")
def test_libraries_with_unequal_threads_give_the_least_and_no_warning():
    importlib.import_module("scipy.linalg")
    libraries = ThreadpoolController().select(user_api="blas")
    first = libraries.select(filepath=libraries.info()[0]["filepath"])
    with libraries.limit(limits=2), first.limit(limits=1), one_blas_thread() as before:
        assert before == 1
