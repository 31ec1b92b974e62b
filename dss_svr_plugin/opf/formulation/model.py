"""What every OPF method offers the controller."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from ...grid.arrays import Complexes, Floats
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ..conic.certificates import Certificate


@dataclass(frozen=True, eq=False)
class Proposal:
    ratio: Floats  # v_primary / v_secondary by regulator; NaN where it is held
    dispatch_kva: Complexes
    eigenvalue_ratio: float  # λ₂/λ₁, averaged over the edges' blocks
    certificate: Certificate | None  # None from a method that has no bound
    objective_kw: float  # the optimal value; a relaxation's is that of its certificate
    phasors: Callable[[], Complexes]  # by coordinate; worked out on demand, as no step needs them
    capacitor_kvar: Floats  # by scheduled capacitor, at its rated voltage


def with_capacitors(scope: ControlScope, point: OperatingPoint, closed_kvar: Floats) -> OperatingPoint:
    """The conditions of `point` for a load flow, with so much of each scheduled capacitor closed."""
    nominal_kva, devices = point.nominal_kva.copy(), scope.topology.feeder.devices
    for k, kvar in zip(scope.capacitors.device, closed_kvar, strict=True):
        nominal_kva[k] = -1j * kvar / len(devices[k].legs)
    return replace(point, nominal_kva=nominal_kva)


class OpfModel(Protocol):
    """Built once for a network; each solve only sets parameters."""

    failure: str  # why the last solve failed; empty where it did not, or the problem was infeasible

    @property
    def fingerprint(self) -> int:
        """Certificates of a model with another one mean nothing to this one."""

    def solve(self, point: OperatingPoint, precise: bool = False) -> Proposal | None:
        """None where the solve failed or the problem is infeasible.

        `precise` asks for the last digits, on which a relaxation's ratios depend more than its bound does.
        """

    def bounds_kw(self, stacked: Certificate, point: OperatingPoint) -> Floats:
        """The bound that each of several earlier certificates gives under the conditions of `point`."""

    def scatter_kw(self, stacked: Certificate, point: OperatingPoint, earlier_kva: Complexes) -> float:
        """About what a certificate loses to the loads that moved against the rest since an earlier step."""
