"""The DER that a scenario offers in one hour, priced and bounded for the conic programs of Opt3."""

import numpy as np

from models.arrays import FloatArray
from models.network.interface import Offer, PricedHours
from models.network.pricing import NOMINAL_PRICE, Penalties
from models.optimisation.cones import OfferedColumns
from models.optimisation.limits import Limits

FOR_SIZE = 1e-3  # share of the dearest price added to all, so that DER of no use is not bought
FOR_DISTANCE = 0.1  # on the price, for each unit by which a site's relief differs from that beside the overload


def choosing_prices(limits: Limits, priced: PricedHours) -> tuple[FloatArray, FloatArray]:
    """Return `λ − c`, whose sign DER must take; and `λ` less the energy and losses that DER saves, which is its cost.

    A price that would reward losses is replaced.
    """
    before = limits.network.operate(limits.seasons[0].demand, priced.hours)
    usual = (priced.root_price[0] > 0) & (priced.root_price[1] >= 0)
    free = Penalties(np.zeros_like(priced.penalties.overload))
    net = priced.lmv - before.prices(priced.root_price, free).lmv
    if usual.all():
        return priced.lmv - priced.root_price[:, None], net
    price = np.where(usual, priced.root_price, NOMINAL_PRICE[:, None])
    return net + before.prices(price, free).lmv - price[:, None], net


def offered_columns(
    limits: Limits,
    offer: Offer,
    net_price: FloatArray,
    signs: FloatArray | None,
    purity: list[FloatArray],
    largest_mw: float,
) -> OfferedColumns:
    """Return a column for each site and direction, with ties in price broken by the distance to the overload.

    DER far from an overload is paid for the losses that its first kW saves on the way, and later ones save less.
    """
    owner = limits.network.sites.owner
    distance = 1 + FOR_DISTANCE * np.min([np.ones(len(owner)), *(np.abs(each - 1) for each in purity)], axis=0)
    most = np.full(len(owner), 2 * largest_mw)
    cost, columns = net_price / (np.abs(net_price).max() or 1.0), []
    for power, sign in ((0, 1.0), (0, -1.0), (1, 1.0), (1, -1.0)):
        allowed = (offer.capacity[power, owner] > 0) & (sign > 0 or power == 1 or offer.absorbs)
        if signs is not None and (offer.absorbs, not offer.free_reactive)[power]:
            allowed &= signs[power] == sign
        (site,) = np.nonzero(allowed)
        price = (np.maximum(sign * cost[power, site], 0.0) + FOR_SIZE) * distance[site]
        pool = power * offer.capacity.shape[1] + owner[site]
        columns.append((power * len(owner) + site, np.full(len(site), sign), price, most[site], pool))
    return OfferedColumns._make([*map(np.concatenate, zip(*columns, strict=True)), offer.capacity.ravel()])
