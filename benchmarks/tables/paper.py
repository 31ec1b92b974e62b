"""The paper's tables, each figure with the published one in brackets."""

import csv
import math
import tempfile
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, Rows, table

from dss_svr_plugin import Diagnostics, Scenario, diagnose, run
from dss_svr_plugin.opendss.compiling.loading import open_feeder

FEEDERS = DATA / "feeders"
LARGE = FEEDERS / "ieee8500/Master.dss"
LARGE_BASE_KVA = 27_500  # the substation's rating; the paper does not state its base
WIDE = {"v_min": 0.9, "v_max": 1.1}

# Bazrafshan, Gatsis and Zhu (2019): c, c̆, gap %, min v, max v, unbalance, separation, λ₂/λ₁.
PUBLISHED = {
    ("13", "wye", "ciopf"): "0.7115 0.7135 0.2688 0.9960 1.1118 0.0654 0.10 0.46",
    ("13", "wye", "cgopf"): "0.7140 0.7141 0.0216 0.9911 1.0998 0.0660 0.10 0.00",
    ("13", "wye", "mbopf"): "0.7135 0.7135 0.0033 0.9960 1.1000 0.0534 0.10 0.00",
    ("13", "closed_delta", "mbopf"): "0.7131 0.7138 0.1038 0.9959 1.0975 0.0435 0.86 0.00",
    ("13", "open_delta", "mbopf"): "0.7136 0.7145 0.1314 0.9770 1.0967 0.0438 5.99 0.02",
    ("37", "wye", "ciopf"): "1.0351 1.0363 0.1245 0.9236 1.0499 0.0364 1.37 0.75",
    ("37", "wye", "cgopf"): "1.0362 1.0363 0.0147 0.9236 1.0501 0.0363 1.37 0.00",
    ("37", "wye", "mbopf"): "1.0363 1.0363 0.0000 0.9236 1.0501 0.0363 1.37 0.00",
    ("37", "closed_delta", "mbopf"): "1.0328 1.0337 0.0912 0.9248 1.0921 0.0294 0.35 0.00",
    ("37", "open_delta", "mbopf"): "1.0344 1.0347 0.0222 0.9013 1.0938 0.0718 8.66 0.00",
    ("123", "wye", "ciopf"): "0.6997 0.7225 3.2609 0.9592 1.0791 0.0405 2.86 0.60",
    ("123", "wye", "cgopf"): "0.7120 0.7232 1.5806 0.9581 1.0644 0.0424 2.89 0.00",
    ("123", "wye", "mbopf"): "0.7218 0.7218 0.0026 0.9611 1.0997 0.0307 2.89 0.00",
    ("123", "closed_delta", "mbopf"): "0.7204 0.7233 0.4061 0.9594 1.0691 0.0491 2.13 0.01",
    ("123", "open_delta", "mbopf"): "0.7219 0.7224 0.0760 0.9324 1.0989 0.0653 7.61 0.02",
    ("123", "mixed", "mbopf"): "0.7204 0.7242 0.5315 0.9585 1.0432 0.0449 1.08 0.02",
}
PUBLISHED_LARGE = {
    "wye": "0.4162 0.4176 0.3430 0.9561 1.0999 0.0527 4.72 0.01",
    "closed_delta": "0.4157 0.4196 0.9384 0.9106 1.0996 0.0904 5.34 0.01",
    "mixed": "0.4157 0.4195 0.9056 0.9047 1.0961 0.0840 5.42 0.01",
}
PUBLISHED_DG = {"mbopf": "0.3871 0.0020 0.9609 1.0415 8.71", "bopf": "0.3872 0.0000 0.9733 1.0112 187.17"}
PUBLISHED_TAPS = {  # by feeder and bank: CIOPF, CGOPF, MBOPF
    ("13", "650"): ("15,15,15", "13,13,13", "15,13,15"),
    ("37", "799"): ("16,16,16", "16,16,16", "16,16,16"),
    ("123", "160"): ("4,-1,-2", "1,-2,0", "11,3,7"),
    ("123", "9"): ("-3", "0", "9"),
    ("123", "25"): ("1,-4", "0,0", "11,7"),
    ("123", "150"): ("15,14,16", "14,13,13", "16,16,16"),
}
SOLVE_COLUMNS = ["c", "c̆", "Gap %", "Min v", "Max v", "Unbalance", "Δ°", "λ₂/λ₁", "Time s"]
STEP_COLUMNS = ["Status", "`objective_kw`", "`bound_kw`", "`gap_pct`", "Min v", "Max v", "Step time s"]

# The 8500-node feeder's banks, from the substation outwards: the units' name stem, secondary bus and kVA.
LARGE_BANKS = {
    1: ("feeder_reg", "_hvmv_sub_lsb", 27_500),
    2: ("vreg2_", "190-8593", 10_000),
    3: ("vreg3_", "190-8581", 10_000),
    4: ("vreg4_", "190-7361", 10_000),
}
# The banks that become closed deltas, and the paper's phase separation.
LARGE_VARIANTS = {"wye": ((), 5), "closed_delta": ((1, 2, 3, 4), 15), "mixed": ((2, 3), 15)}
DG_KVA = 0.001 * LARGE_BASE_KVA  # at each three-phase bus


