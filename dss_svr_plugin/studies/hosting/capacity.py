"""Check the request, survey the feeder once, and hand the buses out as jobs."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ...errors import InputError, some, warn
from ...grid.notices import require_voltage_bases
from ...grid.topology import analyse
from ...opendss.engine import open_feeder
from ...opendss.extract import read_feeder
from ...results import provenance
from ...scenario import Scenario
from ..pool import Outcome, run_jobs
from ..study import open_study
from . import variants
from .baseline import plant_output, survey
from .folder import HostingFolder, locked
from .search import LEAST_KW, Answer, find_capacity
from .site import PLANT, Site, find_site
from .trial import Breach, Limit


def hosting_capacity(
    scenario: Scenario | str | os.PathLike[str],
    buses: str | Iterable[str],
    out: str | os.PathLike[str],
    *,
    max_curtailment_pct: float = 0.0,
    ignore_loading: bool = False,
    max_kw: float = 100_000.0,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """The largest PV plant at each bus, taken one at a time. The rows are also written to the folder `out`.

    `max_curtailment_pct` is the share of the plant's energy that may be curtailed. `ignore_loading`
    drops the rule that nothing newly exceeds 100% loading. The search ends at `max_kw`. `progress` is
    called with the buses done and their total. If a bus fails, the others are saved before the error.
    """
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    if not 0 <= max_curtailment_pct < 100:
        raise InputError(f"--max-curtailment-pct must be from 0 to below 100, not {max_curtailment_pct:g}")
    if not LEAST_KW <= max_kw < math.inf:
        raise InputError(f"--max-kw must be a finite size of {LEAST_KW} kW or more, not {max_kw:g}")
    sites = _sites(scenario, [buses] if isinstance(buses, str | int) else list(buses))
    run_jobs(find_capacity, {}, workers=workers, scheduler=scheduler)  # a wrong address shows before any work
    if max_curtailment_pct and not variants.curtailing_rule(scenario):
        warn(
            "The plant cannot be curtailed, so the allowed share has no effect. That takes an optimising "
            "method, and a [[dg]] rule with curtail = true that matches PVSystem.hosted."
        )
    options = {"max_curtailment_pct": max_curtailment_pct, "ignore_loading": ignore_loading, "max_kw": max_kw}
    names, path, strict = list(sites), Path(out).absolute(), variants.uncurtailed(scenario)

    with ExitStack() as holding_lock:
        idle = variants.with_command(variants.without_bounds(strict), sites[names[0]].idle_plant())
        with open_study(idle) as study:
            clock, sun = study.profiles.clock, plant_output(study.profiles)
            asked = scenario.model_dump(mode="json") | {"hosting": options}
            metadata = provenance.describe(asked, study.files, clock.times, clock.step)
            del metadata["complete"], metadata["warnings"]
            holding_lock.enter_context(locked(path))
            folder = HostingFolder(path, clock.times)
            folder.begin(metadata, names, overwrite)
            if not (left := [name for name in names if name not in folder]):
                return folder.table(names)
            if progress:
                progress(len(names) - len(left), len(names))
            baseline = survey(study, sun)

        if breach := baseline.breach:
            warn(_existing_violation(breach, scenario, clock.times))
            for name in left:
                folder.add(name, Answer(0.0, replace(breach, limit=Limit.EXISTING_VIOLATION)), names)
            return folder.table(names)
        if not ignore_loading and scenario.limits.max_loading_pct is None:
            strict = variants.holding_loading(strict, baseline.overloaded)
            if baseline.overloaded:
                warn(
                    "Above 100% loading with no new PV, so no limit however much the plant adds: "
                    f"{some(baseline.overloaded)}. Check their ratings."
                )

        ended = [name for name in names if name not in left]

        def save(name: str, outcome: Outcome[Answer]) -> None:
            if outcome.value is not None:
                folder.add(name, outcome.value, names)
            ended.append(name)
            if progress:
                progress(len(ended), len(names))

        share = max_curtailment_pct / 100
        jobs = {name: (scenario, strict, sites[name], baseline, share, max_kw) for name in left}
        # The jobs' warnings are dropped: they repeat the survey's, or concern sizes that were only tried.
        _require_success(
            run_jobs(find_capacity, jobs, workers=workers, scheduler=scheduler, on_done=save), path
        )
        return folder.table(names)


def _sites(scenario: Scenario, buses: list[str]) -> dict[str, Site]:
    if not buses:
        raise InputError("no bus was given; name at least one")
    with open_feeder(scenario.feeder.master, scenario.feeder.commands) as loaded:
        try:
            if loaded.dss.Circuit.SetActiveElement(PLANT) >= 0:
                raise InputError("it has a PVSystem.hosted already, which is the new plant's name; rename it")
            topology = analyse(read_feeder(loaded.dss))
            require_voltage_bases(topology)
            return {site.name: site for site in (find_site(topology, str(bus)) for bus in buses)}
        except InputError as error:
            raise InputError(f"{scenario.source or scenario.feeder.master}: {error}") from None


def _existing_violation(breach: Breach, scenario: Scenario, times: pd.DatetimeIndex) -> str:
    what = {
        Limit.NON_CONVERGENCE: "the power flow does not converge",
        Limit.LOADING: f"{breach.location} is at {breach.loading_pct:.1f}% loading",
    }.get(breach.limit, f"node {breach.location} is at {breach.v_pu:.4f} pu")
    curtails = scenario.control.optimises and any(rule.curtail for rule in scenario.dg)
    return (
        f"With no new PV{' and nothing curtailed' if curtails else ''}, {what} at {times[breach.step or 0]}, "
        "so the capacity is 0 at every bus. Correct the feeder, or change [limits]."
    )


def _require_success(outcomes: dict[str, Outcome[Answer]], path: Path) -> None:
    if failed := {name: outcome for name, outcome in outcomes.items() if outcome.error is not None}:
        kind = InputError if all(outcome.bad_input for outcome in failed.values()) else ChildProcessError
        causes = "".join(f"bus {name}: {outcome.error}\n" for name, outcome in failed.items())
        raise kind(f"{causes}Any other buses are saved in {path}, and a rerun tries only the failed ones.")
