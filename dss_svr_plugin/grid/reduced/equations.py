"""A `Network`'s circuit laws as sparse matrices, for the load flow and for BOPF.

The unknowns are z = [v; i; j]: the coordinates' voltages, the currents that leave the edges' child ends,
and the currents into the gains. Each has one equation: KCL, Ohm's law, or the voltage gain. Together,

    (linear + after·diag(ρ)·before)·z + drawing·(the legs' currents) = source_pu at EMF, and 0 elsewhere.

Currents are scaled by their usual size. With impedances for coefficients, a switch is no trouble.
"""

import numpy as np
from scipy import sparse

from ..arrays import Array, Floats, Ints
from .network import EMF, NO_PROBE, SOURCE_LOSS, Edge, Gain, Network


class _Blocks:
    """A sparse matrix, added up from dense blocks."""

    def __init__(self) -> None:
        self._entries: list[tuple[Array, Array, Array]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self.height = 0

    def add(self, rows: Ints, columns: Ints, block: Array) -> None:
        i, j = np.nonzero(block)
        self._entries.append((rows[i], columns[j], block[i, j]))
        self.height = max(self.height, int(rows.max(initial=-1)) + 1)

    def append(self, columns: Ints, block: Array) -> None:
        self.add(self.height + np.arange(len(block)), columns, block)

    def matrix(self, width: int) -> sparse.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.height, width))


class Equations:
    def __init__(self, network: Network) -> None:
        self.network, coordinates = network, network.coordinates
        self.kept = np.sort(np.concatenate(list(network.buses.values())))  # EMF comes first
        self._place = np.zeros(len(coordinates.bus), dtype=np.int64)
        self._place[self.kept] = np.arange(len(self.kept))
        self.size = len(self.kept)
        self._linear, self._after, self._before, self._watch, legs = (_Blocks() for _ in range(5))
        for edge in network.edges:
            self._add_edge(edge)
        for gain in network.gains:
            self._add_gain(gain)
        for leg in network.legs:
            legs.append(self._place[leg.coordinates], leg.weights[None])

        # The source's KCL only says what it supplies, so its row fixes its voltage instead.
        row_scale = np.ones(self.size)
        row_scale[: len(self.kept)] = [1 / network.scale_kva[coordinates.bus[c]] for c in self.kept]
        row_scale[EMF] = 0
        scaling, linear = sparse.diags_array(row_scale), self._linear.matrix(self.size)
        self.supply = linear[[EMF]]  # the current out of EMF
        self.linear = scaling @ linear + sparse.csr_array(([1.0], ([EMF], [EMF])), shape=linear.shape)
        self.after, self.before = scaling @ self._after.matrix(self.size).T, self._before.matrix(self.size)
        self.across = legs.matrix(self.size)  # the legs' voltages
        self.drawing = scaling @ self.across.T
        self.device = np.array([leg.device for leg in network.legs], dtype=np.int64)  # by leg

        # By entry of ρ, which holds each gain's twice: once for its voltages, once for its currents.
        self.regulator = np.array([k for gain in network.gains for k in gain.regulator * 2], dtype=np.int64)
        self.exponent = np.array([e for gain in network.gains for e in gain.exponent * 2], dtype=float)

        rows = sparse.vstack(
            [sparse.eye_array(len(self.kept), self.size), self._watch.matrix(self.size)], format="csr"
        )
        probe = np.concatenate([coordinates.probe[self.kept], *(edge.watch_probe for edge in network.edges)])
        logged = np.flatnonzero(~np.isin(probe, (NO_PROBE, SOURCE_LOSS)))
        self.probe, self.probed = probe[logged], rows[logged]  # the logged voltages that the network keeps
        self.source_loss = rows[np.flatnonzero(probe == SOURCE_LOSS)]

    def rho(self, ratio: Floats) -> Floats:
        """ρ at v_primary / v_secondary by regulator."""
        type_a = np.array([unit.type_a for unit in self.network.scope.topology.feeder.regulators], bool)
        return np.asarray(np.where(type_a, 1 / ratio, ratio)[self.regulator] ** self.exponent)

    def _unknowns(self, count: int) -> Ints:
        self.size += count
        return np.arange(self.size - count, self.size)

    def _add_edge(self, edge: Edge) -> None:
        parent, child = self._place[edge.parent], self._place[edge.child]
        current, unit, add = self._unknowns(len(child)), np.eye(len(child)), self._linear.add
        add(current, child, unit)
        add(current, parent, -edge.transfer)
        add(current, current, edge.impedance * edge.scale_kva)
        add(parent, parent, edge.shunt)
        add(parent, current, edge.current_gain * edge.scale_kva)
        add(child, current, -unit * edge.scale_kva)
        near, far = edge.watch[:, : len(parent)], edge.watch[:, len(parent) :]
        inside = np.hstack([near + far @ edge.transfer, -far @ edge.impedance * edge.scale_kva])
        self._watch.append(np.append(parent, current), inside)

    def _add_gain(self, gain: Gain) -> None:
        """v_primary = A·v_secondary, and the current j into `primary` comes out of `secondary` as Aᵀ·j."""
        network, secondary, primary = self.network, self._place[gain.secondary], self._place[gain.primary]
        scale_kva = min(
            network.scale_kva[network.coordinates.bus[c[0]]] for c in (gain.secondary, gain.primary)
        )
        current, unit, add = self._unknowns(len(primary)), np.eye(len(primary)), self._linear.add
        add(current, primary, unit)
        add(current, secondary, -gain.fixed)
        self._after.append(current, -gain.spread.T)
        self._before.append(secondary, gain.pick)
        add(primary, current, unit * scale_kva)
        add(secondary, current, -gain.fixed.T * scale_kva)
        self._after.append(secondary, -gain.pick * scale_kva)
        self._before.append(current, gain.spread.T)
