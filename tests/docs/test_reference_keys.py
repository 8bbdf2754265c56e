"""The manual names every key of a study file and of `check --json`."""

import importlib
import json
import pkgutil
import re
from dataclasses import fields, is_dataclass

from manual import ROOT, run_ringloop, tutorial_study

import ringloop.systems.studies
from ringloop.blocks import Generator
from ringloop.systems import Corners, Particle, Run
from ringloop.systems.studies.schema import Section
from ringloop.systems.tracking import events

NOISE_AND_CORNERS = """
[noise.sources]
reference_phase = { frequency = "50 Hz", level = -80 }
[corners]
currents = []
"""


def words_in_code(page, heading):
    """The words between backticks, from a heading of the page to the next one of its level or above."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8").partition(f"{heading}\n")[2]
    text = re.split(rf"(?m)^#{{1,{heading.count('#')}}} ", text)[0]
    return set(re.findall(r"\w+", " ".join(re.split("`+", text)[1::2])))


def sections():
    package = ringloop.systems.studies
    names = [module.name for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")]
    members = [value for name in names for value in vars(importlib.import_module(name)).values()]
    return {value for value in members if isinstance(value, type) and issubclass(value, Section)}


def test_the_page_on_study_files_has_every_key():
    kinds = [kind for kind in vars(events).values() if is_dataclass(kind) and issubclass(kind, events.Event)]
    keys = {info.alias or key for section in sections() for key, info in section.model_fields.items()}
    for model in (Run, Corners, Particle, Generator, *kinds):
        keys |= {entry.name for entry in fields(model)}
    keys |= {kind.__name__ for kind in kinds if kind is not events.Event}
    assert keys - words_in_code("study-files.md", "# Study files") == set()


def test_the_json_table_has_every_key(tmp_path):
    (study := tmp_path / "ring.toml").write_text(tutorial_study() + NOISE_AND_CORNERS, encoding="utf-8")
    result = json.loads(run_ringloop(["check", str(study), "--json", "--no-report"])[1])
    # For the keys within `margins` and `modes`, the table links to the pages of those results.
    tables = [result, *(result[key] for key in ("equilibrium", "noise", "corners"))]
    tables += [result["corners"]["worst"][0], result["weak_points"][0]]
    keys = {key for table in tables for key in table}
    assert keys - words_in_code("command-line.md", "### JSON output") == set()
