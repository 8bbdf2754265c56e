"""No writer loses a file: not on a full disk, not to an overwrite, and not to an edit made meanwhile."""

import contextlib
import errno
import io
import os
import resource
import signal
import stat
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from tiny_study import TINY

import ringloop.systems as rl
from ringloop.blocks import PID, LowPass
from ringloop.systems.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ringloop.blocks.RingloopWarning")
EXPORT = ["export", "tiny.toml", "--to", "elegant", "--particles", "1", "--turns", "5", "--out", "."]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    Path("tiny.toml").write_text(TINY)
    return rl.load_study("tiny.toml")


@contextlib.contextmanager
def full_disk(room):
    """The system refuses each write beyond `room` bytes of a file, as it does on a full disk."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        # Text must not go to pytest's own files, which are full too.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def command(*arguments):
    if main([*map(str, arguments), "--overwrite"]) == 2:
        raise OSError("out")


def slow(writer, name):
    return pytest.param(writer, id=name, marks=pytest.mark.slow)


def with_gain(study, k):
    return rl.with_parameters(study.machine, {"kp": k})


FILES = {
    "save_study": lambda study, k, out: rl.save_study(with_gain(study, k), out, overwrite=True),
    "save_edited": lambda study, k, out: rl.save_edited(with_gain(study, k), "tiny.toml", out, True),
    "write_coefficients": lambda _, k, out: rl.write_coefficients(
        out, k * LowPass(1e5), 1e-8, overwrite=True
    ),
    "write_rfmode_filter": lambda _, k, out: rl.write_rfmode_filter(out, PID(k, 1e3), 1e-8, overwrite=True),
    "save_netcdf": lambda _, k, out: rl.save_netcdf(
        xr.Dataset({"a": ("x", np.ones(k))}), out, overwrite=True
    ),
    "init": lambda _, k, out: command("init", ["maxiv", "lhc"][k - 1], "--out", out),
}
OTHERS = {
    "write_elegant": lambda study, k, out: rl.write_elegant(with_gain(study, k), out, 5, 1, overwrite=True),
    "track": lambda study, k, out: rl.track(with_gain(study, k), 5, 1, out=out, overwrite=True),
    "scan": lambda study, k, out: rl.scan(
        study.machine, {"kp": [k]}, "margins", workers=0, file=out, overwrite=True
    ),
    "check": lambda _, k, out: command("check", "tiny.toml", "--set", f"kp={k}", "--out", out),
    "run": lambda _, k, out: command("run", "tiny.toml", "--particles", 1, "--seed", k, "--out", out),
}
WRITERS = [*(pytest.param(w, id=name) for name, w in FILES.items()), *map(slow, OTHERS.values(), OTHERS)]


@pytest.mark.parametrize("write", WRITERS)
def test_a_full_disk_leaves_the_old_files_whole(study, write):
    write(study, 1, "out")
    before = contents()
    for room in (0, 100):
        # A scan goes on in memory.
        told = (
            pytest.warns(match="write to .*out")
            if write is OTHERS["scan"]
            else pytest.raises(OSError, match="out")
        )
        with told, full_disk(room):
            write(study, 2, "out")
        assert contents() == before
    write(study, 2, "out")
    assert contents() != before


@pytest.mark.parametrize("write", WRITERS)
def test_a_tilde_is_the_home_folder(study, write, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write(study, 1, "~/out")
    assert (tmp_path / "out").exists()
    assert not Path("~").exists()
    if write is OTHERS["track"]:
        assert rl.load_run("~/out").attrs["status"] == "finished"


@pytest.mark.parametrize("name", FILES)
def test_a_file_keeps_its_mode_and_its_links(study, name):
    Path("real").touch(0o600)
    Path("link").symlink_to("real")
    Path("real.partial").write_text("mine")
    FILES[name](study, 1, "link")
    assert Path("link").is_symlink()
    assert Path("real").stat().st_size > 0
    assert stat.S_IMODE(Path("real").stat().st_mode) == 0o600
    assert Path("real.partial").read_text() == "mine"


def test_the_message_has_the_path_and_the_cause(study):
    rl.save_study(study, "a.toml")
    with pytest.raises(OSError, match=r"a\.toml.*earlier file is kept") as error, full_disk(0):
        rl.save_study(study, "a.toml", overwrite=True)
    assert error.value.errno == errno.EFBIG


@pytest.mark.parametrize(
    "save",
    [
        lambda s: rl.save_edited(s, "tiny.toml", "tiny.toml", True),
        lambda s: rl.save_study(s, "tiny.toml", overwrite=True),
    ],
)
def test_an_edit_made_meanwhile_is_kept_and_so_is_the_result(study, save):
    for k in (3, 4):  # Our own earlier saving is no such edit.
        save(replace(study, machine=with_gain(study, k)))
    Path("tiny.toml").write_text(edited := TINY.replace("100 mA", "90 mA"))
    with pytest.raises(FileExistsError, match=r"changed since it was read.*tiny-new\.toml"):
        save(tuned := replace(study, machine=with_gain(study, 5)))
    assert Path("tiny.toml").read_text() == edited
    assert rl.load_study("tiny-new.toml") == tuned


@pytest.mark.slow
def test_an_export_touches_only_its_own_files(capsys):
    mine = {Path(name): b"mine" for name in ("wake.sdds", "cavity7.filter.sdds", "ring.lte")}
    for path, content in mine.items():
        path.write_bytes(content)
    assert main([*EXPORT, "--overwrite"]) == 2
    assert "ring.lte would be replaced" in capsys.readouterr().err
    assert contents() == mine | {Path("tiny.toml"): TINY.encode()}
    Path("ring.lte").unlink()
    assert main(EXPORT) == main([*EXPORT, "--overwrite"]) == 0
    # An export of version 0.1 has no list of its files.
    Path(".export.json.derived").unlink()
    assert main([*EXPORT, "--overwrite"]) == 0
    assert Path("wake.sdds").read_bytes() == Path("cavity7.filter.sdds").read_bytes() == b"mine"
    Path("run.ele").write_text("edited")
    assert main([*EXPORT, "--overwrite"]) == 2
    Path(".export.json.derived").unlink()
    os.utime("run.ele", (time.time() + 60,) * 2)
    assert main([*EXPORT, "--overwrite"]) == 2
    assert Path("run.ele").read_text() == "edited"
