"""The speed and memory of `track` and `simulate`, beside pyAT, mbtrack2, scipy and the machine's own limit.

Run it alone: `python benchmarks/tracking.py`. It needs the extras `at` and `mbtrack2`. Name parts
to run only those: against_peers, strides, simulator, scaling or start_and_memory.
`--quick` keeps the least of two times, not of five.

`python benchmarks/tracking.py --against FOLDER` instead sets the turns of 2 to 48 stations beside those of
another checkout. It takes under two minutes, and needs no extra.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numba
import numpy as np
from checkouts import environment_of
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from ringloop.systems import Fill, Machine, petra4, simulate, track

BRIGHTNESS, TIMING = petra4(), petra4("timing")
ROUNDS = 2 if "--quick" in sys.argv else 5
ONE_TURN_SCRIPT = """
import sys
from ringloop.systems import petra4, track
track(petra4(), 1, int(sys.argv[1]), progress=False)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")), flush=True)
"""
Run = Callable[[int], Any]


def seconds(*works: Callable[[], Any], rounds: int = ROUNDS) -> np.ndarray:
    """The least wall time of each. They take turns, so that a slow spell of the machine meets them all."""
    times = [[timeit.timeit(work, number=1) for work in works] for _ in range(rounds)]
    return np.min(times, axis=0)


def turn_times(*cases: tuple[Run, int]) -> np.ndarray:
    """The time of a turn for each (run, turns), from two lengths of run, which takes out the start.

    A short run also comes first, to pay for memory that the system has to fetch afresh.
    """
    times = seconds(*(partial(run, 1 + count) for run, turns in cases for count in (0, turns, 0)))
    return (times[1::3] - times[2::3]) / [turns for _, turns in cases]


def ours(machine: Machine, particles: int, threads: int = 1, stride: int | str = 1) -> Run:
    """Every 50th turn is recorded."""
    options = {"record_every": 50, "threads": threads, "stride": stride, "progress": False}
    return lambda turns: track(machine, turns, particles, **options)


@numba.njit
def bare_pass(x: np.ndarray, v: np.ndarray) -> None:
    for i in range(x.size):
        v[i] *= np.float32(0.9999)
        x[i] += v[i]


def bare_turn(count: int) -> float:
    x, v = np.ones((2, count), np.float32)
    return seconds(lambda: bare_pass(x, v), rounds=20)[0]


@numba.njit
def loop_by_hand(
    current: np.ndarray, voltage: np.ndarray, decay: complex, weight: complex, kp: complex, comb: complex
) -> np.ndarray:
    """The bilinear cavity in PETRA IV's direct and comb loops."""
    errors, echoes = np.zeros(125, np.complex128), np.zeros(960, np.complex128)
    memory, i, j = 0j, 0, 0
    for n in range(current.size):
        drive = weight * (current[n] + kp * errors[i] + comb * echoes[j])
        voltage[n] = value = memory + drive
        memory = decay * value + drive
        errors[i], echoes[j] = -value, 31 / 32 * echoes[j] - 1 / 32 * value
        i, j = (i + 1 if i < 124 else 0), (j + 1 if j < 959 else 0)
    return voltage


def against_peers() -> None:
    """Like for like: every code moves its particles in every turn."""
    import peers  # It needs the extras, which the other parts do not.

    print(f"{'ns for a particle and turn':28} ringloop   bare     pyAT mbtrack2  /pyAT  target  /faster")
    for machine, particles, turns, pyat_turns, mbtrack2_turns, target in (
        (TIMING, 10_000, 1000, 6, 10, 90),
        (BRIGHTNESS, 10_000, 100, 1, 1, 90),
        (BRIGHTNESS, 100, 2000, 30, 1, 50),
        (BRIGHTNESS, 1, 10_000, 1000, 0, 16),
    ):
        cases = [(ours(machine, particles), turns), (peers.pyat(machine, particles), pyat_turns)]
        if mbtrack2_turns:
            cases.append((peers.mbtrack2(machine, particles), mbtrack2_turns))
        count = particles * machine.fill.bunches
        own, *others = 1e9 / count * turn_times(*cases)
        label, columns = f"{machine.fill.bunches} x {particles}", "".join(f"{t:9.0f}" for t in others)
        bare, ratio, least = 1e9 / count * bare_turn(count), others[0] / own, min(others) / own
        print(f"{label:28}{own:9.2f}{bare:7.2f}{columns:18}{ratio:7.1f}{target:8}{least:9.1f}", flush=True)


