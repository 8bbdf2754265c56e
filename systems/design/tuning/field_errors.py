"""Errors of the stations' voltages and phases, and those among them that make the well flattest."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.stationary.equilibrium import equilibrium
from ...machine.machine import Machine
from ...machine.operating_point import detuning_at
from ...machine.station.changes import detuned
from ...machine.station.station import Station

_RIM = np.linspace(-3, 3, 7)
"""Places on three sides of the range of the errors, as in `_on_the_rim`: its corners and mid-points."""
_PRECISION = 2e-3
"""The ridge is found to this share of the errors."""


class FieldError(NamedTuple):
    """The share by which a station's voltage is off its set point, and the degrees by which its phase is."""

    voltage: float = 0.0
    phase_deg: float = 0.0

    def __str__(self) -> str:
        parts = (
            f"voltage {100 * self.voltage:+.4g}%" * bool(self.voltage),
            f"RF phase {self.phase_deg:+.4g}°" * bool(self.phase_deg),
        )
        return ", ".join(filter(None, parts))

    def of(self, station: Station) -> Station:
        """A passive station is detuned so that the same bunches induce that voltage, at most to resonance."""
        if station.voltage is not None and station.phase is not None:
            phase = math.remainder(station.phase + math.radians(self.phase_deg), math.tau)
            return replace(station, voltage=station.voltage * (1 + self.voltage), phase=phase)
        shifts = []
        for cavity in station.cavities:
            secant = max(math.hypot(1, cavity.detuning / cavity.half_bandwidth) / (1 + self.voltage), 1)
            tangent = math.copysign(math.sqrt(secant**2 - 1), cavity.detuning)
            shifts.append(detuning_at(cavity, tangent) - cavity.detuning)
        return detuned(station, shifts)


Errors = tuple[tuple[str, FieldError], ...]
"""By the station's name."""


def with_errors(machine: Machine, errors: Errors) -> Machine:
    """`machine` with its stations off their set points."""
    off = {name: error.of(machine.stations[name]) for name, error in errors}
    return replace(machine, stations=machine.stations | off)


def flattest_errors(machine: Machine, largest: Errors) -> Errors:
    """The errors within ± the `largest` that give the longest bunches.

    A well is flat along a narrow ridge in the harmonic voltage and phase. That ridge can pass between the
    errors' ends, so that the beam is stable at all of those, and unstable in between. In the `largest`
    errors the voltages stretch the bunch, and the main and the harmonic phases are opposed.
    """
    try:
        hash(machine)
    except TypeError:  # A block of the user's own may have no hash.
        return _flattest(machine, largest)
    return _cached(machine, largest)


def _flattest(machine: Machine, largest: Errors) -> Errors:
    from scipy.optimize import minimize_scalar

    def shortness(place: float) -> float:
        try:
            return -equilibrium(with_errors(machine, _on_the_rim(largest, place))).bunch_length.mean() * 1e12
        except ValueError:  # To have no equilibrium is worse than any length, and `modes` then says so.
            return -1e12

    values = np.array([shortness(place) for place in _RIM])
    best = _RIM[values.argmin()]
    bounds = max(best - 1, _RIM[0]), min(best + 1, _RIM[-1])
    found: Any = minimize_scalar(shortness, bounds=bounds, method="bounded", options={"xatol": _PRECISION})
    return _on_the_rim(largest, float(found.x if found.fun < values.min() else best))


_cached = lru_cache(maxsize=16)(_flattest)


def _on_the_rim(largest: Errors, place: float) -> Errors:
    """From -1 to 1 the phases cross over at the full voltage errors. Out to ±3 those are then reversed."""
    voltage, phase = min(2 - abs(place), 1), min(max(place, -1), 1)
    return tuple((name, FieldError(voltage * e.voltage, phase * e.phase_deg)) for name, e in largest)
