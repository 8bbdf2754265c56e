"""Stations with vector sums, klystrons, mechanical modes and several modes, and their ring."""

import math
from dataclasses import replace

import numpy as np

from ringloop.blocks import (
    PID,
    Cavity,
    CoupledCavities,
    Delay,
    GainCurve,
    Generator,
    MechanicalMode,
    MultimodeCavity,
    TravellingWaveCavity,
    TunedCavity,
    VectorSum,
)
from ringloop.systems import Diagram, Fill, Machine, Ring, Station

RING = Ring(3e9, 268.8, 448, 8.9e-4, 1e6, 3.1e-3, 2e-5)
"""The energy spread is so small that the bunches are points."""
RF, SET_POINT = RING.rf_frequency, (3e6, math.acos(1 / 3))
LOOP = PID(3) * Delay(640e-9)
LUMPED = Cavity(RF, 19.8e6, 29_500, 3.5, -40e3)
PAIR = [Cavity(RF, 9.9e6, 29_500, 3.5, detuning) for detuning in (-20e3, -60e3)]
SUPERCONDUCTING = TunedCavity(Cavity(RF, 44.5e9, 1e9, 5000, -2e3), [MechanicalMode(400, 50, 4e-10)])
ARES = CoupledCavities(
    [Cavity(RF, 7e6, 33_000, 0, -60e3), Cavity(RF, 2e4, 100), Cavity(RF, 35e6, 165_000, 4)], [0.05, 0.016]
)
PASSBAND = MultimodeCavity(LUMPED, [Cavity(RF, 2e5, 29_500, 6, -800e3)])
LINE = TravellingWaveCavity(RF, 16.082, 271e3, 0.0946, 50e3)


def klystron(peak=4.4e6 / LUMPED.loaded_impedance, rows=40, end=2.0):
    """The output S sin(x) exp(0.3i x²) for the drive S x, where S is the `peak` in A."""
    x = np.linspace(0, end, rows)
    return GainCurve(peak * x, peak * np.sin(x), 0.3 * x**2)


def on_ring(cavity, controller=LOOP, current=0.25, bunches=448, train=None, spread=2e-5, **options):
    fill = Fill.train(RING, train, current, 448 // bunches) if train else Fill.uniform(RING, bunches, current)
    return Machine(
        replace(RING, energy_spread=spread),
        fill,
        [Station("main", cavity, *SET_POINT, controller, **options)],
    )


def drawn_ares(ports=("set_point", "bias"), controller=None, sample_time=None):
    """`ARES` as three blocks and their wires, with these `ports`."""
    diagram, names = Diagram(), ["accelerating", "coupling", "storage"]
    for name, cavity in zip(names, ARES.cavities, strict=True):
        diagram.add(name, cavity)
    for k, coupling in enumerate(ARES.cell_coupling):
        gain = (
            1j * math.pi * RF * coupling / math.sqrt(ARES.cavities[k].residue * ARES.cavities[k + 1].residue)
        )
        diagram.connect(names[k], names[k + 1], gain).connect(names[k + 1], names[k], gain)
    if "bias" in ports:
        diagram.add("klystron", Generator(3e6, math.pi))
        diagram.input("bias", to="klystron").connect("klystron", "storage")
    if "set_point" in ports:
        diagram.input("set_point")
    if controller is not None:
        diagram.add("loop", controller).connect("set_point", "loop").connect("accelerating", "loop", -1)
        diagram.connect("loop", "klystron")
    diagram.input("beam_current", to="accelerating").output("voltage", of="accelerating")
    return Station.from_diagram("main", diagram, *SET_POINT, sample_time)


def every_plant(**options):
    """A stable machine for each kind of plant, by name."""
    sample, errors = 8 / RF, {"drive": [1, 0.9j**0.1], "pickup": [1.05 * 1j**0.06, 0.95]}
    options = {"sample_time": sample, "bunches": 14, "spread": 8e-4} | options
    loop, rigid = PID(3) * Delay(40 * sample), SUPERCONDUCTING.cavity
    stiff = TunedCavity(rigid, [MechanicalMode(2e3, 3, 1e-10), MechanicalMode(5e3, 5, 5e-11)])
    return {
        "vector sum": on_ring(VectorSum(PAIR, **errors), loop, **options),
        "tuners": on_ring(VectorSum(PAIR, **errors), loop, tuner=[PID(0, 2e6), PID(3e3)], **options),
        "klystron": on_ring(
            LUMPED, loop, generator=Generator(LUMPED.loaded_impedance, curve=klystron()), **options
        ),
        "mechanical": on_ring(VectorSum([stiff, rigid]), 6 * loop, 0.05, **options),
        "coupled": on_ring(ARES, loop, **options),
        "passband": on_ring(PASSBAND, loop / 6, **options),
        "line": on_ring(LINE, loop / 10, 0.1, **options),
    }
