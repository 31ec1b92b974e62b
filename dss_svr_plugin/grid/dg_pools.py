"""Pools of DG units or of batteries that repair moves as one, since its local model is dense.

While no limit binds, neighbours are best dispatched alike, so a few pools lose next to nothing. Where one
binds, the members that have the most effect on it leave their pool, and are dispatched by themselves.
"""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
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
# A unit leaves its pool with so many times the others' effect on a limit; DG sooner on one that curtails.
_LOCAL_RATIO, _CURTAILED_RATIO = 12.0, 3.0
_IN_PART = 1e-3  # of a unit's rating
_MOST_KEPT_OVERNIGHT = 32  # more pools than this join up again in the dark
_NOTABLE_SHARE = 0.3  # of the strongest unit's effect on a limit: a weaker unit stays in its pool


@dataclass(frozen=True, eq=False)
class Pools(Dispatchable):
    """Each pool as one large unit, whose members share its output in proportion to what they have available.

    Batteries share it by their ratings. `device`, `dg`, `pool`, `share` and `offset_kw` are by member; the
    other fields are by pool.
    """

    pool: Ints
    share: Floats
    offset_kw: Floats  # what a battery's own range puts it above its share

    def output_kva(self, point: OperatingPoint) -> Complexes:
        return sum_by(self.pool, super().output_kva(point), len(self))

    def available_kw(self, point: OperatingPoint) -> Floats:
        return np.asarray(np.bincount(self.pool, super().available_kw(point)), dtype=np.float64)

    def by_unit(self, output_kva: Complexes) -> Complexes:
        return np.asarray(output_kva[self.pool] * self.share + self.offset_kw, dtype=np.complex128)

    def of_batteries(self, by_battery: Floats) -> Floats:
        return np.asarray(np.bincount(self.pool, super().of_batteries(by_battery)), dtype=np.float64)

    def kvar_range(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        return self.kvar_min, self.kvar_max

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
            self._first = self.numbers = _neighbourhoods(scope, self._place, by_zone=True)
            self._widest = _neighbourhoods(scope, self._place, by_zone=False)
        self._made: tuple[tuple[Array, ...], Pools] | None = None

    @property
    def any(self) -> bool:
        return len(self._units) > _MOST_UNPOOLED

    def units(self, point: OperatingPoint) -> Dispatchable:
        """The controls under the conditions of `point`."""
        if not self.any:
            return self._units
        made, given = self._made, (point.available_kw, point.battery_range_kva, self.numbers)
        if made is None or any(map(operator.is_not, made[0], given)):
            made = self._made = given, _pooled(self._units, self.numbers, point)
        return made[1]

    def single_out(self, effects: Floats, lit: bool, curtailing: Bools) -> bool:
        """Part from each pool the members with a far stronger effect on a limit than the others have.

        `effects` are by limit and unit, for one kVA. DG stays put unless `lit`. Say if any pool was split.
        """
        before, units = self.numbers, self._units
        for effect, curtails in zip(effects, curtailing, strict=True):
            ratio = np.where(curtails & ~units.is_battery, _CURTAILED_RATIO, _LOCAL_RATIO)
            strong = effect > _NOTABLE_SHARE * effect.max()
            self._part(
                strong & (units.is_battery | lit) & (effect > ratio * self._mean(effect, among=~strong))
            )
        return self.numbers is not before

    def halve_curtailed(self, point: OperatingPoint) -> bool:
        """Halve along the feeder each pool that is curtailed in part, as the best cut falls on few units."""
        before, output_kw = self.numbers, self._units.output_kva(point).real
        cut_kw = self._units.curtailed_kw(point)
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

    @contextmanager
    def coarser(self) -> Iterator[None]:
        """For a while, like units on the same phases share a pool, and the split-off batteries another."""
        fine, size_kva = self.numbers, np.bincount(self.numbers, self._units.rating_kva)[self.numbers]
        if self.any:
            largest_kva = np.zeros(len(fine))
            np.maximum.at(largest_kva, self._first, size_kva)
            apart = self._units.is_battery & (size_kva < largest_kva[self._first])
            self.numbers = np.unique(2 * self._widest + apart, return_inverse=True)[1]
        try:
            yield
        finally:
            self.numbers = fine

    def rejoin(self, point: OperatingPoint) -> bool:
        """Undo the splits of DG if they have become many and none has power. Say whether that was so."""
        count = len(self._units.dg)
        if not self.any or point.available_kw[self._units.dg].any():
            return False
        if len(set(self.numbers[:count])) < max(len(set(self._first[:count])) + 1, _MOST_KEPT_OVERNIGHT):
            return False
        apart = np.append(self._first[:count], len(self._first) + self.numbers[count:])
        self.numbers = np.unique(apart, return_inverse=True)[1]
        return True


def _neighbourhoods(scope: ControlScope, place: Ints, by_zone: bool) -> Ints:
    """By unit. Neighbours under like rules share one if they are on the same phases of the same zone.

    Without `by_zone`, the phases alone decide.
    """
    units, feeder, probes = scope.dispatchable, scope.topology.feeder, scope.topology.probes
    zone_of = dict(zip(probes.plus.tolist(), probes.zone.tolist(), strict=True))
    nodes = [[n for leg in feeder.devices[k].legs for n in leg if n != GROUND] for k in units.device]
    full_kva = units.rating_kva.sum() / _POOLS
    sorts = [None] * len(units.dg) + _battery_sorts(scope)
    pool = np.zeros(len(units), dtype=np.int64)
    filled_kva: list[float] = []
    filling: dict[object, int] = {}
    for k in np.argsort(place, kind="stable").tolist():
        rating_kva = float(units.rating_kva[k])
        zones = frozenset(zone_of.get(node) if by_zone else feeder.conductor_of[node] for node in nodes[k])
        kind = (
            zones,
            bool(units.curtail[k]),
            round(units.kvar_per_kw[k], 1),
            rating_kva > full_kva,
            sorts[k],
        )
        if kind not in filling or (by_zone and filled_kva[filling[kind]] >= full_kva):
            filling[kind] = len(filled_kva)
            filled_kva.append(0.0)
        pool[k] = filling[kind]
        filled_kva[pool[k]] += rating_kva
    return pool


def _battery_sorts(scope: ControlScope) -> list[object]:
    """Batteries of a sort fill and empty in about the same time, and a cycle costs them about the same."""
    batteries, units = scope.batteries, scope.dispatchable
    hours = (batteries.capacity_kwh - batteries.reserve_kwh) / batteries.rating_kva
    kept = -batteries.gain_kw(-batteries.most_kw) / batteries.gain_kw(batteries.most_kw)
    reactive = units.kvar_max[units.is_battery] > 0
    return list(
        zip(np.rint(np.log2(hours)), np.rint(8 * (kept - batteries.wear_cost_kwh)), reactive, strict=True)
    )


def _pooled(units: Dispatchable, pool: Ints, point: OperatingPoint) -> Pools:
    """A pool's limits keep every DG unit within its own. A battery at its edge needs holding to that."""
    count, available_kw = pool.max() + 1, units.available_kw(point) * ~units.is_battery
    kvar_min, kvar_max = units.kvar_range(point)
    weight = np.where(np.bincount(pool, available_kw)[pool] > 0, available_kw, units.rating_kva)
    share = weight / np.bincount(pool, weight)[pool]
    active, middle_kw = share > 0, np.mean(units.kw_range(point), axis=0) * units.is_battery

    def least(by_active_unit: Floats) -> Floats:
        found = np.full(count, np.inf)
        np.minimum.at(found, pool[active], by_active_unit)
        return found

    return Pools(
        units.device,
        units.dg,
        rating_kva=least(units.rating_kva[active] / share[active]),
        kvar_per_kw=least(units.kvar_per_kw[active]),
        kvar_min=-least(-kvar_min[active] / share[active]),
        kvar_max=least(kvar_max[active] / share[active]),
        is_battery=np.bincount(pool, units.is_battery) > 0,
        curtail=np.bincount(pool, units.curtail) > 0,
        pool=pool,
        share=share,
        offset_kw=middle_kw - share * np.bincount(pool, middle_kw)[pool],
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
