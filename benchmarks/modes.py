"""The time and memory of `modes` on one core.

With no argument, PETRA IV is set beside the tracking that `modes` can replace. With `--against FOLDER`, fills
with gaps and a map are set beside a checkout of version 0.2. Names after the folder choose among the `CASES`;
"fcc" is run only if it is named, since it takes that version three minutes.
"""

import json
import math
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from checkouts import environment_of
from threadpoolctl import threadpool_limits

from ringloop.blocks import PID, Cavity, Delay, Resonator
from ringloop.systems import (
    Fill,
    Machine,
    Ring,
    Station,
    maxiv,
    modes,
    petra4,
    stability_map,
    threshold,
    track,
    with_parameters,
)

TURNS, PARTICLES = 15_000, 1000
"""Those of `ringloop run petra4`."""


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fresh(bunches: int, spacing: int, number: int) -> Machine:
    """With a comb gain of its own, so that neither its loops nor its equilibrium are in a cache."""
    machine = petra4(comb_gain=8 + number / 1000)
    return replace(machine, fill=Fill.train(machine.ring, bunches, 0.2, spacing))


def petra_with_gap() -> Machine:
    return replace(machine := petra4(), fill=Fill.train(machine.ring, 1882, 0.2, 2))


def max_iv_with_gap_and_wake() -> Machine:
    return replace(maxiv(bunches=165), impedances=[Resonator(22e9, 6e3, 1)])


def protons_with_wake() -> Machine:
    ring = Ring(26e9, 628.32, 7, 0.0269, 0, math.inf, 3e-4, particle="proton")
    station = Station.ideal("rf", ring.rf_frequency, 100e3, math.pi / 2)
    impedances = [Resonator(7.152339204727086e6, 100, 100), Resonator(200e6, 20e3, 1)]
    return Machine(ring, Fill.uniform(ring, 7, 2), [station], impedances)


def fcc_with_gap() -> Machine:
    """11 200 bunches in a ring of FCC-ee's size, with a direct loop."""
    ring = Ring(45.6e9, 90658.8, 121_200, 2.86e-5, 39e6, 1158 * 90658.8 / 299_792_458, 8.9e-4)
    voltage, current, r_over_q = 90e6, 1.27, 56 * 43.8
    phase = math.acos(ring.energy_loss / voltage)
    detuning = -current * r_over_q * ring.rf_frequency * math.sin(phase) / voltage
    cavity = Cavity(ring.rf_frequency, r_over_q * 2.7e9, 2.7e9, 1.2e5, detuning)
    station = Station("main", cavity, voltage, phase, PID(10) * Delay(7e-7))
    return Machine(ring, Fill.train(ring, 11_200, current, 10), [station])


def soleil_ii() -> Machine:
    """That of Gamelin et al., PRAB 28, 054401, with the main cavity tuned for 0.3 A."""
    ring = Ring(2.75e9, 353.97, 416, 1.05751e-4, 469e3, 11.64e-3, 9.063e-4)
    cavity = Cavity(ring.rf_frequency, 20e6, 35700, 35700 / 6000 - 1, -33e3)
    main = Station("main", cavity, 1.7e6, math.acos(ring.energy_loss / 1.7e6))
    harmonic = Station.passive("harmonic", Cavity(4 * ring.rf_frequency, 1.86e6, 31000, 0, 130e3))
    return Machine(ring, Fill.uniform(ring, 416, 0.3), [main, harmonic])


def fastest_mode(machine: Machine) -> str:
    found = modes(machine)
    return f"{found.verdict}, {found.fastest.growth_rate:.3f} 1/s"


def stable_points(machine: Machine) -> str:
    """Of a map over the current and the harmonic cavity's tuning angle."""
    cavity, angles = machine.stations["harmonic"].cavity, np.radians([70, 74, 77, 80, 85])
    grid = {
        "current": machine.fill.current * np.array([1, 2.5, 4, 5]) / 3,
        "harmonic.detuning": np.tan(angles) * cavity.frequency / (2 * cavity.q0),
    }
    stable = stability_map(machine, grid, workers=0, progress=False)["stable"]
    return f"{int(stable.sum())} of {stable.size} stable"


