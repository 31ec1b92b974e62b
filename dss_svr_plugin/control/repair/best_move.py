"""A linear model's best move, by the cheapest solver that can give it."""

import math
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Array, Floats
from . import dense
from .continuous import MARGIN_PU, best_dispatch, best_fractional
from .controls import Controls, PositionRange
from .integer import Period, best_positions
from .linear_model import LinearModel
from .merit import NOISE_PU

WORTHWHILE = 2e-5  # of the power base: a smaller predicted gain is not pursued


class Move(NamedTuple):
    x: Controls
    hoped_kw: float  # the merit there, with wear
    may_gain: bool  # whether fractional positions would beat the present ones


def best_move(model: LinearModel, allowed: PositionRange) -> Move:
    return (_holding_limits(model, allowed) if dense.suits(model) else None) or _weighing_violations(
        model, allowed
    )


def _move(model: LinearModel, allowed: PositionRange, x: Controls, may_gain: bool = False) -> Move:
    return Move(x, model.predicted_merit_kw(x) + float(allowed.cost_kw(x.positions)), may_gain)


def _slope_beats_price(allowed: PositionRange, positions: Array, slopes_kw: Floats) -> bool:
    """The merit is convex, so where no position's slope beats its price, no move can pay."""
    up_kw = slopes_kw + np.where(positions < allowed.previous, -allowed.price_kw, allowed.price_kw)
    down_kw = np.where(positions > allowed.previous, -allowed.price_kw, allowed.price_kw) - slopes_kw
    return bool(
        (((up_kw < 0) & (positions < allowed.highest)) | ((down_kw < 0) & (positions > allowed.lowest))).any()
    )


def held(model: LinearModel, positions: Array) -> tuple[Controls, Floats] | None:
    """The best dispatch within the limits, if there is one."""
    if model.dg_can_move:
        return dense.held_dispatch(model, positions, MARGIN_PU) or dense.held_dispatch(
            model, positions, -NOISE_PU
        )
    x = Controls(positions, model.dg_centre)
    return None if model.predicted_excess(x).max(initial=0) > NOISE_PU else (x, model.gradient_kw.positions)


def _holding_limits(model: LinearModel, allowed: PositionRange) -> Move | None:
    positions, worthwhile_kw = allowed.nearest(model.origin.positions), WORTHWHILE * model.merit.base_kw
    kept = held(model, positions)
    stay = _move(model, allowed, kept[0]) if kept else None
    if not len(positions) or (kept and not _slope_beats_price(allowed, positions, kept[1])):
        return stay
    model.anticipate(model.origin)
    found = dense.whole_positions(
        model, allowed, stay.hoped_kw - worthwhile_kw if stay else math.inf, worthwhile_kw
    )
    if found is None:
        return None
    if found.x is None:
        return stay._replace(may_gain=found.may_gain) if stay else None
    kept = held(model, found.x.positions)
    return _move(model, allowed, kept[0] if kept else found.x, may_gain=True)


def _weighing_violations(model: LinearModel, allowed: PositionRange) -> Move:
    positions, worthwhile_kw = allowed.nearest(model.origin.positions), WORTHWHILE * model.merit.base_kw
    kept, slopes_kw = best_dispatch(model, positions)
    stay = _move(model, allowed, kept)
    violated = model.predicted_excess(kept).max(initial=0) > NOISE_PU
    if not (
        _slope_beats_price(allowed, positions, slopes_kw)
        or (violated and (allowed.lowest < allowed.highest).any())
    ):
        return stay
    fractional = best_fractional(model, allowed)
    if _move(model, allowed, fractional).hoped_kw > stay.hoped_kw - worthwhile_kw:
        return stay
    stay = stay._replace(may_gain=True)
    model.anticipate(fractional)
    found = best_positions([Period([model], 1.0, allowed)], positions[None], worthwhile_kw)
    if found is None or np.array_equal(found[0][0].positions, positions):
        return stay
    moved = _move(model, allowed, best_dispatch(model, found[0][0].positions)[0], may_gain=True)
    return min(stay, moved, key=lambda move: move.hoped_kw)
