"""One step, from top to bottom: observe, propose, repair, commit, record."""

import math
import time
from dataclasses import replace
from datetime import timedelta

import numpy as np

from ..errors import warn
from ..grid.arrays import Array, Floats
from ..grid.objective import relative_prices
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.extract.storage import stored_kwh
from ..opendss.stepping.engines import Engines
from ..opendss.stepping.live_circuit import LiveCircuit
from ..record import Status, StepRecord
from ..settings import Rules
from .cautions import Cautions
from .charge import Charge
from .checkpoint import Owner, gather, split
from .logbook import record_of
from .models import Models
from .opf_answer import OpfAnswer
from .planner import Planner
from .policy import Policy
from .repair.feasibility import Effort, any_holding
from .repair.search import Repair
from .timeline import Timeline
from .wear import Wear

_NO_MARGIN = (
    "At some steps the limits hold, but not at the extremes of load_error_pct and pv_error_pct. Their status "
    "is no_margin. Ask for a smaller margin, or widen the limits."
)
_UNSOLVED = {
    Status.NOT_CONVERGED: (
        "At some steps OpenDSS found no power flow. Their status is not_converged, and they are left out of "
        "totals and savings. Check the size of the loads and the generation at those steps."
    ),
    Status.POWER_MISMATCH: (
        "At some steps OpenDSS gave a flow in which the sources, loads and losses do not add up, even from a "
        "rebuilt matrix. Their status is power_mismatch, and they are left out of totals and savings. Look "
        "for a section with no path to ground, or an impedance near zero."
    ),
}


