"""What the scheduler may move and must respect: the user's rules, resolved against one feeder."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..errors import InputError, some
from ..settings import Control, DgRule, Limits, RegulatorRule, Rules, matching
from .arrays import Array, Bools, Complexes, Floats, Ints
from .state import OperatingPoint
from .topology import Topology

LIMIT_SLACK_PU = 1e-4  # a node further than this outside the limits is a violation
LOADING_SLACK = 1e-3  # likewise, as a share of the loading limit
_Select = Callable[[str, Sequence[str], str, str], list[str]]


@dataclass(frozen=True, eq=False)
class Dispatchable:
    """The DG units that were handed over, as arrays."""

    device: Ints
    dg: Ints  # their places among all DG units
    rating_kva: Floats
    kvar_per_kw: Floats  # the power-factor cone
    kvar_min: Floats
    kvar_max: Floats
    curtail: Bools

    def __len__(self) -> int:
        return len(self.rating_kva)

    def output_kva(self, point: OperatingPoint) -> Complexes:
        return -point.drawn_kva[self.device]

    def available_kw(self, point: OperatingPoint) -> Floats:
        return point.available_kw[self.dg]

    def by_unit(self, output_kva: Complexes) -> Complexes:
        """Only pools have anything to share out."""
        return output_kva

    def shares(self) -> Floats:
        return np.ones(len(self))

    def kw_range(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        most = self.available_kw(point)
        return np.where(self.curtail, 0.0, most), most

    def uncurtailed(self, output_kva: Complexes) -> Complexes:
        """The same reactive power at full output, for `nearest_allowed` to fit to what is available."""
        return np.asarray(self.rating_kva + 1j * output_kva.imag, dtype=np.complex128)

    def nearest_allowed(self, wanted_kva: Complexes, point: OperatingPoint) -> Complexes:
        """Keep as much active power as is there, and fit the reactive power to it."""
        kw = np.clip(wanted_kva.real, *self.kw_range(point))
        room = np.minimum(kw * self.kvar_per_kw, np.sqrt(np.maximum(self.rating_kva**2 - kw**2, 0)))
        kvar = np.clip(wanted_kva.imag, np.maximum(-room, self.kvar_min), np.minimum(room, self.kvar_max))
        return np.asarray(kw + 1j * kvar, dtype=np.complex128)


@dataclass(frozen=True, eq=False)
class Freedom:
    topology: Topology
    limits: Limits
    watched: Bools  # by probe
    rated: tuple[str, ...]  # the lines and transformers whose loading is logged
    loading_watched: Bools  # by rated element
    lowest: Ints  # by regulator; equal to `highest` where it is held
    highest: Ints
    own_control: Bools  # left to its RegControl
    gangs: tuple[tuple[int, ...], ...]  # the scheduled regulators; those of one gang move together
    dispatchable: Dispatchable

    @cached_property
    def leaders(self) -> Ints:
        return np.array([gang[0] for gang in self.gangs], dtype=np.int64)

    @cached_property
    def membership(self) -> Ints:
        """(regulators, gangs): 1 where a regulator is in a gang."""
        member = np.zeros((len(self.lowest), len(self.gangs)), dtype=np.int64)
        for k, gang in enumerate(self.gangs):
            member[list(gang), k] = 1
        return member

    def spread(self, gang_taps: Array, others: Ints) -> Ints:
        """Positions by regulator: `gang_taps` for the scheduled ones, `others` for the rest."""
        scheduled = self.membership.any(axis=1)
        return np.where(scheduled, self.membership @ np.rint(gang_taps), others).astype(np.int64)

    def nearest_allowed(self, taps: Array) -> Ints:
        """The positions nearest to `taps` that respect gangs, locks and ranges."""
        means = taps @ self.membership / self.membership.sum(axis=0)
        return np.clip(self.spread(means, np.rint(taps).astype(np.int64)), self.lowest, self.highest)

    def violations(self, point: OperatingPoint) -> int:
        v_pu = point.v_pu[self.watched]
        inside = (v_pu >= self.limits.v_min - LIMIT_SLACK_PU) & (v_pu <= self.limits.v_max + LIMIT_SLACK_PU)
        return int((~inside).sum())

    def holds(self, point: OperatingPoint) -> bool:
        most_pct = (self.limits.max_loading_pct or math.inf) * (1 + LOADING_SLACK)
        return not self.violations(point) and not (point.loading_pct[self.loading_watched] > most_pct).any()


def resolve(topology: Topology, taps: Ints, rules: Rules, strict: bool = True) -> Freedom:
    """`taps` are the present positions, where a regulator stays if it is locked with no position given.

    Unless `strict`, a glob may match nothing: its elements may have left the circuit since it was first read.
    """
    select = partial(_select, strict)
    feeder, limits = topology.feeder, rules.limits
    buses = list(dict.fromkeys(feeder.bus_of))
    ignored = {bus for glob in limits.ignore for bus in select(glob, buses, "limits.ignore", "bus")}
    watched = np.array([feeder.bus_of[node] not in ignored for node in topology.probes.plus], dtype=bool)
    rated = tuple(element.name for element in feeder.elements if element.rating_kva)
    key = "limits.ignore_loading"
    exempt = {name for glob in limits.ignore_loading for name in select(glob, rated, key, "rated element")}
    loading_watched = np.array([name not in exempt for name in rated], dtype=bool)
    ranges = _tap_ranges(topology, taps, rules.regulators, rules.control, select)
    units = _dispatchable(topology, rules.dg, rules.control, select)
    return Freedom(topology, limits, watched, rated, loading_watched, *ranges, units)


def _select(strict: bool, glob: str, names: Sequence[str], key: str, what: str) -> list[str]:
    if (found := matching(glob, names)) or not strict:
        return found
    has = f"The feeder has {some(names)}" if names else "The feeder has none"
    raise InputError(f'{key}: "{glob}" matches no {what}. {has}; correct the name or remove the entry.')


def _tap_ranges(
    topology: Topology, taps: Ints, rules: Sequence[RegulatorRule], control: Control, select: _Select
) -> tuple[Ints, Ints, Bools, tuple[tuple[int, ...], ...]]:
    units = topology.feeder.regulators
    names = [unit.name for unit in units]
    rule_of: dict[int, int] = {}
    for number, rule in enumerate(rules):
        for glob in [rule.elements] if isinstance(rule.elements, str) else rule.elements:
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
    topology: Topology, rules: Sequence[DgRule], control: Control, select: _Select
) -> Dispatchable:
    feeder = topology.feeder
    names = [feeder.devices[k].name for k in feeder.dg]
    rule_of = {
        name: rule
        for number, rule in enumerate(rules)
        for name in select(rule.elements, names, f"dg[{number}].elements", "PVSystem or Generator")
    }
    chosen = [k for k, name in enumerate(names) if name in rule_of and topology.energised(feeder.dg[k])]
    chosen = [k for k in chosen if control.optimises and feeder.devices[feeder.dg[k]].rating_kva > 0]
    devices = [feeder.devices[feeder.dg[k]] for k in chosen]
    return Dispatchable(
        device=feeder.dg[chosen],
        dg=np.array(chosen, dtype=np.int64),
        rating_kva=np.array([d.rating_kva for d in devices]),
        kvar_per_kw=np.array([math.tan(math.acos(rule_of[d.name].min_power_factor)) for d in devices]),
        kvar_min=np.array([d.kvar_range[0] for d in devices]),
        kvar_max=np.array([d.kvar_range[1] for d in devices]),
        curtail=np.array([rule_of[d.name].curtail for d in devices], dtype=bool),
    )
