"""Run one part, in a worker, into a run folder of its own."""

import re
from collections import deque
from dataclasses import dataclass
from pathlib import Path

from ... import crashes
from ...opendss.api.switchgear import Contacts
from ...profiles import Profiles
from ...results.run_folder import RunFolder
from ...scenario import Scenario
from ..run_log import logged_steps, noting_warnings, open_log
from ..study import open_study
from .plan import warm_up_start

_AT_STEP = re.compile(r"At step (\d+),")


@dataclass(frozen=True)
class PartJob:
    scenario: Scenario
    out: Path  # of the whole run
    most_steps: int
    profiles: Profiles | None  # where they are too slow to work out again, as allocated loads are


def run_part(job: PartJob, steps: range, stop: int | None = None) -> None:
    """Do what is left of a part, or of its steps before `stop`. Its last checkpoint stays, for the seam."""
    folder = RunFolder(job.out).span_folder(steps)
    with (
        noting_warnings() as noted,
        open_study(job.scenario, profiles=job.profiles, most_steps=job.most_steps) as study,
        open_log(job.scenario, study, folder.path, True, False, folder.first) as writer,
    ):
        if writer.checkpoint is not None:
            study.resume(writer.checkpoint, writer.next_step)
        else:
            deque(study.steps(range(warm_up_start(study, steps), folder.first), "warming up at"), maxlen=0)
            writer.remark("contacts_open", Contacts(study.engines.dss).are_open().tolist())
        with crashes.rescued_by(_save_finished_steps, job, steps):
            left = range(writer.next_step, steps.stop if stop is None else stop)
            deque(logged_steps(study, writer, noted, left), maxlen=0)


def _save_finished_steps(job: PartJob, steps: range, crashed_step: int) -> str:
    run_part(job, steps, stop=crashed_step)
    return "The steps before it are kept."


def warnings_from(folder: RunFolder, first: int) -> list[str]:
    """A part's warnings, less those about steps before `first`, which the run does not take from it."""
    stored: list[str] = folder.read_metadata()["warnings"]
    return [text for text in stored if not (found := _AT_STEP.match(text)) or int(found[1]) >= first]
