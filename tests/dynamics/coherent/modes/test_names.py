"""Each machine is built to have one known instability, and must be given that name and no other."""

import math
from dataclasses import replace

import pytest
import reference_machines as machines
from pytest import approx
from reference_machines import ALBA2, MAXIV3, main_station

from ringloop.blocks import FIR, Cavity, Resonator
from ringloop.systems import (
    Fill,
    Machine,
    Ring,
    Station,
    dc_robinson_threshold,
    maxiv,
    modes,
    synchrotron_motion,
    threshold,
    with_parameters,
)


def lone(ring, voltage, bunches, current, *stations, **others):
    return Machine(
        ring, Fill.uniform(ring, bunches, current), [main_station(ring, voltage), *stations], **others
    )


@pytest.mark.parametrize(
    ("order", "ohms", "name"), [(1, 3e4, "dipole Robinson"), (2, 1e6, "quadrupole Robinson")]
)
def test_a_cavity_on_a_synchrotron_sideband_drives_that_robinson_mode(order, ohms, name):
    frequency = synchrotron_motion(lone(MAXIV3, 1e6, 176, 0)).mean_frequency
    carrier = 12 * MAXIV3.rf_frequency
    cavity = Cavity(carrier, ohms, carrier / (0.1 * frequency), 0, order * frequency)
    found = modes(lone(MAXIV3, 1e6, 176, 0.1, Station.passive("probe", cavity)), fastest_only=True)
    assert found.fastest.frequency == approx(order * frequency, rel=0.1)
    assert found.instability == name and name in found.reason


def test_the_static_robinson_instability_sets_in_at_robinsons_limit():
    machine = machines.alba2_main_only()
    limit = dc_robinson_threshold(machine)
    below, above = (modes(with_parameters(machine, {"current": x * limit})) for x in (0.98, 1.02))
    assert (below.instability, above.instability) == ("", "static Robinson")
    assert "static Robinson" in threshold(machine, tolerance=0.01, model="rigid").reason


@pytest.mark.parametrize("model", ["rigid", "fokker_planck"])
def test_a_beam_at_the_very_edge_of_robinsons_limit_is_marginal(model):
    machine = machines.alba2_main_only()
    limit = threshold(machine, model=model, tolerance=1e-4).value
    assert limit == approx(dc_robinson_threshold(machine), rel=2e-3)
    found = [modes(with_parameters(machine, {"current": x * limit}), model) for x in (0.99, 0.998)]
    assert [each.verdict for each in found] == ["stable", "marginal"]
    assert "static Robinson limit" in found[1].reason and found[1].fastest.growth_rate < 0


def test_the_uncertainty_holds_what_a_thousandth_of_the_loop_gain_does_near_robinsons_limit():
    """The voltage is held, so the loop gain goes as the current."""
    machine = machines.alba2_main_only()
    current = 1.02 * dc_robinson_threshold(machine)
    low, high = (modes(with_parameters(machine, {"current": x * current}), "rigid") for x in (1, 1.001))
    assert low.uncertainty == approx(high.fastest.growth_rate - low.fastest.growth_rate, rel=0.1)


def test_a_superconducting_cavity_near_its_resonance_has_the_d_mode():
    """HALF, as in He et al., PRAB 26, 064403: the mode lies a little below the detuning, far above f_s."""
    ring, detuning = Ring(2.2e9, 479.86, 800, 8.1e-5, 198.8e3, 22.7e-3, 6.45e-4), 3e3
    cavity = Cavity(3 * ring.rf_frequency, 39 * 2e8, 2e8, 0, detuning)
    found = modes(lone(ring, 1.2e6, 800, 0.02, Station.passive("harmonic", cavity)), fastest_only=True)
    assert detuning / math.sqrt(2) < found.fastest.frequency < detuning
    assert found.instability == "D mode"


def test_mode_1_is_periodic_transient_beam_loading_only_if_the_harmonic_cavity_drives_it():
    assert modes(machines.maxiv3_mode1_threshold(0.38, "ideal", detuning=91541)).instability == (
        "periodic transient beam loading"
    )
    ring = MAXIV3
    hom = Resonator(4 * ring.rf_frequency + ring.revolution_frequency + 700, 3e5, 2e4)
    assert modes(replace(maxiv(), impedances=[hom]), fastest_only=True).instability == "coupled-bunch mode 1"


def test_a_feedback_of_the_wrong_sign_is_no_microwave_instability():
    machine = lone(ALBA2, 2.4e6, 1, 1e-4, impedances=[Resonator(10e9, 100, 1)])
    filters = (FIR([sign * 5e16, -sign * 5e16], ALBA2.revolution_period) for sign in (1, -1))
    assert {modes(replace(machine, feedback=each)).instability for each in filters} == {"", "single-bunch"}


@pytest.mark.slow
def test_a_lone_bunch_in_a_broadband_wake_has_the_microwave_instability():
    assert modes(machines.esrf_broadband_haissinski(20e-3), fastest_only=True).instability == "microwave"


@pytest.mark.slow
def test_a_gap_changes_no_name():
    machine = machines.alba2_main_only(2e4)
    gapped = replace(machine, fill=Fill.train(ALBA2, 14, 0.3, 28))
    assert modes(machine).instability == modes(gapped).instability == "dipole Robinson"
