import contextlib
import errno
import fcntl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import portalocker
import pytest
from processes import started

from ringloop.blocks import RingloopWarning
from ringloop.systems.jobs.lock import sole_writer


def take(path):
    with sole_writer(path):
        return True


def test_the_holder_may_lock_again_but_no_other_thread_by_any_name(tmp_path):
    (folder := tmp_path / "run").mkdir()
    (link := tmp_path / "link").symlink_to(folder)
    with ThreadPoolExecutor(1) as other:
        with sole_writer(folder):
            assert take(link)
            with pytest.raises(FileExistsError, match="in use"):
                other.submit(take, link).result()
        assert other.submit(take, link).result()
    assert list(folder.iterdir()) == []


def test_of_many_that_contend_one_writes_at_a_time(tmp_path):
    def contend(_):
        held = 0
        while held < 50:
            with contextlib.suppress(FileExistsError), sole_writer(tmp_path):
                with (tmp_path / "log").open("ab", buffering=0) as log:
                    log.write(b"(")
                    log.write(b")")
                held += 1

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, range(4)))
    assert (tmp_path / "log").read_text() == "()" * 200


@pytest.mark.slow
def test_a_forked_worker_does_not_keep_the_lock_of_its_killed_parent(tmp_path):
    script = f"""
import os, pathlib, time
from ringloop.systems.jobs.lock import sole_writer
with sole_writer(pathlib.Path({str(tmp_path)!r})):
    if not os.fork():
        print("forked", flush=True)
    time.sleep(600)
"""
    with started([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == "forked\n"
        with pytest.raises(FileExistsError):
            take(tmp_path)
        process.kill()
        process.wait()
        assert take(tmp_path)


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    assert portalocker.portalocker.LOCKER is fcntl.flock
    monkeypatch.setattr(portalocker.portalocker, "LOCKER", refuse)
    with pytest.warns(RingloopWarning, match="cannot be locked"):
        assert take(tmp_path)
