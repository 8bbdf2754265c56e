"""Stations with vector sums, klystrons, mechanical modes and several modes, in theory.

The reference values are those of model-written programs for point bunches, which share no code with ours.
"""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from built_plants import (
    ARES,
    LINE,
    LOOP,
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
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ringloop.blocks import (
    PID,
    Cavity,
    CoupledCavities,
    Delay,
    Generator,
    MechanicalMode,
    NoSteadyState,
    RingloopWarning,
    Saturation,
    TunedCavity,
    VectorSum,
)
from ringloop.systems import (
    Diagram,
    Spectrum,
    Station,
    amplitude_phase_margins,
    check,
    clipping_limits,
    equilibrium,
    margins,
    modes,
    noise_budget,
    operating_point,
    parameter,
    poles,
    split_station,
    stability,
    threshold,
    tune,
    with_gap_feedforward,
    with_parameters,
)
from ringloop.systems.design.tuning.drift import drifted

KLYSTRON = Generator(LUMPED.loaded_impedance, curve=klystron())
PLANTS = every_plant()


def imbalance(point):
    return (point.reflected_power + point.wall_power + point.beam_power) / point.generator_power - 1


@pytest.mark.parametrize(
    ("machine", "voltages", "forward", "reflected", "late", "root"),
    [
        (on_ring(VectorSum(PAIR)), [1929.9e3, 1168.5e3], 319.0e3, [61.4e3, 69.5e3], 0, (-352.0, 8454)),
        (
            on_ring(VectorSum(PAIR, pickup=[cmath.rect(1.05, 0.1), 0.95])),
            *([1930.4e3, 1168.8e3], None, None, 24.9e-12, (-378.5, 8415)),
        ),
        (on_ring(LUMPED, generator=KLYSTRON), [3e6], 551.3e3, None, 0, (-853.6, 7547)),
        (
            on_ring(VectorSum([SUPERCONDUCTING] * 2), PID(20) * Delay(1e-6), 0.05),
            *([1.5e6, 1.5e6], None, None, 0, (126.5, 512.1)),
        ),
    ],
)
def test_stations_meet_a_separate_program(machine, voltages, forward, reflected, late, root):
    state, found = equilibrium(machine), modes(machine, "rigid")
    points = state.stations["main"].cavities
    assert [abs(point.voltage) for point in points] == approx(voltages, rel=2e-4)
    assert forward is None or [point.generator_power for point in points] == approx(
        [forward] * len(points), rel=1e-3
    )
    assert reflected is None or [point.reflected_power for point in points] == approx(reflected, rel=2e-3)
    assert state.centroid == approx(late, abs=0.1e-12)
    assert (found.growth_rate[0], found.frequency[0]) == approx(root, rel=2e-3)


@pytest.mark.parametrize("name", PLANTS)
def test_the_forward_power_goes_to_the_load_the_walls_and_the_beam(name):
    point = operating_point(PLANTS[name])["main"]
    assert abs(imbalance(point)) < 1e-6
    assert point.beam_power == approx(PLANTS[name].fill.current * point.voltage.real)


@pytest.mark.parametrize("name", ["vector sum", "coupled", "passband", "line"])
def test_with_a_gap_the_beam_takes_what_it_radiates(name):
    machine = every_plant(train=11)[name]
    point = equilibrium(machine).stations["main"]
    assert point.beam_power == approx(machine.fill.current * machine.ring.energy_loss, rel=2e-3)
    assert abs(imbalance(point)) < 1e-4 and point.peak_power > point.generator_power


def test_a_cavity_is_parked_by_name():
    machine = on_ring(VectorSum([PAIR[0], TunedCavity(PAIR[0])], pickup=[1, 1.02]))
    assert list(parameter(machine, "main.detuning")) == [f"main.cavity.cavity{k}.detuning" for k in (1, 2)]
    assert parameter(machine, "cavity2.pickup") == {"main.cavity.cavity2.pickup": 1.02}
    parked = with_parameters(
        machine, {"main.cavity2.detuning": -2e6, "cavity2.drive": 0, "cavity2.pickup": 0}
    )
    working, idle = operating_point(parked)["main"].cavities
    assert (working.voltage, idle.generator_power) == approx((cmath.rect(*SET_POINT), 0))
    assert idle.voltage == approx(-0.5 * replace(PAIR[0], detuning=-2e6).response(0))
    assert parked.stations["main"].cavity_labels == ["main.cavity1", "main.cavity2"]


def test_equal_cavities_with_tuners_have_the_loop_of_their_lumped_equivalent():
    half = replace(LUMPED, shunt_impedance=LUMPED.shunt_impedance / 2)
    pair, one = (
        Station("s", c, *SET_POINT, LOOP, tuner=PID(1e4, 1e7)) for c in (VectorSum([half] * 2), LUMPED)
    )
    frequency = np.array([-3e4, 10, 1e3])
    assert pair.impedance(False, -0.5).response(frequency) == approx(
        one.impedance(False, -0.5).response(frequency)
    )
    with pytest.raises(ValueError, match="3 tuners for 2 cavities"):
        replace(pair, tuner=[1, 2, 3])
    with pytest.raises(ValueError, match="TravellingWaveCavity has no tuner"):
        replace(one, cavity=LINE)


def test_a_list_of_tuners_has_the_names_of_one_with_their_numbers():
    machine = PLANTS["tuners"]
    assert parameter(machine, "tuner2.kp") == {"main.tuner.tuner2.pid.kp": 3e3}
    assert list(parameter(machine, "tuner.ki").values()) == [2e6, 0]
    with pytest.raises(ValueError, match="ambiguous"):
        parameter(machine, "kp")


def test_gap_tables_say_that_they_cannot_flatten_several_modes():
    with pytest.warns(RingloopWarning, match="a transient is left"):
        with_gap_feedforward(every_plant(train=13)["coupled"], "main", "voltage")


def test_a_rounded_carrier_is_taken_as_the_harmonic_in_every_cavity():
    rounded = VectorSum([TunedCavity(replace(cavity, frequency=500e6)) for cavity in PAIR])
    assert [cavity.frequency for cavity in on_ring(rounded).stations["main"].cavities] == [RF, RF]


@pytest.mark.parametrize(
    "machine",
    [
        on_ring(
            LUMPED,
            LOOP * Saturation(2e6, 1) + PID(0, 1e3),
            generator=replace(KLYSTRON, limit=0.95),
            train=400,
        ),
        on_ring(LUMPED, generator=Saturation(9e6, 1) / LUMPED.loaded_impedance),
        on_ring(TunedCavity(SUPERCONDUCTING.cavity, [MechanicalMode(400, 50, 1e-9)]), LOOP, 0.05),
        on_ring(VectorSum([PAIR[0]] * 4)),
        on_ring(LINE, LOOP / 10),
        replace(on_ring(ARES), stations=[drawn_ares(controller=LOOP)]),
    ],
)
def test_a_split_station_is_the_same_machine(machine):
    split, whole = split_station(machine, "main", {"one": 1, "rest": 3}), machine.stations["main"]
    point, points, frequency = (
        operating_point(machine)["main"],
        operating_point(split),
        np.array([-3e3, 400, 5e4]),
    )
    for name, share in (("one", 0.25), ("rest", 0.75)):
        part, current = split.stations[name], point.beam_current
        assert (points[name].voltage, points[name].generator_power, part.power_limit or 0) == approx(
            (share * point.voltage, share * point.generator_power, share * (whole.power_limit or 0))
        )
        for response in ("response", "mirror_response"):
            ours, theirs = (
                getattr(each.impedance(False, current), response)(frequency) for each in (part, whole)
            )
            assert ours == approx(share * theirs, rel=1e-5)


def test_counts_must_fit_the_station():
    machine = on_ring(VectorSum(PAIR))
    for counts, message in (
        ({"a": 1, "b": 2}, "add up to 3, and 'main' has 2"),
        ({}, "empty"),
        ({"a": 0}, "count of 'a'"),
    ):
        with pytest.raises(ValueError, match=message):
            split_station(machine, "main", counts)


@pytest.mark.slow
def test_noise_that_is_independent_in_each_cavity_adds_in_power():
    machine, noise = on_ring(LUMPED, bunches=14, spread=8e-4), Spectrum([10, 1e5], [1e-12, 1e-12])
    apart = split_station(machine, "main", dict.fromkeys("abcd", 1))
    expected = noise_budget(apart, {f"{name}_generator_phase": noise for name in "abcd"}).total_arrival_time
    two = split_station(machine, "main", {"one": 1, "rest": 3})
    found = noise_budget(two, {"one_generator_phase": noise, "rest_each_generator_phase": noise})
    common = noise_budget(machine, {"main_generator_phase": noise}).total_arrival_time
    assert [float(found.total_arrival_time / expected), float(common / expected)] == approx([1, 2], rel=1e-3)


@pytest.mark.parametrize("anti_windup", [0, 0.2])
@pytest.mark.parametrize("generator", [KLYSTRON, replace(KLYSTRON, curve=None, limit=1)])
def test_a_generator_whose_peak_is_too_low_is_refused(generator, anti_windup):
    machine = on_ring(LUMPED, PID(3, 1e4), generator=generator, anti_windup=anti_windup)
    assert machine.stations["main"].power_limit == approx(19.8e6 / 28, rel=1e-3)
    assert equilibrium(machine).stations["main"].generator_power == approx(551.3e3, rel=1e-3)
    with pytest.raises(NoSteadyState, match="cannot hold its voltage"):
        equilibrium(with_parameters(machine, {"current": 0.5}))


def test_a_gap_that_asks_for_more_than_the_peak_is_not_stable():
    machine = every_plant(train=10)["klystron"]
    weak = replace(machine.stations["main"], generator=replace(KLYSTRON, curve=klystron(0.884, 201)))
    found = check(replace(machine, stations=[weak]))
    assert not found.stable and "clips" in " ".join(clipping_limits(found.equilibrium))


def test_compression_lowers_the_gain_for_amplitude_more_than_that_for_phase():
    x = np.linspace(0, 2, 100)
    curve = replace(klystron(rows=100), phase=0 * x)
    station = Station("s", replace(LUMPED, detuning=0), 3e6, 0, LOOP, replace(KLYSTRON, curve=curve))
    drive = math.asin(3e6 / 4.4e6 + 0.1)
    linear = margins(replace(station, generator=None).loop()).gain
    found = amplitude_phase_margins(station, beam_current=-0.1)
    expected = linear / math.cos(drive), linear * drive / math.sin(drive)
    assert (found.amplitude.gain, found.phase.gain) == approx(expected, rel=1e-4)
    points, table = check(
        replace(on_ring(LUMPED, current=0.05), stations=[replace(station, phase=1.2)])
    ).equilibrium_tables()[-2:]
    assert float(points.rows[0][2]) < float(points.rows[0][3]) < 1
    assert [row[1] for row in table.rows] == ["amplitude", "phase"]


def lorentz_roots(cavity, mode, voltage):
    """(s² + Ωs/Q + Ω²) ((s + σ)² + Δω²) = 4π K V² Δω Ω²."""
    omega, decay, offset = 2 * np.pi * mode.frequency, -cavity.pole.real, cavity.pole.imag
    polynomial = np.polymul([1, omega / mode.q, omega**2], [1, 2 * decay, decay**2 + offset**2])
    return np.roots(np.polysub(polynomial, [4 * np.pi * mode.lorentz * voltage**2 * offset * omega**2]))


@settings(max_examples=20)
@given(st.floats(1, 1500), st.floats(-600, 600), st.floats(1e5, 3e7), st.floats(100, 2e3))
def test_lorentz_roots_meet_the_closed_form(static, detuning, voltage, frequency):
    cavity, mode = (
        Cavity(1.3e9, 520e10, 1e10, 3337, detuning),
        MechanicalMode(frequency, 40, static / voltage**2),
    )
    station = Station("s", TunedCavity(cavity, [mode]), voltage, 0.3)
    for system in (station.diagram, station.impedance()):
        found = np.array(poles(system))
        for root in lorentz_roots(cavity, mode, voltage):
            assert abs(found - root).min() < 1e-4 * abs(root) + 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(("detuning", "words"), [(-2e3, "an oscillatory"), (2e3, "a monotonic")])
def test_a_ponderomotive_threshold_is_found_and_named(detuning, words):
    from scipy.optimize import brentq

    cavity, mode = replace(SUPERCONDUCTING.cavity, detuning=detuning), MechanicalMode(400, 50, 1e-10)
    rigid = Station.ideal("rf", RF, *SET_POINT)
    ring = on_ring(LUMPED, current=1e-9, bunches=1)
    machine = replace(ring, stations=[rigid, Station("s", TunedCavity(cavity, [mode]), 1e6, math.pi / 2)])
    expected = brentq(lambda voltage: lorentz_roots(cavity, mode, voltage).real.max(), 1e5, 1e7)
    found = threshold(machine, "s.voltage", (1e5, 8e6), model="rigid")
    assert found.value == approx(expected, rel=2e-3) and f"{words} ponderomotive" in found.reason
    assert f"{words} ponderomotive" in check(with_parameters(machine, {"s.voltage": 1.1 * expected})).reason


def test_only_lorentz_force_is_called_ponderomotive():
    pair = VectorSum([SUPERCONDUCTING] * 2)
    assert (
        "oscillatory ponderomotive instability at 512.1 Hz"
        in check(on_ring(pair, PID(20) * Delay(1e-6), 0.05)).reason
    )
    too_fast = check(on_ring(pair, PID(500) * Delay(1e-6), 0.05))
    assert too_fast.verdict == "unstable" and "ponderomotive" not in too_fast.reason


@pytest.mark.parametrize("ports", [("set_point", "bias"), ("bias",), ()])
def test_coupled_cavities_are_passive_however_they_are_drawn_and_sampled(ports):
    station, block = drawn_ares(ports, sample_time=8 / RF), Station("main", ARES, *SET_POINT)
    assert stability(station.impedance(True)).stable
    drawn, built = (operating_point(replace(on_ring(ARES), stations=[s]))["main"] for s in (station, block))
    assert abs(imbalance(drawn)) < 1e-9 and station.cavity.pole == approx(ARES.lumped.pole)
    for name in ("voltage", "generator_power", "reflected_power", "wall_power", "beam_power"):
        assert [getattr(c, name) for c in drawn.cavities] == approx(
            [getattr(c, name) for c in built.cavities]
        )
    storage = station.operating_state(-0.5).nodes[station.netlist.signals["storage"]]
    assert "bias" not in ports or "set_point" not in ports or storage == approx(built.cavities[2].voltage)
    # The circuit's own equations: (1/Z_j) V_j = I_j + Σ Y V_n.
    roots = np.sqrt([c.residue for c in ARES.cavities])
    links = np.diag(1j * np.pi * RF * np.array(ARES.cell_coupling) / (roots[1:] * roots[:-1]), 1)
    admittance = np.diag([1 / c.response(0) for c in ARES.cavities]) - links - links.T
    currents = admittance @ [c.voltage for c in drawn.cavities]
    assert currents == approx([-0.5, 0, drawn.cavities[2].generator_current], abs=1e-7)


def test_a_mode_that_the_beam_does_not_meet_still_takes_its_power():
    # The two ends have one pole and one R/Q, so the mode in which they oppose has no field in the middle.
    cells = [Cavity(RF, 15e6, 9e4, 2), Cavity(RF, 5e6, 3e4, 0, 1e4), Cavity(RF, 5e6, 3e4)]
    point = operating_point(on_ring(CoupledCavities(cells, [1e-4, 1e-4], [0, 1, 0]), None))["main"]
    assert abs(imbalance(point)) < 1e-9
    assert abs(point.cavities[0].voltage - point.cavities[2].voltage) > 1e6


def test_a_tuner_on_one_of_coupled_cavities_moves_all_their_modes():
    def station(storage):
        diagram = drawn_ares().custom.copy().replace("storage", storage)
        if isinstance(storage, TunedCavity):
            diagram.input("motor", to="storage.tuner", value=2e3)
        return Station.from_diagram("main", diagram, *SET_POINT)

    tuned, moved = station(TunedCavity(ARES.cavities[2])), station(replace(ARES.cavities[2], detuning=2e3))
    assert tuned.impedance().response(1e4) == approx(moved.impedance().response(1e4), rel=1e-4)
    points = [operating_point(replace(on_ring(ARES), stations=[each]))["main"] for each in (tuned, moved)]
    assert points[0].generator_power == approx(points[1].generator_power, rel=1e-4)


def test_a_coupling_that_is_not_reciprocal_is_named():
    diagram = Diagram().add("a", LUMPED).add("b", LUMPED).connect("a", "b", 1e-5j).connect("b", "a", 2e-5j)
    with pytest.warns(RingloopWarning, match="powers do not add up"):
        Station.from_diagram("s", diagram.input("beam_current", to="a").output("voltage", of="a"))


def test_a_drawn_passband_mode_is_stepped_exactly():
    mode, time = Cavity(RF, 19.8e6, 29_500, 3.5, -3e6), 64 / RF
    diagram = Diagram().add("loop", PID(0.5)).add("klystron", Generator(LUMPED.loaded_impedance))
    diagram.input("set_point", to="loop").input("bias", to="klystron").connect("loop", "klystron")
    for name, cavity, gain in (("c", LUMPED, -1), ("passband", mode, 1)):
        diagram.add(name, cavity).connect("klystron", name).connect(name, "loop", gain)
    diagram.input("beam_current", to="c").output("voltage", of="c")
    station = Station.from_diagram("main", diagram, *SET_POINT, time)
    # The bilinear map would put the mode at -2.2 MHz.
    assert abs(np.array(poles(station.loop(True))) - np.exp(mode.pole * time)).min() < 1e-9
    assert len(station.cavities) == 1 and station.cavity == LUMPED


@pytest.mark.parametrize("name", PLANTS)
def test_a_drift_of_the_detuning_moves_every_cavity(name):
    before, after = (
        m.stations["main"].cavities for m in (PLANTS[name], drifted(PLANTS[name], "main", "detuning", 500))
    )
    assert [new.detuning - old.detuning for old, new in zip(before, after, strict=True)] == approx(
        [500] * len(before)
    )


@pytest.mark.slow
def test_tune_keeps_a_vector_sum_within_the_peak_of_its_klystron():
    machine = on_ring(VectorSum(PAIR), 3 * LOOP, generator=KLYSTRON, bunches=2, spread=8e-4)
    design = tune(machine, {"main.kp": (1, 9)}, evaluations=10)
    found = check(design.machine)
    assert found.stable and found.equilibrium.stations["main"].peak_power < 19.8e6 / 28
