"""Tuned settings, judged by plain OpenDSS and by exhaustive search."""

import itertools
import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from circuits import KV, line, load, simple, users_engine
from studying import scenario_of
from typer.testing import CliRunner

from dss_svr_plugin import InputError, StudyWarning, run, tune
from dss_svr_plugin.cli import app
from dss_svr_plugin.report.tuning_page import TuneReport
from dss_svr_plugin.studies import study as study_module
from dss_svr_plugin.studies.pool import Outcome
from dss_svr_plugin.studies.tuning import search, tuning
from dss_svr_plugin.studies.tuning.logic import Logic
from dss_svr_plugin.studies.tuning.model import Model, intercepts, settle
from dss_svr_plugin.studies.tuning.plan import make_plan
from dss_svr_plugin.studies.tuning.trial import run_trial

DAY = [0.3, 0.55, 1.0, 0.7]
DAYS = [level * scale for scale in (1, 0.8, 1.2, 0.9, 0.6, 1.1) for level in DAY]
FINE = {"positions": 16, "step": 0.00625}
CAPACITOR = f"New Capacitor.c bus1=end kv={KV} kvar=900"
CAP_CONTROL = "New CapControl.c capacitor=c element=line.mid_end ptratio=60 ctratio=20 deadtime=0"
PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=6000 kva=6000 %cutin=0 %cutout=0"

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")


class InProcess(nullcontext):
    """The pool's interface without its processes, which cost seconds. The docs' walk-through has them."""

    def run(self, function, jobs, shared, on_done):
        for name, arguments in jobs.items():
            on_done(name, Outcome(function(shared, *arguments)))


@pytest.fixture
def tuned(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "Pool", lambda *_: InProcess())
    monkeypatch.setattr(search, "_GENERATIONS", (15, 0, 15))  # plenty for four settings

    def tuned(text, loads=DAYS, options=None, **sections):
        scenario = scenario_of(tmp_path, text, {"Load.*": loads}, "6h", **sections)
        return tune(scenario, scenario.feeder.master.parent / "tuned", **options or {})

    return tuned


def plain_loop(text, settings, loads=DAYS, v_min=0.95):
    """Violating steps and cost, in OpenDSS alone. `v_min` is by node past the source, or one for all."""
    dss = users_engine(f"{text}\n{settings}\nSet Tolerance=1e-7 MaxIterations=100 MaxControlIter=200")
    violating, import_kwh, taps, closed = 0, 0.0, [], []
    for level in loads:
        dss.Solution.LoadMult(level)
        dss.Solution.Solve()
        v_pu = np.array(dss.Circuit.AllBusMagPu()[3:])
        violating += bool(np.any((v_pu < np.array(v_min) - 1e-4) | (v_pu > 1.05 + 1e-4)))
        import_kwh -= 6 * dss.Circuit.TotalPower()[0]
        taps.append([dss.RegControls.TapNumber() for _ in dss.RegControls])
        closed.append([sum(dss.Capacitors.States()) for _ in dss.Capacitors])
    return violating, import_kwh + sum(
        p * np.abs(np.diff(at, axis=0)).sum() for p, at in ((2, taps), (10, closed))
    )


def new_values(result):
    return dict(zip(result.settings.setting, result.settings.new, strict=True))


