"""Flows that OpenDSS calls converged although they are wrong: prevented, repaired, or else left out."""

import numpy as np
import pytest
from circuits import KV, Judge, line, load, simple, users_engine
from studying import study, taps_of, warned

from dss_svr_plugin import TapScheduler
from dss_svr_plugin.opendss.actuate import handover
from dss_svr_plugin.opendss.api.solving import solve
from dss_svr_plugin.report.comparison import RunComparison
from dss_svr_plugin.report.headlines import headline_rows
from dss_svr_plugin.report.run_series import RunSeries

HYDRO = f"New Generator.hydro bus1=end kv={KV} kw=100 kva=400 model=3"
CUT = f"{line('end', 'far', 1)} enabled=no\nNew LoadShape.sun npts=4 interval=1 mult=[0 1 0.3 0]"
FARM = f"New PVSystem.farm bus1=far kv={KV} pmpp=500 kva=550 daily=sun"
LOADS = [0.4, 0.7, 1.0, 0.5]


def with_floating_neutral(tie_ohm):
    """Behind a very short tie, rounding keeps the neutral's voltage from ever coming to rest."""
    text = simple(
        f"New Transformer.t buses=[end.1.2.3.4 lv] conns=[wye wye] kvs=[{KV} 0.48] kvas=[750 750] xhl=5.75",
        f"New Line.tie bus1=lv bus2=g r1={tie_ohm} r0={tie_ohm} x1={tie_ohm} x0={tie_ohm} c1=0 c0=0",
        "New Generator.g bus1=g kv=0.48 kw=100 pf=0.9 conn=delta",
    )
    return text.replace(f"[{KV}]", f"[{KV} 0.48]")


def test_a_flow_that_rounding_stalls_is_scheduled_as_one_that_it_does_not(tmp_path):
    stalled, clean = with_floating_neutral(1e-8), with_floating_neutral(1e-6)
    assert [solve(users_engine(text)).rounding for text in (stalled, clean)] == [True, False]
    found, expected = (study(tmp_path, text, {"Load.*": LOADS}) for text in (stalled, clean))
    assert list(found.steps.status) == list(expected.steps.status)
    assert taps_of(found).equals(taps_of(expected))
    assert found.steps.import_kw.to_numpy() == pytest.approx(expected.steps.import_kw, rel=1e-4)


def judged_kw(text, results):
    """Each step's import in a circuit that is compiled afresh for it."""
    return [
        Judge(f"{text}Set LoadMult={share}").solve(taps_of(results).iloc[k].to_dict())
        for k, share in enumerate(LOADS)
    ]


@pytest.mark.parametrize("method", ["regcontrol", "fixed", "mbopf"])
def test_a_generator_that_holds_its_voltage_leaves_no_stale_matrix(tmp_path, method):
    text = simple(HYDRO, model=1)
    results = study(tmp_path, text, {"Load.*": LOADS}, control={"method": method})
    assert list(results.steps.import_kw) == pytest.approx(judged_kw(text, results), abs=0.1)
    assert results.steps.losses_kw.between(0, 100).all()


@pytest.mark.parametrize(
    "unit",
    [
        FARM,
        f"New Generator.farm bus1=far kv={KV} kw=500 daily=sun",
        f"New Generator.farm bus1=far kv={KV} kw=500 model=3",
        f"New Storage.farm bus1=far kv={KV} kwrated=100 kva=100 kwhrated=400",
        load("farm", "far", 100, extra="daily=sun status=exempt"),
    ],
)
@pytest.mark.parametrize("method", ["regcontrol", "mbopf"])
def test_a_unit_alone_on_a_dead_bus_does_not_freeze_the_rest(tmp_path, unit, method):
    profiles = {"Load.mid": LOADS, "Load.end": LOADS}
    results = study(tmp_path, simple(CUT, unit), profiles, control={"method": method})
    assert list(results.steps.import_kw) == pytest.approx(judged_kw(simple(), results), abs=0.01)


