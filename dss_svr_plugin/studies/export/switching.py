"""What moved in a run: as a list for people, and as commands for OpenDSS."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd

from ...grid.feeder import Feeder
from ...opendss.api.engine import Engine
from ...opendss.api.switchgear import steps_closed
from ...opendss.api.syntax import word
from ...opendss.extract.feeder import capacitor_controls
from ...results.reader import Results, unsolved_steps

Commands = defaultdict[int, list[str]]  # by the step before which they are given


def positions(results: Results) -> pd.DataFrame:
    """Every regulator's and capacitor's position at every step, beside that at the step before."""
    taps, banks = results.taps, results.capacitors
    # With its class in front, no name can be taken for a formula, a number or a date.
    table = pd.concat(
        [
            taps[["step", "time"]].assign(device="RegControl." + taps["regulator"], to=taps["tap"]),
            banks[["step", "time"]].assign(
                device="Capacitor." + banks["capacitor"], to=banks["steps_closed"]
            ),
        ]
    ).sort_values("step", kind="stable", ignore_index=True)
    return table.assign(**{"from": table.groupby("device")["to"].shift().astype("Int64")})


def moves(table: pd.DataFrame) -> pd.DataFrame:
    moved = (table["from"] != table["to"]).fillna(False)
    return table.loc[moved, ["time", "device", "from", "to"]].reset_index(drop=True)


def starts(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[table["from"].isna(), ["time", "device", "to"]].rename(columns={"to": "position"})


def switching_commands(dss: Engine, feeder: Feeder, results: Results) -> Commands:
    """`dss` holds the feeder as it is compiled."""
    commands: Commands = defaultdict(list)
    units = {unit.name: unit for unit in feeder.regulators}
    for step, name, tap in _changes(results.taps, "regulator", "winding_tap", units):
        unit = units[name]
        commands[step].append(f"Edit {word(unit.transformer)} wdg={unit.tapped_winding + 1} tap={tap:.10g}")

    as_compiled = dict(zip(feeder.capacitors, steps_closed(dss, feeder).tolist(), strict=True))
    controlled = set(capacitor_controls(dss).values())
    for step, name, closed in _changes(results.capacitors, "capacitor", "steps_closed", as_compiled):
        # Left alone, a bank keeps a state that no count describes, as one phase open.
        if step or name in controlled or closed != as_compiled[name]:
            dss.Capacitors.Name(name)
            states = " ".join(str(int(k < closed)) for k in range(dss.Capacitors.NumSteps()))
            bank = word(f"capacitor.{name}")
            commands[step] += [f"Edit {bank} states=[{states}]", f"{'Close' if closed else 'Open'} {bank} 1"]

    for step in unsolved_steps(results):
        commands[step + 1].append("Init")  # the next solve must not start from a diverged one
    return commands


def _changes(
    table: pd.DataFrame, key: str, column: str, known: Collection[str]
) -> list[tuple[int, str, float]]:
    """Each element's first value, and every later change."""
    changed = ~np.isclose(table[column], table.groupby(key)[column].shift(), rtol=0, atol=1e-9)
    rows = table[changed & table[key].isin(list(known))]
    return list(zip(rows["step"].tolist(), rows[key].tolist(), rows[column].tolist(), strict=True))
