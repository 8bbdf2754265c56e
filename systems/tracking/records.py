"""What a run records, and the Dataset that holds it."""

import bisect
import json
from collections.abc import Mapping
from importlib.metadata import version

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..machine.description import describe
from ..machine.machine import Machine
from .beam.bunches import BUNCH_RECORDS
from .beam.grid import Grid
from .beam.macroparticles import Macroparticles
from .engine import Engine
from .events import Kick
from .results.files import FORMAT, FORMAT_VERSION
from .results.netcdf import legal_name
from .results.store import Column, Store
from .rf.fields import CAVITY_RECORDS, STATION_RECORDS
from .rf.station_circuit import sample_time_of
from .settings import Settings
from .timeline import last_event_turn


def columns_for(machine: Machine, settings: Settings, turns: int, grid: Grid | None) -> dict[str, Column]:
    """The growing variables of a run of `turns` turns. Without a `grid`, profiles are left out."""
    bunches, count = settings.buckets(machine).size, turns // settings.record_every + 2
    columns = {"turn": Column(("turn",), (), "<i8", count, {"long_name": "turns done"})}
    for name, unit in (BUNCH_RECORDS | {"current": "A"}).items():
        columns[name] = Column(("turn", "bunch"), (bunches,), "<f8", count, {"units": unit})
    columns["lost"] = Column(("turn", "bunch"), (bunches,), "<i4", count, {"long_name": "particles lost"})
    for name, unit in STATION_RECORDS.items():
        columns[name] = Column(("turn", "station"), (len(machine.stations),), "<f8", count, {"units": unit})
    watched = settings.watched(bunches).size
    if count := len(settings.snapshots):
        columns["snapshot_turn"] = Column(("snapshot_turn",), (), "<i8", count, {})
        dims, shape = ("snapshot_turn", "watched_bunch", "particle"), (watched, settings.particles)
        dtype = "<f4" if settings.precision == "single" else "<f8"
        for name, unit in (("tau", "s"), ("delta", "1")):
            columns[name] = Column(dims, shape, dtype, count, {"units": unit})
    if grid is not None and (count := len(settings.profiles)):
        columns["profile_turn"] = Column(("profile_turn",), (), "<i8", count, {})
        dims = ("profile_turn", "watched_bunch", "profile_tau")
        columns["profile"] = Column(dims, (watched, grid.nodes), "<f4", count, {"units": "1/s"})
    first, last = settings.signal_turns or (0, turns)
    for station, (axis, names) in _signal_variables(machine, settings).items():
        samples = machine.ring.revolution_period / sample_time_of(machine.stations[station], machine.ring)
        count = int(max(min(last, turns) - first, 0) * samples * (1 + 1e-5)) + 2
        columns[axis] = Column((axis,), (), "<f8", count, {"units": "s"})
        columns |= {
            name: Column((axis,), (), "<c16", count, {"long_name": text}) for name, text in names.items()
        }
    # These come last, since the files of a run that an earlier version began are numbered without them.
    if cavities := len(_cavities(machine)):
        for name, unit in CAVITY_RECORDS.items():
            columns[name] = columns["voltage"]._replace(
                dims=("turn", "cavity"), shape=(cavities,), attrs={"units": unit}
            )
    return columns


def _cavities(machine: Machine) -> list[tuple[str, str]]:
    """The label and the station's name of each cavity of those stations that have several."""
    several = [station for station in machine.stations.values() if len(station.cavities) > 1]
    return [(label, station.name) for station in several for label in station.cavity_labels]


def _signal_variables(machine: Machine, settings: Settings) -> dict[str, tuple[str, dict[str, str]]]:
    """For each station, its time axis, and its variables with the signals' own names."""
    taken = set[str]()

    return {
        station: (
            legal_name(f"time.{station}", taken),
            {legal_name(f"{station}.{name}", taken): f"{station}.{name}" for name in names},
        )
        for station, names in settings.signals_by_station(machine).items()
    }


