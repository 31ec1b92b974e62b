"""Allocation, against records that plain OpenDSS made from known loads."""

import runpy
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from recording import currents, daily_load, daily_sun, powers, record, voltages
from studying import run_until, warned

from dss_svr_plugin import InputError, Scenario, export, hosting_capacity, run
from dss_svr_plugin.studies.replay import allocate, screening
from dss_svr_plugin.studies.replay.direction import likeliest_directions

FEEDERS = Path(__file__).resolve().parents[2] / "scenarios/feeders"
IEEE13 = FEEDERS / "ieee13.dss"
HEAD, RECLOSER = "Line.rg60_632", "Line.692_675"
NODES = voltages("611.3", "675.1", "634.2")
SCADA = powers(HEAD) | currents(HEAD) | NODES
LARGE_PLANT = ["Edit PVSystem.plant pmpp=3500 kva=3800"]


def assert_recovered(day, results):
    assert day.load_error(results).max() < 0.002
    assert day.voltage_error_v(results) < 0.1
    assert "column" not in warned(results)


@pytest.mark.parametrize(
    "meters",
    [
        powers(HEAD) | currents(HEAD),
        currents(HEAD),
        {"kW": ("Vsource.source", "kw", None)},
        {"IB": (HEAD, "amps", 2)},
        {f"P{k}": (f"Transformer.reg_{k}", "kw", None) for k in "abc"},
        powers("Vsource.source") | currents(HEAD) | currents(RECLOSER, "R") | powers("Transformer.xfm1", "T"),
    ],
    ids=["all five", "amps", "the source's kW", "one phase", "a bank's units", "nested"],
)
def test_loads_of_one_shape_are_recovered(tmp_path, meters):
    day = record(tmp_path, IEEE13, meters | NODES, sun=daily_sun(12))
    assert_recovered(day, day.replay())


@pytest.mark.parametrize(
    "meters",
    [
        powers(HEAD) | currents(HEAD),
        {f"{unit}{phase}": (HEAD, unit, phase) for unit in ("kw", "kvar") for phase in (1, 2, 3)},
    ],
)
def test_each_phase_and_the_power_factor_are_followed(tmp_path, meters):
    def factor(load, step):
        share = 1 + 0.03 * step if load.endswith("a") else 1
        return share, share * (1.2 - 0.04 * step)

    wye = [f"Disable Load.{name}" for name in ("646", "692", "671", "652")]
    day = record(tmp_path, IEEE13, meters | NODES, factor=factor, commands=wye)
    assert_recovered(day, day.replay())


def test_nested_meters_give_each_section_its_own_level(tmp_path):
    def factor(load, step):
        return 1.3 - 0.06 * step if load.startswith("675") else 0.5 + 0.05 * step if load == "671" else 1

    meters = SCADA | powers(RECLOSER, "R") | {"671": ("Load.671", "kw", None)}
    day = record(tmp_path, IEEE13, meters, factor=factor, sun=daily_sun(12))
    assert_recovered(day, day.replay())
    day.meters = SCADA
    assert day.voltage_error_v(day.replay()) > 0.2


def test_a_load_keeps_its_own_profile_and_a_multiplier_sets_the_proportions(tmp_path):
    def factor(load, step):
        return {"671": 1.4 - 0.1 * step, "675a": 0.4 + 0.1 * step}.get(load, 1)

    day = record(tmp_path, IEEE13, powers(HEAD) | NODES, factor=factor)
    day.table["mill"] = 1155 * day.table["shape"] * [factor("671", k) for k in range(12)]
    day.table["class"] = [factor("675a", k) for k in range(12)]
    day.profiles += [
        {"column": "mill", "applies_to": "Load.671", "unit": "kw"},
        {"column": "class", "applies_to": "Load.675a"},
    ]
    assert_recovered(day, day.replay())


def test_loadshapes_set_the_proportions_and_one_of_actual_kw_is_kept(tmp_path):
    def factor(load, step):
        return {"671": 1.4 - 0.1 * step, "675a": 0.4 + 0.1 * step}.get(load, 1)

    day = record(tmp_path, IEEE13, powers(HEAD) | NODES, factor=factor)
    mill = day.table["shape"].to_numpy() * [factor("671", k) for k in range(12)]
    day.feeder["commands"] = [
        f"New LoadShape.class npts=12 interval=2 mult={[factor('675a', k) for k in range(12)]}",
        f"New LoadShape.mill npts=12 interval=2 useactual=yes mult={(1155 * mill).tolist()}"
        f" qmult={(660 * mill).tolist()}",
        "Edit Load.675a daily=class",
        "Edit Load.671 daily=mill",
    ]
    assert_recovered(day, day.replay())


