"""Bunches of one particle each: points, or rigid copies of the equilibrium profile."""

import math

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.machine import Machine
from ...machine.wakes import waves_of
from ...simulation.internals.calls import Direct
from ..exchange import Forces, Leap, Sources
from .bunches import NO_FORCES, STILL, Bunches
from .grid import REACH, Grid, slip, smoothed_wake
from .rigid_kernels import BATCH, SERIES_RADIUS, TAYLOR_TERMS, Rigid, advance

_PROFILE_NODES = 64
"""Steps in half of the widest equilibrium profile, which is about ten to its rms length."""


class RigidBunches(Bunches):
    """`rows` bunches, from the bunch `first_bunch` of the whole beam, that are `points` or keep their
    profile.

    A point has no finite short-range wake, so that loss is always the equilibrium profile's.
    """

    def __init__(self, machine: Machine, grid: Grid, rows: int, first_bunch: int, points: bool) -> None:
        self.grid, self.points, self.rows, self.first_bunch = grid, points, rows, first_bunch
        width, waves = -(-rows // BATCH) * BATCH, len(waves_of(machine))
        self.tau, self.speed, self.charges = np.full(width, grid.origin), np.zeros(rows), np.zeros(rows)
        self.active, self.length = np.zeros(rows, np.int64), np.zeros(rows)
        self.shape: Complex = np.ones((rows, waves), complex)
        self.profile_loss, self._voltage, self._stiffness = np.zeros((3, rows))
        self._waves, self._advance = np.zeros((waves, 3, width)), Direct(advance)
        self.rebuild(machine)

    def populate(self, state: Equilibrium, rows: Integers, among: Integers) -> None:
        machine, waves = state.machine, waves_of(state.machine)
        distinct = 1 if machine.fill.is_uniform else machine.fill.bunches
        step = float(np.ptp(state.tau[:distinct], axis=1).max()) / (2 * _PROFILE_NODES)
        offsets = step * np.arange(-2 * _PROFILE_NODES, 2 * _PROFILE_NODES + 1)
        shares = np.array(
            [
                np.interp(offsets + state.centroid[b], state.tau[b], state.profile[b], 0, 0)
                for b in range(distinct)
            ]
        )
        shares /= shares.sum(axis=1, keepdims=True)
        shape = shares @ np.exp(np.outer(offsets, [wave.exponent for wave in waves]))
        lags = np.subtract.outer(np.arange(offsets.size), np.arange(offsets.size)) + offsets.size
        loss = ((shares @ smoothed_wake(machine, step, offsets.size)[lags]) * shares).sum(axis=1)
        loss += (abs(shape) ** 2 @ [wave.jump for wave in waves]).real / 2
        self.profile_loss[:] = loss[0]
        self.profile_loss[rows] = loss[among % distinct]
        if not self.points:
            self.shape[:], self.length[:] = shape[0], state.bunch_length[0]
            self.shape[rows], self.length[rows] = shape[among % distinct], state.bunch_length[among]
        self.tau[rows], self.active[rows] = state.centroid[among], 1
        self.rebuild(machine)

    def state(self) -> dict[str, Array]:
        names = ("speed", "active", "length", "shape", "profile_loss")
        return {"tau": self.tau[: self.rows]} | {name: getattr(self, name) for name in names}

    def rebuild(self, machine: Machine) -> None:
        waves, reach, self._slip = waves_of(machine), REACH / machine.ring.rf_frequency, slip(machine)
        self._spread = machine.ring.energy_spread
        exponents = np.array([wave.exponent for wave in waves])
        largest = abs(exponents) * (abs(self.grid.origin) + reach)
        squarings = np.ceil(np.log2(np.maximum(largest / SERIES_RADIUS, 1))).astype(np.int64)
        powers = np.arange(TAYLOR_TERMS)[::-1]
        series = (exponents / 2.0**squarings)[:, None] ** powers / [math.factorial(k) for k in powers]
        own_loss = (
            self.profile_loss - (abs(self.shape) ** 2 * [wave.jump.real for wave in waves]).sum(axis=1) / 2
        )
        shape = np.zeros((len(waves), 2, self.tau.size))
        shape[:, 0, : self.rows], shape[:, 1, : self.rows] = self.shape.real.T, self.shape.imag.T
        self._exponents = exponents
        self.kernel_data = Rigid(
            tau=self.tau,
            speed=self.speed,
            voltage=self._voltage,
            charge=self.charges,
            active=self.active,
            own_loss=own_loss,
            series=series.astype(complex),
            squarings=squarings,
            waves=self._waves,
            shape=shape,
            origin=self.grid.origin,
            reach=reach,
            kick_scale=self._slip / machine.ring.energy_voltage,
            first_bunch=self.first_bunch,
        )

    def charge(self, charges: Real) -> None:
        self.charges[:] = charges

    def survey(self, sources: Sources) -> None:
        self._advance(self.kernel_data, NO_FORCES, sources, STILL, False)

    def move(self, forces: Forces, sources: Sources, leap: Leap, turn: int, measure: bool) -> None:
        if leap.split:
            own, waves = slice(self.first_bunch, self.first_bunch + self.rows), self._waves[..., : self.rows]
            slopes = self._exponents[:, None] * forces.voltage[:, own]
            slope = (slopes.real * waves[:, 0] - slopes.imag * waves[:, 1]).sum(axis=0)
            self._stiffness = abs(slope * self.kernel_data.kick_scale)
        self._advance(self.kernel_data, forces, sources, leap, True)

    def felt(self) -> tuple[Real, Real]:
        return self._voltage * (self.kernel_data.kick_scale / self._slip), self._stiffness * self.active

    def moments(self, ahead: int = 0, span: int = 1) -> Real:
        result = np.zeros((4, self.rows))
        result[:3] = self.tau[: self.rows] - ahead * self.speed, self.length, self.speed / self._slip
        result[:, self.active == 0] = np.nan
        return result.T

    def shift(self, times: Real, energies: Real) -> None:
        self.tau[: self.rows] += times
        self.speed += energies * self._slip

    def deform(self, multipoles: Complex, centroid: Real, length: Real) -> None:
        self.tau[: self.rows] += length * multipoles[:, 0].real
        self.speed -= abs(self._slip) * self._spread * multipoles[:, 0].imag

    def multipoles(self, centroid: Real, length: Real) -> Real:
        tau, _, energy, _ = self.moments().T
        return np.stack([energy / self._spread, (tau - centroid) / length], axis=1)

    def inject(self, row: int, share: float, place: tuple[float, float, float], turn: int) -> None:
        self.tau[row] += share * (place[0] - self.tau[row])
        self.speed[row] += share * (place[2] * self._slip - self.speed[row])
        self.active[row] = 1

    def coordinates(self, row: int, ahead: int) -> Real:
        place = np.array([[self.tau[row] - ahead * self.speed[row]], [self.speed[row] / self._slip]])
        return place * (1 if self.active[row] else np.nan)
