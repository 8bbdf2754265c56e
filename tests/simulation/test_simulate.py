import math
from dataclasses import dataclass

import control
import numpy as np
import pytest
from random_diagrams import DELAY_STEP, random_diagram
from scipy.signal import lfilter

from ringloop.blocks import (
    FIR,
    PID,
    Cavity,
    Delay,
    FeedForward,
    Gain,
    LowPass,
    Noise,
    Quantizer,
    RingloopWarning,
    Saturation,
    StepBlock,
    TransferFunction,
    feedback,
)
from ringloop.systems import Diagram, impulse_response, petra4, simulate, step_response
from ringloop.systems.simulation.source import listing, text_for


def white(count, seed=0):
    return np.random.default_rng(seed).normal(size=2 * count).view(complex)


def test_petra_loop_equals_lfilter_with_coefficients_multiplied_out_by_hand():
    station = petra4().stations["harmonic"]
    cavity, half = station.cavity, station.sample_time / 2
    plant_b, plant_a = cavity.residue * half * np.ones(2), [1 - cavity.pole * half, -1 - cavity.pole * half]
    comb_a = np.r_[1, np.zeros(959), -31 / 32]
    control_b = np.convolve(np.eye(126)[125], comb_a) + np.eye(1086)[960] * 8 / 32
    b = np.convolve(plant_b, comb_a)
    a = (
        np.pad(np.convolve(plant_a, comb_a), (0, 125))
        + np.convolve(plant_b, control_b) / cavity.loaded_impedance
    )
    signal = white(20_000)
    expected = lfilter(b, a, signal)
    result = simulate(station.impedance(), signal, station.sample_time).output
    assert abs(result - expected).max() < 1e-9 * abs(expected).max()


@pytest.mark.parametrize("frequency", [-391e3, 2e3, 130.3e3])
def test_a_sine_gives_the_z_domain_response(frequency):
    station = petra4().stations["harmonic"]
    block = station.impedance(sampled=True)
    sine = np.exp(2j * np.pi * frequency * station.sample_time * np.arange(1_500_000))
    gain = simulate(block, sine).output.values[-1] / sine[-1]
    assert gain == pytest.approx(block.response(frequency), rel=1e-8)


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 24))])
def test_random_diagrams_simulate_to_their_z_domain_response(seed):
    block = random_diagram(seed, mirror=seed % 2, stable=True).diagram.discretize(DELAY_STEP / 5)
    frequency = np.random.default_rng(seed).uniform(-1, 1)
    sine = np.exp(2j * np.pi * frequency * block.sample_time * np.arange(40_000))
    expected = block.response(frequency) * sine + block.mirror_response(-frequency) * sine.conj()
    np.testing.assert_allclose(simulate(block, {"u": sine}).y[-50:], expected[-50:], rtol=1e-7, atol=1e-10)


def test_a_long_fir_filter_is_a_loop_in_the_code():
    taps, signal = white(400, 1), white(2000)
    np.testing.assert_allclose(simulate(FIR(taps, 1), signal).output, lfilter(taps, 1, signal), atol=1e-11)
    assert len(code(FIR(taps, 1))) < 1000


def code(block, sample_time=1):
    net = block.discretize(sample_time).netlist()
    return text_for(listing(net, sample_time, list(net.inputs), {}, list(net.outputs.values())).statements, 1)


def test_numbers_do_not_change_the_code():
    def loop(kp, ki, delay, detuning):
        return feedback(Cavity(1e3, 1, 1e5, 0, detuning), PID(kp, ki) * Delay(delay))

    assert code(loop(1, 0, 3, 0)) == code(loop(0, 2j, 700, 0.01))


def test_names_never_reach_the_code():
    name = "a\"'\n<b>$x$ import os"
    diagram = Diagram().add(name, Delay(2)).input(name, to=name).output(name, of=name)
    assert simulate(diagram, {name: [1, 2, 3]}, 1)[name].values.tolist() == [0, 0, 1]
    assert "import" not in code(diagram)


def test_a_delay_free_linear_loop_adds_no_delay():
    np.testing.assert_allclose(simulate(feedback(Gain(3), 2j), [1, 2], 1).output, np.array([3, 6]) / (1 + 6j))


def test_a_delay_free_nonlinear_loop_is_refused_with_its_cycle():
    diagram = Diagram().add("amplifier", Saturation(1)).add("pickup", 0.5).input("u", to="amplifier")
    diagram.connect("amplifier", "pickup").connect("pickup", "amplifier", -1).output("y", of="amplifier")
    with pytest.raises(ValueError, match="'amplifier' -> 'pickup' -> 'amplifier'.*Delay"):
        simulate(diagram, [1.0], 1)


def test_nonlinear_and_digital_blocks_are_exact():
    signal, table = 2 * white(3000), [0.5, -1j, 0]
    expected, last = [], 0
    for n, value in enumerate(signal):
        drive = value + table[n % 3] - 0.5 * last
        drive = drive / max(abs(drive) / 1.5, 1)
        expected.append(last := complex(round(drive.real * 8), round(drive.imag * 8)) / 8)
    block = feedback(Quantizer(5, 2) * Saturation(1.5) * FeedForward(table), 0.5 * Delay(1))
    np.testing.assert_allclose(simulate(block, signal, 1).output, expected, atol=1e-12)


