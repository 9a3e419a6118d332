"""The network after each outage and its switching, as the report shows it."""

from dataclasses import dataclass, replace

import numpy as np

from models.arrays import IntArray
from models.network.outages.contingency import ContingencyNetwork
from models.network.outages.state import OutageState
from tasks.inputs.network.islands import Islands
from tasks.study.context import Context
from tasks.study.outages.cases import net_in


@dataclass(frozen=True)
class RestoredNetwork:
    """One outage, in the seasons that share its switching steps and the load that it leaves without supply."""

    context: Context
    state: OutageState
    seasons: list[str]

    @property
    def outage(self) -> str:
        return self.state.outage

    @property
    def steps(self) -> list[tuple[str, bool]]:
        """Each device that is operated, in order, and whether it is closed."""
        return list(self.state.steps)

    @property
    def sheds_load(self) -> bool:
        return bool(self.state.lost.any())

    def supply(self) -> IntArray:
        """Return by bus 0 if it is supplied as usual, 1 if it is supplied another way, and 2 if it is not restored."""
        isolated = replace(self.state, steps=tuple(step for step in self.state.steps if not step.close))
        net, buses = self.context.case.net, self.context.network.buses.label
        return np.sum([~Islands(net_in(net, state)).supplies(buses) for state in (isolated, self.state)], axis=0)


def restored_networks(context: Context, outage: int) -> list[RestoredNetwork]:
    """Return each distinct way in which the outage at this position of the scan is restored."""
    distinct: dict[object, RestoredNetwork] = {}
    for variant, season in context.variants:
        if isinstance(season.network, ContingencyNetwork):
            state = season.network.states[outage + 1]
            key = state.steps, (state.lost > 0).tobytes()
            distinct.setdefault(key, RestoredNetwork(context, state, [])).seasons.append(variant.name)
    return list(distinct.values())
