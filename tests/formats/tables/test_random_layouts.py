"""Tables in random layouts, with decoy columns, give the right values or an error: never other values.

A warning does not excuse a wrong value here. Most tables must be read, or refusing all would pass.
"""

import random
import warnings

import numpy as np
import pytest

from ringloop.systems import Ring, read_fill, read_impedance, read_resonators, read_wake

C = 299_792_458
RING = Ring(3e9, 239.8339664, 400, 7e-4, 6e5, 8e-3, 1e-3)
HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
OHM = {"Ohm": 1, "Ω": 1, "kOhm": 1e3, "MOhm": 1e6}
PLAIN = {"": 1}
FREQUENCY = "f|freq|Frequency|fr"


class Layout(random.Random):
    """Columns are (names parted by |, sizes of units, values in SI units)."""

    def values(self, rows, low, high):
        return np.array([self.uniform(low, high) for _ in range(rows)])

    def text(self, columns, decoys):
        rows = len(columns[0][2])
        decoys = decoys + [
            ("index|No|row", PLAIN, np.arange(rows) + 1),
            ("Temperature|Extra|run", PLAIN, self.values(rows, 1, 300)),
            ("note|comment", PLAIN, self.choices(["ok", "checked", "new"], k=rows)),
        ]
        columns = columns + self.sample(decoys, self.randint(0, 3))
        delimiter = self.choice([",", ";", "\t", "   ", " | "])
        mark = "." if delimiter == "," else self.choice("..,")
        form = self.choice(["{} [{}]", "{} ({})", "{} / {}", "{}_{}"])
        case, comment = self.choice([str, str, str.upper]), self.choice(["", "", "# ", "! "])
        lines = self.choice([[], ["Cavity 3, run of May"], ["# exported 2024-05-01", ""]])
        cut = self.randint(1, rows - 1) if self.random() < 0.25 else 0
        for part in filter(
            len, (range(cut), range(cut, rows))
        ):  # A second header has its own order and units.
            labels, cells = [], []
            for names, units, values in self.sample(columns, len(columns)):
                name, unit = self.choice(names.split("|")), self.choice([*units])
                labels.append(form.format(case(name), unit) if unit else case(name))
                digits = self.choice([".12g", ".11e"])
                cells.append(
                    [
                        v if isinstance(v, str) else format(v / units[unit], digits).replace(".", mark)
                        for v in values
                    ]
                )
            lines += [comment + delimiter.join(labels)]
            lines += [delimiter.join(column[row] for column in cells) for row in part]
        return self.choice(["\n", "\r\n"]).join(lines) + "\n"


def impedance(draw, rows):
    f = np.cumsum(draw.values(rows, 1e8, 1e9))
    z = draw.values(rows, 1, 1e4) + 1j * draw.values(rows, -1e4, 1e4)
    parts = [("Re Z|Re(Z)|ZReal|Real|R", OHM, z.real), ("Im Z|Im(Z)|ZImag|Imaginary|X", OHM, z.imag)]
    polar = [
        ("abs(Z)|Magnitude|Z", OHM, abs(z)),
        ("phase|arg(Z)|phi", {"deg": np.pi / 180, "rad": 1}, np.angle(z)),
    ]
    other = draw.values(rows, 1, 99)
    decoys = [
        ("Re Zx|Re(Zydip)|Re Z transverse|Re Z error|Im Z std|Re Z/n", OHM, other),
        ("Im Zx|Im Z dipolar", {"Ohm/m": 1}, other),
        ("frequency shift|bandwidth", HERTZ, other),
    ]
    text = draw.text([(FREQUENCY, HERTZ, f), *draw.choice([parts, polar, parts + polar])], decoys)
    return text, lambda path: [*vars(read_impedance(path, sign=1)).values()][:2], [f, z]


def wake(draw, rows):
    t = np.append(0, np.cumsum(draw.values(rows - 1, 1e-12, 3e-12)))
    w, side = draw.values(rows, 1e12, 9e12), draw.choice([1, 1, -1])
    axes = [
        ("t|time|tau", {"s": 1, "ns": 1e-9, "ps": 1e-12}, side * t),
        ("s|z|Distance", {"m": 1, "mm": 1e-3}, side * t * C),
    ]
    other = draw.values(rows, 1, 99)
    decoys = [
        ("Wx|Wake y|W transverse|W error", {"V/pC": 1}, other),
        ("Wy|Wake dip", {"V/pC/m": 1}, other),
        ("bunch length|charge density", PLAIN, other),
    ]
    columns = [
        *draw.sample(axes, draw.randint(1, 2)),
        ("W|Wz|Wake|W(t)", {"V/C": 1, "V/pC": 1e12, "kV/nC": 1e12}, w),
    ]
    return draw.text(columns, decoys), lambda path: [(table := read_wake(path)).time, table.wake], [t, w]


