import math
from dataclasses import replace

import numpy as np
import pytest
from search_machines import CAVITY, DELAY, least_distance, small_machine

from ringloop.blocks import PID, AmplitudePhaseLoop, Cavity, Comb, Delay, Generator, HighPass, LowPass
from ringloop.systems import (
    Fill,
    Machine,
    NoDesign,
    Ring,
    Spectrum,
    Station,
    equilibrium,
    modes,
    noise_budget,
    tune,
    with_parameters,
)
from ringloop.systems.design.tuning.evaluator import frequencies, rejection_of

QUICK = {"model": "point", "progress": False}
RING = small_machine().ring


def rejection(kp, ki=0, detuning=0):
    """|1 + L| on the worse sideband, in closed form."""
    s, pole = 2j * np.pi * np.outer([1, -1], frequencies(RING)), replace(CAVITY, detuning=detuning).pole
    return abs(1 - (kp + ki / s) * pole.real * np.exp(-s * DELAY) / (s - pole)).min(axis=0)


def test_a_loop_that_the_beam_does_not_need_stays_on():
    """The detuned cavity damps this beam, and feedback only takes that damping away."""
    machine = small_machine(2, detuning=-5e4)
    assert tune(machine, {"kp": (0, 3)}, rejection=0, **QUICK).values["kp"] < 0.1
    design = tune(machine, {"kp": (0, 3)}, **QUICK)
    assert design.values["kp"] >= 2
    assert design.rejection["main"].before == pytest.approx(rejection(2, 0, -5e4))
    assert not design.traded
    assert "No loop lost rejection" in repr(design)


def test_a_share_of_the_rejection_is_kept():
    design = tune(small_machine(2, detuning=-5e4), "kp", rejection=0.7, **QUICK)
    shares = rejection(design.values["kp"], 0, -5e4) / rejection(2, 0, -5e4)
    shares = shares[:-1]
    assert 0.7 <= shares.min() < 0.72
    assert f"{-20 * math.log10(shares.min()):.2g} dB less" in design.traded[0]


@pytest.mark.slow
def test_no_more_is_traded_than_the_margin_asks_and_the_integrator_stays():
    machine = small_machine(detuning=-5e4, controller=PID(6, 1e3) * Delay(DELAY))
    design = tune(machine, ["kp", "ki"], modulus=0.6, **QUICK)
    kp, ki = design.values["kp"], design.values["ki"]
    assert 0.6 <= least_distance(kp, -5e4) < 0.61
    assert ki >= 1e3
    lost = 20 * np.log10(rejection(6, 1e3, -5e4) / rejection(kp, ki, -5e4))
    (sentence,) = design.traded
    assert f"'main' rejects {lost.max():.2g} dB less than it did, at 1 kHz" in sentence
    assert "What binds is min |1 + L| of 'main'" in sentence
    assert sentence in repr(design)


@pytest.mark.slow
def test_an_integrator_too_slow_to_show_in_the_rejection_stays_too():
    machine = small_machine(detuning=-5e4, controller=PID(2, 1e-4) * Delay(DELAY))
    assert tune(machine, {"kp": None, "ki": (0, 1e-3)}, evaluations=8, **QUICK).values["ki"] > 0


@pytest.mark.slow
def test_a_comb_that_is_blocked_at_the_carrier_stays_on():
    period = RING.revolution_period
    controller = HighPass(1e5, 2) * Comb(100, 0.999, period, 0.1 * period)
    machine = small_machine(
        detuning=-5e4, controller=PID(1) * Delay(period / 2) + controller, sample_time=period / 100
    )
    design = tune(machine, {"comb_gain": (0, 120)}, modulus=0.1, evaluations=8, **QUICK)
    without = rejection_of(with_parameters(machine, {"comb_gain": 0}).stations["main"].loop(True), RING)
    assert (without > 0.999 * design.rejection["main"].before).tolist() == [True] * 6 + [False]
    assert design.values["comb_gain"] >= 100


def test_a_polar_loop_rejects_as_its_weaker_path_does():
    polar = AmplitudePhaseLoop(PID(3) * Delay(DELAY), PID(1) * Delay(DELAY))
    assert rejection_of(small_machine(controller=polar).stations["main"].loop(), RING) == pytest.approx(
        np.minimum(rejection(1), rejection(3))
    )


