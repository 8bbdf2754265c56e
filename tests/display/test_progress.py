import io
import signal
import sys
import threading
from functools import partial

import numpy as np
import pytest
import tqdm.std
from processes import usual_signals
from small_machines import ideal

from ringloop.blocks import FIR
from ringloop.systems import grow_damp, simulate, track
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


@pytest.mark.parametrize(
    ("cue", "call"),
    [
        ("simulate: ", lambda: simulate(FIR(np.ones(400), 1), np.ones(2_000_000))),
        ("track: finding the steady state", lambda: track(ideal(), 10**6, 10_000)),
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
    assert {t for t in threading.enumerate() if not isinstance(t, tqdm.TMonitor)} <= before


def test_a_bar_that_is_not_wanted_writes_nothing(monkeypatch):
    terminal = watch(monkeypatch, "never")
    simulate(FIR(np.ones(400), 1), np.ones(100_000), progress=False)
    assert terminal.getvalue() == ""


def test_a_quick_call_writes_nothing(monkeypatch):
    terminal = watch(monkeypatch, "never")
    monkeypatch.setattr(progress, "_NOTICEABLE", 3600)
    simulate(FIR(np.ones(400), 1), np.ones(100_000))
    assert terminal.getvalue() == ""
