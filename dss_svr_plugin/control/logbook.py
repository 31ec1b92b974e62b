"""Put a finished step into the form that is logged."""

import math
from dataclasses import dataclass

import numpy as np

from ..grid.arrays import Floats
from ..grid.freedom import Freedom
from ..grid.state import OperatingPoint, Setpoints
from ..opf.model import Proposal
from ..record import Names, Status, StepRecord
from ..settings import Control


@dataclass(frozen=True, eq=False)
class Advice:
    """What the OPF said in one step."""

    asked: bool = False
    ratio: Floats | None = None
    proposed_tap: Floats | None = None
    setpoints: Setpoints | None = None
    eigenvalue_ratio: float = math.nan
    bound_kw: float = math.nan
    separation_deg: float = math.nan

    @property
    def failed(self) -> bool:
        return self.asked and self.setpoints is None

    @staticmethod
    def of(proposal: Proposal | None, freedom: Freedom) -> "Advice":
        """Round the proposal's ratios by the tap formula."""
        if proposal is None:
            return Advice(asked=True)
        pairs = zip(freedom.topology.feeder.regulators, proposal.ratio.tolist(), strict=True)
        taps = np.array(
            [math.nan if math.isnan(ratio) else unit.tap_for(ratio) for unit, ratio in pairs], float
        )
        setpoints = Setpoints(freedom.nearest_allowed(np.nan_to_num(taps)), proposal.dispatch_kva)
        return Advice(True, proposal.ratio, taps, setpoints, proposal.eigenvalue_ratio)


def names_of(freedom: Freedom) -> Names:
    feeder = freedom.topology.feeder
    return Names(
        nodes=freedom.topology.probes.names,
        regulators=tuple(unit.name for unit in feeder.regulators),
        dg=tuple(feeder.devices[k].name for k in feeder.dg),
        capacitors=feeder.capacitors,
    )


def record_of(
    names: Names,
    freedom: Freedom,
    control: Control,
    point: OperatingPoint,
    advice: Advice,
    status: Status,
    seconds: float,
) -> StepRecord:
    topology, units = freedom.topology, freedom.dispatchable
    output_kva = -point.drawn_kva[topology.feeder.dg]
    short_kw = point.available_kw[units.dg] - output_kva[units.dg].real
    objective_kw = point.objective_kw(control.objective)
    watched_pu = point.v_pu[freedom.watched]
    loading_pct = np.where(freedom.loading_watched, point.loading_pct, -1.0)
    busiest = int(loading_pct.argmax()) if freedom.loading_watched.any() else None
    nothing = np.full(len(names.regulators), math.nan)
    return StepRecord(
        names=names,
        import_kw=point.import_kw,
        load_kw=point.load_kw,
        losses_kw=point.losses_kw,
        curtailed_kw=float(short_kw[short_kw > 1e-5 * units.rating_kva].sum()),
        objective_kw=objective_kw,
        bound_kw=advice.bound_kw,
        gap_pct=100 * (objective_kw - advice.bound_kw) / point.load_kw if point.load_kw > 1e-6 else math.nan,
        v_min_pu=float(watched_pu.min()) if len(watched_pu) else math.nan,
        v_max_pu=float(watched_pu.max()) if len(watched_pu) else math.nan,
        violations=freedom.violations(point),
        status=status,
        sdp_solved=advice.asked and (control.method != "bopf" or control.bopf_start == "mbopf"),
        seconds=seconds,
        max_loading_pct=math.nan if busiest is None else float(loading_pct[busiest]),
        max_loading_element=None if busiest is None else freedom.rated[busiest],
        voltage_unbalance=topology.unbalance(point.v_pu),
        phase_separation_deg=advice.separation_deg,
        eigenvalue_ratio=advice.eigenvalue_ratio,
        ratio=nothing if advice.ratio is None else advice.ratio,
        proposed_tap=nothing if advice.proposed_tap is None else advice.proposed_tap,
        tap=point.taps,
        winding_tap=point.winding_taps,
        v_pu=point.v_pu,
        available_kw=point.available_kw,
        p_kw=output_kva.real,
        q_kvar=output_kva.imag,
        steps_closed=point.steps_closed,
    )
