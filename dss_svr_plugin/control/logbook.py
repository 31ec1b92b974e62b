"""Put a finished step into the form that is logged."""

import math

import numpy as np

from ..grid.scope import ControlScope, Dispatchable
from ..grid.state import OperatingPoint
from ..record import UNSOLVED, Names, Status, StepRecord
from ..settings import Control
from .opf_answer import OpfAnswer

_NEGLIGIBLE_SHARE = 1e-5  # of a unit's rating: a smaller shortfall is the power flow's own error
_NO_LOAD_KW = 1e-6
_MAY_VIOLATE = (Status.VIOLATION, Status.WEAR_LIMITED, Status.CONTROLS_HUNTING, *UNSOLVED)


def names_of(scope: ControlScope) -> Names:
    feeder = scope.topology.feeder
    return Names(
        nodes=scope.topology.probes.names,
        regulators=tuple(unit.name for unit in feeder.regulators),
        dg=tuple(feeder.devices[k].name for k in feeder.dg),
        capacitors=feeder.capacitors,
    )


def record_of(
    names: Names,
    scope: ControlScope,
    control: Control,
    point: OperatingPoint,
    answer: OpfAnswer,
    status: Status,
    seconds: float,
) -> StepRecord:
    topology, units = scope.topology, scope.dispatchable
    output_kva = -point.drawn_kva[topology.feeder.dg]
    objective_kw = scope.objective.kw(point)
    watched_pu = point.v_pu[scope.limits.watched]
    loading_pct, rated = point.loading_pct, scope.limits.loading_watched.nonzero()[0]
    busiest = int(rated[loading_pct[rated].argmax()]) if len(rated) else None
    outside = status in _MAY_VIOLATE
    violations = scope.limits.violations(point) if outside else 0
    has_gap = point.load_kw > _NO_LOAD_KW and (not outside or scope.limits.holds(point))
    nothing = np.full(len(names.regulators), math.nan)
    return StepRecord(
        names=names,
        import_kw=point.import_kw,
        import_kvar=point.import_kvar,
        load_kw=point.load_kw,
        losses_kw=point.losses_kw,
        curtailed_kw=_curtailed_kw(units, point) if len(units) else 0.0,
        objective_kw=objective_kw,
        bound_kw=answer.bound_kw,
        gap_pct=100 * (objective_kw - answer.bound_kw) / point.load_kw if has_gap else math.nan,
        v_min_pu=float(watched_pu[watched_pu.argmin()]) if len(watched_pu) else math.nan,
        v_max_pu=float(watched_pu[watched_pu.argmax()]) if len(watched_pu) else math.nan,
        violations=violations,
        status=status,
        sdp_solved=answer.asked and (control.method != "bopf" or control.bopf_start == "mbopf"),
        seconds=seconds,
        max_loading_pct=math.nan if busiest is None else float(loading_pct[busiest]),
        max_loading_element=None if busiest is None else scope.limits.rated[busiest],
        voltage_unbalance=topology.unbalance(point.v_pu),
        unbalance_pct=scope.limits.unbalance_pct(point),
        phase_separation_deg=answer.separation_deg,
        eigenvalue_ratio=answer.eigenvalue_ratio,
        ratio=nothing if answer.ratio is None else answer.ratio,
        proposed_tap=nothing if answer.proposed_tap is None else answer.proposed_tap,
        tap=point.taps,
        winding_tap=point.winding_taps,
        v_pu=point.v_pu,
        available_kw=point.available_kw,
        p_kw=output_kva.real,
        q_kvar=output_kva.imag,
        steps_closed=point.steps_closed,
    )


def _curtailed_kw(units: Dispatchable, point: OperatingPoint) -> float:
    short_kw = units.curtailed_kw(point)
    return float(short_kw[short_kw > _NEGLIGIBLE_SHARE * units.rating_kva].sum())
