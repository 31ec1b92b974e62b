"""Boils a run down to what a page can show, one part at a time, so that a year fits in little memory."""

from datetime import timezone
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..settings import Limits, matching
from .reader import Results, stream

MAX_POINTS = 3000  # per curve; about two for each pixel of a wide plot
VIOLATION_SLACK_PU = 1e-4  # as in `steps.violations`


def thinned(values: NDArray[np.float64], most: int = MAX_POINTS) -> NDArray[np.intp]:
    """The indices worth drawing of a staircase: every change, or else each stretch's lowest and highest."""
    missing = np.isnan(values)
    changed = np.ones(len(values), dtype=bool)
    changed[1:] = (values[1:] != values[:-1]) & ~(missing[1:] & missing[:-1])
    if changed.sum() <= most:
        return np.flatnonzero(changed)
    size = -(-2 * len(values) // most)
    stretches = np.append(values, np.full(-len(values) % size, np.nan)).reshape(-1, size)
    starts = np.arange(0, len(values), size)
    # A stretch with no value gives its first index, so a long hole stays a hole.
    lowest = np.where(np.isnan(stretches), np.inf, stretches).argmin(axis=1)
    highest = np.where(np.isnan(stretches), -np.inf, stretches).argmax(axis=1)
    return np.unique(np.concatenate([[0, len(values) - 1], starts + lowest, starts + highest]))


class Digest:
    """The series and rankings of one run that has at least one step."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.steps = results.steps
        self.is_snapshot = len(self.steps) == 1
        limits = results.metadata["scenario"].get("limits", {})
        self.limits = Limits(**{key: limits[key] for key in ("v_min", "v_max", "ignore") if key in limits})

    @cached_property
    def zone(self) -> timezone | None:
        """The first step's UTC offset. A plot keeps it throughout, or it would fold at a clock change."""
        offset = self.steps["time"].iloc[0].utcoffset()
        return None if offset is None else timezone(offset)

    @cached_property
    def edges(self) -> NDArray[np.str_]:
        """When each step starts, and when the last one ends."""
        times = pd.DatetimeIndex(self.steps["time"])
        if self.zone is not None:
            times = times.tz_convert(self.zone).tz_localize(None)
        step_ms = round(1000 * self.results.metadata["step_seconds"])
        edges = times.to_numpy().astype("datetime64[ms]")
        edges = np.append(edges, edges[-1] + np.timedelta64(step_ms, "ms"))
        whole_minutes = not (edges.astype(np.int64) % 60_000).any()
        return np.char.replace(np.datetime_as_string(edges, "m" if whole_minutes else "ms"), "T", " ")

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Tap positions, with a row per step and a column per regulator."""
        table = self.results.taps.pivot(index="step", columns="regulator", values="tap")
        return table.reindex(self.steps["step"])

    @cached_property
    def operations(self) -> "pd.Series[int]":
        moves = self.results.tap_operations
        counts = (moves["to_tap"] - moves["from_tap"]).abs().groupby(moves["regulator"]).sum()
        return counts.reindex(self.positions.columns, fill_value=0)

    @cached_property
    def dg(self) -> pd.DataFrame | None:
        """All units' `p_kw` and `q_kvar` by step; None for a feeder without DG."""
        parts = stream(self.results, "dispatch", ["step", "p_kw", "q_kvar"])
        totals = pd.concat(part.to_pandas().groupby("step").sum(min_count=1) for part in parts)
        return None if totals.empty else totals.reindex(self.steps["step"])

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Each node that is held to the limits, in feeder order: its extremes, their steps, its margin."""
        low, high = self.limits.v_min, self.limits.v_max
        found = None
        for part in stream(self.results, "voltages", ["step", "node", "v_pu"]):
            rows = part.drop_null().to_pandas(strings_to_categorical=True)
            v_pu, step = rows["v_pu"], rows["step"]
            outside = (v_pu < low - VIOLATION_SLACK_PU) | (v_pu > high + VIOLATION_SLACK_PU)
            columns = {"v_min_pu": v_pu, "v_min_step": step, "v_max_pu": v_pu, "v_max_step": step}
            extremes = _extremes(pd.DataFrame({"node": rows["node"], **columns, "outside": outside}))
            found = extremes if found is None or found.empty else _extremes(pd.concat([found, extremes]))
        assert found is not None
        buses = [node.partition(".")[0] for node in found["node"]]
        ignored = {bus for glob in self.limits.ignore for bus in matching(glob, buses)}
        found = found.loc[np.array([bus not in ignored for bus in buses], dtype=bool)]
        return found.assign(margin_pu=np.minimum(found["v_min_pu"] - low, high - found["v_max_pu"]))


def _extremes(rows: pd.DataFrame) -> pd.DataFrame:
    """One row per node from several."""
    rows = rows.reset_index(drop=True)
    groups = rows.groupby("node", sort=False, observed=True)
    outside = groups["outside"].sum()
    columns: dict[str, Any] = {"node": outside.index.astype(str), "outside": outside.to_numpy()}
    for name, where in (("v_min", groups["v_min_pu"].idxmin()), ("v_max", groups["v_max_pu"].idxmax())):
        for column in (f"{name}_pu", f"{name}_step"):
            columns[column] = rows[column].to_numpy()[where.to_numpy(dtype=np.intp)]
    return pd.DataFrame(columns)
