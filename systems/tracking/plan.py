"""A run's grid in τ and its turns per move (the stride), what they miss, and whether it fits in memory."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..dynamics.stationary.equilibrium import Equilibrium
from ..jobs.limits import usable_memory
from ..machine.wakes import wake_limits
from .beam.grid import Grid, grid_for, shot_heating, wake_frequency
from .engine import Engine
from .options import PRECISIONS, Run
from .ranks import Ranks
from .results.heating import TOLERATED_HEATING, heated_variance, particles_needed
from .results.store import Column
from .rf.drives import fastest_drive, fastest_source
from .settings import Settings
from .stride import LONGEST_PHASE_AT_LARGE_AMPLITUDE, choose_stride, stride_fault
from .timeline import changes_the_potential, greatest_bunch_current

_COARSEST_FOR_A_WAKE = 2
"""In rad a step at the wake's highest harmful frequency. Binning leaves half of the wake there."""
_NUMBERS_FOR_A_PARTICLE = 3
"""Its two coordinates, and room for a copy of one while a bunch is filled or a checkpoint is read."""


@dataclass(frozen=True)
class Plan:
    """How a run resolves its beam.

    Parameters
    ----------
    grid, stride
        As `Engine` takes them.
    stride_fault
        Why the stride is too long from the start, or "". The run then shows neither stability nor its lack.
    limits
        Sentences on what the run leaves out, any of which might hide an instability.
    advice
        Further warnings.
    shot_heating
        The relative rise of σ_δ² from the macroparticles' noise, in a bunch of 1 A. It goes as its square.
    driven
        Whether noise or ripple in the machine, or a source, keeps the beam moving.
    """

    grid: Grid
    stride: int
    stride_fault: str
    limits: tuple[str, ...]
    advice: tuple[str, ...]
    shot_heating: float
    driven: bool

    def attributes(self, engine: Engine) -> dict[str, str | float]:
        """What `verdict` needs to know of the run of `engine`, as attributes. All ranks must call it."""
        limits = list(self.limits)
        phase = 0 if self.stride_fault else engine.greatest_phase_step()
        if phase > LONGEST_PHASE_AT_LARGE_AMPLITUDE:
            shorter = max(int(self.stride * LONGEST_PHASE_AT_LARGE_AMPLITUDE / phase / 2), 1)
            limits.append(
                f"The stride of {self.stride} became too long in the run: a bunch's synchrotron phase "
                f"advanced by {phase:.2g} rad in one. Give a stride of {shorter}."
            )
        if engine.fields.leaves_out_a_wake:
            limits.append(
                "The run began under a version of ringloop in which tables act within each bunch only, "
                "and it has gone on so. Start a new run to let them ring from bunch to bunch."
            )
        return {
            "stride_fault": self.stride_fault,
            "limits": json.dumps(limits),
            "shot_heating": self.shot_heating,
            "driven": int(self.driven),
        }


def plan_for(state: Equilibrium, settings: Settings, stored: tuple[Grid, int] | None = None) -> Plan:
    """The plan of a run from `state`. One that is resumed keeps the grid and the stride that are `stored`."""
    machine, events, particles = state.machine, settings.events, settings.particles
    current = greatest_bunch_current(machine, events)
    frequency = wake_frequency(state, current) if particles > 1 else 0.0
    drive = fastest_source(machine.ring, settings.noise)
    grid, stride = stored or (
        grid_for(state, settings.grid_step, changes_the_potential(events), frequency),
        choose_stride(state, events, particles, drive) if settings.stride == "auto" else int(settings.stride),
    )
    limits, advice = wake_limits(machine), []
    if frequency * grid.step > _COARSEST_FOR_A_WAKE:
        limits.append(
            f"The grid's step of {grid.step:.3g} s is too coarse for the wake, which matters up to "
            f"{frequency / (2e9 * math.pi):.3g} GHz, so a microwave instability may not show. It takes a "
            f"grid_step of {1 / frequency:.3g} s."
        )
    heating = shot_heating(state, grid.step, settings.turns) if particles > 1 else 0.0
    if (rise := heating * current * current / particles) > TOLERATED_HEATING and math.isfinite(rise):
        needed = particles_needed(rise, particles)
        advice.append(
            f"{particles} particles are too few for this wake and grid: their shot noise alone may raise the "
            f"energy spread by {math.sqrt(heated_variance(rise)) - 1:.0%}. Give {needed} particles or more."
        )
    chosen = settings.stride == "auto" and stored is None
    fault = "" if chosen else stride_fault(state, events, particles, stride, drive) or ""
    driven = fastest_drive(machine) > 0 or any(source.highest for source in settings.noise)
    return Plan(grid, stride, fault, tuple(limits), tuple(advice), heating / particles, driven)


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
