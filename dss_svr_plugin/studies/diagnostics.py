"""The paper's diagnostics of one OPF solve, before any rounding or repair."""

import math
import os
import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..control.opf_session import OpfSession
from ..errors import InputError, warn
from ..grid.arrays import Complexes, Floats
from ..grid.reduced.equations import Equations
from ..grid.reduced.loadflow import load_flow
from ..grid.reduced.network import NO_PROBE, Network
from ..grid.state import OperatingPoint
from ..opf.formulation.model import Proposal, with_capacitors
from ..opf.formulation.ranges import nominal_angle
from ..scenario import Scenario
from .one_step import loaded, open_step


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """From `flow_objective_kw` to `phase_separation_deg`, all is of the load flow at `ratios`."""

    ratios: dict[str, float]  # v_primary / v_secondary, by regulator that the OPF moves
    proposed_taps: dict[str, int]
    dispatch: dict[str, tuple[float, float]]  # kW and kvar of each dispatched unit
    opf_objective_kw: float  # the paper's c
    flow_objective_kw: float  # its c̆
    paper_gap_pct: float  # 100·(c̆ − c)/|c|: an optimality gap only if the flow holds the limits
    v_min_pu: float
    v_max_pu: float
    voltage_unbalance: float
    phase_separation_deg: float
    eigenvalue_ratio: float  # λ₂/λ₁; NaN under "bopf"
    phasors: pd.DataFrame  # by node, `retrieved` by Algorithm 1 and `load_flow`: complex pu, the source at 0°
    seconds: float  # to build and solve the OPF


def diagnose(scenario: Scenario | str | os.PathLike[str], step: int = 0) -> Diagnostics:
    """Solve the scenario's OPF under one step's conditions, and test its answer with a Z-bus load flow.

    Earlier steps are not run, so storage and switched capacitors start as the feeder defines them.
    """
    scenario, where = loaded(scenario)
    control = scenario.control
    if not control.optimises:
        raise InputError(f'{where}: control.method "{control.method}" has no OPF to diagnose; use "mbopf".')
    with open_step(scenario, step, where, fold_services=False) as (study, network, point):
        started = time.perf_counter()
        proposal = OpfSession(network, control, study.controller.warn).solve(point, precise=True)
        seconds = time.perf_counter() - started
        if proposal is None:
            raise InputError(f"{where}: the OPF found no solution at step {step}. Try wider limits.")
        return _diagnostics(network, point, proposal, seconds)


def _diagnostics(network: Network, point: OperatingPoint, proposal: Proposal, seconds: float) -> Diagnostics:
    scope, topology = network.scope, network.scope.topology
    point = with_capacitors(scope, point, proposal.capacitor_kvar)
    flow = load_flow(Equations(network), point, proposal.ratio, proposal.dispatch_kva)
    flow_kw = scope.objective.kw(flow)
    if not flow.converged:
        warn("The Z-bus load flow did not converge at the OPF's ratios, so its figures are NaN.")
        flow, flow_kw = replace(flow, phasors=flow.phasors * np.nan, v_pu=flow.v_pu * np.nan), math.nan
    watched_pu = pd.Series(flow.v_pu[scope.limits.watched])
    ratios = zip(topology.feeder.regulators, proposal.ratio.tolist(), strict=True)
    moved = {unit: ratio for unit, ratio in ratios if not math.isnan(ratio)}
    outputs = zip(scope.dispatchable.device, proposal.dispatch_kva.tolist(), strict=True)
    return Diagnostics(
        ratios={unit.name: ratio for unit, ratio in moved.items()},
        proposed_taps={unit.name: unit.tap_for(ratio) for unit, ratio in moved.items()},
        dispatch={topology.feeder.devices[k].name: (kva.real, kva.imag) for k, kva in outputs},
        opf_objective_kw=proposal.objective_kw,
        flow_objective_kw=flow_kw,
        paper_gap_pct=100 * (flow_kw - proposal.objective_kw) / max(abs(proposal.objective_kw), 1e-9),
        v_min_pu=float(watched_pu.min()),
        v_max_pu=float(watched_pu.max()),
        voltage_unbalance=_unbalance(network, flow.v_pu),
        phase_separation_deg=_separation_deg(network, flow.phasors),
        eigenvalue_ratio=proposal.eigenvalue_ratio,
        phasors=_by_node(network, retrieved=proposal.phasors(), load_flow=flow.phasors),
        seconds=seconds,
    )


def _unbalance(network: Network, v_pu: Floats) -> float:
    """Over the three-phase buses that the reduction keeps whole."""
    topology = network.scope.topology
    whole = ~np.isnan(v_pu[topology.three_phase]).any(axis=1)
    return replace(topology, three_phase=topology.three_phase[whole]).unbalance(v_pu)


def _separation_deg(network: Network, phasors: Complexes) -> float:
    """How far two phases stray from their nominal angle, at the secondary of any bank that the OPF moves."""
    coordinates, strays = network.coordinates, [0.0]
    for gain in network.gains:
        phases = gain.secondary[~coordinates.neutral[gain.secondary]]
        v, nominal = phasors[phases], coordinates.nominal[phases]
        turned = np.outer(v, v.conj()) * np.exp(-1j * nominal_angle(nominal[:, None], nominal[None]))
        strays += np.abs(np.angle(turned, deg=True)).ravel().tolist()
    return float(np.max(strays))


def _by_node(network: Network, **phasors: Complexes) -> pd.DataFrame:
    """Under the names of the `voltages` table."""
    coordinates, probes = network.coordinates, network.scope.topology.probes
    kept = np.concatenate(list(network.buses.values()))
    kept = kept[coordinates.probe[kept] != NO_PROBE]
    probe = coordinates.probe[kept]
    # A line-to-line coordinate may run the other way from the logged voltage.
    sign = np.where(coordinates.plus[kept] == probes.plus[probe], 1, -1)
    nodes = pd.Index([probes.names[k] for k in probe], name="node")
    return pd.DataFrame({name: sign * values[kept] for name, values in phasors.items()}, index=nodes)
