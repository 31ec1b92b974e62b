"""Products of bounded quantities, relaxed by McCormick's envelopes."""

from dataclasses import dataclass

import numpy as np

from .affine import Affine
from .program import Program


@dataclass(frozen=True, eq=False)
class Bounded:
    value: Affine
    lowest: float
    highest: float

    @property
    def fixed(self) -> bool:
        return self.highest - self.lowest < 1e-12


def product(program: Program, u: Bounded, w: Bounded) -> Affine:
    """x with (u − u_end)·(w − w_end) of the right sign at all four corners, once u·w is written x.

    That is EqGroup:uwxMcCormick.
    """
    if u.fixed or w.fixed:
        return w.value * u.lowest if u.fixed else u.value * w.lowest
    u_end = np.array([u.lowest, u.highest, u.highest, u.lowest])
    w_end = np.array([w.lowest, w.highest, w.lowest, w.highest])
    x = program.variable(
        float((u_end * w_end).min()) if u is not w else 0.0, float((u_end * w_end).max()), imposed=False
    )
    corners = (x - w.value * u_end - u.value * w_end + u_end * w_end) * np.array([1, 1, -1, -1])
    # For a square, the last two rows are one.
    program.nonnegative(corners[:3] if u is w else corners, (u.highest - u.lowest) * (w.highest - w.lowest))
    return x