def test_the_settings_are_real_true_and_as_good_as_an_exhaustive_search(tuned, tmp_path):
    text = simple(kw=5000, **FINE)
    result = tuned(text)
    table, new = result.comparison, new_values(result)
    violating, cost_kwh = plain_loop(text, result.script.read_text())
    assert (violating, cost_kwh) == (0, pytest.approx(table.cost_kwh["tuned"], rel=1e-6))
    assert plain_loop(text, "") == (
        table.violating_steps["shipped"],
        pytest.approx(table.cost_kwh["shipped"]),
    )
    grid = itertools.product(np.arange(114, 117, 0.5), (1,), (0, 1.5, 3, 4.5, 6), (0, 4))
    least = min(
        plain_loop(text, "Edit RegControl.r vreg={} band={} r={} x={}".format(*each)) for each in grid
    )
    assert least[0] == 0 and table.cost_kwh["bound"] < cost_kwh < least[1] * 1.001

    assert all(value == round(value, 1) for value in new.values())
    assert new["band"] > 0.75 and 0 <= new["r"] <= 24 and 0 <= new["x"] <= 24
    assert 0 < result.unseen.steps["tuned"] < len(DAYS) and result.unseen.violating_steps["tuned"] == 0
    folder = result.script.parent
    assert pd.read_csv(folder / "settings.csv").old.tolist() == [122, 3, 0, 0]
    again = run(folder / "tuned.toml", tmp_path / "again").summary()
    assert again["import_kwh"] == pytest.approx(table.import_kwh["tuned"], rel=1e-9)


def test_zones_and_margins_hold_in_plain_opendss(tuned):
    text, v_min = simple(kw=5000, **FINE), [0.95] * 9 + [0.97] * 3
    limits = {"zones": [{"buses": "end", "v_min": 0.97}]}
    riding, careful = (tuned(text, DAY, limits=limits, control={"load_error_pct": pct}) for pct in (0, 25))

    def violating(result, scale):
        return plain_loop(text, result.script.read_text(), [scale * level for level in DAY], v_min)[0]

    assert [violating(careful, scale) for scale in (0.75, 1, 1.25)] == [0, 0, 0]
    assert violating(riding, 1) == 0 < violating(riding, 0.75) + violating(riding, 1.25)


def test_ranges_signs_and_another_pt_base_are_kept(tuned):
    text = simple("Edit RegControl.r ptratio=72 vreg=103 band=2 r=-1 x=2", **FINE)  # 100 V at 1 pu
    result = tuned(text, DAY, {"ranges": {"vreg": (118.5, 124), "RegControl.R.band": (2.4, 2.4)}})
    new, sheet = new_values(result), result.settings.set_index("setting")
    assert new["r"] <= 0 <= new["x"] and new["band"] == 2
    assert 118.5 <= sheet.new_120v["vreg"] == pytest.approx(1.2 * new["vreg"], abs=0.02)
    assert sheet.new_120v["vreg"] < 121
    assert new_values(tuned(text, DAY, {"any_sign": True, "ranges": {"r": (1, 5)}}))["r"] >= 1


def test_shipped_settings_are_returned_where_none_in_range_is_better(tuned):
    with pytest.warns(StudyWarning, match="beat the shipped ones"):
        result = tuned(simple("Edit RegControl.r r=0.123", **FINE), DAY, {"ranges": {"vreg": (125, 126)}})
    assert not result.improved and new_values(result) == {"vreg": 122, "band": 3, "r": 0.123, "x": 0}


def test_a_capacitor_control_is_tuned_where_no_regulator_is_free(tuned):
    text = simple(
        CAPACITOR, CAP_CONTROL + " type=voltage on=105 off=112", "Edit RegControl.r maxtapchange=0", kw=4200
    )
    result = tuned(text, DAY)
    new = new_values(result)
    assert list(new) == ["onsetting", "offsetting"] and new["onsetting"] < new["offsetting"]
    assert plain_loop(text, result.script.read_text(), DAY)[0] == 0 < plain_loop(text, "", DAY)[0]


def test_an_unfixable_node_does_not_drag_the_others_out(tuned):
    text = simple(line("end", "far", 40, "one", ".1"), load("far", "far.1", 900, 2), **FINE)
    result = tuned(text, DAY)
    assert result.comparison.violating_steps["tuned"] == len(DAY)
    assert plain_loop(text, "", DAY, [0.95] * 12 + [0])[0] > 0
    assert plain_loop(text, result.script.read_text(), DAY, [0.95] * 12 + [0])[0] == 0
    assert "still fail" in TuneReport(result.script.parent).cautions()[0]


