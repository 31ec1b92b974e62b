"""One step, from top to bottom: observe, ask the OPF, round, repair, and read back."""

import math
import time
from dataclasses import replace
from datetime import timedelta

import numpy as np

from ..errors import some, warn
from ..grid.arrays import Array, Floats, Ints
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.engine import Engine
from ..opendss.plant import Plant
from ..record import Status, StepRecord
from ..settings import Rules
from .advisor import Advisor
from .circuit import Circuit
from .logbook import Advice, record_of
from .planner import Planner
from .policy import as_planned, repaired, unchecked
from .repair import Repair
from .stage import Goal
from .timeline import Timeline
from .wear import Wear


class Controller:
    def __init__(
        self,
        dss: Engine,
        rules: Rules,
        interval: timedelta,
        timeline: Timeline | None = None,
        with_opf: bool = True,
    ) -> None:
        """Without the OPF, taps come from repair alone."""
        self._control = rules.control
        self.warnings: list[str] = []
        self._wear = Wear(rules.control, interval / timedelta(hours=1))
        steps_ahead = math.ceil(rules.control.lookahead / interval)
        self._planner = Planner(timeline, steps_ahead, self._wear) if timeline and steps_ahead else None
        self._timeline = timeline
        self._held_limits = True
        self._circuit = Circuit(dss, rules, self._wear, self.warn, with_opf)

    @property
    def plant(self) -> Plant:
        return self._circuit.plant

    def refresh(self) -> None:
        """Notice what the user has changed in the circuit."""
        self._circuit.refresh()

    def step(self, step: int, day: int, recorded_taps: Floats | None = None) -> StepRecord:
        """`recorded_taps` are positions to replay, NaN for a regulator that has none."""
        started = time.perf_counter()
        self._wear.begin_day(day)
        before = self.plant.present_taps()
        standing = self._observe(step, before, recorded_taps)
        if switched := self.plant.switched_since_read():
            self.warn(f"At step {step}, protection or a switch control has operated on {some(switched)}.")
        if self._circuit.outgrown_by(standing) or switched:
            self._circuit.refresh(rebuild=True)
            if self._planner:
                self._planner.forget()
            standing = self._observe(step, before, recorded_taps)

        advice = Advice()
        point = standing
        if self._circuit.goal is not None:
            point, advice = self._optimise(step, self._circuit.goal, standing)
        status = self._status(point, standing, advice)
        self._wear.count(self.plant.freedom, before, point.taps)
        self._held_limits = self.plant.freedom.holds(point)
        seconds = time.perf_counter() - started
        return record_of(
            self._circuit.names, self.plant.freedom, self._control, point, advice, status, seconds
        )

    def _observe(self, step: int, taps: Ints, recorded_taps: Floats | None) -> OperatingPoint:
        self.plant.begin_step()
        if self._timeline:
            self._timeline.apply(step, forecast=False)
        wanted = taps if recorded_taps is None else np.where(np.isnan(recorded_taps), taps, recorded_taps)
        return self.plant.observe(self.plant.freedom.nearest_allowed(wanted))

    def _optimise(self, step: int, goal: Goal, standing: OperatingPoint) -> tuple[OperatingPoint, Advice]:
        plant, advisor = self.plant, self._circuit.advisor
        allowed = Repair(plant, goal, self._wear.allowed(goal.freedom, standing.taps))
        start = standing if standing.plausible else allowed.rescue(standing)
        if not start.plausible:
            return start, Advice()

        advice = Advice()
        if advisor and (self._control.resolve == "always" or not self._wear.started):
            advice = Advice.of(advisor.solve(start), goal.freedom)
        point = self._decide(step, allowed, start, advice.setpoints)
        if advisor and not advice.asked and self._needs_solve(advisor, point):
            advice = Advice.of(advisor.solve(point), goal.freedom)
            if advice.setpoints and not goal.freedom.holds(point):
                point = min(
                    point, repaired(allowed, self._wear, point, advice.setpoints), key=allowed.merit_kw
                )
        point = allowed.leave_at(point) if self._control.repair else plant.return_to(point)
        return point, self._with_bound(advisor, point, advice) if advisor and point.plausible else advice

    def _with_bound(self, advisor: Advisor, point: OperatingPoint, advice: Advice) -> Advice:
        bounded = not advice.failed
        if not advisor.covers(point):
            # The accepted flow lies outside what the model assumed, so its bound needs a wider one.
            wider = Advice.of(advisor.solve(point), self.plant.freedom)
            advice, bounded = advice if advice.setpoints else wider, not wider.failed
        if advice.asked and bounded:
            advisor.note_fresh_gap(point)
        bound_kw = advisor.bound_kw(point) if bounded else math.nan
        return replace(advice, bound_kw=bound_kw, separation_deg=advisor.separation_deg(point))

    def _needs_solve(self, advisor: Advisor, point: OperatingPoint) -> bool:
        """Under "when_needed". A run of violating steps pays for one solve, as their gaps say nothing."""
        if self.plant.freedom.holds(point):
            return advisor.stale(point)
        return point.plausible and self._held_limits

    def _decide(
        self, step: int, allowed: Repair, start: OperatingPoint, proposed: Setpoints | None
    ) -> OperatingPoint:
        if not self._control.repair:
            return unchecked(allowed, start, proposed)
        if self._planner and allowed.goal.freedom.gangs:
            planned = self._planner.plan(step, self.plant, allowed.goal, start)
            if planned and (point := as_planned(allowed, start, planned, self._planner.sacrifices(step))):
                return point
        return repaired(allowed, self._wear, start, proposed)

    def _status(self, point: OperatingPoint, standing: OperatingPoint, advice: Advice) -> Status:
        goal, freedom = self._circuit.goal, self.plant.freedom
        if not point.converged:
            return Status.NOT_CONVERGED
        if not point.settled:
            return Status.CONTROLS_HUNTING
        if not freedom.holds(point):
            if goal is not None and self._wear.capped:
                uncapped = Repair(self.plant, goal, self._wear.uncapped(freedom, standing.taps))
                if uncapped.could_hold_more(point):
                    return Status.WEAR_LIMITED
            return Status.VIOLATION
        if goal is not None and self._circuit.advisor is None:
            return Status.NO_MODEL
        return Status.SOLVER_FAILED if advice.failed else Status.OK

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn(message)

    def checkpoint(self) -> dict[str, Array]:
        """All that the next step depends on."""
        saved = (
            self._circuit.checkpoint()
            | self._wear.checkpoint()
            | {"held_limits": np.array(self._held_limits)}
        )
        return saved | self._planner.checkpoint() if self._planner else saved

    def restore(self, saved: dict[str, Array]) -> None:
        self._circuit.restore(saved)
        self._wear.restore(saved)
        self._held_limits = bool(saved["held_limits"])
        if self._planner:
            self._planner.restore(saved)
