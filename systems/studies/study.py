"""Study files: a machine, its events and its run, as TOML. Reading one runs no code."""

import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from ...blocks.core import checks
from ..design.tuning.corners import Corners
from ..formats.passive_voltages import with_passive_voltages
from ..formats.readings import Reading, collect_readings
from ..formats.text import FilePath, decode, file_path, read_bytes
from ..jobs.writing import require_free, write_file
from ..machine.machine import Machine, time_scale
from ..machine.noise.sources import Band, Noise, checked_band, listed_sources
from ..machine.parameters import with_parameters
from ..machine.ring import Ring
from ..tracking import events as event_kinds
from ..tracking.events import Event, Inject, Step
from ..tracking.options import Run, turns_for_verdict
from .blocks import read_block
from .noise import noise_table, read_noise
from .operation import with_designs
from .place import MAX_STUDY_BYTES, Origins, Place, StudyError
from .plausibility import warn_of_machine
from .quantities import parameter_values
from .schema import Section, Text, Whole, read, read_type, section_of
from .stations import optimal_words, read_stations
from .tables import read_fill, read_impedances, read_ring
from .writing import Document, field_table, machine_tables, toml_item

VERSION = 1
_MOST_DEFAULT_TURNS = 1_000_000  # A longer run takes hours, so the user should ask for it.

_EVENTS = {
    name: kind
    for name, kind in vars(event_kinds).items()
    if isinstance(kind, type) and issubclass(kind, Event) and kind is not Event
}
# tomllib takes quadratic time over a key with very many dots, so such a key is refused before it is parsed.
_DEEP_KEY = re.compile(
    r"""(?:^|[{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){200}""", re.M
)
_SYNTAX_HINTS = {
    r"[^\S \t]": "It holds a no-break space, as text from a web page may. Type a plain one.",
    r"[“”‘’]": 'Use plain quotes, "like these".',
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point, and without thousands separators.",
    r'"[^"]*\\': "Write a path with /, or in single quotes.",
    r"""=\s*([-+]?[\d.]+([eE][-+]?\d+)?\s*[^\d\s.,#\]}eE]|[^\W\d])[^"']*$""": (
        'Put a word, or a quantity with a unit, in quotes: "46.64 kHz".'
    ),
    r"\{[^}]*$": "A table in braces must end on its own line.",
}


class StudyFile(NamedTuple):
    """A study's file: its absolute `path`, its `text` as read, and all `contents` read or saved there."""

    path: Path
    text: str
    contents: list[bytes]

    @classmethod
    def read(cls, path: FilePath, encoding: str | None = None) -> "StudyFile":
        """The file as it is now."""
        content = read_bytes(path, MAX_STUDY_BYTES)
        return cls(file_path(path).resolve(), decode(content, path, encoding), [content])

    def is_at(self, path: FilePath) -> bool:
        """Whether `path` leads to this file."""
        return file_path(path).resolve() == self.path


@dataclass(frozen=True)
class Study:
    """A machine, what happens to it during tracking, and the size of the run.

    Parameters
    ----------
    machine
        The ring, fill, stations and impedances.
    events
        What happens during tracking, such as a `Step` or a `Kick`.
    run
        The options of `track`.
    title
        The heading of the report.
    readings
        What `load_study` read from each file that the study names. Equal studies may differ in this.
    sources, band
        The noise on the machine's inputs, as `noise_budget` takes it. Each source is kept as a tuple.
    tracks_sources
        Whether the sources also drive the study's run.
    corners
        The currents and drifts over which `ringloop check` judges the machine and `ringloop tune` sets it.
    file
        What `load_study` found in the study's own file, so that saving over it undoes no later edit.
    follow
        The study's words, such as `{"main.phase": "synchronous"}`, for the `follow` of `scan`, `threshold`
        and `tune`. Equal studies may differ in this.
    """

    machine: Machine
    events: tuple[Event, ...] = ()
    run: Run = Run()
    title: str = ""
    readings: tuple[Reading, ...] = field(default=(), compare=False, repr=False)
    sources: Mapping[str, Noise] = field(default_factory=dict, hash=False)
    band: Band = None
    tracks_sources: bool = False
    corners: Corners | None = None
    file: StudyFile | None = field(default=None, compare=False, repr=False)
    follow: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        checks.instance("Study", "events", self.events, Iterable, "Give a list of events.")
        checks.instance("Study", "title", self.title, str)
        object.__setattr__(self, "events", tuple(self.events))
        parts = [(self.machine, Machine), (self.run, Run), *((event, Event) for event in self.events)]
        for value, kind in parts:
            if not isinstance(value, kind):
                raise TypeError(f"Study: {value!r:.80} is no {kind.__name__}. Give machine, events and run.")
        if self.corners is not None:
            checks.instance("Study", "corners", self.corners, Corners)
        checks.flag("Study", tracks_sources=self.tracks_sources)
        if self.sources != {} or self.band is not None or self.tracks_sources:
            listed = listed_sources("Study", self.sources, self.machine)
            object.__setattr__(self, "sources", listed)
            object.__setattr__(self, "band", None if self.band is None else checked_band("Study", self.band))


