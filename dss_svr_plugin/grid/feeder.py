"""A circuit as read from OpenDSS. Voltages are per unit of each node's base, powers are in kVA."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from .arrays import GROUND, Complexes, Floats, Ints, sum_by
from .batteries import Battery
from .curves import Curve, evaluate
from .regulator import Regulator, nonzero_taps

LAST_PHASE = 3  # conductors with higher numbers are neutrals, spare nodes or a second circuit
_NO_POWER = 1e-9  # of nominal: a curve's value below this tells nothing of the nominal power
_SAME_ADMITTANCE = 1e-7  # relative; OpenDSS's trace of shunt on a winding does not follow its tap


@dataclass(frozen=True, eq=False)
class Element:
    """A linear element: terminal currents are `admittance` times terminal voltages."""

    name: str
    nodes: Ints  # (terminals, conductors)
    admittance: Complexes  # a regulator's is that at a winding tap of 1
    joins: tuple[tuple[int, int], ...] = ()  # node pairs with metal between them
    phases: int = 0
    rating_kva: float = 0.0  # per phase at 1 pu; 0 where loading is not watched

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def is_open(self) -> bool:
        """A line or switch that joins nothing."""
        return not self.joins and self.kind == "line"

    def at_tap(self, winding: int, winding_tap: float) -> Complexes:
        scale = np.ones(self.nodes.shape)
        scale[winding] /= nonzero_taps(winding_tap)
        return np.asarray(self.admittance * np.outer(scale, scale), dtype=np.complex128)


@dataclass(frozen=True)
class Device:
    """A load, DG unit, storage unit or switched capacitor. Its legs share its nominal power equally."""

    name: str
    legs: tuple[tuple[int, int], ...]  # the two nodes of each
    rated_pu: float  # a leg's rated voltage
    curves: tuple[Curve, Curve]  # active, reactive
    size_kva: float = field(compare=False)  # loads change theirs at every step
    model: int = 1
    rating_kva: float = 0.0  # DG, storage and capacitors
    kvar_range: tuple[float, float] = (0.0, 0.0)  # injection
    controlled_by: str = ""  # whatever of the feeder's own makes its output depend on the taps
    steps_kvar: tuple[float, ...] = ()  # a capacitor's steps at its rated voltage, in the order of closing
    # Storage whose control sets only its kvar: whether its kW is "kept", or "yields" at its kVA rating.
    own_kw: Literal["", "kept", "yields"] = ""
    battery: Battery | None = None

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def is_dg(self) -> bool:
        return self.kind in ("pvsystem", "generator")


@dataclass(frozen=True, eq=False)
class Legs:
    """Every device's legs, as arrays."""

    device: Ints
    plus: Ints
    minus: Ints
    rated_pu: Floats
    curves: Floats  # (field, active or reactive, leg)

    def response(self, volts: Complexes) -> tuple[Complexes, Floats, Floats]:
        """Each leg's voltage, and the (2, legs) values and slopes per pu of its curves there."""
        across = volts[self.plus] - volts[self.minus]
        value, slope = evaluate(self.curves, np.abs(across) / self.rated_pu)
        return across, value, slope / self.rated_pu

    def nominal_kva(self, volts: Complexes, drawn_kva: Complexes) -> Complexes:
        """Each device's nominal power per leg, given what it draws in all at these voltages."""
        value = self.response(volts)[1]
        total = sum_by(self.device, value[0] + 1j * value[1], len(drawn_kva))
        active = drawn_kva.real / np.where(np.abs(total.real) > _NO_POWER, total.real, np.inf)
        reactive = drawn_kva.imag / np.where(np.abs(total.imag) > _NO_POWER, total.imag, np.inf)
        return np.asarray(active + 1j * reactive, dtype=np.complex128)


