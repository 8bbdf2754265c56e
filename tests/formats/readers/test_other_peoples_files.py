"""What is in a file and could change the answer is used, or named."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from ringloop.blocks import RingloopWarning
from ringloop.systems import Ring, read_fill, read_impedance, read_resonators, read_wake
from ringloop.systems.formats.readings import collect_readings

pytestmark = pytest.mark.filterwarnings("error")

C = 299_792_458
CASES = {path.name: path for path in (Path(__file__).parents[1] / "data" / "cases").glob("*/*")}
RING = Ring(3e9, 239.8339664, 400, 7e-4, 6e5, 8e-3, 1e-3)  # Its buckets are 2 ns long.
TWO_MODES = [(700e6, 1e3, 200), (1100e6, 1e3, 500)]
Z = [0, 5 + 50j, 9 - 80j]
CURVE = "0 0 0\n1 5 50\n2 9 -80\n"


@pytest.fixture
def read(tmp_path):
    """Reads a file of CASES or the given text, and expects the warning that matches `warns`, or none."""

    def read(reader, source, warns=None, **options):
        if "\n" in source:
            (path := tmp_path / "table.txt").write_text(source, encoding="utf-8")
        else:
            path = CASES[source]
        arguments = (path, RING) if reader is read_fill else (path,)
        if warns is None:
            return reader(*arguments, **options)
        with pytest.warns(RingloopWarning, match=warns):
            return reader(*arguments, **options)

    return read


def cases(*rows):
    return pytest.mark.parametrize(
        ("source", "expected", "options"), [(*row, {})[:3] for row in rows], ids=[row[0][:50] for row in rows]
    )


@cases(
    ("modes_unloaded_r.csv", TWO_MODES),
    ("modes_damped_q.csv", TWO_MODES),
    ("modes_beta.sdds", [(700e6, 30e3, 6000), (1100e6, 80e3, 40_000)]),
    ("modes_elegant_ohm.sdds", [(1e9, 1e6, 30_000)]),
    ("modes_second_header.dat", [(7e8, 5e3, 200), (11e8, 2e3, 500), (181e7, 4e3, 300), (223e7, 6500, 900)]),
    ("modes_with_dipole.csv", TWO_MODES, {"warns": "line 3 are transverse"}),
    ("f [MHz],R/Q [Ohm],Q0,Qext\n700,5,400,400\n1100,2,3000,600\n", TWO_MODES),
    ("f [MHz],R/Q [Ohm],Q0,Q\n700,5,400,200\n1100,2,3000,500\n", TWO_MODES),
    ("f [MHz],R/Q [Ohm],Qext,beta\n700,5,400,1\n1100,2,600,5\n", TWO_MODES),
    ("f [MHz],R0 [kOhm],Q0,QL\n700,2,400,200\n1100,6,3000,500\n", TWO_MODES),
    ("f [MHz],Rs [kOhm],Q0,QL\n700,2,400,200\n1100,6,3000,500\n", TWO_MODES, {"loaded": False}),
    ("f [MHz],Rs [kOhm],Q0,QL\n700,1,400,200\n1100,1,3000,500\n", TWO_MODES, {"loaded": True}),
    ("f [MHz],R0 [kOhm],R loaded [kOhm],Q0,QL\n700,2,1,400,200\n1100,6,1,3000,500\n", TWO_MODES),
    ("f [MHz],R [Ohm],Q,number of cavities\n700,250,200,4\n1100,500,500,2\n", TWO_MODES),
    ("f [MHz],R/Q (V^2/P) [Ohm],Q\n700,10,200\n1100,4,500\n", TWO_MODES),
    ("# linac convention\nf [MHz],R/Q [Ohm],Q\n700,10,200\n1100,4,500\n", TWO_MODES, {"warns": "halved"}),
    ("f [MHz],R [kOhm],Q\n700,1,200\nSecond cavity\nQ,n,R/Q [Ohm],f [GHz]\n500,1,2,1.1\n", TWO_MODES),
    ("f [MHz],R [kOhm],Q,m\n700,1,200,0\n800,,9,1\n1100,1,500,0\n", TWO_MODES, {"warns": "line 3 are trans"}),
    ("mode f/MHz R/kOhm Q\nTM010 700 1 200\nTE111 8 9 9\nTM011 1100 1 500\n", TWO_MODES, {"warns": "line 3"}),
    ("f/MHz R/kOhm Q\n700 1 200\n800 9 9 # dipole\n1100 1 500\n", TWO_MODES, {"warns": "line 3 are trans"}),
    ("f/MHz R/kOhm Q\n700 1 200\n1100 1 500\n# Dipole modes\n800 9 9\n", TWO_MODES, {"warns": "line 5 are"}),
    ("f/MHz R/kOhm Q\n700 1 200\n1100 1 500\nf [MHz] R [kOhm/m] Q\n8 9 9\n", TWO_MODES, {"warns": "line 5"}),
    ("f/MHz,R/kOhm,Q,part\n700,1,200,BPM\n1100,1,500,dipole\n", TWO_MODES, {"warns": "line 3 are read as"}),
    ("# beta = 4\nf/MHz R/kOhm Q0\n700 1 200\n1100 1 500\n", TWO_MODES, {"warns": "'# beta = 4' is not"}),
    ("f [MHz],R_Q [Ohm],Q\n700,5,200\n1100,2,500\n", TWO_MODES),
    ("f/MHz,R/kOhm,Q,use\n700,1,200,yes\n1100,1,500,no\n", TWO_MODES, {"warns": "'use'.* is not used"}),
    ("f/MHz R/kOhm Q\n700 1 200\n# from here in GHz\n1100 1 500\n", TWO_MODES, {"warns": "line 3 seems"}),
    ("f/MHz R/kOhm Q beta\n700 1 200 1\n1100 1 500 2\n", TWO_MODES, {"columns": [1, 2, 3], "warns": "beta"}),
)
def test_modes(read, source, expected, options):
    found = [
        (mode.frequency, mode.shunt_impedance, mode.q) for mode in read(read_resonators, source, **options)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@cases(
    ("impedance_magnitude_phase.csv", [0, 4.3578 + 49.8097j, 15.6283 + 88.6327j]),
    ("impedance_magnitude_phase.csv", [0, 4.3578 + 49.8097j, 15.6283 + 88.6327j], {"units": ["GHz", "Ohm"]}),
    ("impedance_magnitude_phase.csv", [0, 4.3578 + 49.8097j, 15.6283 + 88.6327j], {"columns": [1, 2, 3]}),
    ("0 0 0\n1 2 30\n2 4 -60\n", [0, 3**0.5 + 1j, 2 - 12**0.5 * 1j], {"units": "GHz Ohm deg"}),
    ("impedance_complex.txt", Z),
    ("f [GHz],Z [kOhm]\n0,0\n1,0.005 + 0.05i\n2,9e-3-8e-2i\n", Z),
    ("impedance_ampersand.sdds", [0, 1 + 3j, 2 + 6j], {"warns": "'Extra'.* is not used"}),
    ("abci_sections.pot", Z[:2]),
    ("cst_two_curves.txt", [0, 5 + 50j, 9 + 80j], {"page": 1}),
    ("f [GHz],X [Ohm],R [Ohm],|Z| [Ohm]\n0,0,0,0\n1,50,5,50.2\n2,-80,9,80.5\n", Z),
    ("f [GHz],Re Z [Ohm]\n0,0\n1,5\n2,9\nf [GHz],Im Z [Ohm]\n0,0\n1,50\n2,-80\n", Z),
    ("f/GHz Re/Ohm Im/Ohm\n0 0 0\n1 5 50\nIm/kOhm Re/kOhm f/MHz\n-.08 .009 2000\n", Z),
    ("f/GHz a/Ohm b/Ohm\n" + CURVE, Z, {"warns": "by its place alone"}),
    ("# Values per metre\nf/GHz Re/Ohm Im/Ohm\n" + CURVE, Z, {"warns": "is not applied"}),
    ("f/GHz Re[Ohm/m] Im[Ohm/m]\n" + CURVE, Z, {"units": "GHz Ohm", "warns": "not in Ohm/m"}),
    ("f/GHz Im/Ohm Re/Ohm\n" + CURVE, Z, {"columns": [1, 2, 3], "warns": "against its name"}),
    (json.dumps({"f [GHz]": [0, 1, 2], "Re [Ohm]": [0, 5, 9], "Im [Ohm]": [0, 50, -80]}) + "\n", Z),
)
def test_impedances(read, source, expected, options):
    table = read(read_impedance, source, **options)
    assert table.frequency.tolist() == [0, 1e9, 2e9][: len(expected)]
    np.testing.assert_allclose(table.values, expected, atol=1e-4)


@cases(
    ("cst_wake_gain.txt", {-10: 0, -5: -0.6, 0: -2, 5: -0.6, 10: 0}),
    ("wake_negative_axis.csv", {0: 100, 2: 50, 4: 20, 6: 5, 8: 0}),
    ("abci_sections.pot", {-5: 0, 5: 0.5, 15: 0.2}, {"centre": "5 mm"}),
    ("z [mm],W(t) [V/pC]\n-2,0\n0,50\n2,90\n4,0\n", {-2: 0, 0: 50, 2: 90, 4: 0}),
    ("z [mm],W [V/pC]\n-2,3\n0,5\n2,1\n", {-2: 1, 0: 5, 2: 3}, {"behind": "negative"}),
    ("z [mm],Wx [V/pC/m],Wz [V/pC]\n0,0,5\n2,7,1\n", {0: 5, 2: 1}),
)
def test_wakes(read, source, expected, options):
    """The expected wake is in V/pC, by the distance in mm."""
    table = read(read_wake, source, **options)
    np.testing.assert_allclose([table.time * C * 1e3, table.wake / 1e12], [[*expected], [*expected.values()]])


TRAINS = dict.fromkeys([*range(0, 80, 2), *range(200, 280, 2)], 1)


@cases(
    ("fill_by_time.csv", {0: 1, 4: 1, 8: 1, 12: 2}),
    ("s [m],I [mA]\n0,1\n6,2\n", {0: 1, 10: 2}),
    ("fill_slots.csv", dict.fromkeys([0, 10, 20, 390], 22.5), {"spacing": 10}),
    ("bunch,I [mA]\n0,1\n3,2\n", {0: 1, 15: 2}, {"spacing": 5}),
    ("slot,I [mA]\n0,1\n3,2\n", {0: 1, 3: 2}, {"warns": "spacing="}),
    ("fill_trains.csv", TRAINS, {"warns": "that of each bunch"}),
    ("first,last,spacing [ns],train current [mA]\n0,78,4,40\n200,278,4,40\n", TRAINS),
    ("start,bunches\n0,40\n200,40\n", TRAINS, {"spacing": 2, "current": "80 mA"}),
    ("start,bunches,spacing,bunch current [mA]\n9,2,3,1\n", {9: 1, 12: 1}),
    ("fill_one_row.csv", dict.fromkeys(range(300), 1), {"current": 0.3}),
    ("bucket;0;7;9\nI [mA];1,5;2;1\n", {0: 1.5, 7: 2, 9: 1}),
    ("I [mA]\n1 0 2\n", {0: 1, 200: 2}, {"spacing": 100}),
    (
        "fill_scheme.json",
        dict.fromkeys(range(0, 300, 10), 10),
        {"current": 0.3, "spacing": 10, "warns": "beam1"},
    ),
    (
        "fill_scheme.json",
        dict.fromkeys(range(100, 400, 10), 10),
        {"current": 0.3, "spacing": 10, "columns": "beam2"},
    ),
    ('[{"bucket": 3, "I [mA]": 2}, {"I [mA]": 1, "bucket": 5}]\n', {3: 2, 5: 1}),
    ("fill_monitor_noise.csv", {0: 1.002, 1: 0.998, 3: 0.001}, {"warns": "taken as empty"}),
    ('// mine\n{"bucket": [0, 4, 9], "I [mA]": [1, 2, 3]}\n', {0: 1, 4: 2, 9: 3}),
    ("fill_monitor_noise.csv", {0: 1.002, 1: 0.998}, {"noise_floor": 0.01}),
    ("fill_quoted_newline.csv", {0: 1.25, 4: 0.75}),
    ("bucket,I [mA],filled\n0,1,1\n5,1,0\n", {0: 1, 5: 1}, {"warns": "'filled'.* is not used"}),
)
def test_fills(read, source, expected, options):
    """The expected currents are in mA, by bucket."""
    fill = read(read_fill, source, **options)
    assert dict(zip(fill.buckets.tolist(), 1e3 * fill.bunch_currents, strict=True)) == pytest.approx(expected)


def test_one_line_may_hold_a_large_ring(tmp_path):
    (path := tmp_path / "fill.gz").write_bytes(gzip.compress(b"0.123456789," * 35_640))
    ring = Ring(3e9, 26_659, 35_640, 7e-4, 6e5, 8e-3, 1e-3)
    assert read_fill(path, ring, units="mA").current == pytest.approx(35_640 * 0.123456789e-3)


TWO_SWEEPS = "".join(f"{k + shift} {size} 1\n" for shift, size in ((0, 1), (0.5, 2)) for k in range(8))


@pytest.mark.parametrize(
    ("reader", "source", "options", "message"),
    [
        (read_impedance, "cst_two_curves.txt", {}, "2 curves.*page=1 from line 4.*page=2"),
        (read_impedance, "f/GHz Re/Ohm Im/Ohm\n" + TWO_SWEEPS, {}, "line 10: the frequency starts again"),
        (read_impedance, "cst_transverse.txt", {}, "transverse"),
        (read_impedance, "# Transverse impedance\n" + CURVE, {"units": "GHz Ohm"}, "transverse"),
        (read_impedance, "f/GHz Re(Zy)/Ohm Im(Zy)/Ohm\n" + CURVE, {}, "transverse"),
        (read_impedance, "f/GHz Re(Z1)/Ohm Re(Z2)/Ohm\n" + CURVE, {}, "not clear which holds the real part"),
        (read_impedance, "f/GHz Re/Ohm Z/Ohm\n" + CURVE, {}, "is a magnitude"),
        (read_impedance, "f/GHz |Z|/Ohm phase\n" + CURVE, {"units": "GHz Ohm"}, "the phase, states no unit"),
        (read_impedance, "f [GHz],|Z| [dB Ohm],phase [deg]\n1,2,3\n2,3,4\n", {}, "holds the magnitude"),
        (
            read_impedance,
            "f x 10^9 [Hz],Re [Ohm],Im [Ohm]\n1,2,3\n2,3,4\n",
            {},
            "a factor apart from its unit",
        ),
        (read_impedance, "f/GHz Re/Ohm Im/Ohm\n" + CURVE, {"page": 2}, "no rows on page 2"),
        (read_wake, '#Parameters = {}\n#"s / mm"\t"Y [V/pC]"\n0\t0\n1\t-2\n', {}, "transverse"),
        (read_wake, "z [mm],W [V/pC]\n-2,3\n0,5\n2,1\n", {}, "behind="),
        (read_wake, "abci_sections.pot", {}, "from the head of its bunch.*centre="),
        (read_wake, CASES["abci_sections.pot"].read_text().replace("  0   ", "  1   "), {}, "MROT = 1"),
        (read_resonators, "f/MHz Rs/kOhm Q0 QL\n700 2 400 200\n", {}, "loaded=True or loaded=False"),
        (read_resonators, "f/MHz R0/kOhm QL\n700 2 200\n", {}, "only the other Q"),
        (read_resonators, "f [MHz],R/Q [Ohm],R [kOhm],Q\n700,10,1,200\n", {}, "another Q or convention"),
        (read_resonators, "f [MHz],R/Q [Ohm],Q0,Q with ferrite\n700,5,9000,200\n", {}, "which holds the Q"),
        (read_resonators, "f [MHz],R/Q [Ohm],Q0,QL\n700,5,200,9000\n", {}, "loaded Q is above"),
        (read_resonators, "f [MHz],R/Q [Ohm],Q0,QL,beta\n700,5,900,200,1\n", {}, "both 200 and 450"),
        (read_resonators, "f [MHz],Shunt R [k Ohm],Q\n700,5,200\n", {}, "a factor apart from its unit"),
        (read_fill, "time [ns],I [mA]\n0,1\n3,1\n", {}, "line 3: .* 1.50 buckets"),
        (read_fill, "n/a,1,1,1\n", {"current": 1, "spacing": 2}, "entry 1: .* holds 'n/a'"),
        (
            read_impedance,
            "gap,f/GHz,Re/Ohm,Im/Ohm\n1,1,5,5\n1,2,5,5\n2,1.1,50,5\n2,2.1,50,5\n",
            {"columns": [2, 3, 4]},
            "starts again",
        ),
        (read_impedance, "plane,f/GHz,Re/Ohm,Im/Ohm\nz,1,5,5\nx,1.1,5,5\n", {}, "'plane'.*transverse"),
        (
            read_impedance,
            '#"f / GHz"\t"S2,1 [Re]"\t"S2,1 [Im]"\n1\t.5\t.8\n2\t.9\t.8\n',
            {},
            "states no unit",
        ),
        (read_fill, "first bucket,length,I [mA]\n0,10,1\n80,10,2\n", {}, "each row is a train"),
        (read_fill, "bucket,I [mA]\n0-9,1\n20-29,2\n", {"spacing": 2}, "holds '0-9'"),
        (read_fill, "time,I [mA]\n0,1\n8,1\n", {}, "states no unit"),
        (read_fill, "phase [deg],I [mA]\n0,1\n360,1\n", {}, "which holds the bucket"),
        (read_fill, "bucket,I [mA]\n0,1\n8,1\n", {"spacing": 2}, "spacing= has no meaning"),
        (read_fill, "start,bunches,I [mA]\n0,40,1\n", {}, "each row is a train.*spacing="),
        (
            read_fill,
            "start,bunches,spacing,Ib [mA]\n0,9,1,1\n8,2,1,1\n",
            {},
            "lines 2 and 3: the trains overlap",
        ),
        (read_fill, '{"beam1": [1, 0], "beam2": [1]}\n', {"current": 1}, "lists of one length"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_file_that_reads_two_ways_or_holds_other_data_is_refused(read, reader, source, options, message):
    with pytest.raises(ValueError, match=message):
        read(reader, source, **options)


def test_a_fine_sweep_after_a_coarse_one_is_one_curve(read):
    frequency = np.concatenate([np.arange(0, 10), np.arange(3.55, 5.5, 0.1)])
    values = 1 / (1 + 5j * (frequency - 4.5))
    rows = "".join(f"{f} {z.real} {z.imag}\n" for f, z in zip(frequency, values, strict=True))
    assert read(read_impedance, "f/GHz Re/Ohm Im/Ohm\n" + rows).frequency.size == 30


def test_the_reading_says_what_was_read_in_si_units(read):
    with collect_readings() as readings:
        read(read_resonators, "modes_with_dipole.csv", warns="transverse")
    (reading,) = readings
    assert reading.content == "2 mode(s), loaded: 7e+08 Hz, 1000 Ohm, Q 200; 1.1e+09 Hz, 1000 Ohm, Q 500."
    assert reading.columns[2] == "column 3 ('R/Q [Ohm]'): R/Q"
    assert "line 3 are transverse" in reading.remarks[0]


OPTIONS = {
    read_impedance: ("impedance_complex.txt", "sign scale average_repeats"),
    read_wake: ("cst_wake_gain.txt", "sign behind scale average_repeats"),
    read_resonators: ("modes_damped_q.csv", "r_over_q loaded convention scale"),
    read_fill: ("fill_by_time.csv", "current first_bucket spacing noise_floor"),
}


@pytest.mark.parametrize("reader", OPTIONS)
@pytest.mark.parametrize("wrong", ["many", {"a": 1}, [[1], [2]], np.ones(2), 2.5j, print], ids=type)
def test_an_option_of_the_wrong_type_is_named(read, reader, wrong):
    source, own = OPTIONS[reader]
    for option in [*own.split(), "columns", "units", "decimal", "encoding", "page"]:
        with pytest.raises((TypeError, ValueError), match=rf"{source}.*({option[:4]}|quantity)|read_fill"):
            read(reader, source, **{option: wrong})
