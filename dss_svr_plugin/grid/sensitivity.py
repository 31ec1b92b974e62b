"""How the limits and the objective answer each control that the scheduler has."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .arrays import Array, Floats
from .dg_pools import pool_numbers, pooled
from .limit_kinds import VoltageLimit
from .limits import LimitRows
from .linear_flow import FlowChange, LinearFlow, Linearised
from .scope import ControlScope, Dispatchable
from .state import OperatingPoint

_LOAD_DRIFT = 15  # the share by which the loads may change, per pu of voltage drift
_LARGE = 50_000  # nodes times discrete controls, past which a factorisation costs more than it saves
_LARGE_DRIFT_PU = 0.03
_FLOW = ("volts", "nominal_kva", "winding_taps")


@dataclass(frozen=True, eq=False)
class Slopes:
    """Derivatives by the controls: each position, then each unit's kW and kvar over its rating."""

    units: Dispatchable  # or pools of them
    excess: Floats  # (limits, controls)
    objective: Floats
    curvature: Floats  # of the losses; zero by the taps


@dataclass(frozen=True, eq=False)
class _Response:
    change: FlowChange
    shares: Floats  # each unit's, of its pool
    ratings_kva: Floats  # of the units or pools
    direct_kw: Floats  # by control: what a unit's own output takes off the objective


class Sensitivity:
    """`rows` are the limits as repair steers by them. A factorisation serves until the flow drifts."""

    def __init__(self, scope: ControlScope, drift_pu: float) -> None:
        feeder = self._feeder = scope.topology.feeder
        large = len(feeder.nodes) * len(scope.discrete) > _LARGE
        self._scope, self._drift_pu = scope, max(drift_pu, _LARGE_DRIFT_PU * large)
        self._flow = LinearFlow(scope.topology)
        self._limits = [limit.steered(self._flow) for limit in scope.limits.rows.each]
        self.rows = LimitRows(self._limits)

        legs, units, banks = feeder.legs, scope.dispatchable.device, scope.capacitors.device
        leg_counts = np.bincount(legs.device, minlength=len(feeder.devices))
        self._unit_legs = sparse.csr_array((legs.device[:, None] == units) / leg_counts[units])
        step_kvar = np.array([np.mean(feeder.devices[k].steps_kvar) for k in banks])
        # By leg and bank: what one more step gives at 1 pu.
        self._step_kvar = (
            (legs.device[:, None] == banks) * step_kvar / leg_counts[banks] / legs.rated_pu[:, None] ** 2
        )
        self._pool = pool_numbers(scope)
        self.pooled = bool(self._pool.max(initial=-1) + 1 < len(units))
        self._counted_legs = scope.objective.counted(feeder.devices)[legs.device]
        self._load_legs = leg_counts * np.isin(np.arange(len(leg_counts)), feeder.loads)
        self._response: _Response | None = None
        self._excess_slopes: Floats | None = None

    def units(self, point: OperatingPoint) -> Dispatchable:
        units = self._scope.dispatchable
        return pooled(units, self._pool, point) if self.pooled else units

    def slopes(self, point: OperatingPoint) -> Slopes:
        response, units = self._response, self.units(point)
        if response is None or not self._near(response, point, units):
            about = Linearised(self._flow, point.volts, point.nominal_kva, point.winding_taps)
            response = self._respond(about, units.shares(), units.rating_kva)
        change, rows = response.change, self._excess_slopes
        counted_kw = self._counted_legs * point.nominal_kva.real[self._feeder.legs.device]
        objective = change.drawn_kw(point.volts, counted_kw, point.winding_taps) - response.direct_kw
        if rows is None:
            rows = np.vstack([limit.slopes(point, change) * limit.pu_per_unit for limit in self._limits])
            # A voltage's phasor hardly turns from one flow to the next, as a current's does.
            self._excess_slopes = rows if all(isinstance(k, VoltageLimit) for k in self._limits) else None
        return Slopes(units, rows, objective, change.curvature_kw)

    def checkpoint(self) -> dict[str, Array]:
        if (response := self._response) is None:
            return {}
        saved = {name: getattr(response.change.about, name) for name in _FLOW}
        return saved | {"shares": response.shares, "ratings_kva": response.ratings_kva}

    def restore(self, saved: dict[str, Array]) -> None:
        if len(saved["volts"]) == len(self._feeder.nodes) + 1 and "ratings_kva" in saved:
            about = Linearised(self._flow, *(saved[name] for name in _FLOW))
            self._respond(about, saved["shares"], saved["ratings_kva"])

    def _near(self, response: _Response, point: OperatingPoint, units: Dispatchable) -> bool:
        about = response.change.about
        change_kva = np.abs(point.nominal_kva - about.nominal_kva) @ self._load_legs
        return bool(
            np.abs(point.volts - about.volts).max() < self._drift_pu
            and change_kva <= _LOAD_DRIFT * self._drift_pu * (np.abs(point.nominal_kva) @ self._load_legs)
            and (not self.pooled or self._same_pools(response, units))
        )

    def _same_pools(self, response: _Response, pools: Dispatchable) -> bool:
        alike = np.allclose(pools.rating_kva, response.ratings_kva, rtol=self._drift_pu)
        return bool(alike and np.abs(pools.shares() - response.shares).max() < self._drift_pu)

    def _respond(self, about: Linearised, shares: Floats, ratings_kva: Floats) -> _Response:
        unit_kw = self._unit_legs @ (shares[:, None] * (self._pool[:, None] == np.unique(self._pool)))
        unit_kw = unit_kw * ratings_kva
        step_kvar = self._step_kvar * np.abs(about.across[:, None]) ** 2
        change = about.change(self._scope.membership, -np.hstack([1j * step_kvar, unit_kw, 1j * unit_kw]))
        direct_kw = np.r_[np.zeros(len(self._scope.discrete)), self._counted_legs @ unit_kw, 0 * ratings_kva]
        self._response, self._excess_slopes = _Response(change, shares, ratings_kva, direct_kw), None
        return self._response
