"""Gapped, hybrid and ragged fills, short wakes, tables, and what `modes` says where it cannot know.

The rates are from a separate program for the full Fokker-Planck equation, and tracking confirms them.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference_machines as machines
from search_machines import small_machine

from ringloop.blocks import PID, Cavity, Resonator
from ringloop.systems import (
    Fill,
    ImpedanceTable,
    Machine,
    Ring,
    Station,
    WakeTable,
    check,
    equilibrium,
    load_study,
    maxiv,
    modes,
    petra4,
    with_parameters,
)
from ringloop.systems.dynamics.coherent.bunch import models as bunch_models
from ringloop.systems.dynamics.coherent.modes import dispersion, periodic

STUDIES = Path(__file__).parent / "studies"
slow = pytest.mark.slow


def study(name):
    return load_study(STUDIES / f"{name}.toml").machine


def assert_rate(result, rate, frequency=None):
    assert result.verdict == ("unstable" if rate > 0 else "stable")
    assert abs(result.fastest.growth_rate - rate) < 0.03 * abs(rate) + 0.05 * result.damping_rate
    assert frequency is None or result.fastest.frequency == pytest.approx(frequency, rel=0.01)


@pytest.mark.parametrize(
    ("name", "rate", "frequency"),
    [
        ("near_flat_narrow_mode", 192, 2327),
        ("gap_active_harmonic", 257, 774),
        pytest.param("uneven_charges_quadrupole", 2254, 5143, marks=slow),
        pytest.param("hybrid_quadrupole", 1188, 6471, marks=slow),
        pytest.param("gap_passive_harmonic", -121, None, marks=slow),
    ],
)
def test_rates(name, rate, frequency):
    assert_rate(modes(study(name)), rate, frequency)


@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("camshaft", "unstable"),
        pytest.param("hybrid_landau_damped", "stable", marks=slow),
        pytest.param("gap_superconducting", "stable", marks=slow),
        pytest.param("microwave_60GHz", "unstable", marks=slow),
        pytest.param("microwave_100GHz", "unstable", marks=slow),
    ],
)
def test_verdicts(name, verdict):
    assert modes(study(name)).verdict == verdict


@slow
def test_a_short_wake_on_both_sides_of_its_threshold():
    """At 4 mA a ripple grows, and levels off at under 1% of energy spread, so tracking hardly shows it.

    Its root is that of 120 Hermite functions. With 21 of those it is twice as fast, and with 22 it decays.
    """
    below, above = (modes(with_parameters(study("microwave_60GHz"), {"current": i})) for i in (3.6e-3, 4e-3))
    assert below.stable
    assert_rate(above, 1110, 10_585)


@slow
def test_a_gap_in_max_iv():
    assert_rate(modes(maxiv(bunches=165, detuning=85e3)), 32.7, 917)


@slow
@pytest.mark.parametrize(("gain", "rate"), [(6.5, 49), (8, -27)])
def test_1900_bunches_of_petra4(gain, rate):
    machine = petra4(comb_gain=gain)
    assert_rate(modes(replace(machine, fill=Fill.train(machine.ring, 1900, 0.2, 2))), rate)


def nearly_even(machine):
    currents = machine.fill.currents.copy()
    currents[0] *= 1.0001
    return replace(machine, fill=Fill(currents))


@slow
def test_1920_nearly_even_bunches_have_the_modes_of_the_even_fill():
    even, uneven = modes(machine := petra4(comb_gain=5)), modes(nearly_even(machine))
    assert uneven.unstable_roots == even.unstable_roots
    driven = even.growth_rate > -even.damping_rate
    assert driven.sum() > 15 and uneven.growth_rate[driven] == pytest.approx(even.growth_rate[driven], abs=1)


@pytest.mark.parametrize(("model", "damping"), [(None, True), (None, False), ("mode_coupling", True)])
def test_every_model_takes_an_uneven_fill(model, damping):
    machine = study("near_flat_narrow_mode")
    even, uneven = modes(machine, model, damping), modes(nearly_even(machine), model, damping)
    assert (uneven.model, uneven.verdict, uneven.unstable_roots) == (
        even.model,
        even.verdict,
        even.unstable_roots,
    )
    assert tuple(uneven.fastest) == pytest.approx(tuple(even.fastest), rel=1e-3, abs=even.uncertainty)


def test_a_fill_that_repeats_has_the_roots_of_one_that_nearly_does():
    machine = machines.maxiv15_hom_coupled_bunch()
    machine = replace(machine, fill=Fill(np.tile([3, 1, 2, 0, 2, 0, 0, 1], 4) * 0.01))
    sectors, whole = modes(machine, "rigid"), modes(nearly_even(machine), "rigid")
    assert sectors.unstable_roots == whole.unstable_roots > 0
    assert tuple(sectors.fastest) == pytest.approx(tuple(whole.fastest), rel=1e-3)


def test_lines_and_bunches_give_the_same_roots(monkeypatch):
    machine = study("gap_active_harmonic")
    by_bunch = modes(machine, "rigid")
    monkeypatch.setattr(
        periodic,
        "dispersion",
        lambda train, *_: dispersion.ByLine(train, [np.ones((2, train.slots)).nonzero()], 0),
    )
    assert modes(machine, "rigid").roots[0] == pytest.approx(by_bunch.roots[0], rel=1e-6)


@pytest.mark.parametrize(("q", "rate"), [(5000, 1617), (100, 1633)])
def test_a_table_rings_as_its_resonator_does(q, rate):
    ring = Ring(1.5e9, 96, 32, 3.055e-3, 114.4e3, 5.45e-3, 7.41e-4)
    mode = Resonator(133 * ring.revolution_frequency + 7e3, 20e3, q)
    if q > 100:
        frequency = np.union1d(np.linspace(0, 2e10, 2001), mode.frequency + np.linspace(-2e6, 2e6, 801))
        table = ImpedanceTable(frequency, mode.impedance(frequency))
    else:
        time = np.arange(0, 1e-6, 5e-11)
        table = WakeTable(time, sum(r * np.exp(p * time) for r, p in mode.wake_terms()).real)
    machine = Machine(ring, Fill.uniform(ring, 32, 0.5), [machines.main_station(ring, 520e3)], [table])
    assert_rate(modes(machine), rate)


def test_a_passive_cavitys_own_decay_is_listed_but_is_not_the_beams():
    ring = Ring(2e9, 240, 400, 1.6e-4, 3e5, 0.01, 8e-4)
    cavity = Cavity(3 * ring.rf_frequency, 9e9, 2e8, 0, 60e3)
    stations = [Station.ideal("main", ring.rf_frequency, 1.5e6, 1.37), Station.passive("harmonic", cavity)]
    result = modes(Machine(ring, Fill.uniform(ring, 400, 0.05), stations))
    assert result.stable and result.roots[0].real == pytest.approx(cavity.pole.real, rel=0.1)
    assert result.fastest.growth_rate < -0.9 / ring.damping_time and result.fastest.frequency < 1e4


def test_a_wake_that_is_too_short_for_the_basis_is_named(monkeypatch):
    """At ωσ = 200 and twice the coasting-beam threshold. A lower cap on the basis only saves time."""
    monkeypatch.setitem(bunch_models._ORDERS, "fokker_planck", (13, 40))
    machine = study("microwave_60GHz")
    frequency = 200 / (2 * np.pi * equilibrium(machine).bunch_length[0])
    result = modes(replace(machine, impedances=[Resonator(frequency, 10.8e3 * frequency / 60e9, 1)]))
    assert result.verdict == "undecided" and "microwave" in result.reason and "bucket 0" in result.reason


def test_a_rate_within_its_uncertainty_is_undecided():
    machine = study("near_flat_narrow_mode")
    low, high = 0.1, 0.2
    for _ in range(14):
        result = modes(with_parameters(machine, {"current": (middle := (low + high) / 2)}))
        if result.verdict == "undecided":
            break
        low, high = (middle, high) if result.stable else (low, middle)
    assert result.verdict == "undecided" and "uncertainty" in result.reason and not result
    assert abs(result.fastest.growth_rate) <= result.uncertainty


@slow
def test_a_generator_that_clips_is_not_stable():
    found = check(load_study(Path(__file__).parents[2] / "stationary/studies/clipped_klystron.toml").machine)
    assert not found and "clip" in found.reason


@pytest.mark.parametrize("model", ["rigid", "fokker_planck"])
def test_a_tuner_that_takes_seconds_is_stable(model):
    found = modes(small_machine(1, -2e4, 0.2, tuner=PID(0, 1e4), sample_time=1e-7), model)
    assert found.stable and -1 < found.roots[0].real < 0
