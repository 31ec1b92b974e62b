import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pool_jobs
import pytest
from dask_cluster import two_workers

from dss_svr_plugin import InputError
from dss_svr_plugin.activity import listening
from dss_svr_plugin.studies.pool import Pool, run_jobs

WITH_JOBS = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}


@pytest.fixture(scope="module", params=["local", "dask"])
def where(request, tmp_path_factory):
    if request.param == "local":
        yield {"workers": 2}
    else:
        with two_workers(tmp_path_factory.mktemp("dask")) as address:
            yield {"scheduler": address}


def wait_for(path):
    for _ in range(600):
        if path.exists():
            return
        time.sleep(0.05)
    pytest.fail(f"{path.name} never appeared")


def test_a_failed_or_crashed_job_fails_alone(where):
    jobs = {str(what): (what,) for what in ("crash", 3, 0, "refuse", "unpicklable", "warn", 4)}
    jobs["crash again"] = ("crash",)
    ended = []
    outcomes = run_jobs(pool_jobs.act, jobs, on_done=lambda name, _: ended.append(name), **where)
    assert list(outcomes) == list(jobs)
    assert sorted(ended) == sorted(jobs)
    assert {name: o.value for name, o in outcomes.items() if not o.error} == {"3": 4, "warn": "warn", "4": 3}
    assert outcomes["crash"].error == "the process running it died (exit status 7)"
    assert outcomes["0"].error.startswith("ZeroDivisionError") and "in act" in outcomes["0"].traceback
    assert [(name, o.error) for name, o in outcomes.items() if o.bad_input] == [("refuse", "no such bus")]
    assert outcomes["warn"].warnings == ("gap filled",)


def test_two_jobs_run_at_once_in_two_processes(where, tmp_path):
    outcomes = run_jobs(pool_jobs.meet, {"a": (tmp_path, "a", "b"), "b": (tmp_path, "b", "a")}, **where)
    assert [outcome.error for outcome in outcomes.values()] == [None, None]
    assert len({os.getpid(), outcomes["a"].value, outcomes["b"].value}) == 3


def test_a_job_gets_one_blas_thread(where):
    assert run_jobs(pool_jobs.blas_threads, {"a": ()}, **where)["a"].value <= {1}


def test_the_shared_argument_reaches_every_job_also_after_a_crash(where):
    with Pool(**({"workers": 1} if "workers" in where else where)) as pool:
        outcomes = pool.run(pool_jobs.add, {"a": (3,), "b": ("crash",), "c": (4,)}, shared=100)
        assert [outcome.value for outcome in outcomes.values()] == [104, None, 103]
        assert pool.run(pool_jobs.add, {"a": (3,)}, shared=0)["a"].value == 4


def test_one_process_serves_many_jobs_and_calls():
    with Pool(workers=1) as pool:
        calls = [pool.run(os.getpid, dict.fromkeys("abc", ())) for _ in range(2)]
        assert len({outcome.value for call in calls for outcome in call.values()}) == 1
        assert pool.run(os.getpid, {}) == {}


def test_what_a_job_is_busy_with_reaches_the_progress_bar(tmp_path):
    with listening(lambda activity: (tmp_path / "heard").write_text(activity)):
        outcome = run_jobs(pool_jobs.announce_until_heard, {"a": (tmp_path,)}, workers=1)["a"]
    assert outcome.error is None
    assert (tmp_path / "heard").read_text() == "a: counting"


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "from dss_svr_plugin.studies.pool import run_jobs\n"
        "print([o.value for o in run_jobs(pow, {'a': (2, 3), 'b': (3, 2)}, workers=2).values()])"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[8, 9]\n", "")


@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_jobs_save_and_stop_with_their_parent(tmp_path, how):
    if how == "ctrl-c" and sys.platform == "win32":
        pytest.skip("Windows cannot send Ctrl-C to one process")
    code = (
        "import signal, sys, pool_jobs; from dss_svr_plugin.studies.pool import run_jobs\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "run_jobs(pool_jobs.work_until_interrupted, dict.fromkeys('abc', sys.argv[1:]), workers=1)"
    )
    command = [sys.executable, "-c", code, tmp_path]
    with subprocess.Popen(command, env=WITH_JOBS, stderr=subprocess.DEVNULL) as parent:
        wait_for(tmp_path / "started")
        parent.kill() if how == "kill" else parent.send_signal(signal.SIGINT)
        parent.wait(timeout=50)
    wait_for(tmp_path / "saved")


def test_contradictory_options_are_refused():
    with pytest.raises(InputError, match="choose one"):
        run_jobs(pow, {}, workers=2, scheduler="tcp://127.0.0.1:8786")
    with pytest.raises(InputError, match="1 or more"):
        run_jobs(pow, {}, workers=0)


def test_a_scheduler_that_does_not_answer_is_bad_input():
    dask = pytest.importorskip("dask", reason="the dask extra is not installed")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            run_jobs(pow, {"a": (1, 1)}, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
