import cmath
import math
import re

import control
import numpy as np
import pint
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ringloop.blocks import (
    PID,
    Cavity,
    Comb,
    Conjugate,
    Delay,
    Generator,
    LowPass,
    MeasuredResponse,
    TransferFunction,
    feedback,
)
from ringloop.systems import (
    Diagram,
    Fill,
    Machine,
    Ring,
    Station,
    margins,
    modes,
    petra4,
    poles,
    simulate,
    stability,
    to_frd,
    to_ss,
    to_tf,
    track,
)

PERIOD = 2304 / 299_792_458
CAVITY = Cavity(1.5e9, 36e6, 17_000, 5, 46e3)
PLANT = CAVITY * Generator(CAVITY.loaded_impedance) * Delay(1e-6)
BASEBAND = PID(2, ki=2e4) * LowPass(2e4) * Delay(1e-6)
EVEN = np.linspace(-5e6, 5e6, 10_000)


def sweep(block, frequency, noise=0.0, seed=0, **keywords):
    scatter = np.random.default_rng(seed).normal(size=(len(frequency), 2)) @ [1, 1j] / math.sqrt(2)
    return MeasuredResponse(frequency, block.response(frequency) * (1 + noise * scatter), **keywords)


def assert_same_margins(measured, model, rel):
    found, expected = margins(measured), margins(model)
    assert (found.verdict, found.unstable_poles) == (expected.verdict, expected.unstable_poles), found.reason
    for name in ("gain", "gain_down", "phase_deg", "delay", "modulus"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=rel), name


@pytest.mark.parametrize(("name", "gain"), [("main", 6), ("harmonic", 6), ("harmonic", 20)])
def test_a_dense_sweep_of_a_comb_loop_has_the_margins_of_its_model(name, gain):
    loop = petra4(comb_gain=gain).stations[name].loop()
    reach = 4e6 if gain < 10 else 7e6
    # Straight lines miss a tooth by (step / its half-width)² / 8 = 0.7%, and by far less on its flanks.
    assert_same_margins(sweep(loop, np.arange(-reach, reach, 150.0)), loop, rel=7e-3)


@pytest.mark.parametrize(
    "combine",
    [
        lambda plant: 1.2 * plant,
        lambda plant: 3 * plant,
        lambda plant: PID(0.5, ki=1e4) * plant,
        lambda plant: PID(0.5, ki=-1e4) * plant,
        lambda plant: PID(0.5, ki=1e4).discretize(1e-8) * plant,
        lambda plant: (1 + Comb(6, 31 / 32, PERIOD, 1e-6)) * plant,
        lambda plant: (0.7 + 0.3 * Conjugate()) * PID(1, ki=1e4) * plant,
        lambda plant: 0.1 * feedback(plant, 2),
        lambda plant: TransferFunction([1, 1e5], [1, -2e4]) * plant,
        lambda plant: 0.5 * plant * plant,
    ],
)
def test_a_measured_plant_among_models(combine):
    assert_same_margins(combine(sweep(PLANT, EVEN)), combine(PLANT), rel=1e-3)


@pytest.mark.parametrize(
    "measure",
    [
        lambda: sweep(BASEBAND, np.geomspace(10, 2e6, 1000)),
        lambda: sweep(BASEBAND, -np.geomspace(10, 2e6, 1000), symmetric=True),
        lambda: sweep(BASEBAND, np.linspace(-1e6, 1e6, 4000)),
        lambda: to_frd(BASEBAND, np.geomspace(10, 2e6, 1000)),
    ],
)
def test_an_integrator_within_the_sweep(measure):
    assert_same_margins(measure(), BASEBAND, rel=1e-3)
    assert margins(-1 * measure()).unstable_poles == margins(-1 * BASEBAND).unstable_poles == 1
    assert "but for an integrator" in margins(measure()).reason


def test_the_verdict_says_what_it_assumes():
    found = margins(sweep(PLANT, np.linspace(-2e6, 3e6, 1001)))
    assert found and "open loop is stable" in found.reason and "open loop is stable" in repr(found)
    assert "from -2 MHz to 3 MHz" in found.reason and "step of 5 kHz" in found.reason
    assert "mirrors" in margins(sweep(BASEBAND, np.geomspace(10, 2e6, 300))).reason


