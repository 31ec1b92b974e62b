"""Hosting capacity, against plain OpenDSS and the independent audit."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from command_line import dss_svr
from filelock import FileLock

from dss_svr_plugin import InputError, Scenario, StudyWarning, hosting_capacity, run

EXAMPLE = Path(__file__).resolve().parents[1] / "scenarios" / "ieee13.toml"
FEEDER = """
New Circuit.small bus1=head basekv=12.47 pu=1.02 mvasc3=2000 mvasc1=2000
New Line.main bus1=head bus2=mid r1=2 x1=2 r0=4 x0=6 c1=0 c0=0 length=1 normamps=60
New Line.two bus1=mid.1.3 bus2=pair.1.3 phases=2 r1=2 x1=1 r0=2 x0=1 c1=0 c0=0 length=1
New Line.one bus1=mid.2 bus2="a/b c.2" phases=1 r1=3 x1=1 r0=3 x0=1 c1=0 c0=0 length=1
New Line.off bus1=mid bus2=dark r1=1 x1=1 length=1
New Transformer.float buses=[mid plant] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=3 %loadloss=3
New Transformer.pole phases=1 windings=3 buses=[mid.1 house.1.0 house.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]
New Load.town bus1=mid kv=12.47 kw=600 kvar=100 vmaxpu=1.5
Set VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
Open Line.off 1
"""
# The sunniest hour is not the critical one, as its load is high.
LOAD, SUN = [0.5, 0.2, 1.0, 0.9], [0.0, 0.9, 1.0, 0.3]
SCENARIO = """
[feeder]
master = "small.dss"
[[profiles]]
file = "day.csv"
column = "load"
applies_to = "Load.*"
[[profiles]]
file = "day.csv"
column = "sun"
applies_to = "PVSystem.*"
[[dg]]
elements = "PVSystem.*"
min_power_factor = 1.0
[control]
method = "fixed"
"""
# What an engineer would write for each bus.
PLANTS = {
    "mid": "bus1=mid kv=12.47",
    "mid.1": "bus1=mid.1 phases=1 kv=7.2",
    "pair": "bus1=pair.1.3 phases=2 kv=12.47",
    "a/b c": 'bus1="a/b c.2" phases=1 kv=7.2',
    "plant": "bus1=plant kv=0.48 conn=delta",
    "plant.2.3": "bus1=plant.2.3 phases=1 kv=0.48 conn=delta",
    "house": "bus1=house.1.2 phases=1 kv=0.24",
}

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.errors.StudyWarning")


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.dss").write_text(FEEDER)
    times = pd.date_range("2025-06-18 10:00", periods=4, freq="h")
    pd.DataFrame({"time": times, "load": LOAD, "sun": SUN}).to_csv(tmp_path / "day.csv", index=False)
    (tmp_path / "small.toml").write_text(SCENARIO)
    return tmp_path / "small.toml"


@pytest.fixture(scope="module")
def plain():
    """plain(bus, kw, hour) gives the highest voltage and line.main's loading, with no product code."""
    dss = opendssdirect.dss.NewContext()

    def solve(bus, kw, hour, source_pu=1.02):
        dss(f"clear\n{FEEDER}\nset tolerance=1e-8 maxiterations=200 loadmult={LOAD[hour]}")
        dss(f"vsource.source.pu={source_pu}")
        dss(f"new generator.g {PLANTS[bus]} kw={kw * SUN[hour]} pf=1 vminpu=0.5 vmaxpu=1.5\nsolve")
        assert dss.Solution.Converged()
        highest_pu = []
        for name in set(dss.Circuit.AllBusNames()) - {"head"}:
            dss.Circuit.SetActiveBus(name)
            volts = np.array(dss.Bus.PuVoltage()).view(complex)
            highest_pu.append(
                np.abs((volts - np.roll(volts, 1)) / 3**0.5 if name == "plant" else volts).max()
            )
        dss.Lines.Name("main")
        return max(highest_pu), 100 * max(dss.CktElement.CurrentsMagAng()[:6:2]) / 60

    return solve


def capacity(path, buses, overrides=(), **options):
    return hosting_capacity(Scenario.load(path, overrides), buses, path.parent / "out", workers=1, **options)


