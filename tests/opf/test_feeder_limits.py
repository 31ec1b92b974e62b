"""Every method's proposal knows the limits on unbalance and at the head."""

import pytest
from circuits import KV, WIDE, Judge, bank, feeder, line, load, simple
from studying import scenario_of

from dss_svr_plugin import diagnose

METHODS = ["mbopf", "ciopf", "cgopf", "bopf"]


@pytest.mark.filterwarnings("ignore:CGOPF assumes")
@pytest.mark.parametrize("method", METHODS)
def test_a_plant_is_curtailed_to_the_export_limit(tmp_path, method):
    text = simple(f"New Generator.g bus1=mid kv={KV} kw=3000 pf=1", kw=1000)
    sections = {"dg": [{"elements": "*"}], "limits": {"max_export_kw": 500}, "control": {"method": method}}
    assert diagnose(scenario_of(tmp_path, text, **sections)).opf_objective_kw == pytest.approx(-500, abs=1)


def test_bopf_parts_the_phases_up_to_the_unbalance_limit(tmp_path):
    """Low voltage saves the heaters' power on one phase, and high voltage the losses on the others."""
    parts = [bank("wye", "a", "r", positions=5, step=0.01), line("r", "end", 3), load("h", "end.1", 150, 2)]
    text = feeder(line("src", "a", 1), *parts, load("pumps", "end", 1500, limits=WIDE))
    judge, worst_pct = Judge(text), []
    for limits in ({}, {"max_unbalance_pct": 0.6}):
        found = diagnose(scenario_of(tmp_path, text, limits=limits, control={"method": "bopf"}))
        judge.solve({name: (1 / ratio - 1) / 0.01 for name, ratio in found.ratios.items()})
        sequences = [
            (judge.dss.Circuit.SetActiveBus(b), judge.dss.Bus.SeqVoltages())[1] for b in ("r", "end")
        ]
        worst_pct.append(max(100 * negative / positive for _, positive, negative in sequences))
    assert worst_pct[0] > 1
    assert worst_pct[1] == pytest.approx(0.6, abs=0.02)
