"""Make the moves that keep on paying, judged by the past alone.

A move that saves little in one interval never pays its price there. So each step asks, of windows of the
recent past: had the schedule been shifted by this move all along, would the limits have held, and would it
have paid for itself and for the way back? That is the ski-rental rule, for many controls at once. The hours
for which the move would go on holding, if the day runs as the last one did, count as well.

It weighs single moves, and joint ones in which controls make up for each other, as when a substation's tap
falls and the line regulators rise. A full search backs that up once a day, and more often with scheduled
capacitors or while DG is curtailed. Under a daily cap it moves one position a step, and only while the
operations left could undo what the last day needed; a move that a whole day bears out may use half of the
cap, reserved or not.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..grid.arrays import Array, Floats, Ints
from ..grid.limits import breaks
from ..grid.state import OperatingPoint
from .past import DAY_H, Past
from .repair.best_move import held
from .repair.continuous import best_dispatch
from .repair.controls import Controls, PositionRange
from .repair.linear_model import LinearModel, model_at
from .repair.moves import small_moves
from .repair.search import Repair
from .wear import TIE_SHARE, Wear, terms_of

_PAYBACK = 2.0  # prices that a move must save: its own, and that of the way back
_TRUST = 0.3  # the share of the hours ahead that count; more cost more over the benchmarks' years
_RELIEF_SHARE = 0.5  # of the spare reactive power's effect, counted as room
_FORGIVEN_PU = 4e-4  # of past excess: about a tap's effect on the other phases
_BINDING_PU = 1e-4  # a limit this near may be holding the dispatch back
_CURTAILED_SHARE = 1e-4
_MOST_MOVES = 32  # small ones, in one step
_MOST_CHECKS = 3  # of the most promising moves, against the present step
# Between full searches, by whether small moves may miss much: with capacitors, or while DG is curtailed.
_SEARCH_H = {True: 2.0, False: DAY_H}


@dataclass(frozen=True, eq=False)
class _Evidence:
    """Groups are judged by their worst limit."""

    model: LinearModel
    slopes: Floats  # (groups, positions)
    excess_pu: Floats  # by group, less what spare reactive power could take off
    slopes_kw: Floats  # by position
    hours: Floats  # by window, as are the following
    slope_kwh: Floats
    room_pu: Floats
    lowest: Floats  # moves
    highest: Floats
    ahead_h: Floats
    room_ahead_pu: Floats  # by each of `ahead_h`


class Hindsight:
    def __init__(self, wear: Wear) -> None:
        self._wear = wear
        self.forget()

    def forget(self) -> None:
        self._past: Past | None = None

    def review(
        self, repair: Repair, present: OperatingPoint, best: OperatingPoint, planned_pu: Floats | None = None
    ) -> OperatingPoint:
        """Note the step's outcome `best`, and better it if a move has paid.

        `planned_pu` is each group's largest excess in a plan for the coming steps, which a move must keep to.
        """
        scope = repair.merit.scope
        if not (best.converged and len(repair.merit.group) and terms_of(scope).cost_kwh.any()):
            return best
        if (broken := breaks(repair.merit.excess(best))).any():
            repair = repair.with_merit(conceded=broken)
        past, evidence = self._note(model_at(repair.merit, best), present, planned_pu)
        if not self._wear.started:
            return best
        if x := _paying_moves(evidence, 1 if terms_of(scope).daily_cap else _MOST_MOVES):
            found = repair.circuit.attempt(evidence.model.setpoints(x))
        elif (window := self._due_for_search(evidence)) is not None:
            found = _searched(repair, evidence, window)
        else:
            return best
        move = scope.positions(found) - evidence.model.origin.positions
        if not (move.any() and (x or evidence.slope_kwh[window] @ move < 0)):
            return best
        found, shift_pu = (
            repair.holding_positions(found).improve(found) if found.plausible else found,
            evidence.slopes @ move,
        )
        if repair.merit.of(found) < repair.merit.of(best):
            bend_kw = evidence.model.curvature_kw[: len(move), : len(move)] @ move
            self._past = past.shifted(shift_pu, np.outer(evidence.hours, bend_kw))
            return found
        # OpenDSS disagrees, so the evidence for this move starts afresh.
        nearest = np.where(shift_pu > _FORGIVEN_PU, evidence.excess_pu + shift_pu, -np.inf)
        blocked = np.arange(len(nearest)) == nearest.argmax()
        self._past = (
            past._replace(worst_pu=np.where(blocked, 0, past.worst_pu)) if nearest.max() > -np.inf else None
        )
        return best

    def _note(
        self, model: LinearModel, present: OperatingPoint, planned_pu: Floats | None
    ) -> tuple[Past, _Evidence]:
        scope, wear, past = model.merit.scope, self._wear, self._past
        terms, positions = terms_of(scope), model.origin.positions
        rows = model.merit.rows.worst_rows(model.excess)
        slopes, slopes_kw = model.slopes.positions[rows], _slopes_kw(model)
        excess_pu = model.excess[rows] - _relief_pu(model, rows)
        spare = lasting = wear.allowed(scope, present, keeping=terms.reserved)
        if past is None or (past.worst_pu.shape[1], past.slope_kwh.shape[1]) != slopes.shape:
            past = Past.begun(excess_pu, slopes_kw * wear.hours)
        else:
            past = past.extended(
                excess_pu, slopes_kw * wear.hours, slopes @ (positions - spare.previous), wear.hours
            )
        self._past, hours, worst_pu = past, past.hours(wear.hours), past.worst_pu
        long = (hours >= DAY_H)[:, None]
        if terms.daily_cap:
            # Reserved operations go only to a move that a whole day bears out, and then half of the cap.
            lasting = wear.allowed(
                scope, present, keeping=np.minimum(terms.reserved, np.floor(terms.per_day / 2))
            )
            # What is left must be enough to get back to where the last day needed the positions.
            left = np.clip(wear.left_today(scope) - np.abs(positions - spare.previous) - 1, 0, _MOST_MOVES)
            return_pu = past.frozen_pu[max(long.sum() - 1, 0)] - (np.abs(slopes) * left).max(axis=1)
            worst_pu = np.maximum(worst_pu, np.where(long, past.frozen_pu, return_pu))
        if planned_pu is not None:
            worst_pu = np.maximum(worst_pu, planned_pu + _FORGIVEN_PU)
        ahead_h, ahead_pu = past.outlook(wear.hours)
        return past, _Evidence(
            model,
            slopes,
            excess_pu,
            slopes_kw,
            hours,
            past.slope_kwh,
            room_pu=_FORGIVEN_PU - np.minimum(worst_pu, 0),
            lowest=np.minimum(np.where(long, lasting.lowest, spare.lowest) - positions, 0),
            highest=np.maximum(np.where(long, lasting.highest, spare.highest) - positions, 0),
            ahead_h=np.append(0, _TRUST * ahead_h),
            room_ahead_pu=_FORGIVEN_PU - np.minimum(ahead_pu, 0),
        )

    def _due_for_search(self, evidence: _Evidence) -> int | None:
        """Now and then, a window for a full search: of one period, two, one, four, and so on."""
        model, step_h, hours = evidence.model, self._wear.hours, evidence.hours
        scope = model.merit.scope
        spare = (model.dg_highest - model.dg_centre)[: len(model.units)]
        curtailed = spare[~model.units.is_battery] > _CURTAILED_SHARE
        period_h = _SEARCH_H[bool(curtailed.any() or len(scope.capacitors))]
        count, rest = divmod(round(hours[0] / step_h), max(round(period_h / step_h), 1))
        return None if rest else int(np.abs(np.log(hours / (period_h * (count & -count)))).argmin())

    def checkpoint(self) -> dict[str, Array]:
        return self._past._asdict() if self._past else {}

    def restore(self, saved: dict[str, Array]) -> None:
        self._past = Past(**saved)


def _relief_pu(model: LinearModel, rows: Ints) -> Floats:
    if not model.dg_can_move:
        return np.zeros(len(rows))
    kvar = slice(len(model.dg_centre) // 2, None)
    slopes = model.slopes.dispatch[rows, kvar]
    down, up = (model.dg_centre - model.dg_lowest)[kvar], (model.dg_highest - model.dg_centre)[kvar]
    return np.asarray(_RELIEF_SHARE * np.maximum(slopes * down, -slopes * up).sum(axis=1))


def _slopes_kw(model: LinearModel) -> Floats:
    """The objective's slope by each position, with the curtailment and reactive power that it would free."""
    plain_kw = model.gradient_kw.positions
    if not model.dg_can_move or model.merit.held(model.excess).max() < -_BINDING_PU:
        return plain_kw
    ends = (model.dg_centre - model.dg_lowest, model.dg_centre - model.dg_highest)
    at_stake_kw = np.maximum(*(model.gradient_kw.dispatch * end for end in ends)).sum()
    freed_kw = best_dispatch(model, model.origin.positions)[1] - plain_kw
    return np.asarray(plain_kw + freed_kw * at_stake_kw / max(np.abs(freed_kw).max(), at_stake_kw, 1e-9))


