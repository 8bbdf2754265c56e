"""Series, parallel and feedback, across s and z and with python-control."""

import operator
import pickle
import subprocess
import sys
from dataclasses import dataclass

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ringloop.blocks import FIR, PID, Block, Comb, Conjugate, Delay, Gain, LowPass, as_block, feedback, series
from ringloop.systems import Diagram

T = 0.01
F = np.array([-3.1, -0.4, 0.07, 1.3, 17])
S = 2j * np.pi * F

LEAVES = [
    (Gain(0.3 - 0.4j), 0.3 - 0.4j + 0 * S),
    (Delay(0.25), np.exp(-0.25 * S)),
    (PID(0.5, 2), 0.5 + 2 / S),
    (LowPass(1), 1 / (1 + 1j * F)),
    (Comb(2, 0.5, 0.3), 1 / (np.exp(0.3 * S) - 0.5)),
    (FIR([0.5, 0.25j], T), 0.5 + 0.25j * np.exp(-S * T)),
    (FIR([0, 0, 0, 0.3], T), 0.3 * np.exp(-3 * S * T)),
    (as_block(control.tf([1, 2], [1, 3, 5])), (S + 2) / (S**2 + 3 * S + 5)),
]


def combined(operation, first, second):
    if operation is feedback:
        return feedback(first[0], 0.37 * second[0]), first[1] / (1 + 0.37 * first[1] * second[1])
    return operation(first[0], second[0]), operation(first[1], second[1])


operations = st.sampled_from([operator.mul, operator.add, operator.sub, feedback])
expressions = st.recursive(
    st.sampled_from(LEAVES), lambda part: st.builds(combined, operations, part, part), max_leaves=8
)


@given(expressions)
def test_any_expression_responds_as_its_arithmetic(expression):
    block, expected = expression
    assert_allclose(block.response(F), expected, rtol=1e-9, atol=1e-12)
    copied = pickle.loads(pickle.dumps(block))
    assert (copied, hash(copied)) == (block, hash(block))


def test_numbers_stand_for_gains():
    block, value = LEAVES[3]
    expression = 1 - np.float64(2) * block / 4 + (-block) * 1j + sum([block, block]) - 3
    assert_allclose(expression.response(F), 1 - value / 2 - 1j * value + 2 * value - 3)
    with pytest.raises(TypeError):
        block * "2"


def test_in_a_product_the_signal_passes_the_right_factor_first():
    assert (Conjugate() * Gain(1j)).mirror_response(1) == -1j
    assert series(Conjugate(), 1j).mirror_response(1) == 1j


def test_only_a_block_wholly_in_z_takes_z():
    fir = FIR([0, 1], T)
    assert (2 * fir)(4) == pytest.approx(0.5)
    assert (LowPass(1) * fir)(4) == pytest.approx(np.exp(-4 * T) / (1 + 4 / (2 * np.pi)))
    with pytest.raises(ValueError, match="discretize"):
        (LowPass(1) * fir).coefficients()
    with pytest.raises(ValueError, match="samples and holds"):
        fir.discretize(T / 2).coefficients()
    with pytest.raises(ValueError, match=r"FIR is sampled every 0\.01 s"):
        fir.discretize(2 * T)


@pytest.mark.parametrize("method", ["bilinear", "zoh"])
def test_a_closed_loop_is_sampled_as_python_control_samples_it(method):
    plant, sensor = control.tf([4], [1, 0.5, 4]), control.tf([9], [1, 9])
    expected = control.feedback(control.tf([1, 2], [1, 0]) * plant, sensor).sample(0.1, method)
    b, a = feedback(PID(1, 2) * plant, sensor).discretize(0.1, method).coefficients()
    assert_allclose(a, expected.den[0][0], atol=1e-12)
    assert_allclose(np.trim_zeros(b, "f"), expected.num[0][0], atol=1e-12)


@pytest.mark.parametrize("form", [control.tf, control.ss])
@pytest.mark.parametrize("dt", [0, T])
def test_python_control_stands_wherever_a_block_can(form, dt):
    system = form(control.tf([2, 1, 0.5], [1, 0.4, 0.3], dt))
    value, (block, other) = system(np.exp(S * T) if dt else S), LEAVES[1]
    wired = Diagram().add("g", system).input("u", to="g").output("y", of="g")
    for ours, expected in [
        (system * block, value * other),
        (block * system, value * other),
        (system + block, value + other),
        (system - block, value - other),
        (block - system, other - value),
        (feedback(system), value / (1 + value)),
        (feedback(block, system), other / (1 + other * value)),
        (wired, value),
    ]:
        assert_allclose(ours.response(F), expected, rtol=1e-10)


@pytest.mark.parametrize("form", [control.tf, control.ss])
def test_python_control_systems_with_equal_content_give_equal_blocks(form):
    def made(gain=1, dt=0):
        return Delay(1) * form(control.tf([gain], [1, 0.5], dt))

    assert (made(), hash(made())) == (made(), hash(made()))
    assert len({made(), made(), made(2), made(dt=T), made(dt=2 * T)}) == 4


@pytest.mark.parametrize("form", [control.tf, control.ss])
def test_python_control_with_several_ports(form):
    rng = np.random.default_rng(1)
    system = control.ss(*(rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)]))
    block = as_block(form(system))
    assert (block.inputs, block.outputs) == (("u[0]", "u[1]"), ("y[0]", "y[1]"))
    assert_allclose(block.response(F), np.moveaxis(system(S), -1, 0), rtol=1e-9)
    with pytest.raises(ValueError, match="Wire it in a Diagram"):
        2 * block


def test_python_control_without_states_or_a_sample_time():
    assert as_block(control.ss([], [], [], [[3]])).response(1) == 3
    with pytest.raises(ValueError, match="Give dt in seconds"):
        as_block(control.tf([1], [1, 0], True))


def test_a_block_of_ones_own():
    @dataclass(frozen=True)
    class Echo(Block):
        time: float

        def equivalent(self):
            return 1 + 0.5 * Delay(self.time)

    assert_allclose(Echo(2 * T).discretize(T).coefficients()[0], [1, 0, 0.5])
    with pytest.raises(NotImplementedError, match="equivalent"):
        Block().response(0)


def test_blocks_load_no_heavy_package():
    code = "import sys, ringloop.blocks as b; b.PID(1, 2).discretize(1).response(0.1); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in loaded
    assert not loaded & {"matplotlib", "numba", "control", "scipy.signal", "xarray", "pint"}
