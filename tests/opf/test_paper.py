"""The paper's ten small cases, against its published table and the best known taps."""

import pandas as pd
import pytest
from studying import taps_of

from dss_svr_plugin import Scenario, StudyWarning, run

CASES = [f"ieee{n}_{kind}.dss" for n in (13, 37, 123) for kind in ("wye", "closed_delta", "open_delta")]


def solve(shared, tmp_path, case, **control):
    published = pd.read_csv(shared / "feeders/paper/published.csv", index_col="feeder").loc[case]
    control = {"phase_separation_deg": float(published.phase_separation_deg), "tap_cost_kwh": 0} | control
    sections = {"feeder": {"master": shared / "feeders/paper" / case}, "limits": {"v_min": 0.9, "v_max": 1.1}}
    return run(Scenario.model_validate(sections | {"control": control}), tmp_path / "run"), published


@pytest.mark.parametrize("case", [*CASES, "ieee123_mixed.dss"])
def test_the_bound_is_the_published_one_and_the_taps_the_best_known(shared, tmp_path, case):
    results, published = solve(shared, tmp_path, case)
    step = results.steps.iloc[0]
    best = pd.read_csv(shared / "feeders/paper/best_known.csv", index_col="feeder").loc[case]
    assert step.bound_kw / published.base_kva == pytest.approx(published.bound_pu, abs=2e-4)
    assert step.import_kw / published.base_kva <= best.import_pu + 1e-4
    assert results.voltages.v_pu.between(0.9 - 1e-6, 1.1 + 1e-6).all()


def test_the_13_bus_wye_case_proposes_the_published_taps(shared, tmp_path):
    results, published = solve(shared, tmp_path, "ieee13_wye.dss", repair=False)
    assert list(results.taps.proposed_tap) == list(taps_of(results).iloc[0]) == [15, 13, 15]
    ratios = [float(pair.partition("=")[2]) for pair in published.ratios.split()]
    assert list(results.taps.ratio) == pytest.approx(ratios, abs=1e-3)


def test_a_separation_below_the_measured_one_gives_no_bound(shared, tmp_path):
    with pytest.warns(StudyWarning, match="phase separation"):
        results, _ = solve(shared, tmp_path, "ieee13_open_delta.dss", phase_separation_deg=2)
    assert results.steps.phase_separation_deg[0] > 2
    assert results.steps.bound_kw.isna().all()
    assert results.steps.violations[0] == 0
