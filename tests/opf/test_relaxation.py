"""One step's OPF as a cvxpy problem, against the paper, the run's own bound and plain OpenDSS."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from circuits import KV, KV_LN, WIDE, Judge, bank, feeder, line, load, simple
from studying import scenario_of, study

from dss_svr_plugin import InputError, Scenario, StudyWarning, relaxation

PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=1000 kva=1200"
DG = [{"elements": "*", "min_power_factor": 0.9}]
FINE = {"positions": 16, "step": 0.00625}


def changed(opf, *constraints, cost=None):
    objective = opf.problem.objective if cost is None else cp.Minimize(cost)
    return cp.Problem(objective, [*opf.problem.constraints, *constraints]).solve(solver="CLARABEL")


@pytest.mark.parametrize("case", ["ieee13_wye.dss", "ieee13_closed_delta.dss", "ieee37_open_delta.dss"])
def test_the_value_is_the_published_bound(shared, case):
    published = pd.read_csv(shared / "feeders/paper/published.csv", index_col="feeder").loc[case]
    sections = {
        "feeder": {"master": shared / "feeders/paper" / case},
        "limits": {"v_min": 0.9, "v_max": 1.1},
        "control": {"phase_separation_deg": float(published.phase_separation_deg)},
    }
    opf = relaxation(Scenario.model_validate(sections))
    value_kw = opf.problem.solve(solver="CLARABEL")
    assert opf.problem.status == "optimal"
    assert value_kw / published.base_kva == pytest.approx(published.bound_pu, abs=2e-4)
    if case == "ieee13_wye.dss":
        assert list(opf.taps().values()) == [15, 13, 15]
        assert opf.problem.solve(solver="SCS") == pytest.approx(value_kw, abs=0.5)


@pytest.mark.parametrize("objective", ["import", "losses"])
def test_a_step_has_the_bound_that_a_run_logs_and_is_checked_under_its_own_load(tmp_path, objective):
    text, profiles = simple(PV, **FINE), {"Load.*": [1, 0.5], "PVSystem.*": [0.3, 0.7]}
    logged = study(tmp_path, text, profiles, dg=DG, control={"objective": objective}).steps.iloc[1]
    control = {"objective": objective, "method": "regcontrol"}
    opf = relaxation(scenario_of(tmp_path, text, profiles, dg=DG, control=control), step=1)
    assert opf.problem.solve("CLARABEL") == pytest.approx(logged.bound_kw, abs=2e-4 * logged.load_kw)

    found, judge = opf.check(), Judge(text)
    kw, kvar = opf.p_kw["pvsystem.pv"].value, opf.q_kvar["PVSystem.PV"].value
    judge.dss(f"Set LoadMult=0.5\nEdit PVSystem.pv irradiance={kw / 1000} kvar={kvar}")
    assert found.taps == opf.taps()
    assert found.dispatch["pvsystem.pv"] == pytest.approx((kw, kvar), abs=0.1)
    assert found.import_kw == pytest.approx(judge.solve(opf.taps()), abs=0.1)


def test_every_logged_node_has_the_voltage_of_opendss_where_the_relaxation_is_exact(tmp_path):
    """The reduction removes a run of line, idle and ignored conductors, a service's leg and a third pair."""
    text = feeder(
        line("src", "a", 1),
        bank("wye", "a", "r"),
        line("r", "bare", 2),
        line("bare", "fork", 2),
        line("fork", "idle", 3),
        line("fork", "stub", 1),
        load("one", "idle.2", 600, limits=WIDE),
        f"New Transformer.house phases=1 windings=3 buses=[fork.1 lv.1.0 lv.0.2] kvs=[{KV_LN} .12 .12] "
        "kvas=[50 50 50] %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4",
        f"New Load.house bus1=lv.1.2 phases=1 conn=delta kv=.24 kw=30 {WIDE}",
        f"New Transformer.shop buses=[fork shop] conns=[delta delta] kvs=[{KV} .48] kvas=[500 500] xhl=3",
        f"New Load.shop bus1=shop conn=delta kv=.48 kw=100 {WIDE}",
        bases=f"{KV} .48 .208",
    )
    sections = {"regulators": [{"elements": "*", "mode": "lock", "tap": 1}], "limits": {"ignore": ["idle"]}}
    nodes = list(study(tmp_path, text, **sections).voltages.node)
    opf, judge = relaxation(scenario_of(tmp_path, text, **sections)), Judge(text)
    opf.problem.solve(solver="CLARABEL")
    assert opf.import_kw.value == pytest.approx(judge.solve(opf.taps()), abs=0.2)
    assert opf.losses_kw.value == pytest.approx(judge.dss.Circuit.Losses()[0] / 1e3, abs=0.2)
    assert list(opf.v_squared) == nodes
    assert np.sqrt([opf.v_squared[n].value for n in nodes]) == pytest.approx(judge.v_pu(nodes), abs=5e-4)


def test_a_floor_on_a_node_that_the_reduction_removes_raises_the_optimum_and_the_node(tmp_path):
    text = simple(line("mid", "stub", 1), kind="wye", **FINE)
    opf, judge = relaxation(scenario_of(tmp_path, text)), Judge(text)
    free_kw = opf.problem.solve()
    judge.solve(opf.check().taps)
    assert judge.v_pu(["stub.1"])[0] < 0.97
    assert changed(opf, opf.v_squared["stub.1"] >= 1) > free_kw + 10
    judge.solve(opf.check().taps)
    assert judge.v_pu(["stub.1"])[0] == pytest.approx(1, abs=3 * FINE["step"])


def test_the_check_says_what_the_unrepaired_taps_break(tmp_path):
    opf = relaxation(scenario_of(tmp_path, simple(), limits={"max_loading_pct": 10}))
    changed(opf, opf.v_squared["end.1"] >= 1, cost=opf.losses_kw)
    assert opf.check().status == "violation"


def test_there_are_no_taps_before_a_solve_or_after_an_infeasible_one(tmp_path):
    opf = relaxation(scenario_of(tmp_path, simple()))
    with pytest.raises(InputError, match="not been solved"):
        opf.taps()
    opf.problem.solve(solver="CLARABEL")
    assert changed(opf, opf.v_squared["end.1"] >= 1.2**2) == np.inf
    for ask in (opf.taps, opf.check):
        with pytest.raises(InputError, match="infeasible"):
            ask()


def test_an_unknown_name_or_step_is_refused_with_what_there_is(tmp_path):
    scenario = scenario_of(tmp_path, simple(PV), dg=DG)
    opf = relaxation(scenario)
    for table, name, offered in [
        (opf.v_squared, "end", "end.1, end.2, end.3"),
        (opf.v_squared, "ned.2", "end.2"),
        (opf.p_kw, "pv", "pvsystem.pv"),
        (opf.q_kvar, 7, "pvsystem.pv"),
    ]:
        with pytest.raises(InputError, match=offered):
            table[name]
        assert name not in table and table.get(name) is None
    with pytest.raises(InputError, match="no step 1"):
        relaxation(scenario, 1)


def test_a_separation_that_the_step_itself_breaks_is_warned_of(tmp_path):
    text = simple(load("one", "a.1", 3000), kind="wye")
    with pytest.warns(StudyWarning, match="may be no bound"):
        relaxation(scenario_of(tmp_path, text, control={"phase_separation_deg": 0.5}))


def test_only_a_call_imports_cvxpy():
    code = "import sys; from dss_svr_plugin import *; import dss_svr_plugin.control.opf_session; "
    subprocess.run([sys.executable, "-c", code + "assert 'cvxpy' not in sys.modules"], check=True)
