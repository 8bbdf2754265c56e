"""Stations that are stepped side by side, against the same stations stepped one by one."""

import cmath
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from small_machines import BUCKET, CAVITY, LENGTH, RING, TURN, VOLTAGE, regulated

from ringloop.blocks import FIR, PID, Comb, Decimated, Delay, Generator, RingloopWarning, StepBlock
from ringloop.systems import (
    CloseLoop,
    Fill,
    Kick,
    Machine,
    OpenLoop,
    Ramp,
    SpectralLine,
    Spectrum,
    Station,
    Step,
    Trip,
    equilibrium,
    track,
)
from ringloop.systems.machine.wakes import waves_of
from ringloop.systems.simulation import program
from ringloop.systems.tracking.beam.bunches import STILL
from ringloop.systems.tracking.beam.rigid import RigidBunches
from ringloop.systems.tracking.exchange import Forces, Sources
from ringloop.systems.tracking.plan import plan_for
from ringloop.systems.tracking.rf import station_group
from ringloop.systems.tracking.rf.fields import Fields
from ringloop.systems.tracking.settings import Settings

SAMPLE, KICK = 2 * BUCKET, Kick(0, 1, LENGTH / 3)


@dataclass(frozen=True)
class Smoothing(StepBlock):
    """A user's own block, with a state and no feedthrough."""

    kept: float
    states, feedthrough = 1, False

    @staticmethod
    def step(state, p, u):
        before = state[0]
        state[0] = p[0] * before + (1 - p[0]) * u
        return before


def linear(random, sample=SAMPLE):
    direct = PID(random.uniform(1, 3), random.uniform(1e4, 1e5)) * Delay(int(random.integers(3, 7)) * sample)
    comb = Comb(random.uniform(0.5, 1), random.uniform(0.5, 0.9), round(TURN / sample) * sample)
    return {"controller": direct + comb, "sample_time": sample}


def with_every_element(random):
    taps = random.uniform(0.5, 1, 12)
    slow = Decimated(PID(0, random.uniform(1e3, 1e4)) * Delay(6 * SAMPLE), 3)
    direct = PID(random.uniform(1, 2)) * FIR(taps / taps.sum(), SAMPLE) * Smoothing(random.uniform(0.1, 0.5))
    return {"controller": direct + slow, "sample_time": SAMPLE}


def unequal(count, seed, loop=linear, **options):
    """So many stations with one circuit, and no number in common."""
    random, main, stations = np.random.default_rng(seed), regulated().stations["main"], []
    for k, share in enumerate(random.dirichlet([20] * count)):
        changes = {"shunt_impedance": share * CAVITY.shunt_impedance, "detuning": random.uniform(-15e3, -5e3)}
        own = {"voltage": share * VOLTAGE, "phase": main.phase + random.uniform(-0.05, 0.05)}
        cavity = replace(CAVITY, **changes)
        stations.append(replace(main, name=f"s{k}", cavity=cavity, **own, **loop(random, **options)))
    return Machine(RING, Fill.train(RING, 11, 0.1, 3), stations)


def lanes_of(machine):
    runs = Fields(machine, machine.fill.buckets, {}).runs
    return [len(members) for members in station_group.alike(runs.values())]


def assert_the_same_alone(monkeypatch, machine, turns=30, particles=1, **options):
    together = track(machine, turns, particles, record_every=1, **options)
    with monkeypatch.context() as patch:
        patch.setattr(station_group, "MOST_LANES", 1)
        assert set(lanes_of(machine)) == {1}
        xr.testing.assert_identical(together, track(machine, turns, particles, record_every=1, **options))
    return together


def test_unequal_stations_with_their_own_events_do_together_what_they_do_alone(monkeypatch):
    machine = unequal(3, 0)
    gains = [Step(turn, "s0.kp", value) for turn, value in ((3, 0), (6, 1), (9, 2.5))]
    events = [KICK, *gains, OpenLoop(5, "s1"), CloseLoop(12, "s1"), Trip(20, "s2")]
    assert lanes_of(machine) == [3]
    run = assert_the_same_alone(monkeypatch, machine, events=events, rigid_shape="equilibrium")
    seldom = track(machine, 30, 1, record_every=15, events=events, rigid_shape="equilibrium")
    xr.testing.assert_equal(seldom, run.sel(turn=seldom.turn))
    assert (run.generator_power[-1] > 0).values.tolist() == [True, True, False]


