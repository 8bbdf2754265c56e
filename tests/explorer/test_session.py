"""What the widget is given to show. None of this needs the widget libraries."""

import json
import threading
from dataclasses import replace

import numpy as np
import pytest
from drawn_stations import spear3, spear3_drawn
from nonlinear_machines import polar
from reference_machines import maxiv3_gap_transient
from search_machines import critical_gain, small_machine

from ringloop.blocks import PID, Delay, MeasuredResponse
from ringloop.systems import check, lhc, margins, maxiv, petra4, with_parameters
from ringloop.systems.explorer import session as sessions
from ringloop.systems.explorer.session import Session
from ringloop.systems.explorer.subject import subject_of
from ringloop.systems.jobs.process_state import one_blas_thread
from ringloop.systems.jobs.workers import call_here

STATION = petra4(comb_gain=6).stations["harmonic"]
PATIENCE = 120


@pytest.fixture(autouse=True)
def _no_other_process(monkeypatch):
    """Starting one takes seconds. tests/jobs/test_latest.py and the browser's test have real ones."""
    monkeypatch.setattr(sessions, "call_apart", lambda function, argument, _: call_here(function, argument))
    monkeypatch.setattr(sessions, "_REST_SECONDS", 0)
    with one_blas_thread():  # As in that process.
        yield


class Screen(dict):
    """The newest content of each part, and a `log` of all that came."""

    def __init__(self, model, free=None, measured=None):
        self.log = []
        self.session = Session(subject_of(model, free), measured or {}, self.take)
        self.move()

    def take(self, part, content):
        json.dumps(content, allow_nan=False, default=len)
        self[part] = content
        self.log.append((part, content))

    def move(self, **values):
        self.session.change(values)
        self.session.refresh()
        assert self.session.wait(PATIENCE)
        assert {content["number"] for content in self.values()} == {self.session.now.number}

    def look(self, **changes):
        self.session.look_at(**changes)
        assert self.session.wait(PATIENCE)

    def curve(self, name="above the carrier", axis="y", figure="frequency", part="curves"):
        traces = self[part]["figures"][figure]["data"]
        trace = [t for t in traces if t.get("name") == name and t.get("yaxis", "y") == axis][
            -1 * (figure == "nyquist")
        ]
        return [np.frombuffer(trace[key]["bdata"], trace[key]["dtype"]) for key in "xy"]

    def text(self):
        return "".join(piece for content in self.values() for piece in content.get("html", {}).values())


def test_the_curves_are_the_loops_and_reach_the_top_of_each_tooth():
    screen = Screen(STATION)
    screen.move(**{"harmonic.comb_gain": 5})
    station = with_parameters(STATION, {"comb_gain": 5})
    loop, (frequency, decibels) = station.loop(sampled=True), screen.curve()
    assert decibels == pytest.approx(20 * np.log10(abs(loop.response(frequency))), abs=1e-4)
    for line in 130118 * np.arange(15):
        top = abs(loop.response(line + np.linspace(-2e3, 2e3, 400))).max()
        assert decibels[abs(frequency - line) < 2e3].max() > 20 * np.log10(top) - 0.1
    frequency, ohms = screen.curve("below the carrier", "y3")
    assert ohms == pytest.approx(abs(station.impedance(sampled=True).response(frequency)), rel=1e-5)
    real, imaginary = screen.curve(figure="nyquist")
    assert np.hypot(real + 1, imaginary).min() == pytest.approx(margins(loop).modulus, rel=0.05)
    assert f"{margins(loop).disk:.4g} at" in screen.text() and screen.session.now.verdict == "stable"


def test_zooming_to_the_weakest_tooth_gives_it_its_own_points():
    screen, found = Screen(STATION), margins(STATION.loop(sampled=True))
    screen.look(zoom=screen.session.critical_band())
    frequency, decibels = screen.curve()
    assert frequency.size > 400 and 2 * 130118 < frequency[0] < 3 * 130118 < frequency[-1] < 4 * 130118
    assert np.interp(found.phase_frequency, frequency, decibels) == pytest.approx(0, abs=0.01)
    assert screen["margins"]["figures"]["frequency"]["data"][2]["x"] == [found.phase_frequency]


def test_a_sweep_and_a_pinned_setting_lie_over_the_curves():
    frequency, loop = np.linspace(-1e6, 1e6, 200), STATION.loop(sampled=True)
    screen = Screen(STATION, "kp", {"harmonic": MeasuredResponse(frequency, loop.response(frequency))})
    first, screen.session.pinned = screen.curve(), screen.session.now
    screen.move(kp=0.9)
    assert np.array_equal(screen.curve("pinned"), first) and "pinned" in screen.text()
    assert screen.curve("measured")[0] == pytest.approx(frequency[100:])
    implied = screen.curve("measured", "y3")[1]
    # The sampled loop's cavity is held for a sample, which the continuous one in Z / (1 + L) is not.
    assert implied == pytest.approx(abs(STATION.impedance(sampled=True).response(frequency[100:])), rel=1e-3)


