import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from ringloop.blocks import PID, Cavity, Comb, Delay, Generator, LowPass, RingloopWarning, TransferFunction
from ringloop.systems import Diagram, Station, petra4, poles, simulate
from ringloop.systems.machine.beam_impedance import BeamImpedance

HARMONIC = petra4().stations["harmonic"]
CAVITY, TIME = HARMONIC.cavity, HARMONIC.sample_time
F = np.array([-1.3e6, -260.1e3, -3e3, 0, 50, 130.2e3, 9e5])
S = 2j * np.pi * F
OPEN = CAVITY.residue / (S - CAVITY.pole)


def station(controller=None, **options):
    return Station("s", CAVITY, 2e6, -1.8, controller, **options)


def own_diagram(beam="beam_current", voltage="voltage"):
    diagram = Diagram().add("cavity", CAVITY).add("drive", Generator(CAVITY.loaded_impedance) * Delay(1e-6))
    diagram.connect("cavity", "drive", gain=-1).connect("drive", "cavity")
    return diagram.input(beam, to="cavity").output(voltage, of="cavity")


def test_loop_and_impedance_have_their_closed_forms():
    turn = np.exp(-S * 960 * TIME)
    loop = (np.exp(-S * 125 * TIME) + 8 / 32 * turn / (1 - 31 / 32 * turn)) * OPEN / CAVITY.loaded_impedance
    assert HARMONIC.loop().response(F) == approx(loop)
    assert HARMONIC.impedance().response(F) == approx(OPEN / (1 + loop))


def test_sampling_delays_the_loop_by_one_sample():
    delayed = HARMONIC.loop().response(F) * np.exp(-S * TIME)
    assert HARMONIC.loop(sampled=True).response(F) == approx(delayed, rel=1e-3)
    assert BeamImpedance(HARMONIC)(S)[0] == approx(OPEN / (1 + delayed), rel=2e-3)


def test_the_beam_sees_no_alias_of_the_cavity_at_the_sample_rate():
    s = S + 2j * np.pi / TIME
    assert BeamImpedance(HARMONIC)(s)[0] == approx(CAVITY.residue / (s - CAVITY.pole), rel=1e-3)


def test_passive_and_ideal_stations():
    passive, ideal = Station.passive("p", CAVITY), Station.ideal("i", 5e8, 1e6, 1)
    assert (passive.kind, ideal.kind, station().kind) == ("passive", "ideal", "active")
    assert passive.impedance().response(F) == approx(OPEN) == station().impedance().response(F)
    assert not ideal.impedance().response(F).any() and not passive.loop().response(F).any()


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("ports", [("beam_current", "voltage"), ("I", "out")])
def test_a_custom_diagram_equals_the_standard_station(ports, sampled):
    custom = Station.from_diagram("s", own_diagram(*ports), 2e6, -1.8, TIME)
    standard = station(Delay(1e-6), sample_time=TIME)
    assert custom.cavity == CAVITY
    assert custom.loop(sampled).response(F) == approx(standard.loop(sampled).response(F))
    assert custom.impedance(sampled).response(F) == approx(standard.impedance(sampled).response(F))


def test_a_station_can_be_rebuilt_from_its_own_diagram():
    again = Station.from_diagram("s", HARMONIC.diagram, HARMONIC.voltage, HARMONIC.phase, TIME)
    assert again.loop(True).response(F) == approx(HARMONIC.loop(True).response(F))


def test_a_custom_station_does_not_follow_later_changes_of_the_diagram():
    diagram = own_diagram()
    custom = Station.from_diagram("s", diagram, 2e6, -1.8)
    diagram.connect("cavity", "drive", gain=-5)
    assert custom == Station.from_diagram("s", own_diagram(), 2e6, -1.8)


def test_a_custom_cavity_may_be_a_transfer_function():
    diagram = Diagram().add("z", TransferFunction([CAVITY.residue], [1, -CAVITY.pole]))
    diagram.input("beam", to="z").output("v", of="z")
    assert Station.from_diagram("s", diagram, frequency=CAVITY.frequency).cavity.response(F) == approx(OPEN)
    with pytest.raises(ValueError, match="give frequency="):
        Station.from_diagram("s", diagram)


