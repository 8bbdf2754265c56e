"""Checkpoints that version 0.2 wrote, of stations that are now stepped in another way."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_machines import BUCKET, CAVITY, LENGTH, RING, VOLTAGE, main_station

from ringloop.blocks import PID, Delay, Generator, RingloopWarning
from ringloop.systems import Diagram, Fill, Kick, Machine, OpenLoop, Station, Step, load_run, track

PLAIN = main_station(RING, VOLTAGE, CAVITY)
SAMPLE = 2 * BUCKET


def with_slow_block():
    controller = (PID(3) * Delay(4 * SAMPLE)).discretize(SAMPLE) + PID(0, 1e3).discretize(3 * SAMPLE)
    return replace(PLAIN, controller=controller, sample_time=SAMPLE)


def with_storage_cavity():
    diagram = Diagram().add("cell", CAVITY).add("store", replace(CAVITY, detuning=3e5))
    diagram.connect("cell", "store", 2e-7j).connect("store", "cell", 2e-7j)
    diagram.add("loop", PID(3) * Delay(4 * SAMPLE)).add("tube", Generator(CAVITY.loaded_impedance))
    diagram.input("set_point", to="loop").connect("cell", "loop", -1).connect("loop", "tube")
    diagram.input("bias", to="tube").connect("tube", "cell")
    diagram.input("beam_current", to="cell").output("voltage", of="cell")
    return Station.from_diagram("main", diagram, PLAIN.voltage, PLAIN.phase, SAMPLE)


RUNS = {
    "slow-block": (with_slow_block, 20, [Step(3, "main.voltage", 1.01 * VOLTAGE)]),
    "coupled": (with_storage_cavity, 1, [OpenLoop(3, "main")]),
}


def run(name, out, turns, **options):
    station, particles, events = RUNS[name]
    machine = Machine(RING, Fill.uniform(RING, 2, 0.01), [station()])
    events = [Kick(0, 0, LENGTH / 2), *events]
    return track(
        machine, turns, particles, out=out, events=events, record_every=20, progress=False, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_the_beam_goes_on_and_the_stations_start_from_their_steady_state(name, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / f"{name}-checkpoint-v2", tmp_path / "run")
    old = load_run(tmp_path / "run")
    with pytest.warns(RingloopWarning, match="stepped the station 'main' in another way"):
        resumed = run(name, tmp_path / "run", 400, resume=True)
    whole = run(name, None, 400)
    assert np.array_equal(resumed.centroid[: old.sizes["turn"]], old.centroid)
    np.testing.assert_allclose(resumed.centroid, whole.centroid, atol=0.05 * LENGTH)
    np.testing.assert_allclose(resumed.voltage[-1], whole.voltage[-1], rtol=1e-3)
    run(name, tmp_path / "run", 420, resume=True)
