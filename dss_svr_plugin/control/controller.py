"""One step, from top to bottom: observe, ask the OPF, round, repair, and read back."""

import math
import time
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from ..errors import Unrepresentable, warn
from ..grid.arrays import Array, Floats, Ints
from ..grid.freedom import resolve
from ..grid.notices import notices, require_voltage_bases
from ..grid.reduction import build_network
from ..grid.sensitivity import Sensitivity
from ..grid.state import OperatingPoint, Setpoints
from ..grid.topology import analyse
from ..opendss.engine import Engine
from ..opendss.extract import read_feeder
from ..opendss.plant import Plant, positions, winding_taps
from ..record import Names, Status, StepRecord
from ..settings import Rules
from .advisor import Advisor
from .logbook import Advice, names_of, record_of
from .planner import Planner
from .policy import as_planned, repaired, unchecked
from .repair import Repair
from .stage import Goal
from .timeline import Timeline
from .wear import Wear

_DRIFT_PU = {"always": 0.003, "when_needed": 0.015}  # how far voltages move before sensitivities are renewed


@dataclass(frozen=True, eq=False)
class _Circuit:
    """All that is rebuilt when the circuit changes."""

    plant: Plant
    names: Names
    goal: Goal | None  # None under the methods that do not optimise
    advisor: Advisor | None  # None there too, and where the OPF cannot represent the feeder


class Controller:
    def __init__(
        self,
        dss: Engine,
        rules: Rules,
        interval: timedelta,
        timeline: Timeline | None = None,
        with_opf: bool = True,
    ) -> None:
        self._with_opf = with_opf  # without it, taps come from repair alone
        self._dss, self._rules, self._control = dss, rules, rules.control
        self.warnings: list[str] = []
        self._wear = Wear(rules.control, interval / timedelta(hours=1))
        steps_ahead = math.ceil(rules.control.lookahead / interval)
        self._planner = Planner(timeline, steps_ahead, self._wear) if timeline and steps_ahead > 1 else None
        self._timeline = timeline
        self._held_limits = True
        self._circuit = self._read_circuit(None)

    @property
    def plant(self) -> Plant:
        return self._circuit.plant

    def refresh(self) -> None:
        """Read the circuit again, and rebuild whatever a change to it has outdated."""
        self.plant.handover.give_back()
        self._circuit = self._read_circuit(self._circuit)

    def step(self, step: int, day: int, recorded_taps: Floats | None = None) -> StepRecord:
        """`recorded_taps` are positions to replay, NaN for a regulator that has none."""
        started = time.perf_counter()
        self._wear.begin_day(day)
        before = self.plant.present_taps()
        standing = self._observe(step, before, recorded_taps)
        if self.plant.switched_since_read():
            self.refresh()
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
        point = plant.return_to(point)
        if advisor is None or not point.plausible:
            return point, advice

        bounded = not advice.failed
        if not advisor.covers(point):
            # The accepted flow lies outside what the model assumed, so its bound needs a wider one.
            wider = Advice.of(advisor.solve(point), goal.freedom)
            advice, bounded = advice if advice.setpoints else wider, not wider.failed
        if advice.asked and bounded:
            advisor.note_fresh_gap(point)
        bound_kw = advisor.bound_kw(point) if bounded else math.nan
        return point, replace(advice, bound_kw=bound_kw, separation_deg=advisor.separation_deg(point))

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
            if planned and (point := as_planned(allowed, start, planned)):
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

    def _read_circuit(self, known: _Circuit | None) -> _Circuit:
        feeder = read_feeder(self._dss)
        taps_pu = winding_taps(self._dss, feeder)
        taps = positions(feeder, taps_pu)
        old = known.plant.freedom if known and feeder.same_circuit(known.plant.feeder) else None
        topology = old.topology if old else analyse(feeder)
        require_voltage_bases(topology)
        freedom = resolve(topology, taps, self._rules)
        if known and old and np.array_equal(freedom.lowest, old.lowest):
            circuit = replace(known, plant=Plant(self._dss, old))
        else:
            for notice in notices(freedom, self._control.optimises):
                self.warn(notice)
            goal = advisor = None
            if self._control.optimises:
                sensitivity = Sensitivity(freedom, self._control.objective, _DRIFT_PU[self._control.resolve])
                goal = Goal(freedom, sensitivity, self._control.objective, self._wear.dearest_kw(freedom))
                try:
                    if self._with_opf:
                        advisor = Advisor(build_network(freedom), self._control, self.warn)
                except Unrepresentable as what:
                    self.warn(what.notice)
            if self._planner:
                self._planner.forget()
            circuit = _Circuit(Plant(self._dss, freedom), names_of(freedom), goal, advisor)
        for unit, tap, tap_pu in zip(feeder.regulators, taps, taps_pu, strict=True):
            if abs(unit.winding_tap(tap) - tap_pu) > 1e-6:
                self.warn(
                    f"Regulator {unit.name} is not on a tap position, and is moved to the nearest, {tap}."
                )
        circuit.plant.take_over()
        circuit.plant.place_taps(taps)
        return circuit

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn(message)

    def checkpoint(self) -> dict[str, Array]:
        """All that the next step depends on."""
        saved = (
            self.plant.checkpoint() | self._wear.checkpoint() | {"held_limits": np.array(self._held_limits)}
        )
        for part in self._remembering():
            saved |= part.checkpoint()
        return saved

    def restore(self, saved: dict[str, Array]) -> None:
        self.plant.restore(saved)
        if self.plant.switched_since_read():
            self.refresh()
        self._wear.restore(saved)
        self._held_limits = bool(saved["held_limits"])
        for part in self._remembering():
            part.restore(saved)

    def _remembering(self) -> list[Advisor | Planner | Sensitivity]:
        goal = self._circuit.goal
        return [
            part
            for part in (self._circuit.advisor, self._planner, goal.sensitivity if goal else None)
            if part
        ]
