"""The price of tap operations, the caps on them, look-ahead, and `[[regulators]]`."""

import math

import numpy as np
import pytest
from circuits import KV, Judge, simple
from studying import operations, study, taps_of

from dss_svr_plugin import InputError

FINE = {"positions": 16, "step": 0.00625}
QUICK = {"resolve": "when_needed", "gap_tolerance_pct": 5}
HOURS = np.arange(48) / 2
DAY = 0.75 - 0.4 * np.cos(2 * np.pi * (HOURS - 3) / 24) + 0.12 * np.sin(2.3 * HOURS)
NODES = [f"{bus}.{k}" for bus in ("a", "r", "mid", "end") for k in (1, 2, 3)]


def costs_kwh(text, loads, hours):
    """By step and position, from plain OpenDSS; infinite outside the limits."""
    judge, rows = Judge(text), []
    for share in loads:
        judge.dss(f"Set LoadMult={share}")
        rows.append([kw * hours if excess <= 0 else math.inf for _, kw, excess in judge.search(NODES)])
    return np.array(rows)


def cheapest_kwh(costs, price_kwh, most_operations=200):
    """Dynamic programming over (operations used, position)."""
    best = np.full((most_operations + 1, costs.shape[1]), math.inf)
    best[0] = costs[0]
    for row in costs[1:]:
        before, best = best, np.full(best.shape, math.inf)
        for old in range(len(row)):
            for new in np.flatnonzero(np.isfinite(row)):
                if (moved := abs(new - old)) <= most_operations:
                    reached = before[: len(before) - moved, old] + price_kwh * moved + row[new]
                    best[moved:, new] = np.minimum(best[moved:, new], reached)
    return best.min()


def cost_kwh(results, price_kwh, hours):
    return results.steps.import_kw.sum() * hours + price_kwh * operations(results).to_numpy().sum()


@pytest.mark.parametrize(("price_kwh", "cap"), [(2, None), (40, None), (2, 6)])
def test_a_whole_day_look_ahead_matches_dynamic_programming(tmp_path, price_kwh, cap):
    text = simple(kw=5000, **FINE)
    control = {"lookahead": "24h", "tap_cost_kwh": price_kwh, "max_tap_operations_per_day": cap}
    results = study(tmp_path, text, {"Load.*": DAY}, step="30min", control=control)
    exact_kwh = cheapest_kwh(costs_kwh(text, DAY, 0.5), price_kwh, cap or 200)
    assert (results.steps.status == "ok").all()
    assert cost_kwh(results, price_kwh, 0.5) == pytest.approx(exact_kwh, rel=5e-4)
    assert operations(results).r.sum() <= (cap or math.inf)


@pytest.mark.parametrize("price_kwh", [0, 1000])
def test_where_nothing_or_everything_pays_each_step_is_the_best_by_itself(tmp_path, price_kwh):
    text = simple(kw=5000, **FINE)
    results = study(
        tmp_path, text, {"Load.*": DAY}, step="30min", control=QUICK | {"tap_cost_kwh": price_kwh}
    )
    taps = taps_of(results).r.to_numpy() + 16
    for k, row in enumerate(costs_kwh(text, DAY, 0.5)):
        priced = row + (price_kwh * np.abs(np.arange(33) - taps[k - 1]) if k else 0)
        assert priced[taps[k]] <= priced.min() + 0.1


@pytest.mark.parametrize("price_kwh", [15, 40, 100])
def test_without_a_forecast_three_days_cost_little_more_than_the_best_schedule(tmp_path, price_kwh):
    text, control = simple(kw=5000, **FINE), QUICK | {"tap_cost_kwh": price_kwh}
    results = study(tmp_path, text, {"Load.*": np.tile(DAY, 3)}, step="30min", control=control)
    costs = np.tile(costs_kwh(text, DAY, 0.5), (3, 1))
    exact_kwh, fixed_kwh = cheapest_kwh(costs, price_kwh), costs.sum(axis=0).min()
    assert (results.steps.status == "ok").all()
    assert exact_kwh - 1 < cost_kwh(results, price_kwh, 0.5) < exact_kwh + 0.75 * (fixed_kwh - exact_kwh)


def test_a_tie_keeps_the_position(tmp_path):
    idle = "New Transformer.t phases=1 buses=[end.1 x.1] kvs=[7.2 7.2] xhl=1 ppm=0"
    idle += "\nNew RegControl.t transformer=t winding=2"
    results = study(
        tmp_path, simple(idle, model=1), {"Load.*": [1, 0.99, 1.01, 1]}, control={"tap_cost_kwh": 0}
    )
    assert operations(results).t.sum() == 0


def test_reactive_power_goes_before_a_tap(tmp_path):
    text = simple(f"New PVSystem.pv bus1=end kv={KV} pmpp=1500 kva=2000", **FINE)
    profiles, control = {"Load.*": [1, 1.15]}, {"tap_cost_kwh": 200}
    assert operations(study(tmp_path, text, profiles, control=control)).r.sum() > 0
    results = study(tmp_path, text, profiles, control=control, dg=[{"elements": "*"}])
    assert operations(results).r.sum() == results.steps.violations.sum() == 0