def simulator() -> None:
    station = BRIGHTNESS.stations["harmonic"]
    cavity, half = station.cavity, station.sample_time / 2
    block = station.impedance().discretize(station.sample_time)
    current = np.random.default_rng(0).normal(size=8_000_000).view(complex)
    plant = (
        (1 + cavity.pole * half) / (1 - cavity.pole * half),
        cavity.residue * half / (1 - cavity.pole * half),
    )
    numbers = (*plant, 1 / cavity.loaded_impedance + 0j, 8 / cavity.loaded_impedance + 0j)

    def written_by_hand() -> np.ndarray:
        # numba's own arrays get small pages, whose faults would slow this loop more than its arithmetic does.
        return loop_by_hand(current, np.empty_like(current), *numbers)

    np.testing.assert_allclose(simulate(block, current).output, written_by_hand(), atol=1e-3)
    b, a = block.coefficients()
    own, by_hand, scipy = seconds(
        lambda: simulate(block, current),
        written_by_hand,
        lambda: lfilter(b, a, current[:20_000]),
        rounds=9,
    ) / [current.size, current.size, 20_000]
    print(f"\nsimulate: {1e9 * own:.1f} ns a sample")
    print(f"  lfilter {1e9 * scipy:.0f} ns: {scipy / own:.0f} times ours (target 100)")
    print(f"  a loop by hand {1e9 * by_hand:.1f} ns: ours takes {own / by_hand:.2f} times that (target 1.5)")


def scaling() -> None:
    sparse = replace(BRIGHTNESS, fill=Fill.uniform(BRIGHTNESS.ring, 192, 0.02))
    one, two, many, few, short, long, rigid = turn_times(
        (ours(BRIGHTNESS, 10_000), 100),
        (ours(BRIGHTNESS, 10_000, threads=2), 200),
        (ours(BRIGHTNESS, 100_000), 25),
        (ours(sparse, 10_000), 1000),
        (ours(TIMING, 10_000), 1000),
        (ours(TIMING, 10_000), 10_000),
        (ours(BRIGHTNESS, 1), 10_000),
    )
    print(f"\n1920 x 10000 on two threads: {one / two:.2f} times one thread (target 1.7)")
    print("Ten times the size takes this many times as long:")
    print(f"  particles, 1920 x 10000 to 100000: {many / one:.1f}")
    print(f"  bunches, 192 to 1920 x 10000: {one / few:.1f}")
    print(f"  turns, 1000 to 10000 of 80 x 10000: {10 * long / short:.1f}")
    print(f"The serial part of a turn takes less than a rigid turn: {1e6 * rigid:.0f} µs, {rigid / one:.2%}")


def strides() -> None:
    """Against ringloop's own stride of 1. It is not the same work, so it is never set beside a peer."""
    print()
    for machine, particles, turns in (
        (BRIGHTNESS, 10_000, 52),
        (TIMING, 10_000, 520),
        (BRIGHTNESS, 1000, 260),
    ):
        stride = ours(machine, particles, stride="auto")(0).stride
        plain, strided = turn_times(
            (ours(machine, particles), turns), (ours(machine, particles, 1, "auto"), 10 * turns)
        )
        target = " (target 8)" * (machine is BRIGHTNESS and particles == 10_000)
        label = f"{machine.fill.bunches} x {particles}, a stride of {stride}"
        print(f"{label}: {plain / strided:.1f} times as fast{target}")


def divided(counts: tuple[int, int]) -> Machine:
    """PETRA IV with so many main and harmonic stations. No two have the same detuning or the same gains."""
    stations = []
    for whole, count in zip(BRIGHTNESS.stations.values(), counts, strict=True):
        for k, factor in enumerate(1 + 0.02 * (np.arange(count) - (count - 1) / 2) / count):
            cavity, voltage = whole.cavity, whole.voltage / count
            cavity = replace(
                cavity, shunt_impedance=cavity.shunt_impedance / count, detuning=factor * cavity.detuning
            )
            controller = whole.controller if counts == (1, 1) else float(factor) * whole.controller
            stations.append(
                replace(whole, name=f"{whole.name}{k}", voltage=voltage, cavity=cavity, controller=controller)
            )
    return replace(BRIGHTNESS, stations=stations)


