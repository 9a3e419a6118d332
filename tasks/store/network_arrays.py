"""A network of any model as named arrays, and back."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from models.network.balanced.feeder import Ends, Feeder, Tree
from models.network.balanced.model import BalancedNetwork
from models.network.interface import Network
from models.network.outages.contingency import ContingencyNetwork
from models.network.outages.frame import Frame, Keys
from models.network.outages.state import Island, OutageState, SwitchingStep
from models.network.outline import Outline
from models.network.parts import Branches, Buses
from models.network.phases.circuit import Circuit
from models.network.phases.model import NetworkState, PhaseNetwork

Arrays = dict[str, Any]
STORED_AS: dict[type, str] = {NetworkState: "Standing"}  # the classes whose name in the file is not their own


def _stored_name(kind: type) -> str:
    return STORED_AS.get(kind, kind.__name__)


def as_arrays(part: Any, prefix: str = "") -> Arrays:
    """Return the fields of a named tuple, each under its class's name and its own."""
    return {f"{prefix}{_stored_name(type(part))}.{field}": values for field, values in part._asdict().items()}


def network_arrays(network: Network, prefix: str, circuit: str = "") -> Arrays:
    """Networks by phase share the circuit that is under the prefix `circuit`."""
    if isinstance(network, ContingencyNetwork):
        return _state_arrays(network, prefix)
    if isinstance(network, PhaseNetwork):
        arrays = as_arrays(network.state, prefix)
        return arrays | {key: values for part in network.circuit for key, values in as_arrays(part, circuit).items()}
    assert isinstance(network, BalancedNetwork)
    parts = network.feeder.tree, network.feeder.buses, network.feeder.branches, network.feeder.ends
    return {key: values for part in parts for key, values in as_arrays(part, prefix).items()}


def root_v(network: Network) -> float | None:
    return network.feeder.root_v if isinstance(network, BalancedNetwork) else None


def _state_arrays(network: ContingencyNetwork, prefix: str) -> Arrays:
    frame = network.states[0].frame
    islands = list(dict.fromkeys(island for state in network.states for island in state.islands))
    arrays = {f"{prefix}hours": network.hours, f"{prefix}lost": np.array([state.lost for state in network.states])}
    for part in (frame.buses, frame.branches, frame.keys, frame.outline):
        arrays |= as_arrays(part, prefix)
    for number, island in enumerate(islands):
        at = f"{prefix}piece{number}."
        arrays |= network_arrays(island.network, at, f"source{island.source}.")
        arrays |= {f"{at}elements": island.elements, f"{at}node": island.node}
    facts = {
        "repair_hours": network.repair_hours,
        "own_elements": network.own_elements,
        "pieces": [(island.source, root_v(island.network)) for island in islands],
        "states": [
            (list(map(islands.index, state.islands)), state.watched, state.outage, state.steps, state.proven)
            for state in network.states
        ],
    }
    return arrays | {f"{prefix}states": np.array(json.dumps(facts))}


class Reader:
    def __init__(self, stored: Mapping[str, Any]) -> None:
        self.stored, self._by_phase = stored, dict[str, PhaseNetwork]()

    def part(self, kind: Any, prefix: str = "") -> Any:
        """A part that has defaults may be absent, but only as a whole."""
        keys = [f"{prefix}{_stored_name(kind)}.{field}" for field in kind._fields]
        if len(kind._field_defaults) == len(keys) and not any(key in self.stored for key in keys):
            return kind()
        return kind(*(self.stored[key] for key in keys))

    def network(
        self, prefix: str, root_v: float | None, balanced: Callable[[Feeder], Network], circuit: str = ""
    ) -> Network:
        if f"{prefix}states" in self.stored:
            return self._with_outages(prefix, balanced)
        if f"{prefix}{STORED_AS[NetworkState]}.source" not in self.stored:
            tree, buses, branches, ends = (self.part(kind, prefix) for kind in (Tree, Buses, Branches, Ends))
            return balanced(Feeder(tree, buses, branches, ends, root_v))
        state = self.part(NetworkState, prefix)
        if circuit not in self._by_phase:
            parts = (self.part(kind, circuit) for kind in Circuit.__annotations__.values())
            self._by_phase[circuit] = PhaseNetwork.restored(Circuit._make(parts), state)
        return self._by_phase[circuit].with_state(state)

    def _with_outages(self, prefix: str, balanced: Callable[[Feeder], Network]) -> ContingencyNetwork:
        facts, islands = json.loads(self.stored[f"{prefix}states"].item()), []
        frame = Frame(*(self.part(kind, prefix) for kind in (Buses, Branches, Keys, Outline)))
        for number, (source, root) in enumerate(facts["pieces"]):
            at = f"{prefix}piece{number}."
            network = self.network(at, root, balanced, f"source{source}.")
            islands.append(Island(source, network, self.stored[f"{at}elements"], self.stored[f"{at}node"]))
        states = []
        for row, lost in zip(facts["states"], self.stored[f"{prefix}lost"], strict=True):
            numbers, watched, outage, steps, proven = row
            supplied, steps = tuple(islands[k] for k in numbers), tuple(map(SwitchingStep._make, steps))
            states.append(OutageState(frame, supplied, watched, lost, outage, steps, proven))
        hours = self.stored[f"{prefix}hours"]
        return ContingencyNetwork(tuple(states), hours, facts["repair_hours"], facts["own_elements"])
