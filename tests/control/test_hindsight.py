"""A move that keeps on paying gets made, with no knowledge of the future."""

import numpy as np
import pandas as pd
import pytest
from circuits import KV, Judge, bank, feeder, line, load, simple, users_engine
from studying import in_pieces, operations, scenario_of, study, taps_of

from dss_svr_plugin import TapScheduler, run

FINE = {"positions": 16, "step": 0.00625}
QUICK = {"resolve": "when_needed", "gap_tolerance_pct": 5}
NODES = [f"{bus}.{k}" for bus in ("a", "r", "mid", "end") for k in (1, 2, 3)]
# A position saves about 12 kW at the light load, so at this price it takes over three hours to pay.
TEXT, PRICE, PEAK, LIGHT = simple(kw=5000, **FINE), {"tap_cost_kwh": 40}, 1.2, 0.2


def lowest_tap():
    judge = Judge(TEXT)
    judge.dss(f"Set LoadMult={LIGHT}")
    return min((kw, taps) for taps, kw, excess in judge.search(NODES) if excess <= 0)[1][0]


def after_a_peak(step, span):
    return {"Load.*": [PEAK] + [LIGHT] * int(pd.Timedelta(span) / pd.Timedelta(step))}


@pytest.mark.parametrize("step", ["2min", "15min", "2h"])
def test_the_tap_comes_down_after_a_peak_at_any_step_length(tmp_path, step):
    results = study(tmp_path, TEXT, after_a_peak(step, "14h"), step=step, control=QUICK | PRICE)
    taps = taps_of(results).r
    assert taps[0] == taps[1] > lowest_tap() + 3
    assert taps.iloc[-1] == lowest_tap()
    assert operations(results).r.sum() == taps[0] - lowest_tap()
    assert (results.steps.status == "ok").all()


def test_a_lull_too_short_to_pay_moves_nothing(tmp_path):
    loads = np.tile([PEAK, LIGHT, LIGHT, LIGHT], 18)
    assert operations(study(tmp_path, TEXT, {"Load.*": loads}, control=QUICK | PRICE)).r.sum() == 0


@pytest.mark.parametrize(
    "more",
    [
        {"max_tap_operations_per_day": 2},
        {"max_tap_operations_per_day": 12},
        {"max_tap_operations_per_step": 1},
        {"lookahead": "2h", "tap_cost_kwh": 100},
    ],
)
def test_it_comes_down_under_caps_and_beyond_a_look_ahead(tmp_path, more):
    results = study(tmp_path, TEXT, after_a_peak("2h", "14D"), step="2h", control=QUICK | PRICE | more)
    moved = operations(results).r
    assert taps_of(results).r.iloc[-1] == lowest_tap()
    assert moved.groupby(moved.index // 12).sum().max() <= more.get("max_tap_operations_per_day", 32)
    assert moved.max() <= more.get("max_tap_operations_per_step", 32)
    assert (results.steps.status == "ok").all()


@pytest.mark.parametrize("cap", [3, 6, 10])
def test_under_a_cap_no_saving_leaves_a_daily_peak_out_of_reach(tmp_path, cap):
    day = [PEAK] + [LIGHT] * 9 + [PEAK] * 2
    control = QUICK | {"tap_cost_kwh": 30, "max_tap_operations_per_day": cap}
    results = study(tmp_path, TEXT, {"Load.*": np.tile(day, 5)}, step="2h", control=control)
    assert (results.steps.status == "ok").all()


def test_a_little_curtailment_that_goes_on_is_ended_by_a_move(tmp_path):
    pv = f"New PVSystem.pv bus1=end kv={KV} pmpp=4400 kva=4400 %cutin=0 %cutout=0"
    profiles = {"Load.*": [PEAK] + [0.02] * 120, "PVSystem.*": [0] + [1] * 120}
    results = study(
        tmp_path,
        simple(pv, kw=5000, model=1, **FINE),
        profiles,
        step="1min",
        dg=[{"elements": "*", "min_power_factor": 1}],
        control=QUICK | {"tap_cost_kwh": 60},
    )
    assert results.steps.curtailed_kw[1:3].min() > 20
    assert results.steps.curtailed_kw.iloc[-1] == 0
    assert results.steps.violations.sum() == 0


def test_a_substation_tap_falls_while_the_line_regulators_rise_to_make_up_for_it(tmp_path):
    text = feeder(
        bank("ganged", "src", "r", **FINE),
        load("near", "r", 4000, 2),
        line("r", "a", 0.5),
        bank("wye", "a", "b", **FINE),
        line("b", "end", 8),
        load("far", "end", 1500, 2),
    )
    profiles = {"Load.near": [0.001] + [1] * 40}
    rules = {"limits": {"zones": [{"buses": "end", "v_min": 1.0}]}, "control": QUICK | {"tap_cost_kwh": 30}}
    taps = taps_of(study(tmp_path, text, profiles, **rules))
    alone = taps_of(study(tmp_path, text, **rules))
    assert taps.r.iloc[-1] == alone.r[0]


def test_a_resume_keeps_the_evidence(tmp_path):
    scenario = scenario_of(tmp_path, TEXT, after_a_peak("1h", "14h"), control=QUICK | PRICE)
    pieces, whole = in_pieces(scenario, tmp_path / "pieces", 3, 6), run(scenario, tmp_path / "whole")
    assert whole.tap_operations.step.min() > 6
    pd.testing.assert_frame_equal(pieces.tap_operations, whole.tap_operations)


def test_the_tap_scheduler_comes_down_too():
    lowest, dss, taps = lowest_tap(), users_engine(TEXT), []
    with TapScheduler(dss, interval="1h", **QUICK, **PRICE) as scheduler:
        for share in after_a_peak("1h", "14h")["Load.*"]:
            dss.Solution.LoadMult(share)
            taps.append(scheduler.step().taps["r"])
    assert taps[1] > taps[-1] == lowest
