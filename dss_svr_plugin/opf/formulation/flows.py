"""The constraints of the linear network: its edges, its buses and its source."""

from dataclasses import dataclass

import numpy as np

from ...grid.arrays import Array, Complexes, Ints
from ...grid.limits import LIMIT_SLACK_PU
from ...grid.reduced.network import EMF, SOURCE_LOSS, Edge
from ..conic.affine import Affine, total
from .implied_limits import ImpliedLimits
from .lifted import Lifted, selector

_COUPLED = 1e-8  # a parent voltage with less effect than this on the child stays out of the block


@dataclass(frozen=True, eq=False)
class Block:
    """An edge's matrix X = x·xᴴ. x is the parent's voltages over `support`, then a scaled current ξ."""

    edge: Edge
    support: Ints
    matrix: Affine
    current: Complexes  # takes ξ to the child's current
    # Each of these takes x to the quantity that it names.
    v_parent: Array  # over `support`
    v_child: Array
    i_parent: Array  # over `support`, and without the shunt
    i_child: Array
    v_inside: Array  # the edge's watch rows
    v_readout: Array  # and its readout rows


def constrain_source_voltage(lifted: Lifted, squared_pu: Affine) -> None:
    """V₀ = v₀·v₀ᴴ (Eq:VSlack), behind the source's impedance."""
    lifted.program.zero(lifted.voltage(np.array([EMF]))[0, 0].real - squared_pu)


def constrain_blocks_semidefinite(lifted: Lifted) -> list[Block]:
    """X = [V_n S; Sᴴ I] ⪰ 0 on each edge (Eq:PDConstraint)."""
    return [_block(lifted, edge) for edge in lifted.network.edges if len(edge.child)]


def constrain_ohms_law(lifted: Lifted, blocks: list[Block]) -> None:
    """V_m = [T −Z]·X·[T −Z]ᴴ, which for T = 1 is V_n + Z·I·Zᴴ − (S·Zᴴ + Z·Sᴴ) (Eq:OhmsMatrix)."""
    for block in blocks:
        for on_bus in _by_bus(lifted, block.edge.child):
            v = block.v_child[on_bus]
            lifted.program.zero_hermitian(
                lifted.voltage(block.edge.child[on_bus]) - block.matrix.between(v, v)
            )


def constrain_voltage_limits(lifted: Lifted, blocks: list[Block]) -> None:
    """v_min² ≤ diag V ≤ v_max² (Eq:VBounds), at the nodes that the reduction eliminated too.

    A limit that its neighbours' limits imply is left out. That can only lower the bound.
    """
    network, implied = lifted.network, ImpliedLimits(lifted.network, lifted.ranges)
    for c in lifted.ceilings.coordinates.tolist():
        if lifted.ranges.watched[c]:
            lifted.confine(c, floor=not implied.floor[c], ceiling=not implied.ceiling[c])
    inside = [(block.edge, block.matrix, block.v_inside) for block in blocks]
    inside += [
        (edge, lifted.voltage(edge.parent), edge.watch) for edge in network.edges if not len(edge.child)
    ]
    limits = network.scope.limits
    for edge, matrix, rows in inside:
        for k in implied.needed_inside(edge):
            square, probe = matrix.between(rows[[k]], rows[[k]])[0, 0].real, edge.watch_probe[k]
            # A node next to the source may sit within the slack, where no tap can move it.
            lowest = (limits.v_min_pu[probe] - LIMIT_SLACK_PU) ** 2
            highest = (limits.v_max_pu[probe] + LIMIT_SLACK_PU) ** 2
            lifted.program.nonnegative(
                square * np.array([1, -1]) + np.array([-lowest, highest]), highest - lowest
            )


def constrain_currents(lifted: Lifted, blocks: list[Block]) -> None:
    """diag I ≤ (all that the devices beyond the edge can draw)², outside loops. The paper has no such row."""
    for block in blocks:
        squares = block.matrix.between(block.i_child, block.i_child).diagonal().real
        for k, c in enumerate(block.edge.child.tolist()):
            if not lifted.in_loop(c):
                lifted.program.nonnegative(
                    lifted.squared_ceiling(c) + squares[k] * -(lifted.scale_kva(c) ** -2)
                )


