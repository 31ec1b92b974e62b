"""The price reports of those markets whose files leave their zone, their stamps or their unit unsaid."""

from ..cells.sheet import Download
from .header import Header

_NEW_YORK = "America/New_York"


def caiso(header: Header) -> Download | None:
    return (
        Download("CAISO", prices_per="mwh") if {"intervalstarttimegmt", "lmptype"} <= header.names else None
    )


def day_ahead_europe(header: Header) -> Download | None:
    """Nord Pool's portal and ENTSO-E's older files write CET for the clock that changes with the season."""
    if header.cells[0] in ("delivery start (cet)", "mtu (cet)"):
        return Download("day-ahead market", date_order="dmy", zone="Europe/Berlin", prices_per="mwh")
    return None


def miso(header: Header) -> Download | None:
    if {"node", "type", "value", "he1"} <= header.names:
        return Download("MISO", date_order="mdy", offset_h=-5, prices_per="mwh")
    return None


def nyiso(header: Header) -> Download | None:
    """Its hourly prices are stamped with their starts, and those of real time with their ends."""
    if {"timestamp", "ptid"} <= header.names and any(name.startswith("lbmp") for name in header.names):
        return Download("NYISO", short_rows_end=True, date_order="mdy", zone=_NEW_YORK, prices_per="mwh")
    return None


def omie(header: Header) -> Download | None:
    """Its header is a bare row of numbered hours."""
    titled = header.above and header.above[0][0].startswith(("omie -", "omel -"))
    if titled and header.cells[:3] == ["", "1", "2"]:
        return Download("OMIE", date_order="dmy", zone="Europe/Madrid")
    return None


def pjm(header: Header) -> Download | None:
    if {"datetimebeginningutc", "datetimebeginningept"} <= header.names:
        mdy = "/" in header.first_cell_below[:3]
        local = next(name for name in header.cells if name.endswith("ept") and "beginning" in name)
        return Download("PJM", time_column=local, date_order="mdy" if mdy else None, prices_per="mwh")
    return None


def spp(header: Header) -> Download | None:
    if {"interval", "gmtintervalend"} <= header.names:
        return Download("SPP", time_column="gmtintervalend", label="end", date_order="mdy", prices_per="mwh")
    return None
