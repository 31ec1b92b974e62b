"""The limits on unbalance and on the power at the source, against exhaustive search in OpenDSS."""

import numpy as np
import pytest
from circuits import KV, WIDE, Judge, bank, feeder, line, load, simple, users_engine
from studying import in_pieces, scenario_of, study, taps_of, warned

from dss_svr_plugin import TapScheduler

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")


def pumps(kind="wye", heater_kw=300):
    """Low voltage saves the heaters' power, and high voltage the losses of the pumps on all three phases."""
    heaters = load("heaters", "end.1" if kind == "wye" else "end.1.2", heater_kw, 2)
    parts = [bank(kind, "a", "r", positions=5, step=0.01), line("r", "end", 3), heaters]
    return feeder(line("src", "a", 1), *parts, load("pumps", "end", 1500, limits=WIDE))


def worst_pct(dss):
    """By OpenDSS's own sequence voltages."""
    found = []
    for bus in ("a", "r", "end"):
        dss.Circuit.SetActiveBus(bus)
        _, positive, negative = dss.Bus.SeqVoltages()
        found.append(100 * negative / positive)
    return max(found)


def flows_within_voltage_limits(text, results):
    judge = Judge(text)
    flows = judge.flows(list(results.voltages.node.unique()))
    return np.array([(kw, worst_pct(judge.dss)) for _, kw, v_pu in flows if np.abs(v_pu - 1).max() <= 0.05])


@pytest.mark.parametrize("kind", ["wye", "open delta", "closed delta"])
@pytest.mark.parametrize("most_pct", [0.6, 1.2])
def test_the_best_taps_within_the_unbalance_limit_are_found_and_bounded(tmp_path, kind, most_pct):
    text = pumps(kind, heater_kw=150)
    results = study(tmp_path, text, limits={"max_unbalance_pct": most_pct}, control={"tap_cost_kwh": 0})
    step, flows = results.steps.iloc[0], flows_within_voltage_limits(text, results)
    judge = Judge(text)
    judge.solve(taps_of(results).iloc[0].to_dict())
    assert step.unbalance_pct == pytest.approx(worst_pct(judge.dss), abs=1e-3)
    assert (step.status, step.unbalance_pct <= most_pct + 0.01) == ("ok", True)
    best_kw = flows[flows[:, 1] <= most_pct, 0].min()
    assert flows[:, 0].min() < best_kw  # the limit binds
    assert step.bound_kw <= best_kw
    assert step.import_kw <= best_kw * 1.0005


def test_the_limit_tightens_the_bound(tmp_path):
    free, held = (
        study(tmp_path, pumps(), limits=limits).steps for limits in ({}, {"max_unbalance_pct": 0.8})
    )
    assert held.bound_kw[0] > free.bound_kw[0] + 0.1


def test_a_schedule_with_no_limit_warns_once_even_across_a_resume(tmp_path):
    scenario = scenario_of(tmp_path, pumps(), {"Load.*": [1, 0.9, 0.8]})
    results = in_pieces(scenario, tmp_path / "run", 1)
    assert results.summary()["max_unbalance_pct"] > 2
    assert warned(results).count("limits.max_unbalance_pct") == 1
    assert "at bus end" in warned(results)
    assert "unbalance" not in warned(study(tmp_path, pumps(), control={"method": "regcontrol"}))


def test_where_no_taps_hold_it_the_closest_are_taken_and_no_voltage_is_given_up(tmp_path):
    text = pumps(heater_kw=1500)
    results = study(tmp_path, text, limits={"max_unbalance_pct": 0.2})
    step = results.steps.iloc[0]
    assert (step.status, step.violations) == ("violation", 0)
    assert step.unbalance_pct <= flows_within_voltage_limits(text, results)[:, 1].min() + 0.15
    assert "unbalance at bus" in warned(results)


@pytest.mark.parametrize("control", [{"lookahead": "3h"}, {"load_error_pct": 10}, {"resolve": "when_needed"}])
def test_it_holds_in_plans_and_with_a_margin(tmp_path, control):
    results = study(
        tmp_path, pumps(), {"Load.*": [0.4, 1, 0.7]}, limits={"max_unbalance_pct": 1}, control=control
    )
    judge = Judge(pumps())
    for share, (_, taps) in zip([0.4, 1, 0.7], taps_of(results).iterrows(), strict=True):
        judge.dss.Solution.LoadMult(share * (1 + control.get("load_error_pct", 0) / 100))
        judge.solve(taps.to_dict())
        assert worst_pct(judge.dss) <= 1.01


def test_the_scheduler_holds_it_in_a_users_loop():
    dss = users_engine(pumps())
    with TapScheduler(dss, max_unbalance_pct=1) as scheduler:
        assert scheduler.step().unbalance_pct == pytest.approx(worst_pct(dss), abs=1e-3)
        assert worst_pct(dss) <= 1.01


def test_the_export_is_curtailed_to_its_limit_and_no_further(tmp_path):
    text = simple(f"New PVSystem.pv bus1=mid kv={KV} pmpp=3000 kva=3300 %cutin=0 %cutout=0", kw=1000)
    rules = {"dg": [{"elements": "*"}], "limits": {"max_export_kw": 500}}
    steps = study(tmp_path, text, {"PVSystem.*": [0.3, 1, 0.6]}, **rules).steps
    assert (steps.status == "ok").all()
    assert steps.curtailed_kw[0] == 0
    assert list(steps.import_kw[1:]) == pytest.approx([-500, -500], abs=0.4)
    assert list(steps.bound_kw[1:]) == pytest.approx([-500, -500], abs=2)


def test_the_import_limit_overrules_the_objective_and_is_named_where_it_cannot_hold(tmp_path):
    text = simple(load("motor", "end", 3000, limits=WIDE), kw=400, positions=16, step=0.00625)
    free = study(tmp_path, text, control={"objective": "losses"}).steps.import_kw[0]
    rules = {"limits": {"max_import_kw": free - 5}, "control": {"objective": "losses"}}
    results = study(tmp_path, text, {"Load.*": [1, 1.1]}, **rules)
    assert list(results.steps.status) == ["ok", "violation"]
    assert results.steps.import_kw[0] <= free - 4.6
    assert results.steps.violations.sum() == 0
    assert "limits.max_import_kw" in warned(results)
