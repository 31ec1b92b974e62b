"""What each step of a capacitor bank adds, as OpenDSS computes it.

That is not always the nameplate: a list of kvar counts as its first entry, and the steps of a delta bank
accumulate. So a copy of the bank is switched in an engine of its own.
"""

import math
from functools import cache

import numpy as np

from ..api.engine import WHOLE_MATRIX, Engine, read, write
from ..compiling.loading import spare_engine

_SAME = 1e-6  # relative. Round-off must not make a bank look changed when it closes


def step_siemens(dss: Engine, capacitor: str) -> tuple[float, ...]:
    """The susceptance that each step adds to one leg."""
    keys = ("basefreq", "phases", "conn", "numsteps", "cuf", "r", "xl")
    definition = " ".join(f"{key}={read(dss, capacitor, key)}" for key in keys)
    steps = _measured(definition, dss.Solution.Frequency())
    # A `cmatrix` cannot be read back, but a closed bank shows what it comes to.
    dss.Capacitors.Name(capacitor.partition(".")[2])
    closed = 0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States())
    if len(steps) == closed == 1 and not dss.Capacitors.IsDelta():
        return steps if math.isclose(steps[0], _leg_siemens(dss), rel_tol=_SAME) else (_leg_siemens(dss),)
    return steps


def _leg_siemens(dss: Engine) -> float:
    far_end = 1 if dss.Capacitors.IsDelta() else dss.CktElement.NumConductors()
    return float(-np.array(dss.CktElement.YPrim(), dtype=float).view(complex)[far_end].imag)


@cache
def _measured(definition: str, frequency_hz: float) -> tuple[float, ...]:
    with spare_engine() as (dss, _):
        dss(f"Set DefaultBaseFrequency={frequency_hz}")
        dss(f"New Circuit.bench\nNew Capacitor.bank bus1=sourcebus.1.2.3 {definition}")
        dss.Capacitors.First()
        count, siemens = dss.Capacitors.NumSteps(), [0.0]
        for closed in range(1, count + 1):
            write(dss, "capacitor.bank", "states", [int(step < closed) for step in range(count)])
            dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
            dss.Capacitors.First()
            siemens.append(_leg_siemens(dss))
    return tuple(np.diff(siemens).tolist())
