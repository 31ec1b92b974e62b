"""Say what was understood of a scenario or a feeder."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import StudyWarning, some
from ..grid.arrays import GROUND
from ..grid.freedom import Freedom
from ..scenario import Scenario
from ..settings import format_duration
from .study import Study, open_study

_LOAD_MODELS = {
    1: "constant power",
    2: "constant impedance",
    3: "constant P, quadratic Q",
    4: "CVR exponents",
    5: "constant current",
    6: "constant P, fixed Q",
    7: "constant P, fixed reactance",
    8: "ZIPV",
}
_MOST_LISTED = 20


def describe(path: Path, overrides: Sequence[str] = ()) -> str:
    if path.suffix.lower() == ".toml":
        scenario = Scenario.load(path, overrides)
    else:
        scenario = Scenario.model_validate({"feeder": {"master": path}}).with_overrides(overrides)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StudyWarning)
        with open_study(scenario) as study:
            freedom = study.controller.plant.freedom
            sections = {
                "Feeder": [str(scenario.feeder.master), *_network(freedom)],
                "Regulator banks": [*_banks(freedom, study)],
                "DG": [*_dg(freedom)],
                "Loads": [*_loads(freedom)],
                "Time and profiles": [*_time(study)],
            }
    sections["Approximated or left out"] = [str(w.message) for w in caught if w.category is StudyWarning]
    return "\n".join("\n  ".join([title, *(lines or ["none"])]) + "\n" for title, lines in sections.items())


def _network(freedom: Freedom) -> Iterator[str]:
    feeder, probes, limits = freedom.topology.feeder, freedom.topology.probes, freedom.limits
    yield f"{len(set(feeder.bus_of))} buses, {len(feeder.nodes)} nodes, {len(feeder.capacitors)} capacitors"
    yield (
        f"{len(probes.names)} voltages logged, {(probes.minus != GROUND).sum()} of them line to line; "
        f"{freedom.watched.sum()} held to {limits.v_min:g}-{limits.v_max:g} pu"
    )
    if limits.max_loading_pct:
        yield f"{freedom.loading_watched.sum()} elements held to {limits.max_loading_pct:g}% loading"


def _banks(freedom: Freedom, study: Study) -> Iterator[str]:
    topology, taps = freedom.topology, study.controller.plant.present_taps()
    groups = [(f"{bank.kind}, buses {' and '.join(bank.buses)}", bank.regulators) for bank in topology.banks]
    for title, members in groups + [(why, (k,)) for k, why in topology.idle.items()]:
        yield title
        for k in members:
            unit = topology.feeder.regulators[k]
            gang = next((gang for gang in freedom.gangs if k in gang), None)
            role = "own RegControl" if freedom.own_control[k] else "held" if gang is None else "scheduled"
            role += ", ganged" if unit.phases > 1 or len(gang or ()) > 1 else ""
            yield (
                f"  {unit.name}: {unit.phases}-phase, type {'A' if unit.type_a else 'B'}, taps "
                f"{freedom.lowest[k]} to {freedom.highest[k]} of {unit.step_pu:.6g} pu, at {taps[k]}; {role}"
            )


def _dg(freedom: Freedom) -> Iterator[str]:
    units = freedom.dispatchable
    listed = [(k, d) for k, d in enumerate(freedom.topology.feeder.devices) if d.is_dg or d.kind == "storage"]
    for k, device in listed[:_MOST_LISTED]:
        role = f"follows {device.controlled_by or 'its own settings'}"
        for j in np.flatnonzero(units.device == k):
            power_factor = np.cos(np.arctan(units.kvar_per_kw[j]))
            role = f"dispatched, power factor {power_factor:.3g} or more"
            role += ", may be curtailed" if units.curtail[j] else ""
        yield f"{device.name}: {device.rating_kva:g} kVA; {role}"
    if len(listed) > _MOST_LISTED:
        yield f"and {len(listed) - _MOST_LISTED} more; {len(units)} of all {len(listed)} are dispatched"


def _loads(freedom: Freedom) -> Iterator[str]:
    feeder = freedom.topology.feeder
    loads = [feeder.devices[k] for k in feeder.loads]
    for model, count in sorted(Counter(load.model for load in loads).items()):
        own = [load for load in loads if load.model == model]
        between = sum(any(node != GROUND for _, node in load.legs) for load in own)
        yield (
            f"model {model} ({_LOAD_MODELS.get(model, 'other')}): {count}, "
            f"{sum(load.size_kva for load in own):,.0f} kVA; {between} between two conductors"
        )


def _time(study: Study) -> Iterator[str]:
    clock = study.profiles.clock
    if clock.snapshot:
        yield "one snapshot"
    else:
        yield f"{len(clock.times):,} steps of {format_duration(clock.step)} from {clock.times[0]}"
    yield from study.profiles.notes
    if study.driver.shaped:
        yield f"following their own shapes: {some(study.driver.shaped)}"
