"""Made-up step records whose every value follows from the step number, and runs written from them."""

import math
from datetime import timedelta

import numpy as np
import pandas as pd

from dss_svr_plugin.record import Names, Status, StepRecord
from dss_svr_plugin.results.writer import RunWriter

NAMES = Names(("650.1", "650.2", "701.1.2"), ("reg1", "reg2"), ("pvsystem.roof",), ("cap1",))
SCENARIO = {"limits": {"v_min": 0.95, "v_max": 1.05, "ignore": []}, "control": {"method": "mbopf"}}


def taps_at(step):
    return [step // 2 % 5, -3 * (step // 3 % 2)]


def record(step, names=NAMES, **changed):
    regulators, units = len(names.regulators), len(names.dg)
    tap = np.resize(np.array(taps_at(step)), regulators)
    v_pu = changed.get("v_pu", 1 + 0.04 * np.sin(step / 15 + np.arange(len(names.nodes))))
    fields = {
        "import_kw": 1000.0 + step,
        "load_kw": 2000.0,
        "losses_kw": 40.0,
        "curtailed_kw": 8.0,
        "objective_kw": 1000.0 + step,
        "bound_kw": 990.0 + step,
        "gap_pct": 0.5,
        "v_min_pu": v_pu.min(),
        "v_max_pu": v_pu.max(),
        "violations": 0,
        "status": Status.OK,
        "sdp_solved": True,
        "seconds": 0.25,
        "max_loading_pct": math.nan,
        "max_loading_element": None,
        "voltage_unbalance": 0.01,
        "phase_separation_deg": 2.0,
        "eigenvalue_ratio": 1e-6,
        "ratio": 1 - 0.00625 * tap,
        "proposed_tap": tap.astype(float),
        "tap": tap,
        "winding_tap": 1 + 0.00625 * tap,
        "v_pu": v_pu,
        "available_kw": np.full(units, 108.0),
        "p_kw": np.full(units, 100.0),
        "q_kvar": np.full(units, -20.0),
        "steps_closed": np.full(len(names.capacitors), step % 2),
    }
    return StepRecord(names=names, **fields | changed)


def times(steps, timezone=None):
    return pd.date_range("2019-10-27", periods=steps, freq="15min", tz=timezone)


def writer(out, steps, *, timezone=None, scenario=SCENARIO, inputs=(), **options):
    step = timedelta(minutes=15)
    return RunWriter(
        out, scenario=scenario, inputs=inputs, times=times(steps, timezone), step=step, **options
    )


def write(out, steps, make=record, *, stop=None, warnings=(), **options):
    """Write or resume a run; with `stop`, leave it unfinished there."""
    with writer(out, steps, **options) as log:
        for step in range(log.next_step, steps if stop is None else stop):
            log.append(make(step), checkpoint={"after": np.array(step)})
        log.note(warnings)
        if stop is None:
            log.finish()
    return out