def test_loads_at_unity_power_factor_are_given_kvar(tmp_path):
    day = record(tmp_path, IEEE13, SCADA, commands=["BatchEdit Load..* pf=0.93"])
    day.feeder["commands"] = ["BatchEdit Load..* pf=1"]
    assert_recovered(day, day.replay())


@pytest.mark.parametrize("meters", [currents(HEAD), powers(HEAD) | currents(HEAD), {"I": (HEAD, "amps", 1)}])
def test_reverse_flow_is_told_from_forward_flow(tmp_path, meters):
    sun = daily_sun(48)
    sun[[22, 27, 28]] *= 0.3  # clouds, which are no spikes
    day = record(
        tmp_path, IEEE13, meters | NODES | {"P": (HEAD, "kw", None)}, steps=48, sun=sun, commands=LARGE_PLANT
    )
    assert day.truth.P.min() < -1000
    del day.meters["P"]
    assert_recovered(day, day.replay())


def test_the_smoother_of_two_loads_is_chosen():
    load, sun = 1 + 0.2 * np.sin(np.arange(40) / 6), 2 * daily_sun(40)
    found = likeliest_directions(sun[:, None], np.abs(load - sun)[:, None])
    assert list(found[:, 0]) == list(np.sign(load - sun))


def test_without_recorded_taps_the_feeders_own_controls_act(tmp_path):
    day = record(tmp_path, IEEE13, SCADA, steps=24, positions=False)
    assert day.truth["reg_a tap"].nunique() > 2
    assert day.load_error(day.replay(control={"method": "regcontrol"})).max() < 0.002
    assert "No taps are recorded for regcontrol.reg_a" in warned(day.replay())


def test_a_what_if_keeps_the_loads_of_the_day(tmp_path):
    impedances = ["BatchEdit Load..* model=2"]
    day = record(tmp_path, IEEE13, SCADA, steps=6, commands=impedances)
    lower = "BatchEdit RegControl..* vreg=118"
    results = day.replay({"feeder.what_if": [lower]}, control={"method": "regcontrol"})
    truth = record(tmp_path, IEEE13, SCADA, steps=6, commands=[*impedances, lower]).truth
    assert (truth.load_kw < 0.97 * day.truth.load_kw).all()
    assert results.steps.load_kw.to_numpy() == pytest.approx(truth.load_kw, rel=0.002)


def test_equipment_of_a_what_if_is_not_taken_for_load(tmp_path):
    day = record(tmp_path, IEEE13, SCADA, sun=daily_sun(12), commands=["BatchEdit Load..* model=1"])
    plant = "New PVSystem.new bus1=633 kv=4.16 pmpp=800 kva=900"
    results = day.replay({"feeder.what_if": [plant, "Disable PVSystem.plant"]})
    assert day.load_error(results).max() < 0.002
    assert results.dispatch.p_kw.max() == pytest.approx(800 * daily_sun(12).max(), rel=0.01)


def test_a_resumed_look_ahead_has_the_same_loads(tmp_path):
    control = {"method": "mbopf", "resolve": "when_needed", "lookahead": "8h"}
    scenario = record(tmp_path, IEEE13, SCADA, steps=6).scenario(control=control)
    run_until(scenario, tmp_path / "parts", 3)
    resumed, whole = run(scenario, tmp_path / "parts", resume=True), run(scenario, tmp_path / "whole")
    assert resumed.residuals.simulated.to_numpy() == pytest.approx(whole.residuals.simulated, rel=1e-5)
    assert len(resumed.residuals) == 6 * len(SCADA)


@pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
def test_hosting_capacity_is_that_of_the_true_loads(tmp_path):
    day = record(tmp_path, IEEE13, SCADA, steps=4, sun=daily_sun(4))
    wide = {"limits": {"v_min": 0.9, "v_max": 1.06}}
    allocated = day.scenario(**wide)
    day.meters, day.profiles = {}, [*day.profiles, {"column": "shape", "applies_to": "Load.*"}]
    found_kw, expected_kw = (
        hosting_capacity(each, "680", tmp_path / name, workers=1).kw.item()
        for name, each in (("allocated", allocated), ("known", day.scenario(**wide)))
    )
    assert expected_kw > 500
    assert found_kw == pytest.approx(expected_kw, rel=0.02)


