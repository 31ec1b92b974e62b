"""Divide a feeder into sections at its meters, and its loads into groups that are scaled together."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...grid.arrays import GROUND, Bools, Complexes, Floats, Ints, components, sum_by
from ...grid.autotransformer import at_neutral
from ...grid.feeder import Element, Feeder
from ...grid.linear_flow import LinearFlow
from ...grid.topology import Topology, conducts
from ...opendss.measure.meters import FlowMeter, polarity

NO_PARENT = -1
EARTHED_PU = 0.1  # a conductor below this has no voltage angle to speak of
_SAME_PLACE_SHARE = 0.01  # two meters with less of their load between them cannot tell it from their error
_PHASE_PARTS = 6  # a load's share of a phase is a half or a third, or a sum of those


@dataclass(frozen=True, eq=False)
class Sections:
    """A section is what lies below one place's meters and above the next. Parents come first."""

    parent: Ints  # by section
    of_meter: Ints  # by meter: its section
    polarity: Floats  # by meter: -1 where more load makes it read less
    kva_per_unit: Floats  # by meter: 1, or for amperes its base kV
    groups: tuple[tuple[str, ...], ...]  # the loads of one section on the same phases
    of_group: Ints
    below: Bools  # (sections, groups), with the groups of the sections further down
    phase_shares: Floats  # (sections, 3, groups); 0 where a section is not metered by phase
    conductors: tuple[tuple[str, int], ...]  # the metered ones: an element, and a place in its terminal
    base_kv: Floats  # by conductor
    carried: Complexes  # (conductors, groups): kVA through each for a kVA of the group, without losses

    def rows(self, meter: FlowMeter) -> list[int]:
        """Where a meter's conductors are among `conductors`."""
        return [self.conductors.index((meter.element, k)) for k in meter.conductors]


@dataclass(frozen=True, eq=False)
class Below:
    """What one metered element feeds."""

    devices: Bools
    reversed: bool  # its first terminal is on the side of the loads


def find_below(topology: Topology, element: str) -> Below:
    feeder = topology.feeder
    if element.startswith("load."):
        return Below(np.array([device.name == element for device in feeder.devices]), False)
    if element == feeder.sources[0].name and len(feeder.sources) == 1:
        return Below(np.array([topology.energised(k) for k in range(len(feeder.devices))], bool), False)
    metered = feeder.element_named.get(element) or next(
        (s for s in feeder.sources if s.name == element), None
    )
    if metered is None or not (metered in feeder.sources or len(feeder.buses_of(metered)) > 1):
        raise InputError(
            f"{element} feeds no loads, so it cannot allocate them; remove allocate, or give the column as "
            "that element's profile"
        )
    if not _passes(metered):
        raise InputError(f"{element} is open in the feeder; close it, or remove allocate")
    energised = np.abs(topology.no_load_volts) > EARTHED_PU
    if not energised[metered.nodes].any():
        raise InputError(f"{element} is de-energised in the feeder; check its switches, or remove allocate")
    # Phases may part and meet again, so a loop is one that shows by bus and by conductor alike.
    for by_bus in (True, False):
        fed = _fed_without(feeder, metered, by_bus)
        ends = [bool((fed & energised)[nodes].any()) for nodes in metered.nodes]
        if not all(ends):
            first_nodes = [device.legs[0][0] if device.legs else GROUND for device in feeder.devices]
            return Below((topology.live & ~fed)[first_nodes], not ends[0] and metered not in feeder.sources)
    raise InputError(
        f"{element} is inside a loop, so no set of loads lies below it; open the loop in feeder.commands, "
        "or remove allocate to have it only compared"
    )


def _passes(element: Element) -> bool:
    return not element.is_open and conducts(element)


def _fed_without(feeder: Feeder, metered: Element, by_bus: bool) -> Bools:
    """By node: whether a source still reaches it, with the metered element and its bank taken out."""
    size, buses = len(feeder.nodes) + 1, feeder.buses_of(metered)
    own = set(metered.nodes.flat) - {GROUND}
    pairs: list[tuple[int, int]] = []
    for element in feeder.elements:
        nodes = [node for node in element.nodes.ravel().tolist() if node != GROUND]
        # The units of a bank join the same buses, on other phases. An open delta's share one conductor.
        other_phases = not own.issubset(nodes) and (metered.phases == 1 or not own.issuperset(nodes))
        in_bank = other_phases and feeder.buses_of(element) == buses
        if element is metered or (by_bus and in_bank) or not _passes(element):
            continue
        if by_bus or element.kind in ("transformer", "autotrans"):
            pairs += pairwise(nodes)
        else:
            pairs += [pair for pair in element.joins if GROUND not in pair]
    if by_bus:
        first: dict[str, int] = {}
        pairs += [(node, first.setdefault(bus, node)) for node, bus in enumerate(feeder.bus_of)]
    part = components(size, np.array(pairs))
    roots = [n for source in feeder.sources if source is not metered for n in source.nodes[0] if n != GROUND]
    return np.isin(part, part[roots])


