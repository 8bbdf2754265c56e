"""Mode amplitudes and fitted rates."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from small_machines import LENGTH, RING, TURN, ideal

from ringloop.systems import Fill, Kick, growth_rates, mode_amplitudes, modes, track, verdict
from ringloop.systems.tracking.results.growth import rate_text


def test_mode_m_over_2_is_labelled_as_in_modes_and_found_by_either_sign():
    run = track(ideal(8), 100, 1, events=[Kick(0, 4, LENGTH)])
    rates, amplitudes = growth_rates(run), mode_amplitudes(run)
    assert rates.mode.values.tolist() == sorted(modes(ideal(8), "rigid").mode)
    assert verdict(run).mode == int(rates.amplitude.idxmax()) == -4
    xr.testing.assert_identical(rates.sel(mode=4), rates.sel(mode=-4))
    np.testing.assert_array_equal(
        amplitudes.sel(turn=5).sel(mode=[4, 1]), amplitudes.sel(turn=5, mode=[-4, 1])
    )
    assert float(growth_rates(run, 4).growth_rate) == pytest.approx(float(rates.growth_rate.sel(mode=-4)))
    plain = xr.DataArray([0, 0], {"mode": [1, 2]})
    assert (rates.growth_rate + plain).mode.values.tolist() == [1, 2]
    with pytest.raises(KeyError):
        rates.sel(mode=[-1, 3]).sel(mode=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_kick_starts_the_mode_that_turns_forwards_on_either_side_of_transition(sign):
    ring = replace(RING, momentum_compaction=sign * RING.momentum_compaction)
    run = track(ideal(8, ring=ring), 200, 1, events=[Kick(0, 3, LENGTH)])
    assert (np.diff(np.unwrap(np.angle(np.fft.fft(run.centroid.values[1:])[:, 3]))) > 0).all()
    assert int(mode_amplitudes(run).sel(turn=50).idxmax()) == 3


def with_modes(run, amplitudes):
    """`run` with the complex `amplitudes` of modes 1, 2, ... in bunch lengths, by (turn, mode)."""
    numbers, bunches = np.arange(1, amplitudes.shape[1] + 1), run.sizes["bunch"]
    waves = amplitudes @ np.exp(2j * np.pi * np.outer(numbers, np.arange(bunches)) / bunches)
    run["centroid"][:] = run.equilibrium_centroid.values + LENGTH * waves.real
    run["energy_offset"][:] = -RING.energy_spread * waves.imag
    return run


@pytest.mark.parametrize("rate", [3e-3, 0, -1e-3])
def test_the_uncertainty_of_a_rate_is_the_scatter_of_a_random_walk(rate):
    """200 modes obey the same Langevin equation, each with its own kicks."""
    random, amplitudes = np.random.default_rng(0), np.ones((401, 200), complex)
    for turn in range(400):
        kicks = 0.005 * random.standard_normal((200, 2)) @ [1, 1j]
        amplitudes[turn + 1] = np.exp(rate + 0.3j) * amplitudes[turn] + kicks
    run = with_modes(track(ideal(512, ring=replace(RING, harmonic_number=512)), 400, 1), 1e-3 * amplitudes)
    fits = growth_rates(run, list(range(1, 201)), turns=(0, 400))
    scatter = float(((fits.growth_rate - rate / run.revolution_period) ** 2).mean()) ** 0.5
    # The scatter of 200 is known to 5%, and the rms of the uncertainties to 2%.
    assert float((fits.uncertainty**2).mean()) ** 0.5 == pytest.approx(scatter, rel=0.2)


def test_noise_that_does_not_walk_leaves_a_rate_within_its_uncertainty():
    """The amplitude's logarithm gets noise that keeps 90% from record to record, in 15 modes at once."""
    random, noise = np.random.default_rng(0), np.zeros((1001, 15))
    for turn in range(1, 1001):
        noise[turn] = 0.9 * noise[turn - 1] + 0.02 * random.standard_normal(15)
    amplitudes = 1e-3 * np.exp(noise + (1e-3 + 0.3j) * np.arange(1001)[:, None])
    fits = growth_rates(
        with_modes(track(ideal(32), 1000, 1), amplitudes), list(range(1, 16)), turns=(0, 1000)
    )
    deviations = (fits.growth_rate - 1e-3 / TURN) / fits.uncertainty
    # The rms of 15 normal numbers is below this bound 999 times in 1000. With no memory it would be 4.4.
    assert float((deviations**2).mean()) ** 0.5 < 1.59


@pytest.mark.parametrize("records", [3, 4, 6, 9, 10])
def test_the_shortest_fits_have_an_uncertainty(records):
    fit = growth_rates(track(ideal(), 40, 50, events=[Kick(0, 1, LENGTH)]), 1, turns=(5, 4 + records))
    assert 0 < fit.uncertainty < np.inf


def test_ten_bunches_in_a_million_buckets_are_judged_in_little_memory():
    ring = replace(RING, harmonic_number=10**6, momentum_compaction=1e-7)
    currents = np.zeros(10**6)
    currents[[0, 1, 17, 500, 9999, 123_457, 400_000, 654_321, 800_001, 999_999]] = 1e-4
    run = track(replace(ideal(1, ring=ring), fill=Fill(currents)), 1000, 1, events=[Kick(0, 3, 1e-17)])
    tracemalloc.start()
    result, rate = verdict(run), float(growth_rates(run, 3).growth_rate)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert result.verdict != "unstable"
    assert rate == pytest.approx(-1 / ring.damping_time, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": 1.5}, "whole"),
        ({"modes": "a"}, "whole"),
        ({"modes": [[1]]}, "whole"),
        ({"turns": 5}, "first"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        growth_rates(track(ideal(), 20, 1), **options)


@pytest.mark.parametrize(("other", "leader"), [(4, 4), (10, 5), (0, 5)])
def test_a_faster_mode_leads_unless_it_is_a_harmonic_of_the_largest(other, leader):
    """Mode 5 ends the largest, and the other one grows 1.7 times as fast to 80% of its size."""
    run, before_end = track(ideal(32), 400, 1), np.arange(-400, 1)[:, None]
    phases = np.exp(2j * np.pi * np.outer([5, other], np.arange(32)) / 32)
    waves = ([0.1, 0.08] * np.exp((np.array([5e-3, 8.5e-3]) + 0.3j) * before_end)) @ phases
    run["centroid"][:] = run.equilibrium_centroid.values + LENGTH * waves.real
    run["energy_offset"][:] = -RING.energy_spread * waves.imag
    found = verdict(run)
    assert found.mode == leader
    assert found.growth_rate * TURN == pytest.approx(5e-3 if leader == 5 else 8.5e-3, rel=0.02)


def test_a_small_uncertainty_does_not_read_as_zero():
    assert rate_text(-50.4312, 0.0031) == "-50.431 ± 0.003 1/s"
    assert rate_text(-50.4312, 0.031) == "-50.43 ± 0.03 1/s"
