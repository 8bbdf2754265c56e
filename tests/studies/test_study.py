import cmath
import math
import re
from pathlib import Path

import numpy as np
import pytest

from ringloop.blocks import FIR, PID, Cavity, Comb, Delay, Generator, Resonator, RingloopWarning
from ringloop.systems import Fill, equilibrium, load_study, operating_point, petra4
from ringloop.systems.studies import presets
from ringloop.systems.studies.place import StudyError
from ringloop.systems.studies.settings import open_study, preset_text
from ringloop.systems.studies.study import Run
from ringloop.systems.tracking.events import Kick, Ramp, Trip

SAMPLE = Path(__file__).parents[1] / "data" / "study-v1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")
PETRA = preset_text("petra4")


@pytest.fixture
def load(tmp_path):
    def load(text, *changes):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
        return load_study(tmp_path / "mine.toml")

    return load


def test_version_1_gives_its_numbers():
    study = load_study(SAMPLE)
    machine, main = study.machine, study.machine.stations["main"]
    assert machine.ring.revolution_period == pytest.approx(0.8e-6)
    assert machine.ring.energy_spread == 1e-3
    assert machine.fill.buckets[[0, 1, 39, 40, -1]].tolist() == [0, 2, 78, 100, 378]
    assert machine.fill.bunch_currents == pytest.approx(2e-3)
    assert (main.cavity.shunt_impedance, main.cavity.coupling) == (12e6, 3)
    assert sum(point.voltage.real for point in operating_point(machine).values()) == pytest.approx(600e3)
    point = operating_point(machine)["main"]
    assert cmath.phase(point.generator_current / point.voltage) == pytest.approx(0, abs=1e-9)
    assert main.generator == Generator(3e6, math.radians(-10), 3e6, 2)
    expected = PID(2j) * Delay(1e-6) + Comb(3 + 1j, 15 / 16, 0.8e-6, 80e-9)
    assert main.controller.response([-3e5, 1e4]) == pytest.approx(expected.response([-3e5, 1e4]))
    assert (main.tuner, main.anti_windup) == (PID(0, 50), 0.25)
    assert machine.stations["third harmonic"].cavity == Cavity(
        3 * machine.ring.rf_frequency, 2.5e6, 2e4, 0, 4e5
    )
    assert [station.kind for station in machine.stations.values()] == ["active", "passive", "ideal", "active"]
    assert machine.stations["own"].impedance().response(0) == pytest.approx(1e6 / 3)
    assert machine.impedances[0] == Resonator(1.1e9, 4e3, 200)
    assert machine.impedances[1].wake.tolist() == [2e12, 1e12, 0]
    assert machine.impedances[2].impedance(5e9) == pytest.approx(25 + 50j)
    assert machine.feedback == FIR([1e12, -1e12], machine.ring.revolution_period)
    assert study.events == (Ramp(1000, "main.voltage", 2.5e6, 500), Kick(10, -1, 1e-12), Trip(3000, "main"))
    assert study.run == Run(4000, 1000, 7, precision="double")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load_study(tmp_path / "s.toml") == load_study(SAMPLE)


@pytest.mark.parametrize(
    "name, function, arguments",
    [
        ("petra4", "petra4", {}),
        ("petra4-timing", "petra4", {"mode": "timing"}),
        ("maxiv", "maxiv", {}),
        ("lhc", "lhc", {}),
    ],
)
def test_the_commented_studies_are_the_presets(load, name, function, arguments):
    study = load(preset_text(name))
    assert study.machine == getattr(presets, function)(**arguments)
    assert study == open_study(name)


def test_the_commented_examples_work(load, tmp_path):
    (tmp_path / "wake.csv").write_text("time [ps],wake [V/pC]\n0,2\n10,0\n")
    study = load(re.sub(r"(?m)^# (?=\[|\w+ = (?!2 ))", "", PETRA))
    assert len(study.machine.impedances) == 2
    assert study.machine.stations["main"].generator.limit == 1
    assert study.events[0].value == 3


def test_optimal_detuning_is_the_presets(load):
    study = load(PETRA, '"-8.928 kHz"', '"optimal"', 'detuning = "46.64 kHz"', 'detuning = "Optimal"')
    assert study.machine == petra4(detuning="optimal")


