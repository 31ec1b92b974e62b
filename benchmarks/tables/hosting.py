"""Hosting capacity: its cost in plain OpenDSS days, and audits of its answers."""

import json
import sys
import time
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from harness import REGCONTROL, WHEN_NEEDED, Keys, Rows, command, measured, plain_s, table, varied

from dss_svr_plugin import Scenario, hosting_capacity
from dss_svr_plugin.studies.hosting import capacity
from dss_svr_plugin.studies.pool import Outcome, Pool

METHODS = ["regcontrol", "mbopf"]
CHECKED_BUSES = 5
TABLE = "hosting_capacity.parquet"
# IEEE 123 under its RegControls breaks a limit with no new PV.
EVERY_BUS = ["--bus", "*", "--phases", 3, "--allow-existing", "--workers", 1]
BY_STEP = {  # v_max, and the buses
    "ieee34_day": (1.05, ["816", "830", "840", "848", "890"]),
    "ieee123_day": (1.055, ["18", "47", "66", "83", "105"]),
}


def violating_steps(saved: Path, folder: Path, keys: Keys) -> int:
    """Run a saved scenario, and count in the audit's replay of it."""
    verdict = measured(saved, folder, keys).verdict
    if verdict["faults"] and "feeder.commands" not in keys:  # an enlarged plant may have no power flow
        sys.exit(f"{saved}: {verdict['faults']}")
    return verdict["violating_steps"]


@table
def hosting(folder: Path, quick: bool) -> Rows:
    """The firm size at every three-phase bus for a day. Five are audited, and searched alone."""
    for name, method in [("ieee13_day", "regcontrol")] if quick else product(BY_STEP, METHODS):
        study = varied(name, folder, WHEN_NEEDED | {"control.method": method})
        out, most = study.with_name("map"), ["--max-kw", 50] * quick
        spent_s = command("hosting-capacity", study, "--out", out, *EVERY_BUS, *most).processor_s
        found = pd.read_parquet(out / TABLE)
        row = {"Study": name, "Method": method, "Buses": len(found), "Median kW": f"{found.kw.median():,.0f}"}
        row |= {
            "Processor s": f"{spent_s:.1f}",
            "Plain days a bus": f"{spent_s / len(found) / plain_s(name):.1f}",
        }
        if not quick:
            some = found.iloc[np.linspace(0, len(found) - 1, CHECKED_BUSES).astype(int)]
            alone_kw = [
                hosting_capacity(study, bus, study.with_name(bus), allow_existing=True, workers=1).kw[0]
                for bus in some.bus
            ]
            saved = [out / f"bus-{bus}.toml" for bus in some.bus[some.kw > 0]]
            row["Violating steps"] = [violating_steps(path, folder, {}) for path in saved]
            row["Off a search alone"] = f"{np.nanmax(np.abs(some.kw.to_numpy() / alone_kw - 1)):.1%}"
        yield row


@table
def hosting_k1(folder: Path, quick: bool) -> Rows:
    """The time to map the three-phase primary buses of EPRI K1 under its own controls."""
    sun = {"file": "../profiles/week_15min.csv", "column": "pv", "applies_to": "PVSystem.*"}
    keys = {"time.start": "2019-06-12T00:00:00", "time.end": "2019-06-13T00:00:00"}
    keys["profiles"] = [sun | {"column": "load", "applies_to": "Load.*"}, sun]
    study = varied("ieee13_day" if quick else "epri_k1_week", folder, REGCONTROL | keys)
    usage = command("hosting-capacity", study, "--out", folder / "map", *EVERY_BUS, "--min-kv", 1)
    buses = len(pd.read_parquet(folder / "map" / TABLE))
    yield {"Buses": buses, "Processor s a bus": f"{usage.processor_s / buses:.2f}"}


class InThisProcess(Pool):
    """So that the time is that of the searches, and not of a worker's start."""

    def run(self, function, jobs, *, shared, on_done):
        for name, given in jobs.items():
            on_done(name, Outcome(function(shared, *given)))
        return {}


def enlarged(saved: Path, factor: float) -> Keys:
    """The keys that give the hosted element more power in every step."""
    commands = Scenario.load(saved).feeder.commands
    words = dict(word.split("=") for word in commands[-1].split()[2:])
    sizes = " ".join(f"{key}={factor * float(words[key])}" for key in ("pmpp", "kva", "kw") if key in words)
    return {"feeder.commands": [*commands[:-1], f"{commands[-1]} {sizes}"]}


@table
def hosting_by_step(folder: Path, quick: bool) -> Rows:
    """Hosting by step and for a load at five buses, with the violating steps at and past each answer."""
    studies = {"ieee13_day": (1.06, ["671"])} if quick else BY_STEP
    for (name, (v_max, buses)), method in product(studies.items(), METHODS[: 1 if quick else None]):
        study = varied(
            name, folder, WHEN_NEEDED | {"control.method": method, "limits.v_max": v_max, "dg": []}
        )
        place, row = study.parent, {"Study": name, "Method": method}
        for out, options in {"firm": {}, "series": {"by_step": True}, "load": {"load": True}}.items():
            started_s = time.process_time()
            with patch.object(capacity, "Pool", InThisProcess):
                hosting_capacity(study, buses, place / out, ignore_loading=True, **options)
            spent_s = time.process_time() - started_s
            row[f"Plain days a bus: {out}"] = f"{spent_s / len(buses) / plain_s(name):.0f}"

        series = pd.read_parquet(place / "series/by_step.parquet").pivot(
            index="step", columns="bus", values="kw"
        )[buses]
        firm_kw = pd.read_parquet(place / "series" / TABLE).kw.to_numpy()
        sun = np.array(json.loads((place / "series/hosting_capacity.json").read_text())["shape"])
        least = (series[sun > 0] / np.outer(sun[sun > 0], firm_kw)).min(axis=None)
        plants, loads = (
            [place / f"{stem}-{bus}.toml" for bus in buses] for stem in ("series/by-step", "load/bus")
        )
        shaped = {"profiles.2.column": "shaped"}
        yield row | {
            "Median kW": ", ".join(f"{bus}: {kw:,.0f}" for bus, kw in series.median().items()),
            "Least, of the firm size's power": f"{least:.1%}",
            "The series": [
                sum(violating_steps(path, folder, keys) for keys in ({}, shaped)) for path in plants
            ],
            "10% more": [violating_steps(path, folder, enlarged(path, 1.1)) for path in plants],
            "A firm load": [violating_steps(path, folder, {}) for path in loads],
            "2% more": [violating_steps(path, folder, enlarged(path, 1.02)) for path in loads],
        }
