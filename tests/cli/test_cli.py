import re
import signal
import subprocess
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
from command_line import COMMAND, dss_svr
from synthetic_runs import record, write

from dss_svr_plugin import Results, terminal
from dss_svr_plugin.activity import announce
from dss_svr_plugin.errors import warn

REGCONTROL = ("--set", "control.method=regcontrol")


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli") / "my [red] demo"
    assert str(folder / "scenario.toml") in dss_svr("init", folder).stdout
    return folder / "scenario.toml"


def test_help_lists_the_commands_and_loads_nothing_heavy():
    done = dss_svr("--help", PYTHONPROFILEIMPORTTIME="1")
    assert all(f"  {command} " in done.stdout for command in ("init", "inspect", "run", "report", "batch"))
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.M))
    assert imported & {"typer", "numpy", "pandas", "pydantic", "cvxpy", "opendssdirect", "plotly"} == {
        "typer"
    }


def test_version():
    assert dss_svr("--version").stdout.split() == ["dss-svr", version("dss-svr-plugin")]


def test_inspect_takes_overrides(scenario):
    assert "0.937" in dss_svr("inspect", scenario, "--set", "limits.v_min=0.937").stdout


def test_run_and_report(scenario, tmp_path):
    done = dss_svr("run", scenario, "--out", "day", *REGCONTROL, cwd=tmp_path)
    steps = pd.read_parquet(tmp_path / "day" / "steps.parquet")
    assert re.search(rf"Import \(kWh\) +{steps.import_kw.sum() / 4:,.1f}", done.stdout)
    for status, count in steps.status.value_counts().items():
        assert re.search(rf"Status {status} +{count}\b", done.stdout)
    warned = Results.open(tmp_path / "day").metadata["warnings"]
    assert done.stderr.splitlines() == [f"warning: {message}" for message in warned]

    assert "--overwrite" in dss_svr("run", scenario, "--out", "day", cwd=tmp_path, status=2).stderr
    dss_svr("run", scenario, "--out", "day", "--overwrite", "--set", "control.method=fixed", cwd=tmp_path)
    assert re.search(r"Method +fixed", dss_svr("report", "day", "--out", "a/day.html", cwd=tmp_path).stdout)
    assert "Tap positions" in (tmp_path / "a" / "day.html").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send a signal to one process")
def test_an_interrupted_run_says_how_to_resume_and_does(scenario, tmp_path):
    out = tmp_path / "run"
    arguments = ["run", scenario, "--out", out, *REGCONTROL, "--set", "time.step=1s", "--resume"]
    kept, created = 0, set()
    for _ in range(2):
        parts = len(list(out.glob("steps.parquet/part-*"))) or 1
        with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as process:
            while process.poll() is None and len(list(out.glob("steps.parquet/part-*"))) <= parts:
                time.sleep(0.02)
            process.send_signal(signal.SIGTERM)
            message = process.communicate()[1]
        assert process.returncode == 1
        assert "--resume" in message and "Traceback" not in message
        steps = Results.open(out).steps
        assert len(steps) > kept and list(steps.step) == list(range(len(steps)))
        kept = len(steps)
        created.add(Results.open(out).metadata["created"])
    assert len(created) == 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "[bold]missing.toml", "--out", "run"], "[bold]missing.toml"),
        (["run", "SCENARIO", "--out", "run", "--set", "control.metod=fixed"], "metod"),
        (["run", "SCENARIO"], "--out"),
        (["report", "nowhere"], "nowhere"),
        (["batch", "SCENARIO", "--out", "run", "--workers", "0"], "--workers"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(scenario, tmp_path, arguments, named):
    done = dss_svr(*(scenario if a == "SCENARIO" else a for a in arguments), cwd=tmp_path, status=2)
    assert named in done.stderr
    assert (done.stdout, list(tmp_path.iterdir())) == ("", [])


def test_names_survive_markup_and_a_legacy_code_page(tmp_path):
    run = write(tmp_path / "[red]Zürich Ω", 2)
    assert "[red]Zürich \\u03a9" in dss_svr("report", run, encoding="cp1252").stdout


def test_report_leads_with_the_baseline_in_money_and_volts(tmp_path):
    write(tmp_path / "today", 4)
    write(tmp_path / "plan", 4, lambda k: record(k, import_kw=900.0 + k, load_kw=1900.0))
    prices = ("--energy-price", 0.1, "--operation-price", 2, "--currency", "EUR")
    done = dss_svr("report", "plan", "--baseline", "today", *prices, "--voltage-unit", "v120", cwd=tmp_path)
    assert re.match(r"Against today +plan\s+Import saved \(kWh\) +100\.0\n", done.stdout)
    assert re.search(r"Net saving \(EUR\) +10\.00\n", done.stdout)
    assert re.search(r"Lowest voltage \(V\) +120\.00 +120\.00\n", done.stdout)


def test_report_takes_a_hosting_folder(tmp_path):
    folder = Path(__file__).parents[1] / "data/hosting_1/finished"
    done = dss_svr("report", folder, "--out", tmp_path / "map.html", "--energy-price", 1)
    most_kw = pd.read_parquet(folder / "hosting_capacity.parquet").kw.max()
    assert re.search(rf"Most \(kW\) +{most_kw:,.1f}", done.stdout)
    assert "apply only to runs" in done.stderr
    assert (tmp_path / "map.html").is_file()


def test_a_log_hears_of_a_long_step_and_not_of_a_short_one(capsys, monkeypatch):
    now = 0
    monkeypatch.setattr(terminal, "monotonic", lambda: now)
    with terminal.progress_bar("steps") as progress:
        for step, seconds in enumerate([10, 10, 20]):
            progress(step, 3)
            now += seconds
            announce("solving the SDP")
            announce("repair")
    assert capsys.readouterr().err == "progress: 2 of 3 steps done; solving the SDP (20 s)\n"


def test_a_terminal_shows_what_a_long_step_is_busy_with(capsys, monkeypatch):
    now = 0
    monkeypatch.setattr(terminal, "monotonic", lambda: now)
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "120"}.items():
        monkeypatch.setenv(name, value)
    with terminal.progress_bar("steps") as progress:
        progress(0, 3)
        announce("solving [the] SDP")
        now += 7
    assert "solving [the] SDP (7 s)" in capsys.readouterr().err


def test_each_warning_is_one_line_and_shown_once(capsys):
    with warnings.catch_warnings(action="error"), terminal.guarded():
        for message in ("a gap\nwas filled", "a gap\nwas filled", "[b]other"):
            warn(message)
    assert capsys.readouterr().err == "warning: a gap was filled\nwarning: [b]other\n"


@pytest.mark.parametrize("asked", ["", "1"])
def test_an_unexpected_error_shows_its_traceback_only_when_asked(capsys, monkeypatch, asked):
    monkeypatch.setenv("DSS_SVR_TRACEBACK", asked)
    with pytest.raises(SystemExit, match=r"^1$"), terminal.guarded():
        raise KeyError("x")
    message = capsys.readouterr().err
    assert "error: KeyError: 'x'" in message
    assert ("Traceback" in message) == bool(asked)
