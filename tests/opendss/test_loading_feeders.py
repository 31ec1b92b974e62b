"""Compiling users' OpenDSS files."""

import struct
import subprocess
import sys
from pathlib import Path

import pytest
from circuits import Judge, line, simple
from studying import study, warned

from dss_svr_plugin import InputError, Scenario, StudyWarning, run
from dss_svr_plugin.opendss.api.engine import read
from dss_svr_plugin.opendss.compiling.loading import open_feeder
from dss_svr_plugin.opendss.extract.feeder import read_feeder
from dss_svr_plugin.studies.inspection import describe

PV = "New PVSystem.p bus1=end kv=12.47 pmpp=100 kva=100"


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
        ("var @f=feeder.dss\nRedirect @f", {}, "in a circle"),
        ("New Circuit.c\nNew LoadShape.s npts=2 mult=(file=no.csv)", {}, r"line 2: there is no file no\.csv"),
        (f"New Circuit.c\nNew Load.l {'kw=1 ' * 99} conn=star", {}, r'line 2: .*Connection.*"star"'),
        ("! empty", {}, "defines no circuit"),
        ("New Circuit.c\nNew Line.l bus1=sourcebus bus2=b", {}, "no voltage base"),
        (simple(), {"feeder": {"commands": [line("end", "new", 1)]}}, "no voltage base is set for bus new"),
        (simple(), {"feeder": {"commands": ["Nonsense here"]}}, r"feeder\.commands\.0"),
        (simple(), {"limits": {"ignore": ["sx*"]}}, r'"sx\*" matches no bus'),
        (simple(), {"dg": [{"elements": "PVSystem.*"}]}, "matches no PVSystem"),
        (simple("Load.end.kv=0"), {}, "Load.end has no rated voltage"),
        (simple("New Transformer.z buses=[end z] kvas=[0 0]"), {}, "transformer.z has no finite impedance"),
        (simple(f"{PV} pf=95"), {}, r"pvsystem\.p has pf=95\. .* pf=0\.95"),
        (simple() + f"{PV} pf=0", {}, r"pvsystem\.p has pf=0\."),
        (simple("BatchEdit Load..* kva=900 pf=-90"), {}, r"load\.mid has pf=-90\..*same goes for load\.end"),
        (simple("New Generator.g bus1=end kv=12.47 pf=1.2"), {}, r"generator\.g has pf=1\.2"),
        (simple("New Storage.b bus1=end kv=12.47 pf=95"), {}, r"storage\.b has pf=95"),
        (simple("Load.end.kw=nan"), {}, r"the kw of load\.end is not a finite"),
        (simple("Load.end.kwh=100 kwhdays=0"), {}, r"load\.end has kWhDays=0"),
        (simple("Load.end.model=8"), {}, r"load\.end has model=8 and no ZIPV"),
        (simple("Set DefaultBaseFrequency=50"), {}, "60 Hz and the circuit is solved at 50 Hz"),
        (simple("Vsource.source.frequency=50"), {}, "50 Hz and the circuit is solved at 60 Hz"),
        (simple("Vsource.source.pu=0"), {}, r"vsource\.source has pu=0"),
        (simple("Vsource.source.basekv=0.48"), {}, r"basekv=0\.48"),
        (simple("Vsource.source.bus1=scr"), {}, 'no line or transformer is on "scr"'),
        (simple("Open Vsource.source 1"), {}, r"vsource\.source is open"),
        (simple("Open Line.r_mid 2"), {}, r"no load .* line\.r_mid is open"),
        (simple("Disable Transformer.r"), {}, r"no load .* transformer\.r is disabled"),
        (simple("Line.r_mid.bus1=typo"), {}, 'nothing leads from the source to "mid"'),
        (simple("MakePosSeq"), {}, "positive-sequence"),
        (simple("Open Load.end 1 2"), {}, "open terminal"),
        (simple("New RegControl.again transformer=r winding=2"), {}, "second RegControl"),
    ],
)
def test_bad_feeders_are_refused_before_any_step(tmp_path, text, sections, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, text, **sections)
    assert not list(tmp_path.rglob("run.json"))


def test_a_gap_in_a_shape_is_named_where_it_leaves_the_first_step_without_a_flow(tmp_path):
    text = simple("New LoadShape.s npts=3 interval=1 mult=[1 nan 1]", "Load.end.daily=s")
    hour = {"step": "1h", "start": "2025-01-01T00:00", "end": "2025-01-01T01:00"}
    assert study(tmp_path, text, time=hour, control={"method": "fixed"}).steps.status[0] == "ok"
    hour |= {"start": "2025-01-01T01:00", "end": "2025-01-01T02:00"}
    with pytest.raises(InputError, match=r"point 2 of loadshape\.s"):
        study(tmp_path, text, time=hour, control={"method": "fixed"})


