"""One step's MBOPF as a cvxpy problem, with expressions by the feeder's own names."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from functools import cache
from typing import TYPE_CHECKING

from ..control.opf_answer import OpfAnswer
from ..control.scheduler import Decision, decision_of
from ..errors import InputError, StudyWarning, some, warn
from ..grid.objective import OBJECTIVES
from ..grid.state import OperatingPoint
from ..opf.conic.affine import Affine
from ..opf.formulation.mbopf import Mbopf
from ..opf.formulation.node_voltages import squared_voltages
from ..opf.formulation.ranges import AssumptionMeter, Ranges
from ..profiles import Profiles
from ..scenario import Scenario
from .one_step import loaded, open_step
from .study import open_study

if TYPE_CHECKING:
    import cvxpy as cp


def relaxation(scenario: Scenario | str | os.PathLike[str], step: int = 0) -> "Relaxation":
    """The MBOPF of one step, unsolved: free taps, and that step's loads and sun.

    Earlier steps are not run, so storage and switched capacitors start as the feeder defines them.
    """
    scenario, where = loaded(scenario)
    if scenario.control.method != "mbopf":
        scenario = scenario.with_overrides({"control.method": "mbopf"})
    with open_step(scenario, step, where, every_node=True) as (study, network, point):
        meter = AssumptionMeter(network)
        (measured_deg, met), assumed_deg = meter.measure(point), scenario.control.phase_separation_deg
        if assumed_deg != "auto" and measured_deg > assumed_deg:
            warn(
                f"The phase separation at a bank is {measured_deg:.1f}°, past the assumed {assumed_deg:g}°, "
                'so the value may be no bound. Raise control.phase_separation_deg, or set it to "auto".'
            )
        model = Mbopf(network, Ranges(network, meter.with_margin(met), assumed_deg), "clarabel")
        return Relaxation(scenario, study.profiles, step, model, point)


class Relaxation:
    """What `relaxation` gives. `problem` is a `cvxpy.Problem` whose value bounds the step's objective, in kW.

    `objective_kw`, `import_kw` and `losses_kw` are scalar expressions. `v_squared` holds one for each logged
    node, in pu², and `p_kw` and `q_kvar` one for each dispatched unit.
    """

    def __init__(
        self, scenario: Scenario, profiles: Profiles, step: int, model: Mbopf, point: OperatingPoint
    ) -> None:
        from ..opf.conic.cvxpy_form import CvxpyForm  # cvxpy is slow to import

        self._scenario, self._profiles, self._step = scenario, profiles, step
        self._model, self._point, self._theta = model, point, model.devices.parameters(point)
        scope = self._scope = model.lifted.network.scope
        form = self._form = CvxpyForm(model.problem, self._theta)

        def expression(scalar: Affine) -> "cp.Expression":
            return form.expression(model.lifted.program.row(scalar))

        self.objective_kw = expression(model.objective_kw(scope.objective))
        self.import_kw = expression(model.objective_kw(OBJECTIVES["import"]))
        self.losses_kw = expression(model.objective_kw(OBJECTIVES["losses"]))
        self.problem = form.problem(self.objective_kw)

        nodes, devices = scope.topology.probes.names, scope.topology.feeder.devices
        squares = sorted(squared_voltages(model.lifted, model.blocks).items())
        units = zip(model.devices.dispatch.items(), scope.dispatchable.rating_kva.tolist(), strict=True)
        kva = {devices[k].name: share * rating_kva for (k, share), rating_kva in units}
        self.v_squared: Mapping[str, cp.Expression] = _ByName(
            "logged node", {nodes[probe]: square for probe, square in squares}, expression
        )
        self.p_kw: Mapping[str, cp.Expression] = _ByName(
            "dispatched unit", {name: output.real for name, output in kva.items()}, expression
        )
        self.q_kvar: Mapping[str, cp.Expression] = _ByName(
            "dispatched unit", {name: output.imag for name, output in kva.items()}, expression
        )

    def taps(self) -> dict[str, int]:
        """Positions by regulator, by the tap formula, from the last solve of these constraints."""
        setpoints, units = self._answer().setpoints, self._scope.topology.feeder.regulators
        assert setpoints is not None
        return {unit.name: tap for unit, tap in zip(units, setpoints.taps.tolist(), strict=True)}

    def check(self) -> Decision:
        """The last solve's taps, capacitors and dispatch, solved in OpenDSS and not repaired."""
        answer = self._answer()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StudyWarning)  # they were given when the problem was built
            with open_study(self._scenario, profiles=self._profiles) as study:
                study.engines.begin_step(self._step, study.controller.circuit)
                return decision_of(study.controller.unrepaired(self._step, answer))

    def _answer(self) -> OpfAnswer:
        x = self._form.solution()
        if x is None:
            raise InputError(
                "There is no solution to take taps from: the problem has not been solved yet, or its last "
                "solve found it infeasible. Call solve() on it, and see that its status is optimal."
            )
        return OpfAnswer.of(self._model.proposal(x, self._theta, self._point), self._scope, self._point)


class _UnknownName(InputError, KeyError):
    def __str__(self) -> str:  # a KeyError would put it in quotes
        return str(self.args[0])


class _ByName(Mapping[str, "cp.Expression"]):
    """Makes an expression when it is first asked for. As in OpenDSS, case does not matter."""

    def __init__(
        self, kind: str, scalars: dict[str, Affine], expression: "Callable[[Affine], cp.Expression]"
    ) -> None:
        self._kind, self._scalars, self._expression = kind, scalars, cache(expression)

    def __getitem__(self, name: str) -> "cp.Expression":
        key = str(name).lower()
        if key in self._scalars:
            return self._expression(self._scalars[key])
        # A bus without its phase, or a unit without its class, is nearer than any misspelling.
        near = [n for n in self._scalars if n.startswith(f"{key}.") or n.endswith(f".{key}")]
        if near := near or get_close_matches(key, self._scalars, n=5):
            remedy = f"Did you mean {some(near)}?"
        else:
            remedy = f"There are {some(self._scalars)}." if self._scalars else "The scenario has none."
        raise _UnknownName(f"There is no {self._kind} {name!r}. {remedy}")

    def __contains__(self, name: object) -> bool:
        return str(name).lower() in self._scalars

    def __iter__(self) -> Iterator[str]:
        return iter(self._scalars)

    def __len__(self) -> int:
        return len(self._scalars)

    def __repr__(self) -> str:
        return f"<an expression for each {self._kind}: {some(self._scalars) or 'none'}>"
