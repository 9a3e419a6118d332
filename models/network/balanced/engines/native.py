"""The default engine: the compiled sweep and its adjoint, and Opt3 on its active set or else on Clarabel."""

from models.arrays import FloatArray
from models.network.balanced.dispatch import Dispatch, DispatchProblem
from models.network.balanced.engines.active_set import solve_on_active_set
from models.network.balanced.engines.reduction import solve_by_growing
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import Flows, power_flow
from models.network.balanced.prices import locational_values
from models.network.pricing import Penalties, Prices

SMALL = 500  # nodes; on a larger feeder, Clarabel on a reduced network is quicker than the active set


class NativeEngine:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder

    def flows(self, p: FloatArray, q: FloatArray) -> Flows:
        return power_flow(self.feeder, p, q)

    def prices(self, p: FloatArray, q: FloatArray, root_price: FloatArray, penalties: Penalties) -> Prices:
        return locational_values(self.flows(p, q), root_price, penalties)

    def dispatch(self, problem: DispatchProblem) -> Dispatch | None:
        if problem.is_plain and self.feeder.size <= SMALL and (dispatch := solve_on_active_set(self.feeder, problem)):
            return dispatch
        return solve_by_growing(self.feeder, problem)
