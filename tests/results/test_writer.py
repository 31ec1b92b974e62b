import json
import math
import random
import shutil
import subprocess
import sys
import time
from hashlib import sha256
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from synthetic_runs import NAMES, SCENARIO, record, taps_at, times, write, writer

from dss_svr_plugin import InputError, Results
from dss_svr_plugin.record import Names, Status

TABLES = ("steps", "taps", "tap_operations", "voltages", "dispatch", "capacitors", "residuals")


def plain(out, table):
    return pd.read_parquet(out / f"{table}.parquet")


def assert_same_tables(out, reference):
    for table in TABLES:
        pd.testing.assert_frame_equal(plain(out, table), plain(reference, table))
        pd.testing.assert_frame_equal(getattr(Results.open(out), table), plain(reference, table))


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True, **options
    )


def test_every_value_reads_back_with_plain_pandas(tmp_path):
    write(tmp_path, 7)
    steps = plain(tmp_path, "steps")
    assert list(steps.step) == list(range(7))
    assert list(steps.time) == list(times(7))
    assert list(steps.import_kw) == [1000 + k for k in range(7)]
    assert set(steps.status) == {"ok"}
    voltages = plain(tmp_path, "voltages").pivot(index="step", columns="node", values="v_pu")
    assert list(voltages.columns) == list(NAMES.nodes)
    assert np.array_equal(voltages, [record(k).v_pu for k in range(7)])
    taps = plain(tmp_path, "taps").pivot(index="step", columns="regulator", values="tap")
    assert taps.to_numpy().tolist() == [taps_at(k) for k in range(7)]
    assert list(plain(tmp_path, "dispatch").iloc[3]) == [3, times(7)[3], "pvsystem.roof", 108, 100, -20]
    assert list(plain(tmp_path, "capacitors").steps_closed) == [0, 1, 0, 1, 0, 1, 0]
    assert not isinstance(plain(tmp_path, "voltages").node.dtype, pd.CategoricalDtype)


def test_a_move_is_one_row_and_the_first_step_is_none(tmp_path):
    positions = [[5, -2], [5, -2], [8, -2], [7, 0]]
    write(tmp_path, 4, lambda k: record(k, tap=np.array(positions[k])))
    moves = plain(tmp_path, "tap_operations").drop(columns="time")
    assert moves.to_numpy().tolist() == [[2, "reg1", 5, 8], [3, "reg1", 8, 7], [3, "reg2", -2, 0]]
    assert Results.open(tmp_path).summary()["tap_operations"] == 6


def test_nan_is_null_and_proposed_tap_stays_an_integer(tmp_path):
    write(tmp_path, 2, lambda k: record(k, bound_kw=math.nan, proposed_tap=np.array([math.nan, -4])))
    assert pq.read_table(tmp_path / "steps.parquet")["bound_kw"].null_count == 2
    for taps in (plain(tmp_path, "taps"), Results.open(tmp_path).taps):
        assert taps.proposed_tap.dtype == "Int64"
        assert list(taps.proposed_tap.fillna(99)) == [99, -4, 99, -4]


def test_tables_exist_before_the_first_step_and_without_elements(tmp_path):
    with writer(tmp_path, 1) as log:
        for table in TABLES:
            assert list(plain(tmp_path, table).columns[:2]) == ["step", "time"]
        assert Results.open(tmp_path).summary()["v_min_pu"] is None
        log.append(record(0, Names(("a.1",), (), (), ())))
        log.finish()
    assert [len(plain(tmp_path, table)) for table in TABLES] == [1, 0, 0, 1, 0, 0, 0]


def test_times_keep_their_zone_across_a_clock_change(tmp_path):
    write(tmp_path, 20, timezone="Europe/Zurich")
    logged = plain(tmp_path, "steps").time
    assert list(logged) == list(times(20, "Europe/Zurich"))
    assert str(logged.dt.tz) == "Europe/Zurich"


def test_names_may_change_between_steps(tmp_path):
    fewer = Names(("650.2",), ("reg2",), (), ())
    write(tmp_path, 3, lambda k: record(k, fewer, tap=np.array([4])) if k == 1 else record(k))
    assert list(plain(tmp_path, "voltages").node) == [*NAMES.nodes, "650.2", *NAMES.nodes]
    assert list(plain(tmp_path, "voltages").step) == [0, 0, 0, 1, 2, 2, 2]
    moves = plain(tmp_path, "tap_operations").drop(columns="time")
    assert moves.to_numpy().tolist() == [[1, "reg2", 0, 4], [2, "reg2", 4, 0]]


