"""What tune writes: the settings for OpenDSS and for people, and the figures that its report shows."""

from pathlib import Path
from typing import Any

import numpy as np

from ...grid.arrays import Bools, Floats
from ...grid.objective import operations
from ..saving import scenario_toml
from .folder import SCENARIO, SCRIPT
from .judging import Confirmed, costs_kwh, wear_kwh
from .plan import TuningPlan
from .rounds import Rounds
from .settings import changed, edits, in_force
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
                "failing_steps": each.violations[0],
                "cost_kwh": each.cost_kwh,
                "kept": each is rounds.best,
            }
            for count, each in rounds.history
        ],
    } | ({} if plan.options.second_release else _choices(rounds))


def _choices(rounds: Rounds) -> dict[str, Any]:
    """What the settings were chosen from, and what else they were held to."""
    plan, shipped, best = rounds.plan, rounds.shipped, rounds.best
    device = {setting.control: setting.device for setting in plan.settings}
    return {
        "least_gain_kwh": rounds.steering.least_gain_kwh,
        "changes": [{"device": device[k], **each._asdict()} for k, each in sorted(rounds.changes.items())],
        "ends": {
            prefer: {"figures": _summary(each), "settings": _sheet_rows(plan, each.values)}
            for prefer, each in rounds.ends.items()
        },
        "shipped": _summary(shipped),
        "schedule_failing_steps": int((rounds.schedule.held == 0).sum()),
        "stress": _stress(rounds),
        "also": [
            {"scenario": (mine.plan.scenario.source or Path(f"scenario {k}")).name}
            | {"shipped": _summary(theirs), "tuned": _summary(mine)}
            for k, (mine, theirs) in enumerate(zip(best.also, shipped.also, strict=True), 2)
        ],
    }


def _summary(confirmed: Confirmed) -> dict[str, float]:
    plan = confirmed.plan
    return _figures(plan, confirmed.trials[0], np.ones(len(plan.times), dtype=bool)) | {
        "failing_steps": confirmed.violations[0],
        "max_unbalance_pct": float(confirmed.unbalance_pct.max()),
        "controllers_changed": len(changed(plan.settings, confirmed.values)),
    }


def _stress(rounds: Rounds) -> dict[str, Any] | None:
    """The case that binds is the one that the best settings for the span alone would miss by most."""
    cases, shipped, tuned, free = rounds.cases, rounds.shipped.stress, rounds.best.stress, rounds.unstressed
    if not (cases and shipped and tuned):
        return None
    found: dict[str, Any] = {
        "least_load": cases.origins[0],
        "highest_load": cases.origins[1],
        "cases": [
            {"case": cases.name(k), "load_kw": round(float(cases.load_kw[k]), 3), "sun": float(cases.sun[k])}
            | {"edge": "lower" if cases.edge[k] < 0 else "upper"}
            | {
                f"{run}_{key}": value
                for run, each in (("shipped", shipped), ("tuned", tuned))
                for key, value in _case(each, k).items()
            }
            for k in range(len(cases.edge))
        ],
        "binding": None,
        "cost_kwh": None if free is None else 0.0,
    }
    if free and free.stress and (worse := free.stress.worse_cases(shipped)).any():
        beyond_pu = np.where(worse[:, None], free.stress.beyond_pu(shipped), -np.inf)
        case, group = np.unravel_index(beyond_pu.argmax(), beyond_pu.shape)
        limit = (*shipped.groups.kinds, "unbalance")[group] if beyond_pu.max() > 0 else "hunting"
        found["binding"] = {
            "case": cases.name(int(case)),
            "limit": str(limit),
            "cases_worse": int(worse.sum()),
        }
        found["cost_kwh"] = max(rounds.best.cost_kwh - free.cost_kwh, 0.0)
        found["span_only"] = _summary(free)
    return found


