"""What a user is told of the feeder with no new PV."""

import math
from collections import Counter

import pandas as pd

from ...errors import some
from ...grid.limit_kinds import Kind
from ...grid.topology import OFF_BASE_PU
from ...scenario import Scenario
from .baseline import NEAR_PU, Baseline
from .breach import Breach, Limit
from .options import Options

_VOLTAGE_KEYS = {Kind.OVERVOLTAGE: "v_max", Kind.UNDERVOLTAGE: "v_min"}
_MOST_LISTED = 20
STORAGE_NOT_SCHEDULED = (
    "A hosting study schedules no batteries: [[storage]] is left out, and they keep their own controls. To "
    "see what scheduling them adds, put the rule into a bus's saved scenario, enlarge it, and run that."
)
UNSETTLED_SERIES = (
    "At bus {}, each lowering of the series made other steps fail, so it gives no more than the firm size "
    "does. Look for controls that hunt, or for caps on operations that are used up."
)
EARLIER_LOADING_RULE = (
    "The buses that an earlier release finished in this folder set no limit on elements that were "
    "overloaded already. Add --overwrite to do them again."
)


def on_baseline(
    baseline: Baseline, scenario: Scenario, options: Options, times: pd.DatetimeIndex
) -> list[str]:
    found, hosted = [], options.hosted
    if breach := baseline.breach:
        curtails = scenario.control.optimises and any(rule.curtail for rule in scenario.dg)
        fact = f"With {hosted.without}{' and nothing curtailed' if curtails else ''}, {_what(breach)}"
        found.append(f"{fact} at {times[breach.step or 0]}{_consequence(baseline, breach, options)}")
    if overloaded := baseline.existing.overloaded:
        found.append(
            f"Above 100% loading with {hosted.without}: {some(sorted(overloaded))}. Check their ratings. A "
            f"{hosted.noun} may raise an overload by {options.existing_tolerance_pct:g}% of the rating, and "
            "add none."
        )
    return found


def on_node_at_its_limit(table: pd.DataFrame, baseline: Baseline, options: Options) -> str | None:
    """Say so where nodes that a RegControl keeps at their limit decide most of the buses in `table`."""
    counts = Counter(zip(table.limited_by, table.location.fillna(""), strict=True)).most_common()
    near = {(Kind(kind), node): n for (kind, node), n in counts if (kind, node) in baseline.near_limit}
    if 2 * sum(near.values()) <= len(table):
        return None
    kind, node = next(iter(near))
    (v_pu, control), is_high = baseline.near_limit[kind, node], kind is Kind.OVERVOLTAGE
    nodes = [name for other, name in near if other is kind]
    sign, hosted = 1 if is_high else -1, options.hosted
    # Their neighbours are nearly as close, and would decide next.
    controls = {baseline.near_limit[kind, name].control for name in nodes}
    alike = {
        n: sign * at.v_pu
        for (k, n), at in baseline.near_limit.items()
        if k is kind and at.control in controls
    }
    buses = list(dict.fromkeys(name.partition(".")[0] for name in sorted(alike, key=lambda n: -alike[n])))
    listed = ", ".join(f'"{bus}"' for bus in buses[:_MOST_LISTED])
    wide_pu = math.ceil(1e3 * (max(alike.values()) + NEAR_PU)) / 1e3
    more = f" {len(buses) - _MOST_LISTED:,} more buses are nearly as close." if buses[_MOST_LISTED:] else ""
    others = f", and {some(nodes[1:])} another {sum(near[kind, n] for n in nodes[1:])}" if nodes[1:] else ""
    return (
        f"Node {node} decides {near[kind, node]} of {len(table)} buses{others}. With {hosted.without}, "
        f"the band of {control} already lets it reach {v_pu:.4f} pu. Any {hosted.noun} shifts the "
        "timing of the taps, so the capacities come out small and ragged. "
        f"{'Lower' if is_high else 'Raise'} that control's vreg or narrow its band in feeder.commands, or "
        f"widen the limit there: [[limits.zones]] with buses = [{listed}] and {_VOLTAGE_KEYS[kind]} = "
        f"{sign * wide_pu:g}.{more}"
    )


def _what(breach: Breach) -> str:
    if breach.limit is Limit.PROTECTION:
        return f"{breach.location} {'blows' if str(breach.location).startswith('fuse.') else 'opens'}"
    if breach.limit is Limit.NON_CONVERGENCE:
        return "the power flow does not converge"
    if breach.limit is Limit.LOADING:
        return f"{breach.location} is at {breach.loading_pct:.1f}% loading"
    if breach.limit is Limit.UNBALANCE:
        return f"bus {breach.location} has {breach.value:.2f}% of unbalance"
    if breach.limit in (Limit.IMPORT, Limit.EXPORT):
        return f"the {breach.limit} is {breach.value:,.1f} kW"
    return f"node {breach.location} is at {breach.v_pu:.4f} pu"


def _consequence(baseline: Baseline, breach: Breach, options: Options) -> str:
    if baseline.usable:
        return (
            f", and {baseline.violating_steps:,} of {len(baseline.taps):,} steps break a limit. A "
            f"{options.hosted.noun} may add no violation, and worsen none by over "
            f"{options.existing_tolerance_pu:g} pu or {options.existing_tolerance_pct:g}% of a rating."
        )
    if abs(breach.v_pu - 1) > OFF_BASE_PU:
        remedy = (
            'Its bus seems to have no voltage base of its own: add its level to "Set VoltageBases=[...]".'
        )
    elif options.allow_existing:
        remedy = "Nothing can be compared with a step that has no power flow. Correct the feeder."
    else:
        remedy = "Correct the feeder, change [limits], or add --allow-existing."
    return f", so the capacity is 0 at every bus. {remedy}"