def test_plant_fits_every_kind_of_bus(small, plain):
    table = capacity(small, [bus.upper() for bus in PLANTS], ignore_loading=True)
    assert list(table.bus) == list(PLANTS)
    assert set(table.limited_by) == {"overvoltage"}
    for row in table.itertuples():
        assert max(plain(row.bus, row.kw, hour)[0] for hour in range(4)) <= 1.0501, row.bus
        beyond_pu = plain(row.bus, 1.02 * row.kw, row.time.hour - 10)[0]
        assert beyond_pu > 1.05 and row.v_pu == pytest.approx(beyond_pu, abs=2e-5), row.bus
    pd.testing.assert_frame_equal(pd.read_parquet(small.parent / "out/hosting_capacity.parquet"), table)
    saved = sorted((small.parent / "out").glob("bus-*.toml"))
    assert len(saved) == len(PLANTS)
    assert not run(saved[0], small.parent / "run").steps.violations.any()


@pytest.mark.parametrize(("overrides", "most_pct"), [([], 100), (["limits.max_loading_pct=80"], 80)])
def test_loading_binds(small, plain, overrides, most_pct):
    row = capacity(small, "mid", overrides).iloc[0]
    assert (row.limited_by, row.location, row.time.hour) == ("loading", "line.main", 11)
    assert plain("mid", row.kw, 1)[1] <= 1.001 * most_pct < plain("mid", 1.02 * row.kw, 1)[1]


def test_an_element_overloaded_already_does_not_block(small):
    with pytest.warns(StudyWarning, match=r"Above 100% loading with no new PV.*line\.main"):
        row = capacity(small, "mid", {"feeder.commands": ["line.main.normamps=20"]}).iloc[0]
    assert row.limited_by == "overvoltage"


def test_existing_violation(small, plain):
    with pytest.warns(StudyWarning, match="With no new PV"):
        table = capacity(small, ["mid", "pair"], ["limits.v_max=1.01"])
    assert list(table.kw) == [0, 0] and set(table.limited_by) == {"existing_violation"}
    assert table.v_pu[0] == pytest.approx(plain("mid", 0, 0)[0], abs=2e-5)


def test_search_cap_and_a_plant_with_no_profile(small):
    small.write_text(SCENARIO.replace('"sun"\napplies_to = "PVSystem.*"', '"load"\napplies_to = "Load.*"'))
    with pytest.warns(StudyWarning, match="No profile drives PVSystem.hosted"):
        row = capacity(small, "mid", max_kw=123.456).iloc[0]
    assert (row.kw, row.limited_by) == (123.456, "search_cap") and pd.isna(row.time)


def test_non_convergence_is_a_limit(small):
    row = capacity(small, "mid", {"limits.ignore": ["*"]}, ignore_loading=True, max_kw=1e7).iloc[0]
    assert row.limited_by == "non_convergence"
    assert set(run(small.parent / "out/bus-mid.toml", small.parent / "run").steps.status) == {"ok"}


def test_curtailment_stays_within_its_share(small, plain):
    mbopf = ["control.method=mbopf", "control.objective=losses"]
    firm_kw = capacity(small, "mid", mbopf, ignore_loading=True).kw[0]
    assert plain("mid", firm_kw, 1)[0] <= 1.0501 < plain("mid", 1.02 * firm_kw, 1)[0]

    row = capacity(small, "mid", mbopf, ignore_loading=True, max_curtailment_pct=10, overwrite=True).iloc[0]
    assert row.limited_by == "curtailment"

    def needed_pct(kw):
        kept = 0.0
        for hour, sun in enumerate(SUN):
            low, high = 0.0, 1.0
            for _ in range(14):
                middle = (low + high) / 2
                low, high = (middle, high) if plain("mid", middle * kw, hour)[0] <= 1.05 else (low, middle)
            kept += low * sun
        return 100 * (1 - kept / sum(SUN))

    assert needed_pct(row.kw) <= 10 < needed_pct(1.021 * row.kw)


def test_a_critical_hour_in_weak_sun_is_found(small, plain):
    (small.parent / "source.csv").write_text("1.02\n1.02\n1.02\n1.049\n")
    source = {"file": "source.csv", "applies_to": "Vsource.*", "unit": "pu", "step": "1h"}
    row = capacity(small, "a/b c", {"profiles.2": source}).iloc[0]
    assert row.time.hour == 13
    assert plain("a/b c", row.kw, 3, 1.049)[0] <= 1.0501 < plain("a/b c", 1.02 * row.kw, 3, 1.049)[0]


