"""`TapScheduler` in a user's own OpenDSSDirect loop."""

from pathlib import Path

import numpy as np
import pytest
from circuits import KV, Judge, line, load, simple, users_engine
from drawn_feeders import closed_steps, draw, looping
from studying import study, taps_of

from dss_svr_plugin import InputError, StudyWarning, TapScheduler
from dss_svr_plugin.opendss.compiling import loading
from dss_svr_plugin.opendss.stepping import copying

FINE = {"positions": 16, "step": 0.00625}
PV = f"New PVSystem.pv bus1=end kv={KV} pmpp=1000 kva=1100 pf=0.98"
GENERATOR = f"New Generator.g bus1=mid kv={KV} kw=300 kvar=20 kva=400"


def settings(dss):
    found = {"tolerance": dss.Solution.Convergence(), "iterations": dss.Solution.MaxIterations()}
    for element in ("RegControl.r", "PVSystem.pv", "Generator.g"):
        dss.Circuit.SetActiveElement(element)
        found |= {(element, name): dss.Properties.Value(name) for name in dss.CktElement.AllPropertyNames()}
    del found["RegControl.r", "TapNum"]
    return found


def test_the_loop_gives_what_a_run_gives_and_leaves_the_circuit_solved(tmp_path):
    text, shares = simple(kw=5000, kind="wye", **FINE), [0.3, 0.9, 1.1, 0.5]
    expected = taps_of(study(tmp_path, text, {"Load.*": shares}))
    dss, folder = users_engine(text), Path.cwd()
    with TapScheduler(dss, v_min=0.95, v_max=1.05, interval="1h") as scheduler:
        for k, share in enumerate(shares):
            dss.Solution.LoadMult(share)
            decision = scheduler.step()
            assert decision.taps == expected.iloc[k].to_dict()
            assert decision.import_kw == -dss.Circuit.TotalPower()[0]
            assert decision.bound_kw <= decision.import_kw
            dss.Solution.Solve()
            assert {
                dss.RegControls.Name(): dss.RegControls.TapNumber() for _ in dss.RegControls
            } == decision.taps
    assert Path.cwd() == folder


def test_the_clock_stands_still_and_its_shapes_count():
    dss = users_engine(simple("New LoadShape.s npts=2 mult=[.4 .8]\nBatchEdit Load..* daily=s", model=1))
    dss("Set mode=daily number=1 stepsize=1h")
    with TapScheduler(dss) as scheduler:
        for hour, kw in ((1, 1200), (2, 2400)):
            dss.Solution.Solve()
            decision = scheduler.step()
            assert dss.Solution.DblHour() == hour
            assert decision.import_kw - decision.losses_kw == pytest.approx(kw, rel=1e-5)


def test_leaving_gives_everything_back_even_after_an_error():
    dss = users_engine(simple(PV, GENERATOR, "RegControl.r.maxtapchange=3", **FINE))
    dss.Solution.Solve()
    before = settings(dss)
    with pytest.raises(ZeroDivisionError), TapScheduler(dss, v_max=1.0, dg="*") as scheduler:
        scheduler.step()
        assert scheduler.step().dispatch["pvsystem.pv"][1] != pytest.approx(203, abs=5)
        raise ZeroDivisionError
    dss.Solution.Solve()
    assert settings(dss) == before


def test_the_users_own_dg_edits_are_what_is_available():
    dss = users_engine(simple(PV, GENERATOR))
    with TapScheduler(
        dss, dg=["PVSystem.*", {"elements": "Generator.g", "min_power_factor": 0.95}]
    ) as scheduler:
        for sun, kw in ((1, 300), (0.5, 100), (0.8, 350)):
            dss(f"PVSystem.pv.irradiance={sun}\nGenerator.g.kw={kw}")
            dispatch = scheduler.step().dispatch
            assert (dispatch["pvsystem.pv"][0], dispatch["generator.g"][0]) == pytest.approx(
                (1000 * sun, kw), abs=1
            )


