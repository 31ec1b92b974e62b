"""One interval's local model: the limits and the objective, linearised about a power flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..grid.arrays import Array, Bools, Floats, Ints
from ..grid.freedom import Freedom
from ..grid.sensitivity import Sensitivity
from ..grid.state import OperatingPoint, Setpoints
from .reach import WHOLE_DG

NOISE_PU = 1e-6  # an excess below this is the power flow's own error
GROUP_SHARE = 0.1  # the weight of each group's worst excess, beside the worst of all
_PENALTY_PER_PU = 3e3  # times the feeder's size: 0.0001 pu outweighs 30% of its load
_DISK_SIDES = 16


@dataclass(frozen=True, eq=False)
class Goal:
    """Least violation first, then least cost; as one number in kW."""

    freedom: Freedom
    sensitivity: Sensitivity
    objective: str
    dearest_kw: float  # the highest price of an operation, which a violation must outweigh too
    reserve_pu: float = 0.0  # narrows the limits at both ends

    @property
    def size_kw(self) -> float:
        return self.freedom.topology.feeder.size_kva

    @property
    def penalty_kw_per_pu(self) -> float:
        return _PENALTY_PER_PU * (self.size_kw + 50 * self.dearest_kw)

    def excess(self, point: OperatingPoint) -> Floats:
        return self.sensitivity.excess(point, self.reserve_pu)

    def violation_pu(self, excess: Floats) -> float:
        """The worst excess, plus a share of each group's, so that one hopeless node excuses no others."""
        over = np.flatnonzero(excess > NOISE_PU)
        if not len(over):
            return 0.0
        worst = np.zeros(self.sensitivity.group.max() + 1)
        np.maximum.at(worst, self.sensitivity.group[over], excess[over])
        return float(worst.max() + GROUP_SHARE * worst.sum())

    def merit_kw(self, point: OperatingPoint) -> float:
        """Without wear. A flow that failed ranks behind any that is within a few per cent of the limits."""
        if not point.plausible:
            return np.inf
        doubt_pu = 0.05 * (not point.converged) + 5e-5 * (not point.settled)
        violation_pu = self.violation_pu(self.excess(point)) + doubt_pu
        return point.objective_kw(self.objective) + self.penalty_kw_per_pu * violation_pu


