"""The stationary state of the beam: the Haissinski solution for any fill."""

import cmath
import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ....blocks.core import checks
from ....blocks.core.arrays import Array, Complex
from ...display.activity import shows_progress
from ...display.tables import Table, Tabulated, quantity
from ...jobs.process_state import one_blas_thread
from ...machine.machine import ByStation, Machine, rf_voltages
from ...machine.operating_point import (
    StationPoint,
    labelled_points,
    lumped_current,
    point_along_turn,
)
from ...machine.wakes import envelope_limits, wake_limits
from .acceptance import solve_within_buckets
from .binomial import line_shares, matched_edge
from .haissinski import NoEquilibrium, Trial, solve
from .induced import BeamLoading
from .nonlinear import NoPeriodicState
from .ripple import Ripple, ripple
from .wells import FEW_BUNCHES, covered_depth

if TYPE_CHECKING:
    import xarray as xr

_DEPTH = 18
"""A profile ends at this Φ: six rms lengths of a Gaussian, where its density is 1.5e-8 of the peak."""
_SHALLOW = 8
"""From a shallower well, a bunch leaks out within about exp(8) damping times, which is seconds."""
_LEAST_DEPTH = 2
"""A shallower well loses its bunch in about a damping time."""
_MISREAD = 0.2
"""No pickup is off by this share, so such a reading is more likely a gain in the wrong place."""
_ROUNDS = 30
"""The bunches and the nonlinear stations are solved in turn. That takes about five rounds with a gap."""
_SETTLED = 1e-7
"""Of a station's voltage: the change of what its nonlinear blocks add that ends those rounds. Even in a flat
potential it moves no bunch by 1% of its length."""


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Tabulated):
    """The stationary bunches, in the order of `machine.fill.buckets`. All arrays are read-only.

    Parameters
    ----------
    machine
        The machine that it is of.
    centroid, bunch_length
        The mean and the rms of τ in s, where late is positive, shape (bunches,).
    tau
        An even grid in s for each bunch, shape (bunches, points). It ends at Φ = 18, at the separatrix, or
        just beyond the `edge`.
    profile
        The line density in 1/s on that grid, with unit area.
    potential
        Φ on that grid, zero at the lowest point. With radiation, the profile goes as exp(-Φ).
    form_factor
        By station: each bunch's ⟨exp(-iωτ)⟩ at its carrier, shape (bunches,).
    stations
        By station: its mean phasors and powers, its peak power, and the same for each of its `cavities`.
    branch
        Where there may be several equilibria, sentences that say why, and which this one is; else empty.
    edge
        Without damping, each bunch's H0 in profile ∝ (1 - Φ/H0)^(μ + 1/2), shape (bunches,); else None.
    ripples
        By station: how its signals move along the turn. `along_turn` is the way to read them.
    """

    machine: Machine
    centroid: NDArray[np.float64]
    bunch_length: NDArray[np.float64]
    tau: NDArray[np.float64]
    profile: NDArray[np.float64]
    potential: NDArray[np.float64]
    form_factor: ByStation[NDArray[np.complex128]]
    stations: ByStation[StationPoint]
    branch: str = ""
    edge: NDArray[np.float64] | None = None
    ripples: ByStation[Ripple] = field(default_factory=ByStation)

    @property
    def touschek_ratio(self) -> float:
        """The beam's Touschek lifetime over that of natural bunches: Σ I² ∫ρ0² dτ / Σ I² ∫ρ² dτ.

        ρ0 is the Gaussian that the main RF alone holds at zero current, with the same energy acceptance.
        """
        if self.edge is not None:
            raise ValueError("There is no Touschek ratio: without radiation there is no natural bunch.")
        natural = _natural_length(self.machine)
        if natural is None:
            raise ValueError(
                "There is no Touschek ratio: the main RF alone cannot make up the energy loss, so there is "
                "no natural bunch to compare with."
            )
        weights = self.machine.fill.with_current(1).bunch_currents ** 2
        density = np.einsum("ij,ij->i", self.profile, self.profile) * (self.tau[:, 1] - self.tau[:, 0])
        return float(weights.sum() / (2 * math.sqrt(math.pi) * natural * np.dot(weights, density)))

    def along_turn(self, name: str) -> "xr.Dataset":
        """A station's voltage, and its generator's current and power, along one turn.

        They are those of loops that never clip; `clipping_limits` says whether one does.

        Parameters
        ----------
        name
            The station's.

        Returns
        -------
        xarray.Dataset
            By `time` in s from the passage of bucket 0: the complex `voltage` in V and `generator_current` in
            A, and `generator_power`, the sum of |I_g|² R_s/8β over the cavities, in W. Each is the mean over
            the bucket that begins then, or over the sample if that is shorter.
        """
        # xarray takes longer to import than most equilibria take to solve.
        import xarray as xr

        checks.one_of(
            "along_turn", "station", checks.instance("along_turn", "name", name, str), self.stations
        )
        station, point = self.machine.stations[name], self.stations[name]
        voltages, currents = (part - part.mean(axis=1, keepdims=True) for part in self.ripples[name][:2])
        voltage = point.voltage + voltages.sum(axis=0)
        current = point.generator_current + lumped_current(station, currents)
        power = np.full(voltage.size, point.generator_power * (station.cavity is None))
        for cavity, mean, whole in zip(station.cavities, point.cavities, station.wholes, strict=True):
            change = whole.current @ currents[whole.modes]
            power += cavity.coupler_powers(0, mean.generator_current + change)[0]
        time = np.arange(voltage.size) * self.machine.ring.revolution_period / voltage.size
        return xr.Dataset(
            {
                "voltage": ("time", voltage, {"units": "V"}),
                "generator_current": ("time", current, {"units": "A"}),
                "generator_power": ("time", power, {"units": "W"}),
            },
            coords={"time": ("time", time, {"units": "s"})},
            attrs={"station": name},
        )

    def table(self) -> Table:
        """The stations' voltages and powers, with the bunches' lengths and centroids in a note."""
        fill, rows = self.machine.fill, []
        for name, station in self.machine.stations.items():
            factor = f"{abs(np.dot(fill.with_current(1).bunch_currents, self.form_factor[name])):.4f}"
            for label, point, _ in labelled_points(station, self.stations[name]):
                phasor = quantity(abs(point.voltage), "V"), f"{math.degrees(cmath.phase(point.voltage)):.2f}°"
                powers = point.generator_power, point.peak_power, point.reflected_power
                rows.append((label, *phasor, factor, *(quantity(power, "W") for power in powers)))
        note = f"Bunch length {_span(self.bunch_length)}, centroid {_span(self.centroid)}"
        if self.edge is None and _natural_length(self.machine) is not None:
            note += f", Touschek ratio {self.touschek_ratio:.3g}"
        return Table(
            f"Equilibrium of {fill.bunches} bunch{'es' * (fill.bunches > 1)} at {1e3 * fill.current:.4g} mA",
            ("station", "voltage", "phase", "form factor", "generator", "peak", "reflected"),
            rows,
            f"{note}. {self.branch}" if self.branch else note,
        )


