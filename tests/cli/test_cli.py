import io
import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from ringloop.systems import load_study, margins, petra4
from ringloop.systems.cli import commands
from ringloop.systems.cli.arguments import main
from ringloop.systems.reports.report import Report


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def listing():
    return sorted(path.name for path in Path().iterdir())


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from ringloop.systems.cli import main; main(['--help']); print('numpy' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "ringloop run petra4" in printed
    assert printed.endswith("False\n")


def test_init_writes_the_preset_and_keeps_an_edited_file(capsys):
    assert main(["init", "petra4-timing", "--out", "new/mine.toml"]) == 0
    assert load_study("new/mine.toml").machine == petra4("timing")
    assert main(["init", "petra4", "--out", "new/mine.toml"]) == 2
    assert "exists" in capsys.readouterr().err
    assert load_study("new/mine.toml").run.particles == 10_000
    assert main(["init", "petra4", "--out", "new/mine.toml", "--overwrite"]) == 0
    assert load_study("new/mine.toml").machine == petra4()


def test_check_gives_json_and_its_verdict_as_the_status(capsys):
    assert main(["check", "petra4", "--set", "comb_gain=3", "--json", "--no-report"]) == 1
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (found["version"], found["verdict"], found["stable"]) == (1, "unstable", False)
    # A separate solution of the Fokker-Planck equation gives mode 4 at 581 1/s, and elegant 576 1/s.
    assert found["modes"]["fastest"]["mode"] == 4
    assert found["modes"]["fastest"]["growth_rate"] == pytest.approx(581, rel=0.02)
    assert found["equilibrium"]["bunch_length"][0] == pytest.approx(10.85e-3 / 299_792_458, rel=0.01)
    loop = petra4(comb_gain=3).stations["harmonic"].loop(sampled=True)
    assert found["margins"]["harmonic"]["phase_deg"] == pytest.approx(margins(loop).phase_deg)
    assert main(["check", "petra4", "--no-report"]) == 0
    printed = capsys.readouterr().out
    assert "Verdict: stable" in printed
    assert "'harmonic' is close to instability" in printed
    assert "'main' is close" not in printed
    assert "Weakest point: the loop of 'harmonic' (thin)" in printed
    assert listing() == []


def test_an_ascii_terminal_gets_the_margins(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(content := io.BytesIO(), "ascii"))
    assert main(["check", "petra4", "--no-report"]) == 0
    assert b"x 2.76" in content.getvalue()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("", "usage"),
        ("chek petra4", "Did you mean 'check'"),
        ("run petra4 --turn 5", "Did you mean '--turns'"),
        ("run petra4 --turns 1.5", "1.5' is not a whole number"),
        ("run petra4 --particles 0", "particles is 0"),
        ("run petra4 --resume --overwrite", "not allowed"),
        ("init petra5", "Did you mean 'petra4'"),
        ("check missing.toml", "missing.toml: there is no such file"),
        ("check .", "is a folder"),
        ("check petra4 --set harmonic.kpp=1", "Did you mean 'harmonic.kp'"),
        ("check petra4 --set harmonic.detuning=50 kHz", "in quotes"),
        ("check petra4 --set alpha=1", "alpha is 1"),
        ("check petra4 --set delay=1", "limit"),
        ("scan petra4 kp", "KEY=VALUE"),
        ("scan petra4 kp=0:1", "FIRST:LAST:COUNT"),
        ("scan petra4 kp=0:1:1e9", "number of values"),
        ("scan petra4 kp=1j,2", "kp.angle"),
        ("scan petra4 kp=1 kp=2", "twice"),
        ("scan petra4 kp=1,1", "twice"),
        ("scan petra4 kp=1 --what mods", "Did you mean 'modes'"),
        ("tune petra4 --out t.toml --free kp=3", "LOW:HIGH"),
        ("tune petra4 --out t.toml --power 3kV", "--power: the unit 'kV'"),
        ("tune petra4 --out .", "exists"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(capsys, arguments, message):
    assert main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "Traceback" not in error
    assert listing() == []


def test_a_fault_is_not_taken_for_a_verdict(monkeypatch, capsys):
    monkeypatch.setattr(commands, "check", lambda *_: [][0])
    assert main(["check", "petra4"]) == 3
    assert "IndexError" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "function", "arguments"),
    [
        ("cli.commands", "check", "check maxiv --no-report"),
        ("design.check", "modes", "check maxiv --no-report"),
        ("design.scans.measures", "modes", "scan maxiv current=0.1 --workers 0 --quiet"),
    ],
)
def test_a_value_error_of_numpy_is_a_fault_too(module, function, arguments, monkeypatch, capsys):
    monkeypatch.setattr(f"ringloop.systems.{module}.{function}", lambda *_, **__: np.ones(2) + np.ones(3))
    assert main(arguments.split()) == 3
    assert "a fault in ringloop" in capsys.readouterr().err


