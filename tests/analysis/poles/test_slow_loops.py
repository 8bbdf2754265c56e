"""Loops with slow blocks, against the matrix that steps them through a whole period."""

import math

import numpy as np
import pytest

from ringloop.blocks import PID, Cavity, Conjugate, Decimated, Delay, LowPass, TransferFunction, feedback
from ringloop.systems import Station, margins, poles, stability

T = 1e-6


def loop_gain(decay, fast, *slow):
    """(1 - decay)/(z - decay), under the gain `fast` and a PI for each (every, kp, ki) of `slow`."""
    paths = [TransferFunction([kp + ki, -kp], [1, -1], every * T) for every, kp, ki in slow]
    return TransferFunction([1 - decay], [1, -decay], T) * sum(paths, PID(fast))


def rates(decay, fast, *slow):
    """Rates in 1/s, fastest first. The state is y, and each block's sum, integral and output."""
    period = math.lcm(*(every for every, _, _ in slow))
    state = np.eye(1 + 3 * len(slow), dtype=complex)
    for n in range(period):
        for (every, kp, ki), (total, integral, held) in zip(
            slow, state[1:].reshape(len(slow), 3, -1), strict=True
        ):
            total -= state[0] / every
            if n % every == 0:
                integral += ki * total
                held[:], total[:] = integral + kp * total, 0
        state[0] = decay * state[0] + (1 - decay) * (state[3::3].sum(axis=0) - fast * state[0])
    sizes = abs(np.linalg.eigvals(state))
    return np.sort(np.log(sizes[sizes > 1e-9]))[::-1] / (period * T)


@pytest.mark.parametrize("seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 8)) for k in range(60)])
def test_the_count_and_the_fastest_pole_are_those_of_the_period_map(seed):
    random = np.random.default_rng(seed)
    every = int(random.choice([2, 3, 8, 33, 400]))
    decay = np.exp(-(10 ** random.uniform(-1.5, 0.5)) / every * (1 + 2j * random.normal()))
    fast = random.choice([0, random.uniform(-1.5, 1)])
    numbers = decay, fast, (every, 10 ** random.uniform(-1, 0.7), 10 ** random.uniform(-3, 0.3))
    expected, closed = rates(*numbers), feedback(loop_gain(*numbers))
    found = stability(closed)
    assert (found.stable, found.unstable_poles) == (expected[0] < 0, (expected > 0).sum())
    assert poles(closed, 1).growth_rate[0] == pytest.approx(expected[0], rel=1e-3, abs=1e-4 / (every * T))


def test_the_gain_margin_of_a_slow_loop_has_its_images():
    """Without them it would be 2.4 times as high."""
    gain = margins(loop_gain(0.1, 0, (40, 0.3, 0.1))).gain
    below, above = (
        rates(0.1, 0, (40, 0.3 * factor, 0.1 * factor))[0] for factor in (0.995 * gain, 1.005 * gain)
    )
    assert below < 0 < above


def test_a_slow_block_in_a_continuous_loop_has_the_textbook_limit():
    """The mean and the hold around a plant that follows at once are a delay of one period: kp < 1."""
    verdicts = [
        stability(feedback(Station("s", Cavity(5e8, 1e6, 100, 1), 1e6, 1, block).loop())).verdict
        for block in (PID(0.98).discretize(1e-3), PID(1.02).discretize(1e-3))
    ]
    assert verdicts == ["stable", "unstable"]


def test_two_slow_rates_get_a_verdict_unless_their_images_mix():
    for ki, verdict in ((0.3, "stable"), (4, "unstable")):
        numbers = 0.5, 0.5, (4, 0.2, 0), (200, 0.1, ki)
        loop = loop_gain(0.5, 0.5, numbers[3]) + TransferFunction([0.5], [1, -0.5], T) * Decimated(0.2, 4)
        fastest = next(rate for rate in rates(*numbers) if abs(rate) > 1e-3)  # one integrator is idle
        assert (stability(feedback(loop)).verdict, fastest < 0) == (verdict, verdict == "stable")
    mixed = stability(feedback(LowPass(1e5).discretize(T) * (Decimated(0.7, 20) + Decimated(0.7, 30))))
    assert mixed.verdict == "undecided" and "images mix" in mixed.reason


def test_at_the_carrier_a_slow_integrator_beside_another_rate_leaves_no_error():
    loop = LowPass(1e4) * (Decimated(PID(1, 1e3), 10) + Decimated(PID(0.2), 1000))
    assert feedback(loop).discretize(T).response(0) == pytest.approx(1, abs=1e-6)
    assert np.isinf(loop.discretize(T).response(0))


def test_a_slow_integrator_with_no_loop_is_marginal():
    assert stability(Decimated(PID(0, 1e3), 50).discretize(T)).verdict == "marginal"


@pytest.mark.parametrize("sampled", [False, True])
def test_a_slow_integrator_beside_a_fast_loop_is_stable_with_the_fast_loop_s_margins(sampled):
    time, cavity = 62.5e-9, Cavity(476.3052e6, 4 * 3.73e6, 32000, 3.78, -36e3)
    fast, slow = PID(4) * Delay(10 * time), PID(0, 2e3)
    found, expected = (
        margins(Station("main", cavity, 2.85e6, 1.18, controller, sample_time=time).loop(sampled))
        for controller in (fast.discretize(time) + slow.discretize(400 * time), fast + slow)
    )
    assert found.stable
    assert (found.gain, found.phase_deg) == pytest.approx((expected.gain, expected.phase_deg), rel=0.005)


def test_slow_integrators_on_i_and_q_leave_no_pole_at_zero():
    """With the conjugate, I has 1.2 times the gain and Q 0.8 times."""
    closed = feedback(loop_gain(0.9, 0.3, (40, 0.5, 0.1)) * (1 + 0.2 * Conjugate()))
    expected = max(rates(0.9, 0.3 * k, (40, 0.5 * k, 0.1 * k))[0] for k in (0.8, 1.2))
    assert poles(closed, 1).growth_rate[0] == pytest.approx(expected, rel=1e-3)
