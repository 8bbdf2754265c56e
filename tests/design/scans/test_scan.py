import cmath
import json
import math
import warnings
from dataclasses import replace

import numpy as np
import pint
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_machines import maxiv15_hom_coupled_bunch
from search_machines import CAVITY, QUIET, critical_gain, least_distance, small_machine

from ringloop.blocks import PID, RingloopWarning
from ringloop.systems import Fill, equilibrium, modes, parameter, petra4, scan, track, with_parameters
from ringloop.systems.design.scans.dataset import scan_table


def test_margins_follow_the_closed_form():
    result = scan(small_machine(), {"kp": [1, 4, 9], "delay": [1e-6, 2e-6]}, "margins", **QUIET)
    main = result.sel(station="main")
    critical = xr.DataArray([critical_gain(1e-6), critical_gain(2e-6)], {"delay": result.delay})
    assert (main.loop_stable == (main.kp < critical)).all()
    np.testing.assert_allclose(main.gain_margin.sel(kp=1), critical, rtol=1e-6)
    assert main.modulus_margin.sel(kp=4, delay=1e-6) == pytest.approx(least_distance(4), rel=1e-6)
    assert "stable" not in result
    assert (result.delay.units, result.delay_margin.units) == ("s", "s")


def test_modes_are_labelled_and_equal_direct_calls():
    machine = maxiv15_hom_coupled_bunch()
    result = scan(machine, {"current": [0.5, 0.01]}, model="point", **QUIET)
    direct = modes(with_parameters(machine, {"current": 0.01}), "point")
    np.testing.assert_allclose(result.growth_rate.sel(current=0.01, mode=direct.mode), direct.growth_rate)
    assert result.stable.values.tolist() == [False, True]
    driven = result.max_growth_rate + 1 / machine.ring.damping_time
    assert driven[0] / driven[1] == pytest.approx(50, rel=1e-3)
    assert (result.current.units, result.growth_rate.units) == ("A", "1/s")
    assert json.loads(result.attrs["machine"])["ring"]["energy"] == 1.5e9
    assert (result.attrs["format_version"], result.attrs["status"]) == (1, "finished")


def test_equilibrium_by_bunch_and_station():
    result = scan(small_machine(), {"voltage": [2e6, 3e6]}, "equilibrium", **QUIET)
    direct = equilibrium(with_parameters(small_machine(), {"voltage": 3e6}))
    np.testing.assert_allclose(result.bunch_length.sel(voltage=3e6), direct.bunch_length)
    np.testing.assert_allclose(result.cavity_voltage.sel(station="main"), [2e6, 3e6])
    assert result.generator_power.units == "W"


@pytest.mark.parametrize("what", ["modes", "stability"])
@pytest.mark.parametrize("currents", [[-1, 0.05], [-1, -2]])
def test_a_failed_point_has_its_reason_and_is_not_stable(what, currents):
    with pytest.warns(RingloopWarning, match="points failed.*current"):
        result = scan(small_machine(), {"current": currents}, what, model="point", **QUIET)
    assert result.stable.values.tolist() == [current > 0 for current in currents]
    assert result.status[0] == "failed"
    assert "ValueError: Fill: current is -1" in result.reason[0].item()
    assert "current is -1" in scan_table(result).text()


def _settings(machine):
    (kp,), (detuning,) = (parameter(machine, name).values() for name in ("kp", "detuning"))
    return {"product": kp * detuning, "kp": kp}


values = st.lists(st.integers(-50, 50), min_size=1, max_size=3, unique=True)


@settings(max_examples=10)
@given(values, values)
def test_every_result_lies_at_its_own_labels(gains, detunings):
    result = scan(small_machine(), {"detuning": detunings, "kp": gains}, _settings, **QUIET)
    assert result["product"].dims == ("detuning", "kp")
    assert (result["product"] == result.detuning * result.kp).all()
    assert (result.kp_result == result.kp).all()