def _paying_moves(evidence: _Evidence, most: int) -> Controls | None:
    """The controls after the best small moves, one upon another, that have paid and still do."""
    model, listed = evidence.model, small_moves(evidence.slopes)
    listed = listed[listed @ evidence.slopes_kw < 0]
    total, found, merit_kw = np.zeros(listed.shape[1]), None, None
    for _ in range(most):
        for move, needed_kw in _paid(evidence, listed, total)[:_MOST_CHECKS]:
            merit_kw = model.merit.of(model.point) if merit_kw is None else merit_kw
            positions = model.origin.positions + total + move
            x = held(model, positions) if model.merit.conceded is None else best_dispatch(model, positions)
            if x and (hoped_kw := model.predicted_merit_kw(x[0])) < merit_kw - needed_kw:
                total, found, merit_kw = total + move, x[0], hoped_kw
                break
        else:
            break
    return found


def _paid(evidence: _Evidence, moves: Floats, made: Floats) -> list[tuple[Floats, float]]:
    """Those of `moves` that have paid on top of `made`, the best first, with what each must save now."""
    shift_pu = (moves + made) @ evidence.slopes.T
    possible = (shift_pu <= evidence.room_pu[-1]).all(axis=1)
    if not possible.any():
        return []
    model, moves, shift_pu = evidence.model, moves[possible], shift_pu[possible, None]
    totals = moves + made
    cost_kwh = _PAYBACK * (np.abs(totals) - np.abs(made)) @ terms_of(model.merit.scope).cost_kwh
    ahead_h = evidence.ahead_h[(shift_pu <= evidence.room_ahead_pu).all(axis=2).sum(axis=1)]
    hours = evidence.hours + ahead_h[:, None]
    ahead_kwh = (
        ahead_h * (moves @ evidence.slopes_kw) / model.merit.price
    )  # those hours are at the mean price
    gain_kwh = -moves @ evidence.slope_kwh.T - (ahead_kwh + cost_kwh)[:, None]
    if len(model.merit.scope.capacitors):
        gain_kwh -= hours * (model.bend_kw(totals) - model.bend_kw(made))[:, None]
    paid = (gain_kwh > 0) & (shift_pu <= evidence.room_pu).all(axis=2)
    if not paid.any():
        return []
    paid &= ((totals[:, None] >= evidence.lowest) & (totals[:, None] <= evidence.highest)).all(axis=2)
    best_kwh, longest_h = (paid * gain_kwh).max(axis=1), (paid * hours).max(axis=1)
    order = np.argsort(-best_kwh, kind="stable")
    return [(moves[k], cost_kwh[k] / longest_h[k]) for k in order[best_kwh[order] > 0]]


def _searched(repair: Repair, evidence: _Evidence, window: int) -> OperatingPoint:
    """Repair at prices spread over the window, within limits narrowed by what the window has seen."""
    model, merit = evidence.model, repair.merit
    swing_pu = _FORGIVEN_PU - evidence.room_pu[window] - evidence.excess_pu
    spare_pu = -model.excess[merit.rows.worst_rows(model.excess)]
    reserve_pu = np.maximum(np.minimum(swing_pu, spare_pu), 0)[merit.rows.group]
    positions = merit.scope.positions(model.point)
    lowest, highest = (
        positions + end[window].astype(np.int64) for end in (evidence.lowest, evidence.highest)
    )
    price_kw = _PAYBACK * terms_of(merit.scope).cost_kwh / evidence.hours[window]
    allowed = PositionRange(positions, lowest, highest, np.maximum(price_kw, TIE_SHARE * merit.base_kw))
    return replace(repair.with_merit(reserve_pu=reserve_pu), allowed=allowed).improve(model.point)
