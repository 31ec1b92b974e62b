"""What a planner takes from a bus's series: its least by month and hour, and what a larger size loses."""

from datetime import timedelta

import numpy as np
import pandas as pd

from ...grid.arrays import Floats


def by_month_and_hour(series: pd.DataFrame, step: timedelta) -> pd.DataFrame:
    """From one bus's rows of `by_step.parquet`. A step counts for each local hour that it touches."""
    starts = pd.DatetimeIndex(series["time"])
    last = step - timedelta(microseconds=1)
    offsets = [*(timedelta(hours=hours) for hours in range(last // timedelta(hours=1) + 1)), last]
    touched = pd.concat(series.assign(month=(at := starts + each).month, hour=at.hour) for each in offsets)
    least = touched.sort_values(["month", "hour", "kw", "step"]).drop_duplicates(["month", "hour"])
    return least[["bus", "month", "hour", "kw", "limited_by", "location"]].reset_index(drop=True)


def lost_pct(limit_kw: Floats, shape: Floats, sizes_kw: Floats) -> Floats:
    """By size: the share of its energy that lies above the limits."""
    shape = np.maximum(shape, 0)
    lost = [np.maximum(shape - limit_kw / size, 0).sum() if size else 0.0 for size in sizes_kw]
    return np.asarray(100 * np.array(lost) / shape.sum())
