"""Tuned settings, judged by plain OpenDSS and by exhaustive search."""

import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from circuits import bank, line, load, simple, users_engine
from studying import scenario_of
from tuning_feeders import CAP_CONTROL, CAPACITOR, DAY, DAYS, FINE, new_values, plain_loop
from typer.testing import CliRunner

from dss_svr_plugin import InputError, Results, StudyWarning, run, tune
from dss_svr_plugin.cli import app
from dss_svr_plugin.report.tuning_page import TuneReport
from dss_svr_plugin.results import files
from dss_svr_plugin.studies import study as study_module
from dss_svr_plugin.studies.tuning import search

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")


def test_the_settings_are_real_true_and_as_good_as_an_exhaustive_search(tuned, tmp_path):
    text = simple(kw=5000, **FINE)
    result = tuned(text, options={"span_only": True})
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
    riding, careful = (
        tuned(text, DAY, {"span_only": True}, limits=limits, control={"load_error_pct": pct})
        for pct in (0, 25)
    )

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


def test_ctrl_c_loses_nothing(tuned, tmp_path, monkeypatch):
    scenario = scenario_of(tmp_path, simple(kw=5000, **FINE), {"Load.*": DAYS}, "6h")
    step, taken, stop_at = study_module.Study.step, [], []

    def counted(study, k):
        if [len(taken)] == stop_at:
            stop_at.clear()
            raise KeyboardInterrupt
        taken.extend([k] * (not study.profiles.clock.snapshot))  # the stress cases aside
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
    refused = CliRunner().invoke(app, ["tune", "study.toml", "--out", "out", "--increment", "vreg"])
    assert refused.exit_code == 2 and "write NAME=SIZE" in refused.stderr
    options = ["--range", "band=2", "--increment", "vreg=1", "--prefer", "cost", "--also", "study.toml"]
    done = CliRunner().invoke(app, ["tune", "study.toml", "--out", "out", *options])
    assert "Least cost (chosen)" in done.stdout and "Also: study.toml" in done.stdout
    assert re.search(r"Shipped +Tuned +Schedule +Bound", done.stdout) and "3 -> 2" in done.stdout
    written = (tmp_path / "out/settings.dss").read_text()
    assert plain_loop(text, written, DAYS[:8])[1] < plain_loop(text, "", DAYS[:8])[1]
    assert set(pd.read_csv(tmp_path / "out/settings.csv").device) == {"RegControl.=<img src=x>"}
    assert CliRunner().invoke(app, ["report", "out", "--out", "page.html"]).exit_code == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "=&lt;img src=x&gt;" in page and "<img src=x>" not in page and "stress cases: from" in page


