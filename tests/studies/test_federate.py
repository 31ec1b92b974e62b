"""`run` with [helics]: against the same values read from files. Brokers are real, and on the loopback."""

import math
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
import tomli_w
from circuits import KV, simple
from command_line import COMMAND, dss_svr
from helics_partner import federation, free_port
from studying import scenario_of, study, taps_of, warned

from dss_svr_plugin import InputError, Results, Scenario, export, run

pytest.importorskip("helics", reason="the helics extra is not installed")
pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")

ROOT = Path(__file__).resolve().parents[2]
PLANT = f"New PVSystem.pv bus1=end kv={KV} pmpp=800 kva=900 irradiance=0.5 %cutin=0 %cutout=0"
BANK = f"New Capacitor.c bus1=end kv={KV} kvar=300"
FIXED = {"method": "fixed"}
LOADS = [{"topic": "homes/load", "applies_to": "Load.*"}]


def hours(count):
    return {"start": "2025-01-01", "end": f"2025-01-01T{count:02}:00", "step": "1h"}


def federated(folder, text, profiles, topics, **sections):
    """`topics` maps a topic to (its values, the glob, the unit)."""
    subscriptions = [{"topic": t, "applies_to": glob, "unit": unit} for t, (_, glob, unit) in topics.items()]
    with federation({topic: values for topic, (values, *_) in topics.items()}) as others:
        return study(
            folder, text, profiles, helics=others.settings | {"subscriptions": subscriptions}, **sections
        )


def assert_same_flows(results, expected):
    pd.testing.assert_frame_equal(taps_of(results), taps_of(expected))
    for column in ("import_kw", "import_kvar"):
        assert list(results.steps[column]) == pytest.approx(list(expected.steps[column]), rel=1e-6)


def scenario_file(folder, helics, steps=6):
    (folder / "feeder.dss").write_text(simple())
    described = {"feeder": {"master": "feeder.dss"}, "time": hours(steps), "control": FIXED, "helics": helics}
    (folder / "scenario.toml").write_text(tomli_w.dumps(described))
    return folder / "scenario.toml"


def test_a_day_from_a_partner_is_the_day_from_its_file(tmp_path):
    from_file = Scenario.load(ROOT / "scenarios/ieee13.toml", ["control.resolve=when_needed"])
    expected, day = run(from_file, tmp_path / "file"), pd.read_csv(from_file.profiles[0].file, comment="#")
    series = {"homes/load": list(day.load), "homes/sun": list(day.pv)}
    regulator, listening = expected.taps.regulator[0], []
    listens = ["feeder/import_kw", f"feeder/tap/{regulator}", "feeder/v_pu/671.1"]

    def note_sockets(done, _):
        if done == 1:
            family = [psutil.Process(), psutil.Process(others.broker.pid)]
            listening.extend(c.laddr.ip for each in family for c in each.net_connections())

    with federation(series, listens, step_seconds=900) as others:
        subscriptions = [*LOADS, {"topic": "homes/sun", "applies_to": "PVSystem.*"}]
        settings = others.settings | {"nodes": ["671.1"], "subscriptions": subscriptions}
        scenario = from_file.with_overrides({"profiles": [], "helics": settings})
        results = run(scenario, tmp_path / "federated", progress=note_sockets)
        heard = pd.DataFrame(others.heard(), columns=["topic", "seconds", "value"]).groupby("topic")
    assert results.complete
    assert set(listening) == {"127.0.0.1"}
    assert taps_of(results).diff().abs().sum().sum() > 0
    pd.testing.assert_frame_equal(taps_of(results), taps_of(expected))
    assert list(results.steps.import_kw) == pytest.approx(list(expected.steps.import_kw), rel=1e-9)
    logged = (
        results.steps.import_kw,
        taps_of(results)[regulator],
        results.voltages.query("node == '671.1'").v_pu,
    )
    for topic, values in zip(listens, logged, strict=True):
        assert list(heard.get_group(topic).value) == list(values)
        assert list(heard.get_group(topic).seconds) == pytest.approx([900 * k for k in range(96)], abs=1e-6)
    with pytest.raises(InputError, match=r"helics\.subscriptions"):
        export(results.path, tmp_path / "export")