def test_rigid_bunches_have_the_exponential_of_every_wave():
    """Some detunings are near enough to share a series, and some are not."""
    cavities = [replace(CAVITY, detuning=detuning) for detuning in (-2e4, -1e4, 5e3, 3e5, 3.1e5)]
    stations = [regulated().stations["main"], *(Station.passive(f"p{k}", c) for k, c in enumerate(cavities))]
    grid = plan_for(equilibrium(regulated()), Settings(1, 1)).grid
    machine, random = replace(regulated(), stations=stations), np.random.default_rng(0)
    exponents = np.array([wave.exponent for wave in waves_of(machine)])[:, None]
    bunches, sources, forces = (
        RigidBunches(machine, grid, 11, 2, True),
        Sources.zeros(6, 15),
        Forces.zeros(6, 15),
    )
    assert 1 < len(bunches.kernel_data.series) < 6
    tau, own = grid.origin + random.uniform(-0.7, 0.7, 11) * BUCKET, slice(2, 13)
    bunches.tau[:11], bunches.active[:], bunches.charges[:] = tau, 1, 1
    bunches.kernel_data.own_loss[:] = 0
    bunches.survey(sources)
    np.testing.assert_allclose(sources.spectrum[:, own], np.exp(-exponents * tau), rtol=1e-13)
    assert np.count_nonzero(sources.spectrum) == 6 * 11
    forces.voltage[:], forces.slope[:] = random.normal(size=(2, 6, 30)).view(complex) / [[[1]], [[BUCKET]]]
    bunches.move(forces, sources, STILL, 0, False)
    gains = (forces.voltage[:, own] + forces.slope[:, own] * tau) * np.exp(exponents * tau)
    np.testing.assert_allclose(bunches.kernel_data.voltage[:11], gains.real.sum(axis=0), atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:track. a run of")
@pytest.mark.parametrize(("count", "sample", "stride"), [(7, SAMPLE, 1), (4, 3 * BUCKET, 1), (6, SAMPLE, 3)])
def test_so_do_they_with_noise_strides_and_samples_that_slip(count, sample, stride, monkeypatch, tmp_path):
    machine = unequal(count, count, sample=sample)
    events = [KICK, Ramp(4, "s1.voltage", VOLTAGE / count, 9), Step(15, "s3.detuning", 0), Trip(21, "s0")]
    options = {"events": events, "stride": stride}
    assert lanes_of(machine)[0] == 4
    assert_the_same_alone(monkeypatch, machine, particles=20, **options)
    options["sources"] = {"reference_phase": SpectralLine(3e3, 1e-3), "s2_detuning": Spectrum([10, 1e3], 10)}
    whole = assert_the_same_alone(monkeypatch, machine, **options)
    for turns in (7, 22, 30):
        resumed = track(machine, turns, 1, record_every=1, out=tmp_path, resume=True, **options)
    xr.testing.assert_equal(resumed, whole)


@pytest.mark.slow
def test_so_do_they_with_limits_long_filters_slow_blocks_and_a_users_block(monkeypatch):
    machine = unequal(3, 1, with_every_element)
    stations = [
        replace(s, generator=Generator(s.cavity.loaded_impedance, phase=0.1 * k, limit=1 + k))
        for k, s in enumerate(machine.stations.values())
    ]
    machine = replace(machine, stations=stations)
    assert lanes_of(machine) == [3]
    assert_the_same_alone(monkeypatch, machine, events=[KICK, OpenLoop(5, "s1"), CloseLoop(12, "s1")])


@pytest.mark.slow
def test_a_gain_compiles_nothing_new_until_it_turns_complex(monkeypatch):
    machine = unequal(3, 0)
    track(machine, 1, 1)
    before = program._compiled.cache_info().misses
    for gain in (0, 1, 0.3, 2):
        track(machine, 3, 1, events=[Step(1, "s1.kp", gain)])
    assert program._compiled.cache_info().misses == before
    assert_the_same_alone(monkeypatch, machine, events=[KICK, Step(4, "s1.kp", cmath.rect(2, 0.3))])


@pytest.mark.slow
def test_the_station_that_runs_away_is_named():
    with pytest.warns(RingloopWarning) as caught:
        run = track(unequal(3, 0), 200, 1, events=[Step(3, "s1.kp", -3e3)])
    assert run.status == "diverged"
    assert any("the station 's1' ran away" in str(warning.message) for warning in caught)
