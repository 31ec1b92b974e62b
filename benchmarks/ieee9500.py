"""Twelve hours on the IEEE 9500-node feeder of the distopf package, with a few nodes out of reach."""

from importlib.util import find_spec
from pathlib import Path

from harness import SHARED, arguments, command, print_table, scratch

from dss_svr_plugin import Results

MASTER = "cases/dss/ieee9500_wye/Master-unbal-initial-config.dss"
SCENARIO = """
feeder.master = '{master}'
time = {{start = 2019-06-12T06:00:00, end = 2019-06-12T{end}:00:00, step = "1h"}}
control.resolve = "when_needed"
profiles = [
  {{file = '{week}', column = "load", applies_to = "Load.*"}},
  {{file = '{week}', column = "pv", applies_to = "PVSystem.*"}},
]
"""


def measure(folder: Path, method: str) -> list[object]:
    usage = command("run", folder / "day.toml", "--out", folder / method, "--set", f"control.method={method}")
    results = Results.open(folder / method)
    steps = results.steps
    return [
        method,
        f"{usage.processor_seconds:.0f} s",
        f"{usage.peak_mb:,.0f} MB",
        steps.violations.sum(),
        f"{steps.v_min_pu.min():.4f} to {steps.v_max_pu.max():.4f}",
        f"{steps.import_kw.sum():,.0f}",
    ]


if __name__ == "__main__":
    end = "07" if arguments(__doc__).quick else "18"
    master = Path(find_spec("distopf").origin).parent / MASTER
    with scratch() as folder:
        text = SCENARIO.format(master=master, end=end, week=SHARED / "profiles/week_15min.csv")
        (folder / "day.toml").write_text(text)
        columns = ["Method", "Processor time", "Peak memory", "Nodes outside", "Voltages, pu", "Import kWh"]
        print_table(columns, (measure(folder, method) for method in ("regcontrol", "mbopf")))
