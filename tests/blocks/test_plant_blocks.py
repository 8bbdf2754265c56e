"""The blocks of a plant by themselves, against closed forms."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from built_plants import ARES, LINE, LUMPED, PAIR, PASSBAND, RF, SUPERCONDUCTING, klystron
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ringloop.blocks import (
    Cavity,
    CoupledCavities,
    GainCurve,
    Generator,
    MechanicalMode,
    MultimodeCavity,
    RingloopWarning,
    TravellingWaveCavity,
    TunedCavity,
    VectorSum,
)
from ringloop.systems import Diagram, poles, simulate


def between(block, source, target="out"):
    diagram = Diagram().add("block", block).output("out", of=f"block.{target}")
    for port in {source, "beam" if "beam" in block.inputs else "in"}:
        diagram.input(port, to=f"block.{port}")
    return diagram.transfer(source, "out")


def test_a_vector_sum_splits_the_power_equally_and_has_unit_gain_on_tune():
    cavities = [Cavity(RF, 3e6, 3e4, 2), Cavity(RF, 5e6, 4e4, 4)]
    block = VectorSum(cavities)
    voltages = [between(block, "in", f"pickup{k}").response(0) for k in (1, 2)]
    assert sum(voltages) == approx(2e6)
    powers = [
        abs(v / c.loaded_impedance) ** 2 * c.forward_power for v, c in zip(voltages, cavities, strict=True)
    ]
    assert powers == approx([block.forward_power / 2] * 2)
    wrong = VectorSum(cavities, drive=[1j, 1], pickup=[1, 0.5])
    assert between(wrong, "in").response(0) == approx(1j * voltages[0] + voltages[1])
    assert between(wrong, "beam", "pickup").response(0) == approx(1.5e6)


@pytest.mark.parametrize("block", [VectorSum(PAIR), SUPERCONDUCTING, ARES, PASSBAND, LINE])
def test_each_is_a_value_with_the_numbers_of_a_cavity(block):
    assert pickle.loads(pickle.dumps(block)) == block and hash(replace(block)) == hash(block)
    assert (block.frequency, block.loaded_impedance) == (RF, block.lumped.loaded_impedance)
    assert not hasattr(block, "limit")


@given(st.floats(0.02, 1.95), st.floats(-3, 3))
def test_a_curve_has_its_slope_for_amplitude_and_its_ratio_for_phase(x, angle):
    curve, turn = klystron(1, 200), np.exp(0.3j * x**2)
    drive, linear = x * np.exp(1j * angle), curve.linearize(x * np.exp(1j * angle))
    assert curve.at(x) == approx(np.sin(x) * turn, abs=1e-4)
    # The slope at the highest row is zero, which is within a row of the true peak.
    tolerance = 1e-2 if abs(x - math.pi / 2) < 0.03 else 1e-5
    for change, gain in ((drive, np.cos(x) + 0.6j * x * np.sin(x)), (1j * drive, np.sin(x) / x)):
        answer = linear.response(0) * change + linear.mirror_response(0) * np.conj(change)
        assert answer / change == approx(gain * turn, abs=tolerance)


@pytest.mark.slow
def test_a_curve_with_a_sharp_knee_never_passes_its_rows():
    curve, drive = GainCurve([1, 2, 3, 4], [1, 2, 2, 2], [0, 0, 0.2, 0.2]), np.linspace(0, 4, 401)
    output = simulate(curve, drive, 1e-9).output.values
    assert output == approx(curve.at(drive))
    assert abs(output).max() == approx(2) == curve.largest_output()
    assert np.diff(abs(output)).min() > -1e-12 and np.diff(np.angle(output)).min() > -1e-12
    assert abs(curve.at(curve.drive_for([0.3, 1.9]))) == approx([0.3, 1.9])


def test_a_curve_is_not_extrapolated_in_silence():
    curve = klystron(1)
    with pytest.warns(RingloopWarning, match="reached 3 A, beyond its last row at 2 A"):
        assert simulate(curve, [1, 3j], 1e-9).output[1] == approx(1j * curve.at(2))
    with pytest.raises(ValueError, match="from 0 to 2 A"):
        curve.at(2.1)
    with pytest.warns(RingloopWarning, match="falls after the drive 2 A"):
        GainCurve([1, 2, 3, 4], [1, 2, 1.9, 2.1], [0] * 4)


def test_the_largest_drive_is_that_of_the_peak_or_of_the_limit():
    assert Generator(50, curve=klystron(1, 201)).largest_drive == approx(50 * 1.57, rel=1e-6)
    assert Generator(50, limit=0.5, curve=klystron(1)).largest_drive == approx(50 * math.asin(0.5), rel=1e-6)


@pytest.mark.slow
def test_a_piezo_moves_a_cavity_through_its_modes():
    cavity = Cavity(RF, 1e6, 1e5)
    modes = [MechanicalMode(2e3, 2, 3e-12), MechanicalMode(5e3, 1, 1e-12)]
    run = simulate(TunedCavity(cavity, modes), {"in": np.full(40_000, 1e-3), "piezo": 500}, 1e-7)
    # At 1 kV the Lorentz force moves it by 4 µHz.
    assert run.output[-1] == approx(1e-3 * replace(cavity, detuning=500).response(0), rel=1e-3)


@pytest.mark.slow
def test_from_rest_lorentz_force_lowers_the_resonance_by_its_whole_size():
    cavity = Cavity(RF, 1e6, 1e5, 0, 1e3)
    run = simulate(TunedCavity(cavity, [MechanicalMode(2e4, 0.7, 1e-9)]), {"in": np.ones(100_000)}, 2e-8)
    assert run.output[-1] == approx(1e6, rel=1e-3)  # 1 MV pulls it onto the carrier.


def test_two_equal_resonators_have_modes_k_times_the_carrier_apart():
    cell = Cavity(RF, 1e6, 2e4)
    found = poles(between(CoupledCavities([cell, cell], 0.01), "beam"))
    assert sorted(np.imag(found) / (2 * np.pi)) == approx([-0.005 * RF, 0.005 * RF])


def test_a_storage_cavity_lowers_r_over_q_and_the_detuning_by_the_stored_energy():
    dilution, first, lumped = 1 + (0.05 / 0.016) ** 2, ARES.cavities[0], ARES.lumped
    assert (lumped.residue, lumped.detuning) == approx((first.residue / dilution, -60e3 / dilution), rel=1e-3)
    near = np.linspace(-3e4, 3e4, 7)
    for port in ARES.inputs:
        assert between(ARES, port).response(near) == approx(lumped.response(near), rel=1e-2)


def test_a_passband_mode_is_in_the_loop_with_the_opposite_sign():
    mode = PASSBAND.modes[0]
    peak = LUMPED.loaded_impedance * (6 / 7) / (3.5 / 4.5)
    read = between(PASSBAND, "in", "pickup").response(mode.detuning)
    assert read.real == approx(-peak, rel=0.02)


@pytest.mark.parametrize("detuning", [0, -3e5])
def test_a_travelling_wave_cavity_meets_its_closed_form_as_closely_as_it_says(detuning):
    cavity = TravellingWaveCavity(200.222e6, 43 * 0.374, 27.1e3, 0.0946, detuning)
    peak, time = cavity.loaded_impedance, cavity.filling_time
    assert (peak, time) == approx((876e3, 620e-9), rel=2e-3)
    x = np.linspace(-600, 600, 12_000)
    offset = x / (2 * np.pi * time) + detuning
    beam = (np.sin(x / 2) / (x / 2)) ** 2 - 2j * (x - np.sin(x)) / x**2
    generator = (1 - np.exp(-1j * x)) / (1j * x)
    assert np.array(cavity.closed_form(offset)) == approx(peak * np.array([generator, beam]), abs=1e-3)
    assert abs(between(cavity, "beam").response(offset) / peak - beam).max() < 0.002
    error = abs(between(cavity, "in").response(offset) / peak - generator)
    for reach, most in ((2, 0.002), (4, 0.006), (np.inf, 0.035)):
        assert error[abs(x) < 2 * np.pi * reach].max() < most
    assert abs(between(cavity, "in").response(detuning)) ** 2 == approx(
        27.1e3 * cavity.length**2 * cavity.forward_power
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VectorSum([]), "0 members"),
        (lambda: VectorSum([LUMPED, 3]), "each of cavities"),
        (lambda: VectorSum([LUMPED, VectorSum(PAIR)]), "List all cavities in one"),
        (lambda: VectorSum(PAIR, pickup=[1]), "pickup has 1 numbers; give 2"),
        (lambda: VectorSum(PAIR, drive=[0, 0]), "every drive is 0"),
        (lambda: VectorSum(PAIR, drive=[1, math.nan]), "NaN"),
        (lambda: VectorSum([LUMPED, replace(LUMPED, frequency=RF + 1e3)]), "frequencies differ"),
        (lambda: VectorSum([LUMPED, replace(LUMPED, coupling=0)]), "no coupling"),
        (lambda: MechanicalMode(400, 50, -1e-10), "without the minus sign"),
        (lambda: TunedCavity(LUMPED, [(400, 50, 0)]), "MechanicalMode"),
        (lambda: GainCurve([1, 2], [1, 2], [0, 0]), "3 or more"),
        (lambda: GainCurve([1, 3, 2], [1, 2, 3], [0] * 3), "Sort it"),
        (lambda: GainCurve([1, 2, 3], [1e3, 2e3, 3e3], [0] * 3), "times the drive"),
        (lambda: GainCurve([1, 2, 3], [1, 2, 3], [0, 5, 20]), "radians"),
        (lambda: Generator(50, curve="klystron.csv"), "read_gain_curve"),
        (lambda: CoupledCavities(PAIR, 0.01), "one alone has the input coupler"),
        (lambda: CoupledCavities(ARES.cavities, [0.01, 0]), "and not 0"),
        (lambda: MultimodeCavity(LUMPED, [replace(LUMPED, coupling=0)]), "Resonator"),
        (lambda: TravellingWaveCavity(2e8, 16, 27e3, 2.8e7), "share of the speed of light"),
        (lambda: TravellingWaveCavity(2e8, 0.374, 27e3, 0.0946), "not narrow"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
