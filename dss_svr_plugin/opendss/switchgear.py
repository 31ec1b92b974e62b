"""Read and set what the feeder's own controls move: taps, capacitor steps and contacts."""

import numpy as np

from ..grid.arrays import Bools, Floats, Ints
from ..grid.feeder import Feeder
from .engine import Engine, names_of, read, write


def winding_taps(dss: Engine, feeder: Feeder) -> Floats:
    found = []
    for unit in feeder.regulators:
        dss.Transformers.Name(unit.transformer.partition(".")[2])
        dss.Transformers.Wdg(unit.tapped_winding + 1)
        found.append(dss.Transformers.Tap())
    return np.array(found, dtype=float)


def set_winding_taps(dss: Engine, feeder: Feeder, taps_pu: Floats) -> None:
    """Only those that differ, as each change rebuilds the admittance matrix."""
    for k in np.flatnonzero(np.abs(taps_pu - winding_taps(dss, feeder)) > 1e-10):
        unit = feeder.regulators[k]
        dss.Transformers.Name(unit.transformer.partition(".")[2])
        dss.Transformers.Wdg(unit.tapped_winding + 1)
        dss.Transformers.Tap(float(taps_pu[k]))


def steps_closed(dss: Engine, feeder: Feeder) -> Ints:
    closed = []
    for name in feeder.capacitors:
        dss.Capacitors.Name(name)
        closed.append(0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States()))
    return np.array(closed, dtype=np.int64)


def set_steps_closed(dss: Engine, feeder: Feeder, wanted: Ints) -> None:
    for k in np.flatnonzero(wanted != steps_closed(dss, feeder)):
        dss.Capacitors.Name(feeder.capacitors[k])
        # A CapControl reads the terminal, not the steps, to learn whether its capacitor is on.
        (dss.CktElement.Close if wanted[k] else dss.CktElement.Open)(1, 0)
        states = [int(step < wanted[k]) for step in range(dss.Capacitors.NumSteps())]
        write(dss, f"capacitor.{feeder.capacitors[k]}", "states", states)


class Contacts:
    """The conductors that a switch control, fuse, recloser or relay can open."""

    def __init__(self, dss: Engine) -> None:
        self._dss = dss
        switched = [
            read(dss, control, "switchedobj") or read(dss, control, "monitoredobj")
            for kind in ("SwtControl", "Fuse", "Recloser", "Relay")
            for control in names_of(dss, kind)
        ]
        self._contacts = [
            (name, end + 1, phase + 1)
            for name in switched
            if dss.Circuit.SetActiveElement(name) >= 0
            for end in range(dss.CktElement.NumTerminals())
            for phase in range(dss.CktElement.NumPhases())
        ]

    def are_open(self) -> Bools:
        states = []
        for name, end, phase in self._contacts:
            self._dss.Circuit.SetActiveElement(name)
            states.append(self._dss.CktElement.IsOpen(end, phase))
        return np.array(states, dtype=bool)

    def changed_from(self, were_open: Bools) -> list[str]:
        """The elements whose contacts have moved."""
        return list(
            dict.fromkeys(self._contacts[k][0].lower() for k in np.flatnonzero(self.are_open() != were_open))
        )

    def set_open(self, wanted: Bools) -> None:
        for k in np.flatnonzero(wanted != self.are_open()) if self._contacts else ():
            name, end, phase = self._contacts[k]
            self._dss.Circuit.SetActiveElement(name)
            (self._dss.CktElement.Open if wanted[k] else self._dss.CktElement.Close)(end, phase)
