"""Noise spectra from files."""

import math

import pytest

from ringloop.blocks import RingloopWarning
from ringloop.systems import read_spectrum

ROWS = "10,-80\n100,-100\n1000,-120\n"
DENSITY = [2e-8, 2e-10, 2e-12]


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "noise.csv").write_text(text, encoding="utf-8")
        return read_spectrum(tmp_path / "noise.csv", **options)

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "Offset Frequency (Hz),Phase Noise (dBc/Hz)\n" + ROWS,
        "offset_hz,pn_dbc_hz\n" + ROWS,
        "Carrier Frequency (Hz),499654000\nCarrier Power (dBm),5.2\nOffset (Hz),L(f) [dBc/Hz]\n" + ROWS,
        "Type;Analyser;\nSignal Frequency;5e8;Hz\nx-Unit;Hz;\ny-Unit;dBc/Hz;\nValues;3;\n"
        "10;-80;\n100;-100;\n1000;-120;\n",
        "# SSB phase noise in dBc/Hz\nf / kHz;level\n1,0;-120,0\n0,1;-100,0\n0,01;-80,0\n",
        "f (Hz),S_phi (rad²/Hz)\n10,2e-8\n100,2e-10\n1000,2e-12\n",
        "f (Hz),S [dBrad^2/Hz]\n10,-76.9897\n100,-96.9897\n1000,-116.9897\n",
        "f (Hz),phase (urad/√Hz)\n10,141.4214\n100,14.14214\n1000,1.414214\n",
    ],
)
def test_every_form_gives_the_same_spectrum(read, text):
    spectrum = read(text)
    assert spectrum.frequency == pytest.approx([10, 100, 1000])
    assert spectrum.density == pytest.approx(DENSITY, rel=1e-5, abs=0)


def test_options_choose_columns_units_and_scale(read):
    spectrum = read("a,b,c\n1,5,1\n2,6,3\n", columns=[1, 3], units=["kHz", "mdeg/sqrt(Hz)"], scale=3)
    assert spectrum.frequency == pytest.approx([1e3, 2e3])
    assert spectrum.density == pytest.approx(
        [math.radians(3e-3) ** 2, math.radians(9e-3) ** 2], rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS, "is taken as dBc/Hz"),
        ("Carrier Frequency (Hz),499654000\n" + ROWS, "is taken as dBc/Hz"),
        ("f (Hz),L (dBc/Hz)\n0,-10\n" + ROWS, "0 Hz is not used"),
        ("f (Hz),L (dBc/Hz)\n" + ROWS + "\nSpurs\nOffset (Hz),Level (dBc)\n50,-80\n150,-90\n", "spurs"),
        ("f (Hz),L (dBc/Hz),Floor (dBc/Hz)\n10,-80,-130\n100,-100,-140\n1000,-120,-150\n", "is not used"),
    ],
)
def test_what_is_assumed_or_passed_over_is_named(read, text, message):
    with pytest.warns(RingloopWarning) as caught:
        assert read(text).density == pytest.approx(DENSITY, rel=1e-9, abs=0)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f (Hz),Level (dBm/Hz)\n" + ROWS, "is a power"),
        ("f (Hz),Level (dBc)\n" + ROWS, "no unit of a density"),
        ("f (Hz),noise\n10,1e-8\n100,1e-9\n", "no unit of a density"),
        ("f (Hz),noise (rad/Hz)\n10,1e-8\n100,1e-9\n", "no unit of a density"),
        ("f (Hz),noise (rad^2/Hz)\n" + ROWS, "line 4: the density is negative"),
        ("f (Hz),L (dBc/Hz)\n10,80\n100,100\n", "with their sign"),
        ("f (Hz),L (dBc/Hz)\n-10,-80\n10,-80\n", "one sideband"),
        ("f (MHz),L (dBc/Hz)\n500.001,-80\n500.1,-100\n", "offsets"),
        ("f (Hz),L (dBc/Hz)\n10,-80\n10,-90\n100,-100\n", "average_repeats"),
        ("f (Hz),Trace 1 (dBc/Hz),Trace 2 (dBc/Hz)\n10,-80,-81\n100,-100,-101\n", "columns="),
        ("f (Hz),L (dBc/Hz)\n10,-80\n", "two rows or more"),
    ],
)
def test_a_file_that_reads_two_ways_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
