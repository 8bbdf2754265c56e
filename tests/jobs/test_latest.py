import os
import threading
import time

import psutil
import pytest

from ringloop.systems.jobs.latest import Latest, call_apart

PATIENCE = 120


def test_only_the_newest_job_waits_and_the_running_one_learns_that_it_is_stale():
    latest, ran, entered, release = Latest(), [], threading.Event(), threading.Event()

    def first(is_stale):
        ran.append(is_stale())
        entered.set()
        release.wait(PATIENCE)
        ran.append(is_stale())

    latest.submit(first)
    assert entered.wait(PATIENCE)
    for k in range(50):
        latest.submit(lambda is_stale, k=k: ran.append((k, is_stale())))
    assert not latest.wait(0)
    release.set()
    assert latest.wait(PATIENCE) and ran == [False, True, (49, False)]


def test_a_job_that_fails_is_reported_and_the_next_one_runs():
    latest, ran = Latest(), []
    latest.submit(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        latest.wait(PATIENCE)
    latest.submit(ran.append)
    assert latest.wait(PATIENCE) and len(ran) == 1


def test_what_cannot_be_sent_is_worked_out_here():
    assert call_apart(lambda lock: lock.locked(), threading.Lock(), lambda: False).value is False


@pytest.mark.slow
def test_a_process_is_used_again_unless_it_dies_or_its_call_goes_stale(tmp_path):
    def never():
        return False

    def own_id(_):
        return os.getpid()

    def endless(path):
        path.touch()
        time.sleep(10 * PATIENCE)

    first = call_apart(own_id, None, never).value
    assert os.getpid() != first == call_apart(own_id, None, never).value
    assert call_apart(endless, tmp_path / "begun", (tmp_path / "begun").exists) is None
    assert not psutil.pid_exists(first)
    assert "died" in call_apart(os._exit, 1, never).error
    assert call_apart(abs, -2, never).value == 2
