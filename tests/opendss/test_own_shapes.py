"""The feeder's own shapes and controls mean the same on any date, in any order, and under any method."""

import numpy as np
import pytest
from circuits import KV, Judge, simple, users_engine
from drawn_feeders import span
from studying import study, warned

from dss_svr_plugin import TapScheduler

FIXED = {"method": "fixed"}
JUNE = {"start": "2025-06-11T00:00", "end": "2025-06-13T00:00", "step": "1h"}
DAY = np.linspace(0.2, 0.66, 24).round(2).tolist()
PLANT = f"New PVSystem.a bus1=end kv={KV} pmpp=1000 kva=1300"
VOLT_VAR = """New XYCurve.vv npts=4 xarray=[.5 .94 1.06 1.5] yarray=[1 1 -1 -1]
New InvControl.i mode=voltvar vvc_curve1=vv varchangetolerance=0.0001 voltagechangetolerance=0.00001"""


def shaped(shape, *more):
    return simple(f"New LoadShape.s {shape}", "BatchEdit Load..* daily=s", *more, kw=1000, model=1)


@pytest.mark.parametrize(
    ("shape", "day"),
    [
        (f"npts=25 interval=1 mult={[*DAY, 0.9]}", DAY),
        (f"npts=25 interval=1 mult={[*DAY, 0.9]} qmult={[0.1] * 25}", DAY),
        (f"npts=23 interval=1 mult={DAY[:23]}", [*DAY[:23], DAY[0]]),
        (f"npts=24 interval=0 hour={list(range(24))} mult={DAY}", [*DAY[1:], DAY[0]]),
    ],
)
def test_a_daily_shape_of_an_odd_length_keeps_to_the_time_of_day(tmp_path, shape, day):
    results = study(tmp_path, shaped(shape), time=JUNE, control=FIXED)
    assert list(results.steps.load_kw) == pytest.approx(1000 * np.tile(day, 2), rel=1e-5)
    assert "no whole number of days" in warned(results)


@pytest.mark.parametrize(("start", "told"), [("2025-06-10T00:00", False), ("2025-06-11T00:00", True)])
def test_a_study_that_starts_midway_through_a_shape_of_several_days_is_told_so(tmp_path, start, told):
    text = shaped("npts=2 interval=24 mult=[0.5 0.7]")
    results = study(tmp_path, text, time=JUNE | {"start": start}, control=FIXED)
    assert ("several days" in warned(results)) == told


@pytest.mark.parametrize(
    ("edits", "kw"),
    [
        ("BatchEdit Load..* daily=new", [600, 800]),
        ("Load.mid.daily=new\nLoad.end.yearly=new", [600, 800]),
        ("Load.mid.yearly=s\nBatchEdit Load..* daily=new", [400, 600]),
    ],
)
def test_a_replaced_daily_shape_is_followed_unless_a_yearly_one_is_named(tmp_path, edits, kw):
    text = shaped("npts=2 interval=1 mult=[.2 .4]", "New LoadShape.new npts=2 interval=1 mult=[.6 .8]", edits)
    assert list(study(tmp_path, text, time=span(3600, 2), control=FIXED).steps.load_kw) == pytest.approx(kw)


@pytest.mark.parametrize("method", ["regcontrol", "mbopf"])
def test_loads_as_admittances_follow_their_shapes_under_every_method(tmp_path, method):
    def load_kw(*more):
        text = shaped("npts=3 interval=1 mult=[.5 .6 .7]", *more)
        results = study(tmp_path, text, time=span(3600, 3), control={"method": method})
        return list(results.steps.load_kw), warned(results)

    found_kw, told = load_kw("Set LoadModel=Admittance")
    assert found_kw == pytest.approx(load_kw("BatchEdit Load..* model=2")[0], rel=1e-4)
    assert "LoadModel=Admittance" in told


def kvar_of(tmp_path, *parts, method):
    results = study(tmp_path, simple(*parts), control={"method": method})
    return results.dispatch.q_kvar[0], warned(results)


@pytest.mark.parametrize("method", ["regcontrol", "mbopf"])
@pytest.mark.parametrize(
    "parts",
    [
        (VOLT_VAR, PLANT),
        (PLANT, f"New PVSystem.off bus1=mid kv={KV} pmpp=400 enabled=no", VOLT_VAR),
        (PLANT, VOLT_VAR, "Set ControlMode=off"),
    ],
)
def test_volt_var_acts_above_its_units_beside_a_disabled_one_and_from_control_mode_off(
    tmp_path, parts, method
):
    tidy_kvar = kvar_of(tmp_path, PLANT, VOLT_VAR, method=method)[0]
    kvar, told = kvar_of(tmp_path, *parts, method=method)
    assert abs(tidy_kvar) > 50
    assert kvar == pytest.approx(tidy_kvar, abs=0.5)
    assert ("ControlMode is off" in told) == ("Set ControlMode=off" in parts)


def test_fixed_leaves_the_controls_off_and_says_so(tmp_path):
    kvar, told = kvar_of(tmp_path, PLANT, VOLT_VAR, "Set ControlMode=off", method="fixed")
    assert kvar == pytest.approx(0, abs=0.01)
    assert "do not act" in told


def test_an_inv_control_with_no_units_is_harmless(tmp_path):
    found, tidy = (study(tmp_path, simple(*more), control=FIXED) for more in ([VOLT_VAR], []))
    assert list(found.voltages.v_pu) == pytest.approx(list(tidy.voltages.v_pu))


@pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
def test_an_inv_control_is_given_back_without_its_disabled_unit():
    others = (f"New PVSystem.{name} bus1=mid kv={KV} pmpp=400" for name in ("b", "off enabled=no"))
    dss = users_engine(simple(PLANT, *others, VOLT_VAR))
    with TapScheduler(dss, dg="PVSystem.b") as scheduler:
        assert scheduler.step().status == "ok"
    dss("? InvControl.i.derlist")
    assert dss.Text.Result().lower() == "[pvsystem.a, pvsystem.b]"


def test_a_switch_that_is_not_in_its_normal_state_is_named(tmp_path):
    tie = "New Line.tie bus1=r bus2=end linecode=three length=8 units=km"
    switch = "New SwtControl.s switchedobj=line.tie switchedterm=1 normal=closed state=open"
    results = study(tmp_path, simple(tie, switch), control=FIXED)
    assert "Normal state: line.tie" in warned(results)
    assert results.steps.import_kw[0] == pytest.approx(Judge(simple(tie, switch)).solve({}), abs=0.01)
