"""Check the request, survey the feeder once, and hand the buses out as jobs."""

import os
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ...errors import InputError, some, warn
from ...grid.topology import analyse
from ...opendss.compiling.loading import open_feeder
from ...opendss.extract.diagnosis import require_finite_powers, require_supply
from ...opendss.extract.feeder import read_feeder
from ...opendss.extract.geometry import read_geometry
from ...opendss.measure.protection import Protection
from ...results import provenance
from ...scenario import Scenario
from ..pool import Outcome, Pool, require_success
from ..run_log import noting_warnings
from ..study import open_study
from . import remarks, variants
from .baseline import survey
from .breach import Breach, Limit
from .estimate import CapacityEstimator
from .folder import HostingWriter
from .hosted import Hosted
from .options import Criteria, Options, read_criteria
from .search import Capacity, find_capacity
from .shape import hosted_shape
from .site import Site, Sites
from .trial import Shared


def hosting_capacity(
    scenario: Scenario | str | os.PathLike[str],
    buses: str | Iterable[str],
    out: str | os.PathLike[str],
    *,
    phases: int | Collection[int] | None = None,
    min_kv: float = 0.0,
    criteria: Criteria = (),
    allow_existing: bool = False,
    existing_tolerance_pu: float = Options.existing_tolerance_pu,
    existing_tolerance_pct: float = Options.existing_tolerance_pct,
    volt_var: bool = False,
    max_curtailment_pct: float = 0.0,
    ignore_loading: bool = False,
    max_kw: float = Options.max_kw,
    by_step: bool = False,
    shape: str | None = None,
    load: bool = False,
    power_factor: float | None = Options.power_factor,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> pd.DataFrame:
    """The largest PV plant or load at each bus, one at a time. The rows also go to the folder `out`.

    `criteria` is a list, as ["voltage_change", "reverse_head=500"]. If a bus fails, the others are saved
    before the error.
    """
    scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
    options = Options(
        max_curtailment_pct=max_curtailment_pct,
        ignore_loading=ignore_loading,
        max_kw=max_kw,
        allow_existing=allow_existing,
        existing_tolerance_pu=existing_tolerance_pu,
        existing_tolerance_pct=existing_tolerance_pct,
        volt_var=volt_var,
        criteria=read_criteria(criteria),
        by_step=bool(by_step),
        shape=None if shape is None else re.sub(r"^loadshape\.", "", str(shape).strip().lower()),
        load=bool(load),
        power_factor=Options.power_factor if power_factor is None else power_factor,
    )
    asked = [str(bus) for bus in ([buses] if isinstance(buses, str | int) else buses)]
    counts = [phases] if isinstance(phases, int) else phases or ()
    sites, first = _sites(scenario, options.hosted, asked, counts, min_kv)
    _check_options(scenario, options)
    names, path = list(sites), Path(out).absolute()

    with ExitStack() as held:
        pool = held.enter_context(Pool(workers, scheduler))  # a wrong address shows before any work
        folder, shared, estimates_kw = _prepare(scenario, options, sites, first, path, overwrite, held)
        left = [name for name in names if name not in folder]
        ended = len(names) - len(left)
        if progress:
            progress(ended, len(names))
        if shared is None:
            folder.add_months_and_hours()
            return folder.table(names)

        def save(name: str, outcome: Outcome[Capacity]) -> None:
            nonlocal ended
            if outcome.value is not None:
                folder.add({name: outcome.value}, names)
                if outcome.value.series and not outcome.value.series.settled:
                    _remark(folder, [remarks.UNSETTLED_SERIES.format(name)])
            ended += 1
            if progress:
                progress(ended, len(names))

        # The jobs' warnings are dropped: they repeat the survey's, or concern sizes that were only tried.
        jobs = {name: (sites[name], estimates_kw[name]) for name in left}
        kept = f"Any other buses are saved in {path}, and a rerun tries only the failed ones."
        outcomes = pool.run(find_capacity, jobs, shared=shared, on_done=save)
        folder.add_months_and_hours()
        require_success(outcomes, "bus ", kept)
        if remark := remarks.on_node_at_its_limit(table := folder.table(names), shared.baseline, options):
            _remark(folder, [remark])
        return table


def _remark(folder: HostingWriter, found: list[str], given: Iterable[str] = ()) -> None:
    """Warn now, and in the folder's report, which also gets the warnings already `given`."""
    for remark in found:
        warn(remark)
    folder.note([], warnings=list(dict.fromkeys([*folder.metadata.get("warnings", ()), *given, *found])))


def _prepare(
    scenario: Scenario,
    options: Options,
    sites: dict[str, Site],
    first: Site,
    path: Path,
    overwrite: bool,
    held: ExitStack,
) -> tuple[HostingWriter, Shared | None, dict[str, float]]:
    """Open the folder, and work out what the unfinished buses share, and where each one's search starts."""
    hosted, limits = options.hosted, scenario.limits
    asked = scenario.model_dump(mode="json") | {"hosting": options.to_json()}
    # A battery's energy ties each step to all the others, and a search tries steps by themselves.
    had_batteries = bool(scenario.storage) and scenario.control.optimises
    scenario = variants.without_storage_rules(scenario)
    idle = variants.with_plant(variants.without_bounds(variants.uncurtailed(scenario)), hosted.idle(first))
    with noting_warnings() as noted, open_study(idle, with_opf=variants.needs_opf(idle)) as study:
        profiles, clock = study.profiles, study.profiles.clock
        power, named = hosted_shape(scenario, study, options, first)
        metadata = provenance.describe(asked, study.files, clock.times, clock.step)
        del metadata["complete"]
        others = (limits.max_unbalance_pct, limits.max_import_kw, limits.max_export_kw)
        folder = HostingWriter(path, clock, options, with_value=any(most is not None for most in others))
        held.enter_context(folder.locked())
        folder.begin(metadata, list(sites), overwrite)
        scope, geometry = study.controller.circuit.scope, read_geometry(study.controller.circuit.dss)
        geometry.equipment.pop(hosted.element, None)
        more = {"shape": power.round(9).tolist()} if options.by_step else {}  # for the report's lost energy
        folder.note(list(sites), geometry=geometry.to_json(), **more)
        if named:
            scenario = variants.with_profile(scenario, hosted.name, folder.add_shape(power), "shape", clock)
            profiles = hosted.following(profiles, power)
        if not (left := {name: site for name, site in sites.items() if name not in folder}):
            return folder, None, {}
        own_pct = scenario.limits.max_loading_pct
        added_pct = None if own_pct or options.ignore_loading else variants.DEFAULT_LOADING_PCT
        baseline = survey(study, power, options, added_pct)
        last = study.controller.circuit.scope.topology

    found = remarks.on_baseline(baseline, scenario, options, clock.times)
    if had_batteries:
        found.append(remarks.STORAGE_NOT_SCHEDULED)
    if baseline.existing.overloaded and "warnings" not in folder.metadata:
        found.append(remarks.EARLIER_LOADING_RULE)
    _remark(folder, found, noted)

    # Where the feeder cannot be judged, or its own protection cuts a bus off, there is nothing to search.
    unserved = {
        name: Capacity(0.0, _existing(baseline.breach, baseline.existing.opened))
        for name, site in left.items()
        if baseline.breach and not (baseline.usable and all(last.live[node] for node, _ in site.legs))
    }
    if unserved:
        folder.add(unserved, list(sites))
    if len(unserved) == len(left):
        return folder, None, {}
    strict = variants.uncurtailed(scenario)
    if added_pct:
        strict = variants.holding_loading(strict, baseline.existing.overloaded)
    kva = hosted.injected_kva * power.astype(complex)
    estimator = CapacityEstimator(scope, baseline, kva, own_pct or added_pct, scenario.control.optimises)
    estimates_kw = {name: estimator.capacity_kw(site) for name, site in left.items()}
    return folder, Shared(scenario, strict, options, profiles, power, baseline), estimates_kw


def _existing(first: Breach, opened: dict[str, int]) -> Breach:
    """A tripped device, where there is one, is what cut the bus off."""
    for device, step in opened.items():
        return Breach(Limit.EXISTING_VIOLATION, step, device)
    return replace(first, limit=Limit.EXISTING_VIOLATION)


def _sites(
    scenario: Scenario, hosted: Hosted, buses: list[str], phases: Collection[int], min_kv: float
) -> tuple[dict[str, Site], Site]:
    """Those asked for, and the one at which the base run's idle plant stands."""
    if not buses:
        raise InputError('no bus was given; name at least one, or "*" for all')
    if wrong := [count for count in phases if count not in (1, 2, 3)]:
        raise InputError(f"--phases must be 1, 2 or 3, not {wrong[0]}")
    if not min_kv >= 0:
        raise InputError(f"--min-kv must be 0 or more, not {min_kv:g}")
    feeder = scenario.feeder
    with open_feeder(feeder.master, feeder.commands, feeder.what_if) as loaded:
        open_devices = Protection(loaded.dss).open_devices()
        try:
            if loaded.dss.Circuit.SetActiveElement(hosted.name) >= 0:
                raise InputError(f"it has a {hosted.name} already, the new {hosted.noun}'s name; rename it")
            require_finite_powers(loaded.dss, circuit := read_feeder(loaded.dss))
            topology = analyse(circuit)
            if open_devices and not topology.probes.names:
                raise InputError(f"the whole feeder is cut off, with {some(open_devices)} blown or open")
            require_supply(loaded.dss, topology)
            sites = Sites(topology, open_devices)
            return sites.select(buses, phases, min_kv), sites.first()
        except InputError as error:
            raise InputError(f"{scenario.source or feeder.master}: {error}") from None


def _check_options(scenario: Scenario, options: Options) -> None:
    if scenario.helics:
        raise InputError(
            f"{scenario.source or 'Scenario'}: a hosting study runs the span many times, which a federation "
            "cannot; remove [helics], and give what it subscribes to as profiles"
        )
    if options.by_step and Limit.TAP_OPERATIONS in options.criteria:
        warn(
            "The criterion tap_operations counts over the span, so it holds the firm size and not the series."
        )
    if options.volt_var and (rule := variants.dispatching_rule(scenario)):
        raise InputError(
            f'--volt-var: the [[dg]] rule "{rule.elements}" dispatches the plant in place of its InvControl. '
            "Add --set control.method=regcontrol, or narrow the rule"
        )
    if options.max_curtailment_pct and not variants.curtailing_rule(scenario):
        warn(
            "The plant cannot be curtailed, so the allowed share has no effect. That takes an optimising "
            "method, and a [[dg]] rule with curtail = true that matches PVSystem.hosted."
        )
