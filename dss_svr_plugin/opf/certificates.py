"""Lower bounds from dual solutions.

For multipliers in the dual cones, the Lagrangian is below the cost at every feasible point, whatever the
parameters are. It is linear in x, so its least value over a box that holds x is a bound. That one formula
allows for the solver's residual, and carries a solution over to other loads.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..grid.arrays import Array, Floats
from .program import Cone, ConicForm

# Variables with no limits of their own are scaled to order one, and are taken to lie this near the solution.
_REACH = 1.0
_BLENDS = np.array([0.13, 0.3, 0.5])  # the partner's share
_MOST_PARTNERS = 12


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
        return Certificate(*(np.concatenate(pair, axis=-1)[..., -most:] for pair in pairs))


class Bounder:
    def __init__(self, form: ConicForm) -> None:
        self._form = form
        self._factors, place = np.unique(form.factor, return_inverse=True)
        count = len(form.factor)
        self._gather = sparse.csr_array(
            (np.ones(count), (place, np.arange(count))), shape=(len(self._factors), count)
        )
        lowest, highest = form.lowest[self._factors], form.highest[self._factors]
        self._middle, self._half_width = (highest + lowest) / 2, (highest - lowest) / 2

    def certify(self, x: Floats, duals: dict[Cone, Array]) -> Certificate:
        """`x` starts with the constant 1."""
        form = self._form
        weights = form.cost - sum(form.rows[cone].T @ _project(cone, dual) for cone, dual in duals.items())
        plain = weights[: len(x)].copy()
        factor_weights, plain[self._factors] = plain[self._factors], 0
        lowest = np.where(np.isfinite(form.lowest), form.lowest, x - _REACH)
        highest = np.where(np.isfinite(form.highest), form.highest, x + _REACH)
        rest = np.minimum(plain * lowest, plain * highest).sum()
        return Certificate(np.array([rest]), factor_weights[:, None], weights[len(x) :, None])

    def bounds(self, stacked: Certificate, theta: Floats) -> Floats:
        """One for each certificate. The best is bettered by blending it with another.

        A blend of dual solutions is one too. Between two load levels it cancels what each loses to the box.
        """
        products = stacked.product_weights * theta[self._form.parameter, None]
        weights = stacked.factor_weights + self._gather @ products
        centre = stacked.rest + self._middle @ weights
        found = centre - self._half_width @ np.abs(weights)
        best, others = found.argmax(), np.argsort(-found)[:_MOST_PARTNERS]
        weights = weights[:, [best], None] * (1 - _BLENDS) + weights[:, others, None] * _BLENDS
        centre = centre[best] * (1 - _BLENDS) + centre[others, None] * _BLENDS
        found[best] = (centre.ravel() - self._half_width @ np.abs(weights).reshape(len(weights), -1)).max()
        return np.asarray(found, dtype=np.float64)


def _project(cone: Cone, dual: Array) -> Array:
    """Put a solver's multipliers strictly into their cone."""
    kind, size = cone
    if kind == "nonnegative":
        return np.maximum(dual, 0)
    if kind == "second order":
        rows = dual.reshape(-1, size).copy()
        rows[:, 0] = np.maximum(rows[:, 0], np.linalg.norm(rows[:, 1:], axis=1))
        return rows.ravel()
    if kind == "semidefinite":
        blocks = dual.reshape(-1, size, size)
        values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
        return np.asarray((vectors * np.maximum(values, 0)[:, None, :]) @ vectors.swapaxes(1, 2)).ravel()
    return dual
