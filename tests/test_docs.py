"""Every `sh` and `python` block of the README and the docs, run in order as a reader would."""

import os
import re
import runpy
import shlex
import shutil
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from dss_svr_plugin import Scenario

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These install the product, so test_install.py runs them; `make test` is what runs this suite.
INSTALLING = ("make demo", "make test", "python -m pip install .")
SEQUELS = {"tutorial.md": "tuning.md"}  # a page that goes on in the folder that another has left
NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d+)?"


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def stop(process):
    for member in [*psutil.Process(process.pid).children(recursive=True), process]:
        member.kill()


def assert_shown(shown, printed):
    """Each line was printed. "..." is any text, and energies may be 1% off; small figures vary too much."""
    for line in shown.splitlines():
        pieces = re.split(rf"(\.\.\.|\s+|{NUMBER})", line.strip())
        pattern = "".join(
            ".*" if p == "..." else r"\s+" if p.isspace() else f"({NUMBER})" if is_number(p) else re.escape(p)
            for p in pieces
        )
        found = re.search(pattern, printed)
        assert found, line
        for said, real in zip(filter(is_number, pieces), found.groups(), strict=True):
            said, real = (float(figure.replace(",", "")) for figure in (said, real))
            assert said < 10_000 or real == pytest.approx(said, rel=0.01), line


def is_number(text):
    return re.fullmatch(NUMBER, text)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if {"sh", "python"} & dict(blocks(p)).keys() and p.name not in SEQUELS.values()],
    ids=lambda p: p.name,
)
def test_the_examples_run(page, tmp_path, request):
    for folder in ("scenarios", "profiles", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("runs", "tuned"))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "TMPDIR": str(tmp_path)}}
    port, servers = free_port(), ExitStack()

    def printed_by(words):
        if " ".join(words) in INSTALLING:
            return ""
        if words[0] == "cd":
            options["cwd"] /= words[1]
            return ""
        if words[0] == "python":  # a benchmark, in its short form
            request.getfixturevalue("shared")
            words = [sys.executable, str(ROOT / words[1]), *words[2:], "--quick"]
        words[0] = shutil.which(words[0], path=path)
        if words[1] in ("scheduler", "worker"):
            server = subprocess.Popen(words + ["--port", port] * (words[1] == "scheduler"), **options)
            servers.callback(stop, servers.enter_context(server))
            return ""
        done = subprocess.run(words, capture_output=True, encoding="utf-8", timeout=400, **options)
        assert done.returncode == 0, done.stderr
        return done.stderr + done.stdout

    sequel = blocks(page.with_name(SEQUELS[page.name])) if page.name in SEQUELS else []
    printed = ""
    with servers:
        for language, text in blocks(page) + sequel:
            if language == "python":
                printed = printed_by([sys.executable, "-c", text])
            elif language == "sh":
                lines = text.replace("8786", port).splitlines()
                printed = "".join(printed_by(shlex.split(line, comments=True)) for line in lines)
            elif language == "toml" and (named := re.match(r"# (\w+\.toml)\n", text)):
                (options["cwd"] / named[1]).write_text(text, encoding="utf-8")
            elif language == "text" and printed:  # the output of the block before
                assert_shown(text, printed)
                printed = ""


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere_and_scenario_excerpts_are_valid(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor
    for language, excerpt in blocks(page):
        assert language in ("sh", "python", "toml", "text")
        if language == "toml":
            Scenario.model_validate({"feeder": {"master": "any.dss"}} | tomllib.loads(excerpt))


def test_the_site_and_the_readme_lead_to_every_page():
    navigation, readme = (
        (ROOT / name).read_text(encoding="utf-8") for name in ("zensical.toml", "README.md")
    )
    for page in PAGES[1:]:
        assert f'"{page.name}"' in navigation
        assert f"(docs/{page.name})" in readme or page.name == "index.md"


def test_the_reference_pages_are_those_of_the_code():
    for page, text in runpy.run_path(str(ROOT / "docs/make_reference.py"))["pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "run python docs/make_reference.py"


def test_every_scenario_key_is_documented():
    text = (ROOT / "docs/scenario.md").read_text(encoding="utf-8")
    keys = {
        key for section in Scenario.model_json_schema()["$defs"].values() for key in section["properties"]
    }
    assert [key for key in keys if not re.search(rf"^- `{key}`|^#.*\.{key}\]", text, re.M)] == []
