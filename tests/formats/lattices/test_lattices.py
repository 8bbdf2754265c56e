import math
import sys
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest

from ringloop.blocks import RingloopWarning
from ringloop.systems import (
    Fill,
    Machine,
    Ring,
    equilibrium,
    flat_potential,
    ring_from_at,
    ring_from_mbtrack2,
    station_from_mbtrack2,
    stations_from_at,
)

C = 299_792_458
CELLS, RADIUS = 16, 8.0


@pytest.fixture(scope="module")
def at():
    return pytest.importorskip("at")


@pytest.fixture
def cell(at):
    """One FODO cell of 16, with a cell's share of 2 MV."""
    angle = math.pi / CELLS
    half = [at.Drift("d", 0.5), at.Dipole("b", RADIUS * angle, angle), at.Drift("d", 0.5)]
    elements = [at.Quadrupole("f", 0.3, 1.5), *half, at.Quadrupole("g", 0.3, -1.5), *half]
    length = sum(element.Length for element in elements)
    cavity = at.RFCavity("rf", 0, 2e6 / CELLS, 10 * C / length, 10, 2.5e9)
    return at.Lattice(
        [cavity, *(element.deepcopy() for element in elements)], energy=2.5e9, periodicity=CELLS
    )


def gain(stations, time):
    return sum(s.voltage * np.cos(2 * np.pi * s.carrier * time + s.phase) for s in stations.values())


def tracked_gain(lattice, time):
    particles = np.zeros((6, len(time)), order="F")
    particles[5] = C * np.asarray(time)
    for element in lattice.enable_6d(copy=True):
        if hasattr(element, "Voltage"):
            particles = element.track(particles, energy=lattice.energy)
    return particles[4] * lattice.energy * lattice.periodicity


def test_a_cell_gives_the_whole_ring(at, cell):
    ring = ring_from_at(cell)
    assert ring.harmonic_number == 10 * CELLS
    assert ring.circumference == pytest.approx(CELLS * 2.6 + 2 * math.pi * RADIUS)
    assert ring.energy_loss == pytest.approx(88.463e3 * 2.5**4 / RADIUS, rel=1e-4)
    assert ring.momentum_compaction == pytest.approx(cell.disable_6d(copy=True).get_mcf(), rel=1e-3)
    whole = cell.repeat(CELLS).enable_6d(copy=True)
    envelope = whole.envelope_parameters()
    assert ring.damping_time == pytest.approx(envelope.Tau[2], rel=0.01)
    assert ring.energy_spread == pytest.approx(envelope.sigma_e, rel=0.01)
    assert astuple(ring_from_at(whole))[:7] == pytest.approx(astuple(ring)[:7], rel=1e-6)
    assert whole.is_6d


@pytest.mark.parametrize("suffix", [".mat", ".json"])
def test_lattice_files(cell, tmp_path, suffix):
    cell.save(str(path := tmp_path / f"cell{suffix}"))
    assert vars(ring_from_at(path)) == pytest.approx(vars(ring_from_at(cell)))
    path.write_text("not a lattice")
    with pytest.raises(ValueError, match="pyAT cannot load"):
        ring_from_at(path)


def test_bad_lattices(at, cell, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="as code"):
        ring_from_at(tmp_path / "cell.repr")
    with pytest.raises(ValueError, match="an RF cavity"):
        ring_from_at(at.Lattice(list(cell)[1:], energy=2.5e9, periodicity=CELLS))
    cell[0].Voltage = 1
    with pytest.raises(ValueError, match="cannot make up"):
        stations_from_at(cell)
    monkeypatch.setitem(sys.modules, "at", None)
    with pytest.raises(ImportError, match=r"ringloop\[at\]"):
        ring_from_at(cell)


