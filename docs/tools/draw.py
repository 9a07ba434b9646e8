"""Run the gallery's studies, and renew their printed answers and figures.

    python docs/tools/draw.py [PAGE ...]

It needs the extra `test`, and Chromium on PATH.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

GALLERY = Path(__file__).parents[1].resolve() / "gallery"


def run_study(page):
    """What the page's code prints, and its figure."""
    blocks = dict(re.findall(r"```(toml|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    printed = io.StringIO()
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("study.toml").write_text(blocks.get("toml", ""), "utf-8")
        with contextlib.redirect_stdout(printed):
            exec(blocks["python"], names)
    return printed.getvalue(), names["figure"]


def save_picture(figure, path):
    from playwright.sync_api import sync_playwright

    figure.update_layout(width=800, height=(figure.layout.height or 320) + 30, template="none")
    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab.set_content(figure.to_html(config={"displayModeBar": False}))
        tab.wait_for_selector(".main-svg .trace", state="attached")
        tab.locator(".plotly-graph-div").screenshot(path=path)


def renew(page):
    """Put what the page's code prints into its block of text, and save its figure beside it."""
    printed, figure = run_study(page)
    before, _, rest = page.read_text("utf-8").partition("```text\n")
    _old, _, after = rest.partition("```")
    page.write_text(f"{before}```text\n{printed}```{after}", "utf-8")
    save_picture(figure, page.with_suffix(".png"))


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for page in chosen or sorted(GALLERY.glob("*.md")):
        renew(page)
