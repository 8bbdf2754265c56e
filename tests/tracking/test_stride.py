"""Strides against a stride of 1, and the promises of records, events and checkpoints with them."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference_machines as reference
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from small_machines import BUCKET, LENGTH, OMEGA_S, RING, TURN, ideal, regulated

from ringloop.blocks import PID, Cavity, Noise, RingloopWarning
from ringloop.systems import (
    Fill,
    Inject,
    Kick,
    OpenLoop,
    Ramp,
    Station,
    Step,
    Trip,
    bunch_feedback,
    equilibrium,
    grow_damp,
    petra4,
    track,
    verdict,
)
from ringloop.systems.tracking.stride import Moves

DATA = Path(__file__).parents[1] / "data"
EVENTS = [
    Kick(13, 1, 1e-11),
    Ramp(20, "current", 0.25, 90),
    Ramp(30, "voltage", 5.3e5, 25),
    Inject(101, [1], 0.01),
]


def damped():
    return replace(regulated(), feedback=bunch_feedback(RING, OMEGA_S / (2 * np.pi), 2000 * TURN, taps=12))


@given(st.integers(2, 9), st.lists(st.integers(0, 60), max_size=4))
def test_particles_move_at_the_multiples_of_the_stride_and_around_events(stride, turns):
    moves = Moves(stride, [Kick(turn, 0, 0) for turn in turns])
    due = [t for t in range(-1, 100) if t < 0 or t % stride == 0 or any(-1 <= t - e <= stride for e in turns)]
    for turn in range(80):
        assert moves.around(turn) == (max(t for t in due if t < turn), min(t for t in due if t >= turn))


@pytest.mark.parametrize("machine", [damped(), regulated(2.37 * BUCKET)], ids=["feedback", "odd samples"])
@pytest.mark.parametrize("particles", [1, 20_000])
def test_a_strided_run_follows_the_plain_one_in_every_turn(machine, particles):
    """The error is of second order: 0.1 rad a stride gives 1%, and a delay of half a stride would give 5%."""
    events = [Kick(13, 1, 2 * LENGTH), Step(150, "main.voltage", 5.25e5), Ramp(20, "current", 0.21, 200)]
    plain, strided = (track(machine, 300, particles, events=events, stride=n) for n in (1, 7))
    assert strided.stride == 7
    noise = 0 if particles == 1 else 6 / particles**0.5
    for name, size in (("centroid", LENGTH), ("energy_offset", RING.energy_spread)):
        np.testing.assert_allclose(strided[name], plain[name], rtol=0, atol=(0.02 + noise) * size)
    np.testing.assert_allclose(strided.current, plain.current, rtol=1e-12)
    np.testing.assert_allclose(strided.voltage, plain.voltage, rtol=1e-3)


def test_length_and_spread_do_not_depend_on_the_stride():
    """At 0.14 rad and 3% of a damping time a stride, a plain kick and drift would be 1.4% short."""
    late = track(ideal(32), 6000, 4000, record_every=7, stride=10).sel(turn=slice(600, None)).mean()
    # 18 damping times of 128 000 particles leave 0.03% of noise; the RF's curvature adds as much.
    assert float(late.bunch_length) == pytest.approx(LENGTH, rel=0.002, abs=0)
    assert float(late.energy_spread) == pytest.approx(RING.energy_spread, rel=0.002)


@pytest.mark.filterwarnings("ignore:track. a run of")
@pytest.mark.parametrize("particles", [1, 301])
def test_the_result_depends_on_neither_interruptions_nor_records(particles, tmp_path):
    options = {"events": EVENTS, "stride": 6, "record_every": 4}
    watched = {"snapshots": [47], "profiles": [47] * (particles > 1), "signals": ["main.controller"]}
    whole = track(damped(), 130, particles, **options, **watched)
    for turns in (0, 45, 48, 77, 114, 130):
        resumed = track(damped(), turns, particles, out=tmp_path, resume=True, **options, **watched)
    xr.testing.assert_identical(resumed, whole)
    fewer = {"record_every": 47, "signals": watched["signals"], "signal_turns": (0, 1)}
    sparse = track(damped(), 130, particles, **options | fewer)
    np.testing.assert_array_equal(sparse.centroid[-1], whole.centroid[-1])
    np.testing.assert_allclose(whole.tau[0].mean("particle"), sparse.centroid[1], atol=1e-5 * LENGTH)
    np.testing.assert_allclose(whole.delta[0].mean("particle"), sparse.energy_offset[1], atol=1e-8)
    if particles > 1:
        centroids = (whole.profile[0] * whole.profile_tau).integrate("profile_tau")
        np.testing.assert_allclose(centroids, sparse.centroid[1].fillna(0), atol=1e-4 * LENGTH)


def test_the_result_does_not_depend_on_threads():
    one, three = (track(regulated(), 40, 30_000, threads=n, stride=5) for n in (1, 3))
    xr.testing.assert_identical(one, three)


def test_auto_follows_the_fastest_motion_present_or_to_come():
    def auto(machine, particles=2, **options):
        return track(machine, 1, particles, stride="auto", **options).stride

    assert 10 <= auto(petra4("timing")) <= 16
    assert auto(petra4("timing"), events=[Trip(0, "harmonic")]) <= 6
    assert auto(petra4("timing"), events=[OpenLoop(0, "main")]) < auto(petra4("timing"))
    assert auto(ideal(), events=[Step(0, "voltage", 8e6)]) < auto(ideal()) / 2
    assert auto(regulated(controller=Noise(10) * PID(1))) == auto(ideal(), 1) == 1


def test_a_stride_that_is_too_long_gives_no_verdict():
    with pytest.warns(RingloopWarning, match="stride of 50 is too long"):
        run = track(ideal(), 1500, 500, stride=50)
    assert verdict(run).verdict == "undecided"


@pytest.mark.parametrize("particles", [1, 200])
def test_a_stride_that_becomes_too_long_is_reported(particles, monkeypatch):
    monkeypatch.setattr("ringloop.systems.tracking.plan.stride_fault", lambda *_: None)
    with pytest.warns(RingloopWarning, match="became too long"):
        run = track(ideal(), 4000, particles, events=[Ramp(0, "voltage", 2e7, 600)], stride=10)
    assert not verdict(run)
    assert "became too long" in json.loads(run.limits)[0]


@pytest.mark.parametrize("stride", [0, 2.5, "fast", None])
def test_a_bad_stride_is_refused(stride):
    with pytest.raises((ValueError, TypeError), match="stride"):
        track(ideal(), 10, 10, stride=stride)


def stored_run(folder, turns, **options):
    machine = regulated(fill=Fill.train(RING, 3, 0.1))
    return track(machine, turns, 16, record_every=5, events=[Ramp(5, "kp", 2, 10)], out=folder, **options)


@pytest.mark.parametrize(("stored", "stride"), [("run-v1", 1), ("checkpoint-v2", 2)])
def test_a_checkpoint_resumes_at_its_own_stride(stored, stride, tmp_path):
    shutil.copytree(DATA / stored, tmp_path / "run")
    with pytest.raises(ValueError, match="stride"):
        stored_run(tmp_path / "run", 30, resume=True, stride=3)
    resumed = stored_run(tmp_path / "run", 30, resume=True, stride="auto")
    assert resumed.stride == stride
    np.testing.assert_allclose(
        resumed.centroid, stored_run(None, 30, stride=stride).centroid, atol=1e-4 * LENGTH
    )


def test_a_stride_keeps_the_rate_of_a_higher_order_mode():
    plain, strided = (grow_damp(reference.maxiv15_hom_coupled_bunch(), 5, 1, stride=n) for n in (1, 12))
    phase = 12 * OMEGA_S * TURN
    assert strided.growth_rate == pytest.approx(plain.growth_rate, rel=phase**2 / 3)
    assert strided.frequency == pytest.approx(plain.frequency, rel=phase**2 / 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "particles", "turns"),
    [(petra4(), 200, 6000), (petra4("timing"), 5000, 8000), (reference.maxiv3_gap_transient(), 2000, 45_000)],
    ids=["brightness", "timing", "MAX IV with a gap"],
)
def test_auto_keeps_the_equilibrium_of_real_machines(machine, particles, turns):
    run = track(machine, turns, particles, stride="auto")
    late = run.sel(turn=slice(turns // 2, None)).mean("turn")
    assert run.stride >= 10
    # The rms of N particles is low by 3/4N.
    expected = 1 - 0.75 / particles
    assert float((late.bunch_length / equilibrium(machine).bunch_length).mean()) == pytest.approx(
        expected, abs=0.005
    )
    assert float(late.energy_spread.mean()) / machine.ring.energy_spread == pytest.approx(expected, abs=0.005)


def test_a_stride_resolves_a_cavity_that_rings_for_longer_than_a_damping_time():
    """Its own root can grow by the beam's answer at the detuning, which a longer stride would get wrong."""
    machine = ideal()
    ring, detuning = machine.ring, 0.015 * machine.ring.revolution_frequency
    cavity = Cavity(3 * ring.rf_frequency, 1e6, 2e8, 0, detuning)
    ringing = replace(machine, stations=[*machine.stations.values(), Station.passive("harmonic", cavity)])
    strides = [track(case, 2, 10, stride="auto").attrs["stride"] for case in (machine, ringing)]
    assert strides[0] > strides[1] == int(0.25 / (2 * np.pi * 0.015))
