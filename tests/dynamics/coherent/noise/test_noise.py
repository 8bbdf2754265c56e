"""The noise budget, against closed forms and against the machine's diagram."""

import math
from dataclasses import replace

import noisy_machines as machines
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noisy_machines import F0, FS
from small_machines import OMEGA_S, RING, ideal, regulated

from ringloop.blocks import Generator, Resonator, RingloopWarning
from ringloop.systems import (
    Fill,
    Machine,
    NoBudget,
    SpectralLine,
    Spectrum,
    equilibrium,
    modes,
    noise_budget,
    petra4,
    to_svg,
    with_parameters,
)
from ringloop.systems.dynamics.coherent.closed_loop import machine_diagram
from ringloop.systems.dynamics.coherent.modes import dispersion
from ringloop.systems.dynamics.coherent.noise.grid import first_grid, refined
from ringloop.systems.dynamics.coherent.noise.response import BeamResponse
from ringloop.systems.machine.noise.inputs import machine_inputs

OMEGA_RF, FLAT = 2 * math.pi * RING.rf_frequency, Spectrum([1, 1e6], 1e-12)
slow = pytest.mark.slow


def response(machine, names, model="rigid"):
    inputs = machine_inputs(machine)
    return BeamResponse(equilibrium(machine), model, 1, [inputs[name] for name in names], 2 * F0)


@pytest.mark.parametrize(("model", "turns"), [(None, 300), (None, 3000), ("rigid", 3e6)])
def test_a_flat_reference_noise_gives_the_closed_form(model, turns):
    """Over the resonance, ∫ ω_s⁴ / ((ω_s² - ω²)² + 4γ²ω²) df = ω_s²/8γ."""
    ring = replace(RING, damping_time=turns / F0, energy_spread=RING.energy_spread / 10)
    spectrum = Spectrum([1, 1e6], 1e-16)
    budget = noise_budget(ideal(ring=ring), {"reference_phase": spectrum}, (1, 1e6), model=model)
    phase = math.sqrt(1e-16 * OMEGA_S**2 * ring.damping_time / 8)
    assert budget.arrival_time.item() * OMEGA_RF == pytest.approx(phase, rel=2e-3, abs=0)
    energy = phase * OMEGA_S / (OMEGA_RF * RING.momentum_compaction)
    assert budget.energy.item() == pytest.approx(energy, rel=3e-3, abs=0)


def test_a_line_gives_the_answer_of_an_oscillator():
    line, omega = SpectralLine(0.7 * FS, 1e-4), 0.7 * OMEGA_S
    gain = OMEGA_S**2 / abs(OMEGA_S**2 - omega**2 + 2j * omega / RING.damping_time)
    budget = noise_budget(ideal(), {"reference_phase": line}, (1, 1e5))
    assert budget.total_arrival_time * OMEGA_RF == pytest.approx(gain * 1e-4 / math.sqrt(2), rel=5e-3, abs=0)
    cumulative = budget.cumulative_total_arrival_time
    assert not cumulative.sel(frequency=slice(0, 0.699 * FS)).any()
    np.testing.assert_allclose(
        cumulative.sel(frequency=slice(0.7 * FS, None)), budget.total_arrival_time, 1e-12
    )


def test_lines_of_one_frequency_are_coherent_and_spectra_are_not():
    opposite = {
        "reference_phase": SpectralLine(50, 1e-4),
        "main_generator_phase": SpectralLine(50, 1e-4, np.pi),
    }
    budget = noise_budget(ideal(), opposite, model="rigid")
    assert budget.total_arrival_time < 1e-9 * budget.arrival_time.min()
    budget = noise_budget(
        ideal(), {"reference_phase": [FLAT, FLAT], "main_generator_phase": FLAT}, model="rigid"
    )
    assert (budget.arrival_time / budget.total_arrival_time).values ** 2 == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize(
    "build",
    [
        machines.even,
        machines.vector_sum,
        machines.on_the_deviation,
        machines.below_transition,
        machines.with_feedback,
        pytest.param(machines.polar, marks=slow),
        pytest.param(machines.with_damper, marks=slow),
    ],
)
def test_every_input_acts_as_in_the_diagram(build):
    machine, frequency = build(), np.array([1e-4, 0.5, 1.5]) * FS
    diagram = machine_diagram(machine, "rigid", sampled=True)
    assert set(diagram.inputs) == set(names := list(machine_inputs(machine)))
    found = -OMEGA_RF * response(machine, names).centroids(frequency)[:, 0]
    for name, phases in zip(names, found.T, strict=True):
        expected = diagram.transfer(name, "beam_phase").real_response(frequency)
        assert phases == pytest.approx(expected, abs=0.01 * abs(expected).max()), name
    assert found[0, names.index("reference_phase")] == pytest.approx(1, abs=5e-3)


