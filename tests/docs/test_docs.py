"""The examples in the README, the manual and the docstrings run."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest
from manual import PAGES, TUTORIAL, Reader, blocks_of, never_run

import ringloop.blocks
import ringloop.systems

MODULES = [
    module.name
    for package in (ringloop.blocks, ringloop.systems)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not module.name.endswith("explorer.widget")  # It has no examples, and needs an extra.
]


def pages_with(*languages):
    pages = [page for page in PAGES if any(language in languages for language, _ in blocks_of(page))]
    # The tutorial has its own test, at its full size.
    return pytest.mark.parametrize("page", [p for p in pages if p != TUTORIAL], ids=lambda page: page.name)


@pages_with("python")
@pytest.mark.filterwarnings("error::ringloop.blocks.RingloopWarning")
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reader = Reader(page)
    for language, code in blocks_of(page):
        if language == "python":
            reader.python(code)


@pytest.mark.slow
@pages_with("py", "sh", "toml")
def test_the_commands_studies_and_long_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Reader(page).follow(monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_has_no_code_that_nothing_runs(page):
    assert never_run(page.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    ("text", "left"),
    [
        ("```powershell\npip install other\n```\n", ["pip install other"]),
        ("```\nx = 1\n```\n", ["x = 1\n"]),
        ("1. So:\n   ~~~bash\n   ringloop check a\n   ~~~\n", ["ringloop check a\n"]),
        (
            "```sh\nringloop check a && make all  # why\npip install other\n```\n",
            ["make all", "pip install other"],
        ),
    ],
)
def test_code_that_nothing_runs_is_found(text, left):
    assert never_run(text) == left


@pytest.mark.parametrize(
    ("language", "code"), [("sh", "ringloop check petra4 --no-such"), ("toml", "[fill]\nbunchs = 3")]
)
def test_a_wrong_example_fails(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((AssertionError, ValueError), match="--no-such|bunchs"):
        getattr(Reader(TUTORIAL), language)(code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 0


@pytest.mark.parametrize("package", [ringloop.blocks, ringloop.systems])
def test_every_public_name_is_in_the_manual(package):
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []
    functions = [name for name in package.__all__ if name.islower() or package is ringloop.blocks]
    assert [name for name in functions if not re.search(rf"\b{name}\b", manual)] == []


PUBLIC = {
    name: getattr(package, name)
    for package in (ringloop.blocks, ringloop.systems)
    for name in package.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_help_gives_every_argument_and_what_comes_back(name):
    value = PUBLIC[name]
    text = "".join(inspect.getdoc(part) or "" for part in getattr(value, "__mro__", [value]))
    constructor = value.__init__ if inspect.isclass(value) and not issubclass(value, tuple) else value
    is_ours = getattr(constructor, "__module__", "").startswith("ringloop.")
    arguments = [a for a in inspect.signature(constructor).parameters if a != "self"] if is_ours else []
    assert [a for a in arguments if not a.startswith("_") and not re.search(rf"\b{a}\b", text)] == []
    if inspect.isfunction(value) and inspect.signature(value).return_annotation not in (None, "None"):
        assert "Returns\n---" in text
