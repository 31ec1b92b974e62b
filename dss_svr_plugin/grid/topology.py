"""What follows from a feeder's wiring: live nodes, sections with no ground, banks and logged voltages."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .arrays import GROUND, Array, Bools, Complexes, Floats, Ints, components
from .autotransformer import at_neutral
from .banks import Bank, bypassed, find_banks
from .feeder import LAST_PHASE, Element, Feeder
from .neutrals import find_neutrals

PHASE_PU = 0.5  # below this, with no load, a conductor is a neutral or is dead
_OPEN_KVA = 1e-4  # OpenDSS leaves a trace of admittance on an open conductor
OFF_BASE_PU = 0.25  # further than this from 1 pu with no load, no tap range explains a voltage
_TRACE_OF_LOAD = 1e-3  # of nominal
# A shunt that makes dead and ungrounded parts solvable: a share of each node's admittance, within a range.
_LEAK_SHARE, _LEAK_RANGE_KVA = 1e-13, (1e-9, 1e-3)
_OFF_CENTRE = 1.3  # a high leg is 1.5 times its delta's balanced voltage to ground, and a corner √3 times
_WHOLE_DELTA_PU = 0.8  # with less between two conductors, they are no two corners of a delta
_PHASE_SECTOR_DEG = 30  # transformers turn a phase by multiples of this


@dataclass(frozen=True, eq=False)
class Probes:
    """The logged voltages: |v[plus] − v[minus]|·scale."""

    names: tuple[str, ...]
    plus: Ints
    minus: Ints
    scale: Floats
    zone: Ints  # probes of one phase between the same regulators share a number

    def phasors(self, volts: Array) -> Complexes:
        """`volts` is by node, with any further axes."""
        across = volts[self.plus] - volts[self.minus]
        return np.asarray((across.T * self.scale).T, dtype=np.complex128)


@dataclass(frozen=True, eq=False)
class Topology:
    feeder: Feeder
    live: Bools  # by node, ground last
    served: Bools  # the live nodes, less conductors that only pick up charge from their neighbours
    section: Ints  # nodes joined by metal share a number; ground last
    no_load_volts: Complexes
    neutrals: dict[str, int]  # the neutral node of each bus that has one
    banks: tuple[Bank, ...]
    idle: dict[int, str]  # regulators that cannot act, and why
    probes: Probes
    three_phase: Ints  # (buses, 3): the probes of each three-phase bus

    @cached_property
    def off_base(self) -> Bools:
        """By probe: so far from 1 pu with no load that its voltage base must be wrong."""
        return np.asarray(np.abs(np.abs(self.probes.phasors(self.no_load_volts)) - 1) > OFF_BASE_PU)

    def floating(self, node: int) -> bool:
        return bool(self.section[node] != self.section[GROUND])

    def unbalance(self, v_pu: Floats) -> float:
        """The largest deviation of a phase from the mean of its three-phase bus, as a share of that mean."""
        if not len(self.three_phase):
            return math.nan
        phases = v_pu[self.three_phase.T]
        mean = np.maximum((phases[0] + phases[1] + phases[2]) / 3, 1e-9)  # much quicker than a mean by axis
        return float(np.abs(1 - phases / mean).max())

    def live_legs(self, device: int) -> list[tuple[int, int]]:
        on = self.served
        return [(a, b) for a, b in self.feeder.devices[device].legs if on[a] and (on[b] or b == GROUND)]

    def energised(self, device: int) -> bool:
        """On one of its phases at least."""
        return bool(self.live_legs(device))

    def fully_energised(self, device: int) -> bool:
        return len(self.live_legs(device)) == len(self.feeder.devices[device].legs)


def stamps(elements: tuple[Element, ...]) -> tuple[Ints, Ints, Complexes]:
    """Rows, columns and values of every primitive admittance entry."""
    nodes = np.concatenate([e.nodes for e in elements], axis=None)
    sizes = np.array([e.nodes.size for e in elements])
    width, first = np.repeat(sizes, sizes), np.repeat(np.cumsum(sizes) - sizes, sizes)  # by row
    columns = np.arange(width.sum()) + np.repeat(first - np.cumsum(width) + width, width)
    return (
        np.repeat(nodes, width),
        nodes[columns],
        np.concatenate([e.admittance for e in elements], axis=None),
    )


def analyse(feeder: Feeder) -> Topology:
    closed = feeder.sources + tuple(element for element in at_neutral(feeder) if not element.is_open)
    rows, columns, values = stamps(closed)
    coupled = (rows != GROUND) & (columns != GROUND) & (np.abs(values) > _OPEN_KVA)
    live = _live(feeder, np.column_stack([rows[coupled], columns[coupled]]))
    served = live & _served(feeder, closed, rows, columns, coupled)
    section = components(len(live), np.array([pair for element in closed for pair in element.joins]))
    volts = _no_load_volts(feeder, rows, columns, values)

    idle = dict.fromkeys(bypassed(feeder), "bypassed")
    for k, regulator in enumerate(feeder.regulators):
        unit = feeder.element_named[regulator.transformer]
        if not conducts(unit) or np.abs(volts[unit.nodes]).max(axis=1).min() < PHASE_PU / 2:
            idle[k] = "de-energised"
    banks = find_banks(feeder, np.array([k not in idle for k in range(len(feeder.regulators))], dtype=bool))
    neutrals = {bus: node for bus, node in find_neutrals(feeder, volts).items() if served[node]}
    probes, three_phase = _probes(feeder, served, section, volts, neutrals, banks)
    return Topology(feeder, live, served, section, volts, neutrals, banks, idle, probes, three_phase)


def _served(
    feeder: Feeder, elements: tuple[Element, ...], rows: Ints, columns: Ints, coupled: Bools
) -> Bools:
    """As `_live`, but along a line's conductors and not across them. An earthed wire carries current too."""
    lines = np.repeat([e.kind == "line" for e in elements], [e.admittance.size for e in elements])
    wires = np.array([pair for e in elements if e.kind in ("line", "reactor") for pair in e.joins], np.int64)
    wires = wires.reshape(-1, 2)
    others = np.column_stack([rows[coupled & ~lines], columns[coupled & ~lines]])
    along = wires[(wires != GROUND).all(axis=1)]
    wire_of = components(len(feeder.nodes) + 1, wires)
    return np.asarray(
        _live(feeder, np.vstack([others, along, along[:, ::-1]])) | (wire_of == wire_of[GROUND])
    )


