"""What follows from a feeder's wiring: live nodes, sections with no ground, banks and logged voltages."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .arrays import GROUND, Array, Bools, Complexes, Floats, Ints, components
from .banks import Bank, bypassed, find_banks
from .feeder import Element, Feeder

PHASE_PU = 0.5  # below this, with no load, a conductor is a neutral or is dead
_OPEN_KVA = 1e-4  # OpenDSS leaves a trace of admittance on an open conductor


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
    section: Ints  # nodes joined by metal share a number; ground last
    no_load_volts: Complexes
    banks: tuple[Bank, ...]
    idle: dict[int, str]  # regulators that cannot act, and why
    probes: Probes
    three_phase: Ints  # (buses, 3): the probes of each three-phase bus

    @cached_property
    def off_base(self) -> Bools:
        """By probe: so far from 1 pu with no load that its voltage base must be wrong."""
        return np.asarray(np.abs(np.abs(self.probes.phasors(self.no_load_volts)) - 1) > 0.25)

    def floating(self, node: int) -> bool:
        return bool(self.section[node] != self.section[GROUND])

    def unbalance(self, v_pu: Floats) -> float:
        """The largest deviation of a phase from the mean of its three-phase bus, as a share of that mean."""
        phases = v_pu[self.three_phase]
        mean = np.maximum(phases.mean(axis=1, keepdims=True), 1e-9)
        return float(np.abs(1 - phases / mean).max()) if len(phases) else math.nan

    def energised(self, device: int) -> bool:
        return all(self.live[node] for node, _ in self.feeder.devices[device].legs)


def stamps(elements: tuple[Element, ...]) -> tuple[Ints, Ints, Complexes]:
    """Rows, columns and values of every primitive admittance entry."""
    rows = np.concatenate([np.repeat(e.nodes.ravel(), e.nodes.size) for e in elements])
    columns = np.concatenate([np.tile(e.nodes.ravel(), e.nodes.size) for e in elements])
    return rows, columns, np.concatenate([e.admittance.ravel() for e in elements])


def analyse(feeder: Feeder) -> Topology:
    size = len(feeder.nodes) + 1
    everything = feeder.sources + feeder.elements
    rows, columns, values = stamps(everything)
    coupled = (rows != GROUND) & (columns != GROUND) & (np.abs(values) > _OPEN_KVA)
    legs = np.column_stack([feeder.legs.plus, feeder.legs.minus])
    pairs = np.vstack([np.column_stack([rows, columns])[coupled], legs[(legs != GROUND).all(axis=1)]])
    part = components(size, pairs)
    live = np.isin(part, [part[n] for source in feeder.sources for n in source.nodes[0] if n != GROUND])
    section = components(size, np.array([pair for element in everything for pair in element.joins]))
    volts = _no_load_volts(feeder, rows, columns, values)

    idle = dict.fromkeys(bypassed(feeder), "bypassed")
    for k, regulator in enumerate(feeder.regulators):
        unit = feeder.element_named[regulator.transformer]
        width = unit.nodes.shape[1]
        passes = np.abs(unit.admittance[:width, width:]).max() > _OPEN_KVA
        if not passes or np.abs(volts[unit.nodes]).max(axis=1).min() < PHASE_PU / 2:
            idle[k] = "de-energised"
    banks = find_banks(feeder, np.array([k not in idle for k in range(len(feeder.regulators))], dtype=bool))
    probes, three_phase = _probes(feeder, live, section, volts, banks)
    return Topology(feeder, live, section, volts, banks, idle, probes, three_phase)


def _no_load_volts(feeder: Feeder, rows: Ints, columns: Ints, values: Complexes) -> Complexes:
    """Voltages at neutral taps under a trace of load, which fixes the nodes that only loads touch."""
    size, legs = len(feeder.nodes) + 1, feeder.legs
    trace = 1e-3 * np.array([device.size_kva for device in feeder.devices])[legs.device]
    rows = np.concatenate([rows, legs.plus, legs.minus, legs.plus, legs.minus]) % size
    columns = np.concatenate([columns, legs.plus, legs.minus, legs.minus, legs.plus]) % size
    values = np.concatenate([values, trace, trace, -trace, -trace])
    matrix = sparse.csc_array((values, (rows, columns)), shape=(size, size))[:-1, :-1]
    matrix = matrix + sparse.diags_array(np.clip(1e-13 * np.abs(matrix.diagonal()), 1e-9, 1e-3))
    injected = np.zeros(size, dtype=complex)
    for source in feeder.sources:
        phases = source.nodes.shape[1]
        emf = feeder.emf_pu if source is feeder.sources[0] else np.exp(-2j * np.pi / 3 * np.arange(phases))
        np.add.at(injected, source.nodes.ravel(), source.admittance[:, :phases] @ emf)
    return np.append(spsolve(matrix.tocsc(), injected[:-1]), 0).astype(np.complex128)


def _probes(
    feeder: Feeder, live: Bools, section: Ints, volts: Complexes, banks: tuple[Bank, ...]
) -> tuple[Probes, Ints]:
    spare = {node for bank in banks for node in bank.spare_nodes}
    source_bus = feeder.bus_of[feeder.sources[0].nodes[0, 0]]
    by_bus: dict[str, list[int]] = defaultdict(list)
    for node in sorted(np.flatnonzero(live[:-1]).tolist(), key=feeder.conductor_of.__getitem__):
        if node not in spare and feeder.bus_of[node] != source_bus:
            by_bus[feeder.bus_of[node]].append(node)

    found: list[tuple[int, int]] = []
    three_phase = []
    for bus in dict.fromkeys(feeder.bus_of):
        loose = _ring([n for n in by_bus[bus] if section[n] != section[GROUND]])
        grounded = [n for n in by_bus[bus] if section[n] == section[GROUND] and abs(volts[n]) > PHASE_PU]
        held = _ring(grounded) if _grounded_off_centre(volts, grounded) else [(n, GROUND) for n in grounded]
        pairs = [(a, b) for a, b in held + loose if abs(volts[a] - volts[b]) > PHASE_PU]
        if len(pairs) == 3:
            three_phase.append(range(len(found), len(found) + 3))
        found += pairs

    plus, minus = np.array(found, dtype=np.int64).reshape(-1, 2).T
    names = tuple(feeder.nodes[a] + ("" if b == GROUND else f".{feeder.conductor_of[b]}") for a, b in found)
    scale = np.where(minus == GROUND, 1.0, 1 / math.sqrt(3))
    # A centre-tapped secondary's two legs are half a turn apart and belong to one phase.
    angle_deg = np.degrees(np.angle((volts[plus] - volts[minus]) / feeder.emf_pu[0]))
    phase = np.round(angle_deg / 30).astype(np.int64) % 6
    zone = np.unique(_between_banks(feeder, banks)[plus] * 6 + phase, return_inverse=True)[1]
    probes = Probes(names, plus, minus, scale, zone.astype(np.int64))
    return probes, np.array(three_phase, dtype=np.int64).reshape(-1, 3)


def _ring(nodes: list[int]) -> list[tuple[int, int]]:
    """The line-to-line pairs of two or three conductors."""
    return list(pairwise(nodes[:3] + nodes[:1] * (len(nodes) > 2)))


def _grounded_off_centre(volts: Complexes, nodes: list[int]) -> bool:
    """A high-leg or corner-grounded delta, whose voltages to ground no one base suits."""
    between = [abs(volts[a] - volts[b]) / math.sqrt(3) for a, b in _ring(nodes)]
    return bool(between and np.abs(volts[nodes]).max() > 1.3 * max(between) and min(between) > 0.8)


def _between_banks(feeder: Feeder, banks: tuple[Bank, ...]) -> Ints:
    """Label nodes by the stretch of feeder that no bank divides."""
    cut = {name for bank in banks for name in bank.elements}
    pairs = [
        (top, node)
        for element in feeder.elements
        if element.name not in cut and (top := element.nodes.max()) != GROUND
        for node in element.nodes.flat
        if node != GROUND
    ]
    return components(len(feeder.nodes), np.array(pairs))
