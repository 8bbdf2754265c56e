"""One station with a cavity in a run: its circuit, its state, and what events do to it."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from ....blocks.cavity import held_weights
from ....blocks.core.arrays import Array, Complex, Integers
from ...machine.ring import Ring
from ...machine.station.station import Station
from ...simulation.internals.calls import Direct
from ..exchange import Sources
from .disturbances import Disturbances
from .field_kernels import Samples, Waves, sample_means
from .phase_pickup import PhasePickup
from .sampling_schedule import Schedule
from .station_circuit import sample_time_of, station_circuit

_STATE = (
    "inputs",
    "outputs",
    "carried",
    "design_beam",
    "bias",
    "forced",
    "held",
    "closed",
    "tripped",
    "count",
)


class StationRun:
    """A station's compiled diagram, its state and its place among the bunches. A `StationGroup` steps it.

    Parameters
    ----------
    station, ring
        What is run.
    buckets : ndarray, shape (bunches,)
        Those of the bunches.
    modes
        The places of its cavity modes among the machine's waves.
    signals
        The names of more signals to put out.
    noise
        The sources of the run.
    """

    def __init__(
        self,
        station: Station,
        ring: Ring,
        buckets: Integers,
        modes: range,
        signals: Sequence[str],
        noise: Disturbances,
    ) -> None:
        self.modes, self.signals, self._sample_means = modes, signals, Direct(sample_means, strided=True)
        self.sample_time = sample_time_of(station, ring)
        self.schedule = Schedule(ring, self.sample_time, buckets)
        count, columns = len(modes), self.schedule.most_samples + 2
        self._tables = noise.tables(station.name, self.schedule)
        self._played = None if self._tables is None else self._tables.blocks
        self.circuit = station_circuit(station, self.sample_time, True, self._played)
        self.pickup, self._phase_noise = None, noise.by_bunch(station.name, "damper")
        if station.damper is not None:
            in_a_turn = ring.revolution_period / self.sample_time
            self.pickup = PhasePickup(modes.start, 2 * math.pi * station.carrier, in_a_turn, buckets.size)
        self.inputs = np.zeros((len(self.circuit.varying), columns), complex)
        self.outputs = np.zeros((3 * count + len(signals) + len(self.circuit.extras), columns), complex)
        self.carried = np.zeros((count, 3), complex)
        self.design_beam = np.zeros(len(self.circuit.varying), complex)
        self.bias, self.forced = np.zeros((), complex), np.zeros(count, complex)
        self.held = np.zeros(sum(mode.tuner is not None for mode in station.cavity_modes), complex)
        self.closed, self.tripped = np.ones((), bool), np.zeros((), bool)
        self.count = np.zeros((), int)
        self.program = self.circuit.program(0, self.forced, self.held, signals)
        self._tabulate()

    @property
    def station(self) -> Station:
        """With its present numbers."""
        return self.circuit.station

    @property
    def form(self) -> Hashable:
        """What stations must have in common to be stepped side by side. No gain or length is in it."""
        return self.program.code, self.sample_time, len(self.modes), self.inputs.shape, self.outputs.shape

    def state(self) -> dict[str, Array]:
        """All that changes in a run. To restore it, fill these arrays and call `rebuild`."""
        memory = {"memory": self.program.arrays.state, "clock": self.program.arrays.clock}
        return (
            {name: getattr(self, name) for name in _STATE}
            | memory
            | (self.pickup.state() if self.pickup else {})
        )

    def rebuild(self, station: Station) -> None:
        """Take over the numbers of `station`, and keep the state."""
        self.circuit = station_circuit(station, self.sample_time, bool(self.closed), self._played)
        if self.tripped:
            offsets = self.outputs[2 : 3 * len(self.modes) : 3, self.count]
            self.forced[:] = offsets * [mode.pole for mode in station.cavity_modes]
        program = self.circuit.program(complex(self.bias), self.forced, self.held, self.signals)
        if not program.take_over(self.program):
            raise ValueError(
                f"Station {station.name!r}: an event adds a block or changes a delay line's size or a rate, "
                "which cannot be done during a run. Start with that block or delay in place, and change its "
                "gain."
            )
        self.program = program
        self._tabulate()

    def change(self, station: Station) -> None:
        """As `rebuild`. A new set point moves the bias with it; nothing else does."""
        if station.set_point != self.station.set_point:
            circuit = station_circuit(station, self.sample_time)
            old, new = (circuit.steady(self.design_beam, s.set_point) for s in (self.station, station))
            self.bias += circuit.bias(new) - circuit.bias(old)
        self.rebuild(station)

    def switch(self, closed: bool, tripped: bool = False) -> None:
        """Close the loops, or hold the drive and the tuners at their last means, or switch the drive off."""
        self.closed[...], self.tripped[...] = closed, tripped
        means = self._drives_and_tuners[:, min(int(self.count), 1) : self.count + 1].copy().mean(axis=1)
        self.forced[:], self.held[:] = np.split(means * (not closed), [len(self.modes)])
        self.rebuild(self.station)

    def start(self, waves: Waves, sources: Sources, turn: int) -> None:
        """Take the constant state for bunches that do not move, as `turn` begins.

        The beam's part in `waves` is periodic already.
        """
        schedule, mine = self.schedule, slice(self.modes.start, self.modes.stop)
        poles, period, level = self.steps[:, 3], schedule.turn_ticks * schedule.tick, waves.level[mine]
        jumps = waves.jump[mine, None] * sources.spectrum[mine]
        passed, late = jumps.sum(axis=1) / period, jumps @ sources.centroid / period
        self.design_beam[: poles.size] = -passed / poles - late
        self.design_beam[-1] = passed[-1] / self.station.cavity_modes[-1].residue
        if self.pickup is not None:
            self.pickup.start(sources)
        steady = self.circuit.steady(self.design_beam, self.station.set_point)
        self.bias[...] = self.circuit.bias(steady)
        self.rebuild(self.station)
        self.program.load(steady)
        self.outputs[: len(self.circuit.outputs)] = steady.nodes[self.circuit.outputs, None]
        self.outputs[3 * len(self.modes) + len(self.signals) :] = steady.nodes[
            list(self.circuit.extras), None
        ]

        to_sample_end = (schedule.wait(turn) - int(schedule.arrivals[0])) * schedule.tick
        self.carried[:, 0] = level * np.exp(poles * to_sample_end)
        # The bunches that are still to come in the open sample will add their own part to its means.
        left = max(to_sample_end, 0)
        rung = (
            self.design_beam[: poles.size] * (self.sample_time - left)
            + level * np.expm1(poles * left) / poles
        )
        self.carried[:, 1], self.carried[:, 2] = rung / self.sample_time, passed * (self.sample_time - left)
        self.point_tables_at(schedule.first_sample(turn))

    def load_sources(self, first_turn: int, last_turn: int) -> None:
        """See that the circuit's tables hold the run's sources for these turns."""
        if self._tables is not None:
            self._tables.load(self.program, self.circuit.taps, first_turn, last_turn)

    def read_phases(
        self, before: Sources, after: Sources, share: float, sample: NDArray[np.uint32], turn: int
    ) -> None:
        """Give the damper, if there is one, its input for `turn`. The rest is as in `PhasePickup.read`."""
        if self.pickup is not None:
            phases = self.inputs[len(self.modes)].copy()  # The kernel takes no strided lane.
            self.pickup.read(before, after, share, sample, int(self.count), phases)
            if self._phase_noise is not None and turn >= 0:
                self.pickup.add(self._phase_noise(turn), after.charge, sample, phases)
            self.inputs[len(self.modes)] = phases

    def samples(self, turn: int, waves: Waves) -> Samples:
        """Those of `turn`, which has just been run."""
        count, modes = int(self.count), len(self.modes)
        first, size = int(count > 0 and self.schedule.wait(turn + 1) == 0), max(count, 1)
        voltages, currents = np.empty((2, modes, size), complex)
        result = Samples(voltages, currents, np.empty(modes, complex), np.empty(modes))
        self._sample_means(self.inputs, self.outputs, self._drives_and_tuners, self._weights, first, *result)
        if self.schedule.sample_ticks > self.schedule.turn_ticks:
            result.voltage[:] = result.voltages[:, 0] = self._voltage_within_sample(turn, waves)
        return result

    def _voltage_within_sample(self, turn: int, waves: Waves) -> Complex:
        """Each mode's mean in V over a `turn` that is only a part of its sample."""
        schedule, mine, poles = self.schedule, slice(self.modes.start, self.modes.stop), self.steps[:, 3]
        jumps = waves.jump[mine] * waves.spectrum[mine].sum(axis=1)
        late = waves.jump[mine] * (waves.spectrum[mine] @ waves.centroid)
        induced = (waves.level[mine] - waves.level_before[mine] - jumps) / poles - late
        ticks = schedule.sample_ticks - max(schedule.wait(turn) - schedule.turn_ticks / 2, 0)
        start, drive, offset = self.outputs[: 3 * poles.size, 0].reshape(-1, 3).T
        driven = start + offset + np.expm1(poles * ticks * schedule.tick) / poles * (poles * start + drive)
        return driven + induced / (schedule.turn_ticks * schedule.tick)

    @property
    def _drives_and_tuners(self) -> Complex:
        """By sample: the generator's own drive of each cavity in V/s, and each tuner's detuning in Hz."""
        extras = len(self.circuit.extras)
        return self.outputs[-extras:] if extras else self.outputs[1 : 3 * len(self.modes) : 3]

    def recorded(self) -> Complex:
        """The `signals` by (signal, sample), in the samples that began in the last turn."""
        return self.outputs[3 * len(self.modes) :, 1 : self.count + 1][: len(self.signals)]

    def _tabulate(self) -> None:
        time, modes = self.sample_time, self.station.cavity_modes
        held = [held_weights(mode.pole, time) for mode in modes]
        self.steps = np.array(
            [
                (m.pole * time, w[1], 1 / (m.residue * time), m.pole, 1 + m.pole * time * w[1])
                for w, m in zip(held, modes, strict=True)
            ]
        )
        weights = [
            (w[1], w[2] * time, bool(m.share) / m.residue, m.pole) for w, m in zip(held, modes, strict=True)
        ]
        self._weights = np.array(weights, complex)

    def point_tables_at(self, sample: int) -> None:
        """Let the feed-forward tables and the slow blocks run as if the next sample had this number."""
        self.program.align(sample)
        for step in self.circuit.net.steps:
            if step.law.added_period() is not None:
                self.program.arrays.state[self.program.listing.step_memory[step.output]] = sample
