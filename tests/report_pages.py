"""Makes a report's page, and reads its tables and plots back."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import pytest

from dss_svr_plugin.report.runs_page import Report, open_runs


def page_of(folder, *runs, **options):
    Report(open_runs(runs), **options).write(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def plots(page):
    return json.loads(re.search(r'id="figures">(.*?)</script>', page)[1])


def curve(page, name):
    return next(trace for plot in plots(page) for trace in plot["data"] if trace["name"] == name)


def headings(page):
    return re.findall(r"<h2>(.*?) <small>", page)


def table_rows(page):
    rows = (re.findall(r"<td[^>]*>(.*?)</td>", row) for row in re.findall(r"<tr>(.*?)</tr>", page))
    return {unescape(row[0]).strip(): row[1:] for row in rows if row}


def drawn_in_chromium(page, folder):
    """The page's DOM after its scripts have run, and what they logged."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    command = [browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    command += ["--disable-background-networking", "--disable-component-update", "--enable-logging=stderr"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'browser'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command += ["--virtual-time-budget=60000", "--dump-dom", page.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120)
    dom = re.sub(r"<script.*?</script>", "", done.stdout, flags=re.DOTALL)
    return dom, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
