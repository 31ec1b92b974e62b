#!/usr/bin/env python3
"""Time the study as a plain OpenDSS script would run it: RegControl in charge, nothing optimised.

    plain_qsts.py STUDY.toml

The floor for every speed ratio. Prints the processor seconds spent in the time loop. A short loop is noisy,
so it is repeated for five seconds, and the median is taken.
"""

import statistics
import sys
import time
import tomllib
from pathlib import Path

import pandas as pd
from audit import multipliers, open_feeder

# Windows counts processor time in ticks of 16 ms, which is as long as a small feeder's day.
clock = time.perf_counter if sys.platform == "win32" else time.process_time


def one_loop_seconds(study_path):
    study, folder = tomllib.loads(study_path.read_text()), study_path.parent
    span = study["time"]
    times = pd.date_range(span["start"], span["end"], freq=span["step"], inclusive="left")
    dss = open_feeder(study, folder)
    dss("set controlmode=static maxcontroliter=200")
    loads = [(f"load.{dss.Loads.Name()}", dss.Loads.kW(), dss.Loads.kvar()) for _ in dss.Loads]
    plants = [f"pvsystem.{dss.PVsystems.Name()}" for _ in dss.PVsystems]
    scale = multipliers(study, folder, [name for name, *_ in loads] + plants, times)

    started = clock()
    for k in range(len(times)):
        for _, (name, kw, kvar) in zip(dss.Loads, loads, strict=True):
            dss.Loads.kW(kw * scale[name][k])
            dss.Loads.kvar(kvar * scale[name][k])
        for _, name in zip(dss.PVsystems, plants, strict=True):
            dss.PVsystems.Irradiance(scale[name][k])
        dss.Solution.Solve()
        dss.Circuit.AllBusMagPu()
    return clock() - started


def loop_seconds(study_path):
    seconds = []
    while sum(seconds) < 5 and len(seconds) < 15:
        seconds.append(one_loop_seconds(study_path))
    return statistics.median(seconds)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(f"{loop_seconds(Path(sys.argv[1])):.5f}")
