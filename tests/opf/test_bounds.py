"""No bound, however tightened, lies above a schedule that exhaustive search in plain OpenDSS finds."""

import itertools
from functools import partial

import numpy as np
import pytest
from circuits import KV, Judge, bank, feeder, line, load, simple
from studying import scenario_of, study

from dss_svr_plugin import activity, diagnose
from dss_svr_plugin.control.opf_session import OpfSession
from dss_svr_plugin.grid.reduced.reduction import build_network
from dss_svr_plugin.grid.state import Setpoints
from dss_svr_plugin.opf.bounds import tightening
from dss_svr_plugin.opf.bounds.narrowed import NarrowedRelaxation
from dss_svr_plugin.opf.conic.affine import Affine
from dss_svr_plugin.opf.formulation.quantities import Quantity, voltage_name
from dss_svr_plugin.opf.formulation.ranges import AssumptionMeter, Ranges
from dss_svr_plugin.opf.methods import build_relaxation
from dss_svr_plugin.studies.study import open_study

PLANT_KW = 9000
PLANT = f"New Generator.g bus1=b2 kv={KV} kw={PLANT_KW} kva={1.2 * PLANT_KW} pf=1 vminpu=0.5 vmaxpu=1.5"
SCHEDULED = [{"elements": "Capacitor.c", "mode": "schedule", "switch_cost_kwh": 0}]


def drawn_feeder(rng, kind, plant):
    """With the stock corners in the loads' curves, a capacitor of two steps, and a bus with nothing on it."""
    parts = [line("src", "a", 1), bank(kind, "a", "b0", positions=2, step=0.0125, type_b=rng.random() < 0.5)]
    parts += [line(a, b, rng.uniform(2, 4)) for a, b in itertools.pairwise(["b0", "bare", "b1", "b2"])]
    for k, nodes in enumerate(["b1", "b1.1.2", "b2.3.1", f"b2.{rng.integers(1, 4)}"]):
        model = rng.choice([1, 1, 4, 5])
        parts.append(load(f"l{k}", nodes, rng.uniform(150, 450), model, "vminpu=0.98 vmaxpu=1.02"))
    kvar = rng.uniform(200, 500)
    parts.append(f"New Capacitor.c bus1=b1 kv={KV} numsteps=2 kvar=[{kvar} {kvar}]")
    return feeder(*parts, PLANT if plant else "")


def schedules_within_limits(text, ranges_pu, outputs_kva):
    """As (import in kW, taps by name, closed steps, output), cheapest first."""
    judge, found = Judge(text), []
    nodes = [
        node for node in judge.dss.Circuit.AllNodeNames() if not node.startswith("src") and node[-1] < "4"
    ]
    low, high = np.array([ranges_pu.get(node.partition(".")[0], ranges_pu["*"]) for node in nodes]).T
    for steps, kva in itertools.product(range(3), outputs_kva):
        judge.dss(f"Edit Capacitor.c states=[{int(steps > 0)} {int(steps > 1)}]")
        if len(outputs_kva) > 1:
            judge.dss(f"Edit Generator.g kw={kva.real} kvar={kva.imag}")
        for taps in itertools.product(range(-2, 3), repeat=len(judge.regulators)):
            import_kw = judge.solve(named := dict(zip(judge.regulators, taps, strict=True)))
            if ((low <= (v_pu := judge.v_pu(nodes))) & (v_pu <= high)).all():
                found.append((import_kw, named, steps, kva))
    return sorted(found, key=lambda schedule: schedule[0])


def flows(scenario, schedules):
    """The network, and the product's reading of each schedule's power flow."""
    with open_study(scenario, with_opf=False) as opened:
        circuit, points = opened.controller.circuit, []
        circuit.observe(circuit.present_taps())
        for import_kw, taps, steps, kva in schedules:
            by_unit = np.array([taps[unit.name] for unit in circuit.feeder.regulators])
            dispatch_kva = np.full(len(circuit.scope.dispatchable), kva)
            points.append(circuit.attempt(Setpoints(by_unit, dispatch_kva, np.array([steps]))))
            assert points[-1].import_kw == pytest.approx(import_kw, abs=0.5)
    return build_network(circuit.scope), points


def bound_kw(network, control, point, target_pct):
    session = OpfSession(network, control.model_copy(update={"gap_target_pct": target_pct}), pytest.fail)
    session.solve(point)
    return session.bound_kw(point)


