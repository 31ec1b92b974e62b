"""Read a live circuit into a `Feeder`."""

import math
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...grid.arrays import GROUND, Complexes, Floats, Ints
from ...grid.curves import IMPEDANCE, load_curves, zip_curve
from ...grid.feeder import Device, Element, Feeder
from ..api.engine import WHOLE_MATRIX, Engine, EngineError, names_of, read
from ..api.syntax import listed_names, numbers
from ..api.windings import winding_tap
from .capacitor_steps import step_siemens
from .diagnosis import why_silent
from .regulators import at_tap_of_one, read_regulators
from .storage import read_battery

MAX_NODES = 200_000
_FOREIGN_CLASSES = (
    "Isource",
    "VCCS",
    "UPFC",
    "IndMach012",
    "VSConverter",
    "GICLine",
    "GICsource",
    "GenDispatcher",
)
_OPEN_SIEMENS = 1e-9  # OpenDSS leaves 1e-12 on an open conductor
_OPEN_LINE_SIEMENS = 2e-6  # converters also write an open switch as a line of a megohm or more
_SOLID_GROUND_OHM = 1e-6  # what OpenDSS puts in place of a load's Rneut of 0


def read_feeder(dss: Engine, switchable: Collection[str] = ()) -> Feeder:
    """The `switchable` capacitors are read as devices, as those under a CapControl are."""
    if not dss.Basic.NumCircuits():
        raise InputError("the engine holds no circuit. Compile a feeder first.")
    try:
        dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    except EngineError as error:
        raise InputError(f"OpenDSS cannot build the circuit: {error.args[-1]} Correct the feeder.") from None
    if dss.Circuit.NumNodes() > MAX_NODES:
        raise InputError(f"the circuit has over {MAX_NODES:,} nodes. Study one feeder at a time.")
    dss("get cktmodel")
    if dss.Text.Result().lower() != "multiphase":
        raise InputError("the circuit is a positive-sequence model. Use the one from before MakePosSeq.")
    nodes = tuple(name.lower() for name in dss.Circuit.YNodeOrder())
    bus_kv = {}
    for k, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(k)
        bus_kv[bus.lower()] = dss.Bus.kVBase()
    base_kv = np.array([bus_kv[node.rpartition(".")[0]] for node in nodes])
    reader = _Reader(dss, np.append(np.where(base_kv > 0, base_kv, 1.0), 1.0))

    regulators, taps_on = read_regulators(dss), defaultdict(list)
    for unit in regulators:
        taps_on[unit.transformer].append((unit, winding_tap(dss, unit.transformer, unit.tapped_winding)))
    switched = reader.switched_capacitors(switchable)
    taken = {device.name for device in switched}
    elements = []
    more = dss.PDElements.First()
    while more:
        if dss.CktElement.Enabled() and (name := dss.CktElement.Name().lower()) not in taken:
            element = reader.active_element(name)
            for unit, tap_pu in taps_on.get(name, ()):
                element = at_tap_of_one(element, unit, tap_pu)
            elements.append(element)
        more = dss.PDElements.Next()
    # A UPFC's series reactance is what joins its far side to the source.
    elements += [reader.element(name) for kind in ("Fault", "UPFC") for name in names_of(dss, kind)]
    loads, neutrals = reader.loads()
    sources = names_of(dss, "Vsource")
    if not sources:
        raise InputError("the circuit has no enabled Vsource. Enable its source.")
    foreign = sources[1:] + [name for kind in _FOREIGN_CLASSES for name in names_of(dss, kind)]
    return Feeder(
        nodes=nodes,
        base_kv=base_kv,
        sources=tuple(reader.element(name) for name in sources),
        emfs_pu=reader.emfs_pu(sources),
        elements=tuple(elements + neutrals),
        devices=tuple(loads + reader.inverters_and_machines() + switched),
        regulators=regulators,
        capacitors=tuple(name.partition(".")[2] for name in names_of(dss, "Capacitor")),
        foreign=tuple(foreign),
    )


def inverter_controls(dss: Engine) -> dict[str, list[str]]:
    """Each enabled InvControl and ExpControl, with the units that it drives."""
    found = {}
    for kind in ("InvControl", "ExpControl"):
        controls = names_of(dss, kind)
        classes = ("PVSystem", "Storage") if kind == "InvControl" else ("PVSystem",)
        everything = [unit for name in classes for unit in names_of(dss, name)] if controls else []
        for control in controls:
            listed = listed_names(read(dss, control, "DERList"))
            found[control] = [n if "." in n else f"pvsystem.{n}" for n in listed] or everything
    return found


def capacitor_controls(dss: Engine) -> dict[str, str]:
    """Each enabled CapControl, with the capacitor that it switches."""
    found = {}
    for control in names_of(dss, "CapControl"):
        dss.CapControls.Name(control.partition(".")[2])
        found[control] = dss.CapControls.Capacitor().lower()
    return found


