"""Which starts repair is given, which ranges of positions, and which limits it must hold, in what order.

In static mode, a step that breaks the limits also tries what the RegControls would do. If that is plainly
less severe, repair goes on from there, and the capacitors keep what their controls did on that way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...activity import announce
from ...grid.arrays import Floats
from ...grid.limits import LIMIT_SLACK_PU, severity_pu
from ...grid.state import OperatingPoint, Setpoints
from .concession import beyond_reach, least_severe
from .continuous import best_fractional
from .controls import PositionRange
from .linear_model import LinearModel
from .search import Repair

_MOST_CONCESSIONS = 3  # rounds, each linearised where the last one landed
_GUESSING_ROUNDS = 2
_MANY_NODES = 5_000  # on a feeder this large, one solve of the OPF takes as long as a hundred trials
_SLIGHT_PU = 0.002  # the rounded proposal misses by several times as much
_PLAINLY_LESS = 0.9  # of a violation's severity
_TRUSTED_POSITIONS = 2  # after a longer move, the concessions are chosen again


def unchecked(repair: Repair, present: OperatingPoint, proposed: Setpoints | None) -> OperatingPoint:
    """The rounded proposal as it is, within the caps. Without one that converges, the taps stay."""
    if proposed and (point := repair.attempt(proposed, present)).converged:
        return point
    return repair.hold(present)


def first_guess(repair: Repair, present: OperatingPoint) -> OperatingPoint:
    """A start for the first plan, at the best fractional positions.

    The best whole ones can lie far from there, where they happen to round well for one interval.
    """
    for _ in range(_GUESSING_ROUNDS):
        model = LinearModel(repair.merit, present)
        point = repair.attempt(model.setpoints(best_fractional(model, repair.allowed)), present)
        present = point if point.converged else present
    return present


def as_planned(repair: Repair, present: OperatingPoint, planned: Setpoints) -> OperatingPoint | None:
    """The plan's positions with the best dispatch."""
    point = repair.attempt(planned, present)
    point = repair.holding_positions(point).improve(point) if point.plausible else point
    return point if point.converged else None


def detour(repair: Repair, planned: OperatingPoint, price_kw: Floats) -> OperatingPoint:
    """Leave the plan where this step alone pays for the way there and back, so that no later one loses."""
    positions = repair.merit.scope.positions(planned)
    allowed = replace(repair.allowed, previous=positions, price_kw=2 * price_kw)
    return replace(repair, allowed=allowed).improve(planned)


