"""The RegControls and CapControls that act in a study: how each is set, and what it senses."""

import json
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...grid.regulator import Regulator
from ...grid.scope import ControlScope
from ..api.engine import Engine, read
from .feeder import capacitor_controls

# What a RegControl senses: volts on the PT's secondary; the current into the sensed winding, in phase with
# that voltage and ahead of it, per unit of the CT's rating; the forward power; and its own terminal's volts.
VOLTS, AMPS_IN_PHASE, AMPS_AHEAD, FORWARD_KW, LOCAL_VOLTS = range(REGULATOR_READINGS := 5)
# What a CapControl senses besides VOLTS: what its type compares with the thresholds, and the power.
SIGNAL, MONITORED_KW = range(1, CAPACITOR_READINGS := 3)

CAPACITOR_TYPES = ("voltage", "kvar", "current", "powerfactor", "time")  # those that have thresholds
_REGULATOR_KEYS = (
    *("vreg", "band", "r", "x", "ldc_z", "revvreg", "revband", "revr", "revx", "rev_z"),
    *("ptratio", "remoteptratio", "ctprim", "vlimit", "delay", "tapdelay", "revdelay", "revthreshold"),
    "maxtapchange",
)
_CAPACITOR_KEYS = (
    *("onsetting", "offsetting", "ptratio", "ctratio", "delay", "delayoff", "deadtime"),
    *("vmin", "vmax", "pctminkvar"),
)
_USUAL_POWER_FACTORS = {"onsetting": 0.95, "offsetting": -0.95}


@dataclass(frozen=True, eq=False)
class RegulatorControl:
    name: str  # as "regcontrol.creg1a"
    index: int  # among the feeder's regulators
    unit: Regulator
    values: dict[str, float]  # by property
    nominal_v: float  # what it senses at 1 pu
    tap_v: float  # what it expects of one tap
    phase: str  # "1", "max" or "min"
    remote: bool  # it senses another bus, with no compensation
    delta: bool
    reverse: Literal["", "reverse", "cogen"]
    neutral_in_reverse: bool
    inverse_time: bool  # the further out of its band, the shorter its delay


@dataclass(frozen=True, eq=False)
class CapacitorControl:
    name: str
    index: int  # of its capacitor, among the feeder's
    kind: str  # one of CAPACITOR_TYPES
    values: dict[str, float]
    nominal_v: float
    steps: int
    kvar: float
    phases: int  # of its capacitor
    element: str
    terminal: int  # from 0
    pt_phase: str  # "1", "avg", "max" or "min"
    ct_phase: str
    delta: bool
    override: bool  # `vmin` and `vmax` come before its thresholds
    override_bus: str


@dataclass(frozen=True, eq=False)
class Controllers:
    regulators: tuple[RegulatorControl, ...]
    capacitors: tuple[CapacitorControl, ...]
    others: tuple[str, ...]  # CapControls that act, and have no thresholds of their own

    def __len__(self) -> int:
        return len(self.regulators) + len(self.capacitors)

    def sense(self, dss: Engine) -> list[float]:
        """Each regulator's readings and then each capacitor's, in the solved circuit."""
        readings: list[float] = []
        for regulator in self.regulators:
            readings += _sense_regulator(dss, regulator)
        for capacitor in self.capacitors:
            readings += _sense_capacitor(dss, capacitor)
        return readings


def read_controllers(dss: Engine, scope: ControlScope) -> Controllers:
    """Leaves out those that are locked, frozen, bypassed or de-energised."""
    topology, feeder = scope.topology, scope.topology.feeder
    regulators = tuple(
        _regulator(dss, k, unit)
        for k, unit in enumerate(feeder.regulators)
        if scope.own_control[k] and not unit.frozen and k not in topology.idle
    )
    capacitors, others, controls = [], [], capacitor_controls(dss)
    banks = list(controls.values())
    for name, bank in controls.items():
        if bank not in feeder.capacitors or scope.held_capacitors[feeder.capacitors.index(bank)]:
            continue
        if read(dss, name, "type").lower() in CAPACITOR_TYPES and banks.count(bank) == 1:
            capacitors.append(_capacitor(dss, name, bank, feeder.capacitors.index(bank)))
        else:
            others.append(name)
    return Controllers(regulators, tuple(capacitors), tuple(others))