def test_the_caller_may_reuse_its_arrays(tmp_path):
    tap = np.zeros(2, dtype=np.int64)
    with writer(tmp_path, 2) as log:
        log.append(record(0, tap=tap))
        tap += 1
        log.append(record(1, tap=tap))
    assert list(plain(tmp_path, "taps").tap) == [0, 0, 1, 1]


def test_a_large_feeder_is_written_as_it_goes(tmp_path):
    names = Names(tuple(f"n{i}.1" for i in range(8500)), (), (), ())
    with writer(tmp_path, 60) as log:
        for step in range(60):
            log.append(record(step, names))
        assert len(Results.open(tmp_path).steps) > 0


def test_summary_and_metadata(tmp_path):
    feeder = tmp_path / "Master.dss"
    feeder.write_bytes(b"new circuit.a")
    faulty = {"violations": 2, "status": Status.VIOLATION, "bound_kw": math.nan, "gap_pct": math.nan}
    out = write(
        tmp_path / "run", 4, lambda k: record(k, **faulty if k == 3 else {}), inputs=[feeder], warnings=["é"]
    )
    metadata = json.loads((out / "run.json").read_text())
    assert (metadata["format_version"], metadata["complete"], metadata["warnings"]) == (1, True, ["é"])
    assert (metadata["scenario"], metadata["planned_steps"], metadata["step_seconds"]) == (SCENARIO, 4, 900)
    assert list(metadata["inputs"].values()) == [sha256(b"new circuit.a").hexdigest()]
    assert metadata["versions"]["pandas"] == pd.__version__
    summary = json.loads(json.dumps(Results.open(out).summary()))
    assert (summary["import_kwh"], summary["losses_kwh"], summary["curtailed_kwh"]) == (1001.5, 40, 8)
    assert (summary["violating_steps"], summary["bounded_steps"], summary["max_gap_pct"]) == (1, 3, 0.5)
    assert summary["statuses"] == {"ok": 3, "violation": 1}


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_run_keeps_its_steps_and_resumes(tmp_path, failure):
    out = tmp_path / "run"
    with pytest.raises(failure), writer(out, 12) as log:
        for step in range(6):  # both regulators move at step 6
            log.append(record(step), checkpoint={"file": np.array([step, 2.5]), "a/b": np.array("x")})
        raise failure
    assert (len(Results.open(out).steps), Results.open(out).complete) == (6, False)
    with writer(out, 12, resume=True) as log:
        assert log.next_step == 6
        assert {key: value.tolist() for key, value in log.checkpoint.items()} == {
            "file": [5, 2.5],
            "a/b": "x",
        }
    write(out, 12, resume=True)
    assert Results.open(out).complete
    assert_same_tables(out, write(tmp_path / "whole", 12))


def test_parts_that_a_kill_left_uncommitted_do_not_count(tmp_path):
    out = write(tmp_path / "run", 12, stop=4)
    later = write(shutil.copytree(out, tmp_path / "later"), 12, stop=9, resume=True)
    shutil.copytree(later, out, dirs_exist_ok=True, ignore=shutil.ignore_patterns("steps.parquet"))
    assert Results.open(out).voltages.step.max() == 3
    write(out, 12, resume=True)
    assert_same_tables(out, write(tmp_path / "whole", 12))


KILLED = 1 if sys.platform == "win32" else -9
KILLABLE = """
import sys, synthetic_runs as runs
print("ready", flush=True)
while True:  # a part every seven steps, so most kills land inside a write
    with runs.writer(sys.argv[1], 100_000, resume=True) as log:
        assert log.next_step == 0 or log.checkpoint["after"] == log.next_step - 1
        for step in range(log.next_step, log.next_step + 7):
            log.append(runs.record(step), {"after": runs.np.array(step)})
    print("wrote", flush=True)
"""


