"""A crash in the engine ends in a message, and the command's two processes act as one."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pandas as pd
import pool_jobs
import psutil
import pytest
from command_line import COMMAND, dss_svr
from studying import run_until

from dss_svr_plugin import Results, Scenario
from dss_svr_plugin.studies.pool import Pool
from dss_svr_plugin.studies.tuning.folder import TuneFolder
from dss_svr_plugin.studies.tuning.jobs import Job, Jobs

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send a signal to one process")

FEEDER = """Clear
New Circuit.small basekv=12.47 bus1=head
Redirect library.dss
New Loadshape.day npts=4 sinterval=35 mult=[0.4 0.8 1.0 0.6]
New Line.a bus1=head bus2=farm r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=2 units=km
New Load.farm bus1=farm kv=12.47 kw=300 pf=0.95 daily=day
Set VoltageBases=[12.47]
CalcVoltageBases
"""
LIBRARY = """New WireData.al gmrac=0.3 gmrunits=cm diam=1.0 radunits=cm rac=0.5 runits=km normamps=200
New LineSpacing.vee nconds=3 nphases=2 units=m x=[-0.5 0.5 0] h=[9 9 8]
New LineGeometry.spare nconds=3 nphases=2 spacing=vee wires=[{}] reduce=yes
"""
LONG = '[time]\nstart = "2025-01-01"\nend = "2025-01-08"\nstep = "1s"\n'


def scenario(folder, wires=3, more=""):
    folder.mkdir(exist_ok=True)
    (folder / "feeder.dss").write_text(FEEDER)
    (folder / "library.dss").write_text(LIBRARY.format("al " * wires))
    file = folder / f"{folder.name}.toml"
    file.write_text(f'[feeder]\nmaster = "feeder.dss"\n[control]\nmethod = "fixed"\n{more}')
    return file


@posix  # on Windows the engine may catch the fault itself, and word it otherwise
@pytest.mark.parametrize("command", [["run"], ["hosting-capacity", "--bus", "farm"]])
def test_the_line_that_kills_the_engine_is_named(tmp_path, command):
    (temporary := tmp_path / "temporary").mkdir()
    bad = scenario(tmp_path / "bad", wires=4)
    done = dss_svr(*command, bad, "--out", tmp_path / "out", status=2, TMPDIR=str(temporary))
    assert done.stderr.startswith(f"error: {bad.with_name('library.dss')}, line 3: OpenDSS crashed")
    assert not list(temporary.glob("dss-svr-*"))


@posix
def test_a_batch_names_the_line_and_goes_on(tmp_path):
    files = scenario(tmp_path / "bad", wires=4), scenario(tmp_path / "good")
    done = dss_svr("batch", *files, "--out", tmp_path / "out", "--workers", 1, status=2)
    assert re.search(r"error: bad: .*library.dss, line 3: OpenDSS crashed", done.stderr)
    assert Results.open(tmp_path / "out/good").steps.load_kw.tolist() == pytest.approx([300], abs=0.1)


def test_a_tuning_finishes_and_keeps_its_other_jobs(tmp_path):
    folder = TuneFolder(tmp_path)
    jobs = {str(what): Job(pool_jobs.Count, pool_jobs.count, (what,)) for what in ("crash", 3)}
    with Pool(workers=1) as pool, pytest.raises(ChildProcessError, match=r"^crash: .*exit status 7"):
        Jobs(pool, folder).run(jobs)
    assert folder.recall("3", pool_jobs.Count).value == 4


@contextmanager
def under_way(command, file, out, run_folder):
    """The command's process and the one that runs the study, shortly after a part is written."""
    arguments = [*COMMAND, command, file, "--out", out]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            while len(list(run_folder.glob("steps.parquet/part-*"))) < 2:
                assert process.poll() is None
                time.sleep(0.02)
            time.sleep(0.2)
            yield process, psutil.Process(process.pid).children()[0]
        finally:
            process.kill()


@posix
@pytest.mark.parametrize(("command", "inner"), [("run", ""), ("batch", "long")])
def test_a_crash_in_a_step_names_it_and_keeps_every_step_before(tmp_path, command, inner):
    file, out = scenario(tmp_path / "long", more=LONG), tmp_path / "out" / inner
    with under_way(command, file, tmp_path / "out", out) as (process, child):
        child.send_signal(signal.SIGSEGV)
        said = process.communicate()[1]
    assert process.returncode == 1
    step = int(re.search(r"crashed at step (\d+) \(signal 11", said)[1])
    assert f"The {step:,} finished steps" in said and "Traceback" not in said
    assert Results.open(out).steps.step.tolist() == list(range(step))
    run_until(Scenario.load(file), out, step + 5, resume=True)
    import_kw = Results.open(out).steps.import_kw
    # The load's shape repeats every 140 steps, so the steps that were solved again must repeat it too.
    pd.testing.assert_series_equal(import_kw[140:], import_kw.shift(140)[140:], rtol=1e-4)


@posix
def test_ctrl_c_reaches_both_processes_and_counts_once(tmp_path):
    out = tmp_path / "out"
    with under_way("run", scenario(tmp_path / "long", more=LONG), out, out) as (process, _):
        written = len(Results.open(out).steps)
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == 1
    assert said.count("Interrupted.") == 1 and "Traceback" not in said
    assert len(Results.open(out).steps) > written


@posix
@pytest.mark.parametrize("killed", ["parent", "child"])
def test_a_kill_of_either_process_ends_both(tmp_path, killed):
    out = tmp_path / "out"
    with under_way("run", scenario(tmp_path / "long", more=LONG), out, out) as (process, child):
        (process if killed == "parent" else child).kill()
        said = process.communicate(timeout=50)[1]  # the pipe closes only when both are gone
    assert process.returncode == -signal.SIGKILL
    assert ("out of memory?" in said) == (killed == "child")
