#!/usr/bin/env python3
"""Run small scenarios through the product, and print those that do not give the right answer.

    cases.py FOLDER_OR_SCENARIO...

Run it with the Python that has the product installed. A scenario's `#:` lines are TOML and say what is right:

    values      = {"steps.load_kw" = [1, 2]}   a table's column, row by row
    holds       = "status == 'ok'"             a pandas expression that every row of `steps` meets
    as_opendss  = "daily"                      import and taps are those of a plain loop in that mode
    storage_as  = "regcontrol"                 storage draws what it draws under that method
    resumed_at  = 12                           stopping before that step and resuming changes nothing
    or_says     = "scale"                      a warning or a refusal that matches this pattern is right too
    refused     = "circle"                     the right answer is exit status 2 with a message that matches

No case may crash, or write beside its feeder.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss as engine

STOP_EARLY = """
import sys
from dss_svr_plugin import run
def stop(done, total):
    if done == int(sys.argv[3]):
        raise KeyboardInterrupt
run(sys.argv[1], sys.argv[2], progress=stop)
"""


def product(scenario, out, *flags):
    command = [sys.executable, "-m", "dss_svr_plugin", "run", scenario, "--out", out, *flags]
    return subprocess.run(command, cwd=out.parent, capture_output=True, text=True, timeout=300)


def table(out, name):
    return pd.read_parquet(out / f"{name}.parquet")


def differ(got, right, tolerance=0.0):
    got, right = np.asarray(got, dtype=float), np.asarray(right, dtype=float)
    return got.shape != right.shape or not np.allclose(got, right, rtol=1e-3, atol=tolerance)


def plain_loop(scenario, mode, count):
    """Import and tap positions at each step. The feeder's own ControlMode is kept."""
    study = tomllib.loads(scenario.read_text())
    dss = engine.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f'compile "{scenario.parent / study["feeder"]["master"]}"')
    controls, seconds = dss.Solution.ControlMode(), pd.Timedelta(study["time"]["step"]).total_seconds()
    dss(f"set mode={mode} number=1 stepsize={seconds}s tolerance=1e-7 maxiterations=200 maxcontroliter=200")
    dss.Solution.ControlMode(controls)
    import_kw, taps = [], []
    for _ in range(count):
        dss.Solution.Solve()
        import_kw.append(-dss.Circuit.TotalPower()[0])
        taps += [dss.RegControls.TapNumber() for _ in dss.RegControls]
    return import_kw, taps


def storage_kw(out):
    steps = table(out, "steps")
    return steps.import_kw - steps.load_kw - steps.losses_kw


def wrong_answers(scenario, out, right):
    steps, other = table(out, "steps"), out.with_name("other")
    for key, values in right.get("values", {}).items():
        name, column = key.split(".")
        if differ(got := table(out, name)[column], values, 1e-6 if column == "price_per_kwh" else 0.05):
            yield f"{key} is {got.round(3).tolist()[:6]}, not {values[:6]}"
    if "holds" in right and not steps.eval(right["holds"]).all():
        yield f"not true: {right['holds']}"
    if "as_opendss" in right:
        import_kw, taps = plain_loop(scenario, right["as_opendss"], len(steps))
        if differ(steps.import_kw, import_kw, 0.5) or differ(table(out, "taps").tap, taps):
            yield "import or taps differ from plain OpenDSS"
    if "storage_as" in right:
        product(scenario, other, "--set", f"control.method={right['storage_as']}")
        if differ(storage_kw(out), storage_kw(other), 10):
            yield f"storage acts otherwise than under {right['storage_as']}"
    if "resumed_at" in right:
        subprocess.run(
            [sys.executable, "-c", STOP_EARLY, scenario, other, str(right["resumed_at"])], capture_output=True
        )
        product(scenario, other, "--resume")
        for name, column in (("steps", "import_kw"), ("taps", "tap"), ("dispatch", "q_kvar")):
            if differ(table(other, name)[column], table(out, name)[column], 0.5):
                yield f"{name}.{column} differs after a resume"


def faults(path):
    lines = path.read_text().splitlines()
    right = tomllib.loads("\n".join(line[2:] for line in lines if line.startswith("#:")))
    with tempfile.TemporaryDirectory() as scratch:
        folder, out = Path(scratch) / "case", Path(scratch) / "out"
        shutil.copytree(path.parent, folder, copy_function=shutil.copyfile)
        before = set(folder.rglob("*"))
        done = product(folder / path.name, out)
        said = " ".join(done.stderr.replace(str(folder), "").split())
        if written := set(folder.rglob("*")) - before:
            return [f"wrote {sorted(file.name for file in written)} beside the feeder"]
        if "refused" in right:
            named = done.returncode == 2 and re.search(right["refused"], said, re.I)
            return [] if named else [f"exit status {done.returncode}: {said[:120]}"]
        if done.returncode in (0, 2) and "or_says" in right and re.search(right["or_says"], said, re.I):
            return []
        if done.returncode:
            return [f"exit status {done.returncode}: {said[:120]}"]
        return list(wrong_answers(folder / path.name, out, right))


def failing(places):
    """Print each scenario that fails; return their names and how many were tried."""
    scenarios = [
        file for place in places for file in (sorted(place.rglob("*.toml")) if place.is_dir() else [place])
    ]
    failed = []
    for scenario in scenarios:
        if found := faults(scenario):
            failed.append(scenario.stem)
            print(f"{scenario.parent.name}/{scenario.name}: {'; '.join(found)}", flush=True)
    return failed, len(scenarios)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    failed, tried = failing([Path(word).resolve() for word in sys.argv[1:]])
    print(f"{tried - len(failed)} of {tried} right")
    sys.exit(bool(failed))
