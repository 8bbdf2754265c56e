"""Tracking of vector sums, klystrons, mechanical modes and cavities of several modes, against theory."""

import math
from dataclasses import replace

import numpy as np
import pytest
from built_plants import (
    LUMPED,
    PAIR,
    RF,
    SET_POINT,
    SUPERCONDUCTING,
    drawn_ares,
    every_plant,
    klystron,
    on_ring,
)
from pytest import approx

from ringloop.blocks import PID, Delay, Generator, MechanicalMode, RingloopWarning, TunedCavity, VectorSum
from ringloop.systems import (
    Ramp,
    SpectralLine,
    Station,
    Step,
    Trip,
    equilibrium,
    grow_damp,
    modes,
    noise_budget,
    operating_point,
    split_station,
    track,
    with_gap_feedforward,
    with_parameters,
)
from ringloop.systems.design.tuners import follow_tuners

pytestmark = pytest.mark.slow

SAMPLE = 8 / RF
SMALL = {"sample_time": SAMPLE, "bunches": 14, "spread": 8e-4}
LOOP, PLANTS = PID(3) * Delay(40 * SAMPLE), every_plant()
POWERS = ("generator_power", "reflected_power", "wall_power", "beam_power")


def rigid(machine, turns, **options):
    return track(machine, turns, 1, progress=False, **options)


def late_mean(run):
    """The records' means over the last half of a run, in which the beam still swings about its new place."""
    return run.isel(turn=slice(run.turn.size // 2, None)).mean("turn")


@pytest.mark.parametrize("name", [*PLANTS, "drawn", "drawn without ports"])
def test_voltages_and_powers_are_those_of_the_equilibrium_with_a_gap(name):
    machines = every_plant(train=12)
    for label, ports in (("drawn", ("set_point", "bias")), ("drawn without ports", ())):
        machines[label] = replace(machines["coupled"], stations=[drawn_ares(ports, sample_time=SAMPLE)])
    point, last = equilibrium(machines[name]).stations["main"], rigid(machines[name], 50).isel(turn=-1)
    tolerance = 2e-3 * point.generator_power
    assert last.voltage.item() == approx(abs(point.voltage), rel=1e-3)
    found = [last[power].item() for power in POWERS]
    assert found == approx([getattr(point, power) for power in POWERS], abs=tolerance)
    assert found[0] == approx(sum(found[1:]), abs=tolerance / 4)
    if len(point.cavities) > 1:
        assert last.cavity_voltage.values == approx(
            [abs(c.voltage) for c in point.cavities], rel=2e-3, abs=2e3
        )
        assert last.cavity_wall_power.values == approx([c.wall_power for c in point.cavities], abs=tolerance)


@pytest.mark.parametrize(
    "machine",
    [
        on_ring(VectorSum(PAIR), LOOP, **SMALL),
        on_ring(VectorSum(PAIR, pickup=[1.05 * np.exp(0.1j), 0.95]), LOOP, **SMALL),
        PLANTS["klystron"],
        on_ring(VectorSum([SUPERCONDUCTING] * 2), PID(20) * Delay(62 * SAMPLE), 0.05, **SMALL),
    ],
)
def test_grow_damp_finds_the_rate_of_the_reference_stations(machine):
    expected = modes(machine, "rigid").growth_rate[0]
    if expected < 0:
        assert grow_damp(machine, 0, 1).growth_rate == approx(expected, rel=0.02)
        return
    # The beam does not meet the motion in which equal cavities differ, so one of them gets a push.
    run = rigid(machine, 30_000, record_every=20, sources={"main_piezo1": SpectralLine(3e3, 1e-3)})
    difference = run.cavity_voltage.diff("cavity").values.ravel()
    early, late = (np.ptp(difference[first : first + 220]) for first in (700, 1240))
    assert math.log(late / early) / (540 * 20 * machine.ring.revolution_period) == approx(expected, rel=0.05)


@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_cavity_starts_to_oscillate_at_the_threshold_of_the_closed_form(factor):
    from scipy.optimize import brentq

    cavity, mode = replace(SUPERCONDUCTING.cavity, coupling=2e4, detuning=-8e3), MechanicalMode(4e3, 5, 1e-9)
    omega, decay, offset = 2 * np.pi * mode.frequency, -cavity.pole.real, cavity.pole.imag

    def rate(voltage):
        polynomial = np.polymul([1, omega / mode.q, omega**2], [1, 2 * decay, decay**2 + offset**2])
        return np.roots(
            np.polysub(polynomial, [4 * np.pi * mode.lorentz * voltage**2 * offset * omega**2])
        ).real.max()

    voltage = factor * brentq(rate, 1e5, 1e7)
    station = Station("s", TunedCavity(cavity, [mode]), voltage, math.pi / 2, sample_time=SAMPLE)
    machine = replace(
        on_ring(LUMPED, current=1e-9, bunches=1, spread=8e-4),
        stations=[Station.ideal("rf", RF, *SET_POINT), station],
    )
    run = rigid(machine, 8000, record_every=5, events=[Step(10, "s.detuning", -8001)])
    early, late = (np.ptp(run.voltage.sel(station="s").values[first : first + 60]) for first in (400, 1500))
    assert math.log(late / early) / (1100 * 5 * machine.ring.revolution_period) == approx(
        rate(voltage), rel=0.05
    )


def test_lorentz_detuning_goes_when_the_field_does():
    mode = MechanicalMode(2e4, 0.7, 2e-9)
    cavity = replace(SUPERCONDUCTING.cavity, coupling=5e4, detuning=-30e3)
    station = Station(
        "s", TunedCavity(cavity, [mode]), 2e6, math.pi / 2, PID(5), sample_time=SAMPLE, tuner=PID(10)
    )
    machine = replace(
        on_ring(LUMPED, current=1e-3, **SMALL), stations=[Station.ideal("rf", RF, *SET_POINT), station]
    )
    last = late_mean(rigid(machine, 2000, events=[Trip(10, "s")])).sel(station="s")
    assert last.voltage.item() == approx(2e-3 * abs(replace(cavity, detuning=-22e3).response(0)), rel=0.01)


def test_a_cavity_is_parked_by_an_event():
    machine = on_ring(
        VectorSum([replace(PAIR[0], detuning=-40e3)] * 2), LOOP / 3 + PID(0, 1e4), 0.02, **SMALL
    )
    events = [Ramp(10, "main.cavity2.detuning", -500e3, 300)]
    last = late_mean(rigid(machine, 8000, events=events))
    parked = equilibrium(with_parameters(machine, {"main.cavity2.detuning": -500e3})).stations["main"]
    assert last.cavity_voltage.values == approx([abs(c.voltage) for c in parked.cavities], rel=2e-3)
    assert last.cavity_reflected_power.values == approx(
        [c.reflected_power for c in parked.cavities], rel=5e-3
    )


def test_each_tuner_holds_the_angle_of_its_own_cavity():
    machine = on_ring(VectorSum(PAIR), LOOP + PID(0, 1e5), 0.2, tuner=PID(0, 3e7), **SMALL)
    last = rigid(machine, 20_000, events=[Ramp(10, "current", 0.1, 2000)]).isel(turn=-1)
    followed = follow_tuners(machine, with_parameters(machine, {"current": 0.1}))
    before, after = (operating_point(each)["main"].cavities for each in (machine, followed))
    angles = [[np.angle(c.generator_current / c.voltage) for c in each] for each in (before, after)]
    assert angles[1] == approx(angles[0], abs=1e-3)
    assert last.cavity_voltage.values == approx([abs(c.voltage) for c in after], rel=5e-3)
    assert last.generator_power.item() == approx(sum(c.generator_power for c in after), rel=5e-3)


def test_after_a_trip_the_others_make_up_the_loss():
    machine = split_station(on_ring(LUMPED, LOOP + PID(0, 1e5), 0.1, **SMALL), "main", {"one": 1, "rest": 7})
    last = late_mean(rigid(machine, 20_000, events=[Trip(10, "one")]))
    idle = Station.passive("one", machine.stations["one"].cavity)
    expected = equilibrium(replace(machine, stations=[idle, machine.stations["rest"]])).stations
    assert last.voltage.values == approx([abs(point.voltage) for point in expected.values()], rel=2e-3)
    assert last.generator_power.values == approx([0, expected["rest"].generator_power], rel=5e-3)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("mechanical", "main_piezo1"),
        ("vector sum", "main_pickup_phase"),
        ("coupled", "main_detuning"),
        ("passband", "main_generator_phase"),
    ],
)
def test_a_line_of_noise_moves_the_beam_as_the_budget_says(name, source):
    machine, line = PLANTS[name], SpectralLine(2e3, 10 if source[-1] in "1g" else 1e-4)
    expected = float(noise_budget(machine, {source: line}, model="rigid").total_arrival_time)
    run = rigid(machine, 24_000, record_every=10, sources={source: line})
    assert float(run.centroid.mean("bunch")[-558:].std()) / expected == approx(1, rel=0.02)


