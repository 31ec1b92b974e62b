"""Stamps that give both ends of their interval, or a zone after the time: "10:00 - 11:00 (CET/CEST)"."""

import re

import pandas as pd

from ..cells.numbers import matches
from ..tables.table import Column
from .zones import ZONE_NAME

_CLOCK = r"\d:\d\d(?::\d\d(?:\.\d+)?)?(?: *[AaPp]\.?[Mm]\.?| Uhr)?"
_ZONE = rf"(?i: *[(\[][a-z][^()\[\]]*[)\]]| +(?:{ZONE_NAME})(?:/[a-z]+|[-+][0-9:]+)?\b)"
_RANGE = rf"^(.*?{_CLOCK}(?:Z| ?[-+]\d\d:?\d\d)?){_ZONE}? *(?:[-–—/~]|to|bis|until|à) *(.*\d:\d\d.*)$"
_LIKE_OFFSET = r"-(?:\d:\d|0\d:|1[0-2]:)$"  # no zone is over 12 hours behind UTC


def is_range(column: Column) -> bool:
    """In 00:45-01:00 the second part ends the interval, but a UTC offset looks the same and hardly varies."""
    if not column.mostly(_RANGE):
        return False
    found = [each for cell in column.sample if (each := re.match(_RANGE, cell))]
    ends = [each[2][:5] for each in found if re.search(_LIKE_OFFSET, each.string[: each.start(2) + 3])]
    meet = len(found) == len(set(ends)) == 2 and ends[0] in found[1][1][-8:]
    return len(ends) < len(found) or len(set(ends)) > 2 or meet


def names_zones(column: Column) -> bool:
    """Other than by a plain abbreviation or offset, which `parse_stamps` reads."""
    return column.mostly(r".*:\d\d.*(?:[(\[].+[)\]]|[A-Z]{3,4}/[A-Z]{3,4})")


def plain_stamps(cells: "pd.Series[str]", *, ranged: bool) -> tuple["pd.Series[str]", str]:
    """Each cell's first stamp, and the zones that the cells name. A UTC offset stays with its stamp."""
    named = matches(cells, f".*{_ZONE}.*")
    zones = cells[named].str.extract(f"({_ZONE})", expand=False).str.strip(" ()[]")
    cells = cells.str.replace(_ZONE, "", regex=True)
    cells = cells.str.replace(_RANGE, r"\1", regex=True) if ranged else cells
    if named.all() and matches(zones, r"(?i:utc|gmt)[-+][0-9:]+").all():
        return cells + " " + zones.to_numpy(), ""
    return cells, " ".join(f"({zone})" for zone in zones.unique()[:2])
