"""Hand the stages to the job pool, and keep each result on disk so that a rerun does only what is left."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import warn
from ...scenario import Scenario
from ..pool import Outcome, Pool, require_success
from ..timeseries import run
from .folder import TuneFolder


class Job(NamedTuple):
    kind: type | None  # of its result, a dataclass of arrays; None where it keeps its result itself
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Jobs:
    def __init__(self, pool: Pool, folder: TuneFolder) -> None:
        self._pool, self._folder = pool, folder

    def run(self, jobs: Mapping[str, Job], shared: Any = None, warns: bool = False) -> dict[str, Any]:
        """A name must tell its job from every other of the folder. `shared` is each one's first argument."""
        found = {name: self._folder.recall(name, job.kind) for name, job in jobs.items() if job.kind}
        left = {name: (job.function, *job.arguments) for name, job in jobs.items() if found.get(name) is None}
        outcomes: dict[str, Outcome[Any]] = {}

        def keep(name: str, outcome: Outcome[Any]) -> None:
            for message in outcome.warnings if warns else ():
                # What happened at some step is said of one run, and not of the settings that will be found.
                warn(f"Under {name}: {message}" if message.startswith("At ") else message)
            outcomes[name], found[name] = outcome, outcome.value
            if jobs[name].kind and outcome.error is None:
                self._folder.remember(name, outcome.value)

        self._pool.run(_call, left, shared=() if shared is None else (shared,), on_done=keep)
        kept = f"The other work is saved in {self._folder.path}, and a rerun does only what is left."
        require_success(outcomes, "", kept)
        return {name: found[name] for name in jobs}


def _call(shared: tuple[Any, ...], function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*shared, *arguments)


def run_schedule(scenario: Scenario, out: Path, afresh: bool) -> None:
    run(scenario, out, resume=not afresh, overwrite=afresh)