def test_elements_follow_their_profile_or_their_nominal_value_until_the_first_value(tmp_path):
    """In every unit, also where the profile has another."""
    text = simple(PLANT, BANK, "Set LoadMult=0.9")
    profiles = {"Load.*": [0.5, 0.6, 0.7, 0.8], "Load.en?": ([100, 200, 300, 400], {"unit": "kvar"})}
    topics = {
        "kw": ([None, None, 900, None], "Load.mid", "kw"),
        "multiplier": ([None, 1.2, None, 0.3], "Load.end", "multiplier"),
        "sun": ([None, 900, -3, 100], "PVSystem.pv", "w/m2"),
        "source": ([None, 1.03, None, 0.98], "Vsource.source", "pu"),
        "tap": ([None, 2, None, -1], "RegControl.r", "tap"),
        "bank": ([None, 0, 0, 1], "Capacitor.c", "state"),
    }
    results = federated(tmp_path, text, profiles, topics, control=FIXED)
    same = {
        "Load.mid": ([675, 810, 900, 900], {"unit": "kw"}),
        "Load.end": [0.5, 1.2, 1.2, 0.3],
        "Load.en?": ([100, 648, 648, 162], {"unit": "kvar"}),
        "PVSystem.pv": [0.5, 0.9, 0, 0.1],
        "Vsource.source": ([1, 1.03, 1.03, 0.98], {"unit": "pu"}),
        "RegControl.r": ([0, 2, 2, -1], {"unit": "tap"}),
        "Capacitor.c": ([1, 0, 0, 1], {"unit": "state"}),
    }
    assert_same_flows(results, study(tmp_path, text, same, control=FIXED))
    assert warned(results).count("No value at time 0 from kw, multiplier, sun, source, tap, bank.") == 1


def test_a_bad_value_is_refused_by_topic_and_the_last_good_one_stays(tmp_path):
    topics = {
        "load": ([0.5, math.nan, math.inf, 1e6, -1, 0.8], "Load.*", "multiplier"),
        "source": ([7200, 1.02, 0, 1.01, 1.01, 1.01], "Vsource.source", "pu"),
    }
    results = federated(tmp_path, simple(), None, topics, time=hours(6))
    same = {"Load.*": [0.5] * 5 + [0.8], "Vsource.source": ([1, 1.02, 1.02] + [1.01] * 3, {"unit": "pu"})}
    assert_same_flows(results, study(tmp_path, simple(), same))
    assert 'At step 1, nan from the topic "load" is not a finite number' in warned(results)
    assert 'At step 0, 7200 from the topic "source" is outside 0.5 to 1.5' in warned(results)
    assert '4 values from "load" were refused' in warned(results)


@pytest.mark.parametrize("with_profile", [True, False])
def test_look_ahead_plans_on_the_profile_or_else_on_the_last_value(tmp_path, with_profile):
    """One operation a step is too slow for the peak, unless the plan has seen it coming."""
    text, loads = simple(positions=16, step=0.00625), [0.3] * 7 + [1.5]
    control = {"lookahead": "8h", "max_tap_operations_per_step": 1, "resolve": "when_needed"}
    profiles = {"Load.*": [0.4] * 7 + [1.5]} if with_profile else None
    topics = {"load": (loads, "Load.*", "multiplier")}
    results = federated(tmp_path, text, profiles, topics, time=hours(8), control=control)
    assert (results.steps.violations[7] == 0) == with_profile
    assert (results.steps.violations[:7] == 0).all()


def test_a_slow_partner_is_waited_for_and_one_that_leaves_is_named(tmp_path):
    with federation({"homes/load": [0.5, 0.7]}, core_type="tcp", sleeps_at=1, seconds=7) as others:
        settings = others.settings | {"subscriptions": LOADS, "timeout": "6s"}
        results = study(tmp_path, simple(), time=hours(4), control=FIXED, helics=settings)
    assert_same_flows(results, study(tmp_path, simple(), {"Load.*": [0.5, 0.7, 0.7, 0.7]}, control=FIXED))
    assert "homes had left the federation" in warned(results)


def test_a_partner_that_dies_ends_the_run_and_the_finished_steps_are_kept(tmp_path):
    with federation({"homes/load": [0.5] * 6}, ["feeder/import_kw"], dies_at=3) as others:
        path = scenario_file(tmp_path, others.settings | {"subscriptions": LOADS, "timeout": "3s"})
        said = dss_svr("run", path, "--out", tmp_path / "run", status=1).stderr
    assert re.search(r"waited 3s .* partner \(homes\) has died.* The 3 finished steps", said)
    assert list(Results.open(tmp_path / "run").steps.step) == [0, 1, 2]


