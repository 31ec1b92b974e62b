"""Time `ieee123_year` under `when_needed`, whole and in parts, by the clock. Keep the machine quiet.

Set DSS_SVR_RELEASE to a checkout of an earlier release, and its whole run is timed first, as the peer.
"""

import os
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from harness import arguments, audit, command, print_table, scratch, study_file

from dss_svr_plugin import Results


def timed(name: str, counts: list[int]) -> Iterator[list[object]]:
    here, release = Path.cwd(), os.environ.get("DSS_SVR_RELEASE")
    runs = [("The release, whole", release, [])] if release else []
    runs += [("Whole", here, []), *((f"{count} parts", here, ["--parts", count]) for count in counts)]
    peer = None
    for label, source, options in runs:
        with scratch() as folder:
            with chdir(source):  # `python -m` takes the package from there
                line = ["run", study_file(name), "--out", folder, "--set", "control.resolve=when_needed"]
                seconds = command(*line, *options).seconds
            found = Results.open(folder).summary()
            faults = len(audit(name, folder)["faults"]) if options else ""
        cost_kwh = found["import_kwh"] + 2 * found["tap_operations"]
        peer = peer or (seconds, cost_kwh)
        ratios = f"{seconds / peer[0]:.2f}", f"{cost_kwh:,.0f}", f"{100 * (cost_kwh / peer[1] - 1):+.4f}%"
        yield [label, f"{seconds:.1f}", *ratios, found["violating_steps"], faults]


if __name__ == "__main__":
    columns = [
        "Run",
        "Seconds",
        "Of the first",
        "Cost kWh",
        "Above the first",
        "Violating steps",
        "Audit faults",
    ]
    print_table(columns, timed("ieee13_day" if arguments(__doc__).quick else "ieee123_year", [2]))
