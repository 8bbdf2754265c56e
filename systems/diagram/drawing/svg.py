"""A diagram as SVG: left to right, with summing junctions, and the return paths underneath."""

import math
import numbers
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields, is_dataclass

from ....blocks.core import checks
from ....blocks.core.block import Block, Circuit, Feedback, Gain, Parallel, Sampled, Series
from ....blocks.decimated import Decimated
from ....blocks.measured_response import MeasuredResponse
from ..connections import Connection, Graph, Terminal
from . import figures
from .figures import Figure
from .placement import Pin, Scene
from .routing import Layout, branch_points, fold

_MOST_SHOWN = 16  # blocks within a frame; more are easier to read as a list
_WIDEST_NESTED = 700  # pixels, beyond which a nested diagram would drown the one around it
_FRAME_SHARE = 0.8  # of the drawing's width, which leaves room for the wires that pass a frame
_MOST_LINES = 7  # in a box
_BORDER = 12  # pixels
_SYMBOLS = {"shunt_impedance": "R", "synchrotron_frequency": "fs", "derivative_cutoff": "cutoff"}


def to_svg(diagram: Graph, width: float = 1100) -> str:
    """A drawing that needs no style sheet, font or script, on a white ground that reads in any theme.

    An expression of up to 16 blocks, or a small nested diagram, shows what it holds inside a dashed frame.
    A machine's diagram is drawn without the inputs of its noise.

    Parameters
    ----------
    diagram : Diagram
    width : float
        In pixels. A wider drawing is folded into rows, as far as its widest block allows.

    Returns
    -------
    str
        The text of an SVG file.
    """
    if not isinstance(diagram, Graph):
        raise TypeError(f"to_svg: give a Diagram, such as station.diagram, not {checks.described(diagram)}.")
    checks.positive("to_svg", width=width)
    shown = getattr(diagram, "outline", diagram)
    drawn = _draw(scene_of(shown, widest=_FRAME_SHARE * width), False, width - 2 * _BORDER)
    width, height = drawn.width + 2 * _BORDER, drawn.height + 2 * _BORDER
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:g}" height="{height:g}" '
        f'viewBox="0 0 {width:g} {height:g}" role="img" aria-label="Block diagram" '
        'class="tex2jax_ignore mathjax_ignore" style="max-width:100%;height:auto" '
        f'font-family="Helvetica,Arial,sans-serif" font-size="12.5" fill="{figures.INK}">'
        + figures.rectangle(0, 0, width, height, 6, f'fill="{figures.PAPER}"')
        + figures.moved(drawn.svg, _BORDER, _BORDER)
        + "</svg>"
    )


def scene_of(diagram: Graph, nested: bool = False, widest: float = math.inf) -> Scene:
    """The blocks and wires, with a junction before each port that adds, and a triangle for a lone gain.

    Expressions are folded to `widest` pixels.
    """
    scene, nodes = Scene(), dict[str | Terminal, int]()
    nodes |= {name: scene.add(_figure(block, name, widest)) for name, block in diagram.blocks.items()}
    for kind, names, ends in (
        ("input", diagram.inputs, scene.inputs),
        ("output", diagram.outputs, scene.outputs),
    ):
        for name in names:
            figure = figures.terminal("" if nested and len(names) == 1 else name, kind == "input", nested)
            ends[name] = nodes[Terminal(kind, name)] = scene.add(figure)
    arriving: dict[Pin, list[Connection]] = defaultdict(list)
    for wire in diagram.connections:
        arriving[Pin(nodes[wire.target], wire.target_port or "")].append(wire)
    for target, wires in arriving.items():
        if len(wires) > 1 or wires[0].gain != 1:
            between = scene.add(None if len(wires) > 1 else figures.triangle(wires[0].gain))
            scene.link(Pin(between, "out"), target)
            target = Pin(between, "in")
        for wire in wires:
            scene.link(Pin(nodes[wire.source], wire.source_port or ""), target, wire.gain)
    return scene


def _draw(scene: Scene, flush: bool, widest: float) -> Figure:
    layout, parts = fold(Layout(scene, flush), widest), []
    for node, (x, y) in layout.corner.items():
        figure, svg = scene.figures[node], scene.figures[node].svg
        if links := scene.junctions.get(node):
            ends = [([(u - x, v - y) for u, v in layout.course[link]], link.gain) for link in links]
            svg = figures.junction(figure.width, figure.height, ends, scene.is_round(node))
        parts.append(figures.moved(svg, x, y))
    from_source = defaultdict(list)
    for link, course in layout.course.items():
        parts.append(figures.wire(course, arrow=not scene.figures[link.target.node].continues))
        from_source[link.source].append(course)
    parts += [figures.dot(point) for courses in from_source.values() for point in branch_points(courses)]
    pins = []
    for ends, side, edge in ((scene.inputs, "outputs", 0), (scene.outputs, "inputs", layout.width)):
        pins.append({})
        for name, node in ends.items() if flush else ():
            x, top = layout.corner[node]
            pins[-1][name] = y = top + getattr(scene.figures[node], side)[""]
            parts.append(
                figures.wire([(edge, y), (x + (0 if edge else scene.figures[node].width), y)], False)
            )
    return Figure(layout.width, layout.height, "".join(parts), *pins)


