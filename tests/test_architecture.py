"""Imports run one way: between the folders of the layout, and within every folder."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[1]
LAYOUT = [
    "blocks",
    "systems/display",
    "systems/jobs",
    "systems/diagram",
    "systems/analysis",
    "systems/simulation",
    "systems/machine",
    "systems/dynamics",
    "systems/tracking",
    "systems/formats",
    "systems/design",
    "systems/plots",
    "systems/studies",
    "systems/explorer",
    "systems/reports",
    "systems/cli",
]
SOURCES = [path.relative_to(ROOT) for top in ("blocks", "systems") for path in (ROOT / top).rglob("*.py")]
MACHINE_DIAGRAM = (("systems", "machine", "machine"), ("systems", "dynamics", "coherent", "closed_loop"))


def imports():
    """Each import within the package, lazy ones too, as the paths of the importer and of the imported."""
    for path in SOURCES:
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
            if not isinstance(node, ast.ImportFrom):
                continue
            assert node.level or not node.module.startswith("ringloop"), f"{path}: import relatively"
            if node.level:
                base = (*path.parts[: -node.level], *filter(None, (node.module or "").split(".")))
                for name in node.names:
                    named = ROOT.joinpath(*base, name.name)
                    is_module = name.name.islower() and (named.is_dir() or named.with_suffix(".py").exists())
                    target = (*base, name.name) if is_module else base
                    is_folder = ROOT.joinpath(*target).is_dir()
                    yield path.with_suffix("").parts, (*target, "__init__") if is_folder else target


def place(parts):
    return next((k for k, folder in enumerate(LAYOUT) if "/".join(parts).startswith(folder + "/")), None)


def test_the_layout_names_every_folder():
    assert [path for path in SOURCES if place(path.parts) is None and len(path.parts) > 2] == []


def test_a_folder_imports_only_from_those_before_it():
    placed = [(a, b) for a, b in imports() if place(a) is not None and place(b) is not None]
    assert {(a, b) for a, b in placed if place(b) > place(a)} == {MACHINE_DIAGRAM}


def test_no_folder_has_a_circle_among_its_files_and_subfolders():
    graphs = defaultdict(nx.DiGraph)
    for a, b in set(imports()) - {MACHINE_DIAGRAM}:
        depth = next(k for k, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
        graphs[a[:depth]].add_edge(a[depth], b[depth])
    assert {folder: found for folder, g in graphs.items() if (found := list(nx.simple_cycles(g)))} == {}
    assert not graphs["systems", "dynamics"].has_edge("stationary", "coherent")
    assert not graphs["systems", "diagram"].has_edge("drawing", "diagram")


def test_packaging_finds_every_folder():
    """setuptools finds the folders by itself, and each must be a package to be imported as one."""
    assert {path.parent for path in SOURCES if not (ROOT / path.parent / "__init__.py").exists()} == set()


def test_no_folder_of_the_source_has_over_twenty_files():
    assert {
        folder for folder, count in Counter(path.parent for path in SOURCES).items() if count > 20
    } == set()