def bound_around_kw(network, control, accepted, point):
    """With every cut, in a box that holds little but `point`: there the cuts are at their tightest."""
    meter, scope = AssumptionMeter(network), network.scope
    assumed = meter.with_margin(meter.measure(accepted)[1])
    box = {("position", k): (at, at) for k, at in enumerate(scope.positions(point).tolist())}
    for k, share in enumerate(scope.dispatchable.output_kva(point) / scope.dispatchable.rating_kva):
        box |= {(name, k): (at - 1e-4, at + 1e-4) for name, at in (("kw", share.real), ("kvar", share.imag))}
    for leg in network.legs:
        square = abs(leg.weights @ network.coordinates.measure(point.volts)[leg.coordinates]) ** 2
        box[voltage_name(leg)] = (square - 1e-3, square + 1e-3)
    build = partial(build_relaxation, network, Ranges(network, assumed, assumed.separation_deg), control)
    return NarrowedRelaxation(build, scope, accepted, point.import_kw, box).relaxed_optimum()[0]


@pytest.mark.parametrize(
    ("kind", "plant", "method"),
    [
        ("ganged", True, "mbopf"),
        ("one phase", True, "mbopf"),
        ("open delta", True, "mbopf"),
        ("ganged", True, "ciopf"),
        ("wye", False, "mbopf"),
        ("closed delta", False, "mbopf"),
    ],
)
def test_tightening_under_a_poor_schedule_stops_below_the_best(tmp_path, monkeypatch, kind, plant, method):
    """A poor schedule puts the cutoff above the best, so that only true cuts keep the bound below it."""
    monkeypatch.setattr(tightening, "MOST_SOLVES", 20)
    rng = np.random.default_rng(len(kind + method))
    text, ranges_pu = drawn_feeder(rng, kind, plant), {"*": (0.95, 1.03), "bare": (0.975, 1.02)}
    grid = itertools.product(np.linspace(1000, PLANT_KW, 41), (-0.06, 0))
    schedules = schedules_within_limits(
        text, ranges_pu, [kw * (1 + 1j * s) for kw, s in grid] if plant else [0j]
    )
    scenario = scenario_of(
        tmp_path,
        text,
        limits={"v_min": 0.95, "v_max": 1.03, "zones": [{"buses": "bare", "v_min": 0.975, "v_max": 1.02}]},
        dg=[{"elements": "*", "min_power_factor": 0.998}] if plant else [],
        capacitors=SCHEDULED,
        control={"method": method},
    )
    network, (best, *others, poor) = flows(scenario, schedules[: len(schedules) // 2 : len(schedules) // 8])
    plain_kw, tight_kw = (bound_kw(network, scenario.control, poor, target) for target in (None, 1e-3))
    assert plain_kw < tight_kw <= best.import_kw < poor.import_kw
    for point in (best, *others) if method == "mbopf" else ():
        around_kw = bound_around_kw(network, scenario.control, poor, point)
        assert point.import_kw - 5 < around_kw <= point.import_kw


def test_the_target_is_reached_where_a_plant_presses_on_the_upper_limit(tmp_path):
    text, heard = simple(PLANT.replace("b2", "end"), kw=1500), []
    sections = {"limits": {"v_min": 0.98, "v_max": 1.02}, "dg": [{"elements": "*", "min_power_factor": 0.98}]}
    plain = study(tmp_path, text, **sections).steps.iloc[0]
    with activity.listening(heard.append):
        tight = study(tmp_path, text, control={"gap_target_pct": 25}, **sections).steps.iloc[0]
    assert plain.gap_pct > 100
    assert 0 < tight.gap_pct <= 25
    assert tight.import_kw == plain.import_kw
    assert 0 < sum("tightening" in activity for activity in heard) <= tightening.MOST_SOLVES


def test_what_was_tightened_at_one_step_does_not_bound_the_next(tmp_path, monkeypatch):
    """Under a high price the taps stay, far from the best; the sun then fades, and so does the export."""
    monkeypatch.setattr(tightening, "MOST_SOLVES", 15)
    text = simple(f"New PVSystem.pv bus1=end kv={KV} pmpp=9000 kva=9900", kw=1500)
    profiles = {"PVSystem.*": [1, 0.1, 1], "Load.*": [0.3, 1, 1]}
    sections = {"limits": {"v_min": 0.97, "v_max": 1.02}, "dg": [{"elements": "*", "min_power_factor": 0.98}]}
    free = study(tmp_path, text, profiles, control={"tap_cost_kwh": 0}, **sections).steps
    control = {"gap_target_pct": 5, "resolve": "when_needed", "tap_cost_kwh": 1e4}
    priced = study(tmp_path, text, profiles, control=control, **sections).steps
    assert (free.violations == 0).all()
    assert (priced.bound_kw <= free.import_kw).all()


@pytest.mark.parametrize("method", ["mbopf", "cgopf", "bopf"])
@pytest.mark.parametrize(("model", "closed"), [(1, 2), (2, 0)])
def test_every_method_chooses_a_scheduled_capacitor(tmp_path, method, model, closed):
    """Vars save losses under constant power, and raise what impedances take."""
    text = simple(f"New Capacitor.c bus1=mid kv={KV} numsteps=2 kvar=[300 300] states=[1 0]", model=model)
    rules = {"capacitors": SCHEDULED, "regulators": [{"elements": "*", "mode": "lock", "tap": 1}]}
    results = study(tmp_path, text, control={"method": method, "repair": False}, **rules)
    assert list(results.capacitors.steps_closed) == [closed]
    found = diagnose(scenario_of(tmp_path, text, control={"method": method}, **rules))
    assert found.flow_objective_kw == pytest.approx(results.steps.import_kw[0], abs=0.1)
    assert found.opf_objective_kw == pytest.approx(results.steps.import_kw[0], abs=0.5)


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_a_locked_capacitor_is_modelled_at_its_state(tmp_path, steps):
    text = simple(f"New Capacitor.c bus1=mid kv={KV} numsteps=2 kvar=[300 300]")
    capacitors = [{"elements": "c", "mode": "lock", "steps_closed": steps}]
    results = study(
        tmp_path, text, capacitors=capacitors, regulators=[{"elements": "*", "mode": "lock", "tap": 1}]
    )
    assert list(results.capacitors.steps_closed) == [steps]
    assert 0 <= results.steps.gap_pct[0] < 0.02


@pytest.mark.parametrize("method", ["mbopf", "bopf"])
def test_a_zone_on_a_bus_that_the_reduction_removes_steers_the_proposal(tmp_path, method):
    text = feeder(
        line("src", "a", 1),
        bank("ganged", "a", "r"),
        line("r", "bare", 4),
        line("bare", "end", 4),
        load("l", "end", 2000, 2),
    )
    taps = []
    for zones in ([], [{"buses": "bare", "v_min": 1.0}]):
        results = study(tmp_path, text, limits={"zones": zones}, control={"method": method, "repair": False})
        taps.append(results.taps.proposed_tap[0])
    best = min(
        tap for (tap,), _, excess in Judge(text).search(["bare.1", "bare.2", "bare.3"], 1.0) if excess <= 0
    )
    assert taps[0] < best - 1 <= taps[1] <= best


LOCKED = [{"elements": "*", "mode": "lock", "tap": 0}]


def test_the_bound_follows_the_source_voltage(tmp_path):
    steps = study(tmp_path, simple(kw=1000), {"Vsource.*": [1.04, 0.98]}, regulators=LOCKED).steps
    assert steps.gap_pct.between(0, 0.02).all()


def test_the_ceiling_on_a_plants_current_leaves_room_for_its_kvar_at_a_low_voltage(tmp_path):
    plant = f"New Generator.g bus1=spur kv={KV} kw=500 kva=700 pf=1 maxkvar=700 minkvar=-700"
    text, dg = simple(line("end", "spur", 0.1), plant, model=1), [{"elements": "*", "min_power_factor": 0.75}]
    results = study(tmp_path, text, dg=dg, regulators=LOCKED, limits={"v_min": 0.96})
    assert results.dispatch.q_kvar[0] > 400
    assert 0 <= results.steps.gap_pct[0] < 0.05


def test_a_capacitor_that_its_control_leaves_open_is_bounded_too(tmp_path):
    capacitor = f"New Capacitor.c bus1=end kv={KV} kvar=900 states=[0]"
    control = "New CapControl.c capacitor=c element=Line.mid_end type=voltage ptratio=60 on=100 off=110"
    results = study(tmp_path, simple(capacitor, control, kw=1000), regulators=LOCKED)
    assert list(results.capacitors.steps_closed) == [0]
    assert results.steps.gap_pct[0] >= 0


@pytest.mark.parametrize("relaxed", [-3, -2.5, 0, 0.4, 3.9, 4])
def test_the_halves_of_a_range_of_taps_hold_each_position_once(relaxed):
    levels = np.arange(-3.0, 5)
    halves = Quantity(Affine.of(relaxed), (-3, 4), lambda _: 0.0, levels).halves(np.ones(1))
    assert [tap for low, high in halves for tap in range(low, high + 1)] == list(levels)
    assert all(low <= high for low, high in halves)


def test_a_budget_that_ends_among_several_parts_gives_the_lowest_of_their_bounds(tmp_path, monkeypatch):
    """With nothing to narrow, the search only splits, and some parts then lie above the best schedule."""
    monkeypatch.setattr(tightening._BranchAndBound, "_narrowed", lambda _, model, part, seen: part.span)
    text = drawn_feeder(np.random.default_rng(8), "wye", plant=False)
    schedules = schedules_within_limits(text, {"*": (0.95, 1.05)}, [0j])
    scenario = scenario_of(tmp_path, text, capacitors=SCHEDULED)
    network, (best, poor) = flows(scenario, [schedules[0], schedules[-1]])
    monkeypatch.setattr(tightening, "MOST_SOLVES", 12)
    plain_kw, tight_kw = (bound_kw(network, scenario.control, poor, target) for target in (None, 1e-3))
    assert plain_kw < tight_kw <= best.import_kw
