"""A changed study is written in the user's own text."""

import difflib
import random
import re
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
from tiny_study import TINY

from ringloop.blocks import PID, Delay, Resonator
from ringloop.systems import Fill, Kick, Station, StudyError, load_study, parameters, with_parameters
from ringloop.systems.studies.editing import save_edited
from ringloop.systems.studies.settings import open_study, preset_text

SAMPLE = Path(__file__).parents[1] / "data" / "study-v1.toml"
PETRA = preset_text("petra4")


def new_lines(before, path):
    lines = difflib.ndiff(before.splitlines(), path.read_text(encoding="utf-8").splitlines())
    return [" ".join(line[2:].split()) for line in lines if line[0] == "+"]


def numbers_of(machine):
    return {name: value for name, value in parameters(machine).items() if value is not None}


def test_an_unchanged_study_keeps_every_byte(tmp_path):
    (source := tmp_path / "a.toml").write_bytes(SAMPLE.read_text("utf-8").replace("\n", "\r\n").encode())
    save_edited(load_study(source), source, tmp_path / "b.toml")
    assert (tmp_path / "b.toml").read_bytes() == source.read_bytes()


@pytest.mark.parametrize(
    ("preset", "settings", "expected"),
    [
        (
            "petra4",
            ["harmonic.comb_gain=3.5"],
            ['{ type = "Comb", gain = 3.5, alpha = "31/32", period = "1 turn" },'],
        ),
        ("petra4", ["main.detuning=-9e3"], ['detuning = "-9 kHz" # resonance minus carrier; or "optimal"']),
        ("petra4", ["current=0.1"], ['current = "100 mA" # in all bunches together']),
        ("petra4", ["seed=3"], ["seed = 3"]),
    ],
)
def test_only_the_changed_values_change(tmp_path, preset, settings, expected):
    study = open_study(preset, settings)
    save_edited(study, preset, path := tmp_path / "b.toml")
    assert new_lines(preset_text(preset), path) == expected
    assert load_study(path) == study


def test_words_that_the_change_would_move_become_numbers(tmp_path):
    study = open_study("maxiv", ["harmonic.shunt_impedance=9 MOhm"])
    save_edited(study, "maxiv", path := tmp_path / "b.toml")
    lines = new_lines(preset_text("maxiv"), path)
    assert [line.split()[0] for line in lines] == ["phase", "shunt_impedance"]
    assert lines[0].endswith('# was phase = "synchronous"')
    # The main cavity's detuning would move only with the phase, so it stays a word.
    assert 'detuning = "optimal"' in path.read_text("utf-8")
    assert lines[1] == 'shunt_impedance = "3 MOhm"'
    assert load_study(path) == study


def test_files_are_found_from_the_new_place(tmp_path):
    (old := tmp_path / "old" / "data").mkdir(parents=True)
    (old / "fill.csv").write_text("bucket,I [mA]\n" + "".join(f"{2 * k},{1 + k % 7}\n" for k in range(50)))
    (old / "homs.csv").write_text("f [GHz],Rs [kOhm],Q\n1.2,5,100\n0.9,2,50\n")
    text = PETRA.replace("bunches = 1920", "file = 'data/fill.csv'  # measured")
    text += '[[impedances]]\ntype = "Resonator"\nfile = "data/homs.csv"\n'
    (source := old.parent / "a.toml").write_text(text)
    machine = with_parameters(load_study(source).machine, {"current": 0.123})
    save_edited(machine, source, path := tmp_path / "new" / "deep" / "b.toml")
    assert new_lines(text, path) == [
        "file = '../../old/data/fill.csv' # measured",
        'current = "123 mA" # in all bunches together',
        'file = "../../old/data/homs.csv"',
    ]
    assert load_study(path).machine.fill.currents == pytest.approx(machine.fill.currents, rel=1e-14)


def test_changes_of_form(tmp_path):
    study = load_study(SAMPLE)
    machine, stations = study.machine, dict(study.machine.stations)
    stations["main"] = replace(
        stations["main"], controller=PID(2) * Delay(1e-6), tuner=None, generator=None, anti_windup=0
    )
    stations["extra"] = Station.ideal("extra", 4 * machine.ring.rf_frequency, 1e5, 1)
    del stations["buncher"]
    changed = replace(
        machine,
        stations=stations,
        fill=Fill([0] * 100 + [1e-3] * 200 + [0] * 100),
        impedances=[Resonator(1e9, 1e3, 10)],
        feedback=None,
    )
    study = replace(study, machine=changed, events=(Kick(1, 2, 1e-12),), title="new")
    save_edited(study, SAMPLE, path := tmp_path / "b.toml")
    assert load_study(path) == study
    assert path.read_text("utf-8").startswith(SAMPLE.read_text("utf-8").partition("\n")[0])


