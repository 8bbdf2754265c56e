"""Step functions, their steady states, and their direct and mirror slopes."""

import cmath
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ringloop.blocks import (
    PID,
    AmplitudeDetector,
    AmplitudePhaseLoop,
    Cavity,
    Conjugate,
    Delay,
    FeedForward,
    Generator,
    LowPass,
    Modulator,
    Noise,
    PhaseDetector,
    Quantizer,
    Saturation,
    StepBlock,
    TunedCavity,
    feedback,
)
from ringloop.blocks.core.steady import NoSteadyState, steady_state

F = np.array([-2e5, -300, 40, 7e4])
CAVITY = Cavity(5e8, 80e6, 3e4, 5, -9e3)
phases = st.floats(-3, 3)


def slopes(block, at):
    linear = block.linearize(at)
    return linear.response(1), linear.mirror_response(1)


def run(block, samples):
    state, p = np.zeros(block.states, complex), np.array(block.parameters(1e-8), float)
    with np.errstate(over="ignore"):
        return np.array([block.step(state, p, complex(u)) for u in samples])


def settled(block, value):
    net = block.netlist()
    return steady_state(net, {"in": value}).nodes[net.outputs["out"]]


@given(st.sampled_from([1e-6, 1, 1e7]), st.floats(1.01, 50), phases)
def test_a_saturated_amplifier_passes_phase_but_not_amplitude(limit, excess, phase):
    direct, mirror = slopes(Saturation(limit), cmath.rect(excess * limit, phase))
    assert direct == pytest.approx(0.5 / excess, rel=1e-6)
    assert mirror == pytest.approx(-cmath.rect(0.5 / excess, 2 * phase), rel=1e-6)
    assert slopes(Saturation(limit), cmath.rect(limit / excess, phase)) == (pytest.approx(1), 0)


@given(st.floats(0.1, 5), st.floats(0.5, 4))
def test_the_rapp_model(level, sharpness):
    block, base = Saturation(2, sharpness), 1 + level ** (2 * sharpness)
    gain = base ** (-0.5 / sharpness)
    assert run(block, [2j * level])[0] == pytest.approx(2j * level * gain)
    direct, mirror = slopes(block, 2 * level)
    assert (direct - mirror, direct + mirror) == pytest.approx((gain, gain / base), abs=1e-6)


@given(phases)
def test_detectors_and_the_modulator(phase):
    u = cmath.rect(8e6, phase)
    for block, factor in ((AmplitudeDetector(), 0.5), (PhaseDetector(), -0.5j)):
        direct, mirror = slopes(block, {"in": u, "reference": u})
        assert_allclose(direct[0], np.array([1, -1]) * factor / u, rtol=1e-6)
        assert_allclose(mirror, direct.conj(), rtol=1e-6)
    direct, mirror = slopes(Modulator(), u)
    assert_allclose([direct[0], mirror[0]], [[1, u / 2, 0.5j * u], [0, u / 2, 0.5j * u]], rtol=1e-6)


def test_amplitude_and_phase_loops_split_into_direct_and_mirror_parts():
    amplitude, phase, set_point, bias = PID(2) * Delay(1e-6), LowPass(1e5), 3e6 + 4e6j, 7e6j
    linear = AmplitudePhaseLoop(amplitude, phase).linearize({"set_point": set_point, "bias": bias})
    a, p = amplitude.response(F), phase.response(F)
    assert_allclose(linear.response(F)[:, 0, 0], bias / set_point * (a + p) / 2, rtol=1e-6)
    assert_allclose(linear.mirror_response(F)[:, 0, 0], bias / set_point.conjugate() * (a - p) / 2, rtol=1e-6)


@pytest.mark.parametrize("sample_time", [None, 1e-7])
def test_a_loop_on_the_i_component_couples_the_two_sidebands(sample_time):
    plant = 1j * CAVITY / 1e7 * Delay(1e-6)
    closed = feedback(plant, 3 * (1 + Conjugate()) / 2)
    if sample_time:
        plant, closed = plant.discretize(sample_time), closed.discretize(sample_time)
    upper, lower = plant.response(F), plant.response(-F).conj()
    common = 1 + 1.5 * (upper + lower)
    assert_allclose(closed.response(F), upper * (1 + 1.5 * lower) / common)
    assert_allclose(closed.mirror_response(F), -1.5 * upper * lower / common)


