"""A study from a preset's name or a file, with the changes that a command line asks for."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from string import Template
from typing import Any

from ...blocks.core import checks
from ..design.follow import apart_from
from ..machine.parameters import parameter_unit, with_parameters
from . import presets
from .place import Place, StudyError
from .quantities import complex_value, parameter_values
from .schema import is_list
from .study import Run, Study, load_study, read_run, study_from_text

_PRESETS: dict[str, tuple[str, dict[str, Any]]] = {
    "petra4": ("petra4", {"mode": "brightness"}),
    "petra4-timing": ("petra4", {"mode": "timing"}),
    "maxiv": ("maxiv", {}),
    "lhc": ("lhc", {}),
}
"""For each preset, its function in presets.py and the arguments of that."""
_PETRA4_MODES = {
    "brightness": {"bunches": 1920, "current": "200 mA", "particles": 1000},
    "timing": {"bunches": 80, "current": "80 mA", "particles": 10_000},
}
_RUN_KEYS = {entry.name: entry.type for entry in fields(Run)}


def preset_text(name: str) -> str:
    """The commented study file of a preset."""
    checks.one_of("init", "preset", name.lower(), _PRESETS)
    return _text(*_PRESETS[name.lower()])


def is_preset(source: str) -> bool:
    """Whether `source` names a preset. A file of the same name comes first."""
    return source.lower() in _PRESETS and not Path(source).is_file()


def open_study(source: str, settings: Sequence[str] = ()) -> Study:
    """The study in a file or a preset, after each KEY=VALUE of `settings`.

    Parameters
    ----------
    source
        A study file, or "petra4", "petra4-timing", "maxiv" or "lhc".
    settings
        Each key is an argument of the preset, an option of the run, or a name that `with_parameters` takes.
        Values are written as in a study file.

    Returns
    -------
    Study
    """
    changes = [split_setting(setting) for setting in settings]
    if is_preset(source):
        study, changes = _preset_study(source.lower(), changes)
    elif not Path(source).suffix and not Path(source).expanduser().exists():
        known = [*_PRESETS, *sorted(path.name for path in Path().glob("*.toml"))]
        raise StudyError(f"{source!r} is neither a file nor a preset. {checks.suggestion(source, known)}")
    else:
        study = load_study(source)
    # An optimal detuning depends on the other settings.
    for key, value in sorted(changes, key=lambda change: change[1].lower() == "optimal"):
        study = _changed(study, key, value)
    return study


def split_setting(setting: str) -> tuple[str, str]:
    """(KEY, VALUE), without any quotes around the value."""
    key, _, value = (part.strip() for part in setting.rpartition("="))
    if not key or not value:
        raise StudyError(f'{setting!r}: give KEY=VALUE, such as comb_gain=3 or detuning="50 kHz".')
    return key, re.sub(r"""^(["'])(.*)\1$""", r"\2", value)


def _text(function: str, arguments: dict[str, Any]) -> str:
    template = Template(Path(__file__).with_name(f"{function}.toml").read_text(encoding="utf-8"))
    return template.substitute(arguments | _PETRA4_MODES.get(arguments.get("mode", ""), {}))


def _preset_study(preset: str, changes: list[tuple[str, str]]) -> tuple[Study, list[tuple[str, str]]]:
    """The preset with those of `changes` that are its own arguments, and the others."""
    name, usual = _PRESETS[preset]
    function, arguments, others = getattr(presets, name), dict(usual), []
    own = inspect.signature(function).parameters
    for key, value in changes:
        place = Place(f"--set {key}")
        takes_word = key in own and isinstance(own[key].default, str)
        if key not in own or value.lower() == "optimal" or (takes_word and not value[:1].isalpha()):
            others.append((key, value))
        elif takes_word:
            arguments[key] = value.lower()
        else:
            with place.blamed():
                arguments[key] = complex_value(value, parameter_unit(key), place)
    with Place("--set").blamed():
        machine = function(**arguments)
    return replace(study_from_text(_text(name, arguments), preset), machine=machine), others


def _changed(study: Study, key: str, value: str) -> Study:
    place = Place(f"--set {key}", ring=study.machine.ring)
    if key in _RUN_KEYS or key.startswith("run.") and "run" not in study.machine.stations:
        name, written = key.removeprefix("run."), value
        if is_list(_RUN_KEYS.get(name)):
            written = [part.strip(" \"'") for part in value.strip("[]").split(",") if part.strip()]
        return replace(study, run=read_run({name: written}, study.run, replace(place, file="--set")))
    with place.blamed():
        machine = with_parameters(study.machine, parameter_values(study.machine, key, value, place))
    follow = apart_from(machine, study.follow, [key]) | (
        {key: "optimal"} if value.lower() == "optimal" else {}
    )
    return replace(study, machine=machine, follow=follow)
