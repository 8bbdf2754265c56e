import math

import numpy as np
import pytest
from random_diagrams import random_diagram
from scipy.special import lambertw

from ringloop.blocks import FIR, PID, Comb, Delay, Gain, TransferFunction, feedback
from ringloop.systems import petra4, poles, stability


def test_complex_coefficients_keep_their_imaginary_part():
    found = poles(TransferFunction([1], [1, -12.8j, -100.25]))
    assert list(found) == pytest.approx([7.7 + 6.4j, -7.7 + 6.4j])
    assert found.frequency == pytest.approx([6.4 / (2 * math.pi)] * 2)


@pytest.mark.parametrize("gain", [1e-4, 0.3 + 0.2j, 1 + 1j, 40j])
def test_a_delayed_integrator_has_the_poles_of_lamberts_function(gain):
    exact = lambertw(-gain, np.arange(-20, 21))
    found = poles(gain * PID(0, ki=1) * Delay(1), count=9, closed=True)
    assert found.growth_rate == pytest.approx(np.sort(exact.real)[::-1][:9])
    assert abs(found.s[:, None] - exact).min(axis=1).max() < 1e-9
    assert found.searched == math.inf


def test_a_double_pole_is_listed_twice():
    found = poles(feedback(PID(0, ki=1 / math.e) * Delay(1)), count=2)
    assert found.s == pytest.approx([-1, -1], abs=1e-5)


def test_a_comb_lists_the_lines_nearest_the_carrier():
    found = poles(Comb(1, 0.9, 1e-5), count=3)
    assert found.growth_rate == pytest.approx([math.log(0.9) / 1e-5] * 3)
    assert found.frequency == pytest.approx([0, 1e5, -1e5], abs=1e-3)
    assert math.isfinite(found.searched) and "chain" in repr(found)


def test_a_z_domain_block_gives_z():
    found = poles(TransferFunction([1], np.poly([0.5j, -0.9]), 0.1) * FIR([0, 0, 1], 0.1))
    assert np.asarray(found) == pytest.approx([-0.9, 0.5j])
    assert found.growth_rate == pytest.approx(np.log([0.9, 0.5]) / 0.1)


@pytest.mark.parametrize("seed", [*range(16), 39, 99])
def test_random_diagrams_against_an_eigenvalue_solver(seed):
    case = random_diagram(seed, mirror=seed % 5 == 0, real=seed % 3 == 0, delays=seed % 7 > 0)
    exact = np.sort(case.poles(0.05).real)[::-1][:5]
    assert poles(case.diagram.discretize(0.05), count=5).growth_rate == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("sampled", [False, True])
def test_the_growing_poles_of_a_station_are_those_counted(sampled):
    loop = petra4(comb_gain=20).stations["harmonic"].loop(sampled)
    found = poles(loop, count=8, closed=True)
    assert np.count_nonzero(found.growth_rate > 0) == stability(feedback(loop)).unstable_poles == 4
    assert abs(1 + loop(np.asarray(found))).max() < 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_z_converges_to_s_at_second_order(seed):
    diagram = random_diagram(seed, mirror=seed % 3 == 0, stable=True).diagram
    frequency = np.linspace(-0.3, 0.3, 13)
    errors = [
        abs(diagram.discretize(time).response(frequency) - diagram.response(frequency)).max()
        for time in (1 / 32, 1 / 64, 1 / 128)
    ]
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx([2, 2], abs=0.05)


def test_no_poles_and_a_bad_count():
    assert len(poles(Gain(2))) == 0
    with pytest.raises(ValueError, match="count is 0"):
        poles(Gain(2), count=0)