def test_a_broker_that_dies_ends_the_run_without_a_crash(tmp_path):
    with federation({"homes/load": [0.5] * 6}, core_type="tcp", sleeps_at=3, seconds=300) as others:
        path = scenario_file(tmp_path, others.settings | {"subscriptions": LOADS, "timeout": "3s"})
        line = [*COMMAND, "run", path, "--out", tmp_path / "run"]
        with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as command:
            next(text for text in others.partner.stdout if text == "asleep\n")
            others.broker.kill()
            said = command.communicate(timeout=100)[1]
    assert (command.returncode, said.count("error:")) == (1, 1)
    assert "has died or is cut off" in said


def test_a_federation_that_never_starts_replaces_no_run(tmp_path):
    earlier = study(tmp_path, simple(), control=FIXED)
    absent = {"broker": f"127.0.0.1:{free_port()}", "timeout": "0.5s"}
    with pytest.raises(ConnectionError, match=f"no HELICS broker answered at {absent['broker']} within 0.5s"):
        run(scenario_file(tmp_path, absent), earlier.path, overwrite=True)
    with (
        federation({"homes/load": [1]}, federates=3) as others,
        pytest.raises(ConnectionError, match="expects"),
    ):
        run(scenario_file(tmp_path, others.settings | {"timeout": "3s"}), earlier.path, overwrite=True)
    assert Results.open(earlier.path).metadata == earlier.metadata


@pytest.mark.skipif(sys.platform == "win32", reason="a test cannot press Ctrl-C there")
def test_ctrl_c_leaves_the_federation_and_the_partner_goes_on(tmp_path):
    with federation({"homes/load": [0.5] * 6}, ["feeder/import_kw"], sleeps_at=3, seconds=3) as others:
        path = scenario_file(tmp_path, others.settings | {"subscriptions": LOADS})
        line = [*COMMAND, "run", path, "--out", tmp_path / "run"]
        with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as command:
            next(text for text in others.partner.stdout if text == "asleep\n")
            command.send_signal(signal.SIGINT)
            said = command.communicate(timeout=60)[1]
        assert others.partner.wait(60) == 0
    assert (command.returncode, said) == (1, "Interrupted. The finished steps are kept.\n")
    assert len(Results.open(tmp_path / "run").steps) == 3


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({}, {"resume": True}, "cannot take --resume, because"),
        ({}, {"parts": 2}, "cannot take --parts, because"),
        ({"nodes": ["end"]}, {}, r'helics\.nodes: "end" .* did you mean "end\.\*"'),
        ({"subscriptions": [LOADS[0] | {"unit": "pu"}]}, {}, r"subscriptions\.0: .* makes no sense for load"),
        ({"subscriptions": [{"topic": "t", "applies_to": "Load.edn"}]}, {}, 'did you mean "load.end"'),
        ({"broker": "127.0.0.1 --external"}, {}, r"helics\.broker: .* is no address"),
    ],
)
def test_bad_input_is_refused_before_the_broker_is_looked_for(tmp_path, settings, options, message):
    closed = {"broker": f"127.0.0.1:{free_port()}", "timeout": "0.1s"}
    with pytest.raises(InputError, match=message):
        run(scenario_file(tmp_path, closed | settings), tmp_path / "run", **options)


def test_without_helics_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "helics", None)
    scenario = scenario_of(tmp_path, simple(), helics={"broker": f"127.0.0.1:{free_port()}"})
    with pytest.raises(InputError, match='pip install "helics'):
        run(scenario, tmp_path / "run")


def test_helics_run_starts_the_example(tmp_path):
    for folder in ("scenarios", "profiles", "examples/helics"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    example, port = tmp_path / "examples/helics", str(free_port())
    for name in ("federation.json", "scenario.toml", "source.py"):
        (example / name).write_text((example / name).read_text().replace("23404", port))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    line = [shutil.which("helics", path=path), "run", "--path", example / "federation.json"]
    subprocess.run(line, check=True, timeout=300, env=os.environ | {"PATH": path})
    results = Results.open(tmp_path / "runs/helics")
    assert results.complete
    import_kw = results.steps.import_kw.to_numpy()
    heard_kw = re.findall(r"imports (\S+) kW", (example / "grid.log").read_text())
    assert list(map(float, heard_kw)) == pytest.approx(list(import_kw), abs=1e-3)
    head_pu = results.voltages.query("node == 'rg60.1'").v_pu.to_numpy() / (
        1 + 0.00625 * taps_of(results).reg_a
    )
    assert list(head_pu[1:]) == pytest.approx(list(1.02 - 8e-6 * import_kw[:-1]), abs=1e-3)
