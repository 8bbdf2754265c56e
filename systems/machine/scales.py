"""The main RF of a machine, and the times against which rates and runs are judged."""

import math

from .machine import Machine

UNDAMPED_PERIODS = 100
"""Synchrotron periods. They stand for three damping times where there is no damping: a spread of a few
percent in frequency takes a few tens of periods to damp a kick."""


def rf_voltages(machine: Machine) -> dict[float, float]:
    """The size in V of the summed set points at each carrier in Hz that has one."""
    sums: dict[float, complex] = {}
    for station in machine.stations.values():
        sums[station.carrier] = sums.get(station.carrier, 0) + station.set_point
    return {carrier: abs(voltage) for carrier, voltage in sums.items() if voltage}


def main_rf(machine: Machine) -> tuple[float, float]:
    """The carrier in Hz with the highest of the `rf_voltages`, and that voltage in V."""
    return max(rf_voltages(machine).items(), key=lambda item: item[1])


def bucket_frequency(machine: Machine) -> float:
    """ω_s in rad/s on the steepest slope of the main RF. It is a scale, which needs no equilibrium."""
    ring, (carrier, voltage) = machine.ring, main_rf(machine)
    response = abs(ring.energy_slip) / (ring.energy_voltage * ring.revolution_period)
    return math.sqrt(response * 2 * math.pi * carrier * voltage)


def time_scale(machine: Machine) -> float:
    """The radiation damping time in s, or a third of `UNDAMPED_PERIODS` if the ring has none."""
    if machine.ring.is_damped:
        return machine.ring.damping_time
    return UNDAMPED_PERIODS / 3 * 2 * math.pi / bucket_frequency(machine)
