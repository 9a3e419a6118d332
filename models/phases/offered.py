"""The DER that a scenario offers in one hour, priced and bounded for the conic programs of Opt3."""

import numpy as np

from models.arrays import FloatArray
from models.network.interface import Offer
from models.phases.point import PhasePoint
from models.solvers.dispatch import Columns

SECONDARY_V = 1000.0
TIE_BREAK = 1e-5  # share of the dearest price added to all, so that DER of no use is not bought
FOR_SIZE = 0.03  # share of the usual price of relief added to all, so that little DER is preferred to much
BEYOND_HEADROOM = 1.2  # on the price of DER that is likely to pass a limit of its own service


def columns(before: PhasePoint, price: FloatArray, lmv: FloatArray, offer: Offer, signed: bool) -> Columns:
    """With `signed`, a power that may go either way takes only the sign of `λ − c`, unless the scenario frees it.

    To first order, DER costs its LMV less the energy and losses that it saves. That price is the same wherever it
    relieves the same limits, so the second order decides: DER far from a limit meets the impedance on the way, and
    DER that relieves little for each MW soon relieves less.
    """
    layout = before.system.layout
    owner, near_v = layout.sites.owner, layout.site_nodes.base_v[layout.near_site]
    net = lmv - before.delivered(price[:, None])[..., 0]
    need_mw = max(float((before.overload_a[:, 0] * near_v).max(initial=0.0)) / 1e6, 0.01)
    rise = layout.along_path(layout.drop_pu_per_mw, np.add)
    curvature = np.minimum(rise * need_mw / 2, 1.0) * np.abs(lmv).sum(axis=0)
    over_mw = before.overload_a[:, 0] * near_v / 1e6
    usual = np.abs(net[0, layout.far_site]) @ over_mw / over_mw.sum() if over_mw.any() else np.abs(net).max()
    curvature += FOR_SIZE * usual

    # More than this would overload the way to the source from the other side.
    gross_mw = (
        2 * float(np.hypot(*before.imported[:, 0])) + float((before.current_a[:, 0] * near_v).max(initial=0)) / 1e6
    )
    most = np.minimum(
        layout.along_path((before.ampacity_a + before.current_a[:, 0]) * near_v / 1e6, np.minimum), gross_mw
    )
    secondary = layout.site_nodes.base_v < SECONDARY_V
    own_rise = layout.along_path(layout.drop_pu_per_mw * secondary[layout.far_site], np.add)
    headroom = np.abs(before.limits_pu - before.voltage_pu[:, 0])[::-1].clip(0.002)

    found = []
    for power in (0, 1):
        for side, sign in enumerate((1.0, -1.0)):
            allowed = (offer.capacity[power, owner] > 0) & (sign > 0 or power == 1 or offer.absorbs)
            if signed and (offer.absorbs, not offer.free_reactive)[power]:
                allowed &= (lmv[power] >= price[power]) == (sign > 0)
            cost = np.maximum(sign * net[power], 0.0) + curvature
            easy = np.where(secondary, np.minimum(headroom[side] / np.maximum(2 * own_rise, 1e-9), most / 2), most)
            for factor, size in ((1.0, easy), (BEYOND_HEADROOM, most - easy)):
                (site,) = np.nonzero(allowed & (size > 0))
                pool = power * layout.sites.owners + owner[site]
                found.append(
                    (power * len(owner) + site, np.full(len(site), sign), factor * cost[site], size[site], pool)
                )
    place, signs, cost, size, pool = map(np.concatenate, zip(*found, strict=True))
    return Columns(place, signs, cost / (cost.max(initial=0.0) or 1.0) + TIE_BREAK, size, pool, offer.capacity.ravel())
