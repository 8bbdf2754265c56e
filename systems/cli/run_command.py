"""The command run: theory, then tracking, and one verdict from both."""

import contextlib
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path

import xarray as xr

from ...blocks.core import checks
from ..design.check import Check, attempt, check
from ..display.tables import quantity
from ..dynamics.stationary.equilibrium import equilibrium
from ..dynamics.stationary.haissinski import NoEquilibrium
from ..jobs.process_state import all_warnings_held
from ..jobs.signals import stop_deferred, stop_raised
from ..jobs.status import INTERRUPTED
from ..jobs.writing import DerivedFiles
from ..reports.comparison import (
    Comparison,
    compare,
    machine_after_events,
    measure_weakest_mode,
    worth_measuring,
)
from ..studies.study import Study, study_bytes
from ..tracking.ranks import Communicator, launched_communicator
from ..tracking.results.verdict import verdict
from ..tracking.track import track
from .folders import AS_RUN, CHECKPOINT, PLOT_PREFIX, REPORT, RUN, files_of_run, holds_run, result_folder
from .output import say, say_tables
from .results import exit_status, report_of, say_machine, say_theory, say_verdict, study_of, warn_of_missing


def run_command(arguments: Namespace) -> int:
    """Track a study. Under MPI, rank 0 does all but the tracking alone, and prints all there is to print."""
    world = launched_communicator()
    if world is not None and world.rank:
        # A rank that left at a signal would leave the others waiting. It is passed on at the first turn.
        with stop_deferred(), all_warnings_held():
            if job := world.bcast(None):
                _track(job[0], job[1], arguments, world)
        return 0
    with contextlib.ExitStack() as cleanup:
        job = None
        try:
            study, name = study_of(arguments), Path(arguments.study).stem
            results = [CHECKPOINT, RUN, REPORT]
            folder = cleanup.enter_context(
                result_folder(arguments.out, name, results, arguments.overwrite, arguments.resume)
            )
            files = files_of_run(folder, Path(arguments.study).expanduser(), arguments.overwrite)
            say_machine(study, arguments)
            theory, applies = _theory_of_run(study)
            try:
                equilibrium(study.machine)
            except NoEquilibrium as error:
                checks.warn(f"Nothing was tracked, as tracking starts from the equilibrium. {error}")
                return _report_theory_alone(study, files, arguments)
            job = study, folder
        finally:
            if world is not None:
                world.bcast(job)
        return _track_and_report(study, files, theory, applies, arguments, world)


def _theory_of_run(study: Study) -> tuple[Check, bool]:
    """The theory of the machine that the run ends with, and whether there is one."""
    final = machine_after_events(study)
    if final is not None and final != study.machine:
        checks.warn("Theory is that of the machine after its events.")
    if study.corners is not None:
        checks.warn("This verdict is of the machine as it is set. Use ringloop check to judge its corners.")
    theory = check(final or study.machine, study.sources, study.band)
    say_theory(theory)
    return theory, final is not None


def _report_theory_alone(study: Study, files: DerivedFiles, arguments: Namespace) -> int:
    theory = check(study.machine, study.sources, study.band)
    say_verdict(theory)
    if holds_run(files.folder):
        say(f"The earlier run in {files.folder} is kept, with its own report.")
    else:
        say(f"Report: {files.write(REPORT, report_of(theory, study, arguments).page.encode())}")
    return exit_status(1, theory.failures)


def _track_and_report(
    study: Study, files: DerivedFiles, theory: Check, applies: bool, arguments: Namespace, world: Communicator
) -> int:
    size, ring, folder = study.run, study.machine.ring, files.folder
    duration = quantity(size.turns * ring.revolution_period, "s", 3)
    say(f"Tracking {size.particles} particles a bunch for {size.turns} turns ({duration}), into {folder}")
    failures: dict[str, str] = {}
    with stop_raised() as stop:
        run = _track(study, folder, arguments, world)
        if interrupted := run.attrs["status"] == "interrupted":
            say(f"Interrupted. To go on, give the same command with --out {folder} --resume", sys.stderr)
        tracked = attempt("tracking's verdict", partial(verdict, run), failures)
        result = compare(theory, run, tracked, applies)
        if applies and worth_measuring(result) and not (arguments.no_grow_damp or stop):
            say("Kicking the least damped mode, to measure its rate.")
            with contextlib.suppress(KeyboardInterrupt):
                measure = partial(measure_weakest_mode, theory, study.run, not arguments.quiet)
                result = compare(
                    theory, run, tracked, applies, attempt("the measured rate", measure, failures)
                )
    say()
    say_tables(result.table())
    say_verdict(result)
    warn_of_missing(failures)
    _write_files(result, study, files, arguments)
    return INTERRUPTED if stop or interrupted else exit_status(0, theory.failures | failures)


def _track(study: Study, folder: Path, arguments: Namespace, world: Communicator) -> xr.Dataset:
    options = {"out": folder, "resume": arguments.resume, "overwrite": arguments.overwrite}
    options |= {"progress": not arguments.quiet, "communicator": world}
    options |= {"sources": study.sources, "band": study.band} if study.tracks_sources else {}
    return track(study.machine, events=study.events, **study.run.arguments(), **options)


def _write_files(result: Comparison, study: Study, files: DerivedFiles, arguments: Namespace) -> None:
    """The study as it was run, the report and its plots."""
    failures: dict[str, str] = {}
    text = attempt(AS_RUN, partial(study_bytes, study, AS_RUN), failures)
    warn_of_missing(failures)
    if text is not None:
        files.write(AS_RUN, text)
    report = report_of(result, study, arguments)
    page = files.write(REPORT, report.page.encode())
    for name, content in report.plots.items():
        files.write(PLOT_PREFIX + name, content)
    say(f"Report: {page}\nRecords: {files.folder / RUN}")