def test_an_export_carries_the_allocated_loads(tmp_path):
    day = record(tmp_path, IEEE13, SCADA, steps=4, factor=lambda load, _: (1.1, 0.8) if "a" in load else 1)
    assert export(day.replay(), tmp_path / "export").mismatch_pu < 1e-5


@pytest.fixture(scope="module")
def clean_day(tmp_path_factory):
    return record(tmp_path_factory.mktemp("day"), IEEE13, SCADA | powers(RECLOSER, "R"), steps=48)


@pytest.fixture
def day(clean_day):
    return replace(clean_day, table=clean_day.table.copy(), meters=dict(SCADA))


def spoil(day, columns, rows, change):
    for column in columns:
        day.table.iloc[rows, day.table.columns.get_loc(column)] = change(day.table[column].to_numpy()[rows])


ALL_FIVE = ["MW", "MVAR", "IA", "IB", "IC"]


@pytest.mark.parametrize(
    ("columns", "change", "end", "said", "error"),
    [
        (["MW"], lambda v: np.nan * v, 26, "gap", 0.002),
        (["MW"], lambda v: 3 * v, 21, "a spike", 0.002),
        (["IB"], lambda v: 1.3 * v, 26, "contradicts", 0.002),
        (["MVAR"], lambda v: 1e6 * v, 26, "no load can produce", 0.002),
        (["MW"], lambda v: -v, 27, "no load can produce", 0.002),
        (ALL_FIVE, lambda v: 0 * v, 23, "a spike", 0.01),
        (["IA"], lambda v: v[0] + 0 * v, 28, "frozen", 0.002),
        (ALL_FIVE, lambda v: 0 * v, 21, "a spike", 0.01),
        (ALL_FIVE, lambda v: np.nan * v, 24, "gap", 0.01),
        (ALL_FIVE, lambda v: v[0] + 0 * v, 25, "frozen", 0.01),
    ],
)
def test_bad_readings_are_named_and_spare_their_neighbours(day, columns, change, end, said, error):
    spoil(day, columns, slice(20, end), change)
    results = day.replay()
    [message] = [each for each in results.metadata["warnings"] if "MW" in each or columns[0] in each][:1]
    assert columns[0] in message
    assert said in message
    assert ("2025-06-18 10:30" if said == "frozen" else "2025-06-18 10:00") in message
    assert day.load_error(results).max() < error
    assert np.delete(day.load_error(results), range(20, end)).max() < 0.002


def test_a_dead_column_is_left_out(day):
    day.table["IA"] = 0.0
    results = day.replay()
    assert '"IA": the value is frozen: 0 amps at 2025-06-18 00:00' in warned(results)
    assert day.load_error(results).max() < 0.002


def test_a_column_that_is_always_off_is_outvoted(day):
    day.table["IA"] *= 2
    results = day.replay({"time.end": "2025-06-18T06:00:00"})
    assert '"IA": it contradicts the other readings' in warned(results)
    assert results.steps.load_kw.to_numpy() == pytest.approx(day.truth.load_kw[:12], rel=0.002)


def test_flows_that_collapse_the_voltage_are_refused(day):
    day.meters = {"MW": SCADA["MW"]}
    day.table["MW"] *= 7
    with pytest.raises(
        InputError, match=r'"MW": no load below Line.rg60_632 can produce .* at 2025-06-18 18:00'
    ):
        day.replay({"time.start": "2025-06-18T18:00:00", "time.end": "2025-06-18T20:00:00"})


@pytest.mark.parametrize(
    "values",
    [
        np.round(2 * daily_load(96), 1),
        np.repeat(daily_load(24), 4),
        np.repeat([0.5, 0.9, 0.6], 32),
        daily_load(96) * np.random.default_rng(1).normal(1, 0.05, 96),
    ],
    ids=["coarse", "hourly", "stairs", "noisy"],
)
def test_sound_readings_are_neither_frozen_nor_spikes(values):
    step = timedelta(minutes=15)
    assert not screening.frozen(values, step, zero_is_real=False).any()
    assert not screening.spikes(values, step, screening.SPIKE_SHARE_ALLOCATED).any()


