"""How the limits and the objective answer each control that the scheduler has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array, Floats, Ints
from .dg_pools import Pooling
from .limit_kinds import VoltageLimit
from .limits import LimitRows
from .linear_flow import FlowChange, LinearFlow, Linearised
from .scope import ControlScope, Dispatchable
from .state import OperatingPoint

_LOAD_DRIFT = 15  # the share by which the loads may change, per pu of voltage drift
_LARGE = 50_000  # nodes times discrete controls, past which a factorisation costs more than it saves
_LARGE_DRIFT_PU = 0.03
_NEAR_PU = 2e-3  # a limit this near may soon bind
_BINDING_PU = 2e-4
_NOTABLE_CUT = 1e-3  # of a unit's rating
_MOST_EXAMINED = 64  # limits at a time
_FLOW = ("volts", "nominal_kva", "winding_taps")
_POOLS = ("pool", "shares", "ratings_kva")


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
    pool: Ints  # by unit
    shares: Floats  # each unit's, of its pool
    ratings_kva: Floats  # of the units or pools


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
        of_device = sparse.diags_array(1 / np.maximum(leg_counts, 1), format="csr")[legs.device]
        self._unit_legs = sparse.csr_array(of_device[:, units])
        step_kvar = np.array([np.mean(feeder.devices[k].steps_kvar) for k in banks])
        # By leg and bank: what one more step gives at 1 pu.
        self._step_kvar = (
            (legs.device[:, None] == banks) * step_kvar / leg_counts[banks] / legs.rated_pu[:, None] ** 2
        )
        self.pooling = Pooling(scope)
        # By row: searched for units with a local effect among 1 batteries, 2 DG too, 3 DG that it curtails.
        self._examined = np.zeros(len(self.rows), dtype=np.int64)
        self._counted_legs = scope.objective.counted(feeder.devices)[legs.device]
        self._load_legs = leg_counts * np.isin(np.arange(len(leg_counts)), feeder.loads)
        self._response: _Response | None = None
        self._excess_slopes: Floats | None = None

    def slopes(self, point: OperatingPoint, price: float = 1.0) -> Slopes:
        """`price` is as for `Objective.priced_kw`."""
        response, units = self._response, self.pooling.units(point)
        if response is None or not self._near(response.change.about, point):
            about = Linearised(self._flow, point.volts, point.nominal_kva, point.winding_taps)
            response = self._respond(about, self.pooling.numbers, units.shares(), units.rating_kva)
        elif self.pooling.any and not self._same_pools(response, units):
            about = response.change.about
            response = self._respond(about, self.pooling.numbers, units.shares(), units.rating_kva)
        change, rows = response.change, self._excess_slopes
        if rows is None:
            rows = np.vstack([limit.slopes(point, change) * limit.pu_per_unit for limit in self._limits])
            # A voltage's phasor hardly turns from one flow to the next, as a current's does.
            self._excess_slopes = rows if all(isinstance(k, VoltageLimit) for k in self._limits) else None
        objective = change.drawn_kw(point, self._counted_legs if price > 0 else -self._counted_legs)
        return Slopes(units, rows, abs(price) * objective, abs(price) * change.curvature_kw)

    def split_pools(self, point: OperatingPoint, excess_pu: Floats) -> bool:
        """Take from their pools the units with a local effect on a limit that is near. Say if any were."""
        if self.pooling.rejoin(point):
            self._examined = np.zeros_like(self._examined)
        units = self._scope.dispatchable
        lit = bool(point.available_kw[units.dg].any())
        if self._response is None or not (lit or units.any_battery):
            return False
        curtailed = bool((units.curtailed_kw(point) > _NOTABLE_CUT * units.rating_kva).any())
        # Of the limits that are near, only those that bind can be why.
        wanted = np.where(curtailed & (excess_pu > -_BINDING_PU), 3, 1 + lit)
        near = np.flatnonzero((excess_pu > -_NEAR_PU) & (self._examined < wanted))
        if not len(near := near[np.argsort(-excess_pu[near], kind="stable")[:_MOST_EXAMINED]]):
            return False
        self._examined = np.where(np.isin(np.arange(len(excess_pu)), near), wanted, self._examined)
        return self.pooling.single_out(
            self._effects(self._response.change.about, near), lit, wanted[near] == 3
        )

    def _effects(self, about: Linearised, rows: Ints) -> Floats:
        """By row and unit. The network is reciprocal, so one solve gives a row's answer to every unit."""
        by_leg = self._flow.legs_to_nodes.T @ about.injecting(self._sensors[rows].T.toarray())
        return np.asarray(np.abs(self._unit_legs.T @ (by_leg / about.across.conj()[:, None])).T)

    @cached_property
    def _sensors(self) -> sparse.csr_array:
        return sparse.vstack([limit.sensors(self._flow) for limit in self._limits], format="csr")

    def checkpoint(self) -> dict[str, Array]:
        if (response := self._response) is None:
            return {}
        saved = {name: getattr(response.change.about, name) for name in _FLOW}
        saved |= {name: getattr(response, name) for name in _POOLS}
        return saved | {"numbers": self.pooling.numbers, "examined": self._examined}

    def restore(self, saved: dict[str, Array]) -> None:
        """Earlier releases pooled otherwise, so only their response to single units is of use."""
        if "examined" in saved and len(saved["examined"]) == len(self._examined):
            self.pooling.numbers, self._examined = saved["numbers"], saved["examined"]
        elif self.pooling.any or "ratings_kva" not in saved:
            return
        if len(saved["volts"]) == len(self._feeder.nodes) + 1:
            about = Linearised(self._flow, *(saved[name] for name in _FLOW))
            self._respond(
                about, saved.get("pool", self.pooling.numbers), saved["shares"], saved["ratings_kva"]
            )

    def _near(self, about: Linearised, point: OperatingPoint) -> bool:
        change_kva = np.abs(point.nominal_kva - about.nominal_kva) @ self._load_legs
        return bool(
            np.abs(point.volts - about.volts).max() < self._drift_pu
            and change_kva <= _LOAD_DRIFT * self._drift_pu * (np.abs(point.nominal_kva) @ self._load_legs)
        )

    def _same_pools(self, response: _Response, pools: Dispatchable) -> bool:
        return bool(
            np.array_equal(response.pool, self.pooling.numbers)
            and np.abs(pools.rating_kva / response.ratings_kva - 1).max() < self._drift_pu
            and np.abs(pools.shares() - response.shares).max() < self._drift_pu
        )

    def _respond(self, about: Linearised, pool: Ints, shares: Floats, ratings_kva: Floats) -> _Response:
        unit_kw = self._unit_legs @ (shares[:, None] * (pool[:, None] == np.arange(len(ratings_kva))))
        unit_kw = unit_kw * ratings_kva
        step_kvar = self._step_kvar * np.abs(about.across[:, None]) ** 2
        change = about.change(self._scope.membership, -np.hstack([1j * step_kvar, unit_kw, 1j * unit_kw]))
        self._response, self._excess_slopes = _Response(change, pool, shares, ratings_kva), None
        return self._response
