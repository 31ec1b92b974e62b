"""The optional criteria: what a plant's trip changes, reverse flow, and added tap operations."""

import math
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from ...control.repair.feasibility import Effort
from ...grid.arrays import Floats
from ...grid.scope import ControlScope
from ...opendss.measure.trip import FrozenFlow, Trip
from ...scenario import Scenario
from ..study import Study
from .baseline import operations_by_regulator, positions
from .breach import Breach, Limit
from .judge import Judge
from .options import Options
from .site import Site
from .trial import Shared

# Of the plant's output. A regulator off the plant's way to the source sees less, through its loads' voltage.
_ON_THE_WAY_SHARE = 0.1
_LEAST_ROOM = 1e-9


class Reading(NamedTuple):
    """A criterion at its worst."""

    used: float  # the share of the room that the plant takes: about in proportion to it, and over 1 too much
    breach: Breach  # what to report if it is


class StepCriteria:
    """Those that apply to a single step, which all come from a trip of the hosted element."""

    def __init__(self, study: Study, options: Options) -> None:
        self._study, self._element = study, options.hosted.element
        self._criteria = dict(options.criteria)
        self._criteria.pop(Limit.TAP_OPERATIONS, None)
        self._scope: ControlScope | None = None

    def readings(self, step: int, has_power: bool) -> list[Reading] | None:
        """Call it after every step. None where the flow is lost."""
        if not self._criteria:
            return []
        if (scope := (circuit := self._study.controller.circuit).scope) is not self._scope:
            self._scope, self._trip = scope, Trip(circuit.dss, scope.topology, self._element)
        self._trip.follow_flow()
        if not has_power:
            return []
        flows = self._trip.before_and_after()
        return None if flows is None else list(_on_trip(step, scope, *flows, self._criteria))

    def breach(self, step: int, has_power: bool) -> Breach | None:
        return worst_breach(self.readings(step, has_power))


def worst_breach(readings: Iterable[Reading] | None) -> Breach | None:
    """Of the criterion that is exceeded the most, if any is."""
    if readings is None:
        return Breach(Limit.NON_CONVERGENCE)
    worst = max(readings, key=lambda reading: reading.used, default=None)
    return worst.breach if worst and worst.used > 1 else None


def measure(shared: Shared, scenario: Scenario, site: Site, kw: float) -> dict[Limit, Reading] | None:
    """Each criterion over the whole span, limits broken or not. None where the flow is lost.

    A criterion that nothing is subject to, as on a feeder without regulators, has no reading.
    """
    criteria, taps = shared.options.criteria, []
    worst: dict[Limit, Reading] = {}
    with shared.open(scenario, site, kw, effort=Effort.FULL) as study:
        judge, by_step = Judge(study, shared.baseline.existing), StepCriteria(study, shared.options)
        for step, record in judge.steps(range(len(shared.shape))):
            if record is None or not judge.point.plausible:
                return None
            taps.append(positions(record))
            if (readings := by_step.readings(step, has_power=bool(shared.shape[step]))) is None:
                return None
            for reading in readings:
                limit = reading.breach.limit
                worst[limit] = max(worst.get(limit, reading), reading, key=lambda each: each.used)
    if Limit.TAP_OPERATIONS in criteria and (counts := operations_by_regulator(taps)):
        days = max(len(shared.shape) * shared.profiles.clock.step / timedelta(days=1), 1)
        names = list(counts)
        added = np.array([counts[name] - shared.baseline.operations[name] for name in names]) / days
        most = criteria[Limit.TAP_OPERATIONS]
        # Half an operation on both sides keeps the share finite where none is allowed.
        used = (added + 0.5) / (most + 0.5)
        worst[Limit.TAP_OPERATIONS] = _worst(Limit.TAP_OPERATIONS, None, _controls(names), added, used)
    return worst


def _on_trip(
    step: int, scope: ControlScope, before: FrozenFlow, after: FrozenFlow, criteria: dict[Limit, float]
) -> Iterator[Reading]:
    topology = scope.topology
    regulators = _controls([unit.name for unit in topology.feeder.regulators])
    for limit, most in criteria.items():
        if limit is Limit.VOLTAGE_CHANGE:
            change_pct = 100 * np.abs(before.v_pu - after.v_pu) * scope.limits.watched
            yield _worst(limit, step, topology.probes.names, change_pct, change_pct / most)
        elif limit is Limit.REGULATOR_CHANGE and regulators:
            change_pct = 100 * np.abs(before.sensed_bands - after.sensed_bands)
            change_pct[list(topology.idle)] = 0
            yield _worst(limit, step, regulators, change_pct, change_pct / most)
        elif limit is Limit.REVERSE_HEAD and before.unit_kw > 0:
            flows_kw = np.array([before.import_kw]), np.array([after.import_kw])
            yield _worst(limit, step, (topology.feeder.sources[0].name,), *_reverse(*flows_kw, most))
        elif limit is Limit.REVERSE_REGULATOR and regulators and before.unit_kw > 0:
            # Forward is the way against which the plant pushes, however the regulator is wired.
            pushed_kw = after.through_kw - before.through_kw
            forward, on_the_way = np.sign(pushed_kw), np.abs(pushed_kw) > _ON_THE_WAY_SHARE * before.unit_kw
            reverse_kw, used = _reverse(forward * before.through_kw, forward * after.through_kw, most)
            yield _worst(limit, step, regulators, reverse_kw, used * on_the_way)


def _reverse(with_kw: Floats, without_kw: Floats, most_kw: float) -> tuple[Floats, Floats]:
    """The reverse flow and the share of the room used, from the forward flow with and without the plant."""
    return -with_kw, (without_kw - with_kw) / np.maximum(without_kw + most_kw, _LEAST_ROOM)


def _worst(limit: Limit, step: int | None, names: tuple[str, ...], values: Floats, used: Floats) -> Reading:
    k = int(used.argmax())
    excess = math.inf if limit is Limit.TAP_OPERATIONS else float(used[k]) - 1  # a count has no slope
    return Reading(float(used[k]), Breach(limit, step, names[k], value=float(values[k]), excess=excess))


def _controls(names: list[str]) -> tuple[str, ...]:
    return tuple(f"regcontrol.{name}" for name in names)
