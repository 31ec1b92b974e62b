"""Where capacitors switch by themselves, a schedule holds the limits at least as well as the RegControls."""

import numpy as np
import pytest
from circuits import KV, WIDE, Judge, bank, feeder, line, load, users_engine
from studying import in_pieces, scenario_of, steps_closed_of, study, taps_of, warned

from dss_svr_plugin import TapScheduler

BY_KVAR = "type=kvar ctratio=1 on=150 off=-225 voltoverride=yes"


def chain(kind, vregs, sections):
    """Banks in series, each before two sections: (km, kW), and perhaps (kvar, steps closed, control)."""
    parts, last = [line("src", "b0", 1)], "b0"
    for k, (km, kw, *switched) in enumerate(sections):
        if k % 2 == 0:
            units = bank(kind, last, last := f"r{k}", positions=16, step=0.00625)
            parts.append(units.replace("vreg=122 band=3", f"vreg={vregs[k // 2]} band=2"))
        bus = f"b{k + 1}"
        parts += [line(last, bus, km), load(bus, bus, kw, limits=WIDE)]
        for kvar, closed, control in switched:
            parts += [
                f"New Capacitor.{bus} bus1={bus} kv={KV} kvar={kvar} states=[{closed}]",
                f"New CapControl.{bus} capacitor={bus} element=line.{last}_{bus} terminal=2 ptratio=60",
                f"~ {control}",
            ]
        last = bus
    return feeder(*parts)


FEEDERS = {
    # The capacitors open on the RegControls' way up, and hunt if the taps jump there.
    "hunting on the way": chain(
        "ganged",
        (124, 123, 123),
        [
            (3, 266),
            (7, 166),
            (3, 566, (2100, 1, f"{BY_KVAR} vmin=116 vmax=126")),
            (7, 233, (2400, 1, "type=voltage on=116 off=121")),
            (4, 300, (1800, 0, "type=voltage on=121 off=126")),
            (5, 666, (600, 1, "type=voltage on=117 off=124")),
        ],
    ),
    # Its CapControl takes a bank that is defined with no step closed for on, until its terminal is opened.
    "defined open": chain(
        "wye",
        (122, 122, 122),
        [
            (5, 333, (2100, 0, f"{BY_KVAR} vmin=118 vmax=128")),
            (6, 1333),
            (4, 633),
            (5, 1166, (1800, 0, "type=voltage on=115 off=123")),
            (5, 1466),
            (4, 666),
        ],
    ),
}


def outside(dss):
    v_pu = np.array(dss.Circuit.AllBusMagPu())
    return np.count_nonzero(np.abs(v_pu - 1) > 0.0501)


@pytest.mark.parametrize("name", FEEDERS)
def test_the_limits_hold_where_the_regcontrols_nearly_hold_them(tmp_path, name):
    dss = users_engine(FEEDERS[name])
    dss("Set MaxIterations=200 MaxControlIter=200\nSolve")
    assert 0 < outside(dss) <= 2
    results = study(tmp_path, FEEDERS[name])
    assert list(results.steps.status) == ["ok"]
    judge, closed = Judge(FEEDERS[name]), steps_closed_of(results).iloc[0].to_dict()
    for capacitor, count in closed.items():
        judge.dss(f"{'Close' if count else 'Open'} Capacitor.{capacitor} 1")
    import_kw = judge.solve(taps_of(results).iloc[0].to_dict(), closed)
    assert import_kw == pytest.approx(results.steps.import_kw[0], rel=1e-5)
    assert outside(judge.dss) == 0
    judge.dss("BatchEdit RegControl..* enabled=no\nSet ControlMode=static\nSolve")
    assert judge.dss.Solution.ControlIterations() == 1  # every CapControl is at rest there


@pytest.mark.parametrize("call", ["step", "solve"])
def test_so_they_do_in_a_users_loop_which_gets_its_regcontrols_back(call):
    dss = users_engine(FEEDERS["hunting on the way"])
    dss("RegControl.r2.maxtapchange=5")
    with TapScheduler(dss) as scheduler:
        assert getattr(scheduler, call)().violations == outside(dss) == 0
    assert [control.MaxTapChange() for control in dss.RegControls] == [16, 5, 16]


def test_a_resume_replays_the_capacitors_that_the_regcontrols_way_left(tmp_path):
    """Replayed with the capacitors closed, the first step would blow the fuse."""
    text = FEEDERS["hunting on the way"] + "New Fuse.f monitoredobj=line.r2_b3 ratedcurrent=60\n"
    loads = {"Load.*": [1.0, 0.95, 0.9]}
    control = {"resolve": "when_needed"}
    whole = study(tmp_path, text, loads, control=control)
    resumed = in_pieces(scenario_of(tmp_path, text, loads, control=control), tmp_path / "resumed", 1, 2)
    assert "protection" not in warned(resumed)
    assert steps_closed_of(resumed).equals(steps_closed_of(whole))
    assert taps_of(resumed).equals(taps_of(whole))
