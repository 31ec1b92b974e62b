#!/usr/bin/env python3
"""Replay a finished run in plain OpenDSS and compare the result with what the run logged.

    audit.py STUDY.toml RUN_DIR

Shares no code with the product. Reads only the plain kind of study kept in ../studies:
CSV profiles with a `time` column and multipliers, in one named column or one for each element.
Prints JSON; exits 1 if the log is untrue.
"""

import json
import math
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pandas as pd
from opendssdirect import dss as engine

VOLTAGE_MATCH_PU = 1e-4
IMPORT_MATCH = 2e-4  # of the feeder's nominal load
UNBALANCE_MATCH_PCT = 0.02
LIMIT_SLACK_PU = 1e-4
RATING_SLACK = 2e-3  # of the unit's kVA


def open_feeder(study, folder):
    dss = engine.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss(f'compile "{(folder / study["feeder"]["master"]).resolve()}"')
    for command in study["feeder"].get("commands", []):
        dss(command)
    dss("set mode=snapshot controlmode=off maxiterations=200 tolerance=1e-7")
    return dss


def multipliers(study, folder, elements, times):
    """Each element's multiplier at each time; a later profile overrides an earlier one."""
    found = {}
    for profile in study.get("profiles", []):
        table = pd.read_csv(folder / profile["file"], index_col="time", parse_dates=True)
        table = table.loc[times] * profile.get("scale", 1)
        matched = [e for e in elements if fnmatch(e, profile["applies_to"].lower())]
        found |= {e: table[profile.get("column", e.split(".")[1])].to_numpy() for e in matched}
    return found


def replace_with_injection(dss, element):
    """Swap a PVSystem, Generator or Storage for a constant-power stand-in; return (peak kW, kVA)."""
    kind = element.split(".")[0]
    dss.Circuit.SetActiveElement(element)
    peak = {"pvsystem": "pmpp", "generator": "kw", "storage": "kwrated"}[kind]
    p = {name: dss.Properties.Value(name) for name in ("bus1", "phases", "kv", "conn", "kva", peak)}
    dss.CktElement.Enabled(False)
    dss(
        f"new generator.audit_{element.replace('.', '_')} bus1={p['bus1']} phases={p['phases']}"
        f" kv={p['kv']} conn={p['conn']} kw=0 kvar=0 model=1 vminpu=0.5 vmaxpu=1.5"
    )
    return float(p[peak]), float(p["kva"])


def dispatch_faults(study, row, available_kw, kva):
    slack = RATING_SLACK * kva
    if not -slack <= row.p_kw <= available_kw + slack:
        yield f"{row.element}: active power outside 0..available"
    if math.hypot(row.p_kw, row.q_kvar) > kva + slack:
        yield f"{row.element}: above its kVA rating"
    for dg in study.get("dg", []):
        if fnmatch(row.element, dg["elements"].lower()):
            if abs(row.q_kvar) > row.p_kw * math.tan(math.acos(dg.get("min_power_factor", 0.9))) + slack:
                yield f"{row.element}: below its power factor"
            if not dg.get("curtail", True) and row.p_kw < min(available_kw, kva) - slack:
                yield f"{row.element}: curtailed although curtail = false"


def storage_faults(dss, element, rows, hours, scheduled):
    """Check a battery's rows against its ratings, and OpenDSS's rule for a lossless inverter's energy."""
    dss.Circuit.SetActiveElement(element)
    names = (
        "kwrated",
        "kva",
        "kwhrated",
        "kwhstored",
        "%reserve",
        "%effcharge",
        "%effdischarge",
        "%idlingkw",
    )
    kw, kva, full, first, reserve, charging, discharging, idling = (
        float(dss.Properties.Value(name)) for name in names
    )
    gained_kw = -rows.p_kw.to_numpy() - idling / 100 * kw
    stored = first + hours * np.cumsum(gained_kw * np.where(gained_kw > 0, charging / 100, 100 / discharging))
    slack = 5e-3 * full
    if (rows.p_kw.abs() > kw + RATING_SLACK * kva).any() or (
        np.hypot(rows.p_kw, rows.q_kvar) > kva * (1 + RATING_SLACK)
    ).any():
        yield f"{element}: above its rating"
    if not scheduled:
        return  # left to itself, OpenDSS lets a battery overrun its energy within a step
    if np.abs(stored - rows.stored_kwh.to_numpy()).max() > slack:
        yield f"{element}: stored_kwh does not follow from p_kw"
    if stored.max() > full + slack or stored.min() < min(reserve / 100 * full, first) - slack:
        yield f"{element}: outside its energy"
    if stored[-1] < first - slack:
        yield f"{element}: ends with less energy than it began with"


