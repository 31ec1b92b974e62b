"""Reads a run folder, finished or not."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow as pa

from ..errors import InputError
from ..grid.objective import operations
from ..record import UNSOLVED
from . import tables
from .costs import costs_at, wear_kwh_of
from .run_folder import RunFolder, read_part, stored_columns

_OF_A_FLOW = ("_kw", "_kvar", "_pu", "_pct", "_deg", "_unbalance", "_element")  # how such columns' names end


class Results:
    """The finished steps of a run, as they stood when it was opened. Tables are read on first use."""

    def __init__(self, path: str | Path) -> None:
        self._folder = RunFolder(Path(path).absolute())
        self._metadata = self._folder.read_metadata()
        self._finished_steps = self._folder.finished_steps()

    @classmethod
    def open(cls, path: str | Path) -> Self:
        """Open the folder that a run was given as `out`. The run may be unfinished, or still going."""
        return cls(path)

    def __repr__(self) -> str:
        return f"<Results {self.path}: {self._finished_steps} of {self.metadata['planned_steps']} steps>"

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def metadata(self) -> dict[str, Any]:
        """The content of `run.json`."""
        return self._metadata

    @property
    def complete(self) -> bool:
        return bool(self.metadata["complete"] and self._finished_steps == self.metadata["planned_steps"])

    @cached_property
    def steps(self) -> pd.DataFrame:
        return self._read("steps")

    @cached_property
    def taps(self) -> pd.DataFrame:
        return self._read("taps")

    @cached_property
    def tap_operations(self) -> pd.DataFrame:
        return self._read("tap_operations")

    @cached_property
    def voltages(self) -> pd.DataFrame:
        return self._read("voltages")

    @cached_property
    def dispatch(self) -> pd.DataFrame:
        return self._read("dispatch")

    @cached_property
    def capacitors(self) -> pd.DataFrame:
        return self._read("capacitors")

    @cached_property
    def storage(self) -> pd.DataFrame:
        return self._read("storage")

    @cached_property
    def residuals(self) -> pd.DataFrame:
        return self._read("residuals")

    def summary(self) -> dict[str, Any]:
        """The headline figures as plain Python values; None where a run has no such figure."""
        steps, moves = solved_steps(self), self.tap_operations
        costs = step_costs(self)
        hours = self.metadata["step_seconds"] / 3600
        return {
            "steps": len(steps),
            "unsolved_steps": len(unsolved_steps(self)),
            **{
                f"{name}_kwh": float(steps[f"{name}_kw"].sum() * hours)
                for name in ("import", "load", "losses", "curtailed")
            },
            "cost": None if costs is None else float(costs.sum().sum()),
            "tap_operations": int((moves["to_tap"] - moves["from_tap"]).abs().sum()),
            "capacitor_operations": int(_capacitor_operations(self).to_numpy().sum()),
            "peak_import_kw": _number(steps["import_kw"].max()),
            "peak_import_kvar": _number(steps["import_kvar"].max()),
            "max_unbalance_pct": _number(steps["unbalance_pct"].max()),
            "max_loading_pct": _number(steps["max_loading_pct"].max()),
            "violating_steps": int((steps["violations"] > 0).sum()),
            "v_min_pu": _number(steps["v_min_pu"].min()),
            "v_max_pu": _number(steps["v_max_pu"].max()),
            "bounded_steps": int(steps["bound_kw"].count()),
            "mean_gap_pct": _number(steps["gap_pct"].mean()),
            "max_gap_pct": _number(steps["gap_pct"].max()),
            "sdp_solves": int(steps["sdp_solved"].sum()),
            "seconds": float(steps["seconds"].sum()),
            "statuses": {str(name): int(count) for name, count in steps["status"].value_counts().items()},
        }

    def _read(self, table: str) -> pd.DataFrame:
        frame: pd.DataFrame = pa.concat_tables(stream(self, table)).to_pandas()
        return frame


def operations_of(positions: pd.DataFrame) -> pd.DataFrame:
    """With a row for each step and a column for each device, as `positions` has."""
    return pd.DataFrame(operations(positions.to_numpy(float)), positions.index, positions.columns)


def step_costs(results: Results) -> pd.DataFrame | None:
    """By step, what `energy`, `taps`, `capacitors` and `batteries` cost. None without a tariff."""
    if not results.metadata["scenario"].get("tariff"):
        return None
    steps = solved_steps(results).set_index("step")
    energy_kwh = steps["import_kw"] * results.metadata["step_seconds"] / 3600
    return costs_at(steps["price_per_kwh"], energy_kwh, wear_kwh(results, results))


def wear_kwh(results: Results, priced_as: Results) -> pd.DataFrame:
    """By step, the wear of `taps`, `capacitors` and `batteries`, at the prices of the run `priced_as`."""
    logged = solved_steps(results), results.tap_operations, _capacitor_operations(results), results.storage
    return wear_kwh_of(priced_as.metadata, *logged)


def _capacitor_operations(results: Results) -> pd.DataFrame:
    return operations_of(results.capacitors.pivot(index="step", columns="capacitor", values="steps_closed"))


def unsolved_steps(results: Results) -> "pd.Series[int]":
    """The numbers of the steps at which OpenDSS gave no power flow, or a wrong one."""
    return results.steps["step"][results.steps["status"].isin(UNSOLVED)]


def solved_steps(results: Results) -> pd.DataFrame:
    """The `steps` table, with null for what was read from a flow that failed."""
    steps = results.steps
    if not (failed := steps["status"].isin(UNSOLVED)).any():
        return steps
    return steps.assign(
        **{name: steps[name].mask(failed) for name in steps.columns if name.endswith(_OF_A_FLOW)}
    )


def stream(results: Results, table: str, columns: Sequence[str] | None = None) -> Iterator[Any]:
    """A table's finished parts in step order, as Arrow tables; the first is empty."""
    if results._folder.read_metadata().get("created") != results.metadata.get("created"):
        raise InputError(f"the run in {results.path} was overwritten after it was opened; open it again")
    parts = [part for part in results._folder.parts(table) if part.stop <= results._finished_steps]
    if parts:
        yield from (read_part(table, part, columns) for part in parts)
    elif predates(results, table):
        empty = tables.schema(table, next(stream(results, "steps"))["time"].type).empty_table()
        yield empty.select(columns or empty.column_names)
    else:
        raise InputError(f"{results._folder.table_path(table)} is missing or empty; copy the whole run")


def predates(results: Results, table: str) -> bool:
    """Whether the run is from a release that wrote no such table."""
    if table == "storage":  # it came with this column
        return any("price_per_kwh" not in stored_columns(part) for part in results._folder.parts("steps")[:1])
    return table == "residuals" and not results.metadata["scenario"].get("measurements")


def _number(value: float) -> float | None:
    return None if pd.isna(value) else float(value)
