"""What the tables share: the data folder, a timed and audited run of the command, and Markdown."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import tomli_w

from dss_svr_plugin import Results

HERE = Path(__file__).resolve().parent
_PLACES = [HERE / "data", HERE.parents[1] / "shared"]
DATA = Path(os.environ.get("DSS_SVR_BENCHMARKS") or next(filter(Path.is_dir, _PLACES), _PLACES[0])).resolve()
RELEASE = os.environ.get("DSS_SVR_RELEASE")  # a checkout of an earlier release, to be timed beside this one
TAP_KWH, CAPACITOR_KWH = 2, 10  # an operation's price in every cost, whatever price the run was given
WHEN_NEEDED = {"control.resolve": "when_needed"}
REGCONTROL = {"control.method": "regcontrol"}
ONE_HOUR = {"time.start": "2019-06-12T11:00:00", "time.end": "2019-06-12T12:00:00"}

Keys = dict[str, Any]
Row = dict[str, object]  # cells by their column's heading
Rows = Iterator[Row]


class Table(NamedTuple):
    rows: Callable[[Path, bool], Rows]
    needs: str  # a path in the data folder


TABLES: dict[str, Table] = {}


def table(rows: Callable[[Path, bool], Rows] | None = None, *, needs: str = "studies") -> Any:
    """Name a table by its function, which is given a scratch folder and whether to be quick."""
    if rows is None:
        return lambda rows: table(rows, needs=needs)
    TABLES[rows.__name__] = Table(rows, needs)
    return rows


def print_rows(rows: Rows) -> None:
    """As they come. A row with other columns than the last begins a new Markdown table."""
    columns = None
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)


def study_file(name: str) -> Path:
    return next((DATA / "studies").rglob(f"{name}.toml"))


def reference(name: str) -> pd.DataFrame:
    """What the peers gave on a study."""
    return pd.read_csv(HERE / "studies/reference.csv").query("study == @name")


def varied(study: str | Path, folder: Path, keys: Keys) -> Path:
    """A copy of a study with dotted keys changed. A file, as the audit knows no Scenario."""
    file = study if isinstance(study, Path) else study_file(study)
    found = tomllib.loads(file.read_text(encoding="utf-8"))
    for path, value in keys.items():
        *parents, key = path.split(".")
        section = found
        for part in parents:
            section = section[int(part)] if part.isdigit() else section.setdefault(part, {})
        section[key] = value
    found["feeder"]["master"] = str(file.parent / found["feeder"]["master"])
    for section in [*found.get("profiles", []), found.get("tariff", {})]:
        if "file" in section:
            section["file"] = str(file.parent / section["file"])
    copy = Path(tempfile.mkdtemp(dir=folder)) / file.name
    copy.write_text(tomli_w.dumps(found), encoding="utf-8")
    return copy


class Usage(NamedTuple):
    clock_s: float
    processor_s: float
    peak_mb: float


def command(*given: object, source: str | None = None) -> Usage:
    """What one `dss-svr` command takes, with its workers. On Windows, only the clock is known.

    `source` is a checkout to take the package from.
    """
    line, started = [sys.executable, "-m", "dss_svr_plugin", *map(str, given)], time.perf_counter()
    with tempfile.TemporaryFile() as said:
        process = subprocess.Popen(line, cwd=source, stdout=subprocess.DEVNULL, stderr=said)
        if sys.platform == "win32":
            process.wait()
            spent_s, peak_mb = time.perf_counter() - started, float("nan")
        else:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            spent_s = usage.ru_utime + usage.ru_stime
            peak_mb = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        if process.returncode:
            said.seek(0)
            sys.exit(f"{' '.join(line)} failed:\n{said.read().decode(errors='replace')}")
    return Usage(time.perf_counter() - started, spent_s, peak_mb)


def tool(name: str, *given: object) -> str:
    """What a script of tools/ prints. In this process, its memory would count in the next command's peak."""
    line = [sys.executable, str(HERE / "tools" / name), *map(str, given)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    return done.stdout or sys.exit(done.stderr)


def plain_s(name: str) -> float:
    """The study as a plain OpenDSS loop: the floor of every speed ratio."""
    return float(tool("plain_qsts.py", study_file(name)))


@dataclass
class Run:
    study: Path
    usage: Usage
    results: Results

    @cached_property
    def summary(self) -> dict[str, Any]:
        return self.results.summary()

    @cached_property
    def verdict(self) -> dict[str, Any]:
        return json.loads(tool("audit.py", self.study, self.results.path))

    @property
    def cost_kwh(self) -> float:
        return self.verdict["import_kwh"] + TAP_KWH * self.verdict["tap_operations"]

    def audited(self) -> Row:
        return {
            "Operations": f"{self.verdict['tap_operations']:,}",
            "Import kWh": f"{self.verdict['import_kwh']:,.0f}",
            "Cost kWh": f"{self.cost_kwh:,.1f}",
            "Unbalance %": f"{self.verdict['worst_unbalance_pct']:.2f}",
            "Violating steps": self.verdict["violating_steps"],
            "Audit faults": "; ".join(self.verdict["faults"]) or "none",
        }

    def bounded(self) -> Row:
        steps = self.results.steps
        return {
            "Mean gap %": f"{steps.gap_pct.mean():.2f}",
            "Steps with no bound": int(steps.bound_kw.isna().sum()),
            "SDP solves": int(steps.sdp_solved.sum()),
        }


def measured(study: str | Path, folder: Path, keys: Keys, *options: object, source: str | None = None) -> Run:
    """The whole `dss-svr run` command on a varied study."""
    file = varied(study, folder, keys)
    out = file.with_name("run")
    return Run(file, command("run", file, "--out", out, *options, source=source), Results.open(out))


def timed(name: str, folder: Path, keys: Keys, *options: object, source: str | None = None) -> Row:
    """A run's time, audit and bound. Machines drift, so the plain loop is timed before and after."""
    before_s = plain_s(name)
    found = measured(name, folder, keys, *options, source=source)
    floor_s = (before_s + plain_s(name)) / 2
    usage = {
        "Clock s": f"{found.usage.clock_s:.1f}",
        "Processor s": f"{found.usage.processor_s:.1f}",
        "Plain s": f"{floor_s:.3g}",
        "Times plain": f"{found.usage.processor_s / floor_s:.1f}",
        "Peak MB": f"{found.usage.peak_mb:,.0f}",
    }
    head = {"Money": found.verdict.get("cost", ""), "Peak kW": f"{found.verdict['peak_import_kw']:,.0f}"}
    return usage | head | found.audited() | found.bounded()


def sources() -> dict[str, str | None]:
    return ({"release": RELEASE} if RELEASE else {}) | {"this": None}