@pytest.mark.parametrize("lag", [0, 0.03, -0.2])
def test_a_lone_cavity_has_the_synchronous_phase_whatever_its_time_lag(cell, lag):
    cell[0].TimeLag = lag
    (station,) = stations_from_at(cell).values()
    assert (station.name, station.kind) == ("main", "ideal")
    assert station.voltage == pytest.approx(2e6)
    assert station.phase == pytest.approx(math.acos(ring_from_at(cell).energy_loss / 2e6))


def test_a_harmonic_cavity_kicks_as_it_does_in_pyat(at, cell):
    flat = flat_potential(ring_from_at(cell), 2e6, 3)
    main = cell[0]
    main.TimeLag = (math.pi / 2 - flat[0]) * C / (2 * math.pi * main.Frequency)
    cell.append(
        at.RFCavity("hc", 0, flat[1] / CELLS, 3 * main.Frequency, 30, 2.5e9, PhaseLag=math.pi / 2 - flat[2])
    )
    stations, time = stations_from_at(cell), np.linspace(-3e-10, 3e-10, 7)
    np.testing.assert_allclose(gain(stations, time), tracked_gain(cell, time), rtol=1e-5)
    assert stations["harmonic"].phase == pytest.approx(flat[2])


def test_beam_loaded_cavities(at, cell):
    from at.collective import BeamLoadingElement, CavityMode, add_beamloading

    lattice = cell.repeat(CELLS)
    lattice.set_cavity_phase()
    add_beamloading(lattice, 3e4, 1e6, 2)
    frequency = 3 * lattice.rf_frequency
    lattice.append(BeamLoadingElement("hc", 0, 0, frequency, lattice, 2e4, 5e6, 0, 1e5, CavityMode.PASSIVE))
    with pytest.warns(RingloopWarning, match="loops are not carried over"):
        main, harmonic = stations_from_at(lattice).values()
    assert (main.kind, harmonic.kind) == ("active", "passive")
    assert (main.voltage, main.cavity.shunt_impedance, main.cavity.q0) == pytest.approx((2e6, 16e6, 3e4))
    assert (harmonic.cavity.shunt_impedance, harmonic.cavity.detuning) == pytest.approx((5e6, 1e5), rel=1e-4)


def test_a_harmonic_cavity_keeps_its_phase_to_the_main_one_when_time_is_counted_anew(at, cell):
    cell.append(at.RFCavity("hc", 0, 3e5 / CELLS, 3 * cell[0].Frequency, 30, 2.5e9, TimeLag=0.1))
    stations, time = stations_from_at(cell), np.linspace(-3e-10, 3e-10, 7)
    origin = (stations["main"].phase - math.pi / 2) / (2 * math.pi * stations["main"].carrier)
    assert abs(origin) > 1e-11
    np.testing.assert_allclose(gain(stations, time), tracked_gain(cell, time + origin), rtol=1e-5)


def test_a_cavity_that_is_switched_off_is_left_out(at, cell):
    cell.append(at.RFCavity("hc", 0, 1e4, 3 * cell[0].Frequency, 30, 2.5e9, PassMethod="IdentityPass"))
    with pytest.warns(RingloopWarning, match="'hc' is switched off"):
        assert [*stations_from_at(cell)] == ["main"]
    with pytest.warns(RingloopWarning, match="no cavity is switched on"):
        assert [*stations_from_at(cell.disable_6d(copy=True))] == ["main", "harmonic"]


def tracked_loss_and_damping_time(lattice):
    """From pyAT's own closed orbit and one-turn matrix."""
    orbit = lattice.find_orbit6()[0]
    roots = np.linalg.eigvals(lattice.find_m66(orbit=orbit)[0])
    slowest = roots[abs(np.angle(roots)).argmin()]
    turn = lattice.circumference / lattice.periodicity / C
    return tracked_gain(lattice, [orbit[5] / C])[0], -turn / math.log(abs(slowest))