def test_a_frequency_that_is_set_after_the_circuit_counts_as_on_a_second_compile(tmp_path):
    tidy = simple().replace("Frequency=60", "Frequency=50")
    late = simple("Set DefaultBaseFrequency=50").replace("Set DefaultBaseFrequency=60", "")
    results = study(tmp_path, late, control={"method": "fixed"})
    assert results.steps.import_kw[0] == pytest.approx(Judge(tidy).solve({"r": 0}), rel=1e-6)
    assert "compiled again" in warned(results)


@pytest.mark.parametrize(("normal", "state"), [("closed", "open"), ("open", "closed"), ("open", "open")])
@pytest.mark.parametrize("method", ["regcontrol", "mbopf"])
def test_a_switch_keeps_its_state_and_is_named_where_that_is_not_normal(tmp_path, normal, state, method):
    text = simple(f"New SwtControl.s switchedobj=line.mid_end normal={normal} state={state}")
    results = study(tmp_path, text, {"Load.*": [1, 1, 1]}, control={"method": method})
    assert (results.steps.load_kw > 2000).tolist() == [state == "closed"] * 3
    assert ("Normal state: line.mid_end" in warned(results)) == (normal != state)


def test_names_and_words_of_other_releases_are_understood(tmp_path):
    parts = [
        f"{PV} pctPmpp = 80\n~ kvarLimit=(30 2 /)",
        "New InvControl.i VV_RefReactivePower=VARMAX_VARS enabled=no",
        "New Relay.a monitoredobj=line.src_a action=closed",
        "New Recloser.b monitoredobj=line.mid_end\n~ state=Opened",
    ]
    write_files(tmp_path, {"master.dss": simple(*parts)})
    with open_feeder(tmp_path / "master.dss") as loaded:
        assert [read(loaded.dss, "pvsystem.p", key) for key in ("%pmpp", "kvarmax")] == ["80", "15"]
        assert read(loaded.dss, "invcontrol.i", "refreactivepower").lower() == "varmax"
        assert [read(loaded.dss, name, "state") for name in ("relay.a", "recloser.b")] == ["closed", "open"]


def test_a_second_source_at_another_frequency_is_named(tmp_path):
    text = simple("New Vsource.tie bus1=end basekv=12.47 frequency=50 mvasc3=1 mvasc1=1")
    assert "shorts its bus: vsource.tie" in warned(study(tmp_path, text, control={"method": "fixed"}))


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


LOAD = "New Load.extra bus1=end kv=12.47 kw=70"


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize(
    "lines",
    [
        "Redirect parts/Loads(2024).dss ! loads @ peak",
        "redirect file = 'PARTS\\loads(2024)' // the suffix is implied",
        "Red, [parts/loads(2024).dss]",
        "cd parts\nRedirect loads(2024).dss",
        'Set maxiter=20 DataPath="./PARTS/"\nRedirect loads(2024).dss',
        "var @name=parts/loads(2024)\nRedirect @name.dss",
        "var @name='parts/loads(2024).dss'\nRedirect @name",
        "Compile parts/empty.dss\nRedirect loads(2024).dss",
        "Redirect parts/leave.dss\nRedirect parts/loads(2024).dss",
    ],
)
def test_a_script_is_found_however_it_is_named(tmp_path, lines):
    parts = {"Parts/loads(2024).dss": LOAD + "\nSolve\nExport Voltages", "Parts/empty.dss": ""}
    write_files(tmp_path, {"master.dss": simple() + lines, "Parts/leave.dss": "cd ../Parts", **parts})
    before = set(tmp_path.rglob("*"))
    with open_feeder(tmp_path / "master.dss") as loaded:
        assert read(loaded.dss, "load.extra", "kw") == "70"
        assert "loads(2024).dss" in {path.name for path in loaded.files}
    assert set(tmp_path.rglob("*")) == before


def test_a_path_from_another_computer_is_read_from_beside_the_script_with_a_warning(tmp_path):
    master = simple() + 'Redirect "C:\\Users\\Ann\\My Feeder\\parts\\more.dss"'
    write_files(tmp_path, {"master.dss": master, "parts/more.dss": LOAD, "more.dss": "Nonsense"})
    with pytest.warns(StudyWarning, match="in its place"), open_feeder(tmp_path / "master.dss") as loaded:
        assert read(loaded.dss, "load.extra", "kw") == "70"


