"""Noise in a study file, and its budget in `check` and the report."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
from tiny_study import TINY

from ringloop.systems import (
    SpectralLine,
    Spectrum,
    StudyError,
    check,
    load_run,
    load_study,
    noise_budget,
    save_edited,
    save_study,
    with_parameters,
)
from ringloop.systems.cli.arguments import main

NOISE = """
[noise]
band = ["10 Hz", "100 kHz"]

[noise.sources]
reference_phase = [{ file = "reference.csv" }, { frequency = "50 Hz", level = "-80 dBc" }]
main_pickup_phase = { frequency = ["1 Hz", "1 MHz"], level = -140 }
main_detuning = { frequency = [10, 100, 1000], density = [1, 1, 0] }
main_generator_amplitude = { frequency = "300 Hz", amplitude = "0.1 %", phase = "90 deg" }
"""


@pytest.fixture(autouse=True)
def _study_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "reference.csv").write_text("Offset (Hz),L (dBc/Hz)\n1,-70\n1e3,-120\n1e6,-150\n")
    write(NOISE)


def write(noise):
    generator = "generator = { am_to_pm = 14 }\n\n[run]"
    Path("ring.toml").write_text(TINY.replace("\n[run]", generator) + noise, encoding="utf-8")


def test_a_study_has_its_sources_and_keeps_them_when_saved_or_edited():
    study = load_study("ring.toml")
    assert study.band == (10, 1e5) and not study.tracks_sources
    assert study.machine.stations["main"].generator.am_to_pm == 14
    assert study.sources["reference_phase"][1] == SpectralLine.from_dbc(50, -80)
    assert study.sources["main_pickup_phase"] == (Spectrum.from_dbc([1, 1e6], -140),)
    assert study.sources["main_generator_amplitude"] == (SpectralLine(300, 1e-3, math.pi / 2),)
    for wanted in (study, replace(study, band=(0, math.inf), tracks_sources=True)):
        save_study(wanted, "saved.toml", overwrite=True)
        assert load_study("saved.toml") == wanted
    changed = replace(study, machine=with_parameters(study.machine, {"main.am_to_pm": 3}))
    save_edited(changed, "ring.toml", "elsewhere/ring.toml")
    assert load_study("elsewhere/ring.toml") == changed


def test_check_gives_the_budget_of_a_stable_machine_alone(capsys):
    study = load_study("ring.toml")
    assert main(["check", "ring.toml", "--json", "--no-report"]) == 0
    noise, budget = (
        json.loads(capsys.readouterr().out)["noise"],
        noise_budget(study.machine, study.sources, study.band),
    )
    assert noise["arrival_time"] == pytest.approx(budget.total_arrival_time.item(), rel=1e-6, abs=0)
    energy = budget.energy.sel(source="main_detuning").item()
    assert noise["sources"]["main_detuning"]["energy"] == pytest.approx(energy, rel=1e-6, abs=0)
    unstable = check(with_parameters(study.machine, {"main.kp": 200}), study.sources)
    assert unstable.budget is None and "stable" in unstable.failures["the noise budget"]


@pytest.mark.slow
def test_a_run_is_driven_if_the_study_says_so_and_its_report_has_the_budget(capsys):
    write(NOISE.replace("[noise]", "[noise]\ntrack = true"))
    assert main(["run", "ring.toml", "--out", "run", "--quiet", "--no-grow-damp"]) == 0
    assert "Jitter from noise" in capsys.readouterr().out
    assert "main_detuning" in load_run("run").attrs["sources"]
    assert "Jitter of the arrival time" in Path("run/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reference = { frequency = 50, amplitude = 1 }", "sources.reference: .* 'reference_phase'"),
        ('main_detuning = { frequency = 50, amplitude = "1 deg" }', "main_detuning.amplitude: .* Hz"),
        ("main_detuning = { frequency = [1, 2], level = -90 }", "dBc is for a phase"),
        ("kick = { frequency = [1, 2] }", "give density or level"),
        ('kick = { frequency = [1, 2], density = [1, "x"] }', r"density\[2\]: give a number"),
        ('kick = { file = "missing.csv" }', "kick.file"),
        ("kick = 3", "give a table"),
        ("", "give one or more"),
    ],
)
def test_a_mistake_names_its_key(line, message):
    write(f"[noise.sources]\n{line}\n")
    with pytest.raises(StudyError, match=message):
        load_study("ring.toml")
