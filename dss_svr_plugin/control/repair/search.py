"""A local search in a trust region, in which every trial is solved in OpenDSS.

The full feeder is linearised by one sparse factorisation, and the model's best move is tried. Last come the
neighbouring positions that the model cannot call. Once a trial has diverged, the step's later ones are solved
from cold, so that the accepted one can be replayed. Accepted set-points that give another flow when solved
again are repaired to further inside the limits.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import combinations, product
from typing import Any

import numpy as np

from ...activity import announce
from ...grid.arrays import Floats
from ...grid.limit_kinds import Kind
from ...grid.scope import Dispatchable
from ...grid.state import OperatingPoint, Setpoints
from ...opendss.stepping.live_circuit import LiveCircuit
from .best_move import WORTHWHILE, best_move
from .controls import Controls, PositionRange
from .linear_model import model_at
from .merit import Merit
from .trust_region import TrustRegion

_MOST_TRIALS = 80
_PATIENCE = 3  # trials that may be worse than the best, as a move's error is corrected from where it lands
_CLOSING = 0.7  # a miss that is this much smaller than the last one does not count
_MODEL_ERROR_PU = 2e-4  # the model's error after a move of one position
_MODEL_ERROR_SHARE = 1.5e-3  # and its error in the objective, as a share of the power base
_LEAST_EASING = 0.05  # of an overload: a move that promises to take off less is not tried
_MOST_SPLITS = 8  # of the pools of DG, in one search
_NOTABLE_CUT, _WORTH_A_SPLIT = 2e-3, 1e-4  # of the power base: curtailment, and what a split must save of it
_FEW_GANGS = 3
_MOST_NEIGHBOURS = {True: 40, False: 8}  # trials, where the search is thorough and where it is not
_OFF_SETPOINT_SHARE = (
    1e-4  # of its rating: a unit further than this from its allowed output is off its set-point
)


@dataclass(frozen=True, eq=False)
class Repair:
    circuit: LiveCircuit
    merit: Merit
    allowed: PositionRange

    def merit_kw(self, point: OperatingPoint, any_dispatch: bool = False) -> float:
        """Infinite where the set-points are not allowed."""
        scope = self.merit.scope
        positions, units = scope.positions(point), scope.dispatchable
        if not self.allowed.allows(positions) or (
            point.converged and not any_dispatch and _off_setpoint(units, point)
        ):
            return np.inf
        return self.merit.of(point) + float(self.allowed.cost_kw(positions))

    def attempt(self, setpoints: Setpoints, point: OperatingPoint) -> OperatingPoint:
        """Solve at the allowed set-points nearest to these, under the conditions of `point`."""
        scope = self.merit.scope
        positions = self.allowed.nearest(scope.positions(setpoints))
        dispatch_kva = scope.dispatchable.nearest_allowed(setpoints.dispatch_kva, point)
        return self.circuit.attempt(scope.setpoints(positions, dispatch_kva, point))

    def hold(self, point: OperatingPoint) -> OperatingPoint:
        """Keep the taps and the reactive power of `point`, and curtail nothing."""
        scope, units = self.merit.scope, self.merit.scope.dispatchable
        return self.attempt(scope.redispatched(point, units.uncurtailed(units.output_kva(point))), point)

    def with_merit(self, **changes: Any) -> "Repair":
        return replace(self, merit=replace(self.merit, **changes))

    def holding_positions(self, point: OperatingPoint) -> "Repair":
        return replace(self, allowed=self.allowed.around(self.merit.scope.positions(point), 0))

    def rescue(self, failed: OperatingPoint) -> OperatingPoint:
        """Look for any power flow at all; where there is none, leave the taps as they were."""
        scope, cycling = self.merit.scope, []
        idle = scope.redispatched(failed, np.zeros(len(scope.dispatchable), dtype=complex))
        for taps in (failed.taps, 0 * failed.taps, scope.highest // 2, scope.highest):
            if (point := self.attempt(replace(idle, taps=taps), failed)).converged:
                return point
            if point.plausible:
                cycling.append(point)
        return cycling[0] if cycling else self.hold(replace(failed, drawn_kva=0 * failed.drawn_kva))

    def improve(self, start: OperatingPoint) -> OperatingPoint:
        """The best point found from `start`, which must be plausible."""
        if not self.merit.sensitivity.pooling.any:
            return self._improved(start)
        best = min(self._improved(self._evened(start)), start, key=self.merit_kw)
        return self._with_finer_pools(best)

    def _with_finer_pools(self, best: OperatingPoint) -> OperatingPoint:
        """Split the pools of DG for as long as that pays. A halving that does not is undone."""
        merit, pooling, units = self.merit, self.merit.sensitivity.pooling, self.merit.scope.dispatchable
        for _ in range(_MOST_SPLITS):
            if not best.plausible:
                break
            local, coarse = (
                merit.sensitivity.split_pools(best, merit.held(merit.excess(best))),
                pooling.numbers,
            )
            cut_kw = units.curtailed_kw(best).sum()
            if not (local or (cut_kw > _NOTABLE_CUT * merit.base_kw and pooling.halve_curtailed(best))):
                break
            finer = self._improved(self._evened(best))
            if not local and self.merit_kw(finer) > self.merit_kw(best) - _WORTH_A_SPLIT * merit.base_kw:
                pooling.numbers = coarse
                break
            best = min(finer, best, key=self.merit_kw)
        return best

    def _improved(self, start: OperatingPoint) -> OperatingPoint:
        best, may_gain = self._descend(start)
        tried: set[bytes] = set()
        while may_gain and (better := self._better_neighbour(best, tried)):
            best = self._descend(better)[0]
        return best

    def _evened(self, point: OperatingPoint) -> OperatingPoint:
        """Share out each pool's output as the linear model assumes."""
        pools, units = self.merit.sensitivity.pooling.units(point), self.merit.scope.dispatchable
        shared_kva = pools.by_unit(pools.nearest_allowed(pools.output_kva(point), point))
        dispatch_kva = units.nearest_allowed(shared_kva, point)
        if (np.abs(dispatch_kva - units.output_kva(point)) <= _OFF_SETPOINT_SHARE * units.rating_kva).all():
            return point
        even = self.attempt(self.merit.scope.redispatched(point, dispatch_kva), point)
        return even if even.plausible else point

    def leave_at(self, best: OperatingPoint) -> OperatingPoint:
        """Put the circuit at `best`. Where a load model jumps it may land on another flow, so repair that."""
        point, limits = self.circuit.return_to(best), self.merit.scope.limits
        reserve_pu = 0.0
        for _ in range(_PATIENCE):
            if point is best or not point.plausible:
                break
            if not limits.holds(best) or (limits.holds(point) and point.converged):
                break
            # Further inside the limits, or repair would come back to the same set-points with two flows.
            reserve_pu += self.merit.rows.excess_pu(point).max(initial=0)
            point = self.circuit.return_to(self.with_merit(reserve_pu=reserve_pu).improve(point))
        return point

    def _descend(self, start: OperatingPoint) -> tuple[OperatingPoint, bool]:
        """Follow the linear model in a trust region. Also say whether any tap move looked promising."""
        worthwhile_kw = WORTHWHILE * self.merit.base_kw
        best = current = start
        best_kw, misses, may_gain = self.merit_kw(start), 0, False
        region, missed_by_kw = TrustRegion(), 0.0
        for number in range(_MOST_TRIALS):
            announce(f"repair, trial {number + 1}")
            model = model_at(self.merit, current, region.dg)
            move = best_move(model, self.allowed.around(model.origin.positions, region.positions))
            may_gain |= move.may_gain
            if move.hoped_kw > best_kw - worthwhile_kw - self._negligible_kw(best):
                if current is best or not region.retreat(exhausted=False):
                    break
                current, misses = best, 0
                continue
            region.note(move.x - model.origin, from_best=current is best)
            current = self.circuit.attempt(model.setpoints(move.x))
            if (current_kw := self.merit_kw(current)) < best_kw:
                best, best_kw, misses = current, current_kw, 0
                if not region.succeed(as_predicted=abs(current_kw - move.hoped_kw) < worthwhile_kw):
                    break
                continue
            diverged = best.converged and (current.near_collapse or not current.converged)
            if (diverged or self._overloads(current)) and region.shorten_dispatch():
                current, misses = best, 0
                continue
            # A chain of corrections goes on for as long as it is closing in.
            closing = misses and current_kw - best_kw < _CLOSING * missed_by_kw
            misses, missed_by_kw = misses + (not closing), current_kw - best_kw
            region.miss()
            if misses >= _PATIENCE or not current.plausible:
                if not region.retreat(exhausted=True):
                    break
                current, misses = best, 0
        return (best if np.isfinite(best_kw) else self.hold(start)), may_gain

    def _overloads(self, point: OperatingPoint) -> bool:
        limits = self.merit.scope.limits
        return bool(limits.max_loading_pct and limits.broken(point, Kind.LOADING))

    def _negligible_kw(self, point: OperatingPoint) -> float:
        """An overload's penalty is so steep that any gain would count, and the descent would creep."""
        if not self._overloads(point):
            return 0.0
        return _LEAST_EASING * self.merit.penalty_kw(self.merit.excess(point))

    def _better_neighbour(self, point: OperatingPoint, tried: set[bytes]) -> OperatingPoint | None:
        """Try the nearby positions that the model puts so close to better that only OpenDSS can tell."""
        if not point.plausible:
            return None
        model, merit_kw = model_at(self.merit, point), self.merit_kw(point)
        gangs = len(self.merit.scope.gangs)
        positions = model.origin.positions + _neighbours(gangs, len(model.origin.positions) - gangs)
        positions = positions[self.allowed.allows(positions)]
        cost_kw, worst_pu = model.survey(positions)
        cost_kw += self.allowed.cost_kw(positions)
        distance = np.abs(positions - model.origin.positions).max(axis=1, initial=0)
        # A bank or two can be searched thoroughly, which gets past the kinks in the load models.
        thorough = gangs <= _FEW_GANGS
        margin_kw = self.merit.base_kw * (_MODEL_ERROR_SHARE * distance if thorough else -WORTHWHILE)
        promising = np.flatnonzero(
            (worst_pu < _MODEL_ERROR_PU * distance**2) & (cost_kw < merit_kw + margin_kw)
        )
        for k in promising[np.argsort(cost_kw[promising], kind="stable")][: _MOST_NEIGHBOURS[thorough]]:
            x = Controls(positions[k], model.dg_centre)
            if not thorough and (conceded := self.merit.conceded) is not None:
                # The conceded limits' penalty is in the merit, and would make every neighbour look promising.
                penalty_kw = self.merit.penalty_kw(np.where(conceded, model.predicted_excess(x), 0))
                if cost_kw[k] + penalty_kw >= merit_kw + margin_kw:
                    continue
            if (key := positions[k].tobytes()) not in tried:
                tried.add(key)
                found = self.circuit.attempt(model.setpoints(x))
                if self.merit_kw(found) < merit_kw:
                    return found
        return None


@lru_cache(maxsize=2)
def _off_setpoint(units: Dispatchable, point: OperatingPoint) -> bool:
    output_kva = units.output_kva(point)
    off_kva = np.abs(units.nearest_allowed(output_kva, point) - output_kva)
    return bool((off_kva > _OFF_SETPOINT_SHARE * units.rating_kva).any())


@cache
def _neighbours(gangs: int, banks: int) -> Floats:
    """Moves of one position by up to two controls. A few gangs move up to two each, beside one capacitor."""
    singles = np.vstack([np.eye(gangs + banks), -np.eye(gangs + banks)])
    if gangs > _FEW_GANGS:
        return np.vstack([singles, *(a + b for a, b in combinations(singles, 2) if (a + b).any())])
    taps = np.array([move + (0,) * banks for move in product(range(-2, 3), repeat=gangs)], dtype=float)
    moves = np.vstack([taps, *(taps + step for step in singles if step[gangs:].any())])
    return np.asarray(moves[moves.any(axis=1)])
