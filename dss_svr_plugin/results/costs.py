"""What a run's wear comes to, and what its steps cost at a tariff."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..scenario import with_defaults
from ..settings import CapacitorRule, as_globs, matching


def costs_at(
    price_per_kwh: "pd.Series[float]", energy_kwh: "pd.Series[float]", wear_kwh: pd.DataFrame
) -> pd.DataFrame:
    """By step, of the `energy` and of each kind of wear, which counts at the mean of the absolute prices."""
    costs: pd.DataFrame = wear_kwh * price_per_kwh.abs().mean()
    return costs.assign(energy=energy_kwh * price_per_kwh)


def wear_kwh_of(
    metadata: Mapping[str, Any],
    steps: pd.DataFrame,
    tap_moves: pd.DataFrame,
    capacitor_operations: pd.DataFrame,
    storage: pd.DataFrame,
) -> pd.DataFrame:
    """By step, of `taps`, `capacitors` and `batteries`, at the prices in the scenario of `metadata`."""
    scenario, hours = with_defaults(metadata["scenario"]), metadata["step_seconds"] / 3600
    steps = steps.set_index("step")
    taps = (tap_moves["to_tap"] - tap_moves["from_tap"]).abs().groupby(tap_moves["step"]).sum()
    usual_kwh = CapacitorRule(elements="*").switch_cost_kwh
    switching_kwh = _by_rule(
        capacitor_operations.columns, "capacitor.", scenario["capacitors"], "switch_cost_kwh", usual_kwh
    )
    storage = storage[storage["step"].isin(steps.index[steps["import_kw"].notna()])]
    cycling = _by_rule(
        storage["element"].unique(), "storage.", scenario.get("storage", ()), "wear_cost_kwh", 0
    )
    cycled_kwh = storage["p_kw"].clip(lower=0) * hours * storage["element"].map(cycling).astype(float)
    wear_kwh = pd.DataFrame(
        {
            "taps": taps * scenario["control"]["tap_cost_kwh"],
            "capacitors": (capacitor_operations * switching_kwh).sum(axis="columns"),
            "batteries": cycled_kwh.groupby(storage["step"]).sum(),
        },
        index=steps.index,
        dtype=float,
    )
    return wear_kwh.fillna(0)


def _by_rule(
    names: Iterable[str], prefix: str, rules: Iterable[Mapping[str, Any]], key: str, otherwise: float
) -> "pd.Series[float]":
    """Each element's value of `key` in the last rule that names it, with or without its class."""
    name_of = {name.removeprefix(prefix): name for name in names}
    found = dict.fromkeys(name_of.values(), otherwise)
    for rule in rules:
        for glob in as_globs(rule["elements"]):
            found |= {
                name_of[n]: rule[key] for n in matching(glob.strip().lower().removeprefix(prefix), name_of)
            }
    return pd.Series(found, dtype=float)