@pytest.mark.slow
def test_a_superconducting_light_source_keeps_its_loop():
    """Its beam is Robinson unstable at kp = 10, by the passive cavity."""
    ring = Ring(3e9, 1320 * 299792458 / 499.68e6, 1320, 3.63e-4, 674e3, 11.7e-3, 8.2e-4)
    frequency, phase = ring.rf_frequency, math.acos(674e3 / 3e6)
    detuning = -frequency * 0.4 * 89 * math.sin(phase) / 3e6
    cavity = Cavity(frequency, 89 * 65000 * 1e4, 65000 * 1e4, 1e4 - 1, detuning)
    controller = Delay(1.5e-6) * LowPass(500e3) * PID(10, 1e5)
    stations = [
        Station("main", cavity, 3e6, phase, controller, sample_time=12 / frequency),
        Station.passive("hc", Cavity(3 * frequency, 88 * 2e8, 2e8, 0, 90e3)),
    ]
    machine = Machine(ring, Fill.uniform(ring, 132, 0.4), stations)
    assert not modes(machine).stable
    design = tune(machine, progress=False)
    assert modes(design.machine).stable
    before, after = (m.stations["main"].loop(sampled=True) for m in (machine, design.machine))
    offsets = [-700, -50, -1, 1, 50, 700]
    assert (abs(1 + after.response(offsets)) >= abs(1 + before.response(offsets))).all()


def gapped(kp, **changes):
    machine = small_machine(kp, detuning=-5e4, **changes)
    return replace(machine, fill=Fill.train(machine.ring, 3, 0.2, 112))


def test_the_limit_on_power_is_on_the_peak():
    """Feedback answers the gap with a swing of power, which the mean hardly shows."""
    low, high = (equilibrium(gapped(kp)).stations["main"] for kp in (0, 4))
    limit = (low.peak_power + high.peak_power) / 2
    assert high.generator_power < limit
    design = tune(gapped(4), "kp", modulus=0.1, power=limit, evaluations=15, **QUICK)
    assert 0.98 * limit < equilibrium(design.machine).stations["main"].peak_power <= limit
    assert "peak generator power of 'main'" in design.traded[0]


@pytest.mark.slow
def test_a_generator_is_kept_within_its_own_limit():
    low, high = (abs(equilibrium(gapped(kp)).along_turn("main").generator_current).max() for kp in (0, 4))
    machine = gapped(4, generator=Generator(CAVITY.loaded_impedance, limit=float(low + high) / 2))
    assert modes(machine).verdict == "undecided"
    design = tune(machine, "kp", modulus=0.1, progress=False)
    assert modes(design.machine).stable
    assert not modes(with_parameters(machine, {"kp": 1.2 * design.values["kp"]})).stable


def test_the_least_power_is_at_the_detuning_that_cancels_the_reactive_loading():
    machine = small_machine(detuning=-9e4, current=0.2)
    design = tune(machine, {"detuning": (-1e5, -1e3)}, minimize="peak_power", **QUICK)
    station, point = machine.stations["main"], equilibrium(design.machine).stations["main"]
    best = -(point.beam_current / station.set_point).imag * CAVITY.loaded_impedance * -CAVITY.pole.real
    assert design.values["detuning"] == pytest.approx(best / (2 * math.pi), rel=0.05)
    assert design.cost == pytest.approx(point.peak_power)


@pytest.mark.slow
def test_a_limit_on_the_growth_rate_holds_the_objective_back():
    """Less gain needs less peak power, and leaves this Robinson-unstable beam less damped."""
    machine = with_parameters(gapped(3), {"detuning": 2e4})
    arguments = {"minimize": "peak_power", "rejection": 0, "modulus": 0.1} | QUICK
    design = tune(machine, "kp", growth_rate=-80, **arguments)
    assert -88 < modes(design.machine, "point").fastest.growth_rate <= -80
    assert tune(machine, "kp", **arguments).cost < design.cost
    with pytest.raises(NoDesign, match="breaks the limit on the highest growth rate"):
        tune(machine, "kp", growth_rate=-1e6, evaluations=6, **arguments)


@pytest.mark.slow
def test_no_gain_of_a_grid_gives_less_jitter():
    """More gain rejects the generator's noise, and lets more of the pickup's through."""
    machine, band = small_machine(0.2, detuning=-5e4), (10, 3e4)
    sources = {
        "main_generator_phase": Spectrum([10, 3e4], [4e-12, 4e-12]),
        "main_pickup_phase": Spectrum([10, 3e4], [4e-12, 4e-12]),
    }
    design = tune(machine, "kp", minimize="jitter", sources=sources, band=band, model="rigid", progress=False)

    def jitter(kp):
        budget = noise_budget(with_parameters(machine, {"kp": kp}), sources, band, model="rigid")
        return float(budget.total_arrival_time)

    others = [jitter(kp) for kp in np.linspace(0.2, 3.4, 9)]
    assert design.cost == pytest.approx(jitter(design.values["kp"]))
    assert 0 < np.argmin(others) < len(others) - 1
    assert design.cost <= 1.002 * min(others)
