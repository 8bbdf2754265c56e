"""The command fit: from a study and a sweep to the loop as it really is."""

import math
import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...blocks import MeasuredResponse
from ...blocks.core import checks
from ..analysis.margins.margins import Margins, margins
from ..design.assessment import with_feedback
from ..design.fitting.fit import fit
from ..design.fitting.result import StationFit, value_in
from ..design.fitting.station import is_at_rf
from ..display.tables import Table, quantity
from ..formats.responses import read_response
from ..jobs.writing import write_file
from ..machine.machine import Machine
from ..machine.parameters import parameter, with_parameters
from ..machine.station.station import Station
from ..studies.editing import save_edited
from ..studies.quantities import parameter_values
from ..studies.schema import Place
from ..studies.settings import split_setting
from .output import say, say_tables
from .results import study_of

# The misfit is an rms over the sweep, and at one frequency it may be this many times as large.
_SAFETY = 3
_READING_OPTIONS = ("units", "parameter", "decimal", "encoding", "page", "sign", "average_repeats")


def fit_command(arguments: Namespace) -> int:
    """Fit a station to a sweep, print its margins and corrections, and return 1 if the fit failed."""
    study = study_of(arguments)
    station = _station(study.machine, arguments.station)
    _check_outputs(arguments)
    start = dict(_free(study.machine, station, text) for text in arguments.free) or None
    sweep = _sweep(arguments, station)
    result = fit(station, sweep, start, kind=arguments.kind, sampled=False if arguments.continuous else None)
    assert isinstance(result, StationFit)
    say_tables(result.table())
    if arguments.plot is not None:
        _plot(result, arguments.plot)
    if not result or result.inseparable:
        mend = "Check --kind and --carrier, or name" if not result else "Name fewer"
        say(f"ringloop: no study was written. {mend} parameters with --free.", sys.stderr)
        return 1
    if station.has_feedback:
        say_tables(_margins_table(result))
    say_tables(result.corrections())
    if arguments.out is not None:
        fitted = replace(study, machine=with_parameters(study.machine, _rounded(result)))
        save_edited(fitted, arguments.study, arguments.out, overwrite=arguments.overwrite)
        say(
            f"Wrote {arguments.out}. To see what the beam does with this loop: ringloop check {arguments.out}"
        )
    return 0


def _station(machine: Machine, name: str | None) -> Station:
    if name is not None:
        checks.one_of("--station", "station", name, machine.stations)
        return machine.stations[name]
    if len(candidates := with_feedback(machine) or list(machine.stations.values())) == 1:
        return candidates[0]
    raise ValueError(
        f"Say which station was measured with --station: {', '.join(map(repr, machine.stations))}."
    )


def _check_outputs(arguments: Namespace) -> None:
    """Refuse before the fit what would be refused after it, and never write over the sweep."""
    taken = [Path(arguments.sweep).expanduser().resolve()]
    for option, name in (("--out", arguments.out), ("--plot", arguments.plot)):
        if name is None:
            continue
        if (path := Path(name).expanduser().resolve()) in taken:
            raise ValueError(f"{name} is named twice. Give {option} a file of its own.")
        if path.is_dir() or (path.exists() and not arguments.overwrite):
            raise FileExistsError(
                f"{name} exists. Give {option} another file, or --overwrite to replace one."
            )
        taken.append(path)
    if arguments.plot is not None and not arguments.plot.lower().endswith(".png"):
        raise ValueError(f"--plot writes a PNG picture, so end {arguments.plot!r} in .png.")


def _free(machine: Machine, station: Station, text: str) -> tuple[str, Any]:
    """A parameter and its first guess, from "NAME" or "NAME=GUESS"."""
    name, guess = split_setting(text) if "=" in text else (text, None)
    with (place := Place(f"--free {text}")).blamed():
        (full,) = parameter(station, name)
        if guess is not None:
            return name, *parameter_values(machine, full, guess, place).values()
        if (value := value_in(station, name)) is None:
            place.fail(f"the study has no value to start from. Give one, as {name}=GUESS.")
    return name, value


def _sweep(arguments: Namespace, station: Station) -> MeasuredResponse:
    columns = arguments.columns and [
        int(c) if c.isdecimal() else c for c in map(str.strip, arguments.columns.split(","))
    ]
    options = {name: getattr(arguments, name) for name in _READING_OPTIONS}
    sweep = read_response(arguments.sweep, arguments.carrier or 0, columns, **options)
    if arguments.carrier is None and is_at_rf(sweep, station):
        sweep = MeasuredResponse(sweep.frequency - station.carrier, sweep.values, carrier=station.carrier)
        if abs(sweep.frequency).min() > station.carrier / 100:  # No loop reaches so far from its carrier.
            raise ValueError(
                f"{arguments.sweep} is not near the carrier of station {station.name!r}, "
                f"{quantity(station.carrier, 'Hz')}. Check --station, or give the sweep's own as --carrier."
            )
    low, high = (quantity(edge, "Hz") for edge in sweep.frequency[[0, -1]])
    about = quantity(sweep.carrier, "Hz", 10) if sweep.carrier else "the carrier"
    say(f"Station {station.name!r}: {sweep.frequency.size} points from {low} to {high} about {about}.\n")
    return sweep


def _rounded(result: StationFit) -> dict[str, complex]:
    """The settings to a thousandth of their errors, so that the study stays readable."""
    rounded: dict[str, complex] = {}
    for (name, value), error in zip(result.settings.items(), result.errors.values(), strict=True):
        as_it_is = isinstance(value, complex) or not error
        rounded[name] = value if as_it_is else round(value.real, 3 - math.floor(math.log10(error)))
    return rounded


def _margins_table(result: StationFit) -> Table:
    measured, designed = margins(result.loop), margins(result.design.loop(result.sampled, compare=False))

    def column(found: Margins) -> list[str]:
        sizes = (found.gain, found.gain_down or math.inf, found.phase_deg, found.delay, found.modulus)
        texts = (f"× {found.gain:.4g}", f"× {found.gain_down:.4g}", f"{found.phase_deg:.4g}°")
        texts += (quantity(found.delay, "s"), f"{found.modulus:.4g}")
        shown = [text if math.isfinite(size) else "no limit" for size, text in zip(sizes, texts, strict=True)]
        return [found.verdict, *(shown if found.stable else ["none"] * len(shown))]

    names = (
        "closed loop",
        "gain margin, up",
        "gain margin, down",
        "phase margin",
        "delay margin",
        "min |1 + L|",
    )
    rows = list(zip(names, column(measured), column(designed), strict=True))
    notes = [] if measured.stable else [f"As measured, the loop is {measured.verdict}: {measured.reason}."]
    low, high = result.measured.frequency[[0, -1]]
    if not low <= measured.modulus_frequency <= high:
        notes.append("The loop comes closest to -1 outside the sweep, where only the model speaks.")
    if measured.closest_approach < _SAFETY * result.misfit:
        notes.append("It comes so close to -1 that the model's misfit could change the verdict.")
    return Table("Margins without beam", ("", "as measured", "design"), rows, " ".join(notes))


def _plot(result: StationFit, path: str) -> None:
    from ..plots.fits import plot_fit
    from ..reports.report import png_of

    say(f"Wrote {write_file(path, png_of(partial(plot_fit, result))[0], overwrite=True)}\n")
