"""The headline figures of one or more runs, worded once for the terminal and the page."""

from collections.abc import Sequence
from datetime import timedelta

from ..record import Status
from ..settings import format_duration
from .reader import Results

ABSENT = "-"

Rows = list[list[str]]  # each a label, then one cell per run


def headline_groups(runs: Sequence[Results]) -> dict[str, Rows]:
    """Rows by topic. A row that no run has a figure for is left out."""
    columns = [_headlines(results) for results in runs]
    groups = {}
    for topic, labels in columns[0].items():
        rows = [[label, *(column[topic][label] for column in columns)] for label in labels]
        if shown := [row for row in rows if set(row[1:]) != {ABSENT}]:
            groups[topic] = shown
    return groups


def headline_rows(runs: Sequence[Results]) -> Rows:
    return [row for rows in headline_groups(runs).values() for row in rows]


def _headlines(results: Results) -> dict[str, dict[str, str]]:
    """The same topics and labels for every run."""
    summary, metadata = results.summary(), results.metadata
    snapshot = metadata["planned_steps"] == 1  # has power, not energy

    def figure(key: str, form: str, *, shown: object = True, scale: float = 1) -> str:
        known = shown and summary["steps"] and summary[key] is not None
        return format(summary[key] * scale, form) if known else ABSENT

    # "z" keeps a rounded -0.0 from showing its sign.
    flows = ("import", "load", "losses", "curtailed")
    per_hour = 3600 / metadata["step_seconds"]
    energy = {f"{f.title()} (kWh)": figure(f"{f}_kwh", "z,.1f", shown=not snapshot) for f in flows}
    power = {f"{f.title()} (kW)": figure(f"{f}_kwh", "z,.1f", shown=snapshot, scale=per_hour) for f in flows}
    counts = {status: f"{count:,}" for status, count in summary["statuses"].items()}
    return {
        "Run": {
            "Method": str(metadata["scenario"].get("control", {}).get("method", ABSENT)),
            "Steps": _extent(results),
            **{f"Status {status}": counts.get(status, ABSENT) for status in Status},
            "Computing time (s)": figure("seconds", ",.1f"),
        },
        "Voltage and wear": {
            "Steps outside voltage limits": figure("violating_steps", ","),
            "Lowest voltage (pu)": figure("v_min_pu", ".4f"),
            "Highest voltage (pu)": figure("v_max_pu", ".4f"),
            "Tap operations": figure("tap_operations", ",", shown=not snapshot),
        },
        "Energy": energy | power,
        "Optimality": {
            "Mean gap (% of load)": figure("mean_gap_pct", "z.2f"),
            "Largest gap (% of load)": figure("max_gap_pct", "z.2f"),
            "Steps with a bound": figure("bounded_steps", ",", shown=summary["bounded_steps"]),
            "Steps with an SDP solve": figure("sdp_solves", ",", shown=summary["sdp_solves"]),
        },
    }


def _extent(results: Results) -> str:
    steps, planned = len(results.steps), results.metadata["planned_steps"]
    if not results.complete:
        return f"{steps:,} of {planned:,}, unfinished"
    step = format_duration(timedelta(seconds=results.metadata["step_seconds"]))
    return "1 snapshot" if planned == 1 else f"{steps:,} x {step}"
