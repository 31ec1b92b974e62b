"""Streams a run's steps into its folder, so that a run stopped in any way can be read and resumed."""

import errno
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import Any, Self

import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import InputError, some
from ..record import StepRecord
from . import provenance, tables
from .files import encode_arrays, publish, remove
from .joining import append_steps
from .run_folder import RunFolder, read_part, stored_columns
from .study_folder import WriteError
from .tables import TABLES

Checkpoint = Mapping[str, NDArray[Any]]
LazyCheckpoint = Checkpoint | Callable[[], Checkpoint] | None

_PART_ROWS = 400_000  # bounds memory on a large feeder
_PART_STEPS = 4096  # and on a small one
_PART_SECONDS = 2.0
# A long run writes less often: a kill costs this share of the work, and a day makes some 250 parts.
_PART_SHARE_OF_ELAPSED = 0.03


@dataclass
class _Pending:
    """The steps that no part holds yet. Replaced in one assignment, which Ctrl-C cannot split."""

    first: int
    positions: dict[str, int]  # the taps of the step before `first`
    records: tables.RecordBuffer = field(default_factory=tables.RecordBuffer)
    rows: int = 0
    # How many records are whole, and the checkpoint that follows them; one assignment too.
    latest: tuple[int, LazyCheckpoint] = (0, None)


