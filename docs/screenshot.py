"""Take the picture of the demo's report, docs/report.png: `python docs/screenshot.py`."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

WIDTH = 1240

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        report = Path(folder, "report.html")
        subprocess.run([sys.executable, "-m", "pipewarden", "demo", "--report", report], check=True)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 1000}, offline=True)
        page.goto(report.as_uri())
        bottom = page.locator(".overview").evaluate("part => part.getBoundingClientRect().bottom")
        page.screenshot(
            path=Path(__file__).with_name("report.png"),
            clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + 12},
        )
