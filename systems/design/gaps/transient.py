"""A quick model of the transient: what a generator's current does to the voltage and to the bunches.

The bunches keep the shapes of an equilibrium, and shift until each regains its loss from all stations. The
model only has to lead from one equilibrium towards the next, so its errors cost steps and not accuracy.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....blocks.core.arrays import Complex, Real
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
