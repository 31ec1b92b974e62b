"""Every step's set-points, which a resume replays: controls hold state that no property shows."""

from functools import lru_cache
from typing import Self

import numpy as np

from ..grid.arrays import Array, Ints
from ..grid.scope import ControlScope
from ..grid.state import Setpoints
from ..opendss.stepping.held_circuit import saved_dispatch
from .checkpoint import Parts

_COLUMNS = {
    "rebuilt": np.bool_,
    "carried": np.bool_,
    "taps": np.int16,
    "steps_closed": np.int16,
    "dispatch_kva": np.complex128,
}


@lru_cache(maxsize=1)
def _unit_columns(scope: ControlScope) -> tuple[int, Ints]:
    """Switching can change which units are dispatched, so each DG unit has a column, then each battery."""
    feeder, units = scope.topology.feeder, scope.dispatchable
    stores = np.flatnonzero([device.battery is not None for device in feeder.devices])
    places = len(feeder.dg) + np.searchsorted(stores, units.device[units.is_battery])
    return len(feeder.dg) + len(stores), np.append(units.dg, places)


class Journal:
    """A row for each step. Rows never change once they are written, so a checkpoint can share them."""

    def __init__(self) -> None:
        self._columns: dict[str, Array] = {}
        self._steps = 0

    @classmethod
    def of(cls, parts: Parts, steps: int, scope: ControlScope) -> Self:
        """The first release kept no journal, so its last set-points stand for all its steps."""
        journal, circuit = cls(), parts["circuit"]
        if parts["journal"]:
            journal.restore(parts["journal"])
        elif dispatched := saved_dispatch(circuit, scope):
            taps = scope.topology.feeder.positions(circuit["winding_taps"])
            for _ in range(steps):
                journal.add(Setpoints(taps, dispatched[0], circuit["steps_closed"]), scope, rebuilt=False)
        return journal

    def add(self, setpoints: Setpoints, scope: ControlScope, rebuilt: bool, carried: bool = False) -> None:
        """Within the step, the circuit was read again if `rebuilt`, and kept its capacitors if `carried`."""
        width, places = _unit_columns(scope)
        # Earlier releases had no columns for batteries.
        if (known := self._columns.get("dispatch_kva")) is not None and known.shape[1] < width:
            self._columns["dispatch_kva"] = np.pad(known, ((0, 0), (0, width - known.shape[1])))
        dispatch_kva = np.zeros(width, dtype=np.complex128)
        dispatch_kva[places] = setpoints.dispatch_kva
        row = (np.array(rebuilt), np.array(carried), setpoints.taps, setpoints.steps_closed, dispatch_kva)
        for (name, kind), value in zip(_COLUMNS.items(), row, strict=True):
            column = self._columns.get(name, np.zeros((0, *value.shape), dtype=kind))
            if len(column) == self._steps:
                room = np.zeros((self._steps + 1, *value.shape), dtype=kind)
                column = self._columns[name] = np.concatenate([column, room])
            column[self._steps] = value
        self._steps += 1

    def rebuilt(self) -> list[bool]:
        return [bool(flag) for flag in self.checkpoint().get("rebuilt", ())]

    def carried(self, step: int) -> bool:
        return bool(self._columns["carried"][step])

    def setpoints(self, step: int, scope: ControlScope) -> Setpoints:
        taps, steps_closed = (self._columns[name][step].astype(np.int64) for name in ("taps", "steps_closed"))
        return Setpoints(taps, self._columns["dispatch_kva"][step, _unit_columns(scope)[1]], steps_closed)

    def checkpoint(self) -> dict[str, Array]:
        return {name: column[: self._steps] for name, column in self._columns.items()}

    def restore(self, saved: dict[str, Array]) -> None:
        self._columns, self._steps = dict(saved), len(saved["rebuilt"])
        self._columns.setdefault("carried", np.zeros(self._steps, dtype=bool))  # earlier releases had none
