"""Check and repair: move taps and DG by a local model, and believe only what OpenDSS then shows."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..grid.arrays import Floats
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.plant import Plant
from .continuous import best_dispatch, best_fractional_taps, rules_out_whole_taps
from .integer import Span, best_taps
from .reach import Reach
from .stage import NOISE_PU, Goal, Stage
from .wear import Window

_MOST_TRIALS = 40
_PATIENCE = 3  # trials that may be worse than the best, as a move's error is corrected from where it lands
_WORTHWHILE = 2e-5  # of the feeder's size: a smaller predicted gain is not pursued
_NEAR_PU = 0.015  # limits this close may bind after a move of a position or two
_DOUBT_PU = 2e-4  # the model's error after a move of one position
_DOUBT_SHARE = 3e-4  # and its error in the objective, as a share of the feeder's size
_FEW_GANGS = 3


class _Move(NamedTuple):
    x: Floats
    hoped_kw: float
    tempted: bool


@dataclass(frozen=True, eq=False)
class Repair:
    plant: Plant
    goal: Goal
    window: Window

    def merit_kw(self, point: OperatingPoint, any_dispatch: bool = False) -> float:
        """Infinite where the set-points are not allowed."""
        freedom = self.goal.freedom
        taps, units = point.taps[freedom.leaders], freedom.dispatchable
        output_kva = units.output_kva(point)
        astray = np.abs(units.nearest_allowed(output_kva, point) - output_kva) > 1e-4 * units.rating_kva
        outside = (taps < self.window.lowest) | (taps > self.window.highest)
        if outside.any() or (astray.any() and point.converged and not any_dispatch):
            return np.inf
        return self.goal.merit_kw(point) + self.window.cost_kw(taps)

    def attempt(self, setpoints: Setpoints, point: OperatingPoint) -> OperatingPoint:
        """Solve at the allowed set-points nearest to these, under the conditions of `point`."""
        freedom = self.goal.freedom
        taps = np.clip(setpoints.taps[freedom.leaders], self.window.lowest, self.window.highest)
        dispatch_kva = freedom.dispatchable.nearest_allowed(setpoints.dispatch_kva, point)
        return self.plant.attempt(Setpoints(freedom.spread(taps, setpoints.taps), dispatch_kva))

    def hold(self, point: OperatingPoint) -> OperatingPoint:
        """Keep the taps and the reactive power of `point`, and curtail nothing."""
        units = self.goal.freedom.dispatchable
        return self.attempt(Setpoints(point.taps, units.uncurtailed(units.output_kva(point))), point)

    def holding_taps(self, point: OperatingPoint) -> "Repair":
        return replace(self, window=self.window.around(point.taps[self.goal.freedom.leaders], 0))

    def rescue(self, failed: OperatingPoint) -> OperatingPoint:
        """Look for any power flow at all; where there is none, leave the taps as they were."""
        freedom, cycling = self.goal.freedom, []
        idle_kva = np.zeros(len(freedom.dispatchable), dtype=complex)
        for taps in (failed.taps, 0 * failed.taps, freedom.highest // 2, freedom.highest):
            if (point := self.attempt(Setpoints(taps, idle_kva), failed)).converged:
                return point
            if point.plausible:
                cycling.append(point)
        return cycling[0] if cycling else self.hold(replace(failed, drawn_kva=0 * failed.drawn_kva))

    def improve(self, start: OperatingPoint) -> OperatingPoint:
        """The best point found from `start`, which must be plausible."""
        best, tempted = self._descend(self._evened(start))
        tried: set[bytes] = set()
        while tempted and (better := self._better_neighbour(best, tried)):
            best = self._descend(better)[0]
        return min(best, start, key=self.merit_kw) if self.goal.sensitivity.pooled else best

    def _evened(self, point: OperatingPoint) -> OperatingPoint:
        """Share out each pool's output as the local model assumes."""
        if not self.goal.sensitivity.pooled:
            return point
        pools = self.goal.sensitivity.units(point)
        dispatch_kva = pools.by_unit(pools.nearest_allowed(pools.output_kva(point), point))
        even = self.attempt(Setpoints(point.taps, dispatch_kva), point)
        return even if even.plausible else point

    def leave_at(self, best: OperatingPoint) -> OperatingPoint:
        """Put the circuit at `best`. Where a load model jumps it may land on another flow, so repair that."""
        point, freedom = self.plant.return_to(best), self.goal.freedom
        for _ in range(_PATIENCE):
            if not freedom.holds(best) or (freedom.holds(point) and point.converged) or not point.plausible:
                break
            point = self.plant.return_to(self.improve(point))
        return point

    def _descend(self, start: OperatingPoint) -> tuple[OperatingPoint, bool]:
        """Follow the local model in a trust region. Also say whether any tap move looked promising."""
        worthwhile_kw = _WORTHWHILE * self.goal.size_kw
        best = current = start
        best_kw, misses, tempted = self.merit_kw(start), 0, False
        reach = Reach()
        for _ in range(_MOST_TRIALS):
            stage = Stage(self.goal, current, reach.dg)
            move = self._best_move(stage, self.window.around(stage.origin[: stage.gangs], reach.taps))
            tempted |= move.tempted
            if move.hoped_kw > best_kw - worthwhile_kw:
                if current is best or not reach.retreat(exhausted=False):
                    break
                current, misses = best, 0
                continue
            distance = np.abs(move.x - stage.origin)
            reach.note(distance[: stage.gangs], distance[stage.gangs :], from_best=current is best)
            current = self.plant.attempt(stage.setpoints(move.x))
            if (current_kw := self.merit_kw(current)) < best_kw:
                best, best_kw, misses = current, current_kw, 0
                if not reach.succeed(as_predicted=abs(current_kw - move.hoped_kw) < worthwhile_kw):
                    break
                continue
            misses += 1
            reach.miss()
            if misses >= _PATIENCE or not current.plausible:
                if not reach.retreat(exhausted=True):
                    break
                current, misses = best, 0
        return (best if np.isfinite(best_kw) else self.hold(start)), tempted

    def _best_move(self, stage: Stage, window: Window) -> _Move:
        """Cheap tests spare most steps the integer program."""
        gangs, worthwhile_kw = stage.gangs, _WORTHWHILE * self.goal.size_kw

        def hoped_kw(x: Floats) -> float:
            return stage.predicted_merit_kw(x) + window.cost_kw(x[:gangs])

        taps = np.clip(stage.origin[:gangs], window.lowest, window.highest)
        held, slopes_kw = best_dispatch(stage, taps)
        stay = _Move(held, hoped_kw(held), tempted=False)
        up_kw = slopes_kw + np.where(taps < window.previous, -1, 1) * window.price_kw
        down_kw = -slopes_kw + np.where(taps > window.previous, -1, 1) * window.price_kw
        tempting = ((up_kw < 0) & (taps < window.highest)) | ((down_kw < 0) & (taps > window.lowest))
        violated = stage.predicted_excess(held).max(initial=0) > NOISE_PU
        if not (tempting.any() or (violated and (window.lowest < window.highest).any())):
            return stay

        fractional = best_fractional_taps(stage, window)
        if hoped_kw(fractional) > stay.hoped_kw - worthwhile_kw and not violated:
            return stay
        stay = stay._replace(tempted=True)
        if not violated and rules_out_whole_taps(stage, window, fractional, stay.hoped_kw - worthwhile_kw):
            return stay
        stage.anticipate(fractional, _NEAR_PU)
        found = best_taps([Span([stage], 1.0, window)], taps[None], worthwhile_kw)
        if found is None or np.array_equal(found[0][0][:gangs], taps):
            return stay
        moved = best_dispatch(stage, found[0][0][:gangs])[0]
        return min(stay, _Move(moved, hoped_kw(moved), tempted=True), key=lambda move: move.hoped_kw)

    def _better_neighbour(self, point: OperatingPoint, tried: set[bytes]) -> OperatingPoint | None:
        """Try the nearby positions that the model puts so close to better that only OpenDSS can tell."""
        if not point.plausible:
            return None
        stage, merit_kw = Stage(self.goal, point), self.merit_kw(point)
        taps = stage.origin[: stage.gangs] + _neighbours(stage.gangs)
        taps = taps[((taps >= self.window.lowest) & (taps <= self.window.highest)).all(axis=1)]
        cost_kw, worst_pu = stage.survey(taps)
        cost_kw += np.abs(taps - self.window.previous) @ self.window.price_kw
        distance = np.abs(taps - stage.origin[: stage.gangs]).max(axis=1, initial=0)
        # A bank or two can be searched thoroughly, which gets past the kinks in the load models.
        thorough = stage.gangs <= _FEW_GANGS
        margin_kw = self.goal.size_kw * (_DOUBT_SHARE * distance if thorough else -_WORTHWHILE)
        promising = np.flatnonzero((worst_pu < _DOUBT_PU * distance**2) & (cost_kw < merit_kw + margin_kw))
        for k in promising[np.argsort(cost_kw[promising], kind="stable")][: 40 if thorough else 8]:
            if (key := taps[k].tobytes()) not in tried:
                tried.add(key)
                found = self.plant.attempt(stage.setpoints(np.append(taps[k], stage.dg_centre)))
                if self.merit_kw(found) < merit_kw:
                    return found
        return None

    def could_hold_more(self, point: OperatingPoint) -> bool:
        """Whether the local model sees a smaller violation anywhere in the window."""
        stage = Stage(self.goal, point)
        hoped = stage.predicted_excess(self._best_move(stage, self.window).x)
        return self.goal.violation_pu(hoped) < 0.99 * self.goal.violation_pu(stage.excess)


@cache
def _neighbours(gangs: int) -> Floats:
    """Moves of up to two positions by each of a few gangs; of one position by up to two of many."""
    if gangs <= _FEW_GANGS:
        return np.array([move for move in product(range(-2, 3), repeat=gangs) if any(move)], dtype=float)
    singles = np.vstack([np.eye(gangs), -np.eye(gangs)])
    pairs = [a + b for a, b in combinations(singles, 2) if (a + b).any()]
    return np.vstack([singles, pairs])