def _live(feeder: Feeder, coupled: Ints) -> Bools:
    """The nodes that a source reaches through the `coupled` pairs, or through a device."""
    size, legs = len(feeder.nodes) + 1, np.column_stack([feeder.legs.plus, feeder.legs.minus])
    # A leg to a phase that its bus lacks carries nothing.
    uses = np.bincount(legs.ravel() % size, minlength=size)
    uses[coupled[:, 0]] += 1
    through = (legs != GROUND).all(axis=1) & (uses[legs] > 1).all(axis=1)
    part = components(size, np.vstack([coupled, legs[through]]))
    return np.isin(part, [part[n] for source in feeder.sources for n in source.nodes[0] if n != GROUND])


def conducts(element: Element) -> bool:
    """Whether anything passes from its first terminal to another."""
    width = element.nodes.shape[1]
    return bool(np.abs(element.admittance[:width, width:]).max(initial=0) > _OPEN_KVA)


def trace_of_load(feeder: Feeder) -> Floats:
    """By leg: an admittance that fixes the nodes that only loads touch."""
    sizes_kva: Floats = np.array([device.size_kva for device in feeder.devices])
    return _TRACE_OF_LOAD * sizes_kva[feeder.legs.device]


def _no_load_volts(feeder: Feeder, rows: Ints, columns: Ints, values: Complexes) -> Complexes:
    """Voltages at neutral taps under a trace of load."""
    size, legs = len(feeder.nodes) + 1, feeder.legs
    trace = trace_of_load(feeder)
    rows = np.concatenate([rows, legs.plus, legs.minus, legs.plus, legs.minus]) % size
    columns = np.concatenate([columns, legs.plus, legs.minus, legs.minus, legs.plus]) % size
    values = np.concatenate([values, trace, trace, -trace, -trace])
    matrix = sparse.csc_array((values, (rows, columns)), shape=(size, size))[:-1, :-1]
    matrix = matrix + sparse.diags_array(np.clip(_LEAK_SHARE * np.abs(matrix.diagonal()), *_LEAK_RANGE_KVA))
    injected = np.zeros(size, dtype=complex)
    for source, emf in zip(feeder.sources, feeder.emfs_pu, strict=True):
        np.add.at(injected, source.nodes.ravel(), source.admittance[:, : len(emf)] @ emf)
    return np.append(spsolve(matrix.tocsc(), injected[:-1]), 0).astype(np.complex128)


