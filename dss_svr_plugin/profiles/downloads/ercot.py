"""ERCOT's loads by weather zone, its load profiles and its market reports."""

import re

from ..cells.sheet import Download
from .header import Header


def ercot(header: Header) -> Download | None:
    names = header.names
    market = "deliverydate" in names and names & {"dstflag", "repeatedhourflag"}
    if not (market or names & {"operday", "ptypewz"} or {"coast", "ercot"} <= names):
        return None
    zones = [name for name in header.cells if name and not re.search(r"date|day|hour|flag|time|wh?\b", name)]
    units = dict.fromkeys(zones, "mw") if names & {"coast", "houston"} else {}
    return Download("ERCOT", date_order="mdy", zone="America/Chicago", units=units, prices_per="mwh")
