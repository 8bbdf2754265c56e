"""Tables for a flat voltage and for a flat power."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from reference_machines import main_station
from scipy.optimize import minimize
from small_machines import BUCKET, CAVITY, RING, TURN, VOLTAGE, ideal, regulated

from ringloop.blocks import PID, AmplitudePhaseLoop, Cavity, Delay, Generator, NoSteadyState
from ringloop.systems import (
    Diagram,
    Fill,
    Machine,
    Station,
    clipping_limits,
    equilibrium,
    load_study,
    operating_point,
    petra4,
    track,
    with_gap_feedforward,
    with_parameters,
)
from ringloop.systems.design.gaps.transient import least_squares_in_disks

KLYSTRON = Path(__file__).parents[2] / "dynamics/stationary/studies/clipped_klystron.toml"
LOAD, TRAIN = CAVITY.loaded_impedance, Fill.train(RING, 12, 0.2, 2)
MAIN = replace(
    main_station(RING, VOLTAGE, CAVITY), controller=PID(40) * Delay(4 * BUCKET), sample_time=2 * BUCKET
)


def alone(fill=TRAIN, ring=RING, **changes):
    return Machine(ring, fill, [replace(MAIN, **changes)])


def custom(with_set_point):
    diagram = Diagram().add("cavity", CAVITY).add("cable", Delay(2 * BUCKET)).add("loop", PID(40) / LOAD)
    diagram.connect("cavity", "cable").connect("cable", "loop", gain=-1).connect("loop", "cavity")
    diagram.input("beam_current", to="cavity").output("voltage", of="cavity")
    if with_set_point:
        diagram.input("set_point", to="loop")
    return Machine(RING, TRAIN, [Station.from_diagram("main", diagram, VOLTAGE, MAIN.phase, 2 * BUCKET)])


BELOW = replace(RING, momentum_compaction=-RING.momentum_compaction)
MACHINES = {
    "sampled": alone,
    "continuous": lambda: alone(sample_time=None),
    "no controller": lambda: alone(controller=None),
    "polar": lambda: alone(controller=AmplitudePhaseLoop(PID(30, 1e5), PID(50, 1e5))),
    "slow generator": lambda: alone(generator=Generator(LOAD, 0.3, 5e6)),
    "damper and tuner": lambda: alone(damper=0.2, tuner=PID(0, 1e5)),
    "odd samples": lambda: alone(controller=PID(40), sample_time=TURN / 25),
    "negative slip": lambda: alone(ring=BELOW, phase=-MAIN.phase, cavity=replace(CAVITY, detuning=1e4)),
    "camshaft": lambda: alone(Fill(np.bincount([*range(0, 14, 2), 22], [0.02] * 7 + [0.04], 32))),
    "custom": lambda: custom(True),
    "custom deviation": lambda: custom(False),
}


def spread(machine):
    return np.ptp(equilibrium(machine).centroid)


def flatness(machine):
    point = equilibrium(machine).stations["main"]
    return point.peak_power / point.generator_power - 1


QUICK = ("sampled", "continuous", "no controller", "camshaft", "custom")


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MACHINES]
)
def test_each_goal_is_met_in_the_equilibrium(name):
    machine = MACHINES[name]()
    flat_voltage, flat_power = (with_gap_feedforward(machine, "main", goal) for goal in ("voltage", "power"))
    assert spread(flat_voltage) < spread(machine) / 10
    assert flatness(flat_power) < 1e-3 < flatness(flat_voltage)


def test_a_flat_voltage_takes_the_power_of_a_full_ring_in_the_train_and_of_an_empty_one_in_the_gap():
    power = equilibrium(with_gap_feedforward(alone(), "main", "voltage")).along_turn("main").generator_power
    full, empty = (operating_point(alone(Fill.uniform(RING, 16, i)))["main"] for i in (0.2 * 16 / 12, 0))
    # Those are for point bunches, and these have a form factor of 0.9998.
    assert power[:22].values == approx(full.generator_power, rel=2e-3)
    assert power[24:30].values == approx(empty.generator_power, rel=2e-3)


def test_without_losses_a_flat_power_is_that_of_the_empty_cavity_on_tune():
    """The amplitude is then constant, and the phase runs at the detuning through the gap."""
    ring = replace(RING, energy_loss=1.0)
    cavity = Cavity(ring.rf_frequency, 1e9, 1e7, 500)
    detuning = -0.2 * 100 * ring.rf_frequency / VOLTAGE
    machine = alone(ring=ring, cavity=replace(cavity, detuning=detuning), phase=math.pi / 2)
    state = equilibrium(with_gap_feedforward(machine, "main", "power"))
    assert state.stations["main"].peak_power == approx(VOLTAGE**2 / (8 * 100 * 2e4), rel=5e-3)
    # From the first bunch to the last, 22 buckets, the beam outweighs the detuning by a third.
    assert np.ptp(state.centroid) == approx(abs(detuning) / 3 * 22 * BUCKET / ring.rf_frequency, rel=5e-3)


def test_the_tables_hold_for_another_gain_and_are_replaced_by_a_new_design():
    flat = with_gap_feedforward(alone(), "main", "power")
    assert flatness(with_parameters(flat, {"kp": 80})) < 1e-3 < 0.02 < flatness(alone(controller=PID(80)))
    assert with_gap_feedforward(flat, "main", "voltage") == with_gap_feedforward(alone(), "main", "voltage")


def test_the_tables_repeat_with_the_fill():
    twice = alone(Fill(np.tile(Fill.train(RING, 5, 0.1, 2).currents[:16], 2)))
    assert len(with_gap_feedforward(twice, "main", "voltage").stations["main"].drive_table) == 8
    even = alone(Fill.uniform(RING, 16, 0.2))
    assert with_gap_feedforward(even, "main", "voltage") == even


def test_within_a_limit_the_table_beats_a_share_of_the_full_one():
    none, full = (with_gap_feedforward(alone(), "main", goal) for goal in ("power", "voltage"))
    ends = [machine.stations["main"] for machine in (none, full)]
    halfway = alone(
        **{
            key: sum(np.array(getattr(end, key)) for end in ends) / 2
            for key in ("set_point_table", "drive_table")
        }
    )
    limit = equilibrium(halfway).stations["main"].peak_power
    best = with_gap_feedforward(alone(), "main", "voltage", power_limit=limit, headroom=0)
    assert 0.99 * limit < equilibrium(best).stations["main"].peak_power <= limit
    assert spread(full) < spread(best) < 0.8 * spread(halfway)


def test_the_generators_own_limit_is_kept_with_its_headroom():
    peak = equilibrium(with_gap_feedforward(alone(), "main", "voltage")).along_turn("main").generator_current
    limited = alone(generator=Generator(LOAD, limit=0.92 * float(abs(peak).max())), anti_windup=0.01)
    state = equilibrium(with_gap_feedforward(limited, "main", "voltage", headroom=0.03))
    assert state.stations["main"].peak_power == approx(0.97 * limited.stations["main"].power_limit, rel=2e-3)
    assert clipping_limits(state) == []


@pytest.mark.parametrize("goal", ["voltage", "power"])
def test_a_limit_below_the_flat_power_says_what_is_needed(goal):
    with pytest.raises(NoSteadyState, match=r"needs 76\.\d+ kW, and its limit is 70 kW"):
        with_gap_feedforward(alone(), "main", goal, power_limit=70e3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.3, 10))
def test_the_constrained_least_squares_are_those_of_scipy(seed, size):
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(10, 6)), size * random.normal(size=10)

    def squares(x):
        return np.sum((matrix @ x - target) ** 2)

    disks = {"type": "ineq", "fun": lambda x: 1 - x[::2] ** 2 - x[1::2] ** 2}
    found = least_squares_in_disks(matrix, target)
    assert abs(found).max() <= 1
    assert squares(found.view(float)) == approx(
        minimize(squares, np.zeros(6), constraints=disks).fun, rel=2e-4
    )


@pytest.mark.parametrize(
    ("machine", "arguments", "words"),
    [
        (alone(), ("mian", "power"), "Did you mean 'main'"),
        (alone(), ("main", "flat"), "'voltage', 'power'"),
        (alone(), ([], "power"), "empty"),
        (regulated(), ("harmonic", "power"), "is passive"),
        (ideal(), ("main", "power"), "is ideal"),
        (alone(sample_time=2.3 * BUCKET), ("main", "power"), r"revolution_period / 14"),
    ],
)
def test_bad_arguments_are_named(machine, arguments, words):
    with pytest.raises(ValueError, match=words):
        with_gap_feedforward(machine, *arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sampled", "continuous", "no controller", "polar", "slow generator"])
def test_each_goal_is_met_in_tracking(name):
    machine = MACHINES[name]()
    machines = machine, *(with_gap_feedforward(machine, "main", goal) for goal in ("voltage", "power"))
    bare, flat_voltage, flat_power = (track(each, 900, 1, signals=["main.generator"]) for each in machines)
    assert np.ptp(flat_voltage.centroid[-1].values) < np.ptp(bare.centroid[-1].values) / 20
    power = abs(flat_power["main.generator"].values) ** 2
    assert power.max() < 1.003 * power.mean()


@pytest.mark.slow
def test_a_klystron_that_the_gap_would_clip_keeps_its_beam():
    machine = load_study(KLYSTRON).machine
    assert clipping_limits(equilibrium(machine))
    flat = with_gap_feedforward(machine, "main", "power")
    run = track(flat, 3000, 300, signals=["main.generator"])
    power = abs(run["main.generator"].values) ** 2
    assert not run.lost.any() and power.max() < 1.03 * power.mean()
    assert float(run.generator_power.mean()) == approx(
        equilibrium(flat).stations["main"].peak_power, rel=2e-3
    )


@pytest.mark.slow
def test_a_flat_potential_needs_both_stations_and_may_need_a_steered_current():
    machine = petra4()
    machine = replace(machine, fill=Fill.train(machine.ring, 475, 0.2, 8))
    assert spread(with_gap_feedforward(machine, ["main", "harmonic"], "voltage")) < spread(machine) / 50
    point = equilibrium(with_gap_feedforward(machine, "harmonic", "power")).stations["harmonic"]
    assert point.peak_power < 1.001 * point.generator_power