class _StudySection(Section):
    version: Whole = VERSION
    title: Text = ""
    ring: dict[str, Any]
    fill: dict[str, Any]
    stations: dict[str, Any]
    impedances: list[Any] = []
    feedback: Any = None
    events: list[Any] = []
    run: dict[str, Any] = {}
    noise: dict[str, Any] | None = None
    corners: dict[str, Any] | None = None


def load_study(path: FilePath, encoding: str | None = None) -> Study:
    """Read a study file, and the tables that it names. This runs no code.

    A warning names numbers that cannot belong to one machine, as when a unit is left out.

    Parameters
    ----------
    path
        The TOML file.
    encoding
        Its code page, such as "cp1250", if it is not Unicode.

    Returns
    -------
    Study
        In SI units, with numbers in place of words such as "optimal".

    Raises
    ------
    StudyError
        A ValueError that names the key or the line of a mistake.
    """
    file = StudyFile.read(path, encoding)
    return replace(study_from_text(file.text, str(path)), file=file)


def save_study(study: Study | Machine, path: FilePath, *, overwrite: bool = False) -> None:
    """Write a study so that `load_study` gives it back equal. Tables go inline.

    Parameters
    ----------
    study
        A study, or a machine alone, made of built-in blocks.
    path
        The TOML file.
    overwrite
        Whether to replace a file that is there.

    Raises
    ------
    FileExistsError
        If `path` exists and `overwrite` is not set. Also if the study was read from it and it has changed
        since; the study is then saved beside it.
    StudyError
        If a study file cannot hold it. Nothing is then written.
    """
    checks.instance(
        "save_study", "study", study, (Study, Machine), "Give the study first, and then the path."
    )
    require_free(path, overwrite)
    study = study if isinstance(study, Study) else Study(study)
    write_study(path, study_bytes(study, str(path)), overwrite, study.file)


def write_study(path: FilePath, content: bytes, overwrite: bool, read_from: StudyFile | None) -> None:
    """Write `content`, unless that would undo an edit of the file that the study was `read_from`."""
    known = read_from.contents if read_from is not None and read_from.is_at(path) else []
    write_file(path, content, overwrite, known)
    known.append(content)


def study_bytes(study: Study, path: str) -> bytes:
    """The content that `save_study` would write to `path`."""
    place = Place(path)
    # Readers drop a bare U+FEFF as a byte-order mark.
    text = tomlkit.dumps(toml_item(study_tables(study, place))).replace("\ufeff", r"\uFEFF")
    with place.blamed():
        content = text.encode()
    if len(content) > MAX_STUDY_BYTES:
        place.fail(
            f"the study would exceed {MAX_STUDY_BYTES / 1e6:g} MB. Keep long tables in their own files."
        )
    with checks.warnings_held():  # They are for loading.
        if study_from_text(text, path) != study:
            place.fail("this study would not read back equal, so it was not saved. Keep it in Python.")
    return content


def study_tables(study: Study, place: Place) -> Document:
    """A study as the tables of its file, with numbers for all words."""
    document: Document = {"version": VERSION} | ({"title": study.title} if study.title else {})
    try:
        document |= machine_tables(study.machine, place)
    except RecursionError:
        place.fail("the blocks are nested too deeply to save. Flatten them.")
    if study.events:
        document["events"] = [{"type": type(e).__name__} | field_table(e, place) for e in study.events]
    if study.sources:
        listed = listed_sources("Study", study.sources, study.machine)
        document["noise"] = noise_table(listed, study.band, study.tracks_sources, place)
    if study.corners is not None:
        document["corners"] = field_table(study.corners, place)
    run = {"turns": study.run.turns, "particles": study.run.particles}
    return document | {"run": run | field_table(study.run, place)}


