"""Vector sums, klystrons and the other plants in study files, the report and the export to elegant."""

from dataclasses import replace

import pytest
from built_plants import every_plant, klystron
from pytest import approx

from ringloop.blocks import Generator
from ringloop.systems import (
    check,
    load_study,
    operating_point,
    save_study,
    split_station,
    with_parameters,
    write_elegant,
)
from ringloop.systems.reports.report import make_report

PLANTS = every_plant()
STUDY = """
[ring]
energy = "3 GeV"
circumference = "268.8 m"
harmonic_number = 448
momentum_compaction = 8.9e-4
energy_loss = "1 MeV"
damping_time = "3.1 ms"
energy_spread = 8e-4

[fill]
bunches = 448
current = "250 mA"

[stations.main]
harmonic = 1
voltage = "3 MV"
phase = "synchronous"
controller = 3
generator = { curve = { file = "klystron.csv" } }
"""


@pytest.mark.parametrize("name", [*PLANTS, "split"])
def test_a_saved_plant_reads_back_as_it_was(name, tmp_path):
    machine = PLANTS.get(name) or split_station(PLANTS["klystron"], "main", {"one": 1, "rest": 3})
    save_study(machine, tmp_path / "study.toml")
    assert load_study(tmp_path / "study.toml").machine == machine


def test_a_study_has_counts_optimal_detunings_and_a_curve_in_a_file(tmp_path):
    (tmp_path / "klystron.csv").write_text(
        "Pin (W),Pout (MW),phase (deg)\n1,0.05,0\n2,0.1,1\n16,0.7,5\n40,1,20\n"
    )
    one = 'shunt_impedance = "4.95 MOhm", q0 = 29500, coupling = 3.5, detuning = "optimal"'
    mode = '{ frequency = "400 Hz", q = 50, lorentz = "2 Hz/MV^2" }'
    members = (
        f'{{ {one}, count = 3 }}, {{ type = "TunedCavity", cavity = {{ {one} }}, mechanical = [{mode}] }}'
    )
    (path := tmp_path / "study.toml").write_text(
        f'{STUDY}cavity = {{ type = "VectorSum", cavities = [{members}] }}'
    )
    machine = load_study(path).machine
    station, point = machine.stations["main"], operating_point(machine)["main"]
    assert [cavity.detuning for cavity in station.cavities] == approx([point.optimal_detuning] * 4)
    assert station.cavity.cavities[3].mechanical[0].lorentz == approx(2e-12, abs=1e-20)
    assert station.power_limit == approx(1e6, rel=1e-3)


@pytest.mark.parametrize(
    ("cavity", "message"),
    [
        ('{ type = "VectorSum", cavities = { q0 = 1 } }', "cavities: give a list"),
        ('{ type = "VectorSum", cavities = [3] }', r"cavities\[1\]: give a cavity's table"),
        ('{ type = "VectorSum", cavities = [{ q0 = 1e4, count = 1e9 }] }', "more than the limit"),
        ('{ type = "PID", kp = 1 }', "unknown type 'PID'"),
        (
            '{ type = "TravellingWaveCavity", length = "16 m", series_impedance = "27 kOhm" }',
            "series_impedance",
        ),
    ],
)
def test_a_wrong_plant_is_named(cavity, message, tmp_path):
    (path := tmp_path / "study.toml").write_text(f"{STUDY}cavity = {cavity}")
    with pytest.raises(ValueError, match=message):
        load_study(path)


@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("vector sum", "VectorSum"),
        ("klystron", "GainCurve"),
        ("coupled", "CoupledCavities"),
        ("passband", "MultimodeCavity"),
        ("line", "TravellingWaveCavity"),
    ],
)
def test_the_export_to_elegant_refuses_each_by_name(name, word, tmp_path):
    with pytest.raises(ValueError, match=word):
        write_elegant(PLANTS[name], tmp_path / "out", turns=10, particles=1)


@pytest.mark.slow
def test_the_report_shows_a_klystron_on_several_cavities():
    machine = every_plant(train=13)["mechanical"]
    generator = Generator(machine.stations["main"].cavity.loaded_impedance, curve=klystron(0.6))
    machine = replace(machine, stations=[replace(machine.stations["main"], generator=generator)])
    report = make_report(check(with_parameters(machine, {"main.kp": 1})))
    assert report.failures == {} and "curve-1-main.png" in report.plots
    assert "main.cavity2" in report.page and "Margins at the working point" in report.page
