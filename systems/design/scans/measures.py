"""What a scan measures at one point, as labelled arrays."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...analysis.margins.margins import Margins
from ...dynamics.coherent.modes.modes import Modes, modes
from ...dynamics.stationary.equilibrium import Equilibrium, equilibrium
from ...machine.machine import Machine
from ..assessment import loop_faults, loop_margins


class Variable(NamedTuple):
    """One variable of a scan at one point.

    Parameters
    ----------
    values : array_like
        Numbers, flags or text, with an axis for each of `dims`.
    units : str
        Their unit, or empty.
    dims : tuple of str
        The names of the axes. A field that is named after its only axis labels that axis.
    """

    values: Any
    units: str = ""
    dims: tuple[str, ...] = ()


Variables = dict[str, Variable]

_MARGINS = {
    "modulus_margin": ("modulus", ""),
    "gain_margin": ("gain", ""),
    "gain_down_margin": ("gain_down", ""),
    "phase_margin_deg": ("phase_deg", "deg"),
    "delay_margin": ("delay", "s"),
    "unstable_poles": ("unstable_poles", ""),
    "loop_stable": ("stable", ""),
}
"""For each variable of a scan, the attribute of `Margins` that it takes, and its unit."""
_MOMENTS = {"bunch_length": "s", "centroid": "s", "energy_offset": "", "energy_spread": ""}


def of_margins(machine: Machine, sampled: bool = True) -> Variables:
    """The margins of every loop. It says nothing of the beam, so it has no `stable`."""
    loops = loop_margins(machine, sampled)
    return _margin_fields(loops) | {"reason": Variable(loop_faults(loops))}


def of_modes(machine: Machine, **options: Any) -> Variables:
    """The verdict of `modes(machine, **options)`, and each mode's rate in 1/s and frequency in Hz."""
    found = modes(machine, **options)
    return (
        _beam_fields(found)
        | _lengthening(machine, options)
        | {
            "verdict": Variable(found.verdict),
            "mode": Variable(found.mode, "", ("mode",)),
            "growth_rate": Variable(found.growth_rate, "1/s", ("mode",)),
            "frequency": Variable(found.frequency, "Hz", ("mode",)),
        }
    )


def of_stability(machine: Machine, **options: Any) -> Variables:
    """Loops and beam apart. The beam of an unstable loop has no meaning, and is left out."""
    loops = loop_margins(machine)
    fields = _margin_fields(loops) | {
        "stable": Variable(False),
        "margin": Variable(math.nan),
        "max_growth_rate": Variable(math.nan, "1/s"),
        "growth_rate_uncertainty": Variable(math.nan, "1/s"),
        "fastest_mode": Variable(math.nan),
        "instability": Variable(""),
    }
    if faults := loop_faults(loops):
        proven = any(found.verdict in ("unstable", "marginal") for found in loops.values())
        region = "loop unstable" if proven else "undecided"
        return fields | {"region": Variable(region), "reason": Variable(faults)}
    chosen: dict[str, Any] = {"fastest_only": True, **options}
    beam = modes(machine, **chosen)
    if beam.stable and loops:
        fields["margin"] = Variable(min(found.modulus for found in loops.values()))
    region = {"stable": "stable", "unstable": "beam unstable"}.get(beam.verdict, "undecided")
    region = "loop unstable" if beam.unstable_stations else region
    return fields | _beam_fields(beam) | _lengthening(machine, options) | {"region": Variable(region)}


def of_equilibrium(machine: Machine) -> Variables:
    """Each bunch's centroid and rms length in s, and each station's voltage, phase and powers."""
    state, by_station = equilibrium(machine), ("station",)
    points = state.stations.values()
    voltage = np.array([point.voltage for point in points])
    return {
        "bunch": Variable(np.arange(machine.fill.bunches), "", ("bunch",)),
        "station": Variable(list(state.stations), "", by_station),
        "bunch_length": Variable(state.bunch_length, "s", ("bunch",)),
        "centroid": Variable(state.centroid, "s", ("bunch",)),
        "cavity_voltage": Variable(abs(voltage), "V", by_station),
        "cavity_phase": Variable(np.angle(voltage), "rad", by_station),
        "generator_power": Variable([point.generator_power for point in points], "W", by_station),
        "peak_power": Variable([point.peak_power for point in points], "W", by_station),
        "reflected_power": Variable([point.reflected_power for point in points], "W", by_station),
    } | _lifetime(state)


