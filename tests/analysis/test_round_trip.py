"""Out to python-control with Padé delays, and back with `from_iq`."""

import math

import control
import numpy as np
import pytest
from random_diagrams import random_diagram

from ringloop.blocks import PID, Cavity, Comb, Conjugate, Decimated, Delay, LowPass, TransferFunction
from ringloop.systems import Station, from_iq, margins, petra4, to_frd, to_ss, to_tf

pytestmark = pytest.mark.filterwarnings("error")
CAVITY = Cavity(500e6, 3.4e6, 29_600, 4, -40e3)
MARGINS = ("gain", "gain_down", "phase_deg", "delay", "modulus", "disk")


def loop_of(controller):
    return Station("rf", CAVITY, 5e5, 1.2, controller).loop()


def assert_alike(back, block, frequency, rel):
    size = abs(block.response(frequency))
    assert (abs(back.response(frequency) - block.response(frequency)) <= rel * size).all()
    assert (abs(back.mirror_response(frequency) - block.mirror_response(frequency)) <= rel * size).all()


def assert_same_margins(back, loop, rel):
    ours, theirs = margins(loop), margins(back)
    assert ours.verdict == theirs.verdict
    assert [getattr(theirs, m) for m in MARGINS] == pytest.approx(
        [getattr(ours, m) for m in MARGINS], rel=rel
    )


@pytest.mark.parametrize("order", [1, 2, 5, 8])
def test_the_approximant_is_python_controls(order):
    num, den = control.pade(1e-6, order)
    ours = to_tf(Delay(1e-6), pade=order)
    assert ours.num[0][0] == pytest.approx(num, rel=1e-9) and ours.den[0][0] == pytest.approx(den, rel=1e-9)


@pytest.mark.parametrize("order", [2, 3, 4, 10, 33, 60])
def test_the_phase_is_good_to_a_degree_as_far_as_the_docstring_says(order):
    frequency = np.linspace(0, (order - 1) / 5e-6, 20)
    system = to_ss(Delay(1e-6), pade=order)
    assert abs(system(2j * math.pi * frequency) - Delay(1e-6).response(frequency)).max() < math.radians(1)
    assert system.nstates == order


def test_a_sampled_block_keeps_its_exact_delays_and_a_mixed_one_gets_approximants():
    assert to_ss(Delay(3).discretize(1), pade=1).nstates == 3
    mixed = LowPass(0.01) * PID(1, ki=0.1).discretize(1)
    assert to_ss(mixed, pade=5)(0.3j) == pytest.approx(mixed(0.3j), rel=1e-9)


@pytest.mark.parametrize(
    ("convert", "sampled"),
    [(to_ss, False), (to_ss, True), pytest.param(to_tf, False, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("seed", range(6))
def test_a_random_diagram_comes_back_with_its_response(seed, sampled, convert):
    block = random_diagram(seed, delays=sampled, mirror=seed % 2 == 0).diagram
    block = block.discretize(0.25) if sampled else block
    assert_alike(from_iq(convert(block, iq=True)), block, np.array([-0.7, -0.1, 0.03, 0.4]), 1e-5)


@pytest.mark.parametrize("convert", [to_ss, pytest.param(to_tf, marks=pytest.mark.slow)])
@pytest.mark.parametrize("mirror", [0, 0.2j])
@pytest.mark.parametrize(("kp", "ki"), [(4, 0), (4, 1e4), (15, 1e4)])
def test_a_cavity_loop_comes_back_with_its_margins(kp, ki, mirror, convert):
    """Up to 1 MHz, the approximant of order 6 is within 2e-6 of this delay."""
    loop = loop_of(PID(kp, ki=ki) * Delay(600e-9))
    loop = loop * (1 + mirror * Conjugate()) if mirror else loop
    back = from_iq(convert(loop, pade=6))
    assert_alike(back, loop, np.array([-1e6, -3e4, -10, 200, 5e5]), 1e-5)
    assert_same_margins(back, loop, 1e-4)


def test_a_state_space_with_no_mirror_part_keeps_its_sidebands_and_its_count_of_poles():
    loop = loop_of(PID(40, ki=1e4) * Delay(600e-9))
    assert margins(from_iq(to_ss(loop, pade=6))).unstable_poles == margins(loop).unstable_poles == 2
    back = from_iq(to_ss(loop / 10, pade=6))
    assert margins(back).phase_frequency == pytest.approx(margins(loop / 10).phase_frequency)


def test_the_comb_loop_of_petra4_comes_back_with_its_margins():
    loop = petra4(comb_gain=6).stations["harmonic"].loop()
    assert_same_margins(from_iq(to_ss(loop, pade=20)), loop, 1e-5)


@pytest.mark.parametrize("convert", [to_ss, to_tf])
def test_a_sampled_loop_comes_back_with_its_margins(convert):
    loop = loop_of(PID(3, ki=1e5) * Delay(600e-9)).discretize(200e-9)
    back = from_iq(convert(loop))
    assert back.sample_time == 200e-9
    assert_same_margins(back, loop, 1e-6)


@pytest.mark.parametrize("mirror", [0, 0.2j])
def test_a_sweep_comes_back_on_both_sidebands(mirror):
    loop = loop_of(4 * Delay(600e-9)) * (1 + mirror * Conjugate())
    frequency = np.linspace(0, 2e6, 1001)
    back = from_iq(to_frd(loop, frequency, iq=True))
    assert_alike(back, loop, np.append(-frequency[1:-1], frequency[:-1]), 1e-9)
    assert_same_margins(back, loop, 1e-3)


def test_a_growing_mode_is_kept_in_a_state_space_even_if_hidden_and_once_in_a_transfer_function():
    hidden = control.ss(np.diag([-1.0, -1, 2]), np.eye(3, 2), np.eye(2, 3), 0)
    assert margins(from_iq(hidden)).verdict == "unstable"
    growing = TransferFunction([1], [1, -1 - 2j])
    assert [margins(gain * from_iq(to_tf(growing))).stable for gain in (0.99, 1.01)] == [False, True]


@pytest.mark.parametrize(
    "loop",
    [
        (1 + 0.1j) * PID(1, ki=1, kd=1) * LowPass(1) ** 2,
        (1 + 0.1j) * PID(1, ki=0.1) * PID(0, ki=1) * LowPass(1),
        (1 + Conjugate()) * PID(1, ki=1) * LowPass(1),
        TransferFunction([1], [1, -2j]) * LowPass(1),
    ],
)
def test_poles_on_the_axis_come_back_from_a_transfer_function_as_often_as_they_went(loop):
    assert margins(loop).stable
    assert_same_margins(from_iq(to_tf(loop)), loop, 1e-6)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: to_ss(Delay(1)), "pade=4"),
        (lambda: to_ss(Delay(1), pade=0), "pade is 0"),
        (lambda: to_tf(Delay(1), pade=61), "at most 60"),
        (lambda: to_ss(Delay(1) ** 100, pade=60), "6000 states"),
        (lambda: to_ss(LowPass(1) * Decimated(PID(1, 1), 4).discretize(1), pade=2), "samples and holds"),
        (lambda: from_iq(control.tf([1], [1, 1])), "two of each"),
        (lambda: from_iq(Comb(1, 0.5, 1)), "python-control ss"),
    ],
)
def test_refusals_name_the_mend(work, message):
    with pytest.raises((TypeError, ValueError), match=message):
        work()
