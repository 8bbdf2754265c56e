"""Writes a changed study into the text that the user wrote, and touches only the values that changed.

Reading the text records where each value came from (`Origins`). With that record, the study as it was and
as it should be are both put into the user's own terms, and their differences are written into the text.
A word such as "optimal" may then give another number than the changed study has. So the text is read once
for each stage of words, and those that have moved are replaced by their numbers.
"""

import os
from collections.abc import Callable
from dataclasses import MISSING, fields, replace
from difflib import SequenceMatcher
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any, cast

import numpy as np
import tomlkit
from tomlkit.items import AoT, Table

from ...blocks.core import checks
from ..jobs.writing import FilePath, file_path, require_free
from ..machine.machine import Machine
from ..tracking.options import Run
from .blocks import BLOCKS, CHAINS
from .place import STAGES, Keys, Origins, Place, StudyError
from .quantities import number_of
from .settings import is_preset, preset_text
from .study import Study, StudyFile, study_from_text, study_tables, write_study
from .writing import Document, toml_item

_ROUNDING = 1e-12
"""A word stays if it gives its value to this share. A gap's tables move by less when a gain changes."""
_MOST_MERGED = 20  # A longer list of numbers is a table, which is written whole.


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
        If `path` exists and `overwrite` is not set. Also if `study` is a `Study` that was read from
        `path`, and that file has changed since; the study is then saved beside it.
    StudyError
        If a study file cannot hold the changed study. Nothing is then written.
    """
    checks.instance("save_edited", "study", study, (Study, Machine))
    require_free(path, overwrite)
    file = study.file if isinstance(study, Study) else None
    if isinstance(source, str) and is_preset(source):
        text, from_windows = preset_text(source), False
    else:
        # The changes are those against the text that was read, whatever has happened to the file since.
        file = file if file is not None and file.is_at(source) else StudyFile.read(source)
        text, from_windows = file.text, b"\r\n" in file.contents[0]
    place = Place(str(source))
    with checks.warnings_held():  # They were given on loading.
        before = study_from_text(text, place.file, place.origins)
        wanted = study if isinstance(study, Study) else replace(before, machine=study)
        document, kept_terms = _edited(text, before, wanted, place)
    if not kept_terms:
        checks.warn(f"{path}: the changes do not fit the terms of {source}, so its tables are written anew.")
    _point_at_files(document, place, file_path(path).parent)
    text = tomlkit.dumps(document)
    write_study(path, (text.replace("\n", "\r\n") if from_windows else text).encode(), overwrite, file)


def _edited(text: str, before: Study, wanted: Study, place: Place) -> tuple[tomlkit.TOMLDocument, bool]:
    """`text` changed to give `wanted`, and whether its own terms could be kept."""
    document, words = tomlkit.parse(text), place.origins.words
    plain = study_tables(wanted, place)

    def in_own_terms(study: Study) -> Document:
        return _in_forms(study_tables(study, place), (), study.machine, place.origins)

    def read() -> Study | None:
        try:
            return study_from_text(tomlkit.dumps(document), place.file)
        except StudyError:
            return None

    target, editor = in_own_terms(wanted), _Editor(document, place.origins)
    editor.merge(in_own_terms(before), target, lambda keys: keys not in words, rounding=0)
    if (present := read()) is None:  # As when no phase is "synchronous" any more.
        editor.merge(_without(target, list(words)), target, words.__contains__)
        present = read()
    # Stage 0 has what follows without a word: a time in samples, or a default such as a comb's period.
    for stage in (0, *STAGES):
        due = {keys for keys, word in words.items() if word.stage == stage}
        is_due = due.__contains__ if stage else lambda keys: keys not in words
        if present is not None and editor.merge(in_own_terms(present), target, is_due):
            present = read()
    if present is not None and _same(in_own_terms(present), target, _ROUNDING):
        return document, True
    _rewrite(document := tomlkit.parse(text), plain)
    if read() != wanted:
        raise place.error("the changes cannot be written into this study. Write it anew, with save_study.")
    return document, False


def _in_forms(value: Any, keys: Keys, machine: Machine, origins: Origins) -> Any:
    """A part of `study_tables`, in the terms that the user has at `keys`."""
    if keys in origins.forms:
        value = origins.forms[keys](value, machine)
    if isinstance(value, dict):
        return {key: _in_forms(part, (*keys, key), machine, origins) for key, part in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_in_forms(part, (*keys, k), machine, origins) for k, part in enumerate(value)]
    return value


def _without(value: Any, paths: list[Keys]) -> Any:
    """Nested tables with None at each of the `paths`."""
    if () in paths or not isinstance(value, dict):
        return None if () in paths else value
    return {key: _without(part, [p[1:] for p in paths if p[0] == key]) for key, part in value.items()}


def _same(first: Any, second: Any, rounding: float) -> bool:
    """Whether two parts of a study differ by no more than this share; in a list, of its largest number."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[k], second[k], rounding) for k in first)
    ones, others = ([*map(number_of, part if isinstance(part, list) else [part])] for part in (first, second))
    if len(ones) != len(others) or isinstance(first, list) != isinstance(second, list):
        return False
    if ones and all(isinstance(number, float | complex) for number in ones + others):
        return ones == others or abs(np.subtract(ones, others)).max() <= rounding * np.abs(others).max()
    if isinstance(first, list):
        return all(map(partial(_same, rounding=rounding), ones, others))
    return ones == others


