"""Bunches of one particle each, which need no grid: points, or rigid copies of the equilibrium profile.

Nearly all of the work is exp(pτ) for each wave and bunch. The library's exponential takes one number at a
time, so it is done here on SIMD lanes: a Taylor series of a small fraction of the argument, which is then
squared until the argument is whole.
"""

import math
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.machine import Machine
from ...machine.wakes import waves_of
from ...simulation.compiling import kernel, part
from ...simulation.internals.calls import Direct
from ...simulation.internals.lanes import WIDTH, load, spread, store
from ..exchange import Forces, Leap, Sources
from .bunches import NO_FORCES, STILL, Bunches
from .grid import REACH, Grid, slip, smoothed_wake

_SERIES_RADIUS, _TAYLOR_TERMS = 0.15, 11
"""The series leaves out 0.15¹¹/11!, which is below the rounding of double precision."""
_BATCH = 2 * WIDTH
"""Bunches whose series are summed side by side. With fewer, each step would wait for the one before."""
_PROFILE_NODES = 64
"""Steps in half of the widest equilibrium profile, which is about ten to its rms length."""


class Rigid(NamedTuple):
    """The bunches of one rank. `width` is their number, rounded up to whole batches.

    Parameters
    ----------
    tau : shape (width,)
        The centroid in s.
    speed, voltage, charge, active, own_loss : shape (rows,)
        The change of τ in a turn; the last energy gain in V; the charge in C; 0 if lost, else 1; and the mean
        voltage that the bunch loses to each coulomb of itself.
    series, squarings : shapes (waves, terms) and (waves,)
        The Taylor coefficients of exp(pτ / 2^squarings), highest first.
    waves : shape (waves, 3, width)
        Re and Im of ⟨exp(pτ)⟩ at the present positions, and 1 / |exp(p centroid)|².
    shape : shape (waves, 2, width)
        Re and Im of ⟨exp(p (τ - centroid))⟩.
    origin, reach
        A bunch is lost at `reach` s from `origin`.
    kick_scale
        The change of `speed` for each volt.
    first_bunch
        The place of row 0 among the bunches of all ranks.
    """

    tau: Real
    speed: Real
    voltage: Real
    charge: Real
    active: Integers
    own_loss: Real
    series: Complex
    squarings: Integers
    waves: Real
    shape: Real
    origin: float
    reach: float
    kick_scale: float
    first_bunch: int


@kernel
def advance(rigid: Rigid, forces: Forces, sources: Sources, leap: Leap, move: bool) -> None:
    """Make a `leap` if `move`; in any case write the new `sources`."""
    tau, speed, voltage, active = rigid.tau, rigid.speed, rigid.voltage, rigid.active
    rows, first = np.uint64(len(speed)), np.uint64(rigid.first_bunch)
    if move:
        for row in range(rows):
            voltage[row] = forces.constant[first + row] - rigid.charge[row] * rigid.own_loss[row]
        for wave in range(len(rigid.series)):
            _add_force(rigid, wave, forces)
        for row in range(rows):
            kick = voltage[row] * (rigid.kick_scale * leap.kick_turns)
            if leap.split:
                kicked = speed[row] + kick
                moved, drift = kicked * leap.retention, kicked * (1 + leap.retention) * (0.5 * leap.turns)
            else:
                moved = drift = speed[row] * leap.retention + kick
            speed[row], tau[row] = moved * active[row], tau[row] + drift * active[row]
    for row in range(rows):
        if not -rigid.reach < tau[row] - rigid.origin < rigid.reach:
            active[row], tau[row], speed[row] = 0, rigid.origin, 0
    for row in range(rows):
        sources.centroid[first + row], sources.charge[first + row] = tau[row], rigid.charge[row] * active[row]
    for wave in range(len(rigid.series)):
        _exponentials(rigid, wave)
        _write_spectrum(rigid, wave, sources)


@part
def _add_force(rigid: Rigid, wave: int, forces: Forces) -> None:
    """Add Re[(voltage + slope τ) ⟨exp(pτ)⟩]."""
    real, imaginary, first = rigid.waves[wave, 0], rigid.waves[wave, 1], np.uint64(rigid.first_bunch)
    phasors, slopes = forces.voltage[wave], forces.slope[wave]
    for row in range(np.uint64(len(rigid.speed))):
        phasor, slope, tau = phasors[first + row], slopes[first + row], rigid.tau[row]
        cosine, sine = phasor.real + slope.real * tau, phasor.imag + slope.imag * tau
        rigid.voltage[row] += cosine * real[row] - sine * imaginary[row]


@part
def _write_spectrum(rigid: Rigid, wave: int, sources: Sources) -> None:
    """q ⟨exp(-pτ)⟩ is q conj⟨exp(pτ)⟩ / |exp(p centroid)|², as a wave hardly decays within a bunch."""
    real, imaginary, scale = rigid.waves[wave, 0], rigid.waves[wave, 1], rigid.waves[wave, 2]
    spectrum, first = sources.spectrum[wave], np.uint64(rigid.first_bunch)
    for row in range(np.uint64(len(rigid.speed))):
        size = sources.charge[first + row] * scale[row]
        spectrum[first + row] = complex(size * real[row], -size * imaginary[row])


@part
def _exponentials(rigid: Rigid, wave: int) -> None:
    """Fill `rigid.waves[wave]`. a + ib and c + id are the exponentials of a batch's two lanes."""
    count, series = rigid.tau.size, rigid.series[wave]
    for at in range(0, count, _BATCH):
        one, other = load(rigid.tau, at), load(rigid.tau, at + WIDTH)
        a = b = c = d = spread(0, one)
        for term in range(_TAYLOR_TERMS):
            a, b = a * one + series[term].real, b * one + series[term].imag
            c, d = c * other + series[term].real, d * other + series[term].imag
        for _ in range(rigid.squarings[wave]):
            a, b, c, d = a * a - b * b, (a + a) * b, c * c - d * d, (c + c) * d
        for place, real, imaginary in ((at, a, b), (at + WIDTH, c, d)):
            even = load(rigid.shape, 2 * wave * count + place)
            odd = load(rigid.shape, (2 * wave + 1) * count + place)
            store(rigid.waves, 3 * wave * count + place, real * even - imaginary * odd)
            store(rigid.waves, (3 * wave + 1) * count + place, real * odd + imaginary * even)
            store(rigid.waves, (3 * wave + 2) * count + place, 1 / (real * real + imaginary * imaginary))


class RigidBunches(Bunches):
    """`rows` bunches, from the bunch `first_bunch` of the whole beam, that are `points` or keep their
    profile.

    A point has no finite short-range wake, so that loss is always the equilibrium profile's.
    """

    def __init__(self, machine: Machine, grid: Grid, rows: int, first_bunch: int, points: bool) -> None:
        self.grid, self.points, self.rows, self.first_bunch = grid, points, rows, first_bunch
        width, waves = -(-rows // _BATCH) * _BATCH, len(waves_of(machine))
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
        squarings = np.ceil(np.log2(np.maximum(largest / _SERIES_RADIUS, 1))).astype(np.int64)
        powers = np.arange(_TAYLOR_TERMS)[::-1]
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
        self.tau[: self.rows] += length * multipoles[:, 1].real
        self.speed -= abs(self._slip) * self._spread * multipoles[:, 1].imag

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
