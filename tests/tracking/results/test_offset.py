"""A beam that relaxes to a static offset is stable, and one that grows into an offset is not."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import reference_machines as reference
from small_machines import LENGTH, OMEGA_S, RING, TURN, ideal

from ringloop.systems import Fill, Step, load_study, modes, track, verdict, with_parameters

TIME = np.linspace(0, 1, 1001)[:, None]
SPREAD = np.cos(2 * np.pi * np.arange(7) / 8)


@cache
def quiet(particles):
    return track(replace(ideal(), fill=Fill.train(RING, 7, 0, 4)), 8000, particles, stride=8)


def moved(particles, offsets):
    """A stable run with `offsets` in bunch lengths, by (turn, bunch), added to its centroids."""
    run = quiet(particles)
    return run.assign(centroid=run.centroid + LENGTH * offsets * np.ones(7))


def relaxing(rate):
    return -np.expm1(-rate * TIME)


@pytest.mark.parametrize("particles", [1, 5000])
@pytest.mark.parametrize("size", [0.3, -3])
@pytest.mark.parametrize("rate", [5, 30, 1000])
def test_a_relaxation_is_stable_and_is_named(particles, size, rate):
    found = verdict(moved(particles, size * relaxing(rate) * (1 + 0.02 * SPREAD)))
    assert found.stable
    assert found.reason.startswith("the beam settled up to")
    assert float(found.reason.split()[5]) == pytest.approx(abs(size), rel=0.1)


@pytest.mark.parametrize("particles", [1, 5000])
@pytest.mark.parametrize(
    "offsets",
    [
        pytest.param(0.5 * TIME, id="a steady drift"),
        pytest.param(0.01 * np.expm1(4 * TIME), id="exponential growth"),
        pytest.param(1 / (1 + 50 * np.exp(-40 * TIME)), id="growth that levels off"),
        pytest.param(1 / (1 + 50 * np.exp(-110 * TIME)), id="the same as fast as the oscillation"),
        pytest.param(0.4 * relaxing(1000) + 1 / (1 + 50 * np.exp(-40 * TIME)), id="the same after a step"),
        pytest.param(0.5 * relaxing(20) + 1e-3 * np.exp(6 * TIME), id="growth after a relaxation"),
        pytest.param(relaxing(20) + 1e-3 * np.exp(6 * TIME) * SPREAD, id="another pattern grows"),
        pytest.param(relaxing(10) * SPREAD, id="the bunches drift apart"),
    ],
)
def test_an_offset_that_may_be_growth_is_not_stable(particles, offsets):
    assert not verdict(moved(particles, offsets))


@pytest.mark.parametrize("particles", [1, 5000])
def test_an_offset_hides_no_growing_oscillation(particles):
    wave = 1e-3 * np.exp((6 + 8000j * OMEGA_S * TURN) * TIME)
    run = moved(particles, relaxing(20) + wave.real)
    run = run.assign(energy_offset=run.energy_offset - RING.energy_spread * wave.imag * np.ones(7))
    assert verdict(run).verdict == "unstable"


def test_the_late_turns_alone_cannot_tell_an_offset_from_growth():
    run = moved(1, 1 / (1 + 50 * np.exp(-40 * TIME)))
    assert verdict(run.sel(turn=slice(4000, None))).verdict == "undecided"


def test_records_too_far_apart_cannot_tell_an_offset_from_growth():
    run = track(ideal(), 8000, 1, record_every=500)
    found = verdict(run.assign(centroid=run.centroid + LENGTH * (run.turn > 0)))
    assert (found.verdict, "lower record_every" in found.reason) == ("undecided", True)


@pytest.mark.slow
@pytest.mark.parametrize("particles", [1, 1000])
def test_a_tuner_that_moves_a_gapped_beam_leaves_it_stable(particles):
    machine = load_study(Path(__file__).with_name("studies") / "tuner_gap_offset.toml").machine
    assert modes(machine).stable
    assert verdict(track(machine, 15_000, particles)).stable


@pytest.mark.slow
@pytest.mark.parametrize(("current", "unevenness"), [(0.18, 0.01), (0.25, 0.01), (0.25, 0.001)])
def test_transient_beam_loading_that_freezes_is_not_stable(current, unevenness):
    """The start is 3% off in current. One weaker bunch pins the growing pattern, which then stands still."""
    currents = np.zeros(176)
    currents[::22] = current / 8
    currents[0] *= 1 - unevenness
    ring = replace(reference.MAXIV3, damping_time=3e-3)
    machine = replace(reference.maxiv3_mode1_threshold(current, "ideal"), ring=ring, fill=Fill(currents))
    assert modes(machine).verdict == "unstable"
    start = with_parameters(machine, {"current": 0.97 * current})
    run = track(start, 34_000, 1000, events=[Step(0, "current", current)], stride="auto")
    assert not verdict(run.assign_attrs(last_event_turn=0, settings_changed=0))
