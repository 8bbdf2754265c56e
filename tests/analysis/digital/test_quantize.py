import csv
import warnings
from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from section_files import response_of_file, run_file

from ringloop.blocks import (
    FIR,
    PID,
    AmplitudePhaseLoop,
    Cavity,
    Comb,
    Conjugate,
    Delay,
    DoubleComb,
    Generator,
    HighPass,
    LowPass,
    Notch,
    RingloopWarning,
    Saturation,
    TransferFunction,
    feedback,
    parallel,
    series,
)
from ringloop.systems import Diagram, margins, quantize, simulate, write_coefficients

T = 8e-9
CAVITY = Cavity(5e8, 3e6, 30000, 3, 2e4)
FREQUENCIES = np.array([-3.1e6, -130e3, -2e3, 50, 1.1e3, 1.3e3, 2.5e3, 47e3, 4e5])
NOISE = np.random.default_rng(0).normal(size=(20_000, 2)) @ [1, 1j]
TWO_PATHS = (
    Diagram()
    .add("slow", LowPass(3e3, 4))
    .add("comb", Comb(2, 0.9, 50 * T))
    .input("u", to="slow")
    .input("u", to="comb", gain=0.3j)
    .connect("slow", "comb")
    .output("y", of="comb")
    .output("y", of="slow", gain=-2)
)
FILTERS = {
    "narrow low-pass": LowPass(2e3, 4),
    "two notches": Notch(1.2e3, 400) * Notch(2.4e3, 400),
    "moving average": (1 - Delay(2e-6)) * TransferFunction([5e5], [1, 0]),
    "direct and comb": PID(1, 1e4) * Delay(125 * T) + Comb(8, 31 / 32, 960 * T),
    "turned double comb": 0.7j * DoubleComb(0.1, 0.95, 240 * T, 9e3, 40 * T) * HighPass(2e4, 3),
    "PID": PID(2, 3e4, 1e-7, 2e6) * Notch(-1e5, 2e4, 0.1, one_sided=True),
    "FIR": FIR(signal.firwin(31, 0.2), T),
    "elliptic": TransferFunction(*signal.ellip(5, 1, 40, 2e4, analog=True)),
    "complex": TransferFunction([1e5, 2e9j, 0], np.poly([-1e4 + 3e4j, -2e5, -3e3 - 1e4j])),
    "z-domain": TransferFunction(*signal.cheby1(6, 1, 0.1), T),
    "python-control": 1 * LowPass(1e6) * control.tf([1e12, 1e16], np.poly([-1e4, -2e4, -3e4, -4e4])),
    "own comb": feedback(Delay(100 * T), -0.9),
    "long loop": feedback(LowPass(1e5) * Delay(100 * T), 0.5),
    "short loop": feedback(LowPass(1e4, 2) * Delay(2 * T), 0.5),
    "diagram": TWO_PATHS,
    "mirrors that cancel": Conjugate() * 0.5j * Conjugate() * LowPass(1e5),
    "partly sampled": LowPass(4e3, 2).discretize(T) * CAVITY / 1e6,
}
each_filter = pytest.mark.parametrize("block", FILTERS.values(), ids=FILTERS)
pytestmark = pytest.mark.filterwarnings("error::ringloop.blocks.RingloopWarning")


def coarsely(block, bits):
    with warnings.catch_warnings(action="ignore", category=RingloopWarning):
        return quantize(block, T, bits)


@each_filter
@pytest.mark.parametrize("method", ["bilinear", "zoh"])
def test_sections_are_the_filter_that_is_analysed(tmp_path, block, method):
    path = write_coefficients(tmp_path / "c.csv", block, T, method=method, sections=True)
    expected = block.discretize(T, method).response(FREQUENCIES)
    # A biquad with poles 6e-5 from z = 1 holds its response to eps / (6e-5 × 2e-5), or 2e-7.
    found = response_of_file(path, FREQUENCIES, T)
    np.testing.assert_allclose(found, expected, atol=2e-6 * abs(expected).max())


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (k not in (0, 3))) for k, name in enumerate(FILTERS)],
)
def test_integers_run_by_scipy_match_simulate(tmp_path, name):
    rounded = coarsely(FILTERS[name], 32)
    path = write_coefficients(tmp_path / "c.csv", rounded)
    expected = run_file(path, NOISE)
    # The state of a narrow biquad is up to 1e9 times its output, and the two forms round it differently.
    found = simulate(rounded, NOISE)["output"]
    np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())


def test_the_integers_of_a_biquad_are_scipys_rounded():
    (section,) = quantize(LowPass(2e6, 2), T, 16).sections
    b, a = signal.bilinear(*signal.butter(2, 2 * np.pi * 2e6, analog=True), 1 / T)
    assert (section.b_shift, section.a_shift) == (22, 14)
    assert (section.b * 2**22).tolist() == np.rint(b * 2**22).tolist()
    assert (section.a * 2**14).tolist() == np.rint(a * 2**14).tolist()


