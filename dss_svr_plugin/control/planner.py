"""Look-ahead: plan the coming intervals as one problem, and keep the plan while it holds.

The intervals are cut into periods, each with one set of positions, and linearised by OpenDSS solves at its
most extreme intervals. The plan is found by dynamic programming over small moves. With a daily cap, scheduled
capacitors or many discrete controls it is an integer program. Hindsight still makes the moves that pay only
beyond the plan's end.
"""

import math
from dataclasses import dataclass, replace
from itertools import groupby, islice

import numpy as np

from ..activity import announce
from ..grid.arrays import Array, Floats, Ints
from ..grid.limit_kinds import Kind
from ..grid.limits import breaks
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.stepping.live_circuit import LiveCircuit
from .battery_plan import BatteryPlan, Schedule
from .charge import Charge
from .plan import Plan
from .repair.controls import Controls
from .repair.dense import FEW_POSITIONS
from .repair.integer import Period, best_positions
from .repair.linear_model import LinearModel
from .repair.merit import Merit
from .repair.path import best_path
from .timeline import Timeline
from .wear import Wear, terms_of

# Past these, neighbouring intervals share their positions in the plan.
_MOST_PERIODS = 96
_MOST_INTEGERS = 100  # in an integer program
_LEAST_PERIODS = 8
_MOST_ROUNDS = 4  # of planning, each linearised about the last
_TRUSTED_PU = 0.004  # a dispatch that moves a limit further than this is linearised again
_GAP = 2e-5  # of the power base, per interval
_KEPT_SHARE = 0.25  # of the look-ahead, for which a plan is followed
_ENOUGH_AHEAD_H = 12  # with no forecast to be wrong, it is also followed while it still reaches this far
_DISTANT_PERIODS = 24  # the part that will not be followed is planned as if the whole had so many
_DRIFT_SHARE = 0.003  # of the batteries' capacity: further from their planned energy, they are off course
# A pool's members do not quite move as one, so its plan is not worth refining as far.
_POOLED_DRIFT_SHARE, _POOLED_ROUNDS, _POOLED_SLACK_PU = 0.02, 2, 2e-3
_HEAD_RESERVE_PU = 3e-4  # batteries aim this far inside a limit at the head, so that errors cost no charge
_MOST_POOLS = 32  # in a plan with batteries, whose time grows with their cube
_NOTABLE_CUT = 1e-3  # of the power base, in the mean
_LATER_H = 24  # the prices of so long after a plan say what the energy that it leaves is worth


@dataclass(frozen=True, eq=False)
class _Situation:
    """Where a plan starts from."""

    step: int
    circuit: LiveCircuit
    merit: Merit
    present: OperatingPoint
    stored_kwh: Floats

    @property
    def pools_batteries(self) -> bool:
        return len(self.stored_kwh) > 1 and self.merit.sensitivity.pooling.any