@table(needs="feeders/paper")
def paper_small(folder: Path, quick: bool) -> Rows:
    """The relaxations at their continuous ratios, and then the import at whole taps, in pu."""
    rows = [
        [size, _words(kind), method.upper(), *_solve_cells(_small_case(size, kind, method), figures)]
        for (size, kind, method), figures in _some(PUBLISHED, quick).items()
    ]
    yield from _rows(["Buses", "Banks", "Method", *SOLVE_COLUMNS], rows)
    rows = []
    for size, kind in dict.fromkeys(key[:2] for key in _some(PUBLISHED, quick)):
        mbopf, bopf = (_small_case(size, kind, method) for method in ("mbopf", "bopf"))
        base_kva, solve, steps = _base_kva(mbopf), _diagnosed(bopf), [_applied(mbopf), _applied(bopf)]
        figures_kw = [steps[0].import_kw, steps[1].import_kw, solve.flow_objective_kw]
        best_pu = float(_case_row("best_known.csv", mbopf.feeder.master.name)["import_pu"])
        cells = [f"{pu:.5f}" for pu in (best_pu, *(kw / base_kva for kw in figures_kw))]
        rows.append([size, _words(kind), *cells, sum(s.violations for s in steps), f"{solve.seconds:.1f}"])
    columns = ["Best known", "MBOPF applied", "BOPF applied", "BOPF continuous", "Violations", "BOPF time s"]
    yield from _rows(["Buses", "Banks", *columns], rows)


@table(needs="feeders/paper")
def paper_taps(folder: Path, quick: bool) -> Rows:
    """The proposed taps of the wye banks."""
    rows = []
    for (size, bus), published in _some(PUBLISHED_TAPS, quick).items():
        cells = []
        for method, theirs in zip(("ciopf", "cgopf", "mbopf"), published, strict=True):
            proposed = _diagnosed(_small_case(size, "wye", method)).proposed_taps
            ours = ",".join(str(tap) for name, tap in proposed.items() if name[:-1] == f"reg{bus}")
            cells.append(f"{ours} ({theirs})")
        rows.append([size, bus, *cells])
    yield from _rows(["Buses", "Bank at", "CIOPF", "CGOPF", "MBOPF"], rows)


@table
def paper_8500(folder: Path, quick: bool) -> Rows:
    """MBOPF on the stock 8500-node feeder, which is not the authors' edit of it, and its applied taps."""
    solves, steps = [], []
    for kind, figures in _some(PUBLISHED_LARGE, quick).items():
        scenario = _large_case(kind)
        solves.append([_words(kind), *_solve_cells(scenario, figures)])
        steps.append([_words(kind), *_step_cells(_applied(scenario))])
    yield from _rows(["Banks", *SOLVE_COLUMNS], solves)
    yield from _rows(["Banks", *STEP_COLUMNS], steps)


@table
def paper_dg(folder: Path, quick: bool) -> Rows:
    """Taps and DG on the mixed 8500-node feeder, and then what is applied after repair."""
    with open_feeder(LARGE) as loaded:
        dss, buses = loaded.dss, []
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            buses += [bus] if dss.Bus.NumNodes() == 3 and 7 < dss.Bus.kVBase() < 8 else []
    rating = f"kw={DG_KVA} kva={DG_KVA}"
    units = [
        f"New Generator.dg{k} bus1={bus} phases=3 kv=12.47 {rating} pf=1 vminpu=0.5 vmaxpu=1.5"
        for k, bus in enumerate(buses)
    ]
    rules = {"limits.v_min": 0.95, "limits.v_max": 1.05, "control.objective": "generation"}
    joint = _large_case("mixed", units).with_overrides(
        rules | {"dg": [{"elements": "Generator.*", "min_power_factor": 0.9}]}
    )
    solves, steps = [], []
    for method, figures in _some(PUBLISHED_DG, quick).items():
        scenario = joint.with_overrides({"control.method": method})
        solve = _diagnosed(scenario)
        ours = [solve.flow_objective_kw / LARGE_BASE_KVA, solve.paper_gap_pct, solve.v_min_pu, solve.v_max_pu]
        solves.append([method.upper(), *_beside([*ours, solve.seconds], figures)])
        steps.append([method.upper(), *_step_cells(_applied(scenario))])
    yield from _rows(["Method", "c̆", "Gap %", "Min v", "Max v", "Time s"], solves)
    yield from _rows(["Method", *STEP_COLUMNS], steps)


def _small_case(size: str, kind: str, method: str) -> Scenario:
    name = f"ieee{size}_{kind}.dss"
    separation_deg = float(_case_row("published.csv", name)["phase_separation_deg"])
    control = {"method": method, "phase_separation_deg": separation_deg}
    return Scenario(feeder={"master": FEEDERS / "paper" / name}, limits=WIDE, control=control)


