"""What a run's tables do not hold, found by running it again: switches, and an older run's batteries."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...opendss.api.engine import Engine, names_of
from ...opendss.api.switchgear import Contacts
from ...opendss.api.syntax import word
from ...scenario import Scenario
from ..study import open_study
from .batteries import LoggedBattery
from .switching import Commands


@dataclass(frozen=True, eq=False)
class Unlogged:
    batteries: dict[str, LoggedBattery]
    commands: Commands = field(default_factory=lambda: defaultdict(list))


def run_again(scenario: Scenario, steps: int) -> Unlogged:
    with open_study(scenario) as study:
        dss = study.controller.circuit.dss
        names = names_of(dss, "Storage")
        found = Unlogged(
            {name: LoggedBattery(np.zeros((steps, 2)), np.full(steps, np.nan)) for name in names}
        )
        contacts = Contacts(dss)
        were_open = contacts.are_open()
        for step, record in study.steps(range(steps), "finding the storage and switches at"):
            for k, name in enumerate(record.names.storage):
                if battery := found.batteries.get(name):
                    battery.output[step] = record.storage_p_kw[k], record.storage_q_kvar[k]
                    battery.stored_kwh[step] = (
                        np.nan if study.profiles.clock.snapshot else record.stored_kwh[k]
                    )
            found.commands[step] += contact_commands(dss, contacts.changed_from(were_open))
            were_open = contacts.are_open()
    return found


def contact_commands(dss: Engine, elements: list[str]) -> list[str]:
    """Open and close the conductors of these elements as they are now."""
    commands, element = [], dss.CktElement
    for name in elements:
        dss.Circuit.SetActiveElement(name)
        commands += [
            f"{'Open' if element.IsOpen(end, phase) else 'Close'} {word(name)} {end} {phase}"
            for end in range(1, element.NumTerminals() + 1)
            for phase in range(1, element.NumPhases() + 1)
        ]
    return commands
