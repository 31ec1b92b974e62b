"""What the controller needs to know of a study's time span."""

from typing import Protocol

from ..grid.arrays import Floats, Ints


class Timeline(Protocol):
    days: Ints  # each step's calendar day, as an ascending number
    price_per_kwh: Floats | None  # each step's, if there is a tariff
    has_forecast: bool

    def apply(self, step: int, forecast: bool) -> None:
        """Put the circuit under a step's conditions, as they turn out or as forecast."""

    def extremes(self, steps: list[int]) -> list[int]:
        """The few of `steps` that press hardest on the limits."""
