"""Stations with slow blocks or slow samples: their loops, their files and their runs."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from small_machines import BUCKET, CAVITY, RING, TURN, VOLTAGE, regulated

from ringloop.blocks import PID, Decimated, Delay, FeedForward, RingloopWarning
from ringloop.systems import (
    Fill,
    Kick,
    Machine,
    Station,
    equilibrium,
    load_study,
    margins,
    parameters,
    save_study,
    track,
    with_parameters,
    write_elegant,
)

TWO_RATES = regulated(controller=PID(3) * Delay(8 * BUCKET) + Decimated(PID(0.5, 1e5), 37))


def test_the_s_domain_loop_warns_if_the_sampled_one_has_another_verdict():
    station = Station("main", CAVITY, VOLTAGE, 1.35, PID(3), sample_time=1e-4)
    with pytest.warns(RingloopWarning, match="is stable, but the sampled loop that runs is unstable"):
        assert margins(station.loop()).stable
    with warnings.catch_warnings(action="error"):
        station.loop(sampled=True), station.loop(compare=False)
        # The delay is rounded for the comparison alone, which is no news to the user.
        replace(station, controller=PID(0.5) * Delay(1.3e-4)).loop()


def test_a_slow_block_is_saved_and_read_and_has_parameters(tmp_path):
    save_study(TWO_RATES, tmp_path / "study.toml")
    assert load_study(tmp_path / "study.toml").machine == TWO_RATES
    (name,) = (name for name, value in parameters(TWO_RATES).items() if value == 1e5)
    changed = with_parameters(TWO_RATES, {name: 2e5}).stations["main"].controller
    assert changed.blocks[1] == Decimated(PID(0.5, 2e5), 37)


def test_what_cannot_have_a_slow_block_names_it(tmp_path):
    with pytest.raises(ValueError, match="RFMODE has one sample rate.*Decimated"):
        write_elegant(TWO_RATES, tmp_path, 10, 10)
    with pytest.raises(ValueError, match="once a turn, and cannot have a Decimated"):
        replace(TWO_RATES, feedback=Decimated(1e9, 2))
    harmonic = Station("third", replace(CAVITY, frequency=3 * CAVITY.frequency), 1e4, -1.5, Decimated(1, 8))
    with pytest.raises(ValueError, match="'third' has a Decimated.*sample_time"):
        replace(TWO_RATES, stations=[TWO_RATES.stations["main"], harmonic])
    with pytest.raises(ValueError, match="FeedForward"):
        regulated(controller=Decimated(FeedForward([1, -1]), 4)).stations["main"].loop()


@pytest.mark.slow
def test_a_station_that_is_all_one_slow_block_runs_as_the_slow_station():
    slow = replace(regulated().stations["main"], controller=PID(0.9, 2e3), sample_time=2.5 * TURN)
    fast = replace(slow, controller=Decimated(slow.controller, 40), sample_time=2 * BUCKET)
    machines = [Machine(RING, Fill.train(RING, 12, 0.2, 2), [station]) for station in (slow, fast)]
    states = [equilibrium(machine).centroid for machine in machines]
    runs = [track(m, 400, 1, events=[Kick(0, 0, 5e-12)], stride=1, progress=False) for m in machines]
    assert states[1] == pytest.approx(states[0], abs=1e-3 * np.ptp(states[0]))
    assert runs[1].centroid.values == pytest.approx(runs[0].centroid.values, abs=5e-15)


@pytest.mark.slow
@pytest.mark.parametrize("turns", [2.5, 751])
def test_a_station_with_long_samples_starts_at_rest_and_records_its_true_voltage(turns):
    machine = regulated(controller=PID(0.7), fill=Fill.uniform(RING, 8, 0.2))
    slow = replace(machine.stations["main"], sample_time=turns * TURN)
    state = equilibrium(machine := replace(machine, stations=[slow]))
    run = track(machine, 1600, 1, record_every=1, rigid_shape="equilibrium", progress=False)
    point = state.stations["main"]
    assert abs(run.centroid - state.centroid).max() < 0.02 * state.bunch_length[0]
    assert run.voltage.values[1:] == pytest.approx(abs(point.voltage), rel=1e-3)
    assert run.reflected_power.values[1:] == pytest.approx(point.reflected_power, rel=0.01)


@pytest.mark.slow
def test_a_run_resumes_within_a_slow_period(tmp_path):
    options = {"events": [Kick(0, 0, 5e-12)], "stride": 1, "record_every": 1, "progress": False}
    whole = track(TWO_RATES, 60, 1, **options)
    track(TWO_RATES, 31, 1, out=tmp_path, **options)
    resumed = track(TWO_RATES, 60, 1, out=tmp_path, resume=True, **options)
    assert np.array_equal(resumed.centroid, whole.centroid)
