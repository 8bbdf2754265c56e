"""elegant's output as the Dataset of a run."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from ....blocks.core import checks
from ....blocks.core.arrays import Complex, Real
from ...tracking.beam.bunches import BUNCH_RECORDS
from ...tracking.rf.fields import STATION_RECORDS
from ..tables.sdds import Page, sdds_pages
from ..text import FilePath, file_path
from .manifest import LAST_PARTICLES, MANIFEST, PARTICLES, REST_ENERGY, Manifest, Readings

_RUNAWAY = 100
"""As in `track`, a voltage this many times that of all stations together has diverged."""


class _Ticks(NamedTuple):
    """A station's envelopes at each tick: the voltage in V, and the current in A held until the next."""

    voltage: Complex
    current: Complex


def load_elegant(folder: FilePath, *, signals: bool = False) -> xr.Dataset:
    """Read what elegant wrote for the input of `write_elegant`, as a Dataset like that of `track`.

    It goes into `growth_rates`, `verdict` and the plots of runs. If elegant has not reached the last turn,
    it warns and gives the records so far, with the status "interrupted" or "diverged".

    Parameters
    ----------
    folder
        That of the export.
    signals
        Whether to add, for each station with a cavity, the phasors "NAME.voltage" in V and
        "NAME.generator_current" in A, at every instant "time.NAME" in s at which elegant read it.

    Returns
    -------
    xarray.Dataset
        By (turn, bunch): `centroid` and `bunch_length` in s, the relative `energy_offset` and
        `energy_spread`, `current` in A, and `lost`. By (turn, station), as means over the turn before:
        `voltage` in V, `phase` in rad and the four powers in W. At turn 0, the bunches have had their kick,
        and the stations are as they were loaded. The attribute `tracker` is "elegant".

    Raises
    ------
    FileNotFoundError
        If the folder holds no export, or elegant has not run there.
    ValueError
        If a file is damaged, or belongs to another export.
    """
    checks.flag("load_elegant", signals=signals)
    folder = file_path(folder)
    manifest = Manifest.read(folder)
    if not (folder / PARTICLES).is_file():
        raise FileNotFoundError(
            f"{folder} has no {PARTICLES}, so elegant has not run there. In that folder, run: "
            "elegant run.ele -rpnDefns=defns.rpn"
        )
    try:
        return _run(folder, manifest, signals)
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"The output in {folder} does not fit its {MANIFEST} ({type(error).__name__}: {error}). Export "
            "again, and leave the WATCH elements and the records as they are."
        ) from None


def _run(folder: Path, manifest: Manifest, signals: bool) -> xr.Dataset:
    start = xr.Dataset.from_dict(manifest.start)
    period = start.attrs["revolution_period"]
    if unknown := manifest.readings.keys() - set(start["station"].values.tolist()):
        raise KeyError(min(unknown))
    ticks = {name: _read_ticks(folder, manifest, name, period) for name in manifest.readings}
    limit = _RUNAWAY * float(start["voltage"].sum())
    sound = {name: np.logical_and.accumulate(abs(part.voltage) < limit) for name, part in ticks.items()}
    runaway = [name for name in ticks if not sound[name].all()]
    last_tick = {name: int(good.sum()) - 1 for name, good in sound.items()}

    turns, bunches, stations = [], [], []
    for page in _particle_pages(folder):
        turn = int(page.parameters["Pass"])
        spans = {name: _span(turn, period / part.interval) for name, part in manifest.readings.items()}
        if turn and any(spans[name].stop > last_tick[name] for name in ticks):
            break
        tau, moments = _bunches(page, turn, manifest, start)
        turns.append(turn)
        bunches.append(moments)
        stations.append(_stations(turn, manifest, start, ticks, spans, tau))
    if not turns:
        raise ValueError(f"{folder / PARTICLES} has no records: elegant stopped before its first turn.")

    run = start.drop_vars([*BUNCH_RECORDS, *STATION_RECORDS, "current", "lost", "turn"])
    run = run.assign_coords(turn=("turn", turns, start["turn"].attrs))
    *moments, left = np.moveaxis(np.array(bunches), 1, 0)
    by_bunch = dict(zip(BUNCH_RECORDS, moments, strict=True))
    by_bunch["current"] = manifest.current * left / sum(manifest.counts)
    by_bunch["lost"] = (manifest.counts - left).astype(np.int32)
    by_station = dict(zip(STATION_RECORDS, np.moveaxis(np.array(stations), 2, 0), strict=True))
    for axis, variables in (("bunch", by_bunch), ("station", by_station)):
        run = run.assign({key: (("turn", axis), part, start[key].attrs) for key, part in variables.items()})
    for name, part in ticks.items() if signals else ():
        readings, axis = manifest.readings[name], f"time.{name}"
        count = min(_span(turns[-1], period / readings.interval).stop, last_tick[name] + 1)
        run[axis] = axis, readings.origin + readings.interval * np.arange(1, count + 1), {"units": "s"}
        run[f"{name}.voltage"] = axis, part.voltage[:count], {"units": "V"}
        run[f"{name}.generator_current"] = axis, part.current[:count], {"units": "A"}
    return run.assign_attrs(_outcome(turns[-1], manifest.turns, runaway), tracker="elegant")


