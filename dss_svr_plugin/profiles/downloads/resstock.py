"""NREL's ResStock and ComStock load profiles, which are on Eastern Standard Time wherever the building is."""

import re

from ..cells.sheet import Download
from .header import Header


def resstock(header: Header) -> Download | None:
    energies = [
        name for name in header.cells if re.search(r"\bout\..*\.energy_(consumption|savings)\b", name)
    ]
    if not energies or not header.names & {"timestamp", "timestamp(est)"}:
        return None
    in_kwh = [name for name in energies if name.endswith(("consumption", "savings"))]
    return Download("ResStock", label="end", offset_h=-5, units=dict.fromkeys(in_kwh, "kwh"))
