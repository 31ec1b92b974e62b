"""How voltages, loading and the objective answer each control, from one sparse factorisation.

The power flow is Y(taps)·v + Σ device currents(v) = source current, on the whole feeder.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from .arrays import Array, Complexes, Floats, Ints
from .dg_pools import pool_numbers, pooled
from .jacobian import Jacobian
from .limits import LOADING_WEIGHT
from .regulator import nonzero_taps
from .scope import ControlScope, Dispatchable
from .state import OperatingPoint

_LOAD_DRIFT = 15  # the share by which the loads may change, per pu of voltage drift
_LARGE = 50_000  # nodes times switches, past which a factorisation costs more than the trials that it saves
_LARGE_DRIFT_PU = 0.03
_SAVED = ("volts", "nominal_kva", "winding_taps", "shares", "ratings_kva")


@dataclass(frozen=True, eq=False)
class Slopes:
    """Derivatives by the controls: each position, then each unit's kW and kvar over its rating."""

    units: Dispatchable  # or pools of them
    excess: Floats  # (limits, controls)
    objective: Floats
    curvature: Floats  # of the losses; zero by the taps


@dataclass(frozen=True, eq=False)
class _Response:
    """How the phasors answered each control at one power flow. It serves for nearby flows too."""

    volts: Complexes
    nominal_kva: Complexes
    winding_taps: Floats
    shares: Floats  # each unit's, of its pool
    ratings_kva: Floats  # of the units or pools
    direct_kw: Floats  # by control: what a unit's own output takes off the objective
    voltage_rows: Floats  # the excess's slopes
    d_volts: Complexes  # by node
    d_tapped: Complexes  # what the taps themselves add to the scaled voltages of their windings
    scale: Floats
    loaded: Complexes
    curvature: Floats


