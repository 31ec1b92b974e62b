"""CIOPF, CGOPF and BOPF, against the paper's figures and against plain OpenDSS."""

import csv
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from admittance_form import admittance_form_pu

from dss_svr_plugin import InputError, Scenario, StudyWarning, diagnose, run
from dss_svr_plugin.opendss.compiling.loading import open_feeder

ROOT = Path(__file__).resolve().parents[2]
KINDS = ("wye", "closed_delta", "open_delta")
CASES = [f"ieee{size}_{kind}" for size in (13, 37, 123) for kind in KINDS] + ["ieee123_mixed"]
GANGED = [{"elements": "reg*", "gang": True}]


def row_of(shared, table, case):
    with (shared / "feeders/paper" / table).open() as file:
        return next(row for row in csv.DictReader(file) if row["feeder"] == f"{case}.dss")


def paper_case(shared, case, regulators=(), v_min=0.9, **control):
    return Scenario(
        feeder={"master": shared / "feeders/paper" / f"{case}.dss"},
        limits={"v_min": v_min, "v_max": 1.1},
        regulators=regulators,
        control=control,
    )


def example(name="ieee13", start="12:00", end="12:15", **control):
    """Part of a shipped day: voltage-dependent and delta loads, and a dispatched PV plant."""
    overrides = {f"control.{key}": value for key, value in control.items()}
    span = {"time.start": f"2025-06-18T{start}:00", "time.end": f"2025-06-18T{end}:00"}
    return Scenario.load(ROOT / "scenarios" / f"{name}.toml", overrides | span)


@pytest.mark.filterwarnings("ignore:CGOPF assumes")
@pytest.mark.parametrize(
    ("case", "method", "bound_pu", "taps"),
    [
        ("ieee13_wye", "ciopf", 0.7115, 15),
        ("ieee13_wye", "cgopf", 0.7140, 13),
        ("ieee37_wye", "ciopf", 1.0351, 16),
        ("ieee37_wye", "cgopf", 1.0362, 16),
    ],
)
def test_the_relaxations_give_the_published_bounds_and_taps(shared, tmp_path, case, method, bound_pu, taps):
    results = run(paper_case(shared, case, method=method), tmp_path)
    base_kva = float(row_of(shared, "published.csv", case)["base_kva"])
    assert results.steps.bound_kw[0] / base_kva == pytest.approx(bound_pu, abs=1e-3)
    assert results.taps.proposed_tap.tolist() == [taps] * 3
    assert results.steps.violations[0] == 0


@pytest.mark.filterwarnings("ignore:CGOPF assumes")
def test_on_ieee123_ciopf_bounds_the_best_taps_and_cgopf_is_exact_for_ganged_ones(shared):
    best_kw = 5000 * float(row_of(shared, "best_known.csv", "ieee123_wye")["import_pu"])
    assert diagnose(paper_case(shared, "ieee123_wye", method="ciopf")).opf_objective_kw < best_kw
    ganged = diagnose(paper_case(shared, "ieee123_wye", method="cgopf"))
    assert abs(ganged.paper_gap_pct) < 0.02
    assert ganged.v_max_pu < 1.1 + 1e-4 + 1e-5  # the limit, its slack, and the solver's tolerance
    assert np.ptp([ganged.ratios[f"reg160{phase}"] for phase in "abc"]) < 0.00625 / 2


@pytest.mark.filterwarnings("ignore:CGOPF assumes")
@pytest.mark.parametrize("method", ["ciopf", "cgopf"])
def test_the_branch_flow_blocks_give_what_the_admittance_form_does(shared, method):
    scenario = paper_case(shared, "ieee13_wye", method=method)
    (literal_pu,) = admittance_form_pu(scenario.feeder.master, method, [0])
    assert diagnose(scenario).opf_objective_kw / 5000 == pytest.approx(literal_pu, abs=2e-4)


@pytest.mark.filterwarnings("ignore:CGOPF assumes")
def test_on_ieee123_a_solver_tolerance_spans_the_distance_to_the_published_bound(shared):
    scenario = paper_case(shared, "ieee123_wye", method="cgopf")
    exact_pu, slack_pu = admittance_form_pu(scenario.feeder.master, "cgopf", [0, 1e-6])
    assert diagnose(scenario).opf_objective_kw / 5000 == pytest.approx(exact_pu, abs=5e-4)
    assert exact_pu == pytest.approx(0.7222, abs=5e-4)
    assert slack_pu == pytest.approx(0.7051, abs=1e-3)  # the paper has 0.7120


def test_cgopf_says_once_that_separate_taps_can_beat_it(tmp_path, shared):
    with pytest.warns(StudyWarning, match="gang operation.*reg650a, reg650b, reg650c") as caught:
        steps = run(paper_case(shared, "ieee13_wye", method="cgopf"), tmp_path).steps
    assert sum("gang operation" in str(warning.message) for warning in caught) == 1
    assert steps.gap_pct[0] < 0


