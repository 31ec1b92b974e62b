"""Runs `dss-svr` as a user does: in a process of its own."""

import os
import subprocess
import sys

COMMAND = [sys.executable, "-m", "dss_svr_plugin"]


def dss_svr(*arguments, status=0, cwd=None, encoding="utf-8", **variables):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        cwd=cwd,
        encoding=encoding,
        env=os.environ | {"PYTHONIOENCODING": encoding, "DSS_SVR_TRACEBACK": ""} | variables,
        timeout=300,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr or variables.get("DSS_SVR_TRACEBACK")
    return done
