"""What a run's tables do not hold, found by running it again: storage power, and the state of switches."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...grid.arrays import Floats
from ...opendss.api.engine import Engine, names_of
from ...opendss.api.switchgear import Contacts
from ...opendss.api.syntax import word
from ...scenario import Scenario
from ..study import open_study
from .switching import Commands


@dataclass(frozen=True, eq=False)
class Unlogged:
    storage_output: dict[str, Floats] = field(default_factory=dict)  # (steps, kW and kvar)
    commands: Commands = field(default_factory=lambda: defaultdict(list))


def run_again(scenario: Scenario, steps: int) -> Unlogged:
    with open_study(scenario) as study:
        dss = study.controller.circuit.dss
        found = Unlogged({name: np.zeros((steps, 2)) for name in names_of(dss, "Storage")})
        contacts = Contacts(dss)
        were_open = contacts.are_open()
        for step, _ in study.steps(range(steps), "finding the storage and switches at"):
            devices = study.controller.circuit.feeder.devices
            for device, drawn_kva in zip(devices, study.point.drawn_kva, strict=True):
                if device.name in found.storage_output:
                    found.storage_output[device.name][step] = -drawn_kva.real, -drawn_kva.imag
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
