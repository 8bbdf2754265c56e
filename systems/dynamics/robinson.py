"""The static limits of beam loading: the DC Robinson criterion, and the detuning of a passive cavity."""

import math
from typing import NamedTuple

import numpy as np

from ...blocks.core import checks
from ..display.activity import shows_progress
from ..machine.beam_impedance import BeamImpedance
from ..machine.machine import Machine
from ..machine.operating_point import detuning_at, station_point
from ..machine.parameters import with_parameters
from ..machine.station.station import Station
from .stationary.equilibrium import Equilibrium, equilibrium
from .stationary.haissinski import NoEquilibrium

_SEARCHED_CURRENTS = np.geomspace(1e-4, 100, 76)
"""In A, each 20% above the last: from below any ring's threshold to far above any ring's current."""


class DCRobinson(NamedTuple):
    """The static test of `dc_robinson`. It is true if the beam is stable.

    Parameters
    ----------
    stable
        Whether the slope is positive.
    slope
        In V/s. A positive one pulls a displaced beam back.
    stations
        Each station's part of the slope, by name.
    """

    stable: bool
    slope: float
    stations: dict[str, float]

    def __bool__(self) -> bool:
        return self.stable


def dc_robinson(source: Machine | Equilibrium, feedback: bool = True) -> DCRobinson:
    """Whether the beam returns after a slow, rigid shift, which its own induced voltage follows.

    With the loops open, only the generators restore it: slope = ±Σ ω Im(V_g conj F), with the sign of the
    slip factor (K. W. Robinson, CEAL-1010, 1964).

    Parameters
    ----------
    source
        A machine, for point bunches at their synchronous time; or an equilibrium, with its form factors.
    feedback
        Whether the closed-loop impedance at the carrier counts, or that of the bare cavities.

    Returns
    -------
    DCRobinson
    """
    checks.instance("dc_robinson", "source", source, (Machine, Equilibrium))
    checks.flag("dc_robinson", feedback=feedback)
    machine = source.machine if isinstance(source, Equilibrium) else source
    fill = machine.fill
    if not isinstance(source, Equilibrium):
        return _of_point_bunches(machine, fill.current, feedback)
    shares = fill.with_current(1).bunch_currents
    factors = {name: complex(shares @ factor) for name, factor in source.form_factor.items()}
    return _criterion(machine, fill.current, factors, feedback)


@shows_progress
def dc_robinson_threshold(machine: Machine, feedback: bool = True) -> float:
    """The least total current at which point bunches fail `dc_robinson`.

    One cavity with no feedback gives V sin φ / (R_L |sin 2ψ|).

    Parameters
    ----------
    machine
        Its set points and detunings stay as they are.
    feedback
        Whether the closed-loop impedance at the carrier counts, or that of the bare cavities.

    Returns
    -------
    float
        In A; infinite if it is above 100 A.
    """
    checks.instance("dc_robinson_threshold", "machine", machine, Machine)
    checks.flag("dc_robinson_threshold", feedback=feedback)
    low = 0.0
    for high in _SEARCHED_CURRENTS.tolist():
        if not _of_point_bunches(machine, high, feedback).stable:
            break
        low = high
    else:
        return math.inf
    while low and high - low > 1e-9 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if _of_point_bunches(machine, middle, feedback).stable else (low, middle)
    return low


