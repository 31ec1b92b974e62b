"""The Z-bus load flow on a `Network`, at ratios that need not be tap positions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..arrays import Complexes, Floats
from ..curves import POWER, evaluate
from ..state import OperatingPoint
from .equations import Equations
from .network import EMF

_TOLERANCE_PU = 1e-10
_MOST_ROUNDS = 500
_LEAK_KVA = 1e-9  # on every leg, so that the matrix stays regular with no load
_DEAD_SQUARED_PU = 1e-12  # keeps a de-energised leg from dividing by zero


@dataclass(frozen=True, eq=False)
class Demand:
    """The devices, by leg. A dispatched unit is at constant power, and any other keeps its present state."""

    curves: Floats  # (field, active or reactive, leg)
    rated_pu: Floats
    is_dg: Floats
    undispatched: Floats  # 0 on the legs of dispatched units, else 1
    share: sparse.csr_array  # (legs, dispatched units)

    @staticmethod
    def of(equations: Equations) -> "Demand":
        scope = equations.network.scope
        devices = [scope.topology.feeder.devices[k] for k in equations.device]
        units = scope.dispatchable.device
        unit_of = np.full(len(scope.topology.feeder.devices), -1)
        unit_of[units] = np.arange(len(units))
        dispatched = unit_of[equations.device] >= 0
        legs, owners = np.flatnonzero(dispatched), unit_of[equations.device[dispatched]]
        shares = 1 / np.bincount(owners)[owners]
        curves = [(POWER, POWER) if taken else d.curves for d, taken in zip(devices, dispatched, strict=True)]
        return Demand(
            curves=np.array(curves).reshape(-1, 2, len(POWER)).T,
            rated_pu=np.array([device.rated_pu for device in devices]),
            is_dg=np.array([device.is_dg for device in devices], dtype=float),
            undispatched=np.where(dispatched, 0.0, 1.0),
            share=sparse.csr_array((shares, (legs, owners)), shape=(len(devices), len(units))),
        )


@dataclass(frozen=True, eq=False)
class Flow:
    converged: bool
    unknowns: Complexes  # z of `Equations`
    phasors: Complexes  # by coordinate; NaN where the reduction removed it
    v_pu: Floats  # by probe; likewise
    import_kw: float
    dg_kw: float
    losses_kw: float


def load_flow(equations: Equations, point: OperatingPoint, ratio: Floats, dispatch_kva: Complexes) -> Flow:
    """Iterate v ← w + Z·i(v) from the no-load voltages w, under the loads, sun and source of `point`.

    Z is applied through one sparse factorisation. `ratio` is v_primary / v_secondary by regulator.
    """
    demand, across = Demand.of(equations), equations.across
    nominal_kva = point.nominal_kva[equations.device] * demand.undispatched - demand.share @ dispatch_kva
    # Each leg's admittance at its rated voltage goes into Z, which speeds convergence under heavy load and
    # fixes the nodes that only loads touch.
    admittance = np.where(demand.is_dg, 0, nominal_kva.conj()) / demand.rated_pu**2 + _LEAK_KVA
    matrix = (
        equations.linear
        + equations.after @ sparse.diags_array(equations.rho(ratio)) @ equations.before
        + equations.drawing @ sparse.diags_array(admittance) @ across
    )
    solve = splu(sparse.csc_array(matrix, dtype=complex)).solve
    source = np.zeros(equations.size, dtype=complex)
    source[EMF] = point.source_pu

    z, voltages = solve(source), slice(len(equations.kept))
    for _ in range(_MOST_ROUNDS):
        volts = across @ z
        value = evaluate(demand.curves, np.abs(volts) / demand.rated_pu)[0]
        drawn_kva = nominal_kva.real * value[0] + 1j * nominal_kva.imag * value[1]
        current = drawn_kva.conj() * volts / np.maximum(np.abs(volts) ** 2, _DEAD_SQUARED_PU)
        previous, z = z, solve(source - equations.drawing @ (current - admittance * volts))
        if converged := bool(np.abs(z - previous)[voltages].max() < _TOLERANCE_PU):
            break

    network = equations.network
    phasors = np.full(len(network.coordinates.bus), np.nan, dtype=complex)
    phasors[equations.kept] = z[voltages]
    v_pu = np.full(len(point.v_pu), np.nan)
    v_pu[equations.probe] = np.abs(equations.probed @ z)
    supplied_kw = point.source_pu * (equations.supply @ z)[0].real
    import_kw = float(supplied_kw - (np.abs(equations.source_loss @ z) ** 2).sum())
    dg_kw = -float(demand.is_dg @ drawn_kva.real)
    return Flow(converged, z, phasors, v_pu, import_kw, dg_kw, import_kw - float(drawn_kva.real.sum()))
