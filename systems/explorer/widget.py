"""The sliders and buttons, from ipywidgets, above a panel in which plotly.js draws."""

import html
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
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
from .results import Band
from .session import Session
from .subject import Model, Slider, Subject, Values

_LONGEST_HOLD = 1.0
"""In s: how long the answer to a slider waits for the loop to be drawn."""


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
    """A parameter's name, slider, number field and unit. A typed number widens the slider if need be."""

    def __init__(self, spec: Slider, moved: Callable[[Slider, float], None]) -> None:
        self.spec, self._is_showing = spec, False
        self.slider = ipywidgets.FloatSlider(min=spec.low, max=spec.high, step=spec.step, readout=False)
        self.field = ipywidgets.FloatText(step=None)
        super().__init__([_text(spec.name, "name"), self.slider, self.field, _text(spec.unit, "unit")])
        self.add_class("ringloop-row")
        self.show(spec.start)
        for control in (self.slider, self.field):
            control.observe(lambda change: self._is_showing or moved(spec, change["new"]), "value")

    def show(self, value: complex) -> None:
        """Put both controls at `value`, without taking that for a move of the user's."""
        position, self._is_showing = self.spec.position(value), True
        try:
            steps = (position - self.slider.min) // self.spec.step
            self.slider.min += (
                min(steps + (position > self.slider.min - 1e-9 * self.spec.step), 0) * self.spec.step
            )
            self.slider.max = max(self.slider.max, position)
            # The control that was moved is left alone, or a dragged slider would be pulled back.
            if abs(self.slider.value - position) > 1e-6 * self.spec.step:
                self.slider.value = position
            if abs(self.field.value - position) > 1e-11 * abs(position):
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
        self._panel.on_msg(lambda _, message, __: self._look(zoom=message["zoom"] and tuple(message["zoom"])))
        self._rows = {name: _Row(spec, self._moved) for name, spec in subject.sliders.items()}
        self._station = ipywidgets.Dropdown(
            options=session.stations,
            value=session.station if session.stations else None,
            tooltip="The station to plot",
        )
        self._station.observe(lambda change: self._look(station=change["new"], zoom=None, log=None), "value")
        self._pin = ipywidgets.ToggleButton(
            description="Pin", tooltip="Keep this setting in the plots, to compare"
        )
        self._pin.observe(lambda change: self.pin(change["new"]), "value")
        self._path = ipywidgets.Text(
            os.path.relpath(study.file.path) if study and study.file else "explored.toml"
        )
        self._save = _button("Save", "Write this machine to the study file", self._save_clicked)
        self._path.observe(lambda _: self._say(""), "value")
        self._message = _text("", "message")
        tools = [self._station] * (len(session.stations) > 1) + [
            self._pin,
            _button("Reset", "Back to the first values", self.reset),
        ]
        if session.stations:
            tools += [
                _button(
                    "Nearest to −1",
                    "Zoom to where the loop is weakest",
                    lambda: self._look(zoom=session.critical_band()),
                ),
                _button("Whole span", "Undo the zoom", lambda: self._look(zoom=None)),
                _button(
                    "Lin / log",
                    "Change the frequency axis",
                    lambda: self._look(zoom=None, log=not session.is_logarithmic),
                ),
            ]
        tools += [self._path, self._save, self._message] * session.has_beam
        boxes = {"ringloop-sliders": [*self._rows.values()], "ringloop-tools": tools}
        super().__init__(
            [*(ipywidgets.Box(held).add_class(name) for name, held in boxes.items()), self._panel]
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
        if (wanted := self._session.now if keep else None) is not self._session.pinned:
            self._session.pinned, self._pin.value, self._pin.description = (
                wanted,
                keep,
                "Unpin" if keep else "Pin",
            )
            self._session.refresh()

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
        if own and self._session.station not in own:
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
        self._say("")
        self._session.refresh()

    def _look(self, **view: str | Band | bool | None) -> None:
        vars(self._session).update(view)
        self._session.refresh(beam=False)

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
    return f'<span class="tex2jax_ignore mathjax_ignore" title="{text}">{text}</span>'


def _text(text: str, role: str) -> ipywidgets.HTML:
    return ipywidgets.HTML(_markup(text)).add_class(f"ringloop-{role}")


def _button(label: str, tooltip: str, action: Callable[[], None]) -> ipywidgets.Button:
    button = ipywidgets.Button(description=label, tooltip=tooltip)
    button.on_click(lambda _: action())
    return button
