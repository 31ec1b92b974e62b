"""Name, once, the places that no schedule can hold within their limits."""

from collections.abc import Callable

import numpy as np

from ..errors import some
from ..grid.arrays import Array
from ..grid.limit_kinds import Kind
from ..grid.limits import LimitRows, breaks
from ..grid.state import OperatingPoint

_NODE = (
    "node {} within its limits and does no more harm",
    "{} ({:.4f} pu)",
    "Reinforce the feeder there, give the bus a [[limits.zones]] entry, or add it to limits.ignore",
)
# What was not held, how one place is named, and the remedy.
_WORDS = {
    Kind.OVERVOLTAGE: _NODE,
    Kind.UNDERVOLTAGE: _NODE,
    Kind.LOADING: (
        "the loading of {}",
        "{}",
        "Raise the rating, or add the element to limits.ignore_loading",
    ),
}


class UnheldLimits:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._named: Array = np.zeros(0, dtype=str)

    def note(self, step: int, rows: LimitRows, point: OperatingPoint) -> None:
        """Places that join one by one wait until they outnumber those named, so that a year warns seldom."""
        excess_pu, known = rows.excess_pu(point), set(self._named.tolist())
        broken = np.flatnonzero(breaks(excess_pu))
        by_place = {str(rows.places[k]): k for k in broken[np.argsort(-excess_pu[broken])].tolist()}
        fresh = {place: row for place, row in by_place.items() if place not in known}
        if not fresh or len(fresh) < len(known):
            return
        self._named, values = np.append(self._named, list(fresh)), rows.values(point)
        for words in dict.fromkeys(_WORDS.values()):
            what, place, remedy = words
            own = [place.format(at, values[k]) for at, k in fresh.items() if _WORDS[rows.kind_of(k)] is words]
            if own:
                self._warn(
                    f"At step {step}, no schedule was found that holds {what.format(some(own))}. "
                    f"Such steps are violations. {remedy}."
                )

    def checkpoint(self) -> dict[str, Array]:
        return {"named": self._named}

    def restore(self, saved: dict[str, Array]) -> None:
        self._named = saved["named"]
