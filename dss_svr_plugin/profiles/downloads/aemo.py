"""The price and demand files of the Australian Energy Market Operator."""

from ..cells.sheet import Download
from .header import Header
from .nem12 import NEM_OFFSET_H


def aemo(header: Header) -> Download | None:
    names = header.names
    if "settlementdate" in names and names & {"region", "regionid"} and names & {"totaldemand", "rrp"}:
        return Download(
            "AEMO",
            time_column="settlementdate",  # NEMWEB's tables also say when each row was changed
            label="end",
            offset_h=NEM_OFFSET_H,
            units={"totaldemand": "mw"},
            prices_per="mwh",
        )
    return None
