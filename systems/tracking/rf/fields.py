"""The voltages of all stations and modes, and the bunch-by-bunch feedback: the serial part of a turn."""

import cmath
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ....blocks.core.arrays import Array, Integers, Real
from ....blocks.core.netlist import Lag
from ....blocks.core.sampling import sampled
from ...machine.machine import Machine
from ...machine.wakes import waves_of
from ...simulation.compiling import aligned
from ...simulation.internals.calls import Direct
from ...simulation.program import Program
from ..exchange import Forces, Passages, Sources
from .disturbances import Disturbances
from .field_kernels import Waves, bunch_sums, keep_sources, ring
from .station_group import MOST_LANES, StationGroup, alike, first_turn
from .station_run import StationRun

STATION_RECORDS = {
    "voltage": "V",
    "phase": "rad",
    "generator_power": "W",
    "reflected_power": "W",
    "wall_power": "W",
    "beam_power": "W",
}
CAVITY_RECORDS = {f"cavity_{name}": unit for name, unit in STATION_RECORDS.items()}
_RUNAWAY = 100
"""A generator's voltage of this many times that of all stations together is no transient that a beam
survives."""


class Diverged(Exception):
    """The station, or feedback, named in the message has run away."""


class Fields:
    """Turns the bunches' `Sources` into their `forces`.

    Parameters
    ----------
    machine
        Whose stations, ringing modes and feedback are stepped.
    buckets : ndarray, shape (bunches,)
        Those that hold a bunch at any time.
    signals
        By station, the names of the signals to put out.
    noise
        The sources of the run, if it has any.
    """

    def __init__(
        self,
        machine: Machine,
        buckets: Integers,
        signals: Mapping[str, Sequence[str]],
        noise: Disturbances | None = None,
    ) -> None:
        noise = noise or Disturbances(machine, (), 0, 1, buckets)
        self.machine, self.buckets, waves = machine, buckets, waves_of(machine)
        self.columns = {
            name: [k for k, wave in enumerate(waves) if wave.station == name] for name in machine.stations
        }
        self.runs = {
            name: StationRun(
                machine.stations[name],
                machine.ring,
                buckets,
                range(own[0], own[-1] + 1),
                signals.get(name, ()),
                noise,
            )
            for name, own in self.columns.items()
            if machine.stations[name].kind != "ideal"
        }
        self._undriven = np.flatnonzero([wave.station not in self.runs for wave in waves])
        self._shaken = [
            (own[0], is_factor, signal)
            for name, own in self.columns.items()
            for is_factor, tap in ((True, ("generator", "")), (False, ("port", "set_point")))
            if name not in self.runs and (signal := noise.by_bunch(name, *tap))
        ]
        self._kick, self._misreading = noise.by_bunch(None, "kick"), noise.by_bunch(None, "feedback")
        self.switched_off = np.zeros(len(waves), bool)
        self.forces = Forces.zeros(len(waves), buckets.size)
        self.at_centroids = self.forces._replace(slope=self.forces.slope[:0])
        jump, steady, level, level_before = np.zeros((4, len(waves)), complex)
        gaps = np.diff(buckets, append=buckets[0] + machine.ring.harmonic_number)
        self._gaps, gap = np.unique(gaps, return_inverse=True)
        decay = np.zeros((len(waves), self._gaps.size), complex)
        passed = Sources.zeros(len(waves), buckets.size)[:2]
        self.waves = Waves(jump, gap.astype(np.uint32), decay, steady, level, level_before, *passed)
        most_modes = max((len(run.modes) for run in self.runs.values()), default=0)
        self._room = aligned([most_modes * buckets.size * MOST_LANES])
        self._groups: dict[tuple[Program, ...], StationGroup] = {}
        self._grouped = False
        self.reference = np.zeros(buckets.size)
        self.limit = np.zeros(())
        self._ring, self._bunch_sums, self._keep = Direct(ring), Direct(bunch_sums), Direct(keep_sources)
        self.feedback = _feedback_program(machine, buckets.size)
        self._tabulate()

    @property
    def leaves_out_a_wake(self) -> bool:
        """Whether a ringing term is switched off, as a table's is in a run from a checkpoint of version 1."""
        return bool(self.switched_off[sum(map(len, self.columns.values())) :].any())

    def state(self) -> dict[str, Array]:
        """All that changes in a run. To restore it, fill these arrays and call `rebuild`."""
        state = {name: getattr(self, name) for name in ("switched_off", "reference", "limit")}
        state |= {"level": self.waves.level, "level_before": self.waves.level_before}
        state |= {"passed.spectrum": self.waves.spectrum, "passed.centroid": self.waves.centroid}
        state["passed.voltage"] = self.forces.voltage
        for k, run in enumerate(self.runs.values()):
            state |= {f"station{k}.{name}": array for name, array in run.state().items()}
        if self.feedback is not None:
            arrays = self.feedback.arrays
            state |= {"feedback.memory": arrays.state, "feedback.clock": arrays.clock}
        return state

    def rebuild(self, machine: Machine, changing: bool = False) -> None:
        """Take over the numbers of `machine`. With `changing`, new set points move the biases."""
        for name, run in self.runs.items():
            if not changing:
                run.rebuild(machine.stations[name])
            elif machine.stations[name] != run.station:
                run.change(machine.stations[name])
        if machine.feedback != self.machine.feedback and self.feedback is not None:
            program = _feedback_program(machine, self.buckets.size)
            if program is None or not program.take_over(self.feedback):
                raise ValueError(
                    "An event changes the form of the bunch-by-bunch feedback. Change a gain only."
                )
            self.feedback = program
        if len(waves_of(machine)) != self.switched_off.size:
            raise ValueError("An event turns a ringing mode into a short-range wake or back. Change it less.")
        self.machine, self._grouped = machine, False
        self._tabulate()
        self.limit[...] = max(
            float(self.limit), _RUNAWAY * sum(abs(s.set_point) for s in machine.stations.values())
        )

    def switch(self, name: str, closed: bool, tripped: bool) -> None:
        """Close or open the loops of the station `name`, or switch its generator off."""
        if name in self.runs:
            self.runs[name].switch(closed, tripped)
            self._grouped = False
        else:
            self.switched_off[self.columns[name]] = tripped
            self._tabulate()

    def start(self, sources: Sources, unsettled: Collection[str]) -> None:
        """The periodic state for bunches that stay at `sources`; the constant one, if `unsettled`."""
        waves, size = self.waves, self.machine.ring.harmonic_number
        # A jump of the last turn, and those of all earlier ones, which form a geometric series.
        ages = (self.buckets[0] + size - self.buckets) / self.machine.ring.rf_frequency
        last_turn = waves.jump * (sources.spectrum * np.exp(np.outer(self._poles, ages))).sum(axis=1)
        lost = -np.expm1(self._poles * self.machine.ring.revolution_period)
        waves.level[:] = last_turn / np.where(lost == 0, 1, lost)
        if self._undriven.size:
            self._ring(self._undriven, waves, sources, sources, self.forces, Passages(0, 0, 1))
        largest = sum(abs(station.set_point) for station in self.machine.stations.values())
        by_turn: dict[int, list[StationRun]] = {}
        for name, run in self.runs.items():
            ripples = run.station.has_feedback or len(run.station.netlist.elements) > 1
            run.start(waves, sources, turn := first_turn(run, ripples and name not in unsettled))
            by_turn.setdefault(turn, []).append(run)
        for turn, runs in by_turn.items():
            largest = max(largest, *(group.settle(sources, self.forces, turn) for group in self._group(runs)))
        self.keep(sources, sources, Passages(0, 0, 1))
        self.limit[...], self._grouped = _RUNAWAY * largest, False

    def run(self, before: Sources, after: Sources, turn: int, turns: Passages, forces: Forces) -> None:
        """Step through `turns`, the first of which is `turn`, and write the `forces` of the last.

        `before` and `after` are the sources at the particles' former move and at their next one. `forces`
        are `self.forces`, or `at_centroids` for rigid bunches if no `summary` or `state` follows.
        """
        if self._undriven.size:
            self._ring(self._undriven, self.waves, before, after, self.forces, turns)
        last = turn + turns.first - turns.last
        for column, is_factor, signal in self._shaken:
            size = self.waves.steady[column] if is_factor else float(not self.switched_off[column])
            self.forces.voltage[column] += size * signal(last)
        if not self._grouped:
            self._group(self.runs.values())
            self._grouped = True
        limit = float(self.limit)
        for group in self._groups.values():
            if not group.run(before, after, forces, turn, turns) < limit:
                for lane in np.flatnonzero(~(group.sizes < limit)).tolist():
                    self.keep(before, after, turns)
                    raise Diverged(f"the station {group.runs[lane].station.name!r}")
        if self.feedback is not None:
            offsets = after.centroid - self.reference
            if turns.first:
                shares = np.arange(turns.first, turns.last - 1, -1) / turns.span
                offsets = offsets + np.outer(shares, before.centroid - after.centroid)
            if self._misreading is not None:
                offsets = offsets + np.real([self._misreading(each) for each in range(turn, last + 1)])
            kicks = np.empty((1, offsets.size), np.complex128)
            if not cmath.isfinite(
                self.feedback.run(0, kicks.size, offsets.reshape(1, -1).astype(complex), kicks)
            ):
                self.keep(before, after, turns)
                raise Diverged("the bunch-by-bunch feedback")
            self.forces.constant[:] = kicks[0, -self.buckets.size :].real - self.machine.ring.loss_voltage
        if self._kick is not None:
            rest = -self.machine.ring.loss_voltage if self.feedback is None else self.forces.constant
            self.forces.constant[:] = rest + self._kick(last).real

    def keep(self, before: Sources, after: Sources, turns: Passages) -> None:
        """Copy the sources of the last of `turns`, which `summary` and `state` need."""
        self._keep(self.waves, before, after, turns.last / turns.span)

    def summary(self, turn: int) -> tuple[Real, Real]:
        """The `STATION_RECORDS` as means over `turn`, which has just been run.

        The first array is by (record, station). The second is by (record, cavity), for the cavities of those
        stations that have several.
        """
        stations, cavities, period = [], [], self.machine.ring.revolution_period
        for name in self.machine.stations:
            rows = (
                list(self._cavity_means(name, turn, period))
                if name in self.runs
                else [self._ideal_means(name)]
            )
            # The beam does not pass every one of coupled cavities.
            met = [whole.met for whole in self.runs[name].station.wholes] if name in self.runs else [1]
            voltages, *powers = zip(*rows, strict=True)
            stations.append([complex(sum(map(operator.mul, met, voltages))), *map(sum, powers)])
            cavities += rows if len(rows) > 1 else []
        by_station, by_cavity = (
            np.array([(abs(voltage), cmath.phase(voltage), *powers) for voltage, *powers in rows]).T
            for rows in (stations, cavities)
        )
        return by_station, by_cavity

    def _group(self, runs: Iterable[StationRun]) -> Collection[StationGroup]:
        """Put `runs` side by side, in the place of the former groups. One that has not changed is kept."""
        former, self._groups = self._groups, {}
        for members in alike(runs):
            key = tuple(run.program for run in members)
            self._groups[key] = former.get(key) or StationGroup(members, self.waves, self._room)
        return self._groups.values()

    def _ideal_means(self, name: str) -> tuple[complex, ...]:
        (column,) = self.columns[name]
        shaken = any(column == own for own, _, _ in self._shaken)
        voltage = complex(self.forces.voltage[column].mean() if shaken else self.waves.steady[column])
        power = (
            voltage * self.waves.spectrum[column].sum().conjugate()
        ).real / self.machine.ring.revolution_period
        return voltage, power, 0, 0, power

    def _cavity_means(self, name: str, turn: int, period: float) -> Iterator[tuple[complex, ...]]:
        """For each cavity: its voltage, and the forward, reflected, wall and beam power."""
        run = self.runs[name]
        voltages, currents, means, induced_square = run.samples(turn, self.waves)
        sums = [
            self._bunch_sums(k, self.waves, self.forces, -0.5 / self._poles.item(k).real) for k in run.modes
        ]
        works = np.array([work / period for work, _ in sums])
        for cavity, whole in zip(run.station.cavities, run.station.wholes, strict=True):
            beam = (whole.met * complex(whole.voltage.dot(works[whole.modes]))).real
            within = sums[whole.main][1] / period - induced_square.item(whole.main)
            powers = whole.powers(cavity, voltages, currents, beam, within * run.schedule.repeats_every_turn)
            forward = float(powers.forward.sum()) / powers.forward.size
            yield complex(whole.voltage.dot(means[whole.modes])), forward, *powers[1:], beam

    def _tabulate(self) -> None:
        waves, ring = waves_of(self.machine), self.machine.ring
        self._poles, jump, steady = np.array([(w.pole, w.jump, w.steady) for w in waves], complex).T
        self.waves.jump[:], self.waves.steady[:] = jump * ~self.switched_off, steady * ~self.switched_off
        self.waves.decay[:] = np.exp(np.outer(self._poles, self._gaps / ring.rf_frequency))
        self.forces.constant[:] = -ring.loss_voltage


def _feedback_program(machine: Machine, bunches: int) -> Program | None:
    """One filter serves all bunches in turn, as in hardware: a turn's delay is `bunches` samples."""
    if machine.feedback is None:
        return None
    period = machine.ring.revolution_period
    net = sampled(machine.feedback.netlist(), period)
    for step in net.steps:
        if step.law.states and not step.law.transparent:
            raise ValueError(
                f"track: {step.label} has state, which all bunches would share in the bunch-by-bunch "
                "feedback. Keep the memory in Delay or FIR blocks."
            )
    net.elements = [replace(e, time=e.time * bunches) if isinstance(e, Lag) else e for e in net.elements]
    return Program(net, period, list(net.inputs), {}, list(net.outputs.values()))