@shows_progress
def equilibrium(machine: Machine) -> Equilibrium:
    """The stationary beam for any fill, with the loops closed and the wake inside each bunch.

    Each bunch has the profile exp(-Φ), with Φ(τ) = -∫ (V - U0) dτ / (η σ_δ² E T0), and V is that of all these
    profiles (J. Haïssinski, Nuovo Cimento B 18, 72, 1973). The solution has the symmetry of the fill, and
    need not be stable: ask `modes`. It warns of the `wake_limits`, and of a cavity that is not narrow about
    its carrier. The last few results are cached.

    For any particle, η stands for η/β², and E and U0 are taken over its charge. Without damping the profile
    is (1 - Φ/H0)^(μ + 1/2), with the H0 that gives each bunch the ring's energy spread.

    Parameters
    ----------
    machine
        The `Machine`.

    Returns
    -------
    Equilibrium

    Raises
    ------
    NoEquilibrium
        If none is found; it gives the last current that was solved, and the likely cause. Also if a binomial
        bunch does not fit its bucket; it then gives the largest energy spread that does.
    NoSteadyState
        If a generator is too weak for the mean voltage.
    """
    if not isinstance(machine, Machine):
        raise TypeError(f"equilibrium: give a Machine, not {checks.described(machine)}.")
    for limit in (*wake_limits(machine), *envelope_limits(machine)):
        checks.warn(limit)
    try:
        hash(machine)
    except TypeError:
        result = _solve(machine)
    else:
        result = _cached(machine)
    for name, station in machine.stations.items():
        voltage = result.stations[name].voltage
        if not result.ripples[name].is_periodic:
            checks.warn(NoPeriodicState.sentence(name))
        if station.kind == "active" and abs(voltage - station.set_point) > _MISREAD * abs(station.set_point):
            checks.warn(
                f"Station {name!r} holds {quantity(abs(voltage), 'V')} at {cmath.phase(voltage):.3g} rad, "
                "far from its set point, because its controller reads another voltage than the beam meets. "
                "If that is not meant, give the pickups and the set point the same gain where they meet."
            )
    if result.edge is not None:
        return result
    depths = np.minimum(result.potential[:, 0], result.potential[:, -1])
    depth, bucket = depths.min(), machine.fill.buckets[depths.argmin()]
    if depth < _SHALLOW:
        message = (
            f"The potential well of bucket {bucket} is only {depth:.2g} deep, so its energy acceptance is "
            f"{math.sqrt(2 * depth):.2g} times the energy spread, and the bunch leaks out. Raise the main "
            "voltage."
        )
        if machine.ring.particle is not None:
            message += " If radiation does not shape this bunch, give damping_time=inf."
        if depth < _LEAST_DEPTH:
            raise NoEquilibrium(message)
        checks.warn(message)
    return result


