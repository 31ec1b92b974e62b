"""Whether a step holds the limits, given what the feeder did at that step with no new PV."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import InputError
from ...grid.arrays import Floats, Ints
from ...grid.limit_kinds import Kind
from ...grid.limits import LIMIT_SLACK_PU, FeederLimits, breaks
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ...opendss.measure.protection import Protection
from ...record import StepRecord
from ..study import Study
from .breach import Breach, Limit
from .hosted import PLANT

REPLAY_ERROR_PU = 2e-6  # added to each excess, so that what holds here holds in a replay too
_FIGURES = {Kind.OVERVOLTAGE: "v_pu", Kind.UNDERVOLTAGE: "v_pu", Kind.LOADING: "loading_pct"}  # of a Breach

Row = tuple[Kind, str]  # one limit of one node or element


@dataclass(frozen=True, eq=False)
class Existing:
    """What the feeder breaks by itself, and is excused."""

    rows: tuple[Row, ...] = ()
    allowed: Mapping[int, tuple[Ints, Floats]] = field(default_factory=dict)  # by step: rows, excess in pu
    overloaded: frozenset[str] = frozenset()  # judged although the scheduler ignores their loading
    unconverged: frozenset[int] = frozenset()  # steps
    opened: dict[str, int] = field(default_factory=dict)  # protective devices, and their first step open
    withheld_pct: Mapping[int, dict[str, float]] = field(default_factory=dict)  # by step; see `Judge`
    more_withheld_pct: float = math.inf  # that a plant may add to it


class Judge:
    """Steps one study, and looks at each result."""

    def __init__(self, study: Study, existing: Existing, max_loading_pct: float | None = None) -> None:
        """`max_loading_pct` is judged where the scenario has no such limit."""
        self._study, self._existing, self._max_loading_pct = study, existing, max_loading_pct
        self._protection = Protection(study.controller.circuit.dss)
        self._open_at_start = self._protection.open_devices()
        self._adopt(study.controller.circuit.scope)

    def _adopt(self, scope: ControlScope) -> None:
        """Switching changes which nodes are live."""
        limits, self._scope = scope.limits, scope
        self.limits: FeederLimits = replace(
            limits,
            max_loading_pct=limits.max_loading_pct or self._max_loading_pct,
            loading_watched=limits.loading_watched
            | np.array([name in self._existing.overloaded for name in limits.rated], dtype=bool),
        )
        self.rows: list[Row] = [(k.kind, place) for k in self.limits.rows.each for place in k.places.tolist()]
        place = {row: k for k, row in enumerate(self.rows)} if self._existing.rows else {}
        self._places = np.array([place.get(row, -1) for row in self._existing.rows], dtype=np.int64)

    @property
    def point(self) -> OperatingPoint:
        return self._study.point

    def steps(self, numbers: Iterable[int]) -> Iterator[tuple[int, StepRecord | None]]:
        """The study's steps. The last has no record where protection has left nothing to solve."""
        try:
            for step, record in self._study.steps(numbers):
                if (scope := self._study.controller.circuit.scope) is not self._scope:
                    self._adopt(scope)
                yield step, record
        except InputError:
            if not self.opened():
                raise
            yield self._study.engines.step.number, None

    def opened(self) -> list[str]:
        """The fuses that have blown since the start, and the reclosers and relays that have opened."""
        return [device for device in self._protection.open_devices() if device not in self._open_at_start]

    def excess_pu(self) -> Floats:
        """By row: the worst of the step and of its margin's extremes."""
        return self.limits.rows.worst_excess_pu(self.point).copy()

    def withheld_pct(self) -> dict[str, float]:
        """By PV unit that its own inverter control is cutting: the cut, in percent of its rating."""
        scope = self._scope
        if not len(scope.self_curtailing):
            return {}
        feeder, cuts_kw = scope.topology.feeder, scope.withheld_kw(self.point)
        units = (feeder.devices[k] for k in feeder.dg[scope.self_curtailing[cuts_kw > 0]])
        pairs = zip(units, cuts_kw[cuts_kw > 0].tolist(), strict=True)
        return {unit.name: 100 * kw / unit.rating_kva for unit, kw in pairs if unit.name != PLANT}

    def has_voltages(self) -> bool:
        return all(case.plausible for case in (self.point, *self.point.extremes))

    def breach(self, step: int, solved: bool = True) -> Breach | None:
        """Call it after a step, with whether that gave a record."""
        existing = self._existing
        for device in self.opened():
            if not solved or step < existing.opened.get(device, step + 1):
                return Breach(Limit.PROTECTION, step, device)
        if not (self.has_voltages() and (self.point.converged or step in existing.unconverged)):
            return Breach(Limit.NON_CONVERGENCE, step)
        excess = self.excess_pu()
        if step in existing.allowed:
            rows, allowed_pu = existing.allowed[step]
            live = self._places[rows] >= 0
            excess[self._places[rows][live]] -= allowed_pu[live]
        return self.worst(step, excess) or self._neighbour_curtailed(step)

    def _neighbour_curtailed(self, step: int) -> Breach | None:
        """The plant raises the voltage, which may push an existing unit down its volt-watt curve."""
        before = self._existing.withheld_pct.get(step, {})
        added = ((pct - before.get(name, 0), name) for name, pct in self.withheld_pct().items())
        added_pct, unit = max(added, default=(0.0, ""))
        if (excess_pct := added_pct - self._existing.more_withheld_pct) <= 0:
            return None
        return Breach(Limit.CURTAILMENT, step, unit, excess=excess_pct / 100)

    def worst(self, step: int, excess_pu: Floats) -> Breach | None:
        """Name the limit that is broken the furthest, if any is."""
        if not breaks(excess_pu := excess_pu + REPLAY_ERROR_PU).any():
            return None
        rows, row = self.limits.rows, int(excess_pu.argmax())
        # The scheduler spreads an overload onto the voltages, so a near tie is the overload's doing.
        overloads_pu = np.where(rows.of_kind(Kind.LOADING), excess_pu, 0)
        if overloads_pu.max() > max(LIMIT_SLACK_PU, excess_pu[row] / 2):
            row = int(overloads_pu.argmax())
        worst = max((self.point, *self.point.extremes), key=lambda case: rows.excess_pu(case)[row])
        (kind, place), value = self.rows[row], float(rows.values(worst)[row])
        figure = {_FIGURES.get(kind, "value"): -value if kind is Kind.EXPORT else value}
        return Breach(Limit(kind.value), step, place, excess=excess_pu[row] - LIMIT_SLACK_PU, **figure)