def constrain_power_balance(lifted: Lifted, blocks: list[Block]) -> None:
    """s_m = Σ diag S_mk − Σ diag(S_nm − Z·I_nm) (Eq:PowerBalanceConvex), on each conductor.

    s_m is what the devices and banks have drawn already, less diag(V·Yᴴ) of the shunts
    (Eq:NetPowerInjectionBreakDownConvex).
    """
    for block in blocks:
        lifted.draw_outer(block.support, block.matrix.between(block.v_parent, block.i_parent))
        for on_bus in _by_bus(lifted, block.edge.child):
            arriving = block.matrix.between(block.v_child[on_bus], block.i_child[on_bus])
            lifted.draw_outer(block.edge.child[on_bus], -arriving)
    for edge in lifted.network.edges:
        group = lifted.with_multipliers(edge.parent)
        pick = selector(edge.parent, group)
        lifted.draw_outer(
            group, lifted.voltage(group).between(np.eye(len(group)), pick.T @ edge.shunt @ pick)
        )
    lifted.balance_power(but=EMF)


def import_kw(lifted: Lifted, blocks: list[Block]) -> Affine:
    """Re(1ᵀ·s₀) (Eq:NumTestsConvexCost), less the loss inside the source."""
    terms = [lifted.drawn_kva(EMF)]
    for block in blocks:
        if len(rows := block.v_inside[block.edge.watch_probe == SOURCE_LOSS]):
            terms.append(-block.matrix.between(rows, rows).diagonal().sum())
    return total(terms).real


def _block(lifted: Lifted, edge: Edge) -> Block:
    size, near = len(edge.child), len(edge.parent)
    rows = np.vstack([edge.watch, edge.readout])
    inside = rows[:, :near] + rows[:, near:] @ edge.transfer
    coupled = np.abs(np.vstack([edge.transfer, edge.current_gain.T, inside])).max(axis=0) > _COUPLED
    support = lifted.with_multipliers(edge.parent[coupled] if coupled.any() else edge.parent)
    current, children = _current_basis(edge), edge.child.tolist()
    # By Cauchy and Schwarz, a sum of n terms has a square of at most n times the sum of theirs.
    shares = np.abs(np.linalg.inv(current) * [lifted.scale_kva(c) for c in children]) ** 2
    shares *= np.count_nonzero(shares, axis=1)[:, None]
    ceilings = Affine.stack([lifted.squared_ceiling(c) for c in children])
    matrix = lifted.block(support, Affine(shares @ ceilings.weights, ceilings.columns))
    pick = selector(edge.parent, support)
    v_parent = np.eye(len(support), len(support) + size)
    i_child = np.hstack([np.zeros((size, len(support))), current])
    v_child = edge.transfer @ pick @ v_parent - edge.impedance @ i_child
    i_parent = pick.T @ edge.current_gain @ i_child
    v_inside, v_readout = np.split(rows @ np.vstack([pick @ v_parent, v_child]), [len(edge.watch)])
    return Block(edge, support, matrix, current, v_parent, v_child, i_parent, i_child, v_inside, v_readout)


def _by_bus(lifted: Lifted, group: Ints) -> list[Array]:
    """A mask for each bus: a transformer of three windings feeds two."""
    buses = [lifted.network.coordinates.bus[c] for c in group.tolist()]
    return [np.array([bus == one for bus in buses]) for one in dict.fromkeys(buses)]


def _current_basis(edge: Edge) -> Complexes:
    """Scale currents by the flow beyond the edge, or by less where so much would collapse the voltage."""
    _, ohms, directions = np.linalg.svd(edge.impedance)
    if ohms[0] * edge.scale_kva <= 1:
        return np.diag(np.full(len(ohms), edge.scale_kva, dtype=np.complex128))
    return np.asarray(directions.conj().T * np.minimum(edge.scale_kva, 1 / ohms), dtype=np.complex128)
