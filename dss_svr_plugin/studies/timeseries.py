"""The time loop."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import crashes
from ..errors import StudyWarning, warn
from ..opendss.extract.facts import read_facts
from ..results.reader import Results
from ..results.run_folder import RunFolder
from ..results.writer import RunWriter
from ..scenario import Scenario
from .model_ranges import ModelRanges
from .study import open_study

_LONG_RUN_SECONDS = 300
_SOLVE_SECONDS_PER_NODE = 1.5e-3  # roughly, from IEEE 13 to the 8500-node feeder


def run(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Run a scenario, or a scenario file, and write its tables to the folder `out`.

    `progress` is called with the steps done and their total.
    """
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    _write_steps(scenario, Path(out), resume, overwrite, progress or _unheard)
    return Results.open(Path(out))


def _unheard(done: int, total: int) -> None:
    """Progress that nobody follows."""


def _write_steps(
    scenario: Scenario,
    out: Path,
    resume: bool,
    overwrite: bool,
    progress: Callable[[int, int], None],
    stop: int | None = None,
) -> None:
    """With `stop`, the run is left unfinished before that step."""
    with noting_warnings() as noted, open_study(scenario) as study:
        clock, controller = study.profiles.clock, study.controller
        total, ranges = len(clock.times), ModelRanges(warns=study.optimises)
        with RunWriter(
            out,
            scenario=scenario.model_dump(mode="json"),
            inputs=study.files,
            times=clock.times,
            step=clock.step,
            resume=resume,
            overwrite=overwrite,
        ) as writer:
            writer.describe_feeder(lambda: read_facts(controller.circuit.dss))
            _mention_when_needed(scenario, total - writer.next_step, len(controller.circuit.feeder.nodes))
            if writer.checkpoint is not None:
                study.resume(writer.checkpoint, writer.next_step)
            with crashes.rescued_by(_save_finished_steps, scenario, out.absolute()):
                progress(writer.next_step, total)
                for k, record in study.steps(range(writer.next_step, total if stop is None else stop)):
                    if outside_kw := ranges.out_of_range_kw(k, controller.circuit.scope, study.point):
                        record = replace(record, out_of_range_kw=outside_kw)
                    writer.note(noted + controller.warnings)
                    writer.append(record, controller.checkpoint())
                    progress(k + 1, total)
            if stop is None:
                writer.finish()


def _save_finished_steps(scenario: Scenario, out: Path, crashed_step: int) -> str:
    """Steps are written in parts, so a crash takes the last few with it. Those are solved again."""
    if RunFolder(out).finished_steps() < crashed_step:
        _write_steps(scenario, out, resume=True, overwrite=False, progress=_unheard, stop=crashed_step)
    steps = Results.open(out).steps
    if steps.empty:
        return "No step was finished."
    return f"The {len(steps):,} finished steps, up to {steps['time'].iloc[-1]}, are kept in {out}."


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


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Note the study's warnings for run.json, while they are shown as usual."""
    noted: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
            if issubclass(category, StudyWarning):
                noted.append(str(message))
            show(message, category, *more, **named)

        warnings.showwarning = note
        yield noted
