"""Impedance and wake tables, in the forms that people and other codes save them."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ringloop.blocks import Resonator, RingloopWarning
from ringloop.systems import ImpedanceTable, WakeTable
from ringloop.systems.formats.readers import read_impedance, read_wake

pytestmark = pytest.mark.filterwarnings("error")

C = 299_792_458
IMPEDANCE = ImpedanceTable([0.5e9, 1e9, 2.5e9], [1.5 + 2j, 3.25 + 4j, 1250 - 6.5j])
CLEAN = "Frequency [GHz],Re Z [Ohm],Im Z [Ohm]\n0.5,1.5,2\n1,3.25,4\n2.5,1250,-6.5\n"
HEADER, ROWS = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "single spaces": CLEAN.replace(",", " "),
    "comma and space": CLEAN.replace(",", ", "),
    "bars": "".join(f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.splitlines()),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "quoted decimal commas": "".join(f'"{line}"\n'.replace(";", '","') for line in GERMAN.splitlines()),
    "thousands": CLEAN.replace("1250", '"1,250"'),
    "German thousands": GERMAN.replace("1250", "1.250"),
    "narrow spaces": GERMAN.replace("1250", "1\u202f250"),
    "title": "Kicker, run 12 of 2024\n\n" + CLEAN,
    "padded title": "sep=;\nKicker;;\nLength;2;\n;;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "commented header": f"# {HEADER}\n# three more words\n{ROWS}",
    "remarks": CLEAN.replace("2\n", "2 # first\n! between\n") + "End of data\n",
    "row of units": "f,Re,Im\nGHz,Ω,Ω\n" + ROWS,
    "underscores": "f_GHz,ReZ_ohm,ImZ_ohm\n" + ROWS,
    "elegant's names": "Frequency (GHz),ZReal (Ohms),ZImag (Ohms)\n" + ROWS,
    "other order": "Im Z [Ohm],note,f [MHz],Re Z [kOhm]\n2,a,500,.0015\n4,,1e3,3.25D-3\n−6.5,c,2500.,+1.25\n",
    "row index": "," + HEADER + "\n" + "".join(f"{k},{row}\n" for k, row in enumerate(ROWS.split())),
    "unsorted and repeated": HEADER + "\n" + "\n".join(ROWS.split()[::-1]) + "\n" + CLEAN,
    "both signs": CLEAN + "-1,3.25,-4\n",
    "IW2D": "Frequency [Hz]\tRe(Zlong) [Ohm]\tIm(Zlong) [Ohm]\n"
    "5e+08 1.5 2\n5e+08 1.5 2\n1e9 3.25 4\n2.5e9 1250 -6.5",
    "CST": '#Parameters = {a=1; b=2}\r\n#"Frequency / GHz"\t"Z [Re / Ohm]"\t"Z [Im / Ohm]"\r\n#-----\r\n'
    + ROWS.replace(",", "\t").replace("\n", "\r\n"),
    "CST without ohm": '#Parameters = {}\n#"Frequency / GHz"\t"Z [Real Part]"\t"Z [Imaginary Part]"\n#---\n'
    + ROWS.replace(",", "\t"),
}
WAKE = WakeTable([0, 0.5e-9, 2e-9], [4e12, 1.5e12, -2e12])
SDDS_COLUMNS = "".join(
    f"&column name={name}, units={unit}, type=double,  &end\n"
    for name, unit in zip("zWt", ("m", "V/C", "s"), strict=True)
)
SDDS_ROWS = "0 4e+012 0\n0.15 1.5e+012 5e-010\n0.6 -2e+012 2e-009\n"
SDDS = f"SDDS1\n{SDDS_COLUMNS}&data mode=ascii, &end\n! page number 1\n      3\n{SDDS_ROWS}"


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (path := tmp_path / "table.txt").write_bytes(
            content if isinstance(content, bytes) else content.encode(encoding)
        )
        return path

    return save


def assert_same(table, expected):
    for ours, theirs in zip(vars(table).values(), vars(expected).values(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_impedance(saved, form):
    assert_same(read_impedance(saved(FORMS[form], "utf-16")), IMPEDANCE)


def test_options_settle_what_the_file_leaves_open(saved):
    path = saved("-1 0.5 0.75 9\n-2 1 1.625 9\n3.25 2.5 625 9\n")
    assert_same(read_impedance(path, columns=[2, 3, 1], units=["GHz", "Ohm"], sign=-1, scale=2), IMPEDANCE)
    assert read_impedance(saved(CLEAN), columns=["frequency", "RE Z", "Im Z [Ohm]"]) == IMPEDANCE
    with pytest.warns(RingloopWarning, match="read in MHz, as units= says, not in GHz"):
        assert read_impedance(saved(CLEAN), units=["MHz", ""]).frequency[0] == 0.5e6


def test_angular_frequency_is_divided_by_two_pi(saved):
    table = read_impedance(saved(CLEAN.replace("Frequency [GHz]", "omega [Grad/s]")))
    np.testing.assert_allclose(table.frequency, IMPEDANCE.frequency / (2 * np.pi))


def test_a_real_part_slightly_below_zero_is_kept(saved):
    assert read_impedance(saved(FORMS["CST"] + "0\t-0.01\t0\r\n")).values[0] == -0.01


@pytest.mark.parametrize(("decimal", "expected"), [(",", 1.25), (".", 1250)])
def test_a_doubtful_mark_needs_the_option(saved, decimal, expected):
    path = saved("f [Hz];Re [Ohm];Im [Ohm]\n1;2;3\n2;1,250;3\n")
    with pytest.raises(ValueError, match=r"line 3: in '1,250'.*decimal="):
        read_impedance(path)
    assert read_impedance(path, decimal=decimal).values[1].real == expected


def test_a_capacitive_start_is_reported(saved):
    path = saved(CLEAN.replace(",2\n", ",-2\n"))
    with pytest.warns(RingloopWarning, match="sign=-1"):
        assert read_impedance(path) == read_impedance(path, sign=1)


def test_conflicting_repeats_are_refused_or_averaged(saved):
    path = saved(CLEAN + "1,5.25,4\n")
    with pytest.raises(ValueError, match=r"lines 3 and 5 give different values.*average_repeats"):
        read_impedance(path)
    assert read_impedance(path, average_repeats=True).values[1] == 4.25 + 4j


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROWS, {}, "column 1, the frequency, states no unit.*units="),
        (CLEAN.replace("[Ohm]", "[Ohm/m]"), {}, "no unit that converts to Ohm"),
        (CLEAN.replace("[Ohm]", "[mohm]"), {}, "milli or mega"),
        (CLEAN.replace(" Z", " Z/n"), {}, "holds the real part"),
        (CLEAN.replace("3.25", "3.2x"), {}, "line 3: column 2 .* holds '3.2x'"),
        (CLEAN.replace("1.5", "n/a"), {}, "line 2: column 2 .* holds 'n/a'"),
        (CLEAN.replace("0.5", "#DIV/0!"), {}, "line 2: column 1 .* holds '#DIV/0"),
        (CLEAN.replace("1.5", "nan"), {}, "line 2: column 2 .* not a finite number"),
        (CLEAN.replace("3.25", ""), {}, "line 3: column 2 .* is empty"),
        (CLEAN.replace("1250", "1,250"), {}, "line 4 has 4 values where other rows have 3"),
        (FORMS["spaces"].replace("3.25", ""), {}, "line 3 has 2 values"),
        (GERMAN.replace("3,25", "3.25"), {}, "line 3.*one mark throughout"),
        (CLEAN, {"columns": ["Frequncy [GHz]", 2, 3]}, "Did you mean 'Frequency"),
        (CLEAN, {"columns": [1, 2, 4]}, "no column 4"),
        (CLEAN, {"columns": [1, 2, 2]}, "3 different"),
        (CLEAN, {"units": "GHz"}, "give 2"),
        (CLEAN, {"sign": 2}, "give 1 or -1"),
        (HEADER, {}, "no rows of numbers"),
        ("", {}, "no rows of numbers"),
        (CLEAN[: CLEAN.index("\n1,")], {}, "two or more"),
        ("1 " * 1001, {}, "1001 columns, and the limit is 1000"),
        ("1\n" * 2_000_001, {}, "the limit is 2000000"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_a_mistake_names_the_file_and_the_cause(saved, text, options, message):
    with pytest.raises(ValueError, match=r"table\.txt.*" + message):
        read_impedance(saved(text), **options)


@given(
    rows=st.dictionaries(st.floats(1, 1e12), st.tuples(st.floats(0, 1e7), st.floats(-1e7, 1e7)), min_size=2),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    spelling=st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, marks, spelling):
    lines = [HEADER.replace("G", "").replace(",", marks[0])]
    for frequency, parts in rows.items():
        lines.append(marks[0].join(spelling.format(x).replace(".", marks[1]) for x in (frequency, *parts)))
    (path := tmp_path_factory.mktemp("any") / "z.txt").write_text("\n".join(lines))
    expected = ImpedanceTable(sorted(rows), [complex(*rows[frequency]) for frequency in sorted(rows)])
    assert read_impedance(path, sign=1, decimal=marks[1]) == expected


def test_the_wake_and_the_impedance_of_one_resonator_agree(saved):
    resonator, distance = Resonator(5e9, 1e3, 1), np.arange(1, 3000) * 5e-5
    wake = sum(residue * np.exp(pole * distance / C) for residue, pole in resonator.wake_terms()).real
    text = "Distance [m]\tWake long [V/C]\n" + "".join(
        f"{z:.8e} {w:.8e}\n" for z, w in zip(distance, wake, strict=True)
    )
    frequencies = [2e9, 5e9, 9e9]
    np.testing.assert_allclose(
        read_wake(saved(text)).impedance(frequencies), resonator.impedance(frequencies), atol=0.5
    )


def test_headtail_needs_its_units(saved):
    path = saved("0.0e+00\t4.0\n5.0e-01\t1.5\n2.0\t-2\n")
    with pytest.raises(ValueError, match=r'units=\["ns", "V/pC"\], which are those of HEADTAIL'):
        read_wake(path)
    assert_same(read_wake(path, units=["ns", "V/pC"]), WAKE)
    assert_same(read_wake(saved("0 9 9 4\n.5 9 9 1.5\n2 9 9 -2"), units="ns V/pC", columns=[1, 4]), WAKE)


def test_a_negative_loss_needs_the_sign_unless_the_file_is_from_cst(saved):
    rows = "0\t-4\n0.5\t-1.5\n2\t2\n"
    with pytest.raises(ValueError, match="starts negative.*sign=-1"):
        read_wake(path := saved("t [ns]\tW [V/pC]\n" + rows))
    assert_same(read_wake(path, sign=-1), WAKE)
    cst = read_wake(saved('#Parameters = {}\n#"s / mm"\t"Z / V/pC"\n#---\n' + rows))
    assert_same(cst, WakeTable(WAKE.time * 1e6 / C, WAKE.wake))


def test_a_gap_in_a_wake_is_reported(saved):
    rows = "".join(f"{time} {time**-1.5}\n" for time in (0.8, 0.9, 1, 10, 10.2, 10.4))
    with pytest.warns(RingloopWarning, match="no rows from 1e-12 to 1e-11 s"):
        read_wake(saved("t [ps]  W [V/pC]\n" + rows))


def test_a_transverse_wake_is_refused(saved):
    with pytest.raises(ValueError, match="holds the wake"):
        read_wake(saved("Distance [m]\tWake x dip [V/C/m]\n0 1\n1 2\n"))


@pytest.mark.parametrize(
    "text",
    [
        SDDS,
        SDDS.replace("\n", "\r\n"),
        SDDS.replace("ascii,", "ascii, no_row_counts=1,").replace("      3\n", ""),
        SDDS.replace("ascii,", "ascii, lines_per_row=3,").replace(SDDS_ROWS, SDDS_ROWS.replace(" ", "\n")),
        SDDS.replace(
            "SDDS1\n", 'SDDS1\n&description text="a, &b", &end\n&parameter name=n,\n type=string &end\n'
        )
        .replace("&data", "&parameter name=k, type=long, fixed_value=3 &end\n&data")
        .replace("      3\n", "two words\n3\n"),
    ],
    ids=["plain", "CRLF", "no row counts", "several lines a row", "parameters"],
)
def test_ascii_sdds(saved, text):
    assert read_wake(saved(text)) == WAKE


def test_sdds_pages_and_damage(saved):
    path = saved(SDDS + "3\n" + SDDS_ROWS.replace("4e", "8e"))
    with pytest.raises(ValueError, match="several pages.*page="):
        read_wake(path)
    assert [read_wake(path, page=page).wake[0] for page in (1, 2)] == [4e12, 8e12]
    with pytest.raises(ValueError, match="no rows on page 3"):
        read_wake(path, page=3)
    with pytest.raises(ValueError, match="line 7: the page ends after 3 whole rows"):
        read_wake(saved(SDDS.replace("  3\n", "  4\n")))
    with pytest.raises(ValueError, match="line 9 has 2 values"):
        read_wake(saved(SDDS.replace("0.15 ", "")))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("by_column", [0, 1])
@pytest.mark.parametrize("labelled", [False, True])
def test_binary_sdds(saved, order, by_column, labelled):
    header = f"SDDS3\n!# {'big' if order == '>' else 'little'}-endian\n&parameter name=n, type=string, &end\n"
    header += SDDS_COLUMNS + "&column name=label, type=string, &end\n" * labelled
    header += f"&data mode=binary, column_major_order={by_column}, &end\n"
    word = struct.pack(order + "i2s", 2, b"ab")
    rows = [
        [struct.pack(order + "d", float(x)) for x in row.split()] + [word] * labelled
        for row in SDDS_ROWS.splitlines()
    ]
    data = b"".join(b"".join(group) for group in (zip(*rows, strict=True) if by_column else rows))
    content = header.encode() + struct.pack(order + "i", 3) + word + data
    assert read_wake(saved(content)) == WAKE
    with pytest.raises(ValueError, match="cut short"):
        read_wake(saved(content[:-1]))
