"""The state that Storage units show: their energy, and what they are doing."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Array, Floats
from .bulk import Batch
from .engine import Engine, names_of, read, write

_NUMBERS = ("kWhStored", "%Discharge", "%Charge")


class StorageState(NamedTuple):
    numbers: tuple[Floats, ...]
    activities: tuple[str, ...]  # idling, charging or discharging


class Stores:
    def __init__(self, dss: Engine, among: Collection[str] | None = None) -> None:
        self._dss, self._names = (
            dss,
            [name for name in names_of(dss, "Storage") if among is None or name in among],
        )
        self._batch = Batch(dss, self._names)

    def state(self) -> StorageState:
        return StorageState(tuple(self._batch.get(key) for key in _NUMBERS), self._activities())

    def set_state(self, state: StorageState) -> None:
        for key, values in zip(_NUMBERS, state.numbers, strict=True):
            self._batch.set(key, values)
        for name, activity in zip(self._names, state.activities, strict=True):
            write(self._dss, name, "state", activity)

    def checkpoint(self) -> dict[str, Array]:
        if not self._names:
            return {}
        return {"stored_kwh": self._batch.get("kWhStored"), "storage_state": np.array(self._activities())}

    def restore(self, saved: dict[str, Array]) -> None:
        """An edit would have a unit reconsider what it does, so those that agree are left alone."""
        now = self.checkpoint()
        for k, name in enumerate(self._names):
            kwh, activity = saved["stored_kwh"][k], saved["storage_state"][k]
            if (
                not math.isclose(kwh, now["stored_kwh"][k], rel_tol=1e-9)
                or activity != now["storage_state"][k]
            ):
                write(self._dss, name, "kwhstored", kwh)
                write(self._dss, name, "state", activity)

    def _activities(self) -> tuple[str, ...]:
        return tuple(read(self._dss, name, "state") for name in self._names)
