"""Blocks that are slower than their surroundings, against loops written out by hand."""

from dataclasses import dataclass

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from ringloop.blocks import (
    FIR,
    PID,
    Decimated,
    Delay,
    LowPass,
    Saturation,
    StepBlock,
    TransferFunction,
    feedback,
)
from ringloop.systems import Diagram, quantize, simulate, to_ss, to_svg, write_coefficients

T, N = 1e-6, 5
INPUT = np.random.default_rng(0).normal(size=(400, 2)) @ [1, 1j]
FILTER = PID(0.4, 3e4) * LowPass(2e4) * Delay(2 * N * T)


def by_hand(function, u=INPUT, every=N):
    """`function` of the means that end at the samples 0, N, 2N, ..., held."""
    means = lfilter(np.ones(every) / every, 1, u)[::every]
    return function(means).repeat(every)[: u.size]


def filtered(block):
    return lambda u: lfilter(*block.discretize(N * T).coefficients(), u)


@pytest.mark.parametrize(
    "slow",
    [
        Decimated(FILTER, N),
        FILTER.discretize(N * T),
        Decimated(FILTER.discretize(N * T), N),
        PID(0.4, 3e4).discretize(N * T) * Decimated(LowPass(2e4), N) * FIR([0, 0, 1], N * T),
        pytest.param(quantize(FILTER, N * T, 48), marks=pytest.mark.slow),
        pytest.param(
            1 * TransferFunction(*FILTER.discretize(N * T).coefficients()[:1], [1] + [0] * 4, N * T)
            * control.tf([1, 0, 0], FILTER.discretize(N * T).coefficients()[1], N * T),
            marks=pytest.mark.slow,
        ),
    ],
)  # fmt: skip
def test_a_slow_block_runs_on_the_mean_and_holds_however_it_is_written(slow):
    assert_allclose(simulate(slow, INPUT, T).output, by_hand(filtered(FILTER)), atol=1e-9)


def test_a_loop_of_slow_blocks_is_the_slow_loop():
    slow = feedback(Decimated(PID(0.4, 3e4), N), FIR([0.5, 0.2], N * T))
    whole = feedback(PID(0.4, 3e4), 0.5 + 0.2 * Delay(N * T))
    assert_allclose(simulate(slow, INPUT, T).output, by_hand(filtered(whole)), atol=1e-12)


@dataclass(frozen=True)
class Integral(StepBlock):
    states = 1

    def parameters(self, sample_time):
        return [sample_time]

    @staticmethod
    def step(state, p, u):
        state[0] += p[0] * u
        return state[0]


@pytest.mark.slow
def test_a_step_function_is_called_once_a_period_and_is_told_that_period():
    found = simulate(Decimated(Integral() * Saturation(0.5), N) + Decimated(2, 3), INPUT, T).output
    clipped = by_hand(lambda u: N * T * np.cumsum(u / np.maximum(abs(u) / 0.5, 1)))
    assert_allclose(found, clipped + by_hand(lambda u: 2 * u, every=3), atol=1e-12)


@pytest.mark.slow
def test_a_block_of_another_rate_between_two_slow_ones_is_sampled():
    found = simulate(Decimated(1, N) * Decimated(2, 3) * FIR([1, 1], T) * Decimated(1, N), INPUT, T).output
    inner = by_hand(lambda u: 2 * u, lfilter([1, 1], 1, by_hand(lambda u: u)), 3)
    assert_allclose(found, by_hand(lambda u: u, inner), atol=1e-12)


def test_once_in_one_sample_is_the_block_itself():
    assert_allclose(Decimated(FILTER, 1).discretize(T).response(3e4), FILTER.discretize(T).response(3e4))


@pytest.mark.parametrize("closed", [False, True])
def test_the_response_is_the_part_of_the_output_at_the_input_s_frequency(closed):
    block = (PID(0.3) + Decimated(PID(0.5, 4e4), N)) * LowPass(1e5) * Delay(T)
    block = (feedback(block) if closed else block).discretize(T)
    wave = np.exp(2j * np.pi * 37 * np.arange(2000) / 500)
    found = simulate(block, wave).output.values[1000:] @ wave[1000:].conj() / 1000
    assert found == pytest.approx(block.response(37 / (500 * T)), rel=1e-8)


def test_a_steady_start_stays_steady():
    loop = feedback(Decimated(PID(0.5, 4e4), N) * LowPass(1e5) * Delay(T))
    assert_allclose(simulate(loop, np.full(50, 2 + 1j), T, start="steady").output, 2 + 1j)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Decimated(1, 0), "every"),
        (lambda: Decimated(1, 2.5), "every"),
        (lambda: Decimated(Decimated(1, 2), 3), "a slower one inside"),
        (lambda: Decimated(FIR([1, 1], T), N).discretize(T), "Give the block that sample time"),
        (lambda: FIR([1, 1], 2.5 * T).discretize(T), "whole multiple"),
        (lambda: (1 + Decimated(1, 2)).discretize(2 * T).discretize(T), "two rates"),
        (lambda: simulate(feedback(Decimated(1, N) * FIR([1, 1], T)), INPUT), "no delay.*slow block"),
        (lambda: Decimated(FILTER, N).discretize(T).coefficients(), "Decimated"),
        (lambda: Decimated(FILTER, N).discretize(T).poles(), "Decimated"),
        (lambda: to_ss(Decimated(FILTER, N).discretize(T)), "Decimated"),
        (lambda: quantize(Decimated(FILTER, N), T, 16), "Decimated"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(attempt, words):
    with pytest.raises((ValueError, TypeError), match=words):
        attempt()


@pytest.mark.parametrize("sections", [None, True, False])
def test_no_coefficients_are_written_for_two_rates(tmp_path, sections):
    with pytest.raises(ValueError, match="Decimated"):
        write_coefficients(tmp_path / "c.csv", PID(1) + PID(0, 1e3).discretize(N * T), T, sections=sections)
    assert not list(tmp_path.iterdir())


def test_a_drawing_shows_the_block_and_its_rate():
    diagram = Diagram().add("slow", Decimated(PID(3), 400)).input("u", to="slow").output("y", of="slow")
    text = str(to_svg(diagram))
    assert "every 400 samples" in text and "PID" in text
