"""Stations of several cavities, drawn by hand in different ways, and the rings that they are tried on."""

import math
from dataclasses import replace

from scipy.constants import c
from small_machines import BUCKET, CAVITY, RING, VOLTAGE

from ringloop.blocks import (
    PID,
    Cavity,
    Conjugate,
    Delay,
    Gain,
    Generator,
    Product,
    TransferFunction,
    TunedCavity,
)
from ringloop.systems import Diagram, Fill, Machine, Ring, SpectralLine, Station, track

SPEAR3 = Ring(3e9, 372 * c / 476.3052e6, 372, 1.18e-3, 1.09e6, 1 / 424, 1e-3)
SPEAR3_CAVITY = Cavity(SPEAR3.rf_frequency, 3.73e6, 32_000, 3.78, -36e3)
SPEAR3_LUMPED = replace(SPEAR3_CAVITY, shunt_impedance=4 * 3.73e6)
SPEAR3_SET_POINT = 2.85e6, math.acos(1.09 / 2.85)
WIRINGS = ("plain", "summed", "chained", "nested", "scaled")


def spear3(station, current=0.5):
    return Machine(SPEAR3, Fill.uniform(SPEAR3, 12, current), [station])


def shared_generator(
    cavities, controller, pickups=None, drives=None, wiring="plain", generator=None, names="abcd"
):
    """The diagram of `cavities` on one generator and one loop. All `WIRINGS` are the same circuit."""
    names = names[: len(cavities)]
    pickups, drives = pickups or [1] * len(names), drives or [1] * len(names)
    generator = generator or Generator(sum(cavity.loaded_impedance for cavity in cavities))
    diagram = Diagram().add("loop", controller).add("klystron", generator).connect("loop", "klystron")
    diagram.input("bias", to="klystron").input("set_point")
    for name, cavity, drive in zip(names, cavities, drives, strict=True):
        if wiring == "nested":
            cavity = Diagram().add("inner", cavity).input("in", to="inner").output("out", of="inner")
        # A cavity in other units, with the gains around it that undo them.
        scale = 2j if wiring == "scaled" else 1
        diagram.add(name, cavity * Gain(1 / scale) if wiring == "scaled" else cavity)
        diagram.connect("klystron", name, drive).input("beam_current", to=name).output("voltage", name, scale)
    if wiring == "summed":
        diagram.add("sum", 1).add("error", 1).connect("set_point", "error", -1).connect("sum", "error")
        for name, pickup in zip(names, pickups, strict=True):
            diagram.add(f"{name} probe", pickup).connect(name, f"{name} probe").connect(
                f"{name} probe", "sum"
            )
        return diagram.connect("error", "loop", -1)
    last = "set_point"
    for name, pickup in zip(names, pickups, strict=True):
        target = f"less {name}" if wiring == "chained" else "loop"
        if wiring == "chained":
            diagram.add(target, 1).connect(last, target)
            last = target
        diagram.connect(name, target, -pickup * scale)
    return diagram.connect(last, "loop")


def spear3_drawn(controller=None, **options):
    diagram = shared_generator([SPEAR3_CAVITY] * 4, controller or PID(2) * Delay(1e-7), **options)
    return Station.from_diagram("main", diagram, *SPEAR3_SET_POINT)


def lorentz_station(static, detuning, voltage=20e6, ports=("set_point", "bias")):
    """A half bandwidth of 217 Hz, and a mode of 280 Hz and Q 40 that |V|² pulls down by `static` Hz."""
    cavity, mode = Cavity(1.3e9, 520e10, 1e10, 1e10 * 434 / 1.3e9 - 1, detuning + static), 2 * math.pi * 280
    diagram = Diagram().add("c", TunedCavity(cavity)).add("conjugate", Conjugate()).add("square", Product())
    diagram.add("mode", TransferFunction([-static / voltage**2 * mode**2], [1, mode / 40, mode**2]))
    diagram.connect("c", "conjugate").connect("c", "square").connect("conjugate", "square.factor")
    diagram.connect("square", "mode").connect("mode", "c.tuner")
    diagram.input("beam_current", to="c").output("voltage", of="c")
    if "set_point" in ports:
        diagram.input("set_point")
    if "bias" in ports:
        diagram.add("klystron", Generator(cavity.loaded_impedance)).input("bias", to="klystron")
        diagram.connect("klystron", "c")
    return Station.from_diagram("s", diagram, voltage, 0.3)


def run_with_every_part(folder, turns, **options):
    """The run of the stored checkpoints: two cavities on one generator, a tuned cavity, and a ripple."""
    cavities = [replace(CAVITY, detuning=detuning) for detuning in (-10e3, -20e3)]
    phase = math.acos(RING.energy_loss / VOLTAGE)
    diagram = shared_generator(cavities, PID(2, 1e4) * Delay(8 * BUCKET))
    pair = Station.from_diagram("pair", diagram, 0.6 * VOLTAGE, phase, 2 * BUCKET)
    tuned = Station("tuned", CAVITY, 0.4 * VOLTAGE, phase, PID(2), sample_time=2 * BUCKET, tuner=PID(0, 1e9))
    machine, ripple = Machine(RING, Fill.train(RING, 3, 0.1), [pair, tuned]), SpectralLine(5e4, 1e-2)
    sources = {"pair_generator_phase": ripple, "pair_pickup_amplitude": ripple}
    return track(machine, turns, 1, record_every=5, sources=sources, out=folder, **options)
