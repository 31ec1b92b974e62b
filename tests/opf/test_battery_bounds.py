"""A step's bound holds at its batteries' kW, for every tap and kvar that plain OpenDSS is tried at."""

import numpy as np
import pytest
from circuits import KV, KV_LN, WIDE, Judge, simple
from studying import scenario_of, study

from dss_svr_plugin import relaxation
from dss_svr_plugin.opf.bounds import tightening

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
KVA = 400
PRICES = [0.1, 0.3, 0.2, 0.1, 0.3]
THREE_PHASE = f"bus1=end phases=3 kv={KV}"


def with_battery(where, keys=""):
    return simple(f"New Storage.b {where} kwrated=380 kva={KVA} kwhrated=800 %stored=50 {keys}", kw=1500)


def sections(reactive=True, **control):
    hours = [{"start": f"{k:02}:00", "end": f"{k + 1:02}:00", "price": p} for k, p in enumerate(PRICES)]
    return {
        "profiles": {"Load.*": [1.0] * len(PRICES)},
        "tariff": {"price": 0.2, "periods": hours},
        "storage": [{"elements": "*", "reactive": reactive}],
        "control": {"objective": "cost", "lookahead": "24h"} | control,
    }


def least_import_kw(where, nodes, kw, most_kvar):
    judge, found = Judge(simple(f"New Generator.g {where} {WIDE}", kw=1500)), []
    for kvar in np.unique(np.linspace(-1, 1, 21) * min(most_kvar, np.sqrt(KVA**2 - kw**2))):
        judge.dss(f"Edit Generator.g kw={kw} kvar={kvar}")
        found += [import_kw for _, import_kw, excess_pu in judge.search(nodes) if excess_pu <= 0]
    return min(found)


@pytest.mark.parametrize(
    ("where", "most_kvar", "control"),
    [
        (THREE_PHASE, KVA, {"resolve": "when_needed", "gap_tolerance_pct": 50}),  # one solve for all steps
        (THREE_PHASE, 0, {"resolve": "when_needed"}),
        (THREE_PHASE, 50, {"gap_target_pct": 0.05}),
        (f"bus1=end.2 phases=1 kv={KV_LN}", KVA, {"resolve": "when_needed"}),
        (f"bus1=end.1.3 phases=1 conn=delta kv={KV}", KVA, {}),
    ],
)
def test_charging_and_discharging_steps_are_bounded_closely(tmp_path, monkeypatch, where, most_kvar, control):
    monkeypatch.setattr(tightening, "MOST_SOLVES", 8)
    text = with_battery(where, f"kvarmax={most_kvar} kvarmaxabs={most_kvar}" if most_kvar else "")
    results = study(tmp_path, text, **sections(reactive=most_kvar > 0, **control))
    nodes, battery_kw = list(results.voltages.node.unique()), results.storage.p_kw
    assert battery_kw.min() < -300 and battery_kw.max() > 300
    for step, kw in zip(results.steps.itertuples(), battery_kw, strict=True):
        best_kw = least_import_kw(where, nodes, kw, most_kvar)
        assert best_kw - (25 if step.sdp_solved else 40) < step.bound_kw <= best_kw


def test_the_cvxpy_problem_uses_an_idle_batterys_kvar(tmp_path):
    text, given = with_battery(THREE_PHASE, "kw=300"), sections(objective="losses")
    opf = relaxation(scenario_of(tmp_path, text, **given))
    least_kw, checked = opf.problem.solve(), opf.check()
    assert opf.p_kw["storage.b"].value == pytest.approx(-3.8, abs=0.1)
    assert opf.q_kvar["storage.b"].value > 300
    assert checked.losses_kw == pytest.approx(least_kw, rel=0.02)
