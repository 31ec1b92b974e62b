"""`TapScheduler` in a user's own OpenDSSDirect loop."""

from pathlib import Path

import pytest
from circuits import KV, Judge, line, load, simple, users_engine
from studying import study, taps_of

from dss_svr_plugin import InputError, StudyWarning, TapScheduler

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
