"""The state of a run, and its steps."""

import math
from collections.abc import Collection

import numpy as np

from ...blocks.core.arrays import Array, Complex, Real
from ...blocks.core.steady import NoSteadyState
from ..dynamics.stationary.equilibrium import Equilibrium
from ..machine.machine import Machine
from ..machine.parameters import with_parameters
from .beam.bunches import STILL, Bunches
from .beam.grid import Grid, slip
from .beam.macroparticles import Macroparticles
from .beam.rigid import RigidBunches
from .exchange import Leap, Passages, Sources
from .options import PRECISIONS, RIGID_SEED
from .ranks import Ranks
from .rf.disturbances import Disturbances
from .rf.fields import Fields
from .settings import Settings
from .stride import Moves

_RELAXATION_STEPS = 12
"""Anderson's method needs about one for each collective direction in which points are off their rest."""
_STIFFNESS_MEMORY = 16
"""The moves over which a bunch's stiffness is averaged, against shot noise: a period at the longest
stride."""


class Engine:
    """The bunches and the fields. Every rank steps all the fields, and its own bunches.

    Parameters
    ----------
    machine, settings, grid
        What is tracked, and how.
    ranks, threads
        Who shares the work.
    stride
        The turns from one move of the particles to the next.

    Attributes
    ----------
    turn
        The turns that are done.
    changes
        The parameters that events have set, by their full names.
    centroid, length : ndarray, shape (bunches,)
        Those of the equilibrium, in s.
    sources
        Those of the particles where they stand, which is at their next move.
    """

    def __init__(
        self, machine: Machine, settings: Settings, grid: Grid, ranks: Ranks, threads: int, stride: int = 1
    ) -> None:
        self.initial = self.machine = machine
        self.settings, self.grid, self.ranks, self.stride = settings, grid, ranks, stride
        self.buckets, self.turn, self.changes = settings.buckets(machine), 0, dict[str, complex]()
        noise = Disturbances(machine, settings.noise, settings.seed, stride, self.buckets)
        self.fields = Fields(machine, self.buckets, settings.signals_by_station(machine), noise)
        self.sources = Sources.zeros(*self.fields.forces.voltage.shape)
        self._former = Sources.zeros(*self.sources.spectrum.shape) if stride > 1 else self.sources
        self.charges = machine.fill.currents[self.buckets] * machine.ring.revolution_period
        self.centroid, self.length = np.zeros((2, self.buckets.size))
        self._moves = Moves(stride, settings.events)
        own, first = self.buckets[ranks.mine], ranks.mine.start
        self.issued = np.zeros(own.size, np.int64)
        self._energy_gain, self._stiffness, self._greatest_stiffness = np.zeros((3, own.size))
        self.bunches: Bunches
        if settings.particles == 1:
            self.bunches = RigidBunches(machine, grid, own.size, first, settings.rigid_shape == "point")
        else:
            dtype = PRECISIONS[settings.precision]
            self.bunches = Macroparticles(
                machine, grid, own, first, settings.particles, dtype, settings.seed, threads, stride
            )

    @property
    def ahead(self) -> int:
        """The turns by which the particles are ahead of `turn`."""
        return self._moves.around(self.turn)[1] - self.turn

    def start(self, state: Equilibrium, unsettled: Collection[str]) -> None:
        """Match the bunches, fill the cavities and load the delay lines. `unsettled` names unstable
        stations."""
        filled, own = self.machine.fill.buckets, self.buckets[self.ranks.mine]
        self.centroid[:] = np.interp(self.buckets, filled, state.centroid)
        self.length[:] = np.interp(self.buckets, filled, state.bunch_length)
        rows = np.flatnonzero(np.isin(own, filled))
        self.bunches.populate(state, rows, np.searchsorted(filled, own[rows]))
        self.issued[:] = self.bunches.active
        self.survey()
        self.fields.start(self.sources, unsettled)
        if isinstance(self.bunches, RigidBunches):
            self._relax(self.bunches, unsettled)
            self.centroid[:] = self.sources.centroid
            normal = np.random.default_rng(self.settings.seed).standard_normal(self.buckets.size)
            self.shift(RIGID_SEED * self.length * normal, np.zeros(self.buckets.size))
        self.fields.reference[:] = self.centroid

    def start_as(self, twin: "Engine") -> None:
        """Take the state of an engine with the same arguments, which has just started."""
        for arrays in (Engine.shared_state, Engine.own_state):
            for mine, theirs in zip(arrays(self).values(), arrays(twin).values(), strict=True):
                mine[...] = theirs
        self.apply_changes(restoring=True)

    def restart_fields(self, unsettled: Collection[str]) -> None:
        """Put the cavities and loops into the periodic state for the bunches as they stand."""
        switches = {name: (bool(run.closed), bool(run.tripped)) for name, run in self.fields.runs.items()}
        for name in switches:
            self.fields.switch(name, closed=True, tripped=False)
        self.bunches.survey(self.sources)
        self._share()
        self._former.copy_from(self.sources)
        self.fields.start(self.sources, unsettled)
        for name, run in self.fields.runs.items():
            run.point_tables_at(run.schedule.first_sample(self.turn))
            self.fields.switch(name, *switches[name])

    def advance(self, stop: int, measure: bool) -> None:
        """Step until `stop` turns are done. `measure` says that `moments` will then be asked for.

        The force in the turn of a move comes from the sources of that same turn, as with a stride of 1. The
        particles then drift to their next move, and the fields catch up on the sources in between. So the
        beam's response has no added delay.
        """
        ring = self.machine.ring
        damping = 2 * ring.revolution_period / ring.damping_time
        if self.stride == 1:
            self._step_every_turn(stop, measure, Leap(1.0, 1.0, math.exp(-damping), False))
        while self.turn < stop:
            first, (former, move) = self.turn, self._moves.around(self.turn)
            self.turn = min(move, stop - 1)
            turns = Passages(move - first, move - self.turn, move - former)
            self.fields.run(self._former, self.sources, first, turns, self.fields.forces)
            if self.turn + 1 == stop:
                self.fields.keep(self._former, self.sources, turns)
            if self.turn == move:
                span = self._moves.around(move + 1)[1] - move
                leap = Leap(float(span), (turns.span + span) / 2, math.exp(-span * damping), True)
                self._former.copy_from(self.sources)
                self.bunches.move(
                    self.fields.forces, self.sources, leap, move, measure and move + span >= stop
                )
                self._share()
                self._note_forces()
            self.turn += 1

    def moments(self) -> Real:
        """The `BUNCH_RECORDS` of this rank's bunches at the present turn, by (bunch, record)."""
        former, move = self._moves.around(self.turn)
        moments = self.bunches.moments(move - self.turn, move - former)
        moments[:, 2] += self._energy_lag(moments[:, 2])
        return moments

    def coordinates(self, row: int) -> Real:
        """τ in s and δ of one of this rank's bunches at the present turn, by (coordinate, particle)."""
        points = self.bunches.coordinates(row, self.ahead)
        if self.stride > 1 and (count := self.bunches.active[row]):
            points[1] += self._energy_lag(points[1, :count].mean())[row]
        return points

    def greatest_phase_step(self) -> float:
        """The most synchrotron phase in rad that a bunch has passed in a stride. Only rank 0 gets all
        bunches'."""
        return self.stride * math.sqrt(np.nanmax(self.ranks.gathered(self._greatest_stiffness), initial=0))

    def survey(self) -> None:
        """Bring the sources up to date with the particles and their charges."""
        self.bunches.charge(self.charges[self.ranks.mine])
        self.bunches.survey(self.sources)
        self._share()

    def set_charges(self, charges: Real) -> None:
        """Give the bunches new charges in C. Within a stride, the sources at both of its ends are scaled."""
        if self.ahead:
            ratio = np.divide(charges, self.charges, out=np.zeros_like(charges), where=self.charges > 0)
            for sources in (self._former, self.sources):
                sources.spectrum[...] *= ratio
                sources.charge[...] *= ratio
            self.charges[:] = charges
            self.bunches.charge(charges[self.ranks.mine])
        else:
            self.charges[:] = charges
            self.survey()

    def shift(self, times: Real, energies: Real) -> None:
        """Move each bunch in τ, in s, and in relative energy."""
        self.bunches.shift(times[self.ranks.mine], energies[self.ranks.mine])
        self.survey()

    def deform(self, multipoles: Complex) -> None:
        """Kick the bunches as `Bunches.deform` says."""
        mine = self.ranks.mine
        self.bunches.deform(multipoles[mine], self.centroid[mine], self.length[mine])
        self.survey()

    def apply_changes(self, restoring: bool = False) -> None:
        """Take over the `changes`. Only a slow ramp comes within a stride, whose sources then stay as they
        are."""
        self.machine = with_parameters(self.initial, self.changes)
        self.fields.rebuild(self.machine, changing=not restoring)
        self.bunches.rebuild(self.machine)
        if self.ahead or (restoring and self.stride > 1):
            self.bunches.charge(self.charges[self.ranks.mine])
            self.bunches.survey(Sources.zeros(*self.sources.spectrum.shape))
        else:
            self.survey()

    def shared_state(self) -> dict[str, Array]:
        """The arrays that are the same on all ranks. To restore them, fill them and call `apply_changes`."""
        state = {"charges": self.charges, "centroid": self.centroid, "length": self.length}
        for end, sources in (("former", self._former), ("next", self.sources)) if self.stride > 1 else ():
            state |= {f"{end}.{name}": array for name, array in sources._asdict().items()}
        return state | self.fields.state()

    def own_state(self) -> dict[str, Array]:
        """The arrays with a row for each bunch of this rank."""
        names = ("energy_gain", "stiffness", "greatest_stiffness") if self.stride > 1 else ()
        return (
            {"issued": self.issued}
            | {name: getattr(self, f"_{name}") for name in names}
            | self.bunches.state()
        )

    def _step_every_turn(self, stop: int, measure: bool, leap: Leap) -> None:
        """A stride of 1, without the strides' bookkeeping, which is a tenth of a turn of rigid bunches."""
        fields, sources, one_turn = self.fields, self.sources, Passages(0, 0, 1)
        usual = fields.at_centroids if isinstance(self.bunches, RigidBunches) else fields.forces
        for turn in range(self.turn, stop):
            last = turn + 1 == stop
            fields.run(sources, sources, turn, one_turn, forces := fields.forces if last else usual)
            if last:
                fields.keep(sources, sources, one_turn)
            self.bunches.move(forces, sources, leap, turn, measure and last)
            self._share()
            self.turn += 1

    def _share(self) -> None:
        """Give every rank the sources of all bunches, in one message."""
        if self.ranks.size > 1:
            spectrum, centroid, charge = self.sources
            rows = np.ascontiguousarray(np.vstack([centroid, charge, spectrum.real, spectrum.imag]).T)
            self.ranks.share(rows)
            centroid[:], charge[:] = rows.T[:2]
            spectrum.real, spectrum.imag = np.split(rows.T[2:], 2)

    def _note_forces(self) -> None:
        self._energy_gain[:], stiffness = self.bunches.felt()
        self._stiffness += (stiffness - self._stiffness) / _STIFFNESS_MEMORY
        np.fmax(self._greatest_stiffness, self._stiffness, out=self._greatest_stiffness)

    def _energy_lag(self, energies: Real) -> Real:
        """What mean `energies` lack: they have had the force up to mid-drift, and the damping up to its
        end."""
        ring, (former, move) = self.machine.ring, self._moves.around(self.turn)
        undamped = math.expm1(2 * (move - self.turn) * ring.revolution_period / ring.damping_time)
        return self._energy_gain * (self.turn - 0.5 - (former + move) / 2) + undamped * energies

    def _relax(self, bunches: RigidBunches, unsettled: Collection[str]) -> None:
        """Points rest beside the centroids of real bunches. Anderson's method finds where, if nearby."""
        stiffness = (slip(self.machine) * self.machine.ring.energy_spread / self.length) ** 2
        places, moves, mine = [], [], self.ranks.mine

        def place(times: Real) -> None:
            bunches.tau[: bunches.rows], bunches.speed[:], bunches.active[:] = times[mine], 0, self.issued
            self.survey()
            self.fields.start(self.sources, unsettled)

        while True:
            places.append(self.sources.centroid.copy())
            bunches.move(self.fields.forces, self.sources, STILL, 0, False)
            self._share()
            moves.append((self.sources.centroid - places[-1]) / stiffness)
            if len(moves) == _RELAXATION_STEPS or (abs(moves[-1]) < RIGID_SEED / 10 * self.length).all():
                break
            tried, found = np.diff(places, axis=0).T, np.diff(moves, axis=0).T
            following = places[-1] + moves[-1] - (tried + found) @ np.linalg.lstsq(found, moves[-1], 1e-10)[0]
            try:
                place(following.clip(self.centroid - self.length, self.centroid + self.length))
            except NoSteadyState:  # A generator that clips has no rest there.
                break
        place(places[int(np.argmin([abs(move).max() for move in moves]))])