def test_cgopf_bounds_every_ganged_position_without_a_warning(shared, tmp_path):
    scenario = paper_case(shared, "ieee13_wye", GANGED, method="cgopf")
    with warnings.catch_warnings():
        warnings.simplefilter("error", StudyWarning)
        warnings.filterwarnings("ignore", ".*voltage unbalance")
        step = run(scenario, tmp_path).steps.iloc[0]
    imports_kw = []
    with open_feeder(scenario.feeder.master) as loaded:
        for tap in range(-16, 17):
            loaded.dss(f"batchedit transformer.reg.* wdg=1 tap={1 - 0.00625 * tap}")
            loaded.dss("set controlmode=off tolerance=1e-9\nsolve")
            v_pu = loaded.dss.Circuit.AllBusMagPu()
            if min(v_pu) >= 0.9 and max(v_pu) <= 1.1:
                imports_kw.append(-loaded.dss.Circuit.TotalPower()[0])
    assert min(imports_kw) - 1 < step.bound_kw <= min(imports_kw)
    assert step.import_kw == pytest.approx(min(imports_kw), abs=0.01)


@pytest.mark.parametrize("method", ["ciopf", "cgopf"])
@pytest.mark.parametrize("name", ["open_delta", "closed_delta"])
def test_a_delta_bank_is_refused_by_name_before_anything_is_written(tmp_path, method, name):
    with pytest.raises(InputError, match=rf"{method}.*the {name.replace('_', ' ')} bank \(\w+, \w+"):
        run(example(name, method=method), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore:CGOPF assumes")
@pytest.mark.parametrize("method", ["ciopf", "cgopf", "bopf"])
def test_locks_and_narrowed_ranges_hold_in_the_proposal(shared, method):
    rules = [{"elements": "reg650a", "mode": "lock", "tap": 9}, {"elements": "reg650c", "max_tap": 11}]
    taps = diagnose(paper_case(shared, "ieee13_wye", rules, method=method)).proposed_taps
    assert (taps["reg650a"], taps["reg650c"]) == (9, 11)


@pytest.mark.parametrize("case", CASES)
def test_bopf_reaches_the_best_known_taps(shared, tmp_path, case):
    scenario = paper_case(shared, case, method="bopf")
    base_kva = float(row_of(shared, "published.csv", case)["base_kva"])
    best_pu = float(row_of(shared, "best_known.csv", case)["import_pu"])
    step = run(scenario, tmp_path).steps.iloc[0]
    assert (step.status, step.violations) == ("ok", 0)
    assert step.import_kw / base_kva <= best_pu + 2e-4
    assert np.isnan([step.bound_kw, step.gap_pct]).all()
    # Repair alone might pass that, so IPOPT's own answer is checked too.
    solve = diagnose(scenario)
    assert solve.flow_objective_kw / base_kva <= best_pu + 1e-5
    assert 0.9 - 1e-6 <= solve.v_min_pu < solve.v_max_pu <= 1.1 + 1e-6


@pytest.mark.parametrize(
    ("name", "objective"), [("ieee13", "import"), ("open_delta", "losses"), ("closed_delta", "generation")]
)
def test_bopf_lies_between_the_bound_and_the_best_whole_taps(tmp_path, name, objective):
    step = run(example(name, objective=objective), tmp_path).steps.iloc[0]
    flat, warm = (
        diagnose(example(name, method="bopf", objective=objective, bopf_start=start))
        for start in ("flat", "mbopf")
    )
    slack_kw = 2e-4 * step.load_kw
    assert step.bound_kw - slack_kw <= flat.flow_objective_kw <= step.objective_kw + slack_kw
    assert flat.opf_objective_kw == pytest.approx(flat.flow_objective_kw, abs=slack_kw)
    assert warm.flow_objective_kw == pytest.approx(flat.flow_objective_kw, abs=slack_kw)
    assert all(abs(kvar) <= 0.4844 * kw + 0.01 for kw, kvar in flat.dispatch.values())


def test_bopf_runs_through_sunrise_and_keeps_a_gang_together(tmp_path):
    scenario = example(start="04:00", end="08:00", method="bopf")
    scenario = scenario.with_overrides({"time.step": "1h", "regulators": GANGED, "limits.v_min": 0.9})
    results = run(scenario, tmp_path)
    assert set(results.steps.status) == {"ok"}
    assert (results.taps.groupby("step").ratio.agg(np.ptp) == 0).all()
    assert results.dispatch.p_kw.iloc[0] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("method", ["ciopf", "bopf"])
def test_limits_that_no_taps_can_hold_give_no_proposal(shared, tmp_path, method):
    results = run(paper_case(shared, "ieee37_wye", v_min=1.09, method=method), tmp_path)
    assert results.steps.status[0] == "violation"
    assert results.taps.proposed_tap.isna().all()


def test_bopf_without_casadi_names_the_extra(tmp_path):
    # None in sys.modules is how Python itself marks a package as not importable.
    code = "import sys; sys.modules['casadi'] = None; from dss_svr_plugin.cli import main; main()"
    command = ["run", ROOT / "scenarios/ieee13.toml", "--out", tmp_path, "--set", "control.method=bopf"]
    done = subprocess.run([sys.executable, "-c", code, *command], capture_output=True, text=True)
    assert done.returncode == 2
    assert "[nlp]" in done.stderr