def _regulator(dss: Engine, index: int, unit: Regulator) -> RegulatorControl:
    name = f"regcontrol.{unit.name}"
    values = {key: float(read(dss, name, key)) for key in _REGULATOR_KEYS}
    reversible, cogen, neutral = (
        read(dss, name, key) == "Yes" for key in ("reversible", "cogen", "revneutral")
    )
    bus, phase = read(dss, name, "bus"), read(dss, name, "ptphase").lower()
    kv, conn = (
        read(dss, unit.transformer, key).strip("[] ").replace(",", " ").split()[unit.sensed_winding]
        for key in ("kvs", "conns")
    )
    delta = conn.lower() == "delta"
    winding_v = 1e3 * float(kv) / (1 if delta or unit.phases == 1 else math.sqrt(3))
    sensed_v = _base_v(dss, bus, delta) / values["remoteptratio"] if bus else 0.0
    if not bus:
        dss.Circuit.SetActiveElement(unit.transformer)
        at = dss.CktElement.BusNames()[unit.sensed_winding]
        # The winding's rating says whether it lies between phases; the bus's base says what 1 pu is.
        to_ground_v = _base_v(dss, at, False)
        sensed_v = to_ground_v * (math.sqrt(3) if winding_v > 1.4 * to_ground_v else 1) / values["ptratio"]
    return RegulatorControl(
        name=name,
        index=index,
        unit=unit,
        values=values,
        nominal_v=sensed_v,
        tap_v=unit.step_pu * winding_v / values["ptratio"],
        phase=phase,
        remote=bool(bus),
        delta=delta,
        reverse="" if bus else "cogen" if cogen else "reverse" if reversible else "",
        neutral_in_reverse=neutral,
        inverse_time=read(dss, name, "inversetime") == "Yes",
    )


def _capacitor(dss: Engine, name: str, bank: str, index: int) -> CapacitorControl:
    values = {key: float(read(dss, name, key)) for key in _CAPACITOR_KEYS}
    text = {key: read(dss, name, key).lower() for key in ("type", "element", "ptphase", "ctphase", "vbus")}
    terminal, override = int(read(dss, name, "terminal")) - 1, read(dss, name, "voltoverride") == "Yes"
    if text["type"] == "powerfactor":
        values |= _power_factors_in_force(dss, name, values)
    dss.Capacitors.Name(bank)
    phases = dss.CktElement.NumPhases()
    steps, kvar, delta = dss.Capacitors.NumSteps(), dss.Capacitors.kvar(), bool(dss.Capacitors.IsDelta())
    element = text["element"] or f"capacitor.{bank}"
    dss.Circuit.SetActiveElement(element)
    between_phases = delta and text["ptphase"].isdigit()
    return CapacitorControl(
        name=name,
        index=index,
        kind=text["type"],
        values=values,
        nominal_v=_base_v(dss, dss.CktElement.BusNames()[terminal], between_phases) / values["ptratio"],
        steps=steps,
        kvar=kvar,
        phases=phases,
        element=element,
        terminal=terminal,
        pt_phase=text["ptphase"],
        ct_phase=text["ctphase"],
        delta=between_phases,
        override=override and text["type"] != "voltage",
        override_bus=text["vbus"] if override and text["type"] != "voltage" else "",
    )


def _power_factors_in_force(dss: Engine, name: str, values: dict[str, float]) -> dict[str, float]:
    """Choosing this type resets the thresholds, while their properties go on showing what they did."""
    dss.Circuit.SetActiveElement(name)
    typed = [key.lower() for key in json.loads(dss.Element.ToJSON())]  # in the order that they were set
    since = typed[typed.index("type") :] if "type" in typed else typed
    return {
        key: values[key] if key in since and abs(values[key]) <= 1 else usual
        for key, usual in _USUAL_POWER_FACTORS.items()
    }


