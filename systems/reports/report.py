"""One self-contained HTML page: the verdict, and then what it rests on."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from ...blocks import GainCurve
from ..design.check import Check, attempt
from ..diagram.drawing.svg import to_svg
from ..display.tables import Table, quantity
from ..display.text import sentence
from ..formats.readings import Reading
from ..machine.machine import Machine
from ..machine.station.station import Station
from ..machine.wakes import table_fits
from ..plots.equilibrium import (
    plot_along_turn,
    plot_phasors,
    plot_profile,
    plot_synchrotron_frequency,
    plot_tori,
    plot_train,
)
from ..plots.generator import plot_gain_curve
from ..plots.loops.bode import bode
from ..plots.loops.complex_plane import nyquist
from ..plots.modes import plot_growth_rates
from ..plots.noise import plot_noise_budget
from ..plots.wakes import plot_table_fit
from .comb import CombEffect, comb_effect
from .comparison import Comparison
from .weak_points import limits_of_theory, weak_points

_DPI = 110
"""A figure of 10 inches then fills the page's width pixel for pixel."""
_WIDE_INCHES = 7.5
"""A wider figure is unreadable at half the page's width, and gets a row of its own."""


@dataclass(frozen=True)
class _Picture:
    name: str
    caption: str
    content: bytes
    kind: str = "png"
    wide: bool = False

    @property
    def address(self) -> str:
        return f"data:image/{self.kind};base64,{base64.b64encode(self.content).decode()}"


@dataclass
class _Part:
    """A section of the page. What cannot be drawn is entered in `failures`."""

    heading: str
    failures: dict[str, str]
    tables: list[Table] = field(default_factory=list)
    pictures: list[_Picture] = field(default_factory=list)

    def add(self, caption: str, make: Callable[[], _Picture]) -> None:
        if picture := attempt(f'the picture "{caption}"', make, self.failures):
            self.pictures.append(picture)

    def plot(self, name: str, caption: str, draw: Callable[..., Any], *arguments: Any) -> None:
        self.add(caption, partial(_plot, name, caption, partial(draw, *arguments)))


class Report(NamedTuple):
    """A report, ready to be written.

    Parameters
    ----------
    page : str
        The HTML, which needs no other file.
    plots : dict of str to bytes
        Its plots as PNG, by a name that suits a file.
    failures : dict of str to str
        Why each picture that is missing could not be drawn.
    """

    page: str
    plots: dict[str, bytes]
    failures: dict[str, str]


def make_report(
    result: Check | Comparison,
    title: str = "ringloop",
    remarks: Sequence[str] = (),
    readings: Sequence[Reading] = (),
) -> Report:
    """Draw the plots, and lay out the page.

    Parameters
    ----------
    result : Check or Comparison
        Theory alone, or theory beside tracking.
    title : str
        The page's heading.
    remarks : sequence of str
        Warnings to list under the verdict.
    readings : sequence of Reading
        What was read from each file that the study names.
    """
    theory, failures = result if isinstance(result, Check) else result.theory, dict[str, str]()
    points = weak_points(result)
    parts = [
        _machine(theory.machine, failures),
        _Part("Files", failures, [_reading_table(reading) for reading in readings]),
        *_loops(theory, failures),
        _equilibrium(theory, failures),
        _growth_rates(theory, failures),
        _noise(theory, failures),
        _Part("Corners", failures, theory.corner_tables()),
        _tables_between_bunches(theory, failures),
    ]
    if isinstance(result, Comparison):
        parts.append(_tracking(result, failures))
    missing = [f"Missing: {what}. {why}" for what, why in (theory.failures | failures).items()]
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=title,
        verdict=result.verdict,
        is_thin=result.verdict == "stable" and any(point.needs_care for point in points),
        points=points,
        sentence=sentence,
        reason=sentence(result.reason),
        remarks=[*limits_of_theory(result), *remarks, *missing],
        parts=[part for part in parts if part.tables or part.pictures],
        version=version("ringloop"),
    )
    plots = {f"{p.name}.png": p.content for part in parts for p in part.pictures if p.kind == "png"}
    # A file's name may hold bytes that are no UTF-8.
    return Report(page.encode(errors="replace").decode(), plots, failures)


def png_of(draw: Callable[[], Any]) -> tuple[bytes, float]:
    """The figure that `draw` makes, and its width in inches. No figure is left open."""
    before = set(plt.get_fignums())
    try:
        figure, content = np.ravel(draw())[0].figure, io.BytesIO()
        figure.savefig(content, format="png", dpi=_DPI, bbox_inches="tight")
        return content.getvalue(), figure.get_figwidth()
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def _plot(name: str, caption: str, draw: Callable[[], Any]) -> _Picture:
    content, width = png_of(draw)
    return _Picture(name, caption, content, wide=width >= _WIDE_INCHES)


def _diagram(caption: str, station: Station) -> _Picture:
    return _Picture("", caption, to_svg(station.diagram).encode(), "svg+xml", wide=True)


def _machine(machine: Machine, failures: dict[str, str]) -> _Part:
    part = _Part("Machine", failures, [machine.table()])
    for name, station in machine.stations.items():
        if station.kind != "ideal":
            caption = f"The {station.kind} station {name!r}, at harmonic {machine.harmonic(station)}"
            part.add(caption, partial(_diagram, caption, station))
    return part