def test_results_get_fresh_folders_and_are_kept(monkeypatch, capsys):
    monkeypatch.setattr(commands, "report_of", lambda result, *_: Report(result.verdict, {}, {}))
    assert [main(["check", "maxiv"]) for _ in range(2)] == [0, 0]
    assert listing() == ["ringloop-maxiv-check", "ringloop-maxiv-check-2"]
    (kept := Path("ringloop-maxiv-check/report.html")).write_text("mine")
    for command in ("check", "run"):
        assert main([command, "maxiv", "--out", str(kept.parent)]) == 2
        assert "--overwrite" in capsys.readouterr().err
    assert main(["run", "maxiv", "--out", str(kept.parent), "--resume"]) == 2
    assert main(["check", "maxiv", "--out", str(kept), "--overwrite"]) == 2
    assert kept.read_text() == "mine"
    assert main(["check", "maxiv", "--out", str(kept.parent), "--overwrite"]) == 0
    assert kept.read_text() == "stable"


def test_scan_writes_its_grid_and_resumes(capsys):
    import xarray as xr

    command = ["scan", "petra4", "--set", "comb_gain=0", "--what", "margins", "--workers", "0", "--quiet"]
    command += ["kp=1:2:2", "harmonic.detuning=46.64 kHz"]
    assert main(command) == 0
    result = xr.load_dataset("ringloop-petra4-scan/scan.nc")
    assert result["harmonic.detuning"].values.tolist() == [46_640]
    assert result.loop_stable.sel(station="harmonic").values.ravel().tolist() == [True, False]
    points = Path("ringloop-petra4-scan/points.log").read_bytes()
    assert main([*command, "--resume"]) == 0
    assert listing() == ["ringloop-petra4-scan"]
    assert Path("ringloop-petra4-scan/points.log").read_bytes() == points
    assert Path("ringloop-petra4-scan/scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_tune_writes_a_stable_study_or_nothing(capsys):
    command = ["tune", "petra4", "--set", "comb_gain=3", "--out", "t.toml", "--evaluations", "4", "--quiet"]
    assert main([*command, "--free", "comb_gain=1:3", "--modulus", "0.05"]) == 1
    assert listing() == []
    assert main([*command, "--free", "comb_gain=1:9", "--modulus", "0.05"]) == 0
    assert main(["check", "t.toml", "--no-report"]) == 0


def test_the_package_runs_as_a_module_and_knows_its_version():
    """The folders are linked as pyproject.toml installs them."""
    root = Path(__file__).parents[2]
    places = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))
    shutil.copytree(root / "systems/cli/top_level", "ringloop")
    for name in ("blocks", "systems"):
        Path("ringloop", name).symlink_to(root / name)
    version = places["project"]["version"]
    for arguments, printed in (
        (["-m", "ringloop", "--version"], f"ringloop {version}"),
        (["-c", "import ringloop; print(ringloop.__version__)"], version),
    ):
        assert subprocess.check_output([sys.executable, *arguments], text=True).strip() == printed
