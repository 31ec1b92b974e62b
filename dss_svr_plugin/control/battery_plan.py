"""The batteries' power over the look-ahead: the periods' own programs, linked by the stored energy.

Batteries that repair pools are planned as one, whose power is then shared out step by step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..grid.arrays import Bools, Floats, Ints
from ..grid.limit_kinds import Kind
from ..grid.limits import breaks
from .charge import Charge
from .repair.controls import Controls
from .repair.integer import Horizon, Period, horizon_of
from .repair.linear_model import MILLI, LinearModel

_MOST_ROUNDS = 8  # of solving, and adding the limits and directions that the answer calls for
_GRADUAL_ROUNDS = 3  # after these, every period keeps the direction that it has
_IDLE = 2e-3  # of full power: less is idling
_LEAST_WEAR = 1e-3  # kWh for each one discharged, so that free energy is not cycled for nothing
_END_SPREAD = (
    0.15  # of the price: how much dearer a kWh is below the first charge than at it, at a plan's end
)
_SPARE = 0.005  # of the capacity: kept under a limit on the import, for what a step needs beyond the plan
_SHARING_ROUNDS = 3
_STANDING = 0.02  # of a rating: the losses alone draw a battery nearly so far
_CHARGE, _DISCHARGE = range(2)


class Schedule(NamedTuple):
    """Each but the first is by step and battery."""

    controls: list[list[Controls]]  # by period and model
    output_kw: Floats
    stored_kwh: Floats  # as the step begins


class BatteryPlan:
    """`blocks` are the periods' steps. `later_price` is the mean after them; None at the study's end."""

    def __init__(
        self,
        model: LinearModel,
        charge: Charge,
        stored_kwh: Floats,
        blocks: list[list[int]],
        later_price: float | None,
    ) -> None:
        self._charge, self._stored_kwh, self._blocks = charge, stored_kwh, blocks
        self._later_price, self._highest_price = later_price, model.merit.highest_price
        self._spare = _SPARE * model.merit.rows.of_kind(Kind.IMPORT).any()
        self._scope, self._units, self._unit_kw = model.merit.scope, model.units, model.merit.base_kw / MILLI
        batteries = self._batteries = self._scope.batteries
        self._places = np.flatnonzero(self._units.is_battery)
        self._pool_of = np.searchsorted(
            self._places, model.merit.sensitivity.pooling.numbers[-len(batteries) :]
        )
        # By direction: how far full power is from idling, and what it does to the energy.
        full_kw = np.outer([-1, 1], batteries.most_kw)
        self._swing_kw = full_kw - batteries.idle_kw
        self._gain_kw = np.array([self._pooled(batteries.gain_kw(kw)) for kw in full_kw])
        self._capacity_kwh = self._pooled(batteries.capacity_kwh)

    def best(
        self, periods: Sequence[Period], budgets: dict[int, Floats], slack_pu: float = 0.0
    ) -> Schedule | None:
        """With positions that need not be whole, unless the periods fix them, and to within `slack_pu`.

        The convex program may charge and discharge at once, to burn energy. Where it does, only the larger
        of the two stays open.
        """
        most, found = np.ones((len(periods), 2, len(self._places))), None
        for number in range(_MOST_ROUNDS):
            horizon = horizon_of(periods, budgets, convex=True)
            columns = self._link(horizon, most)
            if (x := horizon.milp.solve_convex()) is None:
                break
            controls, shares = found = horizon.controls(x), x[columns]
            pairs = zip(periods, controls, strict=True)
            admitted = [
                m.admit(own) and m.merit.held(m.predicted_excess(own)).max() > slack_pu
                for period, xs in pairs
                for m, own in zip(period.models, xs, strict=True)
            ]
            if not ((both := shares.min(axis=1) > _IDLE).any() or any(admitted)):
                break
            closed = both | (both.any() and number >= _GRADUAL_ROUNDS)
            discharges = shares[:, _DISCHARGE] > shares[:, _CHARGE] + _IDLE
            most[:, _CHARGE][closed & discharges] = most[:, _DISCHARGE][closed & ~discharges] = 0
        return self._shared_out(periods, *found) if found else None

    def stands(self, controls: list[list[Controls]], schedule: Schedule) -> bool:
        """Whether these controls give the batteries the schedule's power: no limit has drawn them off."""
        rating_kva, first = self._units.rating_kva[self._places], self._blocks[0][0]
        return all(
            np.abs(
                x.dispatch[self._places] - self._pooled(schedule.output_kw[block[0] - first]) / rating_kva
            ).max()
            < _STANDING
            for block, xs in zip(self._blocks, controls, strict=True)
            for x in xs
        )

    def _pooled(self, by_battery: Floats) -> Floats:
        return np.asarray(np.bincount(self._pool_of, by_battery), dtype=np.float64)

    def _link(self, horizon: Horizon, most: Floats) -> Ints:
        """Add each period's share of full charge and of full discharge, and return their columns."""
        milp, batteries, same = horizon.milp, self._batteries, np.eye(len(self._places))
        rating_kva = self._units.rating_kva[self._places]
        swings = [np.diag(self._pooled(kw) / rating_kva) for kw in self._swing_kw]
        idle = self._pooled(batteries.idle_kw) / rating_kva
        wear = self._pooled((batteries.wear_cost_kwh + _LEAST_WEAR) * batteries.most_kw) / self._unit_kw
        # Energies are shares of the capacity. `reach` is the most that charging can have stored by then.
        reach = self._pooled(self._stored_kwh) / self._capacity_kwh
        stored, columns = milp.variables(0 * reach, reach, reach), []
        for block, dispatches, own_most in zip(self._blocks, horizon.dispatch, most, strict=True):
            charge = milp.variables(0 * wear, 0, own_most[_CHARGE])
            discharge = milp.variables(len(block) * wear, 0, own_most[_DISCHARGE])
            milp.at_most([(same, charge), (same, discharge)], np.ones(len(same)))
            for dispatch in dispatches:
                output = same, dispatch[self._places]
                milp.equal([output, (-swings[_CHARGE], charge), (-swings[_DISCHARGE], discharge)], idle)
            gains = self._gain_kw * len(block) * self._charge.hours / self._capacity_kwh
            reach = np.minimum(reach + gains[_CHARGE] * own_most[_CHARGE], np.maximum(reach, 1))
            before, stored = stored, self._stored_after(horizon, block[-1], reach)
            gained = (np.diag(gains[_CHARGE]), charge), (np.diag(gains[_DISCHARGE]), discharge)
            milp.equal([(same, before), *gained, (-same, stored)], 0 * reach)
            columns.append((charge, discharge))
        self._value_what_is_left(horizon, stored)
        return np.array(columns)

    def _stored_after(self, horizon: Horizon, step: int, reach: Floats) -> Ints:
        """The spare charge goes to a limit, but to no price."""
        milp, same = horizon.milp, np.eye(len(reach))
        floor_kwh = self._pooled(self._charge.floor_kwh(self._batteries, self._stored_kwh, step))
        floor = np.minimum(floor_kwh / self._capacity_kwh, reach - 1e-6)
        stored = milp.variables(0 * reach, floor, np.maximum(reach, 1))
        if self._spare:
            spent = milp.variables(2 * self._highest_price * self._full_charge(), 0, np.inf)
            milp.at_most([(-same, stored), (-same, spent)], -floor - self._spare)
        return stored

    def _full_charge(self) -> Floats:
        """In the program's units, at the mean price."""
        return self._capacity_kwh / self._charge.hours / self._unit_kw

    def _value_what_is_left(self, horizon: Horizon, stored: Ints) -> None:
        """At the coming prices, a battery would neither refill past its first charge nor stay below it."""
        if self._later_price is None:
            return
        price, milp = self._later_price * self._scope.objective.counts_demand, horizon.milp
        worths = price * np.array([self._pooled(kw) for kw in self._swing_kw]) / -self._gain_kw
        spread = _END_SPREAD * max(abs(price), 0.5)
        wear = self._pooled(self._batteries.wear_cost_kwh * self._batteries.capacity_kwh) / self._capacity_kwh
        size, same = self._full_charge(), np.eye(len(stored))
        below = milp.variables((worths.max(axis=0) + spread) * size, 0, np.inf)
        above = milp.variables(-(worths.min(axis=0) - spread - wear) * size, 0, np.inf)
        first = self._pooled(self._charge.first_kwh(self._batteries)) / self._capacity_kwh
        milp.equal([(same, stored), (same, below), (-same, above)], first)

    def _shared_out(
        self, periods: Sequence[Period], controls: list[list[Controls]], shares: Floats
    ) -> Schedule:
        """Step through the plan with each battery's own energy, efficiency curve and cut-in."""
        batteries, hours = self._batteries, self._charge.hours
        stored_kwh, owed_kwh, rows = self._stored_kwh, np.zeros(len(batteries)), []
        for block, period, xs, share in zip(self._blocks, periods, controls, shares, strict=True):
            share = np.where(share > 1 - _IDLE, 1, np.where(share < _IDLE, 0, share))
            planned_kw = batteries.idle_kw + (share[:, self._pool_of] * self._swing_kw).sum(axis=0)
            for step in block:
                wanted_kw, off = planned_kw, batteries.stays_off(planned_kw)
                if off.any():  # too little for the inverter, so it runs in some of these steps
                    owed_kwh = owed_kwh + off * batteries.gain_kw(planned_kw) * hours
                    wanted_kw = np.where(off, batteries.output_kw(owed_kwh / hours), planned_kw)
                    least_kw = np.where(
                        planned_kw > batteries.idle_kw,
                        batteries.least_discharge_kw,
                        batteries.least_charge_kw,
                    )
                    wanted_kw = np.where(off & self._needed(period, xs), least_kw, wanted_kw)
                output_kw = self._within_energy(wanted_kw, stored_kwh, step)
                rows.append((output_kw, stored_kwh))
                gain_kwh = batteries.gain_kw(output_kw) * hours
                stored_kwh, owed_kwh = (
                    np.minimum(stored_kwh + gain_kwh, batteries.capacity_kwh),
                    owed_kwh - off * gain_kwh,
                )
        return Schedule(controls, *map(np.array, zip(*rows, strict=True)))

    def _needed(self, period: Period, xs: list[Controls]) -> bool:
        """Whether a limit would break, or break further, were the batteries to give nothing."""
        giving = ~np.append(self._units.is_battery, np.zeros(len(self._units), dtype=bool))
        for model, x in zip(period.models, xs, strict=True):
            without = model.predicted_excess(x._replace(dispatch=x.dispatch * giving))
            if breaks(without - np.maximum(model.predicted_excess(x), 0)).any():
                return True
        return False

    def _within_energy(self, wanted_kw: Floats, stored_kwh: Floats, step: int) -> Floats:
        """What one member of a pool cannot give, the others do."""
        batteries, asked_kw = self._batteries, wanted_kw
        for _ in range(_SHARING_ROUNDS):
            output_kw = self._charge.nearest_kw(batteries, stored_kwh, step, asked_kw)
            able: Bools = (output_kw == asked_kw) & (wanted_kw != batteries.idle_kw)
            if able.all() or not able.any():
                break
            short = self._pooled(wanted_kw - output_kw) / np.maximum(
                self._pooled(able * batteries.most_kw), 1e-9
            )
            asked_kw = asked_kw + able * batteries.most_kw * short[self._pool_of]
        return output_kw
