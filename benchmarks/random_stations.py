"""What a user may add to a plain station, drawn at random: loops, limits, tuners, dampers and tables."""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ringloop.blocks import PID, AmplitudePhaseLoop, Decimated, Delay, Gain, Generator, LowPass, Saturation
from ringloop.systems import Diagram, Machine, Station, margins, operating_point, with_gap_feedforward


def varied(machine: Machine, random: np.random.Generator) -> tuple[Machine, list[str]]:
    """`machine` with some of those in its station "main", and a few words for each.

    The same numbers are drawn whatever the machine, so a seed keeps its kind as the impedances are scaled.
    """
    station, words = machine.stations["main"], []
    choices = {word: random.random() < share for word, (share, _) in _ADDITIONS.items()}
    for (word, (_, add)), own in zip(_ADDITIONS.items(), random.spawn(len(_ADDITIONS)), strict=True):
        if choices[word] and (changed := add(station, machine, own)) is not None:
            station, words = changed, [*words, word]
    machine = replace(machine, stations=machine.stations | {"main": station})
    turn = machine.ring.revolution_period
    if random.random() < 0.2 and not machine.fill.is_uniform and station.sample_time < turn:
        return with_gap_feedforward(machine, "main", str(random.choice(["voltage", "power"]))), [
            *words,
            "gap tables",
        ]
    return machine, words


def _with_margin(build: Callable[[float], Station], current: complex) -> Station:
    """The station that `build` makes of a factor on its gains, halved until its loop has a margin."""
    for factor in 0.5 ** np.arange(8):
        found = margins((station := build(factor)).loop(sampled=True, beam_current=current))
        if found.stable and found.modulus > 0.25:
            break
    return station


def _polar_loops(station: Station, machine: Machine, random: np.random.Generator) -> Station | None:
    delay = Delay(station.sample_time * max(round(random.uniform(3e-7, 1e-6) / station.sample_time), 1))
    gains, corner = random.uniform(0.5, 8, 2), random.choice([0, 3e4])

    def build(factor: float) -> Station:
        return replace(
            station, controller=AmplitudePhaseLoop(*(PID(k, k * corner) * delay for k in factor * gains))
        )

    return _with_margin(build, -2 * machine.fill.current)


def _slow_sampler(station: Station, machine: Machine, random: np.random.Generator) -> Station | None:
    """The whole loop runs once in 0.01 to 2 synchrotron periods."""
    turns = max(round(math.exp(random.uniform(math.log(0.01), math.log(2))) / _tune(machine)), 1)
    gain, time = random.uniform(0.1, 0.8), turns * machine.ring.revolution_period
    return _with_margin(
        lambda k: replace(station, controller=PID(k * gain), sample_time=time), -2 * machine.fill.current
    )


def _slow_integrator(station: Station, machine: Machine, random: np.random.Generator) -> Station | None:
    """Beside a fast loop. It runs once in 0.01 to 1 synchrotron period."""
    turn = machine.ring.revolution_period
    if station.controller is None or len(station.controller.inputs) > 1 or station.sample_time >= turn:
        return None
    turns = max(round(math.exp(random.uniform(math.log(0.01), 0)) / _tune(machine)), 1)
    gain, every = random.uniform(0.1, 1) / (turns * turn), turns * round(turn / station.sample_time)
    return _with_margin(
        lambda k: replace(station, controller=station.controller + Decimated(PID(0, k * gain), every)),
        -2 * machine.fill.current,
    )


def _soft_limit(station: Station, machine: Machine, random: np.random.Generator) -> Station | None:
    current = abs(operating_point(machine)["main"].generator_current)
    limit = Saturation(current * random.uniform(1.4, 2.2), random.uniform(1, 3))
    return replace(station, generator=limit * Gain(1 / station.cavity.loaded_impedance))


def _tuner(station: Station, machine: Machine, random: np.random.Generator) -> Station | None:
    rate = random.uniform(0.5, 3) / machine.ring.damping_time
    return (
        replace(station, tuner=PID(0, rate * station.cavity.half_bandwidth)) if station.controller else None
    )


def _damper(station: Station, machine: Machine, random: np.random.Generator) -> Station | None:
    """Of either sign, and about as strong as radiation."""
    ring = machine.ring
    if station.sample_time >= ring.revolution_period:
        return None
    gain = (
        random.uniform(-2, 2)
        * ring.revolution_period
        / ring.damping_time
        / (2 * (math.pi * _tune(machine)) ** 2)
    )
    return replace(
        station, damper=gain * (1 - Delay(ring.revolution_period)) * LowPass(ring.revolution_frequency / 4)
    )


def _several_cavities(station: Station, machine: Machine, random: np.random.Generator) -> Station | None:
    """Two or three unequal ones on one generator, with errors of their drives and pickups."""
    if station.tuner is not None or station.controller is None or len(station.controller.inputs) > 1:
        return None
    cavity, count = station.cavity, random.integers(2, 4)
    diagram = Diagram().add("loop", station.controller).input("set_point", to="loop")
    diagram.add("generator", station.generator or Generator(cavity.loaded_impedance))
    diagram.input("bias", to="generator").connect("loop", "generator")
    for name in "abc"[:count]:
        drive, pickup = (
            cmath.rect(random.uniform(0.95, 1.05), random.uniform(-0.05, 0.05)) for _ in range(2)
        )
        detuning = cavity.detuning * random.uniform(0.7, 1.3)
        diagram.add(name, replace(cavity, shunt_impedance=cavity.shunt_impedance / count, detuning=detuning))
        diagram.connect("generator", name, drive).connect(name, "loop", -pickup)
        diagram.input("beam_current", to=name).output("voltage", of=name)
    options = {"sample_time": station.sample_time, "damper": station.damper}
    return Station.from_diagram("main", diagram, station.voltage, station.phase, **options)


def _tune(machine: Machine) -> float:
    """The synchrotron tune of the main RF alone."""
    ring, slope = machine.ring, abs(machine.stations["main"].set_point.imag)
    return math.sqrt(
        ring.harmonic_number * abs(ring.energy_slip) * slope / (2 * math.pi * ring.energy_voltage)
    )


_ADDITIONS = {
    "polar loops": (0.3, _polar_loops),
    "a slow sampler": (0.12, _slow_sampler),
    "a slow integrator": (0.12, _slow_integrator),
    "a soft limit": (0.25, _soft_limit),
    "a tuner": (0.2, _tuner),
    "a damper": (0.15, _damper),
    "several cavities": (0.3, _several_cavities),
}
