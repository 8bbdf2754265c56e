"""A sweep from a table: by parts, by magnitude and phase, or as complex numbers."""

import re
from collections.abc import Sequence

import numpy as np

from ....blocks.core import checks
from ....blocks.core.arrays import Real
from ..readers.common import MAGNITUDE_WORDS, PHASE_WORDS
from ..tables.columns import (
    Columns,
    Role,
    Units,
    find_columns,
    given_units,
    listed_columns,
    named,
    refuse_factor,
    refuse_unreadable,
    scale_of,
    stated_unit,
)
from ..tables.curves import Curve
from ..tables.headers import from_logarithm, take, take_sign, unread
from ..tables.table import FileTable
from ..tables.unused import same_in_other_units, warn_of_unused
from ..units import UnitError, is_unit, plain

_SIZE = r"\b(abs|mg|gain|db\w?|lin|linear|mod|modulus|level)\b|\b(log|lin)? ?mag(n|\b)|\bamp|\|"
_ANGLE = r"(?<!\bin )phase|\b(arg|ang|angle|ph|pha|phs|phi|theta|φ|θ)\b"
_NO_VALUE = r"freq|delay|coherence"
_FREQUENCY = Role(
    "frequency",
    r"^(f|df|δf|nu|omega|ω|w)$|freq|offset|stimulus",
    ("Hz",),
    f"{_SIZE}|{_ANGLE}",
    "f|df|δf|nu|freq|frequency|offset|stimulus|sweep",
)
_VALUE_UNITS = ("Ohm", "V", "A")
_NO_PART = f"{_NO_VALUE}|{_ANGLE}|\\bdb\\b"
_WORDS = (
    r"[hlstz]|gain|response|transfer|function|tf|open|closed|loop|impedance|transmission|reflection|return"
)
_REAL = Role(
    "real part",
    r"\bre(al)?\b|^re(al)?[szhl]\d*$|^i$|\bin ?phase",
    _VALUE_UNITS,
    _NO_PART,
    f"{_WORDS}|re|real|i|in|phase",
)
_IMAGINARY = Role(
    "imaginary part",
    r"\bim(ag|aginary)?\b|^im(ag)?[szhl]\d*$|^q$|quadrature",
    _VALUE_UNITS,
    _NO_PART,
    f"{_WORDS}|im|imag|imaginary|q|quadrature",
)
_MAGNITUDE = Role(
    "magnitude",
    _SIZE,
    _VALUE_UNITS,
    f"{_NO_VALUE}|{_ANGLE}|\\b(deg|rad)",
    f"{_WORDS}|{MAGNITUDE_WORDS}|lin|linear|level|ratio|insertion",
)
_PHASE = Role("phase", _ANGLE, ("rad",), _NO_VALUE, f"{_WORDS}|{PHASE_WORDS}")
_COMPLEX = Role("complex value", r"^[hlstz]\d*$|value|response", _VALUE_UNITS, _NO_VALUE, f"{_WORDS}|complex")

_TRACE = re.compile(r"(?:(?<![A-Za-z])|(?<=Re|Im|dB))([SZYszy])[ _(\[]?([1-9]),?([1-9])(?!\d)")
_CHANNELS = r"\b(v?out|ch ?\d|v\d?|[ab]\d?) ?/ ?(v?in|ch ?\d|v\d?|r\d?)\b|[\[(]u[\])]"
_SQUARED = r"(\^|\*\*) ?2(?![\d.])|squared|(?<![^\W_])sq(?![^\W_])"
_FORMULA = r"(?<![\d.]){} ?[*·×]? ?(log_?(10)?|lg)(?!\d)"
_DECIBELS = re.compile(r"(?<![a-z])(db|log ?mag|decibel)", re.IGNORECASE)
_LINEAR = ("linear", "lin", "1", "ma", "mag", "abs", "ratio", "v/v")
_PARTS = ("re", "real", "im", "imag", "imaginary", "ri")
_MEND = 'units=["MHz", "dB", "deg"], ["Hz", "linear", "rad"], ["GHz", "re", "im"] or the like'


