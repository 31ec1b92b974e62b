"""From a feeder to its reduced `Network`."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from ...errors import Unrepresentable, some
from ..arrays import Bools
from ..scope import ControlScope
from .branches import Branch, distances, invert, on_loops, reduce, solve
from .layout import EMF_BUS, Layout
from .network import EMF, NO_PROBE, SOURCE_LOSS, Coordinates, Edge, Leg, Network
from .split_phase import fold_balanced_services

_SMALLEST_SHARE = 1e-5  # of the power base: the least that a flow is scaled by
_MOST_CONDUCTORS = 20  # at both ends of a branch: a solve's time grows with the sixth power of their number
_READOUT = SOURCE_LOSS - 1  # less a probe's number, it marks a watch row that is only to be read
_SAME_ROW = 1e-4  # two voltages whose weights differ by less are one, to within the slack on the limits


def build_network(scope: ControlScope, fold_services: bool = True, every_node: bool = False) -> Network:
    """A folded service keeps only the mean of its two legs' voltages, which differ by some 1e-5 pu.

    With `every_node`, the same network has a readout row for each logged voltage.
    """
    feeder = scope.topology.feeder
    if feeder.foreign:
        raise Unrepresentable(some(feeder.foreign))
    layout = Layout(scope)
    coordinates = layout.coordinates
    bus_of = coordinates.bus
    pinned = _pinned(layout, layout.legs)
    beside_transformer = {
        feeder.bus_of[node]
        for e in feeder.elements
        if e.kind in ("transformer", "autotrans")
        for node in e.nodes.max(axis=1)
    }
    # A closed delta's units are all on its secondary bus, with only jumpers on the primary.
    beside_transformer |= {bus for bank in scope.topology.banks for bus in bank.buses}
    keep_watching = beside_transformer | _at_change_of_limits(scope, layout)
    unreduced = _with_readouts(layout) if every_node else layout.branches
    branches = reduce(unreduced, coordinates, {bus_of[c] for c in pinned}, keep_watching)
    links = [(bus_of[gain.secondary[0]], bus_of[gain.primary[0]]) for gain in layout.gains]
    hops = distances(EMF_BUS, [*branches, *links])
    if stranded := {bus_of[c] for c in pinned} - hops.keys():
        raise Unrepresentable(f"bus {min(stranded)}, which is energised through a load alone")
    rank = {bus: k for k, bus in enumerate(hops)}
    ordered = {
        tuple(sorted(key, key=rank.__getitem__)): b for key, b in branches.items() if key <= rank.keys()
    }
    _absorb_shunts(ordered)
    legs = layout.legs
    if fold_services:
        gain_buses = {bus for link in links for bus in link}
        coordinates, legs = fold_balanced_services(ordered, coordinates, legs, gain_buses)
    pinned = _pinned(layout, legs)
    _drop_idle_conductors(ordered, coordinates, pinned)
    for key, branch in ordered.items():
        if len(branch.ports) > _MOST_CONDUCTORS:
            named = some(bus.partition(" SPARE ")[0] for bus in key)
            raise Unrepresentable(f"the {len(branch.ports)} coupled conductors of bus {named}")

    scale_kva = _flow_scales(scope, layout, ordered, [sorted(link, key=rank.__getitem__) for link in links])
    remaining = defaultdict(list)
    for c in sorted(pinned.union(*(branch.ports.tolist() for branch in ordered.values()))):
        remaining[bus_of[c]].append(c)
    buses = {bus: np.array(remaining[bus]) for bus in hops if bus in remaining}
    scale_kva = {bus: scale_kva[bus] / len(buses[bus]) for bus in buses}
    edges = tuple(
        _edge(scope, coordinates, ordered[key], key[0], max(scale_kva.get(bus, 0) for bus in key[1:] or key))
        for key in sorted(ordered, key=lambda key: [rank[bus] for bus in key])
    )
    return Network(scope, coordinates, buses, scale_kva, edges, layout.gains, legs)


def _pinned(layout: Layout, legs: tuple[Leg, ...]) -> set[int]:
    """The coordinates where something that is not linear is connected."""
    ends = [leg.coordinates for leg in legs] + [
        end for gain in layout.gains for end in (gain.secondary, gain.primary)
    ]
    return {EMF, *(c for group in ends for c in group.tolist())}


def _with_readouts(layout: Layout) -> list[Branch]:
    """Each logged voltage as one more watch row of a branch, which every elimination carries along."""
    unread, branches = layout.coordinates.probe.copy(), []
    for branch in layout.branches:
        rows = np.vstack([np.eye(len(branch.ports)), branch.watch])
        probes = np.append(unread[branch.ports], branch.watch_probe)
        unread[branch.ports], logged = NO_PROBE, probes >= 0
        watch_probe = np.append(branch.watch_probe, _READOUT - probes[logged])
        branches.append(
            replace(branch, watch=np.vstack([branch.watch, rows[logged]]), watch_probe=watch_probe)
        )
    return branches


def _at_change_of_limits(scope: ControlScope, layout: Layout) -> set[str]:
    """The buses at the edge of a zone, or of what is ignored: there a line's far end says nothing of them."""
    limits, coordinates = scope.limits, layout.coordinates
    by_probe = np.where(limits.watched, limits.v_min_pu + 1j * limits.v_max_pu, 0)
    ends = by_probe[coordinates.probe].tolist()
    found: set[str] = set()
    probed = (coordinates.probe != NO_PROBE).tolist()
    for branch in layout.branches:
        ports = [c for c in branch.ports.tolist() if probed[c]]
        if len({ends[c] for c in ports}) > 1:
            found.update(coordinates.bus[c] for c in ports)
    return found


