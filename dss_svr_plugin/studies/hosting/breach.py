"""What stops a plant or a load from being larger."""

import math
from dataclasses import dataclass, field
from enum import StrEnum


class Limit(StrEnum):
    """The values of `limited_by`."""

    OVERVOLTAGE = "overvoltage"
    UNDERVOLTAGE = "undervoltage"
    LOADING = "loading"
    UNBALANCE = "unbalance"
    IMPORT = "import"
    EXPORT = "export"
    CURTAILMENT = "curtailment"
    PROTECTION = "protection"
    NON_CONVERGENCE = "non_convergence"
    VOLTAGE_CHANGE = "voltage_change"
    REGULATOR_CHANGE = "regulator_change"
    REVERSE_HEAD = "reverse_head"
    REVERSE_REGULATOR = "reverse_regulator"
    TAP_OPERATIONS = "tap_operations"
    SEARCH_CAP = "search_cap"
    EXISTING_VIOLATION = "existing_violation"


@dataclass(frozen=True)
class Breach:
    limit: Limit
    step: int | None = None
    location: str | None = None  # a node, or an element
    v_pu: float = math.nan
    loading_pct: float = math.nan
    value: float = math.nan  # of any other limit or criterion, in its unit
    # How far past the limit. It ranks breaches of one kind, and shows a search where the edge is.
    excess: float = field(default=math.inf, compare=False)

    @property
    def is_final(self) -> bool:
        """After it the circuit is not what it was, and the steps that follow say nothing."""
        return self.limit in (Limit.PROTECTION, Limit.NON_CONVERGENCE)
