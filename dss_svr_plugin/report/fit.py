"""How well the model reproduces each measurement of a replay."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..grid.regulator import BASE_VOLTS
from ..results.provenance import has_recorded_taps
from ..results.reader import Results
from .headlines import Rows, number

HEADER = ("Measurement", "At", "Use", "Readings", "Unit", "Bias", "RMS error", "Largest error")
# By the scenario's unit: its symbol, and decimals that resolve about a tenth of what a meter does.
_UNITS = {
    "kw": ("kW", 2),
    "kvar": ("kvar", 2),
    "mw": ("MW", 4),
    "mvar": ("Mvar", 4),
    "amps": ("A", 2),
    "pu": ("pu", 5),
    "v120": ("V", 3),
}


@dataclass(frozen=True, eq=False)
class MeasurementFit:
    """One measurement in one run. The series have a value or NaN at every step."""

    name: str
    entry: dict[str, Any]  # its [[measurements]] entry
    measured: "pd.Series[float]"
    simulated: "pd.Series[float]"

    @property
    def errors(self) -> "pd.Series[float]":
        return (self.simulated - self.measured).dropna()

    @property
    def unit(self) -> str:
        return _UNITS.get(self.entry.get("unit", ""), ("", 0))[0]

    @property
    def decimals(self) -> int:
        return _UNITS.get(self.entry.get("unit", ""), ("", 4))[1]

    @property
    def rms(self) -> float:
        return math.sqrt((self.errors**2).mean())

    @property
    def largest(self) -> float:
        """The error furthest from zero, with its sign."""
        return max(self.errors.min(), self.errors.max(), key=abs)


def replays_the_record(results: Results) -> bool:
    """Whether the run keeps the feeder and the controls of the measured day. A what-if does not."""
    scenario = results.metadata["scenario"]
    method = scenario.get("control", {}).get("method")
    if scenario.get("feeder", {}).get("what_if"):
        return False
    if has_recorded_taps(scenario):
        return bool(method == "fixed")
    return bool(method == "regcontrol" or (method == "fixed" and results.taps.empty))


def fits_by_run(runs: Mapping[str, Results]) -> dict[str, list[MeasurementFit]]:
    """Those of the runs that replay the record, or of the what-ifs if there are no others."""
    found = {label: fits for label, results in runs.items() if (fits := fits_of(results))}
    return {label: fits for label, fits in found.items() if replays_the_record(runs[label])} or found


def advice(results: Results, fits: list[MeasurementFit]) -> str:
    """What to make of the errors; "" where there is nothing to add."""
    if replays_the_record(results):
        return _margin_advice(fits)
    return (
        "This run is a what-if, so these differences include the effect of its changes. For the model's own"
        " error, report a run with the recorded taps (fixed), or regcontrol if none are recorded."
    )


def fits_of(results: Results) -> list[MeasurementFit]:
    rows = results.residuals
    if rows.empty:
        return []
    entries = results.metadata["scenario"].get("measurements", [])
    groups = rows.groupby("measurement", sort=False)  # in the order of the entries
    fits = []
    for k, (name, group) in enumerate(groups):
        series = group.set_index("step").reindex(results.steps["step"])
        entry = entries[k] if len(entries) == groups.ngroups else {}
        fits.append(MeasurementFit(str(name), entry, series["measured"], series["simulated"]))
    return fits


def fit_rows(fits: list[MeasurementFit]) -> Rows:
    """Under `HEADER`. An error is simulated less measured."""
    return [
        [
            fit.name,
            f"{fit.entry.get('at', '')}"
            + (f", phase {fit.entry['phase']}" if fit.entry.get("phase") else ""),
            "allocates" if fit.entry.get("allocate") else "compared",
            f"{len(fit.errors):,}",
            fit.unit,
            *(number(value, f",.{fit.decimals}f") for value in (fit.errors.mean(), fit.rms, fit.largest)),
        ]
        for fit in fits
    ]


def _margin_advice(fits: list[MeasurementFit]) -> str:
    """How far the limits would have to move in to cover the errors at the voltage meters; "" without any."""
    bases = {"pu": 1, "v120": BASE_VOLTS}
    errors = [fit.errors / bases[fit.entry["unit"]] for fit in fits if fit.entry.get("unit") in bases]
    errors_pu = pd.concat(errors) if errors else pd.Series()
    if errors_pu.empty:
        return ""
    above, below = (max(0.0, float(error)) for error in (errors_pu.max(), -errors_pu.min()))
    return (
        f"At the voltage meters the model reads up to {above * BASE_VOLTS:.2f} V too high and"
        f" {below * BASE_VOLTS:.2f} V too low, on a 120 V base. To cover that, raise limits.v_min by"
        f" {above:.4f} pu and lower limits.v_max by {below:.4f} pu. Nodes without a meter may be further out."
    )
