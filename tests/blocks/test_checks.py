import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pint
import pytest
import xarray as xr

from ringloop.blocks.core import checks

Q = pint.get_application_registry().Quantity


@pytest.mark.parametrize(
    ("given", "unit", "expected"),
    [
        (Q([1, 2], "mA"), "A", [1e-3, 2e-3]),
        ([Q(1, "mA"), Q(2, "uA"), 3], "A", [1e-3, 2e-6, 3]),
        (np.array([Q(1, "kHz"), Q(2, "MHz")], object), "Hz", [1e3, 2e6]),
        (xr.DataArray(Q(np.array([1.0, 2.0]), "kV")), "V", [1e3, 2e3]),
        (Q([2 * math.pi], "krad/s"), "Hz", [1e3]),
        (Q([60], "rpm"), "Hz", [1]),
        (Q([1], "kHz"), "rad/s", [2e3 * math.pi]),
        (Q([180], "deg"), "rad", [math.pi]),
        (Q([1 + 2j], "kohm"), "ohm", [1e3 + 2e3j]),
        (Q([5], "percent"), "", [0.05]),
        (Q(3, "GeV"), "eV", [3e9]),
        ((k for k in [Fraction(1, 2)]), None, [0.5]),
    ],
)
def test_quantities_are_converted(given, unit, expected):
    assert checks.vector("f", "x", given, unit) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("given", "unit", "message"),
    [
        (Q([1], "mA"), "V", "is in milliampere; give a quantity that converts to V"),
        (Q([1], "mA"), None, "give a plain number"),
        (Q(6, "dB"), "", "no linear unit"),
        (["1", "2"], "A", "must be a list of numbers"),
        (None, "A", "must be a list of numbers"),
        ({1: 2}, "A", "must be a list of numbers"),
        ([[1], [2, 3]], "A", "rows of one length"),
        ([[1, 2]], "A", r"shape \(1, 2\)"),
        ([1, math.nan], "A", r"x\[1\] is NaN"),
        ([1j], "A", "is complex"),
        (np.ma.masked_equal([1, 2], 2), "A", "masked"),
    ],
)
def test_what_is_no_list_of_numbers_is_refused(given, unit, message):
    with pytest.raises((TypeError, ValueError), match=f"^f: .*{message}"):
        checks.vector("f", "x", given, unit, real=True)


def test_the_fields_of_a_model_are_converted():
    @dataclass(frozen=True)
    class Cable:
        time: checks.Seconds
        loss: checks.Ohms | None = None

        def __post_init__(self):
            checks.convert_fields(self)

    @dataclass(frozen=True)
    class LongCable(Cable):
        time: float = 1.0
        length: float = 0.0

    assert Cable(Q(2, "ms"), Q(1, "kohm")) == Cable(0.002, 1000)
    # A user's own class declares no units: it inherits those that there are, and keeps what else it is given.
    assert LongCable(Q(2, "ms"), length=Q(2, "m")) == LongCable(0.002, length=Q(2, "m"))
    with pytest.raises(ValueError, match="Cable: time is in meter"):
        Cable(Q(2, "m"))
    with pytest.raises(TypeError, match="f: cable must be a Cable, not the class Cable itself"):
        checks.instance("f", "cable", Cable, Cable)
