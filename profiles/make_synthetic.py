"""Writes the example profiles. They are formulas, not measurements.

python profiles/make_synthetic.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

STEP = pd.Timedelta("15min")
STARTS = pd.date_range("2025-06-18", periods=96, freq=STEP)
HOURS = (np.arange(len(STARTS)) + 0.5) / 4

NOMINAL_KW = {
    "611": 170, "634a": 160, "634b": 120, "634c": 120, "645": 170, "646": 230, "652": 128, "670a": 17,
    "670b": 66, "670c": 117, "671": 1155, "675a": 485, "675b": 68, "675c": 290, "692": 170,
}  # fmt: skip


def bump(centre_h: float, width_h: float) -> np.ndarray:
    return np.exp(-(((HOURS - centre_h) / width_h) ** 2))


LOAD = 0.38 + 0.20 * bump(8, 1.8) + 0.24 * bump(13, 3.5) + 0.50 * bump(19.3, 2.4)
CLEAR_SKY = np.sin(np.pi * np.clip((HOURS - 5.5) / 15, 0, 1)) ** 2
PV = 0.95 * CLEAR_SKY * (1 - 0.6 * bump(14.4, 0.5) - 0.3 * bump(10.6, 0.3))


def write_day(path: Path) -> None:
    table = pd.DataFrame({"time": STARTS.strftime("%Y-%m-%d %H:%M"), "load": LOAD, "pv": PV})
    rows = table.to_csv(index=False, float_format="%.4f", lineterminator="\n")
    path.write_text(f"# Synthetic multipliers; not measured data\n{rows}", "utf-8", newline="\n")


def write_meters(path: Path) -> None:
    """A day on the IEEE 13 feeder, as untidy as a meter system's export."""
    ends = STARTS + STEP
    table = pd.DataFrame({"Date": ends.strftime("%d.%m.%Y"), "Time": ends.strftime("%H:%M")})
    for index, (name, kw) in enumerate(NOMINAL_KW.items()):
        table[f"{name} kW"] = np.round(kw * LOAD * (1 + 0.06 * np.sin(1.3 * HOURS + 2 * index)), 1)
    table["Irradiance [W/m²]"] = np.round(1000 * PV).astype(int)
    table["Source [pu]"] = np.round(1.012 - 0.02 * LOAD, 4)
    for name, positions_per_load in (("reg_a", 9), ("reg_b", 5), ("reg_c", 9)):
        table[f"{name} tap"] = np.round(positions_per_load * (LOAD - 0.3 * CLEAR_SKY)).astype(int)
    table.loc[41, "652 kW"] = np.nan
    rows = table[::-1].to_csv(index=False, sep=";", decimal=",", na_rep="n/a", lineterminator="\n")
    path.write_text(f"Synthetic meter export (not measured data)\n\n{rows}", "utf-8", newline="\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    write_day(folder / "synthetic_day.csv")
    write_meters(folder / "synthetic_meters.csv")
