"""A network with some measures built, in every state that it has."""

from collections.abc import Sequence
from dataclasses import replace

from models.arrays import IntArray
from models.design.balanced import FeederEditor
from models.design.measures import Inventory, Measure, in_order, position
from models.design.phases import CircuitEditor
from models.network.balanced.model import BalancedNetwork
from models.network.interface import Network
from models.network.outages.contingency import ContingencyNetwork
from models.network.outages.state import Island
from models.network.phases.model import PhaseNetwork


def changed(
    network: Network, demand_node: IntArray, inventory: Inventory, measures: Sequence[Measure], loading: float = 1.0
) -> tuple[Network, IntArray]:
    """Return the network with these measures, and the node at which each element of the demand then is.

    It has the same sites and conductors. With nothing out, new equipment is rated at `loading` of its rating. Each
    outage is restored by the same switching as before.
    """
    measures = in_order(measures)

    def edited(part: Network, node: IntArray, is_own: bool = True, in_outage: bool = False) -> tuple[Network, IntArray]:
        assert isinstance(part, BalancedNetwork | PhaseNetwork)
        editor = CircuitEditor(part, inventory) if isinstance(part, PhaseNetwork) else FeederEditor(part, inventory)
        ampacity_a, intact_a = part.branches.ampacity_a.copy(), network.branches.ampacity_a.copy()
        for measure in measures:
            if measure.branch < 0:
                if measure.kind == "capacitor" or is_own:
                    editor.build(measure, -1)
            elif (k := position(part.branches.label, inventory.label(measure.branch))) >= 0 and editor.build(
                measure, k
            ):
                normal_a = intact_a[measure.branch]
                ampacity_a[k] = measure.rating(ampacity_a[k], normal_a, loading, in_outage)
                intact_a[measure.branch] = measure.rating(normal_a, normal_a, 1.0, False)
        return editor.result(ampacity_a, node)

    if not isinstance(network, ContingencyNetwork):
        return edited(network, demand_node)

    def edited_island(island: Island, is_own: bool, in_outage: bool) -> Island:
        part, node = edited(island.network, island.node, is_own, in_outage)
        return replace(island, network=part, node=node)

    states = (
        replace(
            state, islands=tuple(edited_island(part, not k, bool(state.outage)) for k, part in enumerate(state.islands))
        )
        for state in network.states
    )
    return replace(network, states=tuple(states)), demand_node
