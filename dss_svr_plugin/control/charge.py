"""The batteries' energy: what it allows in a step, so that each ends the study with what it began with."""

import numpy as np

from ..grid.arrays import Floats
from ..grid.batteries import Batteries

_SURE_SHARE = 0.85  # of a charge through an efficiency curve: near a knot, OpenDSS stores up to 12% less
_SHORTFALL_SHARE = 1e-5  # of the capacity: not worth starting an inverter for


class Charge:
    """These rules hold whatever a plan or a forecast says. `first_kwh` is by name, as the study begins."""

    def __init__(self, first_kwh: dict[str, float], steps: int, hours: float) -> None:
        self._first_kwh, self._steps, self.hours = first_kwh, steps, hours

    def first_kwh(self, batteries: Batteries) -> Floats:
        return np.minimum([self._first_kwh[name] for name in batteries.names], batteries.capacity_kwh)

    def floor_kwh(self, batteries: Batteries, stored_kwh: Floats, step: int) -> Floats:
        """The least at the end of a step: the reserve, or what the steps left can still charge back from."""
        rate_kw = batteries.gain_kw(-batteries.most_kw) * np.where(batteries.has_curve, _SURE_SHARE, 1)
        needed_kwh = self.first_kwh(batteries) - (self._steps - 1 - step) * self.hours * rate_kw
        return np.maximum(np.minimum(batteries.reserve_kwh, stored_kwh), needed_kwh)

    def range_kw(self, batteries: Batteries, stored_kwh: Floats, step: int) -> Floats:
        """The lowest and the highest output. Each is one at which the inverter runs, or else idling."""
        room_kwh = np.maximum(batteries.capacity_kwh - stored_kwh, 0)
        lacking_kwh = self.floor_kwh(batteries, stored_kwh, step) - stored_kwh
        lowest_kw, highest_kw = (batteries.output_kw(kwh / self.hours) for kwh in (room_kwh, lacking_kwh))
        highest_kw = np.where(
            lacking_kwh > _SHORTFALL_SHARE * batteries.capacity_kwh,
            np.minimum(highest_kw, batteries.least_charge_kw),
            np.where(highest_kw >= batteries.least_discharge_kw, highest_kw, batteries.idle_kw),
        )
        lowest_kw = np.where(lowest_kw <= batteries.least_charge_kw, lowest_kw, batteries.idle_kw)
        return np.array([np.minimum(lowest_kw, highest_kw), highest_kw])

    def nearest_kw(self, batteries: Batteries, stored_kwh: Floats, step: int, wanted_kw: Floats) -> Floats:
        """The outputs that OpenDSS will give as asked, and that the energy allows."""
        # A charge leaves no room that is too small for the inverter to fill.
        least_kwh = batteries.gain_kw(batteries.least_charge_kw) * self.hours
        left_kwh = batteries.capacity_kwh - stored_kwh - batteries.gain_kw(wanted_kw) * self.hours
        awkward = (wanted_kw < batteries.idle_kw) & (left_kwh > 1e-3 * least_kwh) & (left_kwh < least_kwh)
        leaving_kw = batteries.output_kw(
            (batteries.capacity_kwh - stored_kwh - 1.001 * least_kwh) / self.hours
        )
        wanted_kw = np.where(awkward, np.minimum(leaving_kw, batteries.idle_kw), wanted_kw)

        options_kw = np.array([batteries.idle_kw, batteries.least_charge_kw, batteries.least_discharge_kw])
        nearest_kw = np.choose(np.abs(options_kw - wanted_kw).argmin(axis=0), options_kw)
        off = batteries.stays_off(wanted_kw)
        lowest_kw, highest_kw = self.range_kw(batteries, stored_kwh, step)
        return np.asarray(np.clip(np.where(off, nearest_kw, wanted_kw), lowest_kw, highest_kw))
