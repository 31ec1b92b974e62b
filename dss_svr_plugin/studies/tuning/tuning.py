"""`tune`, from top to bottom."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...control.threads import one_blas_thread
from ...errors import warn
from ...scenario import Scenario
from ..pool import Pool
from ..timeseries import noting_warnings
from . import record
from .folder import SCRIPT, TuneFolder
from .jobs import Jobs
from .plan import make_plan
from .rounds import MOST_ROUNDS, Rounds
from .settings import Ranges, checked_ranges


@dataclass(frozen=True, eq=False)
class Tuning:
    script: Path  # settings.dss
    settings: pd.DataFrame  # as in settings.csv
    comparison: pd.DataFrame  # a row each for "shipped", "tuned", "schedule" and "bound", over the whole span
    unseen: pd.DataFrame | None  # the same over the days that the search did not run on, if there are any
    improved: bool  # False where the shipped settings are returned


def tune(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    ranges: Ranges | None = None,
    any_sign: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Find the RegControl and CapControl settings with the fewest violations, and then the least cost.

    `ranges` narrows settings, as {"vreg": (118, 124), "creg1a.band": (2, 3)}, on the 120 V base. `any_sign`
    lets the compensation change its sign. `progress` is called with the rounds done and their limit.
    Called again on the same folder, it does only what is left.
    """
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    path, show = Path(out).absolute(), progress or (lambda *_: None)
    with noting_warnings() as noted, one_blas_thread():
        plan = make_plan(scenario, checked_ranges(ranges or {}), any_sign)
        folder = TuneFolder(path)
        # The pool is left first, so that the lock outlasts every process that writes here.
        pool = Pool(workers, scheduler)
        with folder.locked(), pool:
            recorded = folder.begin(plan.metadata, overwrite)
            if recorded is None or not recorded["complete"] or not (path / SCRIPT).exists():
                show(0, MOST_ROUNDS + 1)
                rounds = Rounds(plan, Jobs(pool, folder), folder, afresh=recorded is None)

                def publish(complete: bool) -> dict[str, Any]:
                    done = MOST_ROUNDS if complete else len(rounds.history)
                    show(done + 1, MOST_ROUNDS + 1)
                    state = {"complete": complete, "warnings": list(dict.fromkeys(noted))}
                    metadata = plan.metadata | state | {"result": record.result(rounds)}
                    folder.write(record.files(rounds, complete), metadata)
                    return metadata

                publish(False)
                for _ in rounds:
                    publish(False)
                recorded = publish(True)
                folder.forget()
    return _tuning(path, recorded["result"])


def _tuning(path: Path, result: dict[str, Any]) -> Tuning:
    if not result["improved"]:
        warn("No settings within the ranges were found to beat the shipped ones, so those are returned.")
    tables = {name: pd.DataFrame(figures).T for name, figures in result["figures"].items()}
    settings = pd.DataFrame(result["settings"])
    return Tuning(path / SCRIPT, settings, tables["whole"], tables.get("unseen"), result["improved"])
