"""Hosting folders as a report reads them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd

from ..errors import InputError
from ..grid.geometry import Geometry
from ..opendss.compiling.loading import open_feeder
from ..opendss.extract.geometry import read_geometry
from ..results import provenance
from ..studies.hosting.folder import HostingFolder
from .labels import folders_in, labelled


@dataclass(frozen=True, eq=False)
class HostingResults:
    table: pd.DataFrame
    metadata: dict[str, Any]
    geometry: Geometry | None
    folder: HostingFolder

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.metadata["scenario"].get("hosting", {}))

    @property
    def step(self) -> timedelta:
        return timedelta(seconds=self.metadata["step_seconds"])

    @property
    def feeder_name(self) -> str:
        return PureWindowsPath(self.metadata["scenario"]["feeder"]["master"]).name

    def distances(self) -> "pd.Series[float]":
        """By row, from the source; NaN where that is not known."""
        known = dict(zip(self.geometry.buses, self.geometry.distances, strict=True)) if self.geometry else {}
        return self.table.bus.map(lambda name: known.get(bus_of(name))).astype(float)


def bus_of(name: str) -> str:
    """Without the nodes that were chosen."""
    return name.partition(".")[0]


def hosting_folders(paths: Sequence[Path]) -> list[Path]:
    """Each path that is a hosting folder, or those within it; none where all the paths are something else."""
    found = {path: folders_in(path, HostingFolder.metadata_name) for path in paths}
    # A folder of runs may have a hosting folder among them, and is still a folder of runs.
    others = [p for p, inner in found.items() if not inner or (inner != [p] and any(p.glob("*/run.json")))]
    if others and len(others) < len(found):
        raise InputError(f"{others[0]} is not a hosting folder, as the others are; report on it by itself")
    return [] if others else [folder for inner in found.values() for folder in inner]


def open_hosting(folders: Sequence[Path]) -> dict[str, HostingResults]:
    """Read hosting folders, by label."""
    opened = {}
    for label, path in labelled(folders).items():
        metadata = (folder := HostingFolder(path)).read_metadata()
        opened[label] = HostingResults(folder.read_table(), metadata, _geometry(metadata), folder)
    return opened


def _geometry(metadata: dict[str, Any]) -> Geometry | None:
    """The first release stored none, so its feeder is read again if the files are there and unchanged."""
    with suppress(KeyError, TypeError):
        return Geometry.from_json(metadata["geometry"])
    feeder = metadata["scenario"]["feeder"]
    with suppress(InputError):
        files = provenance.hashes(map(Path, metadata["inputs"]))
        if files == metadata["inputs"] and str(Path(feeder["master"]).resolve()) in files:
            with open_feeder(Path(feeder["master"]), feeder.get("commands", ())) as loaded:
                loaded.dss("makebuslist")
                return read_geometry(loaded.dss)
    return None
