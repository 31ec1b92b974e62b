"""`export`, from top to bottom: read the run, write the scripts, replay them, publish."""

import os
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError, StudyWarning, warn
from ...grid.arrays import Floats
from ...opendss.api.switchgear import Contacts
from ...opendss.compiling.loading import open_feeder
from ...opendss.extract.conditions import read_conditions
from ...results import provenance
from ...results.files import remove
from ...results.reader import Results
from ...results.sheet import sheet
from ...results.study_folder import StudyFolder
from ...scenario import Scenario
from ..study import open_study
from . import switching
from .batteries import dispatch_commands, logged_batteries
from .check import Mismatch, largest_mismatch
from .inputs import require_unchanged, scenario_of
from .script import MARK, PARTS, Scripts, study_script
from .unlogged import Unlogged, contact_commands, run_again

MATCH_PU = 1e-4  # a replay that is further than this from the log gets a warning
_STUDY, _SCHEDULE, _STARTS = "study.dss", "schedule.csv", "starting_positions.csv"
_DATA_FILE = re.compile(rb"\breplay_[a-z]+\d+\.csv|\bdata\d+_[\w.-]+")  # as `Scripts` names them


@dataclass(frozen=True, eq=False)
class Export:
    script: Path  # study.dss
    schedule: pd.DataFrame  # as in schedule.csv
    step: int  # at which the script ends
    mismatch_pu: float  # the largest difference between its voltages and the run's, over all its steps


def export(
    run: Results | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    step: int | None = None,
    overwrite: bool = False,
) -> Export:
    """Write a run, or a run folder, into the folder `out` as `study.dss` and `schedule.csv`."""
    results, folder = (
        run if isinstance(run, Results) else Results.open(Path(run)),
        _ExportFolder(Path(out).absolute()),
    )
    times = results.steps["time"].iloc[: _last_step(results, step) + 1]
    if not folder.is_export():  # before the work; all the names are checked again after it
        folder.require_free((_STUDY, _SCHEDULE, _STARTS, PARTS), results.metadata["inputs"], overwrite)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # the run has given them
        files, mismatch, inputs = _scripts(scenario_of(results), results, times)
    if mismatch.v_pu > MATCH_PU:
        warn(
            f"The replay differs from the run's log by up to {mismatch.v_pu:.4f} pu, at node {mismatch.node} "
            f"in step {mismatch.step}. If another release wrote the run, run the study again."
        )
    positions = switching.positions(results)
    schedule = switching.moves(positions)
    files = {
        _STUDY: study_script(results.path.name, times),  # first, as it marks the rest as an export's
        **{f"{PARTS}/{name}": content for name, content in files.items()},
        _SCHEDULE: sheet(schedule),
        _STARTS: sheet(switching.starts(positions)),
    }
    with folder.locked():
        folder.replace(files, inputs, overwrite)
    return Export(folder.path / _STUDY, schedule, len(times) - 1, mismatch.v_pu)


def _last_step(results: Results, step: int | None) -> int:
    finished = len(results.steps)
    if not finished:
        raise InputError(f"{results.path} has no finished step; continue the run with --resume")
    if step is not None and (not isinstance(step, int | np.integer) or not 0 <= step < finished):
        raise InputError(f"{results.path} has no step {step}; choose from 0 to {finished - 1}")
    if not results.complete:
        warn(f"The run is unfinished: it has {finished:,} of {results.metadata['planned_steps']:,} steps.")
    return finished - 1 if step is None else int(step)


