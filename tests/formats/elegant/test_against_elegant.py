"""elegant, run from our export, beside track, the equilibrium and the modes."""

import math
from dataclasses import replace

import numpy as np
import pytest
from elegant_machines import MAIN_LOOP, RING, SAMPLE, in_elegant, needs_elegant, run_elegant, two_loops
from manual import tutorial_study
from reference_machines import MAXIV15, main_station, maxiv3_gap_transient
from small_machines import BUCKET, CAVITY, LENGTH, TURN, VOLTAGE, regulated
from small_machines import RING as QUICKLY_DAMPED

from ringloop.blocks import (
    PID,
    AmplitudePhaseLoop,
    Cavity,
    Comb,
    Delay,
    Generator,
    Resonator,
    RingloopWarning,
)
from ringloop.systems import (
    Fill,
    ImpedanceTable,
    Kick,
    Machine,
    Station,
    Step,
    WakeTable,
    equilibrium,
    growth_rates,
    load_elegant,
    load_study,
    modes,
    petra4,
    track,
    verdict,
    write_elegant,
)

pytestmark = needs_elegant


def step_error(machine, current, folder, turns):
    """The largest difference of each station's voltage after a step of the current, over its peak."""
    events, names = [Step(0, "current", current)], list(machine.stations)
    theirs = in_elegant(machine, folder, turns, 1, events)
    ours = track(machine, turns, 1, events=events, signals=[f"{name}.voltage" for name in names])
    errors = []
    for name, station in machine.stations.items():
        # Our signal is the mean over the sample before. elegant's first reading comes after the first two.
        middle, mean = (ours[key].values[2:] for key in (f"time.{name}", f"{name}.voltage"))
        read = np.interp(middle - SAMPLE / 2, theirs[f"time.{name}"], theirs[f"{name}.voltage"])
        errors.append(abs(read - mean).max() / abs(mean - station.set_point).max())
    return errors


@pytest.mark.parametrize("controller", [None, PID(4, 2e5) * Delay(64 * SAMPLE), MAIN_LOOP])
def test_a_beam_loading_step(controller, tmp_path):
    cavity = Cavity(RING.rf_frequency, 19.8e6, 29500, 3.5, -60e3)
    main = replace(main_station(RING, 3e6, cavity), controller=controller, sample_time=SAMPLE)
    assert max(step_error(Machine(RING, Fill.uniform(RING, 448, 0), [main]), 0.1, tmp_path, 100)) < 0.005


@pytest.mark.parametrize("phase", [-0.3, 0.2])
def test_a_beam_loading_step_with_a_loop_phase_and_a_gap(phase, tmp_path):
    """With no integrator, an error in the constant drive would stay in the voltage."""
    cavity = Cavity(RING.rf_frequency, 19.8e6, 29500, 3.5, -60e3)
    main = replace(
        main_station(RING, 3e6, cavity),
        controller=PID(4) * Delay(64 * SAMPLE) + Comb(3, 15 / 16, RING.revolution_period),
        generator=Generator(cavity.loaded_impedance, phase),
        sample_time=SAMPLE,
    )
    assert max(step_error(Machine(RING, Fill.train(RING, 400, 0.1), [main]), 0.2, tmp_path, 100)) < 0.005


def test_a_beam_loading_step_in_two_closed_loops(tmp_path):
    assert max(step_error(two_loops(Fill.train(RING, 400, 0.2)), 0.3, tmp_path, 100)) < 0.005


