import json
from dataclasses import replace
from pathlib import Path

import pytest
from search_machines import small_machine

from ringloop.systems import Corners, Spectrum, Study, StudyError, load_study, save_study
from ringloop.systems.cli.arguments import main

CORNERS = '\n[corners]\ncurrents = ["100 mA"]\ngain = "60%"\n'


@pytest.fixture(autouse=True)
def _with_a_study(tmp_path, monkeypatch):
    """Its beam is Robinson unstable below about kp = 0.4."""
    monkeypatch.chdir(tmp_path)
    save_study(small_machine(0.6, 2e4, 0.2, sample_time=1e-7), "ring.toml")


def append(text):
    Path("ring.toml").write_text(Path("ring.toml").read_text() + text)


def test_a_scan_prints_words_and_handy_units(capsys):
    grid = ["detuning=20 kHz,20.0001 kHz", "loop_phase=10 deg", "--workers", "0", "--quiet"]
    assert main(["scan", "ring.toml", *grid, "--what", "margins"]) == 0
    header, first, second = capsys.readouterr().out.splitlines()[1:4]
    assert "main min |1 + L|" in header
    assert "modulus_margin" not in header
    assert first.split()[:3] == ["20", "kHz", "10°"]
    assert second.split()[:2] == ["20.0001", "kHz"]


def test_corners_are_read_and_saved():
    append(CORNERS + 'phase_deg = 5\ndelay = "20 ns"\n')
    study = load_study("ring.toml")
    assert study.corners == Corners([0.1], 0.6, 5, 20e-9)
    for number, corners in enumerate([study.corners, Corners(), Corners((), together=True)]):
        save_study(replace(study, corners=corners), f"{number}.toml")
        assert load_study(f"{number}.toml").corners == corners


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gain = 10", "corners.*0.1 for ±10%"),
        ('currents = ["1 V"]', "currents"),
        ("phase = 10", "phase_deg"),
        ("delay = 20", "more than a turn"),
    ],
)
def test_bad_corners(line, message):
    append(f"\n[corners]\n{line}\n")
    with pytest.raises(StudyError, match=message):
        load_study("ring.toml")


@pytest.mark.slow
def test_check_fails_at_a_corner_until_tune_has_mended_it(capsys):
    assert main(["check", "ring.toml", "--no-report"]) == 0
    append(CORNERS)
    capsys.readouterr()
    assert main(["check", "ring.toml", "--json", "--out", "checked"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert found["verdict"] == found["corners"]["verdict"] == "unstable"
    assert "gain × 0.4, mode 0 grows" in found["reason"]
    assert "Over the corners" in Path("checked/report.html").read_text(encoding="utf-8")

    tune = ["tune", "ring.toml", "--free", "kp", "--evaluations", "4", "--quiet", "--out", "tuned.toml"]
    assert main([*tune, "--phase-drift", "5", "--growth-rate", "-20"]) == 0
    assert load_study("tuned.toml").corners == Corners([0.1], 0.6, 5)
    assert main(["check", "tuned.toml", "--no-report"]) == 0


@pytest.mark.slow
def test_tune_minimises_the_jitter_of_the_study(capsys):
    tune = ["tune", "ring.toml", "--free", "kp", "--evaluations", "3", "--quiet", "--out", "tuned.toml"]
    assert main([*tune, "--minimize", "jitter"]) == 2
    assert "[noise]" in capsys.readouterr().err
    sources = {"main_generator_phase": Spectrum([10, 3e4], [1e-12, 1e-12])}
    save_study(Study(load_study("ring.toml").machine, sources=sources), "ring.toml", overwrite=True)
    assert main([*tune, "--minimize", "jitter"]) == 0
    assert "rms arrival time" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments",
    [
        ["tune", "ring.toml", "--out", "b.toml", "--currents", "25,50 mA"],
        ["scan", "ring.toml", "current=25,50 mA"],
        ["scan", "ring.toml", "current=25:50 mA:3"],
        ["tune", "ring.toml", "--out", "b.toml", "--free", "current=25:50 mA"],
    ],
)
def test_a_bare_number_among_units_is_asked_about(arguments, capsys):
    assert main(arguments) == 2
    assert "Did you mean 25 mA?" in capsys.readouterr().err


def test_a_bare_number_that_fits_as_si_is_taken_so_with_a_warning(capsys):
    assert main(["scan", "ring.toml", "current=0,0.025,50 mA", "--what", "margins", "--workers", "0"]) == 0
    assert "0.025 has no unit, so it is in SI units" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        '[stations.main.damper]\ndamping_time = "1 ms"\nmode = 1e20',
        '[[events]]\ntype = "Kick"\nturn = 1\nmode = 1e20\namplitude = "1 ps"',
    ],
)
def test_a_whole_number_beyond_all_reason_is_bad_input(text, capsys):
    append(text)
    assert main(["check", "ring.toml", "--no-report"]) == 2
    assert "mode is 1e+20, which is too large" in capsys.readouterr().err


def test_messages_have_the_syntax_of_the_command_line(capsys):
    assert main(["tune", "ring.toml", "--out", "b.toml", "--free", "energy"]) == 2
    assert "--free energy=low:high" in capsys.readouterr().err
    Path("sweep.txt").write_text("".join(f"{k} 1 2\n" for k in range(30)))
    assert main(["fit", "ring.toml", "sweep.txt"]) == 2
    assert "Give --units MHz,dB,deg" in capsys.readouterr().err
    # A file that the study names takes its options from the study.
    append('[[impedances]]\ntype = "ImpedanceTable"\nfile = "sweep.txt"')
    assert main(["fit", "ring.toml", "sweep.txt"]) == 2
    assert 'units=["GHz", "Ohm"]' in capsys.readouterr().err


def test_tuning_in_place_keeps_an_edit_made_meanwhile(monkeypatch, capsys):
    from ringloop.systems.design.tuning import tune as module

    def edit_and_tune(*arguments, tune=module.tune, **options):
        append("# mine\n")
        return tune(*arguments, **options)

    monkeypatch.setattr(module, "tune", edit_and_tune)
    options = ["--free", "kp", "--evaluations", "3", "--quiet", "--overwrite"]
    assert main(["tune", "ring.toml", "--out", "ring.toml", *options]) == 2
    assert "ring-new.toml" in capsys.readouterr().err
    assert Path("ring.toml").read_text().endswith("# mine\n")
    assert load_study("ring-new.toml").machine.ring == load_study("ring.toml").machine.ring