CASES = {
    "petra": (petra_with_gap, fastest_mode, 3),
    "maxiv": (max_iv_with_gap_and_wake, fastest_mode, 2),
    "protons": (protons_with_wake, fastest_mode, 2),
    "soleil": (soleil_ii, stable_points, 3),
    "fcc": (fcc_with_gap, fastest_mode, 1),
}
"""The machine, the work, and the number of rounds."""


def serve(name: str) -> None:
    """For each line on the standard input, print the case's CPU time in s, the peak memory and the result."""
    warnings.simplefilter("ignore")
    stable_points(with_parameters(soleil_ii(), {"current": 0.01}))  # For the imports.
    modes(maxiv(bunches=3, current=0.001))
    build, work, _ = CASES[name]
    for line in sys.stdin:
        # With a current of its own, nothing of a round is in a cache.
        machine = with_parameters(
            machine := build(), {"current": machine.fill.current * (1 + 1e-9 * int(line))}
        )
        start, result = time.process_time(), work(machine)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(json.dumps([time.process_time() - start, peak, result]), flush=True)


def against_checkout(checkout: Path, names: list[str]) -> None:
    """A process for each version and case, of which one works at a time. The least time counts."""
    print(
        f"{'':8}{'CPU time (s)':>13}{'there':>8}{'times as fast':>15}{'MB':>6}{'there':>6}  result, and there"
    )
    for name in names or [name for name in CASES if name != "fcc"]:
        with ExitStack() as stack:
            workers, answers = [], ([], [])
            for folder in (Path(__file__).parents[1], checkout):
                command = [sys.executable, __file__, "--serve", name]
                environment = stack.enter_context(environment_of(folder)) | {"OPENBLAS_NUM_THREADS": "1"}
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                workers.append(
                    stack.enter_context(subprocess.Popen(command, env=environment, text=True, **pipes))
                )
            for number in range(CASES[name][2]):
                for worker, own in zip(workers, answers, strict=True):
                    print(number, file=worker.stdin, flush=True)
                    own.append(json.loads(worker.stdout.readline()))
        (here, memory, result), (there, its_memory, its_result) = map(min, answers)
        times = f"{here:13.2f}{there:8.2f}{there / here:15.1f}"
        print(f"{name:8}{times}{memory:6.0f}{its_memory:6.0f}  {result}; {its_result}", flush=True)


def against_tracking() -> None:
    modes(petra4(comb_gain=4))
    run = partial(track, petra4(), particles=PARTICLES, threads=1, progress=False)
    run(turns=10)
    tracking = seconds(partial(run, turns=TURNS))
    print(f"Tracking {TURNS} turns of 1920 × {PARTICLES} particles at one step a turn: {tracking:.1f} s\n")
    print(
        f"{'fill':8}{'bunches':>8}{'time (s)':>10}{'times as fast':>15}{'MB':>6}{'cost of 10 × bunches':>22}"
    )
    for k, (name, bunches) in enumerate((("even", 1920), ("gapped", 1900))):
        few = seconds(partial(modes, fresh(bunches // 10, 20, 3 * k)))
        many = seconds(partial(modes, fresh(bunches, 2, 3 * k + 1)))
        memory = megabytes(partial(modes, fresh(bunches, 2, 3 * k + 2)))
        print(f"{name:8}{bunches:8}{many:10.2f}{tracking / many:15.1f}{memory:6.0f}{many / few:22.1f}")

    machine = petra4(comb_gain=7)
    tasks = {f"modes, {name}": partial(modes, machine, name) for name in ("vlasov", "rigid", "point")}
    tasks["threshold of the comb gain"] = partial(threshold, machine, "comb_gain")
    tasks["Machine.diagram"] = partial(getattr, machine, "diagram")
    print(f"\n{'1920 bunches':32}{'time (s)':>9}")
    for name, work in tasks.items():
        print(f"{name:32}{seconds(work):9.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        if "--serve" in sys.argv:
            serve(sys.argv[-1])
        elif sys.argv[1:2] == ["--against"]:
            against_checkout(Path(sys.argv[2]), sys.argv[3:])
        else:
            against_tracking()
