"""The series of a run that a page shows. Long tables are read a part at a time, to spare memory."""

from collections.abc import Sequence
from datetime import timezone
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..grid.arrays import Floats
from ..grid.limits import voltage_ranges
from ..results.feeder_facts import FeederFacts
from ..results.reader import Results, operations_of, solved_steps, stream, unsolved_steps
from ..settings import Limits, matching
from ..validation import validated
from .voltage_scan import VoltageScan, scan_voltages

MAX_POINTS = 3000  # per curve; about two for each pixel of a wide plot
_UNKNOWN_KV = 1e6  # keeps a bus without a stored base out of the zones that go by kV


def thinned(values: NDArray[np.float64], most: int = MAX_POINTS) -> NDArray[np.intp]:
    """The indices worth drawing of a staircase: every change, or else each period's lowest and highest."""
    missing = np.isnan(values)
    changed = np.ones(len(values), dtype=bool)
    changed[1:] = (values[1:] != values[:-1]) & ~(missing[1:] & missing[:-1])
    if changed.sum() <= most:
        return np.flatnonzero(changed)
    size = -(-2 * len(values) // most)
    periods = np.append(values, np.full(-len(values) % size, np.nan)).reshape(-1, size)
    starts = np.arange(0, len(values), size)
    # A period with no value gives its first index, so a long hole stays a hole.
    lowest = np.where(np.isnan(periods), np.inf, periods).argmin(axis=1)
    highest = np.where(np.isnan(periods), -np.inf, periods).argmax(axis=1)
    return np.unique(np.concatenate([[0, len(values) - 1], starts + lowest, starts + highest]))


class RunSeries:
    """The series and rankings of one run that has at least one step."""

    def __init__(self, results: Results, facts: FeederFacts | None) -> None:
        self.results, self.facts = results, facts
        self.steps = solved_steps(results)
        self.is_snapshot = len(self.steps) == 1
        self.hours: float = results.metadata["step_seconds"] / 3600
        self.kwh_per_kw = 1 if self.is_snapshot else self.hours  # a snapshot's figures stay in kW
        limits = results.metadata["scenario"].get("limits", {})
        self.limits = validated(
            Limits, {k: v for k, v in limits.items() if k in Limits.model_fields}, str(results.path)
        )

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
        return self._by_step(self.results.taps, "regulator", "tap")

    @cached_property
    def capacitor_states(self) -> pd.DataFrame:
        return self._by_step(self.results.capacitors, "capacitor", "steps_closed")

    @cached_property
    def tap_moves(self) -> pd.DataFrame:
        """Operations, by step and regulator."""
        return operations_of(self.positions)

    @cached_property
    def capacitor_moves(self) -> pd.DataFrame:
        return operations_of(self.capacitor_states)

    @cached_property
    def operations(self) -> "pd.Series[float]":
        """Of each regulator, and of each capacitor that was switched."""
        switched = self.capacitor_moves.sum().add_prefix("capacitor.")
        return pd.Series({**self.tap_moves.sum().to_dict(), **switched[switched > 0].to_dict()}, dtype=float)

    @cached_property
    def dg(self) -> pd.DataFrame | None:
        """All units' `p_kw` and `q_kvar` by step; None for a feeder without DG."""
        return self._totals("dispatch", "p_kw", "q_kvar")

    @cached_property
    def batteries(self) -> pd.DataFrame | None:
        """Likewise, with `stored_kwh`."""
        return self._totals("storage", "p_kw", "q_kvar", "stored_kwh")

    @property
    def has_tariff(self) -> bool:
        return bool(self.steps["price_per_kwh"].count())

    def _totals(self, table: str, *columns: str) -> pd.DataFrame | None:
        parts = stream(self.results, table, ["step", *columns])
        totals = pd.concat(part.to_pandas().groupby("step").sum(min_count=1) for part in parts)
        totals.loc[totals.index.isin(unsolved_steps(self.results))] = np.nan
        return None if totals.empty else totals.reindex(self.steps["step"])

    @cached_property
    def voltages(self) -> VoltageScan:
        return scan_voltages(self.results, self._limits_of, self.facts.load_kw_by_node if self.facts else {})

    def _limits_of(self, nodes: Sequence[str]) -> tuple[Floats, Floats]:
        buses = [node.partition(".")[0] for node in nodes]
        ignored = {bus for glob in self.limits.ignore for bus in matching(glob, buses)}
        held = np.array([bus not in ignored for bus in buses], dtype=bool)
        geometry = self.facts and self.facts.geometry
        kv_by_bus = dict(zip(geometry.buses, geometry.base_kv, strict=True)) if geometry else {}
        low, high = voltage_ranges(
            self.limits, buses, np.array([kv_by_bus.get(bus, _UNKNOWN_KV) for bus in buses])
        )
        return np.where(held, low, -np.inf), np.where(held, high, np.inf)

    def _by_step(self, rows: pd.DataFrame, element: str, value: str) -> pd.DataFrame:
        return rows.pivot(index="step", columns=element, values=value).reindex(self.steps["step"])