@pytest.mark.parametrize(
    ("given", "content"),
    [
        ("mult=(file=data\\shape.csv)", b"0.25\n0.75\n"),
        ("mult=[File='data/shape.csv']", "0.25\r\n0.75\r\n".encode("utf-8-sig")),
        ('mult="file=data/shape.csv, col=2, header=yes"', "h,pu\n1,0.25\n2,0.75\n".encode("utf-16")),
        ("\n~ csv=data/shape.csv", "0.25\n0.75\n".encode("utf-8-sig")),
        ("\nLoadShape.s.pqcsvfile=(data/shape.csv)", b"0.25,1\n0.75,1\n"),
        ("sngfile=data/shape.csv", struct.pack("<2f", 0.25, 0.75)),
        ("mult=(dblfile=data/shape.csv) action=sngsave", struct.pack("<2d", 0.25, 0.75)),
        ("\nvar @f=data/shape.csv\nEdit LoadShape.s mult=(file=@f)", b"0.25\n0.75\n"),
    ],
)
def test_a_data_file_is_read_in_any_letter_case_and_encoding(tmp_path, given, content):
    folder = tmp_path / "Ann's (new) Fëeder"
    master = simple(f"New LoadShape.s npts=2 interval=1 {given}")
    write_files(folder, {"master.dss": master, "Data/Shape.CSV": content})
    before = set(folder.rglob("*"))
    with open_feeder(folder / "master.dss") as loaded:
        loaded.dss.LoadShape.Name("s")
        assert list(loaded.dss.LoadShape.PMult()) == [0.25, 0.75]
        assert folder / "Data/Shape.CSV" in loaded.files
    assert set(folder.rglob("*")) == before


@pytest.mark.parametrize("command", ["Buscoords xy.csv", "BusCoords file=XY.csv"])
def test_bus_coordinates_and_uuids_are_kept(tmp_path, command):
    uuid = "{1B4E28BA-2FA1-41D2-883F-0016D3CCA427}"
    files = {"Xy.CSV": "end,3,4\n".encode("utf-8-sig"), "IDs.dat": f"Line.src_a {uuid}\n"}
    write_files(tmp_path, {"master.dss": simple(command, "Uuids file=ids.dat"), **files})
    with open_feeder(tmp_path / "master.dss") as loaded:
        read_feeder(loaded.dss)
        loaded.dss.Circuit.SetActiveBus("end")
        assert (loaded.dss.Bus.X(), loaded.dss.Bus.Y()) == (3, 4)
        loaded.dss.Circuit.SetActiveElement("line.src_a")
        assert loaded.dss.CktElement.GUID() == uuid


def test_a_missing_file_of_coordinates_is_only_a_warning(tmp_path):
    results = study(tmp_path, simple("Buscoords lost.csv"), control={"method": "fixed"})
    assert "there is no file lost.csv" in warned(results)


def test_traces_and_logs_are_written_nowhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = [
        "RegControl.r.debugtrace=yes",
        "New Generator.g bus1=end kv=12.47 kw=10 debug=y",
        "New EnergyMeter.m element=line.src_a",
        "New Monitor.m element=line.src_a",
    ]
    ending = "Set DataPath=results demand=true trace=yes log=yes\nSolve\nEnergyMeter.m.action=save\nEstimate"
    write_files(tmp_path, {"master.dss": simple(*parts) + ending})
    with pytest.warns(StudyWarning, match="no folder results"), open_feeder(Path("master.dss")) as loaded:
        loaded.dss("Solve mode=daily number=2")
    assert [path.name for path in tmp_path.iterdir()] == ["master.dss"]


def test_fuses_with_an_action_and_a_new_engine_leave_the_process_alive_and_in_its_directory(tmp_path):
    fuses = [
        "New Fuse.a monitoredobj=line.src_a ratedcurrent=900 action=close",
        "New Fuse.b monitoredobj=line.r_mid ratedcurrent=900\n~ act=o\nBatchEdit Fuse..* Action=Close",
        "New object=Fuse.c monitoredobj=line.mid_end action=c\nFuse.c.action=open",
    ]
    write_files(tmp_path, {"master.dss": simple(*fuses)})
    program = """
import os, pathlib, sys
from dss_svr_plugin.opendss.compiling.loading import open_feeder
os.chdir(sys.argv[1])
with open_feeder(pathlib.Path("master.dss")) as loaded:
    print([line.Name() for line in loaded.dss.Lines if loaded.dss.CktElement.IsOpen(1, 0)])
print(os.path.samefile(".", sys.argv[1]))
"""
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["['mid_end']", "True"]


def test_a_second_definition_edits_the_first_with_a_warning(tmp_path):
    write_files(tmp_path, {"master.dss": simple(LOAD, "New Load.extra kw=80")})
    with (
        pytest.warns(StudyWarning, match="twice.*Load.extra"),
        open_feeder(tmp_path / "master.dss") as loaded,
    ):
        assert [read(loaded.dss, "load.extra", key) for key in ("bus1", "kw")] == ["end", "80"]


def test_a_script_that_solves_a_long_series_is_named(tmp_path):
    write_files(tmp_path, {"master.dss": simple() + "Solve mode=yearly stepsize=1h number=1500"})
    with pytest.warns(StudyWarning, match="1,500 steps"), open_feeder(tmp_path / "master.dss") as loaded:
        assert loaded.dss.Solution.Hour() == 1500
