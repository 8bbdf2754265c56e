"""Poles that a zero cancels: the response has a limit there, and only a moving average is then stable."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from ringloop.blocks import (
    FIR,
    PID,
    Conjugate,
    Delay,
    DoubleComb,
    HighPass,
    LowPass,
    TransferFunction,
    feedback,
)
from ringloop.systems import Diagram, margins, poles, stability, to_frd

T = 2e-6
INTEGRATOR = TransferFunction([1 / T], [1, 0])
DIFFERENCE = 1 - Delay(T)
PLANT = TransferFunction([3], [1e-5, 1]) * Delay(1e-6)
DRAWN = Diagram().add("delay", Delay(T)).add("sum", INTEGRATOR).connect("delay", "sum", -1)
DRAWN.input("u", to="delay").input("u", to="sum").output("y", of="sum")
AVERAGES = {
    "integrator first": (DIFFERENCE * INTEGRATOR, 1),
    "difference first": (INTEGRATOR * DIFFERENCE, 1),
    "drawn": (DRAWN, 1),
    "twice": (DIFFERENCE * INTEGRATOR * DIFFERENCE * INTEGRATOR, 2),
    "three times, gathered": (DIFFERENCE**3 * INTEGRATOR**3, 3),
}


def mean(frequency):
    return np.sinc(frequency * T) * np.exp(-1j * np.pi * frequency * T)


@pytest.mark.parametrize("name", AVERAGES)
def test_a_moving_average_is_a_sinc_at_and_near_the_carrier(name):
    block, power = AVERAGES[name]
    frequency = np.append(0, np.geomspace(1e-12, 3e5, 60))
    assert block.response(frequency) == pytest.approx(mean(frequency) ** power, rel=1e-9)
    assert stability(block).stable and len(poles(block)) == block.poles().size == 0


@pytest.mark.parametrize("name", AVERAGES)
def test_a_loop_with_a_moving_average_has_the_margins_of_the_sinc(name):
    block, power = AVERAGES[name]
    found = margins(block * PLANT)

    def size(f):
        return 3 * np.sinc(f * T) ** power / math.hypot(1, 2e-5 * math.pi * f)

    def lag(f):
        return math.pi * f * (power * T + 2e-6) + math.atan(2e-5 * math.pi * f)

    assert found and "moving average" in found.reason and found.gain_down == 0
    assert found.gain == pytest.approx(1 / size(brentq(lambda f: lag(f) - math.pi, 1, 4e5)))
    assert found.phase_deg == pytest.approx(180 - math.degrees(lag(brentq(lambda f: size(f) - 1, 1, 4e5))))
    assert margins(1.01 * found.gain * block * PLANT).unstable_poles == 2
    slowest = poles(block * PLANT, count=2, closed=True)
    assert abs(1 + (block * PLANT)(slowest.s)).max() < 1e-6


@pytest.mark.parametrize(
    "block",
    [
        (DIFFERENCE * INTEGRATOR).discretize(T / 20),
        TransferFunction(np.r_[1, np.zeros(19), -1] / 20, np.r_[1, -1, np.zeros(19)], T / 20),
        (FIR(np.r_[1, np.zeros(19), -1] / 20, T / 20) * TransferFunction([1, 0], [1, -1], T / 20)) ** 2,
        DIFFERENCE * LowPass(1e6) * INTEGRATOR,
        DIFFERENCE * INTEGRATOR * (1 + 0.2 * Conjugate()),
    ],
)
def test_other_forms_of_a_moving_average(block):
    assert block.response(0) == pytest.approx(1)
    assert margins(block * PLANT).stable
    assert margins(block * PLANT * PID(1, ki=1e4)).stable
    assert margins(block * PLANT * PID(1, ki=-1e-1)).verdict in ("unstable", "marginal")


@pytest.mark.parametrize(
    "loop",
    [
        HighPass(1e4) * INTEGRATOR * PLANT * 0.1,
        (HighPass(1e4) * INTEGRATOR * PLANT * 0.1).discretize(1e-7),
        DoubleComb(0.01, 0.5, T, 1e4) * INTEGRATOR * PLANT,
        DIFFERENCE * INTEGRATOR * PLANT * HighPass(1e3) * PID(1, ki=1e3),
        DIFFERENCE * INTEGRATOR * PLANT / -3,
    ],
)
def test_any_other_pole_at_the_carrier_stays_marginal(loop):
    found = margins(loop)
    assert found.verdict == "marginal" and not found


def test_an_integrator_that_a_disturbance_reaches_is_no_moving_average():
    diagram = Diagram().add("plant", INTEGRATOR).add("control", 0.1 * DIFFERENCE)
    diagram.connect("plant", "control").connect("control", "plant", -1)
    assert stability(diagram).verdict == "marginal"
    assert stability(diagram.input("force", to="plant").output("place", of="plant")).verdict == "marginal"


def test_limits_at_other_cancelled_poles():
    assert (HighPass(10) * PID(0, ki=1)).response(0) == pytest.approx(1 / (20 * math.pi))
    assert feedback(HighPass(10) * PID(0, ki=1)).response(0) == pytest.approx(1 / (1 + 20 * math.pi))
    sliding = DIFFERENCE * TransferFunction([1 / T], [1, -2j * math.pi / T])
    assert sliding.response([1 / T, 1 / T + 1e-6]) == pytest.approx([1, 1])
    slow = DIFFERENCE * INTEGRATOR * LowPass(0.1, 2)
    assert slow.response([0, 0.1]) == pytest.approx(LowPass(0.1, 2).response([0, 0.1]), rel=1e-5)
    assert np.isinf((DIFFERENCE * INTEGRATOR * PID(1, ki=1e-3)).response(0))
    assert np.isinf(((1 - 0.999999 * Delay(T)) * INTEGRATOR).response(0))


@pytest.mark.parametrize(
    ("loop", "corner"),
    [
        (PID(2, ki=2e3) * PLANT, 1e3),
        ((PID(2, ki=2e3) * PLANT).discretize(1e-7), 1e3),
        (PID(0, ki=10) * PLANT, 30),
        (INTEGRATOR**2 * TransferFunction([1e-4, 1], [1]), 1e4),
        (LowPass(1e3), 2e3 * math.pi),
        (feedback(PLANT, PID(1, ki=40)), 30),
        (DIFFERENCE * INTEGRATOR * PLANT, 1e5),
    ],
)
def test_an_frd_starts_a_decade_or_two_below_the_lowest_corner(loop, corner):
    assert corner / 100 < to_frd(loop).omega.min() < corner / 10