def test_look_ahead_skips_a_passing_dip_and_takes_a_lasting_one(tmp_path):
    def moves(loads, price_kwh, lookahead):
        control = {"tap_cost_kwh": price_kwh, "lookahead": lookahead}
        return operations(
            study(tmp_path, simple(kw=5000, **FINE), {"Load.*": loads}, control=control)
        ).r.sum()

    passing, lasting = [1, 1, 0.6, 1, 1, 1], [1, 0.6, 0.6, 0.6, 0.6, 0.6]
    assert moves(passing, 25, "0h") > moves(passing, 25, "4h") == 0
    assert moves(lasting, 90, "4h") > 0


def test_a_wrong_forecast_is_planned_on_and_still_checked(tmp_path):
    def run(forecast):
        series = {"value": [0.5, 0.5, 0.5, 1.2, 1.2], "guess": forecast}
        profiles = {"Load.*": (series, {"forecast_column": "guess"})}
        return study(
            tmp_path, simple(kw=5000, **FINE), profiles, control={"tap_cost_kwh": 500, "lookahead": "5h"}
        )

    right, wrong = run([0.5, 0.5, 0.5, 1.2, 1.2]), run([0.5] * 5)
    assert operations(wrong).r.sum() > operations(right).r.sum() == 0
    assert wrong.steps.violations.sum() == 0
    assert wrong.steps.load_kw[3] > 2 * wrong.steps.load_kw[0]


@pytest.mark.parametrize("more", [{}, {"lookahead": "3h"}, {"repair": False}])
def test_the_caps_are_never_exceeded(tmp_path, more):
    control = {"tap_cost_kwh": 0, "max_tap_operations_per_day": 5, "max_tap_operations_per_step": 2} | more
    profiles = {"Load.*": np.tile([0.2, 1.2, 0.2, 1.2], 4)}
    results = study(tmp_path, simple(kw=6000, kind="wye", **FINE), profiles, step="3h", control=control)
    moved = operations(results)
    assert moved.to_numpy().max() == 2
    assert moved.groupby(moved.index // 8).sum().to_numpy().max() == 5
    assert moved[8:].to_numpy().sum() > 0


def test_the_status_says_when_a_cap_causes_the_violation(tmp_path):
    control = {"max_tap_operations_per_step": 1}
    results = study(tmp_path, simple(kw=5000, **FINE), {"Load.*": [0.2] + [1] * 12}, control=control)
    assert list(results.steps.status.iloc[[0, 1, -1]]) == ["ok", "wear_limited", "ok"]
    assert taps_of(results).r.diff()[1] == 1


def test_regulator_rules_gang_lock_narrow_and_release(tmp_path):
    text, profiles = (
        simple("New Load.a bus1=end.1 phases=1 kv=7.2 kw=400", kind="wye", **FINE),
        {"Load.*": [0.3, 1]},
    )

    def taps(*rules, **control):
        results = study(tmp_path, text, profiles, regulators=rules, control={"tap_cost_kwh": 0} | control)
        held = results.steps[results.steps.violations == 0]
        assert len(held) > 0
        assert list(held.gap_pct > -1e-3) == [control.get("method") != "regcontrol"] * len(held)
        return taps_of(results)

    assert (taps().nunique(axis=1) > 1).all()
    assert (taps({"elements": "RegControl.R*", "gang": True}).nunique(axis=1) == 1).all()
    assert list(taps({"elements": "r2", "mode": "lock", "tap": 5}).r2) == [5, 5]
    assert (
        taps({"elements": ["r2", "r3"], "min_tap": 2, "max_tap": 3})[["r2", "r3"]].isin([2, 3]).all(axis=None)
    )
    assert list(taps({"elements": "r1", "mode": "regcontrol"}).r1) == list(taps(method="regcontrol").r1)
    with pytest.raises(InputError, match="outside the range of r1"):
        taps({"elements": "r1", "max_tap": 17})
    with pytest.raises(InputError, match="matches no enabled RegControl"):
        taps({"elements": "r9", "gang": True})


def test_look_ahead_keeps_a_tight_budget_for_the_worst_violation(tmp_path):
    text, loads = simple(kw=6000, **FINE), [0.1, 0.1, 2.1, 0.1, 0.1, 2.6, 2.6, 2.6]
    control = {"max_tap_operations_per_day": 3}
    blind, planned = (
        study(tmp_path, text, {"Load.*": loads}, control=control | more).steps
        for more in ({}, {"lookahead": "8h"})
    )
    blind_pu, planned_pu = (
        np.maximum(0.95 - s.v_min_pu, s.v_max_pu - 1.05).clip(0).sum() for s in (blind, planned)
    )
    assert planned_pu < blind_pu
    assert "wear_limited" in set(planned.status)


def test_a_gang_pays_for_each_of_its_regulators(tmp_path):
    text, loads = simple(kind="wye", kw=5000, **FINE), [1.2, 0.4]

    def moved(price_kwh):
        control = {"tap_cost_kwh": price_kwh, "lookahead": "2h"}
        gang = [{"elements": "*", "gang": True}]
        return operations(study(tmp_path, text, {"Load.*": loads}, regulators=gang, control=control)).r1.sum()

    # One position of all three saves about 25 kWh in the light hour.
    assert moved(5) > 0
    assert moved(15) == 0
