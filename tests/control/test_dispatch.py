"""DG dispatch, the objectives and thermal limits."""

import math

import numpy as np
import pytest
from circuits import KV, WIDE, Judge, feeder, line, load, simple
from studying import study, taps_of, warned

PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=1000 kva=1000 %cutin=0 %cutout=0"
GENERATOR = f"New Generator.g bus1=mid kv={KV} kw=800 pf=1 kva=900"
ALL_DG = [{"elements": "*", "min_power_factor": 0.9}]


def test_dispatch_keeps_to_the_disk_the_cone_and_what_is_available(tmp_path):
    shares = [0, 0.1, 0.5, 0.95, 1.2, 0, 0.4]
    profiles = {"PVSystem.*": shares, "Generator.*": shares}
    results = study(tmp_path, simple(PV, GENERATOR, model=1), profiles, dg=ALL_DG)
    for element, peak_kw, kva in (("pvsystem.pv", 1000, 1000), ("generator.g", 800, 900)):
        rows = results.dispatch.query(f"element == {element!r}")
        assert list(rows.available_kw) == pytest.approx(np.minimum(peak_kw * np.array(shares), kva))
        assert list(rows.p_kw) == pytest.approx(list(rows.available_kw), abs=0.01 * kva)
        assert (np.hypot(rows.p_kw, rows.q_kvar) <= kva + 0.01).all()
        assert (rows.q_kvar.abs() <= rows.p_kw * math.tan(math.acos(0.9)) + 0.01).all()
        assert rows.q_kvar.iloc[2] > 0.4 * rows.p_kw.iloc[2]  # the loads are inductive
    assert (results.steps.status == "ok").all()
    assert results.steps.gap_pct.between(-1e-3, 1).all()


@pytest.mark.parametrize("objective", ["import", "losses", "generation"])
def test_each_objective_is_minimised_over_taps_and_dispatch(tmp_path, objective):
    text = simple(f"New Generator.g bus1=end kv={KV} kw=4000 pf=1 kva=5000", model=5)
    results = study(tmp_path, text, dg=ALL_DG, control={"objective": objective})
    step, judge, found = results.steps.iloc[0], Judge(text), []
    for kw in np.linspace(0, 4000, 21):
        for kvar in np.linspace(-1, 1, 11) * kw * math.tan(math.acos(0.9)):
            judge.dss(f"Edit Generator.g kw={kw} kvar={kvar}")
            for tap in range(-4, 5):
                import_kw, v_pu = judge.solve({"r": tap}), judge.v_pu(results.voltages.node)
                if v_pu.min() >= 0.95 and v_pu.max() <= 1.05:
                    losses_kw = judge.dss.Circuit.Losses()[0] / 1e3
                    found.append(
                        {"import": import_kw, "losses": losses_kw, "generation": import_kw + kw}[objective]
                    )
    assert step.violations == 0
    assert step.bound_kw <= step.objective_kw <= min(found) + 0.2
    assert step.objective_kw > min(found) - 30


def test_a_unit_that_may_not_be_curtailed_is_not(tmp_path):
    text = feeder(line("src", "end", 15), load("e", "end", 100), PV.replace("1000", "3000"))
    results = study(tmp_path, text, limits={"v_max": 1.005}, dg=[{"elements": "*", "curtail": False}])
    assert results.dispatch.p_kw[0] == pytest.approx(3000, abs=0.1)
    assert (results.steps.status[0], results.steps.curtailed_kw[0]) == ("violation", 0)


def test_units_that_are_not_handed_over_run_as_defined(tmp_path):
    results = study(tmp_path, simple(PV + " pf=-0.95 kva=1200", GENERATOR), dg=[{"elements": "Generator.G"}])
    pv = results.dispatch.set_index("element").loc["pvsystem.pv"]
    assert (pv.p_kw, pv.q_kvar) == pytest.approx((1000, -1000 * math.tan(math.acos(0.95))), abs=0.1)


def test_below_its_cut_in_a_plant_has_nothing_available(tmp_path):
    results = study(
        tmp_path, simple(PV + " %cutin=20 %cutout=20"), {"PVSystem.pv": [0.1, 0.5, 0.1]}, dg=ALL_DG
    )
    assert list(results.dispatch.available_kw) == pytest.approx([0, 500, 0])
    assert (results.steps.curtailed_kw == 0).all()
    assert "%CutIn" in warned(results)


def test_the_loading_limit_is_held_by_curtailing(tmp_path):
    text = simple(PV.replace("1000", "9000"), kw=500)
    free = study(tmp_path, text, dg=ALL_DG).steps.iloc[0]
    results = study(tmp_path, text, dg=ALL_DG, limits={"max_loading_pct": 50})
    held, unit, judge = results.steps.iloc[0], results.dispatch.iloc[0], Judge(text)
    judge.dss(f"Edit PVSystem.pv irradiance={unit.p_kw / 9000} kvar={unit.q_kvar}")
    judge.solve(taps_of(results).iloc[0].to_dict())
    judge.dss.Circuit.SetActiveElement(held.max_loading_element)
    assert max(judge.dss.CktElement.CurrentsMagAng()[:6:2]) == pytest.approx(200, abs=0.3)
    assert held.max_loading_pct == pytest.approx(50, abs=0.06)
    assert held.status == "ok"
    assert free.max_loading_pct > 55


def test_an_overload_that_cannot_be_cured_is_a_violation(tmp_path):
    step = study(tmp_path, simple(), limits={"max_loading_pct": 10}).steps.iloc[0]
    assert step.status == "violation"
    assert step.max_loading_pct > 10


VOLT_WATT = f"""
New PVSystem.farm bus1=end kv={KV} pmpp=2000 kva=2200 %cutin=0 %cutout=0 vmaxpu=1.2
New XYCurve.vw npts=4 xarray=[0.5 1.03 1.07 1.5] yarray=[1 1 0.2 0.2]
New InvControl.vw mode=voltwatt voltwatt_curve=vw deltap_factor=0.2
"""


@pytest.mark.parametrize("objective", ["losses", "generation"])
def test_no_objective_pushes_a_plant_down_its_own_volt_watt_curve(tmp_path, objective):
    text = simple(VOLT_WATT, kw=300, model=1, limits=WIDE, positions=16, step=0.00625)
    results = study(tmp_path, text, limits={"v_min": 0.9, "v_max": 1.1}, control={"objective": objective})
    assert results.dispatch.p_kw[0] > 1990
    assert "curtails" not in warned(results)


def test_a_plant_that_the_limits_push_down_that_curve_is_named(tmp_path):
    text = simple(VOLT_WATT, kw=300, positions=16, step=0.00625)
    results = study(tmp_path, text, limits={"v_max": 1.1, "zones": [{"buses": "r", "v_min": 1.04}]})
    assert results.dispatch.p_kw[0] < 1800
    assert "kW of pvsystem.farm" in warned(results)
