"""The state behind the widget, and the work that keeps its plots and verdicts up with the sliders.

It knows no widget library. All that it shows goes to `publish`, with the number of the setting that it is of.
"""

import html
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...blocks import Block
from ...blocks.core import checks
from ..analysis.margins.margins import Margins
from ..analysis.verdicts import Verdict
from ..display.tables import Table, side_by_side
from ..display.text import one_line, sentence
from ..jobs.latest import IsStale, Latest, call_apart
from ..jobs.process_state import one_blas_thread
from ..jobs.status import explain
from ..machine.machine import Machine
from ..machine.parameters import stations_of
from ..machine.station.station import Station
from ..plots.loops.curves import bode_span, cavity_span, crossover_reach, is_logarithmic
from .figures import Json, View, growth_figure, loop_figures, margin_marks
from .results import Band, Beam, Loop, judged
from .subject import Model, Subject, Values

_REST_SECONDS = 0.15
"""The beam is worked out only once the sliders have stood still for so long."""
_SPAN_SLACK = 3
"""The frequency axis stays as it is until it is too narrow, or so many times too wide."""
_FEW_TEETH = 3
"""The axis is logarithmic unless the span holds so many periods of the longest delay."""
_SPAN_ROOM = 1.1
"""A new axis is so much wider than it must be, or each step of a slider would change it."""


@dataclass(eq=False)
class Setting:
    """The sliders' `values`, their `number` in the order of changes, and what is known of them so far."""

    subject: Subject
    values: dict[str, Any]
    number: int
    beam: Beam | None = None
    verdict: Verdict | None = None
    loops: dict[tuple[str, complex], Loop] = field(default_factory=dict)

    @cached_property
    def model(self) -> Model:
        """The machine, the station or the loop gain. It raises the error of values that give none."""
        return self.subject.build(self.values)


class Look(NamedTuple):
    """What the user looks at: a station, a band in Hz or the whole span, and the axis if one was chosen."""

    station: str
    zoom: Band | None = None
    log: bool | None = None


