"""A move of a slider of `explore` against running `bode` and `nyquist` again, for PETRA IV's harmonic loop.

    python benchmarks/design/live_plots.py [--browser]

With --browser, both are also timed in JupyterLab. The time on the wall needs an idle computer.
"""

import argparse
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from IPython.core.pylabtools import print_figure

from ringloop.systems import bode, explore, nyquist, petra4, with_parameters
from ringloop.systems.explorer import session
from ringloop.systems.jobs.process_state import one_blas_thread

NAME, GAINS = "harmonic.comb_gain", np.linspace(6.1, 7.1, 11)
CELLS = [
    f"from ringloop.systems import *\nmachine = petra4(comb_gain=6)\nexplore(machine, {NAME!r})",
    f'loop = with_parameters(machine, {{{NAME!r}: 7}}).stations["harmonic"].loop(True)\n'
    "bode(loop)\nnyquist(loop);",
]
# From the key that moves the slider until a frame shows the plots and the margins of the new value.
MOVE = """async () => {
    const frame = () => new Promise(requestAnimationFrame), start = performance.now();
    document.querySelector(".noUi-handle").dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowRight"}));
    while (document.querySelector('.stale[data-part="margins"]')) await frame();
    await frame();
    await frame();
    return performance.now() - start;
}"""
RERUN = """async () => {
    const start = performance.now();
    jupyterapp.shell.currentWidget.content.activeCellIndex = 1;
    await jupyterapp.commands.execute("notebook:run-cell");
    await new Promise(requestAnimationFrame);
    return performance.now() - start;
}"""


def in_the_kernel() -> None:
    """CPU times, taken in turn. A still picture includes the PNG that a notebook makes of it."""
    machine = petra4(comb_gain=6)
    widget, sent = explore(machine, NAME), []
    widget._station.value = "harmonic"
    widget._panel.observe(lambda change: sent.append((change["name"], time.process_time())))
    widget.wait()
    times: dict[str, list[float]] = {"bode and nyquist": [], "curves": [], "margins": []}
    for gain in GAINS:
        with one_blas_thread():
            start = time.process_time()
            loop = with_parameters(machine, {NAME: gain}).stations["harmonic"].loop(sampled=True)
            for figure in (bode(loop)[0].figure, nyquist(loop).figure):
                print_figure(figure)
            times["bode and nyquist"].append(time.process_time() - start)
        plt.close("all")
        start, widget.values = time.process_time(), {NAME: gain}
        widget.wait()
        for part in ("curves", "margins"):
            times[part].append(dict(sent)[part] - start)
    labels = ("bode and nyquist", "explore, its plots", "explore, with the margins")
    print(f"{'':28}{'CPU (ms)':>9}{'speed-up':>10}")
    for label, each in zip(labels, times.values(), strict=True):
        print(f"{label:28}{1e3 * median(each):9.0f}{median(times['bode and nyquist']) / median(each):10.1f}")

    calls, call_apart = [], session.call_apart
    session.call_apart = lambda *arguments: calls.append(1) or call_apart(*arguments)
    sent.clear()
    for gain in np.linspace(7, 8, 50):
        time.sleep(1 / 60)
        widget.values = {NAME: gain}
    before = len(sent)
    widget.wait()
    drawn, late = ([name for name, _ in part].count("curves") for part in (sent, sent[before:]))
    print(f"\nA drag over 50 values at 60 Hz: {drawn} drawn, {late} of them after it ended.")
    print(f"Checks of the beam that were begun: {len(calls)}.")


def in_the_browser() -> None:
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
    from explorer.browser import notebook, run_cell, settled

    with TemporaryDirectory() as folder, notebook(folder, CELLS) as page:
        run_cell(page, 0)
        settled(page)
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable", {"timeDomain": "threadTicks"})

        def busy() -> float:
            return next(
                m["value"]
                for m in tools.send("Performance.getMetrics")["metrics"]
                if m["name"] == "TaskDuration"
            )

        times: dict[str, list[tuple[float, float]]] = {"the cell again": [], "a move of the slider": []}
        for _ in GAINS:
            for each, script in zip(times.values(), (RERUN, MOVE), strict=True):
                before, wall = busy(), page.evaluate(script)
                each.append((1e3 * (busy() - before), wall))
                settled(page)
    print(f"\n{'In JupyterLab':28}{'the page, CPU (ms)':>19}{'end to end, wall (ms)':>23}")
    for label, each in times.items():
        print(f"{label:28}{np.median(each, axis=0)[0]:19.0f}{np.median(each, axis=0)[1]:23.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--browser", action="store_true", help="also time both in JupyterLab and Chromium")
    has_browser = parser.parse_args().browser
    in_the_kernel()
    if has_browser:
        in_the_browser()
