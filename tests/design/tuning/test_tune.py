import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from reference_machines import maxiv3_mode1_threshold
from search_machines import CAVITY, DELAY, critical_gain, least_distance, small_machine

from ringloop.blocks import PID, AmplitudePhaseLoop, Comb, Delay, Gain, Generator, TransferFunction
from ringloop.systems import (
    Diagram,
    Station,
    margins,
    modes,
    operating_point,
    petra4,
    tune,
    with_parameters,
)
from ringloop.systems.design.tuning import search as tune_search
from ringloop.systems.design.tuning.design import NoDesign
from ringloop.systems.design.tuning.knobs import knobs_of
from ringloop.systems.design.tuning.limits import Limits

QUICK = {"model": "point", "progress": False}


def robinson_unstable(kp=0, **changes):
    return small_machine(kp, detuning=2e4, current=0.2, **changes)


def test_the_gain_rises_to_the_limit_on_the_margin():
    design = tune(robinson_unstable(), "kp", modulus=0.7, **QUICK)
    kp = design.values["kp"]
    assert 0.7 <= least_distance(kp, 2e4) < 0.71
    assert design.machine == with_parameters(robinson_unstable(), design.values)
    assert design.growth_rate == pytest.approx(modes(design.machine, "point").growth_rate.max())
    assert design.growth_rate < 0
    assert design.feasible
    assert "binds" in repr(design)
    assert f" {kp} " in repr(design)
    assert tune(robinson_unstable(), "kp", modulus=0.7, **QUICK).values == design.values


@pytest.mark.slow
def test_no_point_of_a_grid_is_better_even_from_an_unstable_start():
    machine = robinson_unstable(kp=20, generator=Generator(CAVITY.loaded_impedance, phase=2.5))
    design = tune(machine, modulus=0.8, rejection=0, **QUICK)
    assert list(design.values) == ["main.kp", "main.loop_phase"]
    assert least_distance(design.values["main.kp"], 2e4, design.values["main.loop_phase"]) >= 0.8
    rates = [
        modes(with_parameters(machine, {"kp": kp, "loop_phase": phase}), "point").growth_rate.max()
        for kp in (0.6, 0.9, 1.1)
        for phase in (-0.4, 0, 0.4)
        if least_distance(kp, 2e4, phase) >= 0.8
    ]
    assert design.growth_rate <= min(rates)


def test_a_gain_margin_is_kept():
    machine = small_machine(0, detuning=-100, current=0.2)
    design = tune(machine, "kp", modulus=0, gain_margin=10, phase_margin_deg=30, **QUICK)
    assert design.values["kp"] <= critical_gain() / 10
    assert {limit.quantity for limit in design.limits} == {"modulus", "gain_margin", "phase_margin_deg"}


def test_bounds_hold():
    design = tune(robinson_unstable(), {"kp": (0.1, 1.0)}, **QUICK)
    assert 0.99 <= design.values["kp"] <= 1
    assert design.at_bounds == ("kp",)


def test_power_is_brought_within_its_limit():
    machine = small_machine(detuning=-9e4)
    limit = 0.6 * operating_point(machine)["main"].generator_power
    design = tune(machine, {"detuning": (-1e5, -2e4)}, power={"main": limit}, **QUICK)
    assert operating_point(design.machine)["main"].generator_power <= 1.001 * limit


@pytest.mark.parametrize(
    ("free", "limits", "binding", "message"),
    [
        ("kp", {"modulus": 0.99}, ["modulus"], r"stable beam.*binds is min \|1 \+ L\| of 'main'"),
        ({"kp": (5, 6)}, {}, ["modulus"], r"breaks the limit on min \|1 \+ L\|"),
        ({"kp": (9, 12)}, {"modulus": 0}, ["modulus"], "an unstable loop"),
        ("kp", {"power": 1e3, "evaluations": 6}, ["power"], "generator power of 'main'.*at most 1 kW"),
        ({"kp": (0, 0.01)}, {}, [], "No limit binds. On a bound: kp"),
    ],
)
def test_the_limit_that_binds_is_named(free, limits, binding, message):
    with pytest.raises(NoDesign, match=message) as caught:
        tune(robinson_unstable(), free, **limits, **QUICK)
    assert [limit.quantity for limit in caught.value.binding] == binding
    assert not caught.value.closest.feasible
    assert repr(caught.value.closest).startswith("NOT")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_what_the_search_claims_is_verified(monkeypatch):
    monkeypatch.setattr(tune_search.DesignSearch, "run", lambda search: (6.0,))
    with pytest.raises(NoDesign, match="breaks the limit"):
        tune(robinson_unstable(), "kp", **QUICK)


