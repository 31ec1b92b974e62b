"""Cuts against fictitious losses, for one step's loads.

Against an upper voltage limit, the relaxation lowers voltages with an I far above |s|²/V. Where the power s
into a conductor lies in a disk of centre c and radius ρ, I·V = |s|² ≤ 2·Re(c̄·s) − |c|² + ρ², which is
linear in s. The disks are added up from the devices towards the source.
"""

from collections import defaultdict

import numpy as np

from ...grid.arrays import Complexes, Floats, Ints
from ...grid.reduced.network import Edge, Leg
from ..conic.affine import Affine
from ..formulation.flows import Block
from ..formulation.lifted import Lifted

_ROOM = 1e-4  # of a squared scale: keeps an interior where the flow is known exactly
_LEAST_TURN_DEG = 5.0  # the angle between two phases of a bus stays this near to the accepted flow's
_FOLLOWS = 0.1  # the least share of a parent's voltage that makes a child conductor its continuation


def constrain_fictitious_losses(
    lifted: Lifted, blocks: list[Block], drawn_kva: list[tuple[Leg, Affine]], theta: Floats, volts: Complexes
) -> None:
    """The secant of |s|² lies above both of McCormick's planes under I·V. The paper has no such row.

    `volts` are those of the accepted flow.
    """
    disks = _Disks(lifted, drawn_kva, theta, volts)
    for block in blocks:
        for k, c in enumerate(block.edge.child.tolist()):
            if lifted.in_loop(c) or not disks.lowest[c]:
                continue
            scale = lifted.scale_kva(c)
            v, i = block.v_child[[k]], block.i_child[[k]] / scale
            power, current = block.matrix.between(v, i)[0, 0], block.matrix.between(i, i)[0, 0].real
            centre, radius = disks.centre[c] / scale, disks.radius[c] / scale
            secant = (power * (2 * centre.conjugate())).real + (radius**2 - abs(centre) ** 2 + _ROOM)
            v_ends = np.array([disks.lowest[c], disks.highest[c]]) ** 2
            i_ends = (np.array(disks.current_kva(c)) / scale) ** 2
            planes = current * v_ends + lifted.voltage(np.array([c]))[0, 0].real * i_ends - v_ends * i_ends
            lifted.program.nonnegative(secant - planes, radius**2)


def fictitious_kva(blocks: list[Block], x: Floats) -> float:
    """The losses of a relaxed solution, less those of the currents that its powers need."""
    found = 0.0
    for block in blocks:
        matrix, v, i = block.matrix.value(x), block.v_child, block.i_child
        voltage, power, current = (((a @ matrix) * b.conj()).sum(axis=1) for a, b in ((v, v), (v, i), (i, i)))
        excess = current.real - np.abs(power) ** 2 / np.maximum(voltage.real, _ROOM)
        found += float(np.abs(np.diagonal(block.edge.impedance)) @ np.maximum(excess, 0))
    return found


