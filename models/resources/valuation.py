"""What one kW of a resource is worth to the grid, and how much of a need it meets."""

from collections.abc import Callable
from functools import cache

import numpy as np

from models.arrays import FloatArray
from models.resources.kinds import DemandResponse, DerModel, FixedProfile, Inverter, Window, within_load
from models.resources.storage import Arbitrage
from models.solvers.linear import LinearProgram

Response = Callable[[FloatArray], FloatArray]


def pv_output(prices: FloatArray, sun: FloatArray, reactive: bool) -> FloatArray:
    """Return the output that maximises `πP·P + πQ·Q`, with `P² + Q² ≤ 1` and `0 ≤ P ≤ ρ`."""
    p_price, q_price = prices[0], prices[1] * reactive
    size = np.sqrt(p_price**2 + q_price**2)
    P = np.clip(np.divide(p_price, size, out=np.ones(size.shape), where=size > 0), 0.0, sun)
    return np.array([P, np.sign(q_price) * np.sqrt(1 - P**2)])


def event_output(prices: FloatArray, program: DemandResponse, window: Window) -> FloatArray:
    """Return the optimum of demand response's linear program: each day's best event, on the best days of each year."""
    hours, t = window.hours, np.arange(len(window.hours))
    _, first, day = np.unique(window.day[hours], return_index=True, return_inverse=True)
    end = np.minimum(np.searchsorted(hours, hours + program.max_hours), np.searchsorted(day, day, "right"))
    earned = np.maximum(prices[0] + program.q_per_p * prices[1], 0.0)
    so_far = np.cumsum(earned, axis=1)
    worth = so_far[:, end - 1] - so_far + earned  # of an event that begins in each hour
    best = np.maximum.reduceat(worth, first, axis=1)
    start = np.minimum.reduceat(np.where(worth < best[:, day], t[-1], t), first, axis=1)
    called, year = np.zeros(best.shape, bool), window.year[first]
    for days in (year == each for each in np.unique(year)):
        called[:, days] = np.argsort(-best[:, days], kind="stable").argsort() < program.max_events
    sheds = called[:, day] & (start[:, day] <= t) & (t < end[start][:, day]) & (earned > 0)
    return np.array([sheds, program.q_per_p * sheds], float)


def best_response(resource: DerModel, window: Window, most: FloatArray | None = None) -> Response:
    """Return a function from prices to the output that earns most, both by ([real, reactive], node, hour).

    `most`, by hour, is the load that one kW of a resource that sheds load has to shed.
    """
    if isinstance(resource, FixedProfile):
        fixed = resource.left_alone(len(window.day))[:, None, window.hours]
        if most is not None:
            fixed = fixed * np.minimum(most / np.maximum(fixed[0], 1e-12), 1.0)
        return lambda prices: np.broadcast_to(fixed, prices.shape)
    if isinstance(resource, Inverter) and not resource.power:
        return lambda prices: pv_output(prices, resource.sun[window.hours], resource.reactive)
    if isinstance(resource, DemandResponse) and most is None and window.repeats is None and not window.standby:
        return lambda prices: event_output(prices, resource, window)
    by_program = cache(lambda: linear_response(resource, window, most))
    arbitrage = Arbitrage(resource, window) if isinstance(resource, Inverter) and most is None else None

    def respond(prices: FloatArray) -> FloatArray:
        output = np.zeros(prices.shape)
        for node in np.flatnonzero(prices.any(axis=(0, 2))):
            if arbitrage and (real := arbitrage.real_output(prices[:, node])) is not None:
                output[0, node] = real
            else:
                output[:, node] = by_program()(prices[:, node])
        if isinstance(resource, Inverter) and resource.reactive:  # from the chords out to the circle
            output[1] = np.sign(prices[1]) * np.sqrt(np.maximum(1 - output[0] ** 2, 0.0))
        return output

    return respond


def linear_response(resource: DerModel, window: Window, most: FloatArray | None = None) -> Response:
    """Return `best_response` for one node, by the resource's linear program."""
    program = LinearProgram()
    operation = within_load(resource, program, window, most)

    def respond(prices: FloatArray) -> FloatArray:
        for p, q, columns in operation.flows:
            program.set_cost(columns, -(p * prices[0] + q * prices[1]) / np.abs(prices).mean())
        return operation.output(program.solve())

    return respond


def dependable_share(resource: DerModel, window: Window, need: FloatArray, most: FloatArray | None = None) -> float:
    """Return the real power that one kW can give in the hours of need, as a mean weighted by the need."""
    output = best_response(resource, window, most)(np.array([[need], [0 * need]]))
    return float(need @ output[0, 0] / np.abs(need).sum())
