"""How much more PV does a feeder take when MBOPF sets its taps, in place of its own RegControls?

Run from anywhere: python examples/compare_hosting.py [BUS ...]. It writes under runs/compare_hosting.
"""

import sys
from pathlib import Path

import pandas as pd

from dss_svr_plugin import Scenario, hosting_capacity

SCENARIO = Path(__file__).resolve().parents[1] / "scenarios" / "ieee13.toml"
BUSES = sys.argv[1:] or ["680", "652"]

tables = {}
for method in ("regcontrol", "mbopf"):
    scenario = Scenario.load(SCENARIO, {"control.method": method})
    table = hosting_capacity(scenario, BUSES, f"runs/compare_hosting/{method}", overwrite=True)
    tables[method] = table.set_index("bus")[["kw", "limited_by", "location"]]

print(pd.concat(tables, axis="columns").to_string())
