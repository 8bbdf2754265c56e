import gzip

import numpy as np
import pytest
import skrf
from hypothesis import given
from hypothesis import strategies as st

from ringloop.blocks import RingloopWarning
from ringloop.systems import read_response
from ringloop.systems.formats.readings import collect_readings

CARRIER = 499.654e6
OFFSET = np.linspace(-1e6, 1e6, 61)
VALUES = 4 * np.exp(-2j * np.pi * OFFSET * 1.1e-6) / (1 + 1j * OFFSET / 3e5)
DECIBELS, DEGREES = 20 * np.log10(abs(VALUES)), np.angle(VALUES, deg=True)
FORMS = [
    (["Re", "Im"], [VALUES.real, VALUES.imag]),
    (["S21(REAL)", "S21(IMAG)"], [VALUES.real, VALUES.imag]),
    (["re:Trc1_S21", "im:Trc1_S21"], [VALUES.real, VALUES.imag]),
    (["ReS21", "ImS21"], [VALUES.real, VALUES.imag]),
    (["I", "Q"], [VALUES.real, VALUES.imag]),
    (["Re Z [kOhm]", "Im Z [Ohm]"], [VALUES.real / 1e3, VALUES.imag]),
    (["S21(DB)", "S21(DEG)"], [DECIBELS, DEGREES]),
    (["Gain [dB]", "Phase [°]"], [DECIBELS, DEGREES % 360]),
    (["mag_dB", "phase_rad"], [DECIBELS, np.unwrap(np.angle(VALUES))]),
    (["Magnitude", "Phase (degrees)"], [abs(VALUES), np.unwrap(DEGREES, period=360)]),
    (["|L|", "arg L"], [abs(VALUES), np.angle(VALUES)]),
    (["db:Trc1_S21", "ang:Trc1_S21"], [DECIBELS, DEGREES]),
    (["Amplitude [mV]", "Phase"], [1e3 * abs(VALUES), DEGREES]),
    (["Re.", "Im.", "Mg.", "Ph."], [VALUES.real, VALUES.imag, abs(VALUES), DEGREES]),
    (["response"], [VALUES]),
]
pytestmark = pytest.mark.filterwarnings("error::ringloop.blocks.RingloopWarning")


def written(path, labels, columns, separator=",", above=""):
    rows = [
        separator.join(repr(cell.item()).strip("()") for cell in row) for row in zip(*columns, strict=True)
    ]
    path.write_text(
        above + "\n".join([separator.join(labels)] * bool(labels) + rows) + "\n", encoding="utf-8"
    )
    return path


def assert_is_the_sweep(sweep, values=VALUES):
    np.testing.assert_allclose(sweep.frequency, OFFSET, atol=1e-5)
    np.testing.assert_allclose(sweep.values, values, rtol=1e-9)


@pytest.mark.parametrize(("labels", "columns"), FORMS, ids=[labels[0] for labels, _ in FORMS])
def test_each_form_of_table(tmp_path, labels, columns):
    path = written(tmp_path / "s.csv", ["Freq(MHz)", *labels], [(CARRIER + OFFSET) / 1e6, *columns])
    sweep = read_response(path, "499.654 MHz")
    assert_is_the_sweep(sweep)
    assert sweep.carrier == CARRIER


@given(st.sampled_from(FORMS[:10]), st.sampled_from(",;\t"), st.randoms(use_true_random=False))
def test_any_order_of_rows_and_columns_with_decoys(tmp_path_factory, form, separator, random):
    decoys = [("Phase error [deg]", 0 * OFFSET + 0.1), ("point", np.arange(OFFSET.size))]
    table = [("offset [kHz]", OFFSET / 1e3), *zip(*form, strict=True), *decoys]
    random.shuffle(table)
    rows = random.sample(range(OFFSET.size), OFFSET.size) if random.random() < 0.5 else slice(None, None, -1)
    labels, columns = [label for label, _ in table], [column[rows] for _, column in table]
    path = written(tmp_path_factory.mktemp("s") / "s.csv", labels, columns, separator, "! Loop of cavity 2\n")
    assert_is_the_sweep(read_response(path))