@pytest.mark.parametrize(
    ("kind", "commands"),
    [
        ("wye", "BatchEdit RegControl..* r=3 x=5 band=1.5\nEdit RegControl.r2 delay=40 vlimit=123"),
        ("open delta", "BatchEdit RegControl..* r=6 x=-2 band=1.2"),
        ("ganged", "Edit RegControl.r ldc_z=4 band=1.5 ptphase=max"),
        ("ganged", "Edit RegControl.r bus=end band=1.5"),
        ("ganged", "Edit RegControl.r r=3 band=1.5 cogen=yes revvreg=117 revband=2 revr=1"),
        ("ganged", "Edit RegControl.r r=3 band=1.5 reversible=yes revneutral=yes"),
        ("ganged", "Edit RegControl.r r=3 band=1.5 reversible=yes revvreg=120 revband=6"),
        ("ganged", "Edit RegControl.r r=4 band=1.5 delay=25 tapdelay=5\nSet ControlMode=time"),
        ("ganged", f"{CAP_CONTROL} type=voltage on=118 off=123"),
        ("ganged", f"{CAP_CONTROL} type=kvar on=700 off=-500 voltoverride=yes vmin=110 vmax=124"),
        ("ganged", f"{CAP_CONTROL} type=current on=8 off=3 ctphase=max"),
        ("ganged", f"{CAP_CONTROL} type=pf on=0.95 off=-0.93"),
        ("ganged", f"{CAP_CONTROL} type=time on=7.2 off=19.7"),
    ],
)
def test_the_models_controllers_move_as_opendss_does(tmp_path, kind, commands):
    text = simple(PV, CAPACITOR, kind=kind, kw=5000, **FINE)
    if kind == "open delta":
        text = simple(kind=kind, kw=5000, **FINE).replace("model=2", "model=2 conn=delta")
    random, timed = np.random.default_rng(1), "ControlMode" in commands
    loads, sun = (random.uniform(low, 1, 40).repeat(1 + 5 * timed)[:40] for low in (0.2, -1))
    profiles = {"Load.*": loads, "PVSystem.*": sun.clip(0)} if kind != "open delta" else {"Load.*": loads}
    plan = make_plan(scenario_of(tmp_path, text + commands, profiles, "10s" if timed else "1h"), {}, False)
    trial = run_trial(plan.scenario, (1, 1), (), tmp_path / "none")
    intercept, (expected,) = intercepts(plan.controllers, [trial])
    model = Model(
        plan.controllers, plan.settings, plan.periods, 10, timed, None, intercept, None, None, trial.slopes
    )
    logic, sensed = (
        Logic(plan.controllers, plan.settings, plan.shipped[None], 1),
        slice(model.groups.stop, None),
    )
    memory, found = logic.fresh_memory(), expected.astype(np.float32)
    for k in range(1, 40):
        found[k] = expected[k - 1]
        sensing = intercept[:, k, sensed], trial.slopes[[trial.sample[k]], :, sensed]
        settle(logic, memory, found[k : k + 1], sensing, 10.0 * k if trial.timed else None)
    assert np.count_nonzero(np.diff(expected[:, -1])) >= 3
    # Being linear, the model may fall on the other side of a threshold now and then.
    assert np.mean(found != expected) <= 0.05


