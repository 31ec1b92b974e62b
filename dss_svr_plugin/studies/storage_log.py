"""Adds every Storage element to a step's record, whoever decides what it does."""

from dataclasses import replace

import numpy as np

from ..grid.feeder import Feeder
from ..opendss.api.bulk import Batch
from ..opendss.api.engine import Engine
from ..opendss.stepping.live_circuit import LiveCircuit
from ..record import Names, StepRecord


class StorageLog:
    """A disabled element is logged too, with no power."""

    def __init__(self, dss: Engine) -> None:
        names = dss.Storages.AllNames() if dss.Storages.Count() else []
        self._elements = tuple(f"storage.{name.lower()}" for name in names)
        self._batch = Batch(dss, self._elements)
        self._known: tuple[Names, Feeder, Names] | None = None

    def added_to(self, record: StepRecord, circuit: LiveCircuit) -> StepRecord:
        """Once the interval has ended. The power is the step's flow's, as a full unit has gone idle since."""
        if not self._elements:
            return record
        assert circuit.latest is not None
        if not self._known or self._known[0] is not record.names or self._known[1] is not circuit.feeder:
            self._known = record.names, circuit.feeder, replace(record.names, storage=self._elements)
            device_of = {device.name: k for k, device in enumerate(circuit.feeder.devices)}
            self._devices = np.array([device_of.get(name, -1) for name in self._elements])
        output_kva = 0 - np.append(circuit.latest.drawn_kva, 0)[self._devices]
        return replace(
            record,
            names=self._known[2],
            storage_p_kw=output_kva.real,
            storage_q_kvar=output_kva.imag,
            stored_kwh=self._batch.get("kWhStored"),
        )
