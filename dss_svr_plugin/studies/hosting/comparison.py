"""What control buys: the same buses under the feeder's own controls, with volt-var, and scheduled."""

from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError
from ...opendss.api.engine import names_of
from ...opendss.compiling.loading import open_feeder
from ...scenario import Scenario
from . import variants
from .capacity import hosting_capacity


def compare_controls(scenario: Scenario, buses: list[str], out: Path, **options: Any) -> pd.DataFrame:
    """Each control has a hosting folder of its own in `out`. `options` are those of `hosting_capacity`."""
    if options.pop("volt_var", False):
        raise InputError("--compare runs with and without volt-var by itself; remove --volt-var")
    feeder = scenario.feeder
    with open_feeder(feeder.master, feeder.commands, feeder.what_if) as loaded:
        has_capacitors = bool(names_of(loaded.dss, "Capacitor"))
    is_plant = not options.get("load")
    shipped, firm = variants.as_shipped(scenario), options | {"max_curtailment_pct": 0.0}
    controls = {
        "regcontrol": (shipped, firm),
        "volt-var": (shipped, firm | {"volt_var": True}),
        "scheduled": (variants.fully_scheduled(scenario, has_capacitors, is_plant), options),
    }
    if not is_plant:
        del controls["volt-var"]
    tables = {
        name: hosting_capacity(variant, buses, out / name, **given).set_index("bus")[["kw", "limited_by"]]
        for name, (variant, given) in controls.items()
    }
    return pd.concat(tables, axis="columns")
