import shutil

import pandas as pd
import pytest
from command_line import dss_svr
from dask_cluster import two_workers

from dss_svr_plugin import InputError, Results, Scenario, run
from dss_svr_plugin.example import write_example
from dss_svr_plugin.studies.batch import run_batch

OVERRIDE = "control.method=regcontrol"


@pytest.fixture
def folder(tmp_path):
    """Four copies of the example scenario: a.toml to d.toml."""
    scenario = write_example(tmp_path / "demo")
    for name in "abcd":
        shutil.copy(scenario, scenario.with_stem(name))
    return scenario.parent


def batch(folder, names, *options, status=0):
    scenarios = [f"{name}.toml" for name in names]
    return dss_svr(
        "batch", *scenarios, "--out", "runs", "--set", OVERRIDE, *options, cwd=folder, status=status
    )


def interrupt_at_step_40(done, total):
    if done >= 40:
        raise KeyboardInterrupt


def test_a_batch_does_only_what_is_left(folder):
    study, runs = Scenario.load(folder / "a.toml", [OVERRIDE]), folder / "runs"
    whole = run(study, runs / "a")
    written_ns = (runs / "a" / "run.json").stat().st_mtime_ns
    with pytest.raises(KeyboardInterrupt):
        run(study, runs / "b", progress=interrupt_at_step_40)
    run(study.with_overrides(["control.method=fixed"]), runs / "d")

    done = batch(folder, ["missing", *"abcd"], "--workers", "2", status=2)
    for line in ("a: skipped", "b: resumed", "c: finished", "3 of 5 runs are complete"):
        assert line in done.stdout
    assert "error: missing: " in done.stderr
    assert "control.method (was fixed, now regcontrol)" in done.stderr
    assert (runs / "a" / "run.json").stat().st_mtime_ns == written_ns
    for name in "bc":
        pd.testing.assert_frame_equal(Results.open(runs / name).taps, whole.taps)

    assert "d: finished" in batch(folder, "d", "--overwrite").stdout
    pd.testing.assert_frame_equal(Results.open(runs / "d").taps, whole.taps)


def test_a_batch_on_dask_gives_the_same_runs(folder, tmp_path):
    with two_workers(tmp_path) as address:  # working elsewhere, so relative paths must be resolved
        assert "2 of 2 runs are complete" in batch(folder, "ab", "--scheduler", address).stdout
    direct = run(Scenario.load(folder / "a.toml", [OVERRIDE]), tmp_path / "direct")
    for name in "ab":
        pd.testing.assert_frame_equal(Results.open(folder / "runs" / name).voltages, direct.voltages)


def test_scenarios_that_would_share_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="would both be written"):
        run_batch(["june/day.toml", "july/Day.toml"], tmp_path / "runs")
    assert not (tmp_path / "runs").exists()
