"""The Beam block, alone and closing the stations."""

import math
from dataclasses import replace

import numpy as np
import pytest
import reference_machines as machines
from scipy.optimize import brentq, newton

from ringloop.blocks import FIR, PID, AmplitudePhaseLoop, Beam, Cavity, Delay, LowPass, RingloopWarning
from ringloop.blocks.core.evaluation import transfer_matrix
from ringloop.systems import Diagram, Fill, Machine, margins, modes, petra4, poles, simulate, stability
from ringloop.systems.dynamics.coherent.closed_loop import machine_diagram

RING, VOLTAGE = machines.ALBA2, 2.4e6
PHASE = math.acos(RING.energy_loss / VOLTAGE)
SLOPE = 2 * math.pi * RING.rf_frequency * VOLTAGE * math.sin(PHASE)
OMEGA = math.sqrt(RING.momentum_compaction * SLOPE / (RING.energy * RING.revolution_period))


def rigid_beam(current=0.3, **changes):
    numbers = {
        "current": current,
        "energy": RING.energy,
        "momentum_compaction": RING.momentum_compaction,
        "period": RING.revolution_period,
        "synchrotron_frequency": OMEGA / (2 * math.pi),
        "damping_time": RING.damping_time,
    }
    return Beam.rigid({"main": RING.rf_frequency}, **numbers | changes)


def between(beam, source, target):
    diagram = Diagram().add("beam", beam).output("out", of=f"beam.{target}")
    for port in beam.inputs:
        diagram.input(port, to=f"beam.{port}")
    return diagram.transfer(source, "out")


def real_response(block, frequency):
    return block.response(frequency) + block.mirror_response(frequency)


def test_a_rigid_beam_is_an_oscillator_at_every_revolution_line():
    block, frequency = between(rigid_beam(), "main_voltage", "main_current"), np.array([0, 900, 2573, -4000])
    s = 2j * np.pi * frequency
    current_per_volt = 2j * 0.3 * 2 * np.pi * RING.rf_frequency / SLOPE
    expected = current_per_volt / 2 * OMEGA**2 / (s * s + 2 * s / RING.damping_time + OMEGA**2)
    for line in (0, 3, -7):
        assert block.response(frequency + line * RING.revolution_frequency) == pytest.approx(
            expected, rel=0.01
        )
        assert block.mirror_response(frequency + line * RING.revolution_frequency) == pytest.approx(
            expected, rel=0.01
        )


def test_the_z_domain_form_steps_each_bunch_on_its_own():
    bunches, turns, period = 4, 600, RING.revolution_period
    kick = np.zeros((turns, bunches))
    kick[0, 1] = 1e3
    block = between(rigid_beam(), "kick", "phase")
    phase = simulate(block, kick.ravel(), period / bunches).output.values.reshape(turns, bunches)
    time = period * np.arange(turns)
    tau = (
        RING.momentum_compaction
        * 1e3
        / (RING.energy * OMEGA)
        * np.sin(OMEGA * time)
        * np.exp(-time / RING.damping_time)
    )
    expected = -2 * np.pi * RING.rf_frequency * tau
    assert phase[:, 1] == pytest.approx(expected, abs=2e-3 * abs(expected).max())
    assert not phase[:, [0, 2, 3]].any()


@pytest.mark.parametrize("detuning", [-10e3, -37.5e3, -60e3])
def test_the_robinson_limit_of_a_single_cavity(detuning):
    cavity = Cavity(RING.rf_frequency, 19.8e6, 29500, 3.5, detuning)

    def diagram(current):
        wired = Diagram().add("cavity", cavity).add("beam", rigid_beam(current)).input("kick", to="beam.kick")
        return wired.connect("cavity", "beam.main_voltage").connect("beam.main_current", "cavity")

    angle = math.atan(detuning / cavity.half_bandwidth)
    limit = -VOLTAGE * math.sin(PHASE) / (cavity.loaded_impedance * math.sin(2 * angle))
    found = brentq(
        lambda current: 0.5 - stability(diagram(current)).stable, 0.9 * limit, 1.13 * limit, rtol=1e-3
    )
    assert found == pytest.approx(limit, rel=2e-3)


def polar_alba2(current):
    machine, loop = machines.alba2_main_only(current=current), PID(0.4) * LowPass(3e3) * Delay(1e-6)
    station = replace(machine.stations["main"], controller=AmplitudePhaseLoop(loop, 3 * loop))
    return Machine(machine.ring, machine.fill, [station])