def of_tracking(machine: Machine, **options: Any) -> Variables:
    """The verdict, and the history of the mean over the bunches."""
    from ...tracking.results.verdict import verdict
    from ...tracking.track import track

    run = track(machine, **{"threads": 1, "progress": False} | options)
    if run.attrs["status"] == "interrupted":
        raise KeyboardInterrupt
    found, by_turn = verdict(run), ("turn",)
    # As a float, None becomes NaN.
    rate, uncertainty, mode = np.array([found.growth_rate, found.uncertainty, found.mode], float).tolist()
    fields = {
        "stable": Variable(found.verdict == "stable"),
        "verdict": Variable(found.verdict),
        "reason": Variable(found.reason),
        "max_growth_rate": Variable(rate, "1/s"),
        "growth_rate_uncertainty": Variable(uncertainty, "1/s"),
        "fastest_mode": Variable(mode),
        "seed": Variable(options["seed"]),
        "turn": Variable(run["turn"].values, "", by_turn),
        "centroid_spread": Variable(run["centroid"].values.std(axis=1), "s", by_turn),
    }
    for name, units in _MOMENTS.items():
        fields[name] = Variable(run[name].values.mean(axis=1), units, by_turn)
    return fields


MEASURES: dict[str, Callable[..., Variables]] = {
    "margins": of_margins,
    "modes": of_modes,
    "stability": of_stability,
    "equilibrium": of_equilibrium,
    "tracking": of_tracking,
}


def of_function(function: Callable[..., Any], machine: Machine, **options: Any) -> Variables:
    """A user's number, array, mapping of those, or xarray object."""
    result = function(machine, **options)
    if isinstance(result, xr.DataArray):
        result = {result.name or "value": result}
    if not isinstance(result, xr.Dataset):
        named = result if isinstance(result, Mapping) else {"value": result}
        result = xr.Dataset({name: _with_axes(name, value) for name, value in named.items()})
    fields = {}
    for name in [*result.indexes, *result.data_vars]:
        variable, array = result[name], result[name].values
        if array.dtype == object and all(isinstance(item, str) for item in array.flat):
            array = array.astype(str)
        if array.dtype.kind not in "biufcU":
            raise TypeError(
                f"The function's {name!r} is {array!s:.60}. Return numbers, text or arrays of them."
            )
        fields[str(name)] = Variable(
            array, str(variable.attrs.get("units", "")), tuple(map(str, variable.dims))
        )
    return fields


def _with_axes(name: object, value: Any) -> Any:
    if isinstance(value, xr.DataArray):
        return value
    return [f"{name}_{k}" for k in range(np.ndim(value))], np.asarray(value)


def _margin_fields(loops: Mapping[str, Margins]) -> Variables:
    if not loops:
        return {}
    return {"station": Variable(list(loops), "", ("station",))} | {
        name: Variable([getattr(found, attribute) for found in loops.values()], units, ("station",))
        for name, (attribute, units) in _MARGINS.items()
    }


def _beam_fields(found: Modes) -> Variables:
    return {
        "stable": Variable(found.stable),
        "reason": Variable(found.reason),
        "max_growth_rate": Variable(found.fastest.growth_rate, "1/s"),
        "growth_rate_uncertainty": Variable(found.uncertainty, "1/s"),
        "fastest_mode": Variable(found.fastest.mode),
        "instability": Variable(found.instability),
    }


def _lengthening(machine: Machine, options: Mapping[str, Any]) -> Variables:
    """The bunches' mean rms length in s, and their lifetime. A given frequency stands in for both."""
    if options.get("synchrotron_frequency") is not None:
        return {}
    state = equilibrium(machine)
    return {"bunch_length": Variable(float(state.bunch_length.mean()), "s")} | _lifetime(state)


def _lifetime(state: Equilibrium) -> Variables:
    """Empty if there is no natural bunch to compare with, as for protons."""
    try:
        return {"touschek_ratio": Variable(state.touschek_ratio)}
    except ValueError:
        return {}