def read_run(data: dict[str, Any], run: Run, place: Place) -> Run:
    """`run` with the settings in `data`."""
    with place.blamed():
        return replace(run, **read(section_of(Run), data, place).given())


def study_from_text(text: str, file: str, origins: Origins | None = None) -> Study:
    """`load_study` for text that stands in `file`. Where each value came from is recorded in `origins`."""
    try:
        with collect_readings() as readings:
            study = _study(_parsed(text, file), Place(file, origins=origins or Origins()))
        return replace(study, readings=tuple(readings))
    except RecursionError:
        raise StudyError(f"{file}: tables or lists are nested too deeply. Flatten them.") from None


def _parsed(text: str, file: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise RecursionError
    try:
        return tomllib.loads(text)
    except ValueError as error:
        reason, _, position = str(error).partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]) if (found := re.match(r"line (\d+)", position)) else len(lines), len(lines))
    line = lines[number - 1].strip(" \t")[:120]
    hint = next((hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line)), "")
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        hint = "It is given twice; keep one."
    raise StudyError(f"{file}, line {number}: {line!r} is not valid TOML. {reason}. {hint}".rstrip())


def _study(data: dict[str, Any], place: Place) -> Study:
    version = data.get("version", VERSION)
    if version not in (VERSION, str(VERSION)):
        place.at("version").fail(f"this ringloop reads version {VERSION}, not {version!r:.80}. Upgrade it.")
    section = read(_StudySection, data, place)
    ring = read_ring(section.ring, place.at("ring"))
    place = replace(place, ring=ring)
    place.at("events").limit("events", len(section.events))
    turns = max(Run.turns, _turns_for_verdict(ring.damping_time, ring))
    run = read_run(section.run, Run(turns=turns), place.at("run"))
    fill = read_fill(section.fill, ring, place.at("fill"))
    at_stations = replace(place.at("stations"), current=fill.current)
    stations, wanted, words = read_stations(section.stations, ring, at_stations)
    impedances = read_impedances(section.impedances, place.at("impedances"))
    each_turn = replace(place.at("feedback"), sample_time=ring.revolution_period)
    feedback = None if section.feedback is None else read_block(section.feedback, each_turn)
    with place.blamed():
        machine = Machine(ring, fill, stations, impedances, feedback)
    warn_of_machine(machine, place)
    with at_stations.blamed():
        machine = with_passive_voltages(
            machine, wanted, lambda name: at_stations.at(name, "voltage").blamed()
        )
    machine, goals = with_designs(machine, section.stations, at_stations)
    words |= optimal_words(machine, at_stations) | goals
    if not ring.is_damped:
        run = read_run(section.run, Run(turns=_turns_for_verdict(time_scale(machine), ring)), place.at("run"))
    events = [_event(table, machine, place.at("events", index)) for index, table in enumerate(section.events)]
    corners = None if section.corners is None else _corners(section.corners, machine, place.at("corners"))
    study = Study(machine, tuple(events), run, section.title, corners=corners, follow=words)
    if section.noise is None:
        return study
    return replace(study, **read_noise(section.noise, machine, place.at("noise")))


def _corners(data: Any, machine: Machine, place: Place) -> Corners:
    with place.blamed():
        corners = Corners(**read(section_of(Corners), data, place).given())
        corners.of_beam(machine)  # It refuses currents that do not suit the machine.
    return corners


def _turns_for_verdict(time: float, ring: Ring) -> int:
    """Enough whole thousands for tracking to call a beam stable. `time` is the damping time, in s."""
    return 1000 * math.ceil(min(turns_for_verdict(time, ring.revolution_period), _MOST_DEFAULT_TURNS) / 1000)


def _event(data: Any, machine: Machine, place: Place) -> Event:
    kind, table = read_type(data, _EVENTS, place)
    values = read(section_of(kind, ("value",)), table, place).given()
    with place.blamed():
        if issubclass(kind, Step):
            changes = parameter_values(machine, values["parameter"], values["value"], place)
            if len(changes) > 1:
                place.at("value").fail("this differs from station to station. Give an event for each.")
            with_parameters(machine, changes)
            (values["value"],) = changes.values()
        if "station" in values:
            checks.one_of(kind.__name__, "station", values["station"], machine.stations)
        event = kind(**values)
    if isinstance(event, Inject) and event.buckets[-1] >= machine.ring.harmonic_number:
        place.at("buckets").fail(f"give numbers from 0 to {machine.ring.harmonic_number - 1}.")
    return event