def _base_v(dss: Engine, bus: str, between_phases: bool) -> float:
    dss.Circuit.SetActiveBus(bus.partition(".")[0])
    return float(1e3 * dss.Bus.kVBase() * (math.sqrt(3) if between_phases else 1))


def _sense_regulator(dss: Engine, controller: RegulatorControl) -> list[float]:
    unit, values, element = controller.unit, controller.values, dss.CktElement
    kind, _, name = unit.transformer.partition(".")
    if kind == "transformer":
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(unit.sensed_winding + 1)
        volts = _phasors(dss.Transformers.WdgVoltages())[: unit.phases]
    else:  # an AutoTrans, which has no interface of its own
        dss.Circuit.SetActiveElement(unit.transformer)
        volts = _phasors(element.Voltages())[element.NumConductors() * unit.sensed_winding :][: unit.phases]
    amps = _phasors(element.Currents())
    forward_kw = -element.TotalPowers()[2 * unit.sensed_winding] if controller.reverse else 0.0
    phase = _chosen(volts, controller.phase)
    local_v = abs(volts[phase]) / values["ptratio"]
    if controller.remote:
        dss.Circuit.SetActiveElement(controller.name)
        far = _phasors(element.Voltages())
        far = _between_phases(far) if controller.delta and len(far) > 1 else far
        return [abs(far[_chosen(far, controller.phase)]) / values["remoteptratio"], 0.0, 0.0, 0.0, local_v]
    current = amps[element.NumConductors() * unit.sensed_winding + phase] / values["ctprim"]
    current *= volts[phase].conjugate() / (abs(volts[phase]) or 1)
    return [local_v, current.real, current.imag, forward_kw, local_v]


def _sense_capacitor(dss: Engine, controller: CapacitorControl) -> list[float]:
    element = dss.CktElement
    dss.Circuit.SetActiveElement(controller.element)
    first = element.NumConductors() * controller.terminal
    phases = slice(first, first + element.NumPhases())
    volts = _phasors(element.Voltages())[phases]
    kva = _phasors(element.TotalPowers())[controller.terminal]
    if controller.kind == "current":
        # OpenDSS reads a single phase at the first terminal, whichever is monitored.
        amps = _phasors(element.Currents())
        amps = amps if controller.ct_phase.isdigit() else amps[first : first + controller.phases]
        signal = _magnitude(amps, controller.ct_phase) / controller.values["ctratio"]
    elif controller.kind == "time":
        signal = round(dss.Solution.DblHour(), 9) % 24 or 24.0  # midnight ends the day
    else:
        signal = kva.imag
    if controller.override_bus:
        dss.Circuit.SetActiveBus(controller.override_bus)
        volts = _phasors(dss.Bus.Voltages())
    sensed_v = (
        _magnitude(_between_phases(volts) if controller.delta else volts, controller.pt_phase)
        / controller.values["ptratio"]
    )
    return [sensed_v, sensed_v if controller.kind == "voltage" else signal, kva.real]


def _phasors(parts: list[float]) -> list[complex]:
    return list(map(complex, parts[::2], parts[1::2]))


def _between_phases(volts: list[complex]) -> list[complex]:
    return [a - b for a, b in zip(volts, volts[1:] + volts[:1], strict=True)]


def _chosen(phasors: list[complex], phase: str) -> int:
    if phase.isdigit():
        return min(int(phase), len(phasors)) - 1
    return int((np.argmax if phase == "max" else np.argmin)(np.abs(phasors)))


def _magnitude(phasors: list[complex], phase: str) -> float:
    return float(np.abs(phasors).mean()) if phase == "avg" else abs(phasors[_chosen(phasors, phase)])
