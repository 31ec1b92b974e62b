"""The hourly results of NREL's PVWatts."""

from ..cells.sheet import Download
from .header import Header


def pvwatts(header: Header) -> Download | None:
    if {"month", "day", "hour"} <= header.names and any(
        name.startswith("acsystemoutput") for name in header.names
    ):
        # Some versions head the irradiance kW/m2, although its values are in W/m2.
        units = {name: "w/m2" for name in header.cells if name.startswith("plane of array irradiance")}
        return Download("PVWatts", label="start", typical=True, units=units)
    return None
