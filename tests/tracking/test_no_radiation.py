"""Tracking without radiation: the matched start, and the verdict."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hadron_machines import LEAD, LHC, PS, ideal, narrow, small_amplitude_frequency

from ringloop.systems import (
    Fill,
    Inject,
    Kick,
    Step,
    equilibrium,
    load_run,
    load_study,
    modes,
    track,
    verdict,
)


def run(machine, periods, particles, voltage=1e5, **options):
    turns = periods * machine.ring.revolution_frequency / small_amplitude_frequency(machine.ring, voltage)
    return track(machine, round(turns), particles, threads=1, progress=False, **options)


@pytest.mark.parametrize(("ring", "voltage"), [(replace(PS, energy_spread=2e-4), 1e5), (LEAD, 4e3)])
@pytest.mark.parametrize("particles", [1, 200])
def test_a_kicked_bunch_swings_at_the_closed_form(ring, voltage, particles):
    machine = ideal(ring, voltage)
    kick = Kick(0, 0, 0.2 * equilibrium(machine).bunch_length[0])
    tracked = run(machine, 5, particles, voltage, events=[kick])
    tau, time = tracked.centroid.values[1:, 0], tracked.turn.values[1:] * ring.revolution_period
    k = np.flatnonzero(np.diff(np.sign(tau)))
    crossings = time[k] - tau[k] * np.diff(time)[k] / np.diff(tau)[k]
    assert 0.5 / np.diff(crossings).mean() == pytest.approx(
        small_amplitude_frequency(ring, voltage), rel=5e-3
    )


def test_a_bunch_that_all_but_fills_its_bucket_loses_nothing():
    machine = ideal(replace(LHC, energy_spread=4.17e-4, binomial_exponent=0.5), 8e6)  # The most is 4.176e-4.
    tracked = run(machine, 100, 2000, 8e6)
    assert not tracked.lost.any()
    assert float(tracked.bunch_length.mean()) == pytest.approx(equilibrium(machine).bunch_length[0], rel=5e-3)


def test_a_matched_lhc_bunch_keeps_its_length_and_its_particles():
    tracked = run(machine := ideal(LHC, 8e6), 100, 1000, 8e6)
    assert not tracked.lost.any()
    assert tracked.bunch_length.values == pytest.approx(equilibrium(machine).bunch_length[0], rel=5e-3)
    assert float(tracked.energy_spread.mean()) == pytest.approx(LHC.energy_spread, rel=1e-3)
    found = verdict(tracked)
    assert found.stable
    assert abs(found.emittance_growth) < 1e-3


def test_the_verdict_goes_by_periods_and_by_emittance():
    assert "under 50 synchrotron periods" in verdict(run(narrow(PS, 3), 20, 200, stride="auto")).reason
    assert verdict(run(narrow(PS, 3), 55, 200, stride="auto")).stable
    found = verdict(run(narrow(PS, 14), 45, 200, stride="auto"))
    assert found.verdict == "unstable"
    assert found.emittance_growth > 0.05


@pytest.mark.parametrize("particles", [1, 500])
def test_a_kick_that_lasts_or_filaments_is_no_instability(particles):
    machine = ideal(PS)
    kick = Kick(0, 0, 0.7 * equilibrium(machine).bunch_length[0])
    assert verdict(run(machine, 55, particles, events=[kick], stride=8)).stable


@pytest.mark.slow
def test_emittance_growth_that_falls_with_the_particles_is_no_instability():
    machine = load_study(Path(__file__).parent / "results/studies/proton_shot_noise.toml").machine
    few, more = (verdict(track(machine, 400_000, particles, stride="auto")) for particles in (300, 1000))
    assert few.emittance_growth > 2 * more.emittance_growth > 0.1
    for found in (few, more):
        assert (found.verdict, "shot noise alone" in found.reason) == ("undecided", True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*left their buckets")
def test_particles_that_shot_noise_drives_out_of_a_full_bucket_are_no_instability():
    machine = narrow(replace(PS, energy_spread=2.25e-3), 10)
    assert modes(machine).stable
    found = verdict(run(machine, 1000, 30, stride="auto"))
    assert (found.verdict, "lost, as shot noise" in found.reason) == ("undecided", True)


@pytest.mark.slow
def test_a_burst_early_in_a_long_run_is_no_shot_noise():
    assert verdict(run(narrow(PS, 14), 400, 200, stride="auto")).verdict == "unstable"


def test_a_blow_up_with_no_coherent_motion_is_told_from_shot_noise_by_its_speed():
    quiet = run(ideal(PS), 60, 1000, stride=8)
    time = quiet.turn / quiet.turn[-1]

    def heated(growth):
        sizes = {name: quiet[name] * np.sqrt(1 + growth) for name in ("bunch_length", "energy_spread")}
        return verdict(quiet.assign(sizes)).verdict

    assert (heated(0.3 * time), heated(0.3 * (time > 0.5))) == ("undecided", "unstable")


def test_a_step_into_instability_is_never_stable():
    tracked = run(narrow(PS, 1), 60, 200, events=[Step(100, "current", 15)], stride=8)
    assert verdict(tracked).verdict != "stable"


def test_an_injected_bunch_is_a_binomial_too():
    tracked = run(ideal(PS, fill=Fill.uniform(PS, 1, 0.01)), 2, 5000, events=[Inject(1, [3], 0.01)])
    assert not tracked.lost.any()
    assert tracked.energy_spread.values[-1] == pytest.approx(PS.energy_spread, rel=0.05)


def test_a_run_resumes_and_loads(tmp_path):
    machine = narrow(PS, 3)
    track(machine, 50, 50, record_every=5, out=tmp_path, progress=False)
    track(machine, 100, 50, record_every=5, out=tmp_path, resume=True, progress=False)
    whole = track(machine, 100, 50, record_every=5, progress=False)
    assert np.array_equal(load_run(tmp_path).centroid, whole.centroid)
    assert verdict(load_run(tmp_path)).verdict == "undecided"
