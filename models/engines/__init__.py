"""Engines solve Opt1, Opt2 and Opt3 for one feeder. Each is imported only when it is chosen."""

from importlib import import_module
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from models.arrays import FloatArray
    from models.dispatch import Dispatch, DispatchProblem
    from models.feeder import Feeder
    from models.power_flow import Flows
    from models.prices import Prices

ENGINES = {"native": "NativeEngine"}


class Engine(Protocol):
    """Demand is (node, hour), and `root_price` is ([real, reactive], hour)."""

    def flows(self, p: "FloatArray", q: "FloatArray") -> "Flows":
        """Opt1."""

    def prices(self, p: "FloatArray", q: "FloatArray", root_price: "FloatArray", mcc: "FloatArray") -> "Prices":
        """Opt2."""

    def dispatch(self, problem: "DispatchProblem") -> "Dispatch | None":
        """One convex solve of Opt3. None if it is infeasible."""


def make_engine(name: str, feeder: "Feeder") -> Engine:
    return getattr(import_module(f"{__name__}.{name}"), ENGINES[name])(feeder)
