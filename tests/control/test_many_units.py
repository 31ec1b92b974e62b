"""Much DG: more units than repair moves one by one, and more power than the feeder can take."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from circuits import KV, KV_LN, Judge, bank, feeder, line, load
from studying import run_until, scenario_of, study, taps_of, warned

from dss_svr_plugin import run

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")
BUSES = ["r", "b1", "b2", "b3", "b4"]
NODES = [f"{bus}.{phase}" for bus in BUSES[1:] for phase in (1, 2, 3)]
LIMITS = {"v_min": 0.97, "v_max": 1.0}


def street(*units):
    spans = [line(a, b, 8) + "\n" + load(b, b, 150, 2) for a, b in pairwise(BUSES)]
    return feeder(line("src", "a", 1), bank("ganged", "a", "r"), *spans, *units)


def roof(name, node, kw, kva):
    return f"New PVSystem.{name} bus1={node} phases=1 kv={KV_LN} pmpp={kw} kva={kva} %cutin=0 %cutout=0"


def test_many_small_units_do_as_well_as_the_few_large_ones_that_they_add_up_to(tmp_path):
    def split(parts):
        units = [
            roof(f"p{k}_{j}", node, 250 / parts, 265 / parts)
            for k, node in enumerate(NODES)
            for j in range(parts)
        ]
        return study(
            tmp_path,
            street(*units),
            {"PVSystem.*": [0.2, 1]},
            limits=LIMITS,
            dg=[{"elements": "*", "min_power_factor": 1}],
        )

    few, many = split(1), split(15)
    assert not warned(many)
    assert few.steps.curtailed_kw[1] > 100
    assert (many.steps.status == "ok").all()
    assert (many.steps.import_kw <= few.steps.import_kw + 1e-3 * few.steps.import_kw.abs()).all()
    assert list(many.steps.import_kw) == pytest.approx(list(few.steps.import_kw), rel=5e-3)


def unlike_units():
    """Roofs of all sizes facing two ways, a few that may not be curtailed, and one large generator."""
    random, kva = np.random.default_rng(0), {}
    units = [f"New Generator.large bus1=b2 kv={KV} kw=900 pf=1 kva=1000"]
    for k in range(130):
        name, kw = f"{'east' if k % 2 else 'west'}{k}", random.uniform(20, 120)
        kva[f"pvsystem.{name}"] = kw * random.uniform(0.9, 1.2)
        units.append(roof(name, random.choice(NODES), kw, kva[f"pvsystem.{name}"]))
    profiles = {"PVSystem.east*": [0, 0.9, 1, 0.3], "PVSystem.west*": [0, 0, 1, 0.9]}
    rules = [{"elements": "*"}, {"elements": "PVSystem.east1?", "curtail": False, "min_power_factor": 0.98}]
    return street(*units), profiles, rules, kva | {"generator.large": 1000}


@pytest.mark.parametrize("control", [{}, {"lookahead": "2h"}])
def test_every_member_keeps_its_own_limits_and_the_voltages_hold_in_opendss(tmp_path, control):
    text, profiles, rules, kva = unlike_units()
    results = study(tmp_path, text, profiles, limits=LIMITS, dg=rules, control=control)
    rows = results.dispatch
    firm = rows.element.str.fullmatch(r"pvsystem\.east1.")
    slope = np.where(firm, math.tan(math.acos(0.98)), math.tan(math.acos(0.9)))
    assert rows.p_kw.between(-0.01, rows.available_kw + 0.01).all()
    assert (rows.q_kvar.abs() <= slope * rows.p_kw + 0.01).all()
    assert (np.hypot(rows.p_kw, rows.q_kvar) <= rows.element.map(kva) + 0.01).all()
    assert list(rows.p_kw[firm]) == pytest.approx(list(rows.available_kw[firm]), abs=0.01)
    assert results.steps.curtailed_kw.max() > 100
    assert (results.steps.bound_kw <= results.steps.objective_kw).all()

    judge = Judge(text)
    for step, taps in taps_of(results).iterrows():
        for row in rows[rows.step == step].itertuples():
            output = "kw" if row.element == "generator.large" else "irradiance=1 pmpp"
            judge.dss(f"Edit {row.element} {output}={max(row.p_kw, 1e-9)} kvar={row.q_kvar}")
        assert judge.solve(taps.to_dict()) == pytest.approx(results.steps.import_kw[step], abs=0.5)
        assert 0.9699 <= judge.v_pu(NODES).min() <= judge.v_pu(NODES).max() <= 1.0001


@pytest.mark.parametrize("sun", [0.7, 1])
def test_a_resumed_run_gives_the_same_schedule(tmp_path, sun):
    text, profiles, rules, _ = unlike_units()
    profiles = {units: [sun * value for value in values] for units, values in profiles.items()}
    scenario = scenario_of(tmp_path, text, profiles, limits=LIMITS, dg=rules)
    run_until(scenario, tmp_path / "pieces", 2)
    pieces, whole = run(scenario, tmp_path / "pieces", resume=True), run(scenario, tmp_path / "whole")
    pd.testing.assert_frame_equal(pieces.tap_operations, whole.tap_operations)
    # In full sun trials diverge, and then the last digit of where they started decides the schedule.
    totals = ["import_kw", "curtailed_kw"]
    pd.testing.assert_frame_equal(pieces.steps[totals], whole.steps[totals], check_exact=True)
    pd.testing.assert_frame_equal(pieces.dispatch, whole.dispatch, check_exact=True)


@pytest.mark.parametrize("seed", range(6))
def test_far_more_sun_than_opendss_can_solve_is_curtailed_to_a_good_flow(tmp_path, seed):
    random = np.random.default_rng(seed)
    sizes_kw = random.uniform(1000, 3000, 8)
    units = [roof(f"p{k}", random.choice(NODES), kw, 1.1 * kw) for k, kw in enumerate(sizes_kw)]
    steps = study(tmp_path, street(*units), {"PVSystem.*": [0.1, 1, 0.3]}, dg=[{"elements": "*"}]).steps
    assert (steps.status == "ok").all()
    assert steps.curtailed_kw[1] > 1000
    # Any dispatch of a dimmer step is open to the brightest.
    assert steps.import_kw[1] <= steps.import_kw.min() + 10


@pytest.mark.parametrize("roofs", [24, 120])
def test_a_roof_on_a_long_drop_curtails_no_neighbour(tmp_path, roofs):
    parts = []
    for k in range(roofs):
        ohm, node = 1100 if k % 11 == 5 else 20, NODES[k % 3]
        parts.append(f"New Reactor.d{k} phases=1 bus1={node} bus2=h{k}.1 r={ohm} x={ohm / 10}")
        parts.append(roof(f"p{k}", f"h{k}.1", 5, 5.5))
    text = street(*parts)
    results = study(tmp_path, text, {"PVSystem.*": [0.3, 1]}, dg=[{"elements": "*"}])
    rows = results.dispatch[results.dispatch.step == 1].set_index("element")
    cut = rows.index[rows.available_kw - rows.p_kw > 0.01]
    assert (results.steps.status == "ok").all()
    assert set(cut) == {f"pvsystem.p{k}" for k in range(5, roofs, 11)}
    v_pu = results.voltages[results.voltages.step == 1].set_index("node").v_pu
    assert v_pu[[f"h{k}.1" for k in range(5, roofs, 11)]].min() > 1.049  # and each no more than it must be
