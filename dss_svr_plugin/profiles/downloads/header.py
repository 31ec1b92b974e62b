"""A line that may be a known download's header, with what stands around it."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

_MOST_OFFSET_H = 14


@dataclass(frozen=True)
class Header:
    """All its text is in lower case."""

    cells: list[str]
    above: list[list[str]]  # without the empty lines
    first_cell_below: str

    @cached_property
    def names(self) -> set[str]:
        """The cells without their spaces and underscores."""
        return {re.sub(r"[ _]", "", name) for name in self.cells}

    @property
    def site_offset_h(self) -> float | None:
        """The UTC offset in a line about the site, where TMY3 and its imitators put it."""
        return stated_offset_h("".join(self.above[-1][3:4])) if self.above else None


def stated_offset_h(text: str) -> float | None:
    hours = float(text.replace(",", ".")) if re.fullmatch(r"[-+]?\d\d?([.,]\d+)?", text) else math.inf
    return hours if abs(hours) <= _MOST_OFFSET_H else None