class Controller:
    """In a step, `present` is the flow before any move, `best` a trial, and `applied` the result."""

    def __init__(
        self,
        engines: Engines,
        rules: Rules,
        interval: timedelta,
        timeline: Timeline | None = None,
        *,
        with_opf: bool = True,
        effort: Effort = Effort.FULL,
    ) -> None:
        """A caller that asks only whether the limits hold may do without the OPF, and with less `effort`."""
        self._control, self._effort = rules.control, effort
        # Each step's, where the objective is the cost.
        self._price_per_kwh = (
            timeline.price_per_kwh if timeline and rules.control.objective == "cost" else None
        )
        self.warnings: list[str] = []
        self._wear = Wear(interval / timedelta(hours=1))
        steps, steps_ahead = (
            len(timeline.days) if timeline else 0,
            math.ceil(rules.control.lookahead / interval),
        )
        prices = None if self._price_per_kwh is None else relative_prices(self._price_per_kwh)
        charge = Charge(stored_kwh(engines.dss) if rules.storage else {}, steps, self._wear.hours)
        planner = (
            Planner(timeline, steps_ahead, self._wear, charge, prices) if timeline and steps_ahead else None
        )
        self._policy = Policy(
            rules.control.repair, effort is Effort.FULL, self._wear, charge, planner, prices
        )
        self._cautions = Cautions(self.warn)
        self._models = Models(engines, rules, self._wear, self.warn, with_opf)

    @property
    def circuit(self) -> LiveCircuit:
        return self._models.circuit

    def set_interval(self, interval: timedelta) -> None:
        """From the next step on. The day's operations stay counted."""
        self._wear.hours = interval / timedelta(hours=1)
        self._models.refresh(rebuild=True)
        self._policy.forget()

    def refresh(self) -> None:
        """Notice what the user has changed in the circuit."""
        self._models.refresh()

    def step(self, step: int, day: int, recorded_taps: Floats | None = None) -> StepRecord:
        """`recorded_taps` are positions to replay, NaN for a regulator that has none."""
        started = time.perf_counter()
        self._wear.begin_day(day)
        present = self.observe(step, recorded_taps)
        answer = self._propose(present)
        best, answer = self._repair(step, present, answer)
        present, applied, answer = self._commit(present, best, answer)
        return self._record(step, present, applied, answer, started)

    def unrepaired(self, step: int, answer: OpfAnswer) -> StepRecord:
        """Take a step at the set-points of a caller's own solve, whatever limits they break."""
        started, present = time.perf_counter(), self.observe(step)
        assert answer.setpoints is not None
        allowed_kva = self.circuit.scope.dispatchable.nearest_allowed(answer.setpoints.dispatch_kva, present)
        tried = self.circuit.attempt(replace(answer.setpoints, dispatch_kva=allowed_kva))
        present, applied, answer = self._commit(present, tried, answer)
        scope = self.circuit.scope
        self._policy.held_limits = scope.limits.holds(applied)
        status, seconds = self._status(present, applied, answer), time.perf_counter() - started
        return record_of(self._models.names, scope, self._control, applied, answer, status, seconds)

    def observe(self, step: int, recorded_taps: Floats | None = None) -> OperatingPoint:
        """The step's flow before any move. The models are rebuilt if the circuit has outgrown them."""
        taps = self.circuit.present_taps()
        wanted = taps if recorded_taps is None else np.where(np.isnan(recorded_taps), taps, recorded_taps)
        present = self._models.observe(step, wanted)
        switched = self._models.warn_if_switched(step)
        if self._models.outgrown_by(present) or switched:
            self._models.refresh(rebuild=True)
            self._policy.forget()
            return self._models.observe(step, wanted)
        return present

    def _propose(self, present: OperatingPoint) -> OpfAnswer:
        """Under "when_needed" the OPF waits, as repair seldom needs it. So it does where it would fail.

        With batteries it waits for their power, which it takes as given.
        """
        merit, control = self._models.merit, self._control
        if merit is None or control.resolve != "always" or not present.plausible or merit.scope.batteries:
            return OpfAnswer()
        expected = control.repair and self._policy.expects_violation(self.circuit, merit, present)
        return OpfAnswer() if expected else self._solve_opf(present)

    def _solve_opf(self, point: OperatingPoint) -> OpfAnswer:
        opf = self._models.opf
        return OpfAnswer.of(opf.solve(point), self.circuit.scope, point) if opf else OpfAnswer()

    def _repair(
        self, step: int, present: OperatingPoint, answer: OpfAnswer
    ) -> tuple[OperatingPoint, OpfAnswer]:
        def ask(point: OperatingPoint) -> Setpoints | None:
            nonlocal answer
            if answer.asked:
                return None
            answer = self._solve_opf(point)
            return answer.setpoints

        merit = self._models.merit
        if merit and self._effort is Effort.FEASIBILITY and self._control.repair:
            repair = Repair(self.circuit, merit, self._wear.allowed(merit.scope, present))
            if found := any_holding(repair, present):
                return found, answer
        best = (
            self._policy.best(step, self.circuit, merit, present, answer.setpoints, ask) if merit else present
        )
        return best, answer

    def _commit(
        self, present: OperatingPoint, best: OperatingPoint, answer: OpfAnswer
    ) -> tuple[OperatingPoint, OperatingPoint, OpfAnswer]:
        """The one solve that the study's own circuit sees. Its protection may change the feeder there."""
        circuit, applied = self.circuit, self._models.commit(best)
        if self.circuit is circuit:
            return present, applied, answer
        self._policy.forget()
        return applied, applied, OpfAnswer()

    def _record(
        self, step: int, present: OperatingPoint, applied: OperatingPoint, answer: OpfAnswer, started: float
    ) -> StepRecord:
        scope, optimising = self.circuit.scope, self._models.merit is not None
        self._policy.held_limits = scope.limits.holds(applied)
        if self._price_per_kwh is None or self._price_per_kwh[step] > 0:
            answer = self._with_bound(applied, answer)  # at other prices the least import is not the aim
        status = self._status(present, applied, answer)
        if optimising:
            self._wear.count(scope, scope.positions(applied) - scope.positions(present))
        self._wear.started = True
        if status is Status.VIOLATION and optimising and self._control.repair:
            self._cautions.note_violation(step, scope.limits.rows, applied)
        elif status is Status.NO_MARGIN:
            self.warn(_NO_MARGIN)
        elif status in _UNSOLVED:
            self.warn(_UNSOLVED[status])
        seconds = time.perf_counter() - started
        record = record_of(self._models.names, scope, self._control, applied, answer, status, seconds)
        if optimising and applied.converged:
            self._cautions.note_side_effects(step, scope, applied, record.unbalance_pct)
        return record

    def _with_bound(self, applied: OperatingPoint, answer: OpfAnswer) -> OpfAnswer:
        """A step outside the limits is not worth a solve, as its gap would say nothing."""
        opf, bounded = self._models.opf, not answer.failed
        if opf is None or not applied.plausible:
            return answer
        held = self._policy.held_limits
        due = held and not answer.asked and (self._control.resolve == "always" or opf.stale(applied))
        if due or (held and not opf.covers(applied)):
            # Where the applied flow lies outside what the model assumed, its bound needs a wider one.
            fresh = self._solve_opf(applied)
            answer, bounded = answer if answer.setpoints else fresh, not fresh.failed
        if answer.asked and bounded:
            opf.note_fresh_gap(applied)
        bound_kw = opf.bound_kw(applied) if bounded and (answer.asked or held) else math.nan
        return replace(answer, bound_kw=bound_kw, separation_deg=opf.separation_deg(applied))

    def _status(self, present: OperatingPoint, applied: OperatingPoint, answer: OpfAnswer) -> Status:
        merit, scope = self._models.merit, self.circuit.scope
        if not applied.converged:
            return Status.NOT_CONVERGED if applied.balanced else Status.POWER_MISMATCH
        if not applied.settled:
            return Status.CONTROLS_HUNTING
        if not self._policy.held_limits:
            if merit is not None and self._policy.wear_limited(merit, present, applied):
                return Status.WEAR_LIMITED
            return Status.VIOLATION
        if applied.extremes and not scope.limits.holds_margin(applied):
            return Status.NO_MARGIN
        if merit is not None and self._models.opf is None:
            return Status.NO_MODEL
        return Status.SOLVER_FAILED if answer.failed else Status.OK

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn(message)

    def _owners(self) -> dict[str, Owner | None]:
        return (
            self._models.owners()
            | self._policy.owners()
            | {
                "wear": self._wear,
                "hopeless": self._cautions,  # as stored checkpoints have it
            }
        )

    def checkpoint(self) -> dict[str, Array]:
        """All that the next step depends on."""
        return gather(self._owners())

    def restore(self, saved: dict[str, Array]) -> None:
        parts = split(saved)
        self._models.prepare_restore(parts)
        for name, owner in self._owners().items():
            if owner and parts[name]:
                owner.restore(parts[name])
