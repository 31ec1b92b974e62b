"""CIOPF and CGOPF, the two earlier relaxations that the paper compares with. Both know only wye banks.

They are stated on the admittance form's cliques [v_n; v_m][v_n; v_m]ᴴ ⪰ 0. As v_m = T·v_n − Z·i, each
clique is a congruence of MBOPF's block over [v_n; i], so the feasible set is the same. The blocks are used
here, because a clique across a switch would hold its flow in the last digits of its entries.
"""

from collections.abc import Callable

import numpy as np

from ..grid.arrays import Floats
from ..grid.network import Gain, Network
from .mbopf import Mbopf
from .regulators import conserve_power


class Ciopf(Mbopf):
    """r_min²·diag(V_base) ≤ diag(V_out) ≤ r_max²·diag(V_base). Nothing ties the phases' angles across."""

    def _relax_bank(self, gain: Gain) -> Callable[[Floats], Floats]:
        lifted = self._lifted
        conserve_power(lifted, gain)
        lowest, highest = _gain_range(lifted.network, gain)
        base, out = (lifted.voltage(ends).diagonal().real for ends in (gain.base, gain.out))
        for k in range(len(gain.base)):
            if lowest[k] == highest[k]:
                lifted.program.zero(out[k] - base[k] * lowest[k] ** 2)
            else:
                lifted.program.nonnegative(out[k] - base[k] * lowest[k] ** 2)
                lifted.program.nonnegative(base[k] * highest[k] ** 2 - out[k])

        def recover(x: Floats) -> Floats:
            squares = np.clip(out.value(x) / np.maximum(base.value(x), 1e-12), lowest**2, highest**2)
            return np.asarray(np.sqrt(squares)[np.abs(gain.spread).argmax(axis=0)], dtype=np.float64)

        return recover


class Cgopf(Ciopf):
    """r_min²·V_base ⪯ V_out ⪯ r_max²·V_base, which holds only if a bank's phases share one ratio."""

    def _relax_bank(self, gain: Gain) -> Callable[[Floats], Floats]:
        lifted = self._lifted
        lowest, highest = _gain_range(lifted.network, gain)
        moving = lowest < highest
        if moving.sum() > 1:
            base, out = lifted.voltage(gain.base[moving]), lifted.voltage(gain.out[moving])
            lifted.program.semidefinite(out - base * lowest[moving].min() ** 2)
            lifted.program.semidefinite(base * highest[moving].max() ** 2 - out)
        # The diagonal bounds add only what is particular to one phase: a lock, or a narrower range.
        return super()._relax_bank(gain)


def is_wye(gain: Gain) -> bool:
    """With no ground an open delta's gain is diagonal too, in line-to-line voltages; it does not count."""
    return gain.kind in ("wye", "tap-changing transformer") and gain.diagonal


def is_ganged(network: Network, gain: Gain) -> bool:
    freedom = network.freedom
    moving = {k for k in gain.regulator if freedom.lowest[k] < freedom.highest[k]}
    return len(moving) < 2 or any(moving <= set(gang) for gang in freedom.gangs)


def _gain_range(network: Network, gain: Gain) -> tuple[Floats, Floats]:
    """The least and greatest v_out / v_base, by conductor."""
    taps = network.freedom.lowest, network.freedom.highest
    ends = np.array([np.diagonal(gain.matrix(network.rho(gain, end))) for end in taps])
    return ends.min(axis=0), ends.max(axis=0)
