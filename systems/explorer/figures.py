"""The widget's plots, as the traces and layouts that plotly.js takes.

They are plain dicts with binary arrays, as plotly's own objects take longer to check than the curves to
compute. No text of the user's goes into them, since plotly reads text as markup.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...blocks import Block
from ...blocks.core.arrays import Array, Real
from ..analysis.margins.grid import frequency_grid
from ..machine.station.station import Station
from ..plots.axes import broken, decibels
from ..plots.loops.curves import compressed, eigenvalue_curves, margin_points, open_impedance
from ..plots.modes import modes_in_view
from .results import Band, Beam, Curve, Loop

Json = dict[str, Any]

# These colours read on a white ground and on a black one.
_ABOVE, _BELOW, _MEASURED, _GREY, _RED = "#2b8cdb", "#ee8a1c", "#1fa860", "#8c8c8c", "#e0443e"
_PINNED, _GRID = "rgba(170, 120, 200, 0.75)", "rgba(128, 128, 128, 0.2)"
_AXIS = {"gridcolor": _GRID, "zerolinecolor": _GREY, "linecolor": _GREY, "showline": True, "mirror": True}
_SECOND = "second eigenvalue"
_HEIGHTS = {"magnitude": 180, "phase": 120, "impedance": 175}  # pixels
_SYMBOLS = {"o": "circle", "D": "diamond", "s": "square"}
_RADIUS = 2.0  # the Nyquist plot is true to scale within this |L|, as that of `nyquist` is
_STEP, _ZOOMED_STEP = 0.12, 0.03  # the relative change of a response from point to point
_MOST_DOTS = 300  # more measured points would merge into a line, and be slow to draw
_MOST_LINES = 40  # revolution lines
_DEEPEST_NOTCH_DB = 12  # below nine tenths of a curve; a notch's tip would take the whole axis
_HOVER = {
    "magnitude": "%{y:.2f} dB",
    "phase": "%{y:.1f}°",
    "impedance": "%{y:.4~s}Ω",
}


@dataclass(frozen=True)
class View:
    """The whole `span` in Hz on either side of the carrier, and the band that is zoomed into, if any.

    A logarithmic axis has the two sidebands on top of each other. `revolution` is the frequency in Hz of the
    lines to mark, or 0.
    """

    span: float
    zoom: Band | None = None
    log: bool = False
    revolution: float = 0

    @property
    def bands(self) -> list[Band]:
        """What the frequency axis shows."""
        if self.zoom is None:
            return [(-self.span, self.span)]
        return [(-self.zoom[1], -self.zoom[0]), self.zoom] if self.log else [self.zoom]

    def holds(self, frequency: Real) -> Array:
        """Which of these frequencies in Hz the axis shows."""
        return np.any([(frequency >= low) & (frequency <= high) for low, high in self.bands], axis=0)


def loop_figures(loop: Loop, pinned: Loop | None, measured: Block | None, view: View) -> dict[str, Json]:
    """The plots against frequency, and the Nyquist plot if there is a loop gain."""
    plots, nyquist = _FrequencyPlots(view), []
    if loop.station is not None and loop.gain is not None:
        plots.add_impedance(_open_loop(loop.station, view), "open loop", _GREY)
    for each, name, color in ((pinned, "pinned", _PINNED), (loop, "", "")):
        if each is not None and each.gain is not None:
            shown = _loci(each.gain, _grid(each, each.gain, view))
            plots.add_gain(shown, name, color, is_real=each.gain.linear_form.model.is_real)
            if view.zoom is not None and each is loop:
                whole = _loci(each.gain, _grid(each, each.gain, View(view.span)))
                nyquist += [t | {"opacity": 0.25, "showlegend": False} for t in _nyquist(whole, name, color)]
            nyquist += _nyquist(shown, name, color)
        if each is not None and each.impedance is not None:
            plots.add_impedance(_parts(each.impedance, _grid(each, each.impedance, view)), name, color)
    if measured is not None and (sweep := _sweep_within(measured, view)).frequency.size:
        plots.add_gain(sweep, "measured", _MEASURED, is_real=False)
        nyquist += _nyquist(sweep, "measured", _MEASURED)
        if (station := loop.station) is not None and _is_single_loop(loop) and sweep.values.shape[1] == 1:
            implied = open_impedance(station).response(sweep.frequency)[:, None] / (1 + sweep.values)
            plots.add_impedance(Curve(sweep.frequency, implied), "measured", _MEASURED)
    return {"frequency": plots.figure()} | ({"nyquist": _nyquist_figure(nyquist)} if nyquist else {})


def margin_marks(loop: Loop, view: View) -> dict[str, Json]:
    """What a stable loop's margins add to `loop_figures`."""
    if loop.gain is None or not (found := loop.margins):
        return {}
    bode, nyquist = [], []
    for frequency, value, marker, label in margin_points(loop.gain, found):
        style = {
            "symbol": _SYMBOLS[marker],
            "size": 6.5,
            "color": "white",
            "line": {"color": _RED, "width": 2},
        }
        mark = {
            "mode": "markers",
            "marker": style,
            "showlegend": False,
            "hovertemplate": f"{label}<extra></extra>",
        }
        point = complex(compressed(np.array(value), _RADIUS))
        nyquist.append(mark | {"x": [point.real], "y": [point.imag]})
        if math.isfinite(frequency):
            mark["x"] = [abs(frequency) if view.log else frequency]
            bode.append(mark | {"y": [20 * math.log10(abs(value))]})
            bode.append(mark | {"y": [float(np.angle(value, deg=True))], "yaxis": "y2"})
    if found.modulus <= _RADIUS - 1:
        circle = found.modulus * np.exp(2j * np.pi * np.linspace(0, 1, 100)) - 1
        line = {"color": _RED, "width": 1}
        nyquist.append(_trace(circle.real, circle.imag, line=line, showlegend=False, hoverinfo="skip"))
    return {"frequency": {"data": bode}, "nyquist": {"data": nyquist}}


