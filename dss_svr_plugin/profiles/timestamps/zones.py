"""The zone of stamps that do not state it themselves: a heading's, the export details' or a download's."""

import re
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ...errors import warn
from ..cells.dates import HOUR_NS, ZONE_HOURS, Stamps
from ..tables.table import Table

# The zone whose clocks go by each name. Its first names are fixed offsets; the others change with the season.
_ZONES = {
    name: zone
    for zone, names in {
        "America/New_York": "est edt et ept eastern",
        "America/Chicago": "cst cdt ct cpt central",
        "America/Denver": "mst mdt mt mpt mountain",
        "America/Los_Angeles": "pst pdt pt ppt pacific",
        "America/Anchorage": "akst akdt",
        "Pacific/Honolulu": "hst",
        "Europe/London": "bst",
        "Europe/Lisbon": "wet west",
        "Europe/Berlin": "cet cest mez mesz",
        "Europe/Helsinki": "eet eest",
        "Australia/Sydney": "aest aedt",
        "Australia/Adelaide": "acst acdt",
        "Australia/Perth": "awst",
        "Pacific/Auckland": "nzst nzdt",
        "Asia/Tokyo": "jst",
    }.items()
    for name in names.split()
}
ZONE_NAME = "|".join(["utc", "gmt", "lst", *_ZONES])

_UTC = r"(?i)(?<![a-z])(?:utc|gmt|universal time)(?![a-z])(?: ?([-+]\d\d?)(?::?(\d\d))?)?"
_ZONE_SENTENCE = (
    r"(?i:\b(?:times|dates|hours|(?:time)?stamps)\b.* (?:in|are)) "
    r"((?:UTC|GMT|[A-Z]{1,2}[SDP]T|CET|(?:Eastern|Central|Mountain|Pacific) (?:\w+ )?Time)\b.*)"
)
_STANDARD = r"(?i)(?<![a-z])(lst|standard.?time)(?![a-z])"


def standard_offset_ns(zone: str, year: int) -> int:
    return min(offset_ns for _, offset_ns in _seasons(zone, year))


def _seasons(zone: str, year: int) -> list[tuple[str, int]]:
    """The zone's name and UTC offset in January and in July."""
    moments = [datetime(year, month, 1, tzinfo=ZoneInfo(zone)) for month in (1, 7)]
    offsets = [(moment.tzname() or "", moment.utcoffset()) for moment in moments]
    return [
        (name.lower(), int(offset.total_seconds() / 3600 * HOUR_NS) if offset else 0)
        for name, offset in offsets
    ]


def with_stated_zone(stamps: Stamps, heading: str, table: Table, study_zone: str | None) -> Stamps:
    download = table.sheet.download
    heading = re.sub("(?<=UTC|GMT)(?=[A-Z][a-z])|(?<=[a-z])(?=UTC|GMT)", " ", heading)  # as GMTIntervalEnd

    def fixed(offset_ns: float) -> Stamps:
        return replace(stamps, offset_ns=np.full(len(stamps.wall_ns), round(offset_ns)))

    if download.offset_h is not None and not re.search(_UTC, heading):
        return fixed(download.offset_h * HOUR_NS)
    year = pd.Timestamp(stamps.wall_ns[0]).year
    own = dict(_seasons(study_zone, year)) if study_zone else {}
    detail = table.detail("time.?(?:zone|reference|standard|system)|tz|zeitzone")
    sentences = (re.search(_ZONE_SENTENCE, " ".join(row)) for row in table.preamble)
    detail = detail or next((found[1] for found in sentences if found), "")
    if re.search("(?i)solar time", detail):
        warn(
            f"{table.where}: the stamps are in solar time, and were taken as clock time; download them in UTC"
        )
    for text in (heading, detail):
        if zone := _iana_zone(text):
            return replace(stamps, zone=zone)
        if utc := re.search(_UTC, text):
            hours = int(utc[1] or 0)
            return fixed((hours + np.sign(hours) * int(utc[2] or 0) / 60) * HOUR_NS)
        words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())
        named = [word for word in words if word in _ZONES or word in own]
        if named:
            # CST is also China's and Cuba's, so the study's own zone has the first claim to a name.
            zone = study_zone if named[0] in own else _ZONES[named[0]]
            if re.search(_STANDARD, text) and zone:
                return fixed(standard_offset_ns(zone, year))
            changes = download.zone is not None and download.zone == _ZONES.get(named[0])
            if changes or len(set(named)) > 1 or named[0] not in ZONE_HOURS | own:
                return replace(stamps, zone=zone)
            offset_ns = own[named[0]] if named[0] in own else ZONE_HOURS[named[0]] * HOUR_NS
            return replace(fixed(offset_ns), zone=zone, zone_name=named[0].upper())
        if study_zone and re.search(_STANDARD, text):
            return fixed(standard_offset_ns(study_zone, year))
    if study_zone and (unknown := re.search(r"[\[(]([A-Z]{2,3}T)[\])]", heading)):
        warn(f"{table.where}: {unknown[1]} is no known zone, so {study_zone} is assumed; set timezone")
    return replace(stamps, zone=download.zone)


def _iana_zone(text: str) -> str | None:
    found = re.search(r"\b(?:Africa|America|Asia|Australia|Europe|Pacific|US|Canada)(?:/[A-Za-z_]+)+", text)
    try:
        return ZoneInfo(found[0]).key if found else None
    except (KeyError, ValueError, OSError):
        return None
