import xml.etree.ElementTree as ET
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest

from ringloop.blocks import PID, Delay, Gain, LowPass, Modulator, feedback, series
from ringloop.systems import Diagram, petra4
from ringloop.systems.diagram.drawing import scene_of, to_svg
from ringloop.systems.diagram.drawing.figures import number
from ringloop.systems.diagram.drawing.routing import Layout, branch_points, fold


def texts(diagram):
    return [element.text for element in ET.fromstring(to_svg(diagram)).iterfind(".//{*}text")]


def random_diagram(seed):
    rng, diagram = np.random.default_rng(seed), Diagram().input("u").input("v")
    two_way = (
        Diagram().add("g", 2).input("a", to="g").input("b", to="g").output("x", of="g").output("y", of="a")
    )
    kinds = [Gain(2), PID(1, 2), Modulator(), 1 + Delay(1), two_way]
    for k in range(rng.integers(1, 8)):
        diagram.add(f"b{k}", kinds[rng.integers(len(kinds))])
    sources = ["u", "v"] + [
        f"{name}.{port}" for name, block in diagram.blocks.items() for port in block.outputs
    ]
    targets = [f"{name}.{port}" for name, block in diagram.blocks.items() for port in block.inputs]
    for _ in range(rng.integers(0, 16)):
        diagram.connect(str(rng.choice(sources)), str(rng.choice(targets)), rng.choice([1, 1, -1, 0.5]))
    for name in "yyz":
        diagram.output(name, of=str(rng.choice(sources)))
    return diagram


def stretches(course):
    """Each as its lowest and highest corner."""
    return [np.sort([a, b], axis=0) for a, b in pairwise(course)]


@pytest.mark.parametrize("seed", range(40))
def test_wires_join_their_pins_and_cross_no_block_and_follow_no_other_signal(seed):
    flush = seed % 2 == 0
    scene = scene_of(random_diagram(seed), nested=flush)
    layout = Layout(scene, flush)
    boxes = {
        node: np.array([corner, np.add(corner, (scene.figures[node].width, scene.figures[node].height))])
        for node, corner in layout.corner.items()
    }
    for a, b in combinations(boxes.values(), 2):
        assert (np.minimum(a[1], b[1]) <= np.maximum(a[0], b[0])).any()
    for link, course in layout.course.items():
        source, target = link.source.node, link.target.node
        assert course[0] == (
            boxes[source][1, 0],
            boxes[source][0, 1] + scene.figures[source].outputs[link.source.port],
        )
        if target not in scene.junctions:
            assert course[-1] == tuple(boxes[target][0] + (0, scene.figures[target].inputs[link.target.port]))
        assert link.returns == (course[-1][0] < course[0][0])
        if link.returns:
            assert max(y for _, y in course) > max(box[1, 1] for box in boxes.values())
        for low, high in stretches(course):
            assert (low == high).sum() == 1
            assert (low >= 0).all() and (high <= (layout.width, layout.height)).all()
            for node, box in boxes.items():
                assert (
                    (high <= box[0]).any()
                    or (low >= box[1]).any()
                    or (node == target and node in scene.junctions)
                )
    for (first, one), (second, other) in combinations(layout.course.items(), 2):
        assert one[-1] != other[-1]
        for a in stretches(one) if first.source != second.source else ():
            for b in stretches(other):
                overlap = np.minimum(a[1], b[1]) - np.maximum(a[0], b[0])
                assert overlap.min() < 0 or overlap.max() == 0


def test_a_station_runs_from_the_set_point_to_the_voltage_with_its_feedback_returning():
    station = petra4().stations["harmonic"]
    for diagram, returns in ((station.diagram, 1), (replace(station, tuner=PID(0, 1)).diagram, 2)):
        scene = scene_of(diagram)
        corner = Layout(scene, False).corner
        order = [scene.inputs["set_point"], 0, 1, 2, scene.outputs["voltage"]]
        assert all(corner[a][0] < corner[b][0] for a, b in pairwise(order))
        assert sum(link.returns for link in scene.links) == returns


