"""Cut the span into days, and choose those that the search runs on."""

import warnings
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from ...grid.arrays import Array, Floats, Ints

_LONGEST_STEPS = 288  # a day at five minutes. Its steps are simulated in turn, and periods side by side
_TYPICAL = 12
_PARTS = 24  # of a period, by whose means periods are compared


@dataclass(frozen=True)
class Periods:
    """Days from the span's start; with steps under five minutes, periods of 288 steps."""

    steps: int  # in the span
    length: int

    @staticmethod
    def of(steps: int, step: timedelta) -> "Periods":
        return Periods(steps, max(1, min(round(timedelta(days=1) / step), _LONGEST_STEPS, steps)))

    def __len__(self) -> int:
        return -(-self.steps // self.length)

    @property
    def grid(self) -> Ints:
        """(periods, length) step numbers. A short last period reaches back into the one before."""
        firsts = np.minimum(np.arange(len(self)) * self.length, self.steps - self.length)
        return np.asarray(firsts[:, None] + np.arange(self.length))

    def of_step(self) -> Ints:
        return np.arange(self.steps) // self.length

    def features(self, series: Floats) -> Floats:
        """By period, from (steps, series) in like units."""
        parts = np.array_split(series[self.grid], min(_PARTS, self.length), axis=1)
        return np.hstack([part.mean(axis=1) for part in parts])

    def first_choice(self, series: Floats) -> list[int]:
        """Those with each series' extremes, and typical ones. Of several, a quarter or more is left out."""
        extremes = self.of_step()[np.column_stack([series.argmax(axis=0), series.argmin(axis=0)]).ravel()]
        typical = clusters(self.features(series), min(_TYPICAL, max(1, len(self) // 4)))[0]
        return sorted(list(dict.fromkeys([*extremes.tolist(), *typical]))[: max(1, 3 * len(self) // 4)])


def weights(features: Floats, chosen: list[int]) -> Floats:
    """How many periods each of the chosen stands for: those that are more like it than like another."""
    return np.bincount(vq(features, features[chosen])[0], minlength=len(chosen)).astype(float)


def clusters(features: Array, count: int) -> tuple[list[int], Ints]:
    """Up to `count` rows that stand for the rest, and for each row the place of the nearest among those."""
    distinct = np.unique(features, axis=0, return_index=True)[1]
    if len(distinct) > count:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of an empty cluster, which only leaves fewer
            by_size = distinct[np.argsort(features[distinct].sum(axis=1), kind="stable")]
            starts = by_size[((np.arange(count) + 0.5) * len(by_size) / count).astype(int)]
            distinct = np.unique(vq(kmeans2(features, features[starts], minit="matrix")[0], features)[0])
    return distinct.tolist(), vq(features, features[distinct])[0].astype(np.int64)
