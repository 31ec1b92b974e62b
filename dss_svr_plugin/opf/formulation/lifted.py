"""The variables that the constraint families share: V = v·vᴴ at each bus, and its power balance."""

from collections import Counter, defaultdict

import numpy as np

from ...grid.arrays import Array, Ints
from ...grid.reduced.network import Network
from ..conic.affine import ONE, Affine, total
from ..conic.program import Program
from .currents import CurrentCeilings
from .quantities import Box, Quantity, QuantityName
from .ranges import Ranges


class Lifted:
    """KCL for a conductor is multiplied by its conjugate voltage, which makes it a power balance.

    That says next to nothing on a neutral, so there it is also multiplied by a phase's voltage.
    """

    def __init__(self, network: Network, ranges: Ranges, box: Box) -> None:
        self.box = box
        self.taps = np.array([network.scope.lowest, network.scope.highest])  # the range, by regulator
        for position, gang in enumerate(network.scope.gangs):
            if span := box.get(("position", position)):
                self.taps[:, list(gang)] = np.array(span)[:, None]
        self.quantities: dict[QuantityName, Quantity] = {}
        self.network, self.ranges, self.program = network, ranges, Program()
        self._columns = {bus: self.program.hermitian(ranges.most[own]) for bus, own in network.buses.items()}
        self._place = np.zeros(len(network.coordinates.bus), dtype=np.int64)
        for own in network.buses.values():
            self._place[own] = np.arange(len(own))
        # Their squares are the first parameters.
        self.ceilings = CurrentCeilings(network, ranges.most)
        self._ceiling_of = {c: k for k, c in enumerate(self.ceilings.coordinates.tolist())}
        self._terms: dict[tuple[int, int], list[Affine]] = defaultdict(list)
        self.phase_for: dict[int, int] = {}
        bus_of, neutral = network.coordinates.bus, network.coordinates.neutral
        at_gain = {bus_of[ends[0]] for gain in network.gains for ends in (gain.secondary, gain.primary)}
        feeds = Counter(bus for edge in network.edges for bus in {bus_of[c] for c in edge.child})
        fed = np.zeros(len(bus_of), dtype=bool)
        fed[np.concatenate([edge.child for edge in network.edges])] = True
        for bus, own in network.buses.items():
            if neutral[own].any() and not neutral[own].all() and bus not in at_gain and feeds[bus] == 1:
                phases = own[~neutral[own] & fed[own]]
                if len(phases):
                    self.phase_for |= dict.fromkeys(own[neutral[own]].tolist(), int(phases[0]))

    def columns(self, group: Ints) -> Ints:
        """The columns of V over some ascending coordinates of one bus."""
        bus = self.network.coordinates.bus[group[0]]
        place = self._place[group]
        return self._columns[bus][place[:, None], place]

    def voltage(self, group: Ints) -> Affine:
        return Affine.hermitian(self.columns(group))

    def with_multipliers(self, group: Ints) -> Ints:
        """`group`, and the phases whose voltages multiply its neutrals' currents."""
        phases = [self.phase_for[c] for c in group.tolist() if c in self.phase_for]
        return np.array(sorted({*group.tolist(), *phases}), dtype=np.int64)

    def confine(self, coordinate: int, floor: bool = True, ceiling: bool = True) -> None:
        """Hold a magnitude to its range."""
        place, ranges = self._place[coordinate], self.ranges
        column = int(self._columns[self.network.coordinates.bus[coordinate]][place, place])
        ends = float(ranges.lowest[coordinate]) ** 2, float(ranges.highest[coordinate]) ** 2
        self.program.confine(column, *ends, floor, ceiling)

    def scale_kva(self, coordinate: int) -> float:
        return self.network.scale_kva[self.network.coordinates.bus[coordinate]]

    def squared_ceiling(self, coordinate: int) -> Affine:
        """Of the current that a conductor passes on, over its bus's scale."""
        return self.program.times(self._ceiling_of[coordinate])

    def in_loop(self, coordinate: int) -> bool:
        return bool(self.ceilings.in_loop[self._ceiling_of[coordinate]])

    def block(self, group: Ints, most_squared_currents: Affine) -> Affine:
        """[v; i]·[v; i]ᴴ ⪰ 0, with v over `group`."""
        currents = most_squared_currents.weights
        weights = np.zeros((len(group) + len(currents), 1 + currents.shape[1]))
        weights[: len(group), 0], weights[len(group) :, 1:] = self.ranges.most[group] ** 2, currents
        most_squares = Affine(weights, np.append(ONE, most_squared_currents.columns))
        return self.program.block(self.columns(group), self.network.coordinates.nominal[group], most_squares)

    def draw(self, coordinate: int, power_kva: Affine) -> None:
        self._terms[coordinate, coordinate].append(power_kva)

    def draw_outer(self, group: Ints, outer_kva: Affine) -> None:
        """Draw currents i from a bus's conductors, given v·iᴴ over `group`."""
        members = group.tolist()
        for k, c in enumerate(members):
            self.draw(c, outer_kva[k, k])
            if (phase := self.phase_for.get(c, -1)) in members:
                self._terms[phase, c].append(outer_kva[members.index(phase), k])

    def balance_power(self, but: int) -> None:
        """Every conductor's powers add up to zero, save the coordinate `but`, which supplies them."""
        for (_, c), terms in self._terms.items():
            if c != but:
                self.program.zero_complex(total(terms) * (1 / self.scale_kva(c)))

    def drawn_kva(self, coordinate: int) -> Affine:
        return total(self._terms[coordinate, coordinate])


def selector(group: Ints, within: Ints) -> Array:
    """The matrix that picks `group` out of a vector over `within`."""
    return np.asarray(group[:, None] == within, dtype=float)
