"""Multi-bunch tracking with every station's loops closed: a run's start, its loop over turns, and its end."""

import contextlib
import inspect
import json
import os
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from ...blocks.core import checks
from ..display.progress import passing_bar, tqdm
from ..dynamics.stationary.equilibrium import equilibrium
from ..jobs.limits import usable_cores
from ..jobs.lock import sole_writer
from ..jobs.process_state import one_blas_thread
from ..jobs.signals import stop_deferred
from ..jobs.writing import DerivedFiles, file_path
from ..machine.machine import Machine
from ..machine.noise.sources import Band, Noise, checked_sources
from .checkpoint import restore, save_checkpoint, stored_grid
from .engine import Engine
from .events import Event
from .options import OPTIONS, takes_run_options
from .plan import Plan, check_memory, plan_for
from .ranks import Communicator, Ranks
from .records import Recorder, columns_for, constant_part, in_memory
from .results import files
from .results.store import FileStore, MemoryStore
from .rf.drives import sampled_for
from .rf.fields import Diverged
from .rf.station_circuit import unsettled_loops
from .settings import Settings
from .timeline import Timeline, check_events

_LEAST_NODES_IN_A_LENGTH = 1.5
"""Below this many grid steps in its rms length, a bunch's shape falls between the nodes."""
_LEAST_PARTICLES_FOR_A_LENGTH = 20
"""The rms of fewer scatters by more than a sixth, so it says little of the bunch."""
_STOP, _SAVE, _SLOW = 1, 2, 4
"""Bits that the ranks agree on before each batch of turns, so that all do the same at the same turn."""
_BATCH_SECONDS = 0.03
"""A batch of turns is kept near this time: long beside the work between two, and short for a stop signal."""
_LONGEST_BATCH = 1024
"""In turns. The work between batches is then lost in that of the smallest machine."""


@takes_run_options
def track(
    machine: Machine,
    turns: int,
    particles: int,
    seed: int = 0,
    record_every: int | None = None,
    threads: int | None = None,
    *,
    events: Sequence[Event] = (),
    sources: Mapping[str, Noise] | None = None,
    band: Band = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    communicator: Communicator = None,
    **options: Any,
) -> xr.Dataset:
    """Track every bunch turn by turn, with the stations' loops closed, from the steady state.

    The result depends on `seed`, but not on `threads`, on MPI ranks or on interruptions. Ctrl-C, SIGTERM,
    SIGUSR1 and SIGHUP stop the run after the present turn and save a checkpoint.

    Parameters
    ----------
    machine : Machine
        The ring, its fill, its stations and its impedances.
    **options
        The fields of `Run`.
    events : sequence of Event
        Steps, ramps, trips, injections and kicks.
    sources : dict, optional
        Spectra and spectral lines on the inputs of `machine.diagram`, as in `noise_budget`. They act from
        turn 0, as Gaussian noise that follows `seed` and as sines.
    band : (float, float), optional
        The lowest and the highest frequency of the `sources` that is applied, in Hz. By default all.
    out : path, optional
        A folder to stream the records into. It gets checkpoints, and run.nc at the end.
    resume : bool
        Go on from the checkpoint in `out`, if there is one.
    overwrite : bool
        Replace the run that `out` holds.
    progress : bool
        Show a progress bar.
    communicator : mpi4py communicator, optional
        The ranks to split the bunches over. Rank 0 gets the records.

    Returns
    -------
    xarray.Dataset
        By (turn, bunch): `centroid` and `bunch_length` in s, the relative `energy_offset` and
        `energy_spread`, `current` in A, and the count of `lost` particles. By (turn, station): `voltage` in
        V, `phase` in rad, and four powers in W. `attrs["status"]` is "finished", "interrupted" or
        "diverged"; a run that ends early warns, and returns what it has. `attrs["stride"]` is the stride that
        was taken. If a station has several cavities, `cavity_voltage` and the like are by (turn, cavity). A
        cavity is named by its station and its block, as in "main.first"; `cavity_station` gives its station.

    Raises
    ------
    FileExistsError
        If `out` holds a run that is neither to be resumed nor overwritten, or another job is writing there.
    MemoryError
        At once, if the run would not fit.
    NoEquilibrium
        If there is no steady state to start from.
    """
    checks.instance("track", "machine", machine, Machine)
    checks.flag("track", resume=resume, overwrite=overwrite, progress=progress)
    for name in sorted(options.keys() - OPTIONS):
        known = list(inspect.signature(track).parameters)
        raise TypeError(f"track: unknown option {name!r}. {checks.suggestion(name, known)}")
    options.update(record_every=record_every, events=events)
    if sources not in (None, {}):
        options["noise"] = tuple(checked_sources("track", sources, band, machine))
        machine = sampled_for(machine, options["noise"])
    elif band is not None:
        raise ValueError("track: a band belongs to sources. Give those too, or leave it out.")
    settings = Settings(turns, particles, seed, threads=threads, **options)
    folder = None if out is None else file_path(checks.instance("track", "out", out, (str, os.PathLike)))
    if resume and (overwrite or folder is None):
        raise ValueError("track: resume needs the folder out=, and cannot go with overwrite.")
    ranks = Ranks(communicator, settings.buckets(machine).size)
    with ranks.ending_together(), one_blas_thread(), contextlib.ExitStack() as cleanup:
        header = None
        if folder is not None and ranks.is_root:
            _lock_folder(folder, cleanup)
            header = _header_to_resume(folder, resume, overwrite, settings.turns)
        header = ranks.from_root(header)
        if header is not None:
            settings = _as_begun(settings, header, record_every is None)
        _warn_of_late_turns(settings)
        with passing_bar("track: finding the steady state and compiling", progress and ranks.is_root):
            engine, plan, unstable = _start(machine, settings, ranks, folder, header)
        cleanup.callback(engine.bunches.close)
        # From here on the folder is being written, and no signal breaks into that, however many come.
        with stop_deferred() as stop, _write_errors_explained(folder, engine):
            recorder = _recorder(engine, folder, header, cleanup)
            outcome = _run_turns(recorder, folder, progress, stop)
            findings = plan.attributes(engine) | {"unstable_stations": json.dumps(unstable)}
            run = _finish(recorder, folder, outcome, findings, cleanup)
            # A launcher ends all ranks when one dies of a signal, so none may leave before rank 0 is done.
            ranks.wait_for_all()
    if ranks.is_root:
        _warn_of_trouble(run, plan)
    return run


