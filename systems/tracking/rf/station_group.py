"""Stations with the same circuit, stepped through the turns side by side in the lanes of vectors.

Each keeps its own numbers and state, and gets the same result to the last bit as it would alone.
"""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from ....blocks.core.arrays import Array, Complex, Real
from ...simulation.compiling import aligned
from ...simulation.internals.calls import Direct
from ...simulation.program import ProgramGroup
from ..exchange import Forces, Passages, Sources
from .field_kernels import Sampling, Waves, run_stations
from .station_run import StationRun

MOST_LANES = 4
"""Four complex numbers fill the widest vector registers. More would only crowd them."""
_SETTLED, _CHECKED_EVERY = 1e-8, 8
"""The relative change of the voltage in 8 turns that counts as none. It moves a bunch by about 10⁻⁶
lengths."""
_SETTLING_TURNS, _SETTLING_SAMPLES = 3000, 4_000_000
"""The most that the start may take: 10⁻⁸ for a comb that keeps 99.4% a turn, and a tenth of a second."""


def alike(runs: Iterable[StationRun]) -> list[list[StationRun]]:
    """The `runs` in lists that can each be a `StationGroup`."""
    by_form: dict[Hashable, list[StationRun]] = {}
    for run in runs:
        by_form.setdefault(run.form, []).append(run)
    return [same[k : k + MOST_LANES] for same in by_form.values() for k in range(0, len(same), MOST_LANES)]


def _side_by_side(arrays: Sequence[Array]) -> Complex:
    return np.stack(arrays, axis=-1, out=aligned((*arrays[0].shape, len(arrays))))


class StationGroup:
    """`runs` of one `form`, whose arrays become lanes of the group's. It lasts until one of them is rebuilt.

    Parameters
    ----------
    runs
        At most `MOST_LANES`.
    waves
        Those of the machine, with its present numbers.
    room : ndarray, shape (modes × bunches × `MOST_LANES`,) or longer
        To work in. All groups share it, so that it stays in the processor's cache.
    """

    def __init__(self, runs: Sequence[StationRun], waves: Waves, room: Complex) -> None:
        self.runs, self.schedule, self._waves = runs, runs[0].schedule, waves
        self._program, self._run_stations = ProgramGroup([run.program for run in runs]), Direct(run_stations)
        self._lanes = tuple(run.modes.start for run in runs)
        shape = len(runs[0].modes), waves.gap.size, len(runs)
        self._arrays: dict[str, Array] = {
            name: _side_by_side([getattr(run, name) for run in runs])
            for name in ("steps", "carried", "inputs", "outputs")
        }
        for name, array in self._arrays.items():
            for lane, run in enumerate(runs):
                setattr(run, name, array[..., lane])
        stepped = np.array([run.count for run in runs])
        for lane, run in enumerate(runs):
            run.count = stepped[..., lane]
        self._arrays |= {
            "stepped": stepped,
            "decay": _side_by_side([waves.decay[run.modes] for run in runs]),
            "induced": room[: math.prod(shape)].reshape(shape),
            "squares": np.zeros(len(runs)),
        }
        self._dampers = [run for run in runs if run.pickup is not None]
        self._with_steps, self._wait = [run for run in runs if run.program.listing.steps], -1

    @property
    def sizes(self) -> Real:
        """For each station, the rms in V of its generator's part as the bunches of the last turn passed."""
        return np.sqrt(self._arrays["squares"] / self._waves.gap.size)

    def run(self, before: Sources, after: Sources, forces: Forces, turn: int, turns: Passages) -> float:
        """Step through `turns`, the first of which is `turn`. Returns a bound on the `sizes`, or NaN."""
        each = [turns]
        if turns.first > turns.last and (self._dampers or not self.schedule.repeats_every_turn):
            each = [Passages(back, back, turns.span) for back in range(turns.first, turns.last - 1, -1)]
        for run in self._with_steps if turn >= 0 else ():
            run.load_sources(turn, turn + turns.first - turns.last)
        squares, (address, arrays) = 0.0, (self._program.address, self._program.arrays)
        for passages in each:
            sampling = self._sampling_in(turn)
            for run in self._dampers:
                run.read_phases(before, after, passages.first / passages.span, sampling.sample, turn)
            squares = self._run_stations(
                address, arrays, sampling, self._lanes, self._waves, before, after, forces, passages
            )
            turn += 1
        for run in self._with_steps:
            if run.closed and turn > 0:
                run.program.warn_of_states()
        return math.sqrt(squares / after.centroid.size)

    def settle(self, sources: Sources, forces: Forces, turn: int) -> float:
        """Step from `turn` up to turn 0 with bunches that do not move. Returns the largest of the `sizes`.

        A station whose ripple has settled sooner keeps the state that it had then.
        """
        waves, rows, starts = (
            self._waves,
            np.ravel([run.modes for run in self.runs]),
            self._arrays["outputs"][0],
        )
        level, settled = waves.level[rows], dict[int, list[Array]]()
        while turn < 0 and len(settled) < len(self.runs):
            before, more = starts.copy(), min(-turn % _CHECKED_EVERY, -1 - turn)
            self.run(sources, sources, forces, turn, Passages(more, 0, _CHECKED_EVERY))
            waves.level[rows], turn = level, turn + more + 1
            for lane in range(len(self.runs)) if self.schedule.repeats_every_turn else ():
                now, then = starts[:, lane], before[:, lane]
                if lane not in settled and abs(now - then).max() <= _SETTLED * abs(then).max():
                    settled[lane] = [array.copy() for array in self._results(lane, forces)]
        for lane, kept in settled.items():
            for array, values in zip(self._results(lane, forces), kept, strict=True):
                array[...] = values
        for run in self.runs:
            run.point_tables_at(0)
        return max(0.0, *self.sizes.tolist())

    def _results(self, lane: int, forces: Forces) -> list[Array]:
        """All that stepping changes for one station, but for the level of its waves."""
        run, shared = self.runs[lane], (self._waves.level_before, forces.voltage, forces.slope)
        own = [array[run.modes.start : run.modes.stop] for array in shared]
        return [*run.state().values(), *own, self._arrays["squares"][..., lane]]

    def _sampling_in(self, turn: int) -> Sampling:
        if self._wait != (wait := self.schedule.wait(turn)):
            samples, time = self.schedule.samples(turn), self.runs[0].sample_time
            poles, delays = self._arrays["steps"][:, 3:4], samples.delays[:, None]
            head, tail = (aligned((len(poles), delays.size, len(self.runs))) for _ in range(2))
            head[:], tail[:] = (
                np.expm1(poles * delays) / poles,
                np.expm1(poles * (time - delays)) / (poles * time),
            )
            self._wait, self._sampling = (
                wait,
                Sampling(
                    samples.sample,
                    samples.delay,
                    head,
                    tail,
                    **self._arrays,
                    rate=1 / time,
                    samples=samples.count,
                ),
            )
        return self._sampling


def first_turn(run: StationRun, settles: bool) -> int:
    """The turn in which a station starts: early if it has a ripple that `settles`, as in a stable loop."""
    return -max(min(_SETTLING_TURNS, _SETTLING_SAMPLES // run.schedule.most_samples), 2) if settles else -1
