"""The reduced network that every OPF method is built on. Voltages are per unit, powers in kVA.

A bus's voltage is a vector of *coordinates*: node to ground, or, in a section with no ground, node to a
reference conductor over √3. The currents that go with them are such that v·conj(i) is power.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Bools, Complexes, Floats, Ints
from ..scope import ControlScope
from ..topology import PHASE_PU

EMF = 0  # the coordinate of the source's internal voltage, which is a bus of its own
NO_PROBE = -1
SOURCE_LOSS = -2  # marks watch rows whose squared magnitudes add up to the loss inside the source


@dataclass(frozen=True, eq=False)
class Coordinates:
    """One entry for each coordinate of the unreduced feeder."""

    bus: tuple[str, ...]
    plus: Ints  # the nodes it is measured between; on a gain's inner bus, those of the real bus
    minus: Ints
    scale: Floats
    real: Bools  # False on the source's internal bus and on a gain's inner bus
    nominal: Complexes  # with no load, at neutral taps
    probe: Ints  # the logged voltage that is its magnitude, or NO_PROBE

    @cached_property
    def neutral(self) -> Bools:
        return np.abs(self.nominal) < PHASE_PU / 2

    def measure(self, volts: Complexes) -> Complexes:
        """The real coordinates' values in a power flow."""
        return np.asarray((volts[self.plus] - volts[self.minus]) * self.scale, dtype=np.complex128)


@dataclass(frozen=True, eq=False)
class Edge:
    """Whatever is linear between buses. With i the current that leaves at the child end:

    v_child  = transfer·v_parent − impedance·i
    i_parent = shunt·v_parent + current_gain·i

    An edge with no child is a shunt. `watch`·[v_parent; v_child] gives the voltages of nodes inside it,
    whose limits are held. `readout` does so for any node that is only to be read.
    """

    parent: Ints  # coordinates, all of one bus
    child: Ints
    admittance: Complexes  # over [parent; child]
    transfer: Complexes
    impedance: Complexes
    shunt: Complexes
    current_gain: Complexes
    watch: Complexes
    watch_probe: Ints
    readout: Complexes
    readout_probe: Ints
    scale_kva: float  # the size of a conductor's flow


@dataclass(frozen=True, eq=False)
class Gain:
    """A bank's ideal part: v_primary = (spread·diag(ρ)·pick + fixed)·v_secondary, the paper's diag(r)·D + F.

    ρ[k] is the winding tap of `regulator[k]` to the power `exponent[k]`.
    """

    kind: str
    secondary: Ints
    primary: Ints
    spread: Floats
    pick: Floats
    fixed: Floats
    regulator: tuple[int, ...]
    exponent: tuple[int, ...]
    # The real coordinates that stand for an inner `secondary` bus: v_secondary ≈ anchor_gain·v_anchor,
    # to within anchor_impedance times the current. Empty where there are none.
    anchor: Ints
    anchor_gain: Floats
    anchor_impedance: Floats

    def matrix(self, rho: Floats) -> Floats:
        return np.asarray((self.spread * rho) @ self.pick + self.fixed, dtype=np.float64)

    @cached_property
    def diagonal(self) -> bool:
        """Whether each conductor's power passes through by itself, as in a wye bank."""
        matrix = self.matrix(np.linspace(2, 3, len(self.regulator)))
        return bool(np.allclose(matrix, np.diag(np.diagonal(matrix))))


@dataclass(frozen=True, eq=False)
class Leg:
    """A device's leg, whose voltage is `weights`·v[coordinates]."""

    device: int
    coordinates: Ints
    weights: Floats
    probe: int  # the logged voltage that it is a multiple of, or NO_PROBE


@dataclass(frozen=True, eq=False)
class Network:
    scope: ControlScope
    coordinates: Coordinates
    buses: dict[str, Ints]  # the coordinates that remain, from the source outwards
    scale_kva: dict[str, float]  # the size of a conductor's flow into each bus
    edges: tuple[Edge, ...]  # the first starts at EMF
    gains: tuple[Gain, ...]
    legs: tuple[Leg, ...]

    def gain_corners(self, gain: Gain, lowest: Ints, highest: Ints) -> Floats:
        """A gain's matrices, with each ρ at either end of its range. Their entries are linear in each."""
        ends = zip(self.rho(gain, lowest), self.rho(gain, highest), strict=True)
        return np.array([gain.matrix(np.array(rho)) for rho in product(*ends)])

    def rho(self, gain: Gain, taps: Floats | Ints) -> Floats:
        """A gain's ρ at positions by regulator, which need not be whole."""
        units = self.scope.topology.feeder.regulators
        pairs = zip(gain.regulator, gain.exponent, strict=True)
        return np.array([units[k].effective_tap(float(taps[k])) ** power for k, power in pairs])