class RunWriter:
    """A context manager that holds a run folder's lock and takes one record per step.

    On entry, `next_step` is the first step to run and `checkpoint` is what was handed over with the
    step before it (None on a fresh start, and for a run that is already complete).
    """

    def __init__(
        self,
        out: str | Path,
        *,
        scenario: Mapping[str, Any],
        inputs: Iterable[Path],
        times: pd.DatetimeIndex,
        step: timedelta,
        resume: bool = False,
        overwrite: bool = False,
        first: int = 0,
    ) -> None:
        if resume and overwrite:
            raise InputError("--resume continues a run and --overwrite replaces it; choose one")
        self.checkpoint: dict[str, NDArray[Any]] | None = None
        self._folder = RunFolder(Path(out).absolute(), first)
        self._resume, self._overwrite = resume, overwrite
        self._metadata = provenance.describe(scenario, inputs, times, step)
        self._times = pa.array(times.as_unit("us"))
        self._schemas = {table: tables.schema(table, self._times.type) for table in TABLES}
        self._pending = _Pending(first, {})
        self._started = monotonic()
        self._due = self._started + _PART_SECONDS

    @property
    def next_step(self) -> int:
        return self._pending.first + self._pending.latest[0]

    def __enter__(self) -> Self:
        with ExitStack() as held:
            held.enter_context(self._folder.locked())
            with self._explaining_failure():
                self._open()
            self._lock = held.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # The first failure is the one to report.
        with self._lock, suppress(*([WriteError] if kind else [])):
            self._flush()

    def append(self, record: StepRecord, checkpoint: LazyCheckpoint = None) -> None:
        """Log the next step. `checkpoint` is kept by reference, so its arrays must never change.

        A function is called only if a part ends with this step. After Ctrl-C or an error that is in the
        middle of the next step, so it must not read state which that step changes.
        """
        pending = self._pending
        pending.records.add(record)
        pending.latest = (count := len(pending.records), checkpoint)
        pending.rows += len(record.v_pu) + len(record.p_kw)
        if pending.rows >= _PART_ROWS or count >= _PART_STEPS or monotonic() >= self._due:
            self._flush()

    def describe_feeder(self, read: Callable[[], Mapping[str, Any]]) -> None:
        """Store what a report needs of the feeder, unless the run has it already."""
        if not (self._metadata["complete"] or self._folder.feeder_path.exists()):
            text = json.dumps(read(), separators=(",", ":"))
            with self._explaining_failure():
                publish({self._folder.feeder_path: text.encode()})

    def note(self, warnings: Iterable[str]) -> None:
        """Store any new warnings at once, as a resumed run does not repeat those of its finished steps."""
        known = list(dict.fromkeys([*self._metadata["warnings"], *warnings]))
        if known != self._metadata["warnings"] and not self._metadata["complete"]:
            self._metadata["warnings"] = known
            with self._explaining_failure():
                self._folder.write({}, self._metadata)

    def remark(self, key: str, value: object) -> None:
        """Store a further key in run.json."""
        self._metadata[key] = value
        with self._explaining_failure():
            self._folder.write({}, self._metadata)

    def save(self) -> None:
        """Write the steps so far, and bring `checkpoint` up to them."""
        self._flush()
        self.checkpoint = self._folder.read_checkpoint(self.next_step)

    def reserve(self, spans: Iterable[range]) -> None:
        """Make a folder for each span that another process is to log."""
        with self._explaining_failure():
            for steps in spans:
                self._folder.span_folder(steps).path.mkdir(parents=True)

    def adopt(self, span: RunFolder) -> None:
        """Take over a span's steps from `next_step` on. A tap that differs there counts as operations."""
        folder, first, before = self._folder, self.next_step, self._pending.positions
        span.require_same_inputs(span.read_metadata(), self._metadata)
        moves: list[Mapping[str, Any]] = [
            {
                "step": first,
                "time": self._times[first],
                "regulator": name,
                "from_tap": before[name],
                "to_tap": tap,
            }
            for name, tap in span.positions_at(first).items()
            if before.get(name, tap) != tap
        ]
        if span.first:
            self.remark("seams", sorted({*self._metadata.get("seams", ()), first}))
        with self._explaining_failure():
            append_steps(folder, span, first, moves)
            stop = span.finished_steps()
            self._pending = _Pending(stop, folder.positions_at(stop - 1))
            folder.remove_checkpoints(keep=stop)
        self.save()

    def finish(self) -> None:
        """Mark the run complete, once every planned step has been appended."""
        if self.next_step != len(self._times):
            raise RuntimeError(f"{self.next_step} of {len(self._times)} steps were logged")
        self._flush()
        if not self._metadata["complete"]:
            self._metadata["complete"] = True
            with self._explaining_failure():
                self._folder.write({}, self._metadata)
                self._folder.remove_checkpoints()

    def _open(self) -> None:
        folder = self._folder
        if foreign := folder.foreign_files():
            names = some(str(path.relative_to(folder.path)) for path in foreign)
            raise InputError(
                f"{folder.path} holds {names}, which dss-svr did not write and will not remove;"
                " move that away, or choose another --out"
            )
        if self._overwrite or not (folder.metadata_path.exists() or folder.finished_steps() > folder.first):
            for span in folder.span_folders().values():
                folder.remove_span_folder(span)
            self._start()
        elif self._resume:
            self._continue()
        else:
            raise InputError(
                f"{folder.path} already holds a run; add --resume to continue it or --overwrite to"
                " replace it, or choose another --out"
            )

    def _start(self) -> None:
        folder = self._folder
        folder.trim(0)
        remove(folder.feeder_path)
        for table in TABLES:
            self._write_empty_part(table)
        folder.write({}, self._metadata)

    def _write_empty_part(self, table: str) -> None:
        self._folder.table_path(table).mkdir(exist_ok=True)
        publish({self._folder.part_path(table, 0, 0): tables.encode(self._schemas[table].empty_table())})

    def _continue(self) -> None:
        folder = self._folder
        stored = folder.read_metadata()
        folder.require_same_inputs(stored, self._metadata)
        finished = folder.finished_steps()
        if finished == folder.first:
            self._start()
            return
        stored["complete"] = stored["complete"] and finished >= len(self._times)
        if not stored["complete"]:
            self.checkpoint = folder.read_checkpoint(finished) or None
        folder.trim(finished)
        if not stored["complete"]:
            self._update_tables()
        self._metadata = stored
        self._pending = _Pending(finished, folder.positions_at(finished - 1))

    def _update_tables(self) -> None:
        """Give an earlier release's run today's tables and columns, so that all its parts read as one."""
        folder = self._folder
        for table, schema in self._schemas.items():
            parts = folder.parts(table)
            if not parts:
                self._write_empty_part(table)
            elif set(schema.names) - set(stored_columns(parts[0])):
                for part in reversed(parts):  # the first goes last, so that a resume ends a broken update
                    publish({part.path: tables.encode(read_part(table, part))})

    def _flush(self) -> None:
        """Write the pending steps. Doing so twice, after Ctrl-C, writes the same files again."""
        folder, pending = self._folder, self._pending
        count, checkpoint = pending.latest
        if count == 0:
            return
        stop = pending.first + count
        built = pending.records.tables(
            range(pending.first, stop), self._times, pending.positions, self._schemas
        )
        state = checkpoint() if callable(checkpoint) else checkpoint
        files = {folder.checkpoint_path(stop): encode_arrays(state or {})}
        for table in reversed(TABLES):  # `steps` goes last and commits the rest
            if built[table].num_rows:
                files[folder.part_path(table, pending.first, stop)] = tables.encode(built[table])
        with self._explaining_failure():
            publish(files)
            self._pending = _Pending(stop, pending.records.positions(count - 1))
            folder.remove_checkpoints(keep=stop)
        now = monotonic()
        self._due = now + max(_PART_SECONDS, _PART_SHARE_OF_ELAPSED * (now - self._started))

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "put that right"
            raise WriteError(
                f"cannot write to {self._folder.path}: {error.strerror or error}. The finished steps are"
                f" kept; {remedy} and run again with --resume"
            ) from error