def growth_figure(beam: Beam, pinned: Beam | None) -> dict[str, Json]:
    """Each coupled-bunch mode's growth rate, if they are known and any is resolved."""
    if not beam.rates.any():
        return {}
    data, hover = [], "mode %{x}: %{y:.4g} 1/s"
    for each, name, color in ((pinned, "pinned", _PINNED), (beam, "", _ABOVE)):
        if each is not None:
            style = {
                "mode": "lines+markers" if each.modes.size <= _MOST_DOTS else "lines",
                "marker": {"size": 4},
                "showlegend": False,
            }
            line = {"color": color, "width": 1.3}
            data.append(_trace(each.modes, each.rates, name=name, line=line, hovertemplate=hover, **style))
    growing = beam.rates > 0
    style = {"mode": "markers", "marker": {"color": _RED, "size": 5}, "showlegend": False, "name": ""}
    data.append(_trace(beam.modes[growing], beam.rates[growing], hovertemplate=hover, **style))
    layout = _layout(
        xaxis=_axis("Coupled-bunch mode", zeroline=False, range=modes_in_view(beam.modes, beam.rates)),
        yaxis=_axis("Growth rate (1/s)", rangemode="tozero"),
        shapes=[_rule("y", -beam.damping)] * bool(beam.damping),
        height=210,
        uirevision="kept",
    )
    return {"growth": {"data": data, "layout": layout}}


def _grid(loop: Loop, block: Block, view: View) -> Real:
    return np.concatenate(
        [loop.grid(block, band, _ZOOMED_STEP if view.zoom else _STEP) for band in view.bands]
    )


def _loci(block: Block, frequency: Real) -> Curve:
    values = eigenvalue_curves(block, frequency)
    return Curve(frequency, values[:, values.any(axis=0) | (np.arange(values.shape[1]) == 0)])


def _parts(block: Block, frequency: Real) -> Curve:
    """The direct part, and any mirror part."""
    parts = [block.response, *[block.mirror_response] * block.linear_form.model.iq]
    return Curve(frequency, np.stack([part(frequency) for part in parts], axis=1))


def _open_loop(station: Station, view: View) -> Curve:
    """The cavities' own impedance, at even steps of the axis and of each resonance's phase."""
    angles = np.linspace(-1.56, 1.56, 157)
    around = [(mode.pole.imag + mode.pole.real * np.tan(angles)) / math.tau for mode in station.cavity_modes]
    ladder = view.span * np.geomspace(1e-9, 1, 100 * view.log)
    frequency = np.unique(
        np.concatenate([*around, ladder, -ladder, *(np.linspace(*band, 201) for band in view.bands)])
    )
    return _parts(open_impedance(station), frequency[view.holds(frequency)])


def _sweep_within(measured: Block, view: View) -> Curve:
    frequency = frequency_grid(measured)
    inside = view.holds(frequency)
    return (
        _loci(measured, frequency[inside]) if inside.any() else Curve(np.zeros(0), np.zeros((0, 1), complex))
    )