def as_equilibrium(source: Equilibrium | Machine, owner: str = "equilibrium") -> Equilibrium:
    """`source` itself, or the equilibrium of a machine. `owner` begins the message for anything else."""
    checks.instance(owner, "source", source, (Equilibrium, Machine))
    return source if isinstance(source, Equilibrium) else equilibrium(source)


def bunch_index(owner: str, state: Equilibrium, bunch: int) -> int:
    """`bunch` as an index along `fill.buckets`; -1 is the last."""
    count = state.machine.fill.bunches
    if checks.whole(owner, "bunch", bunch, least=-count) >= count:
        raise ValueError(f"{owner}: bunch is {bunch}; the fill has the bunches 0 to {count - 1}.")
    return int(bunch) % count


def _solve(machine: Machine) -> Equilibrium:
    # More threads would gain nothing on such thin matrices, and would round their sums differently.
    with one_blas_thread():
        try:
            return _in_rounds(machine, exact=True)
        except NoPeriodicState:
            return _in_rounds(machine, exact=False)


def _in_rounds(machine: Machine, exact: bool) -> Equilibrium:
    """Solve for the bunches and the stations in turn until they agree. `exact` is that of `ripple`."""
    currents = dict.fromkeys(machine.stations, complex(-2 * machine.fill.current))
    added, tried = np.zeros((len(machine.stations), machine.fill.bunches), complex), []
    stepped = [s for s in machine.stations.values() if s.netlist.steps]
    changing = [s for s in stepped if not all(step.law.transparent for step in s.netlist.steps)]
    for _ in range(_ROUNDS):
        try:
            if machine.ring.is_damped:
                result = _tabulate(*solve(BeamLoading(machine, currents, added)), exact)
            else:
                result = _tabulate(*solve_within_buckets(machine, currents, added), exact)
        except NoEquilibrium:
            if not added.any():
                raise
            break
        found = {name: point.beam_current for name, point in result.stations.items()}
        for station in stepped:
            station.steady_state(station.netlist, found[station.name])
        following = np.array([ripple.added for ripple in result.ripples.values()])
        voltages = np.array([[abs(point.voltage)] for point in result.stations.values()])
        # The slopes of a block change as little as its operating point: here by 0.1%.
        moved = (abs(found[s.name] - currents[s.name]) for s in changing if s.has_feedback)
        if max(moved, default=0) > 1e-3 * machine.fill.current:
            currents, added, tried = found, following, []
        elif (abs(following - added) > _SETTLED * voltages).any():
            tried.append((added, following))
            currents, added = found, _extrapolated(tried)
        else:
            return result
    if added.any():
        raise NoPeriodicState
    raise NoEquilibrium(
        "The operating point of the nonlinear stations does not settle. Raise any limit that they run into."
    )


def _extrapolated(tried: list[tuple[Complex, Complex]]) -> Complex:
    """The fixed point of a map, from these pairs of its argument and its value, by Anderson's mixing."""
    arguments, values = np.array(tried).swapaxes(0, 1)
    errors = (values - arguments).reshape(len(tried), -1).view(float)
    shares = np.linalg.lstsq(np.diff(errors, axis=0).T, errors[-1], 1e-8)[0]
    return values[-1] - np.tensordot(shares, np.diff(values, axis=0), 1)


_cached = lru_cache(maxsize=4)(_solve)


