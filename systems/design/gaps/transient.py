"""A quick model of the transient: what a generator's current does to the voltage and to the bunches.

The bunches keep the shapes of an equilibrium, and shift until each regains its loss from all stations. The
model only has to lead from one equilibrium towards the next, so its errors cost steps and not accuracy.

From its slopes, `flattest_demand` finds the current that keeps the voltage flattest without passing a limit.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Complex, Integers, Real
from ...dynamics.stationary.equilibrium import Equilibrium
from ...dynamics.stationary.loop_lines import table_voltage
from ...machine.beam_impedance import BeamImpedance
from ...machine.operating_point import mean_voltage
from ...machine.station.station import Station
from .period import Period

_TOLERANCE = 1e-7
"""In rad of the RF: a thousand times below what the equilibria have to agree to."""
_SPRINGS = (0, 0.3, 1, 3)
"""As shares of the stiffness of a bunch's own well."""
_NEWTON_STEPS = 20
"""It takes under ten where it converges."""
_EVEN_STEPS, _JUMPS, _GROUPS = 192, 128, 512
"""The current is constant on even steps of the period, which are cut again at the greatest jumps of the fill.
The bunches are taken in groups. The matrices then have under 1000 rows, however large the ring."""
_DIFFERENCE = 1e-6
"""In rad, and as a share of the limit: the step of the slopes, whose error is as small."""
_MEAN_WEIGHT, _SMOOTHING = 1e3, 1e-3
"""Against the flatness: the first holds the mean voltage, and the second settles what no bunch feels."""
_BARRIER_GAP, _LEAST_GAP = 1e-4, 1e-14
"""The search ends within this share of the least sum of squares, or at the rounding of the first."""
_BARRIER_STEPS = 50
"""Newton steps for each height of the barrier, where about five are needed."""


class Loading(NamedTuple):
    """The station's `form_factor` and `voltage` in V at each bunch, and the `demand` in A in each sample.

    The demand is the generator's current before its bandwidth acts, which is where its limit is.
    """

    form_factor: Complex
    voltage: Complex
    demand: Complex