def _is_single_loop(loop: Loop) -> bool:
    """Whether the closed-loop impedance is Z / (1 + L), so that a sweep of L gives it."""
    station, impedance = loop.station, loop.impedance
    is_plain = station is not None and station.custom is None and len(station.cavity_modes) == 1
    return is_plain and impedance is not None and not impedance.linear_form.model.iq


def _branches(
    curve: Curve, name: str, color: str, second: str, lower: bool = True
) -> list[tuple[Real, Array, Json]]:
    """(frequency, values, style) for each sideband of each branch. With no `color`, the sidebands differ.

    A `second` branch is dotted, and is called so.
    """
    sides = [
        (curve.frequency >= 0, "above the carrier", _ABOVE),
        (curve.frequency <= 0, "below the carrier", _BELOW),
    ]
    result = []
    for inside, label, own in sides[: 1 + lower]:
        for k, values in enumerate(curve.values[inside].T if inside.any() else ()):
            line = {"color": color or own, "width": 1.2, "dash": "dot" if k else "solid"}
            style = {"name": name or (second if k else label), "line": line}
            if name == "measured" and curve.frequency.size <= _MOST_DOTS:
                style |= {"mode": "markers", "marker": {"color": color, "size": 4}}
            result.append((curve.frequency[inside], values, style))
    return result


class _FrequencyPlots:
    """Magnitude, phase and impedance on one frequency axis."""

    def __init__(self, view: View) -> None:
        self.view, self.lowest = view, view.span / 100
        self.curves: dict[str, list[tuple[Real, Real, Json]]] = {kind: [] for kind in _HOVER}

    def add_gain(self, curve: Curve, name: str, color: str, is_real: bool) -> None:
        for frequency, values, style in _branches(
            curve, name, color, _SECOND, not (is_real and self.view.log)
        ):
            phase = np.angle(values, deg=True)
            wraps = (1 + np.flatnonzero(abs(np.diff(phase)) > 170)).tolist()
            self._add("magnitude", frequency, decibels(values), style)
            self._add("phase", *broken(frequency, phase, wraps), style=style)

    def add_impedance(self, curve: Curve, name: str, color: str) -> None:
        for frequency, values, style in _branches(curve, name, color, "mirror part"):
            self._add("impedance", frequency, np.where(values == 0, np.nan, abs(values)), style)

    def _add(self, kind: str, frequency: Real, values: Real, style: Json) -> None:
        if self.view.log and style["name"] != "open loop":
            self.lowest = abs(frequency[abs(frequency) > 0]).min(initial=self.lowest)
        self.curves[kind].append((abs(frequency) if self.view.log else frequency, values, style))

    def figure(self) -> Json:
        view, data, named = self.view, [], set()
        shown = [kind for kind, curves in self.curves.items() if curves]
        shares = np.array([_HEIGHTS[kind] for kind in shown])
        tops = 1 - np.append(0, np.cumsum(shares) / shares.sum())
        axes = {}
        for k, kind in enumerate(shown):
            number = str(k + 1) * bool(k)
            domain = [max(float(tops[k + 1]), 0) + 0.025 * (k + 1 < len(shown)), float(tops[k])]
            axes[f"yaxis{number}"] = self._value_axis(kind) | {"domain": domain, "fixedrange": True}
            for x, y, style in self.curves[kind]:
                hover = f"%{{x:.6~s}}Hz: {_HOVER[kind]}"
                data.append(
                    _trace(
                        x,
                        y,
                        yaxis=f"y{number}",
                        hovertemplate=hover,
                        showlegend=style["name"] not in named,
                        **style,
                    )
                )
                named.add(style["name"])
        low, high = view.zoom or (self.lowest if view.log else -view.span, view.span)
        ends = [math.log10(low), math.log10(high)] if view.log else [low, high]
        scale = {
            "type": "log" if view.log else "linear",
            "range": ends,
            "anchor": f"y{len(shown)}".replace("y1", "y"),
        }
        xaxis = _axis("Offset from the carrier (Hz)", exponentformat="SI", zeroline=False, **scale)
        shapes = []
        if view.revolution and not view.log and high - low <= _MOST_LINES * view.revolution:
            lines = range(math.ceil(low / view.revolution), math.floor(high / view.revolution) + 1)
            shapes, xaxis["showgrid"] = [_rule("x", k * view.revolution) for k in lines], not lines
        return {
            "data": data,
            "layout": _layout(xaxis=xaxis, shapes=shapes, height=int(shares.sum()) + 66, **axes),
        }

    def _value_axis(self, kind: str) -> Json:
        """Its ends move in coarse steps, so that a slider moves the curve and not the ticks."""
        if kind == "phase":
            return _axis("Phase (°)", range=[-195, 195], dtick=90, zeroline=False)
        low, high = (0.0, 0.0) if kind == "magnitude" else (math.inf, -math.inf)
        for _, y, style in self.curves[kind]:
            level = decibels(y) if kind == "impedance" else y
            if (level := level[np.isfinite(level)]).size:
                high = max(high, level.max())
                floor = level.max() if style["name"] == "mirror part" else np.percentile(level, 10)
                low = min(low, max(level.min(), floor - _DEEPEST_NOTCH_DB))
        low, high = (low, high) if low <= high else (0, 0)
        step = 10 if high - low > 10 else 1
        ends = [step * math.floor(low / step - 0.1), step * math.ceil(high / step + 0.1)]
        if kind == "magnitude":
            return _axis("|L| (dB)", range=ends)
        return _axis(
            "|Z| (Ω)",
            type="log",
            range=[end / 20 for end in ends],
            exponentformat="SI",
            dtick=1 if ends[1] - ends[0] > 25 else "D2",
            minorloglabels="complete",
        )


