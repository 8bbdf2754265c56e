"""Bunches of one particle each, which need no grid: points, or rigid copies of the equilibrium profile.

Nearly all of the work is exp(pτ) for each wave and bunch. The library's exponential takes one number at a
time, so it is done here on SIMD lanes: a Taylor series of a small fraction of the argument, which is then
squared until the argument is whole. Stations at one harmonic have nearly the same p. So that is done only for
the first of them, their leader, and the others multiply its result by a short series of the difference.
"""

import math
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Array, Complex, Integers, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.machine import Machine
from ...machine.wakes import waves_of
from ...simulation.compiling import aligned, kernel, part
from ...simulation.internals.calls import Direct
from ...simulation.internals.lanes import (
    WIDTH,
    Vector,
    load,
    load_complex,
    product_added,
    spread,
    store,
    store_complex,
)
from ..exchange import Forces, Leap, Sources
from .bunches import NO_FORCES, STILL, Bunches
from .grid import REACH, Grid, slip, smoothed_wake

_SERIES_RADIUS, _TAYLOR_TERMS = 0.15, 11
"""The series leaves out 0.15¹¹/11!, which is below the rounding of double precision."""
_NEAR_RADIUS, _NEAR_TERMS = 1.5e-3, 5
"""The same for the difference from a leader. At 500 MHz it covers detunings within about 100 kHz."""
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
    voltage, slope, live_charge : shape (width,)
        The last energy gain in V; its slope in V/s, if that leap was split; and the charge in C, 0 if lost.
    speed, charge, active, own_loss : shape (rows,)
        The change of τ in a turn; the charge in C; 0 if lost, else 1; and the mean voltage that the bunch
        loses to each coulomb of itself.
    series, squarings : shapes (leaders, terms) and (leaders,)
        The Taylor coefficients of exp(pτ / 2^squarings), highest first.
    exponentials : shape (leaders, 2, width)
        Re and Im of exp(pτ) at the present positions.
    exponent, leader, near : shapes (waves,), (waves,) and (waves, terms)
        Each wave's p, its leader, and the Taylor coefficients of exp((p - the leader's p) τ), highest first.
    shape : shape (waves, 2, width)
        Re and Im of ⟨exp(p (τ - centroid))⟩. It is empty for points.
    origin, reach
        A bunch is lost at `reach` s from `origin`.
    kick_scale
        The change of `speed` for each volt.
    first_bunch
        The place of row 0 among the bunches of all ranks.
    """

    tau: Real
    voltage: Real
    slope: Real
    live_charge: Real
    speed: Real
    charge: Real
    active: Integers
    own_loss: Real
    series: Complex
    squarings: Integers
    exponentials: Real
    exponent: Complex
    leader: Integers
    near: Complex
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
            rigid.slope[row] = 0
        for wave in range(len(rigid.leader)):
            _add_force(rigid, wave, forces, leap.split)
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
        rigid.live_charge[row] = rigid.charge[row] * active[row]
        sources.centroid[first + row], sources.charge[first + row] = tau[row], rigid.live_charge[row]
    for leader in range(len(rigid.series)):
        _exponentials(rigid, leader)
    for wave in range(len(rigid.leader)):
        _write_spectrum(rigid, wave, sources)


@part
def _add_force(rigid: Rigid, wave: int, forces: Forces, with_slope: bool) -> None:
    """Add Re[(voltage + slope τ) ⟨exp(pτ)⟩], and to the slope Re[p voltage ⟨exp(pτ)⟩]."""
    rows, first = len(rigid.speed), wave * forces.voltage.shape[1] + rigid.first_bunch
    p, leader, near = rigid.exponent[wave], rigid.leader[wave], _near_series(rigid, wave)
    for at in range(0, rows, WIDTH):
        tau, (real, imaginary, _) = load(rigid.tau, at), _form_factor(rigid, wave, leader, near, at)
        a, b = load_complex(forces.voltage, first + at, rows - at)
        if with_slope:
            slope = (a * p.real - b * p.imag) * real - (a * p.imag + b * p.real) * imaginary
            store(rigid.slope, at, load(rigid.slope, at) + slope)
        if len(forces.slope):
            # It must be rounded as the stations round it, or the turns that are recorded would show.
            c, d = load_complex(forces.slope, first + at, rows - at)
            a, b = product_added(a, c, tau), product_added(b, d, tau)
        store(
            rigid.voltage,
            at,
            product_added(product_added(load(rigid.voltage, at), a, real), 0 - b, imaginary),
        )


@part
def _write_spectrum(rigid: Rigid, wave: int, sources: Sources) -> None:
    """q ⟨exp(-pτ)⟩ is q conj⟨exp(pτ)⟩ / |exp(p centroid)|², as a wave hardly decays within a bunch."""
    rows, first = len(rigid.speed), wave * sources.spectrum.shape[1] + rigid.first_bunch
    leader, near = rigid.leader[wave], _near_series(rigid, wave)
    for at in range(0, rows, WIDTH):
        real, imaginary, squared = _form_factor(rigid, wave, leader, near, at)
        size = load(rigid.live_charge, at) / squared
        store_complex(sources.spectrum, first + at, rows - at, (size * real, (0 - size) * imaginary))


@part
def _near_series(rigid: Rigid, wave: int) -> tuple[complex, ...]:
    """As a tuple, which stays in registers."""
    near = rigid.near
    return near[wave, 0], near[wave, 1], near[wave, 2], near[wave, 3], near[wave, 4]


@part
def _form_factor(
    rigid: Rigid, wave: int, leader: int, near: tuple[complex, ...], at: int
) -> tuple[Vector, Vector, Vector]:
    """Re and Im of ⟨exp(pτ)⟩, and |exp(p centroid)|², for the bunches from `at`.

    With many stations, working it out twice in a turn is faster than fetching it from memory.
    """
    tau, count = load(rigid.tau, at), rigid.tau.size
    a, b = spread(near[0].real, tau), spread(near[0].imag, tau)
    for term in near[1:]:
        a, b = a * tau + term.real, b * tau + term.imag
    c, d = (
        load(rigid.exponentials, 2 * leader * count + at),
        load(rigid.exponentials, (2 * leader + 1) * count + at),
    )
    real, imaginary = a * c - b * d, a * d + b * c
    squared = real * real + imaginary * imaginary
    if not rigid.shape.size:
        return real, imaginary, squared
    even, odd = load(rigid.shape, 2 * wave * count + at), load(rigid.shape, (2 * wave + 1) * count + at)
    return real * even - imaginary * odd, real * odd + imaginary * even, squared


@part
def _exponentials(rigid: Rigid, leader: int) -> None:
    """Fill `rigid.exponentials[leader]`. a + ib and c + id are those of a batch's two vectors."""
    count, series = rigid.tau.size, rigid.series[leader]
    for at in range(0, count, _BATCH):
        one, other = load(rigid.tau, at), load(rigid.tau, at + WIDTH)
        a = b = c = d = spread(0, one)
        for term in range(_TAYLOR_TERMS):
            a, b = a * one + series[term].real, b * one + series[term].imag
            c, d = c * other + series[term].real, d * other + series[term].imag
        for _ in range(rigid.squarings[leader]):
            a, b, c, d = a * a - b * b, (a + a) * b, c * c - d * d, (c + c) * d
        for place, real, imaginary in ((at, a, b), (at + WIDTH, c, d)):
            store(rigid.exponentials, 2 * leader * count + place, real)
            store(rigid.exponentials, (2 * leader + 1) * count + place, imaginary)