def test_the_drawing_leaves_out_the_noise_and_a_station_keeps_its_signals():
    machine = machines.even()
    diagram = machine_diagram(machine, "rigid")
    assert "main_set_point" in to_svg(diagram) and "pickup" not in to_svg(diagram)
    assert "main_pickup_phase" in diagram.inputs
    own = machine.stations["main"].loop().response(1e4)
    assert diagram.blocks["main"].loop("generator").response(1e4) == pytest.approx(own)


def test_the_integral_is_that_of_the_diagram_on_a_dense_grid():
    machine, spectrum = machines.even(), Spectrum([10, 1e3, 1e5], [1e-8, 1e-12, 1e-13])
    budget, frequency = noise_budget(machine, {"reference_phase": spectrum}), np.geomspace(10, 1e5, 4000)
    for name, output, scale in (("arrival_time", "beam_phase", OMEGA_RF), ("energy", "beam_energy", 1)):
        gain = machine.diagram.transfer("reference_phase", output).real_response(frequency) / scale
        expected = math.sqrt(np.trapezoid(abs(gain) ** 2 * spectrum(frequency), frequency))
        assert budget[name].item() == pytest.approx(expected, rel=0.01, abs=0)
        own = budget[f"{name}_density"].integrate("frequency").item()
        assert math.sqrt(own) == pytest.approx(budget[name].item(), rel=2e-3, abs=0)


@slow
def test_the_comb_peaks_of_petra4_are_resolved():
    machine = petra4(comb_gain=8)
    f0, spectrum = machine.ring.revolution_frequency, Spectrum([1e4, 1e6], 1e-15)
    budget = noise_budget(machine, {"reference_phase": spectrum})
    near = np.linspace(-4e3, 4e3, 4001) + f0 * np.arange(1, 8)[:, None]
    frequency = np.union1d(near, np.linspace(1e4, 1e6, 4000))
    gain = machine_diagram(machine, sampled=True).transfer("reference_phase", "beam_phase")
    phase = math.sqrt(1e-15 * np.trapezoid(abs(gain.real_response(frequency)) ** 2, frequency))
    assert budget.arrival_time.item() * 2 * np.pi * machine.ring.rf_frequency == pytest.approx(
        phase, rel=0.01
    )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(1, 5), st.floats(-6, -1), st.booleans())
def test_the_grid_finds_the_area_of_any_resonance(place, width, is_known):
    centre, half = 10**place, 10 ** (place + width)
    poles = np.array([2 * np.pi * complex(-half, centre)] * is_known)
    grid = first_grid([1, 1e6], 1e7, poles, [np.zeros(1)] * is_known)
    frequency, gain, error = refined(
        lambda f: 1 / ((f[:, None] - centre) ** 2 + half**2), lambda f: np.diff(f)[:, None], grid
    )
    area = (math.atan((1e6 - centre) / half) - math.atan((1 - centre) / half)) / half
    assert np.sqrt(gain[:-1, 0] * gain[1:, 0]) @ np.diff(frequency) == pytest.approx(area, rel=4e-3, abs=0)
    assert error <= 4e-3


def test_an_undamped_resonance_does_not_converge():
    grid = first_grid([1, 1e3], 1e7, np.zeros(0), [])
    found = refined(lambda f: 1 / (f[:, None] - math.pi * 10) ** 2, lambda f: np.diff(f)[:, None], grid)
    assert found[2] == math.inf


def test_the_supply_turns_the_phase_by_am_to_pm():
    plain = regulated(fill=machines.EVEN)
    names, frequency = ["main_generator_amplitude", "main_generator_phase"], np.array([FS / 2])
    amplitude, phase = response(plain, names).centroids(frequency)[0, 0]
    both = response(machines.even(), names).centroids(frequency)[0, 0, 0]
    assert both == pytest.approx(amplitude + 2 * phase, rel=1e-9, abs=0)
    assert Generator(50, 0, None, 3).am_to_pm == 0


