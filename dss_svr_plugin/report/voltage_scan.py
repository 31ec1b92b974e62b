"""One pass over a run's voltages, a part at a time, so that a year fits in little memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grid.arrays import Floats, Ints
from ..grid.limits import breaks
from ..results.reader import Results, stream, unsolved_steps

# The lower and upper limits of the named nodes; infinite where a node is not held to any.
LimitsOf = Callable[[Sequence[str]], tuple[Floats, Floats]]


class WorstStep(NamedTuple):
    margin_pu: float
    step: int
    v_pu: dict[str, float]  # of the nodes that are held to limits


@dataclass(frozen=True, eq=False)
class VoltageScan:
    nodes: pd.DataFrame  # those held to limits, in feeder order: extremes and their steps, limits, margin
    steps: pd.DataFrame  # `worst_pu`, of the node with the least margin; `mean_pu`; and `at_loads_pu`
    lowest: WorstStep | None  # where a node has the least margin to its lower limit
    highest: WorstStep | None


def scan_voltages(results: Results, limits_of: LimitsOf, load_kw: Mapping[str, float]) -> VoltageScan:
    """`load_kw`, by bus and conductor, weights the mean voltage at the loads."""
    by_node: pd.DataFrame | None = None
    by_step: list[pd.DataFrame] = []
    candidates: dict[str, WorstStep] = {}
    known: list[str] = []
    for steps, nodes, v_pu in _matrices(results):
        if nodes != known:
            known, (low, high) = nodes, limits_of(nodes)
            weights = np.array([load_kw.get(".".join(node.split(".")[:2]), 0.0) for node in nodes])
        logged = ~np.isnan(v_pu)
        held = np.isfinite(low) | np.isfinite(high)
        margins = {
            "lowest": np.where(logged, v_pu - low, np.inf),
            "highest": np.where(logged, high - v_pu, np.inf),
        }
        for side, margin in margins.items():
            row, least = margin.argmin() // len(nodes), margin.min()
            if least < (candidates[side].margin_pu if side in candidates else np.inf):
                shown = {nodes[k]: float(v_pu[row, k]) for k in np.flatnonzero(held & logged[row])}
                candidates[side] = WorstStep(least, int(steps[row]), shown)
        margin = np.minimum(*margins.values())
        by_step.append(_by_step(steps, v_pu, margin, weights))
        part = _by_node(steps, v_pu, margin).assign(node=nodes, low_pu=low, high_pu=high)[held]
        by_node = part if by_node is None else _merged(pd.concat([by_node, part], ignore_index=True))
    if by_node is None:
        return VoltageScan(
            pd.DataFrame(),
            pd.DataFrame(columns=["worst_pu", "mean_pu", "at_loads_pu"], dtype=float),
            None,
            None,
        )
    to_low, to_high = by_node["v_min_pu"] - by_node["low_pu"], by_node["high_pu"] - by_node["v_max_pu"]
    by_node = by_node.assign(margin_pu=np.minimum(to_low, to_high), is_low=to_low <= to_high)
    return VoltageScan(by_node, pd.concat(by_step), candidates.get("lowest"), candidates.get("highest"))


def _matrices(results: Results) -> Iterator[tuple[Ints, list[str], Floats]]:
    """Each part's steps, its nodes, and their voltages with a row per step."""
    unsolved = unsolved_steps(results).to_numpy()
    for part in stream(results, "voltages", ["step", "node", "v_pu"]):
        rows = part.drop_null()
        if len(unsolved):
            rows = rows.filter(~np.isin(rows["step"].to_numpy(), unsolved))
        if rows.num_rows:
            nodes = rows["node"].combine_chunks().dictionary_encode()
            step = rows["step"].to_numpy()
            v_pu = np.full((step[-1] - step[0] + 1, len(nodes.dictionary)), np.nan)
            v_pu[step - step[0], nodes.indices.to_numpy()] = rows["v_pu"].to_numpy()
            yield np.arange(step[0], step[-1] + 1), nodes.dictionary.to_pylist(), v_pu


def _by_step(steps: Ints, v_pu: Floats, margin: Floats, weights: Floats) -> pd.DataFrame:
    logged, filled = ~np.isnan(v_pu), np.nan_to_num(v_pu)
    with np.errstate(invalid="ignore"):  # a step without voltages, or a feeder without loads, has no mean
        means = {
            "mean_pu": filled.sum(axis=1) / logged.sum(axis=1),
            "at_loads_pu": filled @ weights / (logged @ weights),
        }
    return pd.DataFrame({"worst_pu": v_pu[np.arange(len(steps)), margin.argmin(axis=1)], **means}, steps)


def _by_node(steps: Ints, v_pu: Floats, margin: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "v_min_pu": np.nanmin(v_pu, axis=0),
            "v_min_step": steps[np.nanargmin(v_pu, axis=0)],
            "v_max_pu": np.nanmax(v_pu, axis=0),
            "v_max_step": steps[np.nanargmax(v_pu, axis=0)],
            "outside": (breaks(-margin) & ~np.isnan(margin)).sum(axis=0),
        }
    )


def _merged(rows: pd.DataFrame) -> pd.DataFrame:
    """One row per node from several."""
    groups = rows.groupby("node", sort=False)
    merged = groups.agg({"outside": "sum", "low_pu": "first", "high_pu": "first"}).reset_index()
    for name, where in (("v_min", groups["v_min_pu"].idxmin()), ("v_max", groups["v_max_pu"].idxmax())):
        for column in (f"{name}_pu", f"{name}_step"):
            merged[column] = rows[column].to_numpy()[where.to_numpy(dtype=np.intp)]
    return merged
