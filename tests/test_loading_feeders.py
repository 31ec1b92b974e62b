"""Compiling users' OpenDSS files."""

from pathlib import Path

import pytest
from circuits import line, simple
from studying import study

from dss_svr_plugin import InputError, Scenario, run
from dss_svr_plugin.studies.inspection import describe


def run_master(master, out, **options):
    return run(Scenario.model_validate({"feeder": {"master": master}}), out, **options)


def test_nothing_is_written_beside_the_feeder_and_the_directory_stays(tmp_path):
    folder, before = tmp_path / "Ann's (new) Fëeder", Path.cwd()
    (folder / "Parts").mkdir(parents=True)
    (folder / "Parts/Base.DSS").write_text(simple("New EnergyMeter.m element=line.src_a"), encoding="utf-16")
    reports = (
        "Set DemandInterval=true\nSolve mode=daily\nShow Voltages\nExport Powers\nPlot Profile\nSave Circuit"
    )
    (folder / "run.dss").write_text(f"/* Compile old.dss\n*/\nCompile (parts\\base.dss) ! main\n{reports}\n")
    files = set(folder.rglob("*"))
    assert run_master(folder / "run.dss", tmp_path / "out").steps.status[0] == "ok"
    assert set(folder.rglob("*")) == files
    assert Path.cwd() == before


def test_resume_notices_a_change_in_a_redirected_file(tmp_path):
    (tmp_path / "base.dss").write_text(simple())
    (tmp_path / "master.dss").write_text("Redirect base.dss")
    run_master(tmp_path / "master.dss", tmp_path / "out")
    (tmp_path / "base.dss").write_text(simple(kw=10))
    with pytest.raises(InputError, match=r"base\.dss"):
        run_master(tmp_path / "master.dss", tmp_path / "out", resume=True)


@pytest.mark.parametrize(
    ("text", "sections", "message"),
    [
        ("New Circuit.c\nNew Line.l bus1=sourcebus bus2=b lenght=3", {}, r"feeder\.dss, line 2: .*lenght"),
        ("New Circuit.c\nRedirect lines.dss", {}, r"line 2: there is no file lines\.dss"),
        ("Redirect feeder.dss", {}, "in a circle"),
        ("! empty", {}, "defines no circuit"),
        ("New Circuit.c\nNew Line.l bus1=sourcebus bus2=b", {}, "no voltage base"),
        (simple(), {"feeder": {"commands": [line("end", "new", 1)]}}, "no voltage base is set for bus new"),
        (simple(), {"feeder": {"commands": ["Nonsense here"]}}, r"feeder\.commands\.0"),
        (simple(), {"limits": {"ignore": ["sx*"]}}, r'"sx\*" matches no bus'),
        (simple(), {"dg": [{"elements": "PVSystem.*"}]}, "matches no PVSystem"),
        (simple("MakePosSeq"), {}, "positive-sequence"),
        (simple("Open Load.end 1 2"), {}, "open terminal"),
        (simple("New RegControl.again transformer=r winding=2"), {}, "second RegControl"),
    ],
)
def test_bad_feeders_are_refused_before_any_step(tmp_path, text, sections, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, text, **sections)
    assert not list(tmp_path.rglob("run.json"))


def test_a_recorded_tap_outside_the_range_is_refused(tmp_path):
    with pytest.raises(InputError, match="has 9 at 2025-01-01 01:00"):
        study(tmp_path, simple(), {"RegControl.r": ([0, 9], {"unit": "tap"})}, control={"method": "fixed"})


@pytest.mark.parametrize(
    ("master", "phrases"),
    [
        ("ieee37/ieee37.dss", ["open delta, buses 799 and 799r", "114 of them line to line"]),
        ("ieee123/IEEE123Master.dss", ["creg1a: 3-phase, type A, taps -16 to 16", "ganged", "model 5"]),
        ("paper/ieee123_mixed.dss", ["closed delta, buses 150 and 150r", "open delta, buses 160", "type B"]),
        ("epri_j1/Master_withPV.dss", ["-8 to 8 of 0.0125 pu", "of 0.003125 pu", "capacitor.b18944"]),
    ],
)
def test_inspect_recognises_the_public_feeders(shared, master, phrases):
    text = describe(shared / "feeders" / master)
    assert [phrase for phrase in phrases if phrase not in text] == []
