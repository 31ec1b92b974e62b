"""A scenario's [[measurements]] on the study's clock."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..scenario import Measurement
from .series.align import align
from .series.selection import Selection, Selector
from .series.time_series import SeriesWarnings, TimeSeries
from .series.timed_table import TimedTable
from .timestamps.clock import Clock


@dataclass(frozen=True, eq=False)
class Measured:
    measurement: Measurement
    name: str  # the heading or tag that it was read from
    file: str  # with the sheet, for messages
    values: NDArray[np.float64]  # one per step, scaled, in the measurement's unit; NaN where unknown
    filled: NDArray[np.bool_]  # the steps that lie mostly in a short gap, and so were not read


def select_measurement(measurement: Measurement, source: TimedTable) -> Selection:
    """A file may name the place, in a heading or in a column, as it names a profile's elements."""
    place = measurement.at.lower()
    return Selector(source, measurement, [f"bus.{place}" if measurement.is_voltage else place]).select()[0]


def measure(
    measurement: Measurement, heading: str, series: TimeSeries, clock: Clock, log: SeriesWarnings
) -> Measured:
    aligned = align(series, clock, measurement, keep_gaps=True)
    log.add(series, aligned.remarks)
    name = measurement.column if isinstance(measurement.column, str) else heading or measurement.at
    return Measured(measurement, name, series.file, aligned.values * measurement.scale, aligned.filled)
