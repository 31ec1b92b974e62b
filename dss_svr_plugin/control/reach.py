"""Repair's trust region: how far one move may go, given how the last ones fared."""

from typing import NamedTuple

from ..grid.arrays import Floats

_FIRST_TAPS = 4  # positions; the model's error grows with the square of a move
WHOLE_DG = 2.0  # ratings, which is no limit at all
_LEAST_DG = 5e-5


class _Trial(NamedTuple):
    taps: int
    dg: float
    dg_reach: float

    @property
    def held_back(self) -> bool:
        return self.dg_reach < WHOLE_DG and self.dg > 0.9 * self.dg_reach


class Reach:
    """Trials come in chains: a move from the best point, then corrections from where each one lands."""

    def __init__(self) -> None:
        self.taps, self.dg = _FIRST_TAPS, WHOLE_DG
        self._first = self._last = _Trial(0, 0.0, self.dg)

    def note(self, tap_moves: Floats, dg_moves: Floats, from_best: bool) -> None:
        self._last = _Trial(int(tap_moves.max(initial=0)), float(dg_moves.max(initial=0)), self.dg)
        if from_best:
            self._first = self._last

    def succeed(self, as_predicted: bool) -> bool:
        """After a new best. Say whether asking the model again could give another point."""
        first = self._first
        self.dg = first.dg_reach * (2 if first.held_back else 1)
        if as_predicted:
            self.taps = max(self.taps, 2 * self._last.taps)
        return not as_predicted or self._last.taps > 0 or first.held_back

    def miss(self) -> None:
        """A miss is usually the model's error, which a shorter move from where it landed corrects."""
        if self._last.taps:
            self.taps = max(self._last.taps // 2, 1)
        elif self._last.held_back:
            self.dg /= 4

    def retreat(self, exhausted: bool) -> bool:
        """Give up a chain, so that its first move cannot recur. Say whether any shorter one is left."""
        first, last = self._first, self._last
        self.taps = (last.taps if exhausted else self.taps) // 2
        self.dg = first.dg_reach
        if first.taps:
            self.taps = min(self.taps, first.taps - 1)
            return True
        self.dg = min(first.dg, first.dg_reach) / 2
        return self.dg >= _LEAST_DG
