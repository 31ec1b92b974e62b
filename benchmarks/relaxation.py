"""Print how the cvxpy problem's value and time compare with the product's own solve of the same step."""

import time
import warnings
from collections.abc import Iterator

import pandas as pd
from harness import SHARED, arguments, print_table, study_file

from dss_svr_plugin import Scenario, StudyWarning, diagnose, relaxation

NOON_STEPS = {
    "ieee13_day": 48,
    "ieee34_day": 48,
    "ieee37_day": 48,
    "ieee123_day": 48,
    "ieee123_cloudy_day": 48,
    "ieee123_overvoltage": 16,
    "epri_j1_day": 12,
    "ieee8500_day": 12,
}


def paper_cases() -> Iterator[tuple[str, Scenario, int]]:
    published = pd.read_csv(SHARED / "feeders/paper/published.csv", index_col="feeder")
    for case, separation_deg in published.phase_separation_deg.items():
        if str(case).startswith(("ieee13_", "ieee37_", "ieee123_")):
            sections = {
                "feeder": {"master": SHARED / "feeders/paper" / str(case)},
                "limits": {"v_min": 0.9, "v_max": 1.1},
                "control": {"phase_separation_deg": float(separation_deg)},
            }
            yield str(case), Scenario.model_validate(sections), 0


def row(name: str, scenario: Scenario, step: int) -> list[str]:
    """Both times include opening the study. The product's includes its test by a load flow."""
    started_s = time.process_time()
    own_kw = diagnose(scenario, step).opf_objective_kw
    between_s = time.process_time()
    opf = relaxation(scenario, step)
    value_kw = opf.problem.solve(solver="CLARABEL")
    own_s, cvxpy_s = between_s - started_s, time.process_time() - between_s
    load_kw = opf._point.load_kw
    figures = f"{100 * (value_kw - own_kw) / load_kw:.4f}", f"{own_s:.2f}", f"{cvxpy_s:.2f}"
    return [f"`{name}`", opf.problem.status, *figures]


if __name__ == "__main__":
    asked = arguments(__doc__)
    warnings.simplefilter("ignore", StudyWarning)
    studies = ((name, Scenario.load(study_file(name)), step) for name, step in NOON_STEPS.items())
    cases = [next(studies)] if asked.quick else [*paper_cases(), *studies]
    relaxation(*cases[0][1:]).problem.solve(solver="CLARABEL")  # imports are not timed
    columns = ["Case", "Status", "Above the bound, % of the load", "Own s", "cvxpy s"]
    print_table(columns, (row(*case) for case in cases))
