"""The output folder: the results so far, and the finished stages of a search that is under way."""

import re
from contextlib import suppress
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from ...errors import InputError, warn
from ...results.files import encode_arrays, publish, read_arrays, remove
from ...results.study_folder import Metadata, StudyFolder

SCRIPT, SHEET, SCENARIO, SCHEDULE = "settings.dss", "settings.csv", "tuned.toml", "schedule"
SPARE_SHEET = "settings.new.csv"  # written while another program holds the sheet


class TuneFolder(StudyFolder):
    command, metadata_name, required_keys = "tune", "tune.json", ("complete",)

    def is_of_second_release(self) -> bool:
        with suppress(InputError):
            return "prefer" not in self.read_metadata()["scenario"].get("tune", {})
        return False

    def begin(self, metadata: Metadata, overwrite: bool) -> Metadata | None:
        """Give what an earlier attempt on the same inputs recorded, or start afresh and give None."""
        earlier, files = None, (self.metadata_name, SCRIPT, SHEET, SCENARIO)
        with suppress(InputError):
            earlier = None if overwrite else self.read_metadata()
        if earlier is not None:
            self.require_same_inputs(earlier, metadata)
            return earlier
        self.require_free((*files, SCHEDULE), metadata["inputs"], overwrite)
        for name in (SHEET, SPARE_SHEET):  # first, so that a refusal leaves the old results whole
            try:
                remove(self.path / name)
            except PermissionError:
                raise InputError(
                    f"{self.path / name} is open in another program, such as Excel. Close it, and run again"
                ) from None
        for name in files:
            remove(self.path / name)
        self.forget()
        self.write({}, metadata)
        return None

    def write_sheet(self, content: bytes) -> None:
        """Excel locks a sheet that it shows, which must not stop the search or spoil the other files."""
        sheet, spare = self.path / SHEET, self.path / SPARE_SHEET
        if not any(_holds(path, content) or _replaced(path, content) for path in (sheet, spare)):
            warn(f"{sheet} and {SPARE_SHEET} are open elsewhere, and out of date. Close both, and run again.")
        elif _holds(sheet, content):
            with suppress(PermissionError):
                remove(spare)
        else:
            warn(
                f"{sheet} is open in another program, such as Excel, and is out of date. The new sheet is "
                f"{SPARE_SHEET}. Close it and run the same command again to put that in its place."
            )

    def mend_sheet(self, content: bytes) -> None:
        """In a finished folder. A sheet that the user has annotated since is left alone."""
        if (self.path / SPARE_SHEET).exists() or not (self.path / SHEET).exists():
            self.write_sheet(content)

    def remember(self, stage: str, result: Any) -> None:
        arrays = {field.name: getattr(result, field.name) for field in fields(result)}
        publish({self.stage_path(stage): encode_arrays(arrays)})

    def recall(self, stage: str, kind: type) -> Any:
        saved = read_arrays(self.stage_path(stage)) or {}  # a damaged stage is done again
        needed = {field.name for field in fields(kind) if field.default is MISSING}
        return kind(**saved) if needed <= saved.keys() <= {field.name for field in fields(kind)} else None

    def forget(self) -> None:
        for path in self.path.glob(".tune-*.npz"):
            remove(path)

    def stage_path(self, stage: str) -> Path:
        return self.path / f".tune-{re.sub(r'[^a-z0-9.+-]+', '_', stage)}.npz"


def _holds(path: Path, content: bytes) -> bool:
    with suppress(OSError):
        return path.read_bytes() == content
    return False


def _replaced(path: Path, content: bytes) -> bool:
    with suppress(PermissionError):
        publish({path: content})
        return True
    return False
