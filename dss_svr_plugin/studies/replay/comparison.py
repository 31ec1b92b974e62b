"""Measured against simulated, step by step: the `residuals` table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError, warn
from ...grid.arrays import Floats
from ...opendss.api.engine import Engine
from ...opendss.measure.meters import UNIT_SIZE, FlowMeter, VoltMeter, find_meter
from ...profiles import Clock, Measured, Profiles
from ...record import UNSOLVED, Names, StepRecord
from ...scenario import Scenario
from .screening import (
    SPIKE_SHARE_COMPARED,
    SPIKE_SHARE_VOLTAGE,
    reading_at,
    remark,
    spikes,
    usual_size,
    where,
    without_frozen,
)

_VOLTAGE_RANGE_PU = (0.5, 1.5)
_WRONG_UNIT_RATIO = 100
_STEPS_TO_BE_SURE = 8  # of a wrong sign or unit, in a row
_LEFT_OUT = "It is left out of the comparison there."


def screened(measured: Measured, others: Sequence[Measured], clock: Clock) -> Measured:
    """A measurement that is only compared, without the readings that would spoil its bias and RMS error."""
    measurement = measured.measurement
    if measurement.is_voltage:
        _check_voltage_unit(measured, clock)
    values = without_frozen(measured, others, clock, _LEFT_OUT)
    wild = (
        spikes(values, clock.step, SPIKE_SHARE_VOLTAGE if measurement.is_voltage else SPIKE_SHARE_COMPARED)
        > 0
    )
    if measurement.is_voltage:
        v_pu = values * UNIT_SIZE[measurement.unit]
        wild |= (v_pu < _VOLTAGE_RANGE_PU[0]) | (v_pu > _VOLTAGE_RANGE_PU[1])
    for message in remark(measured, clock, wild, "a spike", _LEFT_OUT):
        warn(message)
    return replace(measured, values=np.where(wild, np.nan, values))


def _check_voltage_unit(measured: Measured, clock: Clock) -> None:
    live = np.flatnonzero(np.abs(measured.values) > 0)
    if not len(live):
        return
    usual, (low, high) = float(np.median(measured.values[live])), _VOLTAGE_RANGE_PU
    fitting = [unit for unit in ("pu", "v120") if low < usual * UNIT_SIZE[unit] < high]
    if measured.measurement.unit not in fitting:
        remedy = f'set unit = "{fitting[0]}"' if fitting else 'set unit = "pu", and scale to 1 over its base'
        raise InputError(
            f"{where(measured)}: {reading_at(measured, clock, int(live[0]))} is no voltage in that unit; "
            f"{remedy}"
        )


class Comparison:
    """Reads the study's own engine, so it is made once the circuit has been read."""

    def __init__(self, dss: Engine, profiles: Profiles, scenario: Scenario) -> None:
        self._dss, self._clock, self._measured = dss, profiles.clock, profiles.measured
        self._meters = [self._meter(index, each, scenario) for index, each in enumerate(self._measured)]
        self._warn_of_summed_currents()
        self._values = np.column_stack([each.values for each in self._measured])
        self._unit_sizes = np.array([UNIT_SIZE[each.measurement.unit] for each in self._measured])
        self._titles = _distinct_titles(self._measured)
        self._names: tuple[Names, Names] | None = None  # as the controller gave them, and with the titles
        self._usual = np.array([usual_size(each.values) for each in self._measured])
        self._suspect_steps = np.zeros(len(self._measured), dtype=np.int64)  # steps in a row
        self._judged = np.array([each.measurement.allocate for each in self._measured])

    def _meter(self, index: int, measured: Measured, scenario: Scenario) -> FlowMeter | VoltMeter | None:
        try:
            return find_meter(self._dss, measured.measurement)
        except InputError as error:
            if measured.measurement.allocate and scenario.feeder.what_if:  # it was there for the allocation
                return None
            raise InputError(f"measurements.{index}.at: {error}") from None

    def _warn_of_summed_currents(self) -> None:
        """Beside a kW reading, a current that is a third of its due shows by itself."""
        with_kw = {m.element for m in self._meters if isinstance(m, FlowMeter) and m.quantity == "kw"}
        for meter, measured in zip(self._meters, self._measured, strict=True):
            if not isinstance(meter, FlowMeter) or meter.quantity != "amps" or meter.element in with_kw:
                continue
            if (count := len(meter.conductors)) > 1 and measured.measurement.scale != count:
                warn(
                    f"{where(measured)}: with no phase given, its amps are taken as the sum of the {count} "
                    f"phases. If they are one phase's, set phase; if the mean, set scale = {count}."
                )

    def added_to(self, record: StepRecord, step: int) -> StepRecord:
        """The engine must stand solved at what the record describes."""
        solved = record.status not in UNSOLVED
        simulated = np.array([m.read(self._dss) if m and solved else np.nan for m in self._meters])
        simulated /= self._unit_sizes
        self._warn_of_sign_or_unit(step, simulated)
        if self._names is None or self._names[0] is not record.names:
            self._names = record.names, replace(record.names, measurements=self._titles)
        return replace(record, names=self._names[1], measured=self._values[step], simulated=simulated)

    def _warn_of_sign_or_unit(self, step: int, simulated: Floats) -> None:
        """Warn of a compared flow whose first large readings all have the wrong sign or size."""
        for k in np.flatnonzero(~self._judged & (np.abs(self._values[step]) > self._usual / 2)).tolist():
            measured, ratio = self._measured[k], simulated[k] / self._values[step, k]
            off_scale = abs(ratio) > _WRONG_UNIT_RATIO or abs(ratio) < 1 / _WRONG_UNIT_RATIO
            self._suspect_steps[k] += 1
            self._judged[k] = not (off_scale or ratio < 0)
            if not self._judged[k] and self._suspect_steps[k] >= min(
                _STEPS_TO_BE_SURE, len(self._values) // 4
            ):
                self._judged[k] = True
                remedy = "check unit and at" if off_scale else "if its sign is reversed, set scale = -1"
                warn(
                    f"{where(measured)}: it reads {reading_at(measured, self._clock, step)}, where the model "
                    f"has {simulated[k]:.6g}; {remedy}."
                )


def _distinct_titles(measured: tuple[Measured, ...]) -> tuple[str, ...]:
    """Each column's name. Where several files use one name, the place is added, and then the position."""
    titles = [each.name for each in measured]
    places = [
        each.measurement.at + f", phase {each.measurement.phase}" * bool(each.measurement.phase)
        for each in measured
    ]
    for suffixes in (places, [str(k + 1) for k in range(len(measured))]):
        counts = Counter(titles)
        titles = [f"{t} ({s})" if counts[t] > 1 else t for t, s in zip(titles, suffixes, strict=True)]
    return tuple(titles)
