"""What the controller needs to know of a study's time span."""

from typing import Protocol

from ..grid.arrays import Ints


class Timeline(Protocol):
    days: Ints  # each step's calendar day, as an ascending number
    has_forecast: bool

    def apply(self, step: int, forecast: bool) -> None:
        """Put the circuit under a step's conditions, as they turn out or as forecast."""

    def extremes(self, steps: list[int]) -> list[int]:
        """The few of `steps` that press hardest on the limits."""