def _lock_folder(folder: Path, cleanup: contextlib.ExitStack) -> None:
    """Make the folder, and lock it until the run has ended."""
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file. Give out= a folder, which gets {files.RESULT}.")
    folder.mkdir(parents=True, exist_ok=True)
    cleanup.enter_context(sole_writer(folder))


@contextlib.contextmanager
def _write_errors_explained(folder: Path | None, engine: Engine) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"track could not write to {folder} in turn {engine.turn}: {error.strerror or error}. "
            "The last checkpoint there is whole. Make room, and resume the run.",
        ) from None


def _header_to_resume(folder: Path, resume: bool, overwrite: bool, turns: int) -> files.Header | None:
    """The header of the checkpoint to go on from, or None if the run starts at turn 0."""
    if resume and (folder / files.CHECKPOINT).exists():
        header = files.read_header(folder)
        if header["turn"] > turns:
            raise ValueError(
                f"track: the run in {folder} has done {header['turn']} turns. Ask for at least as many."
            )
        return header
    if not overwrite and any((folder / name).exists() for name in (files.RESULT, files.CHECKPOINT)):
        raise FileExistsError(
            f"{folder} holds a run already. Choose another folder, or ask to resume or overwrite."
        )
    return None


def _as_begun(settings: Settings, header: files.Header, default_records: bool) -> Settings:
    """What the caller leaves to `track` stays as it was when the run began."""
    begun = json.loads(header["settings"])
    if default_records:
        settings = replace(settings, record_every=begun["record_every"])
    if settings.stride in ("auto", header["stride"]):
        settings = replace(settings, stride=begun.get("stride", 1))
    return settings


def _start(
    machine: Machine, settings: Settings, ranks: Ranks, folder: Path | None, header: files.Header | None
) -> tuple[Engine, Plan, list[str]]:
    """The engine at turn 0 or at the checkpoint, its plan, and the stations whose own loops are unstable."""
    turns, streaming = settings.turns, folder is not None or not ranks.is_root
    # Once before the equilibrium, which may take long, and again when the grid is known.
    check_memory(settings, ranks, 0, columns_for(machine, settings, turns, None), streaming)
    settings.check_size()
    state, stored = equilibrium(machine), None
    if folder is not None and header is not None:
        stored = stored_grid(folder, header, machine, settings), header["stride"]
    check_events(machine, settings.events)
    plan = plan_for(state, settings, stored)
    check_memory(
        settings, ranks, plan.grid.nodes, columns_for(machine, settings, turns, plan.grid), streaming
    )
    loops = unsettled_loops(state)
    if ranks.is_root:
        for name, result in loops.items():
            message = f"Station {name!r} is {result.verdict} by itself, before any beam: {result.reason}."
            checks.warn(f"{message} See margins(station.loop(sampled=True)).")
        for message in filter(None, (plan.stride_fault, *plan.limits, *plan.advice)):
            checks.warn(message)
    threads = settings.threads or (usable_cores() if ranks.size == 1 else 1)
    engine = Engine(machine, settings, plan.grid, ranks, threads, plan.stride)
    if folder is not None and header is not None:
        restore(folder, header, engine, state, loops)
    else:
        engine.start(state, unsettled=loops)
    return engine, plan, [name for name, result in loops.items() if result.verdict == "unstable"]


def _recorder(
    engine: Engine, folder: Path | None, header: files.Header | None, cleanup: contextlib.ExitStack
) -> Recorder:
    """All checks have passed by now, so this is where an earlier run's files go."""
    columns, store = columns_for(engine.initial, engine.settings, engine.settings.turns, engine.grid), None
    if engine.ranks.is_root and folder is None:
        store = MemoryStore(columns)
    elif engine.ranks.is_root and folder is not None:
        if header is None:
            files.clear(folder, columns)
        else:
            DerivedFiles(folder / files.RESULT).discard()
        store = files.open_records(folder, columns, {} if header is None else header["counts"])
        cleanup.callback(store.close)
    recorder = Recorder(engine, store)
    if header is None:
        recorder.record()
        if folder is not None:
            save_checkpoint(folder, recorder)
    return recorder


