"""One check of one plant: step through a scenario, and note where a limit breaks."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

from ...control.repair.feasibility import Effort
from ...grid.arrays import Floats
from ...profiles import Profiles
from ...scenario import Scenario
from ..study import Study, open_study
from . import variants
from .baseline import Baseline
from .breach import Breach, Limit
from .hosted import PLANT
from .judge import Judge
from .options import Options
from .site import Site


@dataclass(frozen=True, eq=False)
class Shared:
    """What the buses have in common. It is worked out once, and travels once to each process."""

    users: Scenario
    strict: Scenario  # the user's, with nothing curtailed and with the loading limit
    options: Options
    profiles: Profiles
    shape: Floats  # by step: the hosted element's power per kW of its size
    baseline: Baseline

    def planted(self, scenario: Scenario, site: Site, kw: float) -> Scenario:
        return variants.with_plant(scenario, self.options.hosted.commands(site, kw))

    def open(
        self,
        scenario: Scenario,
        site: Site,
        kw: float,
        *,
        effort: Effort = Effort.HOLDING,
        multipliers: Floats | None = None,
    ) -> AbstractContextManager[Study]:
        """A fresh circuit. At the usual `effort`, it steps as a run does up to the first violation.

        The hosted element follows `multipliers`, if given, in place of its shape.
        """
        hosted = self.options.hosted
        profiles = self.profiles if multipliers is None else hosted.following(self.profiles, multipliers)
        planted, with_opf = self.planted(scenario, site, kw), variants.needs_opf(scenario)
        if self.baseline.breach or with_opf:  # an excused violation has to be made as small as it was
            effort = Effort.FULL
        return open_study(planted, with_opf=with_opf, effort=effort, profiles=profiles)


def confirm(
    shared: Shared, scenario: Scenario, site: Site, kw: float, most_breaches: int, spare_kw: float = math.inf
) -> list[Breach]:
    """The whole span's breaches, the worst first. It stops at `most_breaches`.

    `spare_kw` is the plant's curtailment that is allowed, summed over the steps.
    """
    breaches: list[Breach] = []
    deepest = (0.0, 0)
    with shared.open(scenario, site, kw) as study:
        judge = Judge(study, shared.baseline.existing)
        for step, record in judge.steps(range(len(shared.shape))):
            if breach := judge.breach(step, record is not None):
                breaches.append(breach)
                if len(breaches) >= most_breaches or breach.is_final:
                    break
            assert record is not None
            spare_kw, deepest = spare_kw - record.curtailed_kw, max(deepest, (record.curtailed_kw, step))
            if spare_kw < 0:
                return breaches or [Breach(Limit.CURTAILMENT, deepest[1], PLANT)]
    return sorted(breaches, key=lambda breach: -breach.excess)
