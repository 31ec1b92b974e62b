#!/usr/bin/env python3
"""Give public feeders a meter at every load and PV on their roofs, and write a tariff. Synthetic, and seeded.

    make_rooftops.py FOLDER

FOLDER is a data folder, with `feeders/` and `profiles/week_15min.csv`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss as engine


def loads_of(master):
    dss = engine.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f'compile "{master}"')
    loads = dss.Loads
    rows = [
        (loads.Name(), dss.CktElement.BusNames()[0], loads.kV(), loads.Phases(), loads.IsDelta(), loads.kW())
        for _ in loads
    ]
    return pd.DataFrame(rows, columns=["name", "bus", "kv", "phases", "delta", "kw"])


def meters(loads, shape, seed, spread=0.3):
    """Each load strays about `spread` from the common shape, and forgets that in about an hour."""
    rng = np.random.default_rng(seed)
    own = rng.standard_normal((len(shape), len(loads)))
    for k in range(1, len(shape)):
        own[k] = 0.8 * own[k - 1] + 0.6 * own[k]
    values = shape.to_numpy()[:, None] * np.exp(spread * own - spread**2 / 2)
    return pd.DataFrame(values.round(3), index=shape.index, columns=loads.name.tolist())


def connection(load):
    return f"bus1={load.bus} phases={load.phases} kv={load.kv:g} conn={'delta' if load.delta else 'wye'}"


def roofs(loads, share_of_load):
    return [
        f"New PVSystem.roof_{load.name} {connection(load)} pmpp={share_of_load * load.kw:.4g}"
        f" kva={1.1 * share_of_load * load.kw:.4g} %cutin=0 %cutout=0"
        for load in loads.itertuples()
    ]


def roofs_behind_drops(loads, share_of_load, seed):
    """Each single-phase roof has a drop. One in seven is so long that the roof lifts itself by 9 to 15%."""
    rng, loads = np.random.default_rng(seed), loads[(loads.phases == 1) & ~loads.delta]
    count = len(loads)
    rises_pu = np.where(
        rng.random(count) < 0.15, rng.uniform(0.09, 0.15, count), rng.uniform(0.005, 0.03, count)
    )
    moved = loads.assign(bus="roof_" + loads.name + "." + loads.bus.str.split(".").str[1])
    drops = [
        f"New Line.drop_{load.name} phases=1 bus1={load.bus} bus2={bus}"
        f" rmatrix=[{ohms:.4g}] xmatrix=[{ohms / 4:.4g}] cmatrix=[0] length=1"
        for load, bus, ohms in zip(
            loads.itertuples(),
            moved.bus,
            rises_pu * loads.kv**2 * 1e3 / (share_of_load * loads.kw),
            strict=True,
        )
    ]
    return [*drops, *roofs(moved, share_of_load), "CalcVoltageBases"]


def main(data):
    feeders, profiles = data / "feeders", data / "profiles"
    week = pd.read_csv(profiles / "week_15min.csv", index_col="time", parse_dates=True)
    (out := feeders / "rooftops").mkdir(exist_ok=True)

    loads = loads_of(feeders / "ieee123/IEEE123Master.dss")
    meters(loads, 0.9 * week.load, seed=1).to_csv(profiles / "ieee123_meters_week.csv")
    (out / "ieee123.dss").write_text(
        "\n".join(["Redirect ../ieee123/IEEE123Master.dss", *roofs(loads, 1), ""])
    )
    lines = ["Redirect ../ieee123/IEEE123Master.dss", *roofs_behind_drops(loads, 1.5, seed=3), ""]
    (out / "ieee123_drops.dss").write_text("\n".join(lines))
    homes = [
        f"New Storage.home_{load.name} {connection(load)}"
        f" kwrated={load.kw / 2:g} kva={load.kw / 2:g} kwhrated={2 * load.kw:g} %stored=50"
        for load in loads[::3].itertuples()
    ]
    (out / "ieee123_batteries.dss").write_text("\n".join(["Redirect ieee123.dss", *homes, ""]))

    loads = loads_of(feeders / "ieee8500/Master.dss")
    meters(loads, 0.7 * week.load["2019-06-12"], seed=2, spread=0.2).to_csv(
        profiles / "ieee8500_meters_day.csv"
    )
    lines = [
        "Redirect ../ieee8500/Master.dss",
        "BatchEdit CapControl..* enabled=no",
        *roofs(loads[::3], 1),
        "",
    ]
    (out / "ieee8500.dss").write_text("\n".join(lines))

    # A duck curve: cheap in the sun, dear in the evening, and below zero at noon on the last day.
    hour = (week.index.hour + week.index.minute / 60).to_numpy()
    price = 60 - 45 * np.exp(-(((hour - 12.5) / 3) ** 2)) + 120 * np.exp(-(((hour - 19.5) / 1.8) ** 2))
    price -= 35 * (week.index.day == 16) * np.exp(-(((hour - 12.5) / 2) ** 2))
    pd.DataFrame({"price": price.round(1)}, index=week.index).to_csv(profiles / "prices_week.csv")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())