def passive_detuning(machine: Machine, name: str, voltage: float, lengthen: bool = True) -> float:
    """The detuning at which the beam induces a given voltage in a passive station.

    It solves |V| = 2 I0 |F| R_L cos ψ, with the form factor of the equilibrium at that detuning.

    Parameters
    ----------
    machine
        The `Machine`.
    name
        The passive station's.
    voltage
        In V.
    lengthen
        Whether to take the side of the resonance that lengthens the bunches.

    Returns
    -------
    float
        In Hz.

    Raises
    ------
    ValueError
        If the beam cannot induce that much.
    """
    from scipy.optimize import brentq

    checks.instance("passive_detuning", "machine", machine, Machine)
    checks.instance("passive_detuning", "name", name, str)
    checks.flag("passive_detuning", lengthen=lengthen)
    voltage = checks.number("passive_detuning", "voltage", voltage, "V")
    checks.positive("passive_detuning", voltage=voltage)
    station = machine.stations[name]
    if station.kind != "passive" or (cavity := station.lumped) is None:
        raise ValueError(f"passive_detuning: the station {name!r} is {station.kind}. Name a passive one.")
    side = math.copysign(1, machine.ring.energy_slip) * (1 if lengthen else -1)

    def detuning(cosine: float) -> float:
        return detuning_at(cavity, side * math.sqrt(1 - cosine**2) / cosine)

    def excess(cosine: float) -> float:
        tuned = with_parameters(machine, {f"{name}.detuning": detuning(cosine)})
        return abs(equilibrium(tuned).stations[name].voltage) - voltage

    most = 2 * machine.fill.current * cavity.loaded_impedance
    low, reason = voltage / most if most else 1, f"even point bunches on resonance induce only {most:.4g} V"
    # Point bunches give the least cos ψ. Small steps up from it find the first crossing, though |F| falls.
    growth = 0.02
    while low < 1:
        high = min(low * (1 + growth), 1)
        try:
            if (found := excess(high)) >= 0:
                return detuning(float(brentq(excess, low * (1 - 1e-6), high, rtol=1e-9)))  # pyright: ignore[reportArgumentType]
        except NoEquilibrium:
            reason = f"the beam has no equilibrium at a detuning of {detuning(high):.5g} Hz, on the way there"
            break
        low, growth = high, min(2 * growth, 0.2)
        reason = f"the form factor leaves only {voltage + found:.4g} V on resonance"
    raise ValueError(
        f"passive_detuning: the station {name!r} cannot reach {voltage:.4g} V, as {reason}. Ask for less, or "
        "raise the current."
    )


def _of_point_bunches(machine: Machine, current: float, feedback: bool) -> DCRobinson:
    ring, stations = machine.ring, machine.stations.values()
    tau = np.linspace(-0.5, 0.5, 4097) / ring.rf_frequency
    gain = np.full(tau.size, -ring.loss_voltage, float)
    for station in stations:
        passes = 1 if station.kind == "passive" else np.exp(2j * np.pi * station.carrier * tau)
        gain += np.real(station_point(station, -2 * current).voltage * passes)
    gain *= np.sign(ring.energy_slip)
    falling = np.flatnonzero((gain[:-1] > 0) & (gain[1:] <= 0))
    if not falling.size:
        return DCRobinson(False, -math.inf, {})
    k = falling[abs(tau[falling]).argmin()]
    synchronous = tau[k] + (tau[1] - tau[0]) * gain[k] / (gain[k] - gain[k + 1])
    factors = {s.name: complex(np.exp(-2j * np.pi * s.carrier * synchronous)) for s in stations}
    return _criterion(machine, current, factors, feedback)


def _criterion(machine: Machine, current: float, factors: dict[str, complex], feedback: bool) -> DCRobinson:
    sign = math.copysign(1, machine.ring.energy_slip)
    parts = {
        name: sign * _restoring_slope(machine, station, current, factors[name], feedback)
        for name, station in machine.stations.items()
    }
    return DCRobinson(bool(sum(parts.values()) > 0), sum(parts.values()), parts)


def _restoring_slope(
    machine: Machine, station: Station, current: float, factor: complex, feedback: bool
) -> float:
    """-d/dτ of the energy gain Re[V conj F], when the whole beam is late by τ and the voltage has settled."""
    omega, beam_current = 2 * math.pi * station.carrier, -2 * current * factor
    turning = -1j * omega * beam_current
    if feedback and station.has_feedback:
        direct, mirror = BeamImpedance(station, beam_current, (machine.ring, machine.fill))(0)
    else:
        direct, mirror = sum(mode.residue / -mode.pole for mode in station.cavity_modes), 0
    following = complex(direct * turning + mirror * turning.conjugate())
    voltage = station_point(station, beam_current).voltage
    return -((1j * omega * voltage + following) * factor.conjugate()).real
