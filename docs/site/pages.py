"""MkDocs hooks: the API reference, the changelog, the navigation, and links that leave docs/.

The reference is made from the lists of public names, so none can be missing. Nothing is imported.
"""

import ast
import re
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent

TITLES = {
    "blocks": "Blocks",
    "diagram": "Diagrams",
    "analysis": "Margins, poles and fits",
    "simulation": "Simulation",
    "machine": "Machines",
    "dynamics": "Equilibrium and modes",
    "tracking": "Tracking",
    "design": "Checks, scans and tuning",
    "formats": "Files and other codes",
    "studies": "Studies and presets",
    "plots": "Plots",
    "explorer": "Sliders",
}
"""The pages of the reference in their order, by source folder. A new folder gets a page of its name."""

_LINK_OUT = re.compile(r"\[([^\]]+)\]\(((?:\.\./)+[^)#]+)(#[^)]*)?\)")
_installed_layout = TemporaryDirectory()


def public_names() -> dict[str, list[str]]:
    """The full name of everything that the two packages export, by the folder that defines it."""
    names = defaultdict(list)
    for package, exports in [("blocks", "__init__.py"), ("systems", "__init__.pyi")]:
        for node in ast.parse((ROOT / package / exports).read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module:
                folder = package if package == "blocks" else node.module.split(".")[0]
                names[folder] += [f"ringloop.{package}.{alias.asname or alias.name}" for alias in node.names]
    return {folder: sorted(names[folder], key=str.lower) for folder in [*TITLES, *names] if folder in names}


def _title(folder: str) -> str:
    return TITLES.get(folder, folder.capitalize())


def _reference_page(folder: str, names: list[str]) -> str:
    # Every block inherits the same methods, which are listed once, under Block.
    options = "" if folder == "blocks" else "    options: {inherited_members: true}\n"
    package = names[0].rpartition(".")[0]
    entries = "\n".join(f"::: {name}\n{options}" for name in names)
    return f"# {_title(folder)}\n\nImport these from `{package}`.\n\n{entries}"


@event_priority(100)  # before mkdocstrings reads its paths
def on_config(config: MkDocsConfig) -> None:
    """Show blocks/ and systems/ to mkdocstrings inside one package, as they are when installed."""
    package = Path(_installed_layout.name, "ringloop")
    if not package.exists():
        package.mkdir()
        (package / "__init__.py").touch()
        for folder in ("blocks", "systems"):
            (package / folder).symlink_to(ROOT / folder)
    config.plugins["mkdocstrings"].config["handlers"]["python"]["paths"] = [_installed_layout.name]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the generated pages, and give every page a place in the navigation."""
    sections = {title: pages for entry in config.nav or [] for title, pages in entry.items()}
    for folder, names in public_names().items():
        files.append(File.generated(config, f"api/{folder}.md", content=_reference_page(folder, names)))
        sections["API"].append(f"api/{folder}.md")

    if (changelog := ROOT / "CHANGELOG.md").exists():
        text = re.sub(r"\]\((?!https?:|#)", "](../", changelog.read_text(encoding="utf-8"))
        files.append(File.generated(config, "changelog.md", content=text.replace("](../docs/", "](")))
        sections["Development"].append("changelog.md")

    tasks = (DOCS / "how-to" / "index.md").read_text(encoding="utf-8")
    sections["How to"] += [f"how-to/{name}" for name in re.findall(r"\]\(([\w-]+\.md)\)", tasks)]

    listed = re.findall(r"[\w/.-]+\.md", str(config.nav))
    for page in files.documentation_pages():
        if page.src_uri not in listed:
            sections["How to" if page.src_uri.startswith("how-to/") else "Reference"].append(page.src_uri)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """List the public names on api.md, and name the repository's files in place of linking to them."""

    def name_the_file(link: re.Match[str]) -> str:
        target = (DOCS / page.file.src_uri).parent.joinpath(link[2]).resolve()
        if target.is_relative_to(DOCS) or not target.exists():  # MkDocs checks these itself
            return link[0]
        return f"{link[1]} (`{target.relative_to(ROOT).as_posix()}` in the repository)"

    if page.file.src_uri == "api.md":
        for folder, names in public_names().items():
            links = ", ".join(f"[`{name.rpartition('.')[2]}`][{name}]" for name in names)
            markdown += f"\n## {_title(folder)}\n\n{links}\n"
    return _LINK_OUT.sub(name_the_file, markdown)