def _nyquist(curve: Curve, name: str, color: str) -> list[Json]:
    traces, hover = [], "%{customdata:.6~s}Hz: |L| = %{text:.4g} at %{hovertext:.1f}°"
    for frequency, values, style in _branches(curve, name, color, _SECOND):
        drawn = compressed(values, _RADIUS)
        true = {
            "customdata": _binary(frequency, "f8"),
            "text": _binary(abs(values)),
            "hovertext": _binary(np.angle(values, deg=True)),
        }
        traces.append(_trace(drawn.real, drawn.imag, hovertemplate=hover, showlegend=False, **true, **style))
    return traces


def _nyquist_figure(traces: list[Json]) -> Json:
    values = np.array([-10, -2, -1, 0, 1, 2, 10])
    ticks = {
        "tickvals": compressed(values, _RADIUS).tolist(),
        "ticktext": [f"{v}".replace("-", "−") for v in values],
    }
    ticks |= {"range": [-1.7 * _RADIUS, 1.7 * _RADIUS], "zerolinecolor": _GRID}
    circle = {
        "type": "circle",
        "x0": -1,
        "x1": 1,
        "y0": -1,
        "y1": 1,
        "line": {"color": _GREY, "width": 1, "dash": "dash"},
    }
    cross = {"symbol": "cross-thin", "size": 11, "line": {"color": _RED, "width": 2}}
    critical = {
        "x": [-1],
        "y": [0],
        "mode": "markers",
        "marker": cross,
        "hoverinfo": "skip",
        "showlegend": False,
    }
    layout = _layout(
        xaxis=_axis(f"Re L, logarithmic beyond |L| = {_RADIUS:g}", **ticks),
        yaxis=_axis("Im L", scaleanchor="x", **ticks),
        shapes=[circle],
        height=330,
        uirevision="kept",
    )
    return {"data": [*traces, critical], "layout": layout}


def _binary(values: Array, kind: str = "f4") -> Json:
    return {"dtype": kind, "bdata": np.asarray(values, f"<{kind}").tobytes()}


def _trace(x: Array, y: Array, **style: Any) -> Json:
    """A line. Its x has double precision, since a tooth may be a millionth of its frequency wide."""
    return {"x": _binary(x, "f8"), "y": _binary(y), "mode": "lines"} | style


def _axis(title: str, **options: Any) -> Json:
    return _AXIS | {"title": {"text": title, "standoff": 6}} | options


def _rule(axis: str, at: float) -> Json:
    """A dotted line across the plot, at this value on the `axis` "x" or "y"."""
    other = "y" if axis == "x" else "x"
    ends = {f"{axis}0": at, f"{axis}1": at, f"{other}0": 0, f"{other}1": 1, f"{other}ref": "paper"}
    return {"type": "line", "layer": "below", "line": {"color": _GREY, "width": 0.7, "dash": "dot"}} | ends


def _layout(**options: Any) -> Json:
    clear = "rgba(0, 0, 0, 0)"
    return {
        "paper_bgcolor": clear,
        "plot_bgcolor": clear,
        "font": {"size": 11},
        "margin": {"l": 58, "r": 10, "t": 26, "b": 40},
        "legend": {
            "orientation": "h",
            "x": 0,
            "y": 1,
            "yanchor": "bottom",
            "itemclick": False,
            "itemdoubleclick": False,
        },
        "modebar": {"bgcolor": clear, "color": _GREY, "activecolor": _ABOVE, "orientation": "v"},
        "hovermode": "closest",
        "hoverlabel": {"namelength": -1},
    } | options
