import json
import math
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from search_machines import QUIET, critical_gain, small_machine
from small_machines import BUCKET, regulated

from ringloop.blocks import FIR, PID, Block, Gain, RingloopWarning
from ringloop.systems import parameter, scan
from ringloop.systems.design.scans import file as scan_file
from ringloop.systems.design.scans.scan import load_scan
from ringloop.systems.machine.description import describe

GRID = {"kp": [1, 2, 3]}
VERSION_1 = Path(__file__).parents[2] / "data" / "scan-v1.jsonl"
calls, troubles = [], {}


@pytest.fixture(autouse=True)
def _fresh():
    calls.clear()
    troubles.clear()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "new folder" / "scan.jsonl"


def measure(machine, scale=1):
    (kp,) = parameter(machine, "kp").values()
    if kp in troubles:
        raise troubles.pop(kp)
    calls.append(kp)
    return {
        "third": scale * kp / 3,
        "odd": [math.inf, math.nan],
        "z": complex(kp, math.inf),
        "text": 'a"\n<b>',
    }


def run(file, grid=GRID, machine=None, what=measure, **options):
    return scan(machine or small_machine(), grid, what, file=file, **QUIET, **options)


def test_an_interrupted_scan_resumes(file):
    troubles[3] = KeyboardInterrupt()
    with pytest.warns(RingloopWarning, match="interrupted after 2 of 3.*resume"):
        partial = run(file)
    assert partial.attrs["status"] == "interrupted"
    assert partial.status.values.tolist() == ["done", "done", "pending"]
    xr.testing.assert_identical(load_scan(file), partial)
    resumed = run(file, {"kp": np.array([1.0, 2, 3])})
    assert calls == [1, 2, 3]
    xr.testing.assert_identical(resumed, run(None))


def test_a_failed_point_is_stored_and_tried_again(file):
    troubles[2] = MemoryError("no room")
    with pytest.warns(RingloopWarning, match="1 of 3 points failed"):
        run(file)
    assert load_scan(file).reason.values.tolist() == ["", "MemoryError: no room", ""]
    assert (run(file).status == "done").all()
    assert calls == [1, 3, 2]


def test_a_file_cut_anywhere_resumes(file):
    whole, data = run(file), file.read_bytes()
    header = data.index(b"\n")
    for size in [0, 9, header, header + 1, header + 5, header + 40, len(data) - 30, len(data) - 1]:
        file.write_bytes(data[:size])
        calls.clear()
        xr.testing.assert_identical(run(file), whole)
        xr.testing.assert_identical(load_scan(file), whole)
        assert len(calls) == 3 - max((data[:size] + data[size : size + 1]).count(b"\n") - 1, 0)


def test_a_damaged_point_is_done_again(file):
    whole = run(file)
    file.write_bytes(file.read_bytes().replace(b"0.666", b"0.777") + b"\0" * 20)
    xr.testing.assert_identical(run(file), whole)
    assert calls == [1, 2, 3, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"machine": small_machine(detuning=5)}, "another machine: .*detuning"),
        ({"grid": {"kp": [1, 2, 4]}}, "another grid"),
        ({"grid": {"current": [1, 2, 3]}}, "another grid"),
        ({"what": "margins"}, "another quantity"),
        ({"scale": 2}, "other options"),
    ],
)
def test_the_file_of_another_scan_is_refused_and_kept(file, change, message):
    run(file)
    before = file.read_bytes()
    with pytest.raises(FileExistsError, match=message):
        run(file, **change)
    assert file.read_bytes() == before
    xr.testing.assert_identical(run(file, overwrite=True, **change), load_scan(file))