def _outcome(turn: int, turns: int, runaway: list[str]) -> dict[str, str]:
    if turn == turns:
        return {"status": "finished", "message": ""}
    message = f"elegant's records end at turn {turn} of {turns}"
    if runaway:
        message += f", after which the voltage of the station {runaway[0]!r} ran away."
    else:
        message += ". It is still running, was killed, or stopped as a particle left its bucket."
    checks.warn(message)
    return {"status": "diverged" if runaway else "interrupted", "message": message}


def _particle_pages(folder: Path) -> Iterator[Page]:
    """A run that is killed leaves half a page. What was lost with it shows as an early end."""
    for path in (folder / PARTICLES, folder / LAST_PARTICLES):
        try:
            yield from sdds_pages(path) if path.is_file() else ()
        except ValueError as error:
            checks.warn(str(error))
            return


def _read_ticks(folder: Path, manifest: Manifest, name: str, period: float) -> _Ticks:
    readings = manifest.readings[name]
    if readings.file is None:
        nothing = np.zeros(_span(manifest.turns, period / readings.interval).stop + 1, complex)
        return _Ticks(nothing, nothing)
    page = next(iter(sdds_pages(folder / readings.file)), None)
    if page is None:
        return _Ticks(np.zeros(0, complex), np.zeros(0, complex))
    # The ticks are whole periods apart, so RFMODE's phases all differ from ours by one angle.
    columns, angle = page.columns, 2 * math.pi * readings.cavity.frequency * readings.origin
    with np.errstate(invalid="ignore"):
        voltage = columns["VCavity"] * np.exp(1j * (columns["PhaseCavity"] - angle))
        current = columns["IgAmplitude"] * np.exp(1j * (columns["IgPhase"] - angle))
    return _Ticks(voltage - readings.ripple, current)


def _span(turn: int, ticks_in_a_turn: float) -> slice:
    """The rows of the turn before `turn` turns are done; one at least."""
    start = max(round((turn - 1) * ticks_in_a_turn), 0)
    return slice(start, max(round(turn * ticks_in_a_turn), start + 1))


def _bunches(page: Page, turn: int, manifest: Manifest, start: xr.Dataset) -> tuple[Real, Real]:
    """Each particle's τ in s; and by bunch the `BUNCH_RECORDS` and the particles that are left."""
    attributes, size = start.attrs, len(manifest.counts)
    bunch = (page.columns["particleID"].astype(np.int64) - 1) // max(manifest.counts)
    place = turn + start["bucket"].values[bunch] / attributes["harmonic_number"]
    tau = page.columns["t"] - place * attributes["revolution_period"]
    delta = np.hypot(page.columns["p"], 1) * REST_ENERGY / manifest.energy - 1
    left, records = np.bincount(bunch, minlength=size), []
    if (left > manifest.counts).any() or (turn == 0 and (left != manifest.counts).any()):
        raise IndexError("the bunches have other numbers of particles")
    with np.errstate(invalid="ignore"):
        for values in (tau, delta):
            mean = np.bincount(bunch, values, size) / left
            records += [mean, np.sqrt(np.bincount(bunch, (values - mean[bunch]) ** 2, size) / left)]
    return tau, np.array([*records, left], float)


def _stations(
    turn: int,
    manifest: Manifest,
    start: xr.Dataset,
    ticks: dict[str, _Ticks],
    spans: dict[str, slice],
    tau: Real,
) -> Real:
    """The `STATION_RECORDS` by (station, record)."""
    records = np.array([start[key].values for key in STATION_RECORDS]).T
    for k, name in enumerate(start["station"].values.tolist() if turn else ()):
        if name in ticks:
            records[k] = _cavity_means(manifest.readings[name], ticks[name], spans[name])
        else:
            voltage, phase = records[k, :2]
            gains = voltage * np.cos(2 * math.pi * manifest.carriers[k] * tau + phase)
            power = manifest.current * gains.sum() / sum(manifest.counts)
            records[k] = voltage, phase, power, 0, 0, power
    return records


def _cavity_means(readings: Readings, ticks: _Ticks, span: slice) -> tuple[float, ...]:
    """The beam's power is what the generator gives, less the losses and the rise of the stored energy."""
    cavity, current = readings.cavity, ticks.current[span]
    ends = ticks.voltage[span.start : span.stop + 1]
    voltage, square = ticks.voltage[span], float(np.mean(abs(ticks.voltage[span]) ** 2))
    forward, reflected = (float(np.mean(power)) for power in cavity.coupler_powers(voltage, current))
    rise = (abs(ends[-1]) ** 2 - abs(ends[0]) ** 2) / (4 * cavity.residue * readings.interval * current.size)
    given = np.mean((ends[1:] + ends[:-1]) / 2 * current.conj()).real / 2
    beam, mean = given - square / (2 * cavity.loaded_impedance) - rise, voltage.mean()
    return abs(mean), np.angle(mean), forward, reflected, square / (2 * cavity.shunt_impedance), beam
