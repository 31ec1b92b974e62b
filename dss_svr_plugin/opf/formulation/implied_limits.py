"""The voltage limits that those of their neighbours all but imply, which are half a large feeder's rows."""

import numpy as np

from ...grid.arrays import Bools, Floats, Ints
from ...grid.reduced.network import SOURCE_LOSS, Edge, Network
from .ranges import Ranges

_SAME_LEVEL = 1e-3  # no-load voltages that differ by less than this share count as one
_LEADING_SHARE = 0.1  # of an edge's flow: a capacitance that draws more may raise the voltage


class ImpliedLimits:
    """`floor` and `ceiling` are by coordinate.

    Along one conductor with only loads beyond it the voltage falls, so the upper limit matters at its
    head, and the lower one at its ends.
    """

    def __init__(self, network: Network, ranges: Ranges) -> None:
        self._network, self._ranges = network, ranges
        size, devices = len(ranges.watched), network.scope.topology.feeder.devices
        self.floor, self.ceiling = np.zeros((2, size), dtype=bool)
        only_loads = np.ones(size, dtype=bool)
        for leg in network.legs:
            only_loads[leg.coordinates] &= devices[leg.device].kind == "load" and len(leg.coordinates) == 1
        for gain in network.gains:
            only_loads[gain.primary] = only_loads[gain.secondary] = False
        only_loads &= np.bincount(np.concatenate([edge.child for edge in network.edges]), minlength=size) == 1
        for edge in reversed(network.edges):
            if not len(edge.child):
                continue
            gains = np.abs(edge.transfer[0])
            parent, child, gain = edge.parent[gains.argmax()], edge.child[0], gains.max()
            alone = len(edge.child) == 1 and gains.sum() < gain * (1 + _SAME_LEVEL)
            leading = edge.shunt.imag.sum() > _LEADING_SHARE * edge.scale_kva
            if leading or not (alone and only_loads[child]):
                only_loads[edge.parent] = False
            elif ranges.watched[parent] and ranges.watched[child]:
                self.floor[parent] |= gain * ranges.lowest[parent] <= ranges.lowest[child] + _SAME_LEVEL
                self.ceiling[child] = gain * ranges.highest[parent] <= ranges.highest[child] + _SAME_LEVEL

    def needed_inside(self, edge: Edge) -> Ints:
        """The edge's watch rows, but for those that lie on the way between ends whose limits are as tight."""
        nodes = np.flatnonzero(edge.watch_probe != SOURCE_LOSS)
        ends, ranges, limits = np.append(edge.parent, edge.child), self._ranges, self._network.scope.limits
        if not (len(nodes) and len(edge.child) and ranges.watched[ends].all()):
            return nodes
        probes, rows = edge.watch_probe[nodes], edge.watch[nodes]
        # With no current at the far end, a node on the way has the voltage of the end that it follows.
        unloaded = np.abs(rows[:, : len(edge.parent)] + rows[:, len(edge.parent) :] @ edge.transfer)
        on_the_way = _follows_one(unloaded) & _follows_one(np.abs(edge.transfer)).all()
        wider = (limits.v_min_pu[probes] <= ranges.lowest[ends].min()) & (
            limits.v_max_pu[probes] >= ranges.highest[ends].max()
        )
        return np.compress(~(on_the_way & wider), nodes)


def _follows_one(weights: Floats) -> Bools:
    """By row: whether it is one of the parent's voltages."""
    return np.asarray(
        np.maximum(np.abs(weights.max(axis=1) - 1), np.abs(weights.sum(axis=1) - 1)) < _SAME_LEVEL
    )
