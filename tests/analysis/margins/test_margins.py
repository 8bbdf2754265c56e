import cmath
import math

import control
import numpy as np
import pytest
from random_diagrams import random_diagram

from ringloop.blocks import PID, Cavity, Conjugate, Delay, Gain, TransferFunction, feedback
from ringloop.systems import (
    Diagram,
    Station,
    complementary_sensitivity,
    margins,
    petra4,
    sensitivity,
    simulate,
    stability,
)

TURN = 2 * math.pi

# Loops on which control libraries have gone wrong. The values are from direct evaluation and mpmath's roots.
# (num, den, sample time), unstable poles, (rad/s, phase margin), (rad/s, gain factor)
KNOWN_TRAPS = {
    "python-control 465": (
        (
            [4.013998344820635e-05, 0.00015467707369420935, 3.72396372771977e-05],
            [1.0, -2.8560668425366735, 2.7167748189617313, -0.8607079764250578],
            0.05,
        ),
        0,
        (0.7493387110504096, 31.54157527886885),
        (1.3639701366150812, 2.7927862014651548),
    ),
    "python-control 947": (
        ([1, 0.5, 0.05], [1, 0, 0, 0]),
        0,
        (1.064986251156586, 63.84244593481325),
        (0.22360679774997813, 0.1),
    ),
    "ControlSystems.jl 961": (
        ([50], [5, 10.25, 6.25, 1]),
        2,
        (2.022472635975641, -35.06198054237125),
        (1.118033988749895, 0.23625),
    ),
    "ControlSystems.jl 524": (([1], [1, 3, 3, 1]), 0, None, (1.7320508075688783, 8)),
}


@pytest.mark.parametrize("make", [TransferFunction, control.tf])
@pytest.mark.parametrize("name", KNOWN_TRAPS)
def test_known_traps(name, make):
    arguments, unstable, circle, axis = KNOWN_TRAPS[name]
    found = margins(make(*arguments))
    assert (found.unstable_poles, found.stable) == (unstable, unstable == 0)
    assert TURN * found.gain_crossings == pytest.approx([-circle[0], circle[0]] if circle else [], rel=1e-9)
    if circle:
        assert (TURN * found.phase_frequency, found.phase_deg) == pytest.approx(circle, rel=1e-9)
    inside = found.phase_crossings[abs(found.phase_crossings) < 9.9]
    assert TURN * inside == pytest.approx([-axis[0], axis[0]], rel=1e-9)
    if found.stable and axis[1] < 1:
        assert (TURN * found.gain_down_frequency, found.gain_down, found.gain) == pytest.approx(
            (*axis, math.inf)
        )
    else:
        assert (TURN * found.gain_frequency, found.gain) == pytest.approx(axis, rel=1e-9)


def test_triple_pole_at_the_origin():
    assert margins(TransferFunction([1], [1, 1, 0, 0, 0])).unstable_poles == 2


@pytest.mark.parametrize(
    ("name", "kp", "gain", "unstable", "crossings", "phase_deg", "gain_margin", "closest"),
    [
        ("main", 1, 6, 0, 10, 45.22, 3.173, 0.4949),
        ("harmonic", 1, 6, 0, 42, 9.695, 1.176, 0.1141),
        ("harmonic", 0, 6, 0, 48, 46.09, 10.50, 0.6040),
        ("harmonic", 1, 0, 0, 0, None, 1.553, 0.3500),
        ("harmonic", 2, 0, 2, 2, None, None, 0.1170),
        ("harmonic", 1, 20, 4, 162, None, None, 0.0134),
    ],
)
def test_petra4_loops(name, kp, gain, unstable, crossings, phase_deg, gain_margin, closest):
    """The values are from a separate program."""
    found = margins(petra4(kp=kp, comb_gain=gain).stations[name].loop())
    assert (found.unstable_poles, found.gain_crossings.size) == (unstable, crossings)
    assert round(found.closest_approach, 4) == closest
    assert found.modulus == (0 if unstable else found.closest_approach)
    for value, expected in ((found.phase_deg, phase_deg), (found.gain, gain_margin)):
        assert expected in (None, float(f"{value:.4g}"))