def test_a_run_killed_at_random_moments_loses_and_doubles_nothing(tmp_path):
    out, chance, kept = tmp_path / "run", random.Random(1), 0
    for _ in range(4):
        with python(KILLABLE, out) as process:
            assert [process.stdout.readline(), process.stdout.readline()] == ["ready\n", "wrote\n"]
            time.sleep(chance.uniform(0, 0.1))
            assert process.poll() is None
            process.kill()
        assert process.returncode == KILLED
        results = Results.open(out)
        assert list(results.steps.step) == list(range(len(results.steps)))
        assert len(results.voltages) == 3 * len(results.steps)
        rows = plain(out, "voltages")
        pd.testing.assert_frame_equal(rows[rows.step < len(results.steps)], results.voltages)
        assert len(results.steps) > kept
        kept = len(results.steps)
    write(out, 100_000, resume=True, stop=kept + 9)
    assert_same_tables(out, write(tmp_path / "whole", 100_000, stop=kept + 9))
    moved = np.abs([np.subtract(b, a) for a, b in pairwise(map(taps_at, range(kept + 9)))]).sum()
    assert Results.open(out).summary()["tap_operations"] == moved


NO_ROOM = """
import resource, sys, synthetic_runs as runs
from dss_svr_plugin import terminal
resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))
with terminal.guarded():
    runs.write(sys.argv[1], 3000, resume=True)
"""


def test_a_disk_that_takes_no_more_keeps_the_finished_steps(tmp_path):
    pytest.importorskip("resource", reason="Windows has no limit on file size to stand in for a full disk")
    out = write(tmp_path / "run", 3000, stop=5)
    with python(NO_ROOM, out, stderr=subprocess.PIPE) as process:
        message = process.communicate()[1]
    assert process.returncode == 1
    assert "finished steps are kept" in message and "--resume" in message and "Traceback" not in message
    assert {plain(out, table).step.max() for table in TABLES[:-1]} == {4}
    write(out, 3000, resume=True)
    assert_same_tables(out, write(tmp_path / "whole", 3000))


def test_a_second_process_is_kept_out_until_the_first_dies(tmp_path):
    holder = "import sys, synthetic_runs as r\nwith r.writer(sys.argv[1], 3): print(flush=True); input()"
    with python(holder, tmp_path, stdin=subprocess.PIPE) as process:
        assert process.stdout.readline() == "\n"
        with pytest.raises(InputError, match="another process"):
            write(tmp_path, 3, overwrite=True)
        process.kill()
    assert Results.open(write(tmp_path, 3, resume=True)).complete


def test_resume_starts_a_missing_run_and_leaves_a_complete_one_alone(tmp_path):
    out = write(tmp_path / "new" / "run", 3, resume=True, warnings=["kept"])
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    write(out, 3, resume=True)
    assert {path: path.read_bytes() for path in out.rglob("*") if path.is_file()} == before


def test_warnings_from_before_a_stop_are_kept(tmp_path):
    assert Results.open(write(tmp_path, 4, stop=2, warnings=["early"])).metadata["warnings"] == ["early"]
    write(tmp_path, 4, resume=True, warnings=["late"])
    assert Results.open(tmp_path).metadata["warnings"] == ["early", "late"]


def project(folder):
    (folder / "load.parquet").mkdir(parents=True, exist_ok=True)
    inputs = [folder / "Master.dss", folder / "load.parquet" / "0.parquet"]
    for path in inputs:
        path.write_text(path.name)
    scenario = {"feeder": {"master": str(inputs[0])}, "profiles": [{"file": str(inputs[1].parent)}]}
    return {"scenario": SCENARIO | scenario, "inputs": inputs}


def test_resume_names_what_changed(tmp_path):
    study = project(tmp_path)
    out = write(tmp_path / "run", 4, stop=2, **study)
    other = study | {"scenario": study["scenario"] | {"control": {"method": "fixed"}}}
    with pytest.raises(InputError, match=r"control\.method \(was mbopf, now fixed\)"):
        write(out, 4, resume=True, **other)
    with pytest.raises(InputError, match="time span"):
        write(out, 5, resume=True, **study)
    study["inputs"][0].write_text("edited")
    with pytest.raises(InputError, match=r"the file Master\.dss"):
        write(out, 4, resume=True, **study)
    assert len(Results.open(out).steps) == 2


def test_a_key_that_the_stored_run_lacks_counts_as_its_default(tmp_path):
    out = write(tmp_path, 4, stop=2, scenario={"control": {}, "dg": [{"elements": "*"}]})
    with pytest.raises(InputError, match=r"dg\.0\.curtail \(was True, now False\)"):
        write(out, 4, resume=True, scenario={"dg": [{"elements": "*", "curtail": False}]})
    spelled_out = {"control": {"method": "mbopf"}, "dg": [{"elements": "*", "curtail": True}]}
    assert Results.open(write(out, 4, resume=True, scenario=spelled_out)).complete