@dataclass(frozen=True, eq=False)
class Starts:
    repair: Repair
    ranges: Sequence[PositionRange]  # tried in turn until the limits hold
    uncapped: PositionRange
    first_reserve_pu: float | None  # at the first step: the room to leave to both limits if it can be
    eases: bool  # whether a violation that cannot be avoided is made as small as it can be

    def out_of_reach(self, point: OperatingPoint) -> bool:
        """Whether it is plain, with no search, that the limits cannot all be held."""
        merit = replace(self.repair.merit, with_margin=False)
        return not merit.holds(point) and beyond_reach(LinearModel(merit, point), self.repair.allowed)

    def worth_a_proposal(self, failed: OperatingPoint) -> bool:
        """Whether the OPF is likely enough to lead to a start from which the limits can be held."""
        merit = self.repair.merit
        slight = failed.converged and merit.excess(failed).max(initial=0) < _SLIGHT_PU
        if slight and len(merit.scope.topology.feeder.nodes) > _MANY_NODES:
            return False
        return not self.out_of_reach(failed)

    def rank(self, point: OperatingPoint) -> tuple[float, float]:
        """Of two flows that break the limits, the better is the less severe, and then the cheaper."""
        rows = self.repair.merit.rows
        severity = np.rint(severity_pu(rows.excess_pu(point), rows.kind) / LIMIT_SLACK_PU)
        easing = self.repair.with_merit(conceded=np.ones(len(rows), dtype=bool), with_margin=False)
        return float(severity) if point.converged else np.inf, easing.merit_kw(point)

    def conceding(self, point: OperatingPoint, allowed: PositionRange) -> tuple[Repair, Setpoints]:
        """The repair that gives up the least, and where the linear model holds all the other limits."""
        announce("choosing which limits can be held")
        model = LinearModel(replace(self.repair.merit, with_margin=False), point)
        x, conceded = least_severe(model, allowed)
        conceded = model.merit.rows.with_their_places(conceded)
        return self.repair.with_merit(conceded=conceded if conceded.any() else None), model.setpoints(x)

    def best(self, start: OperatingPoint, proposed: Setpoints | None, expected: bool) -> OperatingPoint:
        """Hold the margin, or else the limits, or else come as close to them as can be.

        Where a violation is `expected`, it first asks which limits can be held. Where one remains, the step
        that the feeder's own controls would take is a second start, if it is plainly better.
        """
        best, scope = self._best_from(start, proposed, expected), self.repair.merit.scope
        if not (self.eases and scope.gangs) or (best.converged and scope.limits.holds(best)):
            return best
        regulated = self._as_regcontrols(start, _PLAINLY_LESS * self.rank(best)[0])
        if regulated is None:
            return best
        improved = self._best_from(regulated, None, not scope.limits.holds(regulated))
        return min(best, regulated, improved, key=self.rank)

    def _as_regcontrols(self, start: OperatingPoint, severity: float) -> OperatingPoint | None:
        """The allowed flow nearest to the RegControls', with no DG dispatched, if it is less severe."""
        repair, scope = replace(self.repair, allowed=self.ranges[0]), self.repair.merit.scope
        units, circuit = scope.dispatchable, repair.circuit
        free_kva = units.nearest_allowed(units.uncurtailed(np.zeros(len(units), dtype=complex)), start)
        own = circuit.under_regcontrols(scope.redispatched(start, free_kva))
        if own is None or not self.rank(own)[0] < severity:
            return None
        if circuit.own.capacitors and own.settled and repair.allowed.allows(scope.positions(own)):
            circuit.carries_capacitors = True
        point = repair.attempt(circuit.setpoints_of(own), own)
        return point if self.rank(point)[0] < severity else None

    def _best_from(self, start: OperatingPoint, proposed: Setpoints | None, expected: bool) -> OperatingPoint:
        found = [] if expected else [self._holding(self.repair, start, proposed)]
        if found and self.repair.merit.holds(found[0]):
            return found[0]
        nominal, scope = self.repair.with_merit(with_margin=False), self.repair.merit.scope
        for _ in range(_MOST_CONCESSIONS):
            point = found[-1] if found else start
            if found and (nominal.merit.holds(point) or not point.plausible):
                break
            conceding, suggested = self.conceding(point, self.repair.allowed)
            if found and not self.eases and conceding.merit.conceded is not None:
                break
            guide = suggested if conceding.merit.conceded is not None or found else proposed
            eased = self._for_concession(conceding, point)._holding(conceding, start, guide)
            found.append(self._or_as_suggested(eased, conceding, suggested))
            distance = np.abs(scope.positions(found[-1]) - scope.positions(point)).max(initial=0)
            if distance <= _TRUSTED_POSITIONS and conceding.with_merit(with_margin=False).merit.holds(
                found[-1]
            ):
                break
        return min(found, key=self.rank) if len(found) > 1 else found[0]

    def _or_as_suggested(
        self, eased: OperatingPoint, conceding: Repair, suggested: Setpoints
    ) -> OperatingPoint:
        """Easing sees only the worst of each group, so it may trade a sag for a worse swell.

        It may also spend operations, and a conceded node's voltage, on nodes that are within the slack.
        """
        conceded, scope = conceding.merit.conceded, conceding.merit.scope
        same = (scope.positions(eased) == scope.positions(suggested)).all()
        if conceded is None or len(self.ranges) > 1 or same:
            return eased
        if not (point := conceding.attempt(suggested, eased)).converged:
            return eased
        if np.ptp(conceding.merit.rows.kind[conceded]) > 0:
            return min(eased, conceding.holding_positions(point).improve(point), key=self.rank)
        no_worse = conceding.merit.holds(point) and np.less_equal(self.rank(point), self.rank(eased)).all()
        return point if no_worse else eased

    def _for_concession(self, conceding: Repair, point: OperatingPoint) -> "Starts":
        """Reserved operations go to easing a node only if enough of them would save it."""
        if len(self.ranges) == 1 or (conceded := conceding.merit.conceded) is None:
            return self
        anyway = self.conceding(point, self.uncapped)[0].merit.conceded
        return (
            replace(self, ranges=self.ranges[-1:])
            if anyway is None or anyway.sum() < conceded.sum()
            else self
        )

    def _holding(self, repair: Repair, start: OperatingPoint, proposed: Setpoints | None) -> OperatingPoint:
        point = self._search(repair, start, proposed)
        if start.extremes and not (nominal := repair.with_merit(with_margin=False)).merit.holds(point):
            return self._search(nominal, start, proposed)
        return point

    def _search(self, repair: Repair, start: OperatingPoint, proposed: Setpoints | None) -> OperatingPoint:
        """Repair from the proposal or from `start`, whichever is better; from both if need be."""
        merit, starts = repair.merit, [start]
        if proposed and (rounded := repair.attempt(proposed, start)).plausible:
            starts = sorted([rounded, start], key=lambda point: repair.merit_kw(point, any_dispatch=True))
        if self.first_reserve_pu:
            centred = repair.with_merit(reserve_pu=self.first_reserve_pu).improve(starts[0])
            if merit.holds(point := repair.holding_positions(centred).improve(centred)):
                return point
        found = []
        for allowed in self.ranges:
            for one in starts:
                found.append(point := replace(repair, allowed=allowed).improve(one))
                # The first step sets the taps that later ones are priced from, so it tries every start.
                if self.first_reserve_pu is None and merit.holds(point):
                    return point
        best, units = min(found, key=repair.merit_kw), merit.scope.dispatchable
        # A diverging flow can stop at voltages that look plausible, and too much DG can settle far from any
        # good flow. No linear model leads away from those, so come at them from the other side.
        curtailable = units.kw_range(best)[0].sum() < units.available_kw(best).sum()
        lost = not best.converged or (curtailable and not merit.holds(best))
        if lost and (rescued := repair.rescue(best)).converged:
            return min(best, repair.improve(rescued), key=repair.merit_kw)
        return best
