"""Allocate one record: place its meters, check its readings, and match them step by step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...activity import announce
from ...errors import InputError, some
from ...grid.arrays import Array, Bools, Complexes, Floats, Ints
from ...grid.topology import analyse
from ...opendss.api.engine import Engine
from ...opendss.compiling.loading import Loaded, open_feeder
from ...opendss.extract.diagnosis import require_finite_powers, require_supply
from ...opendss.extract.feeder import read_feeder
from ...opendss.measure.meters import UNIT_SIZE, FlowMeter, find_flow_meter
from ...opendss.stepping.recorded_circuit import RecordedCircuit, disable, loads_with_kw_shapes, rated_kva
from ...profiles import Measured, Profiles
from ...scenario import Scenario
from . import diagnosis
from .direction import likeliest_directions
from .fit import Estimator, Factors
from .matching import Pass, Record, Verdict
from .scaled_loads import ScaledLoads
from .screening import remark, resolution, suspects, usual_size, where
from .sections import NO_PARENT, Below, divide, find_below

MAX_METERED_ELEMENTS = 100
# The plant of a hosting-capacity study, which no record has seen.
_HOSTED = ("invcontrol.hosted", "pvsystem.hosted")
_CLEAR_DIRECTION = 0.01  # of the load at which a current is least
_LEAST_FLOW = 1e-3  # of the ratings below a meter, for one that reads nothing
_CHECK_EVERY = 500  # steps, so that a long record with a wrong column is refused early


@dataclass(frozen=True, eq=False)
class Allocation:
    groups: tuple[tuple[str, ...], ...]
    factors: Factors  # by step
    rejected: dict[int, Bools]  # by position among the measurements: the steps whose reading is no reading
    flows: Ints  # power flows, by step
    remarks: tuple[str, ...]


@contextmanager
def open_as_recorded(scenario: Scenario) -> Iterator[Loaded]:
    """The feeder without the what-if's changes."""
    with open_feeder(scenario.feeder.master, scenario.feeder.commands) as loaded:
        disable(loaded.dss, _HOSTED)
        yield loaded


