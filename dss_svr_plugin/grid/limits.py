"""The limits, as arrays by node, and the only test of a violation."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..settings import Limits, Zone, as_globs, matching
from .arrays import Bools, Floats, Ints
from .state import OperatingPoint

LIMIT_SLACK_PU = 1e-4  # a node further than this outside its limits is a violation
LOADING_WEIGHT = 0.1  # an overload of 1% of the loading limit ranks as 0.001 pu
NODE_CHARGE_PU = 0.02  # added to each node's excess in `severity_pu`, so that none is given up for a trifle


def breaks(excess_pu: Floats) -> Bools:
    return ~(excess_pu <= LIMIT_SLACK_PU)


def severity_pu(excess_pu: Floats, kind: Ints) -> Floats:
    """How bad the violations along the last axis are, where `kind` parts sags from swells and overloads.

    Within a kind the squares add up, so a deep sag is not deepened to lift many shallow ones. Across kinds
    their roots add up, so that however deep a sag is, easing it does not excuse a swell elsewhere.
    """
    squares = np.where(breaks(excess_pu), (excess_pu + NODE_CHARGE_PU) ** 2, 0.0)
    return np.asarray(np.sqrt(squares @ (kind[:, None] == np.unique(kind))).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class NodeLimits:
    v_min_pu: Floats  # by probe
    v_max_pu: Floats
    watched: Bools  # False where the bus is ignored
    rated: tuple[str, ...]  # the lines and transformers whose loading is logged
    loading_watched: Bools  # by rated element
    max_loading_pct: float | None

    def excess_pu(self, v_pu: Floats) -> tuple[Floats, Floats]:
        """How far each node is above its upper limit, and below its lower one."""
        return v_pu - self.v_max_pu, self.v_min_pu - v_pu

    def outside_pu(self, v_pu: Floats) -> Floats:
        """By probe: negative within the limits."""
        return np.where(self.watched, np.maximum(*self.excess_pu(v_pu)), -np.inf)

    def overload_pu(self, loading_pct: Floats) -> Floats:
        """By rated element, on the scale of `outside_pu`."""
        share = loading_pct / (self.max_loading_pct or np.inf) - 1
        return np.where(self.loading_watched, share * LOADING_WEIGHT, -np.inf)

    def violations(self, point: OperatingPoint) -> int:
        return int(np.count_nonzero(breaks(self.outside_pu(point.v_pu))))

    def overloads(self, point: OperatingPoint) -> int:
        if self.max_loading_pct is None:
            return 0
        return int(np.count_nonzero(breaks(self.overload_pu(point.loading_pct))))

    def holds(self, point: OperatingPoint) -> bool:
        return not (self.violations(point) or self.overloads(point))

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