def divide(
    topology: Topology, meters: Sequence[FlowMeter], below: Mapping[str, Below], free_kw: Floats
) -> Sections:
    """`free_kw` is by device, and 0 for all but the loads to be scaled. Each meter has some below it."""
    feeder = topology.feeder
    members: list[Bools] = []
    parents: list[int] = []
    section_of: dict[str, int] = {}
    for element in sorted(below, key=lambda name: -float(free_kw @ below[name].devices)):
        loads = below[element].devices & (free_kw > 0)
        parent = max((j for j, outer in enumerate(members) if outer[loads].all()), default=NO_PARENT)
        if parent != NO_PARENT and free_kw @ loads >= (1 - _SAME_PLACE_SHARE) * (free_kw @ members[parent]):
            section_of[element] = parent
        else:
            section_of[element] = len(members)
            members.append(loads)
            parents.append(parent)

    conductors = tuple(dict.fromkeys((meter.element, k) for meter in meters for k in meter.conductors))
    nodes, carried = _carried(topology, conductors)
    base_kv = np.where(feeder.base_kv > 0, feeder.base_kv, 1.0)[nodes]
    rows = [conductors.index((meter.element, meter.conductors[0])) for meter in meters]
    shares = np.zeros((len(members), 3, len(free_kw)))
    for meter, row in zip(meters, rows, strict=True):
        if meter.phase:
            j = section_of[meter.element]
            shares[j, meter.phase - 1] = np.abs(carried[row].real) * members[j]
    shares = np.round(shares * _PHASE_PARTS) / _PHASE_PARTS

    inside = np.array(members)
    grouped: dict[tuple[int, bytes], list[int]] = defaultdict(list)
    for k in np.flatnonzero(inside.any(axis=0)).tolist():
        grouped[int(np.flatnonzero(inside[:, k])[-1]), shares[:, :, k].tobytes()].append(k)
    groups = list(grouped.values())
    firsts = [group[0] for group in groups]
    return Sections(
        parent=np.array(parents),
        of_meter=np.array([section_of[meter.element] for meter in meters]),
        polarity=np.array(
            [-1.0 if below[m.element].reversed and m.quantity != "amps" else 1.0 for m in meters]
        ),
        kva_per_unit=np.where([meter.quantity == "amps" for meter in meters], base_kv[rows], 1.0),
        groups=tuple(tuple(feeder.devices[k].name for k in group) for group in groups),
        of_group=np.array([section for section, _ in grouped]),
        below=inside[:, firsts],
        phase_shares=shares[:, :, firsts],
        conductors=conductors,
        base_kv=base_kv,
        carried=np.column_stack([carried[:, g] @ free_kw[g] / free_kw[g].sum() for g in groups]),
    )


def _carried(topology: Topology, conductors: Sequence[tuple[str, int]]) -> tuple[Ints, Complexes]:
    """Each conductor's node, and the kVA through it for each device's kVA, on the unloaded feeder.

    The network is reciprocal, so one solve for each conductor gives its answer to every device. That follows
    a load through any winding: a wye load is carried by one phase, and a delta load by two.
    """
    feeder, legs, volts = topology.feeder, topology.feeder.legs, topology.no_load_volts
    elements = {
        element.name: element for element in feeder.sources + at_neutral(feeder) if not element.is_open
    }
    place = {device.name: k for k, device in enumerate(feeder.devices)}
    forcing = np.zeros((len(volts), len(conductors)), dtype=complex)
    own_legs = np.zeros((len(legs.device), len(conductors)))
    nodes = []
    for column, (name, k) in enumerate(conductors):
        if name in place:
            ends = dict.fromkeys(np.transpose(feeder.devices[place[name]].legs).ravel().tolist())
            nodes.append(node := list(ends)[min(k, len(ends) - 1)])
            own_legs[:, column] = (legs.device == place[name]) * (
                1.0 * (legs.plus == node) - (legs.minus == node)
            )
        else:
            nodes.append(int(elements[name].nodes[0, k]))
            np.add.at(
                forcing[:, column],
                elements[name].nodes.ravel(),
                polarity(name) * elements[name].admittance[k],
            )
    response = LinearFlow(topology).unloaded().injecting(forcing)
    by_current = own_legs + response[legs.minus] - response[legs.plus]

    across = volts[legs.plus] - volts[legs.minus]
    per_kva = np.divide(1, across, out=np.zeros_like(across), where=np.abs(across) > EARTHED_PU)
    per_kva /= np.bincount(legs.device)[legs.device]
    at_meter = np.where(np.abs(volts[nodes]) > EARTHED_PU, volts[nodes], 1)
    by_leg = at_meter * by_current.conj() * per_kva[:, None]
    return np.array(nodes), np.array([sum_by(legs.device, each, len(feeder.devices)) for each in by_leg.T])
