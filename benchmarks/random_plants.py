"""Seeded light sources whose main station is built as real ones are, for `agreement.py --plants`.

Each is a machine of random_machines.py with another plant of about the same impedance in its main station.
"""

import cmath
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from random_machines import Drawn, draw

from ringloop.blocks import (
    PID,
    Cavity,
    CoupledCavities,
    GainCurve,
    Generator,
    MechanicalMode,
    MultimodeCavity,
    TravellingWaveCavity,
    TunedCavity,
    VectorSum,
)
from ringloop.systems import (
    Machine,
    NoEquilibrium,
    Station,
    equilibrium,
    margins,
    modes,
    split_station,
)

PLANTS = ("vector sum", "split", "klystron", "mechanical", "coupled", "passband", "travelling wave")


def draw_plant(seed: int) -> Drawn:
    """The machine of this seed. The seeds take the `PLANTS` in turn."""
    random, plant = np.random.default_rng(seed), PLANTS[seed % len(PLANTS)]
    while True:
        machine = draw(int(random.integers(2**31)), plain=True).machine
        with suppress(NoEquilibrium):
            if plant == "split":
                machine = split_station(machine, "main", {"one": 1, "rest": int(random.integers(1, 8))})
                one = machine.stations["one"]
                cavity = replace(one.cavity, detuning=one.cavity.detuning * random.uniform(0.5, 2))
                station = replace(one, cavity=cavity, phase=one.phase + random.uniform(-0.1, 0.1))
            else:
                station = _built(random, plant, machine)
            machine = replace(machine, stations={**machine.stations, station.name: station})
            return Drawn(
                machine, f"{plant}, {'even' if machine.fill.is_uniform else 'uneven'} fill", modes(machine)
            )


def _built(random: np.random.Generator, plant: str, machine: Machine) -> Station:
    station, point = machine.stations["main"], equilibrium(machine).stations["main"]
    cavity, carrier = station.cavity, station.carrier

    def errors(count: int) -> list[complex]:
        return [cmath.rect(random.uniform(0.93, 1.07), random.uniform(-0.08, 0.08)) for _ in range(count)]

    def several(count: int) -> list[Cavity]:
        return [
            replace(
                cavity,
                shunt_impedance=cavity.shunt_impedance / count * random.uniform(0.85, 1.15),
                coupling=cavity.coupling * random.uniform(0.8, 1.2),
                detuning=cavity.detuning * random.uniform(0.6, 1.4),
            )
            for _ in range(count)
        ]

    if plant == "vector sum":
        count = int(random.integers(2, 5))
        tuner = PID(0, 2e3 * cavity.half_bandwidth) if random.random() < 0.4 else None
        station = replace(
            station, cavity=VectorSum(several(count), errors(count), errors(count)), tuner=tuner
        )
    elif plant == "klystron":
        x = np.linspace(0, 2, 30)
        needed = abs(point.generator_current) * math.sqrt(point.peak_power / point.generator_power)
        peak = needed / random.uniform(0.5, 0.9)
        curve = GainCurve(peak * x, peak * np.sin(x), random.uniform(-0.4, 0.4) * x**2)
        station = replace(station, generator=Generator(cavity.loaded_impedance, curve=curve))
    elif plant == "mechanical":
        # The modes are fast and wide enough to show within a few damping times.
        count, rate = int(random.integers(1, 3)), 1 / machine.ring.damping_time
        mode = MechanicalMode(
            rate * random.uniform(2, 10),
            random.uniform(5, 30),
            random.uniform(0.05, 1) * cavity.half_bandwidth * (count / station.voltage) ** 2,
        )
        station = replace(station, cavity=VectorSum([TunedCavity(each, [mode]) for each in several(count)]))
    elif plant == "coupled":
        stored = random.uniform(1, 9)
        cells = [
            replace(cavity, coupling=0),
            Cavity(carrier, 100 * cavity.shunt_impedance / cavity.q0, 100),
            Cavity(carrier, 5 * cavity.shunt_impedance, 5 * cavity.q0, cavity.coupling * (1 + 5 / stored)),
        ]
        station = replace(station, cavity=CoupledCavities(cells, [0.02, 0.02 / math.sqrt(stored)]))
    elif plant == "passband":
        shunt, offset = cavity.shunt_impedance * random.uniform(0.002, 0.05), -random.uniform(0.5e6, 3e6)
        mode = replace(cavity, shunt_impedance=shunt, detuning=offset)
        station = replace(station, cavity=MultimodeCavity(cavity, [mode]))
    else:
        length, peak = random.uniform(5, 20), cavity.loaded_impedance * random.uniform(0.05, 0.3)
        line = TravellingWaveCavity(carrier, length, 8 * peak / length**2, 0.0946, random.uniform(-1e5, 1e5))
        station = replace(station, cavity=line)
    while plant != "mechanical" and station.controller is not None:
        found = margins(station.loop(True, point.beam_current))
        if found.stable and found.modulus > 0.2:
            break
        station = replace(station, controller=station.controller / 2)
    return station
