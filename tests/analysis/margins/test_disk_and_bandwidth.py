import math
from dataclasses import replace

import control
import numpy as np
import pytest

from ringloop.blocks import PID, Conjugate, Delay, Gain, LowPass, MeasuredResponse, TransferFunction
from ringloop.systems import closed_loop_bandwidth, margins, petra4, to_ss

# python-control 0.10.2 sets an array's shape, which numpy 2.5 deprecates.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Setting the shape:DeprecationWarning:control")
DROP = math.sqrt(10**0.3 - 1)
"""A first-order lag is 3 dB down at this share of its corner."""


def random_loop(seed):
    """A real loop with an integrator or a resonance, at a share of its highest stable gain."""
    rng = np.random.default_rng(seed)
    rate, damping = 10 ** rng.uniform(0, 1.5), rng.uniform(0.05, 0.9)
    loop = control.tf([1], [1, 1]) * control.tf([rate**2], [1, 2 * damping * rate, rate**2])
    loop = loop * control.tf([1, rng.uniform(0.1, 1)], [1, 0]) if seed % 2 else loop
    return loop * rng.uniform(0.1, 0.9) * control.stability_margins(loop)[0]


def disk_by_python_control(loop, omega):
    """It takes the least on a grid, so it gets a second and finer one around that."""
    k = control.disk_margins(loop, omega, returnall=True)[0].argmin()
    fine = np.linspace(omega[k - 1], omega[k + 1], 201)
    return control.disk_margins(loop, fine, returnall=True)[0].min(), omega[k] / (2 * math.pi)


@pytest.mark.parametrize("seed", range(10))
def test_disk_margin_and_bandwidth_are_python_controls(seed):
    loop = random_loop(seed)
    disk, frequency = disk_by_python_control(loop, np.geomspace(0.1, 100, 600))
    assert margins(loop).disk == pytest.approx(disk, rel=1e-5)
    assert margins(loop).disk_frequency == pytest.approx(frequency, rel=0.012)
    assert 2 * math.pi * closed_loop_bandwidth(loop) == pytest.approx(control.feedback(loop).bandwidth())


def test_the_disk_margin_of_petra4_on_tune_is_python_controls():
    station = petra4(comb_gain=6).stations["harmonic"]
    loop = replace(station, cavity=replace(station.cavity, detuning=0)).loop()
    theirs = disk_by_python_control(to_ss(loop, pade=20), 2 * math.pi * np.linspace(1e3, 7e5, 1500))[0]
    assert margins(loop).disk == pytest.approx(theirs, rel=1e-5)


def test_the_disk_is_the_largest_in_which_every_gain_and_phase_is_stable():
    loop = 3 * TransferFunction([1], [1, 1 - 2j]) * Delay(0.2)
    found = margins(loop)
    value = loop.response(found.disk_frequency)
    worst = 2 * (1 + value) / (1 - value)
    deltas = [1.001 * worst, *(0.999 * worst * np.exp(2j * np.pi * np.arange(8) / 8))]
    assert abs(worst) == pytest.approx(found.disk)
    assert [margins(complex((2 + d) / (2 - d)) * loop).stable for d in deltas] == [False] + [True] * 8


def test_with_a_mirror_part_it_is_that_of_the_best_scaling_of_i_against_q():
    loop = (2 + (0.8 + 0.5j) * Conjugate()) * TransferFunction([1], [1, 1 - 1j]) * LowPass(1) ** 2
    omega = np.linspace(0.5, 8, 400)
    balanced = np.linalg.inv(np.eye(2) + to_ss(loop)(1j * omega).transpose(2, 0, 1)) - np.eye(2) / 2
    scalings = np.array([[[1, d], [1 / d, 1]] for d in np.geomspace(0.2, 5, 100)])
    mu = np.linalg.norm(balanced[:, None] * scalings, 2, axis=(2, 3)).min(axis=1)
    assert margins(loop).disk == pytest.approx(1 / mu.max(), rel=2e-4)


def test_disk_margins_in_closed_form():
    assert margins(PID(0, ki=3)).disk == pytest.approx(2)
    assert margins(0.5 * Delay(1)).disk == pytest.approx(2 / 3)
    assert (margins(Gain(1)).disk, margins(Gain(1)).disk_frequency) == (math.inf, None)
    assert margins(PID(0, ki=2) * Delay(1)).disk == 0


def test_a_sweep_that_ends_early_gives_a_safe_disk_margin():
    loop, frequency = 2 * LowPass(1) * Delay(0.02), np.linspace(-4, 4, 801)
    found = margins(MeasuredResponse(frequency, loop.response(frequency)))
    end = 1 / found.gain
    assert found.cut_short and found.disk == pytest.approx(2 * (1 - end) / (1 + end))
    assert found.disk < margins(loop).disk


def test_bandwidths_in_closed_form():
    # With the pole at -1 + 2i, T = 9 / (s + 10 - 2i), and the lower sideband falls first.
    detuned = closed_loop_bandwidth(TransferFunction([9], [1, 1 - 2j]))
    assert 2 * math.pi * detuned == pytest.approx(math.sqrt(104 * 10**0.3 - 100) - 2)
    on_i, on_q = (1 + Conjugate()) / 2, (1 - Conjugate()) / 2
    assert closed_loop_bandwidth(PID(0, ki=5) * on_i) == pytest.approx(5 * DROP / math.tau)
    assert closed_loop_bandwidth(PID(0, ki=1) * (5 * on_i + 2 * on_q)) == pytest.approx(2 * DROP / math.tau)
    assert closed_loop_bandwidth(0.5 * Delay(1)) == closed_loop_bandwidth(Gain(2)) == math.inf
    frequency = np.linspace(-30, 30, 3001)
    sweep = MeasuredResponse(frequency, 9 * LowPass(1).response(frequency))
    assert closed_loop_bandwidth(sweep) == pytest.approx(10 * DROP, rel=1e-4)


def test_the_bandwidth_of_a_comb_loop_is_the_first_drop_on_a_fine_grid():
    loop, frequency = petra4(comb_gain=6).stations["harmonic"].loop(sampled=True), np.arange(0, 2e5, 5.0)
    size = np.minimum(*(abs(1 / (1 + 1 / loop.response(side * frequency))) for side in (1, -1)))
    assert closed_loop_bandwidth(loop) == pytest.approx(frequency[size < size[0] / 10**0.15][0], abs=5)


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        (PID(0, ki=2) * Delay(1), "unstable"),
        (TransferFunction([1, 0], [1, 2, 1]), "no gain at the carrier"),
        (MeasuredResponse(np.linspace(-1, 1, 99), np.full(99, 0.5)), "Sweep wider"),
    ],
)
def test_a_loop_with_no_bandwidth_says_why(loop, message):
    with pytest.raises(ValueError, match=message):
        closed_loop_bandwidth(loop)
