"""How currents and voltages follow the set points of the source and the regulators, to first order.

The power flow is solved with every control held, and with each tap nudged in turn. A regulator that is not at the end
of its range then moves its tap by as much as keeps the voltage that it watches on its set point.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.demand import Demand
from models.network.interface import Network
from models.network.outages.contingency import ContingencyNetwork
from models.network.phases.circuit import ElementKind, SensorRole
from models.network.phases.model import PhaseNetwork

NUDGE = 2e-3  # of a tap


class Response(NamedTuple):
    """Both are for a rise of one set point, in p.u."""

    slope: FloatArray  # by (conductor and then site, hour)
    reach: FloatArray  # by ([down, up], hour): the rise at which its tap comes to the end of its range


def responses(network: Network, demand: Demand, hours: IntArray) -> dict[str, Response]:
    """Return them by the label of each regulator's branch. The source's label is empty."""
    if isinstance(network, ContingencyNetwork):
        state, conductors = network.intact, len(network.own.conductors)
        of_island = responses(network.own, state.islands[0].share_of(demand), hours)
        return {
            label: Response(
                np.vstack([state.by_conductor([slope[:conductors]], 0.0), state.by_site([slope[conductors:]], 0.0)]),
                reach,
            )
            for label, (slope, reach) in of_island.items()
        }
    live = network.system(demand).regulators if isinstance(network, PhaseNetwork) else np.empty(0, np.int64)
    settings, count = network.operate(demand, hours).settings, 1 + len(live)  # the source's row, and then the taps
    nudges = NUDGE * np.eye(len(settings), count + 1, 1).repeat(len(hours), axis=1)
    nudged = network.operate(demand, np.tile(hours, count + 1), held=np.tile(settings, count + 1) + nudges)
    values = np.vstack([nudged.current_a, nudged.voltage_pu]).reshape(-1, count + 1, len(hours))
    by_tap = np.nan_to_num(values[:, 1:] - values[:, :1]) / NUDGE

    # Each row says what one control holds: the voltage that it watches, or at the end of its range its own tap.
    holds, labels, room = np.tile(np.eye(count), (len(hours), 1, 1)), [""], [np.outer([-1.0, 1.0], np.ones(len(hours)))]
    for row, number in enumerate(live.tolist(), 1):
        assert isinstance(network, PhaseNetwork)
        regulators, sensors = network.circuit.regulators, network.circuit.sensors
        nodes = sensors.a[(sensors.owner == number) & (sensors.role == SensorRole.TARGET)]
        sites, element = network.layout.node_site[nodes], regulators.element[number]
        direction = 1 if regulators.raises[number] else -1
        to_ends = np.array([[regulators.lowest[number]], [regulators.highest[number]]]) - settings[row]
        is_free, watched = (np.abs(to_ends) > 1e-6).all(axis=0), len(network.conductors) + sites
        holds[:, row, row] = direction
        holds[is_free, row] = (by_tap[watched] / values[watched, :1]).mean(axis=0).T[is_free]
        if network.circuit.elements.kind[element] == ElementKind.LINE:  # a new one reads its site through its tap
            holds[is_free, row, row] -= 1 / settings[row, is_free]
        labels.append(str(network.circuit.elements.label[element]))
        room.append(np.nan_to_num(direction * to_ends[::direction]))
    slopes = np.einsum("vth,hts->svh", by_tap, np.linalg.pinv(np.nan_to_num(holds), 1e-3))
    return dict(zip(labels, map(Response, slopes, room), strict=True))
