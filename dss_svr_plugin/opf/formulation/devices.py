"""Loads, DG and switched capacitors, leg by leg."""

import math
from collections import defaultdict
from functools import lru_cache, partial

import numpy as np

from ...grid.arrays import Floats
from ...grid.curves import Curve, evaluate
from ...grid.feeder import Device
from ...grid.reduced.network import Leg
from ...grid.state import OperatingPoint
from ..conic.affine import Affine
from ..conic.mccormick import Bounded, product
from .lifted import Lifted, selector
from .quantities import Interval, Quantity, QuantityName, voltage_name

# A device's parameters, per unit of its size. Before the first device's come the ceilings on the currents,
# and then the source's squared voltage.
_ACTIVE, _REACTIVE, _AVAILABLE, _SQUARED_CURRENT, _PER_DEVICE = range(5)
_ROOM = 1e-6  # keeps an interior where a unit has no sun or a leg has no load
_BATTERY_ROOM = 1e-4  # the same at its full kVA, which a power flow measures with some error
_SMALLEST_SHARE = 1e-5  # of the power base: the least that a device is scaled by
_LOWEST_PU = 0.05  # a leg of constant power is taken to see at least this, or its current has no ceiling
_UNITY_SLOPE = 1e-6  # kvar per kW: below it, a unit runs at unity power factor
_KW_PER_KVAR = 0.05  # about what a kvar is worth, in losses and through the voltage
_AT_RATING = 0.99  # of its kVA: from here on, a unit may be holding back kW for its kvar
_SAMPLES = 65  # of a load's curve, over its voltage range
_STRAIGHT = 1e-7  # a curve this near to a line is one
_MARKS = np.array([0.1, 0.5, 0.9])  # the places along a range at which the hull's edges are kept
_Line = tuple[float, float]  # intercept and slope


