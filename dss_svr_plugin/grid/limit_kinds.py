"""Each kind of limit: what it measures in a power flow, and how that answers the controls."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

import numpy as np

from .arrays import Array, Floats, Ints
from .linear_flow import FlowChange, LinearFlow, magnitude_slopes
from .state import OperatingPoint
from .topology import Topology

LOADING_WEIGHT = 0.1  # an overload of 1% of the loading limit ranks as 0.001 pu


class Kind(StrEnum):
    OVERVOLTAGE = "overvoltage"
    UNDERVOLTAGE = "undervoltage"
    LOADING = "loading"


@dataclass(frozen=True, eq=False)
class BaseLimit(ABC):
    """One kind of limit, with a row for each place at which it is held."""

    kind: Kind
    places: Array  # the nodes' or elements' names
    zone: Ints  # rows that answer the controls alike share a number
    allowed: Floats | float  # in the unit of `values`
    pu_per_unit: float  # what one such unit past the limit ranks as; negative for a lower limit

    @abstractmethod
    def values(self, point: OperatingPoint) -> Floats: ...

    def excess_pu(self, point: OperatingPoint) -> Floats:
        """By row: how far past the limit it is, which is negative inside it."""
        return (self.values(point) - self.allowed) * self.pu_per_unit

    @abstractmethod
    def steered(self, flow: LinearFlow) -> "SmoothLimit":
        """The same limit in the form that a linear model follows."""


class SmoothLimit(BaseLimit):
    @abstractmethod
    def slopes(self, point: OperatingPoint, change: FlowChange) -> Floats:
        """The (rows, controls) derivatives of `values`."""

    def steered(self, flow: LinearFlow) -> "SmoothLimit":
        return self


@dataclass(frozen=True, eq=False)
class VoltageLimit(SmoothLimit):
    probes: Ints

    @staticmethod
    def of(kind: Kind, topology: Topology, probes: Ints, allowed_pu: Floats) -> "VoltageLimit":
        names, zone = np.array(topology.probes.names)[probes], topology.probes.zone[probes]
        return VoltageLimit(kind, names, zone, allowed_pu, 1 if kind is Kind.OVERVOLTAGE else -1, probes)

    def values(self, point: OperatingPoint) -> Floats:
        return point.v_pu[self.probes]

    def slopes(self, point: OperatingPoint, change: FlowChange) -> Floats:
        return change.v_pu[self.probes]

    def steered(self, flow: LinearFlow) -> SmoothLimit:
        """No tap helps a node whose voltage base is wrong."""
        kept = ~flow.topology.off_base[self.probes]
        return self.of(self.kind, flow.topology, self.probes[kept], np.asarray(self.allowed)[kept])


@dataclass(frozen=True, eq=False)
class LoadingLimit(BaseLimit):
    elements: Ints  # among the rated ones

    @staticmethod
    def of(rated: tuple[str, ...], elements: Ints, most_pct: float) -> "LoadingLimit":
        names = np.array(rated, dtype=str)[elements]
        return LoadingLimit(Kind.LOADING, names, 0 * elements, most_pct, LOADING_WEIGHT / most_pct, elements)

    def values(self, point: OperatingPoint) -> Floats:
        return point.loading_pct[self.elements]

    def steered(self, flow: LinearFlow) -> SmoothLimit:
        """An element's loading is that of its busiest phase, so each phase gets a row."""
        elements = [flow.topology.feeder.element_named[name] for name in self.places]
        phases, terminals = [element.phases for element in elements], flow.phases_of(elements)
        pct_per_kva = np.repeat([100 / element.rating_kva for element in elements], phases)
        names, zone = np.repeat(self.places, phases), -1 - flow.nodes[terminals] % 3
        return PhaseLoadingLimit(
            self.kind, names, zone, self.allowed, self.pu_per_unit, flow, terminals, pct_per_kva
        )


@dataclass(frozen=True, eq=False)
class PhaseLoadingLimit(SmoothLimit):
    flow: LinearFlow
    terminals: Ints
    pct_per_kva: Floats

    def values(self, point: OperatingPoint) -> Floats:
        return np.abs(self._currents(point)) * self.pct_per_kva

    def slopes(self, point: OperatingPoint, change: FlowChange) -> Floats:
        return magnitude_slopes(self._currents(point), _currents(self, change)) * self.pct_per_kva[:, None]

    def _currents(self, point: OperatingPoint) -> Array:
        return self.flow.currents(point.volts, point.winding_taps)[self.terminals]


@lru_cache(maxsize=1)
def _currents(limit: PhaseLoadingLimit, change: FlowChange) -> Array:
    return change.currents(limit.terminals)
