"""CIOPF and CGOPF, the two earlier relaxations that the paper compares with. Both know only wye banks.

They are stated on the admittance form's cliques [v_n; v_m][v_n; v_m]ᴴ ⪰ 0. As v_m = T·v_n − Z·i, each
clique is a congruence of MBOPF's block over [v_n; i], so the feasible set is the same. The blocks are used
here, because a clique across a switch would hold its flow in the last digits of its entries.
"""

from collections.abc import Callable

import numpy as np

from ...grid.arrays import Floats
from ...grid.reduced.network import Gain, Network
from .mbopf import Mbopf
from .regulators import constrain_bank_power


class Ciopf(Mbopf):
    """r_min²·diag(V_secondary) ≤ diag(V_primary) ≤ r_max²·diag(V_secondary) (Eq:WyeI), with angles free."""

    def _constrain_bank(self, gain: Gain) -> Callable[[Floats], Floats]:
        lifted = self.lifted
        constrain_bank_power(lifted, gain)
        lowest, highest = _gain_range(lifted.network, gain)
        secondary, primary = (lifted.voltage(ends).diagonal().real for ends in (gain.secondary, gain.primary))
        for k in range(len(gain.secondary)):
            if lowest[k] == highest[k]:
                lifted.program.zero(primary[k] - secondary[k] * lowest[k] ** 2)
            else:
                lifted.program.nonnegative(primary[k] - secondary[k] * lowest[k] ** 2)
                lifted.program.nonnegative(secondary[k] * highest[k] ** 2 - primary[k])

        def recover(x: Floats) -> Floats:
            squares = np.clip(primary.value(x) / np.maximum(secondary.value(x), 1e-12), lowest**2, highest**2)
            return np.asarray(np.sqrt(squares)[np.abs(gain.spread).argmax(axis=0)], dtype=np.float64)

        return recover


class Cgopf(Ciopf):
    """r_min²·V_secondary ⪯ V_primary ⪯ r_max²·V_secondary (Eq:WyeG), true only of a gang."""

    def _constrain_bank(self, gain: Gain) -> Callable[[Floats], Floats]:
        lifted = self.lifted
        lowest, highest = _gain_range(lifted.network, gain)
        moving = lowest < highest
        if moving.sum() > 1:
            secondary, primary = lifted.voltage(gain.secondary[moving]), lifted.voltage(gain.primary[moving])
            lifted.program.semidefinite(primary - secondary * lowest[moving].min() ** 2)
            lifted.program.semidefinite(secondary * highest[moving].max() ** 2 - primary)
        # The diagonal bounds add only what is particular to one phase: a lock, or a narrower range.
        return super()._constrain_bank(gain)


def is_wye(gain: Gain) -> bool:
    """With no ground an open delta's gain is diagonal too, in line-to-line voltages; it does not count."""
    return gain.kind in ("wye", "tap-changing transformer") and gain.diagonal


def is_ganged(network: Network, gain: Gain) -> bool:
    scope = network.scope
    moving = {k for k in gain.regulator if scope.lowest[k] < scope.highest[k]}
    return len(moving) < 2 or any(moving <= set(gang) for gang in scope.gangs)


def _gain_range(network: Network, gain: Gain) -> tuple[Floats, Floats]:
    """The least and greatest v_primary / v_secondary, by conductor."""
    taps = network.scope.lowest, network.scope.highest
    ends = np.array([np.diagonal(gain.matrix(network.rho(gain, end))) for end in taps])
    return ends.min(axis=0), ends.max(axis=0)
