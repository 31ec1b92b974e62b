"""Ceilings on the edges' currents, from what hangs beyond them.

Without them the relaxation sends a huge fictitious current through any edge with next to no resistance, such
as a regulator, which loosens the bound and slows the solver.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...grid.arrays import Array, Bools, Floats, Ints
from ...grid.reduced.network import Gain, Network

_MOST_CURRENT = 3.0  # leaves room for the current that unequal taps drive round a loop
_NO_SHARE = 1e-9
_HEADROOM = 1.05  # keeps the ceilings clear of every true flow, so that they leave an exact solution alone
_ROOM = 1e-2  # of a squared scale: keeps an interior where nothing is drawn


class CurrentCeilings:
    """By the triangle inequality, conductor by conductor.

    In and above a loop that fails, and behind a grounding impedance it says next to nothing. So every current
    is also assumed to be within `_MOST_CURRENT` times the power base plus all that the feeder draws.
    """

    def __init__(self, network: Network, most_pu: Floats) -> None:
        """`most_pu` are the highest voltages, by coordinate."""
        size, bus_of = len(network.coordinates.bus), network.coordinates.bus
        rank = {bus: k for k, bus in enumerate(network.buses)}
        links = [(edge.parent, edge.child, np.abs(edge.current_gain)) for edge in network.edges]
        for gain in network.gains:
            outward = rank[bus_of[gain.primary[0]]] < rank[bus_of[gain.secondary[0]]]
            ends = (gain.primary, gain.secondary) if outward else (gain.secondary, gain.primary)
            links.append((*ends, _current_gain(network, gain, outward)))
        self._shunts = np.zeros(size)
        for edge in network.edges:
            self._shunts[edge.parent] += np.abs(edge.shunt) @ most_pu[edge.parent]
        nominal = network.coordinates.nominal
        no_load_kva = sum(np.abs(edge.shunt @ nominal[edge.parent]).sum() for edge in network.edges)
        self._idle_kva = network.scope.topology.feeder.base_kva + no_load_kva
        drawn = [
            (leg.coordinates, np.array([leg.device]), np.abs(leg.weights)[:, None]) for leg in network.legs
        ]
        legs = _assemble(drawn, (size, len(network.scope.topology.feeder.devices)))
        self.coordinates: Ints = np.sort(np.concatenate(list(network.buses.values())))
        kept = self.coordinates
        self._legs, self._shunts = legs[kept], self._shunts[kept]
        passed_up = sparse.eye_array(size) - _assemble(links, (size, size))
        self._sum_up = splu(sparse.csc_array(passed_up[kept][:, kept]))
        feeds = np.bincount(np.concatenate([children for _, children, _ in links]), minlength=size)
        self.in_loop: Bools = self._sum_up.solve((feeds[kept] > 1) * 1.0) > _NO_SHARE
        self._scale_kva = np.array([network.scale_kva[bus_of[c]] for c in kept])

    def squared(self, leg_current_kva: Floats) -> Floats:
        """(ceiling / bus scale)² for `coordinates`, given the most that each device's legs can carry."""
        drawn_kva = self._legs @ leg_current_kva
        most_kva = _MOST_CURRENT * (drawn_kva.sum() + self._idle_kva)
        summed_kva = np.minimum(_HEADROOM * self._sum_up.solve(drawn_kva + self._shunts), most_kva)
        total_kva = np.where(self.in_loop, most_kva, summed_kva)
        return np.asarray((total_kva / self._scale_kva) ** 2 + _ROOM, dtype=np.float64)


def _current_gain(network: Network, gain: Gain, outward: bool) -> Floats:
    """The most that the upstream current takes of the downstream one: i_secondary = Aᵀ·i_primary."""
    corners = network.gain_corners(gain, network.scope.lowest, network.scope.highest).swapaxes(1, 2)
    return np.asarray(np.abs(np.linalg.inv(corners) if outward else corners).max(axis=0), dtype=np.float64)


def _assemble(blocks: list[tuple[Ints, Ints, Array]], shape: tuple[int, int]) -> sparse.csr_array:
    if not blocks:
        return sparse.csr_array(shape)
    rows = np.concatenate([np.repeat(r, len(c)) for r, c, _ in blocks])
    columns = np.concatenate([np.tile(c, len(r)) for r, c, _ in blocks])
    return sparse.csr_array((np.concatenate([v.ravel() for *_, v in blocks]), (rows, columns)), shape=shape)