def _reading_table(reading: Reading) -> Table:
    rows = [("gave, in SI units", reading.content)]
    rows += [("used", column) for column in reading.columns] + [("note", text) for text in reading.remarks]
    return Table(reading.path, (), rows)


def _loops(theory: Check, failures: dict[str, str]) -> list[_Part]:
    parts = [_Part("Margins", failures, [theory.margin_table()])]
    for number, (name, loop) in enumerate(theory.loops.items(), 1):
        tables = [theory.margins[name].table()] if name in theory.margins else []
        parts.append(part := _Part(f"Loop of {name!r}", failures, tables))
        label = _file_label(number, name)
        draw = partial(bode, revolution_frequency=theory.machine.ring.revolution_frequency)
        part.plot(f"bode-{label}", f"Bode plot of the loop gain of {name!r}", draw, loop)
        part.plot(f"nyquist-{label}", f"Nyquist plot of the loop gain of {name!r}", nyquist, loop)
    return parts


def _file_label(number: int, name: str) -> str:
    """A station's name as part of a file's. The number keeps apart names that come out alike."""
    return f"{number}-{''.join(c if c.isascii() and c.isalnum() else '_' for c in name[:40])}"


def _equilibrium(theory: Check, failures: dict[str, str]) -> _Part:
    part, state = _Part("Equilibrium", failures, theory.equilibrium_tables()), theory.equilibrium
    if state is not None:
        part.plot("phasors", "Phasors: each voltage is the generator's plus the beam's", plot_phasors, state)
        part.plot("profile", "The first bunch in its potential", plot_profile, state)
        if theory.machine.fill.is_uniform:
            part.plot("tori", "Orbits in phase space", plot_tori, state)
        else:
            part.plot("train", "Centroid and length along the fill", plot_train, state)
            for number, (name, station) in enumerate(theory.machine.stations.items(), 1):
                if station.cavity is not None:
                    caption = f"Voltage, phase and power of {name!r} along the turn"
                    part.plot(f"turn-{_file_label(number, name)}", caption, plot_along_turn, state, name)
        part.plot("frequency", "Synchrotron frequency in the first bunch", plot_synchrotron_frequency, state)
        for number, (name, station) in enumerate(theory.machine.stations.items(), 1):
            if any(isinstance(step.law, GainCurve) for step in station.netlist.steps):
                caption = f"The amplifier of {name!r}, and the part of its curve that a turn covers"
                part.plot(f"curve-{_file_label(number, name)}", caption, plot_gain_curve, state, name)
    return part


def _growth_rates(theory: Check, failures: dict[str, str]) -> _Part:
    part = _Part("Growth rates", failures)
    if theory.modes is not None:
        part.tables.append(theory.mode_table())
        part.plot("growth-rates", "Growth rate of each coupled-bunch mode", plot_growth_rates, theory.modes)
    if effect := attempt("the comb's effect", partial(comb_effect, theory), failures):
        part.tables.append(effect.table())
        part.plot("comb", "Growth rates with the comb and without it", _plot_comb, effect)
    return part


def _plot_comb(effect: CombEffect) -> Any:
    ax = plt.subplots(layout="constrained")[1]
    for label, found in reversed(effect.cases.items()):
        plot_growth_rates(found, ax, label)
    ax.set_title("Without Landau damping, in an even fill")
    return ax


def _noise(theory: Check, failures: dict[str, str]) -> _Part:
    part = _Part("Noise", failures, theory.noise_tables())
    for name in ("arrival_time", "energy") if theory.budget is not None else ():
        caption = f"Jitter of the {name.replace('_', ' ')}, by source and frequency"
        part.plot(f"noise-{name.replace('_', '-')}", caption, plot_noise_budget, theory.budget, name)
    return part


def _tables_between_bunches(theory: Check, failures: dict[str, str]) -> _Part:
    part = _Part("Wakes between bunches", failures)
    fits = attempt("the fits of the tables", partial(table_fits, theory.machine), failures)
    for number, fit in enumerate(fits or (), 1):
        part.tables.append(fit.table())
        if fit.poles.size:
            part.plot(f"table-{number}", f"Table {number} and the poles fitted to it", plot_table_fit, fit)
    return part


def _run_table(run: xr.Dataset) -> Table:
    turns, stride = int(run["turn"][-1]), int(run.attrs.get("stride", 1))
    facts = {
        "status": run.attrs["status"],
        "turns": f"{turns} ({quantity(turns * run.attrs['revolution_period'], 's', 3)})",
        "particles in a bunch": run.attrs["particles"],
        "stride": "1: particles move every turn"
        if stride == 1
        else f"particles move once in {stride} turns, stations in each",
        "grid step": quantity(run.attrs["grid_step"], "s", 3),
        "seed": run.attrs["seed"],
    }
    return Table("The run", (), list(facts.items()))


def _tracking(result: Comparison, failures: dict[str, str]) -> _Part:
    from ..plots.tracking import plot_mode_growth, plot_moments, plot_phase_space, plot_stations

    part = _Part("Tracking", failures, [result.table(), _run_table(result.run)])
    part.plot("moments", "The bunches against time", plot_moments, result.run)
    part.plot("mode-growth", "The largest coupled-bunch modes against time", plot_mode_growth, result.run)
    part.plot("stations", "The stations against time", plot_stations, result.run)
    if "snapshot_turn" in result.run.dims:
        part.plot("phase-space", "Particles in phase space", plot_phase_space, result.run)
    return part
