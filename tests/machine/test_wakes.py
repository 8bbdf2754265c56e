"""The one split of a wake: within a bunch, and between bunches."""

import math
from dataclasses import replace

import numpy as np
import pytest
import reference_machines as machines
from pytest import approx
from scipy.special import wofz

from ringloop.blocks import Resonator
from ringloop.systems import Fill, ImpedanceTable, modes, wake_limits
from ringloop.systems.machine.wakes import own_wake, own_wake_integral, ringing_terms

MACHINE = machines.maxiv15_hom_coupled_bunch()
RF = MACHINE.ring.rf_frequency


def decaying_by(e_folds):
    """A resonator that loses this many e-folds in an RF period."""
    return Resonator(3e9, 1e3, math.pi * 3e9 / (e_folds * RF))


@pytest.mark.parametrize("bunches", [1, 32])
def test_a_term_rings_if_it_outlasts_a_bucket_whatever_the_fill(bunches):
    slow, fast = decaying_by(13.9), decaying_by(14.1)
    machine = replace(MACHINE, fill=Fill.uniform(MACHINE.ring, bunches, 0.1), impedances=[fast, slow])
    assert ringing_terms(machine) == slow.wake_terms()


def test_the_terms_of_tables_follow_those_of_resonators():
    """A checkpoint from before tables rang has its states in the leading columns."""
    mode, rows = Resonator(4e8, 2e4, 100), np.linspace(3e8, 5e8, 400)
    machine = replace(MACHINE, impedances=[ImpedanceTable(rows, mode.impedance(rows)), decaying_by(1)])
    expected = decaying_by(1).wake_terms() + mode.wake_terms()
    assert np.array(ringing_terms(machine)) == approx(np.array(expected), rel=1e-3)


def test_a_peak_has_its_whole_wake_within_the_bunch_however_few_its_rows():
    (mode,) = MACHINE.impedances
    rows = mode.frequency * (1 + np.linspace(-3, 3, 25) / mode.q)
    tabulated = replace(MACHINE, impedances=[ImpedanceTable(rows, mode.impedance(rows))])
    expected = own_wake(MACHINE, 1e-11, 50)
    # The 0.1% of a row that the fit leaves runs on as a straight line to zero frequency.
    assert own_wake(tabulated, 1e-11, 50) == approx(expected, abs=0.01 * expected.max())


@pytest.mark.parametrize("frequency", [3e9, 300e9], ids=["resolved", "shorter than a step"])
def test_the_integrated_wake_of_a_gaussian_has_its_closed_form(frequency):
    resonator, length = Resonator(frequency, 1e3, 1), 30e-12
    ((residue, pole),) = resonator.wake_terms()
    tau, step = np.linspace(-8 * length, 8 * length, 65, retstep=True)
    gaussian = np.exp(-((tau / length) ** 2) / 2)
    weights = own_wake_integral(replace(MACHINE, impedances=[resonator]), step, 64)
    found = np.convolve(weights, gaussian / gaussian.sum(), "valid")
    # A resonator has no impedance at zero frequency, so ∫W dt = Re[r exp(pt) / p].
    smoothed = gaussian * wofz(-1j * (pole * length + tau / length) / math.sqrt(2)) / 2
    expected = (residue / pole * smoothed).real
    # The binning errs by (ω step)⁴/30, under 1e-4 of the result; an error of second order would be 1e-3.
    assert found == approx(expected, abs=2e-4 * abs(expected).max())


class Wrapped:
    """An impedance of a user's own class."""

    def __init__(self, part):
        self.impedance, self.binned_wake = part.impedance, part.binned_wake


def test_a_ringing_wake_of_an_unknown_class_is_never_stable():
    assert modes(MACHINE).verdict == "unstable"
    with pytest.warns(UserWarning, match="Wrapped among the impedances"):
        found = modes(replace(MACHINE, impedances=[Wrapped(part) for part in MACHINE.impedances]))
    assert found.verdict == "undecided" and "acts only within a bunch" in found.reason
    assert not wake_limits(replace(MACHINE, impedances=[Wrapped(Resonator(20e9, 1e3, 1))]))
