"""Engines solve Opt1, Opt2 and Opt3 for one feeder. Each is imported only when it is chosen."""

from typing import Protocol

from models.arrays import FloatArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import Flows
from models.network.balanced.reconfiguration import Mesh, Open
from models.network.pricing import Penalties, Prices


class NodeEngine(Protocol):
    """A solver of the three problems. Arrays are by node, and `root_price` is by ([real, reactive], hour)."""

    def flows(self, p: FloatArray, q: FloatArray) -> Flows:
        """Solve Opt1 for demand by (node, hour)."""

    def prices(self, p: FloatArray, q: FloatArray, root_price: FloatArray, penalties: Penalties) -> Prices:
        """Solve Opt2 for demand by (node, hour)."""

    def dispatch(self, problem: DispatchProblem) -> Dispatch | None:
        """Solve one convex program of Opt3, or return None if it is infeasible."""


def make_engine(name: str, feeder: Feeder, peak_demand: FloatArray, screen: bool = True) -> NodeEngine:
    """Build an engine, scaled by `peak_demand`. With `screen`, it leaves hours far from overload to the sweep."""
    if name == "native":
        from models.network.balanced.engines.native import NativeEngine

        return NativeEngine(feeder)
    from models.network.balanced.engines.pyomo_engine import PyomoEngine

    if name == "gurobi":
        from models.network.balanced.formulation.gurobi import GurobiSolver

        return PyomoEngine(feeder, peak_demand, GurobiSolver, screen)
    from models.network.balanced.formulation.highs import HighsSolver

    return PyomoEngine(feeder, peak_demand, HighsSolver, screen)


def propose_configurations(name: str, mesh: Mesh) -> list[Open]:
    """Return the configurations that the mixed-integer model finds on one of the Pyomo engines."""
    from models.network.balanced.formulation.switching import best_configurations

    if name == "gurobi":
        from models.network.balanced.formulation.gurobi import solve_mixed_integer
    else:
        from models.network.balanced.formulation.highs import solve_mixed_integer
    return best_configurations(mesh, solve_mixed_integer)
