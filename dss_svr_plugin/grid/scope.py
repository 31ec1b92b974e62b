"""What the scheduler may move."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Array, Bools, Complexes, Floats, Ints
from .batteries import Batteries
from .limits import FeederLimits
from .objective import Objective
from .state import OperatingPoint, Setpoints
from .topology import Topology

_WITHHELD_SHARE = 2e-3  # of what is available: an inverter control stops this near to its curve
_CURTAILED_SHARE = 1e-4  # of a unit's rating
_FIELDS = [field.name for field in fields(Setpoints) if field.name != "dispatch_kva"]


@dataclass(frozen=True, eq=False)
class Dispatchable:
    """The DG units that were handed over, and after them the batteries, as arrays."""

    device: Ints
    dg: Ints  # the DG units' places among all DG units
    rating_kva: Floats
    kvar_per_kw: Floats  # the power-factor cone, which a battery does not have
    kvar_min: Floats
    kvar_max: Floats
    curtail: Bools
    is_battery: Bools

    def __len__(self) -> int:
        return len(self.rating_kva)

    @cached_property
    def any_battery(self) -> bool:
        return bool(self.is_battery.any())

    def output_kva(self, point: OperatingPoint) -> Complexes:
        return -point.drawn_kva[self.device]

    def available_kw(self, point: OperatingPoint) -> Floats:
        """The most that each may give."""
        found = point.available_kw[self.dg]
        return np.append(found, point.battery_range_kva[1].real) if self.any_battery else found

    def curtailed_kw(self, point: OperatingPoint) -> Floats:
        return np.where(self.is_battery, 0.0, self.available_kw(point) - self.output_kva(point).real)

    def by_unit(self, output_kva: Complexes) -> Complexes:
        """Only pools have anything to share out."""
        return output_kva

    def shares(self) -> Floats:
        return np.ones(len(self))

    def of_batteries(self, by_battery: Floats) -> Floats:
        """By unit, with zero for DG."""
        return np.append(np.zeros(len(self.dg)), by_battery)

    def kw_range(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        most = self.available_kw(point)
        least = np.where(self.curtail, 0.0, most)
        if self.any_battery:
            least = np.where(self.is_battery, self.of_batteries(point.battery_range_kva[0].real), least)
        return least, most

    def kvar_range(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        if not self.any_battery:
            return self.kvar_min, self.kvar_max
        count, (lowest, highest) = len(self.dg), point.battery_range_kva.imag
        return np.append(self.kvar_min[:count], lowest), np.append(self.kvar_max[:count], highest)

    def uncurtailed(self, output_kva: Complexes) -> Complexes:
        """The same reactive power at full output, for `nearest_allowed` to fit to what is available."""
        return np.where(self.is_battery, output_kva, self.rating_kva + 1j * output_kva.imag)

    def as_ceilings(self, output_kva: Complexes, point: OperatingPoint) -> Complexes:
        """A dispatch that carries over to other conditions: only a unit that is curtailed keeps its kW."""
        cut = output_kva.real < self.available_kw(point) - _CURTAILED_SHARE * self.rating_kva
        return np.where(cut, output_kva, self.uncurtailed(output_kva))

    def nearest_allowed(self, wanted_kva: Complexes, point: OperatingPoint) -> Complexes:
        """Keep as much active power as is there, and fit the reactive power to it."""
        least_kw, most_kw = self.kw_range(point)
        kw = np.minimum(np.maximum(wanted_kva.real, least_kw), most_kw)  # several times quicker than np.clip
        room, (least_kvar, most_kvar) = self.room_kvar(kw), self.kvar_range(point)
        kvar = np.minimum(
            np.maximum(wanted_kva.imag, np.maximum(-room, least_kvar)), np.minimum(room, most_kvar)
        )
        return np.asarray(kw + 1j * kvar, dtype=np.complex128)

    def room_kvar(self, kw: Floats) -> Floats:
        """What the kVA rating and the power factor leave."""
        room = np.sqrt(np.maximum(self.rating_kva**2 - kw**2, 0))
        return np.where(self.is_battery, room, np.minimum(kw * self.kvar_per_kw, room))


@dataclass(frozen=True, eq=False)
class ScheduledCapacitors:
    capacitor: Ints  # their places among all capacitors
    device: Ints

    def __len__(self) -> int:
        return len(self.device)


class DiscreteControl(NamedTuple):
    """A gang of taps or a scheduled capacitor, and what an operation of it costs."""

    members: tuple[str, ...]  # the regulators of a gang, or "capacitor.<name>"
    field: str  # the array of `Setpoints` and `OperatingPoint` that holds their positions
    places: tuple[int, ...]  # and their places in it
    lowest: int
    highest: int
    cost_kwh: float  # for all its members
    per_day: float  # caps on operations; infinite where there is none
    per_step: float
    reserved: float  # the operations of a day that are kept for the limits


@dataclass(frozen=True, eq=False)
class ControlScope:
    """`positions` are those of the discrete controls: each gang's tap, then each capacitor's closed steps."""

    topology: Topology
    objective: Objective
    limits: FeederLimits
    lowest: Ints  # by regulator; equal to `highest` where it is held
    highest: Ints
    own_control: Bools  # left to its RegControl
    gangs: tuple[tuple[int, ...], ...]  # the scheduled regulators; those of one gang move together
    dispatchable: Dispatchable
    batteries: Batteries  # the last of `dispatchable`
    capacitors: ScheduledCapacitors
    held_capacitors: Bools  # by capacitor: scheduled or locked, so that its CapControl rests
    locked_steps: dict[int, int]  # by capacitor, where a rule gives the state
    discrete: tuple[DiscreteControl, ...]  # by position
    errors: tuple[float, float]  # the shares by which load and sun may be off, for the limits still to hold

    @cached_property
    def self_curtailing(self) -> Ints:
        """The places among all DG of the PV units that an inverter control of the feeder's own may cut."""
        feeder = self.topology.feeder
        units = [feeder.devices[k] for k in feeder.dg]
        controlled = np.flatnonzero([unit.kind == "pvsystem" and bool(unit.controlled_by) for unit in units])
        return np.setdiff1d(controlled, self.dispatchable.dg)

    def withheld_kw(self, point: OperatingPoint) -> Floats:
        """What each of those has available and does not give."""
        feeder, units = self.topology.feeder, self.self_curtailing
        short_kw = point.available_kw[units] + point.drawn_kva[feeder.dg[units]].real
        return np.where(short_kw > _WITHHELD_SHARE * point.available_kw[units], short_kw, 0.0)

    def battery_kw(self, state: OperatingPoint | Setpoints) -> Floats:
        units = self.dispatchable
        output_kva = state.dispatch_kva if isinstance(state, Setpoints) else units.output_kva(state)
        return output_kva.real[units.is_battery]

    def battery_range_kva(self, lowest_kw: Floats, highest_kw: Floats) -> Complexes:
        """As an `OperatingPoint` has it."""
        units, share = self.dispatchable, self.batteries.var_share(lowest_kw, highest_kw)
        kvar = np.array([units.kvar_min, units.kvar_max])[:, units.is_battery] * share
        return np.asarray(np.array([lowest_kw, highest_kw]) + 1j * kvar, dtype=np.complex128)

    @cached_property
    def leaders(self) -> Ints:
        return np.array([gang[0] for gang in self.gangs], dtype=np.int64)

    def spread(self, gang_taps: Array, others: Ints) -> Ints:
        """Positions by regulator: `gang_taps` for the scheduled ones, `others` for the rest."""
        return np.where(self.membership.any(axis=1), self.membership @ np.rint(gang_taps), others).astype(
            np.int64
        )

    @cached_property
    def membership(self) -> Ints:
        """(regulators, gangs): 1 where a regulator is in a gang."""
        member = np.zeros((len(self.lowest), len(self.gangs)), dtype=np.int64)
        for k, gang in enumerate(self.gangs):
            member[list(gang), k] = 1
        return member

    def nearest_allowed(self, taps: Array) -> Ints:
        """The positions nearest to `taps` that respect gangs, locks and ranges."""
        nearest = np.rint(taps).astype(np.int64)
        for gang in (list(gang) for gang in self.gangs if len(gang) > 1):
            nearest[gang] = np.rint(taps[gang].mean())
        return np.minimum(np.maximum(nearest, self.lowest), self.highest)

    @cached_property
    def _places(self) -> dict[str, tuple[Ints, Ints]]:
        """By field: the places that discrete controls set, and the control that sets each."""
        found = {}
        for field in _FIELDS:
            pairs = [(at, k) for k, s in enumerate(self.discrete) if s.field == field for at in s.places]
            places, discrete = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
            found[field] = places, discrete
        return found

    def positions(self, state: OperatingPoint | Setpoints) -> Ints:
        positions = np.zeros(len(self.discrete), dtype=np.int64)
        for field, (places, discrete) in self._places.items():
            positions[discrete] = getattr(state, field)[places]
        return positions

    def setpoints(self, positions: Array, dispatch_kva: Complexes, others: OperatingPoint) -> Setpoints:
        """Whatever is not scheduled stays as in `others`."""
        arrays = {field: getattr(others, field).copy() for field in _FIELDS}
        for field, (places, discrete) in self._places.items():
            arrays[field][places] = np.rint(positions[discrete])
        return Setpoints(dispatch_kva=dispatch_kva, **arrays)

    def redispatched(self, point: OperatingPoint, dispatch_kva: Complexes) -> Setpoints:
        return self.setpoints(self.positions(point), dispatch_kva, point)

    @cached_property
    def position_range(self) -> tuple[Ints, Ints]:
        ends = np.array([(each.lowest, each.highest) for each in self.discrete], dtype=np.int64)
        return ends.reshape(-1, 2)[:, 0], ends.reshape(-1, 2)[:, 1]