class _Disks:
    """By coordinate, in kVA: what arrives there, to be drawn or passed on."""

    def __init__(
        self, lifted: Lifted, drawn_kva: list[tuple[Leg, Affine]], theta: Floats, volts: Complexes
    ) -> None:
        network, ranges = lifted.network, lifted.ranges
        self._angles, self._bus_of = np.angle(network.coordinates.measure(volts)), network.coordinates.bus
        self._turn = np.exp(1j * np.radians(max(ranges.assumptions.separation_deg, _LEAST_TURN_DEG)))
        self.lowest = np.where(ranges.trusted, ranges.lowest, 0.0)
        self.highest = np.where(ranges.trusted, ranges.highest, ranges.most)
        self.centre, self.radius = np.zeros(len(self.lowest), dtype=complex), np.zeros(len(self.lowest))
        self._ceiling_kva = np.zeros(len(self.lowest))
        kept = lifted.ceilings.coordinates
        self._ceiling_kva[kept] = np.sqrt(theta[: len(kept)]) * [lifted.scale_kva(c) for c in kept]
        self._looped = set(kept[lifted.ceilings.in_loop].tolist())
        for gain in network.gains:
            sizes = np.abs(network.gain_corners(gain, *lifted.taps))
            own, highest = np.diagonal(sizes, axis1=1, axis2=2), self.highest[gain.secondary]
            lowest = own.min(axis=0) * self.lowest[gain.secondary] - (sizes @ highest - own * highest).max(
                axis=0
            )
            self._narrow(gain.primary, lowest, (sizes @ highest).max(axis=0))
        for leg, kva in drawn_kva:
            self._add_leg(lifted, leg, *lifted.program.enclosure(kva, theta))

        rank, bus_of = {bus: k for k, bus in enumerate(network.buses)}, network.coordinates.bus
        edges_from, banks_from = defaultdict(list), defaultdict(list)
        for edge in network.edges:
            edges_from[bus_of[edge.parent[0]]].append(edge)
        for gain in network.gains:
            near, far = sorted((gain.primary, gain.secondary), key=lambda ends: rank[bus_of[ends[0]]])
            banks_from[bus_of[near[0]]].append((near, far, gain.diagonal))
        for bus in reversed(network.buses):
            for edge in edges_from[bus]:
                if not ranges.trusted[edge.parent].all():
                    self._narrow_parent(edge)
            for edge in edges_from[bus]:
                self._add_edge(edge)
            for near, far, diagonal in banks_from[bus]:
                if diagonal and self._looped.isdisjoint(far.tolist()):
                    self.centre[near] += self.centre[far]
                    self.radius[near] += self.radius[far]
                else:  # a delta bank shares its power out anew
                    self.radius[near] += self.highest[near] * self._ceiling_kva[near]

    def current_kva(self, c: int) -> tuple[float, float]:
        """The least and greatest magnitude."""
        if c in self._looped or not self.lowest[c]:
            return 0.0, self._ceiling_kva[c]
        size, radius = abs(self.centre[c]), self.radius[c]
        return max(size - radius, 0) / self.highest[c], min(
            (size + radius) / self.lowest[c], self._ceiling_kva[c]
        )

    def _narrow(self, coordinates: Ints, lowest: Floats, highest: Floats) -> None:
        np.maximum.at(self.lowest, coordinates, lowest)
        np.minimum.at(self.highest, coordinates, highest)

    def _narrow_parent(self, edge: Edge) -> None:
        """Voltages that no limit holds follow from those further out, as T·v = v_child + Z·i."""
        if not len(edge.child):
            return
        transfers, highest = np.abs(edge.transfer), self.highest[edge.parent]
        followed, gains = transfers.argmax(axis=1), np.maximum(transfers.max(axis=1), _ROOM)
        drops = np.abs(edge.impedance) @ [self.current_kva(c)[1] for c in edge.child.tolist()]
        drops += transfers @ highest - transfers.max(axis=1) * highest[followed]
        ends = self.lowest[edge.child] - drops, self.highest[edge.child] + drops
        follows = gains > _FOLLOWS
        self._narrow(edge.parent[followed][follows], *((end / gains)[follows] for end in ends))

    def _add_leg(self, lifted: Lifted, leg: Leg, centre: complex, radius: float) -> None:
        for k, c in enumerate(leg.coordinates.tolist()):
            share, spread = lifted.ranges.share(leg, k)
            self.centre[c] += centre * share
            self.radius[c] += abs(centre) * spread + radius * (abs(share) + spread)

    def _add_edge(self, edge: Edge) -> None:
        """s = v∘conj(Y₀·v + K·i) at the parent, with T·v = v_child + Z·i."""
        parent, lowest, highest = edge.parent, self.lowest[edge.parent], self.highest[edge.parent]
        own = np.diagonal(edge.shunt).conj()
        self.centre[parent] += own * (highest**2 + lowest**2) / 2
        mutual = highest * (np.abs(edge.shunt) @ highest - np.abs(own) * highest)
        self.radius[parent] += np.abs(own) * (highest**2 - lowest**2) / 2 + mutual
        children = edge.child.tolist()
        for b, c in enumerate(children):
            most = self.current_kva(c)[1]
            passed, transfers = np.abs(edge.current_gain[:, b]) * highest * most, np.abs(edge.transfer[b])
            if transfers[a := int(transfers.argmax())] > _FOLLOWS and c not in self._looped:
                centres, radii = np.array([self._current_product(other, c) for other in children]).T
                radius = self.radius[c] + np.abs(edge.impedance[b]) @ radii.real
                radius += (transfers @ highest - transfers[a] * highest[a]) * most
                factor = edge.current_gain[a, b].conjugate() / edge.transfer[b, a]
                if abs(factor) * radius < passed[a]:
                    self.centre[parent[a]] += factor * (self.centre[c] + edge.impedance[b] @ centres)
                    passed[a] = abs(factor) * radius
            self.radius[parent] += passed

    def _current_product(self, first: int, second: int) -> tuple[complex, float]:
        """A disk that holds i₁·ī₂, which is s̄₁·s₂ / (v̄₁·v₂)."""
        (least, most), pair = self.current_kva(first), [first, second]
        if first == second:
            return (most**2 + least**2) / 2, (most**2 - least**2) / 2
        by_magnitude = most * self.current_kva(second)[1]
        if (
            not self.lowest[pair].all()
            or first in self._looped
            or self._bus_of[first] != self._bus_of[second]
        ):
            return 0, by_magnitude
        sizes = 1 / np.array([self.highest[pair].prod(), self.lowest[pair].prod()])
        middle = sizes.mean() * np.exp(1j * (self._angles[first] - self._angles[second]))
        spread = np.abs(sizes * self._turn - sizes.mean()).max()
        centre = self.centre[first].conjugate() * self.centre[second] * middle
        radius = (np.abs(self.centre[pair]) + self.radius[pair]).prod() * (abs(middle) + spread) - abs(centre)
        return (centre, radius) if radius < by_magnitude else (0, by_magnitude)
