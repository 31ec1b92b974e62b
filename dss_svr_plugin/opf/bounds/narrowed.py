"""A relaxation for one step alone: within a box, with cuts for its loads and a cutoff on its cost."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from ...grid.arrays import Floats
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ..conic.affine import Affine
from ..conic.solvers import ConicResult
from ..formulation.mbopf import Mbopf
from ..formulation.quantities import Box, Quantity, QuantityName
from .disks import constrain_fictitious_losses, fictitious_kva

_CUTOFF_SLACK = 0.1  # of the power base: about how far a loose bound lies below the cutoff
_ROOM = 1e-5  # of a rating: keeps an interior where a unit has no sun


class NarrowedRelaxation:
    def __init__(
        self,
        build: Callable[[Box], Mbopf],
        scope: ControlScope,
        point: OperatingPoint,
        cutoff_kw: float,
        box: Box,
    ) -> None:
        units = scope.dispatchable
        shares = (units.available_kw(point) / units.rating_kva).tolist()
        sun: Box = {("kw", unit): (0.0, share + _ROOM) for unit, share in enumerate(shares)}
        model = self._model = build({**sun, **box})
        theta = self._theta = model.devices.parameters(point)
        lifted, self._cutoff = model.lifted, cutoff_kw / model.scale_kw
        constrain_fictitious_losses(lifted, model.blocks, model.devices.drawn_kva, theta, point.volts)
        # The cutoff is one more parameter, which is lifted for the solve that the bound comes from.
        lifted.program.nonnegative(lifted.program.times(len(theta)) - model.cost, _CUTOFF_SLACK)
        self.quantities = lifted.quantities | model.devices.load_voltages(theta) | self._outputs()

    def _outputs(self) -> dict[QuantityName, Quantity]:
        """The fictitious losses are the dispatched units' error, shared out by their ranges."""
        model = self._model
        ratings_kva, outputs = model.lifted.network.scope.dispatchable.rating_kva, model.devices.outputs
        squares = {
            name: (ratings_kva[cast(int, name[1])] * (o.highest - o.lowest)) ** 2
            for name, o in outputs.items()
        }
        whole, last = sum(squares.values()), (np.zeros(0), 0.0)

        def error_kw(name: QuantityName, x: Floats) -> float:
            nonlocal last
            if last[0] is not x:
                last = x, fictitious_kva(model.blocks, x)
            return float(last[1] * (squares[name] / whole) ** 0.5)

        return {
            name: Quantity(o.value, (o.lowest, o.highest), partial(error_kw, name))
            for name, o in outputs.items()
        }

    def relaxed_optimum(self) -> tuple[float, Floats | None]:
        """The bound in kW, and a solution if one was found."""
        theta = np.append(self._theta, self._cutoff + _CUTOFF_SLACK)
        problem = self._model.problem
        bound, x = self._read(problem.least(problem.form.cost, theta, problem.gap), theta)
        return self._model.scale_kw * bound, x

    def least(self, expression: Affine, accuracy: float) -> tuple[float, Floats | None]:
        """A bound on an expression over the flows below the cutoff: +∞ where there are none."""
        theta, problem = np.append(self._theta, self._cutoff), self._model.problem
        return self._read(problem.least(self._model.lifted.program.row(expression), theta, accuracy), theta)

    def _read(self, result: ConicResult, theta: Floats) -> tuple[float, Floats | None]:
        return result.bound, self._model.by_column(result.solution.x, theta) if result.solution else None
