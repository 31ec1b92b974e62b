"""Where a run may hand over to the log of the part that follows it.

A part finds its own taps in its warm-up, and the difference counts as operations. Where that would break a
cap, or where a contact stands otherwise, the run goes on from its true state until it can hand over.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...control.checkpoint import split
from ...grid.arrays import Array, Bools
from ...grid.objective import operations
from ...record import StepRecord
from ...results.run_folder import RunFolder, read_part
from ..study import Study

# The tables of positions, with their columns of names and of values, and the prefix of a name.
_POSITIONS = (("taps", "regulator", "tap", ""), ("capacitors", "capacitor", "steps_closed", "capacitor."))


class Seam:
    """Between the run's finished steps and the finished part `source`. It moves on as the run does."""

    def __init__(self, study: Study, run: RunFolder, source: RunFolder, checkpoint: dict[str, Array]) -> None:
        """`checkpoint` is the run's last."""
        self.step, self._stop, self._days = run.finished_steps(), source.finished_steps(), study.driver.days
        scheduled = study.controller.circuit.scope.discrete if study.optimises else ()
        control_of = {name: control for control in scheduled for name in control.members}
        self._first, capped = self.step, any(min(c.per_day, c.per_step) < math.inf for c in scheduled)
        daily = any(control.per_day < math.inf for control in scheduled)

        since = int(np.searchsorted(self._days, self._days[self.step - 1])) if daily else self.step
        past = _positions(run, range(max(since - 1, 0), self.step))
        self._names, self._last = list(past.columns), past.to_numpy()[-1]
        self._used = operations(past.to_numpy()).sum(axis=0)  # on the day of the run's last step
        self._own = np.array([name not in control_of for name in self._names], dtype=bool)
        self._per_day, self._per_step = (
            np.array([getattr(control_of.get(name), cap, math.inf) for name in self._names])
            for cap in ("per_day", "per_step")
        )

        self._contacts = _contacts(checkpoint)
        self._part_contacts = np.array(source.read_metadata()["contacts_open"], dtype=bool)
        self._part_switches = (self._part_contacts != _contacts(source.read_checkpoint(self._stop))).any()
        self._at_start = self.step == source.first + 1
        may_move = capped or self._own.any() or self.switched_otherwise or self._part_switches
        rows = range(self.step - 1, self._stop if may_move else self.step + 1)
        self._part = _positions(source, rows).reindex(columns=self._names).to_numpy()
        self._part_total = operations(self._part).cumsum(axis=0)

    @property
    def switched_otherwise(self) -> bool:
        """Whether a fuse or a switch has operated in the run and not before the part, or the reverse."""
        return not np.array_equal(self._contacts, self._part_contacts)

    def is_valid(self) -> bool:
        """Whether the log would be true to the circuit and to the caps, with the part's from `step` on."""
        if self.switched_otherwise or (self._part_switches and not self._at_start):
            return False
        row, day = self.step - self._first + 1, self._days[self.step]
        moved = np.abs(self._part[row] - self._last)
        day_end = min(int(np.searchsorted(self._days, day, "right")) - self._first, len(self._part) - 1)
        used = self._used * (day == self._days[self.step - 1])
        used = used + moved + self._part_total[day_end] - self._part_total[row]
        return not ((moved > self._per_step).any() or (used > self._per_day).any())

    def astray(self) -> list[str]:
        """The devices that no schedule moves, and that the part has elsewhere just before the seam."""
        differs = self._own & (self._part[self.step - self._first] != self._last)
        return [name for name, is_astray in zip(self._names, differs, strict=True) if is_astray]

    def advance(self, record: StepRecord, contacts_open: Bools) -> None:
        """The run has taken `step` itself."""
        names = [*record.names.regulators, *(f"capacitor.{name}" for name in record.names.capacitors)]
        by_name = dict(zip(names, [*record.tap, *record.steps_closed], strict=True))
        now = np.array([by_name[name] for name in self._names], dtype=float)
        same_day = self._days[self.step] == self._days[self.step - 1]
        self._used, self._last = self._used * same_day + np.abs(now - self._last), now
        self.step, self._contacts, self._at_start = self.step + 1, contacts_open, False


def _contacts(checkpoint: Mapping[str, Array]) -> Bools:
    return split(checkpoint)["circuit"]["switches_open"]


def _positions(folder: RunFolder, steps: range) -> pd.DataFrame:
    """A row for each step and a column for each regulator and capacitor."""
    frames: list[pd.DataFrame] = []
    for table, name, value, prefix in _POSITIONS:
        parts = [
            p for p in folder.parts(table) if not p.stop or (p.stop > steps.start and p.first < steps.stop)
        ]
        rows = pa.concat_tables(read_part(table, part, ["step", name, value]) for part in parts)
        rows = rows.filter((pc.field("step") >= steps.start) & (pc.field("step") < steps.stop))
        frames.append(rows.to_pandas().pivot(index="step", columns=name, values=value).add_prefix(prefix))
    return pd.concat([frame.reindex(steps) for frame in frames], axis=1).astype(float)