def _finish(
    recorder: Recorder,
    folder: Path | None,
    outcome: dict[str, str],
    findings: dict[str, str | float],
    cleanup: contextlib.ExitStack,
) -> xr.Dataset:
    """The checkpoint comes before the last record, so that a resumed run does not have that record."""
    engine = recorder.engine
    if outcome["status"] == "interrupted":
        folder = folder or _move_to_disk(recorder, cleanup)
        outcome |= {"folder": str(folder)}
        outcome["message"] += f" To go on, run it again with the folder {str(folder)!r} as out, and resume."
    if folder is not None and outcome["status"] != "diverged":
        save_checkpoint(folder, recorder)
    if not recorder.is_due(engine.turn):
        recorder.record_moments()
    constant, store = constant_part(engine, findings | outcome), recorder.store
    if store is None:
        return constant
    if folder is None:
        return in_memory(constant, store)
    files.write_result(folder, constant, store)
    store.close()
    files.remove_records(folder)
    return files.load_run(folder)


def _move_to_disk(recorder: Recorder, cleanup: contextlib.ExitStack) -> Path:
    """Move records that were kept in memory to a new folder."""
    ranks, memory = recorder.engine.ranks, recorder.store
    folder = Path(ranks.from_root(tempfile.mkdtemp(prefix="ringloop-") if ranks.is_root else ""))
    if memory is not None:
        recorder.store = store = FileStore(memory.columns, folder / files.RECORDS, {})
        cleanup.callback(store.close)
        for name, count in memory.counts.items():
            store.append(name, memory.read(name, slice(0, count)))
    return folder


def _warn_of_late_turns(settings: Settings) -> None:
    turns = settings.turns
    late = [f"{event}" for event in settings.events if event.turn >= turns]
    late += [f"the record of turn {turn}" for turn in settings.profiles + settings.snapshots if turn > turns]
    if late:
        checks.warn(f"track: a run of {turns} turns ends before {late[0]}.")


def _warn_of_trouble(run: xr.Dataset, plan: Plan) -> None:
    last, messages = run[["lost", "bunch_length"]].isel(turn=-1), [run.attrs["message"]]
    messages += [limit for limit in json.loads(run.attrs["limits"]) if limit not in plan.limits]
    if lost := int(last["lost"].values.sum()):
        messages.append(f"{lost} particles left their buckets and were lost; see the variable 'lost'.")
    whole = last["bunch_length"].values[last["lost"].values == 0]
    too_short = whole < _LEAST_NODES_IN_A_LENGTH * run.attrs["grid_step"]
    if run.attrs["particles"] >= _LEAST_PARTICLES_FOR_A_LENGTH and too_short.any():
        messages.append("A bunch has become too short for the grid. Give a smaller grid_step.")
    for message in filter(None, messages):
        checks.warn(message)


def _run_turns(recorder: Recorder, folder: Path | None, progress: bool, stop: Sized) -> dict[str, str]:
    """Step up to the last turn. Returns the `status`, and the `message` that explains an early end.

    Checkpoints go to `folder`. `stop` has the stop signals so far, and one on any rank stops all.
    """
    engine, timeline = recorder.engine, Timeline(recorder.settings.events)
    turns, checkpoint_every = recorder.settings.turns, recorder.settings.checkpoint_every
    next_save = time.monotonic() + checkpoint_every
    hidden: dict[str, Any] = {} if progress and engine.ranks.is_root else {"disable": True}
    bar = tqdm(total=turns, initial=engine.turn, unit="turn", delay=0.5, mininterval=0.5, **hidden)
    batch, slow = 1, False
    with bar:
        while engine.turn < turns:
            began = time.monotonic()
            wanted = engine.ranks.any_of(_STOP * bool(stop) | _SAVE * (began > next_save) | _SLOW * slow)
            if wanted & _STOP:
                return {"status": "interrupted", "message": f"The run was stopped after turn {engine.turn}."}
            if wanted & _SAVE:
                if folder is not None:
                    save_checkpoint(folder, recorder)
                next_save = time.monotonic() + checkpoint_every
            batch = max(batch // 2, 1) if wanted & _SLOW else min(2 * batch, _LONGEST_BATCH)
            first, end = engine.turn, min(turns, engine.turn + batch)
            until = int(min(end, recorder.next_turn(first), timeline.next_turn(first)))
            timeline.apply(engine)
            try:
                engine.advance(until, measure=recorder.is_due(until))
            except Diverged as culprit:
                message = f"The run diverged in turn {engine.turn}: the voltage of {culprit} ran away."
                return {"status": "diverged", "message": f"{message} Check its loop with margins()."}
            recorder.record()
            bar.update(until - first)
            slow = (time.monotonic() - began) * batch / (until - first) > _BATCH_SECONDS
    return {"status": "finished", "message": ""}
