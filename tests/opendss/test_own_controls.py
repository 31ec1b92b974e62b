"""The feeder's own controls and shapes keep running, and bad steps never end a study."""

import numpy as np
import pytest
from circuits import KV, WIDE, Judge, feeder, line, load, simple
from studying import study, taps_of, warned

from dss_svr_plugin import InputError

CAPACITOR = f"New Capacitor.c bus1=end kv={KV} kvar=900"
BY_KVAR = """New CapControl.c capacitor=c element=line.mid_end type=kvar
~ onsetting=500 offsetting=-600 ctratio=1 ptratio=1"""
VOLT_VAR = f"""New PVSystem.a bus1=end kv={KV} pmpp=1000 kva=1300
New PVSystem.b bus1=mid kv={KV} pmpp=1000 kva=1300
New XYCurve.vv npts=4 xarray=[.5 .94 1.06 1.5] yarray=[1 1 -1 -1]
New InvControl.i mode=voltvar vvc_curve1=vv varchangetolerance=0.0001 voltagechangetolerance=0.00001"""
SHAPE = [0.4, 0.9, 0.6, 1.0]
HOURS = {"start": "2025-03-05T00:00:00", "end": "2025-03-05T08:00:00", "step": "1h"}


def test_a_cap_control_switches_and_the_logged_step_is_the_settled_one(tmp_path):
    loads = [0.2, 0.5, 1.2, 0.7, 0.2]
    results = study(tmp_path, simple(CAPACITOR, BY_KVAR), {"Load.*": loads})
    assert list(results.capacitors.steps_closed) == [0, 0, 1, 1, 0]
    assert (results.steps.status == "ok").all()
    judge = Judge(simple(CAPACITOR))
    for k, share in enumerate(loads):
        judge.dss(f"Set LoadMult={share}\nCapacitor.c.states=[{results.capacitors.steps_closed[k]}]")
        assert judge.solve(taps_of(results).iloc[k].to_dict()) == pytest.approx(
            results.steps.import_kw[k], rel=1e-5
        )
        assert results.steps.bound_kw[k] <= results.steps.import_kw[k]


def test_hunting_controls_are_reported_and_the_study_goes_on(tmp_path):
    hunting = BY_KVAR.replace("-600", "-100")
    results = study(tmp_path, simple(CAPACITOR, hunting), {"Load.*": [0.2, 1.0, 0.2]})
    assert list(results.steps.status) == ["ok", "controls_hunting", "ok"]
    assert (results.steps.violations == 0).all()


def test_an_inv_control_keeps_the_units_that_were_not_handed_over(tmp_path):
    results = study(tmp_path, simple(VOLT_VAR), dg=[{"elements": "PVSystem.b", "min_power_factor": 1}])
    units, v_pu = results.dispatch.set_index("element"), results.voltages.set_index("node").v_pu
    share = np.interp(v_pu[["end.1", "end.2", "end.3"]].mean(), [0.94, 1.06], [1, -1])
    assert units.q_kvar["pvsystem.a"] == pytest.approx(share * (1300**2 - 1000**2) ** 0.5, abs=5)
    assert abs(share) > 0.2
    assert units.q_kvar["pvsystem.b"] == pytest.approx(0, abs=0.1)
    assert "pvsystem.b" in warned(results)
    assert results.steps.status[0] == "ok"
    assert results.steps.bound_kw[0] <= results.steps.import_kw[0]


