"""The headline figures of one or more runs, worded once for the terminal and the page."""

from collections.abc import Sequence
from datetime import timedelta

from ..record import Status
from ..settings import format_duration
from .reader import Results

ABSENT = "-"

# Label, key of `Results.summary()`, format. "z" keeps a rounded -0.0 from showing its sign.
_ENERGY = (
    ("Import (kWh)", "import_kwh", "z,.1f"),
    ("Load (kWh)", "load_kwh", "z,.1f"),
    ("Losses (kWh)", "losses_kwh", "z,.1f"),
    ("Curtailed (kWh)", "curtailed_kwh", "z,.1f"),
)
_QUALITY = (
    ("Tap operations", "tap_operations", ","),
    ("Steps with a voltage violation", "violating_steps", ","),
    ("Lowest voltage (pu)", "v_min_pu", ".4f"),
    ("Highest voltage (pu)", "v_max_pu", ".4f"),
    ("Mean gap (% of load)", "mean_gap_pct", "z.2f"),
    ("Largest gap (% of load)", "max_gap_pct", "z.2f"),
)


def headline_rows(runs: Sequence[Results]) -> list[list[str]]:
    """Rows of a label and one cell per run. A row that no run has a figure for is left out."""
    columns = [_headlines(results) for results in runs]
    rows = [[label, *(column.get(label, ABSENT) for column in columns)] for label in _labels(columns)]
    return [row for row in rows if set(row[1:]) != {ABSENT}]


def _labels(columns: Sequence[dict[str, str]]) -> list[str]:
    """Every column's labels, each after the label that it follows in its own column."""
    labels: list[str] = []
    for column in columns:
        position = 0
        for label in column:
            if label not in labels:
                labels.insert(position, label)
            position = labels.index(label) + 1
    return labels


def _headlines(results: Results) -> dict[str, str]:
    summary, metadata = results.summary(), results.metadata
    steps, planned = summary["steps"], metadata["planned_steps"]
    step = format_duration(timedelta(seconds=metadata["step_seconds"]))
    cells = {"Method": str(metadata["scenario"].get("control", {}).get("method", ABSENT))}
    if not results.complete:
        cells["Steps"] = f"{steps:,} of {planned:,}, unfinished"
    else:
        cells["Steps"] = "1 snapshot" if planned == 1 else f"{steps:,} x {step}"
    if steps == 0:
        return cells
    for label, key, form in _ENERGY:
        if planned == 1:  # a snapshot has power, not energy
            cells[label.replace("kWh", "kW")] = format(summary[key] * 3600 / metadata["step_seconds"], form)
        else:
            cells[label] = format(summary[key], form)
    for label, key, form in _QUALITY:
        cells[label] = ABSENT if summary[key] is None else format(summary[key], form)
    for label, key in (("Steps with a bound", "bounded_steps"), ("Steps with an SDP solve", "sdp_solves")):
        cells[label] = f"{summary[key]:,}" if summary[key] else ABSENT
    for status in dict.fromkeys([*Status, *summary["statuses"]]):
        count = summary["statuses"].get(status)
        cells[f"Status {status}"] = f"{count:,}" if count else ABSENT
    cells["Computing time (s)"] = f"{summary['seconds']:,.1f}"
    return cells