@pytest.mark.parametrize(
    "change",
    [
        "Line.mid_end.length=12",
        "Disable Load.end",
        "Load.end.model=1",
        f"New Capacitor.c bus1=end kv={KV} kvar=1500",
        "Vsource.source.pu=0.97",
        line("end", "far", 6) + "\n" + load("far", "far", 900) + "\nCalcVoltageBases",
        "Open Line.mid_end 1",
        simple(kw=6000, **FINE),
    ],
)
@pytest.mark.filterwarnings("ignore:De-energised")
def test_a_change_to_the_circuit_is_noticed(change):
    text = simple(**FINE)
    dss = users_engine(text)
    with TapScheduler(dss, tap_cost_kwh=0, resolve="when_needed") as scheduler:
        first = scheduler.step()
        dss(change)
        second = scheduler.step()
    judge = Judge(text + change)
    buses = {
        node.partition(".")[0]
        for node, pu in zip(judge.dss.Circuit.AllNodeNames(), judge.dss.Circuit.AllBusMagPu(), strict=True)
        if pu > 0.5
    }
    nodes = [f"{bus}.{k}" for bus in sorted(buses - {"src"}) for k in (1, 2, 3)]
    best_kw, taps = min((kw, taps) for taps, kw, excess in judge.search(nodes) if excess <= 0)
    assert (second.taps["r"], second.import_kw) == (taps[0], pytest.approx(best_kw, rel=1e-5))
    assert 0.97 * best_kw < second.bound_kw <= best_kw
    assert (second.taps, second.import_kw) != (first.taps, pytest.approx(first.import_kw, rel=1e-4))


def test_the_daily_cap_counts_in_intervals():
    dss, taps = users_engine(simple(kw=6000, **FINE)), []
    with TapScheduler(dss, interval="8h", max_tap_operations_per_day=1) as scheduler:
        for share in (0.1, 2, 2, 2, 2, 2):
            dss.Solution.LoadMult(share)
            taps.append((decision := scheduler.step()).taps["r"])
    assert [tap - taps[0] for tap in taps] == [0, 1, 1, 2, 2, 2]
    assert decision.status == "wear_limited"


