"""One step's log, as the controller hands it to the writer."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

_NO_VALUES = np.empty(0)


class Status(StrEnum):
    """How a step ended. Where several hold, the one listed last is logged."""

    OK = "ok"  # converged, and within the limits
    NO_MODEL = "no_model"  # within the limits, but the OPF cannot represent the feeder
    SOLVER_FAILED = "solver_failed"  # within the limits, but the OPF gave no answer
    NO_MARGIN = "no_margin"  # within the limits, but not with the errors in load and sun that were asked for
    VIOLATION = "violation"  # outside a limit
    WEAR_LIMITED = "wear_limited"  # outside them because a cap on operations binds
    CONTROLS_HUNTING = "controls_hunting"  # the feeder's own controls did not settle
    NOT_CONVERGED = "not_converged"  # OpenDSS found no power flow
    POWER_MISMATCH = "power_mismatch"  # it gave one in which the powers do not add up


UNSOLVED = (Status.NOT_CONVERGED, Status.POWER_MISMATCH)  # the figures of such a step mean nothing


@dataclass(frozen=True)
class Names:
    """What the arrays of a `StepRecord` are indexed by. One object serves until the circuit changes."""

    nodes: tuple[str, ...]
    regulators: tuple[str, ...]
    dg: tuple[str, ...]
    capacitors: tuple[str, ...]
    measurements: tuple[str, ...] = ()
    storage: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class StepRecord:
    """Each field that holds one value is a column of the `steps` table. NaN stands for null."""

    names: Names
    # The `steps` table.
    import_kw: float
    load_kw: float
    losses_kw: float
    curtailed_kw: float
    objective_kw: float
    bound_kw: float
    gap_pct: float
    v_min_pu: float
    v_max_pu: float
    violations: int
    status: Status
    sdp_solved: bool
    seconds: float
    max_loading_pct: float
    max_loading_element: str | None
    voltage_unbalance: float
    phase_separation_deg: float
    eigenvalue_ratio: float
    import_kvar: float = math.nan
    unbalance_pct: float = math.nan
    out_of_range_kw: float = 0.0  # a run fills it in as it logs the step
    price_per_kwh: float = math.nan
    # By regulator.
    ratio: NDArray[np.float64]
    proposed_tap: NDArray[np.float64]
    tap: NDArray[np.int64]
    winding_tap: NDArray[np.float64]
    # By node.
    v_pu: NDArray[np.float64]
    # By PVSystem or Generator.
    available_kw: NDArray[np.float64]
    p_kw: NDArray[np.float64]
    q_kvar: NDArray[np.float64]
    # By capacitor.
    steps_closed: NDArray[np.int64]
    # By Storage element. Power is positive into the feeder, and the energy is that at the interval's end.
    storage_p_kw: NDArray[np.float64] = field(default_factory=lambda: _NO_VALUES)
    storage_q_kvar: NDArray[np.float64] = field(default_factory=lambda: _NO_VALUES)
    stored_kwh: NDArray[np.float64] = field(default_factory=lambda: _NO_VALUES)
    # By measurement, in its own unit.
    measured: NDArray[np.float64] = field(default_factory=lambda: _NO_VALUES)
    simulated: NDArray[np.float64] = field(default_factory=lambda: _NO_VALUES)
