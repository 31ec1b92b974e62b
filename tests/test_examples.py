"""The example feeders, scenarios and profiles, checked in plain OpenDSS."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest

from dss_svr_plugin.errors import InputError, StudyWarning
from dss_svr_plugin.example import write_example
from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.scenario import Scenario

ROOT = Path(__file__).resolve().parents[1]
DRIVEN = ("load.", "pvsystem.", "vsource.", "regcontrol.")


def compiled(master):
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f'compile "{master}"')
    return dss


def elements(dss):
    return [name.lower() for name in dss.Circuit.AllElementNames() if name.lower().startswith(DRIVEN)]


def solve_with(dss, taps):
    for _, tap in zip(dss.RegControls, taps, strict=True):
        dss.RegControls.TapNumber(int(tap))
    dss.Solution.Solve()
    assert dss.Solution.Converged()


def voltages_pu(dss, to_ground, between_lines):
    found = []
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        nodes = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.PuVoltage()).view(complex), strict=True))
        if to_ground:
            found += map(abs, nodes.values())
        if between_lines:
            found += [abs(nodes[a] - nodes[b]) / 3**0.5 for a, b in ((1, 2), (2, 3), (3, 1))]
    return np.array(found)


def test_ieee13_gives_the_published_power_flow():
    dss = compiled(ROOT / "scenarios/feeders/ieee13.dss")
    dss("disable PVSystem.plant\nset controlmode=off")
    solve_with(dss, (10, 8, 11))
    published_pu = {
        "632.1": 1.0210, "632.2": 1.0420, "632.3": 1.0174, "634.1": 0.9940, "646.2": 1.0311,
        "652.1": 0.9825, "611.3": 0.9738, "675.1": 0.9835, "675.2": 1.0553, "675.3": 0.9758,
    }  # fmt: skip
    solved_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert {node: solved_pu[node] for node in published_pu} == pytest.approx(published_pu, abs=1.5e-3)
    assert -dss.Circuit.TotalPower()[0] == pytest.approx(3577.2, abs=4)


@pytest.mark.parametrize(
    ("name", "to_ground", "between_lines"),
    [("ieee13", True, False), ("open_delta", False, True), ("closed_delta", True, True)],
)
def test_the_limits_need_the_regulators_and_can_be_held_all_day(name, to_ground, between_lines):
    scenario = Scenario.load(ROOT / f"scenarios/{name}.toml")
    dss = compiled(scenario.feeder.master)
    dss.Solution.Solve()  # the feeder's own controls settle
    dss("set controlmode=off")
    load, pv = load_profiles(scenario, elements(dss)).drives
    assert len(load.values) == 96

    def excess_pu(taps):
        solve_with(dss, taps)
        return np.abs(voltages_pu(dss, to_ground, between_lines) - 1).max() - 0.05

    neutral = taps = np.zeros(dss.RegControls.Count(), int)
    moves = list(itertools.product((-1, 0, 1), repeat=len(taps)))
    neutral_fails = False
    for multiplier, sun in zip(load.values, pv.values, strict=True):
        dss(f"set loadmult={multiplier}\nbatchedit pvsystem..* irradiance={sun}")
        neutral_fails |= excess_pu(neutral) > 0
        for _ in range(16):
            if excess_pu(taps) < -0.003:
                break
            taps = min((taps + move for move in moves), key=excess_pu)
        assert excess_pu(taps) < -0.003
    assert neutral_fails


def test_the_recorded_day_is_read_as_written():
    scenario = Scenario.load(ROOT / "scenarios/ieee13_replay.toml")
    with pytest.warns(StudyWarning, match="652 kW.*1 gap") as caught:
        profiles = load_profiles(scenario, elements(compiled(scenario.feeder.master)))
    table = pd.read_csv(scenario.profiles[0].file, sep=";", decimal=",", skiprows=2)[::-1]
    drives = {drive.elements[0]: drive.values for drive in profiles.drives}
    assert len(caught) == 1
    assert len(drives) == 15 + 1 + 1 + 3
    assert profiles.clock.times.equals(pd.date_range("2025-06-18", periods=96, freq="15min"))
    assert drives["load.671"] == pytest.approx(table["671 kW"])
    assert drives["pvsystem.plant"] == pytest.approx(table["Irradiance [W/m²]"] / 1000)
    assert drives["vsource.source"] == pytest.approx(table["Source [pu]"])
    assert list(drives["regcontrol.reg_b"]) == list(table["reg_b tap"])


def test_the_profiles_are_what_their_script_writes(tmp_path):
    script = runpy.run_path(str(ROOT / "profiles/make_synthetic.py"))
    for writer, name in {
        "write_day": "profiles/synthetic_day.csv",
        "write_meters": "profiles/synthetic_meters.csv",
        "write_tutorial": "examples/tutorial/meters.csv",
    }.items():
        script[writer](tmp_path / writer)
        assert (tmp_path / writer).read_text("utf-8") == (ROOT / name).read_text("utf-8")


def test_the_written_example_stands_alone(tmp_path):
    folder = tmp_path / "my démo" / "one"
    scenario = Scenario.load(write_example(folder))
    assert all(
        path.is_relative_to(folder.resolve()) for path in [scenario.feeder.master, *scenario.input_files()]
    )
    assert len(load_profiles(scenario, elements(compiled(scenario.feeder.master))).clock.times) == 96
    assert write_example(folder) == folder / "scenario.toml"


def test_the_example_never_replaces_a_file(tmp_path):
    mine = tmp_path / "scenario.toml"
    mine.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_example(tmp_path)
    with pytest.raises(InputError, match="cannot write"):
        write_example(mine)
    assert list(tmp_path.iterdir()) == [mine]
    assert mine.read_text() == "mine"
