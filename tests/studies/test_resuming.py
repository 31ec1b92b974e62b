"""Under `regcontrol` a study is a plain OpenDSS loop, trials leave no trace, and a resume changes nothing."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from circuits import KV, line, load, simple, unit
from drawn_feeders import STEPS, draw, looping, plain_loop, span
from studying import in_pieces, scenario_of, taps_of

from dss_svr_plugin import Results, run
from dss_svr_plugin.studies import study as studies

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
UNFINISHED = Path(__file__).parents[1] / "data/unfinished_1"  # written by the first release; never regenerate
LIMITS = {"v_min": 0.97, "v_max": 1.03}


def assert_same(pieces, whole):
    for table in ("steps", "taps", "capacitors", "dispatch"):
        found, expected = (
            getattr(r, table).drop(columns="seconds", errors="ignore") for r in (pieces, whole)
        )
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-3)


def logged(results):
    return np.column_stack([results.steps.import_kw, results.taps.tap, results.capacitors.steps_closed])


@pytest.fixture
def long_runs(monkeypatch):
    """Resume as a long run does, which is solved again only where it must be."""
    monkeypatch.setattr(studies, "_QUICK_REPLAY_NODE_STEPS", 0)


@pytest.mark.parametrize("seed", range(12))
def test_regcontrol_is_a_plain_loop_and_resumes_anywhere(tmp_path, long_runs, seed):
    text, seconds = draw(seed)
    scenario = scenario_of(tmp_path, text, time=span(seconds), control={"method": "regcontrol"})
    whole = run(scenario, tmp_path / "whole")
    assert logged(whole) == pytest.approx(plain_loop(text, seconds), abs=0.01)
    assert_same(
        in_pieces(scenario, tmp_path / "pieces", np.random.default_rng(seed).integers(1, STEPS)), whole
    )


@pytest.mark.parametrize("seed", range(5))
def test_repair_and_look_ahead_leave_no_trace(tmp_path, seed):
    """The feeder's own controls do what they do in a plain loop that is given the scheduled taps."""
    text, seconds = draw(seed)
    control = {"resolve": "when_needed", "lookahead": f"{3 * seconds}s", "tap_cost_kwh": seconds / 1800}
    scenario = scenario_of(tmp_path, text, time=span(seconds), limits=LIMITS, control=control)
    results = run(scenario, tmp_path / "run")
    assert logged(results) == pytest.approx(plain_loop(text, seconds, results.taps.tap), abs=0.01)
    assert len(results.tap_operations)
    assert (results.steps.violations == 0).all()


@pytest.mark.parametrize("seed", [1, 2, 5, 8])
def test_a_scheduled_run_resumes_twice_whatever_controls_the_feeder_has(tmp_path, seed):
    text, seconds = draw(seed)
    control = {"resolve": "when_needed", "lookahead": f"{2 * seconds}s", "tap_cost_kwh": seconds / 1800}
    rules = {"limits": LIMITS, "dg": [{"elements": "PVSystem.other"}], "control": control}
    scenario = scenario_of(tmp_path, text, time=span(seconds, 16), **rules)
    stops = np.sort(np.random.default_rng(seed).choice(range(1, 16), 2, replace=False))
    assert_same(in_pieces(scenario, tmp_path / "pieces", *stops), run(scenario, tmp_path / "whole"))


@pytest.mark.parametrize("method", ["regcontrol", "mbopf"])
def test_a_run_resumes_after_a_fuse_has_blown_and_the_loads_have_outgrown_the_models(
    tmp_path, long_runs, method
):
    lateral = line("end", "x", 1, "one", ".1"), load("x", "x.1", 30)
    roof = f"New PVSystem.x bus1=x.1 phases=1 kv={KV / 3**0.5} pmpp=10\nNew PVSystem.y bus1=end kv={KV}"
    text = simple(*lateral, roof, "New Fuse.f monitoredobj=line.end_x ratedcurrent=5")
    profiles = {"Load.*": [0.01, 0.5, 1, 0.4, 1.2, 0.3], "Load.x": [1, 1, 15, 1, 1, 1]}
    scenario = scenario_of(tmp_path, text, profiles, dg=[{"elements": "*"}], control={"method": method})
    whole = run(scenario, tmp_path / "whole")
    assert list(whole.voltages.query("node == 'x.1'").step) == [0, 1]
    assert_same(in_pieces(scenario, tmp_path / "pieces", 4), whole)


@pytest.mark.parametrize(
    ("scenario", "folder"),
    [
        ("planned/scenario.toml", "planned/run"),
        ("own_controls/regcontrol.toml", "own_controls/regcontrol"),
        ("own_controls/scheduled.toml", "own_controls/scheduled"),
    ],
)
def test_a_run_that_the_first_release_left_unfinished_resumes(tmp_path, scenario, folder):
    project = shutil.copytree(UNFINISHED, tmp_path / "project")
    before = Results.open(project / folder)
    kept, done = logged(before), len(before.steps)
    assert not before.complete

    resumed = in_pieces(project / scenario, project / folder, done + 2)
    afresh = run(project / scenario, tmp_path / "afresh")
    assert resumed.complete
    assert list(resumed.steps.step) == list(afresh.steps.step)
    assert np.array_equal(logged(resumed)[:done], kept)
    assert (resumed.steps.status == "ok").all()
    assert list(resumed.steps.import_kw) == pytest.approx(list(afresh.steps.import_kw), rel=0.03)
    stored_kw = [r.steps.eval("import_kw - load_kw - losses_kw").to_numpy() for r in (resumed, afresh)]
    assert stored_kw[0] == pytest.approx(stored_kw[1], abs=1)
    moves = resumed.tap_operations
    assert (moves.to_tap - moves.from_tap).abs().sum() == resumed.taps.tap.diff().abs().sum() <= 8


@pytest.mark.parametrize("control_mode", ["static", "time"])
def test_the_schedule_foresees_a_regulator_that_keeps_its_own_control(tmp_path, control_mode):
    fine = {"phases": 3, "positions": 16, "step": 0.00625}
    text = simple(
        unit("own", "end", "o", KV, **fine),
        "Edit RegControl.own vreg=118 band=1 delay=30 reversible=yes revneutral=yes revdelay=10",
        line("o", "far", 3),
        load("far", "far", 900, 2),
        f"New PVSystem.pv bus1=far kv={KV} pmpp=1500 kva=1500 %cutin=0 %cutout=0",
        f"Set ControlMode={control_mode}",
        positions=16,
        step=0.00625,
    )
    profiles = {"Load.*": [0.5, 0.5, *[1.0] * 6, *[0.5] * 4], "PVSystem.pv": [0] * 7 + [1] * 5}
    rules = {"regulators": [{"elements": "own", "mode": "regcontrol"}], "control": {"tap_cost_kwh": 0}}
    scenario = scenario_of(tmp_path, text, profiles, step="20s", **rules)
    whole = run(scenario, tmp_path / "whole")
    assert (whole.steps.status == "ok").all()
    assert_same(in_pieces(scenario, tmp_path / "pieces", 3, 8), whole)

    dss, taps = looping(text, 20), taps_of(whole)
    for k, (share, sun) in enumerate(zip(*profiles.values(), strict=True)):
        dss(f"Set LoadMult={share} ControlMode={control_mode if k else 'static'}")
        dss(f"PVSystem.pv.irradiance={sun}\nEdit RegControl.r maxtapchange=0 tapnum={taps.r[k]}")
        dss.Solution.Solve()
        dss.RegControls.Name("own")
        assert dss.RegControls.TapNumber() == taps.own[k]
    assert taps.own.nunique() > 1