def test_a_users_loop_is_not_frozen_and_keeps_nothing_of_ours_in_service():
    dss = users_engine(simple(CUT, FARM) + "Set Mode=daily Number=1 StepSize=1h")
    with pytest.warns(UserWarning, match="De-energised"), TapScheduler(dss) as scheduler:
        first = scheduler.solve()
    assert not any(dss.CktElement.Enabled() for _ in dss.Reactors)
    assert first.import_kw == pytest.approx(Judge(simple()).solve(first.taps), abs=0.01)


def test_a_stale_matrix_is_rebuilt():
    text = simple(model=1) + "Set ControlMode=off\n"
    right_kw = Judge(text + "Set LoadMult=0.5").solve({})
    dss = users_engine(text + "Solve")
    for each in dss.Loads:
        each.kW(750)
        each.kvar(300)
    dss("CalcVoltageBases")  # this renews each load's admittance, and not the matrix
    dss.Solution.SolveSnap()
    assert dss.Solution.Converged()
    assert abs(dss.Circuit.TotalPower()[0] + right_kw) > 500
    assert solve(dss).converged
    assert -dss.Circuit.TotalPower()[0] == pytest.approx(right_kw, abs=0.01)


def test_a_flow_that_stays_wrong_is_named_and_left_out(tmp_path, monkeypatch):
    def run():
        return study(tmp_path, simple(CUT, FARM), {"Load.*": LOADS}, control={"method": "fixed"})

    sound = run()
    monkeypatch.setattr(handover, "ground_isolated_nodes", lambda *_: [])
    results = run()
    failed = results.steps.status == "power_mismatch"
    assert failed[0]
    assert not failed[1]
    assert "power_mismatch" in warned(results)
    summary = results.summary()
    assert summary["unsolved_steps"] == failed.sum()
    assert summary["import_kwh"] == pytest.approx(sound.steps.import_kw[~failed].sum())
    assert summary["v_min_pu"] == pytest.approx(sound.steps.v_min_pu[~failed].min())
    assert ["Unsolved steps, left out of the totals", str(failed.sum())] in headline_rows([results])
    saved_kwh = RunComparison(RunSeries(results, None), RunSeries(sound, None)).savings["import"]
    assert saved_kwh == pytest.approx(0, abs=0.01)


def test_a_step_that_did_not_converge_is_left_out(tmp_path):
    text = simple(model=1, limits="vminpu=0.02 vlowpu=0.01")
    results = study(tmp_path, text, {"Load.*": [1, 40, 1]}, control={"method": "fixed"})
    summary = results.summary()
    assert (summary["unsolved_steps"], summary["load_kwh"]) == (1, pytest.approx(6000))
    assert "not_converged" in warned(results)
    assert np.isnan(RunSeries(results, None).steps.import_kw[1])
    assert 1 not in RunSeries(results, None).voltages.steps.dropna().index


@pytest.mark.parametrize(
    "part",
    [
        "New AutoTrans.t phases=1 windings=2 buses=[end.1 z.1.2] conns=[s w] kvs=[12.47 11] kvas=[900 900]\n"
        "New Line.j phases=1 bus1=end.2 bus2=z.2 switch=y\nNew Load.z phases=1 bus1=z.1.2 kv=11 kw=300",
        f"New VCCS.v phases=3 bus1=end prated=300000 vrated={1e3 * KV}",
        "New Isource.i bus1=end bus2=mid amps=20",
        "New GICLine.g bus1=mid bus2=end r=30 volts=100",
        "New Load.n bus1=end.1.4 phases=1 kv=7.2 kw=500 rneut=20",
        f"New Reactor.r bus1=end kv={KV} kvar=500 rp=1000",
    ],
)
def test_an_unusual_element_raises_no_false_alarm(part):
    assert solve(users_engine(simple(part))).converged
