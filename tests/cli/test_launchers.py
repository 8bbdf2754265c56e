"""Whether the processes that a scheduler starts are the ranks of one run."""

import sys

import pytest

from ringloop.blocks import RingloopWarning
from ringloop.systems.tracking.ranks import launched_communicator


def test_tasks_of_srun_are_ranks_only_if_it_set_up_mpi(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)  # So whatever asks for MPI is told to install it.
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.warns(RingloopWarning, match="each is a job of its own"):
        assert launched_communicator() is None
    for name in ("PMIX_RANK", "RINGLOOP_MPI"):
        monkeypatch.setenv(name, "1")
        with pytest.raises(ValueError, match="need mpi4py"):
            launched_communicator()
    monkeypatch.setenv("RINGLOOP_MPI", "0")
    assert launched_communicator() is None
