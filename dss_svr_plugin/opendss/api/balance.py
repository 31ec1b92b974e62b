"""Check a solution against the conservation of power.

OpenDSS calls a flow converged when its voltages stop changing. They also do that where the admittance matrix
is singular, or no longer matches the elements. Each element's power is computed from its own model and its
terminal voltages, and not from that matrix, so the powers sum to zero only if the flow is right.
"""

import cmath
from functools import cached_property

import numpy as np
from scipy import sparse

from ...grid.arrays import Complexes
from .bulk import Batch, node_volts
from .engine import Engine, names_of

_CARRYING_POWER = (
    *("Vsource", "Isource", "Load", "Generator", "PVSystem", "Storage", "IndMach012", "VCCS", "UPFC"),
    *("Line", "Transformer", "Capacitor", "Reactor", "Fault"),
    *("VSConverter", "GICLine", "GICsource", "GICTransformer"),
)
# Of the power that flows. OpenDSS's default tolerance leaves up to a tenth of this.
_MISMATCH_SHARE = 1e-3
_ROUNDING_KVA = 0.05  # what a stiff source or a closed switch can leave, with no load at all
_MOST_ROUNDING_SHARE = 0.02  # of the power that flows: past this, rounding has spoilt the flow itself


class PowerBalance:
    """Of the elements that the circuit has now. It must not be used once that circuit has been cleared."""

    def __init__(self, dss: Engine) -> None:
        self._dss, self._autotransformers = dss, names_of(dss, "AutoTrans")
        self.elements = Batch.of_classes(dss, _CARRYING_POWER)
        self._checked_kva: Complexes | None = None

    def holds(self) -> bool:
        """Whether all is finite, and the sources give what the loads and the losses take, less generation."""
        drawn_kva = self._checked_kva = self.elements.drawn_kva()
        mismatch_kva = complex(np.add.reduce(drawn_kva))
        for name in self._autotransformers:
            mismatch_kva += _autotransformer_kva(self._dss, name)
        if abs(mismatch_kva.real) + abs(mismatch_kva.imag) <= _ROUNDING_KVA:
            return True
        if not cmath.isfinite(mismatch_kva):
            return False
        flowing_kva = np.abs(drawn_kva).sum() / 2
        excess_kva = float(np.abs(mismatch_kva) - _ROUNDING_KVA - _MISMATCH_SHARE * flowing_kva)
        return excess_kva <= 0 or (
            excess_kva <= _MOST_ROUNDING_SHARE * flowing_kva and excess_kva <= self._matrix_rounding_kva
        )

    @cached_property
    def _matrix_rounding_kva(self) -> float:
        """What the last digit of the admittance matrix stands for: some kW at a busbar of a nano-ohm."""
        siemens = sparse.csc_array(self._dss.YMatrix.getYsparse(False)).diagonal()
        return float(np.finfo(float).eps * (np.abs(siemens) @ np.abs(node_volts(self._dss)) ** 2) / 1e3)

    def take_kva(self) -> Complexes:
        """What each element draws in a flow that has converged. The check's reading is used, once."""
        drawn_kva, self._checked_kva = self._checked_kva, None
        return self.elements.drawn_kva() if drawn_kva is None else drawn_kva


def _autotransformer_kva(dss: Engine, name: str) -> complex:
    """OpenDSS's own figure for its losses is wrong unless each winding's far end is at ground."""
    dss.Circuit.SetActiveElement(name)
    volts = np.array(dss.CktElement.Voltages()).view(complex)
    siemens = np.array(dss.CktElement.YPrim()).view(complex).reshape(len(volts), -1).T
    return complex(np.vdot(siemens @ volts, volts)) / 1e3
