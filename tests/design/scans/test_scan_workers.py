import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import psutil
import pytest
import xarray as xr
from processes import started, wait_until
from search_machines import QUIET, critical_gain, small_machine
from threadpoolctl import threadpool_info

from ringloop.blocks import RingloopWarning
from ringloop.systems import parameter, scan
from ringloop.systems.design.scans.scan import load_scan

GRID = {"kp": [1, 4, 9], "detuning": [-1e4, 1e4]}

SCRIPT = """
from dataclasses import dataclass
from search_machines import small_machine
from ringloop.blocks import Block, Delay, StepBlock
from ringloop.systems import scan

@dataclass(frozen=True)
class Mine(Block):
    strength: float
    def equivalent(self):
        return self.strength * Delay(1e-6)

@dataclass(frozen=True)
class Wire(StepBlock):
    @staticmethod
    def step(state, p, u):
        return u

print("started")
machine = small_machine(controller=Mine(1) * Wire())
print(scan(machine, {"strength": [1, 2]}, "margins", workers=1, file="scan").gain_margin.values[0, 0])
"""

ENDLESS = """
import os, time
from search_machines import small_machine
from ringloop.systems import parameter, scan

def measure(machine):
    time.sleep(100 * (max(parameter(machine, "kp").values()) > 1))
    return os.getpid()

result = scan(small_machine(), {"kp": [1, 2, 3]}, measure, workers=1, file="scan")
print(result.attrs["status"], *result.status.values)
"""


@pytest.fixture(scope="module")
def expected():
    return scan(small_machine(), GRID, "stability", model="point", **QUIET)


def assert_same(result, expected):
    """Up to rounding: this process may hold cached poles that were found with more BLAS threads."""
    xr.testing.assert_allclose(result, expected, rtol=1e-7, atol=0)
    assert [result[name].attrs for name in expected.variables] == [
        v.attrs for v in expected.variables.values()
    ]


def script(text, folder):
    (folder / "script.py").write_text(text)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return started([sys.executable, "script.py"], cwd=folder, env=environment, **pipes)


def printed(text, folder):
    with script(text, folder) as process:
        return process.communicate(timeout=300)[0].split()


def has_a_point(file):
    return file.exists() and file.read_bytes().count(b"\n") == 2


def all_ended(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def dying_at_two():
    def measure(machine):
        if 2 in parameter(machine, "kp").values():
            os._exit(1)
        return max(pool["num_threads"] for pool in threadpool_info())

    return measure


@pytest.mark.slow
def test_local_processes_in_any_order_give_the_same(expected):
    backwards = {name: values[::-1] for name, values in reversed(GRID.items())}
    result = scan(small_machine(), backwards, "stability", model="point", workers=2, progress=False)
    assert_same(result.sel(GRID).transpose(*GRID, ...), expected)


def test_threads_give_the_same_and_leave_the_process_as_it_was(expected):
    before = threadpool_info(), warnings.showwarning, list(warnings.filters)
    with ThreadPoolExecutor(3) as executor:
        result = scan(small_machine(), GRID, "stability", model="point", executor=executor, progress=False)
    assert_same(result, expected)
    assert result.attrs == expected.attrs
    assert (threadpool_info(), warnings.showwarning, list(warnings.filters)) == before


@pytest.mark.slow
def test_a_worker_that_dies_fails_its_own_point_alone():
    with pytest.warns(RingloopWarning, match="1 of 3 points failed"):
        result = scan(small_machine(), {"kp": [1, 2, 3]}, dying_at_two(), workers=1, progress=False)
    assert result.status.values.tolist() == ["done", "failed", "done"]
    assert "worker died" in result.reason[1].item()
    assert result.value.values[[0, 2]].tolist() == [1, 1]


def test_an_executor_that_is_shut_down_gives_nothing_stable():
    (executor := ThreadPoolExecutor(1)).shutdown()
    with pytest.warns(RingloopWarning, match="6 of 6 points failed.*shutdown"):
        assert not scan(small_machine(), GRID, executor=executor, progress=False).stable.any()


def test_what_cannot_be_sent_is_named():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent.*workers=0"):
        scan(small_machine(), GRID, lambda machine: lock.locked(), progress=False)


@pytest.mark.slow
def test_a_script_needs_no_guard_and_may_define_blocks(tmp_path):
    first, margin = printed(SCRIPT, tmp_path)
    assert (first, float(margin)) == ("started", pytest.approx(critical_gain(), rel=1e-5))
    stored = (tmp_path / "scan").read_bytes()
    assert printed(SCRIPT, tmp_path) == [first, margin]
    assert (tmp_path / "scan").read_bytes() == stored


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize(
    ("number", "send"),
    [
        (signal.SIGINT, os.killpg),
        (signal.SIGTERM, os.kill),
        (signal.SIGUSR1, os.killpg),
        (signal.SIGHUP, os.killpg),
    ],
)
def test_a_signal_keeps_what_is_done_and_ends_the_workers(number, send, tmp_path):
    with script(ENDLESS, tmp_path) as process:
        wait_until(lambda: has_a_point(tmp_path / "scan"), process)
        children = psutil.Process(process.pid).children(recursive=True)
        send(process.pid, number)
        output, errors = process.communicate(timeout=60)
        wait_until(lambda: all_ended(children), seconds=60)
    assert output.split() == ["interrupted", "done", "pending", "pending"]
    assert "Traceback" not in errors
    assert int(load_scan(tmp_path / "scan").value[0]) in [child.pid for child in children]


@pytest.mark.slow
def test_a_second_scan_is_refused_until_a_kill_which_leaves_no_worker(tmp_path):
    again = partial(
        scan, small_machine(), {"kp": [5]}, "margins", file=tmp_path / "scan", overwrite=True, **QUIET
    )
    with script(ENDLESS, tmp_path) as process:
        wait_until(lambda: has_a_point(tmp_path / "scan"), process)
        children = psutil.Process(process.pid).children(recursive=True)
        with pytest.raises(FileExistsError, match="in use"):
            again()
        process.kill()
        process.wait()
        assert again().status == "done"
        wait_until(lambda: all_ended(children), seconds=60)


@pytest.mark.slow
def test_a_standard_process_pool(expected):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        result = scan(small_machine(), GRID, "stability", model="point", executor=executor, progress=False)
        with pytest.warns(RingloopWarning, match="2 of 3 points failed"):
            broken = scan(
                small_machine(), {"kp": [1, 2, 3]}, dying_at_two(), executor=executor, progress=False
            )
    assert_same(result, expected)
    assert result.attrs == expected.attrs
    assert broken.status.values.tolist() == ["done", "failed", "failed"]


@pytest.mark.slow
def test_a_dask_cluster(expected):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard": False, "allowed_failures": 0}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        result = scan(small_machine(), GRID, "stability", model="point", executor=client, progress=False)
        with pytest.warns(RingloopWarning, match="points failed.*KilledWorker"):
            killed = scan(small_machine(), {"kp": [2]}, dying_at_two(), executor=client, progress=False)
    assert_same(result, expected)
    assert result.attrs == expected.attrs
    assert killed.status == "failed"
