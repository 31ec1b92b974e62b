"""Scenarios and folders as earlier releases stored them. These files must never be regenerated."""

import json
import re
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest
from hosting_feeders import capacity
from typer.testing import CliRunner

from dss_svr_plugin import Results, Scenario, StudyWarning, run, tune
from dss_svr_plugin.cli import app

STORED = Path(__file__).parents[1] / "data/format_1"


def test_a_stored_run_opens_whole():
    results = Results.open(STORED / "run")
    tables = ("steps", "taps", "tap_operations", "voltages", "dispatch", "capacitors")
    assert [len(getattr(results, table)) for table in tables] == [3, 3, 2, 36, 3, 3]
    assert results.complete
    assert str(results.steps.time[0]) == "2025-01-01 10:00:00+01:00"
    assert Scenario.model_validate(results.metadata["scenario"]).control.max_tap_operations_per_day == 20


def test_a_stored_scenario_still_gives_its_run(tmp_path):
    stored, again = Results.open(STORED / "run"), run(STORED / "scenario.toml", tmp_path)
    assert list(again.steps.import_kw) == pytest.approx(list(stored.steps.import_kw), rel=1e-3)


@pytest.fixture
def project(tmp_path):
    """Run, hosting and tuning folders that the second release wrote, moved to another place."""
    with warnings.catch_warnings(action="ignore", category=StudyWarning):
        yield shutil.copytree(STORED.with_name("second_release"), tmp_path / "project")


@pytest.mark.parametrize(
    ("folder", "shown"),
    [
        ("finished/run", r"Steps +8 x 1h"),
        ("unfinished/run", r"Steps +4 of 8, unfinished"),
        ("finished/hosting", r"Least \(kW\) +2,989\.0"),
        ("unfinished/hosting", r"Least \(kW\) +5,770\.0"),
        ("finished/tuning", r"RegControl\.r +124 -> 114 "),
        ("unfinished/tuning", "The search is unfinished"),
    ],
)
def test_a_folder_of_the_second_release_is_reported(project, folder, shown):
    done = CliRunner().invoke(app, ["report", str(project / folder), "--out", str(project / "page.html")])
    assert done.exit_code == 0, done.output
    assert re.search(shown, done.output)
    assert "<table>" in (project / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_a_run_of_the_second_release_resumes(project, state):
    """It looks ahead, dispatches DG, schedules a capacitor and caps the day's operations."""
    before, whole = (Results.open(project / each / "run").steps for each in (state, "finished"))
    resumed = run(project / "planned.toml", project / state / "run", resume=True)
    assert resumed.complete and list(resumed.steps.status) == ["ok"] * 8
    assert list(resumed.steps.import_kw[: len(before)]) == list(before.import_kw)
    assert resumed.steps.import_kw.sum() == pytest.approx(whole.import_kw.sum(), rel=2e-3)
    assert resumed.summary()["tap_operations"] <= 12
    assert len(pd.read_parquet(project / state / "run/steps.parquet")) == 8


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_a_hosting_map_of_the_second_release_is_continued(project, state):
    whole = pd.read_parquet(project / "finished/hosting/hosting_capacity.parquet")
    kept = (project / state / "hosting/bus-mid.toml").read_text()
    table = capacity(project / "own.toml", ["mid", "end"], out=f"{state}/hosting", criteria="voltage_change")
    pd.testing.assert_frame_equal(
        table[["bus", "kw", "limited_by"]], whole[["bus", "kw", "limited_by"]], rtol=0.02
    )
    assert (project / state / "hosting/bus-mid.toml").read_text() == kept


@pytest.mark.parametrize("state", ["finished", "unfinished"])
def test_a_tuning_of_the_second_release_is_continued(project, state):
    out = project / state / "tuning"
    created = json.loads((out / "schedule/run.json").read_text())["created"]
    tuned = tune(project / "own.toml", out, workers=1)
    assert tuned.comparison.violating_steps["tuned"] == 0
    assert tuned.comparison.cost_kwh["tuned"] <= 1.002 * 18_794  # as that release ended
    assert json.loads((out / "tune.json").read_text())["complete"]
    assert Results.open(out / "schedule").metadata["created"] == created
