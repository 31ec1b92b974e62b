"""Choose a step's set-points: from the plan or by repair, and then with hindsight."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..grid.arrays import Array, Floats
from ..grid.limit_kinds import Kind
from ..grid.limits import breaks
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.stepping.live_circuit import LiveCircuit
from .charge import Charge
from .checkpoint import Owner
from .hindsight import Hindsight
from .planner import Planner
from .repair.best_move import best_move
from .repair.linear_model import LinearModel
from .repair.merit import NOISE_PU, Merit
from .repair.search import Repair
from .repair.starts import Starts, as_planned, detour, first_guess, unchecked
from .wear import Wear, terms_of

_LESSER = 0.99  # a violation must fall below this share to count as smaller


def _holds_head_too(merit: Merit, point: OperatingPoint) -> bool:
    """The slack of a limit at the head is some tenths of a kW, which a battery can spare."""
    at_head = merit.rows.of_kind(Kind.IMPORT, Kind.EXPORT)
    return merit.holds(point) and not (merit.held(merit.excess(point))[at_head] > NOISE_PU).any()


class Policy:
    """`prices` are each step's, as `Merit` has them, where the objective is the cost."""

    def __init__(
        self,
        repairs: bool,
        eases: bool,
        wear: Wear,
        charge: Charge,
        planner: Planner | None,
        prices: Floats | None,
    ) -> None:
        self._repairs, self._eases, self._wear, self._charge = repairs, eases, wear, charge
        self._planner, self._prices, self._hindsight = planner, prices, Hindsight(wear)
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
        merit = merit if self._prices is None else merit.at_price(float(self._prices[step]))
        starts, start = self._starts(circuit, merit, present), self._batteries_free(step, circuit, present)
        start = start if start.plausible else starts.repair.rescue(start)
        if not start.plausible:
            return start
        if not self._repairs:
            return unchecked(starts.repair, start, proposed or ask_opf(start))
        expected = self.expects_violation(circuit, merit, start)
        starts, start, planned = self._following_plan(step, starts, start, expected)
        repair, best = starts.repair, planned or starts.best(start, proposed, expected)
        # Where repair alone has failed, a proposal is a second start. A run of such steps pays for one.
        failed = not (expected or planned or merit.holds(best)) and best.plausible
        if failed and starts.worth_a_proposal(best) and (second := ask_opf(best)):
            best = min(best, starts.best(best, second, expected), key=starts.rank)
        if planned and self._planner and self._planner.sees_far(step):
            self._hindsight.forget()
            return repair.leave_at(best)
        planned_pu = self._planner.ahead_pu(step) if self._planner and planned else None
        return repair.leave_at(self._hindsight.review(repair, present, best, planned_pu))

    def _starts(self, circuit: LiveCircuit, merit: Merit, present: OperatingPoint) -> Starts:
        wear, scope = self._wear, merit.scope
        repair = Repair(circuit, merit, allowed := wear.allowed(scope, present))
        uncapped = wear.uncapped(scope, present) if wear.capped(scope) else allowed
        ranges = wear.ranges(scope, present, allowed)
        return Starts(repair, ranges, uncapped, wear.starting_reserve_pu(scope), self._eases)

    def _batteries_free(self, step: int, circuit: LiveCircuit, point: OperatingPoint) -> OperatingPoint:
        """Let them give whatever their energy allows in this step."""
        if not (batteries := circuit.scope.batteries):
            return point
        return circuit.confine_batteries(self._charge.range_kw(batteries, circuit.stored_kwh(), step), point)

    def _following_plan(
        self, step: int, starts: Starts, start: OperatingPoint, expected: bool
    ) -> tuple[Starts, OperatingPoint, OperatingPoint | None]:
        """The flow that the plan gives, unless it breaks a limit that the plan did not choose to.

        The first two are what to search with otherwise. In them the batteries keep to their planned power,
        or depart from it at a price if the limits call for that.
        """
        circuit, scope, planner = starts.repair.circuit, starts.repair.merit.scope, self._planner
        if planner is None or not (scope.discrete or scope.batteries):
            return starts, start, None
        repair = starts.conceding(start, starts.uncapped)[0] if expected else starts.repair
        guess = start if self._wear.started else first_guess(repair, start)
        planned = planner.plan(step, circuit, repair.merit, guess)
        if scope.batteries:
            wanted_kw = scope.battery_kw(planned) if planned else scope.batteries.idle_kw
            planned_kw = self._charge.nearest_kw(scope.batteries, circuit.stored_kwh(), step, wanted_kw)
            start = guess = circuit.confine_batteries(np.array([planned_kw, planned_kw]), start)
        point = as_planned(repair, guess, planned) if planned else None
        if scope.batteries and not (point and _holds_head_too(repair.merit, point)):
            start = starts.repair.hold(start)  # for it still has the power of the last step
            if not planner.sacrifices(step):
                start, repair = (
                    self._batteries_free(step, circuit, start),
                    repair.with_merit(planned_kw=planned_kw),
                )
                starts = replace(starts, repair=starts.repair.with_merit(planned_kw=planned_kw))
                point = as_planned(repair, start, planned) if planned else None
            start = start if start.plausible else starts.repair.rescue(start)
        if point is None:
            return starts, start, None
        if repair.merit.holds(point):
            if not terms_of(scope).any_cap:
                point = detour(repair, point, self._wear.price_kw(scope))
                planner.note_detour(step, scope.positions(point))
            return starts, start, point
        chosen = terms_of(scope).daily_cap and planner.sacrifices(step)
        chosen = chosen and (expected or starts.conceding(point, starts.uncapped)[0].merit.conceded is None)
        return starts, start, point if chosen else None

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
