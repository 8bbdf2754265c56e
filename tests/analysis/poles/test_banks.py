"""Many states with one delay, and long filters, against plain matrices and polynomials."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import block_diag

from ringloop.blocks import FIR, Beam, Conjugate, Delay, Saturation, TransferFunction, feedback
from ringloop.blocks.core import banks
from ringloop.systems import Diagram, margins, poles, stability, to_ss


def ring_with_beam(seed, period=20.0):
    """A cavity with a delayed loop, closed through a beam of six random modes, of which one may grow."""
    rng = np.random.default_rng(seed)
    radii = 1 - 10 ** rng.uniform(-3, -1, 6) * np.where(rng.random(6) < 0.05, -1, 1)
    turns = [
        r * np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]])
        for r, a in zip(radii, rng.uniform(0, 0.3, 6), strict=True)
    ]
    basis = np.eye(12) + 0.2 * rng.normal(size=(12, 12)) * (seed % 2)
    drive, readout = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((12, 2), (2, 12)))
    beam = Beam(
        period,
        "rf",
        basis @ block_diag(*turns) @ np.linalg.inv(basis),
        drive,
        10 ** rng.uniform(-4.5, -2) * readout,
    )
    diagram = Diagram().add("cavity", TransferFunction([0.3], [1, 0.3 + 0.2j])).add("beam", beam)
    diagram.add("control", 0.7 * Delay(1)).connect("cavity", "control").connect("control", "cavity", -1)
    diagram.connect("cavity", "beam.rf_voltage").connect("beam.rf_current", "cavity")
    if seed % 3 == 0:
        diagram.add("damper", 0.1 * (Delay(period) - Delay(2 * period)))
        diagram.connect("beam.phase", "damper").connect("damper", "beam.kick")
    return diagram.input("kick", to="beam.kick").output("phase", of="beam.phase")


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 24))]
)
def test_taking_out_the_bank_changes_no_result(seed, monkeypatch):
    def results():
        diagram = ring_with_beam(seed)
        found = margins(diagram.loop("control"))
        numbers = [
            found.unstable_poles,
            found.gain,
            found.gain_down,
            found.closest_approach,
            found.gain_crossings.size,
        ]
        return banks.bank_of(diagram.realization), [*numbers, *diagram.response([0.0, 0.051])]

    bank, quick = results()
    monkeypatch.setattr(banks, "_FEWEST_STATES", 1000)
    none, plain = results()
    assert bank is not None and none is None and quick == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_poles_are_the_eigenvalues_of_the_sampled_ring(seed):
    sampled = ring_with_beam(seed, period=8.0).discretize(1)
    rates = np.sort(np.log(abs(np.linalg.eigvals(to_ss(sampled).A)) + 1e-300))[::-1]
    assert stability(sampled).unstable_poles == np.count_nonzero(rates > 0)
    assert poles(sampled, 4).growth_rate == pytest.approx(rates[:4], abs=1e-9)


@pytest.mark.slow
def test_a_filter_of_4096_taps_takes_memory_in_proportion():
    taps, time = signal.firwin(4096, 0.01) * np.exp(1e-3j * np.arange(4096)), 8e-9
    frequency = np.linspace(-1e6, 1e6, 101)
    expected = signal.freqz(taps, worN=frequency, fs=1 / time)[1]
    tracemalloc.start()
    block = FIR(taps, time)
    assert block.response(frequency) == pytest.approx(expected, abs=1e-12)
    assert (Saturation(2) * block).linearize(1).response(frequency) == pytest.approx(expected, abs=1e-7)
    assert stability(feedback((0.4 + 0.1 * Conjugate()) * block)).stable
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4096**2 * 4  # a quarter of one complex matrix of taps by taps
    assert block.coefficients()[0] == pytest.approx(taps, abs=1e-14)


def test_a_loop_around_a_long_filter_counts_as_its_polynomial():
    taps = signal.firwin(200, 0.1)
    for gain in (0.9, 1.5):
        growing = np.count_nonzero(abs(np.roots(np.eye(1, 200)[0] + gain * taps)) > 1)
        assert stability(feedback(gain * FIR(taps, 1))).unstable_poles == growing
