"""MBOPF: the branch-flow SDP relaxation with McCormick envelopes for the regulators."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...grid.arrays import Complexes, Floats
from ...grid.objective import Objective
from ...grid.reduced.network import Gain, Network
from ...grid.state import OperatingPoint
from ..conic.affine import Affine, total
from ..conic.certificates import Certificate
from ..conic.solvers import ConicProblem
from .devices import Devices
from .feeder_limits import constrain_head, constrain_unbalance
from .flows import (
    constrain_blocks_semidefinite,
    constrain_currents,
    constrain_ohms_law,
    constrain_power_balance,
    constrain_source_voltage,
    constrain_voltage_limits,
    import_kw,
)
from .lifted import Lifted
from .model import Proposal
from .quantities import Box
from .ranges import Ranges
from .recovery import recover_phasors, recover_rho
from .regulators import (
    constrain_bank_power,
    constrain_gang,
    constrain_minors,
    constrain_ratios,
    constrain_secondary_voltage,
    constrain_voltage_gain,
)


class Mbopf:
    """EqGroup:MBOPF. It is built once for a network and its assumptions; each solve only sets parameters."""

    def __init__(self, network: Network, ranges: Ranges, solver: str, box: Box | None = None) -> None:
        self.failure = ""
        self.scale_kw = network.scope.topology.feeder.base_kva
        lifted = self.lifted = Lifted(network, ranges, box or {})
        devices = self.devices = Devices(lifted)
        blocks = self.blocks = constrain_blocks_semidefinite(lifted)
        constrain_source_voltage(lifted, devices.source_squared_pu)
        constrain_ohms_law(lifted, blocks)
        constrain_voltage_limits(lifted, blocks)
        constrain_currents(lifted, blocks)
        self._recoveries = [self._constrain_bank(gain) for gain in network.gains]
        constrain_power_balance(lifted, blocks)
        constrain_unbalance(lifted)
        constrain_head(lifted, import_kw(lifted, blocks))
        self.cost, self._solver = self.objective_kw(network.scope.objective) * (1 / self.scale_kw), solver

    @cached_property
    def problem(self) -> ConicProblem:
        return ConicProblem(self.lifted.program.finish(self.cost), self._solver)

    def _constrain_bank(self, gain: Gain) -> Callable[[Floats], Floats]:
        """Returns what reads the bank's ρ from a solution."""
        lifted = self.lifted
        ratios = constrain_ratios(lifted, gain)
        secondary = constrain_secondary_voltage(lifted, gain)
        constrain_bank_power(lifted, gain)
        constrain_voltage_gain(lifted, gain, secondary, ratios)
        constrain_minors(lifted, gain, secondary)
        constrain_gang(lifted, gain, ratios)
        return partial(recover_rho, lifted, gain, ratios)

    def objective_kw(self, objective: Objective) -> Affine:
        """The import (Eq:NumTestsConvexCost), the losses, or import plus DG (Eq:NumTestsObjNLP)."""
        counted = objective.counted(self.lifted.network.scope.topology.feeder.devices)
        left_out = [-kva.real for leg, kva in self.devices.drawn_kva if not counted[leg.device]]
        return total([import_kw(self.lifted, self.blocks), *left_out])

    def solve(self, point: OperatingPoint, precise: bool = False) -> Proposal | None:
        theta = self.devices.parameters(point)
        result = self.problem.solve(theta, precise)
        solution, self.failure = result.solution, result.failure
        if solution is None:
            return None
        proposal = self.proposal(solution.x, theta, point)
        return replace(proposal, certificate=solution.certificate, objective_kw=self.scale_kw * result.bound)

    def proposal(self, x: Floats, theta: Floats, point: OperatingPoint) -> Proposal:
        """What any solution of the constraints says. It proves no bound."""
        network, x = self.lifted.network, self.by_column(x, theta)
        units = network.scope.topology.feeder.regulators
        ratio = np.full(len(units), np.nan)
        rhos = [recover(x) for recover in self._recoveries]
        for gain, rho in zip(network.gains, rhos, strict=True):
            for k, winding_tap in zip(gain.regulator, rho ** np.array(gain.exponent), strict=True):
                ratio[k] = 1 / winding_tap if units[k].type_a else winding_tap
        shares = np.array([share.value(x) for share in self.devices.dispatch.values()], dtype=complex)
        return Proposal(
            ratio=ratio,
            dispatch_kva=shares * network.scope.dispatchable.rating_kva,
            eigenvalue_ratio=self._eigenvalue_ratio(x),
            certificate=None,
            objective_kw=self.scale_kw * float(self.cost.value(x)),
            phasors=partial(recover_phasors, network, self.blocks, rhos, x, point.source_pu),
            capacitor_kvar=self.devices.capacitor_kvar(x),
        )

    def by_column(self, x: Floats, theta: Floats) -> Floats:
        """What an `Affine` takes. Products have negative columns, so they are laid out backwards after x."""
        return np.append(x, self.problem.form.extended(x, theta)[: len(x) - 1 : -1])

    @property
    def fingerprint(self) -> int:
        return self.problem.dual_bound.fingerprint

    def bounds_kw(self, stacked: Certificate, point: OperatingPoint) -> Floats:
        return self.scale_kw * self.problem.dual_bound.bounds(stacked, self.devices.parameters(point))

    def scatter_kw(self, stacked: Certificate, point: OperatingPoint, earlier_kva: Complexes) -> float:
        now, before = map(self.devices.parameters, (point, replace(point, nominal_kva=earlier_kva)))
        return self.scale_kw * self.problem.dual_bound.scatter(stacked, now - before)

    def _eigenvalue_ratio(self, x: Floats) -> float:
        if not self.blocks:
            return 0.0
        by_size = defaultdict(list)
        for block in self.blocks:
            per_unit = np.eye(len(block.matrix.weights), dtype=complex)
            per_unit[len(block.support) :, len(block.support) :] = block.current / self.scale_kw
            by_size[len(per_unit)].append(per_unit @ block.matrix.value(x) @ per_unit.conj().T)
        values = np.vstack([np.linalg.eigvalsh(np.array(blocks))[:, -2:] for blocks in by_size.values()])
        return float(np.mean(np.maximum(values[:, 0], 0) / values[:, 1]))