def _absorb_shunts(branches: dict[tuple[str, ...], Branch]) -> None:
    """Fold each bus's shunts into the branch that feeds it, where a large admittance does no harm."""
    for key, branch in list(branches.items()):
        for child in key[1:]:
            if (child,) in branches and np.isin(branches[child,].ports, branch.ports).all():
                branches[key] = Branch.sum([branches[key], branches.pop((child,))])


def _drop_idle_conductors(
    branches: dict[tuple[str, ...], Branch], coordinates: Coordinates, pinned: set[int]
) -> None:
    """Eliminate the conductors that end with nothing on them, which shrinks the semidefinite blocks."""
    uses = Counter(port for branch in branches.values() for port in branch.ports.tolist())
    for key, branch in branches.items():
        ports = branch.ports.tolist()
        idle = np.array([uses[c] == 1 and c not in pinned and coordinates.bus[c] != key[0] for c in ports])
        if idle.any():
            branches[key] = branch.eliminate(idle, coordinates.probe[branch.ports[idle]])


def _flow_scales(
    scope: ControlScope, layout: Layout, branches: dict[tuple[str, ...], Branch], links: list[list[str]]
) -> dict[str, float]:
    """The kVA at and beyond each bus."""
    feeder, bus_of = scope.topology.feeder, layout.coordinates.bus
    size_kva: dict[str, float] = defaultdict(lambda: _SMALLEST_SHARE * feeder.base_kva)
    for leg in layout.legs:
        device = feeder.devices[leg.device]
        size_kva[bus_of[leg.coordinates[0]]] += device.size_kva / len(device.legs)
    for key, branch in branches.items():
        nominal = layout.coordinates.nominal[branch.ports]
        if layout.coordinates.real[branch.ports].all():
            drawn_kva = float(np.abs(nominal.conj() @ branch.admittance @ nominal))
            size_kva[key[0]] += min(drawn_kva, feeder.base_kva)
    groups = [*map(list, branches), *links]
    hops = distances(EMF_BUS, groups)
    for parent, *children in sorted(groups, key=lambda group: -hops[group[0]]):
        size_kva[parent] += sum(size_kva[child] for child in children)
    # Power passes through the buses of a loop, although no load may lie beyond them.
    if looped := on_loops(groups):
        usual_kva = float(np.median([size_kva[bus] for bus in looped]))
        feeding = defaultdict(list)
        for parent, *children in groups:
            for child in children:
                feeding[child].append(parent)
        for bus in (bus for bus in hops if bus in looped and feeding[bus]):
            fed_kva = min(size_kva[parent] for parent in feeding[bus])
            size_kva[bus] = max(size_kva[bus], fed_kva if len(feeding[bus]) > 1 else min(fed_kva, usual_kva))
    return size_kva


def _edge(
    scope: ControlScope, coordinates: Coordinates, branch: Branch, parent_bus: str, scale_kva: float
) -> Edge:
    up = np.array([coordinates.bus[c] == parent_bus for c in branch.ports])
    order = np.argsort(~up, kind="stable")
    y = branch.admittance
    transfer = -solve(y[~up][:, ~up], y[~up][:, up])
    useful, read = _useful_watch_rows(scope, coordinates, branch), branch.watch_probe <= _READOUT
    return Edge(
        parent=branch.ports[up],
        child=branch.ports[~up],
        admittance=y[order][:, order],
        transfer=transfer,
        impedance=invert(y[~up][:, ~up]),
        shunt=y[up][:, up] + y[up][:, ~up] @ transfer,
        current_gain=-solve(y[~up][:, ~up].T, y[up][:, ~up].T).T,
        watch=branch.watch[useful][:, order],
        watch_probe=branch.watch_probe[useful],
        readout=branch.watch[read][:, order],
        readout_probe=_READOUT - branch.watch_probe[read],
        scale_kva=scale_kva,
    )


def _useful_watch_rows(scope: ControlScope, coordinates: Coordinates, branch: Branch) -> Bools:
    """Leave out ignored nodes, and those that repeat a port or another row whose limits are as tight."""
    limits, at_ports = scope.limits, coordinates.probe[branch.ports]
    limited = [p != NO_PROBE and limits.watched[p] for p in at_ports]
    seen, probes = np.eye(len(limited), dtype=complex)[limited], at_ports[limited]
    useful = branch.watch_probe == SOURCE_LOSS
    for k, (row, probe) in enumerate(zip(branch.watch, branch.watch_probe, strict=True)):
        if probe >= 0 and limits.watched[probe]:
            apart = np.minimum(np.abs(seen - row).max(axis=1), np.abs(seen + row).max(axis=1))
            if not ((apart <= _SAME_ROW) & limits.as_tight(probes, probe)).any():
                seen, probes, useful[k] = np.vstack([seen, row]), np.append(probes, probe), True
    return np.asarray(useful, dtype=bool)
