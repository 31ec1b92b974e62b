"""Find the place of each measurement in a circuit, and read there what its meter would."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, some
from ...grid.arrays import Complexes, Floats
from ...scenario import Measurement
from ...validation import suggestion
from ..api.engine import Engine, EngineError

# What one of a measurement's units is in kW, kvar, amperes or pu.
UNIT_SIZE = {"kw": 1.0, "mw": 1e3, "kvar": 1.0, "mvar": 1e3, "amps": 1.0, "pu": 1.0, "v120": 1 / 120}
_SUPPLIES = ("vsource", "isource", "pvsystem", "generator", "storage")  # their output is positive
_PHASES = (1, 2, 3)


@dataclass(frozen=True)
class FlowMeter:
    """Power or current, summed over some conductors of an element's first terminal."""

    element: str
    quantity: str  # "kw", "kvar" or "amps"
    conductors: tuple[int, ...]  # from 0
    phase: int | None

    def read(self, dss: Engine) -> float:
        volts, amps = (each[list(self.conductors)] for each in terminal_phasors(dss, self.element))
        if self.quantity == "amps":
            return float(np.abs(amps).sum())
        kva = complex(volts @ amps.conj()) / 1e3
        return kva.real if self.quantity == "kw" else kva.imag


@dataclass(frozen=True)
class VoltMeter:
    """The mean magnitude across some pairs of a bus's conductors. Conductor 0 is ground."""

    bus: str
    pairs: tuple[tuple[int, int], ...]
    base_v: float

    def read(self, dss: Engine) -> float:
        dss.Circuit.SetActiveBus(self.bus)
        volts = dict(zip(dss.Bus.Nodes(), _phasors(dss.Bus.Voltages()), strict=True)) | {0: 0}
        return float(sum(abs(volts[a] - volts[b]) for a, b in self.pairs)) / len(self.pairs) / self.base_v


def polarity(element: str) -> int:
    """1 where a meter reads what flows into the terminal, and -1 where it reads what comes out."""
    return -1 if element.partition(".")[0] in _SUPPLIES else 1


def terminal_phasors(dss: Engine, element: str) -> tuple[Complexes, Complexes]:
    """Volts and amperes by conductor of the first terminal."""
    dss.Circuit.SetActiveElement(element)
    active = dss.CktElement
    width = active.NumConductors()
    return _phasors(active.Voltages())[:width], polarity(element) * _phasors(active.Currents())[:width]


def _phasors(parts: Floats) -> Complexes:
    return np.array(parts, dtype=float).view(np.complex128)


def find_meter(dss: Engine, measurement: Measurement) -> FlowMeter | VoltMeter:
    """The circuit's nodes must be numbered, as they are once it has been read."""
    if measurement.is_voltage:
        return _volt_meter(dss, measurement.at.lower(), measurement.phase)
    return find_flow_meter(dss, measurement)


def find_flow_meter(dss: Engine, measurement: Measurement) -> FlowMeter:
    element, phase = measurement.at.lower(), measurement.phase
    nodes = _first_terminal(dss, element)
    quantity = {"mw": "kw", "mvar": "kvar"}.get(measurement.unit, measurement.unit)
    if phase is not None and phase not in nodes:
        has = some(str(node) for node in sorted(nodes) if node in _PHASES)
        raise InputError(f"{element} is not on phase {phase}; it has {has or 'no node from 1 to 3'}")
    if phase is not None:
        conductors = [nodes.index(phase)]
    elif quantity == "amps":
        conductors = [k for k in range(dss.CktElement.NumPhases()) if k < 3 or nodes[k] in _PHASES]
    else:  # a neutral that is off ground carries some of the power
        conductors = [k for k, node in enumerate(nodes) if node]
    return FlowMeter(element, quantity, tuple(conductors), phase)


def _first_terminal(dss: Engine, element: str) -> list[int]:
    """Select the element, and give the node number of each conductor."""
    if not _selected(dss, element):
        kind, names = element.partition(".")[0], [name.lower() for name in dss.Circuit.AllElementNames()]
        kin = [name for name in names if name.startswith(f"{kind}.")]
        hint = suggestion(element, kin or names) or (f"; it has {some(kin)}" if kin else "")
        raise InputError(f'the feeder has no element "{element}"{hint}')
    if not dss.CktElement.Enabled():
        raise InputError(f"{element} is disabled; enable it, or remove the measurement")
    if dss.ActiveClass.ActiveClassParent() not in ("TPDClass", "TPCClass"):
        key = next((k for k in ("monitoredobj", "element", "transformer", "switchedobj") if _has(dss, k)), "")
        watched = dss.Properties.Value(key).lower() if key else ""
        watched = f"transformer.{watched}" if key == "transformer" else watched
        raise InputError(f"{element} carries no current; name {watched or 'a line or a transformer'} instead")
    return [int(node) for node in dss.CktElement.NodeOrder()[: dss.CktElement.NumConductors()]]


def _has(dss: Engine, key: str) -> bool:
    return key in (name.lower() for name in dss.CktElement.AllPropertyNames())


def _selected(dss: Engine, element: str) -> bool:
    try:
        return bool(dss.Circuit.SetActiveElement(element) >= 0 and dss.CktElement.Name().lower() == element)
    except EngineError:
        return False


def _volt_meter(dss: Engine, place: str, phase: int | None) -> VoltMeter:
    """`place` is "65.1", "701.1.2" between phases, "end.1.n4" to a neutral, a bus, or an element."""
    buses = [name.lower() for name in dss.Circuit.AllBusNames()]
    bus, _, nodes = place.partition(".")
    named = re.fullmatch(r"(?:(\d{1,4})(?:\.(n?)(\d{1,4}))?)?", nodes)
    if (bus not in buses or not named) and _selected(dss, place):
        connected = _first_terminal(dss, place)
        bus, named = dss.CktElement.BusNames()[0].partition(".")[0].lower(), None
    elif bus not in buses:
        raise InputError(
            f'the feeder has no bus "{bus}"{suggestion(bus, buses) or "; it has " + some(buses)}'
        )
    elif not named:
        raise InputError(f'"{place}" is not a node; write "{bus}.1", or "{bus}.1.2" between two phases')
    else:
        dss.Circuit.SetActiveBus(bus)
        connected = list(dss.Bus.Nodes())
    dss.Circuit.SetActiveBus(bus)
    if named and named[1]:
        pairs = [(int(named[1]), int(named[3] or 0))]
    else:
        pairs = [(node, 0) for node in ([phase] if phase else [n for n in connected if n in _PHASES] or [1])]
    if absent := [node for pair in pairs for node in pair if node and node not in connected]:
        has = some(f"{bus}.{node}" for node in connected if node)
        raise InputError(f"there is no node {bus}.{absent[0]}; choose from {has}")
    if dss.Bus.kVBase() <= 0:
        raise InputError(f"bus {bus} has no voltage base; add Set VoltageBases and CalcVoltageBases")
    between_phases = bool(pairs[0][1] and named and not named[2])
    return VoltMeter(bus, tuple(pairs), 1e3 * dss.Bus.kVBase() * (math.sqrt(3) if between_phases else 1))
