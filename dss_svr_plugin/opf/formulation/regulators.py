"""MBOPF's relaxation of a regulator bank: V_primary = A(r)·V_secondary·A(r)ᵀ, and the power through it."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations, combinations_with_replacement

import numpy as np

from ...grid.arrays import Array, Floats, Ints
from ...grid.reduced.network import Gain
from ..conic.affine import Affine, total
from ..conic.mccormick import Bounded, product
from .lifted import Lifted
from .quantities import Quantity, QuantityName

_SLACK_WEIGHT = 0.3  # most of an envelope's slack is in the angles, which cost less than a magnitude does


@dataclass(frozen=True, eq=False)
class Ratios:
    """r by row of the gain, and R = r·rᵀ. Ganged rows hold the same objects."""

    r: list[Bounded]
    products: dict[tuple[int, int], Bounded]


def constrain_bank_power(lifted: Lifted, gain: Gain) -> None:
    """diag S = diag S′ in a wye bank (Eq:WyeSVRPowers), and tr S = tr S′ otherwise (Eq:DeltaSVRPowers)."""
    size, sides = (
        len(gain.secondary),
        sorted((gain.primary, gain.secondary), key=lambda ends: lifted.scale_kva(ends[0])),
    )
    scale_kva = lifted.scale_kva(sides[0][0])

    def powers(ends: Ints) -> Affine:
        # |s| = |v|·|i|, and |i| ≤ (1 + |i|²)/2.
        currents = (Affine.stack([lifted.squared_ceiling(c) for c in ends.tolist()]) + 1.0) * 0.5
        return lifted.program.complex_variables(
            currents * (lifted.ranges.most[ends] * lifted.scale_kva(ends[0]) / scale_kva)
        )

    if gain.diagonal:
        entering = leaving = powers(sides[0])
    else:
        entering, leaving = powers(gain.primary), powers(gain.secondary)
        lifted.program.zero_complex((entering - leaving).sum())
    for k in range(size):
        lifted.draw(int(gain.primary[k]), entering[k] * scale_kva)
        lifted.draw(int(gain.secondary[k]), leaving[k] * -scale_kva)


def constrain_ratios(lifted: Lifted, gain: Gain) -> Ratios:
    """r_min ≤ r ≤ r_max (Eq:RatioBounds), and R = r·rᵀ relaxed.

    Each entry of R has its envelope (Eq:rMcCormick), and [R r; rᵀ 1] ⪰ 0 (Eq:RPD).
    """
    program, network = lifted.program, lifted.network
    scope = network.scope
    taps = lifted.taps
    ends = np.array([network.rho(gain, end) for end in taps])
    gang_of = {k: gang[0] for gang in scope.gangs for k in gang}
    keys = [(gang_of.get(k, k), *ends[:, row].round(12)) for row, k in enumerate(gain.regulator)]
    distinct = {}
    for key, lowest, highest in zip(keys, ends.min(axis=0), ends.max(axis=0), strict=True):
        if key not in distinct:
            distinct[key] = Bounded(program.variable(lowest, highest), lowest, highest)

    pairs = {}
    for (a, u), (b, w) in combinations_with_replacement(distinct.items(), 2):
        pairs[a, b] = pairs[b, a] = Bounded(
            product(program, u, w), u.lowest * w.lowest, u.highest * w.highest
        )
    free = [key for key, r in distinct.items() if not r.fixed]
    rows = range(len(keys))
    ratios = Ratios(
        [distinct[k] for k in keys], {(i, j): pairs[keys[i], keys[j]] for i in rows for j in rows}
    )
    if not free:
        return ratios
    _register_taps(lifted, gain, ratios, taps)
    unit = np.eye(len(free) + 1)
    border = total([distinct[a].value * np.outer(unit[i], unit[-1]) for i, a in enumerate(free)])
    inner = [
        pairs[a, b].value * np.outer(unit[i], unit[j]) for i, a in enumerate(free) for j, b in enumerate(free)
    ]
    program.semidefinite(total(inner) + border + border.conj_transpose() + np.outer(unit[-1], unit[-1]))
    return ratios


def _register_taps(lifted: Lifted, gain: Gain, ratios: Ratios, taps: Ints) -> None:
    """Each gang's tap is a quantity to narrow. Its error is that of rounding, plus its envelopes' slack."""
    network = lifted.network
    secondary, primary = lifted.voltage(gain.secondary), lifted.voltage(gain.primary)
    through_kva = min(lifted.scale_kva(ends[0]) for ends in (gain.secondary, gain.primary))

    def error_kw(name: QuantityName, rows: int, x: Floats) -> float:
        quantity = lifted.quantities[name]
        tap = quantity.at(quantity.expression.value(x))
        step = (quantity.ends[1] - quantity.ends[0]) / (quantity.span[1] - quantity.span[0])
        matrix = gain.matrix(np.sqrt([ratios.products[k, k].value.value(x) for k in range(len(ratios.r))]))
        slack = np.abs(primary.value(x) - matrix @ secondary.value(x) @ matrix.T).max()
        return float(rows * through_kva * (abs(tap - round(tap)) * step + _SLACK_WEIGHT * slack))

    for position, gang in enumerate(network.scope.gangs):
        rows = [row for row, k in enumerate(gain.regulator) if k in gang]
        if rows and not ratios.r[row := rows[0]].fixed:
            unit = network.scope.topology.feeder.regulators[gain.regulator[row]]
            lowest, highest = taps[:, gain.regulator[row]].tolist()
            levels = np.array([unit.effective_tap(tap) for tap in range(lowest, highest + 1)]) ** (
                2 * gain.exponent[row]
            )
            name: QuantityName = ("position", position)
            square, error = ratios.products[row, row].value, partial(error_kw, name, len(rows))
            lifted.quantities[name] = Quantity(square, (lowest, highest), error, levels)


def constrain_secondary_voltage(lifted: Lifted, gain: Gain) -> "Secondary":
    """U_min ≤ U ≤ U_max and W_min ≤ W ≤ W_max (EqGroup:UWBounds), from the limits and the separation."""
    lowest, highest = lifted.ranges.products(gain.secondary)
    columns = lifted.columns(gain.secondary)
    for i, j in combinations_with_replacement(range(len(columns)), 2):
        lifted.program.confine(columns[i, j], lowest[0, i, j], highest[0, i, j])
        if i < j:
            lifted.program.confine(columns[j, i], lowest[1, i, j], highest[1, i, j])
    return Secondary(lifted.voltage(gain.secondary), lowest, highest)


class Secondary:
    """V_secondary = U + jW (Eq:UmWm), with the ranges of U and W stacked."""

    def __init__(self, voltage: Affine, lowest: Floats, highest: Floats) -> None:
        self.voltage, self._lowest, self._highest = voltage, lowest, highest
        self._unit = np.eye(lowest.shape[-1])

    def between(self, left: Floats, right: Floats) -> tuple[Bounded, Bounded]:
        """The real and imaginary parts of left·V·rightᵀ (EqGroup:UmDUDDuF), with their ranges.

        Those follow by interval arithmetic (EqGroup:TildeUWBounds, EqGroup:HatUWBounds).
        """
        value = self.voltage.between(left[None], right[None])[0, 0]
        outer = np.outer(left, right)
        weights = np.array([np.triu(outer) + np.triu(outer.T, 1), np.triu(outer - outer.T, 1)])
        ends = np.array([weights * self._lowest, weights * self._highest])
        lowest, highest = ends.min(axis=0).sum(axis=(1, 2)), ends.max(axis=0).sum(axis=(1, 2))
        real, imag = value.real.pruned(), value.imag.pruned()
        return Bounded(real, lowest[0], highest[0]), Bounded(imag, lowest[1], highest[1])

    def entry(self, i: int, j: int) -> tuple[Bounded, Bounded]:
        return self.between(self._unit[i], self._unit[j])


def constrain_voltage_gain(lifted: Lifted, gain: Gain, secondary: Secondary, ratios: Ratios) -> None:
    """V_primary = R∘(D·V·Dᵀ) + diag(r)·D·V·Fᵀ + its conjugate transpose + F·V·Fᵀ.

    That is EqGroup:LinearTrilinear, with an envelope for each product (EqGroup:UnWnr2UmWmMcCormick).
    """

    def times(ratio: Bounded, left: Array, right: Array) -> Affine:
        real, imag = secondary.between(left, right)
        return product(lifted.program, ratio, real) + 1j * product(lifted.program, ratio, imag)

    half = [secondary.voltage.between(gain.fixed, gain.fixed) * 0.5]
    for i, j in combinations_with_replacement(range(len(gain.pick)), 2):
        place = np.outer(gain.spread[:, i], gain.spread[:, j]) * (0.5 if i == j else 1)
        half.append(times(ratios.products[i, j], gain.pick[i], gain.pick[j]) * place)
    for i, ratio in enumerate(ratios.r):
        for row, unit in zip(gain.fixed, np.eye(len(gain.fixed)), strict=True):
            half.append(times(ratio, gain.pick[i], row) * np.outer(gain.spread[:, i], unit))
    lifted.program.zero_hermitian(lifted.voltage(gain.primary) - total(half) - total(half).conj_transpose())


def constrain_minors(lifted: Lifted, gain: Gain, secondary: Secondary) -> None:
    """Every 2×2 minor of a rank-one V_secondary is zero, each product relaxed (EqGroup:MinorsLinear)."""
    program = lifted.program
    phases = np.flatnonzero(~lifted.network.coordinates.neutral[gain.secondary]).tolist()
    for a, b in combinations(phases, 2):
        u, w = secondary.entry(a, b)
        diagonal = product(program, secondary.entry(a, a)[0], secondary.entry(b, b)[0])
        program.zero(diagonal - product(program, u, u) - product(program, w, w))
    for turn in range(3 if len(phases) == 3 else 0):
        left, a, right = np.roll(phases, turn)
        # V[left, a]·V[a, right] = V[a, a]·V[left, right]
        (u1, w1), (u2, w2) = secondary.entry(left, a), secondary.entry(a, right)
        own, (u3, w3) = secondary.entry(a, a)[0], secondary.entry(left, right)
        program.zero(product(program, u1, u2) - product(program, w1, w2) - product(program, own, u3))
        program.zero(product(program, u1, w2) + product(program, u2, w1) - product(program, own, w3))


def constrain_gang(lifted: Lifted, gain: Gain, ratios: Ratios) -> None:
    """Where one ratio scales every phase, r_min²·V_secondary ⪯ V_primary ⪯ r_max²·V_secondary (Eq:WyeG)."""
    ratio = ratios.r[0]
    if (
        len(gain.secondary) > 1
        and all(r is ratio for r in ratios.r)
        and not (gain.fixed.any() or ratio.fixed)
    ):
        v_secondary, v_primary = lifted.voltage(gain.secondary), lifted.voltage(gain.primary)
        lifted.program.semidefinite(v_primary - v_secondary * ratio.lowest**2)
        lifted.program.semidefinite(v_secondary * ratio.highest**2 - v_primary)
