"""Whether Lorentz force is what makes a machine unstable, and in which of its two ways."""

import math
from dataclasses import replace

from ...blocks import TunedCavity
from ..analysis.margins.stability import stability
from ..analysis.poles.poles import poles
from ..display.tables import quantity
from ..dynamics.coherent.modes.modes import modes
from ..dynamics.coherent.modes.result import Modes
from ..machine.machine import Machine
from ..machine.station.changes import station_with
from .assessment import operating_current

_MONOTONIC = 1e-3
"""A root whose imaginary part is under this share of its real part is real, but for rounding."""


def ponderomotive_instability(machine: Machine, found: Modes | None) -> str | None:
    """Words for the instability of `machine`, if it would not have it without Lorentz force; else None.

    `found` are its modes. With None, only the stations are judged, at the beam's steady current.
    """
    rigid = {name: station_with(s, TunedCavity, _without_force) for name, s in machine.stations.items()}
    names = [name for name, station in machine.stations.items() if rigid[name] != station]
    for name in names:
        station = machine.stations[name]
        where = station.sample_time is not None, operating_current(machine, station)
        if stability(loops := station.impedance(*where)).verdict == "unstable":
            is_cause = stability(rigid[name].impedance(*where)).stable
            return _words(f"the station {name!r} has", complex(poles(loops, 1)[0])) if is_cause else None
    if names and found is not None and found.verdict == "unstable" and found.roots.size:
        without = modes(replace(machine, stations=rigid), fastest_only=True)
        if without.stable:
            return _words(f"the beam and {' or '.join(map(repr, names))} have", complex(found.roots[0]))
    return None


def _without_force(cavity: TunedCavity) -> TunedCavity:
    return replace(cavity, mechanical=[replace(mode, lorentz=0) for mode in cavity.mechanical])


def _words(subject: str, root: complex) -> str:
    growth = f"which grows at {root.real:.4g} 1/s"
    if abs(root.imag) <= _MONOTONIC * abs(root.real):
        return f"{subject} a monotonic ponderomotive instability, {growth}"
    frequency = quantity(abs(root.imag) / (2 * math.pi), "Hz")
    return f"{subject} an oscillatory ponderomotive instability at {frequency}, {growth}"
