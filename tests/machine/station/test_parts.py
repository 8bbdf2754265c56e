"""A station's powers, limits and set point come from its parts, however it is drawn."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from drawn_stations import (
    SPEAR3,
    SPEAR3_CAVITY,
    SPEAR3_LUMPED,
    SPEAR3_SET_POINT,
    WIRINGS,
    lorentz_station,
    shared_generator,
    spear3,
    spear3_drawn,
)
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ringloop.blocks import (
    PID,
    AmplitudeDetector,
    Cavity,
    Delay,
    Gain,
    Generator,
    LowPass,
    Modulator,
    PhaseDetector,
    RingloopWarning,
    Saturation,
    StepBlock,
    TunedCavity,
)
from ringloop.systems import (
    Diagram,
    Fill,
    Machine,
    Ring,
    Station,
    check,
    equilibrium,
    modes,
    operating_point,
    poles,
    stability,
)

LOAD, LOOP = SPEAR3_LUMPED.loaded_impedance, PID(2) * Delay(1e-7)
LUMPED = Station("main", SPEAR3_LUMPED, *SPEAR3_SET_POINT, LOOP)
WATTS = 4 * 3.73e6 / (8 * 3.78)
"""The forward power of 1 A."""


def drawn(diagram, **options):
    return Station.from_diagram("main", diagram, *SPEAR3_SET_POINT, **options)


def on_the_deviation():
    diagram = Diagram().add("loop", LOOP / LOAD)
    for name in "abcd":
        diagram.add(name, SPEAR3_CAVITY).input("beam_current", to=name).output("voltage", of=name)
        diagram.connect("loop", name).connect(name, "loop", -1)
    return drawn(diagram)


def one_for_four():
    diagram = Diagram().add("c", SPEAR3_CAVITY).add("loop", LOOP / LOAD).input("set_point", to="loop")
    diagram.connect("loop", "c").connect("c", "loop", -4)
    return drawn(diagram.input("beam_current", to="c").output("voltage", of="c", gain=4))


@pytest.mark.parametrize("station", [spear3_drawn(), on_the_deviation(), one_for_four()])
def test_four_cavities_take_the_power_of_their_lumped_equivalent(station):
    point, lumped = (equilibrium(spear3(each)).stations["main"] for each in (station, LUMPED))
    assert (point.generator_power, point.reflected_power) == approx((828e3, 11e3), abs=600)
    assert point.optimal_detuning == approx(-36e3, abs=300)
    for name in (
        "voltage",
        "generator_current",
        "generator_power",
        "peak_power",
        "reflected_power",
        "wall_power",
    ):
        assert getattr(point, name) == approx(getattr(lumped, name), rel=1e-7)
    share = 1 / len(point.cavities)
    for cavity in point.cavities:
        assert (cavity.voltage, cavity.generator_power) == approx(
            (share * point.voltage, share * point.generator_power)
        )
        assert cavity.optimal_detuning == approx(lumped.optimal_detuning)
    assert station.cavity.response(1e4) == approx(SPEAR3_LUMPED.response(1e4))
    assert station.loop().response(1e4) == approx(LUMPED.loop().response(1e4))


@pytest.mark.parametrize("wiring", WIRINGS)
@pytest.mark.parametrize("controller", [PID(2, 1e3), PID(2)])
def test_the_bias_holds_what_the_controller_reads(controller, wiring):
    station = spear3_drawn(controller, pickups=[1.02, 1, 1, 1], wiring=wiring)
    assert equilibrium(spear3(station)).stations["main"].voltage == approx(station.set_point / 1.005)


@pytest.mark.parametrize(
    ("pickups", "voltages", "late", "rate", "frequency"),
    [
        ([1, 1], [1929.9e3, 1168.5e3], 0, -352.0, 8454),
        ([1.05 * cmath.exp(0.1j), 0.95], [1930.4e3, 1168.8e3], 24.9e-12, -378.5, 8415),
    ],
)
def test_unequal_cavities_meet_a_separate_program(pickups, voltages, late, rate, frequency):
    """The values are those of a model-written program for point bunches, which shares no code with ours."""
    ring = Ring(3e9, 268.8, 448, 8.9e-4, 1e6, 3.1e-3, 2e-5)
    cavities = [Cavity(ring.rf_frequency, 9.9e6, 29_500, 3.5, detuning) for detuning in (-20e3, -60e3)]
    diagram = shared_generator(cavities, PID(3) * Delay(640e-9), pickups)
    station = Station.from_diagram("main", diagram, 3e6, math.acos(1 / 3))
    state = equilibrium(machine := Machine(ring, Fill.uniform(ring, 448, 0.25), [station]))
    points = state.stations["main"].cavities
    assert [abs(point.voltage) for point in points] == approx(voltages, rel=2e-4)
    assert state.centroid == approx(late, abs=0.1e-12)
    if not late:
        assert [point.generator_power for point in points] == approx([319.0e3] * 2, rel=1e-3)
        assert [point.reflected_power for point in points] == approx([61.4e3, 69.5e3], rel=2e-3)
    found = modes(machine, "rigid")
    assert (found.growth_rate[0], found.frequency[0]) == approx((rate, frequency), rel=5e-3)


def test_polar_detectors_are_pickups_too():
    diagram = Diagram().add("c", SPEAR3_LUMPED).add("modulator", Modulator()).add("klystron", Generator(LOAD))
    for port, detector in (("amplitude", AmplitudeDetector()), ("phase", PhaseDetector())):
        diagram.add(port, detector).add(f"{port} loop", PID(0.3, 1e3)).connect(
            "c", port, cmath.rect(1.02, 0.05)
        )
        diagram.input("set_point", to=f"{port}.reference").connect(port, f"{port} loop", -1)
        diagram.connect(f"{port} loop", f"modulator.{port}")
    diagram.input("bias", to="modulator").connect("modulator", "klystron").connect("klystron", "c")
    station = drawn(diagram.input("beam_current", to="c").output("voltage", of="c"))
    assert operating_point(spear3(station))["main"].voltage == approx(
        station.set_point / cmath.rect(1.02, 0.05)
    )


def test_of_two_loops_the_one_with_an_integrator_sets_the_voltage():
    diagram = shared_generator([SPEAR3_LUMPED], PID(2), pickups=[1.1]).add("slow", PID(0, 1e3))
    station = drawn(
        diagram.connect("set_point", "slow").connect("a", "slow", -0.98).connect("slow", "klystron")
    )
    assert operating_point(spear3(station))["main"].voltage == approx(station.set_point / 0.98)


def test_a_set_point_that_is_fed_forward_is_no_comparison():
    compared = shared_generator([SPEAR3_LUMPED], LOOP).connect("set_point", "klystron")
    direct = Diagram().add("c", SPEAR3_LUMPED).add("loop", LOOP).add("klystron", Generator(LOAD))
    direct.connect("c", "loop", -1).connect("loop", "klystron").connect("klystron", "c")
    direct.input("set_point", to="klystron").input("beam_current", to="c").output("voltage", of="c")
    for diagram in (compared, direct):
        assert operating_point(spear3(drawn(diagram)))["main"].voltage == LUMPED.set_point


def test_a_reading_far_from_the_voltage_is_named():
    with pytest.warns(RingloopWarning, match="holds 5.7 MV .* reads another voltage"):
        equilibrium(spear3(spear3_drawn(pickups=[0.5] * 4)))


def test_a_cavity_that_only_the_beam_drives_takes_no_forward_power():
    parked = replace(SPEAR3_CAVITY, detuning=-400e3)
    diagram = shared_generator([SPEAR3_LUMPED], LOOP).add("parked", parked)
    station = drawn(diagram.input("beam_current", to="parked").output("voltage", of="parked"))
    driven, idle = operating_point(spear3(station))["main"].cavities
    assert driven.voltage == approx(station.set_point) and station.cavity == SPEAR3_LUMPED
    assert (idle.voltage, idle.generator_power) == approx((-parked.response(0), 0))
    assert idle.reflected_power == approx(parked.coupling * idle.wall_power)


@dataclass(frozen=True)
class Tube(StepBlock):
    most: float

    def largest_output(self):
        return self.most

    @staticmethod
    def step(state, p, u):
        return u / (1 + (abs(u) / p[0]) ** 2) ** 0.5


@pytest.mark.parametrize(
    ("generator", "amperes"),
    [
        (Generator(LOAD, limit=2), 2),
        (Generator(LOAD, limit=2) * Gain(1), 2),
        (0.5j * Delay(1e-7) * LowPass(1e6) * Generator(LOAD, limit=4, bandwidth=3e6), 2),
        (Saturation(2 * LOAD, 3) / LOAD, 2),
        (Generator(LOAD, limit=2) * Saturation(1.5 * LOAD), 1.5),
        (Generator(2 * LOAD, limit=1) + Generator(2 * LOAD, limit=0.8), 1.8),
        (Tube(3) * Gain(1 / LOAD), 3),
        (Generator(LOAD, limit=2) + Generator(9 * LOAD), None),
        (Generator(LOAD), None),
    ],
)
def test_the_power_limit_follows_from_any_generator(generator, amperes):
    for station in (replace(LUMPED, generator=generator), spear3_drawn(PID(2, 1e3), generator=generator)):
        assert station.power_limit == (amperes and approx(amperes**2 * WATTS))


def test_only_a_limit_on_the_whole_drive_is_one_on_the_power():
    limited = Generator(LOAD, limit=2)
    assert replace(LUMPED, controller=Saturation(1e5) * LOOP).power_limit is None
    wound = replace(LUMPED, controller=PID(2, 1e3), generator=limited, anti_windup=0.3, tuner=PID(0, 1e6))
    assert wound.power_limit == approx(4 * WATTS) == drawn(wound.diagram).power_limit
    assert spear3_drawn(generator=limited, drives=[1, 1, 1, 0.5]).power_limit == approx(3.25 * WATTS)
    for block, expected in ((limited, approx(4 * WATTS)), (Saturation(0.1) * Gain(1 / LOAD), None)):
        diagram = Diagram().add("c", SPEAR3_LUMPED).add("loop", block * LOOP).connect("loop", "c")
        diagram.connect("c", "loop", -1).input("beam_current", to="c").output("voltage", of="c")
        assert drawn(diagram).power_limit == expected


@given(
    st.floats(1, 1500),
    st.floats(-600, 600),
    st.floats(1e5, 3e7),
    st.sets(st.sampled_from(["set_point", "bias"])),
)
def test_lorentz_force_is_linearised_at_the_set_point(static, detuning, voltage, ports):
    """(s² + Ωs/Q + Ω²) ((s + σ)² + Δω²) = 4π K V² Δω Ω², on the branch that the set point is on."""
    station = lorentz_station(static, detuning, voltage, ports)
    mode, decay, offset = 2 * np.pi * 280, -station.cavity.pole.real, 2 * np.pi * detuning
    polynomial = np.polymul([1, mode / 40, mode**2], [1, 2 * decay, decay**2 + offset**2])
    expected = np.roots(np.polysub(polynomial, [4 * np.pi * static * offset * mode**2])).real.max()
    for system in (station.diagram, station.impedance()):
        assert np.real(poles(system)).max() == approx(expected, rel=1e-4, abs=1e-2)


def test_lorentz_force_above_the_carrier_is_unstable_and_its_power_is_that_of_the_net_detuning():
    station = lorentz_station(450, 200)
    assert not stability(station.diagram).stable
    assert np.real(poles(station.diagram)).max() == approx(738, rel=2e-3)
    ring = Ring(1e9, 299_792_458 / 1.3e7, 100, 1e-3, 1e5, 1e-2, 1e-3)
    plain = Station("s", replace(station.cavity, detuning=200), station.voltage, station.phase)
    found, expected = (
        operating_point(Machine(ring, Fill.uniform(ring, 1, 1e-3), [s]))["s"] for s in (station, plain)
    )
    for name in ("generator_power", "reflected_power", "beam_voltage"):
        assert getattr(found, name) == approx(getattr(expected, name), rel=1e-5)


def test_a_tuner_in_a_loop_on_the_deviation_is_named():
    diagram = (
        Diagram().add("c", TunedCavity(SPEAR3_LUMPED)).add("loop", LOOP / LOAD).input("piezo", to="c.tuner")
    )
    diagram.connect("loop", "c").connect("c", "loop", -1).input("beam_current", to="c").output(
        "voltage", of="c"
    )
    with pytest.warns(RingloopWarning, match="no input set_point"):
        drawn(diagram)


def test_results_list_each_cavity():
    found = check(
        Machine(SPEAR3, Fill.uniform(SPEAR3, 12, 0.5), [spear3_drawn(names=["in", "2", "3", "<b>"])])
    )
    labels = ["main", "main.in", "main.2", "main.3", "main.<b>"]
    for table in (found.equilibrium.table(), found.equilibrium_tables()[1]):
        assert [row[0] for row in table.rows] == labels
    cavities = found.to_json()["equilibrium"]["stations"]["main"]["cavities"]
    assert [cavity["generator_power"] for cavity in cavities] == approx([207e3] * 4, abs=200)
    assert drawn(shared_generator([SPEAR3_CAVITY + SPEAR3_CAVITY], 1, generator=1)).cavity_labels == [
        "main.a.1",
        "main.a.2",
    ]
