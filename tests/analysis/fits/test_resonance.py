from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from made_up_sweeps import noisy

from ringloop.blocks import MeasuredResponse, Resonator, RingloopWarning
from ringloop.systems import fit, fit_resonance, read_response

F0 = 1.3e9
pytestmark = pytest.mark.filterwarnings("error::ringloop.blocks.RingloopWarning")


def circuit(kind, frequency, q0, coupling, resonance=F0):
    """A parallel RLC behind ideal transformers, whose loaded Q is q0 / (1 + coupling)."""
    admittance = (1 + 1j * q0 * (frequency / resonance - resonance / frequency)) / coupling
    return {"transmission": 1, "reflection": 1 - admittance, "notch": admittance}[kind] / (1 + admittance)


@settings(max_examples=5, phases=[Phase.generate])
@given(
    st.sampled_from(["transmission", "reflection", "notch"]),
    st.floats(4, 8),
    st.sampled_from([0.2, 1, 5]),
    st.floats(3, 30),
    st.floats(-0.3, 0.3),
    st.floats(-1, 8),
    st.sampled_from([0, 0.05 - 0.02j]),
    st.integers(0, 1000),
)
def test_a_circuit_through_a_cable(kind, decades, coupling, widths, offset, turns, leakage, seed):
    q = 10**decades
    span = widths * F0 / q
    frequency = F0 + span * (np.linspace(-0.5, 0.5, 401) + offset)
    cable = 0.3 * np.exp(-2j * np.pi * frequency * turns / span)
    values = cable * (circuit(kind, frequency, q * (1 + coupling), coupling) + leakage)
    result = fit_resonance(MeasuredResponse(frequency, noisy(values, np.random.default_rng(seed), 0, 1e-3)))
    assert result.converged
    assert abs(result.frequency - F0) < 4 * result.errors["frequency"] < 0.2 * F0 / q
    assert abs(result.loaded_q - q) < 4 * result.errors["loaded_q"] < 0.2 * q


def test_the_carrier_is_added_back():
    offset = np.linspace(-3e5, 3e5, 101)
    values = circuit("reflection", F0 + offset, 3e4, 2, F0 + 4e4)
    result = fit_resonance(MeasuredResponse(offset, values, carrier=F0))
    # The circle leaves out terms of the order 1/Q.
    assert (result.frequency - F0, result.loaded_q) == pytest.approx((4e4, 1e4), rel=1e-3)
    with pytest.raises(ValueError, match="carrier="):
        fit_resonance(MeasuredResponse(offset, values))


def test_a_dip_in_a_background_that_bends():
    frequency = np.linspace(0.7e9, 2e9, 2001)
    background = 0.8 + 0.15 * np.exp(-2j * np.pi * frequency * 1.2e-9)
    values = background * circuit("notch", frequency, 600, 0.2)
    result = fit_resonance(MeasuredResponse(frequency, noisy(values, np.random.default_rng(1), 0, 1e-3)))
    assert result.measured.frequency.size < 100
    # The background slopes within the window too. That is a misfit, and the errors must cover what it does.
    assert abs(result.frequency - F0) < 4 * result.errors["frequency"] < F0 / 500
    assert abs(result.loaded_q - 500) < 4 * result.errors["loaded_q"] < 250


FREQUENCY = F0 + np.linspace(-5e5, 5e5, 201)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.exp(-2j * np.pi * FREQUENCY * 1e-7), "no resonance stands out"),
        (circuit("transmission", FREQUENCY, 2e4, 1).conj(), "Conjugate the values"),
        (circuit("transmission", FREQUENCY, 2e4, 1, F0 + 6e5), "outside the sweep"),
        (circuit("transmission", FREQUENCY, 2e8, 1, F0 + 1e3), "no resonance stands out"),
    ],
)
def test_what_is_no_resonance_fails(values, message):
    with pytest.warns(RingloopWarning, match=message):
        result = fit_resonance(MeasuredResponse(FREQUENCY, noisy(values, np.random.default_rng(2), 0, 1e-3)))
    assert not result


