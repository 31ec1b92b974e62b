"""Fold a balanced centre-tapped service into one conductor, so that its block is a second-order cone."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from ..arrays import GROUND
from .branches import Branch
from .network import NO_PROBE, Coordinates, Leg

_ASYMMETRY = 1e-3  # the error is of second order in this


def fold_balanced_services(
    branches: dict[tuple[str, ...], Branch],
    coordinates: Coordinates,
    legs: tuple[Leg, ...],
    gain_buses: set[str],
) -> tuple[Coordinates, tuple[Leg, ...]]:
    """Where two legs mirror each other, no current flows in their common mode.

    The first leg's coordinate then stands for half the voltage across both. `branches` is changed in place.
    """
    legs_at = defaultdict(list)
    for leg in legs:
        legs_at[coordinates.bus[leg.coordinates[0]]].append(leg)
    uses = Counter(bus for key in branches for bus in key)
    minus, scale = coordinates.minus.copy(), coordinates.scale.copy()
    for key, branch in branches.items():
        bus = key[-1]
        own = np.flatnonzero([coordinates.bus[c] == bus for c in branch.ports])
        if len(key) != 2 or uses[bus] > 1 or bus in gain_buses or len(own) != 2:
            continue
        first, second = pair = branch.ports[own]
        if (minus[pair] == GROUND).all() and _mirrored(branch, own) and _equally_loaded(legs_at[bus], first):
            modes = np.eye(len(branch.ports))
            modes[np.ix_(own, own)] = [[1, 1], [-1, 1]]
            turned = replace(
                branch, admittance=modes.T @ branch.admittance @ modes, watch=branch.watch @ modes
            )
            branches[key] = turned.eliminate(branch.ports == second)
            minus[first], scale[first] = coordinates.plus[second], 0.5
            legs_at[bus] = [
                Leg(leg.device, pair[:1], np.array([np.abs(leg.weights).sum()]), NO_PROBE)
                for leg in legs_at[bus]
            ]
    return replace(coordinates, minus=minus, scale=scale), tuple(
        leg for own in legs_at.values() for leg in own
    )


def _mirrored(branch: Branch, own: np.ndarray) -> bool:
    """Whether swapping the two legs, and their signs, leaves the branch as it is."""
    swap = np.eye(len(branch.ports))
    swap[np.ix_(own, own)] = [[0, -1], [-1, 0]]
    y = branch.admittance
    return bool(np.abs(swap @ y @ swap - y).max() < _ASYMMETRY * np.abs(y[np.ix_(own, own)]).max())


def _equally_loaded(legs: list[Leg], first: int) -> bool:
    """Whether every device is across both legs, or has one of its own on each."""
    balance: Counter[int] = Counter()
    for leg in legs:
        if len(leg.coordinates) == 1:
            balance[leg.device] += 1 if leg.coordinates[0] == first else -1
    return not any(balance.values())
