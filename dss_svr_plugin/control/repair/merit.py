"""The merit function: least violation first, then least cost, as one number in kW.

The violation is the worst excess over any limit, plus a share of the worst in each group.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...grid.arrays import Bools, Floats, Ints
from ...grid.limits import LimitRows, breaks
from ...grid.scope import ControlScope
from ...grid.sensitivity import Sensitivity
from ...grid.state import OperatingPoint

NOISE_PU = 1e-6  # an excess below this is the power flow's own error
_GROUP_SHARE = 0.1  # the weight of each group's worst excess, beside the worst of all
_CONCEDED_SHARE = 4e-3  # so small that no tap eases a conceded node by pushing a held one past its slack
_PENALTY_PER_PU = 3e3  # times the power base: 0.0001 pu outweighs 30% of it
_PRICES_OUTWEIGHED = 50  # operations that count as one more power base there
_STIFFNESS = 8.0  # so that curtailment draws a battery an eighth of its rating from its plan, at most
_UNCONVERGED_PU = 0.05  # a flow that failed ranks behind any that is this near to the limits
_UNSETTLED_PU = 5e-5  # hunting controls and a slow flow rank behind any cost, but ahead of a violation


@dataclass(frozen=True, eq=False)
class Merit:
    scope: ControlScope
    sensitivity: Sensitivity
    dearest_kw: float  # the highest price of an operation, which a violation must outweigh too
    reserve_pu: Floats | float | None = None  # narrows the limits, by row or all alike
    conceded: Bools | None = None  # by row: limits that cannot be held, and are only eased
    with_margin: bool = True  # whether the limits count at the extremes of load and sun too
    trial_error_pu: float = 0.0  # how far the step may turn out from its trial; it narrows every limit
    price: float = 1.0  # of energy in this interval, over the study's mean
    highest_price: float = 1.0  # of those that it is weighed against, which a violation must outweigh too
    planned_kw: Floats | None = None  # by battery, where they may depart from their plan

    @property
    def rows(self) -> LimitRows:
        return self.sensitivity.rows

    @property
    def base_kw(self) -> float:
        return self.scope.topology.feeder.base_kva

    @property
    def _kw_per_pu(self) -> float:
        return _PENALTY_PER_PU * (self.base_kw * self.highest_price + _PRICES_OUTWEIGHED * self.dearest_kw)

    def at_price(self, price: float, highest: float = 1.0) -> "Merit":
        return replace(self, price=price, highest_price=max(highest, abs(price), 1.0))

    def objective_kw(self, point: OperatingPoint) -> float:
        """At the interval's price, and with what the batteries' departure from their plan costs."""
        found_kw = self.scope.objective.priced_kw(point, self.price)
        if self.planned_kw is None:
            return found_kw
        away_kw, (worth, stiffness) = self.scope.battery_kw(point) - self.planned_kw, self.departure
        return found_kw + float(away_kw @ (worth + stiffness / 2 * away_kw / self.scope.batteries.rating_kva))

    @property
    def departure(self) -> tuple[float, float]:
        """The price of one kW more than planned, and its growth over a whole rating.

        Stored energy is worth what it saves now, so a battery departs for a limit and not for the price.
        """
        return self.price * self.scope.objective.counts_demand, _STIFFNESS * max(abs(self.price), 1)

    @cached_property
    def group(self) -> Ints:
        """By row. Conceded rows form groups of their own, numbered after the others."""
        group = self.rows.group
        return group if self.conceded is None else group + self.conceded * self._groups

    @cached_property
    def _groups(self) -> int:
        return int(self.rows.group.max(initial=-1)) + 1

    def excess(self, point: OperatingPoint) -> Floats:
        excess = self.rows.worst_excess_pu(point) if self.with_margin else self.rows.excess_pu(point)
        excess = excess + self.trial_error_pu if self.trial_error_pu else excess
        return excess if self.reserve_pu is None else excess + self.reserve_pu

    def held(self, excess: Floats) -> Floats:
        """Without the conceded rows."""
        return excess if self.conceded is None else np.where(self.conceded, -np.inf, excess)

    def holds(self, point: OperatingPoint) -> bool:
        """Whether the flow converged, and breaks no limit that is held."""
        return point.converged and not breaks(self.held(self.excess(point))).any()

    def weights_kw_per_pu(self, groups: Ints) -> tuple[Floats, Bools]:
        """The penalty on each group's worst excess and then on the worst of all; and which count for that."""
        held = groups < self._groups
        return np.append(np.where(held, _GROUP_SHARE, _CONCEDED_SHARE), 1.0) * self._kw_per_pu, held

    def penalty_kw(self, excess: Floats) -> float:
        over = np.flatnonzero(excess > NOISE_PU)
        if not len(over):
            return 0.0
        worst = np.zeros(2 * self._groups)
        np.maximum.at(worst, self.group[over], excess[over])
        weights_kw, held = self.weights_kw_per_pu(np.arange(len(worst)))
        return float(weights_kw @ np.append(worst, worst[held].max()))

    def of(self, point: OperatingPoint) -> float:
        """In kW, without wear."""
        if not point.plausible:
            return np.inf
        failed = not point.converged or (self.with_margin and not all(c.plausible for c in point.extremes))
        unsound_pu = _UNCONVERGED_PU * failed + _UNSETTLED_PU * (point.near_collapse or not point.settled)
        # Import counts by itself what a volt-watt curve takes from a customer; the others would spend it.
        counted = not self.scope.objective.counts_dg and len(self.scope.self_curtailing)
        return (
            self.objective_kw(point)
            + (self.scope.withheld_kw(point).sum() if counted else 0.0)
            + self.penalty_kw(self.excess(point))
            + self._kw_per_pu * unsound_pu
        )
