"""A plan for the coming steps: a row for each."""

from typing import NamedTuple

import numpy as np

from ..grid.arrays import Array, Bools, Complexes, Floats, Ints


class Plan(NamedTuple):
    """The fields have the names under which checkpoints store them."""

    first: int  # the step of the first row
    taps: Ints  # the positions of all discrete controls
    kva: Complexes  # by dispatched unit; a DG unit that is not curtailed has its rating
    violating: Bools
    worst_pu: Floats  # by group of limits
    stored_kwh: Floats  # by battery, as the step begins

    @property
    def end(self) -> int:
        return self.first + len(self.taps)

    def row(self, step: int) -> int:
        """Past the end, the last one."""
        return min(step, self.end - 1) - self.first

    @staticmethod
    def restored(saved: dict[str, Array]) -> "Plan | None":
        """Earlier releases stored an empty plan for none, and fewer columns."""
        steps = len(saved["taps"])
        known: dict[str, Array] = {
            "worst_pu": np.zeros((steps, 1)),
            "stored_kwh": np.zeros((steps, 0)),
            **saved,
        }
        return Plan(int(known["first"]), *(known[name] for name in Plan._fields[1:])) if steps else None