class Transient:
    """One `period` of the fill, about the equilibrium `state`.

    Parameters
    ----------
    period
        With the station that is designed for.
    state
        An equilibrium of the machine, with any tables in that station.
    demand
        The station's in that equilibrium, in A; None if an ideal station stands in for it there.

    Attributes
    ----------
    present
        The beam of `state`.
    """

    def __init__(self, period: Period, state: Equilibrium, demand: Complex | None) -> None:
        self.period, self.state = period, state
        machine, station, bunches = state.machine, period.station, period.buckets.size
        self._others = [
            (other, *self._response(other))
            for name, other in machine.stations.items()
            if name != station.name
        ]
        self._factors = {name: factor[:bunches] for name, factor in state.form_factor.items()}
        factor = self._factors[station.name]
        if demand is None:
            self.present = Loading(factor, np.full(bunches, period.held), period.flat_voltage_demand(factor))
        else:
            self.present = Loading(factor, period.voltage(demand, factor)[period.slot], demand)
        self._gain = self._gains(self.present, np.zeros(bunches))
        # In V/rad, how fast the gain falls across a well that would give each bunch its length.
        ring = machine.ring
        width = ring.energy_slip * ring.energy_spread**2 * ring.energy_voltage * ring.revolution_period
        self._stiffness = width / (2 * np.pi * ring.rf_frequency * state.bunch_length[:bunches] ** 2)

    def moved(self, demand: Complex, shifts: Real) -> tuple[Loading, Real]:
        """The beam with this `demand` and these `shifts` in rad of the RF, and how far each is off its rest.

        The demand's mean is replaced by the one that holds the set point.
        """
        factor = self._shifted(self.period.station, shifts)
        demand = demand - demand.mean() + self.period.mean_demand(factor)
        beam = Loading(factor, self.period.voltage(demand, factor)[self.period.slot], demand)
        return beam, (self._gains(beam, shifts) - self._gain) / self._stiffness

    def at_rest(self, demand: Callable[[Complex], Complex]) -> Loading:
        """The beam at rest with the `demand` that is given as a function of the form factors.

        Where the model has no rest, a spring ties each bunch to its present place. That shortens the step to
        the next equilibrium, and has no force left when the steps have converged.
        """

        def moved(shifts: Real) -> tuple[Loading, Real]:
            return self.moved(demand(self._shifted(self.period.station, shifts)), shifts)

        for spring in _SPRINGS:
            with contextlib.suppress(NoRest):
                start = np.zeros(self.period.buckets.size)
                return moved(_root(lambda shifts, k=spring: moved(shifts)[1] - k * shifts, start))[0]
        raise NoRest

    def with_flat_voltage(self) -> Loading:
        """The beam at rest with the demand that gives every bunch the same voltage."""
        return self.at_rest(self.period.flat_voltage_demand)

    def with_steered_power(self) -> Loading:
        """The beam at rest with a demand of constant size, which has the phase of that for a flat voltage."""

        def demand(factor: Complex) -> Complex:
            needed = self.period.flat_voltage_demand(factor)
            turning = np.exp(1j * np.angle(needed))
            return needed.mean() * turning / turning.mean()

        return self.at_rest(demand)

    def with_least_power(self) -> Loading:
        """The beam at rest with a demand of constant size, which turns with the cavity's voltage."""
        period, bunches = self.period, self.period.buckets.size

        def phases(demand: Complex, factor: Complex) -> Real:
            turned = period.voltage(demand, factor) * period.held.conjugate()
            return np.angle(period.in_samples(turned))

        def moved(unknowns: Real) -> tuple[Loading, Real]:
            shifts, turning = unknowns[:bunches], np.exp(1j * unknowns[bunches:])
            mean = period.mean_demand(self._shifted(period.station, shifts))
            beam, off = self.moved(mean * turning / turning.mean(), shifts)
            return beam, np.append(off, phases(beam.demand, beam.form_factor) - unknowns[bunches:])

        start = np.append(np.zeros(bunches), phases(self.present.demand, self.present.form_factor))
        return moved(_root(lambda unknowns: moved(unknowns)[1], start))[0]

    def _shifted(self, station: Station, shifts: Real) -> Complex:
        return self._factors[station.name] * np.exp(-1j * self.state.machine.harmonic(station) * shifts)

    def _gains(self, beam: Loading, shifts: Real) -> Real:
        """What each bunch gains from all stations in a turn, in V."""
        gains = (beam.voltage * beam.form_factor.conj()).real
        for station, drive, direct, mirror in self._others:
            factor = self._shifted(station, shifts)
            lines = self.period.beam_lines(factor)
            induced = direct * lines + mirror * np.roll(lines[::-1], 1).conj()
            gains += ((drive + np.fft.ifft(induced, norm="forward")[self.period.slot]) * factor.conj()).real
        return gains

    def _response(self, station: Station) -> tuple[Complex, Complex, Complex]:
        """Another station's voltage at the bunches without beam, and its direct and mirror impedance."""
        period, current = self.period, self.state.stations[station.name].beam_current
        constant, *steady = mean_voltage(station, current)
        impedance, drive = BeamImpedance(station, current), np.full(period.buckets.size, constant)
        s = period.slot_lines[1:]
        direct, mirror = period.impedance_at_slots(station), np.zeros(period.slots, complex)
        if station.kind != "ideal":
            drive += table_voltage(station, self.state.machine.ring, period.length, current, period.buckets)
        if station.has_feedback and s.size:
            closed, mirror[1:] = impedance(s)
            direct[1:] += closed - impedance.open_loop(s)
        direct[0], mirror[0] = direct[0] - impedance.open_loop(0) + steady[0], steady[1]
        return drive, direct, mirror


class NoRest(ValueError):
    """The bunches find no rest with the current that was tried."""


def _root(residual: Callable[[Real], Real], start: Real) -> Real:
    from scipy.optimize import NoConvergence, newton_krylov

    if abs(residual(start)).max() <= _TOLERANCE:
        return start
    try:
        return np.asarray(
            newton_krylov(residual, start, f_tol=_TOLERANCE, maxiter=_NEWTON_STEPS, inner_maxiter=60)
        )
    except (NoConvergence, ValueError):
        raise NoRest from None


def unevenness(transient: Transient) -> float:
    """The rms distance in V of the bunches' voltage from the set point, weighted by their charge."""
    period, beam = transient.period, transient.present
    return float(np.sqrt(period.shares @ abs(beam.voltage - period.held) ** 2))


