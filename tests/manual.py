"""Follows a page of the manual as a reader would: its Python, its commands and its pieces of a study.

| Fence | What is done with it |
|---|---|
| python | Run as it is |
| py | Run with fewer turns, particles, points and designs |
| sh | ringloop's commands and elegant are run, as small. The set-up of an environment is left to .ci/run |
| powershell | Nothing here: each line must be in the forge's workflow, which has a job on Windows |
| toml | Put into the tutorial's ring.toml, which must then load and have an equilibrium |
| text | Nothing: it is output |
"""

import contextlib
import inspect
import io
import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from made_up_sweeps import noisy

import ringloop.systems
from ringloop.systems import equilibrium, load_study, with_parameters
from ringloop.systems.cli import main

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]

SET_UP = {
    r"python3 -m venv \.venv|\. \.venv/bin/activate|pytest -n 2": 'bash -c "$test_command"',
    r'pip install -e "\.\[(test|docs|dev)\]"': 'pip install --quiet -e ".[dev]"',
    r"pip install (\.|PATH_TO_RINGLOOP)": '--no-deps "git+file://$PWD"',
    r"mkdocs build -f docs/site/mkdocs\.yml": "mkdocs build -f docs/site/mkdocs.yml",
    r"micromamba install -c conda-forge elegant": "--channel conda-forge elegant",
}
"""Commands that cannot run inside a test, each with the piece of .ci/run that does their work."""

FILES = {
    "homs.csv": "f [MHz],R [kOhm],Q\n680.2,1.5,300\n1530.7,0.8,900\n",
    "wakes/total.dat": "".join(f"{t:.3f} {20 * np.exp(-t / 0.005):.6g}\n" for t in np.arange(0, 0.1, 0.001)),
    "reference.csv": "Offset (Hz),L (dBc/Hz)\n1,-70\n1e3,-125\n1e6,-150\n",
}
"""What the pages take a reader to have."""

SMALL = {"turns": 200, "particles": 50, "evaluations": 6, "workers": 0}
DESIGNS_FOR_CORNERS = 30
"""The first few designs are guesses at the nominal machine, which a corner may fail."""


def blocks(text):
    """(language, code) of each fenced block, however it is indented or fenced."""
    found = re.findall(r"^([ >]*)(`{3,}|~{3,})(.*)\n((?:.*\n)*?)\1\2", text, re.MULTILINE)
    return [(tag.strip(), re.sub(rf"(?m)^{indent}", "", code)) for indent, _, tag, code in found]


def blocks_of(page):
    return blocks(page.read_text(encoding="utf-8"))


def commands(code):
    """The words of each command, without comments, a launcher or the environment's path."""
    parts = [part for line in code.replace("\\\n", " ").splitlines() for part in line.split(" && ")]
    parts = [re.sub(r"^(\.venv/bin/|srun |mpiexec -n \d+ )", "", part) for part in parts]
    return [words for part in parts if (words := shlex.split(part, comments=True))]


def never_run(text):
    """The blocks and commands of a page that neither a test nor .ci/run would run."""
    ci, left = (ROOT / ".ci" / "run").read_text(encoding="utf-8"), []
    done_in_ci = [pattern.replace('"', "") for pattern, piece in SET_UP.items() if piece in ci]
    for language, code in blocks(text):
        if language == "sh":
            lines = [" ".join(w) for w in commands(code) if w[0] not in ("ringloop", "elegant", "cd")]
            left += [line for line in lines if not any(re.fullmatch(p, line) for p in done_in_ci)]
        elif language == "powershell":
            workflow = (ROOT / ".github" / "workflows" / "ci.yml").read_text(encoding="utf-8")
            left += [line for line in code.splitlines() if line not in workflow]
        elif language not in ("python", "py", "toml", "text"):
            left.append(code)
    return left


