"""The report's differences from a baseline run."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from report_pages import curve, headings, page_of, table_rows
from studying import study, warned
from synthetic_runs import NAMES, SCENARIO, record, write

from dss_svr_plugin import InputError, Results, Scenario, run
from dss_svr_plugin.record import Status
from dss_svr_plugin.report.prices import Prices
from dss_svr_plugin.report.runs_page import Report, open_runs, with_baseline

STORED = Path(__file__).parents[1] / "data/format_1"


def under(method, **more):
    return SCENARIO | {"control": {"method": method}} | more


def cheaper(k):
    """Against `record`: 100 kW less load, 4 kW more losses, 8 kW less curtailment, and nothing moves."""
    flows = {"load_kw": 1900.0, "losses_kw": 44.0, "curtailed_kw": 0.0, "import_kw": 896.0 + k}
    return record(k, **flows, tap=np.array([0, 0]), steps_closed=np.array([1]))


def test_the_saving_is_split_and_priced(tmp_path):
    runs = write(tmp_path / "plan", 4, cheaper), write(tmp_path / "today", 4, scenario=under("regcontrol"))
    page = page_of(tmp_path, *runs, prices=Prices(0.1, 2, 0.5, "<€>"))
    rows = table_rows(page)
    assert headings(page)[0] == "Against the baseline, today"
    parts = ("Import saved (kWh)", "by lower consumption (CVR)", "by lower losses", "by less curtailment")
    assert [rows[part] for part in parts] == [["104.0"], ["100.0"], ["-4.0"], ["8.0"]]
    assert "by other DG and storage" not in rows
    assert (rows["Change in tap operations"], rows["Change in capacitor operations"]) == (["-4"], ["-3"])
    assert rows["Change in peak import (kW)"] == ["-104.0"]
    assert (rows["Saved on operations (<€>)"], rows["Net saving (<€>)"]) == (["9.50"], ["19.90"])
    assert rows["Total cost (<€>)"] == ["89.75", "109.65"]
    assert "<€>" not in page


def test_a_tariff_prices_the_saving_and_the_batteries_get_their_part(tmp_path):
    prices, names = [0.1, -0.1, 0.3, 0.5], replace(NAMES, storage=("storage.<b>",))

    def with_battery(k):
        """As `cheaper`, but it takes up 5 of the 8 kW that were curtailed, and gives 4 kW back."""
        kw, kwh = np.array([-5.0, 0, 0, 4])[[k]], np.array([5.0, 5, 5, 1])[[k]]
        logged = {"storage_p_kw": kw, "storage_q_kvar": 0 * kw, "stored_kwh": kwh, "price_per_kwh": prices[k]}
        return replace(cheaper(k), names=names, import_kw=896.0 + k - kw[0], **logged)

    plan = under("mbopf", tariff={"price": 1}, storage=[{"elements": "Storage.*", "wear_cost_kwh": 0.4}])
    runs = (
        write(tmp_path / "plan", 4, with_battery, scenario=plan),
        write(tmp_path / "today", 4, scenario=under("regcontrol")),
    )
    page = page_of(tmp_path, *runs)
    rows = {label: cells[0] for label, cells in table_rows(page).items()}
    energy = ("by the batteries", "by less curtailment", "Import saved by the voltage (kWh)")
    assert [float(rows[label]) for label in energy] == pytest.approx([1, 6.75, 102.75], abs=0.06)
    money = {
        "due to the batteries": 4 * 0.5 / 4,
        "due to the voltage": (104 * 0.8 - 5 * 0.1) / 4,
        "Saved on operations": (4 * 2 + 3 * 10) * 0.25,
        "Saved on battery wear": -0.4 * 0.25,
    }
    assert {label: float(rows[label]) for label in money} == pytest.approx(money, abs=0.006)
    assert float(rows["Net saving"]) == pytest.approx(sum(money.values()), abs=0.006)
    assert float(rows["Total cost"]) == pytest.approx(Results.open(runs[0]).summary()["cost"], abs=0.006)
    assert curve(page, "price")["y"][:4] == prices
    assert curve(page, "battery output (kW)")["y"][:3] == [-5, 0, 4]
    assert curve(page, "stored energy")["y"] == [5, 5, 1]
    assert table_rows(page_of(tmp_path, *runs, prices=Prices(2)))["due to the batteries"] == ["2.00"]


def test_what_the_three_parts_leave_over_is_shown(tmp_path):
    runs = write(tmp_path / "a", 4), write(tmp_path / "b", 4, lambda k: record(k, import_kw=970.0 + k))
    rows = table_rows(page_of(tmp_path, *runs))
    assert rows["by other DG and storage"] == rows["Import saved (kWh)"] == ["30.0"]
    assert "Net saving" not in rows


def test_only_steps_that_both_runs_solved_are_compared(tmp_path):
    failed = {"import_kw": math.nan, "status": Status.NOT_CONVERGED}
    today = write(tmp_path / "today", 8, lambda k: record(k, **failed if k == 1 else {}))
    plan = write(tmp_path / "plan", 8, cheaper, stop=5)
    page = page_of(tmp_path, today, plan, write(tmp_path / "zoned", 8, timezone="UTC"))
    rows = table_rows(page)
    assert (rows["Steps compared"], rows["Import saved (kWh)"]) == (["4"], ["104.0"])
    assert "zoned: not compared with today" in page


def test_the_baseline_is_the_run_nearest_to_practice_or_the_one_named(tmp_path):
    scenarios = {
        "plan": under("mbopf"),
        "locked": under("fixed"),
        "tuned": under("regcontrol", feeder={"commands": ["redirect settings.dss"]}),
        "shipped": under("regcontrol"),
        "recorded": under("fixed", profiles=[{"unit": "tap"}]),
    }
    folders = [write(tmp_path / name, 1, scenario=scenario) for name, scenario in scenarios.items()]
    assert [Report(open_runs(folders[:n])).differences.baseline for n in range(1, 6)] == list(scenarios)
    assert with_baseline([tmp_path], "locked")[1] == "locked"
    assert list(with_baseline(folders[:1], str(folders[2]))[0]) == ["plan", "tuned"]
    with pytest.raises(InputError, match=r"--baseline shiped is not a run.*shipped"):
        with_baseline([tmp_path], "shiped")


@pytest.mark.parametrize("price", [-1, math.nan, math.inf])
def test_a_price_that_is_no_amount_is_refused(price):
    with pytest.raises(InputError, match="--operation-price"):
        Prices(0.1, price)


def locked_at(project, tap, overrides=None):
    rule = {"regulators": [{"elements": "r", "mode": "lock", "tap": tap}], "control": {"method": "fixed"}}
    scenario = Scenario.load(project / "scenario.toml", rule | (overrides or {}))
    return run(scenario, project.parent / f"tap {tap}").path


def test_impedance_loads_give_a_cvr_factor_of_two_after_the_feeder_has_gone(tmp_path):
    project = shutil.copytree(STORED, tmp_path / "project")
    high, low = locked_at(project, 6), locked_at(project, 4)
    lighter = locked_at(project, 3, {"profiles.0.scale": 0.9})
    shutil.rmtree(project)
    page = page_of(tmp_path, high, low, lighter)
    rows = table_rows(page)
    assert rows["CVR factor of the load models"] == ["2.00", "2.00"]
    assert float(rows["CVR factor between the runs"][0]) == pytest.approx(2, abs=0.03)
    assert rows["CVR factor between the runs"][1] == "-"
    assert "tap 3: its feeder or profiles are not those of tap 6" in page
    assert "tap 4: its feeder" not in page
    assert "100% constant impedance" in page
    assert "Voltage against distance from the source" in headings(page)
    assert "Map" not in headings(page)


@pytest.mark.parametrize("hidden", [False, True])
def test_less_load_is_no_cvr_saving(tmp_path, hidden):
    project = shutil.copytree(STORED, tmp_path / "project")
    (project / "less.dss").write_text("Set LoadMult=0.99")
    command = "Redirect less.dss" if hidden else "Set LoadMult=0.99"
    commands = [*Scenario.load(project / "scenario.toml").feeder.commands, command]
    runs = [locked_at(project, 6), locked_at(project, 5, {"feeder.commands": commands})]
    if not hidden:  # as for the folders of earlier releases
        for folder in runs:
            (folder / "run.feeder.json").unlink()
    page = page_of(tmp_path, *runs)
    rows = table_rows(page)
    assert float(rows["by a difference in the loads"][0]) > 0
    assert "by lower consumption (CVR)" not in rows and "CVR factor between the runs" not in rows
    assert "conservation voltage reduction" not in page


def test_a_price_for_capacitors_alone_does_not_make_taps_free():
    prices = Prices(0.1, None, 0.5)
    assert prices.costs(10, 0, 4)[:2] == (1, 2)
    assert prices.costs(10, 0, 4).total == 3
    assert np.isnan(prices.costs(10, 3, 4)[1:]).all()


EDGE = """New Circuit.edge bus1=src basekv=12.47 mvasc3=2000 mvasc1=2000
New Transformer.svr buses=[src head] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New RegControl.svr transformer=svr winding=2 vreg=120 band=2 ptratio=60
New Line.main bus1=head bus2=end r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=1
New Load.town bus1=end kv=12.47 kw=2000 pf=0.98 vmaxpu=1.2 vminpu={}
New Generator.mill bus1=end kv=12.47 kw=1500 pf=1 vminpu=0.8 vmaxpu={}
Set VoltageBases=[12.47]
CalcVoltageBases"""


@pytest.mark.parametrize(
    ("ranges", "named"), [((0.8, 1.02), "generator.mill"), ((0.97, 1.2), "load.town"), ((0.8, 1.2), None)]
)
def test_a_saving_from_the_edge_of_a_model_is_warned_of(tmp_path, ranges, named):
    plan, today = (
        study(
            tmp_path, EDGE.format(*ranges), control={"method": method}, limits={"v_min": 0.92, "v_max": 1.08}
        )
        for method in ("mbopf", "regcontrol")
    )
    # Within their ranges both hold their rated kW.
    expected_kw = plan.steps.load_kw[0] - 2000 - (plan.dispatch.p_kw[0] - 1500)
    assert plan.steps.out_of_range_kw[0] == pytest.approx(expected_kw, abs=0.1)
    assert (expected_kw < -50) == bool(named) == (f"vminpu..vmaxpu: {named}" in warned(plan))
    cautions = Report({"plan": plan, "today": today}).differences.cautions()
    assert [f"plan: {-expected_kw:.1f} kW of the saving" in text for text in cautions] == [True] * bool(named)


def test_a_run_of_an_earlier_release_is_compared_too(tmp_path):
    today = locked_at(shutil.copytree(STORED, tmp_path / "project"), 8)
    assert "holds no description of the feeder" in page_of(tmp_path, STORED / "run")
    page = page_of(tmp_path, STORED / "run", today)
    assert float(table_rows(page)["CVR factor between the runs"][0]) == pytest.approx(2, abs=0.2)
    assert "holds no description of the feeder" not in page
    assert "its feeder or profiles are not" not in page
