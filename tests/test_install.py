"""Installing as a user does, in an environment of its own. This needs the package index."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dss_svr_plugin import Results

ROOT = Path(__file__).resolve().parents[1]


def call(*words, cwd):
    # Compiling every installed module would be most of the test's time.
    environment = os.environ | {"PYTHONPATH": "", "PIP_COMPILE": "0"}
    done = subprocess.run([*map(str, words)], cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(
    not (shutil.which("make") and (ROOT / ".git").exists()), reason="needs make and a git clone"
)
def test_make_demo_a_wheel_and_a_git_url_each_run_the_example(tmp_path):
    clone = tmp_path / "clone"
    call("git", "clone", "--quiet", ROOT, clone, cwd=tmp_path)
    call("make", "demo", f"PYTHON={sys.executable}", cwd=clone)
    assert Results.open(clone / "runs/demo").summary()["statuses"] == {"ok": 96}
    assert (clone / "runs/demo.html").is_file()

    python, command = clone / ".venv/bin/python", clone / ".venv/bin/dss-svr"
    call(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ".", cwd=clone)
    for k, source in enumerate([next(tmp_path.glob("*.whl")), f"git+{clone.as_uri()}", "."]):
        call(python, "-m", "pip", "install", "--no-deps", "--force-reinstall", source, cwd=clone)
        (outside := tmp_path / f"outside{k}").mkdir()
        assert "site-packages" in call(
            python, "-c", "import dss_svr_plugin as p; print(p.__file__)", cwd=outside
        )
        call(command, "init", "demo", cwd=outside)
        hour = "time.end=2025-06-18T01:00:00"
        call(command, "run", "demo/scenario.toml", "--out", "runs/demo", "--set", hour, cwd=outside)
        assert Results.open(outside / "runs/demo").summary()["statuses"] == {"ok": 4}
