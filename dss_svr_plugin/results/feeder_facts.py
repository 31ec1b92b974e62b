"""What a run folder says about its feeder, so that a report needs no feeder files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..grid.geometry import Geometry
from .provenance import commands_of
from .reader import Results
from .run_folder import RunFolder


@dataclass(frozen=True)
class FeederFacts:
    geometry: Geometry
    load_kw_by_node: dict[str, float]  # rated
    load_kw_by_model: dict[str, float]
    cvr_factor: float | None  # of the load models at rated voltage, weighted by rated kW
    demand_hash: str | None = None  # of what scales the loads; earlier releases stored none


def facts_by_run(runs: Mapping[str, Results]) -> dict[str, FeederFacts | None]:
    """A run from a release that stored none takes those of another run on the same files and commands."""

    def feeder(results: Results) -> tuple[frozenset[str], tuple[str, ...]]:
        return frozenset(results.metadata["inputs"].values()), commands_of(results.metadata["scenario"])

    stored = {label: _stored_facts(results.path) for label, results in runs.items()}
    by_feeder = {feeder(runs[label]): facts for label, facts in stored.items() if facts}
    return {label: facts or by_feeder.get(feeder(runs[label])) for label, facts in stored.items()}


def _stored_facts(run: Path) -> FeederFacts | None:
    path = RunFolder(run).feeder_path
    try:
        stored = json.loads(path.read_bytes())
        geometry = Geometry.from_json(stored["geometry"])
        loads = stored["load_kw_by_node"], stored["load_kw_by_model"], stored["cvr_factor"]
        return FeederFacts(geometry, *loads, stored.get("demand_hash"))
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; delete it to get a report without the map") from None
