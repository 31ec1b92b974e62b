"""Writes the example profiles. They come from formulas and from OpenDSS, and none is measured.

python profiles/make_synthetic.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

FEEDER = Path(__file__).resolve().parents[1] / "scenarios/feeders/ieee13.dss"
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


def scada_row(dss, step: int, rated: dict[str, tuple[float, float]]) -> dict[str, object]:
    """Solve one step under the feeder's own regulators, with each load straying from the common shape."""
    for index, load in enumerate(dss.Loads):
        factor = LOAD[step] * (1 + 0.06 * np.sin(1.3 * HOURS[step] + 2 * index))
        kw, kvar = rated[load.Name()]
        load.kW(kw * factor)
        load.kvar(kvar * factor)
    source_pu, irradiance, closed = (
        round(1.012 - 0.02 * LOAD[step], 4),
        round(1000 * PV[step]),
        HOURS[step] > 7,
    )
    dss(f"Edit Vsource.source pu={source_pu}")
    dss(f"Edit PVSystem.plant irradiance={irradiance / 1000}")
    dss(f"Edit Capacitor.675 states=[{closed:d}]")
    dss.Solution.Solve()
    dss.Circuit.SetActiveElement("Line.rg60_632")
    kw, kvar = dss.CktElement.TotalPowers()[:2]
    row: dict[str, object] = {"MW": round(kw / 1000, 3), "MVAR": round(kvar / 1000, 3)}
    row |= {f"I{phase}": round(dss.CktElement.CurrentsMagAng()[2 * k], 1) for k, phase in enumerate("ABC")}
    dss.Circuit.SetActiveElement("Line.692_675")
    row["Recloser kW"] = round(dss.CktElement.TotalPowers()[0], 1)
    v_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    row |= {f"V {node}": round(120 * v_pu[node], 2) for node in ("611.3", "634.1")}
    row |= {"Source": source_pu, "Irradiance": irradiance, "Bank 675": "CLOSED" if closed else "OPEN"}
    return row | {f"{unit.Name()} tap": unit.TapNumber() for unit in dss.RegControls}


def write_scada(path: Path) -> None:
    """The same feeder as its control room sees it, with a spike and a frozen value."""
    dss = opendssdirect.dss.NewContext()
    dss.Commands(FEEDER.read_text("utf-8"))
    dss("Set tolerance=1e-8 maxiterations=100")
    rated = {load.Name(): (load.kW(), load.kvar()) for load in dss.Loads}
    table = pd.DataFrame([scada_row(dss, step, rated) for step in range(len(STARTS))])
    table.insert(0, "Time", STARTS.strftime("%Y-%m-%d %H:%M"))
    table.loc[14, "MW"] = 9.999
    table.loc[69:75, "IB"] = table.loc[68, "IB"]
    rows = table.to_csv(index=False, lineterminator="\n")
    path.write_text(
        f"# Synthetic SCADA export, made with OpenDSS; not measured data\n{rows}", "utf-8", newline="\n"
    )


def write_tutorial(path: Path) -> None:
    """Three days of the tutorial's two meters: energy, American dates, stamps at the ends, and an outage."""
    load = np.concatenate([level * LOAD for level in (0.97, 1.0, 0.85)])
    load *= 1 + 0.01 * np.sin(1.7 * np.arange(len(load)))  # a steady reading would be taken for a frozen one
    solar_kw = 1800 * np.concatenate([0.95 * CLEAR_SKY, PV, 0.5 * PV])
    ends = pd.date_range("2025-07-10 00:15", periods=len(load), freq=STEP)
    table = pd.DataFrame({"Interval Ending": ends.strftime("%m/%d/%Y %H:%M")})
    table["Feeder kWh"], table["Solar kWh"] = (4500 * load - solar_kw) / 4, solar_kw / 4
    table.loc[132:133, "Solar kWh"] = np.nan
    rows = table.to_csv(index=False, float_format="%.1f", na_rep="N/A", lineterminator="\n")
    path.write_text(f"Mill Road interval report (synthetic)\n{rows}", "utf-8", newline="\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    write_day(folder / "synthetic_day.csv")
    write_meters(folder / "synthetic_meters.csv")
    write_scada(folder / "synthetic_scada.csv")
    write_tutorial((folder if sys.argv[1:] else folder.parent / "examples/tutorial") / "meters.csv")
