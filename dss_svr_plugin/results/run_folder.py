"""The files of a run folder, and the rule that says which steps are finished.

Each table is a folder of parts named by the steps that they hold. Several folders cannot change in one
atomic act, so the `steps` part is renamed into place last and commits the others: a part or a
checkpoint that reaches past the last `steps` part does not count.
"""

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ..errors import InputError
from .files import STAGED_SUFFIX, read_arrays, remove
from .study_folder import StudyFolder
from .tables import TABLES, with_new_columns

_PART_NAME = re.compile(r"part-(\d{9})-(\d{9})\.parquet")
_SPANS, _SPAN_NAME = ".dss-svr-parts", re.compile(r"(\d{9})-(\d{9})")
_CHECKPOINT_NAME = re.compile(r"\.checkpoint-\d{9}\.npz")


class Part(NamedTuple):
    first: int
    stop: int  # exclusive; 0 for the empty part that carries a table's schema
    path: Path


class RunFolder(StudyFolder):
    """`first` is the first step that it logs, which is 0 but in the folder of a span."""

    command, metadata_name, required_keys = "run", "run.json", ("complete",)

    def __init__(self, path: Path, first: int = 0) -> None:
        super().__init__(path)
        self.first = first

    def span_folder(self, steps: range) -> "RunFolder":
        """Where `run --parts` logs these steps, and the one before them, until they join the run."""
        return RunFolder(self.path / _SPANS / f"{steps.start:09d}-{steps.stop:09d}", max(steps.start - 1, 0))

    def span_folders(self) -> dict[range, "RunFolder"]:
        """Those on disk, in step order."""
        names = (_SPAN_NAME.fullmatch(path.name) for path in sorted((self.path / _SPANS).glob("*")))
        spans = [range(int(name[1]), int(name[2])) for name in names if name]
        return {steps: self.span_folder(steps) for steps in spans}

    def remove_span_folder(self, span: "RunFolder") -> None:
        with span.locked():  # a cluster's worker outlives the command that started it
            span.trim(0)
        shutil.rmtree(span.path, ignore_errors=True)
        with suppress(OSError):
            span.path.parent.rmdir()

    @property
    def feeder_path(self) -> Path:
        return self.path / "run.feeder.json"

    def table_path(self, table: str) -> Path:
        return self.path / f"{table}.parquet"

    def part_path(self, table: str, first: int, stop: int) -> Path:
        return self.table_path(table) / f"part-{first:09d}-{stop:09d}.parquet"

    def checkpoint_path(self, stop: int) -> Path:
        return self.path / f".checkpoint-{stop:09d}.npz"

    def read_checkpoint(self, stop: int) -> dict[str, NDArray[Any]]:
        if (checkpoint := read_arrays(path := self.checkpoint_path(stop))) is None:
            raise InputError(
                f"{path} is missing or damaged, so the run cannot be resumed; start again with --overwrite"
            )
        return checkpoint

    def positions_at(self, step: int) -> dict[str, int]:
        """The tap of each regulator."""
        for part in self.parts("taps"):
            if part.first <= step < part.stop:
                rows = read_part("taps", part, ["step", "regulator", "tap"])
                rows = rows.filter(rows["step"].to_numpy() == step)
                return dict(zip(rows["regulator"].to_pylist(), rows["tap"].to_pylist(), strict=True))
        return {}

    def parts(self, table: str) -> list[Part]:
        """Every part on disk in step order, committed or not."""
        found = ((_PART_NAME.fullmatch(p.name), p) for p in self.table_path(table).glob("part-*"))
        return sorted(Part(int(name[1]), int(name[2]), path) for name, path in found if name)

    def finished_steps(self) -> int:
        """The step up to which the `steps` parts reach from the first, without a hole."""
        finished = self.first
        for part in self.parts("steps"):
            if part.first == finished:
                finished = part.stop
        return finished

    def trim(self, finished: int) -> None:
        """Remove the product's files that are no part of the first `finished` steps."""
        for table in TABLES:
            # Newest first and `steps` first, so that a kill in here still leaves a whole, shorter run.
            for part in reversed(self.parts(table)):
                if part.stop > finished:
                    remove(part.path)
        for directory in (self.path, *map(self.table_path, TABLES)):
            for path in directory.glob(f".*{STAGED_SUFFIX}"):
                remove(path)
        self.remove_checkpoints(keep=finished)

    def remove_checkpoints(self, keep: int | None = None) -> None:
        kept = None if keep is None else self.checkpoint_path(keep)
        for path in self.path.glob(".checkpoint-*"):
            if _CHECKPOINT_NAME.fullmatch(path.name) and path != kept:
                remove(path)

    def foreign_files(self) -> list[Path]:
        """Someone else's files that a run here would replace, or would mix into its tables."""
        foreign = []
        for table in map(self.table_path, TABLES):
            if table.is_dir():
                read = (p for p in table.iterdir() if not p.name.startswith((".", "_")))
                foreign += [p for p in read if not _PART_NAME.fullmatch(p.name)]
            elif table.exists():
                foreign.append(table)
        if self.metadata_path.exists() and not self.parts("steps"):
            try:
                self.read_metadata()
            except InputError:
                foreign.append(self.metadata_path)
        return foreign


def read_part(table: str, part: Part, columns: Sequence[str] | None = None) -> Any:
    """A part as an Arrow table. A column that its release did not write is null."""
    with _opened(part) as file:
        return with_new_columns(table, file.read(columns), columns)


def stored_columns(part: Part) -> list[str]:
    with _opened(part) as file:
        return list(file.schema_arrow.names)


@contextmanager
def _opened(part: Part) -> Iterator[Any]:
    try:
        with pq.ParquetFile(part.path) as file:
            yield file
    except (OSError, pa.ArrowInvalid) as error:
        raise InputError(f"{part.path} is damaged: {error}") from None
