"""Whole positions for many intervals, by dynamic programming in a corridor that follows the best path.

An interval's merit is convex in its positions once DG has answered. So each exact value gives a plane below
all the others, and only the positions on a best path need their dispatch solved.
"""

from collections.abc import Sequence

import numpy as np

from ...grid.arrays import Array, Floats
from .continuous import best_dispatch
from .controls import Controls
from .integer import Period
from .linear_model import LinearModel
from .moves import small_moves

_MOST_ROUNDS = 400
_PAST_CAP_KW = 1e15  # the price of an operation that a cap forbids: finite, so that a path can leave it


def best_path(periods: Sequence[Period], start: Array, gap_kw: float) -> list[list[Controls]]:
    """The controls for each period's models. `start` guesses the positions, by period."""
    first = periods[0].models[0]
    moves = small_moves(first.slopes.positions[first.merit.rows.worst_rows(first.excess)])
    moves = np.vstack([np.zeros(start.shape[1]), moves])
    values = [[_Value(model, moves) for model in period.models] for period in periods]
    path, wear_kw = (
        [period.allowed.nearest(guess) for period, guess in zip(periods, start, strict=True)],
        _Wear(moves),
    )
    merits_kw: dict[int, Floats] = {}
    chosen = [0] * len(periods)
    for _ in range(_MOST_ROUNDS):
        learnt = False
        for k, centre in enumerate(path):
            if sum(value.learn(centre + moves[chosen[k]]) for value in values[k]):
                learnt = True
                merits_kw.pop(k, None)
        if not learnt:
            for k in np.flatnonzero(chosen).tolist():
                path[k] = path[k] + moves[chosen[k]]
                merits_kw.pop(k, None)
        for k, (period, centre) in enumerate(zip(periods, path, strict=True)):
            if k not in merits_kw:
                around_kw = period.weight * np.sum([value.around(centre) for value in values[k]], axis=0)
                merits_kw[k] = np.where(period.allowed.allows(centre + moves), around_kw, np.inf)
        chosen = _cheapest(periods, path, merits_kw, wear_kw, gap_kw / len(periods))
        if not any(chosen):
            break
    return [[value.controls(centre) for value in own] for own, centre in zip(values, path, strict=True)]


def _cheapest(
    periods: Sequence[Period],
    path: list[Array],
    merits_kw: dict[int, Floats],
    wear_kw: "_Wear",
    gap_kw: float,
) -> list[int]:
    """Each period's move on the best path; none at all unless that gains `gap_kw`."""
    total_kw, before, sources, staying_kw = np.zeros(1), periods[0].allowed.previous, [], 0.0
    for k, (period, centre) in enumerate(zip(periods, path, strict=True)):
        steps_kw = wear_kw.between(period, centre - before)[:, : len(total_kw)]
        reaching_kw = steps_kw + total_kw
        sources.append(reaching_kw.argmin(axis=1))
        total_kw, before = reaching_kw[np.arange(len(reaching_kw)), sources[-1]] + merits_kw[k], centre
        staying_kw += steps_kw[0, 0] + merits_kw[k][0]
    if total_kw.min() > staying_kw - gap_kw:
        return [0] * len(periods)
    chosen = [int(total_kw.argmin())]
    for source in reversed(sources[1:]):
        chosen.append(int(source[chosen[-1]]))
    return chosen[::-1]


class _Wear:
    def __init__(self, moves: Floats) -> None:
        self._changes = moves[:, None] - moves
        self._known: dict[tuple[bytes, ...], Floats] = {}

    def between(self, period: Period, along: Array) -> Floats:
        """(to, from): the price of going between two periods' moves, whose centres are `along` apart."""
        key = (
            along.astype(float).tobytes(),
            period.allowed.price_kw.tobytes(),
            np.asarray(period.most_move).tobytes(),
        )
        if key not in self._known:
            distance = np.abs(self._changes + along)
            self._known[key] = distance @ period.allowed.price_kw
            if np.isfinite(period.most_move).any():
                self._known[key] += _PAST_CAP_KW * np.maximum(distance - period.most_move, 0).sum(axis=2)
        return self._known[key]


class _Value:
    """One interval's merit by its positions, from below."""

    def __init__(self, model: LinearModel, moves: Floats) -> None:
        self._model, self._moves = model, moves
        self._exact: dict[bytes, Controls] = {}
        self._planes: list[tuple[Floats, float]] = []

    def controls(self, positions: Array) -> Controls:
        self.learn(positions)
        return self._exact[positions.astype(float).tobytes()]

    def learn(self, positions: Array) -> bool:
        """Solve the dispatch at these positions. Say whether that can have changed `around`."""
        if (key := positions.astype(float).tobytes()) in self._exact:
            return False
        x, slopes_kw = best_dispatch(self._model, positions)
        self._exact[key] = x
        if self._model.dg_can_move:
            self._planes.append((slopes_kw, self._model.predicted_merit_kw(x) - float(slopes_kw @ positions)))
        return self._model.dg_can_move

    def around(self, centre: Array) -> Floats:
        """By move. Limits that no dispatch could hold are priced without a solve."""
        model, positions = self._model, centre + self._moves
        model.anticipate(Controls(centre, model.dg_centre))
        slopes, room, groups = model.rows()
        least = np.minimum(slopes.dispatch * model.dg_lowest, slopes.dispatch * model.dg_highest).sum(axis=1)
        excess = np.maximum(positions @ slopes.positions.T + least - room, 0)
        weights_kw, held = model.merit.weights_kw_per_pu(groups)
        penalty_kw = (excess * weights_kw[:-1]).max(axis=1, initial=0) + weights_kw[-1] * excess[:, held].max(
            axis=1, initial=0
        )
        cost_kw = (
            model.predicted_cost_kw(Controls(centre, model.dg_centre))
            + self._moves @ model.gradient_kw.positions
        )
        if not model.dg_can_move:
            return np.asarray(cost_kw + penalty_kw)
        ends = (model.dg_lowest - model.dg_centre, model.dg_highest - model.dg_centre)
        spared_kw = np.minimum(*(model.gradient_kw.dispatch * end for end in ends)).sum()
        planes_kw = [positions @ slope_kw + offset_kw for slope_kw, offset_kw in self._planes]
        return np.asarray(np.max([cost_kw + spared_kw + penalty_kw, *planes_kw], axis=0))
