"""Theory against tracking, on the first twenty machines of benchmarks/agreement.py."""

import importlib
import math
from pathlib import Path

import pytest

from ringloop.systems import grow_damp, track, verdict

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ringloop.blocks.RingloopWarning")
@pytest.mark.parametrize("seed", range(20))
def test_tracking_bears_out_the_verdict_and_the_rate(seed, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    agreement = importlib.import_module("agreement")
    found = agreement.compare(agreement.draw(seed, plain=True))
    assert found.theory in ("stable", "unstable") and not found.wrong
    # The measurement's own error is added, at three standard errors, since twenty machines must all pass.
    assert abs(found.measured - found.rate) <= 0.05 * abs(found.rate) + 0.05 + 3 * found.error


@pytest.mark.slow
def test_shot_noise_in_a_mode_with_hardly_any_focusing_is_no_instability(monkeypatch):
    """Mode 0 of this stable machine is at an eighth of the others' frequency, so its noise is larger."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    machine, _, found = importlib.import_module("random_machines").draw(3, plain=True)
    turns = round(4 * machine.ring.damping_time / machine.ring.revolution_period)
    assert found.stable and verdict(track(machine, turns, 25_000)).verdict != "unstable"


@pytest.mark.slow
def test_a_root_that_a_slow_sampler_leaves_alone_stays_with_its_own_mode(monkeypatch):
    """Mode -1 grows by a narrow resonance, on an image of mode 0. `grow_damp` finds 0.320 for mode 0."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    machine, _, found = importlib.import_module("random_machines").draw(7069)
    assert (found.fastest.mode, (found.roots.real > 0).sum()) == (-1, 2)
    assert found.growth_rate[0] * machine.ring.damping_time == pytest.approx(0.32, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "frequency"),
    [(7212, 0), (7132, None)],
    ids=["a tuner's, which takes a drive", "one that shows in the centroid alone"],
)
def test_a_weakly_started_root_is_measured(seed, frequency, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    machine, _, found = importlib.import_module("random_machines").draw(seed)
    root = grow_damp(machine, 0, 6000, frequency=frequency, precision=0.05)
    assert root.growth_rate == pytest.approx(found.growth_rate[0], abs=0.05 / machine.ring.damping_time)


@pytest.mark.slow
def test_a_stride_does_not_change_the_sign_of_a_rate(monkeypatch):
    """At its usual stride this machine decays at 0.008 damping rates, and at a stride of 1 it does not."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    machine = importlib.import_module("random_machines").draw(7195).machine
    chosen, every_turn = (grow_damp(machine, 0, 4000, stride=stride) for stride in ("auto", 1))
    error = math.hypot(chosen.uncertainty, every_turn.uncertainty)
    assert abs(chosen.growth_rate - every_turn.growth_rate) < 3 * error


@pytest.mark.slow
def test_a_rate_that_a_thousandth_of_the_loop_gain_turns_round_is_undecided(monkeypatch):
    """Tracking loses this beam, whose mode 0 decays by theory at 2% of the damping rate."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    found = importlib.import_module("random_machines").draw(8157).modes
    assert found.fastest.growth_rate < 0 and found.verdict == "undecided"


@pytest.mark.slow
def test_shot_noise_in_a_barely_damped_bunch_is_not_called_unstable(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    machine, _, found = importlib.import_module("random_machines").draw(8133)
    turns = round(6 * machine.ring.damping_time / machine.ring.revolution_period)
    tracked = verdict(track(machine, turns, 48_000 // machine.fill.bunches, threads=1, progress=False))
    assert (found.verdict, tracked.verdict) == ("stable", "undecided")