@pytest.mark.parametrize("beam_current", [0, -0.4])
def test_an_integrating_tuner_keeps_the_angle_between_drive_and_voltage(beam_current):
    tuned = station(tuner=PID(0, 1e6))
    direct, mirror = BeamImpedance(tuned, beam_current)(np.array(1e-7j))
    for change in (1, 1j):
        relative = complex(direct * change + mirror * np.conj(change)) / tuned.set_point
        assert relative.imag == approx(0, abs=1e-5)
    assert abs(mirror) > 1e5


def test_a_tuner_follows_the_drive_with_the_sign_that_is_stable():
    assert np.real(poles(station(tuner=1e5 * LowPass(100)).impedance())).max() < -2 * np.pi * 100


def test_anti_windup_shortens_the_recovery_from_a_clipped_drive():
    cavity, late = replace(CAVITY, detuning=0), []
    for gain in (0, 0.5):
        generator = Generator(cavity.loaded_impedance, limit=0.5)
        limited = Station("s", cavity, 2e6, 0, PID(1, 1e6) * Delay(1e-8), generator, 1e-8, anti_windup=gain)
        assert limited.loop().response(F[-1]) == approx(
            replace(limited, anti_windup=0).loop().response(F[-1])
        )
        overload = -0.4 * ((np.arange(6000) > 1000) & (np.arange(6000) < 4000))
        voltage = simulate(limited.diagram, {"beam_current": overload}, 1e-8)["voltage"].values
        late.append(abs(voltage[5000] - 2e6))
    assert late[1] < 1e4 < 5e5 < late[0]


def test_a_delay_is_rounded_to_samples_and_a_large_change_is_reported():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rounded = station(Delay(1e-6), sample_time=TIME).loop(True).response(F)
    assert rounded == approx(station(Delay(125 * TIME), sample_time=TIME).loop(True).response(F))
    with pytest.warns(RingloopWarning, match="rounded to 2 samples"):
        station(Delay(2.4 * TIME), sample_time=TIME).loop(True)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Cavity(5e8, 1e6, -2e4), ValueError, "q0 is -20000"),
        (lambda: Comb(8, 1, 1e-6), ValueError, "alpha is 1"),
        (lambda: Station("s", CAVITY, math.nan, 0), ValueError, "Station 's': voltage is nan"),
        (lambda: Station("s", CAVITY, -1e6, 0), ValueError, "voltage is -1"),
        (lambda: Station("s", CAVITY, 1e6, 53.8), ValueError, "radians"),
        (lambda: Station("s", CAVITY, 1e6, None), TypeError, "phase must be a number"),
        (lambda: Station("s", None, 1e6, 0), TypeError, "use Station.ideal"),
        (lambda: Station("s", PID(1), 1e6, 0), TypeError, "must be a Cavity"),
        (lambda: Station(CAVITY, 1e6, 0, PID(1)), TypeError, "name must be text"),
        (lambda: Station("s", CAVITY, None, None, PID(1)), ValueError, "needs a cavity, a voltage"),
        (lambda: Station.ideal("s", 5e8, None, None), TypeError, "voltage must be a number"),
        (lambda: station(sample_time=0), ValueError, "sample_time is 0"),
        (lambda: station(PID(1), anti_windup=0.5), ValueError, "Generator with a limit"),
        (lambda: station(PID(1)).loop(sampled=True), ValueError, "no sample_time"),
        (
            lambda: Station.from_diagram("s", own_diagram(), output="volts"),
            ValueError,
            "Did you mean 'voltage'",
        ),
        (
            lambda: Station.from_diagram("s", own_diagram("a").input("b", to="drive")),
            ValueError,
            "beam_current=",
        ),
        (lambda: Station.from_diagram("s", own_diagram().add("idle", 2)), ValueError, "unconnected"),
        (lambda: Station.from_diagram("s", CAVITY), TypeError, "then a Diagram"),
    ],
)
def test_bad_input_names_the_mend(build, error, message):
    with pytest.raises(error, match=message):
        build()
