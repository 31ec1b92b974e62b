"""What tune writes: the settings for OpenDSS and for people, and the figures that its report shows."""

from typing import Any

import numpy as np
import pandas as pd

from ...grid.arrays import Bools, Floats
from ...grid.objective import operations
from ...results.sheet import sheet
from ..saving import scenario_toml
from .folder import SCENARIO, SCRIPT, SHEET
from .judging import Confirmed, costs_kwh
from .plan import Plan
from .rounds import Rounds
from .settings import edits
from .trial import Log


def files(rounds: Rounds, complete: bool) -> dict[str, bytes]:
    plan, values = rounds.plan, rounds.best.values
    head = [
        f"! Settings from dss-svr tune, for {plan.times[0]} to {plan.times[-1]}.",
        "! Redirect this file after the feeder.",
    ]
    if rounds.best is rounds.shipped:
        head.append("! These are the shipped settings: none better has been found.")
    if not complete:
        head.append("! The search is unfinished. Run the same command again to go on.")
    tuned = scenario_toml(
        plan.with_settings(values), "The scenario under its own controls, with the tuned settings."
    )
    return {
        SCRIPT: "\n".join([*head, *edits(plan.settings, values), ""]).encode(),
        SHEET: sheet(pd.DataFrame(_sheet_rows(plan, values))),
        SCENARIO: tuned.encode(),
    }


def result(rounds: Rounds) -> dict[str, Any]:
    plan, periods = rounds.plan, rounds.plan.periods
    logs = {"shipped": rounds.shipped.trials[0], "tuned": rounds.best.trials[0], "schedule": rounds.schedule}
    searched = np.isin(np.arange(len(periods)), rounds.searched)
    spans = {"whole": np.ones(periods.steps, dtype=bool), "unseen": ~searched[periods.of_step()]}
    return {
        "improved": rounds.best is not rounds.shipped,
        "settings": _sheet_rows(plan, rounds.best.values),
        "figures": {name: _compared(rounds, logs, steps) for name, steps in spans.items() if steps.any()},
        "period_seconds": periods.length * plan.step_seconds,
        "periods": {
            "time": [str(time) for time in plan.times[:: periods.length].tz_localize(None)],
            "searched": searched.tolist(),
            **{name: _by_period(plan, log) for name, log in logs.items()},
        },
        "operations": {name: _operations(plan, log) for name, log in logs.items()},
        "rounds": [
            {
                "periods": count,
                "failing_steps": each.rank[0],
                "cost_kwh": each.cost_kwh,
                "kept": each is rounds.best,
            }
            for count, each in rounds.history
        ],
    }


def _sheet_rows(plan: Plan, values: Floats) -> list[dict[str, Any]]:
    return [
        {
            "device": setting.device,
            "setting": setting.key,
            "unit": setting.unit,
            "old": setting.entered(setting.shipped),
            "new": setting.entered(value),
            "old_120v": round(setting.shipped / setting.per_120v, 3) if setting.unit == "V" else None,
            "new_120v": round(value / setting.per_120v, 3) + 0.0 if setting.unit == "V" else None,
        }
        for setting, value in zip(plan.settings, values.tolist(), strict=True)
    ]


def _compared(rounds: Rounds, logs: dict[str, Log], steps: Bools) -> dict[str, dict[str, float]]:
    found = {name: _figures(rounds.plan, log, steps) for name, log in logs.items()}
    if len(rounds.plan.cases) > 1:
        confirmed: dict[str, Confirmed] = {"shipped": rounds.shipped, "tuned": rounds.best}
        for name, each in confirmed.items():
            found[name]["failing_steps_with_margin"] = int(each.failing[steps].sum())
    # Where the schedule has no bound, as at a step outside the limits, its own objective stands in.
    bound_kw = rounds.results.steps["bound_kw"].to_numpy(float)[steps]
    bounded = np.isfinite(bound_kw) & (rounds.schedule.held[steps] > 0)
    if bounded.any():
        least_kw = np.where(bounded, bound_kw, rounds.schedule.figure("objective_kw")[steps])
        found["bound"] = {
            "cost_kwh": float(least_kw.sum()) * rounds.plan.step_seconds / 3600,
            "steps": int(bounded.sum()),
        }
    return found


def _figures(plan: Plan, log: Log, steps: Bools) -> dict[str, float]:
    outside = log.figure("violations") > 0
    return {
        "steps": int(steps.sum()),
        "violating_steps": int(outside[steps].sum()),
        "otherwise_failing_steps": int(((log.held == 0) & ~outside)[steps].sum()),
        "cost_kwh": float(costs_kwh(plan, log)[steps].sum()),
        **{
            f"{name}_kwh": float(log.figure(f"{name}_kw")[steps].sum()) * plan.step_seconds / 3600
            for name in ("import", "load", "losses")
        },
        "tap_operations": int(operations(log.taps)[steps].sum()),
        "capacitor_operations": int(operations(log.steps_closed)[steps].sum()),
        "v_min_pu": float(log.figure("v_min_pu")[steps].min()),
        "v_max_pu": float(log.figure("v_max_pu")[steps].max()),
    }


def _by_period(plan: Plan, log: Log) -> dict[str, list[float]]:
    firsts = np.arange(0, plan.periods.steps, plan.periods.length)
    return {
        "cost_kwh": np.add.reduceat(costs_kwh(plan, log), firsts).round(3).tolist(),
        "v_min_pu": np.minimum.reduceat(log.figure("v_min_pu"), firsts).round(5).tolist(),
        "v_max_pu": np.maximum.reduceat(log.figure("v_max_pu"), firsts).round(5).tolist(),
    }


def _operations(plan: Plan, log: Log) -> dict[str, int]:
    devices = [f"RegControl.{name}" for name in plan.regulators] + [
        f"Capacitor.{name}" for name in plan.capacitors
    ]
    counts = operations(np.hstack([log.taps, log.steps_closed])).sum(axis=0)
    return dict(zip(devices, counts.tolist(), strict=True))