@pytest.mark.filterwarnings("error::ringloop.blocks.RingloopWarning")
@pytest.mark.parametrize("on", [True, False])
@pytest.mark.parametrize("kind", ["SimpleRadiation", "EnergyLoss"])
def test_added_radiation_counts_as_pyat_tracks_it(at, cell, kind, on):
    plain = ring_from_at(cell)
    cell.append(
        at.EnergyLoss("id", 1e4) if kind == "EnergyLoss" else at.SimpleRadiation("id", tauz=1e5, U0=1e4)
    )
    cell.enable_6d()
    cell[-1].PassMethod = cell[-1].PassMethod if on else "IdentityPass"
    ring = ring_from_at(cell)
    # The integrals leave out the sawtooth of the energy, a few parts in 10⁴ here.
    assert (ring.energy_loss, ring.damping_time) == pytest.approx(
        tracked_loss_and_damping_time(cell), rel=2e-3
    )
    assert ring.energy_loss - plain.energy_loss == pytest.approx(on * CELLS * 1e4, abs=1e-6)
    assert ring.energy_spread**2 / ring.damping_time == pytest.approx(
        plain.energy_spread**2 / plain.damping_time
    )


def test_simple_radiation_beside_silent_magnets(at, cell):
    plain = ring_from_at(cell)
    cell.append(at.SimpleRadiation("all", tauz=1e5, U0=1e4))
    with pytest.warns(RingloopWarning, match="counted beside SimpleRadiation"):
        assert ring_from_at(cell).energy_loss == pytest.approx(cell.energy_loss)
    cell.append(at.SimpleQuantDiff("all", espread=2e-3, tauz=1e5))
    with pytest.warns(RingloopWarning, match="in their place"):
        ring = ring_from_at(cell)
    expected = CELLS * 1e4, 1e5 / CELLS * plain.revolution_period, 2e-3
    assert (ring.energy_loss, ring.damping_time, ring.energy_spread) == pytest.approx(expected)


@pytest.mark.parametrize("suffix", ["", ".json", ".mat"])
def test_simple_ring(at, tmp_path, suffix):
    options = {"U0": 6e5, "tauz": 5000, "espread": 1e-3, "dispx": 0.1}
    lattice = source = at.simple_ring(3e9, 240, 400, 0.21, 0.31, 2e6, 7e-4, **options)
    if suffix:
        lattice.save(source := str(tmp_path / f"ring{suffix}"))
    expected = Ring(3e9, 240, 400, 7e-4, 6e5, 5000 * 240 / C, 1e-3)
    assert vars(ring_from_at(source)) == pytest.approx(vars(expected))
    assert stations_from_at(source)["main"].phase == pytest.approx(math.acos(0.3))
    with pytest.raises(ValueError, match="no damping.*tauz"):
        ring_from_at(at.simple_ring(3e9, 240, 400, 0.21, 0.31, 2e6, 7e-4, U0=6e5))


@pytest.mark.parametrize("options", [{}, {"split_inds": [40]}, {"emitx": 1e-7}])
def test_fast_ring_gives_the_ring_that_it_was_made_from(at, cell, options):
    whole = cell.repeat(CELLS).enable_6d(copy=True)
    fast = at.fast_ring(whole, **options)
    # The integrals and the tracked matrices agree as pyAT's own two methods do.
    assert astuple(ring_from_at(fast))[:7] == pytest.approx(astuple(ring_from_at(cell))[:7], rel=0.01)
    assert stations_from_at(fast)["main"].voltage == pytest.approx(2e6)


@pytest.mark.parametrize("suffix", ["json", "mat"])
def test_a_saved_passive_cavity_keeps_its_detuning(at, suffix, recwarn):
    station = stations_from_at(Path(__file__).parents[1] / "data/cases/lattices" / f"pyat_passive.{suffix}")[
        "harmonic"
    ]
    # pyAT starts from a tuning angle that is right to first order in the detuning over the frequency.
    assert (station.kind, station.cavity.detuning) == ("passive", pytest.approx(150e3, rel=1e-4))
    assert any("drops the cavity's mode" in str(w.message) for w in recwarn) == (suffix == "mat")