def _large_case(kind: str, more: Sequence[str] = ()) -> Scenario:
    banks, separation_deg = LARGE_VARIANTS[kind]
    deltas = [command for bank in banks for command in _closed_delta(*LARGE_BANKS[bank])]
    commands = ["BatchEdit CapControl..* enabled=no", *deltas, "CalcVoltageBases", *more]
    control = {"phase_separation_deg": separation_deg}
    return Scenario(feeder={"master": LARGE, "commands": commands}, limits=WIDE, control=control)


def _closed_delta(stem: str, bus: str, kva: int) -> Iterable[str]:
    """Swap a wye bank for a type B closed delta, wired as in the paper's small cases."""
    primary = f"regxfmr_{bus.lstrip('_')}"
    yield f"New Line.{stem}jumper bus1={primary} bus2={bus}.4.5.6 r1=1e-6 r0=1e-6 x1=0 x0=0 c1=0 c0=0"
    for line, phase in enumerate("abc", start=1):
        old, new, common = f"{stem}{phase}", f"{stem}delta_{phase}", line % 3 + 1
        yield f"Edit RegControl.{old} enabled=no"
        yield f"Edit Transformer.{old} enabled=no"
        yield (
            f"New Transformer.{new} phases=1 buses=[{bus}.{line + 3}.{common} {bus}.{line}.{common}] "
            f"conns=[delta delta] kvs=[12.47 12.47] kvas=[{kva} {kva}] xhl=0.001 %loadloss=0.00001 ppm=0"
        )
        yield f"New RegControl.{new} transformer={new} winding=2 tapwinding=1"


def _case_row(name: str, feeder: str) -> dict[str, str]:
    with (FEEDERS / "paper" / name).open(encoding="utf-8") as file:
        return next(row for row in csv.DictReader(file) if row["feeder"] == feeder)


def _base_kva(scenario: Scenario) -> float:
    master = scenario.feeder.master
    return (
        LARGE_BASE_KVA
        if master.samefile(LARGE)
        else float(_case_row("published.csv", master.name)["base_kva"])
    )


@cache
def _diagnosed(scenario: Scenario) -> Diagnostics:
    return diagnose(scenario)


def _applied(scenario: Scenario) -> Any:
    """The `steps` row of a run, as read back from OpenDSS."""
    with tempfile.TemporaryDirectory() as folder:
        return run(scenario, folder).steps.iloc[0]


def _published_unbalance(scenario: Scenario, ratios: dict[str, float]) -> float:
    """The authors' index, from OpenDSS: max |v| / mean |v| − 1, over all buses but the banks' secondaries."""
    with open_feeder(scenario.feeder.master, scenario.feeder.commands) as loaded:
        dss, secondaries = loaded.dss, set()
        for name, ratio in ratios.items():
            dss.RegControls.Name(name)
            unit, winding = dss.RegControls.Transformer(), dss.RegControls.TapWinding()
            dss(f"edit transformer.{unit} wdg={winding} tap={ratio if winding == 1 else 1 / ratio}")
            secondaries.add(dss.CktElement.BusNames()[1].partition(".")[0].lower())
        dss("set controlmode=off tolerance=1e-8 maxiterations=200\nsolve")
        nodes = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)
        v_pu = [v for node, v in nodes if node.partition(".")[0] not in secondaries and v > 0.5]
    return float(max(v_pu) / np.mean(v_pu) - 1)


def _solve_cells(scenario: Scenario, published: str) -> list[str]:
    solve, base_kva = _diagnosed(scenario), _base_kva(scenario)
    ours = [
        solve.opf_objective_kw / base_kva,
        solve.flow_objective_kw / base_kva,
        solve.paper_gap_pct,
        solve.v_min_pu,
        solve.v_max_pu,
        _published_unbalance(scenario, solve.ratios),
        solve.phase_separation_deg,
        solve.eigenvalue_ratio,
    ]
    return [*_beside(ours, published), f"{solve.seconds:.1f}"]


def _step_cells(step: Any) -> list[str]:
    figures = [step.objective_kw, step.bound_kw, step.gap_pct, step.v_min_pu, step.v_max_pu, step.seconds]
    cells = [
        "none" if math.isnan(x) else f"{x:.{n}f}" for x, n in zip(figures, (1, 1, 2, 4, 4, 0), strict=True)
    ]
    return [step.status, *cells]


def _beside(ours: Sequence[float], published: str) -> list[str]:
    """To as many places as the paper gives."""
    pairs = zip(ours, published.split(), strict=True)
    return [f"{value:z.{len(theirs.partition('.')[2])}f} ({theirs})" for value, theirs in pairs]


def _words(kind: str) -> str:
    return kind.replace("_", " ")


def _some(cases: dict[Any, Any], quick: bool) -> dict[Any, Any]:
    return dict(list(cases.items())[: 1 if quick else None])


def _rows(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Rows:
    return (dict(zip(columns, row, strict=True)) for row in rows)
