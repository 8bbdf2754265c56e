import io
import signal
import sys
import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import tqdm.std
from processes import usual_signals
from small_machines import ideal

from ringloop.blocks import FIR
from ringloop.systems import Fill, check, grow_damp, modes, petra4, scan, simulate, threshold, track
from ringloop.systems.display import progress


def test_a_log_gets_a_few_whole_lines_in_an_hour(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: clock[0])
    with progress.tqdm(total=3600, unit="turn", disable=False) as bar:
        for _ in range(3600):
            clock[0] += 1
            bar.update()
    log = capsys.readouterr().err
    assert "\r" not in log
    done = [int(line.split()[1].split("/")[0]) for line in log.splitlines()]
    assert done == [10, 20, 40, 80, 160, 320, 640, 1240, 1840, 2440, 3040, 3600]


class Terminal(io.StringIO):
    """Its user presses Ctrl-C on reading the `cue`."""

    def __init__(self, cue):
        super().__init__()
        self.cue, self.seen = cue, threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if self.cue in text and not self.seen.is_set():
            self.seen.set()
            signal.raise_signal(signal.SIGINT)
        return super().write(text)


def watch(monkeypatch, cue):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal(cue))
    monkeypatch.setattr(progress, "tqdm", partial(progress.tqdm, disable=False, ncols=100))
    monkeypatch.setattr(progress, "_NOTICEABLE", 0.001)
    monkeypatch.setattr(progress, "_TICK", 0.002)
    return terminal


def gapped(bunches):
    machine = petra4()
    return replace(machine, fill=Fill.train(machine.ring, bunches, 0.2, 2 if bunches > 192 else 20))


@pytest.mark.parametrize(
    ("cue", "call"),
    [
        ("simulate: ", lambda: simulate(FIR(np.ones(400), 1), np.ones(2_000_000))),
        ("track: finding the steady state", lambda: track(ideal(), 10**6, 10_000)),
        ("equilibrium, 100% of the current", lambda: modes(gapped(1870))),
        ("check; modes, level 1, bunch", lambda: check(gapped(187))),
        ("threshold, current = 0.2; modes", lambda: threshold(gapped(186))),
        pytest.param(" matrices", lambda: modes(gapped(185)), marks=pytest.mark.slow),
        pytest.param("round 1 of at most", lambda: grow_damp(ideal(), 0, 50_000), marks=pytest.mark.slow),
    ],
)
def test_a_long_call_shows_progress_and_leaves_nothing_running_after_ctrl_c(cue, call, monkeypatch):
    terminal = watch(monkeypatch, cue)
    before = set(threading.enumerate())
    with usual_signals(), pytest.raises(KeyboardInterrupt):
        call()
    assert cue in terminal.getvalue()
    assert not terminal.getvalue().rstrip("\r").rpartition("\r")[2].strip()
    # A thread whose start the signal broke into is unknown to its pool. It gets no work, and ends by itself.
    for thread in set(threading.enumerate()) - before:
        if not isinstance(thread, tqdm.TMonitor):
            thread.join(5)
            assert not thread.is_alive()


def test_a_bar_that_is_not_wanted_writes_nothing(monkeypatch):
    terminal = watch(monkeypatch, "never")
    simulate(FIR(np.ones(400), 1), np.ones(100_000), progress=False)
    assert terminal.getvalue() == ""


def test_the_points_of_a_scan_have_no_bars_of_their_own(monkeypatch):
    terminal = watch(monkeypatch, "never")
    scan(petra4(), {"comb_gain": [4, 5]}, workers=0, progress=False)
    assert terminal.getvalue() == ""


def test_a_log_gets_no_line_from_a_call_that_cannot_be_told_to_write_none(monkeypatch):
    watch(monkeypatch, "never").isatty = lambda: False
    monkeypatch.setattr(progress._LogLines, "_next_line", 0)
    modes(petra4())
    assert sys.stderr.getvalue() == ""


def test_a_quick_call_writes_nothing(monkeypatch):
    terminal = watch(monkeypatch, "never")
    monkeypatch.setattr(progress, "_NOTICEABLE", 3600)
    simulate(FIR(np.ones(400), 1), np.ones(100_000))
    modes(petra4())
    assert terminal.getvalue() == ""