def test_the_axis_widens_to_hold_every_crossing():
    screen = Screen(lambda ki=1.0: PID(0, ki=ki) * Delay(0.1))
    screen.move(ki=1e3)
    assert screen.curve()[0].max() > 1e3 / (2 * np.pi) and screen.session.now.verdict == "unstable"
    screen.look(log=False)
    assert screen.curve("below the carrier")[0].min() < -1e3 / (2 * np.pi)


def test_the_verdict_changes_at_the_critical_gain_and_is_that_of_check():
    screen = Screen(small_machine(current=0.001), "kp")
    for share, verdict in ((0.9, "stable"), (1.01, "unstable")):
        screen.move(kp=share * critical_gain())
        assert screen.session.now.verdict == verdict == check(screen.session.now.model).verdict
        assert f"With beam: {verdict}." in screen.text() and f"without beam: {verdict}." in screen.text()


@pytest.mark.slow
def test_values_with_no_equilibrium_or_no_machine_show_why_and_the_next_ones_work():
    screen = Screen(maxiv(), "main.voltage")
    rates = screen.curve("", figure="growth", part="beam")[1]
    assert rates.max() == pytest.approx(check(maxiv()).modes.fastest.growth_rate, rel=1e-5)
    for values, reason in (
        ({"main.voltage": 4e5}, "equilibrium could not be found"),
        ({"main.voltage": 1}, "Raise the voltage"),
    ):
        screen.move(**values)
        assert reason in screen["beam"]["html"]["verdict"] and "stable" not in screen.text()
        assert screen.session.now.verdict == "undecided" and not screen["beam"]["figures"]
    screen.move(**screen.session.subject.start)
    assert screen.session.now.verdict == "stable" and screen["curves"]["figures"]


def test_a_drag_over_50_values_works_out_only_the_last():
    built, entered, release = [], threading.Event(), threading.Event()

    def machine(kp=1.0):
        built.append(kp)
        if kp == 2:
            entered.set()
            assert release.wait(PATIENCE)
        return small_machine(kp)

    screen = Screen(machine)
    screen.log.clear()
    for kp in np.linspace(2, 3, 50):
        screen.session.change({"kp": kp})
        screen.session.refresh()
        assert entered.wait(PATIENCE) and screen.session.now.verdict is None
    release.set()
    assert screen.session.wait(PATIENCE)
    last = screen.session.now.number
    assert [content["number"] for part, content in screen.log if part != "curves"] == [last, last]
    # Each of the two threads may have begun one setting before it met the one that holds it up.
    assert built[-1] == 3 and len(set(built) - {1, 2, 3}) <= 1


def test_a_pin_neither_ends_the_running_check_nor_repeats_it(monkeypatch):
    seen, entered, release = [], threading.Event(), threading.Event()

    def held(function, machine, is_stale):
        entered.set()
        assert release.wait(PATIENCE)
        seen.append(is_stale())
        return call_here(function, machine)

    monkeypatch.setattr(sessions, "call_apart", held)
    session = Session(subject_of(small_machine(), "kp"), {}, {}.__setitem__)
    session.refresh()
    assert entered.wait(PATIENCE)
    session.pinned = session.now
    session.refresh()
    release.set()
    assert session.wait(PATIENCE)
    session.change({"kp": 1})
    session.change(session.pinned.values)
    session.refresh()
    assert (
        session.wait(PATIENCE)
        and seen == [False]
        and session.now.verdict == session.pinned.verdict == "stable"
    )


def test_names_stay_text():
    name = "<img src=x>$a$"
    machine = small_machine()
    screen = Screen(replace(machine, stations=[replace(machine.stations["main"], name=name)]))
    assert "<img" not in screen.text() and "&lt;img src=x&gt;$a$: generator" in screen.text()
    assert "img" not in json.dumps([content["figures"] for content in screen.values()], default=len)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [lhc, maxiv3_gap_transient, polar, lambda: spear3(spear3_drawn(PID(3) * Delay(4e-7)))]
)
def test_other_machines_get_the_verdict_and_the_margins_of_check(build):
    screen = Screen(machine := build())
    result = check(machine)
    assert screen.session.now.verdict == result.verdict and "not known" not in screen.text()
    for found in result.margins.values():
        assert f"{found.modulus:.4g} at" in screen["margins"]["html"]["margins"]
    screen.look(log=not screen.session.is_logarithmic)
    assert screen.curve(axis="y")[0].size > 100


@pytest.mark.slow
def test_a_nonlinear_loop_has_no_verdict_until_its_equilibrium_is_known(monkeypatch):
    release = threading.Event()
    monkeypatch.setattr(
        sessions, "call_apart", lambda work, given, _: release.wait(PATIENCE) and call_here(work, given)
    )
    shown = {}
    session = Session(subject_of(polar(), None), {}, shown.__setitem__)
    session.refresh()
    assert session.wait(PATIENCE, beam=False) and "not known yet" in shown["margins"]["html"]["loop"]
    release.set()
    assert session.wait(PATIENCE) and "without beam: stable" in shown["margins"]["html"]["loop"]
