"""Build the benchmarks' data folder from public files that you have fetched, and from seeds."""

import argparse
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from tools import make_rooftops

HERE = Path(__file__).resolve().parent
DISTRIBUTION = "Version8/Distrib"
FEEDERS = {
    "ieee13": "IEEETestCases/13Bus",
    "ieee34": "IEEETestCases/34Bus",
    "ieee37": "IEEETestCases/37Bus",
    "ieee123": "IEEETestCases/123Bus",
    "ieee8500": "IEEETestCases/8500-Node",
    "epri_j1": "EPRITestCircuits/epri_dpv/J1",
    "epri_k1": "EPRITestCircuits/epri_dpv/K1",
}
LINE_CODES = "IEEETestCases/IEEELineCodes.DSS"
HOURLY_YEAR = "EPRITestCircuits/ckt24/LS_PhaseA.txt"
WEEK = "Examples/Loadshapes/1wk-15min-loadshape.csv"
SOLAR_SECONDS = "Examples/Loadshapes/1-day-1-s-Solar-2.csv"  # twelve hours, from 06:00
YEAR_STEPS, WEEK_STEPS = 365 * 96, 7 * 96
WEEK_START = pd.Timestamp("2019-06-10")


def bare_column(path: Path, rows: int) -> np.ndarray:
    try:
        values = np.loadtxt(path, ndmin=1)
    except ValueError as error:
        sys.exit(f"{path} is not a column of numbers ({error}). Check out the clone at 3b20839.")
    if len(values) < rows:
        sys.exit(f"{path} has {len(values):,} rows, not {rows:,}. Check out the clone at 3b20839.")
    return values[:rows]


def recorded_pv(path: Path) -> np.ndarray:
    """Over its largest value. It is taken in row order, which leaves out the file's clock changes."""
    try:
        kw = pd.read_csv(path, usecols=["Generation_kW"], dtype=float).Generation_kW.to_numpy()
    except (OSError, ValueError) as error:
        sys.exit(f"{path} cannot be read ({error}). Give data/A.csv of ehackdays/PV-Optimisation.")
    if len(kw) != YEAR_STEPS:
        sys.exit(f"{path} has {len(kw):,} rows, not {YEAR_STEPS:,}. Give the whole of data/A.csv.")
    return kw / kw.max()


def refined(values: np.ndarray, parts: int, count: int) -> np.ndarray:
    """The first `count` points, with each interval cut into `parts` along a straight line."""
    return np.interp(np.arange(count) / parts, np.arange(len(values)), values)


def profiles(source: Path, aew_file: Path) -> dict[str, pd.DataFrame]:
    """Multipliers by file name, on a plain clock with no daylight saving."""

    def series(start: object, step: str, load: object, pv: np.ndarray) -> pd.DataFrame:
        times = pd.date_range(start, periods=len(pv), freq=step, name="time")
        return pd.DataFrame({"load": load, "pv": pv}, times)

    year_load = refined(bare_column(source / HOURLY_YEAR, 365 * 24), 4, YEAR_STEPS)
    year = series("2019-01-01", "15min", year_load, recorded_pv(aew_file))
    week_load = bare_column(source / WEEK, WEEK_STEPS)
    week_load /= week_load.max()
    solar = bare_column(source / SOLAR_SECONDS, 12 * 3600)
    solar /= solar.max()
    minutes = np.pad(solar.reshape(-1, 60).mean(axis=1), 6 * 60)
    return {
        "year_15min.csv": year,
        "week_15min.csv": series(
            WEEK_START, "15min", week_load, year.pv[WEEK_START:].to_numpy()[:WEEK_STEPS]
        ),
        "cloudy_day_1min.csv": series(WEEK_START, "1min", refined(week_load, 15, 24 * 60), minutes),
        "cloudy_hour_1s.csv": series("2019-06-10 10:00", "1s", 0.7, solar[4 * 3600 : 5 * 3600]),
    }


def build(clone: Path, aew_file: Path, out: Path) -> None:
    source = clone / DISTRIBUTION
    for part in (*FEEDERS.values(), LINE_CODES, HOURLY_YEAR, WEEK, SOLAR_SECONDS, "../../License.txt"):
        if not (source / part).exists():
            sys.exit(
                f"{source / part} is absent. Give a clone of dss-extensions/electricdss-tst, at 3b20839."
            )
    if out.resolve() == HERE:
        sys.exit(f"{out} holds the studies themselves. Give another folder for --out.")
    tables = profiles(source, aew_file)  # before anything is written, as it may refuse a file

    for name, part in FEEDERS.items():
        shutil.copytree(source / part, out / "feeders" / name, dirs_exist_ok=True)
    shutil.copy(source / LINE_CODES, out / "feeders")
    shutil.copy(clone / "License.txt", out / "feeders/LICENSE-EPRI.txt")
    shutil.copytree(HERE / "studies", out / "studies", dirs_exist_ok=True)
    (out / "profiles").mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(out / "profiles" / name, float_format="%.5f" if name.endswith("_1s.csv") else "%.4f")
    make_rooftops.main(out.resolve())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=Path, help="a clone of dss-extensions/electricdss-tst, at 3b20839")
    parser.add_argument("aew_file", type=Path, help="data/A.csv of ehackdays/PV-Optimisation")
    parser.add_argument("--out", type=Path, default=HERE / "data", help="benchmarks/data unless given")
    given = parser.parse_args()
    try:
        build(given.clone, given.aew_file, given.out)
    except OSError as error:
        sys.exit(f"The data folder could not be written: {error}")
    hint = "" if given.out == HERE / "data" else " Name it in DSS_SVR_BENCHMARKS."
    print(f"Wrote {given.out}.{hint}")