class Session:
    """The present setting, the pinned one, and the station and the band that are in view.

    `publish(part, content)` gets the parts "curves", "margins" and "beam", from other threads. Each content
    has the `number` of its setting, and `figures` and pieces of `html` by their place in the panel.
    """

    def __init__(
        self, subject: Subject, measured: dict[str, Block], publish: Callable[[str, Json], None]
    ) -> None:
        self.subject, self.measured, self.publish = subject, measured, publish
        self.now = Setting(subject, subject.start, 0)
        self.pinned: Setting | None = None
        model = self.now.model
        self.has_beam = isinstance(model, Machine)
        self.stations = _shown_stations(model)
        self.look = Look(next(iter(measured or self.stations), ""))
        self._is_stopped = False
        self._views: dict[str, View] = {}
        self._form_factors: dict[str, complex] = {}
        self._drawing, self._judging, self._lock = Latest(), Latest(_REST_SECONDS), threading.RLock()

    def change(self, values: Values) -> None:
        """Go on to a setting with these values changed. `refresh` then shows it."""
        with self._lock:
            values = self.now.values | dict(values)
            known = (each.beam for each in (self.now, self.pinned) if each and each.values == values)
            self.now = Setting(self.subject, values, self.now.number + 1, next(known, None))

    def refresh(self, beam: bool = True) -> None:
        """Draw the loop again, and the `beam` too. Any work on an older setting is dropped."""
        with self._lock:
            if self.stations:
                self._drawing.submit(partial(self._draw, self.now, self.pinned, self.look))
            if beam and self.has_beam:
                self._judging.submit(partial(self._judge, self.now, self.pinned))

    def look_at(self, **changes: Any) -> None:
        """Draw the loop with these fields of `look` changed."""
        self.look = self.look._replace(**changes)
        self.refresh(beam=False)

    def wait(self, timeout: float | None = None, beam: bool = True) -> bool:
        """Whether the loop, and the `beam`, have been shown, after at most `timeout` seconds for each."""
        return (not beam or self._judging.wait(timeout)) and self._drawing.wait(timeout)

    def stop(self) -> None:
        """Drop all work."""
        self._is_stopped = True
        self._drawing.submit(None)
        self._judging.submit(None)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the frequency axis is, as it was last drawn."""
        return self.look.station in self._views and self._views[self.look.station].log

    def critical_band(self) -> Band | None:
        """A band around the frequency at which the loop comes nearest to -1: for a comb, that one tooth."""
        loop = next(
            (loop for (name, _), loop in list(self.now.loops.items())[::-1] if name == self.look.station),
            None,
        )
        if loop is None or loop.gain is None or loop.margins is None:
            return None
        centre, delay = loop.margins.modulus_frequency, loop.gain.linear_form.model.delay.max(initial=0)
        if not centre or not math.isfinite(centre):
            return None
        centre = abs(centre) if self.is_logarithmic else centre
        reach = min(abs(centre) / 2, 0.15 / delay if delay else math.inf)
        return centre - reach, centre + reach

    def _loop(self, setting: Setting, name: str) -> tuple[Loop, bool]:
        """A station's loop, and whether it rests on an estimate of the beam's current."""
        model, current, is_estimate = setting.model, 0j, False
        if isinstance(model, Block):
            return setting.loops.setdefault((name, 0), Loop(model)), False
        station = model if isinstance(model, Station) else model.stations[name]
        if isinstance(model, Machine) and (station.netlist.steps or station.damper is not None):
            current, is_estimate = -2 * model.fill.current, setting.beam is None
            if setting.beam is None:
                current *= self._form_factors.get(name, 1)
            else:
                current = setting.beam.currents.get(name, current)
        if (name, current) not in setting.loops:
            setting.loops[name, current] = Loop.of(station, current)
        return setting.loops[name, current], is_estimate

    def _draw(self, now: Setting, pinned: Setting | None, look: Look, is_stale: IsStale) -> None:
        """The curves go out first, since the margins take several times as long."""
        name = look.station
        title = f"Loop of {name!r} without beam" if name else "Closed loop"
        # With a busy core, as while the beam is worked out, BLAS threads make a drawing several times slower.
        with one_blas_thread(), checks.warnings_held() as warnings, np.errstate(all="ignore"):
            try:
                loop, is_estimate = self._loop(now, name)
                other = None if pinned is None else self._pinned_loop(pinned, name)
                draw = partial(self._draw_curves, now.number, loop, other, look)
                view = draw(self._views[name]) if name in self._views else None
                if is_stale():
                    return
                wanted = _view_for(loop, now.model, self.measured.get(name))
                if view is None or not wanted.span <= view.span <= _SPAN_SLACK * wanted.span:
                    view = draw(replace(view or wanted, span=_SPAN_ROOM * wanted.span))
                marks, banner = margin_marks(loop, view), _loop_banner(title, loop.margins, is_estimate)
                verdict = "stable" if loop.margins is None else loop.margins.verdict
                body = _compared(loop.table, other and other.table, warnings)
            except Exception as error:
                self.publish("curves", {"number": now.number})
                verdict, marks, body = "undecided", {}, ""
                banner = _banner("undecided", f"{title}: not found.", explain(error))
        if not self.has_beam:
            now.verdict = verdict
        self.publish(
            "margins", {"number": now.number, "figures": marks, "html": {"loop": banner, "margins": body}}
        )

    def _draw_curves(self, number: int, loop: Loop, pinned: Loop | None, look: Look, view: View) -> View:
        """Publish the curves over the span of `view`, as the user wants to look at them."""
        log = view.log if look.log is None else look.log
        view = replace(view, log=log, zoom=None if log and look.zoom and look.zoom[0] <= 0 else look.zoom)
        figures = loop_figures(loop, pinned, self.measured.get(look.station), view)
        self._views[look.station] = view
        self.publish("curves", {"number": number, "figures": figures})
        return view

    def _pinned_loop(self, pinned: Setting, name: str) -> Loop | None:
        """None for a pinned setting that has no such loop, as was shown when it was the present one."""
        try:
            return self._loop(pinned, name)[0]
        except Exception:
            return None

    def _judge(self, now: Setting, pinned: Setting | None, is_stale: IsStale) -> None:
        """The present setting, and then the pinned one if the sliders left that too soon."""

        def is_left() -> bool:
            """A new pin asks for a new table, but is no reason to begin the same check again."""
            return is_stale() and (self.now is not now or self._is_stopped)

        for setting in filter(None, [now, pinned]):
            if setting.beam is None and not is_stale():
                setting.beam = self._beam_of(setting, is_left)
                if setting.beam is not None and any(current for _, current in list(setting.loops)):
                    self.refresh(beam=False)
            if (beam := now.beam) is None or is_stale():
                return
            other, now.verdict = pinned and pinned.beam, beam.verdict
            tables = [
                replace(b.table, rows=[("verdict", b.verdict), *b.table.rows]) for b in (beam, other) if b
            ]
            notes = [beam.table.note, *beam.warnings]
            pieces = {
                "verdict": _banner(beam.verdict, f"With beam: {beam.verdict}.", beam.reason),
                "beam": _compared(tables[0], tables[1], notes)
                if other
                else _compared(beam.table, None, notes),
            }
            self.publish(
                "beam", {"number": now.number, "figures": growth_figure(beam, other), "html": pieces}
            )

    def _beam_of(self, setting: Setting, is_stale: IsStale) -> Beam | None:
        """None if the work was cut short."""
        try:
            with checks.warnings_held():  # The loop's panel shows them.
                machine = checks.instance("explore", "what the function returns", setting.model, Machine)
        except Exception as error:
            return Beam("undecided", f"these values give no machine. {explain(error)}")
        if (outcome := call_apart(judged, machine, is_stale)) is None:
            return None
        if outcome.error:
            return Beam("undecided", outcome.error)
        if machine.fill.current:
            self._form_factors |= {
                n: i / (-2 * machine.fill.current) for n, i in outcome.value.currents.items()
            }
        return replace(outcome.value, warnings=outcome.warnings)


def _shown_stations(model: Model) -> list[str]:
    """The stations that have something to plot, those with a loop first. A lone loop gain is called ""."""
    if isinstance(model, Block):
        return [""]
    real = [station for station in stations_of(model).values() if station.kind != "ideal"]
    return [station.name for station in sorted(real, key=lambda station: not station.has_feedback)]


def _view_for(loop: Loop, model: Model, measured: Block | None) -> View:
    """The span that `bode` would choose, widened to hold every crossing and a measured sweep."""
    revolution = model.ring.revolution_frequency if isinstance(model, Machine) else 0
    if loop.gain is None or loop.margins is None:
        assert loop.station is not None
        return View(max(cavity_span(loop.station), revolution), revolution=revolution)
    form = loop.gain.linear_form
    ends = [*bode_span([form], loop.margins, False), crossover_reach(loop.margins)]
    if loop.station is not None and not form.model.visible.a.size:  # The loop is switched off.
        ends = [cavity_span(loop.station)]
    span = float(abs(np.append(ends, [] if measured is None else measured.linear_form.bands)).max())
    return View(span, log=is_logarithmic([form], span / _FEW_TEETH), revolution=revolution)


def _loop_banner(title: str, found: Margins | None, is_estimate: bool) -> str:
    if found is None:
        return _banner("none", "This station has no loop.")
    if is_estimate:
        return _banner(
            "none", f"{title}: not known yet.", "these margins are for an estimate of the equilibrium"
        )
    return _banner(
        found.verdict,
        f"{title}: {found.verdict}.",
        "" if found.reason == "every pole decays" else found.reason,
    )


def _banner(tone: str, verdict: str, reason: str = "") -> str:
    text = html.escape(one_line(reason and sentence(reason)))
    return f'<div class="banner {tone}"><strong>{html.escape(one_line(verdict))}</strong> {text}</div>'


def _compared(now: Table, pinned: Table | None, notes: list[str]) -> str:
    note = " ".join(dict.fromkeys(filter(None, notes)))
    return (
        replace(now, note=note) if pinned is None else side_by_side("", {"now": now, "pinned": pinned}, note)
    ).html()
