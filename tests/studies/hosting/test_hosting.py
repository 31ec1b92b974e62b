"""Hosting capacity, against plain OpenDSS and the independent audit."""

import shutil
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from command_line import dss_svr
from filelock import FileLock
from hosting_feeders import FEEDER, LOAD, PLANTS, SCENARIO, SUN, capacity, in_this_process, write_study
from studying import audit

from dss_svr_plugin import InputError, Scenario, StudyWarning, hosting_capacity, run
from dss_svr_plugin.studies.hosting import variants

STORED = Path(__file__).parents[2] / "data/hosting_1"

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.errors.StudyWarning")


@pytest.fixture
def small(tmp_path):
    return write_study(tmp_path)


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


def test_globs_and_filters(small):
    def chosen(buses, **options):
        return list(capacity(small, buses, max_kw=1, **options).bus)

    assert chosen("*") == ["mid", "pair", "a/b c", "plant", "house"]  # not the source, nor the dark bus
    assert chosen("'*'", phases=3) == ["mid", "plant"]
    assert chosen(["*"], phases=[1, 2], min_kv=12.47) == ["pair", "a/b c"]
    assert chosen(["P*", "mid", "m?d"]) == ["pair", "plant", "mid"]
    assert chosen("*.3") == ["mid.3", "pair.3"]  # one node with no ground takes no plant


def test_an_answer_does_not_depend_on_the_other_buses(small):
    together = capacity(small, "*").set_index("bus")
    alone = capacity(small, "house", out="alone").set_index("bus")
    pd.testing.assert_frame_equal(together.loc[["house"]], alone, check_exact=True)


def test_an_element_overloaded_already_gets_no_worse(small, plain):
    """Rated at a third, line.main carries 139% at noon with no plant, and 28% at 11:00."""
    with pytest.warns(StudyWarning, match=r"Above 100% loading with no new PV: line\.main"):
        row = capacity(small, "mid", {"feeder.commands": ["line.main.normamps=20"]}).iloc[0]
    assert (row.limited_by, row.location, row.time.hour) == ("loading", "line.main", 11)
    assert 3 * plain("mid", 0, 2)[1] > 130
    assert 3 * plain("mid", row.kw, 1)[1] <= 100.1 < 3 * plain("mid", 1.02 * row.kw, 1)[1]


@pytest.mark.parametrize(("overrides", "tolerance_pct"), [({}, 1), ({"limits.max_loading_pct": 90}, 5)])
def test_an_overload_that_the_plant_adds_to_rises_by_the_tolerance(small, plain, overrides, tolerance_pct):
    old = "New PVSystem.old bus1=mid kv=12.47 pmpp=2300 kva=2500 %cutin=0 %cutout=0 vmaxpu=1.5"
    overrides = overrides | {"feeder.commands": [old], "limits.v_max": 1.1}
    row = capacity(small, "mid", overrides, allow_existing=True, existing_tolerance_pct=tolerance_pct).iloc[0]

    def rise_pct(kw):
        return max(plain("mid", 2300 + kw, hour)[1] - plain("mid", 2300, hour)[1] for hour in (1, 2))

    assert plain("mid", 2300, 1)[1] > 140 and row.limited_by == "loading"
    assert rise_pct(row.kw) <= tolerance_pct + 0.1 and rise_pct(1.02 * row.kw) > tolerance_pct


def test_an_element_just_under_its_rating_gets_no_tolerance(small, plain):
    old_kw = np.interp(99.6, [plain("mid", kw, 1)[1] for kw in (1500, 1700)], [1500, 1700])
    old = f"New PVSystem.old bus1=mid kv=12.47 pmpp={old_kw} kva=2000 %cutin=0 %cutout=0 vmaxpu=1.5"
    row = capacity(small, "mid", {"feeder.commands": [old]}).iloc[0]
    assert 99.5 < plain("mid", old_kw, 1)[1] < plain("mid", old_kw + row.kw, 1)[1] <= 100.11


def test_a_fuse_that_blows_anyway_may_not_blow_sooner(tmp_path):
    """It blows in the second hour with no new load, and in the first once the voltage has sagged."""
    fused = "New Fuse.f monitoredobj=line.one ratedcurrent=5\n"
    fused += 'New Load.big bus1="a/b c.2" phases=1 kv=7.2 kw=70 pf=1 vminpu=0.5'
    study = write_study(tmp_path, FEEDER + fused, load=[1.0, 1.2], sun=[1.0, 1.0])
    overrides = {"limits.v_min": 0.8, "dg": [], "profiles.1.applies_to": "Load.hosted"}
    row = capacity(study, "mid", overrides, load=True, allow_existing=True, ignore_loading=True).iloc[0]
    assert (row.limited_by, row.location, row.time.hour) == ("protection", "fuse.f", 10) and row.kw > 100


