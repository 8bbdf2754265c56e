"""The sliders that a machine, a station or a function gets, and what their values build."""

import cmath
import math
import sys
from dataclasses import replace

import numpy as np
import pytest
from search_machines import small_machine

from ringloop.blocks import PID, Delay, MeasuredResponse, RingloopWarning
from ringloop.systems import Station, explore, maxiv, operating_point, parameter, petra4, with_parameters
from ringloop.systems.design.tuning.knobs import knobs_of
from ringloop.systems.explorer.subject import subject_of

PETRA = petra4()
SWEEP = MeasuredResponse([1, 2], [1, 1])


def test_the_default_sliders_are_those_of_tune_and_begin_at_the_machine():
    subject = subject_of(PETRA, None)
    assert list(subject.sliders) == [knob.name for knob in knobs_of(PETRA, None)]
    assert subject.build(subject.start) == PETRA
    assert list(subject_of(PETRA.stations["main"], None).sliders) == list(subject.sliders)[:3]
    assert list(subject_of(maxiv(), None).sliders) == ["main.detuning", "harmonic.detuning", "current"]


@pytest.mark.parametrize(
    ("name", "unit", "position"),
    [
        ("harmonic.detuning", "kHz", 46.64),
        ("current", "mA", 200),
        ("main.voltage", "MV", 8),
        ("main.phase", "°", 53.7986),
        ("main.phase_deg", "°", 53.7986),
        ("main.delay", "µs", 1.00069),
        ("main.generator.load", "MΩ", 13.6),
        ("main.alpha", "", 31 / 32),
    ],
)
def test_a_slider_is_in_the_unit_that_people_use(name, unit, position):
    slider = subject_of(PETRA, name).sliders[name]
    assert (slider.unit, slider.position(slider.start)) == (unit, pytest.approx(position, rel=1e-5))
    assert slider.low < position < slider.high and 100 < (slider.high - slider.low) / slider.step <= 500


def test_a_delay_moves_in_whole_samples():
    slider = subject_of(PETRA, "main.delay").sliders["main.delay"]
    assert slider.value(7 * slider.step) == pytest.approx(7 * PETRA.stations["main"].sample_time, rel=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_any_positions_build_the_machine_of_with_parameters(seed):
    subject = subject_of(PETRA, ["kp", "main.loop_phase", "harmonic.detuning", "current", "main.advance"])
    rng = np.random.default_rng(seed)
    values = {name: s.value(rng.uniform(s.low, s.high)) for name, s in subject.sliders.items()}
    assert subject.build(values) == with_parameters(PETRA, values)


def test_a_complex_gain_keeps_its_angle():
    subject = subject_of(with_parameters(PETRA, {"main.kp": cmath.rect(2, 0.3)}), "main.kp")
    slider = subject.sliders["main.kp"]
    assert parameter(subject.build({"main.kp": slider.value(1)}), "main.kp").popitem()[1] == pytest.approx(
        cmath.rect(1, 0.3)
    )
    with pytest.raises(ValueError, match="main.kp.angle"):
        slider.checked(1)


def test_bounds_never_move_the_start():
    assert subject_of(PETRA, {"main.kp": (2, 3)}).start == {"main.kp": 1}


def test_one_slider_for_unlike_numbers_says_so_and_shows_what_it_builds():
    with pytest.warns(RingloopWarning, match="harmonic.cavity.detuning"):
        subject = subject_of(PETRA, "detuning")
    assert set(parameter(subject.build(subject.start), "detuning").values()) == {-8928}


def test_a_function_has_a_slider_for_each_number():
    def loop(kp, delay=2.0, label="", flag=True):
        return PID(kp) * Delay(delay)

    subject = subject_of(loop, {"kp": (0, 1), "delay": None})
    assert subject.start == {"kp": 0.5, "delay": 2} and subject.build(subject.start) == PID(0.5) * Delay(2)
    assert list(subject_of(lambda kp=1, flag=True: PID(kp), None).sliders) == ["kp"]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PID(1),), {}, "lambda gain=1"),
        (("petra4",), {}, "give a Machine"),
        ((PETRA, "main.kpp"), {}, "main.kp"),
        ((PETRA, []), {}, "explore: free is empty"),
        ((PETRA, 3), {}, "list of names"),
        ((PETRA, ["kp", "main.kp"]), {}, "both set"),
        ((PETRA, "main.ki"), {}, "explore: 'main.ki' has no usual range"),
        ((PETRA, {"kp": (2, 1)}), {}, "explore: the bounds"),
        ((PETRA, {"kp": (0, math.inf)}), {}, "finite|infinite"),
        ((Station.ideal("rf", 5e8, 1e6, 1),), {}, "no gain and no detuning"),
        ((lambda kp: PID(kp),), {}, "kp"),
        ((lambda kp=1: PID(kp), {"ki": (0, 1)}), {}, "ki"),
        ((lambda kp=1: "loop",), {}, "returned 'loop'"),
        ((PETRA,), {"measured": SWEEP}, "which station"),
        ((PETRA,), {"measured": {"mian": SWEEP}}, "main"),
        ((small_machine(),), {"measured": PID(1)}, "MeasuredResponse"),
        ((replace(PETRA.stations["main"], controller=None),), {"measured": SWEEP}, "no loop"),
    ],
)
def test_bad_input_names_the_mend(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        explore(*arguments, **options)


def test_the_missing_extra_names_itself(monkeypatch):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    with pytest.raises(ImportError, match=r"anywidget.*ringloop\[explore\]"):
        explore(PETRA)


def test_a_setting_follows_the_sliders():
    machine, follow = maxiv(), {"main.detuning": "optimal"}
    subject = subject_of(machine, None, follow)
    assert list(subject.sliders) == ["harmonic.detuning", "current"]
    point = operating_point(weaker := subject.build(subject.start | {"current": 0.1}))["main"]
    assert weaker.stations["main"].cavity.detuning == pytest.approx(point.optimal_detuning)
    with pytest.raises(ValueError, match="Leave one of them out"):
        subject_of(machine, ["main.detuning"], follow)
