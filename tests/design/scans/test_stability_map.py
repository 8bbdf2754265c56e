from dataclasses import replace

import numpy as np
import pytest
from reference_machines import alba2_main_only
from search_machines import DELAY, QUIET, critical_gain, least_distance, small_machine

from ringloop.blocks import PID, Delay
from ringloop.systems import modes, with_parameters
from ringloop.systems.design.scans.scan import stability_map


def test_loop_and_beam_are_told_apart():
    machine, edge = small_machine(current=0.2), critical_gain()
    result = stability_map(
        machine, {"kp": [0, 3, 1.1 * edge], "detuning": [-2e4, 2e4]}, model="rigid", **QUIET
    )
    assert result.region.values.tolist() == [
        ["stable", "beam unstable"],
        ["stable"] * 2,
        ["loop unstable"] * 2,
    ]
    assert (result.stable == (result.region == "stable")).all()
    assert (np.isfinite(result.margin) == result.stable).all()
    assert result.margin[1, 0] == pytest.approx(least_distance(3, -2e4), rel=1e-6)
    # The map looks for the fastest root alone, so it may reach that root by other steps than this call.
    direct = modes(with_parameters(machine, {"kp": 0, "detuning": 2e4}), "rigid")
    assert result.max_growth_rate[0, 1].item() == pytest.approx(direct.fastest.growth_rate)
    assert np.isnan(result.max_growth_rate[2]).all()


def test_a_machine_without_feedback_is_robinson_stable_below_resonance():
    grid = {"detuning": [-3e4, 3e4], "current": [0.2, 0.3]}
    result = stability_map(alba2_main_only(), grid, model="point", **QUIET)
    assert result.region.values.tolist() == [["stable"] * 2, ["beam unstable"] * 2]
    assert np.isnan(result.margin).all()


def test_two_parameters_are_needed():
    with pytest.raises(ValueError, match="two parameters"):
        stability_map(small_machine(), {"kp": [1, 2]})


def test_the_margin_is_that_of_the_weakest_station():
    machine = small_machine(kp=1, current=0.01)
    halves = {"main": 1, "second": 5}
    main = machine.stations["main"]
    stations = [
        replace(main, name=name, voltage=main.voltage / 2, controller=PID(kp) * Delay(DELAY))
        for name, kp in halves.items()
    ]
    grid = {"current": [0.01], "detuning": [-1e4]}
    result = stability_map(replace(machine, stations=stations), grid, model="point", **QUIET)
    assert result.margin.item() == pytest.approx(least_distance(5, -1e4), rel=1e-6)
