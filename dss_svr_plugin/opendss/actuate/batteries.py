"""Set the scheduled Storage elements' power, and read their energy."""

import numpy as np

from ...grid.arrays import Complexes, Floats
from ...grid.batteries import Batteries
from ..api.bulk import Batch
from ..api.engine import Engine

_IDLE_SHARE = 1e-6  # of its rating: an output this near to the idling losses is idling
_LEAST_KW = 1e-9  # at 0 kW OpenDSS would idle, and draw its losses from the feeder


class BatteryDispatch:
    """The elements must be in external mode."""

    def __init__(self, dss: Engine, batteries: Batteries) -> None:
        self._batteries, self._elements = batteries, Batch(dss, batteries.names)
        self._sent_kva: Complexes | None = None

    def send(self, output_kva: Complexes) -> None:
        """Each edit rebuilds the admittance matrix, so set-points that stand are not sent again."""
        if self._sent_kva is not None and np.array_equal(output_kva, self._sent_kva):
            return
        batteries, output_kw = self._batteries, output_kva.real
        idle = np.abs(output_kw - batteries.idle_kw) < _IDLE_SHARE * batteries.rating_kva
        self._elements.set("kW", np.where(idle, 0, np.where(output_kw == 0, _LEAST_KW, output_kw)))
        self._elements.set("kvar", output_kva.imag)
        self._sent_kva = output_kva.copy()

    def stored_kwh(self) -> Floats:
        return self._elements.get("kWhStored")

    def store(self, stored_kwh: Floats) -> None:
        """A unit that is full or empty then goes idle by itself."""
        self._elements.set("kWhStored", stored_kwh)
        self._sent_kva = None
