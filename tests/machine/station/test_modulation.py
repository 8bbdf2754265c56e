"""A station's damper and tables, in the diagram, the modes and tracking."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from reference_machines import main_station
from small_machines import BUCKET, CAVITY, OMEGA_S, TURN, VOLTAGE, regulated
from small_machines import RING as QUICK_RING

from ringloop.blocks import PID, AmplitudePhaseLoop, Cavity, Delay, LowPass, TransferFunction
from ringloop.systems import (
    Diagram,
    Fill,
    Kick,
    Machine,
    Station,
    Step,
    dc_robinson,
    equilibrium,
    grow_damp,
    machine_diagram,
    modes,
    parameter,
    stability,
    track,
    with_parameters,
    write_elegant,
)
from ringloop.systems.machine.description import describe

RING = replace(QUICK_RING, damping_time=3000 * TURN)
LOOP = {"controller": PID(1) * Delay(4 * BUCKET), "sample_time": 2 * BUCKET}
SLOPE = TransferFunction([-0.1 / OMEGA_S, 0], [1 / (5 * OMEGA_S), 1])
EVEN = Fill.uniform(RING, 4, 0.1)
HYBRID = Fill(np.bincount([0, 2, 4, 21], [0.02, 0.02, 0.02, 0.04], 32))


def machine(fill=EVEN, detuning=5e3, ring=RING, **parts):
    """A cavity that is tuned to drive mode 0."""
    station = main_station(ring, VOLTAGE, replace(CAVITY, detuning=detuning))
    return Machine(ring, fill, [replace(station, **parts)])


def custom(with_set_point=True, **options):
    diagram = (
        Diagram().add("cavity", CAVITY).add("loop", PID(3) * Delay(4 * BUCKET) / CAVITY.loaded_impedance)
    )
    diagram.connect("cavity", "loop", gain=-1).connect("loop", "cavity")
    diagram.input("beam_current", to="cavity").output("voltage", of="cavity")
    if with_set_point:
        diagram.input("set_point", to="loop")
    return Station.from_diagram("main", diagram, VOLTAGE, main_station(RING, VOLTAGE).phase, **options)


@pytest.mark.parametrize("current", [0, 1e-3])
@pytest.mark.parametrize("slip", [1, -1])
def test_a_stiff_loop_gives_the_rate_of_the_damped_oscillator(current, slip):
    """With θ = -k dφ/dt in d²φ/dt² = -ω² (φ - θ), the damper adds the rate k ω²/2."""
    ring, k = replace(RING, momentum_compaction=slip * RING.momentum_compaction), 0.02 / OMEGA_S
    damper = PID(0, 0, -k, 3e5) * LowPass(3e5)
    damped = machine(Fill.uniform(ring, 32, current), 0, ring, controller=PID(300), damper=damper)
    added = -modes(damped, "rigid").growth_rate[0] - 1 / ring.damping_time
    # The loop passes 300/301, and the bunch's form factor squared is 0.9997.
    assert added == approx(k * OMEGA_S**2 / 2, rel=0.01)


def test_the_diagram_of_the_machine_is_closed_through_the_damper():
    bare, damped = machine(), machine(damper=SLOPE)
    assert stability(machine_diagram(bare, "rigid")).verdict == "unstable"
    assert stability(machine_diagram(damped, "rigid")).stable
    # Mode 0's root is a pole of the answer to a kick: two points beside it give 1/(s - root).
    found = modes(damped, "rigid")
    near = found.frequency[0] + np.array([-50, 50])
    a, b = 1 / machine_diagram(damped, "rigid").transfer("kick", "beam_phase").real_response(near)
    root = 2j * np.pi * (near[0] * b - near[1] * a) / (b - a)
    assert root.real == approx(found.growth_rate[0], rel=0.02)


def test_a_damper_with_gain_at_dc_leaves_the_equilibrium():
    bare, damped = regulated(), regulated(damper=0.5)
    assert equilibrium(damped).centroid == approx(equilibrium(bare).centroid, abs=1e-17)
    assert equilibrium(damped).stations["main"].peak_power == approx(
        equilibrium(bare).stations["main"].peak_power
    )


@pytest.mark.parametrize(("gain", "stable"), [(1.5, True), (3, False)])
def test_a_voltage_that_outruns_the_beam_fails_the_static_test(gain, stable):
    """With kp = 1 the voltage takes about half of the set point's phase."""
    damped = machine(damper=gain, **LOOP)
    assert dc_robinson(damped).stable == stable
    assert (modes(damped, "rigid").frequency[0] > 0) == stable


def test_a_narrow_damper_on_a_far_line_is_seen():
    ring = replace(RING, harmonic_number=3200, circumference=100 * RING.circumference, damping_time=0.1)
    centre = 2j * math.pi * ring.revolution_frequency
    narrow = TransferFunction([1], [1 / abs(centre) * 30, 1 - 30j * 301]) ** 3
    fill = Fill.uniform(ring, 800, 1e-4)
    rates = [modes(machine(fill, 0, ring, damper=gain * narrow), "point").growth_rate for gain in (0, 100)]
    assert abs(modes(machine(fill, 0, ring), "point").mode[abs(rates[1] - rates[0]).argmax()]) == 301


