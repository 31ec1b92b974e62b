"""`[[capacitors]]`: banks scheduled with the taps, locked, or left to their CapControls."""

import numpy as np
import pandas as pd
import pytest
from circuits import KV, Judge, feeder, line, load, simple
from studying import run_until, scenario_of, steps_closed_of, study, taps_of, warned

from dss_svr_plugin import InputError, run

BANK = f"New Capacitor.c bus1=end kv={KV} numsteps=3 kvar=[400 400 400]"
CONTROL = "New CapControl.c capacitor=c element=Line.r_mid type=kvar on=1e5 off=9e4"  # keeps it open
TEXT = simple(BANK, kw=5000, model=1)
QUICK = {"resolve": "when_needed", "gap_tolerance_pct": 5}
DAY = [0.1] * 5 + [1.0] * 7


def switched(results):
    return steps_closed_of(results).c.diff().abs().fillna(0)


def scheduled(**keys):
    return [{"elements": "Capacitor.*"} | keys]


def test_free_switching_gives_each_step_its_best_state_and_a_true_log(tmp_path):
    shares, control = [0.1, 0.35, 0.6, 1], {"tap_cost_kwh": 0}
    text = simple(BANK, CONTROL, kw=5000, model=1)
    results = study(
        tmp_path, text, {"Load.*": shares}, capacitors=scheduled(switch_cost_kwh=0), control=control
    )
    judge, nodes, closed = Judge(text), list(results.voltages.node.unique()), steps_closed_of(results)
    for step, share in enumerate(shares):
        judge.dss(f"Set LoadMult={share}")
        row = results.steps.iloc[step]
        assert judge.solve(
            taps_of(results).iloc[step].to_dict(), closed.iloc[step].to_dict()
        ) == pytest.approx(row.import_kw, rel=1e-5)
        best_kw = min(kw for _, kw, excess in judge.search(nodes, capacitors={"c": 3}) if excess <= 0)
        assert row.bound_kw <= best_kw <= row.import_kw + 0.01 <= best_kw + 0.2
    assert closed.c.nunique() > 2


def test_a_bank_holds_the_limits_where_there_is_no_regulator(tmp_path):
    text = feeder(line("src", "end", 12), load("e", "end", 3000), BANK.replace("400", "700"))
    profiles, limits = {"Load.*": [0.1, 1, 0.1]}, {"v_min": 0.96, "v_max": 1.02}
    assert study(tmp_path, text, profiles, limits=limits).steps.violations.any()
    results = study(tmp_path, text, profiles, limits=limits, capacitors=scheduled(switch_cost_kwh=1e4))
    assert (results.steps.status == "ok").all()
    assert switched(results).sum() > 1


@pytest.mark.parametrize("control", [{}, {"lookahead": "6h"}])
def test_a_price_spares_the_switch_and_what_keeps_on_paying_is_still_done(tmp_path, control):
    def operations(cost_kwh):
        banks = scheduled(switch_cost_kwh=cost_kwh)
        return switched(
            study(tmp_path, TEXT, {"Load.*": DAY}, capacitors=banks, control=QUICK | control)
        ).sum()

    assert operations(0) >= operations(15) > operations(1e4) == 0


@pytest.mark.parametrize("control", [{}, {"lookahead": "6h"}])
def test_the_daily_cap_holds_and_is_used(tmp_path, control):
    banks = scheduled(switch_cost_kwh=0.1, max_operations_per_day=2)
    results = study(
        tmp_path, TEXT, {"Load.*": np.tile(DAY, 2)}, step="2h", capacitors=banks, control=QUICK | control
    )
    assert switched(results).groupby(lambda step: step // 12).sum().max() == 2


def test_a_lock_holds_the_capcontrol_and_other_modes_leave_it_in_charge(tmp_path):
    def closed(method="mbopf", **keys):
        text, control = simple(BANK, CONTROL, kw=5000, model=1), {"method": method}
        return list(steps_closed_of(study(tmp_path, text, capacitors=scheduled(**keys), control=control)).c)

    assert closed() == closed(mode="lock") == [3]
    assert closed(mode="lock", steps_closed=1) == closed("regcontrol", mode="lock", steps_closed=1) == [1]
    assert closed(mode="capcontrol") == closed("regcontrol") == [0]


def test_a_resumed_run_switches_alike(tmp_path):
    banks = scheduled(switch_cost_kwh=15, max_operations_per_day=2)
    scenario = scenario_of(tmp_path, TEXT, {"Load.*": DAY}, capacitors=banks, control=QUICK)
    run_until(scenario, tmp_path / "pieces", 7)
    pieces, whole = run(scenario, tmp_path / "pieces", resume=True), run(scenario, tmp_path / "whole")
    assert switched(whole).sum() > 0
    pd.testing.assert_frame_equal(pieces.capacitors, whole.capacitors)


def test_a_series_capacitor_is_named_and_left_alone(tmp_path):
    series = f"New Capacitor.s bus1=end bus2=far kv={KV} kvar=90000\n" + load("far", "far", 100)
    results = study(tmp_path, simple(series), capacitors=scheduled())
    assert "capacitor.s" in warned(results)
    assert list(results.capacitors.steps_closed) == [1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"elements": "c9"}, "matches no enabled Capacitor"),
        ({"mode": "lock", "steps_closed": 4}, "from 0 to 3"),
    ],
)
def test_bad_rules_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, TEXT, capacitors=scheduled(**keys))