def test_the_sampled_loop_against_a_dense_grid():
    loop = petra4(comb_gain=6).stations["harmonic"].loop(sampled=True)
    found, values = margins(loop), loop.response(np.arange(-4e6, 4e6, 20))
    assert found.gain_crossings.size == np.count_nonzero(np.diff(abs(values) > 1)) == 42
    assert 0 <= abs(1 + values).min() - found.modulus < 1e-5


def test_a_delayed_integrator_in_closed_form():
    found = margins(cmath.rect(1e5, 0.2) * PID(0, ki=1) * Delay(1e-6))
    assert TURN * found.gain_crossings == pytest.approx([-1e5, 1e5])
    assert math.radians(found.phase_deg) == pytest.approx(math.pi / 2 - 0.3)
    assert found.delay == pytest.approx((math.pi / 2 - 0.3) / 1e5)
    assert found.gain == pytest.approx((math.pi / 2 - 0.2) / 0.1)
    assert max(found.phase_frequency, found.delay_frequency, found.gain_frequency) < 0


def test_an_unstable_plant_has_a_margin_each_way():
    found = margins(TransferFunction([2], [1, -1]) * Delay(0.1))
    assert (found.stable, found.gain_down_frequency) == (True, 0)
    assert found.gain_down == pytest.approx(0.5)
    omega = TURN * found.gain_frequency
    assert (math.atan(omega), found.gain) == pytest.approx((0.1 * omega, math.hypot(1, omega) / 2))


@pytest.mark.parametrize(("peak", "count"), [(1 - 1e-7, 0), (1, 0), (1 + 1e-7, 2)])
def test_a_gain_that_only_just_reaches_one(peak, count):
    found = margins(TransferFunction([peak], [1, 1 - 3.3j]) * Delay(0.1))
    assert (found.stable, found.gain_crossings.size) == (True, count)
    assert found.phase_deg == pytest.approx(math.inf if peak < 1 else 180 - math.degrees(0.33), abs=0.05)


def test_a_narrow_resonance_far_out_sets_the_margin():
    resonance = TransferFunction([-0.8e-3], [1, 1e-3 - 5000j])
    found = margins((TransferFunction([0.1], [1, 1]) + resonance) * Delay(TURN / 5000))
    assert (found.gain, TURN * found.gain_frequency) == pytest.approx((1.25, 5000), rel=1e-4)


def test_limits_at_infinite_frequency_and_at_half_the_sample_rate():
    lead = margins(TransferFunction([0.5, 0.1], [1, 1]) * Delay(1))
    assert (lead.gain, lead.modulus, lead.gain_frequency) == pytest.approx((2, 0.5, math.inf))
    assert margins(Gain(2)).delay == margins(PID(1, kd=1)).delay == 0
    sampled = margins(TransferFunction([0.5], [1, -1], 0.1))
    assert (sampled.gain, sampled.gain_frequency) == pytest.approx((4, 5))


def test_no_feedback():
    found = margins(Gain(0))
    assert (found.stable, found.gain, found.gain_down, found.modulus) == (True, math.inf, 0, 1)
    assert found.phase_deg == found.delay == math.inf
    assert found.gain_frequency is None and "no limit" in repr(found)


def test_a_mirror_part_gives_the_margins_of_the_worse_quadrature():
    loop = PID(0, ki=1) * Delay(0.5)
    found, worse = margins(loop * (1 + 0.5 * Conjugate())), margins(1.5 * loop)
    for name in ("gain", "phase_deg", "delay", "modulus"):
        assert getattr(found, name) == pytest.approx(getattr(worse, name))
    assert TURN * found.gain_crossings == pytest.approx([-1.5, -0.5, 0.5, 1.5])
    assert margins(loop * (1 + Conjugate()) * 0.75 * TransferFunction([1], [1])).gain == pytest.approx(
        worse.gain
    )


