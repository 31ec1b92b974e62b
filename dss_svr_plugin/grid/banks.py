"""Recognise regulator banks from their conductors."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from .arrays import GROUND, Bools, components
from .autotransformer import sides
from .feeder import LAST_PHASE, Element, Feeder

_JUMPER_OHM = 0.01  # a line or reactor below this is a switch or a jumper


@dataclass(frozen=True)
class Winding:
    """One phase of a unit on the bank's gain side: the voltage from `line` to `common` is scaled."""

    regulator: int
    line: int
    common: int
    sensed: bool
    tapped: bool
    exact: bool  # the tap leaves the impedance as it is, seen from the other side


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
        pair
        for element in feeder.elements
        if element.kind in ("line", "reactor") and _is_jumper(feeder, element)
        for pair in element.joins
    ]
    part = components(len(feeder.nodes) + 1, np.array(pairs))
    rows = (sides(feeder, regulator).rows for regulator in feeder.regulators)
    return {k for k, (first, second, *_) in enumerate(rows) if set(part[first]) == set(part[second])}


def _is_jumper(feeder: Feeder, element: Element) -> bool:
    if not element.joins:
        return False
    base_kv = feeder.base_kv[max(element.joins[0])]
    return bool(np.abs(element.admittance).max() * _JUMPER_OHM > 1e3 * base_kv**2)


def find_banks(feeder: Feeder, working: Bools) -> tuple[Bank, ...]:
    """Group the `working` regulators, those that are energised and not bypassed."""
    units = {int(k): feeder.regulators[k].transformer for k in np.flatnonzero(working)}
    near = {bus for name in units.values() for bus in feeder.buses_of(feeder.element_named[name])}
    touching: dict[int, list[Element]] = defaultdict(list)
    for element in feeder.elements:
        if not near.isdisjoint(feeder.buses_of(element)) and not element.is_open:
            for node in set(element.nodes.ravel().tolist()) - {GROUND}:
                touching[node].append(element)
    loaded = {node for device in feeder.devices for leg in device.legs for node in leg}

    members: dict[frozenset[str], list[int]] = defaultdict(list)
    spares: dict[frozenset[str], set[int]] = defaultdict(set)
    for k, name in units.items():
        unit, regulator = feeder.element_named[name], feeder.regulators[k]
        buses, spare = feeder.buses_of(unit), []
        if len(buses) == 1:
            # Both windings are on one bus, so a spare node and a jumper carry one side away.
            first, second, *_ = sides(feeder, regulator).rows
            ends = [n for n in first + second if (n in first) != (n in second) and n != GROUND]
            spare = [n for n in ends if n not in loaded and len(touching[n]) == 2]
            spare = (
                spare[:1] if regulator.series else [n for n in spare if feeder.conductor_of[n] > LAST_PHASE]
            )
            for node in spare:
                buses |= feeder.buses_of(next(e for e in touching[node] if e is not unit))
        members[buses].append(k)
        spares[buses].update(spare)

    banks = []
    for buses, regulators in members.items():
        nodes = (n for n in touching if feeder.bus_of[n] in buses)
        parts = {e.name: e for n in nodes for e in touching[n] if feeder.buses_of(e) == buses}
        parts |= {(t := feeder.regulators[k].transformer): feeder.element_named[t] for k in regulators}
        banks.append(_describe(feeder, buses, regulators, parts, spares[buses]))
    return tuple(banks)


def _bus(feeder: Feeder, winding: list[int]) -> str:
    return feeder.bus_of[next(node for node in winding if node != GROUND)]


def _describe(
    feeder: Feeder, buses: frozenset[str], regulators: list[int], parts: dict[str, Element], spare: set[int]
) -> Bank:
    def unknown(problem: str) -> Bank:
        return Bank("unrecognised", tuple(regulators), tuple(sorted(buses)), tuple(parts), problem=problem)

    if len(buses) < 2:
        return unknown("both windings are on one bus, and no jumper leads from a spare node (4 and up)")
    if len({feeder.regulators[k].transformer for k in regulators}) < len(regulators):
        return unknown("several windings of one transformer have a RegControl")
    units = {k: sides(feeder, feeder.regulators[k]) for k in regulators}
    autos = [feeder.regulators[k].transformer for k in regulators if feeder.regulators[k].series]
    if any(len(parts[name].nodes) > 2 for name in autos):
        return unknown("an autotransformer's tertiary winding follows its tap")
    first = units[regulators[0]]
    # An autotransformer's gain goes beside its common winding, which leaves its impedance in series.
    gain_bus = _bus(feeder, first.rows[1 if feeder.regulators[regulators[0]].series else first.tapped])
    rows_of = {name: element.nodes.tolist() for name, element in parts.items()}
    rows_of |= {feeder.regulators[k].transformer: units[k].rows for k in regulators}
    uses = Counter(n for rows in rows_of.values() for row in rows for n in set(row))
    windings: list[Winding] = []
    for k in regulators:
        regulator, rows = feeder.regulators[k], units[k].rows
        near = [w for w, row in enumerate(rows) if _bus(feeder, row) == gain_bus and not spare & set(row)]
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
        sensed, tapped = near[0] == units[k].sensed, near[0] == units[k].tapped
        exact = near[0] == 1 and not regulator.tap_on_series if regulator.series else tapped
        windings += [Winding(k, line, common, sensed, tapped, exact) for line in lines]

    regulated = [w.line for w in windings]
    closed = any(w.common in regulated for w in windings)
    if len(set(regulated)) < len(regulated) or (not closed and any(uses[n] > 1 for n in regulated)):
        return unknown("they run in parallel on one phase; gang them if they must agree")
    if closed and not (spare and len(windings) == 3):
        return unknown("the units form a delta, but a unit's two windings share no conductor")
    commons = {
        w.common for w in windings if w.common != GROUND and feeder.conductor_of[w.common] <= LAST_PHASE
    }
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