def test_a_zero_order_hold_keeps_the_mirror_part():
    closed = feedback(PID(0, 2), Conjugate() / 2 + 1).discretize(0.1, "zoh")
    z = np.exp(0.2j * np.pi * 0.7)
    on_i, on_q = (2 / rate * -np.expm1(-0.1 * rate) / (z - np.exp(-0.1 * rate)) for rate in (3, 1))
    assert closed.response(0.7) == pytest.approx((on_i + on_q) / 2)
    assert closed.mirror_response(0.7) == pytest.approx((on_i - on_q) / 2)


def test_a_tuner_moves_the_resonance():
    moved = Cavity(5e8, 80e6, 3e4 * (1 + 2e4 / (5e8 - 9e3)), 5, 11e3)
    response = TunedCavity(CAVITY).linearize({"in": 0.5, "tuner": 2e4}).response(F)[:, 0]
    assert_allclose(response[:, 0], moved.response(F), rtol=1e-6)
    from_tuner = 2j * np.pi * 0.5 * moved.response(0) / (2j * np.pi * F - moved.pole)
    assert_allclose(response[:, 1], from_tuner, rtol=1e-6)


@pytest.mark.parametrize(("share", "phase"), [(0.1, 0), (0.5, -1.8), (0.999, 3)])
def test_an_integrator_reaches_any_set_point_within_the_limit(share, phase):
    generator = Generator(CAVITY.loaded_impedance, limit=1, bandwidth=1e6)
    closed = feedback(CAVITY * generator * PID(3, 1e4) * Delay(1e-6))
    highest = abs(CAVITY.response(0))
    assert settled(closed, cmath.rect(share * highest, phase)) == pytest.approx(
        cmath.rect(share * highest, phase)
    )
    with pytest.raises(NoSteadyState, match="Saturation: a limit may be too low"):
        settled(closed, cmath.rect(highest / share, phase))


@pytest.mark.parametrize("value", [0.5, 3j, -40])
def test_steady_states_of_a_limited_loop(value):
    clipped = value / max(abs(value), 1)
    proportional = 0.8 * value / max(0.8 * abs(value), 1)
    assert settled(feedback(LowPass(1e3) * Saturation(1) * 4), value) == pytest.approx(proportional)
    assert settled(feedback(LowPass(1e3) * PID(4, 100, limit=1)), value) == pytest.approx(clipped)


def test_an_unreached_limit_changes_nothing():
    assert_allclose(PID(2, 1e4, limit=5).response(F), PID(2, 1e4).response(F), rtol=1e-9)
    for block in (Quantizer(12, 1), Noise(1), FeedForward([1, 2j])):
        assert (block.response(1), block.mirror_response(1)) == (1, 0)


def test_digital_blocks():
    assert run(Quantizer(3, 1), [0.1 + 0.13j, -0.6, 5 - 5j]).tolist() == [0.25j, -0.5, 0.75 - 1j]
    assert run(FeedForward([1, 2j]), [10] * 3).tolist() == [11, 10 + 2j, 11]
    assert settled(FeedForward([1, 2j]), 10) == pytest.approx(10.5 + 1j, rel=1e-12)
    first, again, other = (run(Noise(2, seed), np.zeros(4000)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert (first.real.var(), first.imag.var()) == pytest.approx((2, 2), rel=0.1)
    for product in (first * other.conj(), first[1:] * first[:-1].conj(), first**2):
        assert abs(product.mean()) < 0.3


@dataclass(frozen=True)
class SquareLawDetector(StepBlock):
    smoothing: float

    states = 1

    @staticmethod
    def step(state, p, u):
        state[0] += p[0] * (abs(u) ** 2 - state[0])
        return state[0]


def test_a_step_function_with_state():
    linear = SquareLawDetector(0.1).discretize(1e-6).linearize(3 + 4j)
    smoothed = 0.1 / (1 - 0.9 * np.exp(-2j * np.pi * F * 1e-6))
    assert_allclose(linear.response(F), (3 - 4j) * smoothed, rtol=1e-6)
    assert_allclose(linear.mirror_response(F), (3 + 4j) * smoothed, rtol=1e-6)
    with pytest.raises(ValueError, match="has state.*discretize"):
        SquareLawDetector(0.1).response(F)


@pytest.mark.parametrize(
    "members", [{}, {"step": lambda self, state, p, u: u}, {"step": staticmethod(lambda state, u: u)}]
)
def test_a_badly_declared_step_function_is_named(members):
    with pytest.raises(TypeError, match=r"Mine must define step\(state, p, u\) under @staticmethod"):
        type("Mine", (StepBlock,), members)().response(0)


def test_a_step_function_that_gives_nan_is_named():
    block = type("Mine", (StepBlock,), {"step": staticmethod(lambda state, p, u: u * np.nan)})()
    with pytest.raises(ValueError, match="Mine returns NaN"):
        block.linearize(1)
