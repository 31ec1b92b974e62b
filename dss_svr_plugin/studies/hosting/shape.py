"""The hosted element's shape: its power in each step, for each kW of its size."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, some, warn
from ...grid.arrays import Floats
from ...opendss.actuate.driver import Driver
from ...opendss.api.engine import Engine
from ...opendss.compiling.loading import open_feeder
from ...opendss.extract.conditions import read_conditions
from ...profiles import Profiles
from ...scenario import Scenario
from ...validation import suggestion
from ..study import Study
from .hosted import Hosted, Plant
from .options import Options
from .site import Site

_LARGEST_MULTIPLIER = 2.0  # a LoadShape that goes higher is in kW or W/m², whatever it says


def hosted_shape(scenario: Scenario, study: Study, options: Options, site: Site) -> tuple[Floats, bool]:
    """Give the shape, and whether it comes from `options.shape`. The study has the element, idle."""
    profiles, hosted = study.profiles, options.hosted
    named = (
        None if options.shape is None else _from_load_shape(options.shape, scenario, profiles, hosted, site)
    )
    if (profiled := _profiled(profiles, hosted)) is not None:
        if named is not None:
            warn(
                f"A profile drives {hosted.name}, so --shape has no effect. Narrow that profile's applies_to."
            )
        return profiled, False
    if named is None:
        return _flat(profiles, hosted, study.engines.dss), False
    return _usable(named, hosted, f"--shape: LoadShape {options.shape}"), True


def _profiled(profiles: Profiles, hosted: Hosted) -> Floats | None:
    """The shape that the scenario's profiles give it, if they do."""
    drives = [drive for drive in profiles.drives if hosted.element in drive.elements]
    if isinstance(hosted, Plant):  # its inverter's rating bounds a kvar profile
        drives = [drive for drive in drives if drive.quantity != "kvar"]
    if absolute := [drive.quantity for drive in drives if drive.quantity != "multiplier"]:
        raise InputError(
            f"the profile that matches {hosted.name} is in {absolute[0].replace('kw', 'kW')}, so it would "
            f'not grow with the {hosted.noun}; add a later one with applies_to = "{hosted.name}", '
            'unit = "multiplier" and normalize = true'
        )
    return _usable(drives[-1].values, hosted, f"the profile of {hosted.name}") if drives else None


def _flat(profiles: Profiles, hosted: Hosted, dss: Engine) -> Floats:
    """Full power throughout, which is seldom what is meant of a plant."""
    steps = len(profiles.clock.times)
    if steps > 1 and isinstance(hosted, Plant):
        shapes = [name for name in _load_shapes(dss) if name != "default" and not name.startswith("dss_svr")]
        warn(
            "No profile drives PVSystem.hosted, so it gives its full power in every step, by night too. "
            'For a solar plant, add a profile with applies_to = "PVSystem.*", or name a LoadShape of the '
            f"feeder with --shape{f'; it has {some(shapes)}' if shapes else ''}."
        )
    return np.ones(steps)


def _from_load_shape(name: str, scenario: Scenario, profiles: Profiles, hosted: Hosted, site: Site) -> Floats:
    """Let a load of 1 kW follow that LoadShape in a circuit of its own, so that OpenDSS's rules apply."""
    feeder, steps = scenario.feeder, len(profiles.clock.times)
    if profiles.clock.snapshot:
        raise InputError("--shape needs a span to follow it over; give start, end and step under [time]")
    with open_feeder(feeder.master, feeder.commands, feeder.what_if) as loaded:
        dss = loaded.dss
        if name not in (shapes := _load_shapes(dss)):
            hint = suggestion(name, shapes) or f"; it has {some(shapes)}"
            raise InputError(f'--shape: the feeder has no LoadShape "{name}"{hint}')
        dss.LoadShape.Name(name)
        in_kw, peak = dss.LoadShape.UseActual(), float(np.max(dss.LoadShape.PMult()))
        dss.LoadShape.UseActual(False)
        if dss.Loads.Count():
            dss("batchedit load..* enabled=no")
        dss(f"set loadmult=1 year=0\nnew load.hosted {site.connection} kw=1 pf=1")
        dss.Loads.Name("hosted")
        dss.Loads.Daily(name)
        driver = Driver(dss, replace(profiles, drives=()), "daily", needs_controls=False)
        (probe,) = read_conditions(dss, lambda step: driver.apply(step, forecast=False), steps, ()).loads
    for notice in driver.notices:
        if "LoadShape" in notice and name in notice:
            warn(notice)
    values = (probe.kw[0] * probe.shape[:, 0]).round(9)
    if peak > 0 and (in_kw or peak > _LARGEST_MULTIPLIER):
        warn(f"LoadShape {name} is no multiplier, so it is divided by its peak of {peak:g}.")
        values = values / peak
    return np.asarray(values)


def _load_shapes(dss: Engine) -> list[str]:
    return [name.lower() for name in dss.LoadShape.AllNames()]


def _usable(values: Floats, hosted: Hosted, source: str) -> Floats:
    is_plant = isinstance(hosted, Plant)
    if values.max() <= 0:
        remedy = "choose a span with daylight" if is_plant else "choose another span"
        raise InputError(f"{source} is zero in every step; {remedy}")
    return np.clip(values, 0, 1) if is_plant else values  # a plant's Pmpp caps it
