"""`tune`, from top to bottom."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...control.threads import one_blas_thread
from ...errors import warn
from ...results.sheet import sheet
from ...scenario import Scenario
from ..pool import Pool
from ..timeseries import noting_warnings
from . import record
from .folder import SCRIPT, TuneFolder
from .jobs import Jobs
from .options import LEAST_GAIN_PCT, SPAN_ONLY_RISK, Ranges, TuneOptions
from .plan import make_plan
from .rounds import MOST_ROUNDS, ControllerChange, Rounds

GivenScenario = Scenario | str | os.PathLike[str]
_STAGES = MOST_ROUNDS + 1


@dataclass(frozen=True, eq=False)
class Tuning:
    """The fields from `changes` on are None where they were not asked for, or in an older folder."""

    script: Path  # settings.dss
    settings: pd.DataFrame  # as in settings.csv
    comparison: pd.DataFrame  # a row each for "shipped", "tuned", "schedule" and "bound", over the whole span
    unseen: pd.DataFrame | None  # the same over the days that the search did not run on, if there are any
    improved: bool  # False where the shipped settings are returned
    changes: pd.DataFrame | None = None  # why each changed controller is worth a visit
    ends: pd.DataFrame | None = None  # a row each for the preferences "limits" and "cost"
    stress: pd.DataFrame | None = None  # a row for each stress case
    binding_case: str | None = None  # the one that holds the settings back most, if any does
    stress_cost_kwh: float | None = None  # the saving that the stress cases cost
    also: pd.DataFrame | None = None  # rows by other scenario, and then "shipped" and "tuned"


def tune(
    scenario: GivenScenario,
    out: str | os.PathLike[str],
    *,
    ranges: Ranges | None = None,
    increments: Mapping[str, float] | None = None,
    any_sign: bool = False,
    span_only: bool = False,
    also: GivenScenario | Iterable[GivenScenario] | None = None,
    prefer: str = "limits",
    least_gain_pct: float = LEAST_GAIN_PCT,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Find the RegControl and CapControl settings with the fewest violations, and then the least cost.

    `ranges` is as {"vreg": (118, 124)}, and `increments` as {"vreg": 1}. Called again on the same folder,
    it does only what is left.
    """
    options = TuneOptions.checked(ranges, increments, any_sign, span_only, prefer, least_gain_pct)
    others = [also] if isinstance(also, Scenario | str | os.PathLike) else list(also or ())
    given = [each if isinstance(each, Scenario) else Scenario.load(each) for each in (scenario, *others)]
    path, show = Path(out).absolute(), progress or (lambda *_: None)
    with noting_warnings() as noted, one_blas_thread():
        plan = make_plan(given[0], options, given[1:])
        folder = TuneFolder(path)
        # The pool is left first, so that the lock outlasts every process that writes here.
        pool = Pool(workers, scheduler)
        with folder.locked(), pool:
            if not overwrite and folder.is_of_second_release():
                plan = replace(plan, options=options.as_begun_by_the_second_release() or options)
            recorded = folder.begin(plan.metadata, overwrite)
            if recorded is None or not recorded["complete"] or not (path / SCRIPT).exists():
                show(0, _STAGES)
                rounds = Rounds(plan, Jobs(pool, folder), folder, afresh=recorded is None)

                def publish(complete: bool) -> dict[str, Any]:
                    show(_STAGES if complete else min(len(rounds.history) + 1, _STAGES - 1), _STAGES)
                    state = {"complete": complete, "warnings": list(dict.fromkeys(noted))}
                    result = record.result(rounds)
                    metadata = plan.metadata | state | {"result": result}
                    folder.write(record.files(rounds, complete), metadata)
                    folder.write_sheet(sheet(pd.DataFrame(result["settings"])))
                    return metadata

                publish(False)
                for _ in rounds:
                    publish(False)
                recorded = publish(True)
                folder.forget()
            else:
                folder.mend_sheet(sheet(pd.DataFrame(recorded["result"]["settings"])))
    return _tuning(path, recorded["result"])


def _tuning(path: Path, result: dict[str, Any]) -> Tuning:
    if not result["improved"]:
        warn("No settings within the ranges were found to beat the shipped ones, so those are returned.")
    if not (stress := result.get("stress") or {}):
        warn(SPAN_ONLY_RISK)
    tables = {name: pd.DataFrame(figures).T for name, figures in result["figures"].items()}
    ends = {prefer: end["figures"] for prefer, end in result.get("ends", {}).items()}
    also = [
        (each["scenario"], run, each[run]) for each in result.get("also", ()) for run in ("shipped", "tuned")
    ]
    return Tuning(
        script=path / SCRIPT,
        settings=pd.DataFrame(result["settings"]),
        comparison=tables["whole"],
        unseen=tables.get("unseen"),
        improved=result["improved"],
        changes=pd.DataFrame(result["changes"], columns=["device", *ControllerChange._fields])
        if ends
        else None,
        ends=pd.DataFrame(ends).T if ends else None,
        stress=pd.DataFrame(stress["cases"]) if stress else None,
        binding_case=(stress.get("binding") or {}).get("case"),
        stress_cost_kwh=stress.get("cost_kwh"),
        also=pd.DataFrame([row[2] for row in also], pd.MultiIndex.from_tuples([row[:2] for row in also]))
        if also
        else None,
    )
