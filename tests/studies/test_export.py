"""Exports, compiled by an engine that the product has never touched."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from circuits import KV, Judge, load, simple
from filelock import FileLock
from opendssdirect import dss as default_engine
from studying import study
from typer.testing import CliRunner

from dss_svr_plugin import InputError, Results, StudyWarning, export
from dss_svr_plugin.cli import app

DAY = {"Load.*": [0.3, 0.5, 1.0, 1.2, 0.6, 0.25]}
PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=1500 kva=1650 %cutin=0 %cutout=0"
CAPACITOR = f"New Capacitor.c bus1=end kv={KV} numsteps=2 kvar=[400 400]"
CAP_CONTROL = (
    "New CapControl.c capacitor=c element=line.r_mid type=kvar on=500 off=-100 ptratio=60 deadtime=0"
)
OWN = {"method": "regcontrol"}
FORMAT_1 = Path(__file__).parents[1] / "data/format_1"


class Compiled(Judge):
    """A script as it leaves the engine, with no further solve."""

    dss = default_engine.NewContext()

    def __init__(self, script):
        self._readers = {}
        self.dss.Text.Command(f'Redirect "{script}"')


def assert_replays(results, folder, steps=(None,)):
    for step in steps:
        made = export(results, folder / "export", step=step)
        logged = results.voltages.query(f"step == {len(results.steps) - 1 if step is None else step}")
        bare = Compiled(made.script)
        assert bare.v_pu(list(logged.node)) == pytest.approx(logged.v_pu.to_numpy(), abs=1e-5)
        assert -bare.dss.Circuit.TotalPower()[0] == pytest.approx(results.steps.import_kw[made.step], abs=0.1)
        assert made.mismatch_pu < 1e-5
    return made


@pytest.mark.parametrize("kind", ["wye", "open delta"])
def test_a_schedule_with_dispatch_is_replayed_at_any_step(tmp_path, kind):
    delta = " conn=delta" * (kind != "wye")
    text = simple(PV + delta, kind=kind, type_b=kind != "wye").replace("model=2", "model=2" + delta)
    profiles = DAY | {"PVSystem.*": [0, 0.9, 0.5, 0, 0.1, 1]}
    control = {"tap_cost_kwh": 0, "resolve": "when_needed"}
    results = study(tmp_path, text, profiles, dg=[{"elements": "PVSystem.*"}], control=control)
    assert len(results.tap_operations) and results.dispatch.q_kvar.abs().max() > 10
    made = assert_replays(results, tmp_path, (0, 1, 3, None))
    moves = results.tap_operations
    assert made.schedule.to_numpy().tolist() == [
        [move.time, f"RegControl.{move.regulator}", move.from_tap, move.to_tap] for move in moves.itertuples()
    ]


def test_capacitor_switching_is_replayed_and_listed(tmp_path):
    results = study(tmp_path, simple(CAPACITOR, CAP_CONTROL), DAY, control=OWN)
    closed = results.capacitors.steps_closed
    assert closed.nunique() > 1
    assert_replays(results, tmp_path, range(6))
    listed = pd.read_csv(tmp_path / "export/schedule.csv").query("device == 'Capacitor.c'")
    start = pd.read_csv(tmp_path / "export/starting_positions.csv").query("device == 'Capacitor.c'")
    assert [*start.position, *listed.to] == list(closed[closed.diff() != 0])
    assert list(listed["from"]) == [*start.position, *listed.to][:-1]


def test_own_shapes_load_models_storage_and_a_blown_fuse_are_replayed(tmp_path):
    text = simple(
        "New LoadShape.s npts=4 interval=1 mult=[.2 1 .6 .4] qmult=[1 .1 .3 .8]",
        "New LoadShape.kw npts=3 interval=2 useactual=yes mult=[100 300 50]",
        "New LoadShape.cycle npts=4 interval=1 mult=[1 -1 .5 -.5]",
        "New LoadShape.sag npts=2 interval=1 mult=[1 .98]",
        "Edit Vsource.source daily=sag",
        *(load(f"m{model}", "mid.2", 90, model) for model in range(1, 9)),
        load("shaped", "end.1", 200, extra="daily=s"),
        load("actual", "end.3", 200, extra="daily=kw"),
        load("fixed", "end.2", 50, extra="status=fixed"),
        load("metered", "mid.1", 10),
        "New Line.tap phases=1 bus1=end.1 bus2=far.1 linecode=one length=1 units=km",
        load("far", "far.1", 100),
        "New Fuse.f monitoredobj=line.tap ratedcurrent=15",
        f"New Storage.b bus1=mid kv={KV} kwrated=400 kva=400 kwhrated=500 dispmode=follow daily=cycle",
        f"New Generator.g bus1=mid kv={KV} kw=300 pf=0.9 daily=s",
        "Set LoadMult=0.9",
    )
    profiles = {
        "Load.m?": DAY["Load.*"],
        "Load.metered": ([5, 80, 0, 40, 10, 7], {"unit": "kw"}),
        "Load.far": [1, 1, 1, 9, 1, 1],
    }
    results = study(tmp_path, text, profiles, control=OWN)
    assert results.voltages.query("node == 'far.1'").step.tolist() == [0, 1, 2]
    assert_replays(results, tmp_path, (2, None))


def test_an_export_needs_nothing_outside_its_folder(tmp_path):
    (tmp_path / "my shape.csv").write_text("0.5\n1\n0.7\n")
    shape = f'New LoadShape.s npts=3 interval=1 mult=(file="{tmp_path}/my shape.csv")'
    text = simple(shape, load("s", "end.1", 300, extra="daily=s")) + "Solve\nShow voltages\nPlot profile\n"
    results = study(tmp_path, text, {"Load.mid": DAY["Load.*"]}, control=OWN)
    export(results, tmp_path / "made")
    moved = shutil.move(tmp_path / "made", tmp_path / "sent away")
    for name in (tmp_path / "my shape.csv", results.path.parent / "feeder.dss"):
        name.unlink()
    logged = results.voltages.query("step == 5")
    bare = Compiled(f"{moved}/study.dss")
    assert bare.v_pu(list(logged.node)) == pytest.approx(logged.v_pu.to_numpy(), abs=1e-5)


def test_names_stay_text(tmp_path):
    name = "=1+1;@sum(é) !x"
    text = simple(CAPACITOR, CAP_CONTROL).replace("New RegControl.r ", f'New "RegControl.{name}" ')
    text = text.replace("New Load.mid ", f'New "Load.{name}" ')
    text = text.replace("New Capacitor.c ", 'New "Capacitor.-c 1" ').replace(
        "capacitor=c", 'capacitor="-c 1"'
    )
    assert_replays(study(tmp_path, text, DAY, control=OWN), tmp_path)
    with (tmp_path / "export/schedule.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {row["device"] for row in csv.DictReader(file)} == {f"RegControl.{name}", "Capacitor.-c 1"}
        file.seek(0)
        assert '"RegControl.=1+1;' in file.read()


def test_a_long_run_takes_a_few_bytes_a_step(tmp_path):
    loads = [load(f"l{k}", "mid.1", 10 + k) for k in range(30)]
    shape = 0.6 + 0.3 * np.sin(np.arange(500) / 15)
    results = study(tmp_path, simple(*loads), {"Load.*": shape}, control=OWN)
    assert_replays(results, tmp_path)
    assert sum(path.stat().st_size for path in (tmp_path / "export").rglob("*.*")) < 10_000 + 20 * 500


def test_a_moved_run_of_the_first_release_is_exported_by_the_command(tmp_path):
    project = shutil.copytree(FORMAT_1, tmp_path / "project")
    done = CliRunner().invoke(app, ["export", f"{project}/run", "--out", f"{tmp_path}/export", "--step", "1"])
    assert "ends solved at step 1" in done.stdout and not done.stderr
    logged = Results.open(project / "run").voltages.query("step == 1")
    bare = Compiled(f"{tmp_path}/export/study.dss")
    assert bare.v_pu(list(logged.node)) == pytest.approx(logged.v_pu.to_numpy(), abs=1e-5)


def test_a_log_that_the_replay_does_not_match_gets_a_warning(tmp_path):
    results = study(tmp_path, simple(), DAY, control=OWN)
    part = max((results.path / "voltages.parquet").glob("part-*"))
    logged = pd.read_parquet(part)
    logged.loc[(logged.step == 5) & (logged.node == "end.2"), "v_pu"] += 0.002
    logged.to_parquet(part)
    with pytest.warns(StudyWarning, match=r"0\.0020 pu, at node end\.2 in step 5"):
        export(results.path, tmp_path / "export")


def test_overwrite_replaces_files_of_the_same_names_and_no_others(tmp_path):
    results, out = study(tmp_path, simple(), DAY, control=OWN), tmp_path / "out"
    (out / "study").mkdir(parents=True)
    for name in ("study.dss", "schedule.csv", "study/data1_mine.csv"):
        (out / name).write_text("mine")
    command = ["export", str(results.path), "--out", str(out)]
    assert "--overwrite" in CliRunner().invoke(app, command).stderr
    assert CliRunner().invoke(app, [*command, "--overwrite"]).exit_code == 0
    assert (out / "schedule.csv").read_text().startswith("time,device")
    assert list(out.glob("study/replay_*.csv"))
    assert export(results, out, step=0).step == 0  # which needs no flag, and no shape
    assert not list(out.glob("study/replay_*.csv"))
    assert (out / "study/data1_mine.csv").read_text() == "mine"
    with FileLock(out / ".dss-svr.lock"), pytest.raises(InputError, match="another process"):
        export(results, out)


@pytest.mark.parametrize("name", ["study.dss", "study/feeder.dss"])
def test_overwrite_spares_the_run_s_own_feeder(tmp_path, name):
    (tmp_path / "study").mkdir()
    (tmp_path / name).write_text(simple())
    results = study(tmp_path, "", feeder={"master": tmp_path / name}, control=OWN)
    with pytest.raises(InputError, match="which the scenario reads"):
        export(results, tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == simple()


def test_bad_input_is_refused_and_nothing_is_lost(tmp_path):
    results = study(tmp_path, simple(), DAY, control=OWN)
    with pytest.raises(InputError, match=r"has no run\.json"):
        export(tmp_path, tmp_path / "export")
    with pytest.raises(InputError, match="no step 6; choose from 0 to 5"):
        export(results, tmp_path / "export", step=6)
    (tmp_path / "study.dss").write_text("mine")
    with pytest.raises(InputError, match=r"holds study\.dss, which no export wrote"):
        export(results, tmp_path)
    assert (tmp_path / "study.dss").read_text() == "mine"
    feeder = results.path.parent / "feeder.dss"
    feeder.write_text(simple(kw=2000))
    with pytest.raises(InputError, match=r"feeder\.dss changed after the run"):
        export(results, tmp_path / "export")
    feeder.unlink()
    with pytest.raises(InputError, match="no longer there"):
        export(results, tmp_path / "export")
    assert not (tmp_path / "export").exists()


@pytest.mark.parametrize(
    "battery",
    [
        "kva=400 dispmode=follow daily=cycle",
        "kva=400 dispmode=follow daily=trickle %idlingkw=5",
        "kva=400 dispmode=follow daily=cycle effcurve=eff %cutin=20 %cutout=20 pf=0.95",
        "dispmode=default daily=cycle dischargetrigger=0.6 chargetrigger=0.05 %charge=40 kvar=-60",
        "kva=400 %stored=10 dispmode=follow daily=cycle %kwrated=60 conn=delta",
        "\nNew StorageController.s element=line.mid_end kwtarget=900 kwtargetlow=800 modecharge=peakshavelow",
    ],
)
def test_the_real_battery_replays_its_logged_energy(tmp_path, battery):
    text = simple(
        "New LoadShape.cycle npts=6 interval=1 mult=[-1 .1 1 .7 -.5 -1]",
        "New LoadShape.trickle npts=6 interval=1 mult=[1e-9 1e-9 1e-9 -.5 .5 0]",
        "New XYCurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]",
        f"New Storage.b bus1=mid kv={KV} kwrated=400 kwhrated=500 %stored=50 {battery}",
        f"New Storage.off bus1=mid kv={KV} enabled=no",
    )
    results = study(tmp_path, text, DAY, control=OWN)
    logged = results.storage.query("element == 'storage.b'").set_index("step")
    assert np.ptp(logged.p_kw) > 100
    for step in (2, 5):
        assert_replays(results, tmp_path, [step])
        assert "Disable storage.b" not in (tmp_path / "export/study/setup.dss").read_text()
        Compiled.dss.Text.Command("? storage.b.kwhstored")
        assert float(Compiled.dss.Text.Result()) == pytest.approx(logged.stored_kwh[step], abs=0.5)


def test_a_generator_stands_in_for_a_battery_that_will_not_follow_its_log(tmp_path):
    beyond_its_range = (
        "kwrated=400 kva=400 kwhrated=5000 state=discharging %discharge=50 vmaxpu=0.8 vminpu=0.7"
    )
    results = study(tmp_path, simple(f"New Storage.b bus1=mid kv={KV} {beyond_its_range}"), DAY, control=OWN)
    assert results.storage.p_kw.min() > 220
    assert export(results, tmp_path / "export").mismatch_pu < 1e-4
    assert "generator.replay_storage_b" in (tmp_path / "export/study/setup.dss").read_text()


@pytest.mark.parametrize(
    "battery",
    ["", "effcurve=eff %cutin=20 %cutout=20 dispmode=follow daily=cycle", "phases=1 bus1=end.2 kv=7.2"],
)
def test_a_scheduled_battery_is_replayed_and_its_wear_is_costed(tmp_path, battery):
    text = simple(
        "New LoadShape.cycle npts=2 interval=1 mult=[1 -1]",
        "New XYCurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]",
        f"New Storage.b bus1=mid kv={KV} kwrated=200 kva=220 kwhrated=500 %stored=50 {battery}",
    )
    results = study(
        tmp_path,
        text,
        DAY,
        tariff={"price": 0.1, "periods": [{"start": "02:00", "end": "04:00", "price": 0.4}]},
        storage=[{"elements": "B", "wear_cost_kwh": 0.05}],
        control={"objective": "cost", "lookahead": "6h", "resolve": "when_needed", "tap_cost_kwh": 0},
    )
    steps, logged = results.steps, results.storage
    discharged_kwh = logged.p_kw.clip(lower=0).sum()
    assert discharged_kwh > 100
    cost = steps.import_kw @ steps.price_per_kwh + 0.2 * 0.05 * discharged_kwh
    assert results.summary()["cost"] == pytest.approx(cost)
    for step in (3, 5):
        assert_replays(results, tmp_path, [step])
        Compiled.dss.Text.Command("? storage.b.kwhstored")
        assert float(Compiled.dss.Text.Result()) == pytest.approx(logged.stored_kwh[step], abs=0.5)
