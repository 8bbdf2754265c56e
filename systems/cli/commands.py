"""The commands init, check and export. Each takes the parsed arguments, and returns the exit status."""

import contextlib
import json
import shlex
from argparse import Namespace
from pathlib import Path

from ...blocks.core import checks
from ..design.check import check
from ..display.tables import quantity
from ..jobs.writing import write_file
from ..reports.weak_points import weak_points
from ..studies.settings import preset_text
from .folders import REPORT, holds_run, result_folder
from .output import say
from .results import exit_status, report_of, say_machine, say_theory, say_verdict, study_of


def init_command(arguments: Namespace) -> int:
    """Print a preset's study file, or write it to --out."""
    text = preset_text(arguments.preset)
    if arguments.out is None:
        say(text.rstrip())
    else:
        write_file(arguments.out, text.encode(), arguments.overwrite)
        say(f"Wrote {arguments.out}. Edit it, and then: ringloop check {arguments.out}")
    return 0


def check_command(arguments: Namespace) -> int:
    """Give theory's verdict on a study, with a report. The status is 0 only if it is stable."""
    study = study_of(arguments)
    if arguments.out and holds_run(Path(arguments.out).expanduser()):
        raise FileExistsError(
            f"{arguments.out} holds a run, and a report there would be taken for that run's. Give another "
            "--out, or use ringloop run with --resume or --overwrite."
        )
    name = f"{Path(arguments.study).stem}-check"
    chosen = result_folder(arguments.out, name, [REPORT], arguments.overwrite)
    with contextlib.nullcontext() if arguments.no_report else chosen as folder:
        if study.events:
            checks.warn("check is of the machine before its events. Use ringloop run to see what they do.")
        result = check(study.machine, study.sources, study.band, study.corners)
        if not arguments.json:
            say_machine(study, arguments)
            say_theory(result)
            say_verdict(result)
        if folder is not None:
            write_file(folder / REPORT, report_of(result, study, arguments).page.encode(), overwrite=True)
    if arguments.json:
        extra = {"warnings": arguments.warnings, "report": folder and str(folder / REPORT)}
        extra["weak_points"] = [
            {key: getattr(point, key) for key in ("subject", "finding", "level", "advice")}
            for point in weak_points(result)
        ]
        say(json.dumps(result.to_json() | extra, allow_nan=False))
    elif folder is not None:
        say(f"Report: {folder / REPORT}")
    return exit_status(0 if result.stable else 1, result.failures)


def export_command(arguments: Namespace) -> int:
    """Write the study as the input of elegant, which is the one choice of --to, and say how to run it."""
    from ..formats.elegant.manifest import Manifest
    from ..formats.elegant.writing import COMMANDS, output_size, write_elegant

    study = study_of(arguments)
    run, name = study.run, f"{Path(arguments.study).stem}-elegant"
    if run.particles == 1 and run.rigid_shape != "point":
        raise ValueError(
            f'rigid_shape = "{run.rigid_shape}" cannot be exported to elegant, whose particles are points. '
            "Give more --particles."
        )
    if left_out := [key for key in ("signals", "profiles", "snapshots") if getattr(run, key)]:
        checks.warn(f"The study's {' and '.join(left_out)} are not exported: elegant records every particle.")
    if study.tracks_sources:
        checks.warn("The study's noise is not exported, so elegant's run is that of a quiet machine.")
    options = {"seed": run.seed, "record_every": run.record_every, "grid_step": run.grid_step}
    with result_folder(arguments.out, name, [COMMANDS], arguments.overwrite) as folder:
        size = run.turns, run.particles
        write_elegant(study.machine, folder, *size, study.events, overwrite=arguments.overwrite, **options)
    manifest = Manifest.read(folder)
    say(
        f"Wrote {folder / COMMANDS}: {sum(manifest.counts)} particles for {run.turns} turns, with about "
        f"{quantity(output_size(manifest), 'B', 2)} of output. Run it with:\n"
        f"  cd {shlex.quote(str(folder))} && elegant {COMMANDS} -rpnDefns=defns.rpn\n"
        "and read the result with ringloop.systems.load_elegant."
    )
    return 0
