"""Capacity by step, new loads and LoadShapes, against plain OpenDSS."""

import re
import shutil
import tomllib
from datetime import timedelta

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from hosting_feeders import REGULATED, SCENARIO, capacity, in_this_process, write_study

from dss_svr_plugin import InputError, Scenario, StudyWarning, hosting_capacity, run
from dss_svr_plugin.studies.hosting import by_step
from dss_svr_plugin.studies.hosting.comparison import compare_controls
from dss_svr_plugin.studies.hosting.envelope import by_month_and_hour, lost_pct

LOAD = [0.5, 0.3, 0.6, 0.9, 0.4, 1.0, 0.7, 0.5]
SUN = [0.0, 0.2, 0.9, 0.1, 1.0, 0.5, 0.8, 0.0]
OWN = {"control.method": "regcontrol"}
SCHEDULED = {"control.method": "mbopf", "control.resolve": "when_needed", "dg": []}
# A load has no use for the profile and the rule of PV.
FOR_LOAD = {"dg": [], "profiles": [{"file": "day.csv", "column": "load", "applies_to": "Load.*"}]}

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.errors.StudyWarning")


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path, REGULATED, LOAD, SUN)


@pytest.fixture(scope="module")
def plain():
    """plain(bus, kva by step) gives each step's figures, with no product code. A load is a negative power."""
    dss = opendssdirect.dss.NewContext()

    def span(bus, powers_kva, commands="", loads=LOAD):
        dss(f"clear\n{REGULATED}\nset tolerance=1e-8 maxiterations=200 maxcontroliter=100\n{commands}")
        where = f"bus1={bus} kv=12.47" if "." not in bus else f"bus1={bus} phases=1 kv=7.2"
        dss(f"new generator.g {where} kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5")
        rows, turn = [], np.exp(2j * np.pi / 3 * np.arange(3))
        for load, kva in zip(loads, np.array(powers_kva, dtype=complex), strict=True):
            dss(f"set loadmult={load}\ngenerator.g.kw={kva.real} kvar={kva.imag}\nsolve")
            v_pu = dss.Circuit.AllBusMagPu()[3:]
            volts = np.array(dss.Circuit.AllBusVolts()).view(complex).reshape(-1, 3)[1:]
            unbalance_pct = 100 * np.abs(volts @ turn.conj() / (volts @ turn)).max()
            dss.Lines.Name("far")
            amps = max(dss.CktElement.CurrentsMagAng()[:6:2])
            rows.append((min(v_pu), max(v_pu), amps, unbalance_pct, -dss.Circuit.TotalPower()[0]))
        return pd.DataFrame(rows, columns=["low", "high", "amps", "unbalance_pct", "import_kw"])

    return span


def holds(flows, v_max=1.05):
    return (flows.low >= 0.9499) & (flows.high <= v_max + 1e-4)


def series_of(study, bus, overrides, **options):
    row = capacity(study, bus, overrides, by_step=True, overwrite=True, **options).iloc[0]
    return row, pd.read_parquet(study.parent / "out/by_step.parquet")


def lagging(kw, power_factor=0.95):
    return -np.asarray(kw) * np.exp(1j * np.arccos(power_factor)) / power_factor


@pytest.mark.parametrize("commands", [[], ["set controlmode=time", "regcontrol.reg.delay=30"]])
def test_a_series_holds_both_ways_and_its_scenario_runs_it(study, plain, commands):
    overrides = OWN | {"feeder.commands": commands, "limits.v_min": 0.85 if commands else 0.95}
    firm, series = series_of(study, "end", overrides, ignore_loading=True)
    assert list(series) == ["bus", "step", "time", "kw", "limited_by", "location"]
    assert list(series.time.dt.hour) == list(range(10, 18)) and set(series.limited_by) == {"overvoltage"}
    assert (series.kw >= 0.95 * firm.kw * np.array(SUN)).all() and series.kw.median() > firm.kw
    shaped_kw = np.minimum(series.kw, series.kw.max() * np.array(SUN))
    for column, powers_kw in (("limit", series.kw), ("shaped", shaped_kw)):
        saved = Scenario.load(study.parent / "out/by-step-end.toml", {"profiles.2.column": column})
        results = run(saved, study.parent / column)
        assert set(results.steps.status) == {"ok"}
        assert list(results.dispatch.p_kw) == pytest.approx(list(powers_kw), abs=0.1)
        assert commands or holds(plain("end", powers_kw)).all()
    assert commands or (~holds(plain("end", 1.1 * series.kw))).sum() >= 6


