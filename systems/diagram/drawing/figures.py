"""The pieces of a drawing, as SVG: boxes, junctions, labels and wires. Lengths are in pixels."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ...display.tables import quantity

Point = tuple[float, float]

INK, FAINT, PAPER = "#1f2933", "#52606d", "#ffffff"
RADIUS, ELBOW = 10, 30  # a junction's circle, and the bend of a wire into it
PITCH = 22  # the step between pins
_LINE, _SIZE, _SMALL = 15, 12.5, 11  # the step between lines of text, and the two sizes of type
_LONGEST = 40  # letters; a longer name is shortened, and shown whole under the pointer
_STYLES = {"plain": "", "bold": ' font-weight="bold"', "small": f' font-size="{_SMALL}" fill="{FAINT}"'}
_NOT_XML = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Figure:
    """A picture from (0, 0) to (width, height), with pins on its left and right edges at the heights given.

    Wires end in an arrow, unless the figure `continues` them inside.
    """

    width: float
    height: float
    svg: str = ""
    inputs: dict[str, float] = field(default_factory=dict)
    outputs: dict[str, float] = field(default_factory=dict)
    continues: bool = False


def escaped(words: str) -> str:
    """A user's text as it may stand in SVG."""
    return html.escape(_NOT_XML.sub(" ", words))


def _shortened(words: str) -> str:
    return words if len(words) <= _LONGEST else words[: _LONGEST - 1] + "…"


def text_width(words: str, size: float = _SIZE) -> float:
    """A generous guess, since the reader's font is not known."""
    wide = (unicodedata.east_asian_width(c) in "WF" or c in "MWmw@%" for c in _shortened(words))
    return size * sum(1.05 if is_wide else 0.62 for is_wide in wide)


def text(x: float, y: float, words: str, anchor: str = "middle", style: str = "plain") -> str:
    """One line of text, centred on the height y. `style` is "plain", "bold" or "small"."""
    whole = f"<title>{escaped(words)}</title>" if len(words) > _LONGEST else ""
    content = escaped(_shortened(words)) + whole
    return f'<text x="{x:g}" y="{y + 4:g}" text-anchor="{anchor}"{_STYLES[style]}>{content}</text>'


def _listed(points: Iterable[Point]) -> str:
    return " ".join(f"{x:g},{y:g}" for x, y in points)


def wire(points: Sequence[Point], arrow: bool) -> str:
    """A line through `points`, whose last stretch is level or upright."""
    line = f'<polyline points="{_listed(points)}" fill="none" stroke="{INK}" stroke-width="1.3"/>'
    if not arrow:
        return line
    (x0, y0), (x, y) = points[-2:]
    dx, dy = (x > x0) - (x < x0), (y > y0) - (y < y0)
    barbs = [(x - 8 * dx + side * dy, y - 8 * dy + side * dx) for side in (3.5, -3.5)]
    return f'{line}<polygon points="{_listed([(x, y), *barbs])}"/>'


def dot(point: Point) -> str:
    """The mark where a wire branches."""
    return f'<circle cx="{point[0]:g}" cy="{point[1]:g}" r="3"/>'


def moved(svg: str, x: float, y: float) -> str:
    """`svg` with its origin at (x, y)."""
    return f'<g transform="translate({x:g} {y:g})">{svg}</g>'


def rectangle(x: float, y: float, width: float, height: float, radius: float, paint: str) -> str:
    """A rectangle with rounded corners; `paint` holds its SVG attributes."""
    return f'<rect x="{x:g}" y="{y:g}" width="{width:g}" height="{height:g}" rx="{radius:g}" {paint}/>'


def number(value: complex, unit: str = "") -> str:
    """Four digits, with an SI prefix if there is a unit."""
    value = complex(value)
    if abs(value.imag) > 1e-12 * abs(value.real):
        words = f"({value:.4g})" if abs(value.real) > 1e-12 * abs(value) else f"{value.imag:.4g}j"
    elif unit and value:
        words, unit = quantity(value.real, unit), ""
    else:
        words = f"{value.real:.5g}" if 1e4 <= abs(value) < 1e5 else f"{value.real:.4g}"
    return f"{words} {unit}".strip().replace("-", "−")


