"""The headline figures of one or more runs, worded once for the terminal and the page."""

import math
from collections.abc import Sequence
from datetime import timedelta

import pandas as pd

from ..record import Status
from ..results.reader import Results, solved_steps, step_costs, unsolved_steps
from ..settings import format_duration
from .prices import Prices
from .volts import voltage, voltage_label

ABSENT = "-"

Rows = list[list[str]]  # each a label, then one cell per run


def headline_groups(runs: Sequence[Results], prices: Prices | None = None) -> dict[str, Rows]:
    return grouped([_headlines(results, prices or Prices()) for results in runs])


def grouped(columns: Sequence[dict[str, dict[str, str]]]) -> dict[str, Rows]:
    """Rows by topic, from each run's cells by topic and label. A row that no run fills is left out."""
    groups = {}
    for topic in columns[0] if columns else ():
        labels = dict.fromkeys(label for column in columns for label in column[topic])
        rows = [[label, *(column[topic].get(label, ABSENT) for column in columns)] for label in labels]
        if shown := [row for row in rows if set(row[1:]) != {ABSENT}]:
            groups[topic] = shown
    return groups


def number(value: float | None, form: str) -> str:
    # "z" keeps a rounded -0.0 from showing its sign.
    return ABSENT if value is None or math.isnan(value) else format(value, f"z{form}")


def headline_rows(runs: Sequence[Results]) -> Rows:
    return [row for rows in headline_groups(runs).values() for row in rows]


def _headlines(results: Results, prices: Prices) -> dict[str, dict[str, str]]:
    """The same topics and labels for every run."""
    summary, metadata, steps = results.summary(), results.metadata, solved_steps(results)
    snapshot = metadata["planned_steps"] == 1  # has power, not energy

    def figure(key: str, form: str, *, shown: object = True, scale: float = 1) -> str:
        known = shown and summary["steps"] and summary[key] is not None
        return number(summary[key] * scale, form) if known else ABSENT

    def at_highest(column: str, shown: str) -> str:
        if not steps[column].count():
            return ABSENT
        value = steps[shown].iloc[steps[column].argmax()]
        return f"{value:%Y-%m-%d %H:%M}" if shown == "time" else str(value)

    flows = ("import", "load", "losses", "curtailed")
    per_hour = 3600 / metadata["step_seconds"]
    energy = {f"{f.title()} (kWh)": figure(f"{f}_kwh", ",.1f", shown=not snapshot) for f in flows}
    power = {f"{f.title()} (kW)": figure(f"{f}_kwh", ",.1f", shown=snapshot, scale=per_hour) for f in flows}
    extremes = {"Lowest voltage": summary["v_min_pu"], "Highest voltage": summary["v_max_pu"]}
    totals = summary["import_kwh"], summary["tap_operations"], summary["capacitor_operations"]
    costs = prices.costs(*totals, totals_of(step_costs(results)))
    labels = ("Cost of energy", "Cost of operations", "Cost of battery wear", "Total cost")
    money = zip(labels, costs, strict=True)
    battery_kw = results.storage["p_kw"][~results.storage["step"].isin(unsolved_steps(results))]
    for words, kw in (("charged", -battery_kw), ("discharged", battery_kw)):
        kwh = kw.clip(lower=0).sum() / per_hour if kw.any() and not snapshot else None
        energy[f"Batteries {words} (kWh)"] = number(kwh, ",.1f")
    peak = {
        "Peak import (kW)": figure("peak_import_kw", ",.1f"),
        "Peak reactive import (kvar)": figure("peak_import_kvar", ",.1f"),
        "Time of peak import": at_highest("import_kw", "time"),
        "Peak export (kW)": number(-lowest if (lowest := steps["import_kw"].min()) < 0 else None, ",.1f"),
    }
    counts = {status: f"{count:,}" for status, count in summary["statuses"].items()}
    return {
        "Run": {
            "Method": str(metadata["scenario"].get("control", {}).get("method", ABSENT)),
            "Steps": _extent(results),
            **{f"Status {status}": counts.get(status, ABSENT) for status in Status},
            "Unsolved steps, left out of the totals": figure(
                "unsolved_steps", ",.0f", shown=summary["unsolved_steps"]
            ),
            "Computing time (s)": figure("seconds", ",.1f"),
        },
        "Voltage and wear": {
            "Steps outside voltage limits": figure("violating_steps", ",.0f"),
            **{voltage_label(side): ABSENT if v is None else voltage(v) for side, v in extremes.items()},
            "Worst unbalance (%)": figure("max_unbalance_pct", ".2f"),
            "Tap operations": figure("tap_operations", ",.0f", shown=not snapshot),
            "Capacitor operations": figure(
                "capacitor_operations", ",.0f", shown=not snapshot and len(results.capacitors)
            ),
        },
        "Energy": energy | power,
        "Peaks": {
            **({} if snapshot else peak),
            "Worst loading (% of rating)": figure("max_loading_pct", ",.1f"),
            "Most loaded element": at_highest("max_loading_pct", "max_loading_element"),
            "Time of worst loading": ABSENT if snapshot else at_highest("max_loading_pct", "time"),
        },
        "Money": {
            prices.label(words): number(cost, ",.2f")
            for words, cost in money
            if summary["steps"] and not snapshot
        },
        "Optimality": {
            "Mean gap (% of load)": figure("mean_gap_pct", ".2f"),
            "Largest gap (% of load)": figure("max_gap_pct", ".2f"),
            "Steps with a bound": figure("bounded_steps", ",.0f", shown=summary["bounded_steps"]),
            "Steps with an SDP solve": figure("sdp_solves", ",.0f", shown=summary["sdp_solves"]),
        },
    }


def totals_of(costs: pd.DataFrame | None) -> dict[str, float] | None:
    return None if costs is None else {str(name): float(total) for name, total in costs.sum().items()}


def _extent(results: Results) -> str:
    steps, planned = len(results.steps), results.metadata["planned_steps"]
    if not results.complete:
        return f"{steps:,} of {planned:,}, unfinished"
    step = format_duration(timedelta(seconds=results.metadata["step_seconds"]))
    return "1 snapshot" if planned == 1 else f"{steps:,} x {step}"
