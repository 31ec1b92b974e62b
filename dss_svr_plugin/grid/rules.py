"""Resolve the user's rules against one feeder."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..errors import InputError, some
from ..settings import (
    CapacitorRule,
    Control,
    DgRule,
    Limits,
    RegulatorRule,
    Rules,
    StorageRule,
    as_globs,
    matching,
)
from .arrays import Bools, Ints
from .batteries import Batteries
from .feeder import Device
from .limits import FeederLimits, in_zone, voltage_ranges
from .objective import OBJECTIVES
from .scope import ControlScope, DiscreteControl, Dispatchable, ScheduledCapacitors
from .topology import Topology

_Select = Callable[[str, Sequence[str], str, str], list[str]]
_FITTING_KV = 0.8, 1.25  # the shares of a battery's rated voltage that its bus may have
_LEAST_HEADROOM = 1.1
_RESERVED_TAP_OPERATIONS = 4  # or half of the daily cap, if that is more


def resolve(topology: Topology, taps: Ints, rules: Rules, strict: bool = True) -> ControlScope:
    """`taps` are the present positions, where a regulator stays if it is locked with no position given.

    Unless `strict`, a glob may match nothing: its elements may have left the circuit since it was first read.
    """
    select = partial(_select, strict)
    control, feeder = rules.control, topology.feeder
    lowest, highest, own_control, gangs = _tap_ranges(topology, taps, rules.regulators, control, select)
    rule_of = _capacitor_rules(feeder.capacitors, rules, select)
    capacitors, locked_steps = _capacitors(topology, rule_of)
    storage = _storage_rules(topology, rules, select)
    caps = _cap(control.max_tap_operations_per_day), _cap(control.max_tap_operations_per_step)
    reserved = max(_RESERVED_TAP_OPERATIONS, math.ceil((control.max_tap_operations_per_day or 0) / 2))
    discrete = []
    for gang in gangs:
        names, ends = tuple(feeder.regulators[k].name for k in gang), (lowest[gang[0]], highest[gang[0]])
        discrete.append(
            DiscreteControl(names, "taps", gang, *ends, control.tap_cost_kwh * len(gang), *caps, reserved)
        )
    for k, device in zip(capacitors.capacitor, capacitors.device, strict=True):
        bank, rule = feeder.devices[device], rule_of[feeder.capacitors[k]]
        # Where no regulator can stand in for it, a bank keeps an operation with which to switch back.
        wear = rule.switch_cost_kwh, _cap(rule.max_operations_per_day), math.inf, 0 if gangs else 1
        discrete.append(
            DiscreteControl((bank.name,), "steps_closed", (int(k),), 0, len(bank.steps_kvar), *wear)
        )
    return ControlScope(
        topology,
        OBJECTIVES[control.objective],
        _limits(topology, rules.limits, select, strict),
        lowest,
        highest,
        own_control,
        gangs,
        _dispatchable(topology, rules.dg, control, select, storage),
        _batteries(topology, storage),
        capacitors,
        np.array([name in rule_of for name in feeder.capacitors], dtype=bool),
        locked_steps,
        tuple(discrete),
        (control.load_error_pct / 100, control.pv_error_pct / 100),
    )


def _cap(operations: int | None) -> float:
    return math.inf if operations is None else operations


def held_capacitors(rules: Rules, names: Sequence[str]) -> dict[str, CapacitorRule]:
    """Those of `names` that a rule schedules or locks. The feeder is read with each as a device."""
    return _capacitor_rules(names, rules, partial(_select, False))


def _capacitor_rules(names: Sequence[str], rules: Rules, select: _Select) -> dict[str, CapacitorRule]:
    rule_of = {
        name: rule
        for number, rule in enumerate(rules.capacitors)
        for glob in as_globs(rule.elements)
        for name in select(
            glob.strip().lower().removeprefix("capacitor."),
            names,
            f"capacitors[{number}].elements",
            "enabled Capacitor",
        )
    }
    held = ("lock", "schedule") if rules.control.optimises else ("lock",)
    return {name: rule for name, rule in rule_of.items() if rule.mode in held}


def _capacitors(
    topology: Topology, rule_of: dict[str, CapacitorRule]
) -> tuple[ScheduledCapacitors, dict[int, int]]:
    """A series capacitor is no device, and so stays as it is; so does one that is de-energised."""
    feeder, scheduled, locked_steps = topology.feeder, [], {}
    device_of = {device.name: k for k, device in enumerate(feeder.devices)}
    for k, name in enumerate(feeder.capacitors):
        rule, device = rule_of.get(name), device_of.get(f"capacitor.{name}")
        if rule is None:
            continue
        if rule.mode == "schedule" and device is not None and topology.energised(device):
            scheduled.append((k, device))
        elif rule.steps_closed is not None:
            if rule.steps_closed > (most := 1 if device is None else len(feeder.devices[device].steps_kvar)):
                raise InputError(
                    f"capacitors: steps_closed is {rule.steps_closed}, but capacitor {name} has {most}. "
                    f"Choose from 0 to {most}."
                )
            locked_steps[k] = rule.steps_closed
    return ScheduledCapacitors(*np.array(scheduled, dtype=np.int64).reshape(-1, 2).T), locked_steps


def _limits(topology: Topology, limits: Limits, select: _Select, strict: bool) -> FeederLimits:
    feeder, nodes = topology.feeder, topology.probes.plus
    buses, bus_of = list(dict.fromkeys(feeder.bus_of)), [feeder.bus_of[node] for node in nodes]
    ignored = {bus for glob in limits.ignore for bus in select(glob, buses, "limits.ignore", "bus")}
    watched = np.array([bus not in ignored for bus in bus_of], dtype=bool)
    for number, zone in enumerate(limits.zones):
        for glob in as_globs(zone.buses or ()):
            select(glob, buses, f"limits.zones[{number}].buses", "bus")
        if strict and zone.buses and not in_zone(zone, feeder.bus_of, feeder.base_kv).any():
            raise InputError(
                f"limits.zones[{number}]: none of its buses has a line-to-ground base under "
                f"{zone.kv_below:g} kV. Raise kv_below, or remove it."
            )
    v_min_pu, v_max_pu = voltage_ranges(limits, bus_of, feeder.base_kv[nodes])
    for k in np.flatnonzero(v_min_pu >= v_max_pu)[:1]:
        raise InputError(
            f"limits.zones: they leave bus {bus_of[k]} with v_min {v_min_pu[k]:g} and v_max {v_max_pu[k]:g}. "
            "Give its zone both limits."
        )
    rated = tuple(element.name for element in feeder.elements if element.rating_kva)
    key = "limits.ignore_loading"
    exempt = {name for glob in limits.ignore_loading for name in select(glob, rated, key, "rated element")}
    loading_watched = np.array([name not in exempt for name in rated], dtype=bool)
    ceilings = limits.max_loading_pct, limits.max_unbalance_pct, limits.max_import_kw, limits.max_export_kw
    return FeederLimits(topology, v_min_pu, v_max_pu, watched, rated, loading_watched, *ceilings)


def _select(strict: bool, glob: str, names: Sequence[str], key: str, what: str) -> list[str]:
    if (found := matching(glob, names)) or not strict:
        return found
    has = f"The feeder has {some(names)}" if names else "The feeder has none"
    enable = ", enable it in feeder.commands," if what.startswith("enabled") else ""
    raise InputError(
        f'{key}: "{glob}" matches no {what}. {has}; correct the name{enable} or remove the entry.'
    )


def _tap_ranges(
    topology: Topology, taps: Ints, rules: Sequence[RegulatorRule], control: Control, select: _Select
) -> tuple[Ints, Ints, Bools, tuple[tuple[int, ...], ...]]:
    units = topology.feeder.regulators
    names = [unit.name for unit in units]
    rule_of: dict[int, int] = {}
    for number, rule in enumerate(rules):
        for glob in as_globs(rule.elements):
            bare = glob.strip().lower().removeprefix("regcontrol.")
            found = select(bare, names, f"regulators[{number}].elements", "enabled RegControl")
            rule_of |= {names.index(name): number for name in found}

    highest = np.array([unit.max_tap for unit in units], dtype=np.int64)
    lowest, own_control = -highest, np.zeros(len(units), dtype=bool)
    gangs: dict[object, list[int]] = {}
    for k, unit in enumerate(units):
        rule = rules[rule_of[k]] if k in rule_of else RegulatorRule(elements=unit.name)
        for key in ("tap", "min_tap", "max_tap"):
            if (asked := getattr(rule, key)) is not None and abs(asked) > unit.max_tap:
                raise InputError(
                    f"regulators[{rule_of[k]}].{key}: {asked} is outside the range of {unit.name}. "
                    f"Choose from {-unit.max_tap} to {unit.max_tap}."
                )
        if k in topology.idle and control.optimises:
            # Off neutral, a bypassed regulator drives a current round its own bypass.
            lowest[k] = highest[k] = unit.tap_for(1.0) if topology.idle[k] == "bypassed" else taps[k]
        elif rule.mode == "lock":
            lowest[k] = highest[k] = taps[k] if rule.tap is None else rule.tap
        elif "regcontrol" in (rule.mode, control.method):
            own_control[k] = True
        elif control.optimises:
            lowest[k] = lowest[k] if rule.min_tap is None else rule.min_tap
            highest[k] = highest[k] if rule.max_tap is None else rule.max_tap
            gangs.setdefault(rule_of[k] if rule.gang else unit.name, []).append(k)
    for gang in gangs.values():
        lowest[gang], highest[gang] = lowest[gang].max(), highest[gang].min()
    return lowest, highest, own_control, tuple(tuple(gang) for gang in gangs.values())


def _dispatchable(
    topology: Topology,
    rules: Sequence[DgRule],
    control: Control,
    select: _Select,
    storage: dict[int, StorageRule],
) -> Dispatchable:
    feeder = topology.feeder
    names = [feeder.devices[k].name for k in feeder.dg]
    rule_of = {
        name: rule
        for number, rule in enumerate(rules)
        for name in select(rule.elements, names, f"dg[{number}].elements", "PVSystem or Generator")
    }
    chosen = [k for k, name in enumerate(names) if name in rule_of and topology.fully_energised(feeder.dg[k])]
    chosen = [k for k in chosen if control.optimises and feeder.devices[feeder.dg[k]].rating_kva > 0]
    places, dg_rules = [*feeder.dg[chosen], *storage], [rule_of[names[k]] for k in chosen]
    devices, none = [feeder.devices[k] for k in places], [False] * len(storage)
    reactive = [True] * len(chosen) + [rule.reactive for rule in storage.values()]
    kvar_min, kvar_max = np.array([d.kvar_range for d in devices]).reshape(-1, 2).T * reactive
    return Dispatchable(
        device=np.array(places, dtype=np.int64),
        dg=np.array(chosen, dtype=np.int64),
        rating_kva=np.array([d.rating_kva for d in devices]),
        kvar_per_kw=np.array(
            [math.tan(math.acos(rule.min_power_factor)) for rule in dg_rules] + none, dtype=float
        ),
        kvar_min=kvar_min,
        kvar_max=kvar_max,
        curtail=np.array([rule.curtail for rule in dg_rules] + none, dtype=bool),
        is_battery=np.arange(len(places)) >= len(chosen),
    )


def _storage_rules(topology: Topology, rules: Rules, select: _Select) -> dict[int, StorageRule]:
    """By device, for the batteries that are scheduled. One that is de-energised is left to itself."""
    device_of = {d.name: k for k, d in enumerate(topology.feeder.devices) if d.battery}
    number_of = {
        device_of[name]: number
        for number, rule in enumerate(rules.storage)
        for glob in as_globs(rule.elements)
        for name in select(
            "storage." + glob.strip().lower().removeprefix("storage."),
            list(device_of),
            f"storage[{number}].elements",
            "enabled Storage element",
        )
    }
    scheduled = [k for k in sorted(number_of) if rules.control.optimises and topology.fully_energised(k)]
    for k in scheduled:
        if fault := _why_it_cannot_deliver(topology, topology.feeder.devices[k]):
            name = topology.feeder.devices[k].name
            raise InputError(
                f"storage[{number_of[k]}].elements: {name} {fault}, or leave it out of the entry."
            )
    return {k: rules.storage[number_of[k]] for k in scheduled}


def _why_it_cannot_deliver(topology: Topology, device: Device) -> str:
    battery, (plus, minus) = device.battery, device.legs[0]
    assert battery is not None
    share = abs(topology.no_load_volts[plus] - topology.no_load_volts[minus]) / device.rated_pu
    if not _FITTING_KV[0] < share < _FITTING_KV[1]:
        return f"sees {share:.0%} of its rated voltage. Set its kV to fit its bus and its connection"
    if not battery.capacity_kwh > battery.reserve_kwh >= 0:
        return "has no energy above its reserve. Raise its kWhRated or lower its %Reserve"
    if not battery.most_kw > max(battery.idling_kw, battery.cut_in_kw) * _LEAST_HEADROOM:
        return "has no power above its idling losses and its cut-in. Raise its kWRated, %kWRated or kVA"
    efficiencies = battery.charging, battery.discharging, *battery.inverter[1:]
    if not (min(efficiencies) > 0 and max(efficiencies[:2]) <= 1):
        return "has an efficiency outside 0 to 100%. Correct its %EffCharge, %EffDischarge or EffCurve"
    return ""


def _batteries(topology: Topology, storage: dict[int, StorageRule]) -> Batteries:
    devices = [topology.feeder.devices[k] for k in storage]
    return Batteries(
        [device.name for device in devices],
        [device.battery for device in devices if device.battery],
        np.array([device.rating_kva for device in devices]),
        np.array([rule.wear_cost_kwh for rule in storage.values()]),
    )
