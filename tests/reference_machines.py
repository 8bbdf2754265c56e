"""Machines that other codes have worked out, for tests to compare with.

MAX IV is from the rings and examples of pycolleff 0.4.0, ESRF from the examples of pyAT 0.9.0, and ALBA II
from github.com/adriruiz12/alba2-mbtrack2. Detunings, gaps and higher-order modes are chosen.
"""

import math
from dataclasses import replace

from ringloop.blocks import Cavity, Resonator
from ringloop.systems import Fill, Machine, Ring, Station
from ringloop.systems.dynamics.robinson import equilibrium, passive_detuning
from ringloop.systems.machine.operating_point import optimal_detuning

MAXIV3 = Ring(3e9, 527.9990454213407, 176, 3.06e-4, 363.8e3, 0.02519252410612145, 7.69e-4)
MAXIV15 = Ring(1.5e9, 95.99982644024377, 32, 3.055e-3, 114.4e3, 0.005452858830780506, 7.41e-4)
ESRF = Ring(
    6.04e9, 844.390692751355, 992, 1.7794749758681867e-4, 4878664.749826773, 3.488303626789959e-3,
    1.0622871099056192e-3,
)  # fmt: skip
ALBA2 = Ring(
    3e9, 268.8, 448, 1.0433261800610089e-4, 1072897.1554914385, 6.063504578200782e-3, 1.2728536680170711e-3
)

MAXIV3_MODE1_DETUNING = {
    "active": {
        0.3: 72176.14627603939,
        0.34: 81957.68434228934,
        0.36: 86850.6210339227,
        0.38: 91745.29648499168,
        0.4: 96641.87513279384,
    },
    "ideal": {
        0.34: 81793.58489259983,
        0.36: 86666.90320611515,
        0.37: 89103.79891934097,
        0.38: 91540.8824990828,
        0.4: 96415.69038912613,
    },
}
"""The harmonic cavity's detuning in Hz at 1 MV, by the main station's kind and current, from pycolleff."""


def main_station(ring, voltage, cavity=None):
    """A station at the phase that makes up U0 alone: ideal, or active with no feedback."""
    phase = math.copysign(math.acos(ring.energy_loss / voltage), ring.momentum_compaction)
    if cavity is None:
        return Station.ideal("main", ring.rf_frequency, voltage, phase)
    return Station("main", cavity, voltage, phase)


def _maxiv3(fill, voltage, main, main_detuning, shunt_impedance, detuning):
    cavity = {"ideal": None, "active": Cavity(MAXIV3.rf_frequency, 8.55e6, 20248, 4.5, main_detuning)}[main]
    harmonic = Cavity(3 * MAXIV3.rf_frequency, shunt_impedance, 20800, 0, detuning)
    return Machine(
        MAXIV3, fill, [main_station(MAXIV3, voltage, cavity), Station.passive("harmonic", harmonic)]
    )


def maxiv3_uniform_passive_hc(detuning=85e3):
    return _maxiv3(Fill.uniform(MAXIV3, 176, 0.3), 1.397e6, "ideal", 0, 8.25e6, detuning)


def maxiv3_gap_transient(main="ideal"):
    return _maxiv3(Fill.train(MAXIV3, 165, 0.3), 1.397e6, main, -8750, 8.25e6, 85e3)


def maxiv3_mode1_threshold(current, main="active", voltage=1e6, detuning=None):
    """Two harmonic cavities, by default detuned to the flat-potential voltage at this current."""
    machine = _maxiv3(
        Fill.uniform(MAXIV3, 176, current), voltage, main, -11791.73325005475, 5.5e6, detuning or 85e3
    )
    if detuning is not None:
        return machine
    flat = voltage * math.sqrt(1 / 9 - (MAXIV3.energy_loss / voltage) ** 2 / 8)
    return maxiv3_mode1_threshold(current, main, voltage, passive_detuning(machine, "harmonic", flat))


def maxiv15_hom_coupled_bunch():
    fill, mode = Fill.uniform(MAXIV15, 32, 0.5), Resonator(415345400.0, 20e3, 5000)
    return Machine(MAXIV15, fill, [main_station(MAXIV15, 520e3)], [mode])


def esrf_hom_coupled_bunch():
    fill, mode = Fill.uniform(ESRF, 992, 0.2), Resonator(351843193, 2e6, 10_000)
    return Machine(ESRF, fill, [main_station(ESRF, 6e6)], [mode])


def esrf_broadband_haissinski(current=2e-3):
    return Machine(
        ESRF, Fill.uniform(ESRF, 1, current), [main_station(ESRF, 8e6)], [Resonator(10e9, 10e3, 1)]
    )


def _detuned(station, detuning, current):
    if detuning is None:
        detuning = optimal_detuning(station.cavity, station.set_point, -2 * current)
    return replace(station, cavity=replace(station.cavity, detuning=detuning))


def alba2_main_only(detuning=None, coupling=3.5, current=0.3):
    """With no `detuning`, the optimal one at 300 mA."""
    main = main_station(ALBA2, 2.4e6, Cavity(ALBA2.rf_frequency, 19.8e6, 29500, coupling))
    return Machine(ALBA2, Fill.uniform(ALBA2, 448, current), [_detuned(main, detuning, 0.3)])


def alba2_double_rf():
    """Both stations active, at their optimal detunings."""
    main = Cavity(ALBA2.rf_frequency, 19.8e6, 29500, 3.5)
    harmonic = Cavity(3 * ALBA2.rf_frequency, 4.4e6, 13000, 0.7)
    stations = [
        Station("main", main, 2.4e6, math.radians(59.934574448653)),
        Station("harmonic", harmonic, 680e3, math.radians(259.0235762560818)),
    ]
    return Machine(ALBA2, Fill.uniform(ALBA2, 448, 0.3), [_detuned(s, None, 0.3) for s in stations])


def maxiv3_quadrupole(detuning):
    """50 mA and 650 kV, at which the quadrupole mode's frequency was measured."""
    return _maxiv3(Fill.uniform(MAXIV3, 176, 0.05), 650e3, "ideal", 0, 8.25e6, detuning)


def soleil2(current, tuning_angle):
    """With its passive fourth harmonic at an angle in degrees. The main RF makes up both losses."""
    ring = Ring(2.75e9, 353.97, 416, 1.05751e-4, 469e3, 11.64e-3, 9.063e-4)
    carrier, loss, detuning = ring.rf_frequency, 0, -3e4
    offset = math.tan(math.radians(tuning_angle)) * 4 * carrier / (2 * 31000)
    harmonic = Station.passive("harmonic", Cavity(4 * carrier, 1.86e6, 31000, 0, offset))
    for _ in range(6):
        cavity = Cavity(carrier, 20e6, 35700, 35700 / 6000 - 1, detuning)
        main = Station("main", cavity, 1.7e6, math.acos((ring.energy_loss + loss) / 1.7e6))
        machine = Machine(ring, Fill.uniform(ring, 416, current), [main, harmonic])
        points = equilibrium(machine).stations
        loss, detuning = -points["harmonic"].beam_power / current, points["main"].optimal_detuning
    return machine
