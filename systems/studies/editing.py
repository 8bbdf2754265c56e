"""A changed study, written into the text that the user wrote: only the values that changed are touched.

The study as it stands and as it should be are both put into the tables that `save_study` would write. Where
those differ, the user's text is changed, and is then read again: a word such as "optimal" may have moved with
the change, and must become a number. This goes on until the text gives the study.
"""

import os
import warnings
from collections import Counter
from collections.abc import MutableMapping
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT

from ...blocks import Cavity
from ...blocks.core import checks
from ..formats.text import FilePath, file_path, read_bytes, read_text
from ..jobs.writing import require_free, write_file
from ..machine.machine import Machine
from ..machine.ring import Fill
from ..tracking.options import Run
from .blocks import BLOCKS, CHAINS
from .operation import asks_for_a_design
from .place import MAX_STUDY_BYTES, Place, StudyError
from .quantities import real_value, whole_value
from .settings import is_preset, preset_text
from .study import Study, study_from_text, study_tables
from .writing import Document, toml_item, written

Keys = tuple[str | int, ...]
Node = MutableMapping[str, Any]

_PASSES = 6  # A change, the words that it moves, and a wider change of each, with some to spare.
_OTHER_WAYS = {
    "circumference": ("rf_frequency",),
    "harmonic": ("frequency",),
    "shunt_impedance": ("r_over_q", "count", "convention"),
    "set_point_table": ("gap_feedforward",),
    "drive_table": ("gap_feedforward",),
}
"""The keys that say in another way what a key of `study_tables` says."""


def save_edited(study: Study | Machine, source: FilePath, path: FilePath, overwrite: bool = False) -> None:
    """Write a changed study in the words, comments and layout of the file that it came from.

    Parameters
    ----------
    study
        The study as it should be. A machine alone keeps the events and the run of `source`.
    source
        The study file that it was read from, or the name of a preset.
    path
        The new file. The files that the study names are still found from there.
    overwrite
        Whether to replace a file at `path`, which may be `source` itself.

    Raises
    ------
    FileExistsError
        If `path` exists and `overwrite` is not set.
    StudyError
        If a study file cannot hold the changed study. Nothing is then written.
    """
    checks.instance("save_edited", "study", study, (Study, Machine))
    require_free(path, overwrite)
    from_preset = isinstance(source, str) and is_preset(source)
    text = preset_text(str(source)) if from_preset else read_text(source, max_bytes=MAX_STUDY_BYTES)
    with warnings.catch_warnings(
        action="ignore", category=checks.RingloopWarning
    ):  # They were given on loading.
        before = study_from_text(text, str(source))
        wanted = study if isinstance(study, Study) else replace(before, machine=study)
        text = _edited(text, before, wanted, Place(str(source)))
    document = tomlkit.parse(text)
    _point_at_files(document, Place(str(source)), file_path(path).parent)
    text = tomlkit.dumps(document)
    from_windows = not from_preset and b"\r\n" in read_bytes(source, MAX_STUDY_BYTES)
    write_file(path, (text.replace("\n", "\r\n") if from_windows else text).encode(), overwrite)


def _edited(text: str, before: Study, wanted: Study, place: Place) -> str:
    """`text` changed as little as will give `wanted`: single values if that works, else whole tables."""
    target = study_tables(wanted, place)
    for deepest in (None, 3, 2, 1):
        editor, present, edited = _Editor(tomlkit.parse(text), wanted, deepest), before, text
        for _ in range(_PASSES):
            tables = study_tables(present, place)
            if "currents" in target["fill"] and _equal_but_for_rounding(
                present.machine.fill, wanted.machine.fill
            ):
                tables["fill"] = target["fill"]  # Better than a thousand lines in place of a file's name.
                present = replace(present, machine=replace(present.machine, fill=wanted.machine.fill))
            if present == wanted:
                return edited
            editor.rescales_fill = _equal_but_for_rounding(
                present.machine.fill.with_current(wanted.machine.fill.current), wanted.machine.fill
            )
            try:
                editor.merge(editor.document, tables, target, ())
                present = study_from_text(edited := tomlkit.dumps(editor.document), place.file)
            except (StudyError, TOMLKitError):
                break
    raise place.error("the changes cannot be written into this study. Write it anew, with save_study.")