@pytest.mark.parametrize(
    "loop",
    [
        TransferFunction([0.1], [1, -1]),
        TransferFunction([0.1, -0.1], [1, 2]) * TransferFunction([1], [1, -1]),
        TransferFunction([8], [1, 3, 3, 1]),
        PID(0, ki=6.3) * Delay(1),
        3 * Delay(1),
    ],
)
def test_a_loop_that_is_not_stable_never_looks_healthy(loop):
    found = margins(loop)
    assert not found.stable and found.gain <= 1 <= found.gain_down
    assert found.phase_deg <= 0 == found.delay == found.modulus
    assert "no margins" in repr(found) and "no margins" in found._repr_html_()


@pytest.mark.parametrize("seed", range(16))
def test_each_margin_is_where_the_verdict_turns(seed):
    loop = random_diagram(seed, mirror=seed % 4 == 0, stable=True).diagram.loop("stage 0")
    found = margins(loop)
    assert found.stable

    def verdicts(change):
        return [stability(feedback(change(factor) * loop)).stable for factor in (0.998, 1.002)]

    if found.gain < 1e3:
        assert verdicts(lambda factor: factor * found.gain) == [True, False]
    if found.gain_down:
        assert verdicts(lambda factor: found.gain_down / factor) == [True, False]
    if found.delay < 300:
        assert verdicts(lambda factor: Delay(factor * found.delay)) == [True, False]


def test_sensitivities():
    loop = petra4(comb_gain=6).stations["main"].loop()
    found, frequency = margins(loop), np.linspace(-1e6, 1e6, 7)
    assert abs(sensitivity(loop).response(found.modulus_frequency)) == pytest.approx(1 / found.modulus)
    gain = loop.response(frequency)
    assert complementary_sensitivity(loop).response(frequency) == pytest.approx(gain / (1 + gain))


def test_the_table_gives_each_margin_with_its_frequency():
    text = repr(margins(petra4(comb_gain=6).stations["harmonic"].loop()))
    assert all(part in text for part in ("stable", "× 1.176", "9.695°", "394.9 kHz", "42 gain crossings"))


def test_known_traps_of_wiring():
    """pathsim 251: nested gains add no delay. bdsim 84: feedthrough to an unused output closes no loop."""
    nested = Gain(1)
    for _ in range(3):
        nested = Diagram().add("inner", 2 * nested).input("u", to="inner").output("y", of="inner")
    assert simulate(nested, {"u": np.ones(4)}, 1.0)["y"].values == pytest.approx([8] * 4)
    inner = (
        Diagram().add("sum", PID(0, ki=1)).input("u", to="sum").output("y1", of="u").output("y2", of="sum")
    )
    outer = Diagram().add("s", inner).input("r", to="s").connect("s.y2", "s", gain=-1)
    outer.output("y1", of="s.y1").output("y2", of="s.y2")
    assert margins(outer.loop("s.y2")).phase_deg == pytest.approx(90)
    step = simulate(outer, {"r": np.ones(100_001)}, 1e-5)
    assert (step["y2"].values[-1], step["y1"].values[-1]) == pytest.approx(
        (1 - 1 / math.e, 1 / math.e), abs=1e-5
    )


def test_known_trap_of_a_complex_step_response():
    """scipy 18273: the imaginary part was lost."""
    pole, samples = -1 + 1j * math.sqrt(3), np.array([1, 5, 20])
    block = TransferFunction([1], [1, -pole]).discretize(0.1, "zoh")
    step = simulate(block, np.ones(21), 0.1)["output"].values[samples]
    assert step == pytest.approx(np.expm1(pole * 0.1 * samples) / pole, rel=1e-12)


@pytest.mark.parametrize("turn", [1, 1j, np.exp(0.7j)])
def test_a_loop_of_a_real_signal_has_the_modulus_margin_of_that_signal(turn):
    """A tuner's loop is an integrator, for which |1 + L| is nowhere below 1."""
    cavity = Cavity(476.3052e6, 4 * 3.73e6, 32000, 3.78, -36e3)
    loop = Station("main", cavity, 2.85e6, 1.18, PID(4, 2e3), tuner=PID(0, 1e6)).diagram.loop("tuner")
    found = margins(turn * loop * (1 / turn))
    assert (found.modulus, found.phase_deg) == pytest.approx((1, 90), rel=1e-3)