def _figure(block: Block, name: str = "", widest: float = math.inf) -> Figure:
    """A block as a box, or what it holds in a frame."""
    notes = []
    while isinstance(block, Sampled | Decimated):
        if isinstance(block, Decimated):
            notes.append(f"every {block.every} samples")
        elif not notes:
            notes.append(f"sampled at {figures.number(block.sample_time, 's')}")
        block = block.block
    if isinstance(block, Graph | Series | Parallel | Feedback) and _size(block) <= _MOST_SHOWN:
        scene = scene_of(block, nested=True) if isinstance(block, Graph) else _expression_scene(block)
        inside = _draw(scene, True, math.inf if isinstance(block, Graph) else widest)
        if inside.width <= min(widest, _WIDEST_NESTED) or not isinstance(block, Graph):
            return figures.frame(", ".join(filter(None, [name, *notes])), inside)
    kind = block.description if isinstance(block, Circuit) else type(block).__name__
    lines = [kind] * (bool(name) and name.lower() != kind.lower()) + list(_settings(block)) + notes
    lines = lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], "…"]
    return figures.box(name or kind, lines, block.inputs, block.outputs)


def in_words(block: Block) -> str:
    """A block on one line, with the settings that its drawing shows: "PID(kp 2) × Delay(time 1 µs)"."""
    if isinstance(block, Series | Parallel) and _size(block) <= _MOST_SHOWN:
        if isinstance(block, Parallel):
            return " + ".join(map(in_words, block.blocks))
        return " × ".join(
            f"({in_words(b)})" if isinstance(b, Parallel) else in_words(b) for b in block.blocks[::-1]
        )
    if isinstance(block, Gain):
        return figures.number(block.k)
    return (
        block.description
        if isinstance(block, Circuit)
        else f"{type(block).__name__}({', '.join(_settings(block))})"
    )


def _parts(block: Block) -> list[Block] | None:
    if isinstance(block, Feedback):
        return [block.forward, block.backward]
    if isinstance(block, Sampled | Decimated):
        return [block.block]
    if isinstance(block, Graph):
        return list(block.blocks.values())
    return list(block.blocks) if isinstance(block, Series | Parallel) else None


def _size(block: Block) -> int:
    return sum(map(_size, _parts(block) or [])) or 1


def _expression_scene(block: Block) -> Scene:
    scene = Scene()
    scene.inputs["in"] = scene.add(figures.terminal("", is_input=True, passes=True))
    end = _expand(scene, block, Pin(scene.inputs["in"], ""))
    scene.outputs["out"] = scene.add(figures.terminal("", is_input=False, passes=True))
    scene.link(end, Pin(scene.outputs["out"], ""))
    return scene


def _expand(scene: Scene, block: Block, source: Pin) -> Pin:
    """Add an expression that is fed from `source`, and return its output."""
    if isinstance(block, Series):
        for part in block.blocks:
            source = _expand(scene, part, source)
        return source
    if isinstance(block, Parallel | Feedback):
        total = Pin(scene.add(), "in")
        output = total._replace(port="out")
        if isinstance(block, Feedback):
            scene.link(source, total)
            source = output = _expand(scene, block.forward, output)
        for branch in block.blocks if isinstance(block, Parallel) else [block.backward]:
            stages, gain = list(branch.blocks) if isinstance(branch, Series) else [branch], 1
            while stages and isinstance(last := stages[-1], Gain):
                stages, gain = stages[:-1], gain * last.k
            end = _expand(scene, Series(tuple(stages)), source)
            scene.link(end, total, gain if isinstance(block, Parallel) else -gain)
        return output
    figure = figures.triangle(block.k) if isinstance(block, Gain) else _figure(block)
    scene.link(source, Pin(node := scene.add(figure), block.inputs[0]))
    return Pin(node, block.outputs[0])


def _settings(block: Block) -> Iterator[str]:
    """A line for each of a block's fields that is not at its default."""
    if isinstance(block, Graph):
        yield from block.blocks
        return
    if isinstance(block, MeasuredResponse):
        yield f"{block.frequency.size} points"
        yield " to ".join(figures.number(end, "Hz") for end in block.frequency[[0, -1]])
        return
    if _parts(block) is not None:
        yield f"{_size(block)} blocks"
        return
    units = {name: unit.name or "" for name, unit in checks.field_units(type(block)).items()}
    for field in fields(block) if is_dataclass(block) else ():
        value, name = getattr(block, field.name), _SYMBOLS.get(field.name, field.name)
        if isinstance(value, numbers.Complex) and value != field.default:
            unit = {"s": "s", "Hz": "Hz", "ohm": "Ω"}.get(units.get(field.name, ""), "")
            yield name if value is True else f"{name} {figures.number(complex(value), unit)}"
        elif isinstance(value, tuple) and all(isinstance(item, numbers.Complex) for item in value):
            listed = ", ".join(figures.number(item) for item in value[:4])
            yield f"{name} [{listed}]" if len(value) <= 4 else f"{name}: {len(value)} values"
        elif isinstance(value, Block) and field.name == type(value).__name__.lower():
            yield from _settings(value)
        elif isinstance(value, Block):
            yield f"{name}: {', '.join(type(part).__name__ for part in _parts(value) or [value])}"
