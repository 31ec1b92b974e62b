"""Hand out the parts, and join each to the run as soon as all before it have been.

So the run's folder is at all times an ordinary run up to some step, with a checkpoint to go on from.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

from ...errors import InputError, some, warn
from ...opendss.api.switchgear import Contacts
from ...profiles.timestamps.clock import MAX_STEPS, MAX_STEPS_IN_PARTS
from ...results.run_folder import RunFolder
from ...results.writer import RunWriter
from ...scenario import Scenario
from ..pool import Outcome, Pool, require_success
from ..run_log import Progress, logged_steps, noting_warnings, open_log
from ..study import Study, open_study
from .job import PartJob, run_part, warnings_from
from .plan import MAX_PARTS, cut, require_splittable
from .seams import Seam

_SECONDS_BETWEEN_COUNTS = 1.0


def run_in_parts(
    scenario: Scenario,
    out: Path,
    count: int | None,
    workers: int | None,
    scheduler: str | None,
    resume: bool,
    overwrite: bool,
    progress: Progress,
) -> None:
    """A run that has been cut already keeps its parts, and needs no `count`."""
    if count is not None and (isinstance(count, bool) or count not in range(1, MAX_PARTS + 1)):
        raise InputError(f"parts must be a whole number from 1 to {MAX_PARTS:,}, not {count}")
    folder = RunFolder(out.absolute())
    most_steps = min((count or MAX_PARTS) * MAX_STEPS, MAX_STEPS_IN_PARTS)
    with (
        noting_warnings() as noted,
        Pool(workers, scheduler) as pool,
        open_study(scenario, with_opf=False, most_steps=most_steps) as study,
    ):
        require_splittable(scenario, study)
        with open_log(scenario, study, out, resume, overwrite) as writer:
            total = len(study.profiles.clock.times)
            if writer.next_step < total and not folder.span_folders():
                writer.reserve(cut(study, range(writer.next_step, total), int(count or 1)))
            writer.note(noted)
            job = PartJob(scenario, folder.path, most_steps, study.profiles if study.comparison else None)
            _Joiner(job, study, writer, noted, progress).run(pool)


@dataclass
class _Joiner:
    job: PartJob
    study: Study  # only asked about the feeder and the clock
    writer: RunWriter
    noted: list[str]
    progress: Progress
    _waiting: dict[range, RunFolder] = field(default_factory=dict)  # the parts that are not joined yet
    _busy: dict[str, range] = field(default_factory=dict)  # those of them that have a job, by its name
    _counted: float = 0.0

    def run(self, pool: Pool) -> None:
        folder, writer, total = RunFolder(self.job.out), self.writer, len(self.study.driver.days)
        self._waiting = folder.span_folders()
        self._busy = {
            f"{steps.start:,} to {steps.stop - 1:,}": steps
            for steps, source in self._waiting.items()
            if max(source.finished_steps(), writer.next_step) < steps.stop
        }
        self._join_finished()
        jobs = {name: (steps,) for name, steps in self._busy.items()}
        try:
            outcomes = pool.run(run_part, jobs, shared=self.job, on_done=self._ended, meanwhile=self._count)
        finally:
            pool.close()  # the parts save their steps before the run's lock is given up
            self._show_first_part()
        require_success(outcomes, "steps ", "The finished steps are kept; to go on, run again with --resume.")
        self._carry_on(total)
        writer.finish()
        self.progress(total, total)

    def _ended(self, name: str, outcome: Outcome[None]) -> None:
        if outcome.error is None:
            del self._busy[name]
            self._join_finished()

    def _warn(self, text: str) -> None:
        """Once, and into run.json even where warnings are not shown."""
        if text not in self.noted:
            warn(text)
            self.noted.append(text)
        self.writer.note([text])

    def _count(self) -> None:
        if monotonic() - self._counted >= _SECONDS_BETWEEN_COUNTS:
            joined = self.writer.next_step
            ahead = (
                part.finished_steps() - max(steps.start, joined) for steps, part in self._waiting.items()
            )
            self.progress(joined + sum(max(each, 0) for each in ahead), len(self.study.driver.days))
            self._counted = monotonic()

    def _join_finished(self) -> None:
        for steps, source in list(self._waiting.items()):
            if steps in self._busy.values():
                break
            self._carry_on(steps.start)
            if steps.start and self.writer.next_step < steps.stop:
                self._find_seam(steps, source)
            self._adopt(source)
            RunFolder(self.job.out).remove_span_folder(self._waiting.pop(steps))
        self._count()

    def _adopt(self, source: RunFolder) -> None:
        if self.writer.next_step < source.finished_steps():
            for text in warnings_from(source, self.writer.next_step):
                self._warn(text)
            self.writer.adopt(source)

    def _show_first_part(self) -> None:
        """What a stopped run has of its first part needs no seam, and so can be read at once."""
        for steps, source in self._waiting.items():
            if steps.start == 0:
                with suppress(InputError, OSError), source.locked():  # on a cluster it may still be running
                    self._adopt(source)

    def _find_seam(self, steps: range, source: RunFolder) -> None:
        """Bring the run to a step from which the part's log can follow, or else to the part's end."""
        study, writer = self.study, self.writer
        assert writer.checkpoint is not None
        seam = Seam(study, RunFolder(self.job.out), source, writer.checkpoint)
        # A control rests anywhere in its band, so its own past may only be met by going on. That is worth
        # a few seconds, and not the replay of a long past.
        tries = (
            not study.optimises
            and len(study.replayed_steps(writer.checkpoint, seam.step)) <= study.quick_steps
        )
        patience = seam.step + tries * study.quick_steps

        def is_good() -> bool:
            return seam.is_valid() and not (seam.step < patience and seam.astray())

        if seam.switched_otherwise:
            self._warn(
                f"At step {seam.step}, protection or a switch control stands otherwise than after the next "
                "part's warm-up. That part is run again from the true state, which takes longer."
            )
        if not is_good():
            self._carry_on(steps.stop, seam, is_good)
        if seam.step < steps.stop and (astray := seam.astray()):
            self._warn(
                f"At step {seam.step}, a part begins with {some(astray)} at another position than the run "
                "had reached. That counts as operations, which a run without --parts would not make."
            )

    def _carry_on(self, stop: int, seam: Seam | None = None, until: Callable[[], bool] = bool) -> None:
        """Take the run's next steps in this process, from its own checkpoint."""
        writer, job = self.writer, self.job
        if writer.next_step >= stop:
            return
        with open_study(job.scenario, profiles=self.study.profiles) as study:
            if writer.checkpoint is not None:
                study.resume(writer.checkpoint, writer.next_step)
            contacts = Contacts(study.engines.dss)
            for k, record in logged_steps(study, writer, self.noted, range(writer.next_step, stop)):
                self._count()
                if seam:
                    seam.advance(record, contacts.are_open())
                if k + 1 < stop and until():
                    break
        writer.save()
