"""One interval's limits and objective, linearised about a power flow."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from ...grid.arrays import Array, Bools, Floats, Ints
from ...grid.scope import Dispatchable
from ...grid.sensitivity import Slopes
from ...grid.state import OperatingPoint, Setpoints
from .controls import Controls
from .merit import NOISE_PU, Merit
from .trust_region import WHOLE_DG

MILLI = 1e3  # the solvers see thousandths of a pu, and of the power base
ROUNDING = 1e-9  # keeps a point on a constraint from falling outside it
MOST_ROUNDS = 12  # of solving, and admitting the limits that the answer breaks
NEAR_PU = 0.015  # limits this close may bind after a move of a position or two
FIXED_RANGE = 1e-7  # a control with less room than this cannot move
_TOUCHING_PU = 2e-3  # limits this close are working from the start
_DISK_SIDES = 16


class LinearModel:
    """Solvers see only the limits in `working`, and `admit` adds those that their answer breaks."""

    def __init__(
        self, merit: Merit, point: OperatingPoint, dg_radius: float = WHOLE_DG, slopes: Slopes | None = None
    ) -> None:
        self.merit, self.point = merit, point
        slopes = self._derivatives = slopes or merit.sensitivity.slopes(point, merit.price)
        units = self.units = slopes.units
        ratings_kva = self._ratings_kva = np.concatenate([units.rating_kva, units.rating_kva])
        output_kva = units.output_kva(point)
        self.origin = Controls(merit.scope.positions(point).astype(float), self._shares(output_kva))
        self.excess, self.objective_kw = merit.excess(point), merit.objective_kw(point)
        count = len(self.origin.positions)
        self.slopes = Controls(slopes.excess[:, :count], slopes.excess[:, count:])
        self.gradient_kw = Controls(slopes.objective[:count], slopes.objective[count:])
        self.curvature_kw = slopes.curvature  # by positions and dispatch together

        if merit.planned_kw is not None:
            self._price_departure(units.of_batteries(merit.planned_kw), output_kva.real)

        least_kw, most_kw = units.kw_range(point)
        self.dg_centre = self.dg_lowest = self.dg_highest = np.zeros(len(ratings_kva))
        if most_kw.any() or units.any_battery:
            room_kvar, (least_kvar, most_kvar) = most_kw * units.kvar_per_kw, units.kvar_range(point)
            if units.any_battery:
                room_kvar[units.is_battery] = units.room_kvar(np.clip(0, least_kw, most_kw))[units.is_battery]
            lowest = np.concatenate([least_kw, np.maximum(-room_kvar, least_kvar)]) / ratings_kva
            highest = np.concatenate([most_kw, np.minimum(room_kvar, most_kvar)]) / ratings_kva
            self.dg_centre = self._shares(units.nearest_allowed(output_kva, point))
            self.dg_lowest = np.maximum(lowest, self.dg_centre - dg_radius)
            self.dg_highest = np.minimum(highest, self.dg_centre + dg_radius)
        self.dg_can_move = bool((self.dg_highest - self.dg_lowest > FIXED_RANGE).any())
        self.tangents_at: list[Floats] = []  # moves at which an integer program sees the curvature exactly

    def _price_departure(self, planned_kw: Floats, output_kw: Floats) -> None:
        (worth, stiffness), size_kva = self.merit.departure, self.units.rating_kva * self.units.is_battery
        slopes_kw = worth * size_kva + stiffness * (output_kw - planned_kw) * self.units.is_battery
        self.gradient_kw = self.gradient_kw._replace(
            dispatch=self.gradient_kw.dispatch + np.append(slopes_kw, 0 * slopes_kw)
        )
        bends_kw = np.concatenate([0 * self.origin.positions, stiffness * size_kva, 0 * size_kva])
        self.curvature_kw = self.curvature_kw + np.diag(bends_kw)

    def about_plan(self, planned_kw: Floats, range_kw: Floats) -> "LinearModel":
        """The same model with the batteries drawn to these outputs, and held to a (2, batteries) range."""
        point = replace(self.point, battery_range_kva=self.merit.scope.battery_range_kva(*range_kw))
        model = LinearModel(replace(self.merit, planned_kw=planned_kw), point, slopes=self._derivatives)
        model.working = self.working
        return model

    @cached_property
    def working(self) -> Bools:
        working = np.zeros(len(self.excess), dtype=bool)
        working[self._worst(self.excess, -_TOUCHING_PU)] = True
        return working

    def _shares(self, output_kva: Array) -> Floats:
        return np.asarray(np.concatenate([output_kva.real, output_kva.imag]) / self._ratings_kva)

    def rows(self) -> tuple[Controls, Floats, Ints]:
        """The working limits as slopes·x ≤ room, in pu, and their groups."""
        slopes = Controls(*(by[self.working] for by in self.slopes))
        return slopes, slopes.times(self.origin) - self.excess[self.working], self.merit.group[self.working]

    @cached_property
    def capability(self) -> tuple[Floats, Floats]:
        """rows·dispatch ≤ most: each power-factor cone, and chords of the kVA disk where it can bind."""
        rows, most, unit, reach = _capability(self.units)
        binding = self.dg_highest[unit] > reach
        if self.units.any_battery:  # at one kW, or at one kvar, its range alone holds a battery to its disk
            free = (self.dg_highest - self.dg_lowest > FIXED_RANGE).reshape(2, -1).all(axis=0)
            binding &= (free | ~self.units.is_battery)[unit]
        rows = rows[binding]
        # The present output may lie between a chord and the disk, and must stay allowed.
        return rows, np.maximum(most[binding], rows @ self.dg_centre)

    def predicted_excess(self, x: Controls) -> Floats:
        return self.excess + self.slopes.times(x - self.origin)

    def predicted_cost_kw(self, x: Controls) -> float:
        move = x - self.origin
        change_kw = self.gradient_kw.times(move) + self.bend_kw(np.concatenate(move))
        return float(self.objective_kw + change_kw)

    def predicted_merit_kw(self, x: Controls) -> float:
        return self.predicted_cost_kw(x) + self.merit.penalty_kw(self.predicted_excess(x))

    def bend_kw(self, moves: Array) -> Floats:
        """What the losses' curvature adds, for each row of moves of the first controls."""
        count = moves.shape[-1]
        return np.asarray(((moves @ self.curvature_kw[:count, :count]) * moves).sum(axis=-1) / 2)

    def survey(self, positions: Floats) -> tuple[Floats, Floats]:
        """The objective and the worst excess for each row of positions, with the dispatch as it is."""
        moves, slopes = positions - self.origin.positions, self.slopes.positions
        excess = self.merit.held(self.excess)
        near = np.union1d(np.flatnonzero(self.working), self.merit.rows.worst_rows(excess))
        worst_pu = (excess[near] + moves @ slopes[near].T).max(axis=1, initial=-np.inf)
        change_kw = moves @ self.gradient_kw.positions + self.bend_kw(moves)
        return self.objective_kw + change_kw, worst_pu

    def admit(self, x: Controls) -> bool:
        """Add the limits that x breaks further than any working one of their group; say if there were any."""
        excess, group = self.predicted_excess(x), self.merit.group
        if not (excess[~self.working] > 0).any():
            return False
        known = np.zeros(group.max() + 1)
        np.maximum.at(known, group[self.working], excess[self.working])
        fresh = excess > known[group] + NOISE_PU / 2
        self.working[self._worst(np.where(fresh, excess, -np.inf), 0.0)] = True
        return bool(fresh.any())

    def anticipate(self, x: Controls) -> None:
        """Add each group's nearest limit at x, to spare a dear solver a second round."""
        self.working[self._worst(self.predicted_excess(x), -NEAR_PU)] = True

    def _worst(self, excess: Floats, above_pu: float) -> Ints:
        """Each group's worst row, where that is above `above_pu`."""
        conceded, worst_rows = self.merit.conceded, self.merit.rows.worst_rows
        parts = (
            [excess]
            if conceded is None
            else [np.where(own, excess, -np.inf) for own in (conceded, ~conceded)]
        )
        return np.concatenate([rows[part[rows] > above_pu] for part in parts for rows in [worst_rows(part)]])

    def setpoints(self, x: Controls) -> Setpoints:
        kw, kvar = (x.dispatch * self._ratings_kva).reshape(2, -1)
        dispatch_kva = self.units.by_unit(self.units.nearest_allowed(kw + 1j * kvar, self.point))
        if self.units.any_battery:
            dispatch_kva = self.merit.scope.dispatchable.nearest_allowed(dispatch_kva, self.point)
        return self.merit.scope.setpoints(x.positions, dispatch_kva, self.point)


