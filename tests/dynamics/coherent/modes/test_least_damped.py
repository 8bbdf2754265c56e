"""Each mode's least damped root: other people's results, curves without jumps, and double wells."""

from dataclasses import replace

import numpy as np
import pytest
from reference_machines import MAXIV15, main_station, maxiv3_quadrupole, soleil2

from ringloop.blocks import PID, Cavity, Delay, Resonator
from ringloop.systems import Fill, Machine, Ring, Station, equilibrium, modes, passive_detuning


@pytest.mark.parametrize(
    ("current", "angle", "length", "lifetime", "stable"),
    [
        (0.25, 70, 17.08, 1.94, True),
        (0.4, 76, 21.82, 2.49, True),
        (0.5, 77, 34.51, 3.98, True),
        (0.5, 74, 63.51, 5.57, False),
    ],
)
def test_soleil_ii_agrees_with_albums(current, angle, length, lifetime, stable):
    """ALBuMS, run on its example for Gamelin et al., Phys. Rev. Accel. Beams 28, 054401."""
    state = equilibrium(machine := soleil2(current, angle))
    assert 1e12 * state.bunch_length[0] == pytest.approx(length, rel=1e-3)
    assert state.touschek_ratio == pytest.approx(lifetime, abs=0.01)
    assert modes(machine).verdict == ("stable" if stable else "unstable")


@pytest.mark.parametrize(
    ("voltage", "quadrupole"), [(84e3, 1028), (98e3, 955), (112e3, 876), (118e3, 832), (123e3, 796)]
)
def test_max_iv_has_its_measured_frequencies(voltage, quadrupole):
    """As pycolleff's notebook on dipole-quadrupole coupling quotes them."""
    found = modes(maxiv3_quadrupole(passive_detuning(maxiv3_quadrupole(5e4), "harmonic", voltage)))
    frequencies = found.roots[found.root_mode == 0].imag / (2 * np.pi)
    assert frequencies[abs(frequencies - quadrupole).argmin()] == pytest.approx(quadrupole, rel=0.015)
    assert found.frequency[0] == pytest.approx(680, rel=0.03)


@pytest.mark.parametrize("fastest_only", [False, True])
def test_a_root_far_from_every_pole_of_the_bunch_is_found(fastest_only):
    """The particles oscillate at 425 Hz, and mode 0 at 700 Hz. The values are a separate program's."""
    found = modes(maxiv3_quadrupole(51.81e3), fastest_only=fastest_only)
    assert tuple(found.fastest) == pytest.approx((0, -34.9, 699), rel=5e-3)


def regulated(gain):
    cavity = Cavity(MAXIV15.rf_frequency, 3.4e6, 2e4, 2, -3e4)
    station = Station("main", cavity, 520e3, 1.349, PID(gain) * Delay(1e-6))
    return Machine(MAXIV15, Fill.uniform(MAXIV15, 8, 0.2), [station])


def with_gap(offset):
    fill = Fill(np.tile([0.05, 0, 0, 0], 8) * np.repeat(np.arange(8) < 6, 4))
    mode = Resonator(133 * MAXIV15.revolution_frequency + offset, 5e3, 2e5)
    return Machine(MAXIV15, fill, [main_station(MAXIV15, 520e3)], [mode])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "low", "high"), [(maxiv3_quadrupole, 45e3, 65e3), (regulated, 2, 20), (with_gap, -16e3, -10e3)]
)
def test_no_rate_jumps(build, low, high):
    results = [modes(build(value)) for value in np.linspace(low, high, 40)]
    steps = abs(np.diff([result.growth_rate for result in results], axis=0))
    # Where two roots cross, a curve has a corner. A jump stands out from the steps on both sides.
    assert (steps[1:-1] < 1.5 * np.maximum(steps[:-2], steps[2:]) + 0.03 * results[0].damping_rate).all()


def double_well(resonator):
    ring = Ring(3e9, 57.560151936, 96, 5e-4, 600e3, 960e-6, 9e-4)
    main = Station.ideal("main", ring.rf_frequency, 2e6, 1.2205544605225467)
    harmonic = Station.ideal("harmonic", 3 * ring.rf_frequency, 726818.6003245772, -1.6897444703744886)
    return Machine(ring, Fill.uniform(ring, 4, 0.02), [main, harmonic], [resonator])


@pytest.mark.parametrize("currents", [[5, 5, 5, 5], [5, 6, 4, 0]])
def test_charge_that_moves_between_two_wells_leaves_the_verdict_decided(currents):
    fill = Fill(1e-3 * np.kron(currents, np.eye(24)[0]))
    found = modes(replace(double_well(Resonator(1.2e9, 2e3, 1000)), fill=fill))
    assert found.stable and found.uncertainty < -found.fastest.growth_rate < 1e-3 * found.damping_rate


@pytest.mark.parametrize(("impedance", "verdict"), [(1e5, "stable"), (1e6, "unstable")])
def test_a_reactance_that_pulls_charge_into_one_well_is_unstable(impedance, verdict):
    line = 229 * 299_792_458 / 57.560151936
    found = modes(double_well(Resonator(line - 6e5, impedance, 1000)))
    assert found.verdict == verdict and abs(found.fastest.growth_rate) < 0.01 * found.damping_rate
