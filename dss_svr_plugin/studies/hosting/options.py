"""What a hosting study is asked, beside its scenario and its buses."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from ...errors import InputError
from ...validation import suggestion
from .breach import Limit
from .hosted import Hosted, NewLoad, Plant

LEAST_KW = 0.1
_LEAST_POWER_FACTOR = 0.1


class Criterion(NamedTuple):
    default: float
    unit: str


# docs/hosting.md gives each default's source.
CRITERIA = {
    Limit.VOLTAGE_CHANGE: Criterion(3.0, "%"),
    Limit.REGULATOR_CHANGE: Criterion(50.0, "% of the band"),
    Limit.REVERSE_HEAD: Criterion(0.0, " kW"),
    Limit.REVERSE_REGULATOR: Criterion(0.0, " kW"),
    Limit.TAP_OPERATIONS: Criterion(10.0, " more a day"),
}
Criteria = str | Iterable[str] | Mapping[str, float | None]


@dataclass(frozen=True)
class Options:
    """A folder stores these, and is continued only with the same. One that it lacks is at its default."""

    max_curtailment_pct: float = 0.0
    ignore_loading: bool = False
    max_kw: float = 100_000.0
    allow_existing: bool = False
    existing_tolerance_pu: float = 0.001
    existing_tolerance_pct: float = 1.0  # of the element's rating
    volt_var: bool = False
    criteria: dict[Limit, float] = field(default_factory=dict)
    by_step: bool = False
    shape: str | None = None  # a LoadShape's name, in lower case
    load: bool = False
    power_factor: float = 0.95

    def __post_init__(self) -> None:
        if not 0 <= (share := self.max_curtailment_pct) < 100:
            raise InputError(f"--max-curtailment-pct must be from 0 to below 100, not {share:g}")
        if not LEAST_KW <= self.max_kw < math.inf:
            raise InputError(f"--max-kw must be a finite size of {LEAST_KW} kW or more, not {self.max_kw:g}")
        if not 0 <= (pu := self.existing_tolerance_pu) <= 0.1:
            raise InputError(f"--existing-tolerance-pu must be from 0 to 0.1 pu, not {pu:g}")
        if not 0 <= (pct := self.existing_tolerance_pct) < math.inf:
            raise InputError(f"--existing-tolerance-pct must be finite and not negative, not {pct:g}")
        if not _LEAST_POWER_FACTOR <= (factor := self.power_factor) <= 1:
            raise InputError(f"--power-factor must be from {_LEAST_POWER_FACTOR} to 1, not {factor:g}")
        if factor != Options.power_factor and not self.load:
            raise InputError("--power-factor is that of a new load; add --load, or remove it")
        if self.load and self.volt_var:
            raise InputError("--volt-var is a plant's control, and --load hosts a load; remove one")
        if self.load and self.max_curtailment_pct:
            raise InputError(
                "--max-curtailment-pct is for a plant; with --load, --by-step shows what a larger load loses"
            )

    @property
    def hosted(self) -> Hosted:
        return NewLoad(self.power_factor) if self.load else Plant(self.volt_var)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"criteria": {limit.value: most for limit, most in self.criteria.items()}}


def read_criteria(asked: Criteria) -> dict[Limit, float]:
    """From texts such as "voltage_change=2", "reverse_head" or "all", or from names with their limits."""
    pairs: list[tuple[str, object]]
    if isinstance(asked, Mapping):
        pairs = list(asked.items())
    else:
        texts = [part for text in ([asked] if isinstance(asked, str) else asked) for part in text.split(",")]
        pairs = [(name, most if equals else None) for name, equals, most in (t.partition("=") for t in texts)]
    found: dict[Limit, float] = {}
    for given, most in pairs:
        name = given.strip().lower().replace("-", "_")
        if name == "all" and most is None:
            found = {limit: criterion.default for limit, criterion in CRITERIA.items()} | found
        elif name in CRITERIA:
            found[Limit(name)] = CRITERIA[Limit(name)].default if most is None else _number(Limit(name), most)
        else:
            hint = suggestion(name, CRITERIA) or f"; choose from {', '.join(CRITERIA)}, or all by itself"
            raise InputError(f'--criterion: there is no criterion "{given}"{hint}')
    return {limit: found[limit] for limit in CRITERIA if limit in found}


def _number(limit: Limit, given: object) -> float:
    is_change = limit in (Limit.VOLTAGE_CHANGE, Limit.REGULATOR_CHANGE)
    try:
        most = float(str(given).strip().removesuffix("%"))
    except ValueError:
        most = math.nan
    if not 0 <= most < math.inf or (is_change and not most):
        allowed = "above 0" if is_change else "of 0 or more"
        raise InputError(
            f'--criterion: {limit} takes a number {allowed}, not "{given}";'
            f" write {limit}={CRITERIA[limit].default:g}"
        )
    return most
