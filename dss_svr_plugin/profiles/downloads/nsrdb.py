"""NREL's National Solar Radiation Database, and SAM's weather files, which share its layout."""

from itertools import pairwise

from ..cells.sheet import Download
from .header import Header, stated_offset_h


def nsrdb(header: Header) -> Download | None:
    site = next(
        (dict(zip(*pair, strict=True)) for pair in pairwise(header.above) if "latitude" in pair[0]), {}
    )
    if "time zone" not in site or not {"day", "hour"} <= header.names:
        return None
    # "Time Zone" is that of the stamps, which may be UTC; "Local Time Zone" is only the site's.
    offset_h = stated_offset_h(site["time zone"])
    remark = "the site's Time Zone is unreadable, so stamps are taken as local; set timezone"
    return Download("NSRDB", offset_h=offset_h, within_hour=True, remarks=(remark,) * (offset_h is None))
