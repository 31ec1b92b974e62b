"""One step of a scenario by itself, for those who look into its OPF."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import InputError, Unrepresentable
from ..grid.reduced.network import Network
from ..grid.reduced.reduction import build_network
from ..grid.state import OperatingPoint
from ..scenario import Scenario
from .study import Study, open_study


def loaded(scenario: Scenario | str | os.PathLike[str]) -> tuple[Scenario, str]:
    """The scenario, and the file that an error names."""
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    return scenario, str(scenario.source or scenario.feeder.master)


@contextmanager
def open_step(
    scenario: Scenario, step: int, where: str, *, fold_services: bool = True, every_node: bool = False
) -> Iterator[tuple[Study, Network, OperatingPoint]]:
    """The step's flow at the feeder's own taps. Earlier steps are not run."""
    with open_study(scenario, with_opf=False) as study:
        steps = len(study.profiles.clock.times)
        if not isinstance(step, int | np.integer) or not 0 <= step < steps:
            raise InputError(f"{where}: there is no step {step!r}. Choose from 0 to {steps - 1}.")
        point = study.controller.observe(step)
        if not point.plausible:
            raise InputError(f"{where}: step {step} has no power flow at the feeder's own taps. Set others.")
        try:
            network = build_network(study.controller.circuit.scope, fold_services, every_node)
        except Unrepresentable as what:
            raise InputError(
                f"{where}: the OPF cannot represent {what}. A run schedules it with no bound."
            ) from None
        yield study, network, point