@pytest.mark.parametrize("key", ["daily", "yearly"])
def test_own_shapes_and_storage_run_as_in_opendss(tmp_path, key):
    text = simple(
        f"New LoadShape.s npts=4 interval=1 mult={SHAPE}",
        "New LoadShape.b npts=4 interval=1 mult=[1 1 1 -0.2]",
        f"BatchEdit Load..* {key}=s",
        f"New PVSystem.pv bus1=end kv={KV} pmpp=500 kva=500 {key}=s",
        f"New Storage.b bus1=mid kv={KV} kwrated=300 kva=300 kwhrated=1000 dispmode=follow {key}=b",
    )
    results = study(tmp_path, text, time=HOURS, control={"method": "fixed"})
    judge, expected_kw = Judge(text), []
    judge.dss(f"Set mode={key} number=1 stepsize=1h controlmode=off")
    for _ in range(8):
        expected_kw.append(judge.solve({}))
    assert list(results.steps.import_kw) == pytest.approx(expected_kw, rel=1e-5)
    assert abs(expected_kw[1] - expected_kw[5]) > 100  # the battery has run down
    scheduled = study(tmp_path, text, time=HOURS, control={"lookahead": "3h"}).steps
    assert (scheduled.status == "ok").all()
    stored_kw = [s.import_kw - s.load_kw - s.losses_kw for s in (results.steps, scheduled)]
    assert list(stored_kw[0]) == pytest.approx(list(stored_kw[1]), abs=1)


def test_a_profile_replaces_an_own_shape_and_drives_fixed_loads(tmp_path):
    shapes = f"New LoadShape.s npts=4 interval=1 mult={SHAPE}\nBatchEdit Load..* daily=s"
    text = simple(shapes, load("f", "mid.1", 100, extra="status=fixed"), model=1)
    profiles = {"Load.end": [0.5] * 4, "Load.f": [2] * 4}
    results = study(tmp_path, text, profiles, control={"method": "fixed"})
    assert list(results.steps.load_kw) == pytest.approx([950 + 1500 * share for share in SHAPE], rel=1e-5)


def test_recorded_powers_and_source_voltage_are_applied(tmp_path):
    text = simple("Set LoadMult=0.5", f"New PVSystem.pv bus1=end kv={KV} pmpp=500 kva=500", model=1)
    profiles = {
        "Load.end": ([100, 0, 700], {"unit": "kw"}),
        "PVSystem.pv": ([50, 0, 400], {"unit": "kw"}),
        "Vsource.source": ([1.0, 1.03, 0.98], {"unit": "pu"}),
    }
    results = study(tmp_path, text, profiles)
    assert list(results.steps.load_kw) == pytest.approx([850, 750, 1450], rel=1e-5)
    assert list(results.dispatch.p_kw) == pytest.approx([50, 0, 400], abs=0.01)
    assert list(results.voltages.query("node == 'a.1'").v_pu) == pytest.approx([1.0, 1.03, 0.98], abs=0.006)
    assert results.steps.gap_pct.between(0, 0.5).all()


def test_a_blown_fuse_changes_the_circuit(tmp_path):
    fuse = "New Fuse.f monitoredobj=line.end_x monitoredterm=1 ratedcurrent=5"
    text = simple(line("end", "x", 1, "one", ".1"), load("x", "x.1", 30), fuse)
    results = study(tmp_path, text, {"Load.x": [1, 15, 1]})
    assert list(results.voltages.query("node == 'x.1'").step) == [0]
    assert (results.steps.violations == 0).all()


def test_a_collapse_is_reported_and_the_study_goes_on(tmp_path):
    text = simple(model=1, limits="vminpu=0.02 vlowpu=0.01")
    results = study(tmp_path, text, {"Load.*": [1, 40, 1, 3, 1]})
    assert list(results.steps.status) == ["ok", "not_converged", "ok", "violation", "ok"]
    assert results.steps.bound_kw[[1, 3]].isna().all()
    assert taps_of(results).r[1] == taps_of(results).r[0]
    assert taps_of(results).r[3] == 4
    assert results.steps.import_kw[2] == pytest.approx(results.steps.import_kw[0], rel=2e-3)


def test_one_hopeless_node_does_not_excuse_the_rest(tmp_path):
    text = simple().replace("pu=1.0 ", "pu=1.08 ")
    results = study(tmp_path, text)
    v_pu = results.voltages.set_index("node").v_pu
    assert results.steps.status[0] == "violation"
    assert v_pu.drop(["a.1", "a.2", "a.3"]).between(0.95, 1.05).all()
    ignoring = study(tmp_path, text, limits={"ignore": ["A"]})
    assert (ignoring.steps.status[0], len(ignoring.voltages)) == ("ok", len(v_pu))


