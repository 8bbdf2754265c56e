"""Renew the pictures that the repository stores: python docs/site/redraw.py [NOTEBOOK ...]

With no argument it draws docs/example.png from the README's example, and photographs the widget.
A notebook is run and saved in place.
"""

import base64
import io
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import nbclient
import nbformat
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]


def small_png(picture: Image.Image) -> bytes:
    """A plot has few colours, so with a palette it looks the same at a third of the size."""
    content = io.BytesIO()
    picture.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(content, "png", optimize=True)
    return content.getvalue()


def redraw_example() -> None:
    """The figures of the README's example: the first on top, and the others side by side below it."""
    example = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.S | re.M)[0]
    exec(example, {})
    pictures = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(content := io.BytesIO(), dpi=80, bbox_inches="tight")
        pictures.append(Image.open(content))
    top, *others = pictures
    width, height = sum(p.width for p in others), top.height + max(p.height for p in others)
    sheet, left = Image.new("RGB", (max(width, top.width), height), "white"), 0
    sheet.paste(top, ((sheet.width - top.width) // 2, 0))
    for picture in others:
        sheet.paste(picture, (left, top.height))
        left += picture.width
    (ROOT / "docs" / "example.png").write_bytes(small_png(sheet))


def photograph_widget() -> None:
    """`explore` for PETRA IV in JupyterLab, with comb gains that leave the beam unstable pinned."""
    sys.path.insert(0, str(ROOT / "tests"))
    from explorer.browser import notebook, run_cell, settled

    cell = """from ringloop.systems import explore, petra4
widget = explore(petra4(comb_gain=6))
widget.pin()
widget.values = {"main.comb_gain": 8, "harmonic.comb_gain": 8}
widget"""
    with TemporaryDirectory() as folder, notebook(folder, [cell]) as page:
        run_cell(page, 0)
        page.locator(".ringloop-tools select").select_option("harmonic")
        page.wait_for_selector("text=Loop of 'harmonic'")
        settled(page)
        page.evaluate(
            "zoom => { Plotly.relayout(document.querySelector('[data-figure=frequency]'), zoom); }",
            {"xaxis.range[0]": -4.6e5, "xaxis.range[1]": 4.6e5},
        )
        page.wait_for_function("document.querySelector('[data-figure=frequency]').layout.shapes?.length")
        page.wait_for_timeout(2000)
        picture = Image.open(io.BytesIO(page.locator(".jp-OutputArea-output").screenshot()))
    picture.convert("RGB").save(ROOT / "docs" / "pictures" / "explore.png", optimize=True)


def rerun(path: Path) -> None:
    """Run a notebook at its full size, and save it with its outputs."""
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        nbclient.execute(
            notebook,
            cwd=folder,
            timeout=None,
            record_timing=False,
            store_widget_state=False,
            coalesce_streams=True,
        )
    for cell in notebook.cells:
        for data in [output.data for output in cell.get("outputs", []) if "data" in output]:
            data.pop("application/vnd.jupyter.widget-view+json", None)  # A widget lives only with its kernel.
            if "image/png" in data:
                picture = Image.open(io.BytesIO(base64.b64decode(data["image/png"])))
                data["image/png"] = base64.b64encode(small_png(picture)).decode()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rerun(Path(name))
    if not sys.argv[1:]:
        redraw_example()
        photograph_widget()
