"""A large result does not stand in the way of its own run, even where an open file cannot be replaced."""

import os
import pickle
from pathlib import Path

import psutil
import pytest
import xarray as xr
from small_machines import regulated

from ringloop.systems import load_run, track
from ringloop.systems.tracking.results import files

OPTIONS = {"particles": 1, "signals": ["main.voltage"], "record_every": 1}


@pytest.fixture(autouse=True)
def _every_run_is_large(monkeypatch):
    monkeypatch.setattr(files, "_LOADED_AT_ONCE", 0)


@pytest.fixture
def as_on_windows(monkeypatch):
    """A file that this process has open can be neither replaced nor removed."""

    def refusing(function):
        def call(*paths, **options):
            if {Path(file.path) for file in psutil.Process().open_files()} & {p.resolve() for p in paths}:
                raise PermissionError(13, "The file is being used by another process")
            return function(*paths, **options)

        return call

    monkeypatch.setattr(files, "_MAY_STAY_OPEN", False)
    monkeypatch.setattr("ringloop.systems.jobs.lock._REMOVABLE_WHILE_OPEN", False)
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))


@pytest.mark.parametrize("again", ["resume", "overwrite"])
def test_a_run_goes_on_while_its_earlier_result_is_in_use(again, tmp_path, as_on_windows):
    earlier = track(regulated(), 5, out=tmp_path, **OPTIONS)
    centroid = earlier["centroid"].values
    later = track(regulated(), 9, out=tmp_path, **OPTIONS, **{again: True})
    xr.testing.assert_equal(later, track(regulated(), 9, **OPTIONS))
    assert sorted(path.name for path in tmp_path.iterdir()) == [files.CHECKPOINT, files.RESULT]
    assert (earlier["centroid"] == centroid).all()
    with pytest.raises(ValueError, match="replaced or removed.*load_run"):
        earlier["voltage"].load()


def test_any_part_is_read_as_from_a_file_that_stays_open(tmp_path, as_on_windows, monkeypatch):
    track(regulated(), 5, out=tmp_path / "run", **OPTIONS)
    monkeypatch.chdir(tmp_path)
    run = load_run("run")
    monkeypatch.chdir("run")
    monkeypatch.setattr(files, "_MAY_STAY_OPEN", True)
    with load_run(".") as whole:
        for part in ({"turn": -1}, {"turn": [3, 0], "bunch": [2, 1, 2]}, {"turn": slice(None, None, -2)}, {}):
            xr.testing.assert_identical(pickle.loads(pickle.dumps(run)).isel(part), whole.isel(part))


@pytest.mark.skipif(os.name != "posix", reason="an open file cannot be replaced")
def test_elsewhere_an_earlier_result_outlives_its_file(tmp_path):
    with track(regulated(), 5, out=tmp_path, **OPTIONS) as earlier:
        track(regulated(), 9, out=tmp_path, overwrite=True, **OPTIONS).close()
        xr.testing.assert_equal(earlier, track(regulated(), 5, **OPTIONS))
