"""Trees of control groups as SLURM and Docker lay them out."""

import psutil
import pytest

from ringloop.systems.jobs.limits import usable_cores, usable_memory

MB = 10**6
UNLIMITED = 9223372036854771712


def process_in(tmp_path, cgroup, mounts, files):
    top = tmp_path / "sys fs"
    for name, content in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(cgroup)
    escaped = str(top).replace(" ", r"\040")
    lines = [f"30 23 0:26 {root} {escaped}/{at} rw shared:4 - {kind}\n" for root, at, kind in mounts]
    (tmp_path / "mountinfo").write_text("22 1 8:1 / / rw - ext4 /dev/sda1 rw\n" + "".join(lines))
    return tmp_path


def test_version_2_has_the_jobs_limit_above_the_task(tmp_path):
    job = "system.slice/slurmstepd.scope/job_7"
    files = {
        f"{job}/memory.max": 100 * MB,
        f"{job}/memory.current": 70 * MB,
        f"{job}/memory.stat": f"anon {30 * MB}\nactive_file {15 * MB}\ninactive_file {25 * MB}",
        f"{job}/cpu.max": "100000 100000",
        f"{job}/step_0/user/task_0/memory.max": "max",
        f"{job}/step_0/user/task_0/cpu.max": "max 100000",
        "system.slice/slurmstepd.scope/job_8/memory.max": 1,
    }
    process = process_in(tmp_path, f"0::/{job}/step_0/user/task_0\n", [("/", "", "cgroup2 none rw")], files)
    assert usable_memory(process) == 70 * MB
    assert usable_cores(process) == 1


@pytest.mark.parametrize(("root", "job"), [("/", "slurm/uid_5/job_7"), ("/slurm/uid_5/job_7", ".")])
def test_version_1_with_all_of_the_tree_or_a_containers_part(root, job, tmp_path):
    files = {
        f"memory/{job}/memory.limit_in_bytes": 100 * MB,
        f"memory/{job}/memory.usage_in_bytes": 50 * MB,
        f"memory/{job}/memory.stat": f"inactive_file 0\ntotal_inactive_file {10 * MB}",
        f"memory/{job}/step_0/memory.limit_in_bytes": UNLIMITED,
        f"cpu/{job}/cpu.cfs_quota_us": 150_000,
        f"cpu/{job}/cpu.cfs_period_us": 100_000,
    }
    cgroup = "4:memory:/slurm/uid_5/job_7/step_0\n3:cpu,cpuacct:/slurm/uid_5/job_7\n0::/\n"
    mounts = [(root, "memory", "cgroup cgroup rw,memory"), (root, "cpu", "cgroup cgroup rw,cpu,cpuacct")]
    process = process_in(tmp_path, cgroup, mounts, files)
    assert usable_memory(process) == 60 * MB
    assert usable_cores(process) == 1


def test_without_control_groups_it_is_the_machines_memory(tmp_path, monkeypatch):
    memory = psutil.virtual_memory()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    assert usable_memory(tmp_path) == memory.available
