"""Whether a run fits in the memory."""

from collections.abc import Mapping

import numpy as np

from ..jobs.limits import usable_memory
from .options import PRECISIONS, Run
from .ranks import Ranks
from .results.store import Column

_NUMBERS_FOR_A_PARTICLE = 3
"""Its two coordinates, and room for a copy of one while a bunch is filled or a checkpoint is read."""


def check_memory(run: Run, ranks: Ranks, nodes: int, columns: Mapping[str, Column], streaming: bool) -> None:
    """Refuse a run that would not fit on this machine. All ranks must call it.

    Parameters
    ----------
    run : Run
        The number of particles, and their precision.
    ranks : Ranks
        The split of the bunches. Ranks on one machine share its memory.
    nodes : int
        The grid's nodes in each bunch, or 0 if that is not yet known.
    columns : mapping of str to Column
        What is recorded.
    streaming : bool
        Whether this rank holds one row of records at a time, not all of them.

    Raises
    ------
    MemoryError
        With the size needed, and what to change.
    """
    number, bunches = np.dtype(PRECISIONS[run.precision]).itemsize, ranks.mine.stop - ranks.mine.start
    grid = 0 if run.particles == 1 else nodes
    particles = number * bunches * (_NUMBERS_FOR_A_PARTICLE * run.particles + grid)
    records = sum(
        column.row_bytes * (1 + (0 if streaming else column.capacity)) for column in columns.values()
    )
    # Read before the sum over ranks, which none leaves until all have come: so none has allocated yet.
    free = usable_memory()
    _require(particles, records, free)
    _require(ranks.sum_on_machine(particles), ranks.sum_on_machine(records), free)


def _require(particles: int, records: int, free: int) -> None:
    """All three are in bytes."""
    if particles + records <= free:
        return
    mend = "fewer particles, or more MPI ranks on more machines"
    if records > particles:
        mend = "fewer records (record_every, signal_turns, watched_bunches), or out= to stream them to disk"
    raise MemoryError(
        f"track: this run needs {(particles + records) / 1e9:,.1f} GB ({particles / 1e9:,.1f} GB for "
        f"particles and {records / 1e9:,.1f} GB for records), and {free / 1e9:,.1f} GB is free. Use {mend}."
    )
