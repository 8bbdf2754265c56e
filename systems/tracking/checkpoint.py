"""Save the state of a run, and go on from it."""

import json
import zipfile
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ...blocks.core import checks
from ...blocks.core.arrays import Array
from ..dynamics.stationary.equilibrium import Equilibrium
from ..jobs.writing import replacing
from ..machine.description import describe, first_difference
from ..machine.machine import Machine
from .beam.grid import Grid
from .engine import Engine
from .records import Recorder
from .results.files import CHECKPOINT, CHECKPOINT_VERSION, Header, opened_checkpoint
from .results.migration import array_from_version_1, array_from_version_2, is_field_state
from .results.store import FileStore
from .rf.station_run import StationRun
from .settings import Settings


def save_checkpoint(folder: Path, recorder: Recorder) -> None:
    """Write the engine's state to `folder`, once the records up to it are on the disk. All ranks call it."""
    engine, store = recorder.engine, recorder.store
    if isinstance(store, FileStore):
        store.flush()
    header = {
        "turn": engine.turn,
        "machine": describe(engine.initial),
        "settings": engine.settings.description(),
        "grid": asdict(engine.grid),
        "stride": engine.stride,
        "changes": {name: [float(value.real), float(value.imag)] for name, value in engine.changes.items()},
        "counts": {} if store is None else store.counts,
    }
    _write(folder, engine, header)


def stored_grid(folder: Path, header: Header, machine: Machine, settings: Settings) -> Grid:
    """The checkpoint's grid. It raises ValueError unless the checkpoint is of this machine and settings."""
    for name, present in (("machine", describe(machine)), ("settings", settings.description())):
        if difference := first_difference(header[name], present):
            raise ValueError(
                f"The checkpoint in {folder} is of another run: in its {name}, {difference}. "
                "Resume with the same machine and settings, or choose another folder."
            )
    return Grid(**header["grid"])


def restore(
    folder: Path, header: Header, engine: Engine, state: Equilibrium, unsettled: Collection[str]
) -> None:
    """Put a new engine into the state of the checkpoint in `folder`, whose header is `header`.

    The last two arguments are those of `Engine.start`, for stations whose stored state has no meaning now.
    """
    changed = [
        name
        for name, run in engine.fields.runs.items()
        if header["format_version"] <= 2 and _is_stepped_otherwise(run)
    ]
    if changed:
        engine.start(state, unsettled)
    _restore_arrays(folder, engine, header, bool(changed))
    engine.turn = header["turn"]
    engine.changes = {name: complex(re, im) if im else re for name, (re, im) in header["changes"].items()}
    engine.apply_changes(restoring=True)
    if changed:
        engine.restart_fields(unsettled)
        checks.warn(
            f"The checkpoint in {folder} is from an earlier ringloop, which stepped the station "
            f"{changed[0]!r} in another way: a slow block ran as a comb, and coupled cavities one by one. "
            "The beam goes on from the checkpoint, and the cavities and loops from their steady state."
        )


def _is_stepped_otherwise(run: StationRun) -> bool:
    """Whether the station has a slow block, or a cavity that is coupled or that the beam does not meet."""
    plain = all(whole.met and whole.voltage.size == 1 for whole in run.station.wholes)
    return bool(run.program.listing.periods) or not plain


def _write(folder: Path, engine: Engine, header: Header) -> None:
    """All ranks call it, and the first writes. The former checkpoint stays until this one is whole."""
    parts = (
        (f"bunches.{name}.{rank}", part)
        for name, rows in engine.own_state().items()
        for rank, part in enumerate(engine.ranks.in_turn(rows))
    )
    if not engine.ranks.is_root:
        list(parts)
        return
    header = {"format": "ringloop checkpoint", "format_version": CHECKPOINT_VERSION} | header
    with replacing(folder / CHECKPOINT) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"edges": engine.ranks.edges.tolist()}))
        for group in (engine.shared_state().items(), parts):
            for name, array in group:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.lib.format.write_array(entry, array, allow_pickle=False)


def _restore_arrays(folder: Path, engine: Engine, header: Header, without_fields: bool) -> None:
    """Fill the engine's arrays. The checkpoint may come from any number of ranks."""
    mine, edges, waves = engine.ranks.mine, header["edges"], engine.fields.switched_off.size
    version, shared, own = header["format_version"], engine.shared_state(), engine.own_state()
    if without_fields:
        shared, own = ({k: v for k, v in part.items() if not is_field_state(k)} for part in (shared, own))
    with opened_checkpoint(folder) as archive:

        def read(name: str) -> Array:
            with archive.open(f"{name}.npy") as entry:
                return np.lib.format.read_array(entry, allow_pickle=False)

        def as_version_2(name: str) -> Array:
            return array_from_version_1(read, name, waves) if version == 1 else read(name)

        def stored(name: str, shape: tuple[int, ...], like: Array) -> Array:
            array = array_from_version_2(as_version_2, name, shared) if version <= 2 else read(name)
            if array.shape != shape or array.dtype != like.dtype:
                raise ValueError(f"{name} has the shape {array.shape}, where {shape} is needed")
            return array

        for name, array in shared.items():
            array[...] = stored(name, array.shape, array)
        for name, rows in own.items():
            for rank, (first, last) in enumerate(zip(edges, edges[1:], strict=False)):
                start, stop = max(first, mine.start), min(last, mine.stop)
                if start < stop:
                    part = stored(f"bunches.{name}.{rank}", (last - first, *rows.shape[1:]), rows)
                    rows[start - mine.start : stop - mine.start] = part[start - first : stop - first]
        if not ((engine.bunches.active >= 0) & (engine.bunches.active <= engine.settings.particles)).all():
            raise ValueError("a bunch has an impossible number of particles")
