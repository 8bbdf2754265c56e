from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import reference_machines as machines

from ringloop.blocks import PID, AmplitudePhaseLoop, Cavity
from ringloop.systems import (
    Fill,
    Machine,
    Ring,
    Station,
    equilibrium,
    modes,
    petra4,
    threshold,
    track,
    verdict,
    with_parameters,
)
from ringloop.systems.design.threshold import NoThreshold
from ringloop.systems.design.tuners import follow_tuners
from ringloop.systems.dynamics.stationary.haissinski import NoEquilibrium


def max_iv_threshold(main, voltage=1e6, **options):
    def build(current):
        return machines.maxiv3_mode1_threshold(current, main, voltage)

    return threshold(build, bounds=(0.32, 0.44), mode=1, tolerance=3e-3, **options).value


@pytest.mark.slow
def test_the_comb_gain_that_petra4_needs():
    found = threshold(petra4(comb_gain=6.5), "comb_gain", tolerance=3e-3)
    assert found.value == pytest.approx(6.94, abs=0.1) and not found.stable_below
    assert found.beyond.fastest.mode == 11 and "mode 11" in repr(found)


def test_a_tuner_follows_the_current():
    """A Pedersen model with the tuner at the best detuning gives 97.95 mA. A frozen detuning gives 52."""
    ring = Ring(2.5e9, 240, 400, 1e-3, 500e3, 5e-3, 9e-4)
    cavity, phase = Cavity(ring.rf_frequency, 13.2e6, 39000, 2.5), np.arccos(0.25)
    cavity = replace(
        cavity, detuning=cavity.pole.real / np.pi * cavity.loaded_impedance * 0.02 * np.sin(phase) / 2e6
    )
    loop = AmplitudePhaseLoop(PID(0, 2 * np.pi * 3000), PID(0, 2 * np.pi * 3000))
    station = Station("main", cavity, 2e6, phase, loop, tuner=PID(0, 2e6))
    machine = Machine(ring, Fill.uniform(ring, 400, 0.02), [station])
    assert threshold(machine, model="rigid", tolerance=3e-3).value == pytest.approx(0.09795, rel=0.02)


@pytest.mark.parametrize("gain", [0, 1e3, 1e5])
def test_a_tuner_without_an_integrator_follows_in_part(gain):
    machine = machines.alba2_main_only(current=0.1)
    machine = replace(machine, stations=[replace(machine.stations["main"], tuner=PID(gain))])
    moved = follow_tuners(machine, with_parameters(machine, {"current": 0.3}))
    angles = [np.angle(equilibrium(m).stations["main"].generator_current) for m in (machine, moved)]
    detunings = [m.stations["main"].cavity.detuning for m in (machine, moved)]
    assert np.diff(detunings) == pytest.approx(gain * np.diff(angles), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("takes_machine", [False, True])
def test_a_function_as_the_parameter(takes_machine):
    machine = machines.alba2_main_only()

    def change(machine, value):
        return with_parameters(machine, {"current": value})

    function = change if takes_machine else partial(change, machine)
    found = threshold(machine, function, (0.4, 0.6), model="rigid", tolerance=3e-3)
    assert found.value == pytest.approx(0.48798, rel=5e-3)


# From mbtrack2 0.10.1, is_DC_Robinson_stable.
@pytest.mark.parametrize(
    ("detuning", "current"), [(None, 0.48798), (-10e3, 0.99371), (-20e3, 0.59288), (-60e3, 0.53906)]
)
def test_the_robinson_limit_of_alba2(detuning, current):
    found = threshold(machines.alba2_main_only(detuning), model="rigid")
    assert float(found) == pytest.approx(current, rel=5e-3) and found.stable_below


def test_from_an_unstable_machine_the_search_goes_down():
    machine = machines.maxiv15_hom_coupled_bunch()
    found = threshold(machine)
    assert found.value == pytest.approx(0.5 / machine.ring.damping_time / 1812.36, rel=0.01)
    verdicts = [modes(with_parameters(machine, {"current": found.value * f})).stable for f in (0.997, 1.003)]
    assert verdicts == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("main", ["ideal", "active"])
def test_the_vlasov_threshold_of_max_iv_is_near_the_measured_one(main):
    """The measured points are those that the examples of pycolleff 0.4.0 quote."""
    assert max_iv_threshold(main, model="vlasov") == pytest.approx(0.37667, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(("current", "expected"), [(0.335, "stable"), (0.355, "unstable")])
def test_tracking_bears_out_the_lower_threshold_of_the_full_equation(current, expected):
    """The Vlasov model calls both stable: it misses mode 1 while that is a drift of a few hertz."""
    machine = machines.maxiv3_mode1_threshold(current, "ideal")
    assert modes(machine).verdict == verdict(track(machine, 120_000, 1000, stride="auto")).verdict == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("main", "voltage", "current"),
    [
        ("active", 1e6, 0.35229),
        ("ideal", 1e6, 0.35870),
        ("active", 945e3, 0.33668),
        ("active", 1070e3, 0.37167),
    ],
)
def test_the_mode_coupling_threshold_of_pycolleff(main, voltage, current):
    assert max_iv_threshold(main, voltage, model="mode_coupling") == pytest.approx(current, rel=0.02)


def test_losing_the_equilibrium_ends_the_stable_range():
    def build(current):
        if current > 0.2:
            raise NoEquilibrium("The well is gone.")
        return machines.alba2_main_only(current=current)

    found = threshold(build, bounds=(0.1, 0.4), model="rigid")
    assert found.value == pytest.approx(0.2, rel=3e-3)
    assert found.beyond is None and "The well is gone" in found.reason


def test_no_threshold_names_what_a_function_varies():
    def build(machine, beam_current):
        return with_parameters(machine, {"current": beam_current})

    machine = machines.alba2_main_only()
    for arguments in ((machine, build), (lambda beam_current: build(machine, beam_current),)):
        with pytest.raises(NoThreshold, match="values of beam_current that"):
            threshold(*arguments, bounds=(0, 0.2), model="rigid")


def test_no_threshold_says_what_was_tried():
    with pytest.raises(NoThreshold, match=r"is stable at all 9 values of current .* from 0 to 0\.2"):
        threshold(machines.alba2_main_only(), bounds=(0, 0.2), model="rigid")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((machines.alba2_main_only,), ValueError, "bounds="),
        ((petra4(kp=0), "kp"), ValueError, "sets no scale"),
        ((petra4(), "curent"), ValueError, "Did you mean 'current'"),
        ((petra4(), "current", (1, 0)), ValueError, "lower first"),
        ((petra4(), "current", (0, np.nan)), ValueError, "finite"),
        ((petra4(), lambda value: value), ValueError, "bounds="),
        ((petra4(), lambda value: value, (0, 1)), TypeError, "must return a Machine"),
        ((petra4(), lambda: 1, (0, 1)), TypeError, r"function of \(value\)"),
        ((petra4(), 3), TypeError, "Give a name"),
        (("petra4",), TypeError, "give a Machine"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        threshold(*arguments)