PARTS = st.one_of(
    st.builds(LowPass, st.floats(1e4, 1e7), st.integers(1, 5)),
    st.builds(HighPass, st.floats(1e4, 1e7), st.integers(1, 3)),
    st.builds(Notch, st.floats(1e4, 1e6), st.floats(1e4, 1e5), st.floats(0, 1), st.booleans()),
    st.builds(PID, st.complex_numbers(min_magnitude=1e-3, max_magnitude=1e3), st.floats(1, 1e6)),
    st.integers(0, 200).map(lambda samples: Delay(samples * T)),
    st.builds(Comb, st.floats(0.1, 20), st.floats(0.1, 0.99), st.just(64 * T)),
)
TREES = st.recursive(
    PARTS, lambda inner: st.builds(series, inner, inner) | st.builds(parallel, inner, inner), max_leaves=4
)


@settings(max_examples=12)
@given(TREES, st.integers(8, 40))
def test_integers_fit_their_width_and_are_the_block(tmp_path_factory, block, bits):
    rounded = coarsely(block, bits)
    path = write_coefficients(tmp_path_factory.mktemp("c") / "c.csv", rounded)
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    integers = [int(cell) for row in rows for name, cell in row.items() if name.endswith("_integer")]
    assert -(2 ** (bits - 1)) <= min(integers) and 2 ** (bits - 2) <= max(integers) < 2 ** (bits - 1)
    expected = rounded.response(FREQUENCIES[[0, 1, 7, 8]])
    found = response_of_file(path, FREQUENCIES[[0, 1, 7, 8]], T, integers=True)
    np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())


def test_delays_and_combs_stay_delays():
    sections = quantize(FILTERS["direct and comb"], T, 18).sections
    found = [(part.kind, part.delay, part.spacing, part.a.size) for part in sections]
    assert found == [("delay", 125, 1, 1), ("gain", 0, 1, 1), ("iir", 0, 1, 2), ("comb", 960, 960, 2)]
    (own,) = quantize(FILTERS["own comb"], T, 18).sections
    assert (own.kind, own.delay, own.spacing) == ("comb", 100, 100)


@pytest.mark.parametrize("bits", range(9, 16))
def test_roots_at_dc_stay_there(bits):
    taps = np.sin(0.9 * np.arange(7) + 0.3)
    for block in (HighPass(5e6, 2), FIR(taps - taps.mean(), T)):
        assert coarsely(block, bits).sections[0].b.sum() == 0
    assert coarsely(TransferFunction([1e13], [1, 7e6, 0]), bits).sections[0].a.sum() == 0


def test_too_few_bits_are_reported_with_enough():
    with pytest.warns(RingloopWarning, match="18 bits, a pole moves onto or beyond") as caught:
        quantize(LowPass(2e3, 4), T, 18)
    enough = int(str(caught[0].message).split("With ")[1].split()[0])
    error = quantize(LowPass(2e3, 4), T, enough).response(FREQUENCIES) - LowPass(2e3, 4).response(FREQUENCIES)
    assert 0 < abs(error).max() < 0.01
    with pytest.warns(RingloopWarning, match="response changes by 20%"):
        quantize(0.3125, T, 3)  # 2.5 / 8 rounds to 2 / 8.


@pytest.mark.parametrize("block", [PID(2, 3e6, limit=1.5), LowPass(1e7) * Saturation(0.5) * PID(1, 1e5)])
def test_limits_and_anti_windup_are_kept(block):
    samples = NOISE[:2000] + np.repeat([1, -1], 1000)
    expected = simulate(block, samples, T)["output"]
    np.testing.assert_allclose(simulate(quantize(block, T, 48), samples)["output"], expected, atol=1e-9)


@pytest.mark.parametrize(
    "controller", [FILTERS["direct and comb"], 3 * Delay(1e-6) * FILTERS["two notches"], 3 * LowPass(2e3, 4)]
)
def test_margins_with_a_continuous_plant_are_the_designs(controller):
    plant = CAVITY * Generator(CAVITY.loaded_impedance)
    design, found = margins(plant * controller), margins(plant * quantize(controller, T, 48))
    assert found.verdict == design.verdict != "undecided"
    # The bilinear map moves a frequency by (ωT)²/12, which is 1e-4 at 700 kHz.
    assert found.closest_approach == pytest.approx(design.closest_approach, rel=1e-3)


def test_both_loops_of_an_amplitude_and_phase_controller_are_rounded():
    rounded = quantize(AmplitudePhaseLoop(PID(0.3), PID(0.7)), T, 8)
    assert (rounded.amplitude.response(0), rounded.phase.response(0)) == (77 / 256, 90 / 128)
    assert replace(rounded.phase, bits=9).response(0) == 179 / 256


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PID(1), T, 1), "bits is 1"),
        ((PID(1), T, 54), "at most 53"),
        ((PID(1), 0, 16), "sample_time is 0"),
        (("PID", T, 16), "Expected a block"),
        ((Conjugate(), T, 16), "mirror part"),
        ((FIR([1, 1], 1.5 * T), T, 16), "cannot run at"),
        ((feedback(Saturation(1) * LowPass(1e5)), T, 16), "Quantize each filter"),
        ((LowPass(1, 2), T, 53), "even in double precision"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quantize(*arguments)