class _Editor:
    """Writes the differences between two sets of tables into a user's document."""

    def __init__(self, document: tomlkit.TOMLDocument, origins: Origins) -> None:
        self.document, self.words = document, origins.words
        self.is_due: Callable[[Keys], bool] = lambda _: True
        self.rounding, self.has_changed = 0.0, False
        self.comments: list[str] = []  # Of the keys that were removed, for the key that takes their place.

    def merge(
        self, old: Document, new: Document, is_due: Callable[[Keys], bool], rounding: float = _ROUNDING
    ) -> bool:
        """Write those differences whose keys are due, and return whether there were any."""
        self.is_due, self.rounding, self.has_changed = is_due, rounding, False
        self._merge_table(self.document, old, new, ())
        return self.has_changed

    def _merge_table(self, user: Any, old: Document, new: Document, keys: Keys) -> None:
        for key in [*(key for key in old if key not in new), *new]:
            inside, was, value = (*keys, key), old.get(key), new.get(key)
            if _same(was, value, self.rounding) or (
                key in user and self._merged(user[key], was, value, inside)
            ):
                continue
            if not self.is_due(inside):
                continue
            self.has_changed = True
            if inside in self.words:
                self._give_up(self.words[inside].source, inside)
            if value is None and key in user:
                value = _default(Run if keys == ("run",) else BLOCKS.get(new.get("type", "")), key)
            if value is None:
                self._remove(user, key)
            else:
                self._set(user, key, value, inline=keys not in ((), ("stations",)))

    def _merged(self, own: Any, old: Any, new: Any, keys: Keys) -> bool:
        """Make the changes within `own`, if it is a table or a list of them that keeps its kind."""
        if keys in self.words:
            return False
        if all(isinstance(part, dict) for part in (own, old, new)) and "magnitude" not in own:
            if old.get("type") == new.get("type") and all(
                (k in old) == (k in new) for k in (*CHAINS, "wires")
            ):
                self._merge_table(own, old, new, keys)
            elif self.is_due(keys):
                self.has_changed = True
                _rewrite(own, new)
            return True
        if not all(isinstance(part, list) for part in (own, old, new)) or len(own) != len(old):
            return False
        if len(old) > _MOST_MERGED and not isinstance(old[0], dict):
            return False
        self._merge_list(own, old, new, keys)
        return True

    def _merge_list(self, user: Any, old: list[Any], new: list[Any], keys: Keys) -> None:
        """Members are matched by their content, so that a new one does not shift the comments of the rest."""
        if len(old) == len(new):
            for k, (was, value) in enumerate(zip(old, new, strict=True)):
                is_done = _same(was, value, self.rounding) or self._merged(user[k], was, value, (*keys, k))
                if not is_done and self.is_due((*keys, k)):
                    user[k], self.has_changed = toml_item(value, not isinstance(user, AoT)), True
        elif self.is_due(keys):
            self.has_changed = True
            matcher = SequenceMatcher(None, [*map(repr, old)], [*map(repr, new)], autojunk=False)
            for kind, first, end, start, stop in reversed(matcher.get_opcodes()):
                for k in reversed(range(first, end)) if kind != "equal" else ():
                    del user[k]
                for value in reversed(new[start:stop]) if kind != "equal" else ():
                    user.insert(first, tomlkit.item(toml_item(value, not isinstance(user, AoT))))

    def _give_up(self, source: Keys, keys: Keys) -> None:
        """Keep the word at `source` as a comment, since the value at `keys` no longer comes from it."""
        table, key = reduce(getitem, source[:-1], cast(Any, self.document)), source[-1]
        if isinstance(word := table.get(key), str) and (source != keys or word.isalpha()):
            self.comments.append(f"# was {key} = {tomlkit.item(word).as_string()}")
        if source != keys:
            self._remove(table, key)

    def _remove(self, user: Any, key: str | int) -> None:
        if key in user:
            self.comments += filter(None, [getattr(getattr(user[key], "trivia", None), "comment", "")])
            del user[key]

    def _set(self, user: Any, key: str, value: Any, inline: bool) -> None:
        is_count = isinstance(value, float) and value.is_integer() and isinstance(user.get(key), int)
        user[key] = toml_item(int(value) if is_count and abs(value) < 2**53 else value, inline)
        if self.comments and isinstance(user, Table) and hasattr(item := user[key], "comment"):
            item.comment(" ".join([*filter(None, [item.trivia.comment]), *self.comments]))
        self.comments.clear()


def _rewrite(user: Any, target: Document) -> None:
    """Give `user` the keys and values of `target`. The comments beside the keys that stay are kept."""
    for key in [key for key in user if key not in target]:
        del user[key]
    for key, value in target.items():
        if isinstance(value, dict) and isinstance(user.get(key), dict):
            _rewrite(user[key], value)
        elif user.get(key) != value:
            user[key] = toml_item(value, inline=True)


def _default(model: Any, key: str) -> Any:
    """The value that `study_tables` leaves out, to be written so that the user's line stays."""
    default = next((entry.default for entry in (fields(model) if model else ()) if entry.name == key), None)
    return None if default is MISSING or isinstance(default, tuple) else default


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
