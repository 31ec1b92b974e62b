"""The output folder: the results so far, and the finished stages of a search that is under way."""

import re
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...results.files import encode_arrays, publish, read_arrays, remove
from ...results.study_folder import Metadata, StudyFolder

SCRIPT, SHEET, SCENARIO, SCHEDULE = "settings.dss", "settings.csv", "tuned.toml", "schedule"


class TuneFolder(StudyFolder):
    command, metadata_name, required_keys = "tune", "tune.json", ("complete",)

    def begin(self, metadata: Metadata, overwrite: bool) -> Metadata | None:
        """Give what an earlier attempt on the same inputs recorded, or start afresh and give None."""
        earlier, files = None, (self.metadata_name, SCRIPT, SHEET, SCENARIO)
        with suppress(InputError):
            earlier = None if overwrite else self.read_metadata()
        if earlier is not None:
            self.require_same_inputs(earlier, metadata)
            return earlier
        self.require_free((*files, SCHEDULE), metadata["inputs"], overwrite)
        for name in files:
            remove(self.path / name)
        self.forget()
        self.write({}, metadata)
        return None

    def remember(self, stage: str, result: Any) -> None:
        arrays = {field.name: getattr(result, field.name) for field in fields(result)}
        publish({self.stage_path(stage): encode_arrays(arrays)})

    def recall(self, stage: str, kind: type) -> Any:
        saved = read_arrays(self.stage_path(stage)) or {}  # a damaged stage is done again
        return kind(**saved) if saved.keys() == {field.name for field in fields(kind)} else None

    def forget(self) -> None:
        for path in self.path.glob(".tune-*.npz"):
            remove(path)

    def stage_path(self, stage: str) -> Path:
        return self.path / f".tune-{re.sub(r'[^a-z0-9.+-]+', '_', stage)}.npz"
