"""Where a new plant or load may stand, and how it is connected to that bus."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, some, warn
from ...grid.arrays import GROUND
from ...grid.topology import Topology
from ...opendss.api.syntax import quoted
from ...settings import matching
from ...validation import suggestion

_OPPOSED_DEG = 165  # the two legs of a centre-tapped winding
_SAME_KV = 0.999  # a base of 7.1996 kV to ground is 12.47 kV


@dataclass(frozen=True)
class Site:
    name: str  # "675", or "675.1" where nodes were chosen
    connection: str  # OpenDSS properties, built from the feeder's own names
    phases: int  # the plant's
    base_kv: float  # line to line
    legs: tuple[tuple[int, int], ...]  # the two nodes of each phase


class Sites:
    """The places on one feeder that can take a plant. `open_devices` is the protection that stands open."""

    def __init__(self, topology: Topology, open_devices: Sequence[str] = ()) -> None:
        self._topology, self._open_devices = topology, open_devices
        feeder, probes = topology.feeder, topology.probes
        between_phases = probes.scale < 1
        probed = {*probes.plus.tolist(), *probes.minus[between_phases].tolist()} - {GROUND}
        # By phase node: its neutral conductor, or ground.
        self._neutral = dict(np.column_stack([probes.plus, probes.minus])[~between_phases].tolist())
        by_bus: dict[str, dict[str, int]] = defaultdict(dict)
        for node in sorted(probed, key=feeder.conductor_of.__getitem__):
            by_bus[feeder.bus_of[node]][str(feeder.conductor_of[node])] = node
        self._source = feeder.bus_of[feeder.sources[0].nodes[0, 0]]
        energised = {feeder.bus_of[node] for node in np.flatnonzero(topology.live[:-1])} - {self._source}
        self._off_base = (energised - set(by_bus)) | {
            feeder.bus_of[n] for n in probes.plus[topology.off_base]
        }
        # Each bus's energised phase nodes, by conductor number.
        self._nodes = {
            bus: by_bus[bus] for bus in feeder.bus_of if bus in by_bus and bus not in self._off_base
        }

    def first(self) -> Site:
        """One that is the same whichever buses are asked for."""
        return self._matches("*")[0]

    def select(self, asked: Iterable[str], phases: Collection[int], min_kv: float) -> dict[str, Site]:
        """Each of `asked` is a bus or a glob, for all phases, or either with some of its nodes."""
        found: dict[str, Site] = {}
        unusable: set[str] = set()
        for text in asked:
            pattern = re.sub(r"^'(.*)'$", r"\1", text.strip())  # cmd.exe leaves single quotes on
            bus = pattern.lower().partition(".")[0]
            if re.search(r"[*?[]", bus) and bus not in self._topology.feeder.bus_of:
                found |= {site.name: site for site in self._matches(pattern)}
                unusable |= set(matching(bus, self._off_base))
            else:
                site = self._named(pattern)
                found[site.name] = site
        if unusable:
            warn(f"Left out, as its voltage base does not fit its voltage: bus {some(sorted(unusable))}.")
        kept = {name: site for name, site in found.items() if not phases or site.phases in phases}
        if not kept:
            has = " or ".join(sorted({str(site.phases) for site in found.values()}))
            raise InputError(f"--phases leaves none of {some(found)}, where a plant has {has}; change it")
        highest_kv = max(site.base_kv for site in kept.values())
        if highest_kv < _SAME_KV * min_kv:
            raise InputError(f"--min-kv leaves none of {some(kept)}; the highest is {highest_kv:.4g} kV")
        return {name: site for name, site in kept.items() if site.base_kv >= _SAME_KV * min_kv}

    def _matches(self, pattern: str) -> list[Site]:
        glob, *chosen = pattern.lower().split(".")
        buses = [bus for bus in matching(glob, self._nodes) if set(chosen) <= set(self._nodes[bus])]
        if sites := [site for bus in buses if (site := self._fitted(bus, chosen))]:
            return sites
        raise InputError(
            f'--bus "{pattern}" matches no bus that can take a plant; it has {some(self._nodes)}'
        )

    def _named(self, asked: str) -> Site:
        bus, *chosen = asked.lower().split(".")
        if bus not in self._nodes:
            raise InputError(self._why_not(bus))
        nodes = self._nodes[bus]
        if unknown := [conductor for conductor in chosen if conductor not in nodes]:
            has = some(f"{bus}.{conductor}" for conductor in nodes)
            raise InputError(f'bus "{asked}": {bus} has no live node "{unknown[0]}"; it has {has}')
        if site := self._fitted(bus, chosen):
            return site
        raise InputError(
            f'bus "{asked}" has no ground, so a plant there needs two nodes or three;'
            f" write {'.'.join([bus, *list(nodes)[:2]])} or {bus}"
        )

    def _why_not(self, bus: str) -> str:
        feeder, usable = self._topology.feeder, some(self._nodes)
        if bus == self._source:
            return f'bus "{bus}" is the source, which takes any power; choose from {usable}'
        if bus in self._off_base:
            base_kv = math.sqrt(3) * feeder.base_kv[feeder.bus_of.index(bus)]
            return (
                f'bus "{bus}" has no voltage base of its own: its voltage is far from the '
                f'{base_kv:.4g} kV that it was given. Add its level to "Set VoltageBases=[...]"'
            )
        if bus in feeder.bus_of:
            cause = f", with {some(self._open_devices)} blown or open" if self._open_devices else ""
            return f'bus "{bus}" is de-energised{cause}; choose from {usable}'
        hint = "; give each bus by itself" if re.search(r"[,\s]", bus) else suggestion(bus, self._nodes)
        return f'the feeder has no bus "{bus}"{hint or "; it has " + usable}'

    def _fitted(self, bus: str, chosen: Sequence[str]) -> Site | None:
        """None for one node with no ground."""
        topology = self._topology
        conductors = [conductor for conductor in self._nodes[bus] if conductor in chosen or not chosen]
        nodes = [self._nodes[bus][conductor] for conductor in conductors]
        neutral = self._neutral.get(nodes[0], GROUND)
        floating = neutral == GROUND and any(map(topology.floating, nodes))
        if floating and len(nodes) == 1:
            return None
        base_kv = float(topology.feeder.base_kv[nodes[0]])
        volts = topology.no_load_volts[nodes] - topology.no_load_volts[neutral]
        if not floating and (np.abs(np.angle(volts[:, None] / volts, deg=True)) > _OPPOSED_DEG).any():
            delta, kv = True, 2 * base_kv  # across a split-phase secondary
        else:
            delta, kv = floating, base_kv * (math.sqrt(3) if len(nodes) > 1 else 1)
        count = 1 if delta and len(nodes) == 2 else len(nodes)
        legs = tuple(zip(nodes, nodes[1:] + nodes[:1] if delta else [neutral] * count, strict=True))[:count]
        name = ".".join([bus, *conductors])
        terminal = name if delta or neutral == GROUND else f"{name}.{topology.feeder.conductor_of[neutral]}"
        connection = f"bus1={_quoted(terminal)} phases={count} conn={'delta' if delta else 'wye'} kv={kv:.6g}"
        return Site(name if chosen else bus, connection, count, math.sqrt(3) * base_kv, legs)


def _quoted(terminal: str) -> str:
    try:
        return terminal if re.fullmatch(r"[\w.-]+", terminal) else quoted(terminal)
    except ValueError:
        raise InputError(
            f"bus {terminal} cannot be written in an OpenDSS command; rename it in the feeder"
        ) from None