def table_curve(
    table: FileTable, columns: Columns, units: Units, parameter: str | None, sign: int | None
) -> Curve:
    """The sweep in `table`, with its frequencies in Hz. The options are those of `read_response`."""
    given = given_units(table, units, ["MHz", "dB", "deg"], fewest=0)
    others = _other_traces(table, parameter, columns)
    roles = _roles(table, columns, given)
    if others:
        barred = "|".join(sorted({r"\W*".join(_trace(table.labels[k]).lower()) for k in others}))
        roles = tuple(role._replace(unless=f"{role.unless}|{barred}") for role in roles)
    found = find_columns(table, roles, columns)
    hertz = scale_of(table, found[0], _FREQUENCY, given[0], _MEND)[0]
    for column in found[1:]:
        take(table, column, _TRACE.pattern)
        take(table, column, _CHANNELS)
    # With sign=, the user says how the phase runs in the file, so its label's word on that is left unread.
    signed = sign is None
    if len(found) == 2:
        frequency = table.numbers(found[0])[0]
        values = table.complex_numbers(found[1]) * _linear_scale(table, found[1], given[1])
    else:
        frequency, first, second = table.numbers(*found)
        if roles[2].name == _PHASE.name:
            second = second * (
                take_sign(table, found[2], r"(?<![^\W_])lag\b|(?<=phase)lag", second) if signed else 1
            )
            angle = _radians(table, found[2], second, given[2])
            values = _magnitude(table, found[1], first, given[1]) * np.exp(1j * angle)
        else:
            values = first * _linear_scale(table, found[1], given[1])
            values = values + 1j * second * _linear_scale(table, found[2], given[2] or given[1], signed)
    twins = [k for role in (_REAL, _IMAGINARY, _MAGNITUDE, _PHASE) for k in named(table, role)]
    harmless = others + twins + _angles(table) + same_in_other_units(table, found[0], _FREQUENCY)
    frequency = from_logarithm(table, found[0], frequency) * hertz
    warn_of_unused(table, dict(zip(found, roles, strict=True)), columns, units, harmless)
    return Curve(table, frequency, values)


def chosen_trace(table: FileTable, names: Sequence[str], parameter: str | None) -> str:
    """`parameter` if it is among the `names` of the file's traces; by default the only one, or S21."""
    if parameter is None and len(names) > 1:
        listed = ", ".join(names[:16])
        if "S21" not in names or any(digit not in "12" for name in names for digit in name[1:]):
            raise ValueError(f"{table.path} holds {listed}. Choose one with parameter=.")
        table.warn(f'S21 is read, of {listed}. Give parameter="S21" if that is right, or name another.')
        return "S21"
    if parameter is not None and parameter not in names:
        raise ValueError(f"{table.path} holds no {parameter!r}. {checks.suggestion(parameter, names)}")
    return parameter or names[0]


def _trace(label: str) -> str:
    return "".join(found.groups()).upper() if (found := _TRACE.search(plain(label))) else ""


def _other_traces(table: FileTable, parameter: str | None, columns: Columns) -> list[int]:
    """The columns of the traces that are not wanted."""
    traces = {k: name for k in table.numeric_columns if (name := _trace(table.labels[k]))}
    if columns is not None and parameter is None:
        return []
    names = list(dict.fromkeys(traces.values()))
    if names:
        wanted = chosen_trace(table, names, parameter)
        return [k for k, name in traces.items() if name != wanted]
    if parameter is not None:
        mentioned = {"".join(found).upper() for _, note in table.notes for found in _TRACE.findall(note)}
        if mentioned:
            chosen_trace(table, sorted(mentioned), parameter)
        else:
            table.warn(f"parameter={parameter!r} is not used, since the file names no trace.")
    return []


def _angles(table: FileTable) -> list[int]:
    return named(table, _PHASE) + [k for k in table.numeric_columns if stated_unit(table, k, ["rad"])]


def _roles(table: FileTable, columns: Columns, given: list[str]) -> tuple[Role, ...]:
    """The form that the table has."""
    parts, polar = (_FREQUENCY, _REAL, _IMAGINARY), (_FREQUENCY, _MAGNITUDE, _PHASE)
    size, angle = (unit.lower() for unit in given[1:])
    listed = [
        find_columns(table, [Role("value", "")], [column])[0] for column in listed_columns(table, columns)
    ]
    among = set(listed[1:] or table.numeric_columns)
    if any(map(table.is_complex, among)):
        return _FREQUENCY, _COMPLEX
    if len(listed or table.numeric_columns) < 3:
        refuse_unreadable(table, (*parts, *polar))
        raise ValueError(
            f"{table.path}: a sweep needs three columns: the frequency, and the real and imaginary parts or "
            "the magnitude and the phase. Save the phase too."
        )
    if size in _PARTS or angle in _PARTS:
        return parts
    if _DECIBELS.match(size) or re.match("deg|rad|°", angle):
        return polar
    if among & set(named(table, _REAL)) and among & set(named(table, _IMAGINARY)):
        return parts
    if among & {*_angles(table), *named(table, _MAGNITUDE)}:
        return polar
    if not among & {*named(table, _REAL), *named(table, _IMAGINARY)}:
        # Numbers alone cannot say it: -3 and 45 are as good a pair of parts as of decibels and degrees.
        raise ValueError(
            f"{table.path} does not say whether it holds real and imaginary parts, or magnitude and phase. "
            f"Give {_MEND}."
        )
    return parts


