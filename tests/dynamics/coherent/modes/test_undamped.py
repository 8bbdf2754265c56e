"""The modes of beams that do not radiate."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hadron_machines import LEAD, PS, PS_ABOVE, ideal, narrow, small_amplitude_frequency

from ringloop.blocks import Resonator
from ringloop.systems import Fill, grow_damp, modes, threshold


@pytest.mark.parametrize(("ring", "voltage"), [(replace(PS, energy_spread=1e-4), 1e5), (LEAD, 4e3)])
def test_short_bunches_grow_at_the_textbook_rate(ring, voltage):
    """Z |η| I ω R / (2 β² E T0 ω_s), with the ion's charge Z."""
    omega, frequency = 2 * math.pi * ring.rf_frequency, small_amplitude_frequency(ring, voltage)
    line = ring.rf_frequency + math.copysign(frequency, ring.slip_factor)
    strength = (
        ring.particle.charge * abs(ring.slip_factor) / (ring.beta**2 * ring.energy * ring.revolution_period)
    )
    current = 0.01 * (2 * math.pi * frequency) * (4 * math.pi * frequency) / (strength * omega * 1e3)
    resonator = Resonator(line, 1e3, 5 * line / frequency)
    found = modes(ideal(ring, voltage, Fill.uniform(ring, ring.harmonic_number, current), [resonator]))
    assert (found.model, found.verdict, found.landau_damping_lost) == ("vlasov", "unstable", True)
    # The resonance is a tenth of f_s wide, so the root feels its own distance from the axis.
    rate = found.fastest.growth_rate
    expected = 0.01 * 2 * math.pi * frequency / (1 + rate / (0.2 * math.pi * frequency))
    assert rate == pytest.approx(expected, rel=0.02)


def test_the_spread_damps_what_rigid_bunches_cannot():
    found = modes(machine := narrow(PS, 3))
    assert found.stable
    assert found.landau_damping_lost is False
    assert f"faster than {found.uncertainty:.2g} 1/s" in found.reason
    assert modes(machine, "rigid").fastest.growth_rate > 10 * found.resolution > 0
    assert found.frequency == pytest.approx(779, abs=5)


@pytest.mark.slow
def test_a_reactance_takes_the_mode_out_of_the_band():
    """Above transition an inductance lowers the particles' frequencies, and leaves the dipole mode behind."""
    ring = replace(PS_ABOVE, energy_spread=5e-4, binomial_exponent=2)

    def found(current):
        return modes(ideal(ring, fill=Fill.uniform(ring, 1, current), impedances=[Resonator(3e9, 1e5, 1)]))

    weak, strong = found(2e-4), found(0.03)
    assert (weak.verdict, weak.landau_damping_lost) == ("stable", False)
    assert (strong.verdict, strong.landau_damping_lost) == ("stable", True)
    assert "Landau damping is lost" in strong.reason


def test_a_ring_with_radiation_says_nothing_of_landau_damping():
    found = modes(narrow(replace(PS, damping_time=0.01, energy_spread=5e-4), 0.1))
    assert (found.model, found.landau_damping_lost) == ("fokker_planck", None)


@pytest.mark.slow
@pytest.mark.parametrize(("ring", "bunches"), [(PS, 7), (PS_ABOVE, 7), (PS, 5)])
def test_rate_and_threshold_agree_with_tracking(ring, bunches):
    least = threshold(narrow(ring, 8, bunches), tolerance=0.01).value
    currents, rates, predicted = least * np.array([1.3, 1.7]), [], []
    for current in currents:
        mode, rate, frequency = modes(machine := narrow(ring, current, bunches)).fastest
        measured = grow_damp(machine, mode, 500, threads=1)
        assert mode == np.sign(ring.slip_factor) or bunches < 7
        assert measured.growth_rate == pytest.approx(rate, rel=0.1)
        assert measured.frequency == pytest.approx(frequency, rel=0.01)
        rates.append(measured.growth_rate)
        predicted.append(rate)
    # With a gap another mode takes the lead, so even the predicted rates do not point at the threshold.
    expected = least if bunches == 7 else np.polyfit(predicted, currents, 1)[1]
    assert np.polyfit(rates, currents, 1)[1] == pytest.approx(expected, rel=0.1)


def test_the_diagram_needs_no_damping():
    assert "beam_phase" in ideal(PS, fill=Fill.uniform(PS, 7, 0.1)).diagram.outputs