def test_a_header_in_two_comment_lines(tmp_path):
    above = "% POWER: 0.0 dB   POINTS: 61\n% FREQ      S11\n% GHz    Re.    Im.\n"
    path = written(tmp_path / "s.txt", [], [(CARRIER + OFFSET) / 1e9, VALUES.real, VALUES.imag], "   ", above)
    assert_is_the_sweep(read_response(path, CARRIER, parameter="s11"))
    with pytest.raises(ValueError, match="holds no 'S21'"):
        read_response(path, parameter="S21")


def test_a_table_with_no_header_needs_its_form(tmp_path):
    path = written(tmp_path / "s.txt", [], [OFFSET, DECIBELS, DEGREES, VALUES.real, -VALUES.imag], " ")
    assert_is_the_sweep(read_response(path, columns=[1, 2, 3], units="Hz dB deg"))
    assert_is_the_sweep(read_response(path, columns=[1, 4, 5], units=["Hz", "re", "im"], sign=-1))
    with pytest.raises(ValueError, match="does not say whether"):
        read_response(path, columns=[1, 2, 3], units="Hz")


def test_several_traces(tmp_path):
    labels = ["Freq(Hz)", "S11(DB)", "S11(DEG)", "S21(DB)", "S21(DEG)"]
    columns = [OFFSET, DECIBELS - 20, DEGREES, DECIBELS, DEGREES]
    path = written(tmp_path / "s.csv", labels, columns, above="!CSV A.01.01\nBEGIN CH1_DATA\n")
    path.write_text(path.read_text() + "END\n")
    assert_is_the_sweep(read_response(path, parameter="S11"), VALUES / 10)
    with pytest.warns(RingloopWarning, match="S21 is read, of S11, S21"), collect_readings() as readings:
        assert_is_the_sweep(read_response(path))
    assert "61 frequencies from -1000000 to 1000000 Hz" in readings[0].content


@pytest.mark.parametrize(
    ("labels", "columns", "message"),
    [
        (["f [Hz]", "gain", "phase [deg]"], [OFFSET, DECIBELS - 20, DEGREES], "If it is in dB"),
        (["f [Hz]", "gain [dB]", "phase"], [OFFSET, DECIBELS, DEGREES / 100], "states no unit"),
        (["f", "Re", "Im"], [OFFSET, VALUES.real, VALUES.imag], "states no unit"),
        (["f [Hz]", "gain [dB]"], [OFFSET, DECIBELS], "Save the phase too"),
        (["f [Hz]", "gain [dB]", "delay [ns]"], [OFFSET, DECIBELS, DEGREES], "which holds the phase"),
        (["f [Hz]", "mag [mU]", "phase [deg]"], [OFFSET, abs(VALUES), DEGREES], "is in mU"),
        (["f [Hz]", "Re", "Im"], [abs(OFFSET).round(), VALUES.real, VALUES.imag], "different values"),
        (["t [s]", "Re", "Im"], [OFFSET, VALUES.real, VALUES.imag], "which holds the frequency"),
    ],
)
def test_a_table_that_reads_two_ways_is_refused(tmp_path, labels, columns, message):
    with pytest.raises(ValueError, match=message):
        read_response(written(tmp_path / "s.csv", labels, columns))


def test_what_is_passed_over_is_named(tmp_path):
    columns = [OFFSET, VALUES.real, VALUES.imag, 0 * OFFSET + 3]
    with pytest.warns(RingloopWarning, match="attenuation"):
        read_response(written(tmp_path / "s.csv", ["f [Hz]", "Re", "Im", "attenuation"], columns))
    with pytest.warns(RingloopWarning, match="offsets already"):
        read_response(written(tmp_path / "s.csv", ["f [Hz]", "Re", "Im"], columns[:3]), CARRIER)


