"""What `tune` needs to seek the Touschek lifetime: its usual settings, and the least RF acceptance."""

import math
from contextlib import suppress

import numpy as np

from ...dynamics.coherent.bunch.shape import potential_per_volt
from ...dynamics.stationary.equilibrium import Equilibrium
from ...machine.machine import Machine, rf_voltages
from ...machine.parameters import parameter, parameters, with_parameters
from .limits import Limit

_LEAST_ACCEPTANCE = 6.5
"""In energy spreads. The quantum lifetime, τ exp(n²/2) / n², is then 3.5e7 damping times, or some days."""
_VOLTAGE_REACH, _PHASE_REACH, _DETUNING_REACH = 0.3, math.radians(20), 2
"""Without bounds, a harmonic voltage moves by this share, its phase by this angle, and a passive cavity's
detuning by this factor."""
_VOLTAGE_SCALE, _PHASE_SCALE = 0.1, 0.03
"""A well is flat only along a narrow ridge, on which a tenth of the voltage goes with some 0.03 rad of its
phase. Steps as long as the bounds are wide would cross that ridge unseen."""
_POINTS = 4096
"""In one RF period, which gives the depth of the bucket to a millionth."""


def harmonic_settings(machine: Machine) -> list[str]:
    """The voltage and phase of each driven harmonic station, and the detunings of each passive one."""
    names, main = [], min(rf_voltages(machine))
    for name, station in machine.stations.items():
        if station.carrier > main and station.kind != "passive":
            names += [f"{name}.voltage", f"{name}.phase"]
        elif station.carrier > main:
            own = [n for n in parameters(machine) if n.startswith(f"{name}.") and n.endswith(".detuning")]
            names += [f"{name}.detuning"] if len(own) == 1 else own
    return names


def usual_range(machine: Machine, name: str) -> tuple[float, float, float] | None:
    """The usual bounds of a set point or a passive detuning, and the change that is large for a flat well."""
    full, value = next(iter(parameter(machine, name).items()))
    unit = math.degrees(1) if full.endswith("_deg") else 1
    owner, _, key = full.removesuffix("_deg").rpartition(".")
    if owner in machine.stations and key == "voltage" and value:
        return value * (1 - _VOLTAGE_REACH), value * (1 + _VOLTAGE_REACH), value * _VOLTAGE_SCALE
    if owner in machine.stations and key == "phase" and value is not None:
        return value - unit * _PHASE_REACH, value + unit * _PHASE_REACH, unit * _PHASE_SCALE
    passive = [n for n, station in machine.stations.items() if station.kind == "passive"]
    if key in ("detuning", "tuning_angle") and value and any(full.startswith(f"{n}.") for n in passive):
        # Far from its resonance, a cavity's voltage goes as one over its detuning.
        with suppress(ValueError):
            detuning = parameter(machine, own := f"{owner}.detuning")[own]
            factors = 1 / _DETUNING_REACH, _DETUNING_REACH, 1 + _VOLTAGE_SCALE
            *ends, near = (
                parameter(with_parameters(machine, {own: x * detuning}), full)[full] for x in factors
            )
            return min(ends), max(ends), abs(near - value)
    return None


def rf_acceptance(state: Equilibrium) -> float:
    """The half height of the bucket in energy spreads, √(2 ΔΦ), for the stations' mean voltages.

    ΔΦ is the rise of the Haissinski potential from its lowest point to the lower of the bucket's two rims.
    """
    machine, ring = state.machine, state.machine.ring
    step = 1 / (_POINTS * min(rf_voltages(machine)))
    tau = state.centroid.mean() + step * np.arange(-_POINTS, _POINTS + 1)
    gain = np.full(tau.size, -float(ring.loss_voltage))
    for name, point in state.stations.items():
        gain += np.real(point.voltage * np.exp(2j * np.pi * machine.stations[name].carrier * tau))
    potential = -potential_per_volt(ring) * step * (np.cumsum(gain) - gain / 2)
    # Within a period of the bunch lies the rim on either side, and between those the bottom.
    early, late = potential[:_POINTS].argmax(), _POINTS + potential[_POINTS:].argmax()
    return math.sqrt(2 * (min(potential[early], potential[late]) - potential[early : late + 1].min()))


def acceptance_limit(state: Equilibrium) -> Limit:
    """The Touschek ratio knows no acceptance, so a search could buy it with a bucket that leaks."""
    found = rf_acceptance(state)
    return Limit("", "acceptance", found, _LEAST_ACCEPTANCE, min(found / _LEAST_ACCEPTANCE - 1, 1))
