"""What a schedule minimises, and how the operations that it pays for are counted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .arrays import Array, Floats, Ints
from .feeder import Device

_LEAST_PRICE = 5e-3  # of the mean


class Totals(Protocol):
    """The sums of one power flow."""

    @property
    def import_kw(self) -> float: ...
    @property
    def dg_kw(self) -> float: ...
    @property
    def losses_kw(self) -> float: ...


@dataclass(frozen=True)
class Objective:
    """Each objective is the import, less what some of the devices draw. A DG unit draws less than nothing."""

    counts_demand: bool  # that of loads and storage
    counts_dg: bool

    def kw(self, flow: Totals) -> float:
        if not self.counts_demand:
            return flow.losses_kw
        return flow.import_kw + (0.0 if self.counts_dg else flow.dg_kw)

    def priced_kw(self, flow: Totals, price: float) -> float:
        """At a price relative to the mean. A negative one is not earned by heating the wires."""
        return price * self.kw(flow) + (abs(price) - price) * flow.losses_kw

    def counted(self, devices: Sequence[Device]) -> Floats:
        """By device: 1 where the objective includes what it draws, and 0 where it does not."""
        return np.array([self.counts_dg if d.is_dg else self.counts_demand for d in devices], dtype=float)


OBJECTIVES = {
    "import": Objective(counts_demand=True, counts_dg=True),
    "cost": Objective(counts_demand=True, counts_dg=True),
    "losses": Objective(counts_demand=False, counts_dg=False),
    "generation": Objective(counts_demand=True, counts_dg=False),
}


def relative_prices(price_per_kwh: Floats) -> Floats:
    """Over the mean of their sizes, at which wear in kWh counts. Free energy is still not wasted."""
    relative = price_per_kwh / (np.abs(price_per_kwh).mean() or 1.0)
    return np.where(np.abs(relative) < _LEAST_PRICE, np.where(relative < 0, -1, 1) * _LEAST_PRICE, relative)


def operations(positions: Array) -> Ints:
    """By step and device, from their positions. A device's first position places it, and is no operation.

    NaN stands for a step at which the device is out of the circuit, where it keeps its position.
    """
    known = np.where(np.isnan(positions), 0, np.arange(len(positions))[:, None])
    held = np.take_along_axis(positions, np.maximum.accumulate(known), axis=0)
    return np.asarray(np.nan_to_num(np.abs(np.diff(held, axis=0, prepend=held[:1]))), dtype=np.int64)
