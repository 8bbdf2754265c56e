"""A spectrum keeps its unit, and is converted for the input that it drives or refused."""

import math

import pint
import pytest
from tiny_study import TINY

from ringloop.blocks import RingloopWarning
from ringloop.systems import (
    SpectralLine,
    Spectrum,
    Study,
    StudyError,
    load_study,
    noise_budget,
    read_spectrum,
    save_study,
)

pytestmark = pytest.mark.filterwarnings("error::ringloop.blocks.RingloopWarning")
OMEGA = 2 * math.pi * 500e6


@pytest.fixture
def study_with(tmp_path):
    def load(name, unit, value, options=""):
        (tmp_path / "a.csv").write_text(f"f [Hz],Noise [{unit}]\n10,{value}\n1000,{value}\n")
        (tmp_path / "a.toml").write_text(TINY + f'[noise]\nsources.{name} = {{ file = "a.csv"{options} }}\n')
        return load_study(tmp_path / "a.toml")

    return load


def test_the_beam_follows_a_slow_timing_jitter_of_the_reference(study_with, tmp_path):
    study = study_with("reference_phase", "fs^2/Hz", 100)
    for sources in (study.sources, {"reference_phase": read_spectrum(tmp_path / "a.csv")}):
        jitter = noise_budget(study.machine, sources)["total_arrival_time"].item()
        assert jitter == pytest.approx(math.sqrt(100 * 990) * 1e-15, rel=0.01, abs=0)
    save_study(study, tmp_path / "b.toml")
    assert load_study(tmp_path / "b.toml") == study


def test_a_frequency_noise_is_the_rate_of_a_phase(study_with):
    (spectrum,) = study_with("main_generator_phase", "Hz^2/Hz", 4).sources["main_generator_phase"]
    assert spectrum([10, 100]) == pytest.approx([4e-2, 4e-4])


@pytest.mark.parametrize(
    ("name", "unit", "value"),
    [
        ("main_detuning", "dBc/Hz", -100),
        ("main_pickup_amplitude", "rad^2/Hz", 1e-9),
        ("reference_phase", "V/√Hz", 1e-6),
        ("kick", "1/Hz", 1e-9),
    ],
)
def test_another_unit_is_refused(study_with, name, unit, value):
    with pytest.raises(StudyError, match=f"sources.{name}: .*and that input is"):
        study_with(name, unit, value)


def test_a_scale_may_be_the_conversion(study_with):
    with pytest.warns(RingloopWarning, match="scale is taken to convert"):
        study = study_with("reference_phase", "V^2/Hz", 1e-12, ", scale = 3")
    assert study.sources["reference_phase"] == (Spectrum([10, 1000], 9 * 1e-12),)


def test_a_line_keeps_its_unit_too(study_with):
    machine = study_with("kick", "V^2/Hz", 1).machine
    line = SpectralLine(50, pint.Quantity(10, "fs"))
    (converted,) = Study(machine, sources={"reference_phase": line}).sources["reference_phase"]
    assert converted.amplitude == pytest.approx(OMEGA * 1e-14)
    with pytest.raises(ValueError, match="dBc"):
        noise_budget(machine, {"main_detuning": SpectralLine.from_dbc(50, -80)})
