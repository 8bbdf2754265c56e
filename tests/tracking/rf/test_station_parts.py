"""Theory and tracking of stations that are split, renamed or rewired, and the balance of their powers."""

import cmath
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from drawn_stations import (
    SPEAR3,
    SPEAR3_LUMPED,
    SPEAR3_SET_POINT,
    WIRINGS,
    run_with_every_part,
    shared_generator,
    spear3,
    spear3_drawn,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from small_machines import BUCKET, CAVITY, LENGTH, OMEGA_S, RING, VOLTAGE

from ringloop.blocks import PID, Delay, Generator
from ringloop.systems import (
    Fill,
    Kick,
    Machine,
    OpenLoop,
    Ramp,
    SpectralLine,
    Station,
    Trip,
    clipping_limits,
    equilibrium,
    load_run,
    modes,
    noise_budget,
    petra4,
    scan,
    tolerances,
    track,
    with_gap_feedforward,
)

POWERS = ("generator_power", "reflected_power", "wall_power", "beam_power")
PHASE, SAMPLE = math.acos(RING.energy_loss / VOLTAGE), 2 * BUCKET
FILLS = st.sampled_from([Fill.uniform(RING, 16, 0.15), Fill.train(RING, 12, 0.1, 2)])
ERRORS = st.builds(cmath.rect, st.floats(0.95, 1.05), st.floats(-0.1, 0.1))
CAVITIES = st.builds(
    lambda share, coupling, detuning: replace(
        CAVITY, shunt_impedance=share * 2e6, coupling=coupling, detuning=detuning
    ),
    st.floats(0.5, 1),
    st.floats(1.5, 4),
    st.floats(-15e3, -5e3),
)
LOOPS = st.builds(lambda kp, ki: PID(kp, ki) * Delay(4 * SAMPLE), st.floats(1, 4), st.sampled_from([0, 3e4]))


def in_parts(station, shares):
    """`station` as several, each with its share of the voltage and of the shunt impedance."""
    return [
        replace(
            station,
            name=f"{station.name} {k}",
            voltage=share * station.voltage,
            cavity=replace(station.cavity, shunt_impedance=share * station.cavity.shunt_impedance),
        )
        for k, share in enumerate(shares)
    ]


def theory(machine):
    state = equilibrium(machine)
    totals = [sum(getattr(point, name) for point in state.stations.values()) for name in POWERS]
    return totals, state.centroid / LENGTH, np.sort(modes(machine, "rigid").growth_rate)


def tracked(machine):
    run = track(machine, 100, 1, events=[Kick(0, 1, 0.1 * LENGTH)])
    return [run[name].sum("station").values for name in POWERS], run.centroid.values / LENGTH


def assert_alike(found, expected):
    for values, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(values, reference, rtol=1e-4, atol=1e-5 * np.abs(reference).max())


def same_machines(fill, cavity, loop, share, wiring):
    """A lumped station; and the same as two stations, and as two cavities in a diagram."""
    lumped = Station("main", cavity, VOLTAGE, PHASE, loop, sample_time=SAMPLE)
    parts = in_parts(lumped, [share, 1 - share])
    diagram = shared_generator(
        [part.cavity for part in parts], loop, wiring=wiring, names=["tuner", "generator"]
    )
    drawn = Station.from_diagram("main", diagram, VOLTAGE, PHASE, SAMPLE)
    return [Machine(RING, fill, stations) for stations in ([lumped], parts, [drawn])]


@settings(max_examples=3)
@given(FILLS, CAVITIES, LOOPS, st.floats(0.1, 0.9), st.sampled_from(WIRINGS))
def test_splitting_renaming_and_rewiring_change_nothing_in_theory(fill, cavity, loop, share, wiring):
    lumped, *others = map(theory, same_machines(fill, cavity, loop, share, wiring))
    for other in others:
        assert_alike(other, lumped)


@pytest.mark.slow
@given(FILLS, CAVITIES, LOOPS, st.floats(0.1, 0.9), st.sampled_from(WIRINGS))
def test_splitting_renaming_and_rewiring_change_nothing_in_tracking(fill, cavity, loop, share, wiring):
    lumped, *others = map(tracked, same_machines(fill, cavity, loop, share, wiring))
    for other in others:
        assert_alike(other, lumped)


def unequal(fill, members, loop, wiring="plain", sample_time=SAMPLE):
    cavities, pickups, drives = map(list, zip(*members, strict=True))
    diagram = shared_generator(cavities, loop, pickups, drives, wiring)
    return Machine(RING, fill, [Station.from_diagram("main", diagram, VOLTAGE, PHASE, sample_time)])


MEMBERS = st.lists(st.tuples(CAVITIES, ERRORS, ERRORS), min_size=2, max_size=3)


@settings(max_examples=15)
@given(FILLS, MEMBERS, LOOPS, st.sampled_from(WIRINGS), st.sampled_from([SAMPLE, None]))
def test_each_cavity_balances_its_powers_in_theory(fill, members, loop, wiring, sample_time):
    state, plain = (equilibrium(unequal(fill, members, loop, way, sample_time)) for way in (wiring, "plain"))
    total = state.stations["main"]
    for point in (total, *total.cavities):
        assert point.generator_power == approx(point.reflected_power + point.wall_power + point.beam_power)
    # The beam takes what it radiates, which no formula for the cavities knows of.
    assert total.beam_power == approx(fill.current * RING.energy_loss, rel=2e-3)
    reading = sum(
        pickup * point.voltage for (_, pickup, _), point in zip(members, total.cavities, strict=True)
    )
    assert reading == approx(cmath.rect(VOLTAGE, PHASE))
    assert state.centroid == approx(plain.centroid, abs=1e-6 * LENGTH)


@pytest.mark.slow
@given(FILLS, MEMBERS, LOOPS)
def test_each_cavity_balances_its_powers_in_tracking_and_meets_theory(fill, members, loop):
    machine = unequal(fill, members, loop)
    run, state = track(machine, 20, 1).isel(turn=-1), equilibrium(machine)
    forward, reflected, wall, beam = (run[f"cavity_{name}"].values for name in POWERS)
    assert forward == approx(reflected + wall + beam, rel=1e-3)
    points = state.stations["main"].cavities
    assert run.cavity_voltage.values == approx([abs(point.voltage) for point in points], rel=1e-3)
    for name in POWERS:
        expected = [getattr(point, name) for point in points]
        assert run[f"cavity_{name}"].values == approx(expected, abs=2e-3 * forward.max())
        assert run[name].item() == approx(run[f"cavity_{name}"].sum().item())
    assert run.centroid.values == approx(state.centroid, abs=0.01 * LENGTH)


@pytest.mark.slow
def test_four_cavities_and_a_pickup_error_in_tracking():
    run = track(spear3(spear3_drawn()), 10, 1).isel(turn=-1, station=0)
    lumped = track(spear3(Station("main", SPEAR3_LUMPED, *SPEAR3_SET_POINT, PID(2) * Delay(1e-7))), 10, 1)
    for name in POWERS:
        assert run[name] == approx(lumped[name][-1].item(), rel=1e-6)
    assert (run.generator_power, run.reflected_power) == approx((828e3, 11e3), abs=1e3)
    assert list(run.cavity.values) == [f"main.{name}" for name in "abcd"]
    misread = track(spear3(spear3_drawn(PID(2, 1e3), pickups=[1.02, 1, 1, 1])), 10, 1)
    assert misread.voltage.values == approx(2.85e6 / 1.005, rel=1e-5)


def spear3_tuned():
    cavity = replace(SPEAR3_LUMPED, detuning=-7.2e3)
    time = SPEAR3.revolution_period / 12
    return spear3(Station("main", cavity, *SPEAR3_SET_POINT, PID(2, 1e3), None, time, tuner=PID(0, 2e7)), 0.1)


@pytest.mark.slow
def test_a_tuner_is_no_generator():
    events = [Ramp(0, "current", 0.5, 10_000), OpenLoop(50_000, "main")]
    run = track(spear3_tuned(), 50_100, 1, events=events, record_every=100).isel(station=0)
    for turn in (50_000, 50_100):
        settled = run.sel(turn=turn)
        assert (settled.generator_power, settled.reflected_power) == approx((828e3, 11e3), abs=1e3)


@pytest.mark.slow
def test_a_tripped_cavity_keeps_the_detuning_of_its_tuner():
    machine = spear3_tuned()
    holding = Station.ideal("holding", SPEAR3.rf_frequency, 30e6, math.pi / 2)
    machine = replace(machine, stations=[*machine.stations.values(), holding])
    events = [Ramp(0, "current", 0.5, 10_000), Trip(40_000, "main")]
    run = track(machine, 60_000, 1, events=events, record_every=1000).sel(station="main")
    before, after = run.sel(turn=40_000), run.sel(turn=60_000)
    beam_phase = -2 * np.pi * SPEAR3.rf_frequency * before.centroid.mean().item()
    start = equilibrium(machine).stations["main"]
    # R_L I_g / V = 1 - i tan ψ - R_L I_b / V keeps its angle.
    loading = (
        SPEAR3_LUMPED.loaded_impedance
        * cmath.rect(1, beam_phase - before.phase.item())
        / before.voltage.item()
    )
    angle = cmath.phase(start.generator_current / start.voltage)
    tangent = loading.imag - math.tan(angle) * (1 + loading.real)
    assert after.voltage == approx(SPEAR3_LUMPED.loaded_impedance / math.hypot(1, tangent), rel=5e-3)


@pytest.mark.slow
def test_a_tuner_that_is_drawn_by_hand_follows_a_scan():
    machine = spear3_tuned()
    own = machine.stations["main"]
    drawn = replace(machine, stations=[Station.from_diagram("main", own.diagram, own.voltage, own.phase)])

    def reflected(machine):
        return {"reflected": equilibrium(machine).stations["main"].reflected_power}

    for each in (machine, drawn):
        assert scan(each, {"current": [0.5]}, reflected, workers=1).reflected.item() == approx(11e3, abs=600)


@pytest.mark.slow
def test_the_detuning_of_a_cavity_drifts_whatever_it_is_called():
    loop = PID(2) * Delay(1e-7)
    drawn = Station.from_diagram(
        "main", shared_generator([SPEAR3_LUMPED], loop, names="c"), *SPEAR3_SET_POINT
    )
    standard = Station("main", SPEAR3_LUMPED, *SPEAR3_SET_POINT, loop)
    found = [
        tolerances(spear3(s), drifts="detuning", model="rigid", workers=1)
        for s in (standard, drawn, spear3_drawn())
    ]
    edges = [[edge.drift for edge in each["main", "detuning"]] for each in found]
    assert edges[1] == approx(edges[0]) == edges[2] and np.isfinite(edges[0]).any()


@pytest.mark.slow
@pytest.mark.parametrize("place", ["generator_phase", "pickup_phase", "pickup_amplitude", "detuning"])
def test_noise_enters_each_cavity_along_a_train(place):
    sources = {
        f"main_{place}": SpectralLine(0.7 * OMEGA_S / (2 * np.pi), 30 if place == "detuning" else 1e-3)
    }
    loop, fill = PID(3) * Delay(4 * SAMPLE), Fill.train(RING, 8, 0.15, 2)
    lumped, _, drawn = same_machines(fill, CAVITY, loop, 0.3, "summed")
    expected = noise_budget(lumped, sources, model="rigid").total_arrival_time.item()
    assert noise_budget(drawn, sources, model="rigid").total_arrival_time.item() == approx(expected, rel=1e-4)
    runs = [track(machine, 300, 1, sources=sources).centroid for machine in (lumped, drawn)]
    np.testing.assert_allclose(*runs, atol=1e-4 * expected)


@pytest.mark.parametrize("bandwidth", [None, 5e6])
def test_gap_tables_keep_the_limit_of_a_drawn_generator(bandwidth):
    cavities = [replace(CAVITY, shunt_impedance=1.7e6, detuning=detuning) for detuning in (-8e3, -12e3)]
    generator = Generator(CAVITY.loaded_impedance, bandwidth=bandwidth, limit=0.86)
    diagram = shared_generator(
        cavities, PID(3) * Delay(4 * SAMPLE), [1.03, 1], [1, 0.9j**0.1], generator=generator
    )
    station = Station.from_diagram("main", diagram, VOLTAGE, PHASE, SAMPLE)
    machine = Machine(RING, Fill.train(RING, 12, 0.2, 2), [station])
    before, after = equilibrium(machine), equilibrium(with_gap_feedforward(machine, "main", "voltage"))
    assert np.ptp(after.centroid) < 0.8 * np.ptp(before.centroid)
    # The limit is before the generator's low-pass, which takes a little off the peak.
    assert (0.9 if bandwidth else 0.98) < after.stations["main"].peak_power / station.power_limit < 1
    assert not clipping_limits(after)


@pytest.mark.parametrize("counts", [(6, 1), pytest.param((24, 24), marks=pytest.mark.slow)])
def test_petra_iv_in_many_stations_is_the_lumped_machine(counts):
    lumped = petra4()
    stations = [
        in_parts(station, [1 / n] * n) for station, n in zip(lumped.stations.values(), counts, strict=True)
    ]
    split = replace(lumped, stations=sum(stations, []))
    first, second = equilibrium(lumped), equilibrium(split)
    assert (second.bunch_length[0], second.touschek_ratio) == approx(
        (first.bunch_length[0], first.touschek_ratio)
    )
    assert second.centroid[0] == approx(first.centroid[0], abs=1e-6 * first.bunch_length[0])
    assert counts[0] * second.stations["main 0"].generator_power == approx(
        first.stations["main"].generator_power
    )
    if counts[1] > 1:
        expected, found = modes(lumped), modes(split)
        assert found.verdict == expected.verdict
        assert found.growth_rate == approx(expected.growth_rate, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["parts-checkpoint-v2", "parts-checkpoint-v3"])
def test_a_stored_run_with_every_part_resumes(stored, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "data" / stored, tmp_path / "run")
    old = load_run(tmp_path / "run")
    resumed, whole = run_with_every_part(tmp_path / "run", 30, resume=True), run_with_every_part(None, 30)
    xr.testing.assert_equal(
        resumed[list(old)].isel(turn=slice(3)).drop_dims("cavity", errors="ignore"),
        old.drop_dims("cavity", errors="ignore"),
    )
    np.testing.assert_allclose(resumed.centroid, whole.centroid, atol=1e-6 * LENGTH)
    np.testing.assert_allclose(resumed.generator_power[3:], whole.generator_power[3:], rtol=1e-5)
    assert ("cavity_voltage" in resumed) == ("cavity_voltage" in old)
