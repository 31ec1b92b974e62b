"""Continuous ratios and phasors from a solved relaxation."""

import numpy as np
from scipy.optimize import least_squares

from ...grid.arrays import Array, Complexes, Floats
from ...grid.reduced.network import EMF, Gain, Network
from .flows import Block
from .lifted import Lifted
from .regulators import Ratios


def recover_rho(lifted: Lifted, gain: Gain, ratios: Ratios, x: Floats) -> Floats:
    """√R; but for an open delta, the ratios that best fit the rank-one parts of its two sides' V."""
    rho = np.sqrt([max(ratios.products[k, k].value.value(x), 0.0) for k in range(len(ratios.r))])
    if gain.kind == "open delta" and not gain.diagonal:
        secondary, primary = (
            leading_vector(lifted.voltage(ends).value(x)) for ends in (gain.secondary, gain.primary)
        )

        # Each phase has an angle of its own: the relaxation leaves the secondary's angles loose.
        def misfit(unknowns: Floats) -> Array:
            angles, guess = np.split(unknowns, [len(secondary)])
            return np.asarray(primary - gain.matrix(guess) @ (secondary * np.exp(1j * angles))).view(float)

        start = np.append(np.full(len(secondary), np.angle(np.vdot(secondary, primary))), rho)
        rho = least_squares(misfit, start, method="lm").x[len(secondary) :]
    return np.clip(rho, [r.lowest for r in ratios.r], [r.highest for r in ratios.r])


def recover_phasors(
    network: Network, blocks: list[Block], rhos: list[Floats], x: Floats, source_pu: float
) -> Complexes:
    """The paper's Algorithm 1, by coordinate; NaN where the reduction removed it.

    From the source outwards, an edge gives i = Sᴴ·v_parent / tr V and so v_child, and a bank gives A(r)⁻¹·v.
    In a loop, the first path to reach a conductor sets it.
    """
    v = np.full(len(network.coordinates.bus), np.nan, dtype=complex)
    v[EMF] = source_pu

    def crossed(link: Block | tuple[Gain, Floats]) -> bool:
        if isinstance(link, Block):
            edge, size, matrix = link.edge, len(link.support), link.matrix.value(x)
            current = link.current @ matrix[size:, :size] @ v[link.support] / np.trace(matrix[:size, :size])
            far, found = edge.child, edge.transfer @ v[edge.parent] - edge.impedance @ current
        elif np.isnan(v[(gain := link[0]).primary]).any():
            far, found = gain.primary, gain.matrix(link[1]) @ v[gain.secondary]
        else:
            far, found = gain.secondary, np.linalg.solve(gain.matrix(link[1]), v[gain.primary])
        v[far] = np.where(np.isnan(v[far]), found, v[far])
        return not np.isnan(found).any()

    waiting: list[Block | tuple[Gain, Floats]] = [*blocks, *zip(network.gains, rhos, strict=True)]
    while len(rest := [link for link in waiting if not crossed(link)]) < len(waiting):
        waiting = rest
    return v


def leading_vector(matrix: Complexes) -> Complexes:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, -1] * np.sqrt(values[-1]), dtype=np.complex128)