def test_a_record_is_allocated_once_until_it_changes(day):
    scenario = day.scenario(time={"end": "2025-06-18T02:00:00"})
    first = allocate(scenario, [])[1]
    what_if = {"feeder.what_if": ["Disable Capacitor.611"], "control.method": "mbopf"}
    assert allocate(scenario.with_overrides(what_if), [])[1] is first
    day.table[ALL_FIVE] *= 1.1
    day.table.to_csv(scenario.measurements[0].file)
    assert (allocate(scenario, [])[1].factors.kw > 1.05 * first.factors.kw).all()


def test_the_synthetic_scada_file_is_what_its_script_writes(tmp_path):
    folder = FEEDERS.parents[1] / "profiles"
    runpy.run_path(str(folder / "make_synthetic.py"))["write_scada"](tmp_path / "scada.csv")
    written, kept = (
        pd.read_csv(p, skiprows=1) for p in (tmp_path / "scada.csv", folder / "synthetic_scada.csv")
    )
    pd.testing.assert_frame_equal(written, kept, rtol=1e-3, atol=2e-3)


def test_a_peak_that_power_and_current_agree_on_is_kept(tmp_path):
    day = record(tmp_path, IEEE13, SCADA, steps=48, factor=lambda _, step: 1.6 if step == 20 else 1)
    results = day.replay()
    assert day.load_error(results).max() < 0.002
    assert "so it is kept" in warned(results)


def test_a_bad_voltage_is_left_out_of_the_comparison(day):
    spoil(day, ["V_611.3"], [7], lambda v: 0 * v)
    results = day.replay()
    rows = results.residuals[results.residuals.measurement == "V_611.3"]
    assert list(rows.step[rows.measured.isna()]) == [7]
    assert '"V_611.3": a spike: 0 v120 at 2025-06-18 03:30' in warned(results)


def test_readings_that_disagree_a_little_are_reconciled(day):
    spoil(day, ["IA", "IB", "IC"], slice(None), lambda v: 1.02 * v)
    results = day.replay()
    ratio = results.residuals.eval("simulated / measured").groupby(results.residuals.measurement).mean()
    assert 1.002 < ratio["MW"] < 1.015
    assert ratio[["IA", "IB", "IC"]].to_numpy() == pytest.approx(0.99, abs=0.008)


@pytest.mark.parametrize("amps", [currents(HEAD), {"I": (HEAD, "amps", 1)}, {"I": (HEAD, "amps", None)}])
@pytest.mark.parametrize(("ratio", "first"), [(1.04, 0), (0.96, 0), (1.08, 0), (0.95, 3)])
def test_currents_that_are_a_little_off_do_not_spoil_the_powers(tmp_path, amps, ratio, first):
    (tmp_path / "town.dss").write_text(
        "New Circuit.town bus1=src basekv=12.47\n"
        "New Line.rg60_632 bus1=src bus2=end r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=3\n"
        "New Load.town bus1=end kv=12.47 kw=3000 pf=0.96\nSet VoltageBases=[12.47]\nCalcVoltageBases"
    )
    # Near unity power factor, and falling by about as much a step as the currents are off.
    day = record(tmp_path, tmp_path / "town.dss", powers(HEAD) | amps, steps=6, factor=falling)
    spoil(day, amps, slice(first, None), lambda v: ratio * v)
    results = day.replay()
    assert results.steps.import_kw.to_numpy() == pytest.approx(1000 * day.truth.MW, rel=0.002)
    assert results.steps.import_kvar.to_numpy() == pytest.approx(1000 * day.truth.MVAR, rel=0.01)
    assert f'"{next(iter(amps))}"' in warned(results)
    assert '"MW"' not in warned(results) and '"MVAR"' not in warned(results)


def falling(_, step):
    level = 0.96**step / daily_load(6)[step]
    return level, 0.15 * level


def test_a_lone_current_with_no_phase_is_summed_with_a_warning(tmp_path):
    day = record(tmp_path, IEEE13, {"I": (HEAD, "amps", None)}, steps=2)
    results = day.replay()
    assert day.load_error(results).max() < 0.002
    assert '"I": with no phase given, its amps are taken as the sum of the 3 phases' in warned(results)


def test_a_recloser_above_the_head_is_reported(day):
    day.meters |= powers(RECLOSER, "R")
    spoil(day, ["RMW"], slice(20, 26), lambda v: 6 * v)
    results = day.replay()
    assert '"RMW"' in warned(results)
    assert day.load_error(results).max() < 0.002


