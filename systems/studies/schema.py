"""Checks the tables of a study: their keys, the types of their values, and the message for a wrong one."""

import re
from collections.abc import Sequence
from dataclasses import MISSING, fields
from functools import cache, reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, ClassVar, TypeVar, Union, cast, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    StrictBool,
    StrictStr,
    ValidationError,
    ValidationInfo,
    create_model,
)

from ...blocks.core import checks
from ..formats.units import UnitError
from .place import Place
from .place import StudyError as StudyError
from .quantities import RATIO, complex_value, real_value, whole_value

_SYMBOLS = {
    "loaded_q": "ql qload qloaded",
    "q0": "qo qu unloadedq qunloaded",
    "q": "ql qloaded loadedq qualityfactor",
    "coupling": "beta β betac",
    "shunt_impedance": "r rs rsh rshunt",
    "r_over_q": "roq r/q rq",
    "detuning": "df detune deltaf",
    "count": "n ncav cavities",
    "energy": "e e0",
    "energy_loss": "u0",
    "energy_spread": "sigmae sigmadelta espread",
    "damping_time": "tau taue taus tauz",
    "momentum_compaction": "alpha alphac ac mcf",
    "harmonic_number": "h",
    "harmonic": "h m n",
    "circumference": "c l length",
    "rf_frequency": "frf frequency",
    "frequency": "f fr frf",
    "voltage": "v vc vrf",
    "phase": "phi phis theta",
    "current": "i i0 ib",
    "bunches": "m nb nbunch",
    "time": "delay tau",
    "sample_time": "ts dt",
}
"""What the field's symbols stand for. Spelling alone would lead from QL to q0."""
_EXPECTED = {"list": "a list", "dict": "a table", "model": "a table", "bool": "true or false"}


def _by_key(convert: Any, *words: str) -> PlainValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        try:
            place, units = cast(tuple[Place, dict[str, checks.Unit]], info.context)
            key = info.field_name or ""
            if convert is whole_value:
                return whole_value(value, place, key)
            return convert(value, units.get(key, RATIO), place, key)
        except UnitError as error:
            if not words or not isinstance(value, str) or not value[:1].isalpha():
                raise
            raise UnitError(f"{value!r:.80} is no quantity. {checks.suggestion(value, words)}") from error

    return PlainValidator(validate)


def or_words(*words: str) -> PlainValidator:
    """Validates a real quantity, or one of a few words."""
    return _by_key(real_value, *words)


Real = Annotated[float, _by_key(real_value)]
Complex = Annotated[complex, _by_key(complex_value)]
Whole = Annotated[int, _by_key(whole_value)]
Text = StrictStr
Flag = StrictBool


class Section(BaseModel):
    """A table of a study, with its quantities in SI units.

    A key that is a field of the dataclass that the table `describes` has that field's unit. Any other key
    declares its own, or is a pure number.
    """

    model_config = ConfigDict(extra="forbid", defer_build=True)
    describes: ClassVar[type] = object

    def given(self, *without: str) -> dict[str, Any]:
        """The keys that the file sets."""
        return {key: value for key, value in self if key in self.model_fields_set and key not in without}

    def one_of(self, place: Place, *keys: str, needed: bool = True) -> str | None:
        """Which of `keys` is set, where they say the same thing in different ways."""
        present = [key for key in keys if key in self.model_fields_set]
        if len(present) > 1:
            place.fail(f"{present[0]} and {present[1]} are both given. Keep one.")
        if needed and not present:
            place.fail(f"give {' or '.join(keys)}.")
        return present[0] if present else None

    def refuse(self, place: Place, reason: str, *keys: str) -> None:
        """Fail if one of `keys` is set, which has no meaning for this `reason`."""
        for key in keys:
            if key in self.model_fields_set:
                place.at(key).fail(f"this key has no meaning {reason}. Remove it.")


SectionType = TypeVar("SectionType", bound=Section)