def test_the_user_s_own_run_must_hold_too(small, plain, monkeypatch):
    """A lower limit stands for the other path that such a run may take through the taps."""
    monkeypatch.setattr(variants, "as_users_run", lambda own: own.with_overrides(["limits.v_max=1.04"]))
    row = capacity(small, "pair", by_step=True).iloc[0]
    assert plain("pair", row.kw, 1)[0] <= 1.0401 < plain("pair", 1.02 * row.kw, 1)[0]
    limit_kw = pd.read_parquet(small.parent / "out/by_step.parquet").kw[2]
    assert 1.038 < plain("pair", limit_kw, 2)[0] <= 1.0401


def test_allow_existing_bounds_the_worsening(small, plain):
    """At 1.056 pu from the source, every node is too high at 11:00."""
    high = {"feeder.commands": ["vsource.source.pu=1.056"], "time.start": "2025-06-18T11:00:00"}
    high |= {"time.end": "2025-06-18T12:00:00"}
    assert capacity(small, "mid", high).kw[0] == 0
    with pytest.warns(StudyWarning, match=r"1 of 1 steps break a limit.*0\.002 pu"):
        row = capacity(
            small, "mid", high, allow_existing=True, existing_tolerance_pu=0.002, overwrite=True
        ).iloc[0]
    rise_pu = [
        plain("mid", share * row.kw, 1, 1.056)[0] - plain("mid", 0, 1, 1.056)[0] for share in (1, 1.02)
    ]
    assert row.limited_by == "overvoltage" and rise_pu[0] <= 0.0021 and rise_pu[1] > 0.00209


def test_allow_existing_excuses_no_other_step(small, plain):
    (small.parent / "source.csv").write_text("1.07\n1.02\n1.02\n1.02\n")
    source = {"profiles.2": {"file": "source.csv", "applies_to": "Vsource.*", "unit": "pu", "step": "1h"}}
    row = capacity(small, "pair", source, allow_existing=True, ignore_loading=True).iloc[0]
    assert plain("pair", row.kw, 1)[0] <= 1.0501 < plain("pair", 1.02 * row.kw, 1)[0]


def test_zones_and_margins_are_held(small, plain):
    zone = {"limits.zones": [{"buses": "pair", "v_max": 1.04}]}
    row = capacity(small, "pair", zone).iloc[0]
    assert plain("pair", row.kw, 1)[0] <= 1.0401 < plain("pair", 1.02 * row.kw, 1)[0]
    row = capacity(small, "pair", ["control.pv_error_pct=10"], overwrite=True).iloc[0]
    assert plain("pair", 1.1 * row.kw, 1)[0] <= 1.0501 < plain("pair", 1.1 * 1.02 * row.kw, 1)[0]


def test_a_blown_fuse_is_called_one(small):
    fuse = "New Fuse.f monitoredobj=line.one ratedcurrent=5"
    row = capacity(small, "a/b c", {"feeder.commands": [fuse]}).iloc[0]
    assert (row.limited_by, row.location) == ("protection", "fuse.f")
    assert row.kw == pytest.approx(2 * 5 * 7.2, rel=0.06)  # the default curve starts at twice the rating

    overloaded = {"feeder.commands": [fuse, 'New Load.big bus1="a/b c.2" phases=1 kv=7.2 kw=100']}
    with pytest.warns(StudyWarning, match=r"With no new PV, fuse\.f blows at 2025-06-18 12:00"):
        table = capacity(small, ["a/b c", "pair"], overloaded, overwrite=True)
    assert list(table.kw) == [0, 0] and set(table.location) == {"fuse.f"}
    table = capacity(small, ["a/b c", "pair"], overloaded, overwrite=True, allow_existing=True)
    assert list(table.limited_by) == ["existing_violation", "overvoltage"] and table.kw[1] > 100


def test_a_bus_with_no_base_of_its_own_is_called_that(small):
    small.with_suffix(".dss").write_text(FEEDER.replace("[12.47 0.48 0.208]", "[12.47 0.69 0.208]"))
    with pytest.raises(InputError, match=r'"plant" has no voltage base of its own.*VoltageBases'):
        capacity(small, "plant")
    with pytest.warns(StudyWarning) as caught:
        assert list(capacity(small, "p*").bus) == ["pair"]
    said = " ".join(str(warning.message) for warning in caught)
    assert "does not fit its voltage: bus plant" in said and "no voltage base of its own" in said