def damped_mode(rate):
    machine = machines.maxiv15_hom_coupled_bunch()
    gain = 2 * machine.ring.energy * rate / machine.ring.momentum_compaction
    feedback = FIR([-gain, gain], machine.ring.revolution_period)
    return Machine(machine.ring, machine.fill, machine.stations, machine.impedances, feedback)


def max_iv(current):
    return machines.maxiv3_mode1_threshold(current, "ideal")


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("build", "values", "cut"),
    [
        pytest.param(
            lambda current: machines.alba2_main_only(current=current),
            (0.485, 0.491),
            "main.cavity",
            id="robinson",
        ),
        pytest.param(damped_mode, (1700, 1550), "resonator", id="bunch by bunch", marks=slow),
        pytest.param(
            lambda gain: petra4(comb_gain=gain), (7, 6), "harmonic.generator", id="petra4", marks=slow
        ),
        pytest.param(
            lambda gain: petra4("timing", comb_gain=gain),
            (3.5, 2.5),
            "main.generator",
            id="timing",
            marks=slow,
        ),
        pytest.param(max_iv, (0.33, 0.38), "harmonic", id="max iv", marks=slow),
    ],
)
def test_the_nyquist_verdict_agrees_with_modes_on_both_sides_of_a_threshold(build, values, cut):
    for value, stable in zip(values, (True, False), strict=True):
        machine = build(value)
        diagram, beam = machine.diagram, modes(machine)
        assert beam.stable == stable == margins(diagram.loop(cut)).stable
        assert stability(diagram).unstable_poles == beam.unstable_roots


def test_the_sampled_diagram_of_petra4_has_the_fastest_root_of_modes():
    machine = petra4(comb_gain=5)
    loop, beam = machine_diagram(machine, sampled=True).loop("beam.harmonic_current"), modes(machine)
    line = 2j * np.pi * beam.fastest.mode * machine.ring.revolution_frequency

    def closing(s):
        return np.linalg.det(np.eye(2) + transfer_matrix(loop.realization, np.array(line + s)))

    assert newton(closing, beam.roots[0], x1=beam.roots[0] + 1) == pytest.approx(beam.roots[0], abs=3)


@pytest.mark.parametrize("current", [0.3, 0.9])
def test_amplitude_and_phase_loops_give_the_poles_that_modes_finds(current):
    machine = polar_alba2(current)
    found, beam = poles(machine_diagram(machine, "rigid"), 2), modes(machine, "rigid")
    assert found.growth_rate[0] == pytest.approx(beam.fastest.growth_rate, rel=0.01, abs=1)


def test_the_beam_follows_a_slow_turn_of_all_generators():
    """Nothing but the generators fixes the time, whatever the beam loading."""
    diagram = machines.alba2_main_only().diagram
    assert real_response(diagram.transfer("main_generator_phase", "beam_phase"), 0) == pytest.approx(
        1, rel=0.01
    )


def test_an_uneven_fill_is_spread_evenly_with_a_warning():
    with pytest.warns(RingloopWarning, match="uneven fill"):
        assert "beam" in machine_diagram(machines.maxiv3_gap_transient(), "rigid").blocks


def test_bunches_too_far_apart_for_a_steady_beam_give_a_warning():
    machine = petra4()
    with pytest.warns(RingloopWarning, match="from one bunch to the next"):
        machine_diagram(Machine(machine.ring, Fill.uniform(machine.ring, 2, 1e-3), machine.stations), "rigid")


def test_a_station_may_be_called_beam():
    machine = machines.alba2_main_only()
    diagram = Machine(RING, machine.fill, [replace(machine.stations["main"], name="beam")]).diagram
    assert isinstance(diagram.blocks["beam2"], Beam) and stability(diagram).stable


def test_beams_compare_by_their_numbers():
    assert rigid_beam() == rigid_beam() != rigid_beam(0.1)
    assert hash(rigid_beam()) == hash(rigid_beam())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rigid_beam(-1), "current"),
        (lambda: rigid_beam(synchrotron_frequency=1e6), "tune"),
        (lambda: replace(rigid_beam(), drive=[[1], [1]]), r"Give \(2, 2\)"),
        (lambda: replace(rigid_beam(), stations=("a", "a")), "different name"),
        (lambda: replace(rigid_beam(), transition=[[1j, 0], [0, 1]]), "real matrix"),
        (lambda: replace(rigid_beam(), transition=[[np.nan, 0], [0, 1]]), "finite"),
    ],
)
def test_bad_beams(make, message):
    with pytest.raises(ValueError, match=message):
        make()
