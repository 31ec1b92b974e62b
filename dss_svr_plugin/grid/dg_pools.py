"""Pools of DG units that repair moves as one, since its local model is dense in its controls.

While no limit binds, neighbours are best dispatched alike, so a few pools lose next to nothing. Where one
binds, the members that have the most effect on it leave their pool, and are dispatched by themselves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from .arrays import GROUND, Array, Bools, Complexes, Floats, Ints, sum_by
from .feeder import Feeder
from .scope import ControlScope, Dispatchable
from .state import OperatingPoint

_MOST_UNPOOLED = 16
_POOLS = 8  # about, before any split; units that are not alike never share one
_LOCAL_RATIO = 3.0
_IN_PART = 1e-3  # of a unit's rating
_MOST_KEPT_OVERNIGHT = 32  # more pools than this join up again in the dark
_NOTABLE_SHARE = 0.3  # of the strongest unit's effect on a limit: a weaker unit stays in its pool


@dataclass(frozen=True, eq=False)
class Pools(Dispatchable):
    """Each pool as one large unit, whose members share its output in proportion to what they have available.

    `device`, `dg`, `pool` and `share` are by member; the other fields are by pool.
    """

    pool: Ints
    share: Floats

    def output_kva(self, point: OperatingPoint) -> Complexes:
        return sum_by(self.pool, super().output_kva(point), len(self))

    def available_kw(self, point: OperatingPoint) -> Floats:
        return np.asarray(np.bincount(self.pool, super().available_kw(point)), dtype=np.float64)

    def by_unit(self, output_kva: Complexes) -> Complexes:
        return np.asarray(output_kva[self.pool] * self.share, dtype=np.complex128)

    def shares(self) -> Floats:
        return self.share


class Pooling:
    """Which pool each unit is in now."""

    def __init__(self, scope: ControlScope) -> None:
        units, feeder = scope.dispatchable, scope.topology.feeder
        self._units = units
        self._first = self.numbers = np.arange(len(units))
        if self.any:
            self._place = _walk(feeder)[[max(feeder.devices[k].legs[0]) for k in units.device]]
            self._first = self.numbers = _neighbourhoods(scope, self._place)
        self._made: tuple[Floats, Ints, Pools] | None = None

    @property
    def any(self) -> bool:
        return len(self._units) > _MOST_UNPOOLED

    def units(self, point: OperatingPoint) -> Dispatchable:
        """The controls under the conditions of `point`."""
        if not self.any:
            return self._units
        made = self._made
        if made is None or made[0] is not point.available_kw or made[1] is not self.numbers:
            made = self._made = point.available_kw, self.numbers, _pooled(self._units, self.numbers, point)
        return made[2]

    def single_out(self, effects: Floats) -> bool:
        """Part from each pool the members with a far stronger effect on a limit than the others have.

        `effects` are by limit and unit, for one kVA. Say whether any pool was split.
        """
        before = self.numbers
        for effect in effects:
            strong = effect > _NOTABLE_SHARE * effect.max()
            self._part(strong & (effect > _LOCAL_RATIO * self._mean(effect, among=~strong)))
        return self.numbers is not before

    def halve_curtailed(self, point: OperatingPoint) -> bool:
        """Halve along the feeder each pool that is curtailed in part, as the best cut falls on few units."""
        before, output_kw = self.numbers, self._units.output_kva(point).real
        cut_kw = self._units.available_kw(point) - output_kw
        in_part = np.minimum(cut_kw, output_kw) > _IN_PART * self._units.rating_kva
        self._part(in_part & (self._place > self._mean(self._place) + 1e-6))
        return self.numbers is not before

    def _mean(self, by_unit: Array, among: Bools | bool = True) -> Floats:
        """By unit: that of its pool, or of some of the members."""
        pool, size_kva = self.numbers, self._units.rating_kva * among
        total_kva = np.maximum(np.bincount(pool, size_kva), 1e-9)
        return np.asarray((np.bincount(pool, by_unit * size_kva) / total_kva)[pool])

    def _part(self, apart: Bools) -> None:
        numbers = np.unique(2 * self.numbers + apart, return_inverse=True)[1]
        if numbers.max() > self.numbers.max():
            self.numbers = numbers

    def rejoin(self, point: OperatingPoint) -> bool:
        """Undo the splits if they have become many and no unit has power. Say whether that was so."""
        many = self.numbers.max(initial=0) >= _MOST_KEPT_OVERNIGHT and self.numbers is not self._first
        if dark := many and not self._units.available_kw(point).any():
            self.numbers = self._first
        return bool(dark)


def _neighbourhoods(scope: ControlScope, place: Ints) -> Ints:
    """By unit. Neighbours on the same phases, between the same regulators and under like rules, share one."""
    units, feeder, probes = scope.dispatchable, scope.topology.feeder, scope.topology.probes
    zone_of = dict(zip(probes.plus.tolist(), probes.zone.tolist(), strict=True))
    nodes = [[n for leg in feeder.devices[k].legs for n in leg if n != GROUND] for k in units.device]
    full_kva = units.rating_kva.sum() / _POOLS
    pool = np.zeros(len(units), dtype=np.int64)
    filled_kva: list[float] = []
    filling: dict[object, int] = {}
    for k in np.argsort(place, kind="stable").tolist():
        rating_kva = float(units.rating_kva[k])
        zones = frozenset(zone_of.get(node) for node in nodes[k])
        kind = (zones, bool(units.curtail[k]), round(units.kvar_per_kw[k], 1), rating_kva > full_kva)
        if kind not in filling or filled_kva[filling[kind]] >= full_kva:
            filling[kind] = len(filled_kva)
            filled_kva.append(0.0)
        pool[k] = filling[kind]
        filled_kva[pool[k]] += rating_kva
    return pool


def _pooled(units: Dispatchable, pool: Ints, point: OperatingPoint) -> Pools:
    """A pool's limits keep every member within its own."""
    count, available_kw = pool.max() + 1, units.available_kw(point)
    weight = np.where(np.bincount(pool, available_kw)[pool] > 0, available_kw, units.rating_kva)
    share = weight / np.bincount(pool, weight)[pool]
    active = share > 0

    def least(by_active_unit: Floats) -> Floats:
        found = np.full(count, np.inf)
        np.minimum.at(found, pool[active], by_active_unit)
        return found

    return Pools(
        units.device,
        units.dg,
        rating_kva=least(units.rating_kva[active] / share[active]),
        kvar_per_kw=least(units.kvar_per_kw[active]),
        kvar_min=-least(-units.kvar_min[active] / share[active]),
        kvar_max=least(units.kvar_max[active] / share[active]),
        curtail=np.bincount(pool, units.curtail) > 0,
        pool=pool,
        share=share,
    )


def _walk(feeder: Feeder) -> Ints:
    """Each node's place in a depth-first walk from the source, in which near places are near buses."""
    bus = np.unique(feeder.bus_of, return_inverse=True)[1]
    ends = [bus[element.nodes[element.nodes != GROUND]] for element in feeder.elements]
    near, far = np.array([(buses[0], other) for buses in ends for other in buses]).T
    graph = sparse.csr_array((np.ones(len(near)), (near, far)), shape=(bus.max() + 1,) * 2)
    order = depth_first_order(graph, bus[feeder.sources[0].nodes[0, 0]], False, return_predecessors=False)
    place = np.zeros(bus.max() + 1, dtype=np.int64)
    place[order] = np.arange(len(order))
    return place[bus]