@pytest.mark.filterwarnings("error:.*written anew", "ignore:(?!.*written anew)")
@pytest.mark.parametrize("source", [str(SAMPLE), "petra4", "maxiv"], ids=["sample", "petra4", "maxiv"])
@pytest.mark.parametrize("seeds", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_any_changed_numbers_read_back_equal_in_about_as_many_lines(tmp_path, source, seeds):
    study = open_study(source)
    text = SAMPLE.read_text("utf-8") if source == str(SAMPLE) else preset_text(source)
    numbers = {name: v for name, v in parameters(study.machine).items() if isinstance(v, float | complex)}
    for seed in range(seeds):
        draw = random.Random(seed)
        names = draw.sample(sorted(numbers), 3)
        changes = {name: numbers[name] * draw.uniform(0.999, 1) + (not numbers[name]) / 1e9 for name in names}
        changed = replace(study, machine=with_parameters(study.machine, changes))
        save_edited(changed, source, path := tmp_path / "b.toml", overwrite=True)
        back = load_study(path)
        # "optimal" stays where it moves by rounding alone, as it does with the coupling.
        assert numbers_of(back.machine) == pytest.approx(numbers_of(changed.machine), rel=1e-12, abs=0), (
            changes
        )
        assert replace(back, machine=changed.machine) == changed
        # Three numbers, and the words and other spellings that follow from them.
        assert len(new_lines(text, path)) <= 16, changes
        assert all(line in path.read_text("utf-8") for line in text.splitlines() if line.startswith("#"))


def test_nothing_is_lost_when_it_cannot_be_written(tmp_path):
    shutil.copy(SAMPLE, path := tmp_path / "a.toml")
    study = load_study(path)
    with pytest.raises(FileExistsError):
        save_edited(study, path, path)
    main = study.machine.stations["main"]
    with pytest.raises(StudyError, match="not a built-in block"):
        save_edited(
            replace(study.machine, stations=[replace(main, controller=main.loop())]), path, path, True
        )
    assert path.read_bytes() == SAMPLE.read_bytes()


RING = SAMPLE.read_text("utf-8").partition("[fill]")[0] + '[fill]\nbunches = 400\ncurrent = "300 mA"\n'
SET_POINT = ["harmonic = 1", 'voltage = "2 MV"', 'phase = "synchronous"']
CAVITY = ['r_over_q = "100 Ohm"', "q0 = 30000", "loaded_q = 7500", "count = 3", 'detuning = "optimal"']
BLOCKS = [['type = "Delay"', 'time = "1 us"'], ['type = "PID"', 'kp = { magnitude = 2, phase = "5 deg" }']]
SERIES = "series = [" + ", ".join("{ " + ", ".join(block) + " }" for block in BLOCKS) + "]"
LAYOUTS = {
    "dotted": [
        "[stations]",
        *(f"main.{k}" for k in SET_POINT),
        *(f"main.cavity.{k}" for k in CAVITY),
        f"main.controller.{SERIES}",
    ],
    "braces": [
        "[stations]",
        f"main = {{ {', '.join(SET_POINT)}, cavity = {{ {', '.join(CAVITY)} }}, controller.{SERIES} }}",
    ],
    "out of order": [
        *("[stations.main.cavity]", *CAVITY, "[run]", "seed = 1", "[stations.main]", *SET_POINT),
        *(line for block in BLOCKS for line in ("[[stations.main.controller.series]]", *block)),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "changes",
    [{"kp": 1 + 2j, "ki": 1e3, "delay": 1.1e-6}, {"loop_phase": 0.1, "coupling": 2.7, "sample_time": 8e-9}],
)
def test_every_way_of_writing_toml_can_be_changed(tmp_path, layout, changes):
    (source := tmp_path / "a.toml").write_text(text := RING + "\n".join(LAYOUTS[layout]) + "\n", "utf-8")
    machine = with_parameters(load_study(source).machine, changes)
    save_edited(machine, source, path := tmp_path / "b.toml")
    assert load_study(path).machine == machine
    assert len(new_lines(text, path)) <= 6
    assert 'phase = "synchronous"' in path.read_text("utf-8")


def edited(tmp_path, text, change):
    """The lines that are new in `text` after a change of its machine, which the new file must give."""
    (source := tmp_path / "a.toml").write_text(text)
    machine = load_study(source).machine
    machine = change(machine) if callable(change) else with_parameters(machine, change)
    with warnings.catch_warnings(action="error"):
        save_edited(machine, source, path := tmp_path / "b.toml")
    back = load_study(path).machine
    assert numbers_of(back) == pytest.approx(numbers_of(machine), rel=1e-12, abs=0)
    assert back.fill.currents == pytest.approx(machine.fill.currents, rel=1e-14, abs=0)
    assert set(re.findall(r"# c\d", text)) == set(re.findall(r"# c\d", path.read_text()))
    return new_lines(text, path)


def test_tables_for_a_gap_stay_a_word_while_it_gives_them(tmp_path):
    text = TINY.replace("bunches = 16", "bunches = 12\nspacing = 2")
    text = text.replace("\n[run]", 'gap_feedforward = "voltage" # c1\n\n[run]')
    (line,) = edited(tmp_path, text, {"kp": 3.1})
    assert "kp = 3.1" in line
    (tmp_path / "b.toml").unlink()
    assert '] # was gap_feedforward = "voltage" # c1' in edited(tmp_path, text, {"current": 0.05})


TRAINS = """trains = [ # c1
  { start = 0, bunches = 4, spacing = 2, bunch_current = "3 mA" }, # c2
  { start = 12, bunches = 4, spacing = 2, bunch_current = "7 mA" }, # c3
]
camshaft = { bucket = 26, current = "4 mA" } # c4"""


@pytest.mark.parametrize("current", [0.07, 0.2, 0.0123456789])
def test_trains_stay_when_the_current_changes(tmp_path, current):
    lines = edited(tmp_path, TINY.replace("bunches = 16", TRAINS), {"current": current})
    assert [line.split()[0] for line in lines] == ["camshaft", "current", "cavity"]


OWN_CAVITY = re.sub("cavity = .*\n", "", TINY) + "[stations.main.cavity] # c0\n"
OWN_CAVITY += "".join(f"{line} # c{k}\n" for k, line in enumerate(CAVITY, 1))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"coupling": 4}, ["loaded_q = 6000 # c3"]),
        ({"coupling": 2.75}, ["loaded_q = 8000 # c3"]),
        ({"q0": 60000, "shunt_impedance": 18e6}, ["q0 = 60000 # c2", "loaded_q = 15000 # c3"]),
        ({"detuning": -5e3}, ['detuning = "-5 kHz" # c5 # was detuning = "optimal"']),
    ],
)
def test_a_cavity_stays_in_its_own_terms(tmp_path, change, expected):
    assert edited(tmp_path, OWN_CAVITY, change) == expected


