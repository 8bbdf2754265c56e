"""Save the state of a run, and go on from it."""

import json
import zipfile
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ...blocks.core.arrays import Array
from ..jobs.writing import replacing
from ..machine.description import describe, first_difference
from ..machine.machine import Machine
from .beam.grid import Grid
from .engine import Engine
from .records import Recorder
from .results.files import CHECKPOINT, CHECKPOINT_VERSION, Header, opened_checkpoint
from .results.migration import array_from_version_1, array_from_version_2
from .results.store import FileStore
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


def restore(folder: Path, header: Header, engine: Engine) -> None:
    """Put a new engine into the state of the checkpoint in `folder`, whose header is `header`."""
    _restore_arrays(folder, engine, header)
    engine.turn = header["turn"]
    engine.changes = {name: complex(re, im) if im else re for name, (re, im) in header["changes"].items()}
    engine.apply_changes(restoring=True)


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


def _check_rates(folder: Path, engine: Engine, version: int) -> None:
    """A station with a slow block counts its runs in a second clock, which the comb of old did not have."""
    for k, (name, run) in enumerate(engine.fields.runs.items()):
        if run.program.listing.periods:
            with opened_checkpoint(folder) as archive:
                has_clock = version > 2 and np.load(archive.open(f"station{k}.clock.npy")).size > 1
            if not has_clock:
                raise ValueError(
                    f"The checkpoint in {folder} is from an earlier ringloop, which ran the slow z-domain "
                    f"block of the station {name!r} as a comb. Now it samples and holds, so the run cannot "
                    "go on. Start anew in another folder; the records so far still open."
                )


def _restore_arrays(folder: Path, engine: Engine, header: Header) -> None:
    """Fill the engine's arrays. The checkpoint may come from any number of ranks."""
    mine, edges, waves = engine.ranks.mine, header["edges"], engine.fields.switched_off.size
    version, shared = header["format_version"], engine.shared_state()
    _check_rates(folder, engine, version)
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
        for name, rows in engine.own_state().items():
            for rank, (first, last) in enumerate(zip(edges, edges[1:], strict=False)):
                start, stop = max(first, mine.start), min(last, mine.stop)
                if start < stop:
                    part = stored(f"bunches.{name}.{rank}", (last - first, *rows.shape[1:]), rows)
                    rows[start - mine.start : stop - mine.start] = part[start - first : stop - first]
        if not ((engine.bunches.active >= 0) & (engine.bunches.active <= engine.settings.particles)).all():
            raise ValueError("a bunch has an impossible number of particles")