def modes(draw, rows):
    f, ratio = np.cumsum(draw.values(rows, 1e8, 1e9)), draw.values(rows, 1, 50)
    q0, beta = draw.values(rows, 1e4, 4e4), draw.values(rows, 0.5, 90)
    loaded, count = q0 / (1 + beta), np.array([draw.randint(1, 4) for _ in range(rows)])
    q = {
        "0": ("Q0|Q_0|unloaded Q", PLAIN, q0),
        "L": ("QL|Q_L|Q loaded|Q damped|Loaded Q", PLAIN, loaded),
        "Q": ("Q|Q factor", PLAIN, loaded),
        "e": ("Qext|Q_ext|external Q", PLAIN, q0 / beta),
        "b": ("beta|coupling", PLAIN, beta),
    }
    given = draw.choice(["L", "Q", "0L", "0Q", "0e", "0b", "0Lb", "0Le", "eb"])
    shunts = [("Rs|R|Rsh|Shunt impedance|R0|R unloaded", OHM, ratio * q0)] * ("0" in given)
    shunts += [("R loaded|RL" + "|Rs|R" * ("L" in given or "Q" in given), OHM, ratio * loaded)]
    by_ratio = ("R/Q|RoverQ|R over Q", {"Ohm": 1}, ratio)
    columns = [(FREQUENCY, HERTZ, f), *(q[key] for key in given)]
    columns += draw.choice([[by_ratio], [draw.choice(shunts)], [by_ratio, draw.choice(shunts)]])
    kept = np.array([row == 0 or draw.random() < 0.8 for row in range(rows)]) | (draw.random() < 0.6)
    if not kept.all():
        names, words = draw.choice(
            [("type", ("dipole", "monopole")), ("mode", ("TM110", "TM011")), ("m", (1, 0))]
        )
        columns.append((names, PLAIN, [words[int(keep)] for keep in kept]))
    if draw.random() < 0.3:
        columns.append(("count|cavities|number of cavities", PLAIN, count))
        ratio = ratio * count
    other = draw.values(rows, 1, 99)
    decoys = [
        ("Rt|R transverse", {"kOhm/m": 1}, other),
        ("bandwidth|cutoff frequency", HERTZ, other),
        ("G|R error", OHM, other),
    ]

    def read(path):
        return np.array([(mode.frequency, mode.shunt_impedance, mode.q) for mode in read_resonators(path)]).T

    return draw.text(columns, decoys), read, [f[kept], (ratio * loaded)[kept], loaded[kept]]


def fill(draw, rows):
    buckets, amperes = np.array(draw.sample(range(400), rows)), draw.values(rows, 1e-4, 5e-3)
    places = [
        ("bucket|Bucket number|RF bucket", PLAIN, buckets),
        ("time|t|arrival time", {"ns": 1e-9, "us": 1e-6}, buckets / RING.rf_frequency),
        ("s|position", {"m": 1}, buckets * C / RING.rf_frequency),
    ]
    amounts = [
        ("I|current|Bunch current", {"A": 1, "mA": 1e-3, "uA": 1e-6}, amperes),
        ("charge|q", {"nC": 1e-9, "pC": 1e-12}, amperes * RING.revolution_period),
    ]
    other = draw.values(rows, 1, 99)
    decoys = [
        ("bunch|bunch number", PLAIN, np.arange(rows)),
        ("bunch length|lifetime", {"ps": 1}, other),
        ("current error|current limit", {"mA": 1}, other),
        ("phase", {"deg": 1}, other),
    ]
    columns = draw.sample(places, draw.randint(1, 2)) + draw.sample(amounts, draw.randint(1, 2))
    expected = np.zeros(400)
    expected[buckets] = amperes
    return draw.text(columns, decoys), lambda path: [read_fill(path, RING).currents], [expected]


def outcomes(kind, seeds, path):
    for seed in seeds:
        draw = Layout(seed)
        text, read, expected = kind(draw, draw.randint(2, 7))
        path.write_bytes(text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"])))
        try:
            with warnings.catch_warnings(action="ignore"):
                found = read(path)
        except ValueError as error:
            assert path.name in str(error), text
            yield False
            continue
        for ours, right in zip(found, expected, strict=True):
            # The tables have twelve digits.
            np.testing.assert_allclose(ours, right, rtol=1e-9, err_msg=f"seed {seed}:\n{text}")
        yield True


@pytest.mark.parametrize("kind", [impedance, wake, modes, fill])
@pytest.mark.parametrize("count", [60, pytest.param(1500, marks=pytest.mark.slow)])
def test_the_right_values_or_an_error(tmp_path, kind, count):
    assert sum(outcomes(kind, range(count), tmp_path / "table.txt")) > count / 2