@pytest.mark.parametrize("alpha", [31 / 32, 0.998])
@pytest.mark.parametrize("step", [1.1e3, 5e3, 25e3, 1 / PERIOD / 8, 1 / PERIOD / 4, 1 / PERIOD / 2, 1e5])
@pytest.mark.parametrize("offset", [0, 0.5])
def test_a_sweep_that_steps_over_the_comb_is_undecided(alpha, step, offset):
    loop = (1 + Comb(6, alpha, PERIOD, 1e-6)) * PLANT
    found = margins(sweep(loop, step * (np.arange(-4e6 // step, 4e6 // step) + offset)))
    assert (found.verdict, bool(found), found.modulus) == ("undecided", False, 0)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda: sweep(1.4 * PLANT, np.linspace(-2e5, 2e5, 801)), "ends at .* wider band"),
        (lambda: sweep(Comb(6, 0.9, PERIOD, 1e-6) * PLANT, np.linspace(-2e5, 2e5, 2001)), "wider band"),
        (lambda: sweep(Cavity(1e9, 3, 5e4, 0, 9e4), np.linspace(-5e4, 5e4, 801)), "still rises"),
        (lambda: sweep(PLANT, np.linspace(0, 5e6, 5001)), "one side"),
        (lambda: sweep(PLANT / PLANT.response(0), np.geomspace(1, 5e6, 2000)), "one side"),
        (lambda: sweep(BASEBAND, np.geomspace(10, 2e6, 300), symmetric=False), "one side"),
        (lambda: MeasuredResponse(EVEN + 1.5e9, PLANT.response(EVEN)), "offsets from the carrier"),
        (lambda: MeasuredResponse(EVEN, 3 * PLANT.response(EVEN).conj()), "wrong sign"),
        (lambda: sweep(1.55 * PLANT, EVEN, noise=0.02), "nearer to -1"),
        (lambda: sweep(PID(0.5, ki=-100) * PLANT, EVEN), "nearer to the carrier"),
        (lambda: MeasuredResponse([-1, 1], [0.1, 0.1]), "2 points"),
    ],
)
def test_what_a_sweep_cannot_decide(measure, message):
    found = margins(measure())
    assert found.verdict == "undecided" and re.search(message, found.reason), found.reason


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_not_taken_for_a_comb(seed):
    found = margins(sweep(PLANT, np.linspace(-2e6, 2e6, 1601), noise=0.01, seed=seed))
    assert found.stable, found.reason
    assert found.gain == pytest.approx(margins(PLANT).gain, rel=0.04)  # four times the noise


@settings(max_examples=25)
@given(
    st.floats(0, 3),
    st.floats(0, 12),
    st.floats(-1.5, 1.5),
    st.floats(2.5, 5),
    st.floats(5, 6.8),
    st.booleans(),
)
def test_no_sweep_gives_a_wrong_verdict(kp, comb_gain, phase, log_step, log_reach, noisy):
    loop = cmath.rect(1, phase) * (kp + Comb(comb_gain, 0.9, PERIOD, 1e-6)) * PLANT
    frequency = np.linspace(-1, 1, 2 + int(2 * 10 ** (log_reach - log_step))) * (10**log_reach + 2 / PERIOD)
    found = stability(feedback(sweep(loop, frequency, noise=0.005 * noisy)))
    assert found.verdict in ("undecided", stability(feedback(loop)).verdict)


def test_a_gain_margin_beyond_the_band_is_given_as_a_bound():
    loop = 2 * LowPass(1e4) * Delay(1e-6)
    found = margins(sweep(loop, np.linspace(-1e5, 1e5, 1001)))
    assert found.cut_short and 4.9 < found.gain < margins(loop).gain and "at least" in repr(found)
    assert found.modulus == pytest.approx(1 - 1 / found.gain) and found.modulus < margins(loop).modulus


def test_a_cavity_narrower_than_the_step_is_not_taken_for_two_integrators():
    for detuning in (-3e3, 0, 3e3):
        loop = Cavity(1.3e9, 100, 1.3e5 * 2, 0, detuning) * Delay(2e-7)
        assert margins(sweep(loop, np.linspace(-5e6, 5e6, 120))).verdict in ("stable", "undecided")
    loop = PID(1, ki=2e4) * PID(0, ki=1e5) * Delay(1e-6)
    assert_same_margins(sweep(loop, np.geomspace(10, 1e6, 2000)), loop, rel=1e-3)


def test_a_hidden_integrator_is_marginal_and_a_lone_sweep_undecided():
    high_pass = TransferFunction([1, 0], [1, 1e5])
    assert margins(PID(0, ki=1e4) * high_pass * sweep(PLANT, EVEN)).verdict == "marginal"
    assert stability(sweep(PLANT, EVEN)).verdict == "undecided"


def test_it_combines_and_never_extrapolates():
    measured, frequency = sweep(PLANT, EVEN), np.array([-5e6, 0, 1234.5, 5e6])
    for combine in (lambda x: x / (1 + x * PID(1, ki=1e4)), lambda x: feedback(x * (1 + 0.3 * Conjugate()))):
        assert combine(measured).response(frequency) == pytest.approx(
            combine(PLANT).response(frequency), abs=1e-5
        )
    diagram = (
        Diagram()
        .add("plant", measured)
        .add("gain", 0.5)
        .connect("plant", "gain")
        .connect("gain", "plant", -1)
    )
    assert diagram.loop("gain").response(1e5) == pytest.approx(0.5 * PLANT.response(1e5), rel=1e-5)
    for block in (measured, 2 * measured + 1, diagram.loop("gain")):
        with pytest.raises(ValueError, match="not extrapolated to 5000001 Hz"):
            block.response([0, 5.000001e6])
    with pytest.raises(ValueError, match="symmetric=True"):
        sweep(BASEBAND, [1, 2]).response(-1)
    assert to_frd(measured).omega == pytest.approx(2 * math.pi * EVEN)
    assert margins(
        control.frd(control.tf([4], [1, 3, 3, 1]), np.geomspace(0.01, 100, 2000))
    ).gain == pytest.approx(2, rel=1e-4)


def test_a_station_with_a_measured_amplifier():
    def station(amplifier):
        generator = Generator(CAVITY.loaded_impedance, limit=10)
        return Station("rf", CAVITY, 1e6, 1, amplifier * PID(0.5, ki=1e4), generator)

    amplifier = LowPass(2e6) * Delay(1e-6)
    assert_same_margins(station(sweep(amplifier, EVEN)).loop(), station(amplifier).loop(), rel=1e-3)


@pytest.mark.parametrize(
    "use",
    [
        lambda block: simulate(block, np.ones(4), 1e-8),
        lambda block: block.discretize(1e-8),
        lambda block: block(1 + 1j),
        lambda block: block.poles(),
        lambda block: block.zeros(),
        poles,
        to_ss,
        to_tf,
    ],
)
def test_what_needs_a_model_points_to_fit(use):
    with pytest.raises(ValueError, match="fit"):
        use(2 * MeasuredResponse([-1, 1], [1, 1]))


@pytest.mark.parametrize("sample_time", [None, 8e-9])
@pytest.mark.parametrize("use", [modes, lambda machine: track(machine, turns=1, particles=1)])
def test_the_beam_refuses_a_measured_station(use, sample_time):
    ring = Ring(3e9, 299_792_458 * 400 / 5e8, 400, 7e-4, 5.4e5, 8e-3, 1e-3)
    controller = sweep(Delay(1e-6), EVEN)
    station = Station("rf", Cavity(5e8, 3e6, 3e4, 2), 1.5e6, 1.2, controller, sample_time=sample_time)
    with pytest.raises(ValueError, match="Use fit"):
        use(Machine(ring, Fill.uniform(ring, 4, 0.01), [station]))


def test_the_arrays_are_checked_sorted_and_kept():
    Q, given_values = pint.get_application_registry().Quantity, np.array([2.0, 1.0])
    block = MeasuredResponse(Q([1, -1], "kHz"), Q(given_values, "kohm"))
    given_values[:] = 0
    assert block == MeasuredResponse([-1e3, 1e3], [1e3, 2e3]) and len({block, block}) == 1
    for frequency, values, message in [
        ([1, 2], [1], "one value for each"),
        ([1, 1], [1, 2], "twice"),
        ([1, 2], [1, math.nan], "NaN"),
        ([1j, 2], [1, 2], "complex"),
        ([1, 2], [[1, 2], [3, 4]], "shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"MeasuredResponse: .*{message}"):
            MeasuredResponse(frequency, values)
