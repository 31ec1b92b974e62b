"""The OpenDSS scripts of an export, and the data files that they read.

Each group of loads or sources that moves together gets one LoadShape, which takes in the profiles,
allocation, the feeder's own shapes, LoadMult and growth. No LoadShape scales the kvar of a load of model 6 or
7, so one that a profile drives becomes model 1 or 3.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta

import numpy as np
import pandas as pd

from ...grid.arrays import Floats
from ...opendss.api.engine import Engine, names_of, read
from ...opendss.api.solving import MAX_ITERATIONS, TOLERANCE_PU
from ...opendss.api.syntax import word
from ...opendss.compiling.loading import Loaded
from ...opendss.extract.conditions import Conditions
from .switching import Commands

MARK = "! Written by dss-svr export."
PARTS = "study"  # the folder of everything that study.dss reads
_PREFIX = "replay_"  # of the elements that the scripts add
# Whatever would act on a unit that has been replaced, even with the controls off.
_UNIT_CONTROLS = ("InvControl", "ExpControl", "StorageController", "GenDispatcher")
_NEAREST_MODEL = {6: 1, 7: 3}  # for a load with a fixed kvar: the same between vminpu and vmaxpu


class Scripts:
    """`files` holds the content of the folder `PARTS`, by file name."""

    def __init__(self, step: timedelta) -> None:
        self.files: dict[str, bytes] = {}
        self._seconds = f"{step.total_seconds():.10g}"
        self._shapes: dict[bytes, str] = {}
        self._lines: list[str] = []

    def add_feeder(self, loaded: Loaded) -> None:
        """The commands that built the circuit, with a copy of each data file that they name."""
        # OpenDSS looks for a file of UUIDs in the working directory, and no power flow needs one.
        text = "\n".join(command for _, command in loaded.commands if not command.startswith("uuids "))
        # The longest first, as one file's path may be the start of another's.
        for number, path in enumerate(sorted(loaded.named, key=lambda path: -len(str(path))), 1):
            copy = f"data{number}_" + re.sub(r"[^\w.-]", "_", path.name, flags=re.ASCII)
            self.files[copy], text = path.read_bytes(), text.replace(str(path), copy)
        head = ["! The feeder and the scenario's commands, without their reports and plots.", "Clear"]
        self.files["feeder.dss"] = _text([*head, "Set DefaultBaseFrequency=60", text])

    def add_conditions(self, conditions: Conditions) -> None:
        self._lines += ["", "! The loads. Their shapes take in LoadMult and growth.", "Set LoadMult=1 Year=0"]
        for group in conditions.loads:
            shape, kvar_varies = self._shape("load", group.shape), np.ptp(group.shape[:, 1]) > 1e-9
            for name, kw, kvar in zip(group.names, group.kw, group.kvar, strict=True):
                fixed = conditions.fixed_kvar_models.get(name)
                model = f" model={_NEAREST_MODEL[fixed]}" if fixed and kvar_varies else ""
                self._lines.append(
                    f"Edit {word(name)} status=variable daily={shape} kw={kw:.9g} kvar={kvar:.9g}{model}"
                )
        self._lines += ["", "! The sources."]
        for name, source_pu in conditions.source_pu.items():
            shape = self._shape("source", np.column_stack([source_pu, source_pu]))
            self._lines.append(f"Edit {word(name)} pu=1 daily={shape}")

    def add_units(self, dss: Engine, output: Mapping[str, Floats]) -> None:
        """`output` is the (steps, kW and kvar) of each unit that a Generator replaces."""
        if not output and not names_of(dss, "Storage"):
            return
        self._lines += [
            "",
            "! Each unit gives its logged output: a battery by the edits in steps.dss, unless a Generator",
            "! replaces it here, as one does each PVSystem and Generator.",
            "Set GenMult=1",
        ]
        self._lines += [f"Disable {word(name)}" for kind in _UNIT_CONTROLS for name in names_of(dss, kind)]
        for name, powers in output.items():
            peak = float(np.abs(powers).max()) or 1.0
            shape = self._shape("output", powers / peak)
            wiring = " ".join(
                f"{key}={word(read(dss, name, key))}" for key in ("phases", "bus1", "conn", "kv")
            )
            stand_in = word(f"generator.{_PREFIX}{name.replace('.', '_', 1)}")
            self._lines += [
                f"Disable {word(name)}",
                f"New {stand_in} {wiring} model=1 vminpu=0.5 vmaxpu=1.5",
                f"~ kw={peak:.9g} kvar={peak:.9g} daily={shape}",
            ]

    def finish_setup(self) -> None:
        clock = [
            "",
            "! Each Solve is one step. The run's positions stand in for the feeder's controls.",
            f"Set Mode=daily StepSize={self._seconds}s Number=1 Hour=0 Sec=0",
            f"Set ControlMode=off Tolerance={TOLERANCE_PU} MaxIterations={MAX_ITERATIONS}",
        ]
        self.files["setup.dss"] = _text(["! The loads, sources and DG, step by step.", *self._lines, *clock])

    def add_steps(self, commands: Commands, times: "pd.Series[pd.Timestamp]") -> None:
        self.files["steps.dss"] = _text(_step_lines(commands, times))

    def _shape(self, kind: str, values: Floats) -> str:
        """Define a LoadShape, unless one has these values already. Return its name."""
        rounded = values.round(6) + 0.0  # a millionth of the peak moves no voltage; the sum turns -0 into 0
        if (key := rounded.tobytes()) not in self._shapes:
            name = self._shapes[key] = f"{_PREFIX}{kind}{len(self._shapes) + 1}"
            active, reactive = rounded.T
            if (rounded == rounded[0]).all():
                points = f"npts=1 mult=[{active[0]:.7g}] qmult=[{reactive[0]:.7g}]"
            elif np.array_equal(active, reactive):
                self.files[f"{name}.csv"] = _text(f"{value:.7g}" for value in active.tolist())
                points = f"npts={len(values)} csvfile={name}.csv"
            else:
                self.files[f"{name}.csv"] = _text(f"{p:.7g},{q:.7g}" for p, q in rounded.tolist())
                points = f"npts={len(values)} pqcsvfile={name}.csv"
            self._lines.append(f"New LoadShape.{name} sinterval={self._seconds} {points}")
        return self._shapes[key]


def study_script(run_name: str, times: "pd.Series[pd.Timestamp]") -> bytes:
    return _text(
        [
            MARK,
            f"! Replays the run {run_name!a} from {times.iloc[0]}, and ends solved at step {len(times) - 1},",
            f"! {times.iloc[-1]}. Keep the folder {PARTS} beside this file.",
            f"Redirect {PARTS}/feeder.dss",
            f"Redirect {PARTS}/setup.dss",
            "! Monitors that are added here see every step.",
            f"Redirect {PARTS}/steps.dss",
        ]
    )


def _step_lines(commands: Commands, times: "pd.Series[pd.Timestamp]") -> Iterator[str]:
    firsts = sorted({0, *(step for step, given in commands.items() if given and step < len(times))})
    for first, stop in zip(firsts, [*firsts[1:], len(times)], strict=True):
        yield f"! Step {first}, {times.iloc[first]}"
        yield from commands[first]
        yield f"Solve Number={stop - first}"


def _text(lines: Iterable[str]) -> bytes:
    return "".join(f"{line.rstrip()}\n" for line in lines).encode()
