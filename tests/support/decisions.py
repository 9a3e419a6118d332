"""Small feeders to decide on, and answers that do not come from lmv."""

import copy
from functools import cache, partial

import numpy as np
import pandapower as pp
from scipy.optimize import brentq, linprog

from tasks.inputs.network.empty import empty_network
from tests.support import networks
from tests.support.studies import evaluate

CLOCK = np.arange(72) % 24
PEAKY = 0.45 + 0.55 * np.exp(-(((CLOCK - 17) / 4) ** 2))
FLAT = np.where((CLOCK >= 7) & (CLOCK < 21), 1, 0.8)
HOT = (0.78 + 0.22 * np.cos((CLOCK - 16) * np.pi / 12)) * np.repeat([0.85, 1, 1], 24)
FINANCE = {"discount_rate": 0.07, "inflation": 0.025, "life_years": 40, "revenue_requirement": 1.4, "om_share": 0.015}

decide = partial(evaluate, project={"cost": 5e5}, until="decide", root_voltage=1.0)


def row_of_lines(amps, loads_mw, ohm=0.1):
    """Lines in series from the root at 12.47 kV, and the load at the end of each."""
    net = empty_network()
    pp.create_buses(net, len(amps) + 1, 12.47)
    pp.create_ext_grid(net, 0)
    for k, (rating, mw) in enumerate(zip(amps, loads_mw, strict=True)):
        networks.line(net, k, k + 1, ohm, ohm, rating)
        if mw:
            pp.create_load(net, k + 1, mw)
    return net


def one_line(mw):
    return row_of_lines([230], [mw])


def loading(net, kw_at):
    """The worst line's share of its rating at nameplate load, by pandapower, with kW injected at some buses."""
    net = copy.deepcopy(net)
    for bus, kw in kw_at.items():
        pp.create_sgen(net, bus, kw / 1e3)
    pp.runpp(net, numba=False)
    return net.res_line.loading_percent.max() / 100


@cache
def carried_kw():
    """The most load that `one_line` carries."""
    return 1e3 * brentq(lambda mw: loading(one_line(mw), {}) - 1, 4, 6, xtol=1e-7)


def least_battery(load_kw, hours=4, efficiency=0.88):
    """kW behind `one_line`, by a program of charge, discharge, energy and size. None if no size does."""
    count = len(load_kw)
    eye, none, one = np.eye(count), np.zeros((count, count)), np.ones((count, 1))
    limits = np.block([[eye, -eye, none, 0 * one], [eye, eye, none, -one], [none, none, eye, -hours * one]])
    balance = np.block([-efficiency * eye, eye, eye - np.roll(eye, 1, 0), 0 * one])
    room = np.r_[carried_kw() - load_kw, np.zeros(2 * count)]
    found = linprog(np.r_[np.zeros(3 * count), 1], limits, room, balance, np.zeros(count))
    return found.fun if found.success else None


def answer(result, scenario="unconstrained"):
    return result.decision.attrs["scenarios"][scenario]