class Sensitivity:
    """Limits are rows of an *excess* vector, in pu, that is at most zero where they hold.

    A factorisation is used again until the voltages or the loads drift.
    """

    def __init__(self, scope: ControlScope, objective: str, drift_pu: float) -> None:
        large = len(scope.topology.feeder.nodes) * len(scope.switches) > _LARGE
        self._scope, self._drift_pu = scope, max(drift_pu, _LARGE_DRIFT_PU * large)
        self._steered = scope.limits.watched & ~scope.topology.off_base
        feeder = self._feeder = scope.topology.feeder
        size = self._size = len(feeder.nodes) + 1
        everything = feeder.sources + feeder.elements
        # Every element's terminals side by side: currents = scale∘(blocks·(scale∘v[nodes])).
        self._nodes = np.concatenate([e.nodes.ravel() for e in everything]) % size
        self._blocks = sparse.csr_array(sparse.block_diag([e.admittance for e in everything], format="csr"))
        ends = np.cumsum([e.nodes.size for e in everything])
        first = {e.name: end - e.nodes.size for e, end in zip(everything, ends, strict=True)}
        tapped = [
            (first[unit.transformer] + width * unit.tapped_winding + end, k)
            for k, unit in enumerate(feeder.regulators)
            for width in feeder.element_named[unit.transformer].nodes.shape[1:]
            for end in range(width)
        ]
        self._tapped, self._tapped_by = np.array(tapped, dtype=np.int64).reshape(-1, 2).T
        self._beside = np.union1d(self._blocks[:, self._tapped].nonzero()[0], self._tapped)
        self._tapped_place = np.searchsorted(self._beside, self._tapped)
        self._coupling = self._blocks[self._beside][:, self._tapped]
        self._beside_to_nodes = _summing(self._nodes[self._beside], size)
        self._steps_pu = np.array([unit.signed_step_pu for unit in feeder.regulators])
        inside = np.arange(len(self._nodes)) >= sum(source.nodes.size for source in feeder.sources)
        self._lossy = sparse.csr_array(
            sparse.diags_array(1.0 * inside) @ (self._blocks + self._blocks.conj().T)
        )
        self._to_lossy = sparse.csr_array(self._lossy.T)
        self._to_nodes = _summing(self._nodes, size)

        rated = [
            feeder.element_named[name] for name in np.array(scope.limits.rated)[scope.limits.loading_watched]
        ]
        rated = rated if scope.limits.max_loading_pct else []
        self._loaded = np.array([first[e.name] + k for e in rated for k in range(e.phases)], dtype=np.int64)
        ratings_kva = np.array([e.rating_kva for e in rated for _ in range(e.phases)])
        self._most_kva = ratings_kva * (scope.limits.max_loading_pct or 0) / 100
        zone = scope.topology.probes.zone[self._steered]
        groups = np.concatenate([2 * zone, 2 * zone + 1, -1 - self._nodes[self._loaded] % 3])
        self.group: Ints = np.unique(groups, return_inverse=True)[1].astype(np.int64)
        self.kind: Ints = np.repeat(np.arange(3), [len(zone), len(zone), len(self._loaded)])
        self._by_group = np.argsort(self.group, kind="stable")
        self._ordered_group = self.group[self._by_group]
        self._group_starts = np.unique(self._ordered_group, return_index=True)[1]

        legs = feeder.legs
        self._legs_to_nodes = _summing(legs.plus % size, size) - _summing(legs.minus % size, size)
        leg_counts = np.bincount(legs.device, minlength=len(feeder.devices))
        units = scope.dispatchable.device
        self._unit_legs = sparse.csr_array((legs.device[:, None] == units) / leg_counts[units])
        banks = scope.capacitors.device
        step_kvar = np.array([np.mean(feeder.devices[k].steps_kvar) for k in banks])
        # By leg and bank: what one more step gives at 1 pu.
        self._step_kvar = (
            (legs.device[:, None] == banks) * step_kvar / leg_counts[banks] / legs.rated_pu[:, None] ** 2
        )
        self._pool = pool_numbers(scope)
        self.pooled = bool(self._pool.max(initial=-1) + 1 < len(units))
        left_out = np.isin(legs.device, feeder.dg) & (objective == "generation")
        self._counted_legs = np.where(left_out | (objective == "losses"), 0.0, 1.0)
        self._load_legs = leg_counts * np.isin(np.arange(len(leg_counts)), feeder.loads)
        self._entries = self._blocks.tocoo()
        self._jacobian = Jacobian(
            scope.topology, self._nodes[self._entries.row], self._nodes[self._entries.col]
        )
        self._response: _Response | None = None
        self.excess = lru_cache(maxsize=12)(self._excess)  # a step asks for it often, at each of its extremes

    def _excess(self, point: OperatingPoint) -> Floats:
        """Above the upper limit, below the lower, and over the loading limit, which counts a tenth."""
        rows = [side[self._steered] for side in self._scope.limits.excess_pu(point.v_pu)]
        if len(self._loaded):
            rows.append((np.abs(self._loaded_currents(point)) / self._most_kva - 1) * LOADING_WEIGHT)
        return np.concatenate(rows)

    def worst_rows(self, excess: Floats) -> Ints:
        """By group: the row with the largest excess."""
        ordered = excess[self._by_group]
        worst = np.maximum.reduceat(ordered, self._group_starts)
        at_worst = np.flatnonzero(ordered >= worst[self._ordered_group])
        return np.asarray(self._by_group[at_worst[np.searchsorted(at_worst, self._group_starts)]])

    def units(self, point: OperatingPoint) -> Dispatchable:
        units = self._scope.dispatchable
        return pooled(units, self._pool, point) if self.pooled else units

    def slopes(self, point: OperatingPoint) -> Slopes:
        legs, volts = self._feeder.legs, point.volts
        response, units = self._response, self.units(point)
        if response is None or not self._near(response, point, units):
            response = self._response = self._respond(
                volts, point.nominal_kva, point.winding_taps, units.shares(), units.rating_kva
            )
        # What the network loses and the devices draw adds up to the import, which needs no source current.
        by_terminal = self._to_lossy @ (self._scale(point.winding_taps) * volts[self._nodes]).conj()
        across, _, slope = legs.response(volts)
        counted_kw = self._counted_legs * point.nominal_kva.real[legs.device] * slope[0]
        by_leg = counted_kw * across.conj() / np.maximum(np.abs(across), 1e-12)
        by_node = self._to_nodes @ (by_terminal * response.scale) + self._legs_to_nodes @ by_leg
        objective = (by_node @ response.d_volts).real - response.direct_kw
        objective[: response.d_tapped.shape[1]] += (by_terminal[self._tapped] @ response.d_tapped).real
        rows = response.voltage_rows
        if len(self._loaded):
            d_loading = _d_magnitude(self._loaded_currents(point), response.loaded)
            rows = np.vstack([rows, d_loading * (LOADING_WEIGHT / self._most_kva)[:, None]])
        return Slopes(units, rows, objective, response.curvature)

    def checkpoint(self) -> dict[str, Array]:
        response = self._response
        return {name: getattr(response, name) for name in _SAVED} if response else {}

    def restore(self, saved: dict[str, Array]) -> None:
        if len(saved["volts"]) == self._size and "ratings_kva" in saved:
            self._response = self._respond(*(saved[name] for name in _SAVED))

    def _near(self, response: _Response, point: OperatingPoint, units: Dispatchable) -> bool:
        change_kva = np.abs(point.nominal_kva - response.nominal_kva) @ self._load_legs
        return bool(
            np.abs(point.volts - response.volts).max() < self._drift_pu
            and change_kva <= _LOAD_DRIFT * self._drift_pu * (np.abs(point.nominal_kva) @ self._load_legs)
            and (not self.pooled or self._same_pools(response, units))
        )

    def _same_pools(self, response: _Response, pools: Dispatchable) -> bool:
        alike = np.allclose(pools.rating_kva, response.ratings_kva, rtol=self._drift_pu)
        return bool(alike and np.abs(pools.shares() - response.shares).max() < self._drift_pu)

    def _scale(self, winding_taps: Floats) -> Floats:
        scale = np.ones(len(self._nodes))
        scale[self._tapped] = 1 / nonzero_taps(winding_taps)[self._tapped_by]
        return scale

    def _loaded_currents(self, point: OperatingPoint) -> Array:
        scale = self._scale(point.winding_taps)
        return np.asarray((scale * (self._blocks @ (scale * point.volts[self._nodes])))[self._loaded])

    def _respond(
        self,
        volts: Complexes,
        nominal_kva: Complexes,
        winding_taps: Floats,
        shares: Floats,
        ratings_kva: Floats,
    ) -> _Response:
        scope, legs, gangs = self._scope, self._feeder.legs, len(self._scope.gangs)
        scale, at_terminals = self._scale(winding_taps), volts[self._nodes]
        d_scale = ((-self._steps_pu / nonzero_taps(winding_taps) ** 2)[:, None] * scope.membership)[
            self._tapped_by
        ]
        d_tapped = d_scale * at_terminals[self._tapped, None]
        # By the terminals of the regulators' transformers, as no other's current answers a tap directly.
        by_taps = scale[self._beside, None] * (self._coupling @ d_tapped)
        by_taps[self._tapped_place] += d_scale * (self._blocks @ (scale * at_terminals))[self._tapped, None]

        across, value, slope = legs.response(volts)
        across = np.where(np.abs(across) > 1e-6, across, 1e-6)
        nominal, magnitude = nominal_kva[legs.device], np.abs(across)
        power = nominal.real * value[0] + 1j * nominal.imag * value[1]
        d_power = nominal.real * slope[0] + 1j * nominal.imag * slope[1]
        unit_legs = self._unit_legs @ (shares[:, None] * (self._pool[:, None] == np.unique(self._pool)))
        unit_legs = unit_legs * ratings_kva
        by_kw = self._legs_to_nodes @ (-unit_legs / across.conj()[:, None])
        by_steps = 1j * (self._legs_to_nodes @ (self._step_kvar * across[:, None]))
        d_volts = self._jacobian.solve(
            self._entries.data * scale[self._entries.row] * scale[self._entries.col],
            direct=d_power.conj() / (2 * magnitude),
            mirrored=(d_power.conj() * magnitude / 2 - power.conj()) / across.conj() ** 2,
            forcing=-np.hstack([self._beside_to_nodes @ by_taps, by_steps, by_kw, -1j * by_kw]),
        )

        d_loaded = d_volts[:0]
        if len(self._loaded):
            to_loaded = (
                sparse.diags_array(scale[self._loaded])
                @ self._blocks[self._loaded]
                @ sparse.diags_array(scale)
            )
            d_loaded = (to_loaded @ self._to_nodes.T) @ d_volts
            loaded, beside = np.intersect1d(self._loaded, self._beside, return_indices=True)[1:]
            d_loaded[loaded, :gangs] += by_taps[beside]
        d_scaled, curvature = scale[:, None] * d_volts[self._nodes, gangs:], np.zeros((d_volts.shape[1],) * 2)
        curvature[gangs:, gangs:] = _positive_part((d_scaled.conj().T @ (self._lossy @ d_scaled)).real)
        d_v = _d_magnitude(*(scope.topology.probes.phasors(v)[self._steered] for v in (volts, d_volts)))
        return _Response(
            volts,
            nominal_kva,
            winding_taps,
            shares,
            ratings_kva,
            direct_kw=np.concatenate(
                [np.zeros(len(scope.switches)), self._counted_legs @ unit_legs, 0 * ratings_kva]
            ),
            voltage_rows=np.vstack([d_v, -d_v]),
            d_volts=d_volts,
            d_tapped=d_tapped,
            scale=scale,
            loaded=d_loaded,
            curvature=curvature,
        )


def _summing(index: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(size, len(index)))


def _d_magnitude(phasor: Array, d_phasor: Array) -> Floats:
    direction = phasor.conj() / np.maximum(np.abs(phasor), 1e-12)
    return np.asarray((direction[:, None] * d_phasor).real, dtype=np.float64)


def _positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T, dtype=np.float64)
