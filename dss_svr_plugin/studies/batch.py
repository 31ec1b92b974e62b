"""Runs many scenarios, each into its own folder, doing only what an earlier attempt left undone."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..errors import InputError
from .pool import Outcome, run_jobs

Action = Literal["finished", "resumed", "skipped"]


@dataclass(frozen=True)
class BatchRun:
    """A complete run of a batch, and what this attempt had to do for it."""

    action: Action
    summary: dict[str, Any]

    def __str__(self) -> str:
        statuses = ", ".join(f"{count:,} {status}" for status, count in self.summary["statuses"].items())
        action = "skipped, already complete" if self.action == "skipped" else self.action
        return f"{action} (steps: {statuses}; tap operations: {self.summary['tap_operations']:,})"


def run_batch(
    scenarios: Iterable[str | Path],
    out: str | Path,
    *,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    on_done: Callable[[str, Outcome[BatchRun]], None] | None = None,
) -> dict[str, Outcome[BatchRun]]:
    """Run each scenario file into `out/<its stem>`, and return each stem's outcome.

    A run whose inputs have changed since it was written fails, unless `overwrite` starts all afresh.
    """
    paths, folder = [Path(path) for path in scenarios], Path(out).absolute()
    _require_distinct_stems(paths)
    if folder.is_file():
        raise InputError(f"{folder} is a file; --out takes a folder")
    # Absolute, because a cluster's workers have working directories of their own.
    jobs = {path.stem: (path.absolute(), tuple(overrides), folder / path.stem, overwrite) for path in paths}
    return run_jobs(_run_one, jobs, workers=workers, scheduler=scheduler, on_done=on_done)


def _require_distinct_stems(paths: Sequence[Path]) -> None:
    seen: dict[str, Path] = {}
    for path in paths:
        stem = path.stem.casefold()  # Windows and macOS would make one folder of both spellings
        if stem in seen:
            raise InputError(
                f'{seen[stem]} and {path} would both be written to "{path.stem}";'
                " rename one, or run it in another batch"
            )
        seen[stem] = path


def _run_one(path: Path, overrides: Sequence[str], out: Path, overwrite: bool) -> BatchRun:
    # Imported here, so that the process that hands out the jobs loads no solver.
    from ..scenario import Scenario
    from .timeseries import run

    scenario = Scenario.load(path, overrides)
    action = "finished" if overwrite else _what_is_left(out)
    # Resuming a complete run computes nothing, but does check that its inputs are unchanged.
    resume = not overwrite and not (scenario.helics and action == "finished")  # a federate never resumes
    return BatchRun(action, run(scenario, out, resume=resume, overwrite=overwrite).summary())


def _what_is_left(out: Path) -> Action:
    from ..results.reader import Results

    if not (out / "run.json").exists():
        return "finished"
    return "skipped" if Results.open(out).complete else "resumed"