@pytest.mark.parametrize(
    ("column", "meter", "times", "said"),
    [
        ("MW", (HEAD, "mw", None), 1000, 'set unit = "kw"'),
        ("MW", (HEAD, "kw", None), 1, 'set unit = "mw"'),
        ("MW", (HEAD, "mw", None), -1, "sign looks reversed"),
        ("IA", (HEAD, "amps", 1), -1, "sign looks reversed"),
        ("V_611.3", ("611.3", "v120", None), 1 / 120, 'set unit = "pu"'),
    ],
)
def test_a_wrong_unit_or_sign_is_refused_with_its_column_and_time(day, column, meter, times, said):
    day.meters[column] = meter
    day.table[column] *= times
    day.table.columns = [
        "P1" if name == column else name for name in day.table.columns
    ]  # a heading that names no unit
    day.meters["P1"] = day.meters.pop(column)
    with pytest.raises(InputError, match=f'scada.csv, column "P1".*2025-06-18 00:00.*{said}'):
        day.replay()


def test_reversed_kvar_is_warned_of(day):
    day.table["MVAR"] = -day.table["MVAR"] - 0.5
    day.meters = powers(HEAD)
    assert '"MVAR": the loads must supply kvar' in warned(day.replay())


def test_a_compared_flow_with_a_reversed_sign_is_warned_of(day):
    day.meters |= {"RMW": (RECLOSER, "mw", None)}
    assert "set scale = -1" in warned(
        day.replay({"measurements.8.allocate": False, "measurements.8.scale": -1})
    )


@pytest.mark.parametrize(
    ("at", "phase", "said"),
    [
        ("Line.671_684", 1, "line.671_684 is inside a loop"),
        ("Line.rg60_623", None, 'no element "line.rg60_623".*line.rg60_632'),
        ("Line.632_645", 1, "not on phase 1; it has 2, 3"),
        ("Capacitor.675", None, "feeds no loads"),
        ("RegControl.reg_a", None, "name transformer.reg_a instead"),
    ],
)
def test_a_place_that_cannot_allocate_is_refused_by_name(day, at, phase, said):
    day.feeder = day.feeder | {"commands": ["New Line.tie bus1=652.1 bus2=633.1 linecode=607 length=0.3"]}
    day.meters["IA"] = (at, "amps", phase)
    with pytest.raises(InputError, match=said):
        day.replay()


def test_a_loop_below_the_meter_is_no_obstacle(tmp_path):
    tie = "New Line.tie bus1=680 bus2=633 linecode=601 length=0.3"
    day = record(tmp_path, IEEE13, SCADA, commands=[tie])
    assert_recovered(day, day.replay())


def test_a_line_drawn_towards_the_source_reads_negative(tmp_path):
    turned = ["Edit Line.rg60_632 bus1=632 bus2=rg60"]
    day = record(tmp_path, IEEE13, SCADA, commands=turned)
    assert_recovered(day, day.replay())
    day.table["MW"] *= -1
    with pytest.raises(InputError, match="faces the loads; set scale = -1"):
        day.replay()


@pytest.mark.parametrize(
    ("master", "meters"),
    [
        (
            "ieee37/ieee37.dss",
            powers("Line.L35") | currents("Line.L35") | currents("Line.L4", "R") | voltages("741.1.2"),
        ),
        (
            "ieee34/ieee34Mod1.dss",
            powers("Line.L1") | currents("Line.L1") | powers("Line.L25", "R") | voltages("890.1"),
        ),
    ],
)
def test_public_feeders_are_recovered(tmp_path, shared, master, meters):
    day = record(tmp_path, shared / "feeders" / master, meters, steps=8)
    assert_recovered(day, day.replay())


@pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
def test_the_scada_day_gives_back_its_hidden_loads(tmp_path, shared):
    results = run(Scenario.load(shared / "replay/ieee123_scada_day.toml"), tmp_path / "run")
    assert results.steps.load_kw.sum() / 4 == pytest.approx(68_503, rel=1e-3)
    for name, rows in results.residuals.groupby("measurement", observed=True):
        if name.startswith("V_"):
            assert np.sqrt(((rows.simulated - rows.measured) ** 2).mean()) < 0.15
        else:
            assert rows.simulated.to_numpy() == pytest.approx(rows.measured, rel=2e-3)