def _case(stress: Confirmed, case: int) -> dict[str, float]:
    return {
        "holds": not stress.failing[case],
        **{key: round(float(stress.trials[0].figure(key)[case]), 5) for key in ("v_min_pu", "v_max_pu")},
        "unbalance_pct": round(float(stress.unbalance_pct[case]), 3),
    }


def _sheet_rows(plan: TuningPlan, values: Floats) -> list[dict[str, Any]]:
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
        for setting, value in in_force(plan.settings, values)
    ]


def _compared(rounds: Rounds, logs: dict[str, Log], steps: Bools) -> dict[str, dict[str, float]]:
    found = {name: _figures(rounds.plan, log, steps) for name, log in logs.items()}
    for name, each in (("shipped", rounds.shipped), ("tuned", rounds.best)):
        if len(rounds.plan.corners) > 1:
            found[name]["failing_steps_with_margin"] = int(each.failing[steps].sum())
        if (trial := each.trials[0]).phasors:
            unbalance_pct = trial.columns(rounds.plan.controllers).unbalance_pct(trial.readings)
            found[name]["max_unbalance_pct"] = float(unbalance_pct[steps].max())
    if "max_unbalance_pct" in found["tuned"]:
        unbalance_pct = rounds.results.steps["unbalance_pct"].fillna(0).to_numpy(float)
        found["schedule"]["max_unbalance_pct"] = float(unbalance_pct[steps].max())
    # Where the schedule has no bound, as at a step outside the limits, its own objective stands in.
    bound_kw = rounds.results.steps["bound_kw"].to_numpy(float)[steps]
    bounded = np.isfinite(bound_kw) & (rounds.schedule.held[steps] > 0)
    if bounded.any():
        least_kw = np.where(bounded, bound_kw, rounds.schedule.figure("objective_kw")[steps])
        found["bound"] = {
            "cost_kwh": float(least_kw @ rounds.plan.energy_weights[steps]) * rounds.plan.step_seconds / 3600,
            "steps": int(bounded.sum()),
        }
    return found


def _figures(plan: TuningPlan, log: Log, steps: Bools) -> dict[str, float]:
    outside, prices, money = log.figure("violations") > 0, plan.profiles.price_per_kwh, {}
    if prices is not None:
        energy = log.figure("import_kw") * prices * plan.step_seconds / 3600
        money["cost"] = float((energy + wear_kwh(plan, log) * np.abs(prices).mean())[steps].sum())
    return {
        "steps": int(steps.sum()),
        "violating_steps": int(outside[steps].sum()),
        "otherwise_failing_steps": int(((log.held == 0) & ~outside)[steps].sum()),
        "cost_kwh": float(costs_kwh(plan, log)[steps].sum()),
        **money,
        **{
            f"{name}_kwh": float(log.figure(f"{name}_kw")[steps].sum()) * plan.step_seconds / 3600
            for name in ("import", "load", "losses")
        },
        "tap_operations": int(operations(log.taps)[steps].sum()),
        "capacitor_operations": int(operations(log.steps_closed)[steps].sum()),
        "v_min_pu": float(log.figure("v_min_pu")[steps].min()),
        "v_max_pu": float(log.figure("v_max_pu")[steps].max()),
    }


def _by_period(plan: TuningPlan, log: Log) -> dict[str, list[float]]:
    firsts = np.arange(0, plan.periods.steps, plan.periods.length)
    return {
        "cost_kwh": np.add.reduceat(costs_kwh(plan, log), firsts).round(3).tolist(),
        "v_min_pu": np.minimum.reduceat(log.figure("v_min_pu"), firsts).round(5).tolist(),
        "v_max_pu": np.maximum.reduceat(log.figure("v_max_pu"), firsts).round(5).tolist(),
    }


def _operations(plan: TuningPlan, log: Log) -> dict[str, int]:
    devices = [f"RegControl.{name}" for name in plan.regulators] + [
        f"Capacitor.{name}" for name in plan.capacitors
    ]
    counts = operations(np.hstack([log.taps, log.steps_closed])).sum(axis=0)
    return dict(zip(devices, counts.tolist(), strict=True))
