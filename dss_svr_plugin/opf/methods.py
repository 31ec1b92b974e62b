"""The OPF behind each `control.method`."""

from ..grid.network import Network
from ..settings import Control
from .mbopf import Mbopf
from .model import Model
from .ranges import Ranges
from .solvers import choose_solver


def check_method(network: Network, control: Control) -> None:
    """Refuse, before any step is run, what the method or its solver cannot do."""
    choose_solver(control.solver)


def build_model(network: Network, ranges: Ranges, control: Control) -> Model:
    return Mbopf(network, ranges, control.objective, choose_solver(control.solver))