def test_a_series_is_lowered_for_the_taps_that_a_cloud_leaves(study, plain, monkeypatch):
    """The regulator's band reaches past v_max, so it matters from which side the tap comes."""
    overrides = OWN | {"limits.v_max": 1.03, "limits.v_min": 0.9}

    def holds_in_the_sun():
        kw = series_of(study, "end", overrides, ignore_loading=True)[1].kw
        return (plain("end", np.minimum(kw, kw.max() * np.array(SUN))).high <= 1.0301).all()

    assert holds_in_the_sun()
    monkeypatch.setattr(by_step._SeriesSearch, "confirm", lambda _: True)
    assert not holds_in_the_sun()


def test_a_scheduled_series_is_near_the_best_of_all_taps(study, plain):
    firm, series = series_of(study, "end", SCHEDULED, ignore_loading=True)

    def some_tap_holds(powers_kw):
        fixed = "set controlmode=off\ntransformer.reg.wdg=2 tap={}"
        return np.any([holds(plain("end", powers_kw, fixed.format(1 + k / 160))) for k in range(-16, 17)], 0)

    assert some_tap_holds(series.kw).all() and not some_tap_holds(1.07 * series.kw).any()
    assert (series.kw >= 0.95 * firm.kw * np.array(SUN)).all()
    assert set(run(study.parent / "out/by-step-end.toml", study.parent / "run").steps.status) == {"ok"}


@pytest.mark.parametrize(
    "more",
    [
        {"control.max_tap_operations_per_day": 4},
        {"control.lookahead": "3h", "control.load_error_pct": 10, "control.pv_error_pct": 10},
        {"dg": [{"elements": "PVSystem.*"}], "time.timezone": "Europe/Zurich"},
    ],
)
def test_a_scheduled_series_holds_under_other_settings(study, more):
    firm, series = series_of(study, "end", SCHEDULED | more)
    results = run(study.parent / "out/by-step-end.toml", study.parent / "run")
    assert set(results.steps.status) == {"ok"} and list(results.steps.time) == list(series.time)
    assert list(results.dispatch.p_kw) == pytest.approx(list(series.kw), abs=0.5)
    assert (series.kw >= 0.88 * firm.kw * np.array(SUN)).all() and series.kw.min() > 0


