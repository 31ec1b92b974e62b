"""The limits that a feeder is held to, and the only test of a violation."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..settings import Limits, Zone, as_globs, matching
from .arrays import Bools, Floats, Ints
from .limit_kinds import BaseLimit, HeadLimit, Kind, LoadingLimit, UnbalanceLimit, VoltageLimit
from .state import OperatingPoint
from .topology import Topology
from .unbalance import ThreePhaseBuses

LIMIT_SLACK_PU = 1e-4  # a node further than this outside its limits is a violation
NODE_CHARGE_PU = 0.02  # added to each node's excess in `severity_pu`, so that none is given up for a trifle
# By kind. The customers' voltages and the equipment's ratings are not given up for any other limit.
SEVERITY_WEIGHTS = np.array(
    [1.0 if k in (Kind.OVERVOLTAGE, Kind.UNDERVOLTAGE, Kind.LOADING) else 0.005 for k in Kind]
)


def breaks(excess_pu: Floats) -> Bools:
    return ~(excess_pu <= LIMIT_SLACK_PU)


def severity_pu(excess_pu: Floats, kind: Ints) -> Floats:
    """How bad the violations along the last axis are, where `kind` parts sags from swells and overloads.

    Within a kind the squares add up, so a deep sag is not deepened to lift many shallow ones. Across kinds
    their roots add up, so that however deep a sag is, easing it does not excuse a swell elsewhere.
    """
    squares = np.where(breaks(excess_pu), (excess_pu + NODE_CHARGE_PU) ** 2, 0.0)
    return np.asarray(np.sqrt(squares @ (kind[:, None] == np.arange(len(Kind)))) @ SEVERITY_WEIGHTS)


class LimitRows:
    """Several limits as the rows of one vector. A *group* is the rows of one kind in one zone."""

    def __init__(self, each: Sequence[BaseLimit]) -> None:
        self.each = each
        self.places = np.concatenate([limit.places for limit in each])
        self.kind: Ints = np.repeat([list(Kind).index(k.kind) for k in each], [len(k.places) for k in each])
        self.zone: Ints = np.concatenate([limit.zone for limit in each])
        self.group: Ints = np.unique(self.zone * len(Kind) + self.kind, return_inverse=True)[1]
        self._by_group = np.argsort(self.group, kind="stable")
        self._ordered_group = self.group[self._by_group]
        self._group_starts = np.unique(self._ordered_group, return_index=True)[1]
        self.excess_pu = lru_cache(maxsize=12)(self._excess_pu)  # a step asks often, at each of its extremes

    def __len__(self) -> int:
        return len(self.kind)

    def _excess_pu(self, point: OperatingPoint) -> Floats:
        return np.concatenate([limit.excess_pu(point) for limit in self.each])

    def values(self, point: OperatingPoint) -> Floats:
        """By row, each in the unit of its kind."""
        return np.concatenate([limit.values(point) for limit in self.each])

    def kind_of(self, row: int) -> Kind:
        return list(Kind)[int(self.kind[row])]

    def of_kind(self, *kinds: Kind) -> Bools:
        return np.array([kind in kinds for kind in Kind])[self.kind]

    def with_their_places(self, rows: Bools) -> Bools:
        """These rows, and every other of the same kind at the same place."""
        return np.isin(self._place_number, self._place_number[rows])

    @cached_property
    def _place_number(self) -> Ints:
        return np.asarray(np.unique(self.places, return_inverse=True)[1] * len(Kind) + self.kind)

    def worst_excess_pu(self, point: OperatingPoint) -> Floats:
        """By row: the worst of the flow itself and of its margin's extremes."""
        excess_pu = self.excess_pu(point)
        for case in point.extremes:
            excess_pu = np.maximum(excess_pu, self.excess_pu(case)) if case.plausible else excess_pu
        return excess_pu

    def worst_rows(self, excess_pu: Floats) -> Ints:
        """By group: the row with the largest excess."""
        ordered = excess_pu[self._by_group]
        worst = np.maximum.reduceat(ordered, self._group_starts)
        at_worst = np.flatnonzero(ordered >= worst[self._ordered_group])
        return np.asarray(self._by_group[at_worst[np.searchsorted(at_worst, self._group_starts)]])


