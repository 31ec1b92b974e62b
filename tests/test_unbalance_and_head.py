"""The limits on unbalance and at the feeder head, against exhaustive search in OpenDSS."""

import numpy as np
import pytest
from circuits import KV, WIDE, Judge, load, simple, users_engine
from studying import study, taps_of, warned

from dss_svr_plugin import TapScheduler

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=4000 kva=4200 %cutin=0 %cutout=0"


def lopsided(kind, kw=500):
    return simple(
        load("odd", "end.1" if kind == "wye" else "end.1.2", kw, 2, limits=WIDE), kind=kind, kw=1500
    )


def worst_pct(dss):
    found = []
    for bus in ("src", "a", "r", "mid", "end"):
        dss.Circuit.SetActiveBus(bus)
        _, positive, negative = dss.Bus.SeqVoltages()
        found.append(100 * negative / positive)
    return max(found)


def feasible(text, nodes, v_min):
    """(import, unbalance) at every setting of the taps that holds the voltages."""
    judge = Judge(text)
    flows = judge.flows(nodes)
    return np.array(
        [(kw, worst_pct(judge.dss)) for _, kw, v in flows if v_min <= v.min() and v.max() <= 1.05]
    )


@pytest.mark.parametrize(("kind", "kw"), [("wye", 500), ("open delta", 900)])
def test_the_schedule_is_the_best_that_holds_the_unbalance(tmp_path, kind, kw):
    text = lopsided(kind, kw)
    free = study(tmp_path, text)
    flows = feasible(text, list(free.voltages.node), 0.95)
    most_pct = (flows[:, 1].min() + free.steps.unbalance_pct[0]) / 2
    best_kw = flows[flows[:, 1] <= most_pct, 0].min()
    assert best_kw > flows[:, 0].min() + 1  # the limit binds

    held = study(tmp_path, text, limits={"max_unbalance_pct": most_pct})
    step, judge = held.steps.iloc[0], Judge(text)
    judge.solve(taps_of(held).iloc[0].to_dict())
    assert step.unbalance_pct == pytest.approx(worst_pct(judge.dss), abs=1e-3)
    assert step.unbalance_pct <= most_pct + 0.01
    assert step.status == "ok"
    assert step.bound_kw <= best_kw
    assert step.import_kw <= best_kw * 1.0005
    assert held.summary()["max_unbalance_pct"] == step.unbalance_pct


def test_an_unbalance_that_no_taps_hold_is_made_least_and_named(tmp_path):
    text = lopsided("wye")
    results = study(tmp_path, text, limits={"max_unbalance_pct": 0.05})
    step = results.steps.iloc[0]
    assert (step.status, step.violations) == ("violation", 0)
    assert step.unbalance_pct <= feasible(text, list(results.voltages.node), 0.95)[:, 1].min() + 0.05
    assert "the unbalance at bus" in warned(results)


def test_a_schedule_with_no_limit_warns_once_past_two_percent(tmp_path):
    results = study(tmp_path, lopsided("open delta", 2200), {"Load.*": [1, 1.02]}, limits={"v_min": 0.9})
    assert (results.steps.unbalance_pct > 2).all()
    assert warned(results).count("limits.max_unbalance_pct") == 1


def test_the_scheduler_for_scripts_holds_the_unbalance():
    found = []
    for limit in ({}, {"max_unbalance_pct": 1.2}):
        dss = users_engine(lopsided("wye"))
        with TapScheduler(dss, **limit) as scheduler:
            scheduler.step()
            found.append(worst_pct(dss))
    assert found[0] > 1.25
    assert found[1] <= 1.21


@pytest.mark.parametrize("lookahead", ["0h", "3h"])
def test_dg_is_curtailed_to_the_export_limit_and_no_further(tmp_path, lookahead):
    results = study(
        tmp_path,
        simple(PV, kw=1000),
        {"PVSystem.*": [0.2, 1, 0.9]},
        dg=[{"elements": "*"}],
        limits={"max_export_kw": 500},
        control={"lookahead": lookahead},
    )
    steps = results.steps
    assert (steps.status == "ok").all()
    assert steps.curtailed_kw[0] == pytest.approx(0, abs=0.1)
    assert list(steps.import_kw[1:]) == pytest.approx([-500, -500], abs=1)
    assert (steps.bound_kw[1:] > -502).all()  # the relaxation knows the limit


def test_an_import_that_cannot_be_held_costs_no_customer_their_voltage(tmp_path):
    results = study(tmp_path, simple(), limits={"max_import_kw": 1000})
    assert (results.steps.status[0], results.steps.violations[0]) == ("violation", 0)
    assert "limits.max_import_kw" in warned(results)
