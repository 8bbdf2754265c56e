import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from search_machines import QUIET, small_machine

from ringloop.systems import scan
from ringloop.systems.design.scans.scan import stability_map
from ringloop.systems.plots.scans import plot_scan, plot_stability_map


@pytest.fixture(scope="module")
def result():
    grid = {"kp": [9, 0, 3], "current": [-0.1, 0.01, 0.2]}
    with warnings.catch_warnings(action="ignore"):
        return stability_map(small_machine(detuning=2e4), grid, model="point", **QUIET)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_cell_of_a_map_shows_its_own_region(result):
    ax = plot_stability_map(result)
    mesh, *regions = ax.collections
    assert legend(ax) == ["loop unstable", "dipole Robinson", "failed"]
    for kp in result.kp.values:
        for current in result.current.values:
            shown = [
                r.get_label() for r in regions if any(p.contains_point((kp, current)) for p in r.get_paths())
            ]
            point = result.sel(kp=kp, current=current)
            assert (shown or ["stable"]) == [point.instability.item() or point.region.item()]
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), result.margin.sortby("kp").T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("kp", "current (A)")
    assert mesh.colorbar.ax.get_ylabel() == "stable: min |1 + L|"


def test_maps_with_one_row_or_no_margin_or_nothing_stable(result):
    ax = plt.subplots()[1]
    assert plot_stability_map(result.isel(kp=[0]), ax) is ax
    assert legend(ax) == ["loop unstable", "failed"]
    assert "beam unstable" in legend(plot_stability_map(result.drop_vars("instability")))  # an earlier file
    assert "stable" in legend(plot_stability_map(result.assign(margin=result.margin * np.nan)))
    rates = plot_stability_map(result, color="max_growth_rate").collections[0]
    assert rates.get_array().max() < 0


def test_a_scan_marks_what_is_not_stable(result):
    row = result.sel(current=0.2)
    lines = {line.get_label(): line for line in plot_scan(row).lines}
    assert lines["not stable"].get_xydata().tolist() == [[0, row.max_growth_rate.sel(kp=0).item()]]
    assert lines["not stable, no value"].get_xdata().tolist() == [9]
    ax = plot_scan(result.sel(kp=3), "modulus_margin")
    assert legend(ax) == ["main", "failed"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("current (A)", "min |1 + L|")
    assert "current = 0.2 A" in legend(plot_scan(result))


def test_modes_get_a_line_for_each_point():
    result = scan(small_machine(), {"kp": [0, 1]}, model="point", **QUIET)
    ax = plot_scan(result, "growth_rate")
    assert legend(ax) == ["kp = 0", "kp = 1"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.growth_rate.sel(kp=1, mode=[-2, -1, 0, 1]))
    assert ax.get_ylabel() == "growth rate (1/s)"


def test_names_stay_plain_text():
    name = r"_$\x$"
    ax = plot_scan(scan(small_machine(name=name), {f"{name}.kp": [1, 9]}, "margins", **QUIET))
    ax.figure.canvas.draw()
    assert legend(ax) == [r" _\$\x\$", "not stable"]


def test_bad_input(result):
    with pytest.raises(ValueError, match="Did you mean 'margin'"):
        plot_scan(result, "margn")
    with pytest.raises(ValueError, match="stability_map"):
        plot_stability_map(result.sel(kp=0))
    with pytest.raises(TypeError, match="Dataset of a scan"):
        plot_scan(result.margin)