SWEEPS = Path(__file__).parents[2] / "formats" / "data" / "cases" / "sweeps"


def test_a_shallow_dip_on_a_sloping_baseline():
    result = fit_resonance(read_response(SWEEPS / "shallow_dip_on_slope.csv"))
    assert abs(result.frequency - 1.5e9) < 4 * result.errors["frequency"] < 0.02 * 1.5e9 / 9000
    assert abs(result.loaded_q - 9000) < 4 * result.errors["loaded_q"] < 300


@pytest.mark.slow
def test_a_spike_is_left_out_and_named():
    sweep, start = (
        read_response(SWEEPS / "spike_at_dc.csv"),
        {"frequency": 5e6, "shunt_impedance": 500, "q": 5},
    )
    with pytest.warns(RingloopWarning, match="left out, at 0 Hz"):
        result = fit(Resonator, sweep, start)
    assert result.residual.size == sweep.frequency.size
    for name, truth in {"frequency": 6e6, "q": 9}.items():
        assert abs(result.values[name] - truth) < 4 * result.errors[name] < 0.1 * truth
    with pytest.warns(RingloopWarning, match="left out, at 0 Hz"):
        circle = fit_resonance(sweep)
    assert (circle.frequency, circle.loaded_q) == pytest.approx((6e6, 9), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_spikes_and_a_slope_anywhere(seed):
    random = np.random.default_rng(seed)
    kind, places = ["transmission", "reflection", "notch"][seed % 3], random.choice(201, 2, replace=False)
    values = circuit(kind, FREQUENCY, 2e4, 1) * (1 + random.uniform(-0.2, 0.2) * np.linspace(-1, 1, 201))
    values = noisy(values, random, 0, 1e-3)
    values[places] += 10 ** random.uniform(-1, 2, 2)
    with pytest.warns(RingloopWarning, match="left out"):
        result = fit_resonance(MeasuredResponse(FREQUENCY, values))
    assert result.outliers.tolist() == sorted(FREQUENCY[places])
    assert abs(result.loaded_q - 1e4) < 4 * result.errors["loaded_q"] < 500


def test_a_window_chooses_the_weaker_of_two():
    offset = np.linspace(-3e7, 3e7, 2401)
    values = circuit("notch", F0 + offset, 4e4, 3, F0 - 2e7) * circuit(
        "notch", F0 + offset, 6e3, 0.2, F0 + 2e7
    )
    sweep = MeasuredResponse(offset, noisy(values, np.random.default_rng(0), 0, 1e-3), carrier=F0)
    for window in ((F0 + 1.8e7, F0 + 2.2e7), (1.8e7, 2.2e7)):
        result = fit_resonance(sweep, window)
        assert abs(result.frequency - F0 - 2e7) < 4 * result.errors["frequency"] < 1e4
    with pytest.raises(ValueError, match="from 1.27 GHz to 1.33 GHz"):
        fit_resonance(sweep, (2e9, 3e9))


@pytest.mark.parametrize("coupling", [0.3, 1, 4])
def test_the_unloaded_q_and_the_coupling_of_a_reflection(coupling):
    cable = 0.6 * np.exp(-2j * np.pi * FREQUENCY * 3e-7)
    values = cable * circuit("reflection", FREQUENCY, 3e4, coupling)
    result = fit_resonance(MeasuredResponse(FREQUENCY, noisy(values, np.random.default_rng(3), 0, 1e-3)))
    assert abs(result.coupling - coupling) < 4 * result.reflection_errors["coupling"] < 0.02 * coupling
    assert abs(result.unloaded_q - 3e4) < 4 * result.reflection_errors["unloaded_q"] < 600


def test_a_transmission_gives_no_coupling():
    values = noisy(circuit("transmission", FREQUENCY, 2e4, 1), np.random.default_rng(4), 0, 1e-3)
    with pytest.raises(ValueError, match="no reflection's"):
        _ = fit_resonance(MeasuredResponse(FREQUENCY, values)).unloaded_q
