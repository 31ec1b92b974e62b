"""RegControls on autotransformers, judged by plain OpenDSS."""

import itertools

import numpy as np
import pytest
from circuits import JUMPER, KV, KV_LN, feeder, line, load, users_engine
from studying import study, warned

from dss_svr_plugin import InputError
from dss_svr_plugin.opendss.extract.feeder import read_feeder

POSITIONS = range(-4, 5)
HV = "New Circuit.test bus1=src basekv=22 pu=1.03 mvasc3=900 mvasc1=900"
TAIL = [line("r", "end", 8), load("e", "end", 2500, 2)]


def wound(name, common, series, kv=KV_LN):
    """A common winding, and a reversible series winding of 5%."""
    return (
        f"New Transformer.{name} phases=1 xhl=1 %loadloss=0.1 %noloadloss=0.2 "
        f"wdg=1 bus={common} kv={kv} kva=150 "
        f"wdg=2 bus={series} kv={kv / 20} kva=150 mintap=-1 maxtap=1 numtaps=8 tap=0\n"
        f"New RegControl.{name} transformer={name} winding=2 bus={common} vreg=122 band=3 "
        f"ptratio={kv * 1000 / 120} maxtapchange=1"
    )


def jumper(a, b):
    return f"New Reactor.{a.replace('.', '_')}_{b.replace('.', '_')} phases=1 bus1={a} bus2={b} r=1e-4 x=1e-4"


def auto(tapped, phases=3, more="", buses="src r"):
    kvs = np.array([22, KV]) / (1 if phases == 3 else 3**0.5)
    return (
        f"New AutoTrans.u phases={phases} windings=2 buses=[{buses}] conns=[s w] kvs={kvs} kvas=[9000 9000] "
        f"xhx=2 wdg={tapped} numtaps=8 {more}\n"
        f"New RegControl.u transformer=u winding=2 tapwinding={tapped} vreg=119 band=3 ptratio=60"
    )


ONE_PHASE = [line("r", "end", 6, "one", ".1"), load("e", "end.1", 400, 2)]
FEEDERS = {
    "series winding towards the source": feeder(
        line("src", "a", 1), jumper("a.1", "r.2"), wound("u", "r.1.0", "r.1.2"), *ONE_PHASE
    ),
    "series winding towards the load": feeder(
        line("src", "a", 1), wound("u", "a.1.0", "a.4.1"), jumper("a.4", "r.1"), *ONE_PHASE
    ).replace("bus=a.1.0 vreg", "bus=r.1 vreg"),
    "each unit on a bus of its own": feeder(
        line("src", "a", 1),
        *(
            "\n".join(
                [
                    jumper(f"a.{k}", f"j{k}.2"),
                    wound(f"u{k}", f"j{k}.1.0", f"j{k}.1.2"),
                    jumper(f"j{k}.1", f"r.{k}"),
                ]
            )
            for k in (1, 2, 3)
        ),
        *TAIL,
    ),
    "open delta": feeder(
        line("src", "a", 1),
        f"New Line.j bus1=a.1.2.3 bus2=r.4.2.6 {JUMPER}",
        *(wound(f"u{k}", f"r.{k}.2", f"r.{k}.{k + 3}", KV) for k in (1, 3)),
        line("r", "end", 8),
        load("e", "end", 2500, 2, "conn=delta"),
    ),
    "AutoTrans tapped on the common winding": feeder(auto(2), *TAIL, source=HV, bases=f"22 {KV}"),
    "AutoTrans tapped on the series winding": feeder(auto(1), *TAIL, source=HV, bases=f"22 {KV}"),
    "single-phase AutoTrans": feeder(auto(2, 1, buses="src.1 r.1"), *ONE_PHASE, source=HV, bases=f"22 {KV}"),
}


