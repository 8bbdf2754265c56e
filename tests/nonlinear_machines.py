"""Trains with a long gap, whose transient moves the gains of a nonlinear station by tens of per cent."""

import math
from dataclasses import dataclass, replace

from ringloop.blocks import PID, AmplitudePhaseLoop, Cavity, Delay, Gain, LowPass, Saturation, StepBlock
from ringloop.systems import Fill, Machine, Ring, Station

RING = Ring(3.6e9, 200 * 299_792_458 / 29.4e6, 200, 0.0187, 936e3, 3e-3, 8e-4)
BUCKET, VOLTAGE = 1 / RING.rf_frequency, 2.7e6
CAVITY = Cavity(RING.rf_frequency, 3.6e6, 1800, 1.3, -7.7e3)
LOAD = CAVITY.loaded_impedance


@dataclass(frozen=True)
class Klystron(StepBlock):
    """A user's own block, which compresses and turns its output."""

    peak: float

    @staticmethod
    def step(state, p, u):
        x = abs(u) / p[0]
        return u * (math.tanh(x) / x if x else 1) * complex(math.cos(0.3 * x * x), math.sin(0.3 * x * x))


@dataclass(frozen=True)
class Sagging(StepBlock):
    """A user's own block with memory: its gain sags with its recent power."""

    scale: float
    states = 1

    @staticmethod
    def step(state, p, u):
        state[0] += 0.05 * (abs(u / p[0]) ** 2 - state[0])
        return u / (1 + state[0].real)


@dataclass(frozen=True)
class Expander(StepBlock):
    """A user's own block whose gain rises with its drive."""

    scale: float

    @staticmethod
    def step(state, p, u):
        return u * (1 + abs(u / p[0]) ** 4)


@dataclass(frozen=True)
class Tube(StepBlock):
    """A user's own block with a sharp knee, which does not say how far it reaches."""

    most: float

    @staticmethod
    def step(state, p, u):
        return u / (1 + abs(u / p[0]) ** 40) ** (1 / 40)


def gapped(controller, generator=None, sample_time=BUCKET, fill=None, **options):
    phase = math.acos(RING.energy_loss / VOLTAGE)
    station = Station("main", CAVITY, VOLTAGE, phase, controller, generator, sample_time, **options)
    return Machine(RING, fill or Fill.train(RING, 14, 0.37, 10), [station])


def polar(**options):
    delay = Delay(12 * BUCKET)
    return gapped(AmplitudePhaseLoop(PID(13) * delay, PID(9.3) * delay), **options)


def late_polar():
    """Two trains that begin away from bucket 0, and loops with integrators."""
    currents = [0.02 * (k % 5 == 3 and 13 <= k % 100 < 70) for k in range(200)]
    delay = Delay(8 * BUCKET)
    return gapped(AmplitudePhaseLoop(PID(15, 2e5) * delay, PID(8, 1e5) * delay), fill=Fill(currents))


def soft_limit():
    return gapped(PID(12) * Delay(12 * BUCKET), Saturation(3.2, 1.5) * Gain(1 / LOAD))


def own_klystron(peak=5.0):
    return gapped(PID(12) * Delay(12 * BUCKET), Klystron(peak) * Gain(1 / LOAD))


def with_memory():
    return gapped(PID(12) * Delay(12 * BUCKET), Sagging(7) * Gain(1 / LOAD))


def tuned_and_damped():
    machine = polar(tuner=PID(2e3) * LowPass(3e3))
    damper = 0.05 * (1 - Delay(200 * BUCKET)) * LowPass(2e5)
    return replace(machine, stations=[replace(machine.stations["main"], damper=damper)])