def voltage_reader(dss, nodes):
    """A function giving the pu of `bus.1` (to ground), `bus.1.n4` (to neutral) and `bus.1.2`."""
    position = {name: i for i, name in enumerate(dss.Circuit.AllNodeNames())}
    plus, minus, base = [], [], []
    for node in nodes:
        bus, *conductors = node.split(".")
        dss.Circuit.SetActiveBus(bus)
        plus.append(position[f"{bus}.{conductors[0]}"])
        minus.append(position[f"{bus}.{conductors[1].removeprefix('n')}"] if len(conductors) == 2 else -1)
        line_to_line = len(conductors) == 2 and conductors[1].isdigit()
        base.append(dss.Bus.kVBase() * 1e3 * (math.sqrt(3) if line_to_line else 1))

    def read():
        volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), 0)
        return np.abs(volts[plus] - volts[minus]) / base

    return read


def unbalance_reader(dss, buses):
    """A function giving the three-phase buses' worst negative-sequence voltage, in % of the positive."""
    position = {name: i for i, name in enumerate(dss.Circuit.AllNodeNames())}
    phases = [[position.get(f"{bus}.{phase}") for phase in "123"] for bus in set(buses)]
    phases = np.array([nodes for nodes in phases if None not in nodes], dtype=int).reshape(-1, 3)
    turn = np.exp(2j * np.pi / 3 * np.arange(3))

    def read():
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)[phases]
        sequences = np.abs([volts @ turn, volts @ turn.conj()])  # either rotation may be the positive one
        shares = sequences.min(axis=0) / sequences.max(axis=0)
        return 100 * shares[shares < 0.3].max(
            initial=0
        )  # past that, the three conductors are not three phases

    return read


def node_limits(dss, study, buses):
    """The lowest and highest voltage allowed at each of `buses`; infinite where it is ignored."""
    limits = {"v_min": 0.95, "v_max": 1.05, "ignore": [], "zones": []} | study.get("limits", {})

    def named(bus, globs):
        return any(fnmatch(bus, glob.lower()) for glob in ([globs] if isinstance(globs, str) else globs))

    def of(bus):
        dss.Circuit.SetActiveBus(bus)
        found = limits
        for zone in limits["zones"]:
            if named(bus, zone.get("buses", "*")) and dss.Bus.kVBase() < zone.get("kv_below", math.inf):
                found = found | zone
        return (-math.inf, math.inf) if named(bus, limits["ignore"]) else (found["v_min"], found["v_max"])

    return np.array([of(bus) for bus in buses]).T


