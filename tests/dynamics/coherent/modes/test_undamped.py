"""The modes of beams that do not radiate."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hadron_machines import LEAD, PS, PS_ABOVE, ideal, narrow, small_amplitude_frequency
from lebedev import lebedev_roots

from ringloop.blocks import FIR, Resonator
from ringloop.systems import Fill, NoEquilibrium, Station, grow_damp, modes, synchrotron_motion, threshold

FAR_ROOT = ideal(
    replace(PS_ABOVE, energy_spread=1.1e-3),
    fill=Fill.uniform(PS_ABOVE, 7, 2),
    impedances=[Resonator(7.1046569433622384e6, 15.6e6, 20000)],
)


def beside_the_band(fill=None, q=8000):
    """The tail of a resonance moves mode -1 out of the band. At the same R/Q, a higher `q` has less loss."""
    mode = Resonator(6.737005115442644e6, 200 * q, q)
    return ideal(PS, fill=fill or Fill.uniform(PS, 7, 3), impedances=[mode])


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


@pytest.mark.parametrize(
    ("machine", "mode", "rate", "frequency"),
    [(FAR_ROOT, 1, 5.15, 61.5), (beside_the_band(), -1, 4.18, 898.4)],
)
def test_a_root_outside_the_band_has_its_true_rate(machine, mode, rate, frequency):
    """The values are those of a separate program. The second rate is below the resolution within the band."""
    found = modes(machine)
    assert (found.verdict, found.landau_damping_lost) == ("unstable", True)
    assert tuple(found.fastest) == pytest.approx((mode, rate, frequency), rel=0.01)
    assert found.uncertainty < 0.02 * rate


def test_a_root_outside_the_band_is_found_however_slow():
    machine = beside_the_band(q=8e6)
    found, exact = modes(machine), lebedev_roots(machine, -1, 16, 4)
    exact = exact[abs(exact - 2j * np.pi * found.fastest.frequency).argmin()]
    assert found.verdict == "unstable" and found.fastest.growth_rate < found.resolution / 500
    assert found.fastest.growth_rate == pytest.approx(exact.real, rel=0.01)


@pytest.mark.parametrize("rate", [10, -10])
def test_a_feedback_adds_its_rate_to_a_root_outside_the_band(rate):
    machine, period = beside_the_band(), PS.revolution_period
    gain = 2 * rate * PS.energy_voltage / PS.energy_slip
    found = modes(replace(machine, feedback=FIR([gain, -gain], period)))
    # The mode holds nearly all of the centroid's motion, and the resonance's own lag takes a little.
    assert found.growth_rate[-1] == pytest.approx(max(4.18 + rate, 0), rel=0.25)
    assert found.stable == (rate < 0)


@pytest.mark.slow
def test_an_uneven_fill_has_the_slow_root_too():
    currents = Fill.uniform(PS, 7, 3).currents * (1 + 1e-5 * np.cos(np.arange(7) ** 2))
    assert tuple(modes(beside_the_band(Fill(currents))).fastest) == pytest.approx((-1, 4.18, 898.4), rel=0.01)


def random_beam(seed):
    """One or two RF systems, any exponent, and a resonance whose width and offset are of the order of f_s."""
    rng = np.random.default_rng(seed)
    ring = [PS, PS_ABOVE, replace(PS, harmonic_number=4, energy=2e9)][rng.integers(3)]
    frequency, size = small_amplitude_frequency(ring, 1e5), ring.harmonic_number
    spread = rng.uniform(0.12, 0.4) * frequency / ring.rf_frequency / abs(ring.energy_slip)
    ring = replace(ring, energy_spread=spread, binomial_exponent=rng.choice([0.5, 1, 1.5, 3]))
    line, width = size * rng.integers(1, 3) + 1, frequency * 10 ** rng.uniform(-0.7, 1)
    centre = line * ring.revolution_frequency + rng.normal() * 4 * max(width, frequency)
    resonator = Resonator(centre, 10 ** rng.uniform(4, 5.3), centre / (2 * width))
    machine = ideal(ring, fill=Fill.uniform(ring, size, 1), impedances=[resonator])
    second = Station.ideal("second", 2 * ring.rf_frequency, 2e4, rng.choice([-1, 1]) * np.pi / 2)
    return replace(machine, stations=[*machine.stations.values(), *[second] * (seed % 3 == 0)])


@pytest.mark.slow
def test_random_beams_grow_as_lebedevs_equation_says():
    compared = 0
    for seed in range(20):
        try:
            found = modes(machine := random_beam(seed))
        except NoEquilibrium:
            continue
        band = 2 * np.pi * np.outer(np.arange(1, 9), np.sort(synchrotron_motion(machine).frequency)[[0, -1]])
        s = lebedev_roots(machine, 1, 32, 6, 12)
        outside = np.maximum(band[:, :1] - abs(s.imag), abs(s.imag) - band[:, 1:]).min(axis=0)
        # So few tori resolve only fast growth within a band.
        s = s[(outside > found.resolution) | (s.real > 8 * found.resolution)]
        for mode in (1, -1):
            exact, rate = s.real[s.imag * mode > 0].max(initial=0), found.growth_rate[mode]
            if not max(exact, found.resolution) < rate < 9 * found.resolution:
                assert rate == pytest.approx(exact, rel=0.05, abs=1e-6 * band[0, 1]), seed
                compared += rate > 0
    assert compared >= 10


@pytest.mark.slow
def test_threshold_finds_where_landau_damping_is_lost():
    """An inductance takes the mode out of the band, where it does not grow."""
    ring = replace(PS_ABOVE, energy_spread=5e-4, binomial_exponent=2)

    def machine(current):
        return ideal(ring, fill=Fill.uniform(ring, 1, current), impedances=[Resonator(1e8, 3e3, 1)])

    found = threshold(machine, bounds=(0.012, 0.028), criterion="landau_damping", tolerance=0.02)
    assert found.stable_below and found.beyond.stable and "Landau damped just below" in str(found)
    for factor in (0.9, 1.1):
        beam = machine(factor * found.value)
        top, dipole = 2 * np.pi * synchrotron_motion(beam).frequency.max(), modes(beam)
        roots = abs(lebedev_roots(beam, 0, 24, 5, 1500).imag)
        assert dipole.landau_damping_lost == (factor > 1)
        assert (roots[roots < 1.3 * top].max() > top + dipole.resolution) == (factor > 1)


def test_threshold_refuses_landau_damping_where_it_is_not_judged():
    with pytest.raises(ValueError, match="damping_time=inf"):
        threshold(narrow(PS, 3), criterion="landau_damping", model="rigid")
    with pytest.raises(ValueError, match="Leave out mode"):
        threshold(narrow(PS, 3), criterion="landau_damping", mode=1)
    with pytest.raises(ValueError, match="criterion"):
        threshold(narrow(PS, 3), criterion="landau")