def test_changed_code_is_refused(file):
    def machine_with(factor):
        @dataclass(frozen=True)
        class Mine(Block):
            kp: float

            def equivalent(self):
                return Gain(factor * self.kp)

        return small_machine(controller=Mine(1))

    run(file, machine=machine_with(1))
    run(file, machine=machine_with(1))
    with pytest.raises(FileExistsError, match="other code.*Mine.equivalent"):
        run(file, machine=machine_with(2))
    run(file, what=lambda machine: 1, overwrite=True)
    with pytest.raises(FileExistsError, match="other code"):
        run(file, what=lambda machine: 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"my notes\n", "not the file of a scan"),
        (b"[1]\n", "not the file of a scan"),
        (pickle.dumps({"format": "ringloop scan"}), "not the file of a scan"),
        (b'{"format": "ringloop scan", "version": 2}\n', "version 2"),
        (b'{"format": "ringloop scan", "version": 1}\n', "damaged"),
    ],
)
def test_any_other_file_is_refused_and_kept(tmp_path, content, message):
    (file := tmp_path / "other").write_bytes(content)
    with pytest.raises(FileExistsError, match=message):
        run(file)
    with pytest.raises(ValueError, match=message):
        load_scan(file)
    assert file.read_bytes() == content


def test_a_full_disk_loses_no_result(file, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(scan_file, "append", full)
    with pytest.warns(RingloopWarning, match="No space left"):
        assert (run(file).status == "done").all()


def test_version_1_is_read():
    with pytest.warns(RingloopWarning, match="other beam models"):
        result = load_scan(VERSION_1)
    assert result.region.values.tolist() == [["failed", "stable"], ["failed", "loop unstable"]]
    assert result.gain_margin.sel(kp=1, current=0.05, station="main") == pytest.approx(critical_gain())
    assert result.max_growth_rate.units == "1/s"


@pytest.mark.filterwarnings("ignore:scan. 2 of 4 points failed")
def test_a_file_of_earlier_beam_models_is_kept_and_all_its_points_are_done_again(tmp_path):
    (file := tmp_path / "scan.jsonl").write_bytes(VERSION_1.read_bytes())
    grid = {"kp": [1, 9], "current": [-1, 0.05]}
    with pytest.warns(RingloopWarning, match="every point is done again.*scan-earlier.jsonl"):
        resumed = run(file, grid, what="stability")
    xr.testing.assert_identical(resumed, run(None, grid, what="stability"))
    assert (tmp_path / "scan-earlier.jsonl").read_bytes() == VERSION_1.read_bytes()
    assert file.read_bytes().count(b"\n") == 1 + 4
    assert not scan_file.has_earlier_models(scan_file.read(file)[0])


@pytest.mark.parametrize(
    ("what", "changes", "is_earlier"),
    [
        ("stability", {}, True),
        ("margins", {}, False),
        ("margins", {"tuner": PID(0, 1e3)}, True),
        ("margins", {"controller": PID(0, 1e3).discretize(6 * BUCKET)}, True),
        ("margins", {"controller": FIR([1, 1], 6 * BUCKET)}, True),
    ],
)
def test_of_the_second_beam_models_only_the_margins_of_plain_stations_stand(what, changes, is_earlier):
    header = {"what": what, "machine": describe(regulated(**changes)), "code": {scan_file.MODELS_KEY: "2"}}
    assert scan_file.has_earlier_models(header) == is_earlier


def test_margins_of_an_earlier_version_resume(file):
    whole = run(file, what="margins")
    header, first, *_ = file.read_text().splitlines(keepends=True)
    file.write_text(earlier := json.dumps(json.loads(header) | {"code": {}}) + "\n" + first)
    xr.testing.assert_identical(run(file, what="margins"), whole)
    assert file.read_text().startswith(earlier)
    assert file.read_text().count("\n") == 1 + 3


def test_overwriting_waits_for_a_point_that_succeeds(file):
    run(file)
    before = file.read_bytes()
    with pytest.warns(RingloopWarning) as heard:
        run(file, what="modes", model="pont", overwrite=True)
    assert "still holds what it held" in str(heard[0].message)
    assert file.read_bytes() == before
    with pytest.warns(RingloopWarning, match="1 of 2 points failed"):
        replaced = run(file, {"current": [-1, 0.1]}, overwrite=True)
    xr.testing.assert_identical(load_scan(file), replaced)