def box(title: str, lines: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]) -> Figure:
    """A block with a bold title above small lines. Ports are named on a side that has several."""
    left, right = (
        max(text_width(port, _SMALL) + 4 for port in ports) if len(ports) > 1 else 0
        for ports in (inputs, outputs)
    )
    inner = max([1.1 * text_width(title), *(text_width(line, _SMALL) for line in lines)]) + 12
    width = 2 * math.ceil((left + inner + right) / 2)
    height = 2 * math.ceil(max(_LINE * (len(lines) + 1) + 14, PITCH * max(len(inputs), len(outputs)) + 8) / 2)
    centre, top = left + inner / 2, (height - _LINE * len(lines)) / 2
    parts = [rectangle(0, 0, width, height, 4, f'fill="#e8f0fb" stroke="{INK}" stroke-width="1.3"')]
    parts.append(text(centre, top, title, style="bold"))
    parts += [text(centre, top + _LINE * k, line, style="small") for k, line in enumerate(lines, 1)]
    pins = []
    for ports, x, anchor in ((inputs, 4, "start"), (outputs, width - 4, "end")):
        pins.append({port: height / 2 + PITCH * (k - (len(ports) - 1) / 2) for k, port in enumerate(ports)})
        parts += [text(x, y, port, anchor, "small") for port, y in pins[-1].items() if len(ports) > 1]
    return Figure(width, height, "".join(parts), *pins)


def triangle(gain: complex) -> Figure:
    """The gain of a wire."""
    width = 2 * math.ceil(text_width(number(gain)) / 2) + 22
    outline = f'<polygon points="0,0 {width},18 0,36" fill="{PAPER}" stroke="{INK}" stroke-width="1.3"/>'
    return Figure(width, 36, outline + text(3, 18, number(gain), "start"), {"in": 18}, {"out": 18})


def terminal(name: str, is_input: bool, passes: bool) -> Figure:
    """One of a diagram's own ports. If the wire `passes` on through a frame, the name stands above it."""
    width = math.ceil(text_width(name, _SMALL if passes else _SIZE) + 6) if name else 0
    x, anchor = (width - 5, "end") if is_input else (5, "start")
    svg = text(x, 8 if passes else 10, name, anchor, "small" if passes else "plain") if name else ""
    pin = {"": 16.0 if passes else 10.0}
    return Figure(width, 20, svg, {} if is_input else pin, pin if is_input else {}, passes)


def frame(title: str, inside: Figure) -> Figure:
    """A dashed outline with a title, round a drawing whose wires run to its edges."""
    width, height = max(inside.width, math.ceil(1.1 * text_width(title)) + 16), inside.height + 34
    paint = f'fill="#7b8794" fill-opacity="0.07" stroke="{FAINT}" stroke-dasharray="4 3"'
    parts = [
        rectangle(0, 0, width, height, 6, paint),
        text(8, 13, title, "start", "bold"),
        moved(inside.svg, 0, 26),
    ]
    inputs, outputs = ({port: y + 26 for port, y in pins.items()} for pins in (inside.inputs, inside.outputs))
    parts += [wire([(inside.width, y), (width, y)], False) for y in outputs.values() if width > inside.width]
    return Figure(width, height, "".join(parts), inputs, outputs, continues=True)


def sign(gain: complex) -> str:
    """What a junction shows beside a wire: "+", "−", or the gain with its sign."""
    words = {"1": "", "−1": "−"}.get(number(gain), number(gain))
    return words if words.startswith("−") else "+" + words


def junction_size(gains: Sequence[complex], is_round: bool) -> tuple[float, float]:
    """The width and height of a summing junction, with room for its signs."""
    width = 2 * math.ceil(max(text_width(sign(gain)) for gain in gains) / 2) + 8 + 2 * RADIUS
    return width, 2 * ELBOW + 4 if is_round else PITCH * len(gains) + 12


def junction(
    width: float, height: float, wires: Sequence[tuple[list[Point], complex]], is_round: bool
) -> str:
    """A circle, or a bar for more wires than a circle takes, with each gain beside the end of its wire."""
    x, middle = width - RADIUS, height / 2
    half = RADIUS if is_round else middle - 4
    paint = f'fill="{PAPER}" stroke="{INK}" stroke-width="1.3"'
    parts = [rectangle(x - RADIUS, middle - half, 2 * RADIUS, 2 * half, RADIUS, paint), text(x, middle, "Σ")]
    for (*_, (_, level), (end_x, end_y)), gain in wires:
        if end_x != x:
            parts.append(text(end_x - 5, end_y - 9, sign(gain), "end"))
        elif end_y > middle:
            parts.append(text(x - 6, end_y + 9, sign(gain), "end"))
        else:
            y = level - 8 if level > middle - ELBOW - 6 else middle - ELBOW + 4
            parts.append(text(x - 6, y, sign(gain), "end"))
    return "".join(parts)