def test_a_run_without_the_newer_column_and_table_opens_and_resumes(tmp_path):
    out = write(tmp_path, 4, stop=2, timezone="UTC")
    shutil.rmtree(out / "residuals.parquet")
    for part in (out / "steps.parquet").iterdir():
        pq.write_table(pq.read_table(part).drop_columns("import_kvar"), part)
    old = Results.open(out)
    assert list(old.steps.import_kvar.isna()) == [True, True]
    write(out, 4, lambda k: record(k, import_kvar=7.0), resume=True, timezone="UTC")
    assert list(plain(out, "steps").import_kvar.fillna(0)) == [0, 0, 7, 7]
    pd.testing.assert_frame_equal(plain(out, "residuals"), old.residuals)


def test_a_checkpoint_function_is_called_only_for_the_step_that_ends_a_part(tmp_path):
    called = []
    with pytest.raises(KeyboardInterrupt), writer(tmp_path, 9) as log:
        for step in range(3):
            log.append(record(step), lambda step=step: called.append(step) or {"after": np.array(step)})
        raise KeyboardInterrupt
    with writer(tmp_path, 9, resume=True) as log:
        assert (called, log.checkpoint["after"]) == ([2], 2)


def test_files_that_a_scanner_holds_for_a_moment_are_waited_for(tmp_path, monkeypatch):
    out, refused = write(tmp_path / "run", 6, stop=4), []

    def refusing_every_other_call(action):
        def act(path, *arguments, **options):
            if path.name != ".dss-svr.lock" and refused.count(key := (action.__name__, path)) % 2 == 0:
                refused.append(key)
                raise PermissionError(13, "being used by another process")
            refused.append((action.__name__, path))
            return action(path, *arguments, **options)

        return act

    with monkeypatch.context() as windows:
        for name in ("unlink", "replace"):
            windows.setattr(Path, name, refusing_every_other_call(getattr(Path, name)))
        write(out, 3, overwrite=True)
    assert {action for action, _ in refused} == {"unlink", "replace"}
    assert_same_tables(out, write(tmp_path / "whole", 3))


def test_a_moved_project_resumes(tmp_path):
    write(tmp_path / "here" / "run", 4, stop=2, **project(tmp_path / "here"))
    there = (tmp_path / "here").rename(tmp_path / "there [2]")
    assert Results.open(write(there / "run", 4, resume=True, **project(there))).complete


def test_overwrite_is_needed_and_removes_only_the_run(tmp_path):
    out = write(tmp_path / "run", 9, timezone="UTC", stop=8)
    (out / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"--resume.*--overwrite"):
        write(out, 3)
    with pytest.raises(InputError, match="choose one"):
        write(out, 3, resume=True, overwrite=True)
    write(out, 3, overwrite=True)
    assert (out / "notes.txt").read_text() == "mine"
    assert_same_tables(out, write(tmp_path / "whole", 3))


def test_open_results_never_show_the_run_that_replaced_theirs(tmp_path):
    first = Results.open(write(tmp_path, 3))
    write(tmp_path, 3, overwrite=True)
    with pytest.raises(InputError, match="overwritten"):
        _ = first.steps


@pytest.mark.parametrize("name", ["run.json", "steps.parquet", "taps.parquet/theirs.parquet"])
def test_someone_elses_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="did not write"):
        write(tmp_path, 1, overwrite=True)
    assert (tmp_path / name).read_text() == "{}"


def test_unusable_folders_are_refused_in_plain_words(tmp_path):
    with pytest.raises(InputError, match=r"has no run\.json"):
        Results.open(tmp_path)
    out = write(tmp_path / "run", 4, stop=2)
    with pytest.raises(InputError, match="takes a folder"):
        write(out / "run.json", 1)
    next(out.glob(".checkpoint-*")).unlink()
    with pytest.raises(InputError, match="cannot be resumed"):
        write(out, 4, resume=True)
    max((out / "voltages.parquet").iterdir()).write_bytes(b"torn")
    with pytest.raises(InputError, match="damaged"):
        _ = Results.open(out).voltages
    (out / "run.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match=r"format version 2.*upgrade"):
        Results.open(out)