def read(section: type[SectionType], data: Any, place: Place) -> SectionType:
    """Check a table against its section. A misspelt key is reported before the missing one that it causes."""
    units = checks.field_units(section.describes) | checks.field_units(section)
    try:
        return section.model_validate(data, context=(place, units))
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    kind, where = error["type"], place.at(*error["loc"])
    if kind == "extra_forbidden":
        known = [info.alias or key for key, info in section.model_fields.items()]
        where.fail(f"unknown key. {_key_hint(str(error['loc'][-1]), known)}")
    if kind == "missing":
        where.fail("this key is missing. Add it.")
    if kind == "value_error":
        where.fail(str(error.get("ctx", {}).get("error")))
    expected = _EXPECTED.get(kind.partition("_")[0], "text in quotes")
    raise where.error(f"give {expected}, not {error['input']!r:.80}.")


def _key_hint(written: str, known: list[str]) -> str:
    symbol = re.sub("[ _-]", "", written.lower())
    if symbol in ("qe", "qext", "qexternal", "externalq") and "coupling" in known:
        return "Give coupling, which is q0 over the external Q; or loaded_q, if q0 is far above that."
    meant = next((key for key in known if symbol in _SYMBOLS.get(key, "").split()), written.lower())
    return checks.suggestion(meant, known)


_FIELD_TYPES: dict[Any, Any] = {
    float: Real,
    float | None: Real,
    complex: Complex,
    int: Whole,
    int | None: Whole,
    int | str: Annotated[Any, _by_key(whole_value, "auto")],
    bool: Flag,
    str: Text,
    Sequence[complex]: list[Complex],
    Sequence[complex] | None: list[Complex],
    Sequence[int]: list[Whole],
    Sequence[float]: list[Real],
    Sequence[float] | None: list[Real],
    tuple[int, ...]: list[Whole],
    tuple[int, ...] | None: list[Whole],
    tuple[str, ...]: list[Text],
}


def _without_unit(annotation: Any) -> Any:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return parts[0]
    inner: Any = tuple(map(_without_unit, parts))
    if origin in (Union, UnionType):
        return reduce(or_, inner)
    return cast(Any, Sequence)[inner] if origin is Sequence else annotation


def is_list(annotation: object) -> bool:
    """Whether a dataclass field holds a list."""
    return get_origin(_FIELD_TYPES.get(_without_unit(annotation))) is list


def is_nested(annotation: Any) -> bool:
    """Whether a dataclass field holds a block."""
    return _without_unit(annotation) not in _FIELD_TYPES


@cache
def section_of(model: Any, unchecked: tuple[str, ...] = ()) -> type[Section]:
    """The section whose keys are a dataclass's fields. Blocks and `unchecked` fields pass as they are."""
    keys: dict[str, Any] = {
        entry.name: (
            Any if entry.name in unchecked else _FIELD_TYPES.get(_without_unit(entry.type), Any),
            ... if entry.default is MISSING else entry.default,
        )
        for entry in fields(model)
    }
    section = create_model(model.__name__, __base__=Section, **keys)
    section.describes = model
    return section


def read_type(data: Any, known: dict[str, Any], place: Place) -> tuple[Any, dict[str, Any]]:
    """What the key `type` names, in any letter case, and the table's other keys."""
    if not isinstance(data, dict):
        place.fail(f'give a table such as {{ type = "{next(iter(known))}", ... }}, not {data!r:.80}.')
    if "type" not in data:
        place.at("type").fail(f"this key is missing. {checks.suggestion('', known)}")
    wanted = re.sub("[ _-]", "", str(data["type"])).lower()
    spellings = {name.lower(): name for name in known}
    if wanted not in spellings:
        near = checks.suggestion(data["type"] if not str(data["type"]).islower() else wanted.title(), known)
        place.at("type").fail(f"unknown type {data['type']!r:.80}. {near}")
    return known[spellings[wanted]], {key: value for key, value in data.items() if key != "type"}