@dataclass(frozen=True, eq=False)
class FeederLimits:
    topology: Topology
    v_min_pu: Floats  # by probe
    v_max_pu: Floats
    watched: Bools  # False where the bus is ignored
    rated: tuple[str, ...]  # the lines and transformers whose loading is logged
    loading_watched: Bools  # by rated element
    max_loading_pct: float | None
    max_unbalance_pct: float | None
    max_import_kw: float | None
    max_export_kw: float | None

    @cached_property
    def three_phase(self) -> ThreePhaseBuses:
        return ThreePhaseBuses.of(self.topology, self.watched)

    def unbalance_pct(self, point: OperatingPoint) -> float:
        """At the worst three-phase bus that is held to the limits; NaN where there is none."""
        buses = self.three_phase
        return float(buses.pct(point.volts).max()) if len(buses.names) else np.nan

    @cached_property
    def rows(self) -> LimitRows:
        """Every limit that is set. Repair, plans, margins, tuning and hosting all hold what stands here."""
        probes = np.flatnonzero(self.watched)
        each: list[BaseLimit] = [
            VoltageLimit.of(Kind.OVERVOLTAGE, self.topology, probes, self.v_max_pu[probes]),
            VoltageLimit.of(Kind.UNDERVOLTAGE, self.topology, probes, self.v_min_pu[probes]),
        ]
        if self.max_loading_pct:
            each.append(
                LoadingLimit.of(self.rated, np.flatnonzero(self.loading_watched), self.max_loading_pct)
            )
        if self.max_unbalance_pct:
            each.append(UnbalanceLimit.of(self.three_phase, self.max_unbalance_pct))
        for kind, most_kw in ((Kind.IMPORT, self.max_import_kw), (Kind.EXPORT, self.max_export_kw)):
            if most_kw is not None:
                each.append(HeadLimit.of(kind, self.topology, most_kw))
        return LimitRows(each)

    def broken(self, point: OperatingPoint, *kinds: Kind) -> int:
        """The number of places at which a limit of these kinds is broken."""
        return int(np.count_nonzero(breaks(self.rows.excess_pu(point)) & self.rows.of_kind(*kinds)))

    def violations(self, point: OperatingPoint) -> int:
        """The number of nodes outside their voltage limits."""
        return self.broken(point, Kind.OVERVOLTAGE, Kind.UNDERVOLTAGE)

    def holds(self, point: OperatingPoint) -> bool:
        return not breaks(self.rows.excess_pu(point)).any()

    def holds_margin(self, point: OperatingPoint) -> bool:
        """Whether they hold at the extremes of load and sun too."""
        return all(case.plausible and self.holds(case) for case in (point, *point.extremes))

    def as_tight(self, probes: Ints, other: int) -> Bools:
        """Whether the limits of each of `probes` lie within those of `other`."""
        low, high = self.v_min_pu, self.v_max_pu
        return np.asarray((low[probes] >= low[other]) & (high[probes] <= high[other]))

    @cached_property
    def widest_pu(self) -> tuple[float, float]:
        return float(self.v_min_pu.min()), float(self.v_max_pu.max())

    def describe(self) -> str:
        ranges = Counter(zip(self.v_min_pu[self.watched], self.v_max_pu[self.watched], strict=True))
        return (
            ", ".join(f"{n} held to {low:g}-{high:g} pu" for (low, high), n in ranges.items()) or "none held"
        )


def in_zone(zone: Zone, buses: Sequence[str], base_kv: Floats) -> Bools:
    """By node, given each one's bus and its line-to-ground base."""
    named = {bus for glob in as_globs(zone.buses or "*") for bus in matching(glob, set(buses))}
    return np.where(base_kv < (zone.kv_below or np.inf), [bus in named for bus in buses], False)


def voltage_ranges(limits: Limits, buses: Sequence[str], base_kv: Floats) -> tuple[Floats, Floats]:
    """The lower and upper limits by node, in pu."""
    v_min_pu, v_max_pu = np.full(len(buses), limits.v_min), np.full(len(buses), limits.v_max)
    for zone in limits.zones:
        inside = in_zone(zone, buses, base_kv)
        for ends, value in ((v_min_pu, zone.v_min), (v_max_pu, zone.v_max)):
            ends[inside] = ends[inside] if value is None else value
    return v_min_pu, v_max_pu
