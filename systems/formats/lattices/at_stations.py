"""The cavities of a pyAT lattice as stations. pyAT has no type annotations, so its objects are `Any` here."""

import cmath
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....blocks import Cavity
from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ...machine.machine import Machine
from ...machine.operating_point import optimal_detuning
from ...machine.ring import SPEED_OF_LIGHT, Fill, Ring
from ...machine.station.station import Station
from ..passive_voltages import with_passive_voltages
from .at_ring import has_heavy_particle, open_lattice, ring_of
from .common import harmonic_of

_ACTIVE, _PASSIVE, _SET_VOLTAGE = 1, 2, 3  # pyAT's CavityMode.
_EXACT_HARMONIC = 1e-6  # Of the RF frequency. Further off, the phase slips from turn to turn in pyAT.
# A lattice whose phases were set by hand makes up U0 at τ = 0 this well, as a share of the voltage, and has
# its stable point within this RF phase in rad. In a flat potential that point is too loose to move to.
_ALREADY_SYNCHRONOUS, _NEAR_ZERO = 1e-4, 0.3
_PHASES_TRIED = 2001  # Hundreds to a period of any harmonic cavity.


class _Kind(NamedTuple):
    """What like cavities share. Without beam loading, `loaded_q` is 0. An unknown `detuning` is None."""

    harmonic: int
    mode: int = _ACTIVE
    loaded_q: float = 0
    coupling: float = 0
    detuning: float | None = 0


def stations_from_at(lattice: Any, *, use: str | None = None) -> dict[str, Station]:
    """The cavities of a pyAT lattice, for the whole ring.

    A plain `RFCavity` gives an ideal station, and a `BeamLoadingElement` an active or a passive one, without
    pyAT's loops. Like cavities are summed. pyAT's gain, -V sin(ω(ct - TimeLag)/c - PhaseLag), becomes
    V cos(ωτ + phase), with τ counted from the synchronous particle. A cavity with a `passive_voltage` gets
    the detuning at which the lattice's own beam induces it. A warning names whatever is left out.

    Shunt impedances are multiplied by `NormFact`. A cavity that is switched off is left out, unless all are.
    A .mat file drops a cavity's mode and its `passive_voltage`, so the mode is then inferred, with a warning.

    Parameters
    ----------
    lattice
        An `at.Lattice`, or the path of its .mat or .json file.
    use
        The variable to take from a .mat file that has several.

    Returns
    -------
    dict of Station
        By the names "main", "harmonic", "harmonic_2" and so on.

    Raises
    ------
    ValueError
        If a cavity is at no harmonic of the RF, or the voltage cannot make up the energy loss.
    """
    lattice, owner = open_lattice(lattice, use)
    groups = defaultdict[_Kind, list[Any]](list)
    try:
        ring = ring_of(lattice, owner)
    except ValueError:
        if not has_heavy_particle(lattice):
            raise
        # With no radiation the lattice has no energy spread, and its cavities are set as for point bunches.
        ring = ring_of(lattice, owner, 1e-7)
    for element in _cavities(lattice, owner):
        groups[_kind(element, lattice.rf_frequency, f"{owner}, {element.FamName!r}")].append(element)
    kinds = sorted(groups, key=lambda kind: (*kind[:-1], kind.detuning or 0))
    cells = lattice.periodicity
    phasors = {kind: cells * sum(map(_phasor, groups[kind])) for kind in kinds if kind.mode == _ACTIVE}
    shift = _synchronous_phase(ring, [(kind.harmonic, phasor) for kind, phasor in phasors.items()], owner)
    stations: dict[str, Station] = {}
    wanted: dict[str, float] = {}
    for kind in kinds:
        carrier, stem = kind.harmonic * ring.rf_frequency, "main" if kind.harmonic == 1 else "harmonic"
        count = sum(name.startswith(stem) for name in stations)
        name = f"{stem}_{count + 1}" if count else stem
        set_point = phasors.get(kind, 0) * cmath.exp(1j * kind.harmonic * shift)
        if not kind.loaded_q:
            stations[name] = Station.ideal(name, carrier, *cmath.polar(set_point))
            continue
        loaded = cells * sum(float(e.Rshunt * getattr(e, "NormFact", 1)) for e in groups[kind])
        unloading = 1 + kind.coupling
        cavity = Cavity(
            carrier, loaded * unloading, kind.loaded_q * unloading, kind.coupling, kind.detuning or 0
        )
        if kind.mode == _SET_VOLTAGE:
            wanted[name] = cells * sum(float(element._passive_vset) for element in groups[kind])
        if kind.mode != _ACTIVE:
            stations[name] = Station.passive(name, cavity)
            continue
        if kind.detuning is None:
            best = optimal_detuning(cavity, set_point, -2 * float(lattice.beam_current))
            angle = math.atan(best / cavity.half_bandwidth) + float(
                getattr(groups[kind][0], "TunerOffset", 0)
            )
            cavity = replace(cavity, detuning=cavity.half_bandwidth * math.tan(angle))
        stations[name] = Station(name, cavity, *cmath.polar(set_point))
        checks.warn(
            f"{owner}: pyAT's amplitude, phase and tuner loops are not carried over, so {name!r} has no "
            f"feedback and stays detuned by {cavity.detuning:.5g} Hz. Give the station a controller."
        )
    return _at_voltages(lattice, ring, stations, wanted, owner) if wanted else stations