class Planner:
    """`prices` are each step's, as `Merit` has them."""

    def __init__(
        self, timeline: Timeline, steps: int, wear: Wear, charge: Charge, prices: Floats | None
    ) -> None:
        self._timeline, self._steps, self._wear, self._charge = timeline, steps, wear, charge
        self._prices = np.ones(len(timeline.days)) if prices is None else prices
        ample = 0 if timeline.has_forecast else steps - _ENOUGH_AHEAD_H / wear.hours
        self._kept_steps = math.ceil(max(_KEPT_SHARE * steps, ample))
        self._plan: Plan | None = None

    def forget(self) -> None:
        self._plan = None

    def plan(
        self, step: int, circuit: LiveCircuit, merit: Merit, present: OperatingPoint
    ) -> Setpoints | None:
        """This step's part of the plan. The circuit is left under this step's conditions."""
        now, end = (
            _Situation(step, circuit, merit, present, circuit.stored_kwh()),
            self._end(step, merit.scope),
        )
        if not self._holds(now, end):
            try:
                with circuit.batteries_unbounded():
                    with merit.sensitivity.pooling.coarser():
                        pressed = self._replan(now, end)
                    pooling = merit.sensitivity.pooling
                    if (
                        pressed
                        and pooling.any
                        and not (merit.scope.batteries and pooling.numbers.max() >= _MOST_POOLS)
                    ):
                        self._replan(now, end)
            finally:
                self._enter(step, circuit, forecast=False)
                circuit.observe(present.taps)
        return self._planned(step, now) if self._plan else None

    def sacrifices(self, step: int) -> bool:
        """Whether the plan accepts a violation at this step, as it may to keep what a worse one needs."""
        return self._plan is not None and bool(self._plan.violating[self._plan.row(step)])

    def note_detour(self, step: int, positions: Ints) -> None:
        """It has paid for the way back, so the rest of the plan stands."""
        assert self._plan is not None
        taps = self._plan.taps.copy()
        taps[self._plan.row(step)] = positions
        self._plan = self._plan._replace(taps=taps)

    def sees_far(self, step: int) -> bool:
        """Whether the plan reaches so far that the past can teach it nothing."""
        return (
            self._plan is not None
            and (self._plan.end - step) * self._wear.hours >= _ENOUGH_AHEAD_H
            and not self._timeline.has_forecast
        )

    def ahead_pu(self, step: int) -> Floats:
        """Each group's largest excess in the rest of the plan. One that ends the study leaves no room."""
        assert self._plan is not None
        ahead_pu: Floats = self._plan.worst_pu[self._plan.row(step) :].max(axis=0)
        return ahead_pu * (self._plan.end < len(self._timeline.days))

    def _holds(self, now: _Situation, end: int) -> bool:
        plan, step, scope = self._plan, now.step, now.merit.scope
        if plan is None or not plan.first < step < plan.end:
            return False
        drift_kwh = np.abs(plan.stored_kwh[plan.row(step)] - now.stored_kwh).sum()
        share = _POOLED_DRIFT_SHARE if now.pools_batteries else _DRIFT_SHARE
        moved = plan.taps[plan.row(step - 1)] != scope.positions(now.present)
        if moved.any() or drift_kwh > share * scope.batteries.capacity_kwh.sum():
            return False
        # With nothing new in sight, and no forecast to be wrong, planning again would give the same plan.
        settled = end == plan.end and not self._timeline.has_forecast
        return settled or step - plan.first < self._kept_steps

    def _end(self, step: int, scope: ControlScope) -> int:
        """A daily cap extends the plan to the end of the day that it budgets."""
        days = self._timeline.days
        end = min(step + self._steps, len(days))
        return max(end, int(np.searchsorted(days, days[step], "right"))) if terms_of(scope).daily_cap else end

    def _planned(self, step: int, now: _Situation) -> Setpoints:
        scope, units, plan = now.merit.scope, now.merit.scope.dispatchable, self._plan
        if plan is None:
            return scope.redispatched(
                now.present, units.as_ceilings(units.output_kva(now.present), now.present)
            )
        return scope.setpoints(plan.taps[plan.row(step)], plan.kva[plan.row(step)], now.present)

    def _enter(self, step: int, circuit: LiveCircuit, forecast: bool) -> None:
        circuit.tried.handover.free_generators()
        self._timeline.apply(step, forecast)

    def _replan(self, now: _Situation, end: int) -> bool:
        """Say whether limits press on the plan, so that finer pools of DG and batteries might do better."""
        scope, step = now.merit.scope, now.step
        # The model is good to a position either way, unless this plan is to be followed to its end.
        # Otherwise the next plan will look again at what this one does not reach, unless that is budgeted.
        trusted = 0 if self._end(min(step + 1, len(self._timeline.days) - 1), scope) == end else 1
        followed = step + self._kept_steps if trusted and not terms_of(scope).daily_cap else end
        most = _MOST_PERIODS if scope.batteries else _most_periods(scope)
        blocks = self._blocks(step, end, most, bool(scope.batteries), followed)
        followed = followed if self._plan else end
        merit = now.merit.at_price(1.0, float(np.abs(self._prices[step:end]).max()))
        if scope.batteries:
            at_head = merit.rows.of_kind(Kind.IMPORT, Kind.EXPORT)
            merit = replace(merit, reserve_pu=np.where(at_head, _HEAD_RESERVE_PU, 0.0))
        models: list[dict[int, LinearModel]] = [{} for _ in blocks]
        stale, schedule = list(range(len(blocks))), None
        for _ in range(_POOLED_ROUNDS if now.pools_batteries else _MOST_ROUNDS):
            announce(f"planning {end - step} intervals ahead")
            for k in stale:
                models[k] = self._models(blocks[k], now, merit)
                if not models[k]:
                    self.forget()
                    return False
            periods = [
                self._period([*own.values()], block, now) for own, block in zip(models, blocks, strict=True)
            ]
            if (schedule := self._schedule(periods, blocks, now, schedule)) is None:
                self.forget()
                return False
            self._plan = _plan_of(blocks, models, schedule)
            pairs = enumerate(zip(periods, schedule.controls, strict=True))
            stale = [k for k, (period, xs) in pairs if _outdated(period, xs, trusted)]
            if not stale or blocks[stale[0]][0] >= followed:
                break
        assert self._plan is not None
        assert schedule is not None
        cut_kw = sum(map(_curtailed_kw, periods, schedule.controls)) / (end - step)
        return cut_kw > _NOTABLE_CUT * merit.base_kw or bool(self._plan.violating[: followed - step].any())

    def _schedule(
        self, periods: list[Period], blocks: list[list[int]], now: _Situation, last: Schedule | None
    ) -> Schedule | None:
        """The batteries' power at fractional positions, whole positions about that, and its best at those."""
        scope, step, end = now.merit.scope, now.step, blocks[-1][-1] + 1
        if not scope.batteries:
            found = self._whole_positions(periods, blocks, now)
            return Schedule(found, *np.zeros((2, end - step, 0))) if found else None
        later = self._prices[end : end + math.ceil(_LATER_H / self._wear.hours)]
        batteries = BatteryPlan(
            periods[0].models[0],
            self._charge,
            now.stored_kwh,
            blocks,
            float(later.mean()) if len(later) else None,
        )
        if fresh := last is None or not scope.discrete:
            last = batteries.best(
                periods, self._budgets(step, end, scope), _TRUSTED_PU * bool(scope.discrete)
            )
        if last is None or not scope.discrete:
            return last
        drawn = []
        for period, (first, *_) in zip(periods, blocks, strict=True):
            range_kw = self._charge.range_kw(scope.batteries, last.stored_kwh[first - step], first)
            about = [model.about_plan(last.output_kw[first - step], range_kw) for model in period.models]
            drawn.append(replace(period, models=about))
        if (found := self._whole_positions(drawn, blocks, now)) is None:
            return None
        if fresh and batteries.stands(found, last):
            return last._replace(controls=found)
        pairs = zip(periods, found, strict=True)
        fixed = [replace(p, allowed=p.allowed.around(xs[0].positions, 0)) for p, xs in pairs]
        return batteries.best(fixed, {}, _POOLED_SLACK_PU * now.pools_batteries) or last._replace(
            controls=found
        )

    def _whole_positions(
        self, periods: list[Period], blocks: list[list[int]], now: _Situation
    ) -> list[list[Controls]] | None:
        scope, step, end = now.merit.scope, now.step, blocks[-1][-1] + 1
        gap_kw = _GAP * now.merit.base_kw * (end - step)
        guess = np.array([scope.positions(self._planned(block[0], now)) for block in blocks])
        if not _by_highs(scope):
            return best_path(periods, guess, gap_kw)
        # The batteries' periods are too many for HiGHS, so that several share their positions.
        starts = [block[0] for block in self._blocks(step, end, _most_periods(scope), False, end)]
        shared = np.searchsorted(starts, [block[0] for block in blocks], "right")
        groups = [list(run) for _, run in groupby(range(len(blocks)), shared.__getitem__)]
        merged = [_merged([periods[k] for k in group]) for group in groups]
        found = best_positions(
            merged, guess[[group[0] for group in groups]], gap_kw, self._budgets(step, end, scope)
        )
        each = (x for xs in found or () for x in xs)
        return [list(islice(each, len(period.models))) for period in periods] if found else None

    def _budgets(self, step: int, end: int, scope: ControlScope) -> dict[int, Floats]:
        days, terms = self._timeline.days, terms_of(scope)
        if not terms.daily_cap:
            return {}
        return dict.fromkeys(days[step:end].tolist(), terms.per_day) | {
            int(days[step]): self._wear.left_today(scope)
        }

    def _period(self, models: list[LinearModel], block: list[int], now: _Situation) -> Period:
        scope, wear, days = now.merit.scope, self._wear, self._timeline.days
        weight = len(block) / len(models)
        if block[0] > now.step:
            allowed = replace(wear.uncapped(scope, now.present), price_kw=wear.price_kw(scope))
        elif not wear.started:
            return Period(models, weight, wear.allowed(scope, now.present), day=-1)
        else:
            allowed = wear.allowed(scope, now.present)
        return Period(models, weight, allowed, terms_of(scope).per_step, int(days[block[0]]))

    def _blocks(self, step: int, end: int, most: int, by_price: bool, followed: int) -> list[list[int]]:
        """This step alone, then runs of steps that stay put as the horizon rolls and never cross midnight.

        They are longer from `followed` on. `by_price` ends one at a change of price, if those are few.
        """
        near, far = (math.ceil((end - step) / count) for count in (most, min(most, _DISTANT_PERIODS)))
        changes = np.cumsum(np.diff(self._prices[step:end], prepend=self._prices[step]) != 0)

        def run_of(k: int) -> tuple[int, ...]:
            length, count = (near, most) if k < followed else (far, 2 * _DISTANT_PERIODS)
            return (
                length,
                k // length,
                self._timeline.days[k],
                changes[k - step] * (by_price and changes[-1] <= count),
            )

        return [[step], *(list(run) for _, run in groupby(range(step + 1, end), run_of))]

    def _models(self, block: list[int], now: _Situation, merit: Merit) -> dict[int, LinearModel]:
        """By step: local models of the block's most telling intervals, about the last plan."""
        models, circuit, scope, units = {}, now.circuit, merit.scope, merit.scope.dispatchable
        merit = merit.at_price(float(self._prices[block].mean()), merit.highest_price)
        for k in self._timeline.extremes(block):
            self._enter(k, circuit, forecast=k != now.step)
            planned = self._planned(k, now)
            point = circuit.observe(planned.taps)
            if len(scope.capacitors) or units.available_kw(point).any():
                dispatch_kva = units.nearest_allowed(planned.dispatch_kva, point)
                point = circuit.attempt(replace(planned, dispatch_kva=dispatch_kva))
            if point.plausible:
                model = models[k] = LinearModel(merit, point)
                model.anticipate(model.origin)
        return models

    def checkpoint(self) -> dict[str, Array]:
        return {name: np.asarray(value) for name, value in self._plan._asdict().items()} if self._plan else {}

    def restore(self, saved: dict[str, Array]) -> None:
        self._plan = Plan.restored(saved)


