"""A battery valued at every node, over every hour of the year."""

from collections.abc import Iterator

import numpy as np

import lmv
from benchmarks import cases
from benchmarks.measuring import Row, faster, require_same, timed
from models.resources.kinds import Inverter, Window
from models.resources.valuation import best_response, linear_response
from tasks.inputs.catalog.valuation import Resource
from tasks.stages.value.grid_prices import grid_prices
from tasks.stages.value.resources import resource_model, window


def _by_linear_program(battery: Inverter, hours: Window, prices: np.ndarray) -> np.ndarray:
    respond = linear_response(battery, hours)
    real = np.array([respond(own)[0] if own.any() else own[0] for own in prices.swapaxes(0, 1)])
    return np.array([real, np.sign(prices[1]) * np.sqrt(np.maximum(1 - real**2, 0.0))])


def against_the_linear_program() -> Iterator[Row]:
    net, settings = cases.feeder(88)
    priced = lmv.evaluate(net, until="price", lmv_hours="all", **settings).lmv
    assert priced is not None
    context, prices = cases.ingested(net, settings), grid_prices(priced)
    battery, _ = resource_model(context.series, "battery", Resource(kind="battery"))
    assert isinstance(battery, Inverter)
    hours, nodes = window(context, np.arange(prices.shape[2])), prices.shape[1]
    ours_s, ours = timed(lambda: best_response(battery, hours)(prices), 3)
    theirs_s, theirs = timed(lambda: _by_linear_program(battery, hours, prices), 1)
    require_same("Values", (prices * ours).sum(axis=(0, 2)), (prices * theirs).sum(axis=(0, 2)), rtol=1e-6)
    yield faster("A battery at a node, `lmv_hours: all`", "its LP on HiGHS", ours_s / nodes, theirs_s / nodes, 20)
