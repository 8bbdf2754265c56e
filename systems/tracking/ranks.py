"""The split of the bunches over MPI ranks. With no communicator there is one rank, and MPI is not loaded."""

import contextlib
import os
import socket
import sys
import traceback
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from ...blocks.core import checks
from ...blocks.core.arrays import Array
from ..jobs.status import BAD_INPUT, FAULT, INTERRUPTED, is_fault

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Communicator: TypeAlias = "Intracomm | None"
Value = TypeVar("Value")

_OPEN_MPI_SIZE = "OMPI_COMM_WORLD_SIZE"
_LAUNCHER_SIZES = (_OPEN_MPI_SIZE, "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
"""Where launchers put the number of ranks."""
_SLURM_TASKS, _SLURM_WITH_MPI = "SLURM_STEP_NUM_TASKS", ("PMIX_RANK", "PMI_RANK")
"""`srun` starts independent tasks too. They are ranks only if it has set up MPI, which these show."""
_CHOICE = "RINGLOOP_MPI"
_MPICH_FAMILY = ("MPICH", "MVAPICH", "Intel MPI")
_MEND = (
    "To use the system's MPI, run `pip uninstall mpich` (ringloop's extra [mpi] brings it, and [system-mpi] "
    "does not), or set MPI4PY_LIBMPI to the path of the launcher's libmpi. Or else start the ranks with the "
    "mpiexec of the library that mpi4py loads."
)


def launched_communicator() -> Communicator:
    """MPI's world if this process is one of several that `mpiexec` or `srun` started, else None.

    The variable RINGLOOP_MPI=0 says that each process is a job of its own, and RINGLOOP_MPI=1 that the tasks
    of `srun` are ranks.

    Raises
    ------
    ValueError
        If there is no MPI library, or it is not the launcher's.
    """
    if (size := _launched_ranks()) < 2:
        return None
    try:
        import mpi4py

        # MPICH aborts in MPI_Init under Open MPI's launcher, so the library is looked at before that.
        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ValueError(
            "Several ranks need mpi4py and an MPI library. Install ringloop with the extra [system-mpi] on a "
            f"cluster, with its MPI module loaded, or with [mpi], which brings MPICH. {error}"
        ) from None
    library = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if _OPEN_MPI_SIZE in os.environ and library.startswith(_MPICH_FAMILY):
            raise ValueError(f"Open MPI's launcher started these ranks, but mpi4py loads {library}. {_MEND}")
        MPI.Init_thread()
    if MPI.COMM_WORLD.size != size:
        raise ValueError(
            f"{size} ranks were started, but {library}, which mpi4py loads, sees {MPI.COMM_WORLD.size}: "
            f"the launcher belongs to another MPI, or srun needs its option --mpi. {_MEND}"
        )
    return MPI.COMM_WORLD


def _launched_ranks() -> int:
    choice = os.environ.get(_CHOICE, "")
    if choice not in ("", "0", "1"):
        raise ValueError(f"{_CHOICE} is {choice!r}. Set it to 1 for MPI ranks, or to 0 for separate jobs.")
    # `srun` comes last, since an `mpiexec` may run within it.
    name = next((n for n in (*_LAUNCHER_SIZES, _SLURM_TASKS) if os.environ.get(n, "").isdigit()), None)
    if name is None or choice == "0" or (size := int(os.environ[name])) < 2:
        return 1
    if name == _SLURM_TASKS and not choice and not any(mark in os.environ for mark in _SLURM_WITH_MPI):
        checks.warn(
            f"srun started {size} tasks without MPI, so each is a job of its own. For one run on all, "
            f"give srun its option --mpi, or set {_CHOICE}=1. For separate jobs, set {_CHOICE}=0."
        )
        return 1
    return size


class Ranks:
    """Each rank owns a run of neighbouring bunches. Rank 0 keeps the records and writes the files.

    All ranks must call each method together.

    Parameters
    ----------
    communicator : mpi4py communicator or None
        The ranks; None for this process alone.
    bunches : int
        The number of bunches on all ranks together.

    Attributes
    ----------
    edges : array of int, shape (size + 1,)
        Rank k owns the bunches from `edges[k]` up to `edges[k + 1]`.
    mine : slice
        The bunches of this rank.
    """

    def __init__(self, communicator: Communicator, bunches: int) -> None:
        if communicator is not None and not hasattr(communicator, "Allgatherv"):
            raise TypeError(f"track: communicator is {communicator!r}. Give one such as MPI.COMM_WORLD.")
        self.size, self.rank = (1, 0) if communicator is None else (communicator.size, communicator.rank)
        self.world = communicator if self.size > 1 else None
        self.edges = bunches * np.arange(self.size + 1) // self.size
        self.mine = slice(int(self.edges[self.rank]), int(self.edges[self.rank + 1]))
        self.is_root = self.rank == 0

    def share(self, rows: Array) -> None:
        """Fill in the other ranks' rows of a contiguous array of the shape (bunches, ...)."""
        if self.world is not None:
            from mpi4py import MPI

            offsets = self.edges * rows[0].size
            self.world.Allgatherv(MPI.IN_PLACE, [rows, (np.diff(offsets), offsets[:-1])])

    def gathered(self, rows: Array) -> Array:
        """On rank 0 the rows of all ranks, and elsewhere its own."""
        parts = None if self.world is None else self.world.gather(rows)
        return rows if parts is None else np.concatenate(parts)

    def in_turn(self, rows: Array) -> Iterator[Array]:
        """On rank 0 each rank's rows, one at a time, so that it never holds them all; elsewhere nothing."""
        if self.is_root:
            yield rows
        if self.world is None:
            return
        for rank in range(1, self.size):
            if self.is_root:
                part = np.empty((self.edges[rank + 1] - self.edges[rank], *rows.shape[1:]), rows.dtype)
                self.world.Recv(part, source=rank)
                yield part
            elif rank == self.rank:
                self.world.Send(rows, dest=0)

    def any_of(self, flags: int) -> int:
        """The bits that are set on any rank."""
        if self.world is None:
            return flags
        from mpi4py import MPI

        bits = np.array([flags])
        self.world.Allreduce(MPI.IN_PLACE, bits, MPI.BOR)
        return int(bits[0])

    def sum_on_machine(self, number: int) -> int:
        """The sum of `number` over the ranks that run on the same computer as this one."""
        if self.world is None:
            return number
        here = socket.gethostname()
        return sum(theirs for host, theirs in self.world.allgather((here, number)) if host == here)

    def from_root(self, value: Value) -> Value:
        """Rank 0's `value`, on every rank."""
        return value if self.world is None else self.world.bcast(value)

    def wait_for_all(self) -> None:
        """Return once every rank has come here."""
        if self.world is not None:
            self.world.Barrier()

    @contextlib.contextmanager
    def ending_together(self) -> Iterator[None]:
        """An error on one rank ends them all, where it would leave the others waiting for ever."""
        try:
            yield
        except BaseException as error:
            if self.world is None:
                raise
            if isinstance(error, KeyboardInterrupt):
                status, message = INTERRUPTED, "interrupted before the first turn."
            elif not is_fault(error):
                status, message = BAD_INPUT, str(error)
            else:
                status, message = FAULT, traceback.format_exc()
            with contextlib.suppress(OSError):
                print(f"ringloop, rank {self.rank}: {message}", file=sys.stderr, flush=True)
            self.world.Abort(status)