def audit(study_path, run):
    study, folder = tomllib.loads(study_path.read_text()), study_path.parent
    log = {
        name: pd.read_parquet(run / f"{name}.parquet")
        for name in ("steps", "taps", "tap_operations", "voltages", "dispatch", "capacitors")
    }
    steps = log["steps"].sort_values("step")
    faults, hours = set(), 1.0
    if "time" in study:
        span = study["time"]
        hours = pd.Timedelta(span["step"]) / pd.Timedelta("1h")
        wanted = pd.date_range(span["start"], span["end"], freq=span["step"], inclusive="left")
        if list(steps.time) != list(wanted):
            faults.add("steps do not cover the study's time span once")

    dss = open_feeder(study, folder)
    loads = {f"load.{dss.Loads.Name()}": (dss.Loads.kW(), dss.Loads.kvar()) for _ in dss.Loads}
    units = [f"pvsystem.{dss.PVsystems.Name()}" for _ in dss.PVsystems]
    units += [f"generator.{dss.Generators.Name()}" for _ in dss.Generators]
    ratings = {unit: replace_with_injection(dss, unit) for unit in units}
    batteries = [
        name.lower() for name in dss.Circuit.AllElementNames() if name.lower().startswith("storage.")
    ]
    if batteries:
        log["storage"] = pd.read_parquet(run / "storage.parquet").astype({"element": str}).sort_values("step")
    for battery in batteries:
        own = log["storage"].query("element == @battery")
        scheduled = study.get("control", {}).get("method", "mbopf") == "mbopf" and any(
            fnmatch(battery, rule["elements"].lower()) for rule in study.get("storage", [])
        )
        if len(own) != len(steps):
            sys.exit(f"storage has no row for each step of {battery}")
        faults.update(storage_faults(dss, battery, own, hours, scheduled))
        replace_with_injection(dss, battery)
    scale = multipliers(study, folder, [*loads, *units], steps.time)
    nominal_kw = sum(kw for kw, _ in loads.values())
    dss.Solution.Solve()

    logged = log["voltages"].astype({"node": str}).pivot(index="step", columns="node", values="v_pu")
    buses = [node.split(".")[0] for node in logged.columns]
    magnitudes = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)
    energised = {node.split(".")[0] for node, pu in magnitudes if pu > 0.5}
    if energised - {dss.Circuit.AllBusNames()[0]} - set(buses):
        faults.add("some energised buses have no logged voltage")
    v_min, v_max = node_limits(dss, study, buses)
    read_voltages = voltage_reader(dss, logged.columns)
    read_unbalance = unbalance_reader(dss, np.array(buses)[np.isfinite(v_max)])
    rows = {
        name: dict(list(log[name].groupby("step")))
        for name in ("taps", "dispatch", "capacitors", "storage")
        if name in log
    }
    none = pd.DataFrame()

    mismatch = worst = energy = curtailed = 0.0
    violating, held, imports_kw, unbalances_pct = 0, {}, [], []
    for k, step in enumerate(steps.itertuples()):
        for name, (kw, kvar) in loads.items():
            if name in scale:
                dss.Loads.Name(name.removeprefix("load."))
                dss.Loads.kW(kw * scale[name][k])
                dss.Loads.kvar(kvar * scale[name][k])
        for row in rows["taps"].get(step.step, none).itertuples():
            if held.get(row.regulator) != row.winding_tap:
                dss.RegControls.Name(row.regulator)
                winding, sensed = dss.RegControls.TapWinding(), dss.RegControls.Winding()
                dss.Transformers.Name(dss.RegControls.Transformer())
                dss.Transformers.Wdg(winding)
                low, high = dss.Transformers.MinTap(), dss.Transformers.MaxTap()
                size = (high - low) / dss.Transformers.NumTaps() * (1 if winding == sensed else -1)
                on_position = abs((high + low) / 2 + row.tap * size - row.winding_tap) < 1e-6
                if not (on_position and low - 1e-9 <= row.winding_tap <= high + 1e-9):
                    faults.add(f"{row.regulator}: winding_tap is not that of its tap position")
                dss.Transformers.Tap(row.winding_tap)
                held[row.regulator] = row.winding_tap
        for row in rows["capacitors"].get(step.step, none).itertuples():
            dss.Capacitors.Name(row.capacitor)
            dss.Capacitors.States([int(i < row.steps_closed) for i in range(dss.Capacitors.NumSteps())])
        for row in rows["dispatch"].get(step.step, none).itertuples():
            peak_kw, kva = ratings[row.element]
            available = peak_kw * (scale[row.element][k] if row.element in scale else 1)
            faults.update(dispatch_faults(study, row, available, kva))
            curtailed += max(min(available, kva) - row.p_kw, 0) * hours
            dss(f"edit generator.audit_{row.element.replace('.', '_')} kw={row.p_kw} kvar={row.q_kvar}")
        for row in rows.get("storage", {}).get(step.step, none).itertuples():
            dss(f"edit generator.audit_{row.element.replace('.', '_')} kw={row.p_kw} kvar={row.q_kvar}")
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            faults.add("a replayed step does not converge")

        volts, imported = read_voltages(), -dss.Circuit.TotalPower()[0]
        mismatch = max(mismatch, np.nan_to_num(np.abs(volts - logged.loc[step.step].to_numpy()), nan=1).max())
        if abs(imported - step.import_kw) > IMPORT_MATCH * nominal_kw:
            faults.add("import_kw differs from the replay")
        excess = max((volts - v_max).max(), (v_min - volts).max(), 0)
        if excess > 2 * LIMIT_SLACK_PU and step.violations == 0:
            faults.add("a step outside the limits is logged with no violations")
        if excess <= LIMIT_SLACK_PU and step.bound_kw > step.objective_kw + IMPORT_MATCH * nominal_kw:
            faults.add("bound_kw is above the objective of a feasible step")
        imports_kw.append(imported)
        unbalances_pct.append(read_unbalance())
        if abs(getattr(step, "unbalance_pct", math.nan) - unbalances_pct[-1]) > UNBALANCE_MATCH_PCT:
            faults.add("unbalance_pct differs from the replay")
        violating += excess > LIMIT_SLACK_PU
        worst, energy = max(worst, excess), energy + imported * hours

    if mismatch > VOLTAGE_MATCH_PU:
        faults.add("logged voltages differ from the replay")
    positions = log["taps"].pivot(index="step", columns="regulator", values="tap")
    operations = int(positions.diff().abs().sum().sum())
    moves = log["tap_operations"]
    if (moves.to_tap - moves.from_tap).abs().sum() != operations:
        faults.add("tap_operations disagrees with taps")
    money = {}
    if tariff := study.get("tariff"):
        table = pd.read_csv(folder / tariff["file"], index_col="time", parse_dates=True)
        per_kwh = table[tariff["column"]].loc[steps.time].to_numpy() / {"kwh": 1, "mwh": 1000}[tariff["per"]]
        wear_kwh = study.get("control", {}).get("tap_cost_kwh", 2) * operations
        money["cost"] = round(float(per_kwh @ imports_kw * hours + np.abs(per_kwh).mean() * wear_kwh), 2)
    return money | {
        "steps": len(steps),
        "violating_steps": int(violating),
        "worst_violation_pu": round(float(worst), 5),
        "tap_operations": operations,
        "import_kwh": round(energy, 2),
        "peak_import_kw": round(max(imports_kw), 2),
        "mean_unbalance_pct": round(float(np.mean(unbalances_pct)), 2),
        "worst_unbalance_pct": round(float(max(unbalances_pct)), 2),
        "curtailed_kwh": round(float(curtailed), 2),
        "voltage_mismatch_pu": float(f"{mismatch:.2g}"),
        "faults": sorted(faults),
    }


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    result = audit(Path(sys.argv[1]), Path(sys.argv[2]))
    print(json.dumps(result))
    sys.exit(bool(result["faults"]))
