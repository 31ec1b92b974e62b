"""NREL's typical meteorological years, version 3."""

from ..cells.sheet import Download
from .header import Header


def tmy3(header: Header) -> Download | None:
    if header.cells[:2] != ["date (mm/dd/yyyy)", "time (hh:mm)"] or header.site_offset_h is None:
        return None
    return Download("TMY3", label="end", date_order="mdy", offset_h=header.site_offset_h, typical=True)
