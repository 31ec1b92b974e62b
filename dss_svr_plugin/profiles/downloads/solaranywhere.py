"""SolarAnywhere's own format. Its first line says whether stamps end their periods, as any file's may."""

from ..cells.sheet import Download
from .header import Header


def solaranywhere(header: Header) -> Download | None:
    if header.cells[0] != "observationtime(lst)" or header.site_offset_h is None:
        return None
    details = " ".join(header.above[-1])
    return Download(
        "SolarAnywhere",
        time_column=header.cells[0],
        date_order="mdy",
        offset_h=header.site_offset_h,
        typical="typical" in details,
        within_hour="middle of period" in details,
    )
