"""Spectra and lines that drive a run, against the noise budget."""

import math
from dataclasses import replace

import noisy_machines as machines
import numpy as np
import pytest
from noisy_machines import F0, FS, GAPPED
from scipy.signal import welch
from small_machines import RING, ideal, regulated

from ringloop.blocks import Resonator, RingloopWarning
from ringloop.systems import (
    Ramp,
    SpectralLine,
    Spectrum,
    Trip,
    equilibrium,
    modes,
    noise_budget,
    track,
    verdict,
)
from ringloop.systems.dynamics.coherent.noise.response import BeamResponse
from ringloop.systems.machine.noise.inputs import machine_inputs
from ringloop.systems.machine.noise.sources import checked_sources
from ringloop.systems.tracking.rf.waveform import Waveform

FLAT, slow = Spectrum([100, 3e4], 1e-11), pytest.mark.slow
MIXED = {
    "reference_phase": [FLAT, SpectralLine(FS / 3, 1e-3)],
    "main_pickup_amplitude": FLAT,
    "harmonic_detuning": Spectrum([10, 1e3], 10),
    "kick": Spectrum([10, 2e4], 1e-3),
}


def waveform(spectrum, seed=0, name="kick"):
    return Waveform(checked_sources("test", {name: spectrum}, None, ideal())[0], seed)


def test_the_noise_has_its_spectrum_over_all_levels():
    spectrum = Spectrum([3, 30, 100, 3e3, 4e3], [1e-1, 1e-3, 1e-2, 1e-8, 1e-8])
    frequency, density = welch(waveform(spectrum)(np.arange(2**18) / 1e4), 1e4, nperseg=2**13)
    edges = np.geomspace(10, 3.9e3, 8)
    for low, high in zip(edges, edges[1:], strict=False):
        inside = (frequency > low) & (frequency < high)
        scatter = 1 / math.sqrt((high - low) * 2**18 / 1e4)
        assert np.mean(density[inside] / spectrum(frequency[inside])) == pytest.approx(1, abs=4 * scatter)
    assert density[frequency > 4.2e3].max() < 1e-12