def _tabulate(solution: Trial, branch: str, exact: bool) -> Equilibrium:
    loading, wells = solution.law.loading, solution.wells
    # Finer than the solver's grid, since orbits and plots are drawn from these points.
    points = max(wells.grid.points + 1, 257 if loading.buckets.size <= FEW_BUNCHES else 129)
    machine = loading.machine
    tau = np.linspace(*_ends(solution), points, axis=1)
    potential = loading.potential_at(solution.field, tau)
    potential -= potential.min(axis=1, keepdims=True)
    edge, step = None, tau[:, 1:2] - tau[:, :1]
    if (exponent := machine.ring.bunch_exponent) is None:
        shares = np.exp(-potential)
        shares[:, [0, -1]] /= 2
        total = shares.sum(axis=1, keepdims=True)
        shares /= total
        profile = np.exp(-potential) / (total * step)
    else:
        edge = matched_edge(potential, exponent)
        if min(edge.max(), _DEPTH) > covered_depth(loading):
            raise NoEquilibrium(
                "A bunch spreads from a narrow well over a wide shelf, which the grid does not cover. Lower "
                "the energy_spread, or change the harmonic voltage."
            )
        shares = line_shares(potential, edge, exponent)
        profile = shares / step
    centroid = (shares * tau).sum(axis=1)
    length = np.sqrt((shares * (tau - centroid[:, None]) ** 2).sum(axis=1))

    def whole_fill(values: Array) -> Array:
        shape = (machine.fill.bunches, *values.shape[1:])
        return np.broadcast_to(values if len(values) == 1 else np.resize(values, shape), shape)

    form_factor = {
        name: whole_fill((shares * np.exp(-2j * np.pi * station.carrier * tau)).sum(axis=1))
        for name, station in machine.stations.items()
    }
    stations, ripples = {}, {}
    for name, station in machine.stations.items():
        ripples[name] = varying = ripple(machine, station, form_factor[name], exact)
        current = -2 * complex(np.dot(machine.fill.bunch_currents, form_factor[name]))
        stations[name] = point_along_turn(station, current, *varying[:2], machine.ring.revolution_period)
    arrays = map(whole_fill, (centroid, length, tau, profile, potential))
    return Equilibrium(
        machine,
        *arrays,
        form_factor=ByStation(form_factor),
        stations=ByStation(stations),
        branch=branch,
        edge=None if edge is None else whole_fill(edge),
        ripples=ByStation(ripples),
    )


def _ends(solution: Trial) -> tuple[Array, Array]:
    """The outermost times at which each potential reaches `_DEPTH`, or else the separatrix.

    For a binomial bunch they are the first points of the grid that it leaves empty.
    """
    wells, potential = solution.wells, solution.law.potential(solution.field)
    potential -= np.where(wells.inside, potential, np.inf).min(axis=1, keepdims=True)
    depth = _DEPTH if solution.edge is None else np.minimum(solution.edge, _DEPTH)[:, None]
    kept, rows = wells.inside & (potential < depth), np.arange(len(potential))
    ends = []
    for way, inner in ((-1, kept.argmax(axis=1)), (1, kept.shape[1] - 1 - kept[:, ::-1].argmax(axis=1))):
        outer = (inner + way).clip(0, kept.shape[1] - 1)
        rise = np.where(wells.inside[rows, outer], potential[rows, outer] - potential[rows, inner], 0)
        beyond = np.divide(_DEPTH - potential[rows, inner], rise, out=np.zeros(rows.size), where=rise > 0)
        ends.append(
            wells.grid.start + wells.grid.step * (inner + way * (beyond if solution.edge is None else 1))
        )
    return ends[0], ends[1]


def _natural_length(machine: Machine) -> float | None:
    """|η| σ_δ / ω_s in s, for the driven stations of the lowest harmonic alone."""
    ring, (carrier, voltage) = machine.ring, min(rf_voltages(machine).items())
    if voltage <= ring.loss_voltage:
        return None
    slope = 2 * math.pi * carrier * math.sqrt(voltage**2 - ring.loss_voltage**2)
    return ring.energy_spread * math.sqrt(
        abs(ring.energy_slip) * ring.energy_voltage * ring.revolution_period / slope
    )


def _span(times: Array) -> str:
    low, high = f"{times.min() * 1e12:.2f}", f"{times.max() * 1e12:.2f}"
    return f"{low} ps" if low == high else f"{low} to {high} ps"
