"""Every word and symbol in the header of a column that is used is understood, or is named in a message."""

import random
import string
from pathlib import Path

import numpy as np
import pytest

from ringloop.blocks import RingloopWarning
from ringloop.systems import (
    Ring,
    read_fill,
    read_impedance,
    read_resonators,
    read_response,
    read_spectrum,
    read_wake,
)

pytestmark = pytest.mark.filterwarnings("error")
CASES = Path(__file__).parents[1] / "data" / "cases"
RING = Ring(3e9, 239.8339664, 400, 7e-4, 6e5, 8e-3, 1e-3)
AXIS, FIRST, SECOND = np.array([[1.0, 2, 4], [6, 5, 3], [10, 30, 70]])


def sweep(path):
    return (found := read_response(path)).frequency, found.values


TABLES = {
    "polar": (sweep, [("f", "MHz", AXIS), ("Gain", "dB", FIRST), ("Phase", "deg", SECOND)]),
    "linear": (sweep, [("f", "MHz", AXIS), ("|S21|", "", FIRST), ("Phase", "deg", SECOND)]),
    "parts": (sweep, [("f", "MHz", AXIS), ("Re", "", FIRST), ("Im", "", SECOND)]),
    "spectrum": (
        lambda path: ((found := read_spectrum(path)).frequency, found.density),
        [("f", "Hz", AXIS), ("PSD", "rad^2/Hz", FIRST)],
    ),
    "impedance": (
        lambda path: ((found := read_impedance(path)).frequency, found.values),
        [("f", "GHz", AXIS), ("Re Z", "Ohm", FIRST), ("Im Z", "Ohm", SECOND)],
    ),
    "wake": (
        lambda path: ((found := read_wake(path)).time, found.wake),
        [("t", "ps", AXIS - 1), ("W", "V/pC", FIRST)],
    ),
    "modes": (
        lambda path: [(mode.frequency, mode.shunt_impedance, mode.q) for mode in read_resonators(path)],
        [("f", "GHz", AXIS), ("R/Q", "Ohm", FIRST), ("Q", "", SECOND)],
    ),
    "fill": (lambda path: read_fill(path, RING).currents, [("bucket", "", AXIS), ("I", "mA", FIRST)]),
}
CHANGES = [
    *(
        (form, lambda x: -x)
        for form in ("-{n} {u}", "−{n} {u}", "minus {n} {u}", "{n}*(-1) {u}", "{n} {u} negated", "{n} [-{v}]")
    ),
    *((form, lambda x: x**2) for form in ("{n}^2 {u}", "{n}² {u}", "{n}**2 {u}", "{n} squared {u}")),
    *(
        (form, lambda x: x / 1e3)
        for form in ("{n} [1e3 {v}]", "{n} (10^3 {v})", "{n} [10³ {v}]", "{n}/1000 {u}")
    ),
    *(
        (form, lambda x: x * 1e3)
        for form in ("{n} x1000 {u}", "1e3*{n} {u}", "{n} {u} × 10³", "{n} [1e-3 {v}]")
    ),
    *(
        (form, lambda x: 2 * x)
        for form in ("2{n} {u}", "2*{n} {u}", "{n} {u} x2", "twice {n} {u}", "{n} (pk-pk) {u}")
    ),
    *((form, lambda x: 1 / x) for form in ("1/{n} {u}", "{n}^-1 {u}", "{n}⁻¹ {u}", "inverse {n} {u}")),
    *(
        (form, lambda x: x + 3)
        for form in ("{n}+3 {u}", "{n} + offset0 {u}", "{n} {u} (corrected)", "{n}' {u}")
    ),
    *((form, np.sqrt) for form in ("sqrt({n}) {u}", "√{n} {u}", "{n}^0.5 {u}", "{n}^(1/2) {u}")),
    *((form, np.log10) for form in ("log10({n}) {u}", "lg {n} {u}")),
    *((form, np.log) for form in ("ln({n}) {u}", "log {n} {u}")),
]
"""A label made of a name n and a unit, u in brackets or v bare; and what it says was done to the numbers."""


def written(path, labels, columns):
    rows = [
        ",".join(f'"{label}"' for label in labels),
        *(",".join(map(repr, row)) for row in np.transpose(columns).tolist()),
    ]
    path.write_text("\n".join(rows) + "\n", encoding="utf-8")
    return path