@pytest.mark.parametrize(
    ("ports", "form", "version"), [(1, "db", "1.0"), (2, "ma", "1.0"), (2, "ri", "2.0"), (5, "ri", "1.0")]
)
def test_what_scikit_rf_writes(tmp_path, ports, form, version):
    factors = 1 + np.arange(ports**2).reshape(ports, ports)
    network = skrf.Network(f=CARRIER + OFFSET, f_unit="Hz", s=VALUES[:, None, None] * factors, name="n")
    path = tmp_path / f"n.s{ports}p"
    path.write_text(network.write_touchstone(return_string=True, form=form, version=version))
    assert_is_the_sweep(read_response(path, CARRIER, parameter=f"S{ports}1"), VALUES * factors[-1, 0])


TWO_PORT = "! title\n# MHz S RI R 50\n1 1 0 2 0 3 0 4 0\n2 1 1 2 1 3 1 4 1 ! remark\n3 1 2 2 2 3 2 4 2\n"
VERSION_2 = (
    "[Version] 2.0\n# MHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Reference]\n50 50\n"
)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.s2p", TWO_PORT),
        ("renamed.txt", TWO_PORT),
        ("noise.s2p", TWO_PORT + "1 0.7 0.6 69 0.38\n2 2.7 0.4 -33 0.4\n"),
        ("falling.s2p", "# RI mhz\n" + "\n".join(TWO_PORT.splitlines()[:1:-1])),
        ("commas.S2P", TWO_PORT.replace(" 2 ", " 2,0 ")),
        (
            "a.ts",
            VERSION_2 + "[Network Data]\n1 1 0 3 0 2 0 4 0\n2 1 1 3 1\n2 1 4 1\n3 1 2 3 2 2 2 4 2\n[End]",
        ),
        ("a.s2p.gz", TWO_PORT),
    ],
)
def test_touchstone_as_instruments_write_it(tmp_path, name, text):
    (path := tmp_path / name).write_bytes(
        gzip.compress(text.encode()) if name.endswith("gz") else text.encode()
    )
    sweep = read_response(path, parameter="S21")
    assert (sweep.frequency.tolist(), sweep.values.tolist()) == ([1e6, 2e6, 3e6], [2, 2 + 1j, 2 + 2j])


def test_impedances_of_version_1_are_relative(tmp_path):
    (path := tmp_path / "z.s1p").write_text("# kHz Z RI R 75\n1 2 0\n2 0 1\n")
    assert read_response(path).values.tolist() == [150, 75j]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWO_PORT.replace("2 1 1 2 1", "2 1 1"), {}, "line 4: with 2 port"),
        (TWO_PORT[:-9], {}, "line 5: with 2 port"),
        (TWO_PORT.replace("2 1 3", "nan 1 3"), {"parameter": "S21"}, "line 4: S21 is not a finite"),
        (TWO_PORT.replace("# MHz S RI R 50", ""), {}, "no Touchstone option line"),
        (TWO_PORT + TWO_PORT.replace("MHz", "GHz"), {}, "option lines that differ"),
        (TWO_PORT + "3 1 2 5 2 3 2 4 2", {}, "lines 5 and 6 give different values"),
        (TWO_PORT, {"parameter": "S31"}, "holds no 'S31'"),
        (TWO_PORT, {"units": "GHz"}, "needs no units"),
        (TWO_PORT, {"carrier": "5 V"}, "carrier"),
        (TWO_PORT, {"parameter": 21}, "S21"),
    ],
)
def test_damaged_touchstone(tmp_path, text, options, message):
    (path := tmp_path / "a.s2p").write_text(text)
    with pytest.raises((TypeError, ValueError), match=message):
        read_response(path, **{"parameter": "S21"} | options)
