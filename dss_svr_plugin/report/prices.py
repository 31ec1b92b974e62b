"""What energy and wear cost, for a report that shows money."""

import math
from dataclasses import dataclass

from ..errors import InputError

MAX_PRICE = 1e9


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

    def costs(self, kwh: float, taps: float, capacitors: float) -> tuple[float, float, float]:
        """Of the energy, of the operations, and of both. NaN for what has no price."""
        energy, tap, switching = self._rates
        of_energy = math.nan if energy is None else energy * kwh
        unpriced = switching is None or (tap is None and taps)
        wear = math.nan if unpriced else (tap or 0) * taps + (switching or 0) * capacitors
        return of_energy, wear, of_energy + wear

    def label(self, words: str) -> str:
        return f"{words} ({self.currency})" if self.currency else words
