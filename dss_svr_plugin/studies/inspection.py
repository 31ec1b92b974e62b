"""Say what was understood of a scenario or a feeder."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import StudyWarning, some
from ..grid.arrays import GROUND
from ..grid.scope import ControlScope
from ..opendss.api.engine import read
from ..opendss.extract.facts import shape_lengths
from ..opendss.extract.own_controls import driven_inverters, inverter_mode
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
_CONTROL_MODES = {
    -1: "off",
    0: "static, in which controls act at once",
    1: "event",
    2: "time, in which controls keep their delays",
    3: "multirate",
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
            scope = study.controller.circuit.scope
            sections = {
                "Feeder": [str(scenario.feeder.master), *_network(scope)],
                "Regulator banks": [*_banks(scope, study)],
                "Capacitors": [*_capacitors(scope)],
                "DG": [*_dg(scope)],
                "Batteries": [*_batteries(study)],
                "Controls": [*_controls(study)],
                "Loads": [*_loads(scope)],
                "Time and profiles": [*_time(study)],
                "LoadShapes": [*_shapes(study)],
            }
    sections["Approximated or left out"] = [str(w.message) for w in caught if w.category is StudyWarning]
    return "\n".join("\n  ".join([title, *(lines or ["none"])]) + "\n" for title, lines in sections.items())


def _network(scope: ControlScope) -> Iterator[str]:
    feeder, probes, limits = scope.topology.feeder, scope.topology.probes, scope.limits
    yield f"{len(set(feeder.bus_of))} buses, {len(feeder.nodes)} nodes, {len(feeder.capacitors)} capacitors"
    yield (
        f"{len(probes.names)} voltages logged, {(probes.scale < 1).sum()} of them line to line; "
        f"{limits.describe()}"
    )
    if limits.max_loading_pct:
        yield f"{scope.limits.loading_watched.sum()} elements held to {limits.max_loading_pct:g}% loading"


def _banks(scope: ControlScope, study: Study) -> Iterator[str]:
    topology, taps = scope.topology, study.controller.circuit.present_taps()
    groups = [(f"{bank.kind}, buses {' and '.join(bank.buses)}", bank.regulators) for bank in topology.banks]
    for title, members in groups + [(why, (k,)) for k, why in topology.idle.items()]:
        yield title
        for k in members:
            unit = topology.feeder.regulators[k]
            gang = next((gang for gang in scope.gangs if k in gang), None)
            role = "own RegControl" if scope.own_control[k] else "held" if gang is None else "scheduled"
            role += ", ganged" if unit.phases > 1 or len(gang or ()) > 1 else ""
            yield (
                f"  {unit.name}: {unit.phases}-phase, type {'A' if unit.type_a else 'B'}, taps "
                f"{scope.lowest[k]} to {scope.highest[k]} of {unit.voltage_step_pu:.6g} pu, "
                f"at {taps[k]}; {role}"
            )


def _capacitors(scope: ControlScope) -> Iterator[str]:
    feeder = scope.topology.feeder
    scheduled = {bank.members[0]: bank for bank in scope.discrete[len(scope.gangs) :]}
    for k, name in enumerate(feeder.capacitors[:_MOST_LISTED]):
        if bank := scheduled.get(f"capacitor.{name}"):
            role = f"scheduled, {bank.highest} step(s), {bank.cost_kwh:g} kWh an operation"
        else:
            role = "locked" if scope.held_capacitors[k] else "as the feeder or a profile sets it"
        yield f"{name}: {role}"
    if len(feeder.capacitors) > _MOST_LISTED:
        yield f"and {len(feeder.capacitors) - _MOST_LISTED} more; {len(scheduled)} of all are scheduled"


def _dg(scope: ControlScope) -> Iterator[str]:
    units = scope.dispatchable
    listed = [(k, d) for k, d in enumerate(scope.topology.feeder.devices) if d.is_dg]
    for k, device in listed[:_MOST_LISTED]:
        role = f"follows {device.controlled_by or 'its own settings'}"
        for j in np.flatnonzero(units.device == k):
            power_factor = np.cos(np.arctan(units.kvar_per_kw[j]))
            role = f"dispatched, power factor {power_factor:.3g} or more"
            role += ", may be curtailed" if units.curtail[j] else ""
        yield f"{device.name}: {device.rating_kva:g} kVA; {role}"
    if len(listed) > _MOST_LISTED:
        yield f"and {len(listed) - _MOST_LISTED} more; {len(units)} of all {len(listed)} are dispatched"


def _batteries(study: Study) -> Iterator[str]:
    circuit = study.controller.circuit
    batteries = [device for device in circuit.feeder.devices if device.kind == "storage"]
    for device in batteries[:_MOST_LISTED]:
        of = partial(read, circuit.dss, device.name)
        kw, kvar, kwh, stored, reserve = (
            float(of(key)) for key in ("kwrated", "kvarmax", "kwhrated", "%stored", "%reserve")
        )
        role = f"follows {device.controlled_by or 'its own dispatch mode, ' + of('dispmode').lower()}"
        role = "scheduled" if device.name in circuit.scope.batteries.names else role
        yield (
            f"{device.name} at {of('bus1')}: {kw:g} kW, {device.rating_kva:g} kVA, {kvar:g} kvar, "
            f"{kwh:g} kWh, {stored:.3g}% full, {reserve:.3g}% reserve; {role}"
        )
    if len(batteries) > _MOST_LISTED:
        yield f"and {len(batteries) - _MOST_LISTED} more"


def _controls(study: Study) -> Iterator[str]:
    circuit = study.controller.circuit
    yield f"control mode {_CONTROL_MODES[study.driver.control_mode]}"
    # One whose units are all dispatched is out of action by now, and is listed among the approximations.
    controls = driven_inverters(circuit.dss)
    for control, units in list(controls.items())[:_MOST_LISTED]:
        mode = (
            inverter_mode(circuit.dss, control) if control.startswith("invcontrol.") else "adaptive volt-var"
        )
        yield f"{control}: {mode}, on {some(units) or 'no unit'}"
    if len(controls) > _MOST_LISTED:
        yield f"and {len(controls) - _MOST_LISTED} more inverter controls"


def _shapes(study: Study) -> Iterator[str]:
    """Grouped by length, as a feeder may have one for each load."""
    by_length: dict[str, list[str]] = {}
    for name, points, interval_hours, hours in shape_lengths(study.controller.circuit.dss):
        every = (
            f"of {format_duration(timedelta(hours=interval_hours))}" if interval_hours else "at given hours"
        )
        by_length.setdefault(f"{points:,} points {every}, {hours:,.6g} hours in all", []).append(name)
    yield from (f"{length}: {some(names)}" for length, names in list(by_length.items())[:_MOST_LISTED])
    if len(by_length) > _MOST_LISTED:
        yield f"and {len(by_length) - _MOST_LISTED} more lengths"


def _loads(scope: ControlScope) -> Iterator[str]:
    feeder = scope.topology.feeder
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
