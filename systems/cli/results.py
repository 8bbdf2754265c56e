"""What several commands share: the study that the arguments name, and how a verdict on it is shown."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ...blocks.core import checks
from ..design.check import Check, attempt
from ..display.tables import quantity
from ..display.text import one_line, sentence
from ..jobs.process_state import warnings_shown_by
from ..jobs.status import FAULT, Fault
from ..reports.comb import comb_effect
from ..reports.comparison import Comparison
from ..reports.weak_points import limits_of_theory, weak_points
from ..studies.settings import open_study
from ..studies.study import Study
from ..tracking.options import OPTIONS
from .output import say, say_indented, say_tables

if TYPE_CHECKING:
    from ..reports.report import Report


def study_of(arguments: Namespace) -> Study:
    """The study with the changes of --set, and of --turns and any other flag named after an option."""
    given = [f"{key}={value}" for key in OPTIONS if (value := getattr(arguments, key, None)) is not None]
    with warnings_shown_by(arguments.show_warning):  # As they stand, since they speak of the study's keys.
        return open_study(arguments.study, [*arguments.set, *given])


def say_machine(study: Study, arguments: Namespace) -> None:
    """Print the study's title and its fill."""
    fill, title = study.machine.fill, one_line(_title(study, arguments))
    say(f"{title}: {quantity(fill.current, 'A')} in {fill.bunches} bunch{'es' * (fill.bunches > 1)}\n")


def say_theory(theory: Check) -> None:
    """Print the margins, the equilibrium, modes, jitter and corners, and why any is missing."""
    say_tables(theory.margin_table(), *theory.equilibrium_tables())
    if theory.modes is not None:
        say_tables(theory.mode_table())
    # The report says why, if this cannot be worked out.
    if effect := attempt("the comb's effect", partial(comb_effect, theory), {}):
        say_tables(effect.table())
    say_tables(*theory.noise_tables(), *theory.corner_tables())
    for what, why in theory.failures.items():
        say(f"Missing: {what}. {why}\n")


def say_verdict(result: Check | Comparison) -> None:
    """Print the verdict with its reason, its weakest point, any other that is thin, and what to try."""
    say(f"Verdict: {result.verdict}")
    for text in (sentence(result.reason), *limits_of_theory(result)):
        say_indented(text)
    for number, point in enumerate(weak_points(result)):
        if number == 0 or point.needs_care:
            note = {"fails": " (no margin)", "thin": " (thin)"}.get(point.level, "")
            say(f"{'Also weak' if number else 'Weakest point'}: {one_line(point.subject)}{note}")
            say_indented(f"{point.finding}.")
        if point.needs_care:
            say_indented(point.advice)
    say()


def report_of(result: Check | Comparison, study: Study, arguments: Namespace) -> "Report":
    """The report, with the warnings so far. A picture that cannot be drawn gets a warning of its own."""
    from ..reports.report import make_report

    report = make_report(result, _title(study, arguments), arguments.warnings, study.readings)
    warn_of_missing(report.failures)
    return report


def warn_of_missing(failures: Mapping[str, str]) -> None:
    """Warn of each part of the results that could not be made. `failures` has the reasons by part."""
    for what, why in failures.items():
        checks.warn(f"Missing: {what}. {why}")


def exit_status(status: int, failures: Mapping[str, str]) -> int:
    """`status`, unless a part of the verdict is missing through a fault of ringloop's own."""
    for what, why in failures.items():
        if isinstance(why, Fault):
            say(f"ringloop: a fault in ringloop, not in the study, spoilt {what}: {why}", sys.stderr)
            return FAULT
    return status


def _title(study: Study, arguments: Namespace) -> str:
    title = study.title or Path(arguments.study).name
    return f"{title} ({', '.join(arguments.set)})" if arguments.set else title
