"""The cores and the memory that this process may use, within the limits of a container or a batch job.

Linux sets such limits on control groups, which nest. SLURM puts a task two or three groups below the one
that has the job's limit, so every group from the process's own up to the root is read, in versions 1 and 2.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
"""For versions 2 and 1: the limit, the use, and the prefix in memory.stat of sums that include subgroups."""


def usable_cores(process: Path = _PROCESS) -> int:
    """The number of cores that this process may run on, or its quota of processor time if that is less.

    Parameters
    ----------
    process : Path
        The process's folder in /proc.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups(process, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # No such file, or a quota of "max".
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                if quota > 0:
                    cores = min(cores, max(quota // period, 1))
    return cores


def usable_memory(process: Path = _PROCESS) -> int:
    """The bytes that are free on the machine, or under the tightest limit if that leaves fewer.

    Parameters
    ----------
    process : Path
        The process's folder in /proc.
    """
    free = psutil.virtual_memory().available
    for group in _groups(process, "memory"):
        for limit, use, prefix in _MEMORY_FILES:
            with contextlib.suppress(OSError, ValueError):  # No such file, or a limit of "max".
                free = min(free, int((group / limit).read_text()) - _memory_held(group, use, prefix))
    return max(free, 0)


def _memory_held(group: Path, use: str, prefix: str) -> int:
    """The group's bytes in use, less the cached files, which the kernel drops when it needs room."""
    try:
        held = int((group / use).read_text())
    except (OSError, ValueError):
        return psutil.Process().memory_info().rss
    with contextlib.suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        held -= sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return max(held, 0)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of all above it. See cgroups(7) and proc(5)."""
    try:
        memberships = [line.split(":", 2) for line in _lines(process / "cgroup")]
        mounts = [line.split(" ") for line in _lines(process / "mountinfo")]
    except OSError:
        return
    for _, controllers, group in memberships:
        for _, _, _, root, mount_point, *_, kind, _, options in mounts:
            in_version_1 = controller in controllers.split(",") and controller in options.split(",")
            if (kind == "cgroup" and in_version_1) or (kind == "cgroup2" and not controllers):
                # A container mounts only its own part of the tree, which begins at `root`.
                own, top = PurePosixPath(group), _unescape(root)
                below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
                yield from (Path(_unescape(mount_point), part) for part in (below, *below.parents))


def _lines(path: Path) -> list[str]:
    return [line for line in os.fsdecode(path.read_bytes()).split("\n") if line]


def _unescape(path: str) -> str:
    """mountinfo writes a space or a backslash as a backslash and three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda digits: chr(int(digits[1], 8)), path)
