"""A notebook in a real JupyterLab on loopback, in headless Chromium."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

PATIENCE = 180
"""In s. Every wait is for a condition, so this matters only on a loaded machine, or if a test fails."""

_QUIET = ("background-networking", "component-update", "sync", "gpu", "quic")
_SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "notebook-extension/tracker": {"windowingMode": "none"},
}


def chromium():
    """The browser's path, or None if it is not on the PATH."""
    names = ("chromium", "google-chrome", "chromium-browser")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def jupyter(folder, program="jupyterlab"):
    """The address of a server that keeps all its files in `folder`, as a function of a path on it."""
    import ipywidgets

    folder, token = Path(folder), secrets.token_hex(16)
    for name, settings in _SETTINGS.items():
        path = folder / "settings" / "@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    kernel = {
        "argv": [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
        "language": "python",
    }
    (folder / "data" / "kernels" / "here").mkdir(parents=True)
    (folder / "data" / "kernels" / "here" / "kernel.json").write_text(
        json.dumps(kernel | {"display_name": "Python"})
    )
    # JupyterLab's own files lie beside the packages, which need not be in this interpreter's prefix.
    shared = Path(ipywidgets.__file__).parents[4] / "share" / "jupyter"
    places = {f"JUPYTER_{name.upper()}_DIR": folder / name for name in ("config", "data", "runtime")}
    places |= {"JUPYTERLAB_SETTINGS_DIR": folder / "settings", "JUPYTERLAB_WORKSPACES_DIR": folder / "spaces"}
    places |= {"IPYTHONDIR": folder / "ipython", "JUPYTER_PATH": shared, "JUPYTERLAB_DIR": shared / "lab"}
    environment = os.environ | {name: str(path) for name, path in places.items()} | {"JUPYTER_TOKEN": token}
    environment.pop("MPLBACKEND", None)
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"]
    options += [f"--ServerApp.root_dir={folder}", "--LabApp.extension_manager=readonly"]
    with (folder / "server.log").open("w") as log:
        server = subprocess.Popen(
            [sys.executable, "-m", program, *options], env=environment, stdout=log, stderr=log
        )
    try:
        deadline = time.monotonic() + PATIENCE
        while not (written := list((folder / "runtime").glob("jpserver-*-open.html"))):
            assert server.poll() is None and time.monotonic() < deadline, (folder / "server.log").read_text()
            time.sleep(0.2)
        port = json.loads(Path(str(written[0]).replace("-open.html", ".json")).read_text())["port"]
        yield lambda path: f"http://127.0.0.1:{port}/{path}?token={token}"
    finally:
        server.terminate()
        try:
            server.wait(30)
        except subprocess.TimeoutExpired:
            server.kill()


@contextmanager
def notebook(folder, cells, width=1300, height=1400, program="jupyterlab"):
    """A Playwright page with a notebook of these `cells`, of which none has run.

    The `program` may also be "notebook".
    `page.faults` lists the errors of its scripts, and its requests to other hosts, which are refused.
    """
    import nbformat
    from playwright.sync_api import sync_playwright

    document = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    document.metadata.kernelspec = {"name": "here", "display_name": "Python"}
    nbformat.write(document, Path(folder) / "test.ipynb")
    with jupyter(folder, program) as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium(), args=[f"--disable-{q}" for q in _QUIET]
        )
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(1000 * PATIENCE)
        page.faults = []
        page.on("pageerror", lambda error: page.faults.append(error.stack))
        page.route(
            lambda url: "//127.0.0.1:" not in url, lambda r: (page.faults.append(r.request.url), r.abort())
        )
        page.goto(address("doc/tree/test.ipynb" if program == "jupyterlab" else "notebooks/test.ipynb"))
        page.wait_for_function(
            """() => {
                const kernel = window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel;
                return kernel?.status === "idle" && kernel.connectionStatus === "connected";
            }"""
        )
        try:
            yield page
        finally:
            browser.close()


def command(page, name, **arguments):
    """Start one of JupyterLab's commands, such as "notebook:run-all-cells"."""
    page.evaluate("([name, args]) => { window.jupyterapp.commands.execute(name, args); }", [name, arguments])


def run_cell(page, number):
    """Start the cell with this number, counted from 0."""
    page.evaluate("n => { window.jupyterapp.shell.currentWidget.content.activeCellIndex = n; }", number)
    command(page, "notebook:run-cell")


def settled(page):
    """Wait until a panel shows nothing stale, and has drawn it."""
    page.wait_for_selector(".ringloop-panel [data-html] .banner", state="attached")
    page.wait_for_function("() => !document.querySelector('.ringloop-panel .stale')")
    page.evaluate("() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
