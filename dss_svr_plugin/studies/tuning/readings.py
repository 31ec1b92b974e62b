"""What a trial reads in each power flow, as one row of numbers that a linear model can follow.

A row is the objective, each group's excess over its limit, the phasors of unbalance, and what the
controllers sense.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Floats, Ints
from ...grid.limit_kinds import VoltageLimit
from ...grid.limits import FeederLimits
from ...grid.scope import ControlScope
from ...grid.state import OperatingPoint
from ...opendss.extract.controllers import CAPACITOR_READINGS, REGULATOR_READINGS, Controllers
from ...opendss.stepping.live_circuit import LiveCircuit

FAR_INSIDE_PU = -1.0  # the excess of a group that has no member


class ReadingColumns(NamedTuple):
    groups: slice
    unbalance: slice  # each phasor's real and imaginary part, in percent
    sensed: slice

    @staticmethod
    def of(controllers: Controllers, width: int, phasors: int) -> "ReadingColumns":
        sensed = width - REGULATOR_READINGS * len(controllers.regulators)
        sensed -= CAPACITOR_READINGS * len(controllers.capacitors)
        first = sensed - 2 * phasors
        return ReadingColumns(slice(1, first), slice(first, sensed), slice(sensed, width))

    def unbalance_pct(self, readings: Floats) -> Floats:
        """The worst of each row."""
        squares = readings[..., self.unbalance] ** 2
        return np.asarray(np.sqrt((squares[..., ::2] + squares[..., 1::2]).max(axis=-1, initial=0)))


class FlowReader:
    """The limits on one side of a phase between two banks answer the taps alike. The worst stands for all.

    The `unfixable` nodes get groups of their own, as they would hide the rest.
    """

    def __init__(
        self, scope: ControlScope, controllers: Controllers, unfixable: Collection[str], unbalance: bool
    ) -> None:
        probes, self._controllers = scope.topology.probes, controllers
        apart = np.array([name in unfixable for name in probes.names], dtype=bool)
        zones, zone = np.unique(2 * probes.zone + apart, return_inverse=True)
        self._zone_of, self._zones = dict(zip(probes.names, zone.tolist(), strict=True)), len(zones)
        self._sections = _sections(scope) if unbalance else []
        self.phasors = 2 * len(self._sections)
        self._limits: FeederLimits | None = None

    def read(
        self, circuit: LiveCircuit, point: OperatingPoint, known: bool, same_buses: bool = False
    ) -> Floats:
        """NaN unless the flow is `known`. With `same_buses`, unbalance is read where it last was."""
        scope = circuit.scope
        if scope.limits is not self._limits:  # protection can change which nodes there are
            self._index(scope)
        row = np.concatenate(
            [
                [scope.objective.kw(point)],
                self._excess_pu(scope.limits, point),
                self._unbalance_pct(scope.limits, point, same_buses),
                self._controllers.sense(circuit.dss),
            ]
        )
        return row if known else row * np.nan

    def _index(self, scope: ControlScope) -> None:
        groups = []
        for k, limit in enumerate(scope.limits.rows.each):
            if isinstance(limit, VoltageLimit):
                zone = np.array([self._zone_of.get(name, 0) for name in limit.places.tolist()], dtype=int)
                groups.append(np.where(scope.topology.off_base[limit.probes], -1, zone + k * self._zones))
            else:
                groups.append(np.full(len(limit.places), 2 * self._zones + k - 2))
        self._limits, self._group = scope.limits, np.concatenate(groups)
        # A row for each section, filled up by repeating its buses. The last number stands for no bus.
        number = {bus: k for k, bus in enumerate(scope.limits.three_phase.names.tolist())}
        members = [[number[bus] for bus in each if bus in number] or [-1] for each in self._sections]
        width = max(map(len, members), default=0)
        self._members: Ints = np.array([np.resize(each, width) for each in members], dtype=np.int64)

    def _excess_pu(self, limits: FeederLimits, point: OperatingPoint) -> Floats:
        """Each zone's upper limits, then each zone's lower ones, then one group for each other kind."""
        worst = np.full(2 * self._zones + max(len(limits.rows.each) - 2, 1) + 1, FAR_INSIDE_PU)
        np.maximum.at(worst, self._group, limits.rows.excess_pu(point))
        return worst[:-1]  # which took the nodes that no tap helps

    def _unbalance_pct(self, limits: FeederLimits, point: OperatingPoint, same_buses: bool) -> Floats:
        """A tap shifts a section's phasors alike, so the worst bus and the one least like it stand for all.

        A phasor is linear in the taps, as its size is not.
        """
        if not self._sections:
            return np.zeros(0)
        phasors = np.append(limits.three_phase.phasor_pct(point.volts), 0)
        if not same_buses:
            found, rows = phasors[self._members], np.arange(len(self._members))
            worst = np.abs(found).argmax(axis=1)
            unlike = np.abs(found - found[rows, worst, None]).argmax(axis=1)
            self._buses = self._members[rows, [worst, unlike]].ravel()
        return phasors[self._buses].view(float)


def _sections(scope: ControlScope) -> list[list[str]]:
    """The three-phase buses, by the regulators that lie between them and the source."""
    probes, bus_of = scope.topology.probes, scope.topology.feeder.bus_of
    zones: dict[str, set[int]] = {}
    for node, zone in zip(probes.plus.tolist(), probes.zone.tolist(), strict=True):
        zones.setdefault(bus_of[node], set()).add(zone)
    sections: dict[frozenset[int], list[str]] = {}
    for bus in scope.limits.three_phase.names.tolist():
        sections.setdefault(frozenset(zones[bus]), []).append(bus)
    return list(sections.values())