def _linear_scale(table: FileTable, column: int, given: str, signed: bool = True) -> float:
    """The factor to ohm, V or A; 1 for a plain ratio."""
    label = table.labels[column]
    given = "" if given.lower() in (*_LINEAR, *_PARTS) and given != "mA" else given
    if given or stated_unit(table, column, _VALUE_UNITS):
        return scale_of(table, column, _MAGNITUDE, given, _MEND, signed=signed)[0]
    found = re.search(r"[\[(]\s*([^\[\]()]{2,12}|[%W])\s*[\])]\W*$", label)
    if found and (is_unit(found[1]) or re.fullmatch(r"[mkuµ]U|.*\d[e^].*", found[1])) and found[1] != "V/V":
        raise UnitError(
            f"{table.path}: {table.title(column)} is in {found[1]}. Save it as a plain ratio, or in dB."
        )
    refuse_factor(table, column, _MEND)
    return take_sign(table, column) if signed else 1


def _magnitude(table: FileTable, column: int, numbers: Real, given: str) -> Real:
    label = table.labels[column]
    # 20 log |H| and 10 log |H|² are both decibels.
    by_ten = re.search(f"{_SQUARED}|power", unread(table, column), re.IGNORECASE)
    stated = bool(take(table, column, _FORMULA.format(10 if by_ten else 20)) or _DECIBELS.search(label))
    in_decibels = bool(_DECIBELS.match(given)) if given else stated
    if given and in_decibels != stated and (stated or re.search(r"\blin", label, re.IGNORECASE)):
        table.warn(f"{table.title(column)} is read as {given}, as units= says, against its name.")
    if in_decibels:
        if not re.search(_FORMULA.format(20), unread(table, column), re.IGNORECASE):
            take(table, column, rf"(?<=[|)])({_SQUARED})|power")
        while take(table, column, r"/? ?(decibels?|(?<![a-z])db(?![a-z])|(?-i:dB(?![a-z]))|log(?=.?mag))"):
            pass
        numbers = numbers * take_sign(table, column, r"loss|attenuation", numbers)
        with np.errstate(over="ignore"):
            return 10 ** (numbers / 20)
    numbers = from_logarithm(table, column, numbers) * take_sign(table, column)
    if numbers.min() < 0:
        raise ValueError(
            f"{table.where(numbers.argmin())}: {table.title(column)} is negative, as no linear magnitude is. "
            f"If it is in dB, give {_MEND}."
        )
    is_stated = (
        given or re.search(r"lin|\||abs", label, re.IGNORECASE) or stated_unit(table, column, _VALUE_UNITS)
    )
    if not is_stated and any(_DECIBELS.search(note) for _, note in table.notes):
        table.warn(
            f"{table.title(column)} is taken as linear, but a remark speaks of dB. Say which it is with "
            'units=["", "linear"] or ["", "dB"].'
        )
    is_squared = not stated_unit(table, column, _VALUE_UNITS) and take(table, column, _SQUARED)
    return (np.sqrt(numbers) if is_squared else numbers) * _linear_scale(table, column, given, signed=False)


def _radians(table: FileTable, column: int, numbers: Real, given: str) -> Real:
    """A phase with no unit is read only if it wraps, since the height of the jump then shows the unit."""
    if not given and not stated_unit(table, column, ["rad"]):
        steps = abs(np.diff(numbers))
        for unit, turn in (("rad", 2 * np.pi), ("deg", 360)):
            # Small steps, and jumps of nearly a turn, within one turn. Shuffled rows have steps of all sizes.
            jumps, small = steps > 0.8 * turn, steps < 0.2 * turn
            if (
                jumps.any()
                and (jumps | small).all()
                and small.mean() > 0.8
                and np.ptp(numbers) < 1.001 * turn
            ):
                table.remarks.append(f"The phase wraps by {turn:.4g}, so it is in {unit}.")
                return numbers * (2 * np.pi / turn)
    return numbers * scale_of(table, column, _PHASE, given, _MEND, signed=False)[0]
