"""The voltages and phases that the words "flat" and "synchronous" stand for, for point bunches at τ = 0."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from ...blocks.core import checks
from .operating_point import flat_potential
from .ring import Ring
from .station.station import Station

Blame = Callable[..., AbstractContextManager[object]]
"""For a station's name, and perhaps one of its keys: a context that adds to an error where that was given."""

_FLAT_PHASE_TOLERANCE = 1e-3  # In rad: a phase given to a tenth of a degree is within it.


@dataclass
class SetPoint:
    """A station's `voltage` in V and `phase` in rad, either of which may be a word.

    A passive station has no phase, and a voltage only if its detuning is to give that one.
    """

    is_passive: bool
    voltage: Any
    phase: Any


def resolve_flat(
    points: Mapping[str, SetPoint], ring: Ring, harmonic: Callable[[str], int], owner: str, blame: Blame
) -> None:
    """Put the numbers of `flat_potential` in place of each "flat". `harmonic` gives a station's by its name.

    Stations at the RF frequency act as one main cavity, and those with a "flat" voltage share it.
    """
    asking = [name for name, point in points.items() if "flat" in (point.voltage, point.phase)]
    if not asking:
        return
    harmonics = {name: harmonic(name) for name in points}
    mains = [point for name, point in points.items() if harmonics[name] == 1 and not point.is_passive]
    higher = {harmonics[name] for name in asking} - {1} or set(harmonics.values()) - {1}
    with blame(asking[0]):
        if not mains or len(higher) != 1 or any(point.voltage == "flat" for point in mains):
            raise ValueError(
                '"flat" needs a station at harmonic 1 with its voltage given, and others at one harmonic.'
            )
        flat = flat_potential(ring, sum(point.voltage for point in mains), *higher)
    sharing = [point for point in points.values() if point.voltage == "flat"]
    for name, point in points.items():
        if point.phase == "flat":
            point.phase = flat.main_phase if harmonics[name] == 1 else flat.harmonic_phase
    for point in sharing:
        point.voltage = flat.harmonic_voltage / len(sharing)
    phases = [point.phase for point in mains if point.phase != "synchronous"]
    off = any(abs(math.remainder(p - flat.main_phase, math.tau)) > _FLAT_PHASE_TOLERANCE for p in phases)
    if off and any(not point.is_passive for point in sharing):
        checks.warn(
            f"{owner}: the potential is flat only with a main phase of {math.degrees(flat.main_phase):.3f} "
            'deg. Give the main station phase = "flat" too.'
        )


def resolve_synchronous(
    points: Mapping[str, SetPoint],
    ring: Ring,
    current: float,
    passive: Callable[[str], Station],
    blame: Blame,
) -> None:
    """Put in place of each "synchronous" the one phase at which those stations, with the others, make up U0.

    A driven station gives V cos φ. A passive one, which `passive` gives by its name, takes 2 I0 Re Z(0) from
    a beam of the `current` I0 in A; or V² / (2 I0 R_L), if it is to be detuned to the voltage V.
    """

    def gain(name: str, point: SetPoint) -> float:
        if not point.is_passive:
            return point.voltage * math.cos(point.phase)
        with blame(name):
            station = passive(name)
            if point.voltage is None or station.lumped is None:
                return -2 * current * float(station.impedance().response(0).real)
            most = 2 * current * station.lumped.loaded_impedance
            return -min(point.voltage**2 / (most or 1), most)

    asking = {name: point for name, point in points.items() if point.phase == "synchronous"}
    if not asking:
        return
    needed = ring.loss_voltage - sum(gain(*each) for each in points.items() if each[0] not in asking)
    voltage = sum(point.voltage for point in asking.values())
    if voltage <= abs(needed):
        with blame(next(iter(asking)), "voltage"):
            raise ValueError(
                f"{voltage:.4g} V is too low to make up the {needed:.4g} eV that are lost in a turn. Raise "
                'it; a bare number is in volts, so in a study write a unit, as in "2 MV".'
            )
    for point in asking.values():
        point.phase = math.copysign(math.acos(needed / voltage), ring.energy_slip)
