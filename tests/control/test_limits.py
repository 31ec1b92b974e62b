"""Limits by zone, nodes that cannot be held, and the margin."""

import numpy as np
import pytest
from circuits import KV, KV_LN, Judge, bank, feeder, line, load, simple
from studying import assert_optimal, study, taps_of, warned

from dss_svr_plugin import InputError

FINE = {"positions": 16, "step": 0.00625}


def serving(*services, kind="ganged"):
    """Each service is (node, kW) on a 10 kVA transformer."""
    parts = [
        f"New Transformer.s{k} phases=1 buses=[{node} x{k}.1] kvs=[{KV_LN} 0.24] kvas=[10 10]\n"
        "~ xhl=2 %rs=[1 1]\n"
        f"New Load.x{k} phases=1 bus1=x{k}.1 kv=0.24 kw={kw} pf=0.9 vminpu=0.6"
        for k, (node, kw) in enumerate(services)
    ]
    return simple(*parts, kind=kind, kw=1000, **FINE).replace(
        f"VoltageBases=[{KV}]", f"VoltageBases=[{KV} 0.4157]"
    )


def test_services_and_the_primary_each_keep_their_own_range(tmp_path):
    text = serving(("end.1", 18), ("mid.2", 5))
    zones = [{"kv_below": 1, "v_min": 0.9}, {"buses": ["X1"], "v_min": 0.96}]
    results = study(tmp_path, text, limits={"v_min": 0.975, "zones": zones})
    v_min = results.voltages.node.map({"x0.1": 0.9, "x1.1": 0.96}).astype(float).fillna(0.975).to_numpy()
    assert assert_optimal(results, text, v_min)
    assert results.steps.v_min_pu[0] < 0.95


def test_a_zone_on_a_bus_that_the_reduction_drops_still_binds_the_bound(tmp_path):
    text = simple("New Line.stub bus1=end bus2=stub linecode=three length=0.001 units=km", **FINE)
    step = study(tmp_path, text, limits={"zones": [{"buses": "stub", "v_min": 1.0}]}).steps.iloc[0]
    assert step.status == "ok"
    assert 0 <= step.gap_pct < 1.5  # a position's worth; at 0.95 pu it would be 10%


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        ({"buses": "nowhere", "v_min": 0.9}, r"zones\[0\].buses.*matches no bus"),
        ({"buses": "end", "kv_below": 1, "v_min": 0.9}, "none of its buses"),
        ({"buses": "end", "v_min": 1.06}, "leave bus end with v_min 1.06"),
    ],
)
def test_a_zone_that_cannot_be_meant_is_refused(tmp_path, zone, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, simple(), limits={"zones": [zone]})


@pytest.mark.parametrize(
    "control", [{}, {"resolve": "when_needed", "lookahead": "3h"}, {"max_tap_operations_per_day": 8}]
)
@pytest.mark.parametrize("kw", [34, 60])  # the first could be saved by giving up the others
def test_no_healthy_node_is_given_up_for_a_hopeless_one(tmp_path, kw, control):
    results = study(tmp_path, serving(("end.1", kw)), {"Load.[me]*": [1, 0.3, 1.5, 1]}, control=control)
    assert list(results.steps.violations) == [1] * 4
    assert results.steps.v_max_pu.between(1.035, 1.0501).all()  # eased as far as the others allow
    assert results.steps.gap_pct.isna().all()
    assert not results.steps.sdp_solved[1:].any()
    assert warned(results).count("x0.1") == 1
    assert "limits.ignore" in warned(results)


def severity(v_pu):
    """As the manual defines it."""
    sides = (v_pu - 1.05, 0.95 - v_pu)
    return sum(np.linalg.norm(excess[excess > 1e-4] + 0.02) for excess in sides)


@pytest.mark.parametrize("seed", range(8))
def test_the_violation_is_the_least_severe_of_all_taps(tmp_path, seed):
    rng = np.random.default_rng(seed)
    nodes = [f"{bus}.{k}" for bus in ("r", "mid", "end") for k in (1, 2, 3)]
    text = serving(*zip(rng.choice(nodes, 25), rng.uniform(5, 45, 25), strict=True))
    results = study(tmp_path, text)
    flows = Judge(text).flows(list(results.voltages.node))
    assert 0 < severity(results.voltages.v_pu.to_numpy()) < 1.002 * min(severity(v_pu) for *_, v_pu in flows)


def rural(roadside_buses, kw, kind="ganged", more=""):
    """A village that no tap can hold, behind roadside buses that a lower tap would just save."""
    road = [line(f"road{k}", f"road{k + 1}", 0.01) for k in range(roadside_buses)]
    return feeder(
        line("src", "road0", 9),
        *road,
        bank(kind, f"road{roadside_buses}", "out", **FINE),
        line("out", "village", 40),
        load("village", "village", kw, 2),
        more,
    )


@pytest.mark.parametrize("kind", ["ganged", "wye", "open delta"])
@pytest.mark.parametrize("roadside_buses", [2, 20])
def test_a_sag_is_not_deepened_to_save_nodes_that_only_just_fail(tmp_path, roadside_buses, kind):
    text = rural(roadside_buses, 3300, kind)
    own, scheduled = (study(tmp_path, text, control={"method": m}).steps for m in ("regcontrol", "mbopf"))
    assert own.v_min_pu[0] < 0.92
    assert scheduled.v_min_pu[0] > own.v_min_pu[0] - 0.007
    assert scheduled.v_max_pu[0] < 1.0501


