"""Two real MPI ranks.

They run under the mpiexec beside Python. For another MPI, set RINGLOOP_TEST_MPIEXEC to its launcher and
MPI4PY_LIBMPI to its library.
"""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import xarray as xr
from processes import started, wait_until
from small_machines import regulated

from ringloop.systems import Inject, Kick, Ramp, load_run, track

pytest.importorskip("mpi4py")
pytestmark = pytest.mark.slow

TESTS = Path(__file__).parents[1]
OWN_MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
MPIEXEC = os.environ.get("RINGLOOP_TEST_MPIEXEC") or OWN_MPIEXEC or "mpiexec"
OPTIONS = {
    "events": [Kick(2, 1, 1e-11), Ramp(5, "current", 0.3, 30), Inject(8, [1, 31], 0.01)],
    "record_every": 7,
    "snapshots": [9],
    "profiles": [9],
    "watched_bunches": [9, 13],
    "signals": ["main.voltage"],
}
HEAD = """
from small_machines import regulated
from ringloop.systems import Inject, Kick, Ramp, track
from ringloop.systems.tracking.ranks import launched_communicator
world = launched_communicator()
assert world.size == 2
"""


def on_two_ranks(script):
    command = [MPIEXEC, "-n", "2", sys.executable, "-c", HEAD + script]
    return subprocess.run(command, cwd=TESTS, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("particles", [1, 300])
def test_results_and_checkpoints_do_not_depend_on_the_ranks(particles, tmp_path):
    whole = track(regulated(), 40, particles, **(options := OPTIONS | {"profiles": [9] * (particles > 1)}))
    for name, turns in (("resumed on two", 40), ("begun on two", 20)):
        folder = str(tmp_path / name)
        if turns == 40:
            track(regulated(), 20, particles, out=folder, **options)
        more = options | {"out": folder, "resume": True}
        call = f"track(regulated(), {turns}, {particles}, communicator=world, **{more})"
        assert (done := on_two_ranks(call)).returncode == 0, done.stderr
        xr.testing.assert_identical(
            track(regulated(), 40, particles, out=folder, resume=True, **options), whole
        )


def test_an_error_on_one_rank_ends_them_all():
    done = on_two_ranks("track(regulated(), 10**9, 10**13 if world.rank else 10, communicator=world)")
    assert done.returncode != 0
    assert "rank 1: track: this run needs" in done.stderr


@pytest.mark.parametrize(("number", "rank"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 0)])
def test_a_signal_to_one_rank_stops_and_saves_all(number, rank, tmp_path):
    script = (
        "import os, pathlib\n"
        f"pathlib.Path({str(tmp_path)!r}, str(world.rank)).write_text(str(os.getpid()))\n"
        f"track(regulated(), 10**9, 100, record_every=2, out={str(tmp_path)!r}, communicator=world)"
    )
    with started([MPIEXEC, "-n", "2", sys.executable, "-c", HEAD + script], cwd=TESTS) as launcher:
        wait_until(lambda: any(path.stat().st_size > 1000 for path in tmp_path.glob("*/*.bin")), launcher)
        ranks = [psutil.Process(int((tmp_path / name).read_text())) for name in "01"]
        ranks[rank].send_signal(number)
        assert launcher.wait(120) == 0
        assert not psutil.wait_procs(ranks, 30)[1]
    cut = load_run(tmp_path)
    assert cut.status == "interrupted"
    turns = int(cut.turn[-1]) + 10
    resumed = track(regulated(), turns, 100, out=tmp_path, resume=True)
    xr.testing.assert_identical(resumed, track(regulated(), turns, 100, record_every=2))


def test_ranks_on_one_machine_share_its_memory():
    """Each has 6 bunches of 10^4 particles in single precision, which take 0.72 MB."""
    limit = "from ringloop.systems.tracking import plan; plan.usable_memory = lambda: 10**6\n"
    done = on_two_ranks(limit + "track(regulated(), 1, 10**4, communicator=world)")
    assert "this run needs" in done.stderr


@pytest.mark.skipif(MPIEXEC != OWN_MPIEXEC, reason="needs the MPICH of the extra [mpi]")
def test_mpich_under_the_launcher_of_open_mpi_names_the_mend():
    """With variables such as Open MPI 5's launcher sets."""
    launcher = {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0", "PMIX_NAMESPACE": "prterun@1"}
    done = subprocess.run(
        [sys.executable, "-c", HEAD], cwd=TESTS, env=os.environ | launcher, capture_output=True, text=True
    )
    assert "but mpi4py loads MPICH" in done.stderr
    assert "pip uninstall mpich" in done.stderr