def test_gap_tables_are_predistorted_for_a_klystron():
    generator = Generator(LUMPED.loaded_impedance, curve=klystron(1.1))
    machine = on_ring(
        LUMPED, PID(0.1, 3e3), generator=generator, train=10, **SMALL | {"sample_time": 32 / RF}
    )
    runs = []
    for each in (machine, replace(machine, stations=[replace(machine.stations["main"], generator=None)])):
        runs.append(rigid(with_gap_feedforward(each, "main", "voltage"), 12_000).isel(turn=-1))
    untabled = np.ptp(equilibrium(machine).centroid)
    assert np.ptp(runs[0].centroid.values) < 0.02 * untabled
    assert runs[0].generator_power.item() == approx(runs[1].generator_power.item(), rel=2e-3)


def test_a_run_says_when_the_drive_leaves_the_curve():
    with pytest.warns(RingloopWarning) as heard:
        rigid(PLANTS["klystron"], 300, events=[Step(10, "current", 1)])
    assert sum("last row" in str(each.message) for each in heard) == 1


def test_a_run_with_mechanical_modes_resumes_where_it_stopped(tmp_path):
    options = {"record_every": 10, "events": [Step(20, "main.voltage", 3.1e6)]}
    whole = rigid(PLANTS["mechanical"], 200, **options)
    rigid(PLANTS["mechanical"], 100, out=tmp_path, **options)
    resumed = rigid(PLANTS["mechanical"], 200, out=tmp_path, resume=True, **options)
    assert resumed.cavity_voltage.values == approx(whole.cavity_voltage.values, rel=1e-12)