@lru_cache(maxsize=1)
def _capability(units: Dispatchable) -> tuple[Floats, Floats, Ints, Floats]:
    """Every row and its ceiling; the unit that it is for, and the share of kW from which it can bind."""
    count, half_angle = len(units), np.where(units.is_battery, np.pi, np.arctan(units.kvar_per_kw))
    middles = np.outer(half_angle, (2 * np.arange(_DISK_SIDES) + 1) / _DISK_SIDES - 1).ravel()
    unit = np.concatenate([np.arange(count), np.arange(count), np.repeat(np.arange(count), _DISK_SIDES)])
    rows, each = np.zeros((len(unit), 2 * count)), np.arange(len(unit))
    rows[each, unit] = np.concatenate([-units.kvar_per_kw] * 2 + [np.cos(middles)])
    rows[each, count + unit] = np.concatenate([np.ones(count), -np.ones(count), np.sin(middles)])
    chord = each >= 2 * count
    reach = np.where(
        units.is_battery[unit],
        np.where(chord, -np.inf, np.inf),
        np.where(chord, np.cos(half_angle[unit]), -1),
    )
    return rows, chord * np.cos(half_angle[unit] / _DISK_SIDES), unit, reach


@lru_cache(maxsize=1)
def _cached(merit: Merit, point: OperatingPoint, dg_radius: float, pools: Dispatchable) -> LinearModel:
    return LinearModel(merit, point, dg_radius)


def model_at(merit: Merit, point: OperatingPoint, dg_radius: float = WHOLE_DG) -> LinearModel:
    """The last model is used again, as several parts of a step ask for the same one."""
    return _cached(merit, point, dg_radius, merit.sensitivity.pooling.units(point))
