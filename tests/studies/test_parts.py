"""`run --parts`: against the same study run whole, and against the caps as counted from the log."""

import json
import subprocess
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from circuits import KV, line, load, simple
from command_line import COMMAND
from dask_cluster import two_workers
from studying import audit, operations, run_until, scenario_of, study, taps_of, warned

from dss_svr_plugin import InputError, Results, Scenario, run
from dss_svr_plugin.results.run_folder import RunFolder
from dss_svr_plugin.results.tables import TABLES
from dss_svr_plugin.scenario import Time
from dss_svr_plugin.studies.parts.job import PartJob, run_part

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")

FINE = {"positions": 16, "step": 0.00625}
SWINGING = 0.8 + 0.6 * np.sin(np.arange(72) / 3.8)
QUICK = {"resolve": "when_needed"}
BATTERY = f"New Storage.b bus1=mid kv={KV} kwrated=300 kva=300 kwhrated=1000 %stored=50"


def assert_ordinary(results):
    """Every step once in every table, and the moves are those of the taps."""
    assert results.complete
    assert not list(results.path.glob(".dss-svr-parts")) + list(results.path.glob(".checkpoint*"))
    assert list(results.steps.step) == list(range(results.metadata["planned_steps"]))
    for table in TABLES:
        rows = pd.read_parquet(results.path / f"{table}.parquet")
        pd.testing.assert_frame_equal(rows, getattr(results, table))
        assert not rows.duplicated(list(rows.columns[:3])).any()
    taps, moves = taps_of(results), results.tap_operations
    assert results.summary()["tap_operations"] == operations(results).to_numpy().sum()
    for move in moves.itertuples():
        assert (move.from_tap, move.to_tap) == tuple(taps[move.regulator][[move.step - 1, move.step]])


def assert_same(results, whole):
    assert_ordinary(results)
    pd.testing.assert_frame_equal(taps_of(results), taps_of(whole))
    assert list(results.voltages.node) == list(whole.voltages.node)
    assert list(results.steps.import_kw) == pytest.approx(list(whole.steps.import_kw), rel=1e-5)


def test_a_day_in_parts_passes_the_audit(shared, tmp_path):
    path = shared / "studies/ieee13_day.toml"
    scenario, counts = Scenario.load(path, ["control.resolve=when_needed"]), []
    results = run(
        scenario, tmp_path / "parts", parts=3, workers=1, progress=lambda *done: counts.append(done)
    )
    assert_ordinary(results)
    assert results.metadata["seams"] == [32, 64]
    assert counts == sorted(counts)
    assert counts[-1] == (96, 96)
    verdict, whole = audit(path, results.path), run(scenario, tmp_path / "whole").summary()
    assert (verdict["faults"], verdict["violating_steps"]) == ([], 0)
    cost_kwh = verdict["import_kwh"] + 2 * verdict["tap_operations"]
    assert cost_kwh == pytest.approx(whole["import_kwh"] + 2 * whole["tap_operations"], rel=3e-3)