def run_ringloop(arguments):
    """The exit status, the output and the error output of one command."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = main(arguments)
    return status, out.getvalue(), err.getvalue()


class Reader:
    """Works through one page in the current folder, beside the tutorial's ring.toml."""

    def __init__(self, page):
        self.page, self.names, self.cuts_sizes = page, {"__name__": "__main__"}, False

    def python(self, code):
        exec(compile(code, self.page.name, "exec"), self.names)

    def py(self, code):
        self.cuts_sizes = True
        self.python(code)
        self.cuts_sizes = False

    def toml(self, code):
        study, piece = tomllib.loads(tutorial_study()), tomllib.loads(code)
        if {"ring", "fill", "stations"} <= piece.keys():
            study = piece
        else:
            for name, keys in piece.pop("stations", {}).items():
                study["stations"].setdefault(name, {}).update(keys)
            study["ring"] |= piece.pop("ring", {})
            study |= piece
        Path("ring.toml").write_text(tomlkit.dumps(study), encoding="utf-8")
        assert np.isfinite(equilibrium(load_study("ring.toml").machine).bunch_length).all()

    def sh(self, code):
        folder = Path.cwd()
        for program, *arguments in commands(code):
            if program == "cd":
                folder /= arguments[0]
            elif program == "elegant":
                if shutil.which(program) is None:
                    pytest.skip("elegant is not on the PATH")
                subprocess.run([program, *arguments], cwd=folder, check=True, capture_output=True)
            elif program == "ringloop":
                with contextlib.chdir(folder):
                    self._ringloop(arguments)

    def _ringloop(self, arguments):
        command = arguments[0]
        if "mine.toml" in arguments[:2] and not Path("mine.toml").exists():
            shutil.copy("ring.toml", "mine.toml")
        if command == "fit":
            write_sweep(*arguments[1:3], station=arguments[arguments.index("--station") + 1])
        if command == "scan":
            arguments = [re.sub(r"(=.*:.*):\d+$", r"\1:2", word) for word in arguments]
        sizes = {"run": ("turns", "particles"), "tune": ("evaluations",), "scan": ("workers",)}
        sizes = sizes.get("run" if command == "export" else command, ())
        status, out, err = run_ringloop([*arguments, *(f"--{key}={SMALL[key]}" for key in sizes)])
        is_a_verdict = command == "check" and status == 1 and "Verdict: " in out
        assert status == 0 or is_a_verdict, f"ringloop {shlex.join(arguments)}\n{out}{err}"

    def follow(self, monkeypatch):
        """Run every block. Those marked `python` have their own test, and run only for the sake of a `py`."""
        for name, text in (FILES | {"ring.toml": tutorial_study()}).items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text, encoding="utf-8")
        for name in ("track", "grow_damp", "scan", "stability_map", "tune", "tolerances"):
            monkeypatch.setattr(ringloop.systems, name, self._cut(getattr(ringloop.systems, name)))
        # Drawing is most of a small command's time, and the tutorial's test and the reports' cover it.
        monkeypatch.setattr("ringloop.systems.reports.report._Part.add", lambda *_: None)
        found = blocks_of(self.page)
        last = max((n for n, (language, _) in enumerate(found) if language == "py"), default=0)
        for number, (language, code) in enumerate(found):
            if language not in ("text", "powershell") and (language != "python" or number < last):
                getattr(self, language)(code)

    def _cut(self, function):
        signature, name = inspect.signature(function), function.__name__
        always = {"tune": {"evaluations": SMALL["evaluations"]}, "tolerances": {"precision": 0.5}}

        def small(*arguments, **options):
            if not self.cuts_sizes:
                return function(*arguments, **options)
            options |= always.get(name, {})
            if "corners" in options:
                options["evaluations"] = DESIGNS_FOR_CORNERS
            call = signature.bind(*arguments, **options)
            for given in (call.arguments, call.arguments.get("options", {})):
                given |= {key: min(given[key], SMALL[key]) for key in ("turns", "particles") if key in given}
            if "grid" in call.arguments:
                call.arguments["grid"] = {k: [v[0], v[-1]] for k, v in call.arguments["grid"].items()}
            here = name in ("scan", "stability_map", "tune", "tolerances") and "executor" not in options
            return function(*call.args, **call.kwargs | ({"workers": 0} if here else {}))

        return small


def tutorial_study():
    return "".join(code for language, code in blocks_of(TUTORIAL) if language == "toml")


def write_sweep(study, path, station):
    """A Touchstone file of the station's open loop, built with its phase 3° off the design."""
    built = with_parameters(load_study(study).machine, {f"{station}.loop_phase": 0.05}).stations[station]
    offset = np.linspace(-1e6, 1e6, 8001)
    values = noisy(built.loop(sampled=True).response(offset), np.random.default_rng(0))
    zero = np.zeros_like(offset)
    rows = np.c_[built.carrier + offset, zero, zero, values.real, values.imag, zero, zero, zero, zero]
    np.savetxt(path, rows, header="Hz S RI R 50")