class Stage:
    """The controls are x = [gang positions, kW over rating, kvar over rating].

    Solvers see only the limits in `working`, and `admit` adds those that their answer breaks.
    """

    def __init__(self, goal: Goal, point: OperatingPoint, dg_reach: float = WHOLE_DG) -> None:
        self.goal, self.point = goal, point
        slopes = goal.sensitivity.slopes(point)
        freedom, units = goal.freedom, slopes.units
        self.gangs, self._units = len(freedom.gangs), units
        ratings_kva = np.tile(units.rating_kva, 2)
        scale = np.concatenate([np.ones(self.gangs), ratings_kva])
        output_kva = units.output_kva(point)
        share = output_kva / units.rating_kva
        self.origin: Floats = np.concatenate([point.taps[freedom.leaders], share.real, share.imag])
        self.excess, self._slopes, self._scale = goal.excess(point), slopes.excess, scale
        self.gradient_kw = slopes.objective * scale
        self.curvature_kw = slopes.curvature * np.outer(ratings_kva, ratings_kva)

        least_kw, most_kw = units.kw_range(point)
        room_kvar = most_kw * units.kvar_per_kw
        lowest = np.concatenate([least_kw, np.maximum(-room_kvar, units.kvar_min)]) / ratings_kva
        highest = np.concatenate([most_kw, np.minimum(room_kvar, units.kvar_max)]) / ratings_kva
        allowed_kva = units.nearest_allowed(output_kva, point)
        centre = np.concatenate([allowed_kva.real, allowed_kva.imag]) / ratings_kva
        self.dg_centre = centre
        self.dg_lowest, self.dg_highest = (
            np.maximum(lowest, centre - dg_reach),
            np.minimum(highest, centre + dg_reach),
        )
        self.working: Bools = np.zeros(len(self.excess), dtype=bool)
        self._add_worst(self.excess, -2e-3)

    @property
    def dg_can_move(self) -> bool:
        return bool((self.dg_highest - self.dg_lowest > 1e-7).any())

    def rows(self) -> tuple[Floats, Floats, Ints]:
        """The working limits as slopes·x ≤ room, in pu, with their groups numbered from 0."""
        slopes = self._slopes[self.working] * self._scale
        groups = np.unique(self.goal.sensitivity.group[self.working], return_inverse=True)[1]
        return slopes, slopes @ self.origin - self.excess[self.working], groups.astype(np.int64)

    @cached_property
    def capability(self) -> tuple[Floats, Floats]:
        """rows·[kW, kvar] ≤ most: each power-factor cone, and chords of the kVA disk where it can bind."""
        units = self._units
        count = len(units)
        half_angle = np.arctan(units.kvar_per_kw)
        binding = np.flatnonzero(self.dg_highest[:count] > np.cos(half_angle))
        middles = np.outer(half_angle[binding], (2 * np.arange(_DISK_SIDES) + 1) / _DISK_SIDES - 1).ravel()
        unit = np.concatenate([np.arange(count), np.arange(count), np.repeat(binding, _DISK_SIDES)])
        rows = np.zeros((len(unit), 2 * count))
        rows[np.arange(len(unit)), unit] = np.concatenate([-units.kvar_per_kw] * 2 + [np.cos(middles)])
        rows[np.arange(len(unit)), count + unit] = np.concatenate(
            [np.ones(count), -np.ones(count), np.sin(middles)]
        )
        chords = np.repeat(np.cos(half_angle[binding] / _DISK_SIDES), _DISK_SIDES)
        # The standing output may lie between a chord and the disk, and must stay allowed.
        return rows, np.maximum(np.concatenate([np.zeros(2 * count), chords]), rows @ self.dg_centre)

    def predicted_excess(self, x: Array) -> Floats:
        return np.asarray(self.excess + self._slopes @ ((x - self.origin) * self._scale), dtype=np.float64)

    def predicted_merit_kw(self, x: Array) -> float:
        move = x - self.origin
        dg = move[self.gangs :]
        cost_kw = (
            self.point.objective_kw(self.goal.objective)
            + self.gradient_kw @ move
            + dg @ self.curvature_kw @ dg / 2
        )
        return float(cost_kw + self.goal.penalty_kw_per_pu * self.goal.violation_pu(self.predicted_excess(x)))

    def survey(self, taps: Floats) -> tuple[Floats, Floats]:
        """The objective and the worst excess for each row of positions, with the dispatch as it is."""
        moves, by_taps = taps - self.origin[: self.gangs], self._slopes[:, : self.gangs]
        near = self.excess + np.abs(by_taps) @ np.abs(moves).max(axis=0, initial=0) > 0
        worst_pu = (self.excess[near] + moves @ by_taps[near].T).max(axis=1, initial=-np.inf)
        return self.point.objective_kw(self.goal.objective) + moves @ self.gradient_kw[: self.gangs], worst_pu

    def admit(self, x: Array) -> bool:
        """Add the limits that x breaks further than any working one of their group; say if there were any."""
        excess, group = self.predicted_excess(x), self.goal.sensitivity.group
        if not (excess[~self.working] > 0).any():
            return False
        known = np.zeros(group.max() + 1)
        np.maximum.at(known, group[self.working], excess[self.working])
        fresh = excess > known[group] + NOISE_PU / 2
        self._add_worst(np.where(fresh, excess, -np.inf), 0.0)
        return bool(fresh.any())

    def anticipate(self, x: Array, within_pu: float) -> None:
        """Add each group's nearest limit at x, to spare a dear solver a second round."""
        self._add_worst(self.predicted_excess(x), -within_pu)

    def _add_worst(self, excess: Floats, above_pu: float) -> None:
        near = np.flatnonzero(excess > above_pu)
        near = near[np.argsort(-excess[near], kind="stable")]
        self.working[near[np.unique(self.goal.sensitivity.group[near], return_index=True)[1]]] = True

    def setpoints(self, x: Array) -> Setpoints:
        freedom = self.goal.freedom
        kw, kvar = (x * self._scale)[self.gangs :].reshape(2, -1)
        dispatch_kva = self._units.by_unit(self._units.nearest_allowed(kw + 1j * kvar, self.point))
        return Setpoints(freedom.spread(x[: self.gangs], self.point.taps), dispatch_kva)
