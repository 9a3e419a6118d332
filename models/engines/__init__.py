"""Engines solve Opt1, Opt2 and Opt3 for one feeder. Each is imported only when it is chosen."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Protocol

from models.errors import LmvError

if TYPE_CHECKING:
    from models.arrays import FloatArray
    from models.dispatch import Dispatch, DispatchProblem
    from models.feeder import Feeder
    from models.power_flow import Flows
    from models.prices import Penalties, Prices
    from models.reconfiguration import Mesh, Open

PYOMO_SOLVERS = {"highs": "HighsSolver", "gurobi": "GurobiSolver"}
ENGINES = ("native", *PYOMO_SOLVERS)
OTHER_ENGINES = "use the engine `native` or `highs`, which need no licence and have no size limit."
NO_GUROBI = f"gurobipy is not installed, so install lmv with its `gurobi` extra, or {OTHER_ENGINES}"


class Engine(Protocol):
    """Demand is (node, hour), and `root_price` is ([real, reactive], hour)."""

    def flows(self, p: FloatArray, q: FloatArray) -> Flows:
        """Opt1."""

    def prices(self, p: FloatArray, q: FloatArray, root_price: FloatArray, penalties: Penalties) -> Prices:
        """Opt2."""

    def dispatch(self, problem: DispatchProblem) -> Dispatch | None:
        """One convex solve of Opt3. None if it is infeasible."""


def require_installed(name: str) -> None:
    if name == "gurobi" and not find_spec("gurobipy"):
        raise LmvError(NO_GUROBI)


def make_engine(name: str, feeder: Feeder, peak_demand: FloatArray, screen: bool = True) -> Engine:
    """`peak_demand` sets the scale of the models. With `screen`, hours far from overload are left to the sweep."""
    if name == "native":
        from models.engines.native import NativeEngine

        return NativeEngine(feeder)
    from models.engines.pyomo_engine import PyomoEngine

    solver = getattr(import_module(f"models.formulation.{name}"), PYOMO_SOLVERS[name])
    return PyomoEngine(feeder, peak_demand, solver, screen)


def propose_configurations(name: str, mesh: Mesh) -> list[Open]:
    """The answers of the mixed-integer model, on one of the Pyomo engines."""
    from models.formulation.switching import best_configurations

    return best_configurations(mesh, import_module(f"models.formulation.{name}").solve_mixed_integer)
