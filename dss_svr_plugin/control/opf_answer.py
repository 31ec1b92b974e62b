"""What the OPF said in one step, with its ratios rounded to taps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..grid.arrays import Floats
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint, Setpoints
from ..opf.formulation.model import Proposal


@dataclass(frozen=True, eq=False)
class OpfAnswer:
    asked: bool = False
    ratio: Floats | None = None
    proposed_tap: Floats | None = None
    setpoints: Setpoints | None = None
    eigenvalue_ratio: float = math.nan
    bound_kw: float = math.nan
    separation_deg: float = math.nan

    @property
    def failed(self) -> bool:
        return self.asked and self.setpoints is None

    @staticmethod
    def of(proposal: Proposal | None, scope: ControlScope, point: OperatingPoint) -> "OpfAnswer":
        """Round the proposal's ratios by the tap formula, and its capacitors to the nearest step."""
        if proposal is None:
            return OpfAnswer(asked=True)
        pairs = zip(scope.topology.feeder.regulators, proposal.ratio.tolist(), strict=True)
        taps = np.array(
            [math.nan if math.isnan(ratio) else unit.tap_for(ratio) for unit, ratio in pairs], float
        )
        steps_closed, banks = point.steps_closed.copy(), scope.capacitors
        if proposal.capacitor_kvar is not None:
            for k, device, kvar in zip(banks.capacitor, banks.device, proposal.capacitor_kvar, strict=True):
                levels_kvar = np.cumsum((0, *scope.topology.feeder.devices[device].steps_kvar))
                steps_closed[k] = np.abs(levels_kvar - kvar).argmin()
        dispatched, nearest = (
            scope.redispatched(point, proposal.dispatch_kva),
            scope.nearest_allowed(np.nan_to_num(taps)),
        )
        setpoints = replace(dispatched, taps=nearest, steps_closed=steps_closed)
        return OpfAnswer(True, proposal.ratio, taps, setpoints, proposal.eigenvalue_ratio)
