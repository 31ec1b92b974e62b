"""Voltage unbalance: the negative sequence, as a share of the positive, at each three-phase bus."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Bools, Complexes, Floats, Ints
from .topology import Topology

USUAL_LIMIT_PCT = 2.0  # EN 50160's
SEQUENCES = np.exp(2j * np.pi / 3 * np.outer([1, -1], np.arange(3))) / 3  # positive and negative, by phase
_NOT_THREE_PHASE_PCT = 30.0  # past this, a bus's conductors 1 to 3 are not three phases, or one is lost


@dataclass(frozen=True, eq=False)
class ThreePhaseBuses:
    names: Array
    nodes: Ints  # (buses, 3), in the order of the feeder's own rotation
    zone: Ints  # buses between the same regulators share a number

    @staticmethod
    def of(topology: Topology, watched: Bools) -> "ThreePhaseBuses":
        """Those with a probe that is `watched`."""
        feeder, probes = topology.feeder, topology.probes
        number = {node: k for k, node in enumerate(feeder.nodes)}
        zone_of = {feeder.bus_of[probes.plus[k]]: probes.zone[k] for k in np.flatnonzero(watched)[::-1]}
        found = {bus: [number.get(f"{bus}.{phase}", -1) for phase in "123"] for bus in reversed(zone_of)}
        nodes = np.array(list(found.values()), dtype=np.int64).reshape(-1, 3)
        positive, negative = np.abs(SEQUENCES @ topology.no_load_volts[nodes].T)
        nodes[negative > positive] = nodes[negative > positive, ::-1]
        kept = (nodes >= 0).all(axis=1)
        kept &= 100 * np.minimum(positive, negative) < _NOT_THREE_PHASE_PCT * np.maximum(positive, negative)
        names = np.array(list(found), dtype=str)[kept]
        return ThreePhaseBuses(names, nodes[kept], np.array([zone_of[bus] for bus in names], dtype=np.int64))

    def sequences(self, volts: Array) -> Complexes:
        """(positive or negative, buses), and then any further axis of `volts`."""
        return np.asarray(np.tensordot(SEQUENCES, volts[self.nodes.T], axes=1), dtype=np.complex128)

    def phasor_pct(self, volts: Complexes) -> Complexes:
        """By bus: the negative sequence over the positive. It is zero where a phase is lost."""
        positive, negative = SEQUENCES @ volts[self.nodes.T]
        sound = 100 * np.abs(negative) < _NOT_THREE_PHASE_PCT * np.abs(positive)
        return np.asarray(np.divide(100 * negative, positive, out=0 * negative, where=sound))

    def pct(self, volts: Complexes) -> Floats:
        return np.abs(self.phasor_pct(volts))
