import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from section_files import response_of_file

from ringloop.blocks import (
    FIR,
    PID,
    Comb,
    Conjugate,
    Delay,
    Generator,
    HighPass,
    LowPass,
    Notch,
    RingloopWarning,
    TransferFunction,
)
from ringloop.systems import petra4
from ringloop.systems.formats.coefficients import write_coefficients, write_rfmode_filter
from ringloop.systems.formats.tables.sdds import sdds_pages

DATA = Path(__file__).parent / "data"
FREQUENCIES = np.array([-3.3e6, -130e3, 1e3, 47e3])


def response(b, a, sample_time):
    x = np.exp(-2j * np.pi * FREQUENCIES * sample_time)
    return np.polyval(b[::-1], x) / np.polyval(a[::-1], x)


def rows_of(path):
    with path.open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def pages_of(path):
    return [(page.columns["numerator"], page.columns["denominator"]) for page in list(sdds_pages(path))]


@pytest.fixture(scope="module")
def station():
    return petra4().stations["harmonic"]


def test_csv_keeps_the_imaginary_part(tmp_path):
    controller = PID(1 + 2j, 1e4) * Delay(3e-8)
    rows = rows_of(write_coefficients(tmp_path / "c.csv", controller, 1e-8))
    b, a = ([complex(float(row[f"{x}_real"]), float(row[f"{x}_imag"])) for row in rows] for x in "ba")
    np.testing.assert_allclose(b, [0, 0, 0, 1 + 2j + 5e-5, -1 - 2j + 5e-5], atol=1e-14)
    np.testing.assert_allclose(a, [1, -1, 0, 0, 0], atol=1e-14)


@pytest.mark.parametrize(("name", "cell"), [('a,"b"\n<b>Ω', 'a,"b"\n<b>Ω'), ("=1+1", "'=1+1"), ("@x", "'@x")])
def test_names_stay_plain_text(tmp_path, station, name, cell):
    rows = rows_of(write_coefficients(tmp_path / "c.csv", replace(station, name=name)))
    assert {row["name"] for row in rows} == {cell}
    assert len(rows) == 125 + 960 + 1


def test_rfmode_pages_add_up_to_the_controller(tmp_path, station):
    pages = pages_of(write_rfmode_filter(tmp_path / "f.sdds", station))
    assert [len(b) for b, _ in pages] == [961, 961]
    total = sum(response(b, a, station.sample_time) for b, a in pages)
    np.testing.assert_allclose(total, station.controller.response(FREQUENCIES), rtol=1e-9)


def test_rfmode_takes_in_the_generator_and_joins_too_many_paths(tmp_path, station):
    generator = Generator(station.cavity.loaded_impedance / 2, bandwidth=1e6)
    controller = 1 + Delay(8e-8) + Delay(16e-8) + Comb(1, 0.5, 8e-7)
    changed = replace(station, controller=controller, generator=generator, sample_time=8e-9)
    ((b, a),) = pages_of(write_rfmode_filter(tmp_path / "f.sdds", changed))
    expected = (2 * LowPass(1e6) * controller).discretize(8e-9).response(FREQUENCIES)
    np.testing.assert_allclose(response(b, a, 8e-9), expected, rtol=1e-9)


def test_what_a_file_cannot_hold_is_refused_or_reported(tmp_path):
    path = tmp_path / "f.sdds"
    with pytest.raises(ValueError, match="complex coefficients"):
        write_rfmode_filter(path, PID(1j), 1e-8)
    with pytest.raises(ValueError, match="mirror part"):
        write_coefficients(path, Conjugate(), 1e-8)
    with pytest.raises(ValueError, match="Give sample_time"):
        write_coefficients(path, PID(1))
    assert not path.exists()
    with pytest.warns(RingloopWarning, match="Saturation is no linear filter"):
        write_rfmode_filter(path, PID(1, limit=5), 1e-8)


@pytest.mark.parametrize(
    ("write", "name"), [(write_coefficients, "v1.csv"), (write_rfmode_filter, "v1.sdds")]
)
def test_version_1_and_overwriting(tmp_path, write, name):
    (path := tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path, FIR([0.5], 1e-8))
    assert path.read_text() == "mine"
    assert write(path, FIR([0.5], 1e-8), overwrite=True).read_text() == (DATA / name).read_text()


NARROW = [
    LowPass(2e3, 4),
    Notch(1.2e3, 400) * Notch(2.4e3, 400),
    HighPass(5e3, 3) * Delay(8e-7) + Comb(8, 31 / 32, 7.68e-6) * LowPass(1e3, 2),
    1 + 0.1 * LowPass(300, 3),
]


@pytest.mark.parametrize("block", NARROW)
def test_poles_too_close_for_polynomials_are_never_written_in_silence(tmp_path, block):
    with pytest.warns(RingloopWarning, match="written in sections"):
        path = write_coefficients(tmp_path / "c.csv", block, 8e-9)
    frequency = np.array([0, 300, 1e3, 2e3, 5e3])
    expected = block.discretize(8e-9).response(frequency)
    np.testing.assert_allclose(response_of_file(path, frequency, 8e-9), expected, atol=1e-5)
    with pytest.raises(ValueError, match="Give sections=True"):
        write_coefficients(tmp_path / "d.csv", block, 8e-9, sections=False)
    assert not (tmp_path / "d.csv").exists()
    with pytest.warns(RingloopWarning, match="is not the filter"):
        write_rfmode_filter(tmp_path / "f.sdds", block, 8e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "block",
    [
        LowPass(2e3, 2),
        Notch(1.2e3, 400),
        LowPass(5e5, 4),
        PID(1, 1e4) * Delay(1e-6) + Comb(8, 31 / 32, 7.68e-6),
        PID(10, 1e5) * LowPass(5e5),
        PID(1, 1e4) * PID(1, 1e5),
        PID(1, 0, 1e-8),
        PID(0),
        (1 - Delay(2e-6)) * TransferFunction([5e5], [1, 0]),
        TransferFunction([1e5, 0], [1, 0, 1e12]),
    ],
)
def test_what_polynomials_hold_stays_version_1(tmp_path, block):
    assert {row["version"] for row in rows_of(write_coefficients(tmp_path / "c.csv", block, 8e-9))} == {"1"}
    write_rfmode_filter(tmp_path / "f.sdds", block, 8e-9)


def test_polynomials_that_are_slightly_off_stay_version_1_with_a_warning(tmp_path):
    with pytest.warns(RingloopWarning, match=r"is off by 0\.\d+%"):
        rows = rows_of(write_coefficients(tmp_path / "c.csv", LowPass(1e6, 8), 8e-9))
    assert [row["version"] for row in rows] == ["1"] * 9


def test_version_2(tmp_path):
    controller = PID(0.7j, 1e5) * Delay(3e-8) + Comb(8, 31 / 32, 1e-6)
    path = write_coefficients(tmp_path / "c.csv", controller, 1e-8, bits=12)
    assert path.read_text() == (DATA / "v2.csv").read_text()
    with pytest.raises(ValueError, match="integers need sections"):
        write_coefficients(tmp_path / "d.csv", controller, 1e-8, bits=12, sections=False)
