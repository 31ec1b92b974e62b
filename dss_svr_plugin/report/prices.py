"""What energy and wear cost, for a report that shows money."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import InputError

MAX_PRICE = 1e9


class Costs(NamedTuple):
    """NaN for what has no price."""

    energy: float = math.nan
    operations: float = math.nan
    battery_wear: float = math.nan
    total: float = math.nan


@dataclass(frozen=True)
class Prices:
    """In one currency; None where no price was given."""

    energy_per_kwh: float | None = None
    tap_operation: float | None = None
    capacitor_operation: float | None = None  # a tap operation's if None
    currency: str = ""

    def __post_init__(self) -> None:
        flags = ("--energy-price", "--operation-price", "--capacitor-price")
        for flag, price in zip(flags, self._rates, strict=True):
            if price is not None and not 0 <= price <= MAX_PRICE:
                raise InputError(f"{flag} must be from 0 to {MAX_PRICE:,.0f}, not {price:g}")

    @property
    def _rates(self) -> tuple[float | None, ...]:
        switching = self.tap_operation if self.capacitor_operation is None else self.capacitor_operation
        return self.energy_per_kwh, self.tap_operation, switching

    def costs(
        self, kwh: float, taps: float, capacitors: float, at_tariff: Mapping[str, float] | None = None
    ) -> Costs:
        """`at_tariff` has the totals of `step_costs`, if there is a tariff. Prices given here come first."""
        energy, tap, switching = self._rates
        unpriced = switching is None or (tap is None and taps)
        wear = math.nan if unpriced else (tap or 0) * taps + (switching or 0) * capacitors
        if energy is not None or at_tariff is None:
            of_energy = math.nan if energy is None else energy * kwh
            return Costs(of_energy, wear, total=of_energy + wear)
        wear = at_tariff["taps"] if tap is None else tap * taps
        wear += at_tariff["capacitors"] if switching is None else switching * capacitors
        of_energy, cycling = at_tariff["energy"], at_tariff["batteries"]
        return Costs(of_energy, wear, cycling or math.nan, of_energy + wear + cycling)

    def label(self, words: str) -> str:
        return f"{words} ({self.currency})" if self.currency else words
