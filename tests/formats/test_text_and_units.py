import codecs
import gzip
import math
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ringloop.blocks import RingloopWarning
from ringloop.systems.formats.text import decode, read_text
from ringloop.systems.formats.units import UnitError, label_unit, quantity, unit_factor

TEXT = 'delay = "1 µs"\nphase = "45°"\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, ending):
    (path := tmp_path / "a.txt").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


def test_a_doubtful_code_page_is_reported_and_can_be_named(tmp_path):
    (path := tmp_path / "a.txt").write_bytes("a\nKraków ł".encode("cp1250"))
    with pytest.warns(RingloopWarning, match=r"line 2.*encoding="):
        read_text(path)
    assert read_text(path, "cp1250") == "a\nKraków ł"
    with pytest.raises(ValueError, match="is not valid utf-8"):
        read_text(path, "utf-8")
    with pytest.raises(ValueError, match="unknown encoding 'klingon'"):
        read_text(path, "klingon")


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff"), max_size=8))
def test_utf8_is_never_taken_for_another_code_page(text):
    assert decode(f"# {text}\n1 2\n".encode(), "a.txt") == f"# {text}\n1 2\n"


@pytest.mark.filterwarnings("ignore:.*Western European")
@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "shift_jis", "mac_roman"])
def test_a_remark_in_any_code_page_leaves_the_numbers_alone(encoding):
    rows = "f [Hz],R\n" + "1.5,2.5\n" * 10
    assert decode(f"# ť Ź Частота 周波数 é\n{rows}".encode(encoding, "ignore"), "a.txt").endswith(rows)


def test_a_byte_order_mark_overrules_the_option(tmp_path):
    (path := tmp_path / "a.txt").write_bytes(codecs.BOM_UTF8 + TEXT.encode())
    assert read_text(path, "cp1252") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04\x14\0\0\0\x08\0abc", "spreadsheet"),
        (gzip.compress(b"1 2", mtime=0), "archive"),
        (b"ab\0\0\0cd", "binary"),
        (b"a\0b 1\n2 3\n", "binary"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    (path := tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_text(path)


def test_missing_and_oversized_files(tmp_path):
    with (tmp_path / "wake.csv").open("wb") as stream:
        stream.truncate(50_000_001)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read_text(tmp_path / "wake.csv")
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'wake\.csv'"):
        read_text(tmp_path / "wakes.csv")
    with pytest.raises(IsADirectoryError, match="folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("46.64 kHz", "Hz", 46.64e3),
        ("−8.928 KHZ", "Hz", -8.928e3),
        ("500 mhz", "Hz", 500e6),
        ("500 mHz", "Hz", 0.5),
        (f"{2 * math.pi} krad/s", "Hz", 1e3),
        ("1 µs", "s", 1e-6),
        ("1 μs", "s", 1e-6),
        ("1us", "s", 1e-6),
        ("12.62 MS", "s", 12.62e-3),
        ("2 microseconds", "s", 2e-6),
        ("45 deg", "rad", math.pi / 4),
        ("45°", "rad", math.pi / 4),
        ("6 GeV", "eV", 6e9),
        ("4.2 mev", "eV", 4.2e6),
        ("81.6 MOhm", "Ohm", 81.6e6),
        ("81.6 MOHM", "Ohm", 81.6e6),
        ("81.6 MΩ", "Ohm", 81.6e6),
        ("5 mOhm", "Ohm", 5e-3),
        ("200 MA", "A", 0.2),
        ("8 MV", "V", 8e6),
        ("3 V/PC", "V/C", 3e12),
        ("10 1/ms", "1/s", 1e4),
        ("10 s⁻¹", "1/s", 10),
        ("10 rad/s", "1/s", 10),
        ("0.089 %", "", 8.9e-4),
        ("31/32", "", 31 / 32),
        ("17_000", "", 17e3),
        ("1e-6", "s", 1e-6),
        (3, "Hz", 3),
    ],
)
def test_quantities_equal_their_literals_exactly(text, unit, expected):
    assert quantity(text, unit) == expected


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("9**9**9", "Hz", "arithmetic"),
        ("1 Hz**99999999", "Hz", "not a unit"),
        ("10² Hz", "Hz", "arithmetic"),
        ("46,64 kHz", "Hz", "decimal point"),
        ("1 000 Hz", "Hz", "thousands"),
        ("1/0", "", "not one number"),
        ("1e999 Hz", "Hz", "finite"),
        (math.nan, "Hz", "finite"),
        (True, "Hz", "not a quantity"),
        ("3 kHzz", "Hz", "Did you mean 'kHz'"),
        ("3 m", "Hz", "does not fit"),
        ("3 deg", "", "does not fit"),
        ("3 1/s", "Hz", "2π"),
        ("3 kHz", "1/s", "2π"),
        ("3 mohm", "Ohm", "milli or mega"),
        ("3 mv", "V", "milli or mega"),
    ],
)
def test_bad_quantities_name_the_cause(text, unit, cause):
    with pytest.raises(UnitError, match=cause):
        quantity(text, unit)


def test_extra_words():
    assert quantity("125 Samples", "s", {"sample": 2.0, "turn": 7.0}) == 250
    assert quantity("1 turn", "s", {"sample": 2.0, "turn": 7.0}) == 7


def test_prefixes_agree_with_the_registry_that_pint_ships():
    import pint

    registry = pint.UnitRegistry()
    for prefix in "fpnumckGT":
        for unit in ("s", "m", "Hz", "V", "A", "C", "W", "eV", "Ω"):
            expected = registry.Quantity(1, prefix + unit).m_as(unit)
            assert unit_factor(prefix + unit, unit) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("label", ["Z [Ohm/m]", "Z (V/Ohm)", "Z/n", "Re(Z)", "Z"])
def test_a_part_of_a_unit_is_not_taken_for_the_unit(label):
    assert label_unit(label, ["Ohm", "m"]) is None


@given(st.text("0123456789.e-+*/^ kMHzsmµ°%()", max_size=12))
def test_any_text_gives_a_finite_number_or_a_unit_error(text):
    try:
        assert math.isfinite(quantity(text, "Hz"))
    except UnitError as error:
        assert str(error)


def test_plain_numbers_do_not_load_pint():
    code = "from ringloop.systems.formats.units import quantity; import sys\n"
    code += "quantity('1 s', 's'); print('pint' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
