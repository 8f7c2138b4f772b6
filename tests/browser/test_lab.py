"""`make test-browser`: the explorer in a real JupyterLab, on loopback and with its token on."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[2]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def chromium():
    found = os.environ.get("CHROMIUM") or next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    return found or pytest.fail("no Chromium on PATH; install it, or name it in the CHROMIUM environment variable")


@pytest.fixture
def lab(tmp_path):
    """The address and token of a server that sees only a copy of the notebook."""
    shutil.copy(ROOT / "notebooks/11-explorer.ipynb", tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    token = secrets.token_hex(16)
    homes = {f"JUPYTER_{name}_DIR": str(tmp_path / f".{name}") for name in ("CONFIG", "DATA", "RUNTIME")}
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        "--no-browser",
        "--ip=127.0.0.1",
        f"--port={port}",
        "--port-retries=0",
    ]
    command += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    command += ["--allow-root"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | homes | {"JUPYTER_TOKEN": token}) as server:
        try:
            for _ in range(300):
                with socket.socket() as client:
                    if server.poll() is not None or client.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}", token
        finally:
            server.terminate()


def test_a_slider_changes_the_result(lab):
    address, token = lab
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium(), args=QUIET).new_page(
            viewport={"width": 1400, "height": 1100}
        )
        assert page.request.get(f"{address}/api/contents").status == 403
        page.goto(f"{address}/lab/tree/11-explorer.ipynb?token={token}")
        expect(page.locator(".jp-RenderedImage img")).to_be_visible()  # the picture before anything has run
        expect(page.get_by_text("| Idle")).to_be_visible()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.get_by_text("Run All Cells", exact=True).click()

        message = page.locator(".widget-html-content")
        picture = page.locator("img.widget-image")
        expect(message).to_contain_text("Noise error")
        image = picture.get_attribute("src")
        handle = page.locator(".widget-slider .noUi-handle").first
        handle.hover()
        box = handle.bounding_box()
        page.mouse.down()
        page.mouse.move(box["x"] + 45, box["y"], steps=5)
        page.mouse.up()
        expect(picture).not_to_have_attribute("src", image)
        expect(message).to_contain_text("Noise error")
        page.get_by_label("noise (Hz)").fill("500")
        page.keyboard.press("Enter")
        expect(message).to_contain_text("changed from 500 to its limit")
        page.screenshot(path=ROOT / "build/explorer.png")

        page.get_by_role("combobox", name="molecule").fill("no such molecule")
        page.keyboard.press("Enter")
        expect(message).to_contain_text("Cannot show this setting")
        expect(page.get_by_text("Traceback")).to_have_count(0)