class Devices:
    """s ∈ 𝒮 (Eq:ConstantPowerSet), with s = s_g − s_l (Eq:sgsl), and loads that vary with voltage."""

    def __init__(self, lifted: Lifted) -> None:
        self._lifted, self._program = lifted, lifted.program
        scope = self._scope = lifted.network.scope
        feeder = scope.topology.feeder
        self._all = feeder.devices
        floor_kva = _SMALLEST_SHARE * feeder.base_kva
        self._leg_kva = np.array([max(d.size_kva, floor_kva) / max(len(d.legs), 1) for d in self._all])
        self._ratings_kva = np.array([max(self._all[k].size_kva, floor_kva) for k in feeder.dg])
        # The most that (power over voltage)² can be, per unit of each of: P², Q², available², and 1.
        self._current_factors = np.zeros((4, len(self._all)))
        self._yielding = np.flatnonzero([device.own_kw == "yields" for device in self._all])
        self._batteries = scope.dispatchable.device[scope.dispatchable.is_battery]
        self._values: dict[tuple[QuantityName, object], Affine] = {}
        self._squares: dict[QuantityName, Bounded] = {}
        self._source_parameter = len(lifted.ceilings.coordinates)
        self.source_squared_pu = self._program.times(self._source_parameter)
        self.outputs: dict[QuantityName, Bounded] = {}
        self._curved: dict[QuantityName, list[tuple[int, int, Affine]]] = defaultdict(list)
        self._unit_of = {k: j for j, k in enumerate(scope.dispatchable.device.tolist())}
        self.dispatch = {k: self._dispatched(j) for k, j in self._unit_of.items()}
        self._closed = {k: self._closed_share(j) for j, k in enumerate(scope.capacitors.device.tolist())}
        self._held = {f"capacitor.{feeder.capacitors[k]}" for k in np.flatnonzero(scope.held_capacitors)}
        self.drawn_kva = [(leg, self._add(leg)) for leg in lifted.network.legs]

    def parameters(self, point: OperatingPoint) -> Floats:
        nominal = point.nominal_kva / self._leg_kva
        theta = np.zeros((_PER_DEVICE, len(self._all)))
        theta[_ACTIVE], theta[_REACTIVE], theta[_SQUARED_CURRENT] = nominal.real, nominal.imag, 1
        theta[_AVAILABLE, self._scope.topology.feeder.dg] = point.available_kw / self._ratings_kva
        theta[_AVAILABLE, self._yielding] = np.abs(nominal[self._yielding]) > _AT_RATING
        if len(self._batteries):  # the kvar that their kW leaves them
            room = (1 + _BATTERY_ROOM) ** 2 - theta[_ACTIVE, self._batteries] ** 2
            theta[_AVAILABLE, self._batteries] = np.sqrt(np.maximum(room, _BATTERY_ROOM))
        theta[_SQUARED_CURRENT] = (self._current_factors * theta**2).sum(axis=0) + _ROOM
        ceilings = self._lifted.ceilings.squared(np.sqrt(theta[_SQUARED_CURRENT]) * self._leg_kva)
        return np.concatenate([ceilings, [point.source_pu**2], theta.T.ravel()])

    def capacitor_kvar(self, x: Floats) -> Floats:
        """What a solution closes of each scheduled capacitor, at its rated voltage."""
        return np.array(
            [share.value.value(x) * self._all[k].size_kva for k, share in self._closed.items()], float
        )

    def load_voltages(self, theta: Floats) -> dict[QuantityName, Quantity]:
        """The squared voltages across loads with nonlinear curves. The error is the distance from those."""
        by_device = theta[self._source_parameter + 1 :].reshape(-1, _PER_DEVICE)

        def error_kw(name: QuantityName, x: Floats) -> float:
            v_pu, found_kw = math.sqrt(max(self._squares[name].value.value(x), 0)), 0.0
            for k, which, value in self._curved[name]:
                device = self._all[k]
                curve = np.array(device.curves[which])[:, None]
                true = evaluate(curve, np.array([v_pu / device.rated_pu]))[0][0]
                weight = 1.0 if which == _ACTIVE else _KW_PER_KVAR
                found_kw += weight * self._leg_kva[k] * abs(by_device[k, which] * (value.value(x) - true))
            return found_kw

        found = {}
        for name, loads in self._curved.items():
            square, devices = self._squares[name], [self._all[k] for k, *_ in loads]
            corners = {
                (end * d.rated_pu) ** 2 for d in devices for c in d.curves for end in (c.v_min, c.v_max)
            }
            span = square.lowest, square.highest
            found[name] = Quantity(
                square.value, span, partial(error_kw, name), corners=tuple(sorted(corners))
            )
        return found

    def _theta(self, device: int, which: int, value: Affine | None = None) -> Affine:
        return self._program.times(self._source_parameter + 1 + _PER_DEVICE * device + which, value)

    def _closed_share(self, bank: int) -> Bounded:
        """Of a scheduled capacitor's kvar. Its legs switch together, and whole steps are relaxed."""
        position, device = len(self._scope.gangs) + bank, self._all[self._scope.capacitors.device[bank]]
        name: QuantityName = ("position", position)
        low, high = map(int, self._lifted.box.get(name, (0, len(device.steps_kvar))))
        levels = np.cumsum((0, *device.steps_kvar))[low : high + 1] / device.size_kva
        share = self._program.variable(levels.min(), levels.max())

        def error_kw(x: Floats) -> float:
            return float(_KW_PER_KVAR * device.size_kva * np.abs(levels - share.value(x)).min())

        self._lifted.quantities[name] = Quantity(share, (low, high), error_kw, levels)
        return Bounded(share, levels.min(), levels.max())

    def _dispatched(self, unit: int) -> Affine:
        """p + jq, in ratings: |q| ≤ p·tan(arccos pf) (Eq:PF), p² + q² ≤ 1 (Eq:Capacity), p ≤ available."""
        program, units = self._program, self._scope.dispatchable
        if units.is_battery[unit]:
            return self._battery(unit)
        p = available = self._theta(int(units.device[unit]), _AVAILABLE)
        most = self._lifted.box.get(("kw", unit), (0.0, 1.0))[1]
        if units.curtail[unit]:
            p = self._output(("kw", unit), (0.0, 1.0))
            program.nonnegative(available + _ROOM - p)
        slope, rating_kva = float(units.kvar_per_kw[unit]), float(units.rating_kva[unit])
        if slope < _UNITY_SLOPE:
            return p
        room = slope * most + _ROOM
        q = self._output(
            ("kvar", unit),
            (max(units.kvar_min[unit] / rating_kva, -room), min(units.kvar_max[unit] / rating_kva, room)),
        )
        program.nonnegative(p * slope + _ROOM + q * np.array([1, -1]))
        program.second_order(Affine.stack([1 + _ROOM, p, q]))
        return p + 1j * q

    def _battery(self, unit: int) -> Affine:
        """Its kW is given, since one step cannot say what its energy is worth. Its kvar is free."""
        units = self._scope.dispatchable
        p = -self._theta(int(units.device[unit]), _ACTIVE)
        least, most = (
            float(kvar[unit] / units.rating_kva[unit]) for kvar in (units.kvar_min, units.kvar_max)
        )
        if least == most:
            return p
        q = self._output(("kvar", unit), (least, most))
        # As a cone, the kVA limit would leave a certificate only its tangent, which is poor at another kW.
        self._program.nonnegative(self._theta(int(units.device[unit]), _AVAILABLE) + q * np.array([1, -1]))
        return p + 1j * q

    def _output(self, name: QuantityName, span: Interval) -> Affine:
        low, high = self._lifted.box.get(name, span)
        span = float(np.clip(low, *span)), float(np.clip(high, *span))
        self.outputs[name] = Bounded(self._program.variable(*span), *span)
        return self.outputs[name].value

    def _add(self, leg: Leg) -> Affine:
        """Put one leg into the power balance, and return what it draws in kVA."""
        k, device = leg.device, self._all[leg.device]
        name = voltage_name(leg)
        narrowed = self._lifted.box.get(name)
        lowest, highest = map(math.sqrt, narrowed) if narrowed else self._lifted.ranges.across(leg)
        floor = max(lowest, _LOWEST_PU) ** 2
        if k in self.dispatch:
            drawn = -self.dispatch[k]
            slope = self._scope.dispatchable.kvar_per_kw[self._unit_of[k]]
            factors = (
                (0.0, 0.0, 0.0, 1 / floor) if device.battery else (0.0, 0.0, (1 + slope**2) / floor, 0.0)
            )
        elif device.kind == "capacitor" and (k in self._closed or device.name not in self._held):
            drawn = self._switched(k, self._square(name, leg, lowest, highest)) * (-1j / device.rated_pu**2)
            factors = (0.0, 0.0, 0.0, highest**2 / device.rated_pu**4)
        elif device.controlled_by and device.rating_kva > 0 and device.kind != "capacitor":
            drawn, factors = -self._self_controlled(k, device), (0.0, 0.0, 0.0, 1 / floor)
        else:
            active, reactive = (_envelope(c, device.rated_pu, lowest, highest) for c in device.curves)
            # Curves that are alike, on one voltage, have one value, even on different devices.
            square = self._square(name, leg, lowest, highest)
            for which, envelope in ((_ACTIVE, active), (_REACTIVE, reactive)):
                if (name, envelope) not in self._values:
                    self._values[name, envelope] = self._within(square.value, *envelope[:3])
                if envelope[1]:
                    self._curved[name].append((k, which, self._values[name, envelope]))
            p, q = self._values[name, active], self._values[name, reactive]
            drawn = self._theta(k, _ACTIVE, p) + 1j * self._theta(k, _REACTIVE, q)
            factors = (active[3], reactive[3], 0.0, 0.0)
        self._current_factors[:, k] = np.maximum(self._current_factors[:, k], factors)
        self._connect(leg, drawn, math.sqrt(lowest * highest) or 1.0)
        return drawn * float(self._leg_kva[k])

    def _switched(self, k: int, square: Bounded) -> Affine:
        """|v|² times the share of a capacitor that is closed."""
        if k in self._closed:
            return product(self._program, self._closed[k], square)
        # A CapControl may answer other taps with another state, so every state is allowed.
        closed = self._program.variable(0, square.highest)
        self._program.nonnegative(square.value - closed)
        return closed

    def _square(self, name: QuantityName, leg: Leg, lowest: float, highest: float) -> Bounded:
        """|v|² across the leg, as a multiple of one variable with a known range."""
        if name in self._squares:
            return self._squares[name]
        lifted, weights = self._lifted, leg.weights
        if len(leg.coordinates) > 1:
            square = self._program.variable(lowest**2, highest**2)
            self._program.zero(
                square - lifted.voltage(leg.coordinates).between(weights[None], weights[None])[0, 0].real
            )
        else:
            square = Affine(weights**2, lifted.columns(leg.coordinates)[0])
            if name in lifted.box or not lifted.ranges.watched[leg.coordinates[0]]:
                self._program.confine(
                    int(square.columns[0]), (lowest / weights[0]) ** 2, (highest / weights[0]) ** 2
                )
        self._squares[name] = Bounded(square, lowest**2, highest**2)
        return self._squares[name]

    def _within(
        self,
        square: Affine,
        below: tuple[_Line, ...],
        above: tuple[_Line, ...],
        span: tuple[float, float],
    ) -> Affine:
        if not above:
            return below[0][0] + square * below[0][1]
        value = self._program.variable(*span, imposed=False)
        lines, signs = np.array(below + above), np.repeat([1, -1], [len(below), len(above)])
        self._program.nonnegative((value - square * lines[:, 1] - lines[:, 0]) * signs, span[1] - span[0])
        return value

    def _self_controlled(self, k: int, device: Device) -> Affine:
        """The feeder's own control may answer other taps with any output within the unit's ratings."""
        program = self._program
        least_kvar, most_kvar = device.kvar_range
        q = program.variable(least_kvar / device.rating_kva, most_kvar / device.rating_kva)
        if device.kind == "generator":
            return self._theta(k, _AVAILABLE) + 1j * q
        if device.own_kw == "kept":
            return -self._theta(k, _ACTIVE) + 1j * q
        if device.own_kw == "yields":  # more kvar can cut its kW; at its rating, less can raise it
            kept, freed = program.variable(0, 1), program.variable(-1, 1)
            return self._theta(k, _AVAILABLE, freed) - self._theta(k, _ACTIVE, kept) + 1j * q
        p = program.variable(-1 if device.kind == "storage" else 0, 1)
        if device.kind == "pvsystem":
            program.nonnegative(self._theta(k, _AVAILABLE) + _ROOM - p)
        program.second_order(Affine.stack([1, p, q]))
        return p + 1j * q

    def _connect(self, leg: Leg, drawn: Affine, usual_pu: float) -> None:
        """A leg between two conductors gets a block [v; i][v; i]ᴴ ⪰ 0, which shares out its power."""
        lifted, size_kva = self._lifted, self._leg_kva[leg.device]
        group = lifted.with_multipliers(leg.coordinates)
        if len(group) == 1:
            lifted.draw(int(group[0]), drawn * size_kva)
            return
        most_squared = self._theta(leg.device, _SQUARED_CURRENT)
        block = lifted.block(group, most_squared * np.array([usual_pu**2]))
        weights = leg.weights @ selector(leg.coordinates, group)
        v, i = np.eye(len(group), len(group) + 1), np.eye(len(group) + 1)[-1:] / usual_pu
        self._program.zero_complex(block.between(weights[None] @ v, i)[0, 0] - drawn)
        self._program.nonnegative(most_squared - block.between(i, i)[0, 0].real)
        lifted.draw_outer(group, block.between(v, size_kva * weights[:, None] * i))


