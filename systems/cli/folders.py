"""The folder that a command writes to. Earlier results in it are kept, and so are the user's own files."""

import base64
import contextlib
import itertools
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..jobs.lock import sole_writer
from ..jobs.writing import DerivedFiles
from .output import say

REPORT, AS_RUN, RUN, CHECKPOINT = "report.html", "as-run.toml", "run.nc", "checkpoint.npz"
POINTS, SCAN, SCAN_PLOT = "points.log", "scan.nc", "scan.png"
PLOT_PREFIX = "ringloop-"
_SAME_COMMAND_SECONDS = 600
"""Files that one command wrote at its end are at most this far apart, even on a busy node."""


@contextlib.contextmanager
def result_folder(
    out: str | None, name: str, results: Sequence[str], overwrite: bool, resume: bool = False
) -> Iterator[Path]:
    """Choose a folder, and lock it. One that was made here and stays empty is removed again.

    Parameters
    ----------
    out : str or None
        The user's choice. With none, it is the first of ringloop-NAME, ringloop-NAME-2, ... that is free,
        or, to resume or overwrite, the last of those that holds the first of `results`.
    name : str
        NAME.
    results : sequence of str
        The files that mark earlier results. The first is the one to resume from, if there is one.
    overwrite, resume : bool
        What the user has asked to do with earlier results.

    Raises
    ------
    FileExistsError
        If the folder holds results that are to be kept, or another job is writing to it.
    """
    stem = "ringloop-" + re.sub(r"[^\w.-]", "_", name)
    folder = Path(out).expanduser() if out else _last(stem, results[0]) if overwrite or resume else None
    is_new = folder is None or not folder.exists()
    if folder is None:
        names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        folder = next(filter(_claim, map(Path, names)))
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. Give --out a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} cannot be written to. Give another --out.")
    try:
        with sole_writer(folder):
            _check_earlier(folder, results, overwrite, resume)
            yield folder
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def holds_run(folder: Path) -> bool:
    """Whether there is a run in `folder`, finished or not."""
    return (folder / RUN).exists() or (folder / CHECKPOINT).exists()


def files_of_run(folder: Path, study: Path, overwrite: bool) -> DerivedFiles:
    """The report, plots and study beside a run, which `track` removes when it begins to write there.

    The file `study` is being run, so it stays whoever wrote it.
    """
    files, report = DerivedFiles(folder / RUN), folder / REPORT
    if not files.has_list() and holds_run(folder) and report.is_file():
        # Version 0.1 kept no list. Its report holds each of its plots, and came just after its as-run.toml.
        page = report.read_bytes()
        if b"<footer>Made by ringloop 0.1" in page and b"Theory beside tracking" in page:
            plots = [path for path in folder.glob(f"{PLOT_PREFIX}*.png") if path.is_file()]
            shown = [
                path
                for path in plots
                if base64.b64encode(path.read_bytes()) + b'"' in page and _soon_after(report, path)
            ]
            files.adopt([report, *shown, *([folder / AS_RUN] * _soon_after(folder / AS_RUN, report))])
    if overwrite:
        files.adopt([report])
    files.disown(study)
    return files


def files_of_scan(folder: Path, overwrite: bool) -> DerivedFiles:
    """The Dataset and plot beside a scan's points, which `scan` removes when it begins to write there."""
    files, dataset, plot = DerivedFiles(folder / POINTS), folder / SCAN, folder / SCAN_PLOT
    # Version 0.1 kept no list. It wrote the Dataset and then the plot, in place of any that were there.
    is_unlisted = not files.has_list() and (folder / POINTS).exists()
    if is_unlisted and dataset.is_file() and b"ringloop scan" in dataset.read_bytes():
        drawn = _soon_after(dataset, plot) and b"Matplotlib" in plot.read_bytes()
        files.adopt([dataset, *([plot] * drawn)])
    if overwrite:
        files.adopt([dataset])
    return files


def _soon_after(first: Path, second: Path) -> bool:
    if not (first.is_file() and second.is_file()):
        return False
    return 0 <= second.stat().st_mtime - first.stat().st_mtime < _SAME_COMMAND_SECONDS


def _check_earlier(folder: Path, results: Sequence[str], overwrite: bool, resume: bool) -> None:
    present = [result for result in results if (folder / result).exists()]
    resumable = results[0] in (CHECKPOINT, POINTS) and results[0] in present
    if present and not overwrite and not (resume and resumable):
        mends = f"another --out{', --resume to go on' * resumable}, or --overwrite to replace them"
        raise FileExistsError(f"{folder} holds results already ({', '.join(present)}). Give {mends}.")
    if resume and not resumable:
        say(f"There is nothing to resume, so this starts anew in {folder}.", sys.stderr)


def _last(stem: str, result: str) -> Path | None:
    pattern = re.compile(re.escape(stem) + r"(?:-(\d+))?")
    found = {
        int(match[1] or 1): path
        for path in Path().iterdir()
        if (match := pattern.fullmatch(path.name)) and (path / result).exists()
    }
    return found[max(found)] if found else None


def _claim(folder: Path) -> bool:
    """Making the folder is the test, so that two commands at once get one each."""
    try:
        folder.mkdir()
    except FileExistsError:
        return False
    except OSError as error:
        raise OSError(f"Cannot make {folder} here: {error.strerror}. Give a folder as --out.") from None
    return True
