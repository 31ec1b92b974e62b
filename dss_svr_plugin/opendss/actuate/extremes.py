"""Put the circuit at the extremes of load and sun that a margin asks for.

At each, a curtailment is a cap in kW, and reactive power stays as dispatched.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ...errors import some, warn
from ...grid.arrays import Floats
from ...grid.scope import ControlScope
from ..api.bulk import Batch
from ..api.engine import Engine, names_of, read

VARIABLE = 0  # the status of a load that LoadMult scales in every mode
_SAME_KVAR = 1e-9


class Extremes:
    """Iterating visits each corner, and puts the circuit back afterwards. With no margin there is none.

    LoadMult is used only `by_multiplier`, as it is also the load level by which units may be dispatched.
    """

    def __init__(self, dss: Engine, scope: ControlScope, by_multiplier: bool) -> None:
        self._dss = dss
        factors = [(1 - error, 1 + error) if error else (1.0,) for error in scope.errors]
        self._corners = list(product(*factors)) if any(scope.errors) else []
        self._loads: Batch | None = None
        if scope.errors[0]:
            if not (by_multiplier and all(dss.Loads.Status() == VARIABLE for _ in dss.Loads)):
                self._loads = Batch(dss, names_of(dss, "Load"))
            if actual := _loads_on_actual_shapes(dss):
                warn(f"load_error_pct leaves out loads whose LoadShape is in actual kW: {some(actual)}.")

    def __iter__(self) -> Iterator[None]:
        if not self._corners:
            return
        dss, loads = self._dss, self._loads
        multiplier, irradiance = dss.Solution.LoadMult(), [dss.PVsystems.Irradiance() for _ in dss.PVsystems]
        kw, kvar = (loads.get(key) if loads else np.zeros(0) for key in ("kW", "kvar"))

        def scale(load: float, sun: float) -> None:
            if loads:
                set_powers(loads, kw * load, kvar * load)
            else:
                dss.Solution.LoadMult(multiplier * load)
            for value, _ in zip(irradiance, dss.PVsystems, strict=True):
                dss.PVsystems.Irradiance(value * sun)

        # In the dark, the sun's error makes no further case.
        corners = dict.fromkeys((load, sun if any(irradiance) else 1.0) for load, sun in self._corners)
        try:
            for corner in corners:
                scale(*corner)
                yield
        finally:
            scale(1.0, 1.0)


def set_powers(loads: Batch, kw: Floats, kvar: Floats) -> None:
    """A kvar that has followed its kW is not set, as that would unseat the load's power factor."""
    loads.set("kW", kw)
    loads.set("kvar", np.where(np.abs(loads.get("kvar") - kvar) <= _SAME_KVAR, np.nan, kvar))


def _loads_on_actual_shapes(dss: Engine) -> list[str]:
    actual = {dss.LoadShape.Name().lower() for _ in dss.LoadShape if dss.LoadShape.UseActual()}
    return [
        name
        for name in (names_of(dss, "Load") if actual else ())
        if any(read(dss, name, key).lower() in actual for key in ("daily", "yearly", "duty"))
    ]