def test_a_function_may_return_arrays_that_differ_from_point_to_point():
    def squares(machine):
        (count,) = parameter(machine, "kp").values()
        n = np.arange(count, 0, -1)
        return xr.DataArray(n**2, {"n": n}, name="square", attrs={"units": "V"})

    result = scan(small_machine(), {"kp": [1, 3]}, squares, **QUIET)
    np.testing.assert_array_equal(result.square.sel(n=[1, 2, 3]), [[1, math.nan, math.nan], [1, 4, 9]])
    assert result.square.units == "V"


def test_a_point_whose_result_does_not_fit_the_others_fails_alone():
    answers = iter([1.5, "text", [1, 2], None, 2])
    with pytest.warns(RingloopWarning, match="3 of 5 points failed"):
        result = scan(small_machine(), {"kp": range(5)}, lambda _: next(answers), **QUIET)
    np.testing.assert_array_equal(result.value, [1.5, math.nan, math.nan, math.nan, 2])


def test_a_result_survives_netcdf(tmp_path):
    with pytest.warns(RingloopWarning):
        result = scan(small_machine(), {"main.kp": [1, 9], "current": [-1, 0.1]}, "stability", **QUIET)
    result.to_netcdf(tmp_path / "scan.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scan.nc"), result)


def test_a_warning_at_many_points_is_given_once():
    def complain(_):
        warnings.warn("too coarse", RingloopWarning, stacklevel=1)
        return 1

    with pytest.warns(RingloopWarning) as heard:
        result = scan(small_machine(), {"kp": [1, 2]}, complain, **QUIET)
    assert [str(warning.message) for warning in heard] == ["scan: too coarse"]
    assert result.attrs["warnings"] == "too coarse"


