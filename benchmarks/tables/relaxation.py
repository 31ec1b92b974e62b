"""The bound: tightened, and stated in cvxpy."""

import time
from collections.abc import Iterator
from itertools import islice, product
from pathlib import Path

import pandas as pd
from harness import DATA, Rows, study_file, table

from dss_svr_plugin import Scenario, diagnose, relaxation, run

NOON_STEPS = {
    "ieee13_day": 48,
    "ieee34_day": 48,
    "ieee37_day": 48,
    "ieee123_day": 48,
    "ieee123_cloudy_day": 720,
    "ieee123_overvoltage": 16,
    "epri_j1_day": 12,
    "ieee8500_day": 12,
}


@table
def tightening(folder: Path, quick: bool) -> Rows:
    """The gaps from 11:00 to 13:00 at free taps, with and without `gap_target_pct`."""
    end = "11:15" if quick else "13:00"
    span = {
        "time.start": "2019-06-12T11:00:00",
        "time.end": f"2019-06-12T{end}:00",
        "control.tap_cost_kwh": 0,
    }
    for name, target_pct in product(
        ["ieee13_day", "ieee123_overvoltage"][: 1 if quick else None], (None, 0.3)
    ):
        scenario = Scenario.load(study_file(name), span | {"control.gap_target_pct": target_pct})
        started_s = time.process_time()
        gaps_pct = run(scenario, folder, overwrite=True).steps.gap_pct
        yield {
            "Study": name,
            "gap_target_pct": target_pct or "none",
            "Median gap %": f"{gaps_pct.median():.2f}",
            "Largest gap %": f"{gaps_pct.max():.2f}",
            "Processor s a step": f"{(time.process_time() - started_s) / len(gaps_pct):.2f}",
        }


def single_steps() -> Iterator[tuple[str, Scenario, int]]:
    """Noon of each day study, and the paper's cases where the data folder has them."""
    yield from ((name, Scenario.load(study_file(name)), step) for name, step in NOON_STEPS.items())
    if (published := DATA / "feeders/paper/published.csv").exists():
        for case in pd.read_csv(published).itertuples():
            if case.feeder.startswith(("ieee13_", "ieee37_", "ieee123_")):
                control = {"phase_separation_deg": float(case.phase_separation_deg)}
                master, limits = published.with_name(case.feeder), {"v_min": 0.9, "v_max": 1.1}
                yield case.feeder, Scenario(feeder={"master": master}, limits=limits, control=control), 0


@table
def cvxpy(folder: Path, quick: bool) -> Rows:
    """The cvxpy problem's value and time, against `diagnose` on the same step. Both open the study."""
    relaxation(*next(single_steps())[1:]).problem.solve(solver="CLARABEL")  # imports are not timed
    for name, scenario, step in islice(single_steps(), 1 if quick else None):
        started_s = time.process_time()
        own_kw = diagnose(scenario, step).opf_objective_kw
        between_s = time.process_time()
        opf = relaxation(scenario, step)
        value_kw = opf.problem.solve(solver="CLARABEL")
        yield {
            "Case": name,
            "Status": opf.problem.status,
            "Above the bound, % of the load": f"{100 * (value_kw - own_kw) / opf._point.load_kw:.4f}",
            "Own s": f"{between_s - started_s:.2f}",
            "cvxpy s": f"{time.process_time() - between_s:.2f}",
        }
