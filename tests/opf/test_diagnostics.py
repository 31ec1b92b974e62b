"""`diagnose` and its Z-bus load flow, against plain OpenDSS and the paper."""

import csv
from pathlib import Path

import numpy as np
import pytest

from dss_svr_plugin import InputError, Scenario, diagnose, run
from dss_svr_plugin.grid.reduced.equations import Equations
from dss_svr_plugin.grid.reduced.loadflow import load_flow
from dss_svr_plugin.grid.reduced.reduction import build_network
from dss_svr_plugin.opendss.compiling.loading import open_feeder
from dss_svr_plugin.studies.study import open_study

pytestmark = pytest.mark.filterwarnings("ignore::dss_svr_plugin.StudyWarning")

EXAMPLE = Path(__file__).resolve().parents[2] / "scenarios/ieee13.toml"
KINDS = ("wye", "closed_delta", "open_delta")
CASES = [f"ieee{size}_{kind}" for size in (13, 37, 123) for kind in KINDS] + ["ieee123_mixed"]
STOCK = [
    "ieee13/IEEE13Nodeckt.dss",
    "ieee34/ieee34Mod1.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Master.dss",
    "ieee8500/Master.dss",
    "epri_j1/Master_withPV.dss",
]


def snapshot(master, commands=(), **control):
    feeder = {"master": master, "commands": commands}
    return Scenario(feeder=feeder, limits={"v_min": 0.9, "v_max": 1.1}, control=control)


def solve_at(dss, units, ratios):
    """Plain OpenDSS at continuous ratios: complex pu by node, with the source at 0°."""
    for unit, ratio in zip(units, ratios, strict=True):
        dss(f"{unit.transformer}.wdg={unit.tapped_winding + 1} tap={1 / ratio if unit.type_a else ratio}")
    dss("set controlmode=off tolerance=1e-10 maxiterations=500\nsolve")
    dss.Vsources.First()
    volts, turn = {}, np.exp(-1j * np.radians(dss.Vsources.AngleDeg()))
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        phasors = np.array(dss.Bus.PuVoltage()).view(complex) * turn
        volts |= {f"{bus}.{node}": v for node, v in zip(dss.Bus.Nodes(), phasors, strict=True)}
    return volts


def across(volts, name):
    bus, first, *second = name.split(".")
    return (volts[f"{bus}.{first}"] - volts[f"{bus}.{second[0]}"]) / 3**0.5 if second else volts[name]


@pytest.mark.parametrize("master", [f"paper/{case}.dss" for case in CASES] + STOCK)
def test_the_load_flow_agrees_with_opendss_between_tap_positions(shared, master):
    with open_study(snapshot(shared / "feeders" / master), with_opf=False) as study:
        circuit = study.controller.circuit
        point, units = circuit.observe(circuit.present_taps()), circuit.feeder.regulators
        positions = np.random.default_rng(1).uniform(1, 6, len(units))
        ratio = np.array([unit.ratio(tap) for unit, tap in zip(units, positions, strict=True)])
        flow, folded = (
            load_flow(Equations(build_network(circuit.scope, fold)), point, ratio, np.zeros(0, dtype=complex))
            for fold in (False, True)
        )
        volts = solve_at(circuit.dss, units, ratio)
        import_kw = -circuit.dss.Circuit.TotalPower()[0]
    truth_pu = np.abs([across(volts, name) for name in circuit.scope.topology.probes.names])
    assert flow.converged
    assert np.nanmax(np.abs(flow.v_pu - truth_pu)) < 1e-6
    assert (flow.import_kw, folded.import_kw) == pytest.approx((import_kw, import_kw), rel=1e-5)
    assert np.nanmax(np.abs(folded.v_pu - truth_pu)) < 1e-4
    # The nodes that the reduction drops must not hide an extreme.
    assert (np.nanmin(flow.v_pu), np.nanmax(flow.v_pu)) == pytest.approx(
        (truth_pu.min(), truth_pu.max()), abs=1e-6
    )


