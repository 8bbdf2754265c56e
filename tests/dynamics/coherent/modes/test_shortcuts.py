from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from search_machines import small_machine

from ringloop.blocks import Delay
from ringloop.systems import Fill, modes, petra4, with_parameters
from ringloop.systems.dynamics.coherent.modes.following import followed_rate


def with_gap(machine):
    return replace(machine, fill=Fill.train(machine.ring, 3, 0.2, 112))


@pytest.mark.parametrize(
    ("machine", "change", "model"),
    [
        (small_machine(1, detuning=2e4, current=0.2), {"kp": 1.2}, None),
        (small_machine(2, detuning=2e4, current=0.2, damper=0.02 * Delay(5e-6)), {"kp": 2.3}, "rigid"),
        (with_gap(small_machine(1, detuning=2e4)), {"loop_phase": 0.1}, "rigid"),
        pytest.param(petra4(kp=0.3, comb_gain=10), {"comb_gain": 8}, None, marks=pytest.mark.slow),
    ],
)
def test_a_followed_root_is_the_one_that_a_count_finds(machine, change, model):
    near, changed = modes(machine, model), with_parameters(machine, change)
    counted = modes(changed, model)
    assert abs(counted.fastest.growth_rate - near.fastest.growth_rate) > 2 * counted.uncertainty
    assert followed_rate(changed, [near]) == pytest.approx(
        counted.fastest.growth_rate, abs=counted.uncertainty
    )


def test_a_formula_has_no_roots_to_follow():
    assert followed_rate(small_machine(), [modes(small_machine(), "point")]) is None


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(0, 3), st.floats(-3e5, 3e5), st.floats(0.01, 0.3))
def test_the_fastest_alone_has_the_same_count_and_rate(kp, detuning, current):
    machine = small_machine(kp, detuning, current)
    machine = replace(machine, fill=Fill.uniform(machine.ring, 16, current))
    whole, quick = modes(machine), modes(machine, fastest_only=True)
    assert (quick.verdict, quick.unstable_roots) == (whole.verdict, whole.unstable_roots)
    assert quick.fastest.growth_rate == pytest.approx(whole.fastest.growth_rate, abs=whole.uncertainty)


@pytest.mark.parametrize("kp", [0, 0.7, 3])
def test_a_rough_rate_is_within_its_uncertainty(kp):
    machine = with_gap(small_machine(kp, detuning=2e4))
    whole, rough = modes(machine, "rigid"), modes(machine, "rigid", fastest_only=True, precision=0.2)
    assert (rough.verdict, rough.unstable_roots) == (whole.verdict, whole.unstable_roots)
    error = abs(rough.fastest.growth_rate - whole.fastest.growth_rate)
    assert error <= rough.uncertainty <= 0.21 * abs(whole.fastest.growth_rate)


def test_a_train_without_current_is_the_limit_of_a_weak_one():
    machine = with_gap(small_machine())
    empty, weak = (modes(with_parameters(machine, {"current": c}), "rigid") for c in (0, 1e-9))
    assert empty.stable
    assert empty.mode.tolist() == weak.mode.tolist()
    assert empty.growth_rate == pytest.approx(weak.growth_rate, rel=1e-4)


@pytest.mark.parametrize("precision", [-0.1, 0.5])
def test_a_precision_that_could_hide_the_sign_is_refused(precision):
    with pytest.raises(ValueError, match=r"from 0 to 0\.25"):
        modes(small_machine(), precision=precision)
