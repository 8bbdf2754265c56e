"""`grow_damp` against closed forms, and against the Fokker-Planck equation as a separate program solved
it."""

import importlib
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference_machines as reference
from small_machines import OMEGA_S, RING, TURN, ideal, regulated

from ringloop.blocks import PID, Cavity, Delay, RingloopWarning
from ringloop.systems import Fill, Machine, NoRoot, Ring, Station, grow_damp, petra4


@pytest.mark.parametrize(("particles", "sign"), [(1, 1), (1, -1), (200, 1), (200, -1)])
def test_without_an_impedance_the_root_is_that_of_a_damped_oscillator(particles, sign):
    ring = replace(RING, momentum_compaction=sign * RING.momentum_compaction)
    root = grow_damp(ideal(4, ring=ring), -1, particles)
    assert root.growth_rate == pytest.approx(-1 / RING.damping_time, rel=0.005)
    # The exact root of the turn map; the curvature of the RF lowers it by (ω_rf σ)²/4, which is 0.03%.
    kept = math.exp(-2 * TURN / RING.damping_time)
    angle = math.acos((1 + kept - (OMEGA_S * TURN) ** 2) / (2 * math.sqrt(kept)))
    assert root.frequency == pytest.approx(angle / (2 * math.pi * TURN), rel=0.002)
    assert "Mode -1" in repr(root)


def test_a_higher_order_mode_drives_one_mode_and_damps_its_partner():
    machine = reference.maxiv15_hom_coupled_bunch()
    driven, damped = (grow_damp(machine, mode, 1, 3000).growth_rate for mode in (5, -5))
    # mbtrack2 gives 1830 1/s for points with no damping; the bunch's form factor takes 1.8% off.
    assert driven == pytest.approx(0.982 * 1830 - 1 / machine.ring.damping_time, rel=0.01)
    assert damped < -1500


@pytest.mark.parametrize("particles", [1, 200])
def test_a_drive_leaves_the_root_of_a_damped_oscillator(particles):
    root = grow_damp(ideal(4), 1, particles, frequency=OMEGA_S / (2 * math.pi))
    assert root.growth_rate == pytest.approx(-1 / RING.damping_time, rel=0.005)
    with pytest.raises(ValueError, match="the mode -1"):
        grow_damp(ideal(), 1, 20, frequency=-1)


@pytest.mark.slow
def test_a_precision_that_is_missed_is_said():
    rough = grow_damp(ideal(), 1, 20, 900, precision=1)
    with pytest.warns(RingloopWarning, match="misses the precision of 1e-09"):
        fine = grow_damp(ideal(), 1, 20, 900, precision=1e-9)
    assert (rough.converged, fine.converged, "miss the precision" in repr(fine)) == (True, False, True)
    assert fine.growth_rate != rough.growth_rate
    assert fine.uncertainty >= fine.systematic_error
    with pytest.raises(ValueError, match="precision"):
        grow_damp(ideal(), 1, 20, precision=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fitted", "measured"])
def test_the_uncertainty_is_the_scatter_over_ten_seeds(method, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    benchmark = importlib.import_module("scatter")
    case = benchmark.narrow_mode() if method == "fitted" else benchmark.damped_train()
    _, scatter, stated = benchmark.compare(case, getattr(benchmark, method), 10)
    # The scatter of ten normal numbers is within these bounds 99 times in 100.
    assert 0.44 < scatter / stated < 1.62


def test_the_result_depends_on_the_seed_alone():
    one, again, other = (
        grow_damp(regulated(), 0, 50, 400, seed, threads=n, precision=1)
        for seed, n in ((1, 1), (1, 2), (2, 1))
    )
    assert one == again != other


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((RING, 0, 10), TypeError, "machine"),
        ((ideal(), 0.5, 10), ValueError, "mode"),
        ((ideal(), 0, 0), ValueError, "particles"),
        ((ideal(), 0, 10, 5), ValueError, "turns"),
        ((regulated(controller=PID(3000) * Delay(2 * TURN)), 0, 10), NoRoot, "'main' is unstable"),
    ],
)
def test_what_cannot_be_measured_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        grow_damp(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kp", "comb_gain", "mode", "particles", "rate"),
    [
        (0, 0, 1, 100, 1438),
        (1, 3, 4, 100, 581),
        (1, 5, 4, 100, 172),
        (1, 6.5, 11, 100, 24.3),
        (1, 8, 4, 500, -122.7),
    ],
)
def test_petra_has_the_roots_of_the_fokker_planck_equation(kp, comb_gain, mode, particles, rate):
    root = grow_damp(petra4(kp=kp, comb_gain=comb_gain), mode, particles)
    assert abs(root.growth_rate - rate) < 0.05 * abs(rate) + 5
    assert root.uncertainty < 0.05 * abs(rate) + 5


def hybrid_fill_near_the_flat_potential():
    ring, currents = Ring(1.7e9, 240, 400, 7.3e-4, 178e3, 8e-3, 7e-4), np.zeros(400)
    currents[:370:10], currents[380] = 0.008891028949950454, 0.021031928851833206
    cavity = Cavity(3 * ring.rf_frequency, 2.509e6, 13_000, 1, 227_869.44245099399)
    main = Station.ideal("main", ring.rf_frequency, 1.4e6, 1.427910622726322)
    return Machine(
        ring, Fill(currents), [main, Station("harmonic", cavity, 443_907.6516574139, -1.6189330308531777)]
    )


@pytest.mark.slow
def test_a_quadrupole_root_of_an_uneven_fill_is_found_and_its_uncertainty_is_its_scatter():
    roots = [grow_damp(hybrid_fill_near_the_flat_potential(), 0, 500, seed=seed) for seed in range(8)]
    rates, errors = np.array([(root.growth_rate, root.uncertainty) for root in roots]).T
    assert rates.mean() == pytest.approx(1188, rel=0.05)
    assert [root.frequency for root in roots] == pytest.approx([6471] * 8, rel=0.01)
    # The scatter of eight normal numbers is within these bounds 998 times in 1000.
    assert 0.29 < rates.std(ddof=1) / np.sqrt((errors**2).mean()) < 1.87