@pytest.mark.parametrize("seed", range(10))
def test_no_schedule_is_plainly_worse_than_the_feeders_own_controls(tmp_path, seed):
    rng = np.random.default_rng(seed)
    pv = f"New PVSystem.pv bus1=road0 kv={KV} pmpp=9000 kva=9000 irradiance={rng.choice([0, 1])}"
    kind, buses = rng.choice(["ganged", "wye", "open delta", "closed delta"]), rng.integers(1, 12)
    text = rural(buses, rng.uniform(2500, 5000), kind, pv).replace(
        "pu=1.0 ", f"pu={rng.uniform(0.98, 1.05)} "
    )
    own, scheduled = (
        study(tmp_path, text, {"Load.*": [0.6, 1, 1.2, 0.8]}, control={"method": method}).voltages
        for method in ("regcontrol", "mbopf")
    )
    own, scheduled = (table.groupby("step").v_pu.agg(severity) for table in (own, scheduled))
    assert own.max() > 0
    assert (scheduled <= 1.03 * own + 1e-3).all()


def test_a_node_is_held_again_as_soon_as_it_can_be(tmp_path):
    steps = study(tmp_path, serving(("end.1", 50)), {"Load.x0": [0.1, 1, 1, 0.4, 0.1]}).steps
    assert list(steps.status) == ["ok", "violation", "violation", "ok", "ok"]
    assert list(steps.gap_pct.notna()) == [True, False, False, True, True]


def test_curtailment_still_saves_the_nodes_that_it_can(tmp_path):
    pv = f"New PVSystem.pv bus1=end kv={KV} pmpp=9000 kva=9000"
    text = serving(("r.1", 70)).replace("Set VoltageBases", f"{pv}\nSet VoltageBases")
    locked = [{"elements": "r", "mode": "lock", "tap": 6}]
    step = study(tmp_path, text, dg=[{"elements": "*", "min_power_factor": 1}], regulators=locked).steps.iloc[
        0
    ]
    assert (step.violations, step.v_max_pu <= 1.0501, step.curtailed_kw > 100) == (1, True, True)


def replayed_pu(text, results, shares, load_factor, sun_factor=1):
    """The lowest and highest voltage of a replay in plain OpenDSS, in which a curtailment is a cap."""
    judge, found = Judge(text), []
    for step, taps in taps_of(results).iterrows():
        for _ in judge.dss.Loads:
            judge.dss.Loads.Status(0)
        judge.dss(f"Set LoadMult={shares[step] * load_factor}")
        for unit in results.dispatch[results.dispatch.step == step].itertuples():
            most_kw = unit.p_kw if unit.p_kw < unit.available_kw - 0.01 else np.inf
            kw = max(min(unit.available_kw * sun_factor, most_kw), 1e-6)
            judge.dss(f"Edit {unit.element} irradiance=1 pmpp={kw} kvar={unit.q_kvar} vminpu=0.5 vmaxpu=1.5")
        judge.solve(taps.to_dict())
        found += list(judge.v_pu(results.voltages.node.unique()))
    return min(found), max(found)


@pytest.mark.parametrize("control", [{}, {"lookahead": "3h"}])
@pytest.mark.parametrize("status", ["variable", "fixed"])
def test_the_taps_hold_with_the_load_off_by_the_margin(tmp_path, control, status):
    text, shares = simple(f"Load.end.status={status}", kw=5000, kind="wye", **FINE), [0.5, 1, 0.8, 1.1, 0.6]
    bare = study(tmp_path, text, {"Load.*": shares}, control=control)
    assert replayed_pu(text, bare, shares, 1.15)[0] < 0.9499
    results = study(tmp_path, text, {"Load.*": shares}, control=control | {"load_error_pct": 15})
    assert (results.steps.status == "ok").all()
    assert list(results.steps.load_kw) == pytest.approx(list(bare.steps.load_kw), rel=0.05)
    assert (results.steps.bound_kw <= bare.steps.objective_kw).all()
    for factor in (0.85, 1.15):
        lowest_pu, highest_pu = replayed_pu(text, results, shares, factor)
        assert 0.9499 <= lowest_pu < highest_pu <= 1.0501


def test_the_dispatch_holds_with_the_sun_off_by_the_margin(tmp_path):
    pv = f"New PVSystem.pv bus1=end kv={KV} pmpp=6000 kva=9000 %cutin=0 %cutout=0"
    text, sun = (
        feeder(line("src", "end", 12), load("e", "end", 300), pv, bank("ganged", "src", "r")),
        [0.3, 0.55, 0.8],
    )
    rules = {"dg": [{"elements": "*", "min_power_factor": 0.98}], "limits": {"v_max": 1.02}}
    bare = study(tmp_path, text, {"PVSystem.*": sun}, **rules)
    assert replayed_pu(text, bare, [1] * 3, 1, 1.2)[1] > 1.0201
    results = study(tmp_path, text, {"PVSystem.*": sun}, control={"pv_error_pct": 20}, **rules)
    assert (results.steps.status == "ok").all()
    assert max(replayed_pu(text, results, [1] * 3, 1, factor)[1] for factor in (0.8, 1.2)) <= 1.0201


def test_a_margin_that_cannot_hold_leaves_the_present_case_held_and_says_so(tmp_path):
    results = study(
        tmp_path, simple(kw=6000, **FINE), {"Load.*": [0.5, 1.2, 0.5]}, control={"load_error_pct": 40}
    )
    assert list(results.steps.status) == ["ok", "no_margin", "ok"]
    assert results.steps.violations.sum() == 0
    assert "no_margin" in warned(results)
