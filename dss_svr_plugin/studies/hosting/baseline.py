"""The feeder with no new PV: what it breaks already, how its taps move, and which steps are critical."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...errors import InputError, warn
from ...grid.arrays import Floats, Ints
from ...grid.limit_kinds import LOADING_WEIGHT, Kind
from ...grid.limits import breaks
from ...grid.objective import operations
from ...grid.state import OperatingPoint
from ...profiles import Profiles
from ...record import StepRecord
from ..study import Study
from .breach import Breach
from .judge import REPLAY_ERROR_PU, Existing, Judge, Row
from .options import Options
from .site import PLANT

_CRITICAL_SUN = 0.5  # of its peak: in weaker sun, a voltage near the limit says little about a plant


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


def operations_by_regulator(taps: list[dict[str, int]]) -> Counter[str]:
    """Count as a run's `tap_operations` table does, from each step's positions by name."""
    table = pd.DataFrame(taps)
    counts = operations(table.to_numpy(float)).sum(axis=0).tolist()
    return Counter(dict(zip(table.columns, counts, strict=True)))


def positions(record: StepRecord) -> dict[str, int]:
    return dict(zip(record.names.regulators, record.tap.tolist(), strict=True))


def plant_output(profiles: Profiles) -> Floats:
    """What the plant can give in each step, per kW of its size."""
    steps = len(profiles.clock.times)
    drives = [drive for drive in profiles.drives if PLANT in drive.elements and drive.quantity != "kvar"]
    if not drives:
        if steps > 1:
            warn(
                "No profile drives PVSystem.hosted, so it gives its full power in every step, by night too. "
                'For a solar plant, add a profile with applies_to = "PVSystem.*".'
            )
        return np.ones(steps)
    if drives[-1].quantity == "kw":
        raise InputError(
            "the profile that matches PVSystem.hosted is in kW, so it would not grow with the plant; add a "
            'later one with applies_to = "PVSystem.hosted", unit = "multiplier" and normalize = true'
        )
    if drives[-1].values.max() <= 0:
        raise InputError("the profile of PVSystem.hosted is zero in every step; choose a span with daylight")
    return np.clip(drives[-1].values, 0, 1)


def survey(study: Study, sun: Floats, options: Options, added_loading_pct: float | None) -> Baseline:
    """Run a study whose plant is idle. `added_loading_pct` is a loading limit that the scenario lacks."""
    judge = Judge(study, Existing(), added_loading_pct)
    log, named_taps, taps = _ExistingLog(judge, options), [], []
    worst_steps: dict[int, tuple[float, int, OperatingPoint]] = {}  # by score: its least, step and flow
    first, violating, least_sun = None, 0, _CRITICAL_SUN * sun.max()
    base_kva, nodes = study.controller.circuit.feeder.base_kva, len(judge.limits.watched)
    for step, record in judge.steps(range(len(sun))):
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
        if sun[step] >= least_sun:
            # The most sun, the most export, and the least room to either limit per unit of sun.
            sides = (excess_pu[rows.of_kind(side)] for side in (Kind.OVERVOLTAGE, Kind.UNDERVOLTAGE))
            rooms = (-min(float(side.max(initial=-np.inf)), 0) / sun[step] for side in sides)
            for k, score in enumerate((-sun[step], point.import_kw - base_kva * sun[step], *rooms)):
                if k not in worst_steps or score < worst_steps[k][0]:
                    worst_steps[k] = (score, step, point)
    critical = {step: point for _, step, point in worst_steps.values()}
    existing = log.existing(steered=added_loading_pct is None)
    counts = operations_by_regulator(named_taps)
    return Baseline(first, True, violating, existing, critical, tuple(taps), counts, len(sun) * nodes)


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

    def add(self, step: int, excess_pu: Floats) -> None:
        judge, options = self._judge, self._options
        self.opened = dict.fromkeys(judge.opened(), step) | self.opened
        if not judge.point.converged:
            self._unconverged.add(step)
        if withheld_pct := judge.withheld_pct():
            self._withheld_pct[step] = withheld_pct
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