@pytest.mark.parametrize("goal", ["voltage", pytest.param("power", marks=slow)])
def test_every_bunch_of_a_train_follows_a_slow_reference(goal):
    """Nothing else fixes the time, so the tables must turn with it too."""
    moved = response(machines.with_table(goal), ["reference_phase"], "fokker_planck").centroids(np.ones(1))
    assert -OMEGA_RF * moved.ravel() == pytest.approx(np.ones(12), abs=2e-3)


def test_a_slow_detuning_moves_each_bunch_of_a_train_to_its_new_equilibrium():
    machine = regulated(fill=machines.GAPPED)
    detuning = machine.stations["harmonic"].cavity.detuning
    low, high = (
        equilibrium(with_parameters(machine, {"harmonic.detuning": detuning + x})) for x in (-500, 500)
    )
    moved = response(machine, ["harmonic_detuning"], "fokker_planck").centroids(np.ones(1)).ravel()
    assert moved == pytest.approx((high.centroid - low.centroid) / 1000, rel=0.01, abs=0)


@slow
def test_a_long_train_is_solved_by_its_strong_lines(monkeypatch):
    ring = replace(RING, harmonic_number=320, circumference=10 * RING.circumference, energy_spread=3e-4)
    machine = Machine(ring, Fill.train(ring, 130, 0.1, 2), regulated().stations)
    frequency = ring.revolution_frequency * np.array([0.001, 0.007, 0.993, 1.007, 2.007])
    by_lines = response(machine, ["main_pickup_phase"], "fokker_planck")
    monkeypatch.setattr(dispersion, "_SIZES", (4000,) * 4)
    whole = response(machine, ["main_pickup_phase"], "fokker_planck")
    assert isinstance(by_lines.loop, dispersion.ByLine) and isinstance(whole.loop, dispersion.ByBunch)
    assert by_lines.centroids(frequency) == pytest.approx(whole.centroids(frequency), rel=5e-3, abs=0)


def test_an_unstable_machine_has_no_budget():
    machine = ideal(current=0.1, impedances=[Resonator(401 * F0 + FS, 1e6, 1e5)])
    with pytest.raises(NoBudget, match="unstable"):
        noise_budget(machine, {"reference_phase": FLAT}, model="rigid")


def test_an_undecided_machine_has_no_budget():
    machine = regulated(fill=machines.GAPPED)
    state = equilibrium(machine)
    currents = abs(state.along_turn("main").generator_current)
    limit = (abs(state.stations["main"].generator_current) + float(currents.max())) / 2
    clipping = regulated(
        fill=machines.GAPPED, generator=Generator(machines.CAVITY.loaded_impedance, limit=limit)
    )
    with pytest.raises(NoBudget, match="undecided"):
        noise_budget(clipping, {"reference_phase": FLAT}, model="rigid")


def test_a_lone_bunch_has_no_root_at_zero():
    assert modes(regulated(fill=Fill.uniform(RING, 1, 0.02))).stable


@pytest.mark.parametrize(
    ("sources", "band", "message"),
    [
        ({"reference_phase": Spectrum([1, FS], 1e-12)}, (1, 1e5), "ends at"),
        ({"reference_phase": Spectrum([1, 1e6], 1e-7)}, None, "more than a bunch length"),
        ({"reference_phase": FLAT, "kick": SpectralLine(5, 1)}, (10, 1e5), "nothing between"),
    ],
)
def test_doubtful_budgets_warn(sources, band, message):
    with pytest.warns(RingloopWarning, match=message):
        noise_budget(ideal(), sources, band, model="rigid")


@pytest.mark.parametrize(
    ("sources", "band", "message"),
    [
        ({"reference": FLAT}, None, "Did you mean 'reference_phase'"),
        ({"kick": 1e-12}, None, "Spectrum or SpectralLine"),
        ([FLAT], None, "by name"),
        ({"kick": FLAT}, (100, 10), "lowest, highest"),
        ({"kick": FLAT}, (1, np.nan), "lowest, highest"),
        ({"kick": Spectrum([1, 1e11], 1)}, None, "revolution lines"),
    ],
)
def test_bad_sources(sources, band, message):
    with pytest.raises((TypeError, ValueError), match=message):
        noise_budget(ideal(), sources, band, model="rigid")