@pytest.mark.parametrize(
    ("key", "cap"), [(None, None), ("max_tap_operations_per_day", 1), ("max_tap_operations_per_step", 1)]
)
def test_a_seam_counts_as_operations_and_breaks_no_cap(tmp_path, key, cap):
    """Operations are so dear that the run keeps the tap of a peak that the second part never sees."""
    loads = [1.6] * 3 + [0.3] * 69
    control = QUICK | {"tap_cost_kwh": 1e5} | ({key: cap} if key else {})
    scenario = scenario_of(tmp_path, simple(**FINE), {"Load.*": loads}, control=control)
    results = run(scenario, tmp_path / "run", parts=2, workers=1)
    assert_ordinary(results)
    moved = operations(results).r
    if key is None:
        assert moved[36] > 1
    else:
        assert moved.groupby(moved.index // (24 if "day" in key else 1)).sum().max() <= cap
    assert (results.steps.violations == 0).all()


def test_a_capped_run_hands_over_as_soon_as_it_can(tmp_path):
    loads = [1.6] * 3 + [0.3] * 42 + [1.6] * 3 + [0.3] * 24
    control = QUICK | {"tap_cost_kwh": 1e5, "max_tap_operations_per_step": 1}
    loads[38:45] = np.linspace(0.4, 1.5, 7)
    scenario = scenario_of(tmp_path, simple(**FINE), {"Load.*": loads}, control=control)
    results = run(scenario, tmp_path / "run", parts=2, workers=1)
    assert_ordinary(results)
    assert 36 < results.metadata["seams"][0] < 48
    assert operations(results).r.max() == 1


def test_regcontrol_in_parts_is_the_whole_run(tmp_path):
    """After the peak the regulator rests at another place in its band than a part finds."""
    loads = [*SWINGING[:20], 1.7, 1.7, *[1.0] * 25, *SWINGING[:25]]
    text = simple("Edit RegControl.r r=3 x=6 ctprim=200", **FINE)
    scenario = scenario_of(tmp_path, text, {"Load.*": loads}, control={"method": "regcontrol"})
    results = run(scenario, tmp_path / "parts", parts=2, workers=1)
    assert_same(results, run(scenario, tmp_path / "whole"))
    assert results.metadata["seams"][0] > 36


def test_a_fuse_stays_blown_in_the_later_parts(tmp_path):
    fuse = "New Fuse.f monitoredobj=line.end_x ratedcurrent=5"
    text = simple(line("end", "x", 1, "one", ".1"), load("x", "x.1", 30), fuse)
    scenario = scenario_of(tmp_path, text, {"Load.x": [1, 15] + [1] * 22}, control=QUICK)
    results = run(scenario, tmp_path / "parts", parts=2, workers=1)
    assert_same(results, run(scenario, tmp_path / "whole"))
    assert "run again from the true state" in warned(results)


@pytest.mark.parametrize(
    "more",
    [
        "dispmode=external kw=50",
        "dispmode=follow daily=default",
        "daily=default chargetrigger=0.5 dischargetrigger=0.9",
        "\nNew StorageController.c element=line.src_a modedis=peakshave kwtarget=2000",
    ],
)
def test_a_battery_whose_charge_moves_is_refused_and_nothing_is_replaced(tmp_path, more):
    text, profiles = simple(f"{BATTERY} {more}"), {"Load.*": SWINGING[:24]}
    whole = study(tmp_path, text, profiles, control={"method": "fixed"})
    assert whole.storage.stored_kwh.nunique() > 1
    scenario = scenario_of(tmp_path, text, profiles, control={"method": "fixed"})
    with pytest.raises(InputError, match=r"--parts cannot split .* storage\.b"):
        run(scenario, whole.path, parts=2, overwrite=True)
    assert Results.open(whole.path).complete


def test_a_generator_with_a_stock_of_fuel_is_refused(tmp_path):
    text = simple(f"New Generator.diesel bus1=end kv={KV} kw=200 usefuel=yes fuelkwh=500 %fuel=100")
    with pytest.raises(InputError, match=r"generator\.diesel"):
        run(scenario_of(tmp_path, text, {"Load.*": [1, 1]}), tmp_path / "run", parts=2)


def test_an_unfinished_run_with_an_idle_battery_goes_on_in_parts(tmp_path):
    scenario = scenario_of(tmp_path, simple(BATTERY), {"Load.*": SWINGING[:24]}, control={"method": "fixed"})
    run_until(scenario, tmp_path / "parts", 6)
    results = run(scenario, tmp_path / "parts", resume=True, parts=2, workers=1)
    whole = run(scenario, tmp_path / "whole")
    assert_same(results, whole)
    assert results.metadata["seams"] == [6, 15]
    assert list(results.storage.stored_kwh) == list(whole.storage.stored_kwh) == [500] * 24


def test_a_killed_run_keeps_its_finished_parts(tmp_path):
    """The CapControl needs a twin engine, so the part that was cut short replays its journal."""
    bank = f"New Capacitor.c bus1=end kv={KV} kvar=300\nNew CapControl.c capacitor=c element=line.mid_end"
    text = simple(f"{bank} type=kvar onsetting=600 offsetting=-50")
    scenario = scenario_of(tmp_path, text, {"Load.*": np.tile(SWINGING, 8)}, control=QUICK)
    path, out = tmp_path / "scenario.toml", tmp_path / "run"
    path.write_text(
        f"feeder.master = {json.dumps(str(scenario.feeder.master))}\ncontrol.resolve = 'when_needed'\n"
        f"[[profiles]]\nfile = {json.dumps(str(scenario.profiles[0].file))}\n"
        "column = 'value'\napplies_to = 'Load.*'\n"
    )
    with subprocess.Popen([*COMMAND, "run", path, "--out", out, "--parts", "3", "--workers", "1"]) as command:
        while command.poll() is None and not list(out.glob("steps.parquet/part-*-000000192.parquet")):
            time.sleep(0.01)
        family = psutil.Process(command.pid).children(recursive=True)
        for member in [command, *family]:
            member.kill()
    psutil.wait_procs(family, timeout=5)
    kept = Results.open(out)
    first_part = kept.steps
    assert not kept.complete
    with pytest.raises(InputError, match="already holds a run"):
        run(path, out, parts=3)
    results = run(path, out, resume=True, workers=1)
    assert_ordinary(results)
    assert results.metadata["seams"] == [192, 384]
    pd.testing.assert_frame_equal(results.steps[: len(first_part)], first_part)  # `seconds` too


def test_the_first_part_of_an_interrupted_run_can_be_read(tmp_path):
    loads = {"Load.*": np.tile(SWINGING, 250)}
    scenario = scenario_of(tmp_path, simple(), loads, step="1min", control={"method": "fixed"})

    def interrupt(done, _):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(scenario, tmp_path / "run", parts=2, workers=1, progress=interrupt)
    assert len(Results.open(tmp_path / "run").steps) > 0
    results = run(scenario, tmp_path / "run", resume=True)
    assert list(results.steps.step) == list(range(18_000))
    assert results.metadata["seams"] == [9_000]


def test_a_part_that_was_cut_short_goes_on_as_if_it_had_not_been(tmp_path):
    bank = f"New Capacitor.c bus1=end kv={KV} kvar=300\nNew CapControl.c capacitor=c element=line.mid_end"
    text = simple(f"{bank} type=kvar onsetting=600 offsetting=-50", **FINE)
    scenario = scenario_of(tmp_path, text, {"Load.*": SWINGING[:40]}, control=QUICK)
    logs = []
    for name, stops in {"once": [None], "twice": [30, None]}.items():
        for stop in stops:
            run_part(PartJob(scenario, tmp_path / name, 100, None), range(20, 40), stop)
        folder = RunFolder(tmp_path / name).span_folder(range(20, 40))
        logs.append(pd.read_parquet(folder.table_path("steps"), columns=["step", "import_kw"]))
    pd.testing.assert_frame_equal(*logs)
    assert list(logs[0].step) == list(range(19, 40))


def test_parts_run_on_a_dask_cluster(tmp_path):
    scenario = scenario_of(tmp_path, simple(), {"Load.*": SWINGING}, control={"method": "regcontrol"})
    with two_workers(tmp_path) as address:
        results = run(scenario, tmp_path / "parts", parts=2, scheduler=address)
    assert_same(results, run(scenario, tmp_path / "whole"))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"parts": 0}, "from 1 to 1,000"), ({"parts": 2.5}, "whole number"), ({"workers": 2}, "add --parts")],
)
def test_senseless_options_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(scenario_of(tmp_path, simple()), tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_year_at_one_second_is_told_how_many_parts_it_needs(tmp_path):
    year = Time(start="2019-01-01", end="2020-01-01", step="1s")
    with pytest.raises(InputError, match=r"limit of 10,000,000.*--parts 7"):
        run(scenario_of(tmp_path, simple(), time=year), tmp_path / "run", parts=2)
