"""What the models of a cavity and of a bunch leave out is within the uncertainty of the fastest rate."""

import math
from dataclasses import replace

import pytest
from small_machines import RING, VOLTAGE, ideal, main_station

from ringloop.blocks import Cavity, Resonator
from ringloop.systems import Station, equilibrium, grow_damp, modes, synchrotron_motion


@pytest.mark.filterwarnings("ignore:The cavity of 'wide' is not narrow")
@pytest.mark.parametrize(
    ("q", "lines"),
    [pytest.param(5, lines, marks=pytest.mark.slow) for lines in (0.5, -5)] + [(40, 0), (40, 2.1)],
)
def test_a_wide_cavity_grows_as_its_resonator_does_within_the_uncertainty(q, lines):
    machine, offset = ideal(8, 0.3), lines * RING.revolution_frequency
    station = Station.passive("wide", Cavity(2 * RING.rf_frequency, 1e5, q, 0, offset))
    envelope = modes(replace(machine, stations=[main_station(RING, VOLTAGE), station]))
    exact = modes(replace(machine, impedances=[Resonator(2 * RING.rf_frequency + offset, 1e5, q)]))
    assert envelope.fastest.growth_rate == pytest.approx(exact.fastest.growth_rate, abs=envelope.uncertainty)
    assert envelope.verdict == exact.verdict


@pytest.mark.slow
def test_at_a_high_tune_a_quadrupole_mode_is_tracked_within_the_uncertainty():
    ring = replace(RING, momentum_compaction=50 * RING.momentum_compaction, energy_spread=3e-4)
    machine = replace(ideal(4, 0.1, ring), stations=[main_station(ring, 5e6)])
    state, turn = equilibrium(machine), ring.revolution_frequency
    frequency = synchrotron_motion(state).mean_frequency
    line = 4 * round(1.2 / (8 * math.pi * turn * state.bunch_length[0])) + 1
    narrow = Resonator(line * turn + 2 * frequency, 4e5, 8 * line * turn / frequency)
    found = modes(machine := replace(machine, impedances=[narrow]))
    assert frequency > 0.05 * turn and found.fastest.frequency == pytest.approx(2 * frequency, rel=0.02)
    tracked = grow_damp(machine, found.fastest.mode, 5000)
    assert found.verdict == "unstable"
    assert abs(tracked.growth_rate - found.fastest.growth_rate) < found.uncertainty
