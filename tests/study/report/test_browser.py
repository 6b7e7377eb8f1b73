"""The pages as Chromium lays them out."""

import html
import json
import os
import shutil
import subprocess

import pytest

from tests.study.helpers import nile
from tests.study.report.pages import NAMES, Page, report, wide

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [
    pytest.mark.skipif(CHROMIUM is None, reason="no Chromium is on PATH"),
    pytest.mark.filterwarnings("ignore:Glyph"),
]
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# The pages allow no script, so one in a page around them does the measuring.
MEASURE = """<output id="found"></output><script>
const views = [...document.querySelectorAll("iframe")];
onload = () => found.textContent = JSON.stringify(views.map(f => {
  const page = f.contentDocument, all = css => [...page.querySelectorAll(css)];
  const weight = css => all(css).map(x => f.contentWindow.getComputedStyle(x).fontWeight);
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    text: page.body.innerText,
    injected: all("script, b").length,
    requests: f.contentWindow.performance.getEntriesByType("resource").length,
    pictures: all("img").map(x => x.naturalWidth),
    marks: all("path").map(x => x.getBoundingClientRect().width),
    estimated: weight("td.free"),
    fixed: weight(".matrix td:not(.free)"),
  };
}));
</script>"""


def laid_out(folder, pages, widths):
    frames = (
        f'<iframe width="{width}" height="700" srcdoc="{html.escape(page.html)}"></iframe>'
        for page in pages
        for width in widths
    )
    path = folder / "frames.html"
    path.write_text(f'<meta charset="utf-8">{"".join(frames)}{MEASURE}', "utf-8")
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={folder / 'user'}", "--dump-dom", path.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    return json.loads(Page(done.stdout)["found"].text)


def test_pages_fit_a_phone_and_a_desktop_and_show_names_as_text(tmp_path):
    config = wide(tmp_path, [*NAMES, "long" * 60], family="dynamic_factors", states=1)
    _, run = report(config, tmp_path / "run")
    _, sweep = report(nile(sweep={"model.Q": ["diagonal", *NAMES]}), tmp_path / "sweep")
    views = laid_out(tmp_path, [run, sweep], [360, 1280])
    assert len(views) == 4
    for view in views:
        assert (view["overflow"], view["injected"], view["requests"]) == (0, 0, 0)
        assert all(name in view["text"] for name in NAMES)
    for view in views[:2]:
        assert view["pictures"][0] > 0
        assert min(view["marks"]) > 100
        assert (set(view["estimated"]), set(view["fixed"])) == ({"700"}, {"400"})