def serve() -> None:
    """For each case on the standard input, print the CPU time of a turn and that of the start.

    The start of many stations takes as long as thousands of turns, so the two are timed apart. A turn's time
    is that in the run's quickest batch of turns, and a fiftieth of its quickest record.
    """
    module, turn_times, record_times, ends = sys.modules[track.__module__], [], [], []
    advance, record = module.Engine.advance, module.Recorder.record_moments

    def timed_advance(engine: Any, stop: int, measure: bool) -> None:
        turns, began = stop - engine.turn, time.process_time()
        advance(engine, stop, measure)
        turn_times.append((time.process_time() - began) / turns)

    def timed_record(recorder: Any) -> None:
        began = time.process_time()
        record(recorder)
        ends.append(time.process_time())
        record_times.append(ends[-1] - began)

    module.Engine.advance, module.Recorder.record_moments = timed_advance, timed_record
    for line in sys.stdin:
        (counts, particles, turns), began = json.loads(line), time.process_time()
        turn_times[:] = record_times[:] = ends[:] = []
        assert ours(divided(counts), particles)(turns).status == "finished"
        print(json.dumps([min(turn_times) + min(record_times) / 50, ends[0] - began]), flush=True)


def against_checkout(checkout: Path) -> None:
    """A process for each version, of which one works at a time. The least time in three rounds counts."""
    cases = {
        "2 stations, rigid": ((1, 1), 1, 4000),
        "19 stations, rigid": ((1, 18), 1, 1000),
        "24 + 24 stations, rigid": ((24, 24), 1, 1000),
        "2 stations, 1920 x 10000": ((1, 1), 10_000, 50),
    }
    least = np.full((len(cases), 2, 2), np.nan)
    with ExitStack() as stack:
        command, pipes = (
            [sys.executable, __file__, "--serve"],
            {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
        )
        workers = [
            stack.enter_context(
                subprocess.Popen(command, env=stack.enter_context(environment_of(folder)), text=True, **pipes)
            )
            for folder in (Path(__file__).parents[1], checkout)
        ]
        for _, (row, case), (column, worker) in product(
            range(3), enumerate(cases.values()), enumerate(workers)
        ):
            if column and case[0] == (24, 24):
                continue  # Their yardstick is the other version's two stations.
            print(json.dumps(case), file=worker.stdin, flush=True)
            least[row, column] = np.fmin(least[row, column], json.loads(worker.stdout.readline()))
    print(f"{'PETRA IV':26} µs a turn    there  times as fast  target  s to start  there")
    for label, target, ((own, start), (other, other_start)) in zip(
        cases, (1.6, 3, "", 1), least, strict=True
    ):
        turn = f"{1e6 * own:10.1f}{1e6 * other:9.1f}{other / own:15.2f}{target:>8}"
        print(f"{label:26}{turn}{start:12.2f}{other_start:7.2f}".replace("nan", "  -"))
    print(f"24 + 24 stations cost {least[2, 0, 0] / least[0, 1, 0]:.1f} times what 2 cost there (at most 8)")


def first_turn(particles: int, **environment: str) -> tuple[float, float]:
    """The time from the launch of a process to the end of its first turn, and its peak memory in bytes."""
    start, command = time.perf_counter(), [sys.executable, "-c", ONE_TURN_SCRIPT, str(particles)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | environment) as process:
        assert process.stdout is not None
        peak = 1024 * int(process.stdout.readline())
        return time.perf_counter() - start, peak


def start_and_memory() -> None:
    first_turn(1000)
    start = np.median([first_turn(1000)[0] for _ in range(5)])
    print(f"\nA second process has tracked its first turn after {start:.2f} s (target 3)")
    with tempfile.TemporaryDirectory() as empty:
        print(f"With nothing compiled yet it takes {first_turn(1000, RINGLOOP_CACHE=empty)[0]:.1f} s")
    small, large = first_turn(10)[1], first_turn(50_000)[1]
    print(
        f"Peak memory: {small / 1e6:.0f} MB (target 500), "
        f"and {(large - small) / 96e6:.1f} bytes a particle (20)"
    )


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    parts = {part.__name__: part for part in (against_peers, strides, simulator, scaling, start_and_memory)}
    with threadpool_limits(1):
        if "--serve" in sys.argv:
            serve()
        elif "--against" in sys.argv:
            against_checkout(Path(sys.argv[-1]))
        else:
            for name in [name for name in sys.argv[1:] if name != "--quick"] or parts:
                parts[name]()


if __name__ == "__main__":
    main()