def test_no_change_of_a_cavity_loses_a_comment(tmp_path):
    draw = random.Random(0)
    for k in range(8):
        (folder := tmp_path / str(k)).mkdir()
        usual = {"q0": 3e4, "coupling": 3, "shunt_impedance": 9e6}
        edited(folder, OWN_CAVITY, {name: value * draw.uniform(0.5, 2) for name, value in usual.items()})


def test_a_time_in_samples_is_counted_anew(tmp_path):
    lines = edited(tmp_path, TINY, {"sample_time": 4e-9})
    assert lines[0] == 'sample_time = "2 buckets"'
    assert 'time = "50 samples"' in lines[1]


def test_a_new_impedance_leaves_the_files_and_comments_of_the_others(tmp_path):
    (tmp_path / "homs.csv").write_text("f [GHz],Rs [kOhm],Q\n1.2,5,100\n0.9,2,50\n")
    text = TINY + '[[impedances]] # c1\ntype = "Resonator"\nfile = "homs.csv" # c2\n'
    new = Resonator(2e9, 1e3, 10)
    lines = edited(tmp_path, text, lambda machine: replace(machine, impedances=[new, *machine.impedances]))
    assert [line for line in lines if "frequency" in line] == ['frequency = "2 GHz"']


def test_a_wire_is_changed_where_the_user_has_it(tmp_path):
    def change(machine):
        own = machine.stations["own"]
        (wire,) = (wire for wire in own.custom.connections if wire.gain == -1)
        diagram = own.custom.copy().rewire([wire], [wire._replace(gain=-2)])
        return replace(machine, stations={**machine.stations, "own": replace(own, custom=diagram)})

    lines = edited(tmp_path, SAMPLE.read_text("utf-8").replace("µ", "u"), change)
    assert lines == ['{ from = "cavity", to = "loop", gain = -2 },']


def test_a_word_stays_where_it_gives_the_changed_value(tmp_path):
    (source := tmp_path / "a.toml").write_text(TINY)
    save_edited(open_study(str(source), ["current=0.05", "detuning=optimal"]), source, tmp_path / "b.toml")
    assert new_lines(TINY, tmp_path / "b.toml") == ['current = "50 mA"']


@pytest.mark.filterwarnings("error:.*written anew")
@pytest.mark.parametrize("seed", range(6))
def test_members_of_lists_come_and_go(tmp_path, seed):
    def changed(members, new):
        kept = [member for member in members if draw.random() < 0.6]
        for member in new[: draw.randint(not kept, len(new))]:
            kept.insert(draw.randint(0, len(kept)), member)
        return kept

    study, draw = load_study(SAMPLE), random.Random(seed)
    machine, main = study.machine, study.machine.stations["main"]
    paths = changed(main.controller.blocks, [PID(0, 1e3), Delay(2e-6) * 3])
    stations = {**machine.stations, "main": replace(main, controller=type(main.controller)(tuple(paths)))}
    impedances = changed(machine.impedances, [Resonator(1e9, 1e3, 10), Resonator(2e9, 5e3, 30)])
    machine = replace(machine, stations=stations, impedances=impedances)
    study = replace(
        study, machine=machine, events=changed(study.events, [Kick(1, 2, 1e-12), Kick(5, 0, 1e-12)])
    )
    save_edited(study, SAMPLE, tmp_path / "b.toml")
    assert load_study(tmp_path / "b.toml") == study