class _Reader:
    """Turns the engine's elements into per-unit ones."""

    def __init__(self, dss: Engine, base_kv: Floats) -> None:
        self.dss, self.base_kv = dss, base_kv

    def _nodes(self) -> Ints:
        active = self.dss.CktElement
        return np.array(active.NodeRef(), dtype=np.int64).reshape(active.NumTerminals(), -1) - 1

    def _number(self, name: str) -> float:
        return float(self.dss.Properties.Value(name))

    def _numbers(self, name: str) -> Floats:
        return numbers(self.dss.Properties.Value(name))

    def element(self, name: str) -> Element:
        self.dss.Circuit.SetActiveElement(name)
        return self.active_element(name)

    def active_element(self, name: str) -> Element:
        active, kind = self.dss.CktElement, name.partition(".")[0]
        nodes, phases = self._nodes(), active.NumPhases()
        siemens = np.array(active.YPrim(), dtype=float).view(complex).reshape(nodes.size, nodes.size).T
        if not np.isfinite(siemens).all():
            raise InputError(f"{name} has no finite impedance. Check its ratings, kV and length for a zero.")
        base_kv = self.base_kv[nodes.ravel()]
        rating_kva = active.NormalAmps() * base_kv[0] if kind in ("line", "transformer", "autotrans") else 0.0
        if kind == "transformer":
            joins = self._windings(name, nodes, phases)
        elif kind == "autotrans":
            joins = list(pairwise(nodes[:2].ravel().tolist()))
            conns = re.findall(r"\w+", self.dss.Properties.Value("conns").lower())
            for ends, conn in zip(nodes[2:].tolist(), conns[2:], strict=True):
                joins += pairwise(ends[: max(phases, 2) if conn == "delta" else None])
        elif len(nodes) == 2:
            pairs = zip(*nodes.tolist(), np.abs(siemens.diagonal(nodes.shape[1])).tolist(), strict=True)
            least = _OPEN_LINE_SIEMENS if kind == "line" else _OPEN_SIEMENS
            joins = [(a, b) for a, b, y in pairs if y > least and (kind != "capacitor" or b != GROUND)]
        else:
            joins = []
        admittance = siemens * (1e3 * base_kv[:, None] * base_kv)
        return Element(name, nodes, admittance, tuple(joins), phases, max(float(rating_kva), 0.0))

    def _windings(self, name: str, nodes: Ints, phases: int) -> list[tuple[int, int]]:
        transformers = self.dss.Transformers
        joins: list[tuple[int, int]] = []
        transformers.Name(name.partition(".")[2])
        for winding, ends in enumerate(nodes.tolist(), 1):
            transformers.Wdg(winding)
            if transformers.IsDelta():
                ends = ends[: phases if phases > 2 else None]
            elif transformers.Rneut() >= 0:
                ends.append(GROUND)
            joins += pairwise(ends)
        return joins

    def emfs_pu(self, sources: list[str]) -> tuple[Complexes, ...]:
        first_rad, *others_rad = (math.radians(float(read(self.dss, name, "angle"))) for name in sources)
        turns = [
            0 if why_silent(self.dss, name) else np.exp(1j * (angle_rad - first_rad))
            for name, angle_rad in zip(sources[1:], others_rad, strict=True)
        ]
        return tuple(self._emf_pu(name) * turn for name, turn in zip(sources, [1, *turns], strict=True))

    def _emf_pu(self, source: str) -> Complexes:
        self.dss.Circuit.SetActiveElement(source)
        nodes, phases = self._nodes()[0], self.dss.CktElement.NumPhases()
        kv = self._number("basekv") / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
        turn = {"p": -1, "n": 1, "z": 0}[self.dss.Properties.Value("sequence")[0].lower()]
        phasors = np.exp(2j * np.pi * turn * np.arange(phases) / phases)
        return np.asarray(kv / self.base_kv[nodes] * phasors, dtype=np.complex128)

    def _legs(self, kv: float, delta: bool) -> tuple[tuple[tuple[int, int], ...], float]:
        """The active element's legs and their rated voltage."""
        nodes, phases = self._nodes(), self.dss.CktElement.NumPhases()
        capacitor = self.dss.CktElement.Name().lower().startswith("capacitor.")
        if any(self.dss.CktElement.IsOpen(1, k + 1) for k in range(phases)) and not capacitor:
            name = self.dss.CktElement.Name()
            raise InputError(
                f"{name} has an open terminal, which OpenDSS misreports. Use enabled=no instead."
            )
        if kv <= 0:
            raise InputError(f"{self.dss.CktElement.Name()} has no rated voltage. Set its kV.")
        ends = nodes[0].tolist()
        if delta:
            legs = [(ends[k], ends[(k + 1) % len(ends)]) for k in range(phases)]
        else:
            returns = nodes[1].tolist() if len(nodes) == 2 else [ends[-1]] * phases
            legs, kv = list(zip(ends, returns, strict=False)), kv / math.sqrt(3 if phases > 1 else 1)
        legs = [(b, a) if a == GROUND else (a, b) for a, b in legs if a != b]
        return tuple(legs), float(kv / self.base_kv[max(ends)])

    def loads(self) -> tuple[list[Device], list[Element]]:
        """The loads, and the impedances that ground their neutrals."""
        api, devices, neutrals = self.dss.Loads, [], []
        as_admittance = self.dss.Solution.LoadModel() == 2
        for _ in api:
            name, model = f"load.{api.Name().lower()}", 2 if as_admittance else int(api.Model())
            cvr, zipv = (api.CVRwatts(), api.CVRvars()), list(api.ZipV()) if model == 8 else []
            if model == 8 and not any(zipv):
                raise InputError(f"{name} has model=8 and no ZIPV. Give its seven ZIPV numbers.")
            curves = load_curves(model, self._number("vlowpu"), api.Vminpu(), api.Vmaxpu(), cvr, zipv)
            legs, rated_pu = self._legs(api.kV(), api.IsDelta())
            devices.append(Device(name, legs, rated_pu, curves, math.hypot(api.kW(), api.kvar()), model))
            if api.Rneut() >= 0 and not api.IsDelta() and (neutral := int(self._nodes()[0, -1])) != GROUND:
                kva = (
                    1e3
                    * self.base_kv[neutral] ** 2
                    / (complex(api.Rneut(), api.Xneut()) or _SOLID_GROUND_OHM)
                )
                neutrals.append(Element(f"neutral.{name}", np.array([[neutral]]), np.array([[kva]])))
        return devices, neutrals

    def inverters_and_machines(self) -> list[Device]:
        dss, devices = self.dss, []
        driven = {unit: control for control, units in inverter_controls(dss).items() for unit in units}
        stores = dict.fromkeys(names_of(dss, "Storage"), "a StorageController")
        driven = (stores if names_of(dss, "StorageController") else {}) | driven
        for name in names_of(dss, "PVSystem") + names_of(dss, "Generator") + list(stores):
            dss.Circuit.SetActiveElement(name)
            model, kva = int(self._number("model")), self._number("kva")
            curve = zip_curve(0, 0, 1, 0, self._number("vminpu"), self._number("vmaxpu"))
            curve = IMPEDANCE if model == 2 else curve
            kvar_range = (-kva, kva)
            if not name.startswith("generator."):
                kvar_range = (-min(self._number("kvarmaxabs"), kva), min(self._number("kvarmax"), kva))
            elif model == 3:
                kvar_range = (self._number("minkvar"), self._number("maxkvar"))
                driven[name] = "its own voltage control"
            legs, rated_pu = self._legs(self._number("kv"), dss.Properties.Value("conn").lower() == "delta")
            control = driven.get(name, "")
            device = Device(name, legs, rated_pu, (curve, curve), kva, model, kva, kvar_range, control)
            if name in stores:
                device = replace(self._with_own_kw(device), battery=read_battery(dss, name))
            devices.append(device)
        return devices

    def _with_own_kw(self, store: Device) -> Device:
        dss, control = self.dss, store.controlled_by
        if not control.startswith("invcontrol.") or names_of(dss, "StorageController"):
            return store
        if (read(dss, control, "combimode") or read(dss, control, "mode")).lower() in (
            "voltwatt",
            "vv_vw",
            "gfm",
        ):
            return store
        from_headroom = read(dss, control, "refreactivepower").lower() == "varaval"
        kept = from_headroom or read(dss, store.name, "wattpriority") == "Yes"
        return replace(store, own_kw="kept" if kept else "yields")

    def switched_capacitors(self, switchable: Collection[str]) -> list[Device]:
        dss, devices = self.dss, {}
        controls = {name: control for control, name in capacitor_controls(dss).items()}
        for name, control in (dict.fromkeys(switchable, "") | controls).items():
            dss.Capacitors.Name(name)
            if self._is_plain_shunt():
                legs, rated_pu = self._legs(dss.Capacitors.kV(), dss.Capacitors.IsDelta())
                kvar_per_siemens = 1e3 * len(legs) * float(rated_pu * self.base_kv[legs[0][0]]) ** 2
                steps = tuple(kvar_per_siemens * b for b in step_siemens(dss, f"capacitor.{name}"))
                kvar, curves = sum(steps), (IMPEDANCE, IMPEDANCE)
                devices[name] = Device(
                    f"capacitor.{name}", legs, rated_pu, curves, kvar, 2, kvar, (0.0, kvar), control, steps
                )
        return list(devices.values())

    def _is_plain_shunt(self) -> bool:
        """Whether the active capacitor is on one bus, and its first terminal switches all of it."""
        active = self.dss.CktElement
        if not active.Enabled() or len({bus.partition(".")[0].lower() for bus in active.BusNames()}) > 1:
            return False
        poles = {active.IsOpen(1, k + 1) for k in range(active.NumPhases())}
        open_beyond = active.NumTerminals() > 1 and active.IsOpen(2, 0)
        return len(poles) == 1 and not open_beyond and bool(self._numbers("cuf").all())
