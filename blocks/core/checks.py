"""Checks of arguments, whose messages name the owner, the argument and the mend; and the units of fields."""

import cmath
import difflib
import inspect
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator, ValuesView
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, TypeVar, get_args

import numpy as np

from .arrays import Array

T = TypeVar("T")

_NOT_THE_USERS = ("ringloop", "contextlib", "dataclasses", "functools")
_LONGEST_SHOWN = 80  # characters: a value in a message should fit one line


@dataclass(frozen=True)
class Unit:
    """The unit of a field, declared as in `ki: Annotated[complex, Unit("1/s")]` or `time: Seconds`.

    Pint quantities, study files, scans, fits and drawings all take a field's unit from this declaration.

    Parameters
    ----------
    name
        In pint's words. It is "" for a pure number, and None for the unit of whatever signal a block gets.
    also
        Another unit that a study file may use for it, such as a length for a time.
    """

    name: str | None
    also: str = ""


Ratio = Annotated[float, Unit("")]
Seconds = Annotated[float, Unit("s")]
SecondsOrMetres = Annotated[float, Unit("s", also="m")]
Metres = Annotated[float, Unit("m")]
Hertz = Annotated[float, Unit("Hz")]
Radians = Annotated[float, Unit("rad")]
Volts = Annotated[float, Unit("V")]
Amperes = Annotated[float, Unit("A")]
Ohms = Annotated[float, Unit("ohm")]
ElectronVolts = Annotated[float, Unit("eV", also="V")]
SignalLevel = Annotated[float, Unit(None)]


class RingloopWarning(UserWarning):
    """A result is usable, but was reached by an approximation that the user should know of."""


_UNWARNED = ContextVar("unwarned", default=False)


@contextmanager
def unwarned() -> Iterator[None]:
    """Drop this thread's warnings, for work that the user did not ask for. No filter is changed."""
    token = _UNWARNED.set(True)
    try:
        yield
    finally:
        _UNWARNED.reset(token)


def warn(message: str) -> None:
    """Give a RingloopWarning that points at the user's line, however deep in the package it arises."""
    if _UNWARNED.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RingloopWarning, stacklevel=level)


def finite(owner: str, **values: Any) -> None:
    """Require finite numbers, real or complex."""
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Number):
            raise TypeError(f"{owner}: {name} must be a number in SI units, not {described(value)}.")
        if not cmath.isfinite(complex(value)):  # pyright: ignore[reportArgumentType, reportCallIssue]
            raise ValueError(f"{owner}: {name} is {value}; give a finite number.")


def real(owner: str, **values: Any) -> None:
    """Require finite real numbers."""
    finite(owner, **values)
    for name, value in values.items():
        if not isinstance(value, numbers.Real):
            raise TypeError(f"{owner}: {name} is {value}; give a real number.")


def positive(owner: str, **values: Any) -> None:
    """Require numbers above zero."""
    real(owner, **values)
    for name, value in values.items():
        if value <= 0:
            raise ValueError(f"{owner}: {name} is {value}; give a positive number.")


def positive_or_none(owner: str, **values: Any) -> None:
    """Require numbers above zero wherever one is given."""
    positive(owner, **{name: value for name, value in values.items() if value is not None})


def non_negative(owner: str, **values: Any) -> None:
    """Require numbers of zero or more."""
    real(owner, **values)
    for name, value in values.items():
        if value < 0:
            raise ValueError(f"{owner}: {name} is {value}; give zero or a positive number.")