@pytest.mark.parametrize("case", ["ieee13_wye", "ieee37_wye", "ieee37_open_delta", "ieee123_wye"])
def test_the_figures_are_the_published_ones_where_the_ratios_are_unique(shared, case):
    with (shared / "feeders/paper/published.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["feeder"] == f"{case}.dss")
    master, base_kva = shared / "feeders/paper" / row["feeder"], float(row["base_kva"])
    found = diagnose(snapshot(master, phase_separation_deg=float(row["phase_separation_deg"])))
    assert found.opf_objective_kw / base_kva == pytest.approx(float(row["bound_pu"]), abs=2e-4)
    assert found.flow_objective_kw / base_kva == pytest.approx(float(row["import_pu"]), abs=1e-4)
    assert found.paper_gap_pct == pytest.approx(float(row["gap_pct"]), abs=0.02)
    assert found.v_min_pu == pytest.approx(float(row["v_min"]), abs=2e-3)
    assert found.v_max_pu == pytest.approx(float(row["v_max"]), abs=2e-3)
    assert found.phase_separation_deg == pytest.approx(float(row["angle_deg"]), abs=0.02)


def test_an_open_delta_is_fitted_to_the_published_taps(shared):
    found = diagnose(snapshot(shared / "feeders/paper/ieee13_open_delta.dss", phase_separation_deg=10))
    assert list(found.ratios.values()) == pytest.approx([0.937986, 0.937673], abs=0.00625)


@pytest.mark.parametrize(
    ("master", "bus", "kv", "method"),
    [
        ("paper/ieee123_mixed.dss", "66", 4.16, "mbopf"),
        ("ieee37/ieee37.dss", "711", 4.8, "bopf"),
        ("ieee13/IEEE13Nodeckt.dss", "675", 4.16, "ciopf"),
    ],
)
def test_the_flow_is_what_opendss_gives_at_the_ratios_and_dispatch(shared, master, bus, kv, method):
    unit = f"New Generator.unit bus1={bus} kv={kv} conn=delta kw=400 kva=440 vminpu=0.5 vmaxpu=1.5"
    scenario = snapshot(shared / "feeders" / master, [unit], method=method, objective="losses")
    found = diagnose(scenario.with_overrides({"dg": [{"elements": "Generator.*"}]}))
    with open_study(scenario) as study:
        units = study.controller.circuit.feeder.regulators
    with open_feeder(scenario.feeder.master, [unit]) as loaded:
        loaded.dss("edit generator.unit kw={} kvar={}".format(*found.dispatch["generator.unit"]))
        volts = solve_at(loaded.dss, units, [found.ratios[unit.name] for unit in units])
        losses_kw = loaded.dss.Circuit.Losses()[0] / 1e3
    truth = [across(volts, node) for node in found.phasors.index]
    assert np.abs(found.phasors.load_flow - truth).max() < 1e-6
    assert found.flow_objective_kw == pytest.approx(losses_kw, abs=0.01)


def test_algorithm_1_is_exact_only_where_the_blocks_have_rank_one(shared):
    master = shared / "feeders/paper/ieee13_wye.dss"
    exact, loose = (diagnose(snapshot(master, method=method)) for method in ("cgopf", "ciopf"))
    assert exact.eigenvalue_ratio < 1e-3
    assert np.abs(exact.phasors.retrieved - exact.phasors.load_flow).max(skipna=False) < 1e-3
    assert loose.eigenvalue_ratio > 0.1
    assert np.abs(loose.phasors.retrieved - loose.phasors.load_flow).max() > 0.01


def test_algorithm_1_crosses_type_a_banks_and_transformers(shared):
    loads = ["BatchEdit Load..* model=1 conn=wye vminpu=0.5 vmaxpu=1.5"]
    found = diagnose(snapshot(shared / "feeders" / STOCK[0], loads, method="cgopf"))
    assert np.abs(found.phasors.retrieved - found.phasors.load_flow).max(skipna=False) < 1e-3


def test_a_step_is_diagnosed_under_its_own_conditions_and_as_the_log_has_it(tmp_path):
    span = {"time.start": "2025-06-18T12:00:00", "time.end": "2025-06-18T12:15:00", "control.repair": False}
    noon = run(Scenario.load(EXAMPLE, span), tmp_path)
    found, step = diagnose(EXAMPLE, step=48), noon.steps.iloc[0]
    assert found.opf_objective_kw == pytest.approx(step.bound_kw, abs=1)
    assert found.proposed_taps == dict(zip(noon.taps.regulator, noon.taps.proposed_tap, strict=True))
    # The log is of the rounded taps, each up to half a position away.
    assert found.voltage_unbalance == pytest.approx(step.voltage_unbalance, abs=0.005)
    assert found.phase_separation_deg == pytest.approx(step.phase_separation_deg, abs=0.05)


@pytest.mark.parametrize(
    ("overrides", "step", "message"),
    [
        ({"control.method": "fixed"}, 0, "no OPF"),
        ({}, 96, "no step 96.*0 to 95"),
        ({}, -1, "no step -1"),
        ({"limits.v_min": 1.2, "limits.v_max": 1.21}, 0, "no solution"),
    ],
)
def test_what_cannot_be_diagnosed_is_refused(overrides, step, message):
    with pytest.raises(InputError, match=message):
        diagnose(Scenario.load(EXAMPLE, overrides), step)
