"""How voltages, loading and the objective answer each control, from one sparse factorisation.

The power flow is Y(taps)·v + Σ device currents(v) = source current, on the whole feeder.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Array, Complexes, Floats, Ints
from .freedom import LIMIT_SLACK_PU, LOADING_SLACK, Freedom
from .state import OperatingPoint


@dataclass(frozen=True, eq=False)
class Slopes:
    """Derivatives by the controls: each gang's position, then each unit's kW, then its kvar."""

    excess: Floats  # (limits, controls)
    objective: Floats
    curvature: Floats  # of the losses, by kW and kvar alone


class Sensitivity:
    """Limits are rows of an *excess* vector, in pu, that is at most zero where they hold."""

    def __init__(self, freedom: Freedom, objective: str) -> None:
        self._freedom = freedom
        feeder = self._feeder = freedom.topology.feeder
        size = self._size = len(feeder.nodes) + 1
        everything = feeder.sources + feeder.elements
        # Every element's terminals side by side: currents = scale∘(blocks·(scale∘v[nodes])).
        self._nodes = np.concatenate([e.nodes.ravel() for e in everything]) % size
        self._blocks = sparse.csr_array(sparse.block_diag([e.admittance for e in everything], format="csr"))
        ends = np.cumsum([e.nodes.size for e in everything])
        first = {e.name: end - e.nodes.size for e, end in zip(everything, ends, strict=True)}
        self._tapped = np.zeros((len(self._nodes), len(feeder.regulators)))
        for k, unit in enumerate(feeder.regulators):
            width = feeder.element_named[unit.transformer].nodes.shape[1]
            self._tapped[first[unit.transformer] + width * unit.tapped_winding + np.arange(width), k] = 1
        self._steps_pu = np.array([unit.signed_step_pu for unit in feeder.regulators])
        self._source_rows = sum(source.nodes.size for source in feeder.sources)
        self._to_nodes = _summing(self._nodes, size)

        rated = [feeder.element_named[name] for name in np.array(freedom.rated)[freedom.loading_watched]]
        rated = rated if freedom.limits.max_loading_pct else []
        self._loaded = np.array([first[e.name] + k for e in rated for k in range(e.phases)], dtype=np.int64)
        ratings_kva = np.array([e.rating_kva for e in rated for _ in range(e.phases)])
        self._most_kva = ratings_kva * (freedom.limits.max_loading_pct or 0) / 100
        zone = freedom.topology.probes.zone[freedom.watched]
        groups = np.concatenate([2 * zone, 2 * zone + 1, -1 - self._nodes[self._loaded] % 3])
        self.group: Ints = np.unique(groups, return_inverse=True)[1].astype(np.int64)

        legs = feeder.legs
        self._legs_to_nodes = _summing(legs.plus % size, size) - _summing(legs.minus % size, size)
        leg_counts = np.bincount(legs.device, minlength=len(feeder.devices))
        units = freedom.dispatchable.device
        self._unit_share = (legs.device[:, None] == units) / leg_counts[units]
        left_out = np.isin(legs.device, feeder.dg) & (objective == "generation")
        self._counted_legs = np.where(left_out | (objective == "losses"), 0.0, 1.0)
        self._latest: tuple[OperatingPoint, Slopes] | None = None
        self._jacobian = _Pattern(freedom)
        entries = self._blocks.tocoo()
        self._entry_terminals, self._entries = (entries.row, entries.col), entries.data

    def _scale(self, point: OperatingPoint) -> Floats:
        return np.asarray(1 + self._tapped @ (1 / point.winding_taps - 1), dtype=np.float64)

    def excess(self, point: OperatingPoint, reserve_pu: float = 0.0) -> Floats:
        """Above the upper limit, below the lower, and over the loading limit, which counts a tenth."""
        limits, v_pu = self._freedom.limits, point.v_pu[self._freedom.watched]
        rows = [v_pu - limits.v_max + reserve_pu, limits.v_min + reserve_pu - v_pu]
        if len(self._loaded):
            scale = self._scale(point)
            current = (scale * (self._blocks @ (scale * point.volts[self._nodes])))[self._loaded]
            rows.append((np.abs(current) / self._most_kva - 1) * (LIMIT_SLACK_PU / LOADING_SLACK))
        return np.concatenate(rows)

    def slopes(self, point: OperatingPoint) -> Slopes:
        if self._latest is None or self._latest[0] is not point:
            self._latest = (point, self._differentiate(point))
        return self._latest[1]

    def _differentiate(self, point: OperatingPoint) -> Slopes:
        freedom, legs, volts = self._freedom, self._feeder.legs, point.volts
        scale, at_terminals = self._scale(point), volts[self._nodes]
        plain = self._blocks @ (scale * at_terminals)
        d_scale = self._tapped @ ((-self._steps_pu / point.winding_taps**2)[:, None] * freedom.membership)
        by_taps = d_scale * plain[:, None] + scale[:, None] * (
            self._blocks @ (d_scale * at_terminals[:, None])
        )

        across, value, slope = legs.response(volts)
        across = np.where(np.abs(across) > 1e-6, across, 1e-6)
        nominal, magnitude = point.nominal_kva[legs.device], np.abs(across)
        power = nominal.real * value[0] + 1j * nominal.imag * value[1]
        d_power = nominal.real * slope[0] + 1j * nominal.imag * slope[1]
        # A leg's current conj(s(|u|)/u) changes by direct·du + mirrored·conj(du).
        direct = d_power.conj() / (2 * magnitude)
        mirrored = (d_power.conj() * magnitude / 2 - power.conj()) / across.conj() ** 2
        by_kw = self._legs_to_nodes @ (-self._unit_share / across.conj()[:, None])

        forcing = np.hstack([self._to_nodes @ by_taps, by_kw, -1j * by_kw])
        rows, columns = self._entry_terminals
        d_volts = self._jacobian.solve(
            self._nodes[rows],
            self._nodes[columns],
            self._entries * scale[rows] * scale[columns],
            direct,
            mirrored,
            -forcing,
        )
        gangs = len(freedom.gangs)
        d_terminals = d_volts[self._nodes]
        d_current = scale[:, None] * (self._blocks @ (scale[:, None] * d_terminals))
        inside = slice(self._source_rows, None)
        curvature = 2 * (d_terminals[inside, gangs:].conj().T @ d_current[inside, gangs:])
        d_current[:, :gangs] += by_taps

        # What the network and the devices take adds up to the import, and needs no source current.
        current = scale * plain
        d_losses = (
            current[inside].conj() @ d_terminals[inside] + at_terminals[inside] @ d_current[inside].conj()
        ).real
        d_legs = d_power.real[:, None] * _d_magnitude(across, d_volts[legs.plus] - d_volts[legs.minus])
        d_legs[:, gangs : gangs + by_kw.shape[1]] -= self._unit_share
        probes = freedom.topology.probes
        d_v = _d_magnitude(probes.phasors(volts), probes.phasors(d_volts))[freedom.watched]
        d_loading = _d_magnitude(current[self._loaded], d_current[self._loaded]) / self._most_kva[:, None]
        return Slopes(
            excess=np.vstack([d_v, -d_v, d_loading * (LIMIT_SLACK_PU / LOADING_SLACK)]),
            objective=d_losses + self._counted_legs @ d_legs,
            curvature=_positive_part((curvature.real + curvature.real.T) / 2),
        )


def _summing(index: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(size, len(index)))


def _d_magnitude(phasor: Array, d_phasor: Array) -> Floats:
    direction = phasor.conj() / np.maximum(np.abs(phasor), 1e-12)
    return np.asarray((direction[:, None] * d_phasor).real, dtype=np.float64)


def _positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T, dtype=np.float64)


class _Pattern:
    """The real Jacobian's sparsity, worked out at the first solve and then only refilled."""

    def __init__(self, freedom: Freedom) -> None:
        self._legs, self._live = freedom.topology.feeder.legs, freedom.topology.live
        self._layout: tuple[Array, Array, Array, Array] | None = None

    def solve(
        self, rows: Ints, columns: Ints, entries: Array, direct: Array, mirrored: Array, forcing: Array
    ) -> Complexes:
        size = len(self._live)
        if self._layout is None:
            self._layout = self._lay_out(rows, columns)
        kept, place, indices, pointers = self._layout
        signs = np.array([1, 1, -1, -1])[:, None]
        # The trace of shunt holds a section with no ground; dead nodes and ground get rows of their own.
        trace = np.where(self._live, 1e-6, 1.0)
        a = np.concatenate([entries, (signs * direct).ravel(), trace])[kept]
        b = np.concatenate([np.zeros(len(entries)), (signs * mirrored).ravel(), np.zeros(size)])[kept]
        values = np.concatenate([(a + b).real, (b - a).imag, (a + b).imag, (a - b).real])
        matrix = sparse.csc_array((np.bincount(place, values), indices, pointers), shape=(2 * size, 2 * size))
        right = np.empty((size, 2, forcing.shape[1]))
        right[:, 0], right[:, 1] = forcing.real, forcing.imag
        right[~self._live] = 0
        change = (
            splu(matrix, permc_spec="MMD_AT_PLUS_A").solve(right.reshape(2 * size, -1)).reshape(right.shape)
        )
        return np.asarray(change[:, 0] + 1j * change[:, 1], dtype=np.complex128)

    def _lay_out(self, rows: Ints, columns: Ints) -> tuple[Array, Array, Array, Array]:
        size, plus, minus = len(self._live), self._legs.plus, self._legs.minus
        rows = np.concatenate([rows, plus, minus, plus, minus, np.arange(size)]) % size
        columns = np.concatenate([columns, plus, minus, minus, plus, np.arange(size)]) % size
        kept = self._live[rows] & self._live[columns]
        kept[-size:] = True
        rows, columns = 2 * rows[kept], 2 * columns[kept]
        keys = np.concatenate([columns, columns + 1] * 2) * 2 * size + np.concatenate(
            [rows, rows, rows + 1, rows + 1]
        )
        unique, place = np.unique(keys, return_inverse=True)
        pointers = np.searchsorted(unique // (2 * size), np.arange(2 * size + 1))
        return kept, place, (unique % (2 * size)).astype(np.int32), pointers.astype(np.int32)
