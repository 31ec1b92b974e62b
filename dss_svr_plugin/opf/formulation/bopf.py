"""BOPF: the nonconvex branch-flow problem with continuous taps, solved to a local optimum by IPOPT."""

import math
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from ...grid.arrays import Complexes, Floats
from ...grid.curves import CUTOFF_SHARPNESS
from ...grid.limit_kinds import HeadLimit
from ...grid.reduced.equations import Equations
from ...grid.reduced.loadflow import Demand, load_flow
from ...grid.reduced.network import EMF, Network
from ...grid.regulator import Regulator
from ...grid.state import OperatingPoint
from ..conic.certificates import Certificate
from .feeder_limits import limited_sequences
from .model import OpfModel, Proposal, with_capacitors

Symbol = Any  # a CasADi column, which has no type information
_Phasors = tuple[Symbol, Symbol]  # real and imaginary parts

_CORNER_PU = 1e-3  # a load curve's corners are rounded over this width, as IPOPT needs two derivatives
_ROOM = 1e-6  # keeps an interior where a unit has no sun
_TINY_SQUARE = 1e-12  # added to |v|², so that a dead leg has derivatives
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-7, "max_iter": 500, "mu_strategy": "adaptive"}


class Bopf:
    """EqGroup:OPF.

    It starts from the load flow at the proposal of `starter`; without one, at neutral taps, with no DG
    and the scheduled capacitors as they are.
    """

    def __init__(self, network: Network, starter: OpfModel | None) -> None:
        scope = self._scope = network.scope
        self.failure, self.fingerprint = "", 0
        self._starter, self._scale_kw = starter, scope.topology.feeder.base_kva
        equations = self._equations = Equations(network)
        demand, units, limits = Demand.of(equations), scope.dispatchable, scope.limits
        regulators = scope.topology.feeder.regulators
        self._step_pu = np.array([unit.voltage_step_pu for unit in regulators])
        self._capacitor_kvar = np.array(
            [scope.topology.feeder.devices[k].size_kva for k in scope.capacitors.device]
        )
        self._scheduled = scope.membership.any(axis=1)

        # To keep all of order one, a gang's tap is its position times its step; p and q are over the rating,
        # and a scheduled capacitor has the share of its kvar that is closed.
        self._scales = [
            equations.size,
            equations.size,
            len(scope.gangs),
            len(units),
            len(units),
            len(scope.capacitors),
        ]
        x, (z_real, z_imag, taps, p, q, closed) = _symbols(self._scales)
        given, (source_pu, kw, kvar, held) = _symbols([1, *[len(equations.device)] * 2, len(regulators)])
        z, rating = (z_real, z_imag), casadi.DM(units.rating_kva)

        positions = _real(scope.membership, taps / casadi.DM(self._step_pu[scope.leaders])) + held
        winding_taps = casadi.vertcat(
            casadi.MX(0, 1), *(unit.effective_tap(positions[k]) for k, unit in enumerate(regulators))
        )
        rho = _real(np.eye(len(regulators))[equations.regulator], winding_taps) ** casadi.DM(
            equations.exponent
        )

        volts = _times(equations.across, z)
        u = casadi.sqrt(_squared(volts) + _TINY_SQUARE) / casadi.DM(demand.rated_pu)
        drawn_kw = kw * _curve(demand.curves[:, 0], u) - _real(demand.share, p * rating)
        switched = equations.device[:, None] == scope.capacitors.device
        closed_kvar = _real(switched * self._capacitor_kvar / np.maximum(switched.sum(axis=0), 1), closed)
        drawn_kvar = (kvar - closed_kvar) * _curve(demand.curves[:, 1], u) - _real(demand.share, q * rating)
        current = (
            (drawn_kw * volts[0] + drawn_kvar * volts[1]) / (_squared(volts) + _TINY_SQUARE),
            (drawn_kw * volts[1] - drawn_kvar * volts[0]) / (_squared(volts) + _TINY_SQUARE),
        )
        laws = [
            linear + _real(equations.after, rho * _real(equations.before, part)) + _real(equations.drawing, i)
            for linear, part, i in zip(_times(equations.linear, z), z, current, strict=True)
        ]
        laws[0] -= source_pu * casadi.DM(np.arange(equations.size) == EMF)

        held = np.flatnonzero(limits.watched[equations.probe])
        watched, probes = equations.probed[held], equations.probe[held]
        cone = p * casadi.DM(units.kvar_per_kw)
        constraints = [
            (casadi.vertcat(*laws), 0.0, 0.0),
            (_squared(_times(watched, z)), limits.v_min_pu[probes] ** 2, limits.v_max_pu[probes] ** 2),
            (casadi.vertcat(cone - q, cone + q, 1 - p**2 - q**2), -_ROOM, math.inf),
        ]
        source_loss_kw = casadi.sum1(_squared(_times(equations.source_loss, z)))
        import_kw = source_pu * _times(equations.supply, z)[0] - source_loss_kw
        left_out = 1 - scope.objective.counted(scope.topology.feeder.devices)[equations.device]
        cost = (import_kw - _real(left_out[None], drawn_kw)) / self._scale_kw
        for limit in limits.rows.each:
            if isinstance(limit, HeadLimit):
                constraints.append(((import_kw - float(limit.allowed)) * limit.pu_per_unit, -math.inf, 0.0))
        for own, sequences, share in limited_sequences(network):
            weights = np.zeros((2, equations.size), dtype=complex)
            weights[:, : len(equations.kept)] = sequences @ (own[:, None] == equations.kept)
            squares = _squared(_times(sparse.csr_array(weights), z))
            constraints.append((squares[1] / share - squares[0] * share, -math.inf, 0.0))

        rows, lowest, highest = zip(*constraints, strict=True)
        self._row_limits = {
            key: np.concatenate([np.full(row.numel(), end) for row, end in zip(rows, ends, strict=True)])
            for key, ends in (("lbg", lowest), ("ubg", highest))
        }
        problem = {"x": x, "p": given, "f": casadi.densify(cost), "g": casadi.densify(casadi.vertcat(*rows))}
        options = {"ipopt": _IPOPT, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = casadi.nlpsol("bopf", "ipopt", problem, options)
        self._unscheduled = demand.undispatched * ~switched.any(axis=1)

    def solve(self, point: OperatingPoint, precise: bool = False) -> Proposal | None:
        scope, units, equations = self._scope, self._scope.dispatchable, self._equations
        held = np.where(self._scheduled, 0, point.taps)
        nominal_kva = point.nominal_kva[equations.device] * self._unscheduled
        least_kw, most_kw = units.kw_range(point)
        room_kvar, free = most_kw * units.kvar_per_kw, np.full(equations.size, complex(math.inf, math.inf))
        least_kva = least_kw + 1j * np.maximum(-room_kvar, units.kvar_min)
        most_kva = most_kw + 1j * np.minimum(room_kvar, units.kvar_max)
        positions, dispatch_kva, closed = self._start(point)
        flow = load_flow(
            equations,
            with_capacitors(scope, point, closed * self._capacitor_kvar),
            self._ratio(positions),
            dispatch_kva,
        )
        found = self._solver(
            x0=self._pack(flow.unknowns, positions, dispatch_kva, closed),
            lbx=self._pack(-free, scope.lowest, least_kva, np.zeros_like(closed)),
            ubx=self._pack(free, scope.highest, most_kva, np.ones_like(closed)),
            p=np.concatenate([[point.source_pu], nominal_kva.real, nominal_kva.imag, held]),
            **self._row_limits,
        )
        if not self._solver.stats()["success"]:
            return None

        z_real, z_imag, taps, p, q, closed = np.split(found["x"].full().ravel(), np.cumsum(self._scales)[:-1])
        positions = scope.membership @ (taps / self._step_pu[scope.leaders]) + held
        in_gain = np.isin(np.arange(len(held)), equations.regulator)
        phasors = np.full(len(equations.network.coordinates.bus), np.nan, dtype=complex)
        phasors[equations.kept] = (z_real + 1j * z_imag)[: len(equations.kept)]
        return Proposal(
            ratio=np.where(in_gain, self._ratio(positions), np.nan),
            dispatch_kva=(p + 1j * q) * units.rating_kva,
            eigenvalue_ratio=math.nan,
            certificate=None,
            objective_kw=float(found["f"]) * self._scale_kw,
            phasors=lambda: phasors,
            capacitor_kvar=closed * self._capacitor_kvar,
        )

    def bounds_kw(self, stacked: Certificate, point: OperatingPoint) -> Floats:
        """A local optimum bounds nothing."""
        return np.zeros(0)

    def scatter_kw(self, stacked: Certificate, point: OperatingPoint, earlier_kva: Complexes) -> float:
        return 0.0

    def _start(self, point: OperatingPoint) -> tuple[Floats, Complexes, Floats]:
        scope, feeder = self._scope, self._scope.topology.feeder
        positions, dispatch_kva = np.zeros(len(point.taps)), np.zeros(len(scope.dispatchable), complex)
        banks = zip(scope.capacitors.device, point.steps_closed[scope.capacitors.capacitor], strict=True)
        kvar = np.array([sum(feeder.devices[k].steps_kvar[:steps]) for k, steps in banks], dtype=float)
        if self._starter and (proposal := self._starter.solve(point)):
            positions = np.nan_to_num(list(map(_position, feeder.regulators, proposal.ratio)))
            dispatch_kva, kvar = proposal.dispatch_kva, proposal.capacitor_kvar
        allowed = np.clip(positions, scope.lowest, scope.highest)
        return np.where(self._scheduled, allowed, point.taps), dispatch_kva, kvar / self._capacitor_kvar

    def _ratio(self, positions: Floats) -> Floats:
        regulators = self._scope.topology.feeder.regulators
        return np.array([unit.ratio(tap) for unit, tap in zip(regulators, positions.tolist(), strict=True)])

    def _pack(self, z: Complexes, positions: Any, dispatch_kva: Complexes, closed: Floats) -> Floats:
        taps = (positions * self._step_pu)[self._scope.leaders]
        share = dispatch_kva / self._scope.dispatchable.rating_kva
        return np.concatenate([z.real, z.imag, taps, share.real, share.imag, closed])


def _position(unit: Regulator, ratio: float) -> float:
    """The tap formula, unrounded. A ratio falls as the position rises."""
    taps = np.arange(unit.max_tap, -unit.max_tap - 1, -1)
    return float(np.interp(ratio, [unit.ratio(tap) for tap in taps.tolist()], taps))


def _symbols(sizes: list[int]) -> tuple[Symbol, list[Symbol]]:
    parts = [casadi.MX.sym(f"x{k}", size) for k, size in enumerate(sizes)]
    return casadi.vertcat(*parts), parts


def _real(matrix: Any, column: Symbol) -> Symbol:
    """A real matrix, sparse or dense, times a column."""
    packed = sparse.csc_array(matrix, dtype=float, copy=True)
    packed.sum_duplicates()
    packed.eliminate_zeros()
    pattern = casadi.Sparsity(*packed.shape, packed.indptr.tolist(), packed.indices.tolist())
    return casadi.mtimes(casadi.DM(pattern, packed.data), column)


def _times(matrix: sparse.csr_array, z: _Phasors) -> _Phasors:
    real, imag = matrix.real, matrix.imag
    return _real(real, z[0]) - _real(imag, z[1]), _real(imag, z[0]) + _real(real, z[1])


def _squared(z: _Phasors) -> Symbol:
    return z[0] ** 2 + z[1] ** 2


def _curve(curves: Floats, u: Symbol) -> Symbol:
    """`grid.curves.evaluate`, with each piece fading into the next."""
    z, i, p, exponent, low, v_min, v_max, current_at_min, admittance_above, cutoff = map(casadi.DM, curves)
    rise = (current_at_min - low) / casadi.fmax(v_min - low, _CORNER_PU)
    value = u**2
    for corner, piece in (
        (low, u * (low + rise * (u - low))),
        (v_min, (z * u + i) * u + p * u**exponent),
        (v_max, admittance_above * u**2),
    ):
        value += (piece - value) * (1 + casadi.tanh((u - corner) / _CORNER_PU)) / 2
    if curves[-1].any():
        value *= 1 - (cutoff > 0) * (1 - casadi.tanh(CUTOFF_SHARPNESS * (u - cutoff))) / 2
    return value
