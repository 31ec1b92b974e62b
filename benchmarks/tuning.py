"""Tuned settings outside their span, the cheapest settings, and settings on a coarse grid."""

from pathlib import Path
from typing import Any

import pandas as pd
from harness import SHARED, arguments, print_table, scratch, study_file

from dss_svr_plugin import Scenario, run, tune

YEAR_FILE = SHARED / "profiles/year_15min.csv"
INCREMENTS = {"vreg": 1, "r": 1, "x": 1, "band": 0.5}


def spanning(name: str, file: Path, start: str, end: str, step: str) -> Scenario:
    scenario = Scenario.load(study_file(name))
    files = {f"profiles.{k}.file": file for k in range(len(scenario.profiles))}
    return scenario.with_overrides(files | {"dg": [], "time": {"start": start, "end": end, "step": step}})


def under_own_controls(scenario: Scenario, folder: Path, settings: Path | None = None) -> tuple[int, float]:
    """Violating steps and imported kWh."""
    keys: dict[str, Any] = {"control.method": "regcontrol"}
    keys |= {"feeder.what_if": [f'Redirect "{settings}"']} if settings else {}
    results = run(scenario.with_overrides(keys), folder / "run", overwrite=True)
    return int((results.steps.violations > 0).sum()), results.summary()["import_kwh"]


def compared(name: str, scenario: Scenario, folder: Path, settings: Path) -> list[object]:
    shipped, tuned = (under_own_controls(scenario, folder, each) for each in (None, settings))
    return [name, shipped[0], tuned[0], f"{1 - tuned[1] / shipped[1]:.1%}"]


def april(name: str, folder: Path) -> list[object]:
    """Tuned on a file that holds one week, and run for the year."""
    week = folder / "april.csv"
    pd.read_csv(YEAR_FILE, index_col=0, parse_dates=True).loc["2019-04-08":"2019-04-14"].to_csv(week)
    script = tune(spanning(name, week, "2019-04-08", "2019-04-15", "1h"), folder / name, workers=1).script
    return compared(name, spanning(name, YEAR_FILE, "2019-01-01", "2020-01-01", "3h"), folder, script)


def may(name: str, folder: Path) -> list[object]:
    """The share is of the saving of a schedule that does not look ahead."""
    scenario = spanning(name, YEAR_FILE, "2019-05-01", "2019-06-01", "15min")
    table = tune(scenario, folder / name, span_only=True, prefer="cost", workers=1).comparison
    plain = run(scenario.with_overrides({"control.resolve": "when_needed"}), folder / "plain").summary()
    possible_kwh = table.cost_kwh["shipped"] - plain["import_kwh"] - 2 * plain["tap_operations"]
    share = (table.cost_kwh["shipped"] - table.cost_kwh["tuned"]) / possible_kwh
    return [name, *(int(table.violating_steps[each]) for each in ("shipped", "tuned")), f"{share:.0%}"]


def grid(name: str, folder: Path) -> list[object]:
    scenario = Scenario.load(study_file(name), {"dg": []})
    return compared(
        name, scenario, folder, tune(scenario, folder / name, increments=INCREMENTS, workers=1).script
    )


SECTIONS = {
    "april": (april, "Less import", ["epri_k1_week", "ieee123_year"]),
    "may": (may, "Of the schedule's saving", ["ieee13_day", "ieee34_year"]),
    "grid": (grid, "Less import", ["ieee13_day", "ieee37_day"]),
}

if __name__ == "__main__":
    given = arguments(__doc__, list(SECTIONS))
    for section in ["grid"] if given.quick else given.sections or SECTIONS:
        measure, figure, names = SECTIONS[section]
        rows = []
        for study in names[: 1 if given.quick else None]:
            with scratch() as place:
                rows.append(measure(study, place))
        print_table([section, "Violating steps: shipped", "Tuned", figure], rows)
