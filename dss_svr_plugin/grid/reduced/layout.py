"""Lay a feeder out in coordinates: branches between buses, each bank's gain, and each device's legs."""

import math
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from ...errors import Unrepresentable
from ..arrays import GROUND, Array, Complexes, Floats, Ints, components
from ..autotransformer import at_neutral
from ..banks import Bank
from ..feeder import LAST_PHASE, Element
from ..scope import ControlScope
from .branches import Branch, distances, invert
from .network import EMF, NO_PROBE, SOURCE_LOSS, Coordinates, Gain, Leg

EMF_BUS = ".source"  # no bus of OpenDSS's has a dot in its name
_ROOT3 = math.sqrt(3)
_ROUND_OFF_DIGITS = 12  # a change of basis leaves errors beyond these, where there should be zeros
_NO_WEIGHT = 1e-9
_ONE_TO_ONE = 1e-4  # a coordinate follows one other, if all the rest move it by less than this


class Layout:
    """Adds an inner bus to each bank, between its linear part and its gain."""

    def __init__(self, scope: ControlScope) -> None:
        self._scope, self._topology = scope, scope.topology
        feeder = self._feeder = scope.topology.feeder
        moving = scope.lowest < scope.highest
        self._banks = [bank for bank in scope.topology.banks if moving[list(bank.regulators)].any()]
        for bank in self._banks:
            if bank.problem:
                names = ", ".join(feeder.regulators[k].name for k in bank.regulators)
                raise Unrepresentable(f"the wiring of the bank {names} ({bank.problem})")
        self._bus_of = list(feeder.bus_of)
        self._split_spare_nodes()
        self._twin = list(range(len(feeder.nodes)))  # the real node of each node
        self._inner: list[dict[int, int]] = []  # by bank: real node to inner node
        groups = self._node_branches()
        self._nodes_at: dict[str, list[int]] = defaultdict(list)
        used = {n for group in groups.values() for n in group.ports.tolist()}
        used |= {node for inner in self._inner for node in inner}
        self._legs = [(k, leg) for k in range(len(feeder.devices)) for leg in self._topology.live_legs(k)]
        used |= {node for _, leg in self._legs for node in leg if node != GROUND}
        used |= set(feeder.sources[0].nodes[0].tolist())
        for node in sorted(used, key=lambda n: feeder.conductor_of[self._twin[n]]):
            self._nodes_at[self._bus_of[node]].append(node)
        self._reference = self._references(groups)
        self._first: dict[str, int] = {}
        self._to_neutral: dict[str, list[tuple[int, int]]] = defaultdict(list)  # places of phase and neutral
        self._plain: dict[int, int] = {}  # the coordinate of each node on a bus where all are to ground
        self.coordinates = self._coordinates()

        source_bus = feeder.bus_of[feeder.sources[0].nodes[0, 0]]
        links = [(bank.gain_bus, self._inner_bus(k)) for k, bank in enumerate(self._banks)]
        hops = distances(source_bus, [*groups, *links])
        placed = {key: self._place(key, b, hops) for key, b in groups.items() if key <= hops.keys()}
        self.branches = [self._source(source_bus), *placed.values(), *self._third_pairs()]
        self.gains = tuple(self._gain(k, placed) for k in range(len(self._banks)))
        self.legs = tuple(self._leg(device, *nodes) for device, nodes in self._legs)

    def _inner_bus(self, bank: int) -> str:
        return f"{self._banks[bank].gain_bus}.{bank}"

    def _split_spare_nodes(self) -> None:
        """Make a bus of each set of nodes above 3 that shares no terminal with the rest of its bus.

        They end an open tie or carry a second circuit, and would otherwise seem to close a loop.
        """
        feeder, probes = self._feeder, self._topology.probes
        high = np.array(feeder.conductor_of) > LAST_PHASE
        if not high.any():
            return
        pairs = [np.column_stack([own.plus, own.minus]) for own in (probes, feeder.legs)]
        for element in feeder.sources + feeder.elements:
            pairs += [np.column_stack([row, np.full_like(row, row.max())]) for row in element.nodes]
        ends = np.vstack(pairs)
        part = components(len(high), ends[(ends != GROUND).all(axis=1)])
        fixed = [e for e in (*feeder.sources, *feeder.elements) if e.kind not in ("line", "reactor")]
        fixed += [feeder.element_named[name] for bank in self._banks for name in bank.elements]
        staying = np.concatenate([np.flatnonzero(~high), *(e.nodes[e.nodes != GROUND] for e in fixed)])
        for node in np.flatnonzero(~np.isin(part, part[staying])).tolist():
            self._bus_of[node] += f" SPARE {part[node]}"  # the feeder's own names are in lower case

    def _node_branches(self) -> dict[frozenset[str], Branch]:
        """Sum the live elements between each set of buses, with nodes as ports."""
        feeder, live, served = self._feeder, self._topology.live.tolist(), self._topology.served.tolist()
        in_bank = {name: k for k, bank in enumerate(self._banks) for name in bank.elements}
        held: dict[str, Element] = {}
        for unit, tap in zip(feeder.regulators, self._scope.lowest, strict=True):
            if unit.series is None or tap != 0:  # `at_neutral` has an autotransformer's at 0 already
                element = held.get(unit.transformer) or feeder.element_named[unit.transformer]
                y = element.at_tap(unit.tapped_winding, unit.winding_tap(int(tap)))
                held[unit.transformer] = replace(element, admittance=y)
        for k, bank in enumerate(self._banks):
            nodes = {int(n) for name in bank.elements for n in feeder.element_named[name].nodes.flat}
            real = sorted(
                n for n in nodes - bank.spare_nodes if served[n] and self._bus_of[n] == bank.gain_bus
            )
            self._inner.append({node: len(self._twin) + j for j, node in enumerate(real)})
            self._twin += real
            self._bus_of += [self._inner_bus(k)] * len(real)
            for regulator in bank.regulators:
                held.pop(feeder.regulators[regulator].transformer, None)

        members: dict[object, list[Branch]] = defaultdict(list)
        for element in at_neutral(feeder):
            y = held.get(element.name, element).admittance
            for ends, block in _open_ends(element) if element.is_open else [(element.nodes.ravel(), y)]:
                ports = [n if live[n] else GROUND for n in ends.tolist()]
                if element.name in in_bank:
                    ports = [self._inner[in_bank[element.name]].get(n, n) for n in ports]
                branch = _branch(ports, block)
                if unserved := [n for n in ports if n != GROUND and not served[self._twin[n]]]:
                    branch = branch.eliminate(np.isin(branch.ports, unserved))
                if buses := frozenset([self._bus_of[n] for n in branch.ports.tolist()]):
                    members[in_bank.get(element.name, buses)].append(branch)
        groups = {}
        for key, branches in members.items():
            branch = Branch.sum(branches)
            if isinstance(key, int):
                branch = branch.eliminate(np.isin(branch.ports, list(self._banks[key].spare_nodes)))
            groups[frozenset([self._bus_of[n] for n in branch.ports.tolist()])] = branch
        return groups

    def _references(self, groups: dict[frozenset[str], Branch]) -> dict[str, int]:
        """The reference conductor of each bus where no current can return through the ground."""
        section = self._topology.section[self._twin]
        open_ended = {int(self._topology.section[GROUND])}
        open_ended |= {int(section[a]) for _, (a, b) in self._legs if b == GROUND}
        shunts = (e for e in self._feeder.elements if e.kind == "capacitor" and (e.nodes == GROUND).any())
        open_ended |= {int(section[element.nodes.max()]) for element in shunts}
        section_of = section.tolist()
        sections_at = {bus: {section_of[n] for n in nodes} for bus, nodes in self._nodes_at.items()}
        if all(sections <= open_ended for sections in sections_at.values()):
            return {}
        open_ended |= {s for sections in sections_at.values() if len(sections) > 1 for s in sections}
        # Zero-sequence current can circle a loop.
        real_buses = Counter(min(s) for bus, s in sections_at.items() if "." not in bus)
        spans = Counter(
            s for key in groups for s, n in Counter(min(sections_at[bus]) for bus in key).items() if n > 1
        )
        open_ended |= {s for s, count in spans.items() if count >= real_buses[s]}

        reference = {
            bus: neutral if (neutral := self._topology.neutrals.get(bus, GROUND)) in nodes else nodes[1]
            for bus, nodes in self._nodes_at.items()
            if len(nodes) > 1 and not sections_at[bus] & open_ended
        }
        floating = [k for k, bank in enumerate(self._banks) if bank.gain_bus in reference]
        for bank in (self._banks[k] for k in floating):
            if bank.kind != "closed delta" and bank.windings[0].common != GROUND:
                reference[bank.gain_bus] = bank.windings[0].common
        for k in floating:
            bus = self._banks[k].gain_bus
            if reference[bus] not in self._inner[k]:
                raise Unrepresentable(f"two banks with no conductor in common at the ungrounded bus {bus}")
            reference[self._inner_bus(k)] = self._inner[k][reference[bus]]
        return reference

    def _coordinates(self) -> Coordinates:
        probes = self._topology.probes
        self._probe_of = {}
        for k, (a, b) in enumerate(zip(probes.plus.tolist(), probes.minus.tolist(), strict=True)):
            self._probe_of[a, b] = self._probe_of[b, a] = k
        neutrals, scales = self._neutrals(), probes.scale.tolist()
        rows = [(EMF_BUS, GROUND, GROUND, 1.0, False, NO_PROBE)]
        for bus, nodes in self._nodes_at.items():
            self._first[bus], real = len(rows), "." not in bus
            reference, neutral = self._reference.get(bus, GROUND), neutrals.get(bus, GROUND)
            scale = 1 / self._across_reference(bus)
            for node in (node for node in nodes if node != reference):
                plus, minus = self._twin[node], GROUND if reference == GROUND else self._twin[reference]
                if (
                    reference == GROUND
                    and neutral != GROUND
                    and (plus, self._twin[neutral]) in self._probe_of
                ):
                    minus = self._twin[neutral]
                    self._to_neutral[bus].append((nodes.index(node), nodes.index(neutral)))
                probe = self._probe_of.get((plus, minus), NO_PROBE) if real else NO_PROBE
                probe = probe if probe != NO_PROBE and math.isclose(scales[probe], scale) else NO_PROBE
                rows.append((bus, plus, minus, scale, real, probe))
            if reference == GROUND and bus not in self._to_neutral:
                self._plain.update(zip(nodes, range(self._first[bus], len(rows)), strict=True))
        buses, *columns = zip(*rows, strict=True)
        plus_of, minus_of, scale_of, real_of, probe_of = map(np.array, columns)
        nominal = scale_of * (self._topology.no_load_volts[plus_of] - self._topology.no_load_volts[minus_of])
        nominal[EMF] = 1
        return Coordinates(buses, plus_of, minus_of, scale_of, real_of, nominal, probe_of)

    def _neutrals(self) -> dict[str, int]:
        """By bus: the neutral that its phases are measured to. A gain needs the same on both its sides."""
        neutrals = {bus: n for bus, n in self._topology.neutrals.items() if n in self._nodes_at.get(bus, ())}
        for k, bank in enumerate(self._banks):
            if neutrals.get(bank.gain_bus) not in self._inner[k]:
                neutrals.pop(bank.gain_bus, None)
        for k, bank in enumerate(self._banks):
            if bank.gain_bus in neutrals:
                neutrals[self._inner_bus(k)] = self._inner[k][neutrals[bank.gain_bus]]
        return neutrals

    def _across_reference(self, bus: str) -> float:
        """The usual voltage between a phase and the bus's reference, in pu."""
        if bus not in self._reference:
            return 1.0
        reference = self._twin[self._reference[bus]]
        return 1.0 if self._topology.neutrals.get(self._feeder.bus_of[reference]) == reference else _ROOT3

    def _basis(self, bus: str) -> tuple[Ints, Floats]:
        """A bus's coordinates, and the matrix that takes them to its nodes' voltages."""
        nodes = self._nodes_at[bus]
        basis = np.eye(len(nodes))
        if bus in self._reference:
            centred = np.delete(basis - 1 / len(nodes), nodes.index(self._reference[bus]), axis=1)
            basis = self._across_reference(bus) * centred
        for place in self._to_neutral.get(bus, ()):
            basis[place] = 1
        return self._first[bus] + np.arange(basis.shape[1]), basis

    def _express(self, bus: str, nodes: Array) -> tuple[Ints, Floats]:
        """As `_basis`, for some nodes; rows of nodes on other buses are zero."""
        ports, basis = self._basis(bus)
        rows = (nodes[:, None] == np.array(self._nodes_at[bus])) @ basis
        return ports[rows.any(axis=0)], rows[:, rows.any(axis=0)]

    def _place(self, buses: frozenset[str], branch: Branch, hops: dict[str, int]) -> Branch:
        """Change a branch's ports from nodes to coordinates."""
        plain = [self._plain.get(node, GROUND) for node in branch.ports.tolist()]
        if GROUND not in plain:
            return _branch(plain, branch.admittance)
        ordered = sorted(buses, key=lambda bus: (hops[bus], bus))
        ports, columns = zip(*(self._express(bus, branch.ports) for bus in ordered), strict=True)
        # Downstream, an ungrounded bus's common mode settles where no current flows in it.
        modes = [np.isin(branch.ports, self._nodes_at[bus]) for bus in ordered[1:] if bus in self._reference]
        basis = np.column_stack([*columns, *modes])
        spare = len(self.coordinates.bus) + np.arange(len(modes))
        placed = Branch.of(np.concatenate([*ports, spare]), basis.T @ branch.admittance @ basis)
        return placed.eliminate(np.isin(placed.ports, spare)) if modes else placed

    def _source(self, bus: str) -> Branch:
        source = self._feeder.sources[0]
        phases = source.nodes.shape[1]
        if (source.nodes[1] != GROUND).any():
            raise Unrepresentable(f"{source.name}, whose second terminal is not grounded")
        y = source.admittance[:phases, :phases]
        ports, basis = self._express(bus, source.nodes[0])
        across = np.column_stack([self._feeder.emf_pu, -basis])
        impedance = invert(y)
        values, vectors = np.linalg.eigh((impedance + impedance.conj().T) / 2)
        loss = np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T @ y @ across
        return Branch.of(np.append(EMF, ports), across.conj().T @ y @ across, loss, [SOURCE_LOSS] * phases)

    def _third_pairs(self) -> list[Branch]:
        """Watch rows for the line-to-line probes that are not coordinates themselves."""
        probes, branches = self._topology.probes, []
        for k in np.setdiff1d(np.arange(len(probes.names)), self.coordinates.probe).tolist():
            leg = self._leg(0, int(probes.plus[k]), int(probes.minus[k]))
            row, nothing = leg.weights[None] * probes.scale[k], np.zeros((len(leg.weights),) * 2)
            branches.append(Branch.of(leg.coordinates, nothing, row, [k]))
        return branches

    def _leg(self, device: int, plus: int, minus: int) -> Leg:
        probe = self._probe_of.get((plus, minus), NO_PROBE)
        if minus == GROUND and plus in self._plain:
            return Leg(device, np.array([self._plain[plus]]), np.ones(1), probe)
        ports, rows = self._express(self._bus_of[plus], np.array([plus, minus]))
        weights = rows[0] - rows[1]
        used = np.abs(weights) > _NO_WEIGHT
        return Leg(device, ports[used], weights[used], probe)

    def _gain(self, k: int, placed: dict[frozenset[str], Branch]) -> Gain:
        bank, inner_bus = self._banks[k], self._inner_bus(k)
        inner, basis = self._basis(inner_bus)
        nodes = np.array([self._twin[node] for node in self._nodes_at[inner_bus]])
        outer = self._basis(bank.gain_bus)[0]
        outer = outer[np.isin(self.coordinates.plus[outer], self.coordinates.plus[inner])]
        windings = [w for w in bank.windings if w.line in nodes]
        lines = np.array([nodes == w.line for w in windings], dtype=float)
        pick = lines - np.array([nodes == w.common for w in windings])
        back = np.linalg.pinv(basis)
        spread, pick, fixed = (
            back @ lines.T,
            pick @ basis,
            back @ (np.eye(len(nodes)) - lines.T @ pick) @ basis,
        )
        size = np.abs(spread).max(axis=0)
        spread, pick = spread / size, pick * size[:, None]
        if len(bank.regulators) == 1 and np.allclose(fixed, 0):
            spread = pick = np.eye(len(inner))
            windings = windings[:1] * len(inner)

        secondary_is_real = bank.kind == "closed delta" or windings[0].sensed
        secondary, primary = (outer, inner) if secondary_is_real else (inner, outer)
        linear = next(branch for buses, branch in placed.items() if inner_bus in buses)
        return Gain(
            bank.kind,
            secondary,
            primary,
            spread.round(_ROUND_OFF_DIGITS),
            pick.round(_ROUND_OFF_DIGITS),
            fixed.round(_ROUND_OFF_DIGITS),
            tuple(w.regulator for w in windings),
            tuple(-1 if w.tapped == secondary_is_real else 1 for w in windings),
            *_anchors(linear, secondary, bank),
        )


