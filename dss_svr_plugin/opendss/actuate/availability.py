"""What each DG unit could produce."""

import numpy as np

from ...grid.arrays import Bools, Floats
from ...grid.scope import ControlScope
from ..api.bulk import Batch
from ..api.engine import Engine, read
from .handover import Handover

_PANEL_KW, _EFFICIENCY = 2, 4  # among a PVSystem's state variables


class Availability:
    """An inverter starts above %CutIn and stops below %CutOut.

    OpenDSS would let a trial or a forecast flip that state, so it is pinned here from step to step.
    """

    def __init__(self, dss: Engine, scope: ControlScope, handover: Handover) -> None:
        self._dss, self._handover, topology = dss, handover, scope.topology
        self._units = [topology.feeder.devices[k] for k in topology.feeder.dg]
        self.energised = np.array([topology.energised(k) for k in topology.feeder.dg], dtype=bool)
        self._solar = np.flatnonzero([unit.kind == "pvsystem" for unit in self._units])
        self._panels = Batch(dss, [self._units[k].name for k in self._solar])
        self._generators = [
            (k, unit.name.partition(".")[2]) for k, unit in enumerate(self._units) if unit.kind == "generator"
        ]
        self._most_kw = np.full(len(self._units), np.inf)
        self._most_kw[scope.dispatchable.dg] = scope.dispatchable.rating_kva[~scope.dispatchable.is_battery]
        self._thresholds_pct, running = np.zeros((len(self._units), 2)), np.zeros(len(self._units))
        for k, unit in enumerate(self._units):
            if unit.kind == "pvsystem":
                keys = ("pmpp", "%pmpp", "%cutin", "%cutout")
                pmpp, share, *self._thresholds_pct[k] = (float(read(dss, unit.name, key)) for key in keys)
                self._most_kw[k] = min(pmpp * share / 100, unit.rating_kva)
                dss.PVsystems.Name(unit.name.partition(".")[2])
                running[k] = dss.PVsystems.kW()
        self._hysteresis = self._thresholds_pct[:, 0] != self._thresholds_pct[:, 1]
        self._any_hysteresis = bool(self._hysteresis.any())
        self.running: Bools = running > 0
        self._pin(self._hysteresis)

    def pin_inverters(self, running: Bools) -> None:
        """Give each inverter the one threshold that its state after the last step leaves it."""
        was_running, self.running = self.running, running
        if self._any_hysteresis and (changed := self._hysteresis & (running != was_running)).any():
            self._pin(changed)

    def _pin(self, which: Bools) -> None:
        threshold_pct = np.where(self.running, self._thresholds_pct[:, 1], self._thresholds_pct[:, 0])
        for k in np.flatnonzero(which):
            for key in ("%cutin", "%cutout"):
                self._handover.override(self._units[k].name, key, threshold_pct[k])
        self._thresholds_kw = (threshold_pct * [unit.rating_kva for unit in self._units] / 100)[self._solar]

    def read_kw(self) -> Floats:
        """After a solve in which the Generators were free."""
        found, panel_kw = np.zeros(len(self._units)), self._panels.variable(_PANEL_KW)
        running = panel_kw >= self._thresholds_kw
        found[self._solar] = running * panel_kw * self._panels.variable(_EFFICIENCY)
        for k, name in self._generators:
            self._dss.Generators.Name(name)
            found[k] = self._dss.Generators.kW()
        return np.asarray(
            np.minimum(np.maximum(found, 0.0), self._most_kw) * self.energised, dtype=np.float64
        )