@pytest.mark.parametrize("suffix", [".json", ".mat"])
@pytest.mark.filterwarnings("ignore")
def test_a_saved_active_cavity_is_the_same_station(at, cell, tmp_path, suffix):
    from at.collective import add_beamloading

    lattice = at.simple_ring(3e9, 240, 400, 0.21, 0.31, 2e6, 7e-4, U0=6e5, tauz=5000, espread=1e-3)
    lattice.beam_current = 0.3
    add_beamloading(lattice, 3e4, 1e7, 2, TunerOffset=0.1, Nslice=1)
    lattice.save(path := str(tmp_path / f"ring{suffix}"))
    expected = stations_from_at(lattice)["main"].cavity
    assert expected.detuning < -1e4
    assert vars(stations_from_at(path)["main"].cavity) == pytest.approx(vars(expected), rel=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_a_passive_voltage_sets_the_detuning(at, side, recwarn):
    from at.collective import BeamLoadingElement, CavityMode

    lattice = at.simple_ring(3e9, 240, 400, 0.21, 0.31, 2e6, 7e-4, U0=6e5, tauz=5000, espread=1e-3)
    lattice.set_fillpattern(400)
    lattice.beam_current = 0.3
    arguments = (
        "hc",
        0,
        0,
        3 * lattice.rf_frequency,
        lattice,
        2e4,
        5e6,
        0,
        side * 1e6,
        CavityMode.PASSIVE_SETVOLTAGE,
    )
    lattice.append(BeamLoadingElement(*arguments, passive_voltage=3e5, Nslice=1))
    stations, ring = stations_from_at(lattice), ring_from_at(lattice)
    state = equilibrium(Machine(ring, Fill.uniform(ring, 400, 0.3), stations))
    assert np.sign(stations["harmonic"].cavity.detuning) == side
    # On the other side the bunches are taken as points. They are 12 ps long, so their form factor is 0.994.
    assert abs(state.stations["harmonic"].voltage) == pytest.approx(3e5, rel=1e-4 if side > 0 else 0.01)
    assert any("point bunches" in str(w.message) for w in recwarn) == (side < 0)


@pytest.fixture(scope="module")
def mbtrack2():
    return pytest.importorskip("mbtrack2")


@pytest.fixture
def synchrotron(mbtrack2):
    optics = mbtrack2.Optics(local_beta=np.ones(2), local_alpha=np.zeros(2), local_dispersion=np.zeros(4))
    values = {"L": 528, "E0": 3e9, "ac": 3e-4, "U0": 3.6e5, "tau": np.array([16e-3, 29e-3, 25e-3])}
    return mbtrack2.Synchrotron(176, optics, mbtrack2.Electron(), sigma_delta=7.7e-4, sigma_0=4e-11, **values)


def test_mbtrack2_ring(synchrotron):
    expected = Ring(3e9, 528, 176, 3e-4, 3.6e5, 25e-3, 7.7e-4)
    assert vars(ring_from_mbtrack2(synchrotron)) == pytest.approx(vars(expected))
    synchrotron.sigma_delta = None
    with pytest.raises(ValueError, match="has no sigma_delta"):
        ring_from_mbtrack2(synchrotron)


def test_mbtrack2_tracks_the_first_order_of_mcf_order(synchrotron):
    synchrotron.mcf_order = np.array([5e-3, 1e-3, 2e-4])
    with pytest.warns(RingloopWarning) as caught:
        ring = ring_from_mbtrack2(synchrotron)
    assert ring.momentum_compaction == pytest.approx(synchrotron.eta(0) + synchrotron.gamma**-2)
    assert ["only the first order" in str(w.message) for w in caught] == [True, False]


def test_mbtrack2_ideal_cavity(mbtrack2, synchrotron):
    cavity, time = mbtrack2.RFCavity(synchrotron, 3, -3e5, 7.5), np.linspace(0, 1e-9, 5)
    np.testing.assert_allclose(
        gain({"": station_from_mbtrack2("hc", cavity)}, time), cavity.value(time) * 3e9, rtol=1e-6
    )


def test_mbtrack2_resonators(mbtrack2, synchrotron):
    cavity = mbtrack2.CavityResonator(synchrotron, 3, 2.75e6, 20_800, 10_400, 75e3, Ncav=3)
    station, offsets = station_from_mbtrack2("hc", cavity), np.array([0, 75e3, 1e5])
    assert station.kind == "passive"
    np.testing.assert_allclose(
        station.cavity.response(offsets), cavity.Z(3 * synchrotron.f1 + offsets).conj(), rtol=1e-3
    )
    cavity.Vc, cavity.theta = 3e5, -1.7
    with pytest.raises(ValueError, match="passive=True or False"):
        station_from_mbtrack2("hc", cavity)
    cavity.set_generator(0.3)
    cavity.feedback.append(object())
    with pytest.warns(RingloopWarning, match="loops are not carried over"):
        station = station_from_mbtrack2("hc", cavity)
    assert (station.voltage, station.phase) == pytest.approx((3e5, -1.7))
    with pytest.raises(ValueError, match="Resonator"):
        station_from_mbtrack2("mode", mbtrack2.CavityResonator(synchrotron, 4.37, 1e5, 1e3, 1e3, 0))


def test_mbtrack2_protons_keep_their_particle(mbtrack2):
    optics = mbtrack2.Optics(local_beta=np.ones(2), local_alpha=np.zeros(2), local_dispersion=np.zeros(4))
    source = mbtrack2.Synchrotron(
        7, optics, mbtrack2.Proton(), L=628.32, E0=2.938e9, ac=0.0269, sigma_delta=1e-3
    )
    with pytest.warns(RingloopWarning, match="speed of light"):
        ring = ring_from_mbtrack2(source)
    assert ring == replace(Ring(2.938e9, 628.32, 7, 0.0269, 0, math.inf, 1e-3, "proton"), energy=ring.energy)
    assert ring.slip_factor == pytest.approx(source.eta())
    station = station_from_mbtrack2("rf", mbtrack2.RFCavity(source, 1, 1e5, -math.pi / 2))
    assert station.carrier == pytest.approx(ring.rf_frequency)


@pytest.mark.filterwarnings("ignore:AT tracking still assumes")
def test_pyat_ions_keep_their_particle(at):
    lead = at.Particle("lead", rest_energy=193.7e9, charge=54.0)
    lattice = at.simple_ring(208.7e9, 78.54, 2, 0.1, 0.2, 4e3, 0.124, particle=lead)
    with pytest.raises(ValueError, match="give energy_spread"):
        ring_from_at(lattice)
    ring = ring_from_at(lattice, energy_spread=1e-5)
    assert (ring.particle.charge, ring.damping_time) == (54, math.inf)
    assert ring.slip_factor == pytest.approx(-lattice.disable_6d(copy=True).slip_factor)
    assert ring.revolution_frequency == pytest.approx(lattice.revolution_frequency)
    assert stations_from_at(lattice)["main"].phase == pytest.approx(-math.pi / 2)


@pytest.mark.filterwarnings("ignore:AT tracking still assumes")
def test_pyat_magnets_hardly_make_protons_radiate(cell):
    electrons = ring_from_at(cell)
    cell.particle = "proton"
    with pytest.warns(RingloopWarning, match="Give its own as energy_spread"):
        protons = ring_from_at(cell)
    assert protons.energy_loss == pytest.approx(electrons.energy_loss / 1836.15**4, rel=1e-4)
    assert protons.slip_factor == pytest.approx(-cell.disable_6d(copy=True).slip_factor, rel=1e-4)
