"""The sliders and buttons, from ipywidgets, above a panel in which plotly.js draws."""

import html
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import anywidget
import ipywidgets
import traitlets
from plotly.offline import get_plotlyjs

from ...blocks import Block
from ...blocks.core import checks
from ..analysis.verdicts import Verdict
from ..display.text import one_line
from ..jobs.status import explain
from ..jobs.writing import FilePath
from ..machine.machine import Machine
from ..studies.editing import save_edited
from ..studies.study import Study, save_study
from .figures import Json
from .session import Session
from .subject import Model, Slider, Subject, Values

_LONGEST_HOLD = 1.0
"""In s: how long the answer to a slider waits for the loop to be drawn."""
_MOST_STEPS = 1e12
"""The browser cannot count a slider's steps beyond this. The number field still has the true value."""


def _script() -> str:
    """plotly.js comes from the installed package, so nothing is fetched. It exports itself to `module`."""
    own = files(__package__ or "").joinpath("panel.js").read_text("utf-8")
    return f"const module = {{exports: {{}}}};\n{get_plotlyjs()}\n;const Plotly = module.exports;\n{own}"


class Panel(anywidget.AnyWidget):
    """The plots, the tables and the verdicts. `asked` has the newest setting's number, and its controls."""

    _esm = _script()
    _css = files(__package__ or "").joinpath("panel.css").read_text("utf-8")
    parts = traitlets.List().tag(sync=True)
    asked = traitlets.Dict().tag(sync=True)
    curves = traitlets.Dict().tag(sync=True)
    margins = traitlets.Dict().tag(sync=True)
    beam = traitlets.Dict().tag(sync=True)


class _Row(ipywidgets.HBox):
    """A parameter's name, slider, number field and unit. A typed number widens the slider if need be.

    The slider counts whole steps. One of floats would round any value that it is given, and send that back
    as if the user had moved it.
    """

    def __init__(self, spec: Slider, moved: Callable[[Slider, float], None]) -> None:
        self.spec, self._is_showing = spec, False
        low, high = math.ceil(spec.low / spec.step - 1e-6), math.floor(spec.high / spec.step + 1e-6)
        self.slider = ipywidgets.IntSlider(min=low, max=max(high, low + 1), readout=False)
        self.field = ipywidgets.FloatText(step=None)
        super().__init__([_text(spec.name, "name"), self.slider, self.field, _text(spec.unit, "unit")])
        self.add_class("ringloop-row")
        self.show(spec.start)
        self.slider.observe(
            lambda change: self._is_showing or moved(spec, change["new"] * spec.step), "value"
        )
        self.field.observe(lambda change: self._is_showing or moved(spec, change["new"]), "value")

    def show(self, value: complex) -> None:
        """Put both controls at `value`, without taking that for a move of the user's."""
        position, self._is_showing = self.spec.position(value), True
        steps = round(min(max(position / self.spec.step, -_MOST_STEPS), _MOST_STEPS))
        try:
            self.slider.min, self.slider.max = min(self.slider.min, steps), max(self.slider.max, steps)
            self.slider.value = steps
            if abs(self.field.value - position) > 1e-11 * abs(position):  # A typed number keeps its digits.
                self.field.value = float(f"{position:.6g}")
        finally:
            self._is_showing = False


class _Values(dict[str, Any]):
    """The values at one time. Setting one moves its slider, where a plain copy would do so in silence."""

    def __init__(self, values: Values, move: Callable[[Values], None]) -> None:
        super().__init__(values)
        self._move = move

    def __setitem__(self, name: str, value: Any) -> None:
        self.update({name: value})

    def update(self, *others: Any, **named: Any) -> None:
        self._move(changes := dict(*others, **named))
        super().update(changes)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return dict, (dict(self),)


