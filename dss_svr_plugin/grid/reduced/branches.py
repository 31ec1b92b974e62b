"""Admittance blocks between buses, and their exact elimination (Kron reduction)."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Bools, Complexes, Ints
from .network import NO_PROBE, Coordinates

_SINGULAR = 1e-13  # a singular value below this share of the largest is rounding error
_TRACE = 1e-11  # the shunt that then replaces it, as such a share
_NO_ADMITTANCE_KVA = 1e-9


@dataclass(frozen=True, eq=False)
class Branch:
    """Currents into the branch are `admittance`·v[ports]; `watch`·v[ports] are voltages inside it."""

    ports: Ints  # ascending
    admittance: Complexes
    watch: Complexes
    watch_probe: Ints

    @staticmethod
    def of(
        ports: Array, admittance: Array, watch: Array | None = None, probes: Sequence[int] = ()
    ) -> "Branch":
        """Ports may repeat, and negative ones are ground."""
        unique = np.unique(ports[ports >= 0])
        gather = (ports[:, None] == unique).astype(complex)
        rows = np.zeros((0, len(ports))) if watch is None else watch
        return Branch(unique, gather.T @ admittance @ gather, rows @ gather, np.array(probes, dtype=np.int64))

    @staticmethod
    def sum(branches: Sequence["Branch"]) -> "Branch":
        if len(branches) == 1:
            return branches[0]
        ports = np.unique(np.concatenate([branch.ports for branch in branches]))
        admittance, watch = np.zeros((len(ports), len(ports)), dtype=complex), []
        for branch in branches:
            place = np.searchsorted(ports, branch.ports)
            admittance[place[:, None], place] += branch.admittance
            watch.append(np.zeros((len(branch.watch), len(ports)), dtype=complex))
            watch[-1][:, place] = branch.watch
        return Branch(ports, admittance, np.vstack(watch), np.concatenate([b.watch_probe for b in branches]))

    def eliminate(self, gone: Bools, probes: Ints | None = None) -> "Branch":
        """Remove ports into which no current flows from outside; watch those that `probes` names."""
        kept, y = ~gone, self.admittance
        follow = -solve(y[gone][:, gone], y[gone][:, kept])
        watch, watch_probe = self.watch[:, kept] + self.watch[:, gone] @ follow, self.watch_probe
        if probes is not None:
            watch = np.vstack([watch, follow[probes != NO_PROBE]])
            watch_probe = np.append(watch_probe, probes[probes != NO_PROBE])
        return Branch(self.ports[kept], y[kept][:, kept] + y[kept][:, gone] @ follow, watch, watch_probe)


def invert(admittance: Array) -> Complexes:
    return solve(admittance, np.eye(len(admittance)))


def solve(admittance: Array, currents: Array) -> Complexes:
    """The voltages that draw these currents. Behind a very stiff source, a product with the inverse is noise.

    A winding with no ground is singular; a trace of shunt then puts its common mode at zero.
    """
    if not admittance.size:
        return np.zeros(currents.shape, dtype=complex)
    values = np.linalg.svd(admittance, compute_uv=False)
    regular = values[-1] > _SINGULAR * values[0] + _NO_ADMITTANCE_KVA
    trace = 0.0 if regular else _TRACE * values[0] + _NO_ADMITTANCE_KVA
    return np.linalg.solve(admittance + trace * np.eye(len(admittance)), currents).astype(np.complex128)


def distances(start: str, groups: Iterable[Iterable[str]]) -> dict[str, int]:
    """Hops from `start` to each bus that it reaches, nearest first. A group's buses are one hop apart."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    for group in map(sorted, groups):
        for bus in group:
            neighbours[bus] += group
    hops, queue = {start: 0}, deque([start])
    while queue:
        bus = queue.popleft()
        for other in neighbours[bus]:
            if other not in hops:
                hops[other] = hops[bus] + 1
                queue.append(other)
    return hops


def on_loops(groups: Sequence[Sequence[str]]) -> set[str]:
    """The buses on and between loops. A group's first bus is linked to each of its others."""
    neighbours: dict[str, set[str]] = defaultdict(set)
    for first, *others in groups:
        for other in others:
            neighbours[first].add(other)
            neighbours[other].add(first)
    ends = [bus for bus, around in neighbours.items() if len(around) == 1]
    while ends:
        bus = ends.pop()
        for other in neighbours.pop(bus):
            neighbours[other].remove(bus)
            if len(neighbours[other]) == 1:
                ends.append(other)
    return set(neighbours)


def reduce(
    branches: Iterable[Branch], coordinates: Coordinates, pinned: set[str], keep_watching: set[str]
) -> dict[frozenset[str], Branch]:
    """Remove every bus that is not `pinned` and has at most two neighbours; key the rest by their buses.

    That merges series runs, switches and service drops, and folds dead ends into shunts. Inside a plain
    run of line the ends' limits imply the others' all but exactly, so there only the buses in
    `keep_watching` keep theirs.
    """
    found: dict[frozenset[str], Branch] = {}
    at: dict[str, dict[frozenset[str], None]] = defaultdict(dict)  # ordered sets, for a repeatable result

    def add(branch: Branch) -> None:
        buses = frozenset(coordinates.bus[port] for port in branch.ports)
        found[buses] = Branch.sum([found[buses], branch]) if buses in found else branch
        for bus in sorted(buses):
            at[bus][buses] = None

    for branch in branches:
        add(branch)
    queue = deque(at)
    while queue:
        bus = queue.popleft()
        neighbours = sorted(frozenset[str]().union(*at[bus]) - {bus})
        if bus in pinned or not 1 <= len(neighbours) <= 2:
            continue
        keys = at.pop(bus)
        for other in neighbours:
            at[other] = {key: None for key in at[other] if key not in keys}
        merged = Branch.sum([found.pop(key) for key in keys])
        gone = np.array([coordinates.bus[port] == bus for port in merged.ports])
        watching = len(neighbours) == 1 or bus in keep_watching
        add(merged.eliminate(gone, coordinates.probe[merged.ports[gone]] if watching else None))
        queue += neighbours
    return found