def test_a_feeder_with_nothing_to_control_is_still_logged(tmp_path):
    step = study(tmp_path, feeder(line("src", "end", 3), load("e", "end", 1000))).steps.iloc[0]
    assert step.status == "ok"
    assert step.gap_pct == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    "switching",
    [
        "Open Line.mid_end 1\nClose Line.mid_end 1",
        "New Fuse.f monitoredobj=line.mid_end ratedcurrent=900\nOpen Line.mid_end 1",
        "New SwtControl.s switchedobj=line.mid_end normal=closed state=open",
        "New Fault.f bus1=end.1 r=300",
    ],
)
def test_the_circuit_is_studied_as_the_feeder_leaves_it(tmp_path, switching):
    text = simple(switching)
    results = study(tmp_path, text)
    import_kw = Judge(text).solve(taps_of(results).iloc[0].to_dict())
    assert results.steps.import_kw[0] == pytest.approx(import_kw, rel=1e-5)
    assert 0 <= results.steps.gap_pct[0] < 3


def test_a_forecast_blows_no_fuse_and_flips_no_inverter(tmp_path):
    fuse = "New Fuse.f monitoredobj=line.end_x monitoredterm=1 ratedcurrent=5"
    plant = f"New PVSystem.pv bus1=end kv={KV} pmpp=1000 kva=1000 %cutin=20 %cutout=5"
    text = simple(line("end", "x", 1, "one", ".1"), load("x", "x.1", 30), fuse, plant)
    profiles = {"Load.x": [1, 1, 1, 1, 15, 1], "PVSystem.pv": [0, 0.1, 0.5, 0.1, 0.1, 0]}
    results = study(tmp_path, text, profiles, control={"lookahead": "4h"})
    assert list(results.voltages.query("node == 'x.1'").step) == [0, 1, 2, 3]
    assert list(results.dispatch.p_kw) == pytest.approx([0, 0, 500, 100, 100, 0], abs=0.01)


@pytest.mark.parametrize(
    "size", ["kvar=900 harm=3", "cuf=20", "numsteps=2 kvar=[300 600]", "kvar=900 conn=delta"]
)
def test_a_switched_capacitor_has_its_true_size_in_the_bound(tmp_path, size):
    text = simple(
        f"New Capacitor.c bus1=end kv={KV} {size}",
        BY_KVAR.replace("-600", "-2000"),
        kw=6000,
        model=1,
        limits=WIDE,
    )
    step = study(tmp_path, text, limits={"v_min": 0.9}).steps.iloc[0]
    assert 0 <= step.gap_pct < 0.1


def test_a_kvar_profile_leaves_the_active_power_to_the_shape(tmp_path):
    shaped = (
        f"New LoadShape.s npts=4 interval=1 mult={SHAPE}\nNew PVSystem.pv bus1=end kv={KV} pmpp=400 daily=s"
    )
    results = study(tmp_path, simple(shaped), {"PVSystem.pv": ([10] * 4, {"unit": "kvar"})})
    assert list(results.dispatch.p_kw) == pytest.approx([400 * share for share in SHAPE], abs=0.01)
    assert list(results.dispatch.q_kvar) == pytest.approx([10] * 4, abs=0.01)
    with pytest.raises(InputError, match=r"cannot drive load\.end"):
        study(tmp_path, simple(shaped, "Load.end.daily=s"), {"Load.end": ([10] * 4, {"unit": "kvar"})})


@pytest.mark.parametrize("kw", [2, 3e6])
def test_placeholder_load_sizes_do_not_upset_the_solver(tmp_path, kw):
    shares = np.array([0.02, 0.5, 1, 0.7])
    real = study(tmp_path, simple(), {"Load.*": shares}).steps
    scaled = study(tmp_path, simple(kw=kw), {"Load.*": shares * 3000 / kw}).steps
    assert (scaled.status == "ok").all()
    assert list(scaled.bound_kw) == pytest.approx(list(real.bound_kw), abs=0.5)