def test_ctrl_c_loses_nothing(tuned, tmp_path, monkeypatch):
    scenario = scenario_of(tmp_path, simple(kw=5000, **FINE), {"Load.*": DAYS}, "6h")
    step, taken, stop_at = study_module.Study.step, [], []

    def counted(study, k):
        if [len(taken)] == stop_at:
            stop_at.clear()
            raise KeyboardInterrupt
        taken.append(k)
        return step(study, k)

    monkeypatch.setattr(study_module.Study, "step", counted)
    monkeypatch.setattr(study_module, "_QUICK_REPLAY_NODE_STEPS", 0)  # as in a long study
    whole, steps = tune(scenario, tmp_path / "whole"), len(taken)
    taken.clear()
    stop_at.append(2 * len(DAYS) + 17)  # in the first round, after the schedule and the shipped settings
    with pytest.raises(KeyboardInterrupt):
        tune(scenario, tmp_path / "stopped")
    assert "unfinished" in (tmp_path / "stopped/settings.dss").read_text()
    assert "unfinished" in TuneReport(tmp_path / "stopped").cautions()[0]
    for _ in range(2):
        assert tune(scenario, tmp_path / "stopped").script.read_text() == whole.script.read_text()
        assert len(taken) == steps
    assert not list((tmp_path / "stopped").glob(".tune-*"))
    with pytest.raises(InputError, match=r"other inputs: tune\.any_sign"):
        tune(scenario, tmp_path / "stopped", any_sign=True)


def test_the_command_and_its_page_keep_names_as_text(tuned, tmp_path, monkeypatch):
    text = simple(kw=5000, **FINE).replace("New RegControl.r ", 'New "RegControl.=<img src=x>" ')
    (tmp_path / "feeder.dss").write_text(text)
    times = pd.date_range("2025-01-01", periods=8, freq="6h", name="time")
    pd.DataFrame({"load": DAYS[:8]}, index=times).to_csv(tmp_path / "load.csv")
    (tmp_path / "study.toml").write_text(
        '[feeder]\nmaster = "feeder.dss"\n[[profiles]]\nfile = "load.csv"\napplies_to = "Load.*"\n'
    )
    monkeypatch.chdir(tmp_path)
    refused = CliRunner().invoke(app, ["tune", "study.toml", "--out", "out", "--range", "band"])
    assert refused.exit_code == 2 and "write NAME=LOW:HIGH" in refused.stderr
    done = CliRunner().invoke(app, ["tune", "study.toml", "--out", "out", "--range", "band=2"])
    assert re.search(r"Shipped +Tuned +Schedule +Bound", done.stdout) and "3 -> 2" in done.stdout
    assert plain_loop(text, (tmp_path / "out/settings.dss").read_text(), DAYS[:8]) < plain_loop(
        text, "", DAYS[:8]
    )
    assert set(pd.read_csv(tmp_path / "out/settings.csv").device) == {"RegControl.=<img src=x>"}
    assert CliRunner().invoke(app, ["report", "out", "--out", "page.html"]).exit_code == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "=&lt;img src=x&gt;" in page and "<img src=x>" not in page


@pytest.mark.parametrize(
    ("options", "sections", "message"),
    [
        ({}, {"regulators": [{"elements": "*", "mode": "lock"}]}, "nothing to tune"),
        ({"ranges": {"vregg": (1, 2)}}, {}, "matches no setting. Write one of vreg, band, r, x"),
        ({"ranges": {"band": (0.1, 0.5)}}, {}, "leaves RegControl.r no band. It takes 1 to 6"),
        ({"ranges": {"r": (-3, -1)}}, {}, "--any-sign allows"),
        ({"ranges": {"r": (1, float("nan"))}}, {}, "give two numbers"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tuned, tmp_path, options, sections, message):
    with pytest.raises(InputError, match=message):
        tuned(simple(**FINE), DAY, options, **sections)
    assert not list(tmp_path.glob("*/tuned"))


def test_a_users_own_files_are_not_replaced(tuned, tmp_path):
    (tmp_path / "settings.dss").write_text("! mine")
    scenario = scenario_of(tmp_path, simple(**FINE), {"Load.*": DAY})
    with pytest.raises(InputError, match=r"holds settings\.dss, which cannot be continued"):
        tune(scenario, tmp_path)
    reading_it = scenario.with_overrides({"feeder.commands": [f'Redirect "{tmp_path}/settings.dss"']})
    with pytest.raises(InputError, match="which the scenario reads"):
        tune(reading_it, tmp_path, overwrite=True)
    assert (tmp_path / "settings.dss").read_text() == "! mine"
