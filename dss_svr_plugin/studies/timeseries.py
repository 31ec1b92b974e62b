"""Run a scenario into a folder."""

import os
from collections.abc import Callable
from pathlib import Path

from .. import crashes
from ..errors import InputError, warn
from ..results.reader import Results
from ..results.run_folder import RunFolder
from ..scenario import Scenario
from .federate import run_federate
from .parts import run_in_parts
from .run_log import Progress, logged_steps, noting_warnings, open_log, unheard, what_is_kept
from .study import open_study

__all__ = ["noting_warnings", "run"]

_LONG_RUN_SECONDS = 300
_SOLVE_SECONDS_PER_NODE = 1.5e-3  # roughly, from IEEE 13 to the 8500-node feeder


def run(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    parts: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Results:
    """Run a scenario, or a scenario file, and write its tables to the folder `out`. Gives `Results`."""
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    folder, progress = Path(out), progress or unheard
    was_split = resume and bool(RunFolder(folder).span_folders())
    pooled = workers is not None or scheduler is not None
    if scenario.helics:
        _require_plain(scenario, resume, split=pooled or parts not in (None, 1))
        run_federate(scenario, folder, overwrite, progress)
    elif was_split or parts not in (None, 1) or (parts and pooled):
        run_in_parts(scenario, folder, parts, workers, scheduler, resume, overwrite, progress)
    elif pooled:
        raise InputError("--workers and --scheduler say where the parts of a run go; add --parts N")
    else:
        _write_steps(scenario, folder, resume, overwrite, progress)
    return Results.open(folder)


def _require_plain(scenario: Scenario, resume: bool, split: bool) -> None:
    where = f"{scenario.source or 'Scenario'}: a run with [helics] cannot"
    if resume:
        raise InputError(
            f"{where} take --resume, because its partners start again at time 0 and their past values are "
            "gone. Start the federation afresh, with --overwrite or another --out"
        )
    if split:
        raise InputError(
            f"{where} take --parts, because a federation has one clock and each step waits for its "
            "partners' values. Remove --parts, --workers and --scheduler"
        )


def _write_steps(
    scenario: Scenario, out: Path, resume: bool, overwrite: bool, progress: Progress, stop: int | None = None
) -> None:
    """With `stop`, the run is left unfinished before that step."""
    with (
        noting_warnings() as noted,
        open_study(scenario) as study,
        open_log(scenario, study, out, resume, overwrite) as writer,
    ):
        first, total = writer.next_step, len(study.profiles.clock.times)
        _mention_when_needed(scenario, total - first, len(study.controller.circuit.feeder.nodes))
        if writer.checkpoint is not None:
            study.resume(writer.checkpoint, first)
        with crashes.rescued_by(_save_finished_steps, scenario, out.absolute()):
            progress(first, total)
            for k, _ in logged_steps(study, writer, noted, range(first, total if stop is None else stop)):
                progress(k + 1, total)
        if stop is None:
            writer.finish()


def _save_finished_steps(scenario: Scenario, out: Path, crashed_step: int) -> str:
    """Steps are written in parts, so a crash takes the last few with it. Those are solved again."""
    if RunFolder(out).finished_steps() < crashed_step:
        _write_steps(scenario, out, resume=True, overwrite=False, progress=unheard, stop=crashed_step)
    return what_is_kept(out)


def _mention_when_needed(scenario: Scenario, steps: int, nodes: int) -> None:
    control, seconds = scenario.control, steps * nodes * _SOLVE_SECONDS_PER_NODE
    if (
        control.method == "mbopf"
        and control.repair
        and control.resolve == "always"
        and seconds > _LONG_RUN_SECONDS
    ):
        warn(
            f"Solving the SDP at each of {steps:,} steps may take {seconds / 60:,.0f} minutes. "
            'With control.resolve = "when_needed", most steps reuse an earlier solve and still have a bound.'
        )