def test_an_expression_shows_what_it_holds():
    shown = texts(petra4().stations["harmonic"].diagram)
    assert {"controller", "PID", "Delay", "Comb", "gain 8", "time 1.001 µs", "detuning 46.64 kHz"} <= set(
        shown
    )
    assert (shown.count("Σ"), shown.count("+"), shown.count("−")) == (4, 7, 1)
    shown = texts(Diagram().add("k", feedback(LowPass(1e3) - 2 * Delay(1), 3).discretize(0.5)))
    assert {"k, sampled at 500 ms", "LowPass", "−2", "−3"} <= set(shown)
    assert "17 blocks" in texts(Diagram().add("long", series(*[Delay(1)] * 17)))


def test_a_small_nested_diagram_is_opened_and_a_large_one_listed():
    small, large = Diagram().add("lag", Delay(1)), petra4().stations["main"].diagram
    shown = set(texts(Diagram().add("small", small).add("large", large)))
    assert {"time 1 s", "controller", "generator", "set_point"} <= shown
    assert "Comb" not in shown


def test_ports_and_gains_are_labelled():
    diagram = Diagram().add("m", Modulator()).input("u", to="m.phase", gain=2j).input("u", to="m", gain=-0.5)
    assert {"in", "amplitude", "phase", "2j", "−0.5", "+"} <= set(texts(diagram.connect("m", "m")))


@pytest.mark.parametrize(
    "name", ['say "hi"', "<b>bold</b>", "$x$ & y", "two\nlines\x00", "]]></svg><script>"]
)
def test_names_stay_plain_text(name):
    diagram = Diagram().add(name, 1 + Delay(1)).add(name * 2, Gain(2)).input(name, to=name)
    assert texts(diagram).count(name.replace("\n", " ").replace("\x00", " ")) == 2
    tags = {element.tag.split("}")[1] for element in ET.fromstring(diagram._repr_svg_()).iter()}
    assert tags <= {"svg", "g", "rect", "text", "title", "polyline", "polygon", "circle"}


def test_an_empty_diagram_and_a_wrong_argument():
    assert texts(Diagram()) == []
    with pytest.raises(TypeError, match="give a Diagram"):
        to_svg(Gain(1))


def test_a_dot_marks_a_branch_but_no_bend():
    assert branch_points([[(0, 0), (9, 0)], [(0, 0), (5, 0), (5, 5), (9, 5)]]) == [(5, 0)]


def test_numbers():
    assert [number(999_990, "Hz"), number(0, "s"), number(17_000), number(1 - 2j)] == [
        "1 MHz",
        "0 s",
        "17000",
        "(1−2j)",
    ]


@pytest.mark.parametrize("seed", range(20))
def test_folding_keeps_every_wire_whole_and_clear_of_the_blocks(seed):
    scene = scene_of(random_diagram(seed))
    layout = Layout(scene, False)
    sheet = fold(layout, layout.width / 2)
    boxes = {
        node: np.array([corner, np.add(corner, (scene.figures[node].width, scene.figures[node].height))])
        for node, corner in sheet.corner.items()
    }
    for a, b in combinations(boxes.values(), 2):
        assert (np.minimum(a[1], b[1]) <= np.maximum(a[0], b[0])).any()
    for link, course in sheet.course.items():
        for end, node in ((0, link.source.node), (-1, link.target.node)):
            before = np.subtract(layout.course[link][end], layout.corner[node])
            assert np.subtract(course[end], sheet.corner[node]) == pytest.approx(before)
        for low, high in stretches(course):
            assert (
                (low == high).sum() == 1 and (low >= 0).all() and (high <= (sheet.width, sheet.height)).all()
            )
            clear = [node for node, box in boxes.items() if (high <= box[0]).any() or (low >= box[1]).any()]
            assert set(boxes) - set(clear) <= {link.target.node} & set(scene.junctions)


@pytest.mark.parametrize("width", [700, 1100])
def test_fifteen_blocks_are_folded_to_the_width(width):
    chain = Diagram()
    for k in range(15):
        chain.add(f"stage {k}", LowPass(1e6))
    for k in range(15):
        chain.connect(f"stage {k}", f"stage {(k + 1) % 15}")
    station = replace(petra4().stations["main"], controller=series(*[LowPass(1e6)] * 13))
    for diagram in (chain, station.diagram):
        assert float(ET.fromstring(to_svg(diagram, width)).get("width")) <= width
        assert texts(diagram).count("LowPass") >= 13
