"""The widget in a real JupyterLab, driven with the mouse and the keyboard."""

import pytest
from explorer.browser import chromium, notebook, run_cell, settled

from ringloop.systems import margins, petra4, with_parameters

pytest.importorskip("playwright")
pytest.importorskip("jupyterlab")
pytest.importorskip("anywidget")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not chromium(), reason="chromium is not on the PATH")]

NAME = "<i>$x$"
CELLS = [
    f"""from dataclasses import replace
from ringloop.systems import explore, petra4

petra = petra4(comb_gain=6)
named = [replace(petra.stations["harmonic"], name={NAME!r}), petra.stations["main"]]
widget = explore(replace(petra, stations=named), {{"comb_gain": (4, 9), {NAME + ".kp"!r}: (0, 2)}})
widget""",
    'widget.values = {"comb_gain": 7.123456789}\nprint(widget.wait(), widget.values["comb_gain"])',
]


def visible_verdicts(page):
    return page.locator(".ringloop-panel .banner:visible strong").all_inner_texts()


def test_a_slider_moves_the_margin_and_the_verdict_and_a_stale_one_is_hidden(tmp_path):
    with notebook(tmp_path, CELLS) as page:
        run_cell(page, 0)
        settled(page)
        assert visible_verdicts(page) == ["With beam: unstable.", f"Loop of {NAME!r} without beam: stable."]
        assert page.locator(".ringloop-name").all_inner_texts() == ["comb_gain", f"{NAME}.kp"]

        # A drag from 6 to about 8.
        track, field = (
            page.locator(".noUi-base").first.bounding_box(),
            page.locator(".ringloop-row input").first,
        )
        page.locator(".noUi-handle").first.hover()
        page.mouse.down()
        page.mouse.move(track["x"] + 0.8 * track["width"], track["y"], steps=50)
        page.mouse.up()
        settled(page)
        gain = float(field.input_value())
        found = margins(
            with_parameters(petra4(), {"comb_gain": gain}).stations["harmonic"].loop(sampled=True)
        )
        assert gain == pytest.approx(8, abs=0.1) and visible_verdicts(page)[0] == "With beam: stable."
        assert f"× {found.gain:.4g} " in page.locator("tr", has_text="gain margin").inner_text()

        # The zoom to one tooth, and the frequency and the gain under the pointer at its crossover.
        page.get_by_role("button", name="Nearest to").click()
        plot = "document.querySelector('[data-figure=frequency]')"
        page.wait_for_function(f"{plot}.layout.xaxis.range[0] > 3e5")
        page.locator("[data-figure=frequency] .xy .point").last.hover(force=True)
        assert "kHz" in page.locator(".hovertext").text_content()
        page.locator("[data-figure=frequency] .nsewdrag").first.dblclick(force=True)
        page.wait_for_function(f"{plot}.layout.xaxis.range[0] < -1e6")

        # A value from Python that lies between the slider's steps stays as it is.
        run_cell(page, 1)
        page.wait_for_selector("text=stable 7.123456789")
        settled(page)
        assert field.input_value() == "7.12346" and visible_verdicts(page)[0] == "With beam: stable."
        assert page.faults == []

        # With the kernel gone, nothing can tell the browser that its verdicts are old.
        page.evaluate("window.jupyterapp.shell.currentWidget.sessionContext.shutdown()")
        page.locator(".noUi-handle").first.press("ArrowLeft")
        page.wait_for_selector(".ringloop-panel .wide.stale")
        assert visible_verdicts(page) == ["With beam: not known yet.", "Loop: not known yet."]
