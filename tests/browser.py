"""Pages as Chromium lays them out, with no network."""

import html
import json
import re
import shutil
import subprocess

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
MEASURE = """<script>onload = () => { document.title = JSON.stringify({
  overflow: document.documentElement.scrollWidth - innerWidth,
  broken: [...document.images].filter(one => !one.naturalWidth).length,
  fetched: performance.getEntriesByType("resource").length,
  injected: document.querySelectorAll("blink").length,
  tops: Object.fromEntries([...document.querySelectorAll("h1, h2, .verdicts")].map(
    one => [one.className || one.textContent, one.getBoundingClientRect().top])),
}) }</script>"""


def browse(page, *options):
    offline = ("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND")
    own = ("--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={page.parent}/profile")
    command = [BROWSER, *own, *offline, *options, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def measured(page, scratch):
    """On a laptop's screen."""
    (probe := scratch / "probe.html").write_text(page.read_text() + MEASURE)
    shown = browse(probe, "--window-size=1366,768", "--dump-dom")
    return json.loads(html.unescape(re.search(r"<title>(.*?)</title>", shown)[1]))
