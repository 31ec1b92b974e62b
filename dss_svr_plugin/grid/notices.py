"""What a user should be told of a feeder: whatever is approximated, held or suspect."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError, some
from .arrays import GROUND
from .feeder import LAST_PHASE
from .scope import ControlScope
from .topology import OFF_BASE_PU, PHASE_PU, Topology

_NOTABLE_DROP_PU = 2e-3  # across a bank at the feeder's whole load


def require_voltage_bases(topology: Topology) -> None:
    feeder = topology.feeder
    missing = dict.fromkeys(
        feeder.bus_of[n] for n in np.flatnonzero(topology.live[:-1] & (feeder.base_kv <= 0))
    )
    if missing:
        raise InputError(
            f"no voltage base is set for bus {some(missing)}. After the last new bus, add "
            '"Set VoltageBases=[...]" with the line-to-line kV levels, and "CalcVoltageBases".'
        )


def notices(scope: ControlScope, optimising: bool) -> list[str]:
    topology = scope.topology
    found = [*_voltages(topology)]
    if optimising:
        found += [*_regulators(scope), *_controls(scope), *_batteries(scope), *_grounding(topology)]
    return found


def _voltages(topology: Topology) -> Iterator[str]:
    feeder, probes = topology.feeder, topology.probes
    buses = np.array(feeder.bus_of)
    if silent := [s.name for s, emf in zip(feeder.sources, feeder.emfs_pu, strict=True) if not emf.any()]:
        yield f"Gives no voltage, and so shorts its bus: {some(silent)}. Check its frequency, pu and basekv."
    live = set(buses[topology.live[:-1]])
    if dead := sorted(set(buses) - live):
        yield f"De-energised, so neither logged nor held to the limits: bus {some(dead)}."
    logged = {*buses[probes.plus], feeder.bus_of[feeder.sources[0].nodes[0, 0]]}
    if low := sorted(live - logged):
        yield f"Below {PHASE_PU} pu with no load, so not logged: bus {some(low)}. Check its base."
    if topology.off_base.any():
        yield (
            f"Over {OFF_BASE_PU:.0%} from 1 pu with no load: "
            f"node {some(np.array(probes.names)[topology.off_base])}. "
            "It counts as a violation, but no tap is moved for it. Check its base, or ignore its bus."
        )
    if lacking := _on_missing_phases(topology):
        yield f"Connected to a phase that its bus lacks, so it draws only on the others: {some(lacking)}."
    if odd := [unit.name for unit in feeder.regulators if not unit.reaches_ends]:
        yield f"NumTaps is odd, so positions from the middle stop half a step short of each end: {some(odd)}."


def _on_missing_phases(topology: Topology) -> list[str]:
    feeder, legs = topology.feeder, topology.feeder.legs
    wired = topology.served & (np.bincount(topology.section)[topology.section] > 1)
    served_buses = {feeder.bus_of[node] for node in np.flatnonzero(wired[:-1]).tolist()}
    ends = np.column_stack([legs.plus, legs.minus])
    return list(
        dict.fromkeys(
            feeder.devices[legs.device[leg]].name
            for leg, end in np.argwhere(~wired[ends] & (ends != GROUND))
            if feeder.bus_of[ends[leg, end]] in served_buses
            and feeder.conductor_of[ends[leg, end]] <= LAST_PHASE
        )
    )


def _regulators(scope: ControlScope) -> Iterator[str]:
    topology = scope.topology
    feeder = topology.feeder
    for k, why in sorted(topology.idle.items()):
        yield f"Regulator {feeder.regulators[k].name} is {why}, and is held at position {scope.lowest[k]}."
    if frozen := [
        feeder.regulators[k].name for gang in scope.gangs for k in gang if feeder.regulators[k].frozen
    ]:
        yield f'Scheduled although its MaxTapChange is 0: {some(frozen)}. To hold it, set mode = "lock".'
    for bank in topology.banks:
        units = [feeder.element_named[feeder.regulators[k].transformer] for k in bank.regulators]
        drop_pu = max(feeder.base_kva / 3 / np.abs(unit.admittance).max() for unit in units)
        misplaced = bank.kind == "closed delta" or not all(winding.exact for winding in bank.windings)
        if misplaced and drop_pu > _NOTABLE_DROP_PU:
            yield (
                f"The OPF keeps the impedance of the {bank.kind} bank at {bank.gain_bus} as at neutral tap, "
                "so its bound is approximate. Every applied step is still solved exactly."
            )


def _controls(scope: ControlScope) -> Iterator[str]:
    devices, handed_over = scope.topology.feeder.devices, set(scope.dispatchable.device.tolist())
    names = [f"capacitor.{name}" for name in scope.topology.feeder.capacitors]
    held = {name for name, is_held in zip(names, scope.held_capacitors, strict=True) if is_held}
    if series := sorted(held - {d.name for d in devices}):
        yield f"Not a plain shunt bank, so held in its present state and not scheduled: {some(series)}."
    taken = [d.name for k, d in enumerate(devices) if k in handed_over and (d.controlled_by or d.model != 1)]
    if taken:
        yield f"Dispatched at constant power, in place of its own control or model: {some(taken)}."
    kept = [d.name for k, d in enumerate(devices) if k not in handed_over and d.controlled_by]
    kept = [name for name in kept if name not in held]
    if kept:
        yield f"The bound allows any state of these, which the feeder's own controls drive: {some(kept)}."
    odd = [
        d.name
        for k, d in enumerate(devices)
        if k not in handed_over and d.kind != "load" and d.model not in (1, 2, 3)
    ]
    if odd:
        yield f"Taken as constant power by the OPF, whatever its model: {some(odd)}."


def _batteries(scope: ControlScope) -> Iterator[str]:
    units, devices = scope.dispatchable, scope.topology.feeder.devices
    lacking: dict[str, list[str]] = {"kWhRated": [], "kvarMax": []}
    for k, most_kvar in zip(units.device, units.kvar_max, strict=True):
        for rating in battery.defaulted if (battery := devices[k].battery) else ():
            if rating == "kWhRated" or 0 < most_kvar < devices[k].rating_kva:
                lacking[rating].append(devices[k].name)
    if names := lacking["kWhRated"]:
        yield f"Has OpenDSS's default energy of 50 kWh, whatever its size: {some(names)}. Set its kWhRated."
    if names := lacking["kvarMax"]:
        yield f"Has OpenDSS's default 25 kvar, whatever its size: {some(names)}. Set its kVA or kvarMax."


def _grounding(topology: Topology) -> Iterator[str]:
    grounded = [
        device.name
        for device in topology.feeder.devices
        if any(
            b == GROUND and topology.floating(a) and abs(topology.no_load_volts[a]) > PHASE_PU
            for a, b in device.legs
        )
    ]
    if grounded:
        yield (
            f"Connected to ground in a section that has none: {some(grounded)}. The power flow may not "
            "converge and the bound is loose; conn=delta is usually meant."
        )