def test_a_synchronous_main_phase_beside_a_flat_harmonic_is_flat(load):
    main = load(PETRA, 'phase = "flat"', 'phase = "synchronous"').machine.stations["main"]
    assert main.phase == pytest.approx(0.93896, abs=1e-5)
    with pytest.warns(RingloopWarning, match="53.799 deg"):
        load(PETRA, 'phase = "flat"', 'phase = "50 deg"')


def test_a_superconducting_cavity_needs_only_r_over_q_and_loaded_q(load):
    study = load(TEXT, "q0 = 30000, loaded_q = 7500", "loaded_q = 2e5")
    cavity, point = study.machine.stations["main"].cavity, operating_point(study.machine)["main"]
    assert (cavity.loaded_q, cavity.loaded_impedance) == pytest.approx((2e5, 4 * 100 * 2e5))
    assert point.generator_power == pytest.approx(point.beam_power + point.reflected_power, rel=1e-5)


def test_passive_cavities_reach_their_voltages_together(load):
    head = TEXT[: TEXT.index("[fill]")] + '[fill]\nbunches = 400\ncurrent = "300 mA"\n'
    head += '[stations.main]\nkind = "ideal"\nharmonic = 1\nvoltage = "2 MV"\nphase = "synchronous"\n'
    passive = '[stations.{}]\nkind = "passive"\nharmonic = 3\nvoltage = "{} kV"\n'
    passive += 'cavity = {{ r_over_q = "100 Ohm", loaded_q = 2e4 }}\n'
    state = equilibrium(load(head + passive.format("a", 300) + passive.format("b", 200)).machine)
    assert [abs(state.stations[name].voltage) for name in "ab"] == pytest.approx([3e5, 2e5], rel=1e-5)


def test_files_lie_beside_the_study(load, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "fill.csv").write_text("bucket;current [mA]\n0;1,5\n7;2,5\n")
    (tmp_path / "data" / "z.txt").write_text("0 0 0\n1 2 3\n")
    (tmp_path / "data" / "homs.csv").write_text("f [GHz],Rs [kOhm],Q\n1.2,5,100\n0.9,2,50\n")
    monkeypatch.chdir(tmp_path / "data")
    text = re.sub(r"bunches = 1920\ncurrent = .*", "file = 'data\\\\fill.csv'", PETRA)
    text += '[[impedances]]\ntype = "resonator"\nfile = "data/homs.csv"\nscale = 2\n'
    text += '[[impedances]]\ntype = "impedance_table"\nfile = "data/z.txt"\n'
    with pytest.raises(StudyError, match=r"impedances\[2\]\.file: .*z\.txt.*units="):
        load(text)
    machine = load(text + 'units = ["GHz", "kOhm"]').machine
    assert machine.fill.currents[[0, 7]] == pytest.approx([1.5e-3, 2.5e-3])
    assert machine.impedances[:2] == (Resonator(0.9e9, 4e3, 50), Resonator(1.2e9, 1e4, 100))
    assert machine.impedances[2].impedance(1e9) == 2e3 + 3e3j
    fill, modes, table = load_study(tmp_path / "mine.toml").readings
    assert fill.content.endswith("0.0015 to 0.0025 A each, and 0.004 A in all.")
    assert "9e+08 Hz, 4000 Ohm, Q 50" in modes.content
    assert (Path(table.path).name, table.columns[2]) == ("z.txt", "column 3: imaginary part")


def test_listed_fills(load):
    currents = np.zeros(400)
    currents[[3, 9]] = 1e-3, 3e-3
    assert load(TEXT, TRAINS, 'buckets = [9, 3]\ncurrents = ["3 mA", "1 mA"]').machine.fill == Fill(currents)
    assert load(TEXT, TRAINS, f"currents = {currents.tolist()}").machine.fill == Fill(currents)
    assert load(TEXT, TRAINS, 'buckets = [3, 9]\ncurrent = "4 mA"').machine.fill.currents[9] == 2e-3


TRAINS = 'bunches = 160\nspacing = 2\ntrains = 4\ncurrent = "320 mA"'
CAMSHAFT = 'camshaft = { bucket = 300, current = "4 mA" }\n'


