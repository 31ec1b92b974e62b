"""The power that loads and DG draw only because OpenDSS changes their model outside vminpu..vmaxpu.

There a constant-power load or generator turns into an impedance. A schedule finds that as readily as a true
saving, so each step logs how much it comes to.
"""

import numpy as np

from ..errors import some, warn
from ..grid.arrays import Floats, sum_by
from ..grid.curves import Curve
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint

_SLACK = 1e-3  # of the rated voltage; a schedule often rests on a limit that is also the end of the range
_TELLING_SHARE = 0.005  # of the load or the generation, whichever is larger
_UNBOUNDED_GENERATOR_MODELS = (3, 6, 7)


class ModelRanges:
    def __init__(self, warns: bool) -> None:
        """With `warns`, the first step that gains a telling amount from this gets a warning."""
        self._warns = warns
        self._scope: ControlScope | None = None

    def out_of_range_kw(self, step: int, scope: ControlScope, point: OperatingPoint) -> float:
        """What all devices draw, less what they would if the model within their range held outside it too."""
        if scope is not self._scope:
            self._adopt(scope)
        feeder = scope.topology.feeder
        legs = feeder.legs
        across_pu = np.abs(point.volts[legs.plus] - point.volts[legs.minus])
        outside = (across_pu < self._low_pu) | (across_pu > self._high_pu)
        if not (point.converged and np.count_nonzero(outside)):
            return 0.0
        u = across_pu / legs.rated_pu
        curve, value = self._curve, legs.response(point.volts)[1][0]
        within = (curve.z * u + curve.i) * u + curve.p * np.maximum(u, _SLACK) ** curve.exponent
        count = len(feeder.devices)
        total = sum_by(legs.device, value, count).real
        excess = sum_by(legs.device, (value - within) * outside, count).real
        by_device_kw = point.drawn_kva.real * excess / np.where(total > _SLACK, total, np.inf)
        found_kw = float(by_device_kw.sum())
        if self._warns and -found_kw > _TELLING_SHARE * max(point.load_kw, point.dg_kw):
            self._warn(step, by_device_kw, scope)
        return found_kw

    def _adopt(self, scope: ControlScope) -> None:
        feeder, dispatched = scope.topology.feeder, set(scope.dispatchable.device.tolist())
        bounded = np.array(
            [
                k not in dispatched  # which are given a wide range
                and device.model != 2
                and not (device.kind == "generator" and device.model in _UNBOUNDED_GENERATOR_MODELS)
                and scope.topology.energised(k)
                for k, device in enumerate(feeder.devices)
            ],
            dtype=bool,
        )[feeder.legs.device]
        self._scope, self._curve = scope, Curve(*feeder.legs.curves[:, 0])  # of the kW, each field by leg
        self._low_pu = np.where(bounded, self._curve.v_min - _SLACK, -np.inf) * feeder.legs.rated_pu
        self._high_pu = np.where(bounded, self._curve.v_max + _SLACK, np.inf) * feeder.legs.rated_pu

    def _warn(self, step: int, by_device_kw: Floats, scope: ControlScope) -> None:
        self._warns, devices = False, scope.topology.feeder.devices
        names = (devices[k].name for k in np.argsort(by_device_kw, kind="stable") if by_device_kw[k] < 0)
        warn(
            f"At step {step}, the import is {-by_device_kw.sum():,.1f} kW lower only because OpenDSS makes "
            f"an impedance of what is outside its vminpu..vmaxpu: {some(names)}. That is no true saving. "
            "Widen those ranges, or narrow [limits]."
        )
