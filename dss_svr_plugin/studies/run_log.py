"""Take a study's steps and log them: what a plain run, a part of one and a federate have in common."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import StudyWarning
from ..opendss.extract.facts import read_facts
from ..record import StepRecord
from ..results.reader import Results
from ..results.writer import RunWriter
from ..scenario import Scenario
from .model_ranges import ModelRanges
from .study import Study

Progress = Callable[[int, int], None]


def unheard(done: int, total: int) -> None:
    """Progress that nobody follows."""


@contextmanager
def open_log(
    scenario: Scenario, study: Study, out: Path, resume: bool, overwrite: bool, first: int = 0
) -> Iterator[RunWriter]:
    """Lock the folder for a run, or for a part of one that is logged from the step `first`."""
    clock = study.profiles.clock
    with RunWriter(
        out,
        scenario=scenario.model_dump(mode="json"),
        inputs=study.files,
        times=clock.times,
        step=clock.step,
        resume=resume,
        overwrite=overwrite,
        first=first,
    ) as writer:
        if not first:
            writer.describe_feeder(lambda: read_facts(study.controller.circuit.dss))
        yield writer


def logged_steps(
    study: Study, writer: RunWriter, noted: list[str], numbers: Iterable[int]
) -> Iterator[tuple[int, StepRecord]]:
    """Give each step once it is logged. `noted` is the list of `noting_warnings`."""
    controller, ranges = study.controller, ModelRanges(warns=study.optimises)
    for k, record in study.steps(numbers):
        if outside_kw := ranges.out_of_range_kw(k, controller.circuit.scope, study.point):
            record = replace(record, out_of_range_kw=outside_kw)
        writer.note(noted + controller.warnings)
        writer.append(record, study.checkpoint())
        yield k, record


def what_is_kept(out: Path) -> str:
    """A sentence for the end of an error."""
    steps = Results.open(out).steps
    if steps.empty:
        return "No step was finished."
    return f"The {len(steps):,} finished steps, up to {steps['time'].iloc[-1]}, are kept in {out}."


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
