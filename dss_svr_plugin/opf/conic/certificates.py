"""Lower bounds from dual solutions.

For multipliers in the dual cones, the Lagrangian is below the cost at every feasible point, whatever the
parameters are. It is linear in x, so its least value over a set that holds every true power flow is a bound.
That one formula allows for the solver's residual, and carries a solution over to other loads.

In that set, a voltage has its limits or its assumed range, and a product the corners of its envelope. The
power through a bank follows from its voltage and its ceiling on the current. For a block, see `_shortfall`.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...grid.arrays import Floats
from .cones import Cone, into_dual_cone, unpack
from .program import PAIR_CONE, PAIR_ROWS, BlockGroup, ConicForm

_BLENDS = np.array([0.13, 0.3, 0.5])  # the partner's share
_MOST_PARTNERS = 12
_FIRST_WEIGHTS = (0.2, 2.0, 20.0)
_MEANING = 2  # goes up whenever a parameter or a factor comes to mean something else


@dataclass(frozen=True, eq=False)
class Certificate:
    """The Lagrangian's terms that parameters can change, and the least value of all the others.

    The last axis counts solutions, so that many are evaluated at once.
    """

    rest: Floats
    factor_weights: Floats
    product_weights: Floats

    def followed_by(self, newer: "Certificate", most: int) -> "Certificate":
        pairs = zip(vars(self).values(), vars(newer).values(), strict=True)
        return Certificate(*(np.concatenate([old[..., 1 - most :], new], axis=-1) for old, new in pairs))


class DualBound:
    def __init__(self, form: ConicForm) -> None:
        self._form = form
        self._factors, place = np.unique(form.factor, return_inverse=True)
        count = len(form.factor)
        self._gather = sparse.csr_array(
            (np.ones(count), (place, np.arange(count))), shape=(len(self._factors), count)
        )
        self._gathered_parameter = form.parameter[self._gather.indices]
        lowest, highest = form.lowest[self._factors], form.highest[self._factors]
        self._middle, self._half_width = (highest + lowest) / 2, (highest - lowest) / 2
        self._boxed = np.setdiff1d(np.flatnonzero(np.isfinite(form.highest - form.lowest)), self._factors)
        ranged = len(self._factors) + len(self._boxed) + len(form.reached)
        ranged += sum(blocks.columns.size for size, blocks in form.blocks.items() if size > 2)
        assert ranged == len(form.lowest) and np.isfinite(self._half_width).all(), "a variable has no range"

    @property
    def fingerprint(self) -> int:
        """Differs between programs that cannot share their certificates."""
        layout = np.concatenate([[_MEANING], self._form.parameter, self._form.factor])
        return zlib.crc32(layout.astype("<i8").tobytes())

    def certify(self, cost: Floats, duals: dict[Cone, Floats], theta: Floats) -> Certificate:
        """It holds for any parameters, and loses least to the residual at `theta`."""
        form, plain = self._form, len(self._form.lowest)
        duals = {cone: into_dual_cone(cone, duals[cone]) for cone in form.rows}
        weights = cost - sum(rows.T @ duals[cone] for cone, rows in form.rows.items())
        constants = form.extended(np.eye(1, plain)[0], theta)
        for size, blocks in form.blocks.items():
            if size == 2:
                _absorb_into_pairs(blocks, duals[PAIR_CONE], weights)
            else:
                weights = weights - _shortfall(blocks, size, weights, constants)
        weights = weights - form.reach.T @ np.abs(weights[form.reached])
        boxed = weights[self._boxed]
        rest = np.minimum(boxed * form.lowest[self._boxed], boxed * form.highest[self._boxed]).sum()
        return Certificate(np.array([rest]), weights[self._factors, None], weights[plain:, None])

    def bounds(self, stacked: Certificate, theta: Floats) -> Floats:
        """One for each certificate. The best is bettered by blending it with another.

        A blend of dual solutions is one too. Between two load levels it cancels what each loses to the box.
        """
        weights = self._on_factors(stacked.product_weights, theta)
        weights += stacked.factor_weights
        centre = stacked.rest + self._middle @ weights
        found: Floats = centre - self._half_width @ np.abs(weights)
        if len(found) > 1:
            others = (-found).argsort()[:_MOST_PARTNERS]
            best, shares = others[0], _BLENDS[:, None]
            blends = weights[:, best] * (1 - shares) + weights.T[others, None] * shares
            centres = centre[best] * (1 - _BLENDS) + centre[others, None] * _BLENDS
            found[best] = (centres - np.abs(blends) @ self._half_width).max()
        return found

    def scatter(self, stacked: Certificate, change: Floats) -> float:
        """How far a `change` of the parameters pulls the newest certificate's terms in opposite directions.

        A blend makes up for terms that rise or fall together, but not for these.
        """
        moves = self._half_width * self._on_factors(stacked.product_weights[:, -1], change)
        return float(np.abs(moves).sum() - abs(moves.sum()))

    def _on_factors(self, product_weights: Floats, theta: Floats) -> Floats:
        self._gather.data = theta[self._gathered_parameter]
        return np.asarray(self._gather @ product_weights)


def _shortfall(blocks: BlockGroup, size: int, weights: Floats, constants: Floats) -> Floats:
    """The most that the blocks' terms ⟨Z, X⟩ can be below zero, as weights on the parameters.

    With D any positive diagonal and λ the least eigenvalue of √D·Z·√D, ⟨Z, X⟩ ≥ λ·Σ X_kk/D_kk for X ⪰ 0.
    D is the present ceiling on diag X, with whichever weight on its first entry loses least.
    """
    terms = blocks.to_real.swapaxes(1, 2) @ unpack(weights[blocks.columns], 2 * size - 1) @ blocks.to_real
    ceilings = (blocks.most_squares @ constants).reshape(-1, size)
    least = np.full(ceilings.shape, np.inf)
    for first_weight in _FIRST_WEIGHTS:
        diagonal = ceilings / np.append(first_weight, np.ones(size - 1))
        roots = np.sqrt(np.hstack([diagonal, diagonal[:, 1:]]))
        prices = (
            np.maximum(-np.linalg.eigvalsh(terms * roots[:, None] * roots[..., None])[:, :1], 0) / diagonal
        )
        cheaper = (prices * ceilings).sum(axis=1) < (least * ceilings).sum(axis=1)
        least[cheaper] = prices[cheaper]
    return np.asarray(blocks.most_squares.T @ least.ravel())


def _absorb_into_pairs(blocks: BlockGroup, duals: Floats, weights: Floats) -> None:
    """Choose the multipliers of the blocks of size 2 anew, to leave `weights` nothing on their currents.

    a·X₀₀ + b·Re X₀₁ + c·Im X₀₁ + d·X₁₁ ≥ −((b² + c²)/4d − a)·X₀₀, so the voltage takes what remains.
    """
    terms = duals[: blocks.columns.size].reshape(-1, 4) @ PAIR_ROWS
    own = terms[:, 1:] + weights[blocks.columns[:, 1:]]
    # Where d is far from the solver's own, its residual is better left to the currents' ranges.
    able = (own[:, 2] > terms[:, 3] / 2) & (own[:, 2] > 0)
    needed = (own[able, :2] ** 2).sum(axis=1) / (4 * own[able, 2])
    np.add.at(weights, blocks.columns[able, 0], terms[able, 0] - needed)
    weights[blocks.columns[able, 1:]] = 0
