"""Parses the command line, and runs the command. Nothing heavy is imported until a command needs it."""

import argparse
import difflib
import importlib
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NoReturn

from ..jobs.signals import stop_raised
from ..jobs.status import BAD_INPUT, FAULT, INTERRUPTED, is_fault
from .output import lost_output, say

_PRESETS = "petra4, petra4-timing, maxiv or lhc"
_MODULES = {"run": "run_command", "fit": "fit_command", "scan": "design_commands", "tune": "design_commands"}
"""Where a command's function is, if not in commands.py."""
_KEYWORD = re.compile(r"""(?<=[ (])(\w+)=(\[[^\]]*\]|\{[^}]*\}|"[^"]*"|'[^']*'|[-\w]+(?:\.\d+)?)?""")
_EXAMPLES = """examples:
  ringloop run petra4 --set comb_gain=3
  ringloop init petra4 --out mine.toml
  ringloop check mine.toml --set harmonic.detuning="50 kHz"
  ringloop scan mine.toml kp=0:1.5:7 comb_gain=2,4,8
  ringloop tune mine.toml --out tuned.toml
  ringloop fit mine.toml sweep.s2p --station main --out fitted.toml
  ringloop export mine.toml --to elegant --out mine-elegant"""


class _Parser(argparse.ArgumentParser):
    """Offers the nearest name for an unknown command, choice or option."""

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            names = list(action.choices)
            self.error(
                f"unknown {action.dest} {value!r}.{_nearest(value, names)} Choose from {', '.join(names)}."
            )

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        parsed, unknown = super().parse_known_args(*arguments, **options)
        if unknown:
            hint = _nearest(unknown[0].partition("=")[0], list(self._option_string_actions))
            self.error(f"unknown argument {unknown[0]!r}.{hint or ' Put a value with a space in quotes.'}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after `ringloop`. By default they are the process's own.

    Returns
    -------
    int
        The exit status: 0 or 1 as the command has it, 2 for bad input, 3 for a fault in ringloop itself,
        and 130 after Ctrl-C or a scheduler's signal.
    """
    parser = _parser()
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if arguments.command is None and not arguments.version:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        with stop_raised(), _bars(arguments):
            lost_output.clear()
            status = _dispatch(arguments)
    except KeyboardInterrupt:
        say("ringloop: interrupted.", sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if is_fault(error):
            say(f"{traceback.format_exc()}ringloop: this is a fault in ringloop, and no verdict.", sys.stderr)
            return FAULT
        message = re.sub(r"^\[Errno \d+\] ", "", str(error)) or "out of memory. Use fewer particles."
        in_study = type(error).__name__ == "StudyError"  # It speaks of a study's keys, and not of options.
        say(f"ringloop: {message if in_study else _in_own_syntax(message, arguments)}", sys.stderr)
        return BAD_INPUT
    if lost_output and status in (0, 1):
        say(f"ringloop: the output could not be printed: {lost_output[0]}", sys.stderr)
        return BAD_INPUT
    return status


def _bars(arguments: argparse.Namespace) -> AbstractContextManager[None]:
    if not getattr(arguments, "quiet", False):
        return nullcontext()
    from ..display.progress import no_unasked_bars

    return no_unasked_bars()


def _dispatch(arguments: argparse.Namespace) -> int:
    if arguments.version:
        from importlib.metadata import version

        say(f"ringloop {version('ringloop')}")
        return 0
    from ..jobs.process_state import warnings_shown_by

    seen: list[str] = []

    def show(message: str) -> None:
        if message not in seen:
            seen.append(message)
            say(f"Warning: {message}", sys.stderr)

    arguments.warnings, arguments.show_warning = seen, show
    with warnings_shown_by(lambda text: show(_in_own_syntax(text, arguments))), _without_windows():
        commands = importlib.import_module(f".{_MODULES.get(arguments.command, 'commands')}", __package__)
        return getattr(commands, f"{arguments.command}_command")(arguments)


@contextmanager
def _without_windows() -> Iterator[None]:
    """If the command loads matplotlib, that draws only into files. The environment is put back afterwards."""
    former = os.environ.get("MPLBACKEND")
    if changes := "matplotlib" not in sys.modules and former != "Agg":
        os.environ["MPLBACKEND"] = "Agg"
    try:
        yield
    finally:
        if changes and former is None:
            del os.environ["MPLBACKEND"]
        elif changes and former is not None:
            os.environ["MPLBACKEND"] = former


def _in_own_syntax(message: str, arguments: argparse.Namespace) -> str:
    """A message of the library, with each keyword argument as this command's option: --units MHz,dB,deg."""

    def option(found: re.Match[str]) -> str:
        name, value = found[1], re.sub(r"""["'()\[\]{}]|(?<=[,:]) """, "", found[2] or "").replace(" ", "_")
        if name not in vars(arguments):
            return found[0]
        if name == "free":  # free={"kp": (low, high)}
            value = value.replace(":", "=").replace(",", ":")
        return f"--{name.replace('_', '-')} {'' if value == 'True' else value}".rstrip()

    return _KEYWORD.sub(option, message)


def _nearest(word: str, names: list[str]) -> str:
    return "".join(f" Did you mean {name!r}?" for name in difflib.get_close_matches(word, names, n=1))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ringloop",
        description="Low-level RF feedback for storage rings: margins, growth rates and tracking.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, statuses: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}. Exit status: {statuses}, 2 on bad input."
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    init = command("init", "write a commented study to start from", "0 if written")
    init.add_argument("preset", metavar="PRESET", help=_PRESETS)
    init.add_argument("--out", metavar="FILE", help="the file to write; by default it is printed")
    _add_overwrite(init)

    check = command(
        "check", "margins, equilibrium and growth rates, without tracking", "0 if stable, 1 if not"
    )
    _add_study(check)
    check.add_argument("--json", action="store_true", help="print the results as JSON")
    report = check.add_mutually_exclusive_group()
    report.add_argument("--out", metavar="DIR", help="the folder for the report; by default a new one")
    report.add_argument("--no-report", action="store_true", help="write nothing, which is quicker")
    _add_overwrite(check)

    run = command(
        "run", "track the beam, and set it beside theory", "0 if the run ended, whatever the verdict"
    )
    _add_study(run)
    _add_long_job(run)
    run.add_argument("--threads", metavar="N", help="by default one for each core")
    run.add_argument("--no-grow-damp", action="store_true", help="do not measure the least damped mode")

    scan = command("scan", "work out a grid of parameters", "0 if every point was done, 1 if one failed")
    _add_study(scan)
    scan.add_argument("grid", nargs="+", metavar="NAME=VALUES", help="a list, 1,2,5, or FIRST:LAST:COUNT")
    kinds = ("stability", "margins", "modes", "equilibrium", "tracking")
    scan.add_argument("--what", choices=kinds, default=kinds[0], help="by default stability")
    scan.add_argument("--workers", type=int, metavar="N", help="processes; by default one for each core")
    _add_follow(scan)
    _add_long_job(scan)

    tune = command("tune", "choose the best settings within limits", "0 if found, 1 if there are none")
    _add_study(tune)
    _add_tune_arguments(tune)
    _add_quiet(tune)
    _add_overwrite(tune)

    fit = command("fit", "fit a station to a measured sweep", "0 if fitted, 1 if the fit failed")
    _add_study(fit)
    _add_fit_arguments(fit)
    _add_overwrite(fit)

    export = command("export", "write the study as the input of another code", "0 if written")
    _add_study(export)
    export.add_argument("--to", required=True, choices=("elegant",), help="the code")
    export.add_argument("--out", metavar="DIR", help="the folder for its input; by default a new one")
    export.add_argument("--turns", metavar="N", help='turns to track, or a time such as "50 ms"')
    export.add_argument("--particles", metavar="N", help="macroparticles in the weakest bunch; 1 for points")
    export.add_argument("--seed", metavar="N", help="of the random numbers")
    _add_overwrite(export)
    return parser


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY", help=f"a TOML file, or {_PRESETS}")
    change = 'change a parameter, a preset\'s argument or a run setting: comb_gain=3, main.detuning="-9 kHz"'
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=change)


