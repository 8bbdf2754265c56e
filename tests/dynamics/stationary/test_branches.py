"""Fills that may have several equilibria: one is found, and the result says which."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference_machines as machines
import scipy.sparse.linalg
from pytest import approx
from random_trains import haissinski_mismatch, random_train

from ringloop.systems import Fill, NoEquilibrium, equilibrium, load_study, maxiv, petra4, track

HYBRID = load_study(Path(__file__).with_name("studies") / "hybrid_equilibrium.toml").machine


def test_bunches_stay_in_their_own_wells_when_a_deeper_one_opens():
    """Tracking that ramps the current from 181 mA settles with centroids that span 354 ps."""
    state = equilibrium(HYBRID)
    assert np.ptp(state.centroid) == approx(354e-12, abs=1e-12)
    assert haissinski_mismatch(state, 33) < 3e-3
    assert (
        "double well" in state.branch and "rising current" in state.branch and "no particle" in state.branch
    )
    assert state.branch in repr(state)


@pytest.mark.slow
def test_tracking_stays_in_the_trapped_equilibrium():
    state, tracked = equilibrium(HYBRID), track(HYBRID, turns=2000, particles=300, seed=1)
    # The mean of 300 particles is within 0.06 rms lengths, before any average over the turns.
    assert tracked.centroid.mean("turn").values == approx(state.centroid, abs=0.2 * state.bunch_length.min())


def test_a_split_bunch_says_that_both_wells_are_filled():
    machine = machines.maxiv3_uniform_passive_hc(30e3)
    state = equilibrium(replace(machine, fill=Fill.uniform(machine.ring, 4, 0.15)))
    assert "4 bunches have a double well" in state.branch and "Boltzmann" in state.branch


def test_a_train_with_two_equilibria_and_no_double_well_says_which():
    """Its lone bunch sits at +109 ps after a relaxation, and at -8 ps after a rise of the current."""
    assert "overstretched" in equilibrium(random_train(158)[0]).branch


def test_a_single_well_has_nothing_to_say():
    assert [equilibrium(machine).branch for machine in (petra4(), maxiv(), maxiv(bunches=165))] == [""] * 3


@pytest.mark.parametrize(
    "seed", [*range(1, 9), *(pytest.param(k, marks=pytest.mark.slow) for k in range(9, 60))]
)
def test_a_random_train_solves_the_haissinski_equation(seed):
    machine = random_train(seed)[0]
    open_loops = [replace(station, controller=None) for station in machine.stations.values()]
    state = equilibrium(replace(machine, stations=open_loops))
    # The plain sum is of second order: (1/9 of an rms length)²/12 of a potential of a few units.
    assert haissinski_mismatch(state, seed % machine.fill.bunches) < 0.01


@pytest.mark.parametrize("bunches", [176, 165])
def test_a_step_that_gmres_cannot_solve_is_not_taken(monkeypatch, bunches):
    """The step that it gives is right, so only its report of failure can end the search."""
    gmres = scipy.sparse.linalg.lgmres
    monkeypatch.setattr(scipy.sparse.linalg, "lgmres", lambda *given, **named: (gmres(*given, **named)[0], 1))
    # No other test has this detuning, so the cache has no answer.
    with pytest.raises(NoEquilibrium, match="No equilibrium was found"):
        equilibrium(maxiv(detuning=123.4e3, bunches=bunches))