@pytest.mark.parametrize("kind", TABLES)
def test_a_changed_header_gives_the_right_values_or_a_message(tmp_path, kind):
    read, table = TABLES[kind]
    labels, columns = (
        [f"{name} [{unit}]" if unit else name for name, unit, _ in table],
        [c for *_, c in table],
    )
    right, draw, outcomes = read(written(tmp_path / "a.csv", labels, columns)), random.Random(kind), set()
    unknown = ["".join(draw.choices(string.ascii_lowercase, k=draw.randint(4, 8))) for _ in range(12)]
    words = [
        (draw.choice([f"{w} {{n}} {{u}}", f"{{n}}_{w} {{u}}", f"{{n}} {{u}} {w}"]), lambda x: 3 * x)
        for w in unknown
    ]
    for k, (name, unit, numbers) in enumerate(table):
        for form, change in CHANGES + words:
            if "{v}" in form and not unit:
                continue
            label = form.format(n=name, u=f"[{unit}]" if unit else "", v=unit).strip()
            with np.errstate(divide="ignore"):
                changed = [*columns[:k], change(numbers), *columns[k + 1 :]]
            path = written(tmp_path / "a.csv", [*labels[:k], label, *labels[k + 1 :]], changed)
            try:
                found = read(path)
            except (ValueError, RingloopWarning):
                outcomes.add("message")
            else:
                np.testing.assert_allclose(found, right, rtol=1e-12, err_msg=label)
                outcomes.add("read")
    assert outcomes == {"message", "read"}


@pytest.mark.parametrize(
    ("name", "frequency", "value"),
    [
        ("return_loss.csv", 500e6, 0.2),
        ("minus_phase.csv", 1e3, 0.2480 - 0.0313j),
        ("squared_magnitude.csv", 499e6, 6**0.5 * np.exp(-10j * np.pi / 180)),
        ("decibels_by_formula.csv", 499e6, 1.9953 * np.exp(-10j * np.pi / 180)),
        ("gain_phase_header.csv", 100, 7.9800 - 0.3990j),
        ("same_trace_twice.csv", 100, 7.9800 - 0.3990j),
    ],
)
def test_words_that_change_a_sweep(name, frequency, value):
    assert read_response(CASES / "sweeps" / name).response(frequency) == pytest.approx(value, abs=1e-4)


def test_a_lag_is_a_negative_phase_unless_it_has_its_sign_already(tmp_path):
    labels = ["f [Hz]", "Gain [dB]", "Phase lag [deg]"]
    path = written(tmp_path / "a.csv", labels, [AXIS, FIRST, SECOND])
    assert np.angle(read_response(path).values, deg=True) == pytest.approx(-SECOND)
    # Whoever has mended it with sign= does not get it turned over twice.
    with pytest.warns(RingloopWarning, match="without regard to 'lag'"):
        assert np.angle(read_response(path, sign=-1).values, deg=True) == pytest.approx(-SECOND)
    with pytest.warns(RingloopWarning, match="without regard to 'lag'"):
        found = read_response(written(path, labels, [AXIS, FIRST, -SECOND]))
    assert np.angle(found.values, deg=True) == pytest.approx(-SECOND)


def test_columns_and_units_settle_an_unknown_word(tmp_path):
    path = written(
        tmp_path / "a.csv", ["f [Hz]", "Gain (upgraded) [dB]", "Phase [deg]"], [AXIS, FIRST, SECOND]
    )
    with pytest.warns(RingloopWarning, match="'upgraded'.*columns= and units="):
        first = read_response(path)
    assert read_response(path, columns=[1, 2, 3], units=["Hz", "dB", "deg"]) == first


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("noise_scaled_unit.csv", 1e-10),
        ("noise_two_sided.csv", 2e-4),
        ("noise_log_frequency.csv", 2e-8),
        ("noise_units_in_cells.csv", 2e-8),
    ],
)
def test_words_that_change_a_spectrum(name, density):
    spectrum = read_spectrum(CASES / "spectra" / name)
    assert spectrum.frequency[:3] == pytest.approx([10, 100, 1000])
    assert spectrum.density[0] == pytest.approx(density, rel=1e-12, abs=0)
