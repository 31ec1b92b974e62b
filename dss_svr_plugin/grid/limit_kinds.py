"""Each kind of limit: what it measures in a power flow, and how that answers the controls."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

import numpy as np
from scipy import sparse

from .arrays import Array, Floats, Ints
from .linear_flow import FlowChange, LinearFlow, magnitude_slopes
from .state import OperatingPoint
from .topology import Topology
from .unbalance import ThreePhaseBuses

LOADING_WEIGHT = 0.1  # an overload of 1% of the loading limit ranks as 0.001 pu
_SECTORS = 12  # of the unbalance's phasor


class Kind(StrEnum):
    OVERVOLTAGE = "overvoltage"
    UNDERVOLTAGE = "undervoltage"
    LOADING = "loading"
    UNBALANCE = "unbalance"
    IMPORT = "import"
    EXPORT = "export"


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

    def sensors(self, flow: LinearFlow) -> sparse.csr_array:
        """(rows, nodes): what each row reads of the voltages. It is empty for a limit that is not local."""
        return sparse.csr_array((len(self.places), len(flow.topology.live)))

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

    def sensors(self, flow: LinearFlow) -> sparse.csr_array:
        probes, nodes = flow.topology.probes, sparse.eye_array(len(flow.topology.live), format="csr")
        return nodes[probes.plus[self.probes]] - nodes[probes.minus[self.probes]]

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

    def sensors(self, flow: LinearFlow) -> sparse.csr_array:
        return flow.blocks[self.terminals] @ flow.to_nodes.T

    def _currents(self, point: OperatingPoint) -> Array:
        return self.flow.currents(point.volts, point.winding_taps)[self.terminals]


@lru_cache(maxsize=1)
def _currents(limit: PhaseLoadingLimit, change: FlowChange) -> Array:
    return change.currents(limit.terminals)


@dataclass(frozen=True, eq=False)
class UnbalanceLimit(BaseLimit):
    buses: ThreePhaseBuses

    @staticmethod
    def of(buses: ThreePhaseBuses, most_pct: float) -> "UnbalanceLimit":
        return UnbalanceLimit(Kind.UNBALANCE, buses.names, buses.zone, most_pct, 0.01, buses)

    def values(self, point: OperatingPoint) -> Floats:
        return self.buses.pct(point.volts)

    def steered(self, flow: LinearFlow) -> SmoothLimit:
        """One tap turns the unbalance's phasor a long way, so a single tangent to its limit would mislead."""
        zone = (self.zone[:, None] * _SECTORS + np.arange(_SECTORS)).ravel()
        names = np.repeat(self.places, _SECTORS)
        return UnbalanceTangents(self.kind, names, zone, self.allowed, self.pu_per_unit, self.buses)


@dataclass(frozen=True, eq=False)
class UnbalanceTangents(SmoothLimit):
    """A row for each bus and sector: how far the phasor reaches that way. Its own sector's row is exact."""

    buses: ThreePhaseBuses

    def values(self, point: OperatingPoint) -> Floats:
        phasor_pct = self.buses.phasor_pct(point.volts)
        return np.asarray((phasor_pct[:, None] * _against_sectors(phasor_pct)).real.ravel())

    def slopes(self, point: OperatingPoint, change: FlowChange) -> Floats:
        phasor_pct, positive = self.buses.phasor_pct(point.volts), self.buses.sequences(point.volts)[0]
        d_positive, d_negative = self.buses.sequences(change.volts)
        per_pu = np.divide(1, positive, out=0 * positive, where=phasor_pct != 0)
        d_phasor = (100 * d_negative - phasor_pct[:, None] * d_positive) * per_pu[:, None]
        by_sector = (_against_sectors(phasor_pct)[:, :, None] * d_phasor[:, None]).real
        return np.asarray(by_sector.reshape(len(self.places), d_phasor.shape[1]))


@dataclass(frozen=True, eq=False)
class HeadLimit(SmoothLimit):
    """On the power that the source gives, over all its phases. An export is a negative import."""

    @staticmethod
    def of(kind: Kind, topology: Topology, most_kw: float) -> "HeadLimit":
        sign, feeder = 1 if kind is Kind.IMPORT else -1, topology.feeder
        source, zone = np.array([feeder.sources[0].name]), np.zeros(1, dtype=np.int64)
        return HeadLimit(kind, source, zone, sign * most_kw, sign / feeder.base_kva)

    def values(self, point: OperatingPoint) -> Floats:
        return np.array([point.import_kw])

    def slopes(self, point: OperatingPoint, change: FlowChange) -> Floats:
        return change.drawn_kw(point, counted=np.ones(len(change.by_leg_kw)))[None]


def _against_sectors(phasors: Array) -> Array:
    """(phasors, sectors): what turns each sector's direction onto the real axis."""
    angles = np.tile(2 * np.pi / _SECTORS * np.arange(_SECTORS), (len(phasors), 1))
    own = np.rint(np.angle(phasors) * _SECTORS / (2 * np.pi)).astype(np.int64) % _SECTORS
    angles[np.arange(len(phasors)), own] = np.angle(phasors)
    return np.exp(-1j * angles)
