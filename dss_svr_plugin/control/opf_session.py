"""Ask the OPF for taps and bounds: when to rebuild it, when to solve it again, and when to trust it."""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import lru_cache, partial

import numpy as np

from ..grid.arrays import Array, Complexes, Floats
from ..grid.reduced.network import Network
from ..grid.state import OperatingPoint
from ..opf.bounds.narrowed import NarrowedRelaxation
from ..opf.bounds.tightening import tightened_kw
from ..opf.conic.certificates import Certificate
from ..opf.formulation.model import OpfModel, Proposal
from ..opf.formulation.ranges import AssumptionMeter, Assumptions, Ranges
from ..opf.methods import bound_caveat, build_model, build_relaxation, check_method
from ..settings import Control

_MOST_CERTIFICATES = 400  # each step evaluates them all
_MOST_STORED_NUMBERS = 1_000_000  # each checkpoint writes them all
_INSIDE_TARGET = 0.99
_NO_LOAD_KW = 1e-6
_AGREEMENT = 1e-4  # of the power base: a bound further than this above a feasible step is disproved


class OpfSession:
    """Keeps earlier dual solutions, each with the gap that it left at its own step."""

    def __init__(self, network: Network, control: Control, warn: Callable[[str], None]) -> None:
        self._network, self._control, self._warn = network, control, warn
        check_method(network, control)
        self._caveat = bound_caveat(network, control)
        if self._caveat:
            warn(self._caveat)
        self._meter = AssumptionMeter(network)
        self._assumptions = Assumptions()
        self._model: OpfModel | None = None
        self._kept: Certificate | None = None
        self._fresh_gaps_pct: Floats = np.zeros(0)
        self._last_loads_kva: Complexes | None = None  # at the last step that had a bound

    def separation_deg(self, point: OperatingPoint) -> float:
        return self._meter.measure(point)[0]

    def covers(self, point: OperatingPoint) -> bool:
        """Whether the model needs no widening for this flow. One outside the limits never widens it."""
        return self._model is not None and self._wanted(point) == self._assumptions

    def _wanted(self, point: OperatingPoint) -> Assumptions:
        met, assumed = self._meter.measure(point)[1], self._assumptions
        if self._model and (assumed.including(met) == assumed or not self._network.scope.limits.holds(point)):
            return assumed
        return assumed.including(self._meter.with_margin(met))

    def solve(self, point: OperatingPoint, precise: bool = False) -> Proposal | None:
        if not self.covers(point):
            self._build(self._wanted(point))
        assert self._model is not None
        if self._control.resolve == "always":
            self._kept = None
        proposal = self._model.solve(point, precise)
        if failure := self._model.failure:
            self._warn(f"The SDP has no answer at some steps, which have no bound: {failure}.")
        if proposal is not None and proposal.certificate is not None:
            self._keep(proposal.certificate)
        return proposal

    def note_fresh_gap(self, point: OperatingPoint) -> None:
        """Remember the gap that the solve just made leaves at its own step."""
        if self._kept and self._network.scope.limits.holds(point):
            gap_pct = self._gaps_pct(point, self._bounds_kw(point)).min()
            self._fresh_gaps_pct = np.append(self._fresh_gaps_pct[:-1], gap_pct)

    def _kept_bound_kw(self, point: OperatingPoint) -> float:
        """The best kept bound on an accepted step; NaN where there is none, or it cannot be trusted."""
        bounds_kw = self._bounds_kw(point)
        if not len(bounds_kw) or not point.converged:
            return math.nan
        (measured_deg, met), assumed_deg = self._meter.measure(point), self._control.phase_separation_deg
        if assumed_deg != "auto" and measured_deg > assumed_deg:
            self._warn(
                f"The phase separation at a regulator exceeds the assumed {assumed_deg:g}°, so such steps "
                'have no bound. Raise control.phase_separation_deg, or set it to "auto".'
            )
            return math.nan
        if self._assumptions.including(met) != self._assumptions:
            return math.nan
        scope, bound_kw = self._network.scope, float(bounds_kw.max())
        if self._caveat:  # the user has been told that a step may beat it
            return bound_kw
        above_kw = bound_kw - scope.objective.kw(point)
        if above_kw > _AGREEMENT * scope.topology.feeder.base_kva and scope.limits.holds(point):
            self._warn("A step within the limits beat the OPF's bound, which is left out for such steps.")
            return math.nan
        return bound_kw

    def bound_kw(self, point: OperatingPoint) -> float:
        """The best kept bound, raised towards `control.gap_target_pct` at a step within the limits."""
        bound_kw, control = self._kept_bound_kw(point), self._control
        self._last_loads_kva = point.nominal_kva
        if control.gap_target_pct is None or self._caveat or not self._network.scope.limits.holds(point):
            return bound_kw
        # Just inside the target, so that the logged gap meets it after rounding.
        allowed_kw = _INSIDE_TARGET * control.gap_target_pct / 100 * abs(point.load_kw)
        cutoff_kw = self._network.scope.objective.kw(point) - allowed_kw
        if not bound_kw < cutoff_kw:
            return bound_kw
        relaxation = partial(build_relaxation, self._network, self._ranges(self._assumptions), control)
        narrowed = partial(NarrowedRelaxation, relaxation, self._network.scope, point, cutoff_kw)
        return tightened_kw(narrowed, bound_kw, cutoff_kw)

    def stale(self, point: OperatingPoint) -> bool:
        """Whether the gap is past the tolerance beyond what solves under like conditions left.

        Loads with a meter each scatter from one step to the next. What that costs the bound is allowed too,
        up to the tolerance once more, as the next step would lose it again after a solve.
        """
        bounds_kw, tolerance_pct = self._bounds_kw(point), self._control.gap_tolerance_pct
        if not len(bounds_kw):
            return True
        gaps_pct = self._gaps_pct(point, bounds_kw)
        least_pct = float(gaps_pct.min())
        alike = gaps_pct <= least_pct + tolerance_pct
        excess_pct = float(least_pct - self._fresh_gaps_pct[alike].max() - tolerance_pct)
        return excess_pct > 0 and excess_pct > min(self._scatter_pct(point), tolerance_pct)

    def _scatter_pct(self, point: OperatingPoint) -> float:
        if not (self._model and self._kept) or self._last_loads_kva is None:
            return 0.0
        return self._model.scatter_kw(self._kept, point, self._last_loads_kva) * _pct_per_kw(point)

    def _ranges(self, assumptions: Assumptions) -> Ranges:
        return Ranges(self._network, assumptions, self._control.phase_separation_deg)

    def _build(self, assumptions: Assumptions) -> None:
        self._model = build_model(self._network, self._ranges(assumptions), self._control)
        self._evaluate = lru_cache(maxsize=1)(self._model.bounds_kw)
        self._assumptions, self._kept, self._last_loads_kva = assumptions, None, None

    def _keep(self, certificate: Certificate) -> None:
        most = max(min(_MOST_CERTIFICATES, _MOST_STORED_NUMBERS // len(certificate.product_weights)), 2)
        self._kept = self._kept.followed_by(certificate, most) if self._kept else certificate
        self._fresh_gaps_pct = np.append(self._fresh_gaps_pct, 0.0)[-len(self._kept.rest) :]

    def _bounds_kw(self, point: OperatingPoint) -> Floats:
        return self._evaluate(self._kept, point) if self._kept else np.zeros(0)

    def _gaps_pct(self, point: OperatingPoint, bounds_kw: Floats) -> Floats:
        return (self._network.scope.objective.kw(point) - bounds_kw) * _pct_per_kw(point)

    def checkpoint(self) -> dict[str, Array]:
        saved = {"assumptions": np.array(self._assumptions)}
        if self._model and self._kept and self._control.resolve == "when_needed":
            saved |= {"fresh_gaps_pct": self._fresh_gaps_pct, "program": np.array(self._model.fingerprint)}
            saved |= vars(self._kept)
            if self._last_loads_kva is not None:
                saved["last_loads_kva"] = self._last_loads_kva
        return saved

    def restore(self, saved: dict[str, Array]) -> None:
        if "assumptions" in saved and saved["assumptions"].any():
            self._build(Assumptions(*saved["assumptions"].tolist()))
        # Certificates of another program, as an earlier release's, are dropped: the next step solves anew.
        if self._model and saved.get("program") == self._model.fingerprint:
            self._kept = Certificate(*(saved[field.name] for field in fields(Certificate)))
            self._fresh_gaps_pct, self._last_loads_kva = saved["fresh_gaps_pct"], saved.get("last_loads_kva")


def _pct_per_kw(point: OperatingPoint) -> float:
    return 100 / max(abs(point.load_kw), _NO_LOAD_KW)
