"""Opt3 on a tree with no losses, in closed form.

Where every flow has one power factor, relief is one number at each node, and costs the node's LMV. An asset is relieved
by all that is bought below it. So the assets are settled from the leaves up, each from its cheapest nodes.
"""

import numpy as np

from models.arrays import BoolArray, FloatArray
from models.network.outline import Outline

ALIGNED = 1e-9


def nearest_relief(
    outline: Outline, flow: FloatArray, rating_mva: FloatArray, price: FloatArray, capacity: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return the DER, and the hours in which it is optimal. Powers and prices are by ([real, reactive], node, hour).

    The others have a reverse flow, mixed power factors, or a bound that would turn real power into reactive.
    """
    mva, hours = np.hypot(*flow), np.arange(flow.shape[2])
    worst = (mva / rating_mva[:, None]).argmax(axis=0)
    along = flow[:, worst, hours] / np.maximum(mva[worst, hours], 1e-12)
    carried, real = (flow * along[:, None]).sum(axis=0), np.abs(along[1]) < ALIGNED
    optimal = (along[0] > 0) & (carried >= (1 - ALIGNED) * mva)[1:].all(axis=0) & np.isfinite(price).all(axis=(0, 1))

    room, cost = np.where(real, capacity[0, :, None], np.inf), (price * along[:, None]).sum(axis=0)
    room[~capacity.any(axis=0)], bought = 0.0, np.zeros(mva.shape)
    for node in np.flatnonzero((carried > rating_mva[:, None]).any(axis=1))[::-1].tolist():
        below = np.flatnonzero(outline.fed_through(node))
        short = np.maximum(carried[node] - rating_mva[node] - bought[below].sum(axis=0), 0.0)
        for site in below[np.argsort(cost[below], axis=0, kind="stable")]:
            more = np.minimum(short, room[site, hours] - bought[site, hours])
            bought[site, hours] += more
            short -= more
    der = along[:, None] * bought
    # Relief for an asset upstream must not turn the flow of one below it round, past its own rating.
    turned = (outline.downstream_sum(bought) - carried > rating_mva[:, None]).any(axis=0)
    return der, optimal & ~turned & (np.abs(der) <= capacity[..., None] * (1 + ALIGNED)).all(axis=(0, 1))