@pytest.mark.parametrize(
    ("bus", "limit", "column", "most", "kind", "place"),
    [
        ("end", {"feeder.commands": ["line.far.normamps=50"]}, "amps", 50, "loading", "line.far"),
        ("end.1", {"limits.max_unbalance_pct": 0.4}, "unbalance_pct", 0.4, "unbalance", "end"),
        ("end", {"limits.max_export_kw": 100}, "import_kw", -100, "export", "vsource.source"),
        ("mid", {"limits.max_import_kw": 2700}, "import_kw", 2700, "import", "vsource.source"),
    ],
)
@pytest.mark.parametrize("method", ["regcontrol", "mbopf"])
def test_each_kind_of_limit_binds_and_is_named(study, plain, method, bus, limit, column, most, kind, place):
    """The regulator has all three phases, so the taps do little for any of these."""
    is_load = kind == "import"
    overrides = SCHEDULED | {"control.method": method, "limits.v_min": 0.9, "limits.v_max": 1.1} | limit
    firm, series = series_of(study, bus, overrides | (FOR_LOAD if is_load else {}), load=is_load)
    assert (
        {(firm.limited_by, firm.location)}
        == {(kind, place)}
        == set(zip(series.limited_by, series.location, strict=True))
    )
    if kind != "loading":
        assert firm.value == pytest.approx(abs(most), abs=0.02 * (firm.kw if "kw" in column else 1))
        assert firm.value > abs(most)

    def past(kw):
        return np.sign(most) * (plain(bus, lagging(kw) if is_load else kw)[column] - most)

    shaped_kw = firm.kw * np.array(LOAD if is_load else SUN)
    if method == "regcontrol":
        slack = {"amps": 0.05, "unbalance_pct": 0.01, "import_kw": 0.3}[column]
        assert max(past(series.kw).max(), past(shaped_kw).max()) <= slack
        assert past(1.03 * series.kw).min() > 0 and past(1.02 * shaped_kw).max() > 0
    for name in (f"bus-{bus}", f"by-step-{bus}"):
        assert set(run(study.parent / f"out/{name}.toml", study.parent / name).steps.status) == {"ok"}


def test_a_series_keeps_to_the_criteria_and_to_a_fuse(study, plain):
    with pytest.warns(StudyWarning, match="tap_operations counts over the span"):
        series = series_of(study, "mid", OWN, criteria="reverse_head=50,tap_operations")[1]
    assert set(series.limited_by) == {"reverse_head"}
    assert plain("mid", series.kw).import_kw.min() >= -50 > plain("mid", 1.021 * series.kw).import_kw.max()

    fuse = {"feeder.commands": ["New Fuse.f monitoredobj=line.far ratedcurrent=25"], "limits.v_max": 1.1}
    series = series_of(study, "end", OWN | fuse)[1]
    assert set(zip(series.limited_by, series.location, strict=True)) == {("protection", "fuse.f")}
    assert list(plain("end", series.kw).amps) == pytest.approx([50] * 8, rel=0.04)  # twice its rating


def test_a_series_on_a_feeder_that_is_not_clean(study, plain):
    tight = {"limits.v_max": 1.015, "limits.v_min": 0.9} | OWN
    series = series_of(study, "mid", tight)[1]
    assert list(series.kw) == [0] * 8 and set(series.limited_by) == {"existing_violation"}
    series = series_of(study, "mid", tight, allow_existing=True)[1]
    before_pu = plain("mid", [0] * 8).high
    assert before_pu.max() > 1.0151 and series.kw.max() > 100
    assert (plain("mid", series.kw).high <= np.maximum(1.015, before_pu + 0.001) + 1e-4).all()


def test_a_node_at_the_edge_of_its_band_is_named_with_a_remedy_that_works(shared, tmp_path):
    def sized(out, zones):
        scenario = Scenario.load(shared / "studies/ieee123_day.toml", OWN | {"limits.zones": zones})
        with in_this_process(), pytest.warns(StudyWarning) as caught:
            kw = hosting_capacity(scenario, "66", tmp_path / out, allow_existing=True).kw[0]
        return kw, " ".join(str(each.message) for each in caught)

    small_kw, said = sized("small", [])
    advice = re.search(r"Node 83\.1 decides .*regcontrol\.creg4a .*(buses = .*\]) and (v_max = 1\.\d+)", said)
    wide_kw, said = sized("wide", [tomllib.loads("\n".join(advice.groups()))])
    assert wide_kw > 5 * small_kw and "decides" not in said