@pytest.mark.parametrize(
    ("keys", "milliamperes"),
    [
        (CAMSHAFT + 'bunches = 3\nspacing = 2\ncurrent = "10 mA"', {0: 2, 2: 2, 4: 2, 300: 4}),
        (
            CAMSHAFT + 'current = "7 mA"\ntrains = [{ bunches = 2 }, { start = 9 }]',
            {0: 1, 1: 1, 9: 1, 300: 4},
        ),
        (
            'trains = [{ start = 5, bunches = 2, spacing = 3, current = "2 mA", repeat = 2, every = 10 },\n'
            '{ start = 399, bunches = 2, bunch_current = "3 mA" }]',
            {0: 3, 5: 1, 8: 1, 15: 1, 18: 1, 399: 3},
        ),
    ],
)
def test_trains_and_a_camshaft(load, keys, milliamperes):
    fill = load(TEXT, TRAINS, keys).machine.fill
    assert fill.buckets.tolist() == [*milliamperes]
    assert 1e3 * fill.bunch_currents == pytest.approx([*milliamperes.values()])


def test_the_synchronous_phase_below_transition_is_on_the_rising_slope(load):
    above, below = (load(TEXT, "2e-4", value).machine.stations["main"].phase for value in ("2e-4", "-2e-4"))
    assert above > 0
    assert below == -above


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"81.6 MOhm"', "81.6", r"main\.cavity: a shunt_impedance of 81.6 Ohm .* do not fit"),
        ('shunt_impedance = "36', 'r_over_q = "36', r"harmonic\.cavity: .* do not fit"),
        ('"12.62 ms"', "12.62", r"ring\.damping_time: 12.62 s does not fit"),
        ('"4.2 MeV"', "4.2", r"ring\.damping_time: .*energy_loss of 4.2 eV"),
        ('"2304 m"', "2.304", "circumference of 2.304 m"),
        ("3.33e-5", "3.33", "momentum_compaction: 3.33 is above 1"),
        ('"200 mA"', "200", "fill: a current of 200 A"),
        ('"46.64 kHz"\n', "46.64\n", r"cavity\.detuning: 46.64 Hz is nothing"),
        ('voltage = "flat"', "voltage = 2.2", r"harmonic\.voltage: 2.2 V is nothing"),
        (
            "[run]",
            '[[impedances]]\ntype = "Resonator"\nfrequency = 1.2\nr_over_q = 5\nq = 9\n[run]',
            "at 1.2 Hz",
        ),
    ],
)
def test_a_number_that_lacks_its_unit_is_warned_of(load, old, new, message):
    with pytest.warns(RingloopWarning) as caught:
        load(PETRA, old, new)
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("loss", ["0.6005 MeV/turn", "600.5 keV per turn", "600.5 kV / rev"])
def test_a_loss_may_be_per_turn(load, loss):
    assert load(TEXT, '"600 keV"', f'"{loss}"').machine.ring.energy_loss == 600.5e3