class Explorer(ipywidgets.VBox):
    """The widget that `explore` returns."""

    def __init__(self, subject: Subject, measured: dict[str, Block], study: Study | None) -> None:
        self._study, self._panel = study, Panel()
        self._session = session = Session(subject, measured, self._panel.set_trait)
        self._panel.parts = ["curves", "margins"] * bool(session.stations) + ["beam"] * session.has_beam
        self._panel.on_msg(lambda _, said, __: session.look_at(zoom=said["zoom"] and tuple(said["zoom"])))
        self._rows = {name: _Row(spec, self._moved) for name, spec in subject.sliders.items()}
        self._station = ipywidgets.Dropdown(options=session.stations, tooltip="The station to plot")
        self._station.value = session.look.station or self._station.value
        self._station.observe(
            lambda change: session.look_at(station=change["new"], zoom=None, log=None), "value"
        )
        self._pin = _button(
            "Pin", "Keep this setting in the plots, to compare", lambda: self.pin(not self.pinned)
        )
        self._path = ipywidgets.Text(_file_name(study))
        self._path.observe(lambda _: self._say(""), "value")
        self._save = _button("Save", "Write this machine to the study file", self._save_clicked)
        self._message, self._pinned_text = _text("", "message"), _text("", "pinned")
        tools = [
            *[self._station] * (len(session.stations) > 1),
            self._pin,
            _button("Reset", "Go back to the first values", self.reset),
            *_view_buttons(session),
            *[self._path, self._save, self._message] * session.has_beam,
        ]
        sliders = ipywidgets.Box([*self._rows.values()]).add_class("ringloop-sliders")
        super().__init__(
            [sliders, ipywidgets.Box(tools).add_class("ringloop-tools"), self._pinned_text, self._panel]
        )
        self._show()

    @property
    def values(self) -> dict[str, Any]:
        """The sliders' values by name, in SI units. Set some or all of them to move the sliders."""
        return _Values(self._session.now.values, self._move)

    @values.setter
    def values(self, values: Mapping[str, Any]) -> None:
        self._move(values)

    @property
    def machine(self) -> Model:
        """The machine at the present values; or the station or the block, if that is what is explored."""
        return self._session.now.model

    @property
    def verdict(self) -> Verdict | None:
        """That of the present values, with the beam if there is one. It is None until it is known."""
        return self._session.now.verdict

    @property
    def pinned(self) -> dict[str, Any] | None:
        """The values that are pinned, or None."""
        return self._session.pinned and dict(self._session.pinned.values)

    def wait(self, timeout: float | None = None) -> Verdict | None:
        """Wait until all that is shown belongs to the present values, and return their `verdict`.

        Raises TimeoutError if the beam or the loop takes longer than `timeout` in s.
        """
        if not self._session.wait(timeout):
            raise TimeoutError(f"explore: the results were not ready within {timeout:g} s. Wait longer.")
        return self.verdict

    def pin(self, keep: bool = True) -> None:
        """Keep the present setting in the plots and the tables for comparison; or with False, drop it."""
        self._session.pinned = self._session.now if keep else None
        self._pin.description = "Unpin" if keep else "Pin"
        self._show()

    def reset(self) -> None:
        """Put the sliders back to their first values."""
        self._move(self._session.subject.start)

    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write the machine to the study file `path`, replacing one that is there only with `overwrite`.

        If a study from a file is explored, the new file keeps its words and comments, as by `save_edited`.
        """
        machine = checks.instance("save", "what is explored", self.machine, Machine, "Take it from .machine.")
        study = Study(machine) if self._study is None else replace(self._study, machine=machine)
        if study.file is None:
            save_study(study, path, overwrite=overwrite)
        else:
            save_edited(study, study.file.path, path, overwrite)

    def close(self) -> None:
        """End the work in the background, and remove the widget."""
        self._session.stop()
        self._panel.close()
        super().close()

    def __repr__(self) -> str:
        return f"<Sliders for {', '.join(self._rows)}>"

    def _move(self, values: Values) -> None:
        checks.instance("explore", "values", values, Mapping, "Give a dict of numbers by the sliders' names.")
        for name in values:
            checks.one_of("explore", "slider", name, self._rows)
        self._session.change({name: self._rows[name].spec.checked(value) for name, value in values.items()})
        for name in values:
            self._rows[name].show(self._session.now.values[name])
        self._show()

    def _moved(self, slider: Slider, position: float) -> None:
        """The browser sends no further move until this returns, so no drawing queues up on a slow link."""
        own = [name for name in self._session.stations if name in slider.stations]
        if own and self._session.look.station not in own:
            self._station.value = own[0]
        self._move({slider.name: slider.value(position)})
        self._session.wait(_LONGEST_HOLD, beam=False)

    def _show(self) -> None:
        controls = [control for row in self._rows.values() for control in (row.slider, row.field)]
        asked: Json = {
            "number": self._session.now.number,
            "controls": {c.model_id: c.value for c in controls},
        }
        self._panel.asked = asked
        specs, now = self._session.subject.sliders, self._session.now.values
        other = [specs[name].text(value) for name, value in (self.pinned or {}).items() if value != now[name]]
        self._pinned_text.value = (
            _markup(f"Pinned: {', '.join(other) or 'these values'}") if self.pinned else ""
        )
        self._say("")
        self._session.refresh()

    def _save_clicked(self) -> None:
        """A file is replaced only by a second click, on a button that says so."""
        path, overwrite = self._path.value, self._save.description == "Replace"
        try:
            with checks.warnings_held() as warnings:
                self.save(path, overwrite)
            self._say(" ".join([f"Saved to {path}.", *warnings]))
        except Exception as error:
            is_taken = isinstance(error, FileExistsError) and not overwrite
            self._say(f"{path} exists." if is_taken else explain(error), "Replace" if is_taken else "Save")

    def _say(self, message: str, button: str = "Save") -> None:
        self._message.value, self._save.description = _markup(message), button


def _markup(text: str) -> str:
    """The classes keep the notebook from reading a name with $ in it as a formula."""
    text = html.escape(one_line(text))
    return f'<span class="tex2jax_ignore mathjax_ignore">{text}</span>'


def _text(text: str, role: str) -> ipywidgets.HTML:
    return ipywidgets.HTML(_markup(text)).add_class(f"ringloop-{role}")


def _button(label: str, tooltip: str, action: Callable[[], None]) -> ipywidgets.Button:
    button = ipywidgets.Button(description=label, tooltip=tooltip)
    button.on_click(lambda _: action())
    return button


def _view_buttons(session: Session) -> list[ipywidgets.Button]:
    actions = {
        ("Nearest to −1", "Zoom to where the loop is weakest"): lambda: session.look_at(
            zoom=session.critical_band()
        ),
        ("Whole span", "Undo the zoom"): lambda: session.look_at(zoom=None),
        ("Lin / log", "Change the frequency axis"): lambda: session.look_at(
            zoom=None, log=not session.is_logarithmic
        ),
    }
    return [_button(*texts, action) for texts, action in actions.items() if session.stations]


def _file_name(study: Study | None) -> str:
    """Where the button saves at first: in the study's own file, if there is one."""
    if study is None or study.file is None:
        return "explored.toml"
    path = study.file.path
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
