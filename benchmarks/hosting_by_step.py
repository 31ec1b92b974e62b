"""Hosting capacity by step and for a load, at five buses: its cost in plain OpenDSS days, and audits."""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from harness import arguments, print_table, scratch, study_file
from hosting import settings

from dss_svr_plugin import Scenario, hosting_capacity, run
from dss_svr_plugin.studies.hosting import capacity
from dss_svr_plugin.studies.pool import Outcome, Pool
from dss_svr_plugin.studies.saving import scenario_toml

# Importing `hosting` has put these on the path.
from audit import audit  # isort: skip
from plain_qsts import one_loop_seconds  # isort: skip

STUDIES = {
    "ieee34": (1.05, ["816", "830", "840", "848", "890"]),
    "ieee123": (1.055, ["18", "47", "66", "83", "105"]),
    "ieee13": (1.06, ["671"]),  # for --quick
}
METHODS = {"regcontrol": 30, "mbopf": 200}  # and the aim, in plain days a bus


class InThisProcess(Pool):
    """So that the time is that of the searches, and not of a worker's start."""

    def run(self, function, jobs, *, shared, on_done):
        for name, given in jobs.items():
            on_done(name, Outcome(function(shared, *given)))
        return {}


def violating_steps(saved: Path, folder: Path, overrides: dict[str, object]) -> int:
    """Run a saved scenario, and count in the audit's replay of it."""
    study = folder / "study.toml"
    study.write_text(scenario_toml(Scenario.load(saved, overrides), "A replay."), encoding="utf-8")
    run(study, folder / "run", overwrite=True)
    verdict = audit(study, folder / "run")
    return verdict["violating_steps"] if not verdict["faults"] else sys.exit(f"{saved}: {verdict['faults']}")


def enlarged(saved: Path, factor: float) -> dict[str, object]:
    """The overrides that give the hosted element more power in every step."""
    commands = Scenario.load(saved).feeder.commands
    words = dict(word.split("=") for word in commands[-1].split()[2:])
    sizes = " ".join(f"{key}={factor * float(words[key])}" for key in ("pmpp", "kva", "kw") if key in words)
    return {"feeder.commands": [*commands[:-1], f"{commands[-1]} {sizes}"]}


def plain_days(name: str, scenario: Scenario, buses: list[str], out: Path, **options: bool) -> float:
    """For each bus. A plain day is timed between the buses, so that both see the same load on the machine."""
    plain_seconds, started = [], time.process_time()

    def time_plain_days(*_: int) -> None:
        nonlocal started
        before = time.process_time()
        with patch.object(time, "perf_counter", time.process_time):
            plain_seconds.extend(one_loop_seconds(study_file(f"{name}_day")) for _ in range(3))
        started += time.process_time() - before

    with patch.object(capacity, "Pool", InThisProcess):
        hosting_capacity(scenario, buses, out, ignore_loading=True, progress=time_plain_days, **options)
    return (time.process_time() - started) / len(buses) / float(np.mean(plain_seconds))


def row(name: str, method: str, folder: Path) -> list[object]:
    v_max, buses = STUDIES[name]
    scenario = Scenario.load(study_file(f"{name}_day"), [*settings(method), f"limits.v_max={v_max}", "dg=[]"])
    options = {"firm": {}, "series": {"by_step": True}, "load": {"load": True}}
    days = {out: plain_days(name, scenario, buses, folder / out, **given) for out, given in options.items()}

    series = pd.read_parquet(folder / "series/by_step.parquet").pivot(
        index="step", columns="bus", values="kw"
    )[buses]
    firm_kw = pd.read_parquet(folder / "series/hosting_capacity.parquet").kw.to_numpy()
    sun = np.array(json.loads((folder / "series/hosting_capacity.json").read_text())["shape"])
    least = (series[sun > 0] / np.outer(sun[sun > 0], firm_kw)).min(axis=None)
    saved, loads = (
        [folder / f"{stem}-{bus}.toml" for bus in buses] for stem in ("series/by-step", "load/bus")
    )
    counts = (
        [
            violating_steps(path, folder, {}) + violating_steps(path, folder, {"profiles.2.column": "shaped"})
            for path in saved
        ],
        [violating_steps(path, folder, enlarged(path, 1.1)) for path in saved],
        [violating_steps(path, folder, {}) for path in loads],
        [violating_steps(path, folder, enlarged(path, 1.02)) for path in loads],
    )
    medians = ", ".join(f"{bus}: {kw:,.0f}" for bus, kw in series.median().items())
    return [
        name,
        method,
        medians,
        f"{least:.1%}",
        *(", ".join(map(str, each)) for each in counts),
        *(f"{days[out]:.0f}" for out in ("firm", "series")),
        METHODS[method],
    ]


def rows(names: list[str], methods: list[str]) -> Iterator[list[object]]:
    for name in names:
        for method in methods:
            with scratch() as folder:
                yield row(name, method, folder)


if __name__ == "__main__":
    asked = arguments(__doc__, ["ieee34", "ieee123", *METHODS])
    names = [name for name in asked.sections if name in STUDIES] or ["ieee34", "ieee123"]
    methods = [name for name in asked.sections if name in METHODS] or list(METHODS)
    columns = [
        "Study",
        "Method",
        "Median kW",
        "Least, of the firm size's power",
        "Violating steps: the series",
    ]
    columns += ["At 10% more", "A firm load", "At 2% more", "Plain days a bus: firm", "By step", "Aim"]
    print_table(columns, rows(["ieee13"], ["regcontrol"]) if asked.quick else rows(names, methods))
