"""Recognise regulator banks from their conductors."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from .arrays import GROUND, Bools, components
from .feeder import Element, Feeder

_JUMPER_OHM = 0.01


@dataclass(frozen=True)
class Winding:
    """One phase of a unit on the bank's gain side: the voltage from `line` to `common` is scaled."""

    regulator: int
    line: int
    common: int
    sensed: bool
    tapped: bool


@dataclass(frozen=True)
class Bank:
    """Units and jumpers between two buses: a linear part at neutral tap, and an ideal gain at `gain_bus`."""

    kind: str  # "wye", "open delta", "closed delta", "line to line" or "tap-changing transformer"
    regulators: tuple[int, ...]
    buses: tuple[str, ...]
    elements: tuple[str, ...]
    gain_bus: str = ""
    windings: tuple[Winding, ...] = ()
    spare_nodes: frozenset[int] = frozenset()
    problem: str = ""  # why the wiring is not understood


def bypassed(feeder: Feeder) -> set[int]:
    """The regulators whose two sides a closed switch or jumper joins."""
    pairs = [
        (a, b)
        for element in feeder.elements
        if element.kind in ("line", "reactor") and _ohms(feeder, element) < _JUMPER_OHM
        for a, b in element.joins
    ]
    part = components(len(feeder.nodes) + 1, np.array(pairs))
    found = set()
    for k, regulator in enumerate(feeder.regulators):
        first, second = (
            set(part[row].tolist()) for row in feeder.element_named[regulator.transformer].nodes[:2]
        )
        if first == second:
            found.add(k)
    return found


def _ohms(feeder: Feeder, element: Element) -> float:
    largest_kva = np.abs(element.admittance).max()
    return float(1e3 * feeder.base_kv[element.nodes.max()] ** 2 / max(largest_kva, 1e-12))


def find_banks(feeder: Feeder, working: Bools) -> tuple[Bank, ...]:
    """Group the `working` regulators, those that are energised and not bypassed."""
    units = {feeder.regulators[k].transformer: int(k) for k in np.flatnonzero(working)}
    touching: dict[int, list[Element]] = defaultdict(list)
    for element in feeder.elements:
        for node in set(element.nodes.flat) - {GROUND}:
            touching[int(node)].append(element)
    loaded = {node for device in feeder.devices for leg in device.legs for node in leg}

    members: dict[frozenset[str], list[int]] = defaultdict(list)
    spares: dict[frozenset[str], set[int]] = defaultdict(set)
    for name, k in units.items():
        unit = feeder.element_named[name]
        buses, spare = _buses(feeder, unit), set()
        if len(buses) == 1:
            # Both windings are on one bus, so a spare node and a jumper carry one side away.
            for node in (set(unit.nodes[0]) ^ set(unit.nodes[1])) - loaded - {GROUND}:
                if len(touching[node]) == 2 and feeder.conductor_of[node] > 3:
                    buses |= _buses(feeder, next(e for e in touching[node] if e is not unit))
                    spare.add(int(node))
        members[buses].append(k)
        spares[buses] |= spare

    banks = []
    for buses, regulators in members.items():
        nodes = (n for n in touching if feeder.bus_of[n] in buses)
        parts = {e.name: e for n in nodes for e in touching[n] if _buses(feeder, e) == buses}
        parts |= {(t := feeder.regulators[k].transformer): feeder.element_named[t] for k in regulators}
        banks.append(_describe(feeder, buses, regulators, parts, spares[buses]))
    return tuple(banks)


def _buses(feeder: Feeder, element: Element) -> frozenset[str]:
    return frozenset(feeder.bus_of[node] for node in element.nodes.flat if node != GROUND)


def _describe(
    feeder: Feeder, buses: frozenset[str], regulators: list[int], parts: dict[str, Element], spare: set[int]
) -> Bank:
    def unknown(problem: str) -> Bank:
        return Bank("unrecognised", tuple(regulators), tuple(sorted(buses)), tuple(parts), problem=problem)

    if len(buses) < 2:
        return unknown("both windings are on one bus, and no jumper leads from a spare node (4 and up)")
    first = feeder.regulators[regulators[0]]
    gain_bus = feeder.bus_of[parts[first.transformer].nodes[first.tapped_winding].max()]
    uses = Counter(int(n) for e in parts.values() for row in e.nodes for n in set(row))
    windings: list[Winding] = []
    for k in regulators:
        regulator = feeder.regulators[k]
        rows = parts[regulator.transformer].nodes.tolist()
        near = [w for w, r in enumerate(rows) if feeder.bus_of[max(r)] == gain_bus and not spare & set(r)]
        if len(near) != 1:
            return unknown(f"{regulator.transformer} has {len(near)} windings on bus {gain_bus}")
        ends, other = rows[near[0]], rows[1 if near[0] == 0 else 0]
        if regulator.phases > 1:
            # A winding that touches nothing else in the bank scales as a whole, whatever its connection.
            common = ends[-1] if uses[ends[-1]] > 1 else GROUND
            lines = [n for n in ends if n not in (common, GROUND)]
        else:
            common = max(reversed(ends), key=lambda n: (n == GROUND, n in other, uses[n] > 1))
            lines = [n for n in ends if n != common]
        sensed, tapped = near[0] == regulator.sensed_winding, near[0] == regulator.tapped_winding
        windings += [Winding(k, line, common, sensed, tapped) for line in lines]

    regulated = [w.line for w in windings]
    closed = any(w.common in regulated for w in windings)
    if len(set(regulated)) < len(regulated) or (not closed and any(uses[n] > 1 for n in regulated)):
        return unknown("they run in parallel on one phase; gang them if they must agree")
    if closed and not (spare and len(windings) == 3):
        return unknown("the units form a delta, but a unit's two windings share no conductor")
    commons = {w.common for w in windings if w.common != GROUND and feeder.conductor_of[w.common] <= 3}
    bases = {round(float(feeder.base_kv[n]), 3) for n in uses if n != GROUND}
    if closed:
        kind = "closed delta"
    elif commons:
        kind = "open delta" if len(windings) == 2 else "line to line"
    else:
        kind = "wye" if len(bases) == 1 else "tap-changing transformer"
    return Bank(
        kind,
        tuple(regulators),
        tuple(sorted(buses)),
        tuple(parts),
        gain_bus,
        tuple(windings),
        frozenset(spare),
    )