def _add_long_job(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="DIR", help="the folder for the results; by default a new one")
    parser.add_argument("--turns", metavar="N", help='turns to track, or a time such as "50 ms"')
    parser.add_argument("--particles", metavar="N", help="macroparticles in each bunch; 1 for rigid bunches")
    parser.add_argument("--seed", metavar="N", help="of tracking's random numbers")
    parser.add_argument("--stride", metavar="N", help="move the particles once in N turns; or auto")
    _add_quiet(parser)
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on from where the same command stopped")
    _add_overwrite(earlier)


def _add_follow(parser: argparse.ArgumentParser) -> None:
    words = 'work out the study\'s words again at each point, such as "synchronous" and "optimal"'
    parser.add_argument("--follow", action="store_true", help=words)


def _add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def _add_overwrite(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


def _add_tune_arguments(tune: argparse.ArgumentParser) -> None:
    """What to choose and to minimise, the limits, and the corners over which they hold."""
    tune.add_argument("--out", required=True, metavar="TUNED.toml", help="the tuned study")
    free = "a parameter to choose; repeat it. By default each loop's gains and phase"
    tune.add_argument("--free", action="append", default=[], metavar="NAME[=LOW:HIGH]", help=free)
    _add_follow(tune)
    objective = tune.add_mutually_exclusive_group()
    lifetime = "the Touschek ratio; by default this frees the harmonic stations' voltages too"
    objective.add_argument("--maximize", choices=("lifetime",), help=lifetime)
    objective.add_argument(
        "--minimize",
        choices=("growth-rate", "jitter", "peak-power"),
        default="growth-rate",
        help="by default the growth rate; jitter is that of the study's noise",
    )
    tune.add_argument("--evaluations", metavar="N", help="the most designs to try; 200, or 400 with corners")

    add = tune.add_argument_group("limits").add_argument
    add("--modulus", metavar="X", help="the least |1 + L| of every loop; by default 0.4")
    add("--gain-margin", metavar="FACTOR", help="the least gain margin, each way")
    add("--phase-margin", metavar="DEG", help="the least phase margin")
    add("--power", metavar="W", help='the most peak generator power of a station, such as "900 kW"')
    add("--growth-rate", metavar="RATE", help="the highest growth rate in 1/s, such as -50")
    add("--rejection", metavar="SHARE", help="of each loop's present rejection, to keep; by default 1")

    about = (
        "Any of these makes the limits hold at zero, half and full current, and frees each comb's advance."
    )
    add = tune.add_argument_group("corners", about).add_argument
    add("--corners", action="store_true", help="those currents, with no drift")
    add("--currents", metavar="LIST", help='in place of zero and half, such as "0,50 mA,100 mA"')
    add("--gain-drift", metavar="SHARE", help="of each loop, either way, such as 10%%")
    add("--phase-drift", metavar="DEG", help="of each loop, either way")
    add("--delay-drift", metavar="TIME", help='of each loop, either way, such as "20 ns"')
    add("--voltage-error", metavar="SHARE", help="of each station's voltage, either way, such as 0.5%%")
    add("--phase-error", metavar="DEG", help="of each driven station's voltage, either way")
    add("--together", action="store_true", help="all stations drift alike, and not each by itself")
    workers = "processes that count roots at the corners; by default none but this one"
    tune.add_argument("--workers", type=int, default=0, metavar="N", help=workers)


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add all that follows the study: the sweep, what to fit to it, and how to read its file."""
    add = parser.add_argument
    add("sweep", metavar="SWEEP", help="a Touchstone file or a table, measured without beam")
    add("--station", metavar="NAME", help="the station that was measured, if there are several")
    kinds = ("open", "closed", "impedance")
    add("--kind", choices=kinds, default=kinds[0], help="L, L/(1+L) or the impedance in ohm; by default open")
    free = "a parameter to fit; repeat it. By default gains, delays, loop phase, detuning and coupling"
    add("--free", action="append", default=[], metavar="NAME[=GUESS]", help=free)
    add(
        "--continuous", action="store_true", help="fit the loop without the sample's delay that sampling adds"
    )
    add("--out", metavar="FITTED.toml", help="the study with the fitted values")
    add("--plot", metavar="FILE.png", help="a picture of the sweep, the model and the residual")

    add = parser.add_argument_group("reading the sweep").add_argument
    add(
        "--carrier",
        metavar="FREQUENCY",
        help="to take off its frequencies; by default the station's, if at RF",
    )
    add("--parameter", metavar="S21", help="which of several traces")
    add("--columns", metavar="A,B,C", help="the frequency and the two parts, as names or numbers from 1")
    add("--units", metavar="A,B,C", help="such as MHz,dB,deg or Hz,re,im")
    add("--sign", type=int, metavar="-1", help="if a delay raises the phase in the file")
    add("--average-repeats", action="store_true", help="average rows that differ at one frequency")
    add("--decimal", metavar="MARK", help="the decimal mark, if the file leaves it in doubt")
    add("--encoding", metavar="NAME", help="the code page, such as cp1250")
    add("--page", type=int, metavar="N", help="which of several tables in the file")
