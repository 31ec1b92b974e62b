"""The feeder's one linear model: how its phasors answer a tap or an injection, from a sparse factorisation.

The power flow is Y(taps)·v + Σ device currents(v) = source current. It is linearised in real and imaginary
parts, as a load's current depends on conj(v) too.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Array, Complexes, Floats, Ints
from .feeder import Element
from .regulator import nonzero_taps
from .state import OperatingPoint
from .topology import Topology, trace_of_load

_TRACE_KVA = 1e-6  # of shunt, which holds a section with no ground


class LinearFlow:
    """What all linearisations of a feeder share. Its *terminals* are every element's conductors, in a row."""

    def __init__(self, topology: Topology) -> None:
        self.topology, feeder = topology, topology.feeder
        size, everything, legs = len(topology.live), feeder.sources + feeder.elements, feeder.legs
        # By terminal: currents = scale∘(blocks·(scale∘v[nodes])).
        self.nodes = np.concatenate([e.nodes.ravel() for e in everything]) % size
        self.blocks = sparse.csr_array(sparse.block_diag([e.admittance for e in everything], format="csr"))
        ends = np.cumsum([e.nodes.size for e in everything])
        self._first = {e.name: end - e.nodes.size for e, end in zip(everything, ends, strict=True)}
        tapped = [
            (self._first[unit.transformer] + width * unit.tapped_winding + end, k)
            for k, unit in enumerate(feeder.regulators)
            for width in feeder.element_named[unit.transformer].nodes.shape[1:]
            for end in range(width)
        ]
        self.tapped, self.tapped_by = np.array(tapped, dtype=np.int64).reshape(-1, 2).T
        self.steps_pu = np.array([unit.signed_step_pu for unit in feeder.regulators])
        inside = np.arange(len(self.nodes)) >= sum(source.nodes.size for source in feeder.sources)
        self.lossy = sparse.csr_array(sparse.diags_array(1.0 * inside) @ (self.blocks + self.blocks.conj().T))
        self.to_lossy = sparse.csr_array(self.lossy.T)
        self.to_nodes = _summing(self.nodes, size)
        self.legs_to_nodes = _summing(legs.plus % size, size) - _summing(legs.minus % size, size)
        # The terminals of the regulators' transformers, as no other's current answers a tap directly.
        self.beside = np.union1d(self.blocks[:, self.tapped].nonzero()[0], self.tapped)
        self.coupling = self.blocks[self.beside][:, self.tapped]
        self.beside_to_nodes = _summing(self.nodes[self.beside], size)

        self._entries = self.blocks.tocoo()
        rows = np.concatenate([self.nodes[self._entries.row], *[legs.plus, legs.minus] * 2, np.arange(size)])
        columns = [self.nodes[self._entries.col], legs.plus, legs.minus, legs.minus, legs.plus]
        rows, across = rows % size, np.concatenate([*columns, np.arange(size)]) % size
        self._kept = topology.live[rows] & topology.live[across]
        self._kept[-size:] = True
        rows, across = 2 * rows[self._kept], 2 * across[self._kept]
        keys = np.concatenate([across, across + 1] * 2) * 2 * size
        unique, self._place = np.unique(keys + np.r_[rows, rows, rows + 1, rows + 1], return_inverse=True)
        self._indices = (unique % (2 * size)).astype(np.int32)
        self._pointers = np.searchsorted(unique // (2 * size), np.arange(2 * size + 1)).astype(np.int32)

    def phases_of(self, elements: Iterable[Element]) -> Ints:
        """The terminals at which these elements' loading is measured."""
        return np.array([self._first[e.name] + k for e in elements for k in range(e.phases)], dtype=np.int64)

    def scale(self, winding_taps: Floats) -> Floats:
        scale = np.ones(len(self.nodes))
        scale[self.tapped] = 1 / nonzero_taps(winding_taps)[self.tapped_by]
        return scale

    def currents(self, volts: Complexes, winding_taps: Floats) -> Complexes:
        """By terminal."""
        scale = self.scale(winding_taps)
        return np.asarray(scale * (self.blocks @ (scale * volts[self.nodes])))

    def unloaded(self) -> "Factorised":
        """The network alone, at neutral taps, with a trace of load that fixes what only loads touch."""
        feeder = self.topology.feeder
        neutral = np.array([unit.winding_tap(0) if unit.series else 1.0 for unit in feeder.regulators])
        return Factorised(self, neutral, trace := trace_of_load(feeder), 0 * trace)

    def jacobian(self, scale: Floats, direct: Array, mirrored: Array) -> sparse.csc_array:
        """Given that each leg's current changes by direct·du + mirrored·conj(du)."""
        live, entries, signs = self.topology.live, self._entries, np.array([1, 1, -1, -1])[:, None]
        admittance = entries.data * scale[entries.row] * scale[entries.col]
        trace = np.where(live, _TRACE_KVA, 1.0)  # dead nodes and ground get rows of their own
        a = np.concatenate([admittance, (signs * direct).ravel(), trace])[self._kept]
        b = np.concatenate([np.zeros(len(admittance)), (signs * mirrored).ravel(), 0 * trace])[self._kept]
        parts = np.concatenate([(a + b).real, (b - a).imag, (a + b).imag, (a - b).real])
        values = np.bincount(self._place, parts)
        return sparse.csc_array((values, self._indices, self._pointers), shape=(2 * len(live),) * 2)


class Factorised:
    def __init__(self, flow: LinearFlow, winding_taps: Floats, direct: Array, mirrored: Array) -> None:
        self.flow, self.winding_taps, self.scale = flow, winding_taps, flow.scale(winding_taps)
        self._factors = splu(flow.jacobian(self.scale, direct, mirrored), permc_spec="MMD_AT_PLUS_A")

    def injecting(self, currents: Array) -> Complexes:
        """The change of the voltages, for each column of currents into the nodes."""
        right = np.stack([currents.real, currents.imag], axis=1) * self.flow.topology.live[:, None, None]
        change = self._factors.solve(right.reshape(2 * len(right), -1)).reshape(right.shape)
        return np.asarray(change[:, 0] + 1j * change[:, 1], dtype=np.complex128)

    def currents(self, d_volts: Complexes, terminals: Ints) -> Complexes:
        """What each column of changes of the voltages adds to the currents at some terminals."""
        scale = self.scale[:, None]
        return np.asarray(
            scale[terminals] * (self.flow.blocks[terminals] @ (scale * d_volts[self.flow.nodes]))
        )


class Linearised(Factorised):
    """The model about one power flow. It serves for nearby flows too."""

    def __init__(self, flow: LinearFlow, volts: Complexes, nominal_kva: Complexes, winding_taps: Floats):
        self.volts, self.nominal_kva, legs = volts, nominal_kva, flow.topology.feeder.legs
        across, value, slope = legs.response(volts)
        across = self.across = np.where(np.abs(across) > 1e-6, across, 1e-6)
        nominal, magnitude = nominal_kva[legs.device], np.abs(across)
        power = nominal.real * value[0] + 1j * nominal.imag * value[1]
        d_power = nominal.real * slope[0] + 1j * nominal.imag * slope[1]
        mirrored = (d_power.conj() * magnitude / 2 - power.conj()) / across.conj() ** 2
        super().__init__(flow, winding_taps, d_power.conj() / (2 * magnitude), mirrored)

    def change(self, tap_moves: Array, drawn_kva: Array) -> "FlowChange":
        """By column: each of (regulators, moves) positions, and then each of (legs, changes) powers."""
        flow, scale, at_terminals = self.flow, self.scale, self.volts[self.flow.nodes]
        by_position = -flow.steps_pu / nonzero_taps(self.winding_taps) ** 2
        d_scale = (by_position[:, None] * tap_moves)[flow.tapped_by]
        d_tapped = d_scale * at_terminals[flow.tapped, None]
        by_taps = scale[flow.beside, None] * (flow.coupling @ d_tapped)
        unscaled = (flow.blocks @ (scale * at_terminals))[flow.tapped, None]
        by_taps[np.searchsorted(flow.beside, flow.tapped)] += d_scale * unscaled
        by_powers = flow.legs_to_nodes @ (drawn_kva.conj() / self.across.conj()[:, None])
        d_volts = self.injecting(-np.hstack([flow.beside_to_nodes @ by_taps, by_powers]))
        return FlowChange(self, d_volts, d_tapped, by_taps, drawn_kva.real)


@dataclass(frozen=True, eq=False)
class FlowChange:
    """Derivatives, with a column for each control. The taps' columns come first."""

    about: Linearised
    volts: Complexes  # by node
    tapped: Complexes  # what the taps themselves add to the scaled voltages of their windings
    beside: Complexes  # and to the currents of their transformers
    by_leg_kw: Floats  # what the other controls themselves add to the power that each leg draws

    @cached_property
    def v_pu(self) -> Floats:
        """By probe."""
        probes = self.about.flow.topology.probes
        return magnitude_slopes(probes.phasors(self.about.volts), probes.phasors(self.volts))

    def currents(self, terminals: Ints) -> Complexes:
        found = self.about.currents(self.volts, terminals)
        own, beside = np.intersect1d(terminals, self.about.flow.beside, return_indices=True)[1:]
        found[own, : self.beside.shape[1]] += self.beside[beside]
        return found

    def drawn_kw(self, point: OperatingPoint, counted: Floats) -> Floats:
        """At a nearby flow: of the losses, and of what the legs that are `counted` draw.

        With all the legs those add up to the import, which so needs no source current.
        """
        flow, legs, taps = self.about.flow, self.about.flow.topology.feeder.legs, self.tapped.shape[1]
        by_terminal = flow.to_lossy @ (flow.scale(point.winding_taps) * point.volts[flow.nodes]).conj()
        across, _, slope = legs.response(point.volts)
        nominal_kw = counted * point.nominal_kva.real[legs.device]
        by_leg = nominal_kw * slope[0] * across.conj() / np.maximum(np.abs(across), 1e-12)
        by_node = flow.to_nodes @ (by_terminal * self.about.scale) + flow.legs_to_nodes @ by_leg
        found: Floats = (by_node @ self.volts).real
        found[:taps] += (by_terminal[flow.tapped] @ self.tapped).real
        found[taps:] += counted @ self.by_leg_kw
        return found

    @cached_property
    def curvature_kw(self) -> Floats:
        """The second derivatives of the losses; zero by the taps."""
        flow, taps = self.about.flow, self.tapped.shape[1]
        scaled = self.about.scale[:, None] * self.volts[flow.nodes, taps:]
        values, vectors = np.linalg.eigh((scaled.conj().T @ (flow.lossy @ scaled)).real)
        return np.pad((vectors * np.maximum(values, 0)) @ vectors.T, (taps, 0))


def magnitude_slopes(phasor: Array, d_phasor: Array) -> Floats:
    direction = phasor.conj() / np.maximum(np.abs(phasor), 1e-12)
    return np.asarray((direction[:, None] * d_phasor).real, dtype=np.float64)


def _summing(index: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(size, len(index)))