def paired_rate(run, mode, turns):
    """The growth of half the difference of two runs with opposite kicks. `run` takes the events."""
    ahead, behind = (run([Kick(0, mode, sign * 5e-13)]) for sign in (1, -1))
    halves = {key: (ahead[key] - behind[key]) / 2 for key in ("centroid", "energy_offset")}
    halves["centroid"] = halves["centroid"] + ahead["equilibrium_centroid"]
    return float(growth_rates(ahead.assign(halves), mode, (turns // 4, turns))["growth_rate"])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [0, 1])
def test_growth_rates_of_points_in_two_closed_loops(mode, tmp_path):
    """elegant's ticks are an eighth of a sample from where they would be exact: 0.4% of the least delay."""
    machine = two_loops()
    theirs = paired_rate(lambda events: in_elegant(machine, tmp_path, 500, 1, events), mode, 500)
    ours = paired_rate(lambda events: track(machine, 500, 1, events=events), mode, 500)
    assert ours > 500
    assert theirs == pytest.approx(ours, rel=0.004)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "opened"), [(0, "main"), (1, "harmonic")])
def test_growth_rates_of_bunches_in_two_closed_loops(mode, opened, tmp_path):
    machine, turns, particles, seeds = two_loops(), 600, 60, range(5)
    theirs, ours = np.zeros((2, len(seeds)))
    for k in seeds:
        options = {"turns": turns, "particles": particles, "seed": k, "record_every": 5}
        theirs[k] = paired_rate(
            lambda e, o=options: in_elegant(machine, tmp_path, events=e, **o), mode, turns
        )
        ours[k] = paired_rate(lambda e, o=options: track(machine, events=e, **o), mode, turns)
    scatter = math.hypot(theirs.std(ddof=1), ours.std(ddof=1))
    # The difference of the means has a standard error of 0.45 times the scatter.
    assert abs(theirs.mean() - ours.mean()) < 2 * scatter
    # So that this can fail: the loop that drives the mode changes its rate by far more.
    assert abs(modes(two_loops(**{opened: None})).growth_rate[mode] - ours.mean()) > 10 * scatter


def _active(fill, controller, ring=MAXIV15, cavity=CAVITY, impedances=(), **options):
    station = replace(main_station(ring, VOLTAGE, cavity), controller=controller, **options)
    return Machine(ring, fill, [station], impedances)


_RAGGED = np.bincount([3, 4, 5, 6, 9, 10, 11, 20], [0.02, 0.03, 0.021, 0.017, 0.02, 0.02, 0.02, 0.06], 32)
_SUPERCONDUCTING = Station.passive('3 & "f"\n!%', Cavity(3 * MAXIV15.rf_frequency, 1.8e10, 2e8, 0, 60e3))
UNUSUAL = {
    "a gap, a comb and a passive cavity": regulated(),
    "negative momentum compaction and a mode": _active(
        Fill.train(MAXIV15, 20, 0.3),
        PID(5, 2e5) * Delay(6 * BUCKET),
        replace(MAXIV15, momentum_compaction=-MAXIV15.momentum_compaction),
        replace(CAVITY, detuning=30e3),
        [Resonator(133 / TURN + 7e3, 20e3, 5000)],
    ),
    "amplitude and phase loops": _active(
        Fill.train(MAXIV15, 10, 0.3, 2),
        AmplitudePhaseLoop(PID(2, 1e5) * Delay(8 * BUCKET), PID(4, 3e4)),
        generator=Generator(5e5, 0.3, 2e6),
        sample_time=2 * BUCKET,
    ),
    "a ragged fill, and samples that do not divide the turn": _active(
        Fill(_RAGGED), PID(8, 1e5) * Delay(6 * BUCKET), sample_time=3 * BUCKET
    ),
    "a gap and a loop phase": regulated(generator=Generator(8e5, -0.2, 2e6)),
    "one bunch": _active(Fill.uniform(MAXIV15, 1, 0.05), 8 + Comb(3, 0.9, TURN), sample_time=4 * BUCKET),
    "a sample of three turns": _active(Fill.uniform(MAXIV15, 4, 0.05), PID(0.5, 1e4), sample_time=3 * TURN),
    "no energy loss": _active(Fill.uniform(MAXIV15, 8, 0.1), None, replace(MAXIV15, energy_loss=0)),
    "a superconducting cavity": Machine(
        MAXIV15, Fill.train(MAXIV15, 26, 0.3), [main_station(MAXIV15, VOLTAGE), _SUPERCONDUCTING]
    ),
    "no current": replace(regulated(), fill=Fill.uniform(MAXIV15, 4, 0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNUSUAL)
def test_kicked_points_take_the_path_that_they_take_in_track(name, tmp_path):
    """The preload is off by up to π/2Q_L of the beam's voltage, which moves a bunch by 1e-3 of its length."""
    machine, events = UNUSUAL[name], [Kick(0, 1, 0.04 * LENGTH)]
    theirs = in_elegant(machine, tmp_path, 1001, 1, events, record_every=4).isel(turn=slice(1, None))
    ours = track(machine, 1001, 1, record_every=4, events=events).isel(turn=slice(1, None))
    assert theirs["turn"].values.tolist() == ours["turn"].values.tolist()
    assert abs(theirs["centroid"] - ours["centroid"]).max() < 1e-3 * LENGTH
    assert abs(theirs["energy_offset"] - ours["energy_offset"]).max() < 1e-3 * MAXIV15.energy_spread
    assert theirs["current"].values == pytest.approx(ours["current"].values)
    phasors = [(run["voltage"] * np.exp(1j * run["phase"])).mean("turn") for run in (theirs, ours)]
    for name, station in machine.stations.items():
        wanted = station.set_point or complex(phasors[1].sel(station=name))
        assert complex(phasors[0].sel(station=name)) == pytest.approx(wanted, abs=1e-4 * VOLTAGE)
    for key in ("generator_power", "reflected_power", "wall_power", "beam_power"):
        power, scale = ours[key].mean("turn").values, float(ours["generator_power"].max())
        assert theirs[key].mean("turn").values == pytest.approx(power, abs=0.002 * scale)


def rest_in_the_ripple(machine, place, reads_instants):
    """Where two bunches that share three samples rest, in s, from a model of the loop's ripple alone.

    The first comes `place` buckets after a tick. The cavity integrates, as it barely decays in 60 buckets.
    """
    station, ring, fine = machine.stations["main"], machine.ring, 100
    cavity, buckets = station.cavity, (np.arange(60 * fine) + 0.5) / fine
    jump = -2 * cavity.residue * machine.fill.bunch_currents[0] * ring.revolution_period
    sawtooth, generator = jump * (0.5 - (buckets - place) % 30 / 30), 0
    gains = station.controller.discretize(station.sample_time).response(
        np.fft.fftfreq(3, station.sample_time)
    )
    for _ in range(20):  # The loop gain at these lines is under 0.1.
        samples = (sawtooth + generator).reshape(3, -1)
        read = (
            (samples[:, 0] + np.roll(samples[:, 0], 1)) / 2 if reads_instants else np.roll(samples.mean(1), 1)
        )
        drive = -np.fft.ifft(gains * np.fft.fft(read - read.mean())).real
        generator = np.cumsum(np.repeat(drive, 20 * fine)) * -cavity.pole.real / (fine * ring.rf_frequency)
        generator -= generator.mean()
    slope = 2 * np.pi * ring.rf_frequency * station.set_point.imag
    return np.interp([place, place + 30], buckets, generator) / slope


@pytest.mark.slow
def test_bunches_between_samples_rest_where_each_codes_reading_puts_them(tmp_path):
    """In the tutorial's ring the two codes see the bunches' sawtooth differently, and drive against it."""
    (tmp_path / "ring.toml").write_text(tutorial_study(), encoding="utf-8")
    machine = load_study(tmp_path / "ring.toml").machine
    theirs = in_elegant(machine, tmp_path / "export", 1001, 1, record_every=4)
    ours = track(machine, 1001, 1, record_every=4)
    offsets = (theirs["centroid"] - ours["centroid"]).mean("turn").values.reshape(-1, 2).mean(axis=0)
    expected = rest_in_the_ripple(machine, 4.5, True) - rest_in_the_ripple(machine, 0, False)
    # The model leaves out the cavity's decay and detuning, each 3% in 60 buckets, and the swing's remainder.
    assert offsets == pytest.approx(expected, abs=0.1 * abs(expected).max())


def test_a_loop_that_is_unstable_here_runs_away_in_elegant(tmp_path):
    """PETRA IV's harmonic loop has a gain margin of 1.55. With a third of its delay, it would be stable."""
    assert in_elegant(petra4("timing", kp=1.4, comb_gain=0), tmp_path, 30, 1).attrs["status"] == "finished"
    with pytest.warns(RingloopWarning, match="unstable by itself"):
        write_elegant(petra4("timing", kp=1.7, comb_gain=0), tmp_path, 60, 8, overwrite=True)
    run_elegant(tmp_path)
    with pytest.warns(RingloopWarning, match="'harmonic' ran away"):
        run = load_elegant(tmp_path)
    assert (run.attrs["status"], verdict(run).verdict) == ("diverged", "unstable")


def assert_in_equilibrium(run, machine, samples):
    """Within four standard errors of `samples` independent particles, and 1% for elegant's bins."""
    state, late = equilibrium(machine), run.isel(turn=slice(run.sizes["turn"] // 4, None)).mean("turn")
    allowed = 0.01 + 4 / math.sqrt(samples)
    assert abs((late["centroid"] - state.centroid) / state.bunch_length).max() < allowed
    assert late["bunch_length"].values == pytest.approx(state.bunch_length, rel=allowed)
    assert late["energy_spread"].values == pytest.approx(machine.ring.energy_spread, rel=allowed)


_BROAD = Resonator(3e9, 4e3, 1)
_TIMES, _FREQUENCIES = np.linspace(0, 2e-9, 800), np.linspace(0, 40e9, 2001)
BROADBAND = {
    "resonator": _BROAD,
    "overdamped": Resonator(5e9, 3e3, 0.3),
    "wake": WakeTable(_TIMES, sum((r * np.exp(p * _TIMES)).real for r, p in _BROAD.wake_terms())),
    "impedance": ImpedanceTable(_FREQUENCIES, _BROAD.impedance(_FREQUENCIES)),
    "ringing": Resonator(1e9, 2e4, 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BROADBAND)
def test_a_short_range_wake_gives_the_haissinski_bunches(name, tmp_path):
    ring, fill = QUICKLY_DAMPED, Fill(np.bincount([3, 20], [0.004, 0.008], 32))
    machine = Machine(ring, fill, [main_station(ring, VOLTAGE)], [BROADBAND[name]])
    assert equilibrium(machine).centroid.max() < -0.3 * LENGTH
    run = in_elegant(machine, tmp_path, 1800, 1000, record_every=10)
    assert_in_equilibrium(run, machine, 1000 * 1350 / 300)
    assert verdict(run).verdict == "stable"


@pytest.mark.slow
def test_a_passive_harmonic_cavity_and_a_gap_give_the_equilibrium_along_the_train(tmp_path):
    machine = maxiv3_gap_transient("active")
    machine = replace(machine, ring=replace(machine.ring, damping_time=200 * machine.ring.revolution_period))
    run, state = in_elegant(machine, tmp_path, 800, 40, record_every=10), equilibrium(machine)
    late, thirds = (
        run.sel(turn=slice(200, None)).mean("turn"),
        lambda values: np.reshape(values, (3, -1)).mean(1),
    )
    allowed = 0.01 + 4 / math.sqrt(40 * 55 * 3)
    assert np.ptp(thirds(state.centroid)) > 5 * allowed * state.bunch_length.mean()
    assert abs(thirds(late["centroid"].values - state.centroid)).max() < allowed * state.bunch_length.mean()
    assert thirds(late["bunch_length"].values) == pytest.approx(thirds(state.bunch_length), rel=allowed)


def test_a_narrow_mode_is_judged_unstable_from_the_records(tmp_path):
    ring, mode = MAXIV15, Resonator(133 / TURN + 7e3, 2e5, 5000)
    machine = Machine(ring, Fill.uniform(ring, 8, 0.3), [main_station(ring, VOLTAGE)], [mode])
    run, fastest = (
        in_elegant(machine, tmp_path, 1500, 100, [Kick(0, 5, 0.1 * LENGTH)]),
        modes(machine).fastest,
    )
    result = verdict(run)
    assert (result.verdict, result.mode) == ("unstable", fastest.mode)


@pytest.mark.slow
def test_a_table_that_rings_between_bunches_drives_the_same_mode(tmp_path):
    """Over seeds, the rate of a pair scatters by 0.15% in elegant."""
    ring, times = MAXIV15, np.linspace(0, 1.2e-6, 24001)
    ((residue, pole),) = Resonator(133 / TURN + 7e3, 2e4, 100).wake_terms()
    table = WakeTable(times, (residue * np.exp(pole * times)).real)
    machine = Machine(ring, Fill.uniform(ring, 8, 0.3), [main_station(ring, VOLTAGE)], [table])
    theirs = paired_rate(lambda events: in_elegant(machine, tmp_path, 1000, 100, events), 5, 1000)
    ours = paired_rate(lambda events: track(machine, 1000, 100, events=events), 5, 1000)
    assert ours > 500
    assert theirs == pytest.approx(ours, rel=0.01)