def _cavities(lattice: Any, owner: str) -> list[Any]:
    """Those that are switched on; or, if none is, those that enable_6d would switch on."""
    found = [
        e for e in lattice if hasattr(e, "Voltage") and hasattr(e, "Frequency") and "Crab" not in e.PassMethod
    ]
    found = [element for element in found if element.Voltage or hasattr(element, "Rshunt")]
    on = [element for element in found if element.PassMethod.endswith("CavityPass")]
    names = ", ".join(dict.fromkeys(repr(element.FamName) for element in found if element not in on))
    if on and names:
        checks.warn(f"{owner}: {names:.200} is switched off by its PassMethod, and is left out.")
    elif names and (lattice.is_6d or len({round(e.Frequency / lattice.rf_frequency) for e in found}) > 1):
        checks.warn(f"{owner}: no cavity is switched on, so all are taken, as after enable_6d: {names:.200}.")
    return on or found


def _kind(element: Any, rf_frequency: float, owner: str) -> _Kind:
    harmonic = harmonic_of(element.Frequency / rf_frequency, owner)
    offset = float(element.Frequency - harmonic * rf_frequency)
    if abs(offset) > _EXACT_HARMONIC * rf_frequency:
        checks.warn(f"{owner}: the cavity is {offset:.4g} Hz off harmonic {harmonic}, and is put on it.")
    # A plain cavity's pass method ignores the beam, whatever else the element holds.
    if not hasattr(element, "Rshunt") or element.PassMethod in ("RFCavityPass", "CavityPass"):
        return _Kind(harmonic)
    loaded_q, detuning = float(element.Qfactor), float(getattr(element, "detune", 0))
    if hasattr(element, "ResFrequency"):
        mode, detuning = element._cavitymode, float(element.ResFrequency - element.Frequency)
    elif hasattr(element, "_cavitymode"):  # From .json, with the tuning angle: tan ψ = Q_L (f_r/f - f/f_r).
        half = math.tan(element._vgen[2]) / (2 * loaded_q)
        mode, detuning = element._cavitymode, float(element.Frequency * (half + math.hypot(half, 1) - 1))
    elif bool(element.Voltage) == bool(detuning):
        raise ValueError(
            f"{owner}: a .mat file drops the cavity's mode, active or passive. Save it as .json."
        )
    else:
        mode, detuning = (_ACTIVE, None) if element.Voltage else (_PASSIVE, detuning)
        checks.warn(
            f"{owner}: a .mat file drops the cavity's mode and passive_voltage, so it is taken as "
            f"{'active' if element.Voltage else 'passive, at its first detuning'}. A .json file keeps them."
        )
    return _Kind(harmonic, int(mode), loaded_q, float(element.CavityBeta), detuning)


def _phasor(element: Any) -> complex:
    lag = 2 * math.pi * element.Frequency * getattr(element, "TimeLag", 0) / SPEED_OF_LIGHT
    return cmath.rect(element.Voltage, math.pi / 2 - lag - getattr(element, "PhaseLag", 0))


def _synchronous_phase(ring: Ring, phasors: list[tuple[int, complex]], owner: str) -> float:
    """The stable RF phase nearest zero at which the cavities make up U0. Zero is kept if it is one."""
    from scipy.optimize import brentq

    def surplus(phase: Real | float) -> Real:
        gain = sum(np.real(phasor * np.exp(1j * harmonic * phase)) for harmonic, phasor in phasors)
        return (gain - ring.loss_voltage + np.zeros_like(phase)) * np.sign(ring.energy_slip)

    # Below transition and with no loss, the phase that is sought is π itself.
    grid = np.linspace(-math.pi, math.pi, _PHASES_TRIED)
    grid = np.append(grid, 2 * math.pi - grid[-2])
    values = surplus(grid)
    falling = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
    if not falling.size:
        raise ValueError(f"{owner}: the voltage cannot make up {ring.energy_loss:.4g} eV. Raise it.")
    nearest = falling[abs(grid[falling]).argmin()]
    phase: Any = brentq(surplus, grid[nearest], grid[nearest + 1], xtol=1e-14)
    total = sum(abs(phasor) for _, phasor in phasors)
    return 0.0 if abs(phase) < _NEAR_ZERO and abs(surplus(0.0)) < _ALREADY_SYNCHRONOUS * total else phase


def _at_voltages(
    lattice: Any, ring: Ring, stations: dict[str, Station], wanted: dict[str, float], owner: str
) -> dict[str, Station]:
    """The stations, with each of `wanted` detuned to its voltage in V, on the side where it starts."""
    current, pattern = float(lattice.beam_current), np.asarray(lattice.fillpattern, float)
    if pattern.size != ring.harmonic_number:
        pattern = np.eye(1, ring.harmonic_number)[0]  # pyAT's default: one bunch.
    cavities = {name: cavity for name in wanted if (cavity := stations[name].lumped)}
    for name, cavity in cavities.items():
        if not 0 < wanted[name] < 2 * current * cavity.loaded_impedance:
            raise ValueError(
                f"{owner}: the lattice's beam_current of {current:g} A cannot induce the passive_voltage of "
                f"{wanted[name]:g} V in {name!r}. Set both."
            )
    reason = "The cavity starts on the side that shortens the bunches."
    if all(cavity.detuning * ring.energy_slip > 0 for cavity in cavities.values()):
        try:
            machine = Machine(ring, Fill(pattern).with_current(current), stations)
            return dict(with_passive_voltages(machine, wanted).stations)
        except ValueError as error:
            reason = str(error)
    checks.warn(f"{owner}: the detuning for passive_voltage is that for point bunches. {reason}")
    for name, cavity in cavities.items():
        # V = 2 I R_L cos ψ, with tan ψ the detuning in half bandwidths.
        tangent = math.tan(math.acos(wanted[name] / (2 * current * cavity.loaded_impedance)))
        detuning = math.copysign(tangent * cavity.half_bandwidth, cavity.detuning)
        stations = stations | {name: Station.passive(name, replace(cavity, detuning=detuning))}
    return stations
