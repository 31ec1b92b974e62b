"""The hourly results of NREL's PVWatts."""

from ..cells.sheet import Download
from .header import Header


def pvwatts(header: Header) -> Download | None:
    if {"month", "day", "hour"} <= header.names and any(
        name.startswith("acsystemoutput") for name in header.names
    ):
        return Download("PVWatts", label="start", typical=True)
    return None
