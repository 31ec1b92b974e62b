"""Random small feeders of every bank type, against exhaustive search in OpenDSS."""

import numpy as np
import pytest
from circuits import KV, WIDE, bank, feeder, line, load
from studying import assert_optimal, study

KINDS = [
    "wye",
    "ganged",
    "one phase",
    "open delta",
    "closed delta",
    "closed delta, common on the source side",
]


def random_feeder(rng, kind, positions=5, load_limits=WIDE):
    ungrounded = "delta" in kind and rng.random() < 0.5
    conn = "delta" if ungrounded else "wye"
    parts = [
        f"New Transformer.sub phases=3 buses=[src sub] conns=[delta {conn}] kvs=[69 {KV}]",
        "~ kvas=[20000 20000] xhl=6",
        line("sub", "a", rng.uniform(0.2, 2)),
        bank(
            kind,
            "a",
            "b0",
            turn=rng.integers(3),
            type_b=rng.random() < 0.5,
            positions=positions,
            step=rng.choice([0.00625, 0.0125]),
        ),
    ]
    for k in range(1, rng.integers(3, 6)):
        parts.append(line(f"b{rng.integers(max(k - 2, 0), k)}", f"b{k}", rng.uniform(1, 4)))
        ends = [".1.2", ".2.3", ".3.1"] + ([] if ungrounded else ["", ".1", ".2", ".3"])
        for j, nodes in enumerate(rng.choice(ends, 3, replace=False)):
            parts.append(
                load(f"l{k}{j}", f"b{k}{nodes}", rng.uniform(80, 450), rng.integers(1, 9), limits=load_limits)
            )
    if rng.random() < 0.5:
        parts.append(f"New Capacitor.c bus1=b2 kv={KV} kvar={rng.uniform(150, 900)} conn={conn}")
    source = f"New Circuit.test bus1=src basekv=69 pu={rng.uniform(0.99, 1.04)} mvasc3=900 mvasc1=900"
    return feeder(*parts, source=source, bases=f"69 {KV}")


@pytest.mark.parametrize("kind", KINDS)
def test_the_schedule_matches_exhaustive_search(tmp_path, kind):
    rng = np.random.default_rng(KINDS.index(kind))
    feasible = 0
    for _ in range(6):
        text, v_min, v_max = random_feeder(rng, kind), rng.uniform(0.94, 0.97), rng.uniform(1.03, 1.06)
        results = study(tmp_path, text, limits={"v_min": v_min, "v_max": v_max}, control={"tap_cost_kwh": 0})
        feasible += assert_optimal(results, text, v_min, v_max)
    assert feasible >= 2


@pytest.mark.parametrize("kind", KINDS)
def test_so_it_does_with_capacitors_zones_and_the_stock_load_limits(tmp_path, kind):
    rng, feasible, closed = np.random.default_rng(10 + KINDS.index(kind)), 0, set()
    for _ in range(4):
        text = random_feeder(rng, kind, positions=3, load_limits="")
        conn, kvar = "wye" if "conns=[delta wye]" in text else "delta", rng.uniform(100, 900, 2).round()
        banks = [f"New Capacitor.x bus1=b1 kv={KV} kvar={kvar[0]} conn={conn}"]
        banks += [f"New Capacitor.y bus1=b2 kv={KV} numsteps=2 kvar=[{kvar[1]} {kvar[1]}] conn={conn}"]
        text = text.replace("Set VoltageBases", "\n".join([*banks, "Set VoltageBases"]))
        zone = {"buses": "b[12]", "v_min": rng.uniform(0.96, 0.985), "v_max": rng.uniform(1.02, 1.05)}
        results = study(
            tmp_path,
            text,
            limits={"v_min": 0.94, "v_max": 1.06, "zones": [zone]},
            capacitors=[{"elements": ["x", "y"], "switch_cost_kwh": 0}],
            control={"tap_cost_kwh": 0},
        )
        inside = results.voltages.node.str.match("b[12]").to_numpy()
        v_min, v_max = np.where(inside, zone["v_min"], 0.94), np.where(inside, zone["v_max"], 1.06)
        feasible += assert_optimal(results, text, v_min, v_max, capacitors={"x": 1, "y": 2})
        closed.add(tuple(results.capacitors.set_index("capacitor").steps_closed[["x", "y"]]))
    assert feasible >= 2
    assert len(closed) > 1