class _Editor:
    """Changes a document, and changes more where a change did not have its effect the time before.

    Tables that lie `deepest` keys down, or deeper, are rewritten whole.
    """

    def __init__(self, document: tomlkit.TOMLDocument, wanted: Study, deepest: int | None) -> None:
        self.document, self.wanted, self.deepest = document, wanted, deepest
        self.tries = Counter[Keys]()
        self.rescales_fill = False

    def merge(self, user: Node, present: Document, target: Document, keys: Keys) -> None:
        """Change `user`, which gives the table `present`, to give `target`."""
        changed = [key for key in present | target if present.get(key) != target.get(key)]
        plain = [
            key for key in changed if not self._descend(user, key, present.get(key), target.get(key), keys)
        ]
        self.tries.update((*keys, key) for key in plain)
        if keys == ("fill",):
            first_time = max((self.tries["fill", key] for key in plain), default=0) < 2
            if self.rescales_fill and first_time:
                user["current"] = written(
                    float(f"{self.wanted.machine.fill.current:.15g}"), checks.Unit("A"), Place("")
                )
            else:
                _rewrite(user, target)
        elif any(self.tries[*keys, key] > 2 for key in plain):
            _rewrite(user, target)
        else:
            for key in plain:
                self._set(user, key, target, keys)

    def _descend(self, user: Any, key: str | int, present: Any, target: Any, keys: Keys) -> bool:
        """Make the change within `user[key]`, if that has the form of both `present` and `target`."""
        if keys == ("fill",) or (isinstance(key, str) and key not in user):
            return False
        own, inside = user[key], (*keys, key)
        if all(isinstance(part, list) for part in (own, present, target)):
            if not len(own) == len(present) == len(target) or not all(
                isinstance(part, dict) for part in target
            ):
                return False
            for index, (old, new) in enumerate(zip(present, target, strict=True)):
                if old != new and not self._descend(own, index, old, new, inside):
                    own[index] = toml_item(_shortened(new, own[index]), inline=not isinstance(own, AoT))
            return True
        if not all(isinstance(part, dict) for part in (own, present, target)) or "magnitude" in own:
            return False
        same_form = all((key in present) == (key in target) for key in (*CHAINS, "wires"))
        too_deep = self.deepest is not None and len(inside) >= self.deepest
        if (
            too_deep
            or not same_form
            or present.get("type") != target.get("type")
            or ("file" in own and key != "fill")
            or (key == "damper" and asks_for_a_design(own))
        ):
            _rewrite(own, target)
        else:
            self.merge(own, present, target, inside)
        return True

    def _set(self, user: Node, key: str, target: Document, keys: Keys) -> None:
        value = target.get(
            key, _default(Run if keys == ("run",) else BLOCKS.get(target.get("type", "")), key)
        )
        if value is None:
            user.pop(key, None)
            return
        # First try the value for one of `count` cavities. It may not multiply back to the last digit.
        if (
            key == "shunt_impedance"
            and key in user
            and self.tries[*keys, key] == 1
            and "convention" not in user
        ):
            count = whole_value(_bare(user.get("count", 1)), Place(""))
            ohms = checks.field_units(Cavity)[key]
            user[key] = written(real_value(value, ohms, Place("")) / count, ohms, Place(""))
            return
        if key in ("q0", "coupling") and user.pop("loaded_q", None) is not None:
            user["q0"], user["coupling"] = target["q0"], target["coupling"]
        if key == "detuning" and keys[::2] == ("stations", "cavity"):
            station: Any = self.document["stations"][keys[1]]  # pyright: ignore[reportIndexIssue]
            if station.get("kind") == "passive":
                station.pop("voltage", None)
        for other in _OTHER_WAYS.get(key, ()):
            user.pop(other, None)
        user[key] = toml_item(_shortened(value, user.get(key)), inline=keys not in ((), ("stations",)))


def _rewrite(user: Node, target: Document) -> None:
    """Give `user` the keys and values of `target`. The comments beside the keys that stay are kept."""
    for key in [key for key in user if key not in target]:
        del user[key]
    for key, value in target.items():
        if isinstance(value, dict) and isinstance(user.get(key), dict):
            _rewrite(user[key], value)
        elif _bare(user.get(key)) != value:
            user[key] = toml_item(value, inline=True)


def _shortened(value: Any, old: Any) -> Any:
    """A gain stays a bare number if it was one."""
    was_bare = old is not None and (not isinstance(old, dict) or "magnitude" in old)
    return value["k"] if was_bare and isinstance(value, dict) and value.get("type") == "Gain" else value


def _bare(item: Any) -> Any:
    return item.unwrap() if hasattr(item, "unwrap") else item


def _default(model: Any, key: str) -> Any:
    """The value that `study_tables` leaves out, to be written so that the user's line stays."""
    default = next((entry.default for entry in (fields(model) if model else ()) if entry.name == key), None)
    return None if default is MISSING or isinstance(default, tuple) else default


def _equal_but_for_rounding(first: Fill, second: Fill) -> bool:
    same_buckets = first.currents.size == second.currents.size and np.array_equal(
        first.buckets, second.buckets
    )
    return same_buckets and np.allclose(first.currents, second.currents, rtol=1e-14, atol=0)


def _point_at_files(document: Any, source: Place, folder: Path) -> None:
    """Make each relative `file` lead from `folder` to the file that it led to from `source`."""
    if folder.resolve() == Path(source.file).expanduser().parent.resolve():
        return
    sources = document.get("noise", {}).get("sources", {}).values()
    spectra = [part for given in sources for part in (given if isinstance(given, list) else [given])]
    generators = [station.get("generator") for station in document["stations"].values()]
    curves = [each["curve"] for each in generators if isinstance(each, dict) and "curve" in each]
    for table in (document["fill"], *document.get("impedances", ()), *spectra, *curves):
        if "file" in table and not Path(table["file"]).expanduser().is_absolute():
            file = source.path(str(table["file"]))
            file = file.parent.resolve() / file.name
            try:
                table["file"] = Path(os.path.relpath(file, folder.resolve())).as_posix()
            except ValueError:  # On Windows, no relative path leads to another drive.
                table["file"] = file.as_posix()
