"""The storage table, the price of each step and the cost, against plain OpenDSS and sums by hand."""

import shutil

import numpy as np
import opendssdirect
import pandas as pd
import pyarrow.parquet as pq
import pytest
from studying import in_pieces, operations, run_until, scenario_of, study

from dss_svr_plugin import InputError, Results, Scenario, TapScheduler, export, run
from dss_svr_plugin.report.runs_page import Report

FEEDER = """
new circuit.c basekv=12.47 pu=1.0 bus1=head
new transformer.t buses=[head reg] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
new regcontrol.r transformer=t winding=2 vreg=122 band=1 ptratio=60 bus=end
new line.l bus1=reg bus2=end length=6 units=km r1=0.3 x1=0.5 r0=0.6 x0=1.5
new loadshape.town npts=6 interval=1 mult=[0.3 1 0.4 0.9 0.2 1]
new load.town bus1=end kv=12.47 kw=3000 kvar=900 daily=town
new loadshape.cycle npts=6 interval=1 mult=[-1 -1 -1 0.5 1 1]
new storage.big bus1=end kv=12.47 kwrated=300 kva=330 kwhrated=800 %stored=50 dispmode=follow daily=cycle
new storage.spare bus1=end kv=12.47 kwrated=10 kwhrated=20 %stored=50 enabled=no
set voltagebases=[12.47]
calcvoltagebases
"""
HOURS = {"start": "2025-01-01T00:00", "end": "2025-01-01T06:00", "step": "1h"}
PERIODS = [{"start": "02:00", "end": "03:00", "price": -0.1}, {"start": "03:00", "end": "04:00", "price": 0}]
TARIFF = {"price": 0.2, "periods": PERIODS}


def in_plain_opendss():
    dss = opendssdirect.dss.NewContext()
    dss.Text.Commands(FEEDER)
    dss("new monitor.m storage.big mode=1 ppolar=no")
    dss("set mode=daily number=1 stepsize=1h")
    stored_kwh = []
    for _ in range(6):
        dss.Solution.Solve()
        dss("? storage.big.kwhstored")
        stored_kwh.append(float(dss.Text.Result()))
    dss.Monitors.Name("m")
    return -sum(np.array(dss.Monitors.Channel(k)) for k in (1, 3, 5)), stored_kwh


@pytest.mark.parametrize("method", ["regcontrol", "fixed", "mbopf"])
def test_the_storage_table_is_the_real_elements_and_resumes(tmp_path, method):
    scenario = scenario_of(tmp_path, FEEDER, time=HOURS, control={"method": method})
    whole = run(scenario, tmp_path / "whole").storage
    big, spare = (whole[whole.element == f"storage.{name}"] for name in ("big", "spare"))
    p_kw, stored_kwh = in_plain_opendss()
    assert big.p_kw.to_numpy() == pytest.approx(p_kw, abs=0.5)
    assert big.stored_kwh.to_numpy() == pytest.approx(stored_kwh, abs=0.5)
    assert (big.p_kw.iloc[1], big.stored_kwh.iloc[1]) == pytest.approx((-300, 800), abs=0.1)  # it fills
    assert spare[["p_kw", "q_kvar", "stored_kwh"]].drop_duplicates().to_numpy().tolist() == [[0, 0, 10]]
    pd.testing.assert_frame_equal(in_pieces(scenario, tmp_path / "pieces", 2, 4).storage, whole, rtol=1e-7)


def test_cost_is_the_import_at_the_tariff_plus_wear_at_the_mean_absolute_price(tmp_path):
    results = study(tmp_path, FEEDER, time=HOURS, tariff=TARIFF, control={"method": "regcontrol"})
    prices, moves = np.array([0.2, 0.2, -0.1, 0, 0.2, 0.2]), operations(results).to_numpy().sum()
    assert results.steps.price_per_kwh.tolist() == prices.tolist()
    assert moves > 0
    assert results.summary()["cost"] == pytest.approx(results.steps.import_kw @ prices + moves * 2 * 0.15)


def test_without_a_tariff_there_is_no_price_and_no_cost(tmp_path):
    results = study(tmp_path, FEEDER, time=HOURS, control={"method": "fixed"})
    assert results.steps.price_per_kwh.isna().all()
    assert results.summary()["cost"] is None
    shutil.rmtree(results.path / "storage.parquet")
    with pytest.raises(InputError, match="copy the whole run"):
        _ = Results.open(results.path).storage


def test_the_cost_has_a_bound_only_at_a_positive_price(tmp_path):
    steps = study(tmp_path, FEEDER, time=HOURS, tariff=TARIFF, control={"objective": "cost"}).steps
    assert steps.objective_kw.tolist() == steps.import_kw.tolist()
    for column in ("bound_kw", "gap_pct"):
        assert steps[column].notna().tolist() == (steps.price_per_kwh > 0).tolist()


def test_the_cost_objective_needs_a_tariff(tmp_path):
    with pytest.raises(InputError, match=r"control.objective.*add a \[tariff\]"):
        scenario_of(tmp_path, FEEDER).with_overrides(["control.objective=cost"])
    with pytest.raises(InputError, match="needs a tariff"):
        TapScheduler(opendssdirect.dss, objective="cost")


def test_a_run_from_before_the_table_opens_resumes_and_is_exported(tmp_path):
    scenario, old = (
        scenario_of(tmp_path, FEEDER, time=HOURS, control={"method": "regcontrol"}),
        tmp_path / "old",
    )
    whole = run(scenario, tmp_path / "whole")
    run_until(scenario, old, 2)
    shutil.rmtree(old / "storage.parquet")
    for part in (old / "steps.parquet").glob("part-*"):
        pq.write_table(pq.read_table(part).drop_columns("price_per_kwh"), part)
    assert Results.open(old).storage.empty
    compared = Report({"old": Results.open(old), "new": whole}, "old").differences.comparisons["new"]
    assert compared.savings["batteries"] == compared.savings["other"] == 0
    resumed = run(scenario, old, resume=True)
    pd.testing.assert_frame_equal(resumed.storage, whole.storage[4:].reset_index(drop=True))
    assert export(resumed, tmp_path / "export").mismatch_pu < 1e-5


def test_a_moved_run_finds_the_files_of_its_tariff(tmp_path):
    (here := tmp_path / "here").mkdir()
    (here / "feeder.dss").write_text(FEEDER)
    for day in (1, 2):
        (here / f"day{day}.csv").write_text(f"time,price\n2025-01-0{day} 00:00,1\n2025-01-0{day} 12:00,2\n")
    keys = {"feeder": {"master": here / "feeder.dss"}, "tariff": {"file": here / "day?.csv"}}
    assert run(Scenario(**keys, control={"method": "fixed"}), here / "run").steps.price_per_kwh.tolist() == [
        1,
        2,
        1,
        2,
    ]
    assert export(shutil.move(here, tmp_path / "there") / "run", tmp_path / "export").mismatch_pu < 1e-5


def test_a_report_leaves_out_batteries_that_are_disabled(tmp_path):
    scenario = scenario_of(tmp_path, FEEDER + "disable storage.big", time=HOURS)
    runs = {
        method: run(scenario.with_overrides({"control.method": method}), tmp_path / method)
        for method in ("regcontrol", "fixed")
    }
    Report(runs).write(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "by lower losses" in page
    assert "by the batteries" not in page and "Batteries charged" not in page
