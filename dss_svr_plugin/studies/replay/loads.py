"""A scenario's profiles, with its loads allocated to its measurements.

Allocation has an engine of its own, which holds the feeder as it was recorded. Its result is a set of
profiles, so every method and every what-if runs on the same loads.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import some, warn
from ...opendss.actuate.driver import drivable
from ...opendss.api.engine import Engine
from ...opendss.compiling.loading import Loaded
from ...opendss.stepping.recorded_circuit import rated_kva
from ...profiles import Profiles, load_profiles
from ...profiles.timestamps.clock import MAX_STEPS
from ...scenario import Scenario
from . import diagnosis
from .allocation import Allocation, Allocator, open_as_recorded
from .comparison import screened
from .scaled_loads import ScaledLoads, only
from .screening import without_frozen

# A search opens the same record for each of its trials.
_latest: dict[bytes, Allocation] = {}


def allocated_profiles(scenario: Scenario, dss: Engine, most_steps: int = MAX_STEPS) -> Profiles:
    """The profiles for the study's circuit `dss`, which is only asked for its elements."""
    return allocate(scenario, drivable(dss), most_steps)[0]


def allocate(
    scenario: Scenario, elements: Sequence[str], most_steps: int = MAX_STEPS
) -> tuple[Profiles, Allocation | None]:
    if not any(measurement.allocate for measurement in scenario.measurements):
        return _screened(load_profiles(scenario, elements, most_steps)), None
    with open_as_recorded(scenario) as recorded:
        present, rated = drivable(recorded.dss), rated_kva(recorded.dss)
        profiles = _screened(load_profiles(scenario, list(dict.fromkeys([*elements, *present])), most_steps))
        as_recorded = replace(profiles, drives=only(profiles.drives, set(present)))
        key = _digest(scenario, recorded, as_recorded)
        if (allocation := _latest.get(key)) is None:
            allocation = Allocator(scenario, recorded.dss, as_recorded).allocation()
            _latest.clear()
            _latest[key] = allocation
    for message in (*allocation.remarks, *_unrecorded_taps(scenario, as_recorded, present)):
        warn(message)
    drives = profiles.drives
    if allocation.groups:
        loads = ScaledLoads(allocation.groups, rated, drives, len(profiles.clock.times))
        loads.set(slice(None), allocation.factors)
        drives = loads.drives
    measured = tuple(
        replace(each, values=np.where(allocation.rejected.get(k, False), np.nan, each.values))
        for k, each in enumerate(profiles.measured)
    )
    note = (
        f"{sum(map(len, allocation.groups)):,} loads in {len(allocation.groups)} group(s) are allocated to "
        f"{some(profiles.measured[k].name for k in allocation.rejected) or 'nothing'}, in "
        f"{allocation.flows.mean():.1f} power flows a step"
    )
    drives, notes = only(drives, set(elements)), (*profiles.notes, note)
    return replace(profiles, drives=drives, notes=notes, measured=measured), allocation


def _screened(profiles: Profiles) -> Profiles:
    clock = profiles.clock
    measured = (
        replace(each, values=without_frozen(each, profiles.measured, clock, diagnosis.SET_ASIDE))
        if each.measurement.allocate
        else screened(each, profiles.measured, clock)
        for each in profiles.measured
    )
    return replace(profiles, measured=tuple(measured))


def _digest(scenario: Scenario, recorded: Loaded, profiles: Profiles) -> bytes:
    """Of all that an allocation depends on."""
    digest = hashlib.sha256(scenario.feeder.model_dump_json(exclude={"what_if"}).encode())
    for path in recorded.files:
        digest.update(path.read_bytes())
    digest.update(
        repr((profiles.clock.zone, profiles.clock.snapshot)).encode() + profiles.clock.edges_ns.tobytes()
    )
    for drive in profiles.drives:
        digest.update(repr((drive.elements, drive.quantity)).encode() + drive.values.tobytes())
    for each in profiles.measured:
        digest.update(each.measurement.model_dump_json().encode() + each.values.tobytes())
    return digest.digest()


def _unrecorded_taps(scenario: Scenario, profiles: Profiles, elements: Sequence[str]) -> list[str]:
    recorded = {name for drive in profiles.drives if drive.quantity == "tap" for name in drive.elements}
    held = [name for name in elements if name.startswith("regcontrol.") and name not in recorded]
    if scenario.control.method != "fixed" or not held:
        return []
    return [
        f"No taps are recorded for {some(held)}. Loads were allocated under that control, but the method "
        '"fixed" holds its taps. To replay the record, give them as a profile, or set mode = "regcontrol".'
    ]