def _taylor(exponents: Complex, terms: int) -> Complex:
    """The coefficients of exp(pτ) for each of the `exponents` p, highest first."""
    powers = np.arange(terms)[::-1]
    return (exponents[:, None] ** powers / [math.factorial(k) for k in powers]).astype(complex)


def _leaders(exponents: Complex, radius: float) -> tuple[Complex, Integers]:
    """Some of the `exponents`, and for each one the place among those of one that is within `radius`."""
    leaders, places = list[complex](), list[int]()
    for exponent in exponents.tolist():
        places.append(next((k for k, p in enumerate(leaders) if abs(exponent - p) <= radius), len(leaders)))
        leaders += [exponent] * (places[-1] == len(leaders))
    return np.array(leaders, complex), np.array(places, np.int64)


class RigidBunches(Bunches):
    """`rows` bunches, from the bunch `first_bunch` of the whole beam, that are `points` or keep their
    profile.

    A point has no finite short-range wake, so that loss is always the equilibrium profile's.
    """

    def __init__(self, machine: Machine, grid: Grid, rows: int, first_bunch: int, points: bool) -> None:
        self.grid, self.points, self.rows, self.first_bunch = grid, points, rows, first_bunch
        width, waves = -(-rows // _BATCH) * _BATCH, len(waves_of(machine))
        self.tau, self._voltage, self._slope, self._live_charge = aligned((4, width), float)
        self.tau[:], self.speed, self.charges = grid.origin, np.zeros(rows), np.zeros(rows)
        self.active, self.length = np.zeros(rows, np.int64), np.zeros(rows)
        self.shape: Complex = np.ones((rows, waves), complex)
        self.profile_loss, self._advance = np.zeros(rows), Direct(advance)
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
        furthest = abs(self.grid.origin) + reach
        leaders, leader = _leaders(exponents, _NEAR_RADIUS / furthest)
        squarings = np.ceil(np.log2(np.maximum(abs(leaders) * furthest / _SERIES_RADIUS, 1))).astype(np.int64)
        own_loss = (
            self.profile_loss - (abs(self.shape) ** 2 * [wave.jump.real for wave in waves]).sum(axis=1) / 2
        )
        shape = aligned((len(waves), 2, self.tau.size), float)
        shape[:, 0, : self.rows], shape[:, 1, : self.rows] = self.shape.real.T, self.shape.imag.T
        self.kernel_data = Rigid(
            tau=self.tau,
            speed=self.speed,
            voltage=self._voltage,
            slope=self._slope,
            live_charge=self._live_charge,
            charge=self.charges,
            active=self.active,
            own_loss=own_loss,
            series=_taylor(leaders / 2.0**squarings, _TAYLOR_TERMS),
            squarings=squarings,
            exponentials=aligned((leaders.size, 2, self.tau.size), float),
            exponent=exponents.astype(complex),
            leader=leader,
            near=_taylor(exponents - leaders[leader], _NEAR_TERMS),
            shape=shape[:0] if self.points else shape,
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
        self._advance(self.kernel_data, forces, sources, leap, True)

    def felt(self) -> tuple[Real, Real]:
        voltage, slope, scale = (
            self._voltage[: self.rows],
            self._slope[: self.rows],
            self.kernel_data.kick_scale,
        )
        return voltage * (scale / self._slip), abs(slope * scale) * self.active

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
