"""A scenario and a run as format 1 stores them. These files must never be regenerated."""

from pathlib import Path

import pytest

from dss_svr_plugin import Results, Scenario, run

STORED = Path(__file__).parent / "data/format_1"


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
