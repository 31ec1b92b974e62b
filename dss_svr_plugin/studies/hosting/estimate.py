"""Where each bus's search starts: a linear estimate, from one factorisation that all buses share."""

import numpy as np

from ...grid.arrays import Complexes
from ...grid.linear_flow import LinearFlow
from ...grid.scope import ControlScope
from .baseline import Baseline
from .site import Site

_LEAST_ROOM_PU = 0.002  # a node at its limit would make the estimate zero, where a regulator may yet act
_LEAST_ROOM_SHARE = 0.01  # likewise, of an element's rating


class CapacityEstimator:
    """The size at which a node reaches its limit or an element its rating, at the critical steps."""

    def __init__(
        self,
        scope: ControlScope,
        baseline: Baseline,
        kva: Complexes,
        loading_pct: float | None,
        scheduled: bool,
    ) -> None:
        """`kva` is what each kW of the size injects, by step.

        Taps are taken to stay where they are, unless they are `scheduled`: then the whole band is room.
        """
        topology, limits = scope.topology, scope.limits
        feeder, self._probes = topology.feeder, topology.probes
        flow = LinearFlow(topology)
        self._model = flow.unloaded()
        critical_kva = kva[list(baseline.critical)]
        self._power = np.abs(critical_kva.real)
        self._kva_per_kw = critical_kva[0] / self._power[0]
        self._volts = np.column_stack([point.volts for point in baseline.critical.values()])
        self._base_kva = feeder.base_kva

        phasors = self._probes.phasors(self._volts)
        self._direction = np.conj(phasors) / np.maximum(np.abs(phasors), 1e-9)
        low_pu, high_pu = limits.v_min_pu[:, None], limits.v_max_pu[:, None]
        if self._kva_per_kw.real > 0:
            room_pu = high_pu - (low_pu if scheduled else np.abs(phasors))
        else:
            room_pu = (high_pu if scheduled else np.abs(phasors)) - low_pu
        room_pu = np.maximum(room_pu, _LEAST_ROOM_PU) * self._kva_per_kw.real
        self._room_pu = np.where(limits.watched[:, None], room_pu, np.inf)

        watched = np.array(limits.rated)[limits.loading_watched] if loading_pct else ()
        rated = [feeder.element_named[name] for name in watched]
        self._terminals = flow.phases_of(rated)
        most_kva = [e.rating_kva * (loading_pct or 0) / 100 for e in rated]
        self._most_kva = np.repeat(most_kva, [e.phases for e in rated])[:, None]
        currents = [
            flow.currents(p.volts, p.winding_taps)[self._terminals] for p in baseline.critical.values()
        ]
        self._shares = np.column_stack(currents) / self._most_kva
        # A regulator is left out: its taps will move, and its current with them.
        self._shares[np.isin(self._terminals, flow.beside)] = 0

    def capacity_kw(self, site: Site) -> float:
        injected = np.zeros(len(self._volts), dtype=complex)
        for plus, minus in site.legs:
            across = self._volts[plus, 0] - self._volts[minus, 0]
            amps = np.conj(self._kva_per_kw / across) / len(site.legs) if abs(across) else 0
            injected[[plus, minus]] += amps, -amps
        per_kw = self._model.injecting(injected[:, None])
        rise_pu = (self._direction * self._probes.phasors(per_kw)).real
        used = [(rise_pu / self._room_pu * self._power).max(initial=0)]

        # A current moves along a line in the complex plane, and leaves the unit circle where it is full.
        change = self._model.currents(per_kw, self._terminals) / self._most_kva
        seen = self._shares * np.conj(change) / np.maximum(np.abs(change), 1e-12)
        room = np.maximum(np.sqrt(np.maximum(1 - seen.imag**2, 0)) - seen.real, _LEAST_ROOM_SHARE)
        used.append((np.abs(change) / room * self._power).max(initial=0))
        return float(1 / max(used)) if max(used) > 0 else self._base_kva