def test_noise_is_white_seeded_and_of_the_stated_size():
    first, again, other = (simulate(Noise(2, seed), np.zeros(200_000), 1).output.values for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert [first.real.var(), first.imag.var()] == pytest.approx([2, 2], rel=0.015)
    assert max(abs(np.vdot(first[1:], first[:-1])), abs(np.vdot(first, other))) / (4 * first.size) < 0.01


def test_anti_windup_shortens_the_recovery():
    demand = np.r_[np.full(300, 3.0), np.full(300, 0.5)]
    plant = LowPass(0.02) * Delay(1)
    guarded, wound = (
        simulate(feedback(plant * controller), demand, 1).output.values
        for controller in (PID(1, 0.1, limit=1), Saturation(1) * PID(1, 0.1))
    )
    assert guarded[-1] == pytest.approx(0.5, abs=1e-4)
    assert wound[-1] == pytest.approx(1, abs=1e-4)


@dataclass(frozen=True)
class Leak(StepBlock):
    kept: float
    states, feedthrough = 1, False

    @staticmethod
    def step(state, p, u):
        before = state[0]
        state[0] = p[0] * before + u / (1 + abs(u))
        return before


def test_a_users_block_without_feedthrough_closes_a_loop():
    signal, state, expected = white(50), 0, []
    for value in signal:
        expected.append(state)
        state = 0.9 * state + (value - state) / (1 + abs(value - state))
    np.testing.assert_allclose(simulate(feedback(Leak(0.9)), signal, 1).output, expected, atol=1e-13)


def test_faulty_step_functions_are_named_and_do_not_crash():
    class Untyped(StepBlock):
        @staticmethod
        def step(state, p, u):
            return {"a": object()}

    class Overrun(StepBlock):
        @staticmethod
        def step(state, p, u):
            return state[100_000_000]

    with pytest.raises(TypeError, match="Untyped.step"):
        simulate(Untyped(), [1], 1)
    with pytest.raises(IndexError):
        simulate(Overrun(), [1], 1)


def test_a_station_starts_steady_and_shows_inner_signals():
    station = petra4().stations["main"]
    bias = station.set_point * (1 + 1j * station.cavity.pole.imag / station.cavity.pole.real)
    inputs = {"set_point": station.set_point, "bias": bias, "beam_current": np.zeros(2000)}
    result = simulate(station.diagram, inputs, station.sample_time, signals=["controller"], start="steady")
    np.testing.assert_allclose(result.voltage, station.set_point, rtol=1e-9)
    assert abs(result.controller).max() < 0.1


def test_overflow_is_reported():
    with pytest.warns(RingloopWarning, match="from sample 10[0-9][0-9]"):
        simulate(feedback(-2 * Delay(1)), np.ones(2000), 1)


@pytest.mark.parametrize(
    ("inputs", "sample_time", "message"),
    [
        ([1, math.nan], 1, r"\[1\] is NaN"),
        ({"inn": [1]}, 1, "Did you mean 'in'"),
        ([[1, 2]], 1, "flat array"),
        ([], 1, "flat array"),
        ([1], None, "sample_time"),
        ([1], -1, "positive"),
    ],
)
def test_bad_input(inputs, sample_time, message):
    with pytest.raises(ValueError, match=message):
        simulate(Delay(1), inputs, sample_time)


def test_step_and_impulse_responses_match_closed_forms():
    pole = -2 + 5j
    block = TransferFunction([1], [1, -pole]) * Delay(0.3)
    step, impulse = step_response(block), impulse_response(block)
    after = (step.time.values - 0.3).clip(0)
    assert step.time[-1] == pytest.approx(3.3, rel=1e-3)
    np.testing.assert_allclose(step, np.expm1(pole * after) / pole, atol=1e-3)
    np.testing.assert_allclose(impulse[after > 0.01], np.exp(pole * after[after > 0.01]), atol=1e-4)


@pytest.mark.parametrize("response", [step_response, impulse_response])
@pytest.mark.parametrize("sampled", [False, True])
def test_the_long_response_of_a_pi_loop_is_thinned_and_keeps_its_shape(response, sampled):
    loop = PID(4, ki=2e4) * Delay(600e-9) * TransferFunction([3e5], [1, 3e5 + 2e5j])
    closed = feedback(loop.discretize(3e-9) if sampled else loop)
    thinned = response(closed)
    whole = response(closed, float(thinned.time[-1]), 3e-9)
    assert thinned.size < 10_000 < 300_000 < whole.size and thinned.name == whole.name
    assert abs(np.interp(whole.time, thinned.time, thinned) - whole).max() < 1e-4 * abs(whole).max()


def test_a_discrete_step_response_equals_python_control():
    system = control.tf([0.2, 0.1], [1, -1.2, 0.5], 0.1)
    ours = step_response(system, 3)
    np.testing.assert_allclose(ours, control.step_response(system, ours.time.values).outputs, atol=1e-12)
