"""`modes` against published and independently computed rates, and at its edges."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import reference_machines as machines

from ringloop.blocks import FIR, PID, Block, Resonator, TransferFunction
from ringloop.systems import Fill, Machine, Station, equilibrium, modes, petra4
from ringloop.systems.machine.beam_impedance import BeamImpedance

ALL_MODELS = ("vlasov", "fokker_planck", "mode_coupling", "rigid", "gaussian", "point")


def changed(machine, **parts):
    names = ("ring", "fill", "stations", "impedances", "feedback")
    return Machine(**{name: getattr(machine, name) for name in names} | parts)


def eighty_bunches(kp, gain, sampled):
    machine = petra4(kp=kp, comb_gain=gain)
    stations = [s if sampled else replace(s, sample_time=None) for s in machine.stations.values()]
    return Machine(machine.ring, Fill.uniform(machine.ring, 80, 0.2), stations)


def nearly_even(machine):
    currents = machine.fill.currents.copy()
    currents[0] *= 1.0001
    return changed(machine, fill=Fill(currents))


# From a separate program: (Kp, G0, mode, rate with s-domain loops, rate with sampled loops).
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(
    "row",
    [
        (0, 0, 1, 972, 972),
        (1, 0, 3, 1246, 1137),
        (1, 3, 4, 129.5, 129.8),
        (1, 5, 11, 43.2, 46.2),
        (1, 6, 11, 33.1, 34.6),
    ],
)
def test_point_bunches_of_petra4(row, sampled):
    fastest = modes(eighty_bunches(*row[:2], sampled), "point", False, 130).fastest
    assert fastest[:2] == (row[2], pytest.approx(row[3 + sampled], rel=0.01))


@pytest.mark.parametrize(("name", "mode", "rate"), [("main", -1, 119), ("harmonic", 1, 1090)])
def test_each_open_cavity_of_petra4_alone(name, mode, rate):
    machine = eighty_bunches(0, 0, False)
    stations = [
        s if s.name == name else Station.ideal(s.name, s.carrier, s.voltage, s.phase)
        for s in machine.stations.values()
    ]
    fastest = modes(changed(machine, stations=stations), "point", False, 130).fastest
    assert fastest[:2] == (mode, pytest.approx(rate, rel=0.01))


# From mbtrack2 0.10.1: (machine, tune, mode, point rate, bunch length, Gaussian rate).
@pytest.mark.parametrize(
    ("build", "tune", "mode", "point", "length", "gaussian"),
    [
        (machines.maxiv15_hom_coupled_bunch, 0.002293801, 5, 1843.853, 50.29664e-12, 1812.357),
        (machines.esrf_hom_coupled_bunch, 0.004030640, -1, 500.755, 21.02352e-12, 499.675),
    ],
)
def test_higher_order_mode_formulas(build, tune, mode, point, length, gaussian):
    machine = build()
    frequency = tune * machine.ring.revolution_frequency
    for model, given, rate in (("point", {}, point), ("gaussian", {"bunch_length": length}, gaussian)):
        assert modes(machine, model, False).fastest[:2] == (mode, pytest.approx(rate, rel=5e-3))
        assert modes(machine, model, False, frequency, **given).growth_rate[mode] == pytest.approx(
            rate, rel=1e-4
        )


def test_higher_order_mode_damps_the_opposite_mode():
    result = modes(machines.maxiv15_hom_coupled_bunch(), "point", damping=False)
    assert result.mode[result.growth_rate.argmin()] == 27 - 32
    assert result.growth_rate.min() == pytest.approx(-1647.301, rel=5e-3)


@pytest.mark.parametrize("model", ALL_MODELS[:4])
def test_higher_order_mode_grows_as_mbtrack2_tracks_it(model):
    fastest = modes(machines.maxiv15_hom_coupled_bunch(), model, damping=False).fastest
    assert fastest[:2] == (5, pytest.approx(1829.94, rel=0.02))


@pytest.mark.parametrize("azimuthal", [1, 2, 3])
def test_gaussian_formula_is_the_sum_over_lines(azimuthal):
    machine = changed(eighty_bunches(1, 3, True), impedances=[Resonator(2.1e9, 2e5, 300)])
    ring, length, sideband = machine.ring, 36e-12, 2 * np.pi * 130
    result = modes(machine, "gaussian", False, 130, azimuthal=azimuthal, bunch_length=length)
    for mode in (4, -3, result.fastest.mode):
        omega = (
            2 * np.pi * ring.revolution_frequency * (80 * np.arange(-4000, 4001) + mode)
            + azimuthal * sideband
        )
        impedance = machine.impedances[0].impedance(omega / (2 * np.pi))
        for station in machine.stations.values():
            closed, carrier = BeamImpedance(station), 2 * np.pi * station.carrier
            impedance += closed(1j * (omega - carrier))[0] + closed(-1j * (omega + carrier))[0].conj()
        terms = (
            omega
            * impedance.real
            * (omega * length) ** (2 * azimuthal - 2)
            * np.exp(-((omega * length) ** 2))
        )
        scale = ring.momentum_compaction * 0.2 / (ring.energy * ring.revolution_period * sideband)
        expected = scale * terms.sum() / (2**azimuthal * math.factorial(azimuthal - 1))
        assert result.growth_rate[mode] == pytest.approx(expected, abs=2e-3 * result.growth_rate.max())


@pytest.mark.parametrize("model", ALL_MODELS)
@pytest.mark.parametrize("ideal", [False, True])
def test_with_nothing_to_drive_it_every_mode_decays_at_the_damping_rate(model, ideal):
    machine = machines.alba2_main_only(current=0)
    if ideal:
        machine = Machine(
            machine.ring, Fill.uniform(machine.ring, 4, 0.1), [machines.main_station(machine.ring, 2.4e6)]
        )
    result = modes(machine, model)
    assert result.stable and result.model == model
    assert result.growth_rate == pytest.approx(-1 / machine.ring.damping_time, rel=1e-3)
    assert result.frequency == pytest.approx(2573, rel=0.01)
    assert sorted(result.mode % result.mode.size) == list(range(machine.fill.bunches))


@pytest.mark.parametrize("model", ALL_MODELS)
def test_negative_momentum_compaction_drives_the_mirror_mode(model):
    """Below transition it is the lower sideband that drives, so the resonance is moved there."""
    above = machines.maxiv15_hom_coupled_bunch()
    ring, mode = replace(above.ring, momentum_compaction=-above.ring.momentum_compaction), above.impedances[0]
    mode = replace(mode, frequency=2 * 133 * ring.revolution_frequency - mode.frequency)
    below = Machine(ring, above.fill, [machines.main_station(ring, 520e3)], [mode])
    assert modes(below, model).fastest[:2] == (-5, pytest.approx(modes(above, model).fastest[1], rel=0.01))


@pytest.mark.parametrize("model", ["vlasov", "rigid"])
def test_the_robinson_limit_is_a_root_at_zero_frequency(model):
    assert modes(machines.alba2_main_only(current=0.485), model).stable
    result = modes(machines.alba2_main_only(current=0.491), model)
    assert (result.verdict, result.unstable_roots) == ("unstable", 1)
    assert (result.fastest.mode, result.fastest.frequency) == (0, 0)


@pytest.mark.parametrize("model", ["vlasov", "rigid", "point"])
def test_a_station_with_an_unstable_loop_is_named(model):
    result = modes(petra4("timing", kp=2, comb_gain=0), model)
    assert not result.stable and result.unstable_stations == ("harmonic",)
    assert "'harmonic'" in repr(result) and result.unstable_roots >= 4
    assert np.isfinite(result.growth_rate).all()
    assert model == "point" or result.fastest.growth_rate > 1e4


@pytest.mark.parametrize("model", ALL_MODELS)
@pytest.mark.parametrize("even", [True, False])
def test_bunch_by_bunch_feedback_damps_or_drives(model, even):
    """A kick of -g (τ[n] - τ[n-1]) adds the damping rate η g / 2E."""
    machine = machines.maxiv15_hom_coupled_bunch()
    machine = changed(machine, fill=Fill.uniform(machine.ring, 8, 0.5))
    machine = machine if even else nearly_even(machine)
    ring, free = machine.ring, modes(machine, model).fastest.growth_rate

    def with_rate(rate):
        gain = 2 * ring.energy * rate / ring.momentum_compaction
        return modes(changed(machine, feedback=FIR([-gain, gain], ring.revolution_period)), model)

    assert with_rate(1000).growth_rate[-3] == pytest.approx(free - 1000, abs=20)
    assert with_rate(2000).stable
    assert with_rate(-2500).unstable_roots == 2 * 8


def test_a_block_of_ones_own_need_not_be_hashable():
    @dataclass
    class Mine(Block):
        def equivalent(self):
            return PID(2)

    machine = machines.alba2_main_only()
    mine, usual = (
        modes(changed(machine, stations=[replace(machine.stations["main"], controller=block)]), "rigid")
        for block in (Mine(), PID(2))
    )
    assert mine.growth_rate == pytest.approx(usual.growth_rate)


def test_an_unstable_feedback_filter_is_named():
    machine = machines.maxiv15_hom_coupled_bunch()
    result = modes(
        changed(machine, feedback=TransferFunction([1], [1, -1.01], machine.ring.revolution_period))
    )
    assert not result.stable and result.unstable_stations == ("bunch-by-bunch feedback",)


def test_a_loop_with_a_pole_on_the_axis_is_not_called_stable():
    machine = machines.alba2_main_only(detuning=0, current=1e-3)
    result = modes(
        changed(machine, stations=[replace(machine.stations["main"], controller=PID(-1))]),
        "point",
        True,
        2500,
    )
    assert not result.stable and result.unstable_stations == ("main",)


@pytest.mark.parametrize(
    "build",
    [
        machines.esrf_hom_coupled_bunch,
        lambda: machines.alba2_main_only(current=0.495),
        lambda: petra4("timing", comb_gain=2),
    ],
)
def test_a_nearly_even_fill_has_the_rigid_modes_of_the_even_one(build):
    even, uneven = modes(build(), "rigid"), modes(nearly_even(build()), "rigid")
    assert uneven.unstable_roots == even.unstable_roots
    assert tuple(uneven.fastest) == pytest.approx(tuple(even.fastest), rel=0.01)


def test_the_table_escapes_names_and_the_arrays_are_read_only():
    machine = petra4("timing", kp=2, comb_gain=0)
    stations = [machine.stations["main"], replace(machine.stations["harmonic"], name="<b>")]
    result = modes(changed(machine, stations=stations), "point", True, 130)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    with pytest.raises(ValueError, match="read-only"):
        result.growth_rate[0] = 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": "vlasof"}, ValueError, "Did you mean 'vlasov'"),
        ({"damping": 79.0}, TypeError, "True or False"),
        ({"synchrotron_frequency": 130}, ValueError, "from the equilibrium"),
        ({"model": "point", "synchrotron_frequency": 0}, ValueError, "positive"),
        ({"model": "point", "synchrotron_frequency": 1e6}, ValueError, "tune above"),
        ({"azimuthal": 2}, ValueError, "gaussian"),
        ({"model": "gaussian", "azimuthal": 0}, ValueError, "whole number"),
        ({"model": "gaussian", "bunch_length": 0.01}, ValueError, "in seconds"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        modes(petra4("timing"), **options)


def test_an_equilibrium_is_not_a_machine():
    with pytest.raises(TypeError, match=r"\.machine"):
        modes(equilibrium(petra4("timing")))