def flattest_demand(transient: Transient, limit: float, edges: Integers) -> Complex:
    """The demand of at most `limit` in A with the least `unevenness`, if the bunches follow it linearly.

    It is constant from each of the samples `edges` to the next.
    """
    period, present = transient.period, transient.present
    widths = np.diff(edges, append=period.samples)
    step = np.arange(edges.size).repeat(widths)
    _, group = np.unique(period.slot * _GROUPS // period.slots, return_inverse=True)
    members, weights = np.bincount(group), np.sqrt(np.bincount(group, period.shares))
    start = np.add.reduceat(present.demand, edges) / widths / limit

    def outcome(unknowns: Real) -> Real:
        """Each group's distance from its rest, its voltage's error, and the mean demand's error."""
        demand = unknowns[: 2 * edges.size].view(complex)[step]
        beam, off = transient.moved(np.asarray(limit * demand, complex), unknowns[2 * edges.size :][group])
        error = beam.voltage - period.held
        errors = [np.bincount(group, part) * weights / members for part in (error.real, error.imag)]
        mean = demand.mean() - beam.demand.mean() / limit
        return np.concatenate([np.bincount(group, off) / members, *errors, [mean.real, mean.imag]])

    origin = np.append(start.view(float), np.zeros(members.size))
    value = outcome(origin)
    slopes = [(outcome(origin + _DIFFERENCE * unit) - value) / _DIFFERENCE for unit in np.eye(origin.size)]
    by_demand, by_shift = np.split(np.array(slopes).T, [2 * edges.size], axis=1)
    # The last column is the outcome for no demand at all. The shifts are those that bring each group to rest.
    linear, rest = np.column_stack([by_demand, value - by_demand @ start.view(float)]), slice(members.size)
    linear = (linear - by_shift @ np.linalg.solve(by_shift[rest], linear[rest]))[members.size :]
    scale = float(np.linalg.norm(linear[:-2, :-1])) or 1.0
    linear[:-2] /= scale
    linear[-2:] *= _MEAN_WEIGHT
    pull = _SMOOTHING * np.sqrt(widths / period.samples).repeat(2)
    wanted = np.add.reduceat(period.flat_voltage_demand(present.form_factor), edges) / widths / limit
    matrix = np.vstack([linear[:, :-1], np.diag(pull)])
    return limit * least_squares_in_disks(matrix, np.append(-linear[:, -1], pull * wanted.view(float)))[step]


def step_edges(flat_demand: Complex) -> Integers:
    """The samples at which a limited demand may change, from the demand that would be needed."""
    size = flat_demand.size
    if size <= _EVEN_STEPS + _JUMPS:
        return np.arange(size)
    jumps = np.argsort(-abs(flat_demand - np.roll(flat_demand, 1)), kind="stable")[:_JUMPS]
    return np.union1d(np.arange(_EVEN_STEPS) * size // _EVEN_STEPS, jumps)


def least_squares_in_disks(matrix: Real, target: Real) -> Complex:
    """The complex z within the unit circle with the least |matrix x - target|² for x = Re z₀, Im z₀, ...

    The problem is convex. This is Newton's method under a logarithmic barrier that is lowered step by step.
    """
    from scipy.linalg import cho_factor, cho_solve

    gram, x = matrix.T @ matrix, np.zeros(matrix.shape[1])
    count, pairs = x.size // 2, np.arange(x.size).reshape(-1, 2)

    def room(x: Real) -> Real:
        return 1 - (x[pairs] ** 2).sum(axis=1)

    def squares(x: Real) -> float:
        return float(np.sum((matrix @ x - target) ** 2))

    def cost(x: Real, height: float) -> float:
        return squares(x) - height * np.log(room(x)).sum() if room(x).min() > 0 else np.inf

    height = (first := squares(x)) / count
    while height * count > max(_BARRIER_GAP * squares(x), _LEAST_GAP * first):
        height /= 10
        for _ in range(_BARRIER_STEPS):
            push = x[pairs] / room(x)[:, None]
            slope, curvature = matrix.T @ (matrix @ x - target) + height * push.ravel(), gram.copy()
            curvature[pairs[:, :, None], pairs[:, None]] += height * (
                2 * push[:, :, None] * push[:, None] + np.eye(2) / room(x)[:, None, None]
            )
            change = -cho_solve(cho_factor(curvature, check_finite=False), slope)
            if (gain := -slope @ change) < height / 10:
                break
            length, before = 1.0, cost(x, height)
            while cost(x + length * change, height) > before - length * gain / 2 and length > _LEAST_GAP:
                length /= 2
            x += length * change
    return x.view(complex)
