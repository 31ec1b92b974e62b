"""The small moves of the discrete controls that are worth weighing as one."""

from functools import lru_cache
from itertools import product

import numpy as np

from ...grid.arrays import Floats

_NOTABLE_SHARE = 0.3  # of a control's strongest effect on any limit; a weaker one is cross-coupling
_MOST_MOVES = 300
_FEW = 3  # controls, of which every joint move is listed, as a delta bank needs


def small_moves(slopes: Floats) -> Floats:
    """Rows of at most one position by each control, given their (limits, controls) slopes.

    Controls move together only where one makes up for another, as when a substation's tap falls and the
    line regulators rise. Any other joint move is as good when its parts are made one by one.
    """
    notable = np.sign(slopes) * (np.abs(slopes) > _NOTABLE_SHARE * np.abs(slopes).max(axis=0, initial=0))
    return _grown(np.sign(notable.T @ notable).astype(np.int8).tobytes(), slopes.shape[1])


@lru_cache(maxsize=16)
def _grown(alike_bytes: bytes, count: int) -> Floats:
    if count <= _FEW:
        return np.array([move for move in product((-1, 0, 1), repeat=count) if any(move)], dtype=float)
    alike = np.frombuffer(alike_bytes, dtype=np.int8).reshape(count, count)
    singles = np.vstack([np.eye(count), -np.eye(count)])
    found = latest = singles
    while len(latest):
        offsets = np.sign(latest @ alike) @ singles.T < 0
        move, single = np.nonzero(offsets & (np.abs(latest) @ np.abs(singles).T == 0))
        latest = np.unique(latest[move] + singles[single] + 0.0, axis=0)
        if len(found) + len(latest) > _MOST_MOVES and found is not singles:
            break
        found = np.vstack([found, latest])
    return found