def test_a_tap_between_positions_is_moved_with_a_warning():
    dss = users_engine(simple("Transformer.r.taps=[1 1.014]"))
    with (
        pytest.warns(StudyWarning, match="not on a tap position"),
        TapScheduler(dss, method="fixed") as scheduler,
    ):
        assert scheduler.step().taps == {"r": 1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tap_cost": 1}, "tap_cost_kwh"),
        ({"v_min": 1.1}, "must be below"),
        ({"interval": "0s"}, "above zero"),
        ({"lookahead": "4h"}, "coming profile"),
        ({"dg": "PVSystem.*"}, "matches no PVSystem"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message), TapScheduler(users_engine(simple()), **arguments):
        pass


def test_the_caps_hold_across_a_recompile():
    text, taps = simple(kw=6000, **FINE), []
    dss = users_engine(text)
    with TapScheduler(dss, tap_cost_kwh=0, max_tap_operations_per_step=1) as scheduler:
        for share in (1, 0.1, 0.1):
            dss(f"{text}\nSet LoadMult={share}")
            taps.append(scheduler.step().taps["r"])
    assert taps == [taps[0], taps[0] - 1, taps[0] - 2]


def test_edits_inside_the_block_outlive_it():
    dss = users_engine(simple(PV + " wattpriority=true pf=1", GENERATOR))
    with TapScheduler(dss, dg="*", objective="generation") as scheduler:
        scheduler.step()
        dss("Generator.g.pf=0.9\nPVSystem.pv.irradiance=1.09")
        scheduler.step()
        dss("Generator.g.kw=0")
        assert scheduler.step().dispatch["generator.g"][0] == pytest.approx(0, abs=1e-3)
    dss.Solution.Solve()
    found = settings(dss)
    assert (float(found["Generator.g", "PF"]), float(found["PVSystem.pv", "kvar"])) == pytest.approx((0.9, 0))


def test_an_engine_that_returns_complex_arrays_works_and_stays_so():
    dss = users_engine(simple())
    dss.Basic.AdvancedTypes(True)
    try:
        with TapScheduler(dss) as scheduler:
            assert scheduler.step().status == "ok"
        assert dss.Basic.AdvancedTypes()
    finally:
        dss.Basic.AdvancedTypes(False)


RECORDERS = """New Monitor.v element=line.mid_end terminal=2 mode=0
New Monitor.b element=storage.b mode=3
New EnergyMeter.m element=line.src_a
"""


def recorded(dss):
    """All that a user's loop leaves behind."""
    dss.Monitors.SaveAll()
    dss.Meters.Name("m")
    samples = [np.array(dss.Monitors.AsMatrix())[:, :8] for _ in dss.Monitors]
    return np.hstack(samples), dss.Meters.RegisterValues()[:2], dss.Solution.DblHour()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:The bound allows", "error:The circuit cannot be copied")
def test_solve_shows_monitors_meters_and_controls_one_solution_a_step(seed):
    text, seconds = draw(seed)
    dss, decisions = looping(text + RECORDERS, seconds), []
    with TapScheduler(dss, 0.97, 1.03, resolve="when_needed", tap_cost_kwh=seconds / 1800) as scheduler:
        for _ in range(14):
            decisions.append(decision := scheduler.solve())
            assert decision.import_kw == -dss.Circuit.TotalPower()[0]
    samples, registers, hour = recorded(dss)

    dss = looping(text + RECORDERS, seconds)
    for decision in decisions:
        dss(f"Edit RegControl.r maxtapchange=0 tapnum={decision.taps['r']}")
        dss.Solution.Solve()
        assert decision.capacitors == {"c": closed_steps(dss)}
    expected = recorded(dss)
    assert len(samples) == 14
    assert samples == pytest.approx(expected[0], rel=1e-5, abs=0.01)
    assert (registers, hour) == (pytest.approx(expected[1], rel=1e-5), expected[2])
    assert [decision.violations for decision in decisions] == [0] * 14


@pytest.mark.parametrize("mode", ["daily", "yearly", "duty", "time"])
@pytest.mark.parametrize("method", ["mbopf", "regcontrol"])
def test_solve_moves_the_clock_as_opendss_does(mode, method):
    shape = "New LoadShape.s npts=3 minterval=30 mult=[.4 .8 .6]\nBatchEdit Load..* daily=s duty=s"
    text = simple(shape, "New Monitor.m element=load.end mode=1 ppolar=no", model=1)

    def loop(dss, solve):
        dss(f"Set Mode={mode} Number=1 StepSize=30m LoadShapeClass=daily Tolerance=1e-7")
        hours = [solve() and dss.Solution.DblHour() for _ in range(3)]
        dss.Monitors.SaveAll()
        return [*hours, *dss.Monitors.Channel(1)]

    dss = users_engine(text)
    expected = loop(dss, lambda: dss.Solution.Solve() is None)
    dss = users_engine(text)
    with TapScheduler(dss, method=method) as scheduler:
        assert loop(dss, scheduler.solve) == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The bound allows", "error:The circuit cannot be copied")
def test_solve_follows_edits_of_any_kind_and_foresees_the_cap_control():
    control = (
        "New CapControl.c capacitor=c element=line.mid_end type=kvar on=500 off=-900 ctratio=1 ptratio=1"
    )
    dss = users_engine(simple(f"New Capacitor.c bus1=end kv={KV} kvar=1200 states=[0]", control, PV, **FINE))
    dss("Set Mode=daily Number=24 StepSize=1h")

    def set_loads(kw):
        for _ in dss.Loads:
            dss.Loads.kW(kw)

    edits = [
        lambda: set_loads(300),
        lambda: set_loads(2500),
        lambda: dss("Line.mid_end.length=7"),
        lambda: (dss.PVsystems.First(), dss.PVsystems.Irradiance(0.2)),
        lambda: dss(f"{line('end', 'far', 1)}\n{load('far', 'far', 100)}\nCalcVoltageBases"),
        lambda: set_loads(100),
    ]
    with TapScheduler(dss, tap_cost_kwh=0, resolve="when_needed") as scheduler:
        decisions = [(edit(), scheduler.solve())[1] for edit in edits]
    assert [decision.capacitors["c"] for decision in decisions] == [0, 1, 1, 1, 1, 0]
    # These loads draw least at the lowest voltage, so the right tap is within a position of the limit.
    assert all(0.9499 < decision.v_min_pu < 0.9565 for decision in decisions)
    assert (dss.Solution.DblHour(), dss.Solution.Number()) == (6, 24)


@pytest.mark.filterwarnings("ignore:The bound allows")
def test_a_circuit_that_cannot_be_copied_is_scheduled_with_a_warning(monkeypatch):
    monkeypatch.setattr(copying, "_LEFT_OUT", (*copying._LEFT_OUT, 'new "capacitor.unseen'))
    text, seconds = draw(0)
    dss = looping(f"{text}New Capacitor.unseen bus1=end kv={KV} kvar=300\n{RECORDERS}", seconds)
    with pytest.warns(StudyWarning, match="cannot be copied"), TapScheduler(dss) as scheduler:
        decisions = [scheduler.solve() for _ in range(2)]
    assert decisions[-1].import_kw == -dss.Circuit.TotalPower()[0]
    assert len(recorded(dss)[0]) == 2


def test_solve_counts_days_by_the_engines_clock():
    dss, taps = users_engine(simple(kw=6000, **FINE)), []
    dss("Set Mode=daily Number=1 StepSize=8h Hour=8")
    with TapScheduler(dss, max_tap_operations_per_day=1) as scheduler:
        for share in (0.1, 2, 2, 2, 2, 2):
            dss.Solution.LoadMult(share)
            taps.append(scheduler.solve().taps["r"])
    assert [tap - taps[0] for tap in taps] == [0, 1, 2, 2, 2, 3]


def test_solve_refuses_a_mode_that_it_cannot_follow_and_leaves_the_clock_after_an_error():
    dss = users_engine(simple())
    dss("Set Mode=faultstudy")
    with pytest.raises(InputError, match="cannot follow the FaultStudy mode"):
        TapScheduler(dss).solve()
    dss("Set Mode=daily Number=1 Hour=5")
    with pytest.raises(InputError, match="matches no PVSystem"):
        TapScheduler(dss, dg="*").solve()
    assert dss.Solution.DblHour() == 5


@pytest.mark.parametrize("call", ["step", "solve"])
@pytest.mark.parametrize(("share", "closed"), [(0.1, 0), (1.5, 2)])
def test_capacitors_are_scheduled_and_their_controls_go_on_from_there(call, share, closed):
    bank = f"New Capacitor.c bus1=end kv={KV} numsteps=2 kvar=[400 400] states=[{2 - closed} {2 - closed}]"
    control = (
        "New CapControl.c capacitor=c element=line.mid_end type=kvar on=2000 off=-2000 ctratio=1 ptratio=1"
    )
    dss = users_engine(simple(bank.replace("[2 2]", "[1 1]"), control, model=1, **FINE))
    dss(f"Set Mode=daily Number=1 LoadMult={share}")
    with TapScheduler(dss, capacitors=[{"elements": "c", "switch_cost_kwh": 0}]) as scheduler:
        assert [getattr(scheduler, call)().capacitors for _ in range(2)] == [{"c": closed}] * 2
    dss.Solution.Solve()
    assert closed_steps(dss) == closed  # within the CapControl's band
    dss(f"Edit CapControl.c {'on=9000 off=8000' if closed else 'on=-8000 off=-9000'}")
    dss.Solution.Solve()
    assert closed_steps(dss) == 2 - closed


def test_zones_and_margins_narrow_the_limits():
    def lowest_pu(**arguments):
        with TapScheduler(users_engine(simple(**FINE)), **arguments) as scheduler:
            return scheduler.step().v_min_pu

    assert 0.9499 < lowest_pu() < 0.9565
    assert 0.9799 < lowest_pu(zones=[{"buses": "end", "v_min": 0.98}]) < 0.9865
    assert 0.958 < lowest_pu(load_error_pct=40) < 0.975


@pytest.mark.filterwarnings("ignore:The bound allows")
def test_no_call_changes_the_working_directory(tmp_path, monkeypatch):
    text, seconds = draw(0)
    dss = looping(text, seconds)
    monkeypatch.setattr(loading, "_spare_engines", [])  # so that new contexts are made
    monkeypatch.chdir(tmp_path)
    with TapScheduler(dss) as scheduler:
        scheduler.solve()
        assert (Path.cwd(), list(tmp_path.iterdir())) == (tmp_path, [])
        study(tmp_path, text)
    assert Path.cwd() == tmp_path


def test_a_step_before_the_first_solve_does_not_fix_the_interval():
    def taps(step_first):
        dss = users_engine(simple(positions=16, step=0.00625))
        with TapScheduler(dss, tap_cost_kwh=60) as scheduler:
            dss("Set Mode=daily StepSize=6h Number=1")
            first = scheduler.step() if step_first else scheduler.solve()
            dss.Solution.LoadMult(0.5)
            return first.taps["r"], scheduler.solve().taps["r"]

    # A tap saves about 20 kW, which pays its price in six hours and not in a quarter of one.
    placed, moved = taps(step_first=True)
    assert moved < placed
    assert (placed, moved) == taps(step_first=False)
