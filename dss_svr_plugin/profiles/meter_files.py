"""Reads the meter formats that are no tables: NEM12, and Green Button's XML."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from dss_svr_plugin.errors import InputError
from dss_svr_plugin.profiles.dates import Ints
from dss_svr_plugin.profiles.numbers import Floats
from dss_svr_plugin.profiles.sheet import TEXT, Layout, Sheet, check_cells

_DAY_S = 86400
_EPOCH = datetime(1970, 1, 1)
NEM_OFFSET_H = 10  # market time, in every state and all year
_ESPI_UNITS = {"38": "W", "61": "VA", "63": "var", "71": "VAh", "72": "Wh", "73": "varh", "169": "therms"}
_ESPI_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_LATEST_START_S = 7e9  # the year 2191


@dataclass(frozen=True, eq=False)
class _Readings:
    """Of one channel: a day of NEM12, or a Green Button block."""

    meter: str
    channel: str
    unit: str
    line: int
    starts_s: Ints  # since 1970, on the file's clock
    lengths_s: Ints
    values: Floats
    quality: list[str]


def is_nem12(text: str) -> bool:
    """Retailers' downloads often lack the 100 record."""
    return bool(re.match(r'\s*(?:"?100"?,"?NEM1[23]|"?200"?,.*\n"?300"?,"?\d{8}"?,)', text, re.IGNORECASE))


def read_nem12(text: str, path: Path) -> Sheet:
    found: list[_Readings] = []
    details: list[str] = []
    records = csv.reader(text.split("\n"))
    try:
        for record in records:
            record = [field.strip() for field in record]
            kind = record[0] if record else ""
            if kind == "250":
                raise ValueError("this is NEM13, which has no intervals; ask for NEM12")
            if kind == "200":
                details = record
            elif kind == "300":
                found.append(_nem12_day(record, details, records.line_num))
            elif kind == "400":  # the quality of some of the last day's intervals
                for interval in range(int(record[1]) - 1, int(record[2])):
                    found[-1].quality[interval] = record[3]
    except (ValueError, IndexError, csv.Error) as error:
        cause = "a record is cut short or out of place" if isinstance(error, IndexError) else error
        raise InputError(
            f"{path}, line {records.line_num}: not valid NEM12 ({cause}); export it again"
        ) from None
    for day in found:
        day.values[[flag.startswith("N") for flag in day.quality]] = np.nan  # null data is written as zero
    return _sheet(
        found, ("NMI", "suffix", "method"), Layout("NEM12", label="start", offset_h=NEM_OFFSET_H), path
    )


def _nem12_day(record: list[str], details: list[str], line: int) -> _Readings:
    length_s = 60 * int(details[8])
    if length_s <= 0 or _DAY_S % length_s:
        raise ValueError(f"{details[8]} minutes do not divide a day")
    count = _DAY_S // length_s
    if len(record) < count + 3 or not record[count + 2][:1].isalpha():
        raise ValueError(f"the day should have {count} values of {details[8]} minutes, and then its quality")
    midnight_s = (datetime.strptime(record[1], "%Y%m%d") - _EPOCH) // timedelta(seconds=1)
    values = np.array([float(value or "nan") for value in record[2 : count + 2]])
    starts_s, quality = midnight_s + length_s * np.arange(count), [record[count + 2]] * count
    return _Readings(
        details[1], details[4], details[7], line, starts_s, np.full(count, length_s), values, quality
    )


def read_green_button(text: str, path: Path) -> Sheet:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: the XML defines entities, which Green Button never does; export it again")
    try:
        feed = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
        offset_s = int(feed.findtext(".//{*}LocalTimeParameters/{*}tzOffset") or 0)
        found = [replace(block, starts_s=block.starts_s + offset_s) for block in _espi_blocks(feed)]
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not valid Green Button XML ({error}); export it again") from None
    layout = Layout("Green Button", label="start", offset_h=offset_s / 3600)
    return _sheet(found, ("meter", "flow", "method"), layout, path)


def _espi_blocks(feed: ElementTree.Element) -> Iterator[_Readings]:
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
        yield _Readings(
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


def _sheet(found: list[_Readings], names: tuple[str, str, str], layout: Layout, path: Path) -> Sheet:
    """A row per channel and interval. Where a meter changed its interval, the longer ones are cut up."""
    if not found:
        raise InputError(f"{path}: the {layout.name} file holds no interval readings; export it again")
    finest_s: dict[tuple[str, str], int] = {}
    for each in found:
        if each.lengths_s.min() <= 0 or each.starts_s.min() < 0 or each.starts_s.max() > _LATEST_START_S:
            raise InputError(f"{path}, line {each.line}: an interval has no valid time; export it again")
        key = (each.meter, each.channel)
        finest_s[key] = math.gcd(finest_s.get(key, 0), *np.unique(each.lengths_s).tolist())
    header = ("time", *names[:2], "value", "unit", names[2])
    sizes = [len(each.values) for each in found]

    def spread(per_block: list[object]) -> np.ndarray:
        return np.repeat(np.array(per_block), sizes)

    piece_s = spread([finest_s[each.meter, each.channel] for each in found])
    pieces = np.concatenate([each.lengths_s for each in found]) // piece_s
    check_cells(int(pieces.sum(dtype=float)) * len(header), path)
    source = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(source)) - (np.cumsum(pieces) - pieces)[source]
    starts_s = np.concatenate([each.starts_s for each in found])[source] + within * piece_s[source]
    is_energy = spread([each.unit.lower().endswith("h") for each in found])
    values = np.concatenate([each.values for each in found]) / np.where(is_energy, pieces, 1)
    columns = [
        starts_s.astype("datetime64[s]").astype(str),
        spread([each.meter for each in found])[source],
        spread([each.channel for each in found])[source],
        values[source].astype(str),
        spread([each.unit for each in found])[source],
        np.concatenate([each.quality for each in found])[source],
    ]
    lines = pd.Index(spread([each.line for each in found])[source])
    layout = replace(layout, value_column="value")
    return Sheet(pd.DataFrame(dict(enumerate(columns)), lines, dtype=TEXT), header=header, layout=layout)