def plain_solution(dss, taps, nodes):
    """The import and the voltages with the RegControls at `taps`, by OpenDSS's own tap numbers."""
    for name, tap in taps.items():
        dss.RegControls.Name(name)
        dss.RegControls.TapNumber(tap if dss.RegControls.TapWinding() == dss.RegControls.Winding() else -tap)
    dss("Solve controlmode=off tolerance=1e-8 maxiterations=50")
    v_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    return -dss.Circuit.TotalPower()[0], np.array([v_pu[node] for node in nodes])


@pytest.mark.parametrize("name", FEEDERS)
def test_the_schedule_is_the_best_and_the_bound_is_true(tmp_path, name):
    results = study(tmp_path, FEEDERS[name])
    step, nodes, dss = results.steps.iloc[0], list(results.voltages.node), users_engine(FEEDERS[name])
    taps = dict(zip(results.taps.regulator, results.taps.tap, strict=True))
    import_kw, v_pu = plain_solution(dss, taps, nodes)
    assert step.import_kw == pytest.approx(import_kw, rel=1e-4)
    assert results.voltages.v_pu.to_numpy() == pytest.approx(v_pu, abs=1e-5)
    everything = (
        plain_solution(dss, dict(zip(taps, each, strict=True)), nodes)
        for each in itertools.product(POSITIONS, repeat=len(taps))
    )
    best_kw = min(kw for kw, v_pu in everything if np.abs(v_pu - 1).max() <= 0.05)
    assert (step.status, step.import_kw) == ("ok", pytest.approx(best_kw, rel=5e-4))
    assert 0.94 * best_kw < step.bound_kw <= best_kw


@pytest.mark.parametrize("name", [name for name in FEEDERS if "delta" not in name and "own" not in name])
def test_the_tap_formula_gives_the_ratio_that_opendss_shows(name):
    dss = users_engine(FEEDERS[name] + "Disable Load.e")
    (unit,) = read_feeder(dss).regulators
    neutral_pu = plain_solution(dss, {"u": 0}, ["r.1"])[1][0]
    for tap in (-4, 1, 4):
        ratio = neutral_pu / plain_solution(dss, {"u": tap}, ["r.1"])[1][0]
        assert (unit.ratio(tap), unit.tap_for(ratio)) == (pytest.approx(ratio, abs=2e-5), tap)


@pytest.mark.parametrize(
    "name", ["series winding towards the source", "AutoTrans tapped on the common winding"]
)
def test_its_regcontrol_settles_where_plain_opendss_does(tmp_path, name):
    dss = users_engine(FEEDERS[name] + "Solve")
    dss.RegControls.First()
    expected = dss.RegControls.TapNumber()
    assert expected != 0
    assert study(tmp_path, FEEDERS[name], control={"method": "regcontrol"}).taps.tap[0] == expected


def test_a_tertiary_winding_leaves_the_taps_to_repair(tmp_path):
    unit = auto(2, more="wdg=3 bus=ter conn=delta kv=4.16 kva=2000").replace("windings=2", "windings=3")
    results = study(
        tmp_path, feeder(unit, *TAIL, source=HV, bases=f"22 {KV} 4.16"), limits={"ignore": ["ter"]}
    )
    assert "tertiary" in warned(results)
    assert (results.steps.status[0], results.steps.violations[0]) == ("no_model", 0)


def test_a_tap_through_zero_is_refused_on_a_two_winding_unit(tmp_path):
    with pytest.raises(InputError, match="only on a series winding"):
        study(tmp_path, feeder(wound("u", "src.1.0", "r.1.0"), load("e", "r.1", 5)))


@pytest.mark.parametrize("tap", [0, 1])
@pytest.mark.parametrize("name", ["series winding towards the source", "each unit on a bus of its own"])
def test_a_locked_series_winding_has_a_bound(tmp_path, name, tap):
    text = FEEDERS[name].replace("tap=0", f"tap={tap / 4}").replace("kw=400 kvar=160", "kw=200 kvar=80")
    step = study(tmp_path, text, regulators=[{"elements": "RegControl.*", "mode": "lock"}]).steps.iloc[0]
    assert (step.status, step.gap_pct) == ("ok", pytest.approx(0, abs=0.1))