def test_a_continuous_damper_with_no_filter_is_undecided():
    found = modes(machine(detuning=-5e3, damper=PID(0, 0, -0.01 / OMEGA_S)), "rigid")
    assert found.verdict == "undecided" and "Give it a LowPass" in found.reason


def test_a_damper_that_is_unstable_by_itself_is_named():
    assert modes(machine(damper=TransferFunction([10], [1, -100]), **LOOP), "rigid").unstable_stations == (
        "main",
    )


def test_the_dampers_numbers_need_its_name():
    damped = machine(damper=PID(0.1) * Delay(TURN), **LOOP)
    assert list(parameter(damped, "kp")) == ["main.controller.pid.kp"]
    assert with_parameters(damped, {"damper.kp": 0.3, "damper.delay": 2 * TURN}) == machine(
        damper=PID(0.3) * Delay(2 * TURN), **LOOP
    )


def test_a_station_without_these_parts_is_described_as_before():
    assert not any(word in describe(machine(**LOOP)) for word in ("damper", "table"))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: replace(main_station(RING, VOLTAGE), damper=1), "is ideal"),
        (lambda: replace(Station.passive("p", CAVITY), drive_table=[1, -1]), "is passive"),
        (lambda: custom(False, damper=1), "input for the set point"),
        (lambda: machine(set_point_table=[1, -1]), "needs a controller"),
        (lambda: machine(set_point_table=[1e3, 0], **LOOP), "has a mean of"),
        (lambda: machine(drive_table=[1, math.nan]), "drive_table"),
    ],
)
def test_a_part_with_nothing_to_act_on_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("part", [{"damper": 1}, {"drive_table": [1, -1]}], ids=["damper", "drive_table"])
def test_elegant_is_not_given_half_a_station(part, tmp_path):
    with pytest.raises(ValueError, match=next(iter(part))):
        write_elegant(machine(**part), tmp_path, 10, 10)


HARMONIC = Station("h", Cavity(3 * RING.rf_frequency, 1e6, 20_000, 2, 20e3), 80e3, -math.pi / 2, **LOOP)
TRACKED = {
    "no controller": lambda: machine(damper=SLOPE),
    "gain at DC in a hybrid fill": lambda: machine(HYBRID, damper=0.3 * Delay(40 * TURN), **LOOP),
    "odd samples": lambda: machine(damper=SLOPE, controller=PID(3), sample_time=2.3 * BUCKET),
    "slow samples": lambda: machine(damper=SLOPE, controller=PID(3), sample_time=3 * TURN),
    "polar": lambda: machine(damper=SLOPE, controller=AmplitudePhaseLoop(3, 5), sample_time=2 * BUCKET),
    "tuner": lambda: machine(damper=SLOPE, tuner=PID(0, 1e6), **LOOP),
    "custom": lambda: Machine(RING, EVEN, [custom(sample_time=2 * BUCKET, damper=SLOPE)]),
    "harmonic": lambda: Machine(RING, EVEN, [main_station(RING, VOLTAGE), replace(HARMONIC, damper=-SLOPE)]),
    "wrong sign at no current": lambda: machine(Fill.uniform(RING, 4, 0), -5e3, damper=-3 * SLOPE, **LOOP),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACKED)
def test_tracking_finds_the_root_that_theory_does(name):
    damped = TRACKED[name]()
    bare = replace(damped, stations=[replace(station, damper=None) for station in damped.stations.values()])
    without, expected = (modes(each, "rigid").growth_rate[0] for each in (bare, damped))
    assert abs(expected - without) > 100
    assert grow_damp(damped, 0, 1, turns=3000).growth_rate - without == approx(expected - without, rel=0.01)


@pytest.mark.slow
def test_in_tracking_the_transient_of_a_gap_does_not_reach_the_damper():
    bare, damped = (track(m, 600, 1).centroid[-1].values for m in (regulated(), regulated(damper=0.5)))
    assert damped == approx(bare, abs=1e-4 * np.ptp(bare))


@pytest.mark.slow
def test_the_dampers_gain_holds_when_the_current_changes():
    low, high = (machine(Fill.uniform(RING, 4, current), damper=SLOPE, **LOOP) for current in (2e-4, 1e-3))
    run = track(low, 3000, 1, events=[Step(0, "current", 1e-3), Kick(1, 0, 2e-12)], record_every=5)
    motion = run.centroid.values.mean(axis=1)[100:]  # The cavity's own root has then decayed by exp(-10).
    # A decaying sine obeys x[n + 1] = a x[n] - r² x[n - 1] + c.
    rows = np.column_stack([motion[1:-1], motion[:-2], np.full(motion.size - 2, 1e-12)])
    rate = math.log(-np.linalg.lstsq(rows, motion[2:])[0][1]) / (10 * TURN)
    assert rate == approx(modes(high, "rigid").growth_rate[0], rel=0.01)


@pytest.mark.slow
def test_a_run_with_a_damper_and_tables_resumes_exactly(tmp_path):
    damped = machine(HYBRID, damper=SLOPE, drive_table=[1e4, -1e4], controller=PID(1), sample_time=BUCKET * 4)
    whole = track(damped, 200, 50, record_every=10)
    track(damped, 90, 50, record_every=10, out=tmp_path)
    resumed = track(damped, 200, 50, record_every=10, out=tmp_path, resume=True)
    assert np.array_equal(resumed.centroid, whole.centroid)
