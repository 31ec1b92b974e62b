"""What a heading says: a name, and perhaps a unit."""

import re
import unicodedata

Meaning = tuple[str, str | None]  # a name and its unit

TIME_WORD = r"(?i).*(time|date|stamp|zeit|datum|fecha|hora|heure|tijd|epoch|period|interval).*|t|ts|dt|utc"
SUMMARY = r"(?i).*\b(totals?|sum|summe|gesamt|average|avg|mean|min|max|minimum|maximum|count)\b.*"
_UNIT = (
    r"[km]?(?:wh?|j)/m2|[km]?(?:wh?|varh?|va?h?)|p\.?u\.?|%|a|pf|p|q|taps?|pos|position|state|status|amps?"
)

POWER_WORD = r"(?:power|pwr|leistung|puissance|potencia|(?<![a-z])p_?(?:ac|dc)?(?=[ _.-]))"

_UNIT_CELL = re.compile(rf"[\[(]?({_UNIT})[\])]?")
_UNIT_SUFFIX = re.compile(rf"(.+?)(?:[ _.:/-]+(?:in )?|\s*[\[(])({_UNIT})[\])]?")
_UNIT_PREFIX = re.compile(r"(kw|kvar|p|q|tap)[ _.:-]+(.+)")
# Units that no word is mistaken for, wherever they stand.
_UNIT_WITHIN = re.compile(
    r"(?<![a-z])([km]?(?:wh?|j)/m2|[km]wh?|wh|[km]varh?|[km]vah?)(?![a-z])|(kwh|mwh|kvarh)|[\[(](w)[\])]"
    rf"|{POWER_WORD}.*[ _.-](w|var|va)(?=[ _.-])|_(w|var|va)_(?:_\d|avg|mean)|^(w)_?[ad]c$"
)


def folded(name: str) -> str:
    """A name as it is compared: letter case, spacing and Unicode form do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).lower().split())


def _respelled(name: str) -> str:
    name = re.sub(
        r"\b(kilo|mega)?watt(?:s|[ -]?(h)ours?)?\b",
        lambda m: f"{(m[1] or '')[:1]}w{m[2] or ''}",
        folded(name),
    )
    name = re.sub(r"(?<![a-z])([km]?wh)rs?(?![a-z])", r"\1", name)
    return re.sub(r" ?/ ?m\^?2|[ .·]?m\^?[-−]2|(?:(?<=w)|(?<=wh))(?:_per_|[ _])?m2", "/m2", name)


def meanings(name: str, unit: str | None = None) -> list[Meaning]:
    """The (name, unit) pairs that a heading may stand for: "671 [kW]" is also 671 in kW."""
    found = [(folded(name), unit)]
    if suffixed := _UNIT_SUFFIX.fullmatch(_respelled(name)):
        found.append((suffixed[1], suffixed[2].replace(".", "")))
    if prefixed := _UNIT_PREFIX.fullmatch(folded(name)):
        found.append((prefixed[2], prefixed[1]))
    return found


def unit_of_cell(cell: str) -> str | None:
    """The unit, where a cell holds nothing else."""
    found = _UNIT_CELL.fullmatch(_respelled(cell))
    return found[1].replace(".", "") if found else None


def unit_in(heading: str) -> str | None:
    """The unit that a heading states, at its end or elsewhere: "kWh delivered" is in kWh."""
    within = {next(filter(None, groups)) for groups in _UNIT_WITHIN.findall(_respelled(heading))}
    if len(within) == 1:
        return str(within.pop())
    return next((unit for _, unit in meanings(f"_ {heading}") if unit), None)


def without_punctuation(name: str) -> str:
    """But for that within a number, so that 65.1 stays apart from 651."""
    return re.sub(r"(?<=\d)([\W_]+)(?=\d)|[\W_]", lambda found: "." if found[1] else "", folded(name))
