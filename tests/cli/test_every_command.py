"""Every command, by the installed program and outside the checkout. CI runs this in each kind of install."""

import re
import shutil
import subprocess
import sysconfig

import pytest
from manual import tutorial_study, write_sweep

SMALL = "--turns 200 --particles 50"
COMMANDS = {
    "init petra4 --out petra.toml": "petra.toml",
    "check ring.toml --json --out checked": "checked/report.html",
    "scan ring.toml comb_gain=4,8 --workers 1 --out scanned": "scanned/scan.nc",
    "tune ring.toml --out tuned.toml": "tuned.toml",
    f"export tuned.toml --to elegant {SMALL} --out exported": "exported/cavity1.rotation.sdds",
    "fit ring.toml sweep.s2p --station main --out fitted.toml --plot fit.png": "fit.png",
    f"run tuned.toml {SMALL} --no-grow-damp --out tracked": "tracked/run.nc",
    f"run tuned.toml {SMALL} --turns 300 --no-grow-damp --out tracked --resume": "tracked/report.html",
}
"""Each with a file that it writes."""


@pytest.mark.slow
def test_every_command_runs(tmp_path):
    def ringloop(command):
        program = shutil.which("ringloop", path=sysconfig.get_path("scripts"))
        done = subprocess.run([program, *command.split()], cwd=tmp_path, capture_output=True, check=False)
        errors = done.stderr.decode(errors="replace")
        assert done.returncode == 0, f"ringloop {command}\n{errors}"
        assert not re.search("deprecat|Traceback", errors), errors
        return done.stdout.decode(errors="replace")

    offered = re.findall(r"^    (\w+)  ", ringloop("--help"), re.MULTILINE)
    assert set(offered) == {command.split()[0] for command in COMMANDS}
    (tmp_path / "ring.toml").write_text(tutorial_study(), encoding="utf-8")
    write_sweep(tmp_path / "ring.toml", tmp_path / "sweep.s2p", "main")
    for command, written in COMMANDS.items():
        ringloop(command)
        assert (tmp_path / written).stat().st_size > 0