class Allocator:
    def __init__(self, scenario: Scenario, dss: Engine, profiles: Profiles) -> None:
        self._scenario, self._dss, self._profiles, self._clock = scenario, dss, profiles, profiles.clock
        self._where = scenario.source or scenario.feeder.master
        self._rated_kva = rated_kva(dss)
        self._remarks: list[str] = []
        try:
            require_finite_powers(dss, feeder := read_feeder(dss))
            self._topology = analyse(feeder)
            require_supply(dss, self._topology)
        except InputError as error:
            raise InputError(f"{self._where}: {error}") from None
        self._free_kw = self._scalable_kw()
        self._below: dict[str, Below] = {}
        self._meters: dict[int, FlowMeter] = {}  # by position among the measurements
        for k, each in enumerate(profiles.measured):
            if each.measurement.allocate:
                self._place(k, each)
        self._measured = [profiles.measured[k] for k in self._meters]

    def _scalable_kw(self) -> Floats:
        """By device. Generation given as a negative load stays, as does a load whose kW is known."""
        drives = self._profiles.drives
        shaped = (
            set()
            if self._clock.snapshot
            else loads_with_kw_shapes(self._dss, self._scenario.feeder.loadshapes)
        )
        known = shaped - {name for d in drives if d.quantity == "multiplier" for name in d.elements}
        known |= {name for drive in drives if drive.quantity == "kw" for name in drive.elements}
        names = [device.name for device in self._topology.feeder.devices]
        return np.array([0.0 if n in known else max(self._rated_kva.get(n, 0).real, 0) for n in names])

    def _place(self, k: int, measured: Measured) -> None:
        try:
            meter = find_flow_meter(self._dss, measured.measurement)
            below = self._below.get(meter.element) or find_below(self._topology, meter.element)
        except InputError as error:
            raise InputError(f'{self._where}: measurements.{k} (column "{measured.name}"): {error}') from None
        if np.isnan(measured.values).all():
            self._remarks.append(f"{where(measured)}: it has no usable reading, and allocates nothing.")
        elif not (self._free_kw * below.devices).any():
            self._remarks.append(
                f"{where(measured)}: it is only compared, as no load below {meter.element} can be scaled. "
                "That takes a load with kW above zero and no kW profile of its own."
            )
        else:
            self._meters[k], self._below[meter.element] = meter, below
        if len(self._below) > MAX_METERED_ELEMENTS:
            raise InputError(
                f"{self._where}: measurements allocate at over {MAX_METERED_ELEMENTS} elements; give "
                'the readings of single loads as profiles, with unit = "kw"'
            )

    def allocation(self) -> Allocation:
        steps = len(self._clock.times)
        if not self._meters:
            nothing = np.zeros((steps, 0))
            return Allocation(
                (), Factors(nothing, nothing, nothing), {}, np.zeros(steps, int), tuple(self._remarks)
            )
        meters = list(self._meters.values())
        sections = self._sections = divide(self._topology, meters, self._below, self._free_kw)
        group_kva = np.array([sum(self._rated_kva[name] for name in group) for group in sections.groups])
        readings = np.column_stack(
            [each.values * UNIT_SIZE[each.measurement.unit] for each in self._measured]
        )
        rated, ceilings = self._ratings(group_kva)
        for each in zip(self._measured, rated.tolist(), ceilings.tolist(), strict=True):
            diagnosis.check_unit(self._clock, *each)
        wild = np.abs(readings) > diagnosis.MOST_TIMES_RATED * ceilings
        readings[wild] = np.nan
        record = Record(
            readings, suspects(readings, sections.of_meter, self._clock.step), np.zeros(readings.shape)
        )
        usual, digits = self._usual_flows(readings, ceilings), [resolution(column) for column in readings.T]
        self._estimator = Estimator(sections, meters, group_kva, usual, np.array(digits))
        done, loads = self._pass(self._dss, record)
        flows = done.flows
        if (direction := self._directions(done, loads.factors.kw, group_kva.real)) is not None:
            with open_as_recorded(self._scenario) as again:
                done, loads = self._pass(again.dss, replace(record, direction=direction), done)
            flows = flows + done.flows
        verdicts = np.where(wild, Verdict.IMPOSSIBLE, done.verdicts)
        factors = self._bridged(loads.factors, verdicts < Verdict.ABSENT)
        self._explain(verdicts, done.misfit, factors, group_kva)
        rejected = (verdicts == Verdict.SPIKE) | wild
        return Allocation(
            sections.groups,
            factors,
            dict(zip(self._meters, rejected.T, strict=True)),
            flows,
            tuple(self._remarks),
        )

    def _ratings(self, group_kva: Complexes) -> tuple[Floats, Floats]:
        """By meter, in its own quantity: what the scaled loads are rated at, and all that lies below it."""
        sections, drives, devices = self._sections, self._profiles.drives, self._topology.feeder.devices
        peak_kw = {name: np.abs(d.values).max() for d in drives if d.quantity == "kw" for name in d.elements}
        size_kva = np.array([max(device.size_kva, peak_kw.get(device.name, 0)) for device in devices])
        rated, ceilings = [], []
        for meter in self._meters.values():
            carried_kva = sections.carried[sections.rows(meter)] @ group_kva
            parts = {"kw": carried_kva.real, "kvar": carried_kva.imag, "amps": np.abs(carried_kva)}
            rated.append(abs(parts[meter.quantity].sum()))
            ceilings.append(size_kva @ self._below[meter.element].devices)
        return np.array(rated) / sections.kva_per_unit, np.array(ceilings) / sections.kva_per_unit

    def _usual_flows(self, readings: Floats, ceilings: Floats) -> Floats:
        """Capacitors can bring the kvar to nothing, so a meter takes the largest flow beside it."""
        sections, phases = self._sections, np.array([meter.phase or 0 for meter in self._meters.values()])
        usual_kva = np.array([usual_size(column) for column in readings.T]) * sections.kva_per_unit
        beside = (sections.of_meter[:, None] == sections.of_meter) & (phases[:, None] == phases)
        largest: Floats = (beside * usual_kva).max(axis=1) / sections.kva_per_unit
        return np.maximum(largest, _LEAST_FLOW * ceilings)

    def _pass(self, dss: Engine, record: Record, earlier: Pass | None = None) -> tuple[Pass, ScaledLoads]:
        steps = len(self._clock.times)
        loads = ScaledLoads(self._sections.groups, self._rated_kva, self._profiles.drives, steps)
        profiles = replace(self._profiles, drives=loads.drives)
        try:
            circuit = RecordedCircuit(
                dss, self._topology, profiles, self._scenario.feeder.loadshapes, loads.names
            )
        except InputError as error:
            raise InputError(f"{self._where}: {error}") from None
        done = Pass(circuit, loads, self._sections, self._estimator, record)
        for k in range(steps):
            announce(f"allocating the loads, step {k + 1:,} of {steps:,}")
            done.step(k, earlier)
            if (k + 1) % _CHECK_EVERY == 0 or k + 1 == steps:
                for m, measured in enumerate(self._measured):
                    so_far = done.verdicts[: k + 1, m], done.no_load[: k + 1, m]
                    diagnosis.check_possible(measured, self._clock, *so_far, self._sections.polarity[m])
        if earlier is None:
            self._remarks += self._unmetered({*loads.names, *circuit.driver.shaped})
        return done, loads

    def _unmetered(self, varying: set[str]) -> list[str]:
        varying |= {name for drive in self._profiles.drives for name in drive.elements}
        devices = self._topology.feeder.devices
        left = [
            k
            for k in np.flatnonzero(self._free_kw).tolist()
            if devices[k].name not in varying and self._topology.energised(k)
        ]
        if not left:
            return []
        return [
            f"{self._free_kw[left].sum():,.0f} kW of load is below no allocating meter and has no profile, "
            f"so it stays at its rated power: {some(devices[k].name for k in left)}."
        ]

    def _directions(self, first: Pass, kw_factors: Floats, group_kw: Floats) -> Floats | None:
        """The directions of currents that have no kW beside them, if the whole record overturns any."""
        sections, meters = self._sections, list(self._meters.values())
        direction = np.zeros(first.above.shape)
        signed = np.bincount(sections.of_meter, self._estimator.is_kw) > 0
        for j in np.flatnonzero(~signed).tolist():
            here = np.flatnonzero((sections.of_meter == j) & self._estimator.is_amps).tolist()
            by_phase = list({meters[m].phase: m for m in here}.values())
            read = np.asarray((first.verdicts[:, by_phase] < Verdict.ABSENT).all(axis=1))
            above = first.above[read][:, by_phase]
            least, away = first.factor[read][:, by_phase] - above, np.abs(above)
            if not (least > away).any():
                continue
            outer = [
                sections.below[a]
                for a in np.flatnonzero(signed)
                if sections.below[a, sections.below[j]].all()
            ]
            level = kw_factors[read] @ (group_kw * outer[-1]) / (group_kw @ outer[-1]) if outer else None
            # Close to the least current the phases' coupling decides, which the fit sees better.
            clear = away > _CLEAR_DIRECTION * least
            direction[np.ix_(np.flatnonzero(read), np.array(by_phase))] = clear * likeliest_directions(
                least, away, level
            )
            if level is None and (least > away).all():
                fault = "the current could flow either way at every step, so its direction is a guess"
                advice = "Add a kW measurement there, or include hours without generation."
                self._remarks += remark(self._measured[by_phase[0]], self._clock, read, fault, advice)
        return direction if (direction * first.above < 0).any() else None

    def _bridged(self, factors: Factors, used: Bools) -> Factors:
        """Where no meter above or beside a group was read, its factors are interpolated in time."""
        sections, steps = self._sections, np.arange(len(used))
        for root in np.flatnonzero(sections.parent == NO_PARENT).tolist():
            meters = (sections.below @ sections.below[root])[sections.of_meter]
            read = used[:, meters].any(axis=1)
            if not read.any():
                first = self._measured[int(meters.argmax())]
                raise InputError(
                    f"{where(first)}: none of its readings can be used; check the column, unit and scale"
                )
            for values in (factors.kw, factors.kvar, factors.kvar_per_kw):
                for group in np.flatnonzero(sections.below[root]).tolist():
                    values[:, group] = np.interp(steps, steps[read], values[read, group])
        return factors

    def _explain(self, verdicts: Array, misfit: Floats, factors: Factors, group_kva: Complexes) -> None:
        for m, measured in enumerate(self._measured):
            self._remarks += diagnosis.remarks(measured, self._clock, verdicts[:, m], misfit[:, m])
            if self._estimator.is_kvar[m]:
                kvar = group_kva.imag * self._sections.below[self._sections.of_meter[m]]
                self._remarks += diagnosis.leading_loads(
                    measured, self._clock, factors.kvar @ kvar * np.sign(kvar.sum())
                )
