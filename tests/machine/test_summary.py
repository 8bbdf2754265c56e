"""A machine and its parts show themselves as tables."""

from dataclasses import replace
from xml.etree import ElementTree

import pytest
from built_plants import every_plant
from drawn_stations import spear3, spear3_drawn

from ringloop.systems import Fill, Station, lhc, maxiv, operating_point, petra4


def rows(shown):
    """The cells of each row of its HTML, which must be well formed."""
    page = ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>")
    return [[cell.text or "" for cell in row] for row in page.iter("tr")]


def test_a_machine_has_its_ring_stations_and_feedback():
    found = rows(machine := petra4())
    assert ["current", "200 mA"] in found and "81.6 MΩ" in repr(machine)
    assert ["main", "active", "499.6541 MHz", "8 MV", "53.80°", "81.6 MΩ", "4933.3", "-8.928 kHz"] in found
    assert found[-1][:2] == ["harmonic", "controller"] and "+ Comb(gain 8, " in found[-1][2]


def test_a_station_has_its_diagram_unless_it_is_ideal():
    assert "<svg" in petra4().stations["main"]._repr_html_()
    assert "<svg" not in Station.ideal("rf", 5e8, 1e6, 1)._repr_html_()


def test_a_fill_counts_its_gaps():
    found = dict(rows(Fill([1e-3, 0, 2e-3, 0, 0, 0, 1e-3, 0, 0, 0, 0, 0])))
    assert (found["current of a bunch"], found["gaps"]) == ("1 mA to 2 mA", "2, the longest of 4 buckets")
    assert dict(rows(petra4().fill))["gaps"] == "none"


def test_operating_points_stand_side_by_side_and_are_still_a_dict():
    points = operating_point(petra4())
    assert ["voltage", "8 MV at 53.80°", "2.215 MV at -103.71°"] in rows(points)
    assert ["beam current", "400 mA at 180.00°"] in rows(points["main"])
    assert points == dict(points) and points.pop("main")


@pytest.mark.parametrize(
    "build", [maxiv, lhc, lambda: spear3(spear3_drawn()), lambda: [*every_plant().values()][0]]
)
def test_names_stay_text_in_any_machine(build):
    machine, name = build(), '<b>"&$x$'
    first, *others = machine.stations.values()
    machine = replace(machine, stations=[replace(first, name=name), *others])
    for shown in (machine, machine.stations, machine.stations[name], operating_point(machine)):
        assert rows(shown) and "<b>" not in shown._repr_html_() and name in repr(shown)
