"""The plan as one plain mixed-integer program, with every bus and hour.

It shares only the power flow with the product. Its slopes are finite differences, and it adds a tangent for each
current that passes its rating until none does.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

STEP_MW = 1e-5


class Program:
    def __init__(self):
        self.cost, self.high, self.whole, self.rows = [], [], [], []

    def variables(self, shape, cost=0.0, high=np.inf, whole=False):
        first, count = len(self.cost), int(np.prod(shape))
        self.cost += np.broadcast_to(cost, shape).ravel().tolist()
        self.high += np.broadcast_to(high, shape).ravel().tolist()
        self.whole += [whole] * count
        return np.arange(first, first + count).reshape(shape)

    def at_most(self, bound, *terms):
        """Each term is columns and their factors."""
        pairs = [np.broadcast_arrays(*term) for term in terms]
        self.rows.append((*(np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1)), bound))

    def solve(self):
        columns, factors, bounds = zip(*self.rows, strict=True)
        row = np.repeat(np.arange(len(bounds)), list(map(len, columns)))
        matrix = sparse.csr_array(
            (np.concatenate(factors), (row, np.concatenate(columns))), (len(bounds), len(self.cost))
        )
        limits, ends = LinearConstraint(matrix, ub=bounds), Bounds(0, self.high)
        return milp(
            np.array(self.cost) / 1e3,
            constraints=limits,
            integrality=self.whole,
            bounds=ends,
            options={"mip_rel_gap": 1e-5},
        )


def least_present_cost(cases, wires, most_mw, q, battery, sheds):
    """`cases` are the years, and `wires` each branch's yearly cost. The hours are one cycle of whole days.

    `battery` has `hours`, `efficiency`, and the present cost of its life `per_mw` and `per_site`. It is on a
    bus's phases evenly. `sheds` has a `share` of each load, `events` of a day, and prices `per_mw` and `per_mwh`.
    """
    network, program, years = cases[0].network, Program(), len(cases)
    buses, hours, discount = len(network.buses.label), np.arange(len(cases[0].time)), q ** np.arange(years)
    usable = np.where(network.buses.node > 0, np.inf, 0.0)
    built = program.variables((years, len(wires)), np.outer(discount, wires), 1.0 * (wires > 0), whole=True)
    bought = program.variables((years, buses), battery["per_mw"] * discount[:, None], usable)
    opened = program.variables((years, buses), battery["per_site"] * discount[:, None], 1.0, whole=True)
    flows = []
    for t, case in enumerate(cases):
        load = case.bus_loads(np.arange(buses), hours)
        given, taken, held = program.variables((3, buses, len(hours)))
        shed = program.variables(load.shape, sheds["per_mwh"] * discount[t], sheds["share"] * load)
        enrolled = program.variables(buses, sheds["per_mw"] * discount[t], load.max(axis=1))
        called = program.variables((buses, len(hours) // 24))
        flows.append(np.array([given, taken, shed]))
        for branch in range(len(wires) * (t > 0)):
            program.at_most(0.0, (built[t - 1, branch], 1.0), (built[t, branch], -1.0))
        for bus in range(buses):
            size = bought[: t + 1, bus]
            program.at_most(0.0, (size, 1.0), (opened[: t + 1, bus], -most_mw))
            program.at_most(most_mw, (size, 1.0), (enrolled[bus], 1.0))
            program.at_most(0.0, (called[bus], 1.0), (enrolled[bus], -sheds["events"]))
            for h in hours:
                program.at_most(0.0, (given[bus, h], 1.0), (taken[bus, h], 1.0), (size, -1.0))
                program.at_most(0.0, (held[bus, h], 1.0), (size, -battery["hours"]))
                gained = (taken[bus, h], -battery["efficiency"]), (given[bus, h], 1.0)
                program.at_most(0.0, (held[bus, h], 1.0), (held[bus, h - 1], -1.0), *gained)
                program.at_most(0.0, (shed[bus, h], 1.0), (called[bus, h // 24], -1.0))
                program.at_most(0.0, (called[bus, h // 24], 1.0), (enrolled[bus], -1.0))
    x = np.zeros(len(program.cost))
    for _ in range(60):
        cuts = sum(_add_tangents(program, case, flows[t], built[t], x) for t, case in enumerate(cases))
        if not cuts:
            return float(np.dot(program.cost, x))
        x = program.solve().x
    raise AssertionError("the tangents did not settle")


def _add_tangents(program, case, flows, built, x):
    buses, count = np.arange(flows.shape[1]), 0

    def amps(network, power, hours):
        der = np.zeros((2, len(network.sites), len(hours)))
        for sheds, mw in ((False, power[0] - power[1]), (True, power[2])):
            outlets = case.connection(sheds).outlets(buses, hours)
            der[:, outlets.site] += outlets.injected(np.array([mw, 0 * mw])[:, outlets.bus])
        point = network.operate(case.demand, hours, der)
        return point.current_a - point.rating_a

    for network in case.states:
        owner, over = network.conductors.owner, amps(network, x[flows], np.arange(flows.shape[2]))
        for h in np.flatnonzero(((over > 2e-3) & (x[built][owner, None] < 0.5)).any(axis=0)):
            now = x[flows[..., h]]
            nudged = now[..., None] + STEP_MW * np.eye(now.size).reshape(*now.shape, -1)
            after = amps(network, nudged, np.full(now.size, h))
            for k in np.flatnonzero((over[:, h] > 2e-3) & (x[built][owner] < 0.5)):
                slopes = ((after[k] - over[k, h]) / STEP_MW).reshape(now.shape)
                program.at_most((slopes * now).sum() - over[k, h], (flows[..., h], slopes), (built[owner[k]], -2e3))
                count += 1
    return count