def test_running_out_of_evaluations_is_said():
    design = tune(robinson_unstable(), "kp", evaluations=3, **QUICK)
    assert (design.evaluations, design.converged) == (3, False)
    assert "raise evaluations" in repr(design)


def custom_machine():
    machine, diagram = robinson_unstable(), Diagram()
    diagram.add("control", PID(0.01) * Delay(DELAY)).add("amplifier", 1 / CAVITY.loaded_impedance)
    diagram.add("cavity", machine.stations["main"].cavity).connect("cavity", "control", gain=-1)
    diagram.connect("control", "amplifier").connect("amplifier", "cavity")
    diagram.input("beam_current", to="cavity").output("voltage", of="cavity")
    return replace(
        machine, stations=[Station.from_diagram("main", diagram, 2.4e6, machine.stations["main"].phase)]
    )


COMB = Comb(1, 0.9, 1e-6)
POLAR = AmplitudePhaseLoop(PID(0.01) * Delay(DELAY), PID(0.01) * Delay(DELAY))
FILTER = TransferFunction([1e4], [1, 1e6]) * Delay(DELAY)


@pytest.mark.parametrize(
    ("machine", "names"),
    [
        (small_machine(controller=PID(0, ki=1e3) - 0.5 * COMB), "kp ki comb_gain loop_phase"),
        (small_machine(controller=Gain(1) * Delay(DELAY) + COMB), "comb_gain k loop_phase"),
        (small_machine(controller=FILTER), "load loop_phase"),
        (small_machine(controller=POLAR), "amplitude.pid.kp phase.pid.kp loop_phase"),
        (custom_machine(), "kp kp.angle"),
    ],
)
def test_the_usual_free_parameters(machine, names):
    assert [knob.name.removeprefix("main.") for knob in knobs_of(machine, None)] == names.split()


@pytest.mark.slow
@pytest.mark.parametrize(
    "machine",
    [
        robinson_unstable(controller=FILTER),
        robinson_unstable(controller=POLAR),
        robinson_unstable(kp=0.01j, sample_time=4 / CAVITY.frequency),
        custom_machine(),
    ],
)
def test_any_controller_is_tuned(machine):
    assert not modes(machine).stable
    design = tune(machine, evaluations=12, progress=False)
    assert modes(design.machine).stable
    assert design.margins["main"].modulus >= 0.4


@pytest.mark.slow
def test_a_passive_cavity_is_detuned_out_of_the_mode_1_instability():
    machine = maxiv3_mode1_threshold(0.4)
    assert not modes(machine).stable
    assert modes(tune(machine, {"harmonic.detuning": (90e3, 130e3)}, progress=False).machine).stable


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"free": "kpp"}, "Did you mean"),
        ({"free": []}, "empty"),
        ({"free": "detuning"}, "Give its bounds"),
        ({"free": "ki"}, "Give its bounds"),
        ({"free": {"kp": (2, 1)}}, "low below high"),
        ({"free": {"kp": (0, math.inf)}}, "finite"),
        ({"free": ["kp", "main.kp"]}, "both set"),
        ({"modulus": 1.2}, "at most 1"),
        ({"gain_margin": 0.5}, "above 1"),
        ({"power": {"mian": 1e5}}, "Did you mean 'main'"),
        ({"power": -1}, "positive"),
        ({"modle": "point"}, "Did you mean 'model'"),
        ({"model": "pont"}, "Did you mean 'point'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(small_machine(), progress=False, **arguments)


def test_there_must_be_something_to_tune():
    with pytest.raises(ValueError, match="no station has a controller"):
        tune(small_machine(controller=None))


@pytest.mark.slow
def test_petra4():
    """One station alone is free, to keep it short. benchmarks/search.py has all settings, and corners."""
    free = ["harmonic.kp", "harmonic.comb_gain"]
    design = tune(petra4(), free, evaluations=15, progress=False)
    frequency = np.arange(-3e6, 3e6, 20)
    for name, station in design.machine.stations.items():
        loop, before = station.loop(sampled=True), petra4().stations[name].loop(sampled=True)
        assert margins(loop).stable
        assert abs(1 + loop.response(frequency)).min() >= 0.4
        assert abs(1 + loop.response(50)) >= abs(1 + before.response(50))
    assert design.growth_rate == pytest.approx(modes(design.machine).fastest.growth_rate)
    assert design.growth_rate < 0


def test_the_gain_margin_is_held_downwards_too():
    """k (s + 1)² / s³ is stable for every k above 1/2."""
    found = margins(TransferFunction([1, 2, 1], [1, 0, 0, 0]))
    limit = Limits(0, 3, None, {}).on_loop("main", found)[1]
    assert (limit.quantity, limit.value, limit.met) == ("gain_margin", pytest.approx(2, rel=1e-6), False)