def _scripts(
    scenario: Scenario, results: Results, times: "pd.Series[pd.Timestamp]"
) -> tuple[dict[str, bytes], Mismatch, Collection[str]]:
    """Give the files of the folder `PARTS`, how far their replay is from the log, and the run's inputs."""
    steps, feeder = len(times), scenario.feeder
    with (
        open_feeder(feeder.master, (*feeder.commands, *feeder.what_if)) as loaded,
        open_study(scenario, with_opf=False) as study,
    ):
        require_unchanged(results, inputs := provenance.hashes(study.files))
        circuit, contacts = study.controller.circuit, Contacts(loaded.dss)
        conditions = read_conditions(
            circuit.dss,
            lambda k: study.driver.set_conditions(k, forecast=False),
            steps,
            study.profiles.drives,
        )
        logged = switching.switching_commands(loaded.dss, circuit.feeder, results)
        switches = contacts.changed_from(~contacts.are_open())  # all of them
        logged[0] += contact_commands(loaded.dss, switches)

        def replay(unlogged: Unlogged, replaced: Collection[str]) -> tuple[dict[str, bytes], Mismatch]:
            """`replaced` are the batteries for which a Generator stands in."""
            kept = {name: each for name, each in unlogged.batteries.items() if name not in replaced}
            if (dispatch := dispatch_commands(loaded.dss, kept)) is None:
                return replay(unlogged, unlogged.batteries)
            parts = logged, unlogged.commands, dispatch
            commands: switching.Commands = defaultdict(list)
            for k, given in (pair for part in parts for pair in part.items()):
                commands[k] += given
            scripts = Scripts(study.profiles.clock.step)
            scripts.add_feeder(loaded)
            scripts.add_conditions(conditions)
            stand_ins = {name: unlogged.batteries[name].output for name in replaced}
            scripts.add_units(loaded.dss, _dg_output(results, steps) | stand_ins)
            scripts.finish_setup()
            scripts.add_steps(commands, times)
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                for name, content in scripts.files.items():
                    Path(scratch, name).write_bytes(content)
                return scripts.files, largest_mismatch(Path(scratch), commands, results, steps, kept)

        def attempt(unlogged: Unlogged) -> tuple[dict[str, bytes], Mismatch]:
            """A Storage element limits its output in silence, so one that will not follow is replaced."""
            made = replay(unlogged, ())
            made = replay(unlogged, made[1].strays) if made[1].strays else made
            if made[1].v_pu > MATCH_PU and unlogged.batteries:
                other = replay(unlogged, unlogged.batteries)
                return other if other[1].v_pu < made[1].v_pu - MATCH_PU / 2 else made
            return made

        if (batteries := logged_batteries(loaded.dss, results, steps)) is not None:
            files, mismatch = attempt(Unlogged(batteries))
            if mismatch.v_pu <= MATCH_PU or not switches:
                return files, mismatch, inputs
        return *attempt(run_again(scenario, steps)), inputs


def _dg_output(results: Results, steps: int) -> dict[str, Floats]:
    output = {}
    for name, rows in results.dispatch[results.dispatch["step"] < steps].groupby("element", sort=False):
        output[str(name)] = powers = np.zeros((steps, 2))
        powers[rows["step"].to_numpy()] = np.nan_to_num(rows[["p_kw", "q_kvar"]].to_numpy(float))
    return output


class _ExportFolder(StudyFolder):
    """It stores no metadata. The first line of `study.dss` marks an export, which is replaced unasked."""

    command, metadata_name, why_in_the_way = "export", _STUDY, "no export wrote"

    def is_export(self) -> bool:
        return self.metadata_path.is_file() and self.metadata_path.read_bytes().startswith(MARK.encode())

    def replace(self, files: dict[str, bytes], inputs: Collection[str], overwrite: bool) -> None:
        parts, outdated = self.path / PARTS, set()
        if self.is_export():
            # Only what its scripts name: with --overwrite, it may have been put among the user's files.
            scripts = b" ".join(
                path.read_bytes() for path in parts.glob("*.dss") if f"{PARTS}/{path.name}" in files
            )
            outdated = {f"{PARTS}/{name.decode()}" for name in _DATA_FILE.findall(scripts)} - set(files)
        else:
            self.require_free([*files, PARTS], inputs, overwrite)
        if parts.is_file():
            remove(parts)
        parts.mkdir(exist_ok=True)
        self.write(files)
        for name in outdated:
            remove(self.path / name)