@pytest.mark.parametrize(
    ("options", "sections", "message"),
    [
        ({}, {"regulators": [{"elements": "*", "mode": "lock"}]}, "nothing to tune"),
        ({"ranges": {"vregg": (1, 2)}}, {}, "matches no setting. Write one of vreg, band, r, x"),
        ({"ranges": {"band": (0.1, 0.5)}}, {}, "leaves RegControl.r no band. It takes 1 to 6"),
        ({"ranges": {"r": (-3, -1)}}, {}, "--any-sign allows"),
        ({"ranges": {"r": (1, float("nan"))}}, {}, "give two numbers"),
        ({"increments": {"vreg": 0}}, {}, "give one number of at least"),
        ({"increments": {"bandd": 1}}, {}, 'increment "bandd" matches no setting'),
        ({"increments": {"band": 10}}, {}, "no multiple of 10 lies in the range of RegControl.r band"),
        ({"increments": {"vreg": 1}, "ranges": {"vreg": (118.2, 118.8)}}, {}, "in steps of 1"),
        ({}, {"helics": {}}, "which a federate cannot"),
        ({"prefer": "money"}, {}, "write limits or cost"),
        ({"least_gain_pct": -1}, {}, "give a percentage"),
        ({"also": ["absent.toml"]}, {}, "absent.toml"),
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


@pytest.mark.parametrize("kind", ["wye", "open delta"])
def test_coarse_settings_lie_on_their_grids_and_save_in_plain_opendss(tuned, kind):
    text = simple("BatchEdit RegControl..* vreg=122.3 r=0.4", kind=kind, **FINE)
    text = text.replace("model=2", "model=2 conn=delta") if kind == "open delta" else text
    sizes = {"vreg": 1, "r": 1, "x": 1, "band": 0.5}
    result = tuned(text, DAY, {"increments": sizes})
    assert (result.settings.new % result.settings.setting.map(sizes) == 0).all()
    before, after = (
        plain_loop(text, each, DAY, 0.95 * (kind == "wye")) for each in ("", result.script.read_text())
    )
    assert after[0] <= before[0] and after[1] < 0.97 * before[1]
    assert result.comparison.violating_steps["tuned"] == 0


def test_a_controller_is_changed_only_for_a_gain_of_its_own(tuned):
    lateral = [bank("ganged", "mid", "s", **FINE), load("s", "s", 8, 2), "Edit RegControl.s vreg=119.97"]
    text = simple(*lateral, **FINE)
    result, greedy = (tuned(text, DAY, {"least_gain_pct": pct}) for pct in (0.05, 0))
    sheet = result.settings
    assert set(sheet.device[sheet.old != sheet.new]) == set(result.changes.device) == {"RegControl.r"}
    assert set(greedy.changes.device) == {"RegControl.r", "RegControl.s"}
    gain_kwh = plain_loop(text, "", DAY)[1] - plain_loop(text, result.script.read_text(), DAY)[1]
    assert result.changes.gain_kwh[0] == pytest.approx(gain_kwh, rel=1e-4)
    assert not tuned(text, DAY, {"least_gain_pct": 30}).improved


def test_a_small_gain_that_only_the_model_believes_in_is_undone(tuned, monkeypatch):
    monkeypatch.setattr(search, "_with_needless_changes_undone", lambda _, values: values)
    assert not tuned(simple(**FINE), DAY, {"least_gain_pct": 30, "span_only": True}).improved


def test_preferring_cost_spends_the_shipped_settings_violations_and_no_more(tuned):
    text = simple("Edit RegControl.r vreg=120", kw=6000, **FINE)
    result = tuned(text, DAYS, {"prefer": "cost", "span_only": True, "ranges": {"r": (0, 0), "x": (0, 0)}})
    shipped, found = (plain_loop(text, each) for each in ("", result.script.read_text()))
    assert 0 < found[0] <= shipped[0] and found[1] <= shipped[1]
    assert found == (result.ends.violating_steps["cost"], pytest.approx(result.ends.cost_kwh["cost"]))
    assert result.ends.violating_steps["limits"] < found[0] and result.ends.cost_kwh["limits"] > found[1]


def test_a_tariff_moves_the_saving_to_the_dear_hours(tuned):
    """At a negative price more import pays, so the voltage should be high while the load is light."""
    text, prices = simple(**FINE), np.array([-0.3, -0.3, 0.4, 0.4])
    tariff = {"price": -0.3, "periods": [{"start": "12:00", "end": "00:00", "price": 0.4}]}
    options, loads = {"span_only": True, "any_sign": True}, [0.3, 0.35, 1.0, 0.95]
    blind, priced = (
        tuned(text, loads, options, tariff=tariff, control={"objective": each, "tap_cost_kwh": 0})
        for each in ("import", "cost")
    )

    def bill(result):
        dss, total = users_engine(f"{text}\n{result.script.read_text()}\nSet Tolerance=1e-7"), 0.0
        for level, price in zip(loads, prices, strict=True):
            dss(f"Set LoadMult={level}\nSolve")
            total -= 6 * price * dss.Circuit.TotalPower()[0]
        return total

    assert bill(priced) == pytest.approx(priced.comparison.cost["tuned"], rel=1e-5)
    assert bill(priced) == pytest.approx(priced.comparison.cost_kwh["tuned"] * 0.35, rel=1e-5)
    assert bill(priced) < 0.99 * bill(blind)


def test_the_schedule_looks_ahead_uncapped(tuned):
    result = tuned(simple(**FINE), DAY, {"span_only": True}, control={"max_tap_operations_per_day": 0})
    control = Results.open(result.script.parent / "schedule").metadata["scenario"]["control"]
    assert control["lookahead"] == "24h"
    assert result.comparison.cost_kwh["schedule"] <= result.comparison.cost_kwh["tuned"] * (1 + 1e-6)


def test_a_sheet_that_is_open_in_excel_spoils_nothing(tuned, tmp_path, monkeypatch):
    scenario, out, held = scenario_of(tmp_path, simple(**FINE), {"Load.*": DAY}), tmp_path / "out", [True]
    monkeypatch.setattr(files, "_RETRY_WAITS_SECONDS", ())
    for method in ("replace", "unlink"):

        def as_on_windows(path, *target, act=getattr(Path, method), **keys):  # noqa: B008
            if held and (out / "settings.csv").exists() and out / "settings.csv" in (path, *target):
                raise PermissionError(13, "in use")
            return act(path, *target, **keys)

        monkeypatch.setattr(Path, method, as_on_windows)
    with pytest.warns(StudyWarning, match="The new sheet is settings.new.csv"):
        result = tune(scenario, out, span_only=True)
    assert (
        result.improved and pd.read_csv(out / "settings.new.csv").new.tolist() == result.settings.new.tolist()
    )
    assert "out of date" in TuneReport(out).cautions()[-1]
    with pytest.raises(InputError, match="open in another program"):
        tune(scenario, out, overwrite=True)
    held.clear()
    assert tune(scenario, out, span_only=True).script.read_text() == result.script.read_text()
    assert pd.read_csv(out / "settings.csv").new.tolist() == result.settings.new.tolist()
    assert not (out / "settings.new.csv").exists()


def test_an_unfinished_folder_of_the_second_release_ends_as_that_release_did(tuned, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_GENERATIONS", (20, 6, 250))
    project = shutil.copytree(Path(__file__).parents[2] / "data/second_release", tmp_path / "project")
    with pytest.raises(InputError, match="other inputs"):
        tune(project / "own.toml", project / "unfinished/tuning", increments={"vreg": 1})
    result = tune(project / "own.toml", project / "unfinished/tuning")
    assert result.settings.new.tolist() == pd.read_csv(project / "finished/tuning/settings.csv").new.tolist()
    assert result.stress is None
