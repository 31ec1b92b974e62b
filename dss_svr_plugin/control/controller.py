"""One step, from top to bottom: observe, ask the OPF, round, repair, and read back."""

import math
import time
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from ..errors import Unrepresentable, some, warn
from ..grid.arrays import Array, Floats, Ints
from ..grid.freedom import Freedom, resolve
from ..grid.notices import notices, require_voltage_bases
from ..grid.reduction import build_network
from ..grid.sensitivity import Sensitivity
from ..grid.state import OperatingPoint, Setpoints
from ..grid.topology import analyse
from ..opendss.engine import Engine
from ..opendss.extract import read_feeder
from ..opendss.plant import Plant
from ..opendss.switchgear import winding_taps
from ..record import Names, Status, StepRecord
from ..settings import Rules
from .advisor import Advisor
from .logbook import Advice, names_of, record_of
from .planner import Planner
from .policy import as_planned, repaired, unchecked
from .repair import Repair
from .sizes import Sizes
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
        self._planner = Planner(timeline, steps_ahead, self._wear) if timeline and steps_ahead else None
        self._timeline = timeline
        self._held_limits = True
        self._sizes = Sizes()
        self._circuit = self._read_circuit(None)

    @property
    def plant(self) -> Plant:
        return self._circuit.plant

    def refresh(self, rebuild: bool = False) -> None:
        """Read the circuit again, and rebuild whatever a change to it has outdated."""
        old, last = self.plant, self.plant.latest
        recompiled = old.handover.recompiled()
        old.handover.give_back()
        self._circuit = self._read_circuit(None if rebuild else self._circuit)
        if recompiled and last and self.plant.feeder.regulators == old.feeder.regulators:
            # Compiling puts the model's taps back, but the real ones have not moved.
            freedom = self.plant.freedom
            self.plant.place_taps(freedom.spread(last.taps[freedom.leaders], self.plant.present_taps()))

    def step(self, step: int, day: int, recorded_taps: Floats | None = None) -> StepRecord:
        """`recorded_taps` are positions to replay, NaN for a regulator that has none."""
        started = time.perf_counter()
        self._wear.begin_day(day)
        before = self.plant.present_taps()
        standing = self._observe(step, before, recorded_taps)
        resized = self._control.optimises and self._sizes.revise(
            self.plant.feeder, standing, not self._wear.started
        )
        if switched := self.plant.switched_since_read():
            self.warn(f"At step {step}, protection or a switch control has operated on {some(switched)}.")
        if resized or switched:
            self.refresh(rebuild=True)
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

    def _read_circuit(self, known: _Circuit | None) -> _Circuit:
        feeder = self._sizes.applied_to(read_feeder(self._dss))
        taps_pu = winding_taps(self._dss, feeder)
        taps = feeder.positions(taps_pu)
        for k in np.flatnonzero(np.abs(feeder.winding_taps(taps) - taps_pu) > 1e-6):
            name = feeder.regulators[k].name
            self.warn(f"Regulator {name} is not on a tap position, and is moved to the nearest, {taps[k]}.")
        old = known.plant.freedom if known and feeder.same_circuit(known.plant.feeder) else None
        topology = old.topology if old else analyse(feeder)
        require_voltage_bases(topology)
        freedom = resolve(topology, taps, self._rules, strict=not self._wear.started)
        if known and old and np.array_equal(freedom.lowest, old.lowest):
            circuit = replace(known, plant=Plant(self._dss, old))
        else:
            circuit = self._build(freedom)
        circuit.plant.place_taps(taps)
        return circuit

    def _build(self, freedom: Freedom) -> _Circuit:
        control, goal, advisor = self._control, None, None
        for notice in notices(freedom, control.optimises):
            self.warn(notice)
        if control.optimises:
            sensitivity = Sensitivity(freedom, control.objective, _DRIFT_PU[control.resolve])
            goal = Goal(freedom, sensitivity, control.objective, self._wear.dearest_kw(freedom))
        if control.optimises and self._with_opf:
            try:
                advisor = Advisor(build_network(freedom), control, self.warn)
            except Unrepresentable as what:
                self.warn(what.notice)
        if self._planner:
            self._planner.forget()
        return _Circuit(Plant(self._dss, freedom), names_of(freedom), goal, advisor)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warn(message)

    def checkpoint(self) -> dict[str, Array]:
        """All that the next step depends on."""
        saved = {"held_limits": np.array(self._held_limits)} | self._sizes.checkpoint()
        for part in self._remembering():
            saved |= part.checkpoint()
        return saved

    def restore(self, saved: dict[str, Array]) -> None:
        self.plant.restore_contacts(saved)
        if self._sizes.restore(saved) or self.plant.switched_since_read():
            self.refresh(rebuild=True)
        self._held_limits = bool(saved["held_limits"])
        for part in self._remembering():
            part.restore(saved)

    def _remembering(self) -> list[Plant | Wear | Advisor | Planner | Sensitivity]:
        circuit = self._circuit
        sensitivity = circuit.goal.sensitivity if circuit.goal else None
        return [
            part for part in (self.plant, self._wear, circuit.advisor, self._planner, sensitivity) if part
        ]
