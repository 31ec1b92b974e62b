"""Continuous ratios from a solved relaxation."""

import numpy as np
from scipy.optimize import least_squares

from ..grid.arrays import Array, Complexes, Floats
from ..grid.network import Gain
from .lifted import Lifted
from .regulators import Ratios


def recover_rho(lifted: Lifted, gain: Gain, ratios: Ratios, x: Floats) -> Floats:
    """√R; but for an open delta, the ratios that best take the rank-one part of V_base to that of V_out."""
    rho = np.sqrt([max(ratios.products[k, k].value.value(x), 0.0) for k in range(len(ratios.r))])
    if gain.kind == "open delta" and not gain.diagonal:
        base, out = (leading_vector(lifted.voltage(ends).value(x)) for ends in (gain.base, gain.out))

        def misfit(unknowns: Floats) -> Array:
            return np.asarray(out - gain.matrix(unknowns[1:]) @ base * np.exp(1j * unknowns[0])).view(float)

        rho = least_squares(misfit, np.append(np.angle(np.vdot(base, out)), rho), method="lm").x[1:]
    return np.clip(rho, [r.lowest for r in ratios.r], [r.highest for r in ratios.r])


def leading_vector(matrix: Complexes) -> Complexes:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, -1] * np.sqrt(values[-1]), dtype=np.complex128)
