"""Where a cavity's tuner loop comes to rest when the beam or the set point changes."""

import cmath
import math
from dataclasses import replace

import numpy as np

from ...blocks.core import checks
from ..dynamics.stationary.equilibrium import equilibrium
from ..machine.machine import Machine
from ..machine.operating_point import station_point
from ..machine.station.station import Station

_ROUNDS = 6
"""The detuning moves the form factor only through the ripple along a train, so two rounds mostly do."""
_SETTLED = 1e-5
"""As a share of the cavity's half bandwidth, which is that many radians of the drive's phase."""


def follow_tuners(nominal: Machine, changed: Machine) -> Machine:
    """`changed`, with the detunings that the tuner loops of `nominal` would move to.

    A tuner holds the angle ψ between the generator's current and the voltage: Δf = Δf0 + K (ψ - ψ0), with
    its gain K at DC, which an integrator makes infinite. A cavity whose own detuning was changed is left.
    """
    tuned = {
        name: station
        for name, station in nominal.stations.items()
        if station.tuner is not None and name in changed.stations
        if station.cavity
        and (cavity := changed.stations[name].cavity)
        and cavity.detuning == station.cavity.detuning
    }
    if not tuned:
        return changed
    before, share = equilibrium(nominal), changed.fill.current / (nominal.fill.current or math.inf)
    # The frozen detuning may have no equilibrium, so the first round takes the nominal form factors.
    currents = {
        name: before.stations[name].beam_current * share or -2 * changed.fill.current for name in tuned
    }
    for attempt in range(_ROUNDS):
        stations, moved = dict(changed.stations), 0.0
        for name, station in tuned.items():
            angle = _drive_angle(station, before.stations[name].beam_current)
            stations[name], step = _at_rest(stations[name], station, angle, currents[name])
            moved = max(moved, step)
        changed = replace(changed, stations=stations)
        if attempt and moved < _SETTLED:
            return changed
        currents = {name: equilibrium(changed).stations[name].beam_current for name in tuned}
    checks.warn("The tuners' detunings have not settled, so the result is for those of the last attempt.")
    return changed


def _drive_angle(station: Station, beam_current: complex) -> float:
    return cmath.phase(station_point(station, beam_current).generator_current / station.set_point)


def _at_rest(
    station: Station, nominal: Station, angle: float, beam_current: complex
) -> tuple[Station, float]:
    """The station with its tuner at rest, and how many half bandwidths that moved it."""
    from scipy.optimize import brentq

    cavity, start = station.cavity, nominal.cavity
    assert cavity is not None and start is not None
    width, drive = -cavity.pole.real / (2 * math.pi), station_point(station, beam_current).generator_current
    with np.errstate(all="ignore"):
        gain = complex(station.tuner.response(0)).real
    # R_L I_g / V loses i for each half bandwidth of detuning.
    drive *= cavity.loaded_impedance / station.set_point
    step = drive.imag - math.tan(angle) * drive.real
    if math.isfinite(gain):

        def excess(x: float) -> float:
            return cavity.detuning + x * width - start.detuning - gain * (cmath.phase(drive - 1j * x) - angle)

        centre, reach = (start.detuning - cavity.detuning) / width, 1 + 7 * abs(gain) / width
        step = float(np.asarray(brentq(excess, centre - reach, centre + reach)))
    return replace(station, cavity=replace(cavity, detuning=cavity.detuning + step * width)), abs(step)