def test_loads_are_allocated_without_the_plant(small, plain):
    """The head's readings are the loads of `LOAD`, with their losses; the feeder file has twice as much."""
    table = pd.read_csv(small.parent / "day.csv")
    idle = {"feeder.commands": ["New PVSystem.idle bus1=mid kv=12.47 pmpp=0.001 kva=0.001"]}
    table["kw"] = run(Scenario.load(small, idle), small.parent / "day").steps.import_kw
    table.to_csv(small.parent / "day.csv", index=False)
    measured = {
        "feeder.commands": ["Load.town.kw=1200 kvar=200"],
        "measurements": [
            {"file": "day.csv", "column": "kw", "at": "Line.main", "unit": "kw", "allocate": True}
        ],
    }
    row = capacity(small, "mid", measured).iloc[0]
    assert plain("mid", row.kw, 1)[1] <= 100.2 and plain("mid", 1.02 * row.kw, 1)[1] > 100
    loads_kw = run(small.parent / "out/bus-mid.toml", small.parent / "run").steps.load_kw
    assert list(loads_kw) == pytest.approx(600 * np.array(LOAD), rel=2e-3)


def test_a_plant_on_four_wires_stands_between_phase_and_neutral(shared, tmp_path):
    scenario = Scenario.load(shared / "cases/feeders/four_wire_neutral.toml", ["control.method=fixed"])
    with in_this_process():
        row = hosting_capacity(scenario, "end.1", tmp_path, allow_existing=True, ignore_loading=True).iloc[0]
    assert row.kw > 0 and row.location.endswith(".n4")
    assert "bus1=end.1.4 phases=1" in (tmp_path / "bus-end.1.toml").read_text()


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
    assert "by night too" in (small.parent / "out/hosting_capacity.json").read_text(encoding="utf-8")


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
        (["mid", "x*"], [], {}, r'"x\*" matches no bus'),
        (["pair"], [], {"phases": 3}, "--phases leaves none of pair"),
        (["*"], [], {"phases": 4}, "1, 2 or 3"),
        (["*"], [], {"min_kv": 13}, "the highest is 12.47 kV"),
        (["mid"], [], {"criteria": "voltage_chnage"}, 'did you mean "voltage_change"'),
        (["mid"], [], {"criteria": ["voltage_change=0"]}, "above 0"),
        (["mid"], [], {"criteria": {"reverse_head": -1}}, "0 or more"),
        (["mid"], [], {"existing_tolerance_pu": 1}, "existing-tolerance-pu"),
        (["mid"], ["control.method=mbopf"], {"volt_var": True}, "in place of its InvControl"),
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
    feeder, away, out = small.with_suffix(".dss"), small.with_suffix(".away"), small.parent / "out"

    def lose_the_feeder(done, total):
        if done == 1:
            feeder.rename(away)

    with pytest.raises(InputError, match=r"bus .*house: .*small\.dss"):
        hosting_capacity(small, "*", out, workers=1, progress=lose_the_feeder)
    saved = pd.read_parquet(out / "hosting_capacity.parquet")
    assert saved.bus[0] == "mid" and "house" not in list(saved.bus)
    away.rename(feeder)
    assert (capacity(small, "*").kw > 0).all()


@pytest.mark.parametrize(("name", "kept"), [("finished", 3), ("unfinished", 1)])
def test_a_folder_of_the_first_release_is_continued(tmp_path, name, kept):
    """tests/data/hosting_1 must never be regenerated."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    old, whole = (pd.read_parquet(STORED / each / "hosting_capacity.parquet") for each in (name, "finished"))
    with pytest.raises(InputError, match="allow_existing"):
        capacity(tmp_path / "scenario.toml", "*", out=name, allow_existing=True)
    table = capacity(tmp_path / "scenario.toml", "*", out=name)
    assert len(old) == kept
    pd.testing.assert_frame_equal(table[:kept], old)
    assert (tmp_path / name / "bus-mid.toml").read_text() == (STORED / name / "bus-mid.toml").read_text()
    assert list(table.kw) == pytest.approx(list(whole.kw), rel=0.02)
    assert list(table.limited_by) == list(whole.limited_by)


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
        verdict = audit(study, tmp_path / "run")
        assert verdict["faults"] == []
        assert (verdict["violating_steps"] > 0) == (factor > 1)