def test_the_noise_depends_on_seed_name_and_time_alone():
    times = np.arange(50_000) * 1e-5
    noise = waveform(FLAT)(times)
    assert (waveform(FLAT)(times[31_234::7]) == noise[31_234::7]).all()
    for other in (waveform(FLAT, seed=1), waveform(FLAT, name="reference_phase")):
        assert abs(np.corrcoef(noise, other(times))[0, 1]) < 4 / math.sqrt(2 * 3e4 * 0.5)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(machines.below_transition, marks=slow),
        pytest.param(machines.with_feedback, marks=slow),
        pytest.param(machines.polar, marks=slow),
        pytest.param(machines.vector_sum, marks=slow),
        pytest.param(machines.on_the_deviation, marks=slow),
        pytest.param(lambda: machines.with_damper(GAPPED), marks=slow, id="damper and gap"),
        pytest.param(lambda: machines.with_table("power"), marks=slow, id="table"),
    ],
)
def test_a_line_on_every_input_moves_each_bunch_as_the_budget_has_it(build):
    """Each line has a bin of its own, below the resonance. The last is beside the first revolution line."""
    machine, turns = build(), 8192
    inputs = machine_inputs(machine)
    response = BeamResponse(equilibrium(machine), "rigid", 1, list(inputs.values()), 2 * F0)
    names, sources, expected = [*inputs, "reference_phase"], {name: [] for name in inputs}, []
    frequencies = F0 * (np.arange(1, len(names) + 1) / turns + np.eye(len(names))[-1])
    for name, frequency in zip(names, frequencies, strict=True):
        gain = response.centroids(np.array([frequency]))[0, :, list(inputs).index(name)]
        size = 1e-13 / abs(gain).max()
        size = min(size, 1e-3) if name.endswith(("phase", "amplitude")) else size
        sources[name].append(SpectralLine(frequency, size))
        expected.append(size * gain)
    options = {"record_every": 8, "rigid_shape": "equilibrium", "progress": False}
    run = track(machine, turns + 4096, 1, sources=sources, **options).isel(turn=slice(-turns // 8, None))
    times = (run.turn.values[:, None] + run.bucket.values / RING.harmonic_number) / F0
    moved = (run.centroid - run.centroid.mean("turn")).values
    for name, frequency, wanted in zip(names, frequencies, expected, strict=True):
        found = 2j * (moved * np.exp(-2j * np.pi * frequency * times)).mean(axis=0)
        assert found == pytest.approx(np.resize(wanted, found.size), abs=0.03 * abs(wanted).max()), name


@slow
def test_tracking_meets_the_budget_of_a_closed_loop_with_a_harmonic_cavity():
    """The shot noise of the particles is taken out by a twin run with the same seed and no sources."""
    machine, seeds = machines.even(), range(8)
    budget, squares = noise_budget(machine, MIXED), []
    for seed in seeds:
        runs = [track(machine, 20_000, 100, seed, 10, 1, sources=s, progress=False) for s in (MIXED, None)]
        moved = [(runs[0][name] - runs[1][name])[150:] for name in ("centroid", "energy_offset")]
        squares.append([float((part**2).mean()) for part in moved])
    mean, error = np.mean(squares, axis=0), np.std(squares, axis=0, ddof=1) / math.sqrt(len(seeds))
    expected = np.array([budget.total_arrival_time, budget.total_energy]) ** 2
    assert (abs(mean - expected) < 3 * error).all() and (error < 0.08 * expected).all()


@pytest.mark.parametrize("stride", [1, pytest.param(4, marks=slow)])
def test_a_run_has_the_same_bits_when_resumed_or_threaded(tmp_path, stride):
    machine, events = machines.even(), [Ramp(280, "main.kp", 2.5, 4)]
    options = {"sources": MIXED, "events": events, "stride": stride, "record_every": 20, "progress": False}
    whole = track(machine, 600, 32, threads=1, **options)
    track(machine, 300, 32, threads=1, out=tmp_path, **options)
    resumed = track(machine, 600, 32, threads=2, out=tmp_path, resume=True, **options)
    assert (whole.centroid == resumed.centroid).all() and (whole.phase == resumed.phase).all()
    with pytest.raises(ValueError, match="another run"):
        track(machine, 700, 32, out=tmp_path, resume=True, **options | {"band": (200, 1e4)})


@slow
def test_a_stride_gives_the_same_motion_and_resolves_the_band():
    machine, sources = machines.even(), {"reference_phase": Spectrum([100, 1e4], 1e-10)}
    options = {"sources": sources, "record_every": 8, "progress": False}
    plain, strided = (track(machine, 4000, 1, stride=n, **options).centroid for n in (1, 4))
    assert float((plain - strided).std()) < 0.02 * float(plain.std())
    fast = {"sources": {"kick": SpectralLine(0.05 * F0, 1)}, "progress": False}
    assert track(ideal(), 8, 16, stride="auto", progress=False).stride > 1
    assert track(ideal(), 8, 16, stride="auto", **fast).stride == 1
    with pytest.warns(RingloopWarning, match="band of the sources"):
        track(ideal(), 8, 16, stride=4, **fast)


@slow
def test_detuning_costs_no_power_and_a_tripped_generator_has_no_noise():
    sources = {"harmonic_detuning": SpectralLine(1e3, 500), "main_generator_amplitude": FLAT}
    machine = regulated(fill=machines.EVEN.with_current(1e-3))
    run = track(machine, 40, 1, sources=sources, events=[Trip(20, "main")], progress=False)
    assert not run.generator_power.sel(station="harmonic").any()
    assert not run.generator_power.sel(station="main", turn=slice(22, None)).any()


def test_the_verdict_takes_driven_motion_as_stable_but_still_sees_growth():
    options = {"sources": {"reference_phase": FLAT}, "record_every": 3, "progress": False}
    calm = verdict(track(ideal(), 1500, 1, **options))
    assert calm.stable and "drives" in calm.reason
    growing = ideal(current=0.1, impedances=[Resonator(401 * F0 + FS, 7e5, 1e5)])
    assert modes(growing, "rigid").fastest.growth_rate > 1 / RING.damping_time
    assert verdict(track(growing, 1500, 1, **options)).verdict == "unstable"


def test_bad_sources():
    with pytest.raises(ValueError, match="Did you mean 'reference_phase'"):
        track(ideal(), 1, 1, sources={"reference": FLAT})
    with pytest.raises(ValueError, match="belongs to sources"):
        track(ideal(), 1, 1, band=(1, 2))
    seldom = replace(ideal(), stations=regulated(sample_time=1 / F0).stations)
    with pytest.raises(ValueError, match="half the sample rate of the station 'main'"):
        track(seldom, 1, 1, sources={"reference_phase": Spectrum([1, F0], 1e-15)})
