"""The limits that the paper does not have. Each is linear in the lifted variables."""

from collections.abc import Iterator

import numpy as np

from ...grid.arrays import Complexes, Ints
from ...grid.limit_kinds import HeadLimit, UnbalanceLimit
from ...grid.limits import LIMIT_SLACK_PU
from ...grid.reduced.network import Network
from ...grid.unbalance import SEQUENCES
from ..conic.affine import Affine
from .lifted import Lifted

# The row is a small difference of large terms. Scaled up to its slack, it costs the solver its accuracy.
_UNBALANCE_SCALE = 10.0


def constrain_unbalance(lifted: Lifted) -> None:
    """|v₋|² ≤ limit²·|v₊|², at the buses that the reduction kept. Leaving out the others lowers the bound."""
    for own, rows, share in limited_sequences(lifted.network):
        squares = lifted.voltage(own).between(rows, rows).diagonal().real
        lifted.program.nonnegative((squares[0] * share**2 - squares[1]) * _UNBALANCE_SCALE)


def limited_sequences(network: Network) -> Iterator[tuple[Ints, Complexes, float]]:
    """A bus's coordinates, the rows that give its v₊ and v₋, and the most that |v₋|/|v₊| may be."""
    coordinates = network.coordinates
    for limit in network.scope.limits.rows.each:
        if not isinstance(limit, UnbalanceLimit):
            continue
        share = float(limit.allowed + LIMIT_SLACK_PU / limit.pu_per_unit) / 100
        for bus, nodes in zip(limit.places, limit.buses.nodes, strict=True):
            own = network.buses.get(bus)
            if own is None or len(references := np.unique(coordinates.minus[own])) > 1:
                continue
            # Each sequence's weights add up to zero, so the conductor that is the reference drops out.
            if np.isin(nodes, [*coordinates.plus[own], *references]).all():
                rows = SEQUENCES @ (nodes[:, None] == coordinates.plus[own]) / coordinates.scale[own]
                yield own, rows, share


def constrain_head(lifted: Lifted, import_kw: Affine) -> None:
    """−max_export_kw ≤ import ≤ max_import_kw."""
    for limit in lifted.network.scope.limits.rows.each:
        if isinstance(limit, HeadLimit):
            lifted.program.nonnegative(
                LIMIT_SLACK_PU - (import_kw - float(limit.allowed)) * limit.pu_per_unit
            )
