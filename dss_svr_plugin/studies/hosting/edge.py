"""Find the size at which a check turns from holding to failing, in few tries."""

import math
from collections.abc import Callable

from .breach import Breach, Limit
from .options import LEAST_KW

MARGIN = 1.02  # an answer holds, and this many times the answer was seen to fail
_LONGEST_STRIDE = 4.0
_AIM = 0.3  # of the resolution: how far under the predicted edge a size is tried
_MOST_SECANTS = 6  # after these the excess has proved a poor guide, and halving takes over

Check = Callable[[float], Breach | None]


def find_edge(check: Check, kw: float, max_kw: float, stride: float = MARGIN) -> tuple[float, Breach]:
    """A size near `kw` that holds, with the breach at `MARGIN` times it. `check` must be cached."""
    while True:
        kw = bracket(check, kw, max_kw, stride, MARGIN)
        if kw >= max_kw:
            return kw, Breach(Limit.SEARCH_CAP)
        larger_kw = scaled(kw) if kw else LEAST_KW
        if breach := check(larger_kw):
            return kw, breach
        # Whole taps make the edge ragged: a size may hold above one that failed.
        if larger_kw >= max_kw and (breach := check(max_kw)):
            return kw, breach
        kw, stride = min(larger_kw, max_kw), MARGIN


def bracket(check: Check, kw: float, max_kw: float, stride: float, resolution: float) -> float:
    """A size that holds, within `resolution` of one that fails or at `max_kw`; 0 where none holds.

    A scheduler keeps the excess at zero for as long as it can, so only failures tell where the edge is.
    """
    held_kw, failed_kw = 0.0, math.inf
    failures: list[tuple[float, Breach]] = []
    while True:
        if breach := check(kw):
            failed_kw = kw
            failures.append((kw, breach))
        else:
            held_kw = kw
        if held_kw >= max_kw or failed_kw <= LEAST_KW or failed_kw <= held_kw * resolution * (1 + 1e-9):
            return held_kw
        edge_kw = _secant_kw(failures) if len(failures) <= _MOST_SECANTS else math.nan
        if failed_kw == math.inf:
            # An edge that was thought near seldom lies further than two margins off.
            kw = min(scaled(held_kw) if stride < MARGIN**3 else rounded(held_kw * stride), max_kw)
        elif resolution == MARGIN and failed_kw < held_kw * MARGIN**2.5:
            kw = scaled(held_kw)  # which would have to be tried in any case
        elif edge_kw > max(held_kw, failed_kw / _LONGEST_STRIDE**2):
            # Just under the edge; or just over it, where a size that near has held.
            under_kw = rounded(min(edge_kw / resolution**_AIM, failed_kw / resolution), math.ceil)
            kw = max(under_kw, LEAST_KW) if under_kw > held_kw * resolution else scaled(held_kw, resolution)
        elif not held_kw:
            kw = max(rounded(failed_kw / stride, math.ceil), LEAST_KW)
        else:
            kw = rounded(math.sqrt(held_kw * failed_kw))
        stride = min(stride**2, _LONGEST_STRIDE)


def _secant_kw(failures: list[tuple[float, Breach]]) -> float:
    """Where the line through the last two failures reaches zero; NaN where they do not make one."""
    if len(failures) < 2:
        return math.nan
    (far_kw, far), (near_kw, near) = failures[-2:]
    if far.limit is not near.limit or not near.excess < far.excess < math.inf:
        return math.nan
    return near_kw - near.excess * (far_kw - near_kw) / (far.excess - near.excess)


def scaled(kw: float, factor: float = MARGIN) -> float:
    return float(f"{kw * factor:.10g}")  # as the plant's command writes it


def rounded(kw: float, to_whole: Callable[[float], int] = math.floor) -> float:
    """To four significant digits."""
    unit_kw = 10.0 ** (math.floor(math.log10(kw)) - 3)
    return float(f"{to_whole(round(kw / unit_kw, 6)) * unit_kw:.4g}")