def whole(owner: str, name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`; 1e4 is taken as 10000."""
    real(owner, **{name: value})
    if value != int(value) or value < least:
        raise ValueError(f"{owner}: {name} is {value}; give a whole number of {least} or more.")
    return int(value)


def flag(owner: str, **values: object) -> None:
    """Require True or False, since text such as "no" would count as true."""
    for name, value in values.items():
        if not isinstance(value, bool | np.bool_) and not (isinstance(value, int) and value in (0, 1)):
            raise TypeError(f"{owner}: {name} is {described(value)}; give True or False.")


def instance(owner: str, name: str, value: object, kind: type[T] | tuple[type[T], ...], mend: str = "") -> T:
    """Return `value` if it is of the class `kind`, or of one of several. `mend` ends the message."""
    if not isinstance(value, kind):
        names = " or ".join(each.__name__ for each in (kind if isinstance(kind, tuple) else (kind,)))
        article = "an" if names[0] in "AEIOUaeio" else "a"
        raise TypeError(f"{owner}: {name} must be {article} {names}, not {described(value)}. {mend}".rstrip())
    return value


def in_unit(owner: str, name: str, value: Any, unit: str | None) -> Any:
    """`value` with each pint quantity in it as a plain number in `unit`. All else is returned as it is.

    `unit` is in pint's words, such as "Hz", "ohm", "V/C", "eV" or "rad". It is "" for a pure number, and
    None where no unit is known, so that a quantity with one is refused. Lists and tuples are searched.
    An angular frequency becomes Hz divided by 2π, where pint itself would take 1 rad/s for 1 Hz.
    """
    if isinstance(value, list | tuple):
        if all(type(item) in (int, float, complex) for item in value):
            return value
        items = [in_unit(owner, name, item, unit) for item in value]
        same = all(new is old for new, old in zip(items, value, strict=True))
        return value if same else tuple(items) if isinstance(value, tuple) else items
    if hasattr(type(value), "to_value") or hasattr(type(value), "in_units"):  # astropy's and unyt's
        raise TypeError(f"{owner}: {name} has a unit, but not pint's. Give plain numbers in SI units.")
    if (pint := sys.modules.get("pint")) is None:
        return value
    if isinstance(value, pint.Quantity):
        return _magnitude(owner, name, value, unit)
    if isinstance(value, np.ndarray):
        return in_unit(owner, name, value.tolist(), unit) if value.dtype == object else value
    # xarray and pandas wrap a quantity, and numpy would strip its unit.
    inner = getattr(getattr(value, "array", None), "quantity", getattr(value, "data", None))
    return _magnitude(owner, name, inner, unit) if isinstance(inner, pint.Quantity) else value


def _magnitude(owner: str, name: str, value: Any, unit: str | None) -> Any:
    # pint takes 6 dB for a ratio of powers, 4, where a gain means 2.
    if type(value)(0.0, value.units).to_root_units().magnitude != 0:
        raise ValueError(f"{owner}: {name} is in {value.units}, which is no linear unit. Convert it first.")
    radians = dict(type(value)(1.0, value.units).to_root_units().unit_items()).get("radian", 0)
    try:
        plain = value.m_as(unit or "")
    except sys.modules["pint"].DimensionalityError:
        wanted = f"a quantity that converts to {unit}" if unit else "a plain number, in SI units"
        raise ValueError(f"{owner}: {name} is in {value.units}; give {wanted}.") from None
    if unit == "rad/s" and "hertz" in str(dict(value.unit_items())):
        return plain * (2 * cmath.pi)
    return plain / (2 * cmath.pi) if unit == "Hz" and radians == 1 else plain


def number(owner: str, name: str, value: Any, unit: str | None) -> float:
    """One finite real number in `unit`, from a plain number or a pint quantity."""
    value = _scalar(in_unit(owner, name, value, unit))
    real(owner, **{name: value})
    return float(value)


@cache
def field_units(model: type) -> dict[str, Unit]:
    """The `Unit` of each field that declares one, in the class `model` or in a class that it derives from."""
    return {
        name: unit
        for base in reversed(model.__mro__)
        for name, annotation in inspect.get_annotations(base).items()
        for unit in _units_in(annotation)
    }


def _units_in(annotation: object) -> list[Unit]:
    """It looks inside `Hertz | None` and `list[Hertz]` too."""
    if isinstance(annotation, Unit):
        return [annotation]
    return [unit for part in get_args(annotation) for unit in _units_in(part)]


def convert_fields(model: object) -> None:
    """Turn the pint quantities in a frozen dataclass into numbers in the units that its fields declare.

    Call it first in `__post_init__`. None, plain numbers and all else stay for the other checks.
    """
    for name, unit in field_units(type(model)).items():
        value = in_unit(type(model).__name__, name, getattr(model, name), unit.name)
        object.__setattr__(model, name, _scalar(value))


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def array(
    owner: str,
    name: str,
    values: Any,
    unit: str | None = None,
    *,
    real: bool = False,
    ndim: int | None = None,
    finite: bool = True,
) -> Array:
    """A new array of finite numbers in `unit`: float where it can be, else complex. It may be empty.

    With `real` an imaginary part is refused, and with `ndim` any other number of dimensions. Without
    `finite`, NaN and infinity are left to the caller.
    """
    values = in_unit(owner, name, values, unit)
    if np.ma.is_masked(values):
        raise ValueError(f"{owner}: {name} has masked entries; leave them out, or fill them.")
    try:
        result = np.asarray(list(values) if isinstance(values, Iterator | ValuesView) else values)
        if result.dtype == object and all(isinstance(item, numbers.Number) for item in result.flat):
            result = result.astype(complex)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{owner}: {name} must be a list of numbers, with rows of one length.") from None
    if result.dtype.kind not in "biufc":
        raise TypeError(f"{owner}: {name} must be a list of numbers in SI units, not {described(values)}.")
    if ndim is not None and result.ndim != ndim:
        raise ValueError(f"{owner}: {name} has shape {result.shape}; give an array of {ndim} dimension(s).")
    if finite and not (good := np.isfinite(result)).all():
        where = str(np.argwhere(~good)[0].tolist()) if result.ndim else ""
        raise ValueError(f"{owner}: {name}{where} is NaN or infinite; give finite numbers.")
    if not (np.iscomplexobj(result) and np.imag(result).any()):
        return np.array(np.real(result), float)
    if real:
        raise TypeError(f"{owner}: {name} is complex; give real numbers.")
    return np.array(result, complex)


def vector(owner: str, name: str, values: Any, unit: str | None = None, *, real: bool = False) -> Array:
    """`array`, for a flat list of one number or more. One number counts as a list of one."""
    result = np.atleast_1d(array(owner, name, values, unit, real=real))
    if result.ndim != 1 or result.size == 0:
        raise ValueError(f"{owner}: {name} has shape {result.shape}; give a flat list of one number or more.")
    return result


def described(value: object) -> str:
    """A value as a message shows it: briefly, however large it is."""
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    text = repr(value)
    return text if len(text) <= _LONGEST_SHOWN and "\n" not in text else f"this {type(value).__name__}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name and lists the others."""
    names = list(known)
    if not names:
        return "There are none."
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    listed = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
    return (f"Did you mean {nearest[0]!r}? " if nearest else "") + f"Choose from {listed}."


def one_of(owner: str, name: str, value: object, known: Iterable[str]) -> None:
    """Require one of a few words."""
    names = list(known)
    if isinstance(value, np.ndarray) or value not in names:
        raise ValueError(f"{owner}: unknown {name} {described(value)}. {suggestion(value, names)}")