@dataclass(frozen=True, eq=False)
class Feeder:
    nodes: tuple[str, ...]  # "675.1"
    base_kv: Floats  # by node, line to ground; 0 where OpenDSS has none
    sources: tuple[Element, ...]  # the first is the circuit's own
    emfs_pu: tuple[Complexes, ...]  # by source: its phasors at a setting of 1 pu, from the first one's angle
    elements: tuple[Element, ...]
    devices: tuple[Device, ...]
    regulators: tuple[Regulator, ...]
    capacitors: tuple[str, ...]
    foreign: tuple[str, ...]  # injections that no model here describes

    @property
    def emf_pu(self) -> Complexes:
        """That of the circuit's own source."""
        return self.emfs_pu[0]

    @cached_property
    def base_v(self) -> Floats:
        """By node: what its volts are divided by. That is 1 kV where it has no base."""
        return 1e3 * np.where(self.base_kv > 0, self.base_kv, 1.0)

    @cached_property
    def bus_of(self) -> tuple[str, ...]:
        return tuple(node.rpartition(".")[0] for node in self.nodes)

    @cached_property
    def conductor_of(self) -> tuple[int, ...]:
        return tuple(int(node.rpartition(".")[2]) for node in self.nodes)

    def buses_of(self, element: Element) -> frozenset[str]:
        return frozenset([self.bus_of[node] for node in element.nodes.ravel().tolist() if node != GROUND])

    @cached_property
    def element_named(self) -> dict[str, Element]:
        return {element.name: element for element in self.elements}

    @cached_property
    def dg(self) -> Ints:
        """Where the PVSystems and Generators are among the devices."""
        return np.flatnonzero([device.is_dg for device in self.devices])

    @cached_property
    def loads(self) -> Ints:
        return np.flatnonzero([device.kind == "load" for device in self.devices])

    @cached_property
    def base_kva(self) -> float:
        """The power base: the largest of the nominal load, the DG and storage ratings, and the capacitors."""
        sizes = np.array([device.size_kva for device in self.devices])
        shunts = (e for e in self.elements if e.kind == "capacitor" and (e.nodes == GROUND).any())
        fixed_kva = sum(abs(np.trace(e.admittance)) / len(e.nodes) for e in shunts)
        loads_kva = float(sizes[self.loads].sum())
        return max(loads_kva, float(sizes.sum()) - loads_kva, float(fixed_kva), 1.0)

    @cached_property
    def legs(self) -> Legs:
        rows = [(k, *leg) for k, device in enumerate(self.devices) for leg in device.legs]
        device, plus, minus = np.array(rows, dtype=np.int64).reshape(-1, 3).T
        curves = np.array([d.curves for d in self.devices]).reshape(-1, 2, len(Curve._fields))
        rated_pu = np.array([d.rated_pu for d in self.devices])
        return Legs(device, plus, minus, rated_pu[device], np.ascontiguousarray(curves[device].T))

    def positions(self, winding_taps: Floats) -> Ints:
        pairs = zip(self.regulators, winding_taps.tolist(), strict=True)
        return np.array([unit.position(tap_pu) for unit, tap_pu in pairs], dtype=np.int64)

    def winding_taps(self, positions: Ints) -> Floats:
        pairs = zip(self.regulators, positions.tolist(), strict=True)
        return np.array([unit.winding_tap(tap) for unit, tap in pairs], dtype=float)

    def same_circuit(self, other: "Feeder") -> bool:
        """Whether only the state differs: load, sun, taps, the source's setting and switched capacitors."""
        mine, theirs = self.sources + self.elements, other.sources + other.elements
        return (
            (self.nodes, self.devices, self.regulators) == (other.nodes, other.devices, other.regulators)
            and (self.capacitors, self.foreign) == (other.capacitors, other.foreign)
            and np.array_equal(self.base_kv, other.base_kv)
            and len(mine) == len(theirs)
            and all(map(_same_element, mine, theirs))
            and all(map(np.allclose, self.emfs_pu, other.emfs_pu))
        )


def _same_element(a: Element, b: Element) -> bool:
    return (
        (a.name, a.rating_kva, a.joins) == (b.name, b.rating_kva, b.joins)
        and np.array_equal(a.nodes, b.nodes)
        and bool(np.abs(a.admittance - b.admittance).max() <= _SAME_ADMITTANCE * np.abs(a.admittance).max())
    )
