"""|v|² at every logged node, those that the reduction eliminated included."""

import numpy as np

from ...grid.reduced.network import NO_PROBE
from ..conic.affine import Affine
from .flows import Block
from .lifted import Lifted


def squared_voltages(lifted: Lifted, blocks: list[Block]) -> dict[int, Affine]:
    """By probe. The network must have been built with `every_node`."""
    network, found = lifted.network, {}
    inside = [(block.edge, block.matrix, block.v_readout) for block in blocks]
    inside += [(e, lifted.voltage(e.parent), e.readout) for e in network.edges if not len(e.child)]
    for edge, matrix, rows in inside:
        for probe, row in zip(edge.readout_probe.tolist(), rows, strict=True):
            found[probe] = matrix.between(row[None], row[None])[0, 0].real
    # A kept node has a variable of its own, which a solver handles better than the sum that equals it.
    for c in np.concatenate(list(network.buses.values())).tolist():
        if (probe := int(network.coordinates.probe[c])) != NO_PROBE:
            found[probe] = lifted.voltage(np.array([c]))[0, 0].real
    return found
