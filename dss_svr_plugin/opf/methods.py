"""The OPF behind each `control.method`."""

from importlib.util import find_spec

from ..errors import InputError, some
from ..grid.reduced.network import Gain, Network
from ..settings import Control
from .conic.solvers import check_solver
from .formulation.mbopf import Mbopf
from .formulation.model import OpfModel
from .formulation.quantities import Box
from .formulation.ranges import Ranges
from .formulation.wye_only import Cgopf, Ciopf, is_ganged, is_wye

_WYE_ONLY = {"ciopf": Ciopf, "cgopf": Cgopf}


def check_method(network: Network, control: Control) -> None:
    """Refuse, before any step is run, what the method or its solver cannot do."""
    check_solver(control.solver)
    if control.method == "bopf" and find_spec("casadi") is None:
        raise InputError(
            'control.method is "bopf", but CasADi, which brings IPOPT, is not installed. '
            'Install this package with its extra [nlp], or set method = "mbopf".'
        )
    if control.method in _WYE_ONLY and (others := [gain for gain in network.gains if not is_wye(gain)]):
        raise InputError(
            f'control.method "{control.method}" models only grounded wye banks, and not '
            f'{_named(network, others)}. Set method = "mbopf" or "bopf".'
        )


def bound_caveat(network: Network, control: Control) -> str:
    """Why allowed taps may beat the method's bound; empty where they cannot."""
    loose = [gain for gain in network.gains if control.method == "cgopf" and not is_ganged(network, gain)]
    if not loose:
        return ""
    return (
        f"CGOPF assumes gang operation, but the phases move separately in {_named(network, loose)}. Its "
        "bound_kw holds for ganged taps only, so gap_pct may be negative. To match it, give each bank a "
        "[[regulators]] entry with gang = true."
    )


def build_relaxation(network: Network, ranges: Ranges, control: Control, box: Box | None = None) -> Mbopf:
    return _WYE_ONLY.get(control.method, Mbopf)(network, ranges, control.solver, box)


def build_model(network: Network, ranges: Ranges, control: Control) -> OpfModel:
    if control.method != "bopf":
        return build_relaxation(network, ranges, control)
    from .formulation.bopf import Bopf  # CasADi is optional

    starter = build_relaxation(network, ranges, control) if control.bopf_start == "mbopf" else None
    return Bopf(network, starter)


def _named(network: Network, gains: list[Gain]) -> str:
    units = network.scope.topology.feeder.regulators
    return some(
        f"the {gain.kind} bank ({', '.join(units[k].name for k in sorted(set(gain.regulator)))})"
        for gain in gains
    )
