"""Green Button's XML, in which North American utilities give a customer's readings."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from ..cells.sheet import Download, Sheet
from .interval_blocks import IntervalBlock, blocks_as_sheet

_ESPI_UNITS = {"38": "W", "61": "VA", "63": "var", "71": "VAh", "72": "Wh", "73": "varh", "169": "therms"}
_ESPI_FLOWS = {"1": "delivered", "4": "net", "19": "received"}


def read_green_button(text: str, path: Path) -> Sheet:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: the XML defines entities, which Green Button never does; export it again")
    try:
        feed = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
        offset_s = int(feed.findtext(".//{*}LocalTimeParameters/{*}tzOffset") or 0)
        found = [replace(block, starts_s=block.starts_s + offset_s) for block in _espi_blocks(feed)]
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not valid Green Button XML ({error}); export it again") from None
    download = Download("Green Button", label="start", offset_h=offset_s / 3600)
    return blocks_as_sheet(found, ("meter", "flow", "method"), download, path)


def _espi_blocks(feed: ElementTree.Element) -> Iterator[IntervalBlock]:
    """A block's address lies under its MeterReading's, and that links to the ReadingType."""

    def links(entry: ElementTree.Element, *relations: str) -> list[str]:
        return [link.get("href", "") for link in entry.findall("{*}link") if link.get("rel") in relations]

    entries = feed.findall("{*}entry")
    kinds = [(entry, kind) for entry in entries if (kind := entry.find(".//{*}ReadingType")) is not None]
    kind_at = {address: kind for entry, kind in kinds for address in links(entry, "self")}
    kind_under = {
        f"{address}/": kind_at[related]
        for entry in entries
        if entry.find(".//{*}MeterReading") is not None
        for related in links(entry, "related")
        for address in links(entry, "self", "related")
        if related in kind_at
    }
    for number, entry in enumerate(entries, 1):
        if not (readings := entry.findall(".//{*}IntervalReading")):
            continue
        own = " ".join(f"{address}/" for address in links(entry, "self", "up"))
        fitting = [kind for prefix, kind in kind_under.items() if prefix in own]
        if not fitting and len(kinds) != 1:
            raise ValueError(f"entry {number} links to no ReadingType, so its unit is unknown")
        kind = fitting[0] if fitting else kinds[0][1]

        def stated(tag: str, kind: ElementTree.Element = kind) -> str:
            return (kind.findtext(f"{{*}}{tag}") or "").strip()

        length_s = stated("intervalLength")
        meter = re.search(r"UsagePoint/([^/]+)", own)
        yield IntervalBlock(
            meter[1] if meter else "",
            _ESPI_FLOWS.get(stated("flowDirection"), stated("flowDirection")),
            _ESPI_UNITS.get(stated("uom"), f"code {stated('uom')}"),
            number,
            np.array([int(each.findtext(".//{*}start", "")) for each in readings], np.int64),
            np.array([int(each.findtext(".//{*}duration", length_s)) for each in readings], np.int64),
            np.array([float(each.findtext("{*}value") or "nan") for each in readings])
            * 10.0 ** int(stated("powerOfTenMultiplier") or 0),
            [each.findtext(".//{*}quality", "").strip() for each in readings],
        )
