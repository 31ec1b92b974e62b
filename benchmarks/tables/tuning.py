"""Tuned settings: in their span, outside it, and on a coarse grid."""

import os
import tomllib
from pathlib import Path

import pandas as pd
from harness import (
    DATA,
    REGCONTROL,
    TAP_KWH,
    WHEN_NEEDED,
    Keys,
    Row,
    Rows,
    measured,
    plain_s,
    study_file,
    table,
    varied,
)

from dss_svr_plugin import export, tune

YEAR_FILE = DATA / "profiles/year_15min.csv"
INCREMENTS = {"vreg": 1, "r": 1, "x": 1, "band": 0.5}


def spanning(name: str, folder: Path, file: Path, start: str, end: str, step: str) -> Path:
    """The study with taps alone, on another file's profiles."""
    count = len(tomllib.loads(study_file(name).read_text(encoding="utf-8"))["profiles"])
    keys: Keys = {f"profiles.{k}.file": str(file) for k in range(count)}
    span = {"start": f"{start}T00:00:00", "end": f"{end}T00:00:00", "step": step}
    return varied(name, folder, keys | {"dg": [], "time": span})


def compared(study: Path, folder: Path, settings: Path) -> Row:
    """The feeder's own controls, as shipped and with the settings."""
    shipped, tuned = (
        measured(study, folder, REGCONTROL | {"feeder.what_if": commands}).summary
        for commands in ([], [f'Redirect "{settings}"'])
    )
    return {
        "Study": study.stem,
        "Violating steps: shipped": shipped["violating_steps"],
        "Tuned": tuned["violating_steps"],
        "Less import": f"{1 - tuned['import_kwh'] / shipped['import_kwh']:.1%}",
    }


@table
def tuning(folder: Path, quick: bool) -> Rows:
    """`tune` on a week and a year, an audited run of its settings, and the export of its schedule."""
    for name in ["ieee13_day"] if quick else ["epri_k1_week", "ieee123_year"]:
        started_s = sum(os.times()[:4])  # with the workers that have ended, except on Windows
        found = tune(study_file(name), folder / name, workers=1)
        spent_s = sum(os.times()[:4]) - started_s
        figures = found.comparison[["violating_steps", "tap_operations", "import_kwh", "cost_kwh"]]
        for label, row in figures.iterrows():
            yield {"Study": name, "Row": label} | {
                key: "" if pd.isna(x) else f"{x:,.0f}" for key, x in row.items()
            }
        keys = REGCONTROL | {"feeder.what_if": [f'Redirect "{found.script}"']}
        yield {"The settings on": name} | measured(name, folder, keys).audited()
        shares = {"the span": found.comparison, "unseen days": found.unseen}
        saved = {days: t.cost_kwh["shipped"] - t.cost_kwh for days, t in shares.items() if t is not None}
        made = export(folder / name / "schedule", folder / f"{name}-export")
        size = sum(path.stat().st_size for path in (folder / f"{name}-export").rglob("*.*"))
        yield {
            "Plain runs to tune": f"{spent_s / plain_s(name):.1f}",
            **{
                f"Of the schedule's saving, {days}": f"{kwh['tuned'] / kwh['schedule']:.1%}"
                for days, kwh in saved.items()
            },
            "Export MB": f"{size / 1e6:.2f}",
            "Off the log, pu": f"{made.mismatch_pu:.1e}",
        }


@table
def tuning_april(folder: Path, quick: bool) -> Rows:
    """Settings tuned on a file that holds one week of April, and run for the year at three hours."""
    week = folder / "april.csv"
    pd.read_csv(YEAR_FILE, index_col=0, parse_dates=True).loc["2019-04-08":"2019-04-14"].to_csv(week)
    for name in ["ieee13_day"] if quick else ["epri_k1_week", "ieee123_year"]:
        april = spanning(name, folder, week, "2019-04-08", "2019-04-09" if quick else "2019-04-15", "1h")
        year = spanning(name, folder, YEAR_FILE, "2019-01-01", "2020-01-01", "3h")
        yield compared(year, folder, tune(april, folder / name, workers=1).script)


@table
def tuning_may(folder: Path, quick: bool) -> Rows:
    """The cheapest settings for May, against a schedule that does not look ahead."""
    for name in ["ieee13_day", "ieee34_year"][: 1 if quick else None]:
        may = spanning(
            name, folder, YEAR_FILE, "2019-05-01", "2019-05-02" if quick else "2019-06-01", "15min"
        )
        found = tune(may, folder / name, span_only=True, prefer="cost", workers=1).comparison
        schedule = measured(may, folder, WHEN_NEEDED).summary
        saved_kwh = found.cost_kwh["shipped"] - found.cost_kwh["tuned"]
        possible_kwh = (
            found.cost_kwh["shipped"] - schedule["import_kwh"] - TAP_KWH * schedule["tap_operations"]
        )
        yield {
            "Study": name,
            "Violating steps: shipped": int(found.violating_steps["shipped"]),
            "Tuned": int(found.violating_steps["tuned"]),
            "Of the schedule's saving": f"{saved_kwh / possible_kwh:.0%}",
        }


@table
def tuning_grid(folder: Path, quick: bool) -> Rows:
    """Settings in whole volts, and the band in halves."""
    for name in ["ieee13_day", "ieee37_day"][: 1 if quick else None]:
        study = varied(name, folder, {"dg": []})
        yield compared(study, folder, tune(study, folder / name, increments=INCREMENTS, workers=1).script)
