"""The public studies, judged by the independent audit. benchmarks/ runs them all at full length."""

import random
import subprocess
import sys
import time

import pandas as pd
import pytest
from studying import audit, in_pieces, taps_of

from dss_svr_plugin import InputError, Results, Scenario, StudyWarning, run

QUICK = {"control.resolve": "when_needed", "control.gap_tolerance_pct": 5}
# Slow enough that every kill finds it at work, on any machine.
SLOW_RUN = """
import sys, time
from dss_svr_plugin import Scenario, run
scenario = Scenario.load(sys.argv[1], ["control.tap_cost_kwh=0.3"])
run(scenario, sys.argv[2], resume=True, progress=lambda done, _: print(done, flush=True) or time.sleep(0.3))
"""


def judged(shared, out, name, overrides):
    file = shared / "studies" / f"{name}.toml"
    results = run(Scenario.load(file, overrides), out)
    verdict = audit(file, out)
    assert verdict["faults"] == []
    return results, verdict


def reference(shared, name, control, price_kwh=-1):
    rows = (
        pd.read_csv(shared / "studies/reference.csv")
        .fillna(-1)
        .set_index(["study", "control", "tap_cost_kwh"])
    )
    return rows.loc[name, control, price_kwh]


@pytest.mark.parametrize("name", ["ieee13_day", "ieee37_day", "ieee123_day"])
def test_regcontrol_gives_the_reference(shared, tmp_path, name):
    _, verdict = judged(shared, tmp_path, name, ["control.method=regcontrol"])
    expected = reference(shared, name, "regcontrol")
    assert (verdict["tap_operations"], verdict["violating_steps"]) == (
        expected.tap_operations,
        expected.violating_steps,
    )
    assert verdict["import_kwh"] == pytest.approx(expected.import_kwh, abs=1)


@pytest.mark.parametrize("name", ["ieee13_day", "ieee37_day", "ieee123_day", "ieee123_overvoltage"])
def test_free_taps_do_as_well_as_the_reference_search(shared, tmp_path, name):
    results, verdict = judged(
        shared, tmp_path, name, ({} if name == "ieee13_day" else QUICK) | {"control.tap_cost_kwh": 0}
    )
    searched_kwh = reference(shared, name, "search", 0).import_kwh
    assert verdict["violating_steps"] == 0
    assert verdict["import_kwh"] <= searched_kwh + 1e-3 * abs(searched_kwh)
    assert results.steps.bound_kw.notna().all()


@pytest.mark.parametrize("name", ["ieee34_day", "ieee123_day"])
def test_the_default_price_costs_less_than_the_references(shared, tmp_path, name):
    _, verdict = judged(shared, tmp_path, name, QUICK)
    assert verdict["violating_steps"] == 0
    for row in (reference(shared, name, "regcontrol"), reference(shared, name, "search", 2)):
        cost_kwh = row.import_kwh + 2 * row.tap_operations
        assert verdict["import_kwh"] + 2 * verdict["tap_operations"] <= 1.0002 * cost_kwh


def test_a_day_after_a_peak_takes_little_more_than_by_itself(shared, tmp_path):
    def last_day_kw(start):
        span = {"time.start": f"2019-02-{start}T00:00:00", "time.end": "2019-02-17T00:00:00"}
        scenario = Scenario.load(shared / "studies/ieee34_year.toml", QUICK | span)
        return run(scenario, tmp_path / str(start)).steps.import_kw[-96:].mean()

    assert last_day_kw(12) < 1.005 * last_day_kw(16)


def test_scheduled_capacitors_raise_the_export(shared, tmp_path):
    banks = {"capacitors": [{"elements": "Capacitor.*"}]}
    results, verdict = judged(shared, tmp_path, "ieee123_overvoltage", QUICK | banks)
    assert verdict["violating_steps"] == 0
    assert verdict["import_kwh"] <= -5680
    assert results.steps.bound_kw.notna().all()


def test_two_operations_a_day_hold_ieee_123(shared, tmp_path):
    results, verdict = judged(
        shared, tmp_path, "ieee123_day", QUICK | {"control.max_tap_operations_per_day": 2}
    )
    assert verdict["violating_steps"] == 0
    assert taps_of(results).diff().abs().sum().max() <= 2


def test_look_ahead_beats_the_reference_search(shared, tmp_path):
    _, verdict = judged(shared, tmp_path, "ieee13_day", QUICK | {"control.lookahead": "4h"})
    searched = reference(shared, "ieee13_day", "search", 2)
    assert verdict["violating_steps"] == 0
    assert (
        verdict["import_kwh"] + 2 * verdict["tap_operations"]
        < searched.import_kwh + 2 * searched.tap_operations
    )