@pytest.mark.parametrize(
    ("power_factor", "applies_to"), [(0.95, "Load.*"), (0.8, ["Load.town", "Load.farm"])]
)
def test_a_load_holds_at_its_size_and_fails_at_2_pct_more(study, plain, power_factor, applies_to):
    overrides = OWN | FOR_LOAD | {"profiles.0.applies_to": applies_to}
    firm, series = series_of(study, "end", overrides, load=True, power_factor=power_factor)
    shape = np.array(LOAD) if applies_to == "Load.*" else np.ones(8)
    assert {firm.limited_by, *series.limited_by} == {"undervoltage"}
    assert holds(plain("end", lagging(firm.kw * shape, power_factor))).all()
    assert not holds(plain("end", lagging(1.02 * firm.kw * shape, power_factor))).all()
    assert holds(plain("end", lagging(series.kw, power_factor))).all()
    assert (~holds(plain("end", lagging(1.1 * series.kw, power_factor)))).sum() >= 6


def test_neither_loadmult_nor_growth_scales_a_new_load(study):
    grown = {"feeder.commands": ["set loadmult=0.5 year=5 %growth=4"]} | OWN | FOR_LOAD
    assert capacity(study, "end", grown, load=True, max_kw=100).limited_by[0] == "search_cap"
    hosted, alone = (
        run(each, study.parent / name).steps.load_kw
        for name, each in (
            ("with", study.parent / "out/bus-end.toml"),
            ("without", Scenario.load(study, grown)),
        )
    )
    assert list(hosted - alone) == pytest.approx(100 * np.array(LOAD), abs=0.01)


def test_a_load_is_compared_under_two_controls(study):
    with in_this_process():
        table = compare_controls(Scenario.load(study, FOR_LOAD), ["end"], study.parent / "out", load=True)
    sizes_kw = table.loc["end"].xs("kw", level=1)
    assert list(sizes_kw.index) == ["regcontrol", "scheduled"] and sizes_kw.iloc[1] > sizes_kw.iloc[0] > 0


@pytest.mark.parametrize(("scale", "more"), [(1, ""), (400, "useactual=yes")])
def test_a_load_shape_drives_the_plant_as_the_same_profile_does(study, scale, more):
    """The hour from 10:00 is the shape's eleventh point."""
    profiled_kw = capacity(study, "end", OWN, "profiled").kw[0]
    points = " ".join(f"{scale * value:g}" for value in [0] * 10 + SUN + [0] * 6)
    shaped = (
        OWN | FOR_LOAD | {"feeder.commands": [f"New LoadShape.Sun npts=24 interval=1 mult=[{points}] {more}"]}
    )
    with pytest.warns(StudyWarning, match="by night too.*--shape; it has sun"):
        capacity(study, "end", shaped, "flat", max_kw=1)
    assert capacity(study, "end", shaped, shape="SUN").kw[0] == pytest.approx(profiled_kw)
    p_kw = run(study.parent / "out/bus-end.toml", study.parent / "run").dispatch.p_kw
    assert list(p_kw) == pytest.approx(profiled_kw * np.array(SUN), abs=0.1)
    with pytest.warns(StudyWarning, match="A profile drives Load.hosted, so --shape has no effect"):
        capacity(study, "end", shaped, "load", shape="sun", load=True, max_kw=1)


def test_batteries_keep_their_own_controls_and_prices_change_no_limit(study, plain):
    battery = "New Storage.b bus1=end kv=12.47 kwrated=500 kva=500 kwhrated=2000 %stored=50 %idlingkw=0"
    overrides = SCHEDULED | {"feeder.commands": [battery], "limits.max_export_kw": 0}
    overrides |= {"storage": [{"elements": "Storage.*"}], "control.lookahead": "2h"}
    overrides |= {"control.objective": "cost", "tariff": {"price": -0.1, "per": "kwh"}}
    with pytest.warns(StudyWarning, match="schedules no batteries"):
        firm, series = series_of(study, "mid", overrides)
    assert {firm.limited_by, *series.limited_by} == {"export"}
    assert list(series.kw) == pytest.approx(list(plain("mid", [0] * 8).import_kw), rel=0.08)
    results = run(study.parent / "out/by-step-mid.toml", study.parent / "run")
    assert set(results.steps.status) == {"ok"} and results.storage.p_kw.abs().max() < 1