def test_progress_is_shown(capsys):
    scan(small_machine(), {"kp": [1, 2]}, _settings, workers=0)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"kpp": [1]}, {}, "Did you mean 'kp'"),
        ({}, {}, "Give values by name"),
        ({"kp": []}, {}, "one number or more"),
        ({"kp": [1, math.nan]}, {}, "NaN"),
        ({"kp": [1, 1.0]}, {}, "twice"),
        ({"kp": [1], "main.kp": [2]}, {}, "both set"),
        ({"loop_phase": [1], "loop_phase_deg": [2]}, {}, "both set"),
        ({"kp": range(2000), "current": range(2000)}, {}, "limit"),
        ({"kp": [1]}, {"what": "mode"}, "Did you mean 'modes'"),
        ({"kp": [1]}, {"modle": "point"}, "Did you mean 'model'"),
        ({"kp": [1]}, {"what": "tracking"}, "turns"),
        ({"kp": [1]}, {"what": "tracking", "turns": 1, "particles": 1, "out": "run"}, "share"),
        ({"kp": [1]}, {"executor": 4}, "workers="),
        ({"kp": [1]}, {"workers": -1}, "whole number"),
    ],
)
def test_bad_input_is_refused_before_any_work(grid, options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        scan(small_machine(), grid, file=tmp_path / "scan", **options)
    assert not list(tmp_path.iterdir())


def test_margins_need_a_loop():
    with pytest.raises(ValueError, match="no station has feedback"):
        scan(small_machine(controller=None), {"current": [0.1]}, "margins")


def test_the_scans_of_li_et_al():
    """The rates in 1/s are from a separate program, for sampled loops."""
    machine = petra4(comb_gain=0)
    machine = replace(machine, fill=Fill.uniform(machine.ring, 80, 0.2))
    formula = {"model": "point", "damping": False, "synchrotron_frequency": 130} | QUIET
    direct = scan(machine, {"kp": [0, 1, 2]}, **formula)
    comb = scan(machine, {"comb_gain": [3, 5]}, **formula)
    np.testing.assert_allclose(direct.max_growth_rate[:2], [972, 1137], rtol=0.01)
    np.testing.assert_allclose(comb.max_growth_rate, [129.8, 46.2], rtol=0.01)
    assert "'harmonic' is unstable" in direct.reason.sel(kp=2).item()


@pytest.mark.slow
def test_tracking_has_a_seed_from_the_point_alone():
    machine, run = small_machine(), {"turns": 200, "particles": 50}
    machine = with_parameters(machine, {"sample_time": 16 / machine.ring.rf_frequency})
    with warnings.catch_warnings(action="ignore"):
        one = scan(machine, {"kp": [1, 2, 30]}, "tracking", **run, **QUIET)
        other = scan(machine, {"kp": [30.0, 2.0]}, "tracking", workers=2, progress=False, **run)
        reseeded = scan(machine, {"kp": [2]}, "tracking", seed=1, **run, **QUIET)
        direct = track(machine, seed=int(one.seed.sel(kp=2)), progress=False, **run)
    xr.testing.assert_equal(one.sel(kp=[30, 2]), other)
    np.testing.assert_array_equal(
        one.bunch_length.sel(kp=2, turn=direct.turn), direct.bunch_length.values.mean(axis=1)
    )
    assert len({*one.seed.values, *reseeded.seed.values}) == 4
    assert one.verdict.values.tolist() == ["undecided", "undecided", "unstable"]
    assert not one.stable.any()


def test_interrupted_tracking_is_no_result(monkeypatch):
    def interrupted(machine, turns, particles, seed=0, threads=None, progress=True):
        return xr.Dataset(attrs={"status": "interrupted"})

    monkeypatch.setattr("ringloop.systems.tracking.track.track", interrupted)
    with pytest.warns(RingloopWarning, match="interrupted after 0 of 2"):
        result = scan(small_machine(), {"kp": [1, 2]}, "tracking", turns=9, particles=9, **QUIET)
    assert result.status.values.tolist() == ["pending", "pending"]
    assert not result.stable.any()


def test_quantities_in_a_grid_are_converted():
    quantity = pint.get_application_registry().Quantity
    grid = {"detuning": quantity([1, 2], "kHz"), "delay": [quantity(500, "ns"), quantity(1, "us")]}
    result = scan(small_machine(), grid, _settings, **QUIET)
    assert result["product"].values[:, 0].tolist() == [2000, 4000]
    np.testing.assert_allclose(result.delay, [5e-7, 1e-6])
    with pytest.raises(ValueError, match="converts to Hz"):
        scan(small_machine(), {"detuning": quantity([1], "mA")}, _settings, **QUIET)


def test_the_fastest_rate_comes_with_its_uncertainty():
    result = scan(small_machine(), {"current": [0.1]}, **QUIET)
    direct = modes(small_machine(current=0.1))
    # A scan runs BLAS on one thread and this call on several, which sum in another order.
    assert result.growth_rate_uncertainty.item() == pytest.approx(direct.uncertainty)
    assert direct.uncertainty > 0


def test_a_tuner_follows_the_current_unless_the_detuning_is_scanned():
    """With the drive held in phase with the voltage, the detuning is proportional to the current."""
    best = -0.05 * CAVITY.loaded_impedance * math.sin(cmath.phase(small_machine().stations["main"].set_point))
    best *= 2 / 2.4e6 * -CAVITY.pole.real / (2 * math.pi)
    machine = small_machine(kp=1, detuning=best, tuner=PID(0, 1e5))

    def detuning(machine):
        return machine.stations["main"].cavity.detuning

    followed = scan(machine, {"current": [0.05, 0.15]}, detuning, **QUIET).value
    # The bunches' form factor differs from 1 by a few parts in 10^4.
    np.testing.assert_allclose(followed, [best, 3 * best], rtol=2e-3)
    held = scan(machine, {"current": [0.15], "detuning": [best, -1e3]}, detuning, **QUIET).value
    assert held.values.tolist() == [[best, -1e3]]