class Recorder:
    """All ranks call it; `store` is None on all but the first."""

    def __init__(self, engine: Engine, store: Store | None) -> None:
        self.engine, self.store, self.settings = engine, store, engine.settings
        self._signals = _signal_variables(engine.initial, engine.settings)
        watched, mine = self.settings.watched(engine.buckets.size), engine.ranks.mine
        self._watched_rows = watched[(watched >= mine.start) & (watched < mine.stop)] - mine.start

    def is_due(self, turn: int) -> bool:
        """Whether the moments are recorded when so many turns are done."""
        return turn % self.settings.record_every == 0

    def next_turn(self, turn: int) -> int:
        """The first turn after `turn` at which anything is recorded."""
        settings = self.settings
        due = [(turn // settings.record_every + 1) * settings.record_every]
        for turns in (settings.snapshots, settings.profiles):
            due += turns[(k := bisect.bisect_right(turns, turn)) : k + 1]
        first, last = settings.signal_turns or (0, turn + 1)
        if self._signals and turn < last:
            due.append(max(first, turn) + 1)
        return min(due)

    def record(self) -> None:
        """All that is due at the present turn."""
        turn, settings = self.engine.turn, self.settings
        if self.is_due(turn):
            self.record_moments()
        if turn in settings.snapshots:
            self._record_snapshot()
        if turn in settings.profiles:
            self._record_profiles()
        first, last = settings.signal_turns or (0, turn)
        if self._signals and first < turn <= last:
            self._record_signals()

    def record_moments(self) -> None:
        """The bunches' moments and the stations' means, whether they are due or not."""
        engine = self.engine
        moments = engine.ranks.gathered(engine.moments())
        lost = engine.ranks.gathered(engine.issued - engine.bunches.active)
        if self.store is not None:
            current = engine.sources.charge / engine.machine.ring.revolution_period
            self._append(turn=engine.turn, current=current, lost=lost)
            self._append(**dict(zip(BUNCH_RECORDS, moments.T, strict=True)))
            by_station, by_cavity = engine.fields.summary(engine.turn - 1)
            self._append(**dict(zip(STATION_RECORDS, by_station, strict=True)))
            if CAVITY_RECORDS.keys() <= self.store.columns.keys():
                self._append(**dict(zip(CAVITY_RECORDS, by_cavity, strict=True)))

    def _append(self, **rows: ArrayLike) -> None:
        if self.store is not None:
            for name, row in rows.items():
                self.store.append(name, np.asarray(row)[None])

    def _record_snapshot(self) -> None:
        dtype = "f4" if self.settings.precision == "single" else "f8"
        own = np.empty((self._watched_rows.size, 2, self.settings.particles), dtype)
        for k, row in enumerate(self._watched_rows):
            own[k] = self.engine.coordinates(row)
        points = self.engine.ranks.gathered(own)
        self._append(snapshot_turn=self.engine.turn, tau=points[:, 0], delta=points[:, 1])

    def _record_profiles(self) -> None:
        if isinstance(bunches := self.engine.bunches, Macroparticles):
            own = np.reshape(
                [bunches.profile(row, self.engine.ahead) for row in self._watched_rows],
                (-1, bunches.grid.nodes),
            )
            self._append(profile_turn=self.engine.turn, profile=self.engine.ranks.gathered(own))

    def _record_signals(self) -> None:
        if self.store is None:
            return
        for station, (axis, names) in self._signals.items():
            run = self.engine.fields.runs[station]
            values, first = run.recorded(), run.schedule.first_sample(self.engine.turn - 1)
            self.store.append(axis, (first + np.arange(values.shape[1])) * run.sample_time)
            for name, signal in zip(names, values, strict=True):
                self.store.append(name, signal)


def constant_part(engine: Engine, outcome: Mapping[str, str | float]) -> xr.Dataset:
    """The coordinates, variables and attributes that do not grow."""
    machine, settings, ring = engine.initial, engine.settings, engine.initial.ring
    coordinates: dict[str, object] = {
        "bunch": np.arange(engine.buckets.size),
        "bucket": ("bunch", engine.buckets),
        "station": list(machine.stations),
    }
    if cavities := _cavities(machine):
        labels, stations = map(list, zip(*cavities, strict=True))
        coordinates |= {"cavity": labels, "cavity_station": ("cavity", stations)}
    if settings.snapshots or settings.profiles:
        coordinates["watched_bunch"] = settings.watched(engine.buckets.size)
    if settings.profiles:
        coordinates["profile_tau"] = ("profile_tau", engine.grid.times, {"units": "s"})
    variables = {
        "equilibrium_centroid": ("bunch", engine.centroid, {"units": "s"}),
        "equilibrium_length": ("bunch", engine.length, {"units": "s"}),
    }
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "version": version("ringloop"),
        "seed": settings.seed if settings.seed < 2**63 else str(settings.seed),
        "particles": settings.particles,
        "machine": describe(machine),
        "settings": settings.description(),
        "grid_step": engine.grid.step,
        "stride": engine.stride,
        "last_event_turn": last_event_turn(settings.events, engine.turn),
        "settings_changed": int(
            any(e.turn < engine.turn and not isinstance(e, Kick) for e in settings.events)
        ),
        "revolution_period": ring.revolution_period,
        "harmonic_number": ring.harmonic_number,
        "momentum_compaction": ring.momentum_compaction,
        "energy_slip": ring.energy_slip,
        "damping_time": engine.machine.ring.damping_time,
        "natural_energy_spread": engine.machine.ring.energy_spread,
    }
    if settings.noise:
        attributes["sources"] = json.dumps([source.name for source in settings.noise])
    return xr.Dataset(variables, coordinates, {**attributes, **outcome})


def in_memory(constant: xr.Dataset, store: Store) -> xr.Dataset:
    """The whole run, from its constant part and its records."""
    return constant.assign(
        {
            name: (c.dims, store.read(name, slice(0, store.counts[name])), c.attrs)
            for name, c in store.columns.items()
        }
    )