def test_a_snapshot_has_a_series_of_one_step(study, plain):
    study.write_text(SCENARIO.partition("[[")[0])
    firm, series = series_of(study, "end", OWN)
    assert series.kw[0] == pytest.approx(firm.kw, rel=0.1)  # the edge is ragged
    assert holds(plain("end", series.kw, loads=[1])).all()
    assert run(study.parent / "out/by-step-end.toml", study.parent / "run").dispatch.p_kw[0] == pytest.approx(
        series.kw[0]
    )


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ({}, {"shape": "sun\nclear"}, "has no LoadShape"),
        ({}, {"shape": "defalt"}, 'did you mean "default"'),
        ({"profiles": [], "dg": []}, {"shape": "default"}, "needs a span"),
        ({"helics.name": "feeder"}, {}, r"remove \[helics\]"),
        ({}, {"power_factor": 0.9}, "add --load"),
        ({}, {"load": True, "power_factor": float("nan")}, "from 0.1 to 1"),
        ({}, {"load": True, "volt_var": True}, "remove one"),
        ({}, {"load": True, "max_curtailment_pct": 5}, "is for a plant"),
        (FOR_LOAD | {"profiles.0.unit": "kw"}, {"load": True}, "would not grow with the load"),
        ({"feeder.commands": ["New Load.Hosted bus1=mid"]}, {"load": True}, "has a Load.hosted already"),
    ],
)
def test_bad_input_is_refused_before_any_work(study, overrides, options, message):
    with pytest.raises(InputError, match=message):
        capacity(study, "end", overrides, **options)
    assert not (study.parent / "out").exists()


def test_reruns_keep_the_series_and_overwriting_leaves_none_behind(study):
    out = study.parent / "out"
    first = series_of(study, "end", OWN)[1]
    shutil.copy(out / "hosting_capacity.parquet", study.parent / "before")
    capacity(study, "mid", OWN, by_step=True)
    shutil.copy(
        study.parent / "before", out / "hosting_capacity.parquet"
    )  # killed before the row was written
    (out / "by_month_hour.csv").unlink()
    capacity(study, ["end", "mid"], OWN, by_step=True)
    both, least = pd.read_parquet(out / "by_step.parquet"), pd.read_csv(out / "by_month_hour.csv")
    pd.testing.assert_frame_equal(both[:8], first)
    assert list(least.bus) == list(both.bus) and list(least.hour) == list(both.time.dt.hour)
    assert ((both.kw - least.kw).between(-1e-6, 0.01)).all()
    with pytest.raises(InputError, match="by_step"):
        capacity(study, "end", OWN)
    capacity(study, "end", OWN, overwrite=True)
    assert {path.suffixes[-1] for path in out.glob("[!.]*")} == {".json", ".parquet", ".toml"}
    assert not list(out.glob("by*"))


def test_a_step_counts_for_each_hour_that_it_touches():
    times = pd.date_range("2025-01-31 21:30", periods=3, freq="90min", tz="America/Denver")
    series = pd.DataFrame({"bus": "b", "step": range(3), "time": times, "kw": [5.0, 7.0, 6.0]})
    least = by_month_and_hour(series.assign(limited_by="loading", location="l"), timedelta(minutes=90))
    rows = least[["month", "hour", "kw"]].to_numpy().tolist()
    assert rows == [[1, 21, 5], [1, 22, 5], [1, 23, 7], [2, 0, 6], [2, 1, 6]]


def test_the_lost_energy_is_what_lies_above_the_limits():
    lost = lost_pct(np.array([0.0, 100, 100]), np.array([0, 0.5, 1]), np.array([0, 100, 200, 400]))
    assert list(lost) == pytest.approx([0, 0, 100 / 3, 200 / 3])
