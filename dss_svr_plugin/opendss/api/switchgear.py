"""Read and set what the feeder's own controls move: taps, capacitor steps and contacts."""

from copy import copy

import numpy as np

from ...grid.arrays import Bools, Floats, Ints
from ...grid.feeder import Feeder
from .engine import Engine, names_of, read, write
from .windings import set_winding_tap, winding_tap

_SAME_TAP_PU = 1e-10
_NONE_OPEN = np.zeros(0, dtype=bool)


def winding_taps(dss: Engine, feeder: Feeder) -> Floats:
    return np.array(
        [winding_tap(dss, u.transformer, u.tapped_winding) for u in feeder.regulators], dtype=float
    )


def set_winding_taps(
    dss: Engine, feeder: Feeder, taps_pu: Floats, present_pu: Floats | None = None
) -> Floats:
    """Only those that differ, as each change rebuilds the admittance matrix. Return what they are then."""
    present_pu = winding_taps(dss, feeder) if present_pu is None else present_pu
    differing = np.abs(taps_pu - present_pu) > _SAME_TAP_PU
    if not differing.any():
        return present_pu
    for k in np.flatnonzero(differing):
        unit = feeder.regulators[k]
        set_winding_tap(dss, unit.transformer, unit.tapped_winding, float(taps_pu[k]))
    return winding_taps(dss, feeder)


def steps_closed(dss: Engine, feeder: Feeder) -> Ints:
    closed = []
    for name in feeder.capacitors:
        dss.Capacitors.Name(name)
        closed.append(0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States()))
    return np.array(closed, dtype=np.int64)


def set_steps_closed(dss: Engine, feeder: Feeder, wanted: Ints, among: Bools | bool = True) -> None:
    for k in np.flatnonzero((wanted != steps_closed(dss, feeder)) & among):
        close_steps(dss, feeder.capacitors[k], wanted[k])


def close_steps(dss: Engine, capacitor: str, count: float) -> None:
    """The first `count` steps, and no others."""
    dss.Capacitors.Name(capacitor)
    states = [int(step < count) for step in range(dss.Capacitors.NumSteps())]
    if states != list(dss.Capacitors.States()) or dss.CktElement.IsOpen(1, 0) == any(states):
        # A CapControl reads the terminal, not the steps, to learn whether its capacitor is on.
        (dss.CktElement.Close if any(states) else dss.CktElement.Open)(1, 0)
        write(dss, f"capacitor.{capacitor}", "states", states)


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
        if not self._contacts:
            return _NONE_OPEN
        states = []
        for name, end, phase in self._contacts:
            self._dss.Circuit.SetActiveElement(name)
            states.append(self._dss.CktElement.IsOpen(end, phase))
        return np.array(states, dtype=bool)

    def changed_from(self, were_open: Bools) -> list[str]:
        """The elements whose contacts have moved."""
        if not self._contacts:
            return []
        return list(
            dict.fromkeys(self._contacts[k][0].lower() for k in np.flatnonzero(self.are_open() != were_open))
        )

    def copy_to(self, other: Engine) -> None:
        """Put the same contacts of another engine as these are."""
        theirs = copy(self)
        theirs._dss = other
        theirs.set_open(self.are_open())

    def set_open(self, wanted: Bools) -> None:
        for k in np.flatnonzero(wanted != self.are_open()) if self._contacts else ():
            name, end, phase = self._contacts[k]
            self._dss.Circuit.SetActiveElement(name)
            (self._dss.CktElement.Open if wanted[k] else self._dss.CktElement.Close)(end, phase)