@pytest.mark.parametrize(
    ("buses", "overrides", "options", "message"),
    [
        (["mid", "huose"], [], {}, 'no bus "huose"; did you mean "house"'),
        (["mid pmpp=1\nclear"], [], {}, "no bus"),
        (["../mid"], [], {}, "no bus"),
        (["head"], [], {}, "is the source"),
        (["dark"], [], {}, "de-energised"),
        (["pair.2"], [], {}, r"it has pair\.1, pair\.3"),
        (["plant.1"], [], {}, r"no ground.*plant\.1\.2"),
        ([], [], {}, "no bus was given"),
        (["mid"], {"feeder.commands": ["New PVSystem.Hosted bus1=mid"]}, {}, "already"),
        (["mid"], ["profiles.1.unit=kw"], {}, "would not grow"),
        (["mid"], ["time.end=2025-06-18T11:00:00"], {}, "zero in every step"),
        (["mid"], [], {"max_kw": float("nan")}, "max-kw"),
        (["mid"], [], {"max_curtailment_pct": 100}, "max-curtailment-pct"),
        (["mid"], [], {"scheduler": "tcp://127.0.0.1:0"}, "choose one"),
    ],
)
def test_bad_input_is_refused_before_any_work(small, buses, overrides, options, message):
    with pytest.raises(InputError, match=message):
        capacity(small, buses, overrides, **options)
    assert not (small.parent / "out").exists()


def test_reruns_keep_results_and_notice_changes(small):
    out = small.parent / "out"
    first = capacity(small, "mid")
    (out / "bus-mid.toml").write_text("# a finished bus is not written again")
    assert list(capacity(small, "pair").bus) == ["pair"]
    pd.testing.assert_frame_equal(capacity(small, "mid"), first)
    assert (out / "bus-mid.toml").read_text().startswith("# a finished")

    with pytest.raises(InputError, match=r"limits\.v_max.*--overwrite"):
        capacity(small, "mid", ["limits.v_max=1.06"])
    with pytest.raises(InputError, match="ignore_loading"):
        capacity(small, "mid", ignore_loading=True)
    with FileLock(out / ".dss-svr.lock"), pytest.raises(InputError, match="another process"):
        capacity(small, "mid", overwrite=True)
    (small.parent / "small.dss").write_text(FEEDER.replace("pu=1.02", "pu=1.06"))
    with pytest.raises(InputError, match=r"the file small\.dss"):
        capacity(small, "mid")
    assert list(pd.read_parquet(out / "hosting_capacity.parquet").bus) == ["mid", "pair"]

    (out / "notes.txt").write_text("mine")
    assert capacity(small, "mid", overwrite=True).kw[0] == 0
    left = {path.name for path in out.glob("[!.]*")}
    assert left == {"hosting_capacity.parquet", "hosting_capacity.json", "notes.txt"}
    (out / "hosting_capacity.json").write_text("{}")
    with pytest.raises(InputError, match="cannot be continued"):
        capacity(small, "mid")


def test_a_failed_bus_leaves_the_others(small):
    def lose_the_profile(done, total):
        if done == 1:
            (small.parent / "day.csv").rename(small.parent / "away.csv")

    with pytest.raises(InputError, match=r"bus pair: .*day\.csv"):
        capacity(small, ["mid", "pair"], progress=lose_the_profile)
    assert list(pd.read_parquet(small.parent / "out/hosting_capacity.parquet").bus) == ["mid"]
    (small.parent / "away.csv").rename(small.parent / "day.csv")
    assert (capacity(small, ["mid", "pair"]).kw > 0).all()


@pytest.mark.parametrize(
    ("name", "method", "bus", "connection"),
    [
        ("ieee13_day", "mbopf", "652", "bus1=652.1 phases=1 kv=2.4"),
        ("ieee37_day", "regcontrol", "741", "bus1=741 kv=4.8 conn=delta"),
    ],
)
def test_the_reported_plant_passes_the_audit(shared, tmp_path, name, method, bus, connection):
    text = (shared / "studies" / f"{name}.toml").read_text().replace('"../', f'"{shared.as_posix()}/')
    text = text.replace('"15min"', '"6h"').replace("applies_to", 'resample = "sample"\napplies_to')
    text += f'curtail = false\n[control]\nmethod = "{method}"\n'
    study = tmp_path / "study.toml"
    study.write_text(text)
    shown = dss_svr("hosting-capacity", study, "--bus", bus, "--ignore-loading", "--out", tmp_path / "out")
    row = pd.read_parquet(tmp_path / "out/hosting_capacity.parquet").iloc[0]
    assert row.limited_by in shown.stdout and row.location in shown.stdout
    for factor in (1, 1.02):
        size = f"pmpp={factor * row.kw} kva={1.1 * factor * row.kw} %cutin=0 %cutout=0"
        study.write_text(text.replace("\n]\n", f'\n"New PVSystem.hosted {connection} {size}",\n]\n'))
        run(study, tmp_path / "run", overwrite=True)
        command = [sys.executable, shared / "tools/audit.py", study, tmp_path / "run"]
        audit = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        assert (audit["violating_steps"] > 0) == (factor > 1)