@lru_cache(maxsize=4096)
def _envelope(
    curve: Curve, rated_pu: float, lowest: float, highest: float
) -> tuple[tuple[_Line, ...], tuple[_Line, ...], tuple[float, float], float]:
    """Lines in |v|² below and above a curve, its range, and the most that (curve / |v|)² reaches.

    A curve that is linear in |v|² has one line below, and none above.
    """
    corners = np.outer([curve.low, curve.v_min, curve.v_max], [1 - 1e-9, 1 + 1e-9]).ravel() * rated_pu
    v = np.union1d(np.linspace(lowest, highest, _SAMPLES), corners[(corners > lowest) & (corners < highest)])
    value, w = evaluate(np.array(curve)[:, None], v / rated_pu)[0], v**2
    most = float(((value / np.maximum(v, 1e-6)) ** 2).max())
    span = float(value.min()), float(value.max())
    slope, intercept = np.polyfit(w, value, 1)
    if np.abs(value - intercept - slope * w).max() < _STRAIGHT:
        return ((round(intercept, 9), round(slope, 9)),), (), span, most
    above = tuple((-a, -b) for a, b in _lines_below(w, -value))
    return _lines_below(w, value), above, span, most


def _lines_below(x: Floats, y: Floats) -> tuple[_Line, ...]:
    """The edges of the lower convex hull that pass under the low end, the middle and the high end of x."""
    lines: dict[_Line, None] = {}
    start = 0
    marks = x[0] + (x[-1] - x[0]) * _MARKS
    while start < len(x) - 1:
        slopes = (y[start + 1 :] - y[start]) / (x[start + 1 :] - x[start])
        end = start + 1 + int(np.flatnonzero(slopes <= slopes.min() + 1e-9)[-1])
        if ((marks >= x[start]) & (marks < x[end])).any():
            lines[float(y[start] - slopes.min() * x[start]), float(slopes.min())] = None
        start = end
    return tuple(lines)
