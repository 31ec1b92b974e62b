"""The feeder with no new PV: what it breaks already, how its taps move, and which steps are critical."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...grid.arrays import Floats, Ints
from ...grid.limit_kinds import LOADING_WEIGHT, Kind
from ...grid.limits import breaks
from ...grid.objective import operations
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ...record import StepRecord
from ..study import Study
from .breach import Breach
from .judge import REPLAY_ERROR_PU, Existing, Judge, Row
from .options import Options

_CRITICAL_SHARE = 0.5  # of the shape's peak: below it, a voltage near the limit says little about the size
NEAR_PU = 0.00625  # one tap of a usual regulator


class NearLimit(NamedTuple):
    """A node that a RegControl lets come within a tap of its limit, or past it."""

    v_pu: float  # at its worst
    control: str


@dataclass(frozen=True, eq=False)
class Baseline:
    breach: Breach | None  # the first; of an overload only where the scenario itself limits loading
    usable: bool = False  # plants can be judged against it
    violating_steps: int = 0
    existing: Existing = field(default_factory=Existing)
    critical: dict[int, OperatingPoint] = field(default_factory=dict)  # by step
    taps: tuple[Ints, ...] = ()  # by step
    operations: Counter[str] = field(default_factory=Counter)  # by regulator
    node_steps: int = 0  # the study's size
    near_limit: dict[Row, NearLimit] = field(default_factory=dict)
    import_kw: tuple[float, ...] = ()  # by step


def operations_by_regulator(taps: list[dict[str, int]]) -> Counter[str]:
    """Count as a run's `tap_operations` table does, from each step's positions by name."""
    table = pd.DataFrame(taps)
    counts = operations(table.to_numpy(float)).sum(axis=0).tolist()
    return Counter(dict(zip(table.columns, counts, strict=True)))


def positions(record: StepRecord) -> dict[str, int]:
    return dict(zip(record.names.regulators, record.tap.tolist(), strict=True))


def survey(study: Study, shape: Floats, options: Options, added_loading_pct: float | None) -> Baseline:
    """Run a study whose plant is idle. `added_loading_pct` is a loading limit that the scenario lacks."""
    judge = Judge(study, Existing(), added_loading_pct)
    log, named_taps, taps, import_kw = _ExistingLog(judge, options), [], [], []
    worst_steps: dict[int, tuple[float, int, OperatingPoint]] = {}  # by score: its least, step and flow
    first, violating, least_power = None, 0, _CRITICAL_SHARE * shape.max()
    sign = options.hosted.injected_kva.real
    base_kva, nodes = study.controller.circuit.feeder.base_kva, len(judge.limits.watched)
    for step, record in judge.steps(range(len(shape))):
        if record is None or not judge.has_voltages():
            return Baseline(judge.breach(step, record is not None))
        point, excess_pu = judge.point, judge.excess_pu()
        log.add(step, excess_pu)
        rows = judge.limits.rows
        if not point.converged or log.opened:
            breach = judge.breach(step)
        else:
            excused = rows.of_kind(Kind.LOADING) & bool(added_loading_pct)
            breach = judge.worst(step, np.where(excused, -np.inf, excess_pu))
        if breach and not options.allow_existing:
            return Baseline(breach)
        first, violating = first or breach, violating + bool(breach)
        named_taps.append(positions(record))
        taps.append(point.taps)
        import_kw.append(point.import_kw)
        if (power := shape[step]) >= least_power:
            # The most power, the most flow in its direction, and the least room to either limit for each kW.
            sides = (excess_pu[rows.of_kind(side)] for side in (Kind.OVERVOLTAGE, Kind.UNDERVOLTAGE))
            rooms = (-min(float(side.max(initial=-np.inf)), 0) / power for side in sides)
            for k, score in enumerate((-power, sign * point.import_kw - base_kva * power, *rooms)):
                if k not in worst_steps or score < worst_steps[k][0]:
                    worst_steps[k] = (score, step, point)
    critical = {step: point for _, step, point in worst_steps.values()}
    existing = log.existing(steered=added_loading_pct is None)
    counts = operations_by_regulator(named_taps)
    controls = _regulating(study.controller.circuit.scope)
    near = {row: NearLimit(pu, controls[row[1]]) for row, pu in log.near_limit.items() if row[1] in controls}
    size = len(shape) * nodes
    return Baseline(
        first, True, violating, existing, critical, tuple(taps), counts, size, near, tuple(import_kw)
    )


def _regulating(scope: ControlScope) -> dict[str, str]:
    """By node: the RegControl that holds its phase of its part of the feeder, where one acts by itself."""
    feeder, probes = scope.topology.feeder, scope.topology.probes
    by_zone: dict[int, str] = {}
    for unit, own in zip(feeder.regulators, scope.own_control, strict=True):
        sensed = feeder.element_named[unit.transformer].nodes[unit.sensed_winding, : unit.phases]
        zones = probes.zone[np.isin(probes.plus, sensed)] if own and not unit.frozen else ()
        by_zone |= dict.fromkeys(zones, f"regcontrol.{unit.name}")
    return {
        name: by_zone[zone] for name, zone in zip(probes.names, probes.zone, strict=True) if zone in by_zone
    }


class _ExistingLog:
    """Keeps each step's violations, and the loadings that are within the tolerance of one."""

    def __init__(self, judge: Judge, options: Options) -> None:
        self._judge, self._options = judge, options
        self._numbers: dict[Row, int] = {}
        self._allowed: dict[int, tuple[Ints, Floats]] = {}
        self._broken: set[Row] = set()
        self._unconverged: set[int] = set()
        self._withheld_pct: dict[int, dict[str, float]] = {}
        self.opened: dict[str, int] = {}
        self.near_limit: dict[Row, float] = {}

    def add(self, step: int, excess_pu: Floats) -> None:
        judge, options = self._judge, self._options
        self.opened = dict.fromkeys(judge.opened(), step) | self.opened
        if not judge.point.converged:
            self._unconverged.add(step)
        if withheld_pct := judge.withheld_pct():
            self._withheld_pct[step] = withheld_pct
        rows = judge.limits.rows
        near = np.flatnonzero((excess_pu > -NEAR_PU) & rows.of_kind(Kind.OVERVOLTAGE, Kind.UNDERVOLTAGE))
        for k, v_pu in zip(near.tolist(), rows.values(judge.point)[near].tolist(), strict=True):
            worse = max if (row := judge.rows[k])[0] is Kind.OVERVOLTAGE else min
            self.near_limit[row] = worse(v_pu, self.near_limit.get(row, v_pu))
        broken = breaks(excess_pu + REPLAY_ERROR_PU)
        is_loading = judge.limits.rows.of_kind(Kind.LOADING)
        overload_pu = (
            LOADING_WEIGHT * options.existing_tolerance_pct / (judge.limits.max_loading_pct or np.inf)
        )
        allowed_pu = excess_pu + np.where(is_loading, overload_pu, options.existing_tolerance_pu)
        if len(kept := np.flatnonzero(broken | (is_loading & (allowed_pu > 0)))):
            numbers = [self._numbers.setdefault(judge.rows[k], len(self._numbers)) for k in kept]
            self._allowed[step] = (np.array(numbers, dtype=np.int64), allowed_pu[kept])
            self._broken.update(judge.rows[k] for k in np.flatnonzero(broken))

    def existing(self, steered: bool) -> Existing:
        """An element that never passes its limit gets no tolerance."""
        broken = np.array([row in self._broken for row in self._numbers], dtype=bool)
        allowed = {step: (rows[broken[rows]], pu[broken[rows]]) for step, (rows, pu) in self._allowed.items()}
        overloaded = frozenset(name for limit, name in self._broken if limit is Kind.LOADING and not steered)
        return Existing(
            tuple(self._numbers),
            allowed,
            overloaded,
            frozenset(self._unconverged),
            self.opened,
            self._withheld_pct,
            self._options.existing_tolerance_pct,
        )