def _by_highs(scope: ControlScope) -> bool:
    """A daily budget or a capacitor ties moves together as no corridor follows."""
    return bool(terms_of(scope).daily_cap or len(scope.capacitors) or len(scope.discrete) > FEW_POSITIONS)


def _most_periods(scope: ControlScope) -> int:
    """Of those with positions of their own."""
    return max(_MOST_INTEGERS // len(scope.discrete), _LEAST_PERIODS) if _by_highs(scope) else _MOST_PERIODS


def _merged(periods: list[Period]) -> Period:
    models = [model for period in periods for model in period.models]
    intervals = sum(period.weight * len(period.models) for period in periods)
    return replace(periods[0], models=models, weight=intervals / len(models))


def _curtailed_kw(period: Period, found: list[Controls]) -> float:
    """Summed over its intervals, where the price does not call for it."""
    cuts_kw = (
        (model.dg_highest - x.dispatch)[: len(model.units)] @ (model.units.rating_kva * model.units.curtail)
        for model, x in zip(period.models, found, strict=True)
        if model.merit.price > 0
    )
    return period.weight * float(sum(cuts_kw))


def _outdated(period: Period, found: list[Controls], trusted: int) -> bool:
    """Whether the plan has moved too far from where the period was linearised."""
    moves = [(model, x - model.origin) for model, x in zip(period.models, found, strict=True)]
    return any(
        np.abs(move.positions).max(initial=0) > trusted + 0.5
        or np.abs(model.slopes.dispatch @ move.dispatch).max(initial=0) > _TRUSTED_PU
        for model, move in moves
    )


def _plan_of(blocks: list[list[int]], models: list[dict[int, LinearModel]], schedule: Schedule) -> Plan:
    """A step without a model of its own takes the dispatch of the nearest one that has."""
    rows = []
    for block, by_step, xs in zip(blocks, models, schedule.controls, strict=True):
        pairs = list(zip(by_step.values(), xs, strict=True))
        merit, units = pairs[0][0].merit, pairs[0][0].merit.scope.dispatchable
        excess = np.max([model.predicted_excess(x) for model, x in pairs], axis=0)
        excess = excess if merit.reserve_pu is None else excess - merit.reserve_pu
        worst_pu, violating = excess[merit.rows.worst_rows(excess)], breaks(merit.held(excess)).any()
        dispatches = [units.as_ceilings(model.setpoints(x).dispatch_kva, model.point) for model, x in pairs]
        for nearest in np.abs(np.subtract.outer(block, [*by_step])).argmin(axis=1):
            rows.append((np.rint(xs[0].positions).astype(np.int64), dispatches[nearest], violating, worst_pu))
    taps, kva, violates, worsts_pu = map(np.array, zip(*rows, strict=True))
    kva.real[:, units.is_battery] = schedule.output_kw
    return Plan(blocks[0][0], taps, kva, violates, worsts_pu, schedule.stored_kwh)
