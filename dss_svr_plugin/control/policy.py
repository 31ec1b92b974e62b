"""Choose a step's set-points: from the plan or by repair, and then with hindsight."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..grid.arrays import Array
from ..grid.limits import breaks
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.stepping.live_circuit import LiveCircuit
from .checkpoint import Owner
from .hindsight import Hindsight
from .planner import Planner
from .repair.best_move import best_move
from .repair.linear_model import LinearModel
from .repair.merit import Merit
from .repair.search import Repair
from .repair.starts import Starts, as_planned, detour, first_guess, unchecked
from .timeline import Timeline
from .wear import Wear, terms_of

_LESSER = 0.99  # a violation must fall below this share to count as smaller


class Policy:
    def __init__(
        self, repairs: bool, eases: bool, wear: Wear, timeline: Timeline | None, steps_ahead: int
    ) -> None:
        self._repairs, self._eases, self._wear = repairs, eases, wear
        self._planner = Planner(timeline, steps_ahead, wear) if timeline and steps_ahead else None
        self._hindsight = Hindsight(wear)
        self.held_limits = True  # at the last step

    def forget(self) -> None:
        """The circuit has changed, so that neither the past nor the plan fits it."""
        self._hindsight.forget()
        if self._planner:
            self._planner.forget()

    def expects_violation(self, circuit: LiveCircuit, merit: Merit, present: OperatingPoint) -> bool:
        """Whether the step is likely to break the limits, whatever is done."""
        if self._wear.started:
            return not self.held_limits
        return self._starts(circuit, merit, present).out_of_reach(present)

    def best(
        self,
        step: int,
        circuit: LiveCircuit,
        merit: Merit,
        present: OperatingPoint,
        proposed: Setpoints | None,
        ask_opf: Callable[[OperatingPoint], Setpoints | None],
    ) -> OperatingPoint:
        starts = self._starts(circuit, merit, present)
        repair = starts.repair
        start = present if present.plausible else repair.rescue(present)
        if not start.plausible:
            return start
        if not self._repairs:
            return unchecked(repair, start, proposed or ask_opf(start))
        expected = self.expects_violation(circuit, merit, start)
        planned = self._as_planned(step, starts, start, expected)
        best = planned or starts.best(start, proposed, expected)
        # Where repair alone has failed, a proposal is a second start. A run of such steps pays for one.
        failed = not (expected or planned or merit.holds(best)) and best.plausible
        if failed and not starts.out_of_reach(best) and (second := ask_opf(best)):
            best = min(best, starts.best(best, second, expected), key=starts.rank)
        planned_pu = self._planner.ahead_pu(step) if self._planner and planned else None
        return repair.leave_at(self._hindsight.review(repair, present, best, planned_pu))

    def _starts(self, circuit: LiveCircuit, merit: Merit, present: OperatingPoint) -> Starts:
        wear, scope = self._wear, merit.scope
        repair = Repair(circuit, merit, allowed := wear.allowed(scope, present))
        uncapped = wear.uncapped(scope, present) if wear.capped(scope) else allowed
        ranges = wear.ranges(scope, present, allowed)
        return Starts(repair, ranges, uncapped, wear.starting_reserve_pu(scope), self._eases)

    def _as_planned(
        self, step: int, starts: Starts, present: OperatingPoint, expected: bool
    ) -> OperatingPoint | None:
        """None without a plan, or where the plan breaks a limit that it did not choose to."""
        repair, scope = starts.repair, starts.repair.merit.scope
        if self._planner is None or not scope.discrete:
            return None
        if expected:
            repair = starts.conceding(present, starts.uncapped)[0]
        if not self._wear.started:
            present = first_guess(repair, present)
        planned = self._planner.plan(step, repair.circuit, repair.merit, present)
        point = as_planned(repair, present, planned) if planned else None
        if point is None:
            return None
        if repair.merit.holds(point):
            return point if terms_of(scope).any_cap else detour(repair, point, self._wear.price_kw(scope))
        if not self._planner.sacrifices(step, scope):
            return None
        return (
            point if expected or starts.conceding(point, starts.uncapped)[0].merit.conceded is None else None
        )

    def wear_limited(self, merit: Merit, present: OperatingPoint, applied: OperatingPoint) -> bool:
        """Whether the linear model sees a smaller violation beyond the caps, at no other node's expense."""
        if not self._wear.capped(merit.scope):
            return False
        merit = replace(merit, with_margin=False, conceded=breaks(merit.rows.excess_pu(applied)))
        model = LinearModel(merit, applied)
        hoped = model.predicted_excess(best_move(model, self._wear.uncapped(merit.scope, present)).x)
        return merit.penalty_kw(hoped) < _LESSER * merit.penalty_kw(model.excess)

    def owners(self) -> dict[str, Owner | None]:
        return {"policy": self, "planner": self._planner, "hindsight": self._hindsight}

    def checkpoint(self) -> dict[str, Array]:
        return {"held_limits": np.array(self.held_limits)}

    def restore(self, saved: dict[str, Array]) -> None:
        self.held_limits = bool(saved["held_limits"])
