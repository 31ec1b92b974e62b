"""Allocation: how closely it gives back hidden loads, and in how many power flows."""

import sys
from pathlib import Path

import numpy as np
from harness import DATA, HERE, Rows, table

from dss_svr_plugin import Scenario, run
from dss_svr_plugin.studies.replay import allocate

sys.path.append(str(HERE.parent / "tests"))
from recording import currents, daily_sun, powers, record, voltages

# The master file, the head, a recloser, and nodes far from the source.
FEEDERS = {
    "IEEE 13": ("ieee13/IEEE13Nodeckt.dss", "Line.650632", "Line.670671", ("611.3", "675.1")),
    "IEEE 34": ("ieee34/ieee34Mod1.dss", "Line.L1", "Line.L25", ("890.1", "848.2")),
    "IEEE 37, delta": ("ieee37/ieee37.dss", "Line.L35", "Line.L4", ("741.1.2", "724.2.3")),
    "IEEE 123": ("ieee123/IEEE123Master.dss", "Line.L115", "Line.Sw2", ("65.1", "104.3")),
    "EPRI K1": ("epri_k1/Master_NoPV.dss", "Vsource.source", "Line.oh_10548922", ("ld_10549294.3",)),
    "EPRI J1": ("epri_j1/Master_withPV.dss", "Vsource.source", "Line.oh_b18853", ("x_b19009_cust1-a.1",)),
    "8500-node": ("ieee8500/Master.dss", "Line.ln5710794-3", "Line.ln5562932-1", ("sx2748781a.1",)),
}
# J1's load model jumps at these limits, so its power flow would not be unique.
COMMANDS = {"EPRI J1": ("BatchEdit Load..* vminpu=0.8 vmaxpu=1.2",)}


@table(needs="replay")
def replay_scada(folder: Path, quick: bool) -> Rows:
    """A synthetic SCADA day on IEEE 123, whose hidden loads took 68,503 kWh."""
    span = {"time.end": "2019-06-12T01:00:00"} if quick else {}
    scenario = Scenario.load(DATA / "replay/ieee123_scada_day.toml", span)
    runs = {
        method: run(scenario.with_overrides({"control.method": method}), folder / method)
        for method in ("fixed", "mbopf")
    }
    for name, each in runs["fixed"].residuals.groupby("measurement", observed=True, sort=False):
        error = each.simulated - each.measured
        yield {
            "Measurement": name,
            "Bias": f"{error.mean():+.4f}",
            "RMS error": f"{np.sqrt((error**2).mean()):.4f}",
            "Largest error": f"{(error / each.measured).abs().max():.3%}",
        }
    for method, results in runs.items():
        summary = results.summary()
        yield {"Method": method} | {
            key: f"{summary[key]:,.0f}" for key in ("load_kwh", "import_kwh", "violating_steps")
        }


@table
def replay_feeders(folder: Path, quick: bool) -> Rows:
    """Allocation on days that plain OpenDSS recorded, with the largest errors over the steps."""
    steps = 4 if quick else 24
    for name, (master, head, recloser, nodes) in list(FEEDERS.items())[: 1 if quick else None]:
        meters = (
            powers(head) | currents(head) | powers(recloser, "R") | currents(recloser, "R") | voltages(*nodes)
        )
        (place := folder / Path(master).parent).mkdir()
        day = record(
            place,
            DATA / "feeders" / master,
            meters,
            steps=steps,
            sun=daily_sun(steps),
            commands=COMMANDS.get(name, ()),
        )
        day.feeder["loadshapes"] = "none"
        flows, results = allocate(day.scenario(), [])[1].flows, day.replay()
        yield {
            "Feeder": name,
            "Load error %": f"{100 * day.load_error(results).max():.3f}",
            "Voltage error V": f"{day.voltage_error_v(results):.3f}",
            "Flows a step": f"{flows.mean():.1f}",
            "Most flows": flows.max(),
        }