def _probes(
    feeder: Feeder,
    live: Bools,
    section: Ints,
    volts: Complexes,
    neutrals: dict[str, int],
    banks: tuple[Bank, ...],
) -> tuple[Probes, Ints]:
    spare = {node for bank in banks for node in bank.spare_nodes}
    source_bus = feeder.bus_of[feeder.sources[0].nodes[0, 0]]
    by_bus: dict[str, list[int]] = {bus: [] for bus in feeder.bus_of}
    for node in sorted(np.flatnonzero(live[:-1]).tolist(), key=feeder.conductor_of.__getitem__):
        if node not in spare and feeder.bus_of[node] != source_bus:
            by_bus[feeder.bus_of[node]].append(node)

    found: list[tuple[int, int, bool]] = []  # the two nodes, and whether both are phases
    three_phase, v, sections = [], volts.tolist(), section.tolist()
    for bus, nodes in by_bus.items():
        centre = neutrals.get(bus, GROUND)
        own = (sections[centre], sections[GROUND])
        wye = [n for n in nodes if sections[n] in own and abs(v[n] - v[centre]) > PHASE_PU]
        rings = _ring([n for n in nodes if sections[n] not in own])
        if _off_centre([v[n] - v[centre] for n in wye]):
            wye, rings = [], _ring(wye) + rings
        pairs = [(n, centre, False) for n in wye] + [
            (a, b, True) for a, b in rings if abs(v[a] - v[b]) > PHASE_PU
        ]
        # Further nodes, such as an open tie's, do not count towards the bus's unbalance.
        if len(pairs) == 3 or (len(pairs) > 3 and feeder.conductor_of[pairs[2][0]] == LAST_PHASE):
            three_phase.append(range(len(found), len(found) + 3))
        found += pairs

    plus, minus, line_to_line = np.array(found, dtype=np.int64).reshape(-1, 3).T
    names = tuple(
        feeder.nodes[a] + ("" if b == GROUND else f".{'' if phases else 'n'}{feeder.conductor_of[b]}")
        for a, b, phases in found
    )
    scale = np.where(line_to_line, 1 / math.sqrt(3), 1.0)
    # A centre-tapped secondary's two legs are half a turn apart and belong to one phase.
    angle_deg = np.degrees(np.angle((volts[plus] - volts[minus]) / feeder.emf_pu[0]))
    sectors = 180 // _PHASE_SECTOR_DEG
    phase = np.round(angle_deg / _PHASE_SECTOR_DEG).astype(np.int64) % sectors
    zone = np.unique(_between_banks(feeder, banks)[plus] * sectors + phase, return_inverse=True)[1]
    probes = Probes(names, plus, minus, scale, zone.astype(np.int64))
    return probes, np.array(three_phase, dtype=np.int64).reshape(-1, 3)


def _ring(nodes: list[int]) -> list[tuple[int, int]]:
    """The line-to-line pairs of two or three conductors."""
    return list(pairwise(nodes[:3] + nodes[:1] * (len(nodes) > 2)))


def _off_centre(volts: list[complex]) -> bool:
    """A high-leg or corner-grounded delta, whose voltages to ground no one base suits."""
    between = [abs(volts[a] - volts[b]) / math.sqrt(3) for a, b in _ring(list(range(len(volts))))]
    return (
        bool(between) and max(map(abs, volts)) > _OFF_CENTRE * max(between) and min(between) > _WHOLE_DELTA_PU
    )


def _between_banks(feeder: Feeder, banks: tuple[Bank, ...]) -> Ints:
    """Label nodes by the stretch of feeder that no bank divides."""
    cut = {name for bank in banks for name in bank.elements}
    ends = [e.nodes.ravel().tolist() for e in feeder.elements if e.name not in cut and not e.is_open]
    nodes = np.array([node for own in ends for node in own], dtype=np.int64)
    tops = np.repeat([max(own) for own in ends], [len(own) for own in ends]) if ends else nodes
    return components(len(feeder.nodes), np.column_stack([tops, nodes])[nodes != GROUND])