def test_replaying_a_runs_taps_gives_its_voltages(shared, tmp_path):
    scenario = Scenario.load(
        shared / "studies/ieee37_day.toml", QUICK | {"dg": [], "control.tap_cost_kwh": 0}
    )
    first = run(scenario, tmp_path / "first")
    recorded = {"file": tmp_path / "first/taps.parquet", "applies_to": "RegControl.*", "unit": "tap"}
    profiles = [*scenario.model_dump(exclude_unset=True)["profiles"], recorded]
    again = run(
        scenario.with_overrides({"control.method": "fixed", "profiles": profiles}), tmp_path / "again"
    )
    assert len(first.tap_operations) > 10
    assert again.voltages.v_pu.to_numpy() == pytest.approx(first.voltages.v_pu.to_numpy(), abs=1e-6)


@pytest.mark.parametrize(("day", "steps"), [("2019-03-31", 92), ("2019-10-27", 100)])
def test_a_recorded_day_with_a_clock_change_replays_with_its_own_energy(shared, tmp_path, day, steps):
    file, start = shared / "profiles/aew_2019_site_a.csv", pd.Timestamp(day)
    plant = "New PVSystem.roof bus1=675 kv=4.16 pmpp=100 kva=100"
    profile = {
        "file": file,
        "column": "Generation_kW",
        "applies_to": "PVSystem.roof",
        "unit": "kw",
        "label": "end",
    }
    scenario = {
        "feeder": {"master": shared / "feeders/ieee13/IEEE13Nodeckt.dss", "commands": [plant]},
        "time": {"start": start, "end": start + pd.Timedelta("1D"), "timezone": "Europe/Zurich"},
        "profiles": [profile],
        "control": {"method": "regcontrol"},
    }
    results, rows = (
        run(Scenario.model_validate(scenario), tmp_path),
        pd.read_csv(file, parse_dates=["Timestamp"]),
    )
    own = rows[rows.Timestamp.between(start, start + pd.Timedelta("1D"), inclusive="right")]
    assert len(results.steps) == len(own) == steps
    assert results.dispatch.p_kw.sum() == pytest.approx(own.Generation_kW.sum(), rel=1e-4)


@pytest.mark.parametrize(
    "control", [{"resolve": "when_needed"}, {"lookahead": "1h"}, {"max_tap_operations_per_day": 9}]
)
def test_a_run_stopped_at_many_steps_resumes_to_the_same_schedule(shared, tmp_path, control):
    overrides = {f"control.{key}": value for key, value in control.items()} | {"control.tap_cost_kwh": 0.3}
    span = {"time.start": "2019-06-12T04:00:00", "time.end": "2019-06-12T12:00:00"}
    scenario = Scenario.load(shared / "studies/ieee13_day.toml", overrides | span)
    whole = run(scenario, tmp_path / "whole")
    pieces = in_pieces(scenario, tmp_path / "pieces", 1, 2, 9, 17, 31)
    assert len(whole.tap_operations) > 0
    pd.testing.assert_frame_equal(pieces.tap_operations, whole.tap_operations)
    assert list(pieces.steps.sdp_solved) == list(whole.steps.sdp_solved)
    assert list(pieces.steps.import_kw) == pytest.approx(list(whole.steps.import_kw), abs=0.05)


def steps_done(folder):
    try:
        return len(Results.open(folder).steps)
    except InputError:
        return 0


def test_a_run_killed_five_times_passes_the_audit_with_the_same_taps(shared, tmp_path):
    file, out, moments = shared / "studies/ieee13_day.toml", tmp_path / "killed", random.Random(3)
    for kill in range(5):
        command = [sys.executable, "-c", SLOW_RUN, file, out]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            # Three kills wait for new steps on disk; the others land anywhere from the first step on.
            before = steps_done(out)
            assert process.stdout.readline()
            while kill % 2 == 0 and process.poll() is None and steps_done(out) == before:
                time.sleep(0.1)
            time.sleep(moments.uniform(0, 0.5))
            assert process.poll() is None
            process.kill()
    assert 0 < steps_done(out) < 96
    scenario = Scenario.load(file, ["control.tap_cost_kwh=0.3"])
    resumed, whole = run(scenario, out, resume=True), run(scenario, tmp_path / "whole")
    assert audit(file, out)["faults"] == []
    pd.testing.assert_frame_equal(taps_of(resumed), taps_of(whole))


def test_a_long_run_mentions_when_needed_before_its_first_step(shared, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.warns(StudyWarning, match="when_needed"), pytest.raises(KeyboardInterrupt):
        run(shared / "studies/ieee123_year.toml", tmp_path, progress=stop)
