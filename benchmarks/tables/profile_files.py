"""How long profile files take to load, beside pandas.read_csv, and how much memory that takes."""

import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
from harness import Rows, table

from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.scenario import Scenario

YEAR_ROWS = 35040


def readings(column: int, rows: int) -> np.ndarray:
    return np.random.default_rng(column).uniform(0, 200, rows).round(3)


def write(path: Path, columns: int, rows: int, untidy: bool) -> None:
    """An untidy file has a title, kWh in its headings, and in each column a cell a week that says Bad."""
    by_name = {"time": pd.date_range("2019-01-01", periods=rows, freq="15min").strftime("%Y-%m-%d %H:%M")}
    for k in range(columns):
        cells = pa.array(readings(k, rows))
        if untidy:
            spoiled = np.arange(rows) % (7 * 96) == 1 + k % 600
            cells = pc.if_else(spoiled, "Bad", cells.cast(pa.string()))
        by_name[f"m{k} (kWh)" if untidy else f"m{k}"] = cells
    with path.open("wb") as stream:
        stream.write(b"Meter export\n" * untidy)
        pacsv.write_csv(pa.table(by_name), stream, pacsv.WriteOptions(quoting_style="none"))


def with_pandas(path: Path, columns: int, untidy: bool) -> None:
    pd.read_csv(path, skiprows=int(untidy), na_values=["Bad"])


def with_product(path: Path, columns: int, untidy: bool) -> None:
    scenario = Scenario(
        feeder={"master": "none.dss"}, profiles=[{"file": path, "applies_to": "Load.*", "unit": "kw"}]
    )
    drives = load_profiles(scenario, [f"load.m{k}" for k in range(columns)]).drives
    right = readings(columns - 1, len(drives[-1].values)) * (4 if untidy else 1)
    if len(drives) != columns or np.isclose(drives[-1].values, right).mean() < (0.99 if untidy else 1):
        sys.exit(f"{path} was misread")


def timed(
    read: Callable[[Path, int, bool], None], path: Path, columns: int, untidy: bool
) -> tuple[float, float]:
    """Processor seconds, and the process's peak memory in MB."""
    warnings.simplefilter("ignore")
    before_s = time.process_time()
    read(path, columns, untidy)
    spent_s = time.process_time() - before_s
    if sys.platform == "win32":
        return spent_s, float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return spent_s, peak / (2**20 if sys.platform == "darwin" else 2**10)


def alone(job: Callable[..., object], *given: object) -> object:
    """In a process of its own, so that the peak memory is the job's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *given).result()


@table
def profile_files(folder: Path, quick: bool) -> Rows:
    """Reading a year of 1,000 meters, beside `pandas.read_csv`."""
    path, (rows, columns) = folder / "meters.csv", (2000, 100) if quick else (YEAR_ROWS, 1000)
    for untidy in (True,) if quick else (False, True):
        alone(write, path, columns, rows, untidy)
        row = {"File": f"{path.stat().st_size / 1e6:.0f} MB{', untidy' * untidy}"}
        for label, read in {"pandas": with_pandas, "The product": with_product}.items():
            row[label] = "{:.2f} s, {:,.0f} MB".format(*alone(timed, read, path, columns, untidy))
        yield row