def _branch(ports: list[int], admittance: Complexes) -> Branch:
    """As `Branch.of`, and far quicker where no port repeats."""
    order = sorted([k for k, port in enumerate(ports) if port != GROUND], key=ports.__getitem__)
    ascending = [ports[k] for k in order]
    if len(set(ascending)) < len(ascending):
        return Branch.of(np.array(ports), admittance)
    if ascending != ports:
        admittance = admittance.take(order, axis=0).take(order, axis=1)
    no_rows = np.zeros((0, len(order)), dtype=complex)
    return Branch(np.array(ascending, dtype=np.int64), admittance, no_rows, np.zeros(0, dtype=np.int64))


def _open_ends(line: Element) -> list[tuple[Ints, Complexes]]:
    """The charging that an open line leaves at each terminal."""
    width = line.nodes.shape[1]
    shunts = line.admittance[:, :width] + line.admittance[:, width:]
    return [(line.nodes[0], shunts[:width]), (line.nodes[1], shunts[width:])]


def _anchors(linear: Branch, secondary: Ints, bank: Bank) -> tuple[Ints, Floats, Floats]:
    """The coordinates across a bank's linear part that `secondary` follows one to one."""
    inner = np.isin(linear.ports, secondary)
    if inner.sum() == len(secondary) and len(bank.buses) == 2:
        impedance = invert(linear.admittance[inner][:, inner])
        transfer = np.abs(impedance @ linear.admittance[inner][:, ~inner])
        if np.allclose(transfer.max(axis=1), transfer.sum(axis=1), atol=_ONE_TO_ONE):
            anchor = linear.ports[~inner][transfer.argmax(axis=1)]
            return anchor, transfer.max(axis=1), np.abs(impedance).sum(axis=1)
    return np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0)