def test_counts_may_end_in_k_or_m():
    assert open_study("maxiv", ["turns=1M", "particles=2.5k"]).run.turns == 10**6
    assert open_study("maxiv", ["particles=2.5k"]).run.particles == 2500


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("energy_loss", "enrgy_loss", r"ring\.enrgy_loss: unknown key\. Did you mean 'energy_loss'"),
        ("loaded_q = 7500", "QL = 7500", r"cavity\.QL: unknown key\. Did you mean 'loaded_q'"),
        ("loaded_q = 7500", "beta = 3", r"Did you mean 'coupling'"),
        ("loaded_q = 7500", "Q_ext = 1e4", r"Give coupling, which is q0 over the external Q"),
        ("energy_loss", "U0", r"Did you mean 'energy_loss'"),
        ('"500 MHz"', "499.654", r"ring\.rf_frequency: 499.654 Hz .*MHz"),
        ('"500 MHz"', "499654", r"ring\.rf_frequency: 499654 Hz .*MHz"),
        ("trains = 4", "trains = 4\n" + CAMSHAFT, r"fill\.camshaft\[1\]\.bucket: give an empty bucket"),
        (TRAINS, "current = 1\ntrains = [{ bunches = 9 }, { start = 8 }]", r"trains\[2\]: bucket 8 is in an"),
        (TRAINS, "current = 1\ntrains = [{ current = 1 }, { start = 8 }]", r"trains\[2\]: some trains"),
        (TRAINS, "current = 1\ntrains = [{ bunches = 201, spacing = 2 }]", r"trains\[1\]: this does not fit"),
        (TRAINS, "current = 1\ntrains = [{ bunches = 9, repeat = 2 }]", r"every: .* 9 or more"),
        ("[fill]", "[Fill]", r"Fill: unknown key\. Did you mean 'fill'"),
        ('damping_time = "8 ms"', "", r"ring\.damping_time: this key is missing"),
        ('"8 ms"', "8 ms", r"line 11: .*in quotes"),
        ('"8 ms"', "“8 ms”", r"line 11: .*plain quotes"),
        ("2e-4", "0,0002", r"line 9: .*decimal point"),
        ("seed = 7", "seed = 7\nseed = 8", r"given twice"),
        ('"8 ms"', '"8 kV"', r"ring\.damping_time: the unit 'kV' does not fit"),
        ("2e-4", "nan", r"momentum_compaction: nan is not a finite"),
        ("2e-4", "true", r"momentum_compaction: True is not a quantity"),
        ("2e-4", '''"__import__('os').getcwd()"''', r"momentum_compaction: .* is not one number"),
        ("version = 1", "version = 2", r"version: this ringloop reads version 1"),
        ("spacing = 2\ntrains = 4", "", r"fill\.bunches: .*spacing"),
        ("trains = 4", "trains = 3", r"fill\.trains: it must divide"),
        ('"Comb"', '"Combe"', r"controller\.parallel\[2\]\.type: unknown type 'Combe'\. Did you mean 'Comb'"),
        ('"15/16"', "1", r"controller\.parallel\[2\]: Comb: alpha is 1"),
        ("parallel = [", "paralel = [", r"main\.controller: .*Did you mean 'parallel'"),
        ('"optimal"', '"optimum"', r"cavity\.detuning: .*Did you mean 'optimal'"),
        ('"400 kHz"', '"optimal"', r"'third harmonic'\.cavity\.detuning: .*active station"),
        (', detuning = "400 kHz"', "", r"either its voltage or its cavity's detuning"),
        ('kind = "passive"', "", r"\.voltage: this key is missing.*passive"),
        ('kind = "passive"', 'kind = "pasive"', r"Did you mean 'passive'"),
        ("loaded_q = 7500", "loaded_q = 7500, coupling = 5", r"main\.cavity: q0 / \(1 \+ coupling\) is 5000"),
        ("loaded_q = 7500, ", "", r"main\.cavity: .*Give coupling or loaded_q"),
        ("q0 = 30000", "q0 = -3", r"main\.cavity: Cavity: q0 is -3"),
        ('"2.4 MV"', "2.4", r"main\.voltage: 2\.4 V is too low"),
        ('"-10 deg"', "-10", r'generator\.phase: .*write "-10 deg"'),
        ('"2 A"', '"2 kV"', r"generator\.limit: the unit 'kV' does not fit"),
        ('"1 GHz"', '"1.1 GHz"', r"'buncher': its frequency.* is no harmonic"),
        ('to = "loop"', 'to = "lop"', r"wires\[2\]\.to: .*Did you mean 'loop'"),
        ('{ from = "cavity", to = "voltage" },', "", r"nothing is wired to 'voltage'"),
        ('loop_at = "loop"', 'loop_at = "lop"', r"stations\.own: .*Did you mean 'loop'"),
        ('"main.voltage"', '"main.votlage"', r"events\[1\]: .*Did you mean 'main.voltage'"),
        ('"2.5 MV"', '"2.5 kHz"', r"events\[1\]: the unit 'kHz' does not fit"),
        ('station = "main"', 'station = "mian"', r"events\[3\]: .*Did you mean 'main'"),
        ("particles = 1e3", "particles = 2.5", r"run\.particles: 2\.5 is not a whole number"),
        ("[feedback]", "[[feedback]]", r"feedback: a list of blocks"),
        ('"1 µs"', "1", r"\.time: 1 s is longer than the limit"),
        ("= 400", "= 4_000_000_000", r"harmonic_number: .*limit of 1000000"),
        ('cutoff = "1 MHz"', "cutoff = 1e6, order = 1e9", r"order: .*limit of 64"),
        ("[2, ", "[" + "2, " * 2000, r"limit of 2000"),
        ("[2, ", "[" + "{series=[" * 40 + "2" + "]}" * 40 + ", ", r"nested blocks .*limit of 32"),
        ("[2, ", "[" + "[" * 5000 + "]" * 5000 + ", ", r"nested too deeply"),
        ("[run]", "[" + "a." * 100_000 + "a]", r"nested too deeply"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_says_where_it_is(load, old, new, message):
    with pytest.raises(StudyError, match=rf"mine\.toml.*{message}"):
        load(TEXT, old, new)


def test_only_a_tuner_may_have_a_delay_above_10_ms(load):
    study = load(TEXT, 'type = "PID", kp = 0, ki = "50 1/s"', 'type = "Delay", time = "50 ms"')
    assert study.machine.stations["main"].tuner == Delay(0.05)
    with pytest.raises(StudyError, match="limit of 0.01 s"):
        load(TEXT, '"1 µs"', '"50 ms"')


def test_a_huge_file_is_refused(load):
    with pytest.raises(ValueError, match="limit of 10 MB"):
        load(TEXT + "#" * 10_000_000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("value", ['""', "[]", "{}", "-1", "0", "1e308", "1e-320", "2020-01-01", "[[1]]"])
def test_any_value_under_any_key_loads_or_is_a_study_error(load, value):
    refused = 0
    for found in re.finditer(r'(?<=\w = )("[^"]*"|[-\d.e]+|\[[^\[\]{}\n]*\]|\{[^{}\n]*\})', TEXT):
        try:
            load(TEXT[: found.start()] + value + TEXT[found.end() :])
        except StudyError as error:
            refused += "mine.toml" in str(error)
    assert refused > 20


def test_settings_take_parameters_preset_arguments_and_the_run():
    study = open_study(
        "petra4", ["mode=timing", "comb_gain=3", "detuning=optimal", "run.turns=1e3", "seed=4"]
    )
    assert study.machine == petra4("timing", comb_gain=3, detuning="optimal")
    assert study.run == Run(1000, 10_000, 4, stride="auto")
    settings = ['harmonic.detuning="50 kHz"', "harmonic.kp=0.3+0.1j", "delay=100 samples", "loop_phase_deg=9"]
    main, harmonic = open_study("petra4", settings).machine.stations.values()
    assert (main.cavity.detuning, harmonic.cavity.detuning) == (-8928, 50e3)
    assert harmonic.controller.blocks[0] == PID(0.3 + 0.1j) * Delay(100 * main.sample_time)
    assert main.generator.phase == pytest.approx(math.radians(9))


def test_an_optimal_setting_follows_the_other_settings():
    machine = open_study("petra4", ["detuning=optimal", "current=100 mA"]).machine
    for name, point in operating_point(machine).items():
        assert machine.stations[name].cavity.detuning == pytest.approx(point.optimal_detuning, rel=1e-9)


@pytest.mark.parametrize(
    "source, setting, message",
    [
        ("petra", "kp=1", "Did you mean 'petra4'"),
        ("petra4", "comb_gian=1", "--set comb_gian: .*Did you mean 'comb_gain'"),
        ("petra4", "comb_gain", "KEY=VALUE"),
        ("petra4", "comb_gain=high", "--set comb_gain: "),
        ("petra4", "mode=timeing", "Did you mean 'timing'"),
        ("petra4", "harmonic.detuning=5 kV", "does not fit"),
        ("petra4", "turns=1m", 'give a count, such as 15000, "15k" or "1M"'),
        ("petra4", "turns=0", "turns is 0"),
    ],
)
def test_bad_settings(source, setting, message):
    with pytest.raises(StudyError, match=message):
        open_study(source, [setting])


@pytest.mark.filterwarnings("ignore:.*does not fit the rest")
@pytest.mark.parametrize(
    ("damping_time", "turns"),
    [("10 ms", 15_000), ("12.62 ms", 15_000), ("100 ms", 40_000), ("1e4 s", 10**6), ("1e308 s", 10**6)],
)
def test_the_default_run_is_long_enough_for_a_verdict(load, damping_time, turns):
    """A turn is 7.685 µs, so 0.3 s is 39 036 turns."""
    assert load(PETRA, "turns = 15000", "", "12.62 ms", damping_time).run.turns == turns
