"""Where a cavity's tuner loop comes to rest when the beam or the set point changes."""

import cmath
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...blocks import Cavity
from ...blocks.core import checks
from ...blocks.core.block import Circuit
from ..dynamics.stationary.equilibrium import equilibrium
from ..machine.machine import Machine
from ..machine.operating_point import StationPoint, station_point
from ..machine.station.changes import detuned
from ..machine.station.station import Station

_ROUNDS = 6
"""The detuning moves the form factor only through the ripple along a train, so two rounds mostly do."""
_SETTLED = 1e-5
"""As a share of the cavity's half bandwidth, which is that many radians of the drive's phase."""


def follow_tuners(nominal: Machine, changed: Machine, but: Collection[str] = ()) -> Machine:
    """`changed`, with the detunings that the tuner loops of `nominal` would move to.

    A tuner holds the angle ψ between the generator's current and the voltage: Δf = Δf0 + K (ψ - ψ0), with
    its gain K at DC, which an integrator makes infinite. The stations in `but` are left as they are, and so
    are those in which a detuning was changed.
    """
    tuned = {
        name: station
        for name, station in nominal.stations.items()
        if name in changed.stations
        and name not in but
        and station.kind == "active"
        and station.parts.drive_detectors
        if [c.detuning for c in station.cavities] == [c.detuning for c in changed.stations[name].cavities]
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
            now, start = stations[name], station_point(station, before.stations[name].beam_current)
            points = station_point(now, currents[name]).cavities
            each = now.cavities, points, station.cavities, start.cavities, _gains(now, currents[name])
            steps = [_step_to_rest(*cavity) for cavity in zip(*each, strict=True)]
            stations[name] = detuned(
                now, [x * c.half_bandwidth for x, c in zip(steps, now.cavities, strict=True)]
            )
            moved = max(moved, *map(abs, steps))
        changed = replace(changed, stations=stations)
        if attempt and moved < _SETTLED:
            return changed
        currents = {name: equilibrium(changed).stations[name].beam_current for name in tuned}
    checks.warn("The tuners' detunings have not settled, so the result is for those of the last attempt.")
    return changed


def _gains(station: Station, beam_current: complex) -> list[float]:
    """Each cavity's K in Hz/rad, from the phase of the drive to its tuner; 0 if it has none."""
    net, cavities = station.small_signal(False, beam_current).copy(), station.cavity_modes
    net.elements = [element for element in net.elements if all(element != c.element for c in cavities)]
    phase = net.node()
    for node in station.parts.drive_detectors:
        net.wire(phase, node)
    with np.errstate(all="ignore"):
        return [
            0.0 if tuner is None else Circuit(net.between(phase, tuner), "tuner").response(0).real
            for tuner in (whole.cell.tuner for whole in station.wholes)
        ]


def _step_to_rest(
    cavity: Cavity, point: StationPoint, nominal: Cavity, start: StationPoint, gain: float
) -> float:
    """By how many half bandwidths a tuner of this `gain` moves the `cavity`, which is at the `point`."""
    from scipy.optimize import brentq

    if not gain:
        return 0.0
    angle, width = cmath.phase(start.generator_current / start.voltage), cavity.half_bandwidth
    # R_L I_g / V loses i for each half bandwidth of detuning.
    drive = cavity.loaded_impedance * point.generator_current / point.voltage
    if not math.isfinite(gain):
        return drive.imag - math.tan(angle) * drive.real

    def excess(x: float) -> float:
        return cavity.detuning + x * width - nominal.detuning - gain * (cmath.phase(drive - 1j * x) - angle)

    centre, reach = (nominal.detuning - cavity.detuning) / width, 1 + 7 * abs(gain) / width
    return float(np.asarray(brentq(excess, centre - reach, centre + reach)))
