"""Reconfiguration as a mixed-integer program: the branch flow model with a binary on each switch.

An open edge carries nothing and frees its voltage equation. The cone `P² + Q² ≤ l·u` is held by tangents, where
`u` is the sending voltage times the binary; that keeps the relaxation tight. Tangents are added at each answer
until one comes back unchanged, so the model is linear, and HiGHS takes it as Gurobi does.
"""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from models.network.balanced.reconfiguration import Mesh, Open
from models.solvers.failure import SolverFailure
from models.solvers.integer import solve_integer
from models.solvers.pyomo_program import PyomoProgram

FIRST_TANGENTS = (0.03, 0.1, 0.25, 0.5, 0.9)  # as shares of the whole load, in both directions
OVERLOAD_FIRST = 1e3  # the cost of overloading by the whole load's current, against losses of 1% of the load
MAX_ROUNDS = 8
CONE_TOLERANCE = 1e-3  # as a share of the squared current
GAP = 1e-3


def best_configurations(mesh: Mesh, engine: str) -> list[Open]:
    """Return the configuration that each round of tangents gives, the last one first."""
    m, answers = _model(mesh), list[Open]()
    with suppress(SolverFailure):
        while len(answers) < MAX_ROUNDS:
            program = PyomoProgram(m)
            program.load(solve_integer(program, program.columns(list(m.closed.values())), GAP, engine).x)
            answers.insert(0, frozenset(k for k in m.closed if m.closed[k].value < 0.5))
            if not _tighten(m) or answers[0] in answers[1:]:
                break
    return answers


def _model(mesh: Mesh) -> Any:
    """Build the model, with flows in units of the whole load."""
    m, base = pyo.ConcreteModel(), max(float(np.hypot(*mesh.demand).sum(axis=0).max()), 1e-3)
    edges, buses, hours = range(len(mesh.r)), range(len(mesh.g)), range(len(mesh.weight))
    (i, j), r, x, gain = mesh.ends.tolist(), (mesh.r * base).tolist(), (mesh.x * base).tolist(), mesh.gain.tolist()
    m.closed = pyo.Var(range(mesh.sections.shape[1]), domain=pyo.Binary)
    m.v = pyo.Var(buses, hours, bounds=lambda _, bus, h: (float(mesh.v_min[bus]), float(mesh.v_max[bus])))
    m.P, m.Q = pyo.Var(edges, hours), pyo.Var(edges, hours)
    m.l, m.u, m.excess = (pyo.Var(edges, hours, domain=pyo.NonNegativeReals) for _ in range(3))
    m.equations, m.tangents = pyo.ConstraintList(), pyo.ConstraintList()
    add, most = m.equations.add, 1.5 + float(np.abs(mesh.b).sum()) / base
    overload, losses = [], []

    for e, h in product(edges, hours):
        P, Q, l, u, sending = m.P[e, h], m.Q[e, h], m.l[e, h], m.u[e, h], gain[e] * m.v[i[e], h]
        drop = m.v[j[e], h] - sending + 2 * (r[e] * P + x[e] * Q) - (r[e] ** 2 + x[e] ** 2) * l
        if mesh.switch[e] < 0:
            add(drop == 0)
            add(u == sending)
        else:
            closed, low, high = m.closed[int(mesh.switch[e])], gain[e] * mesh.v_min[i[e]], gain[e] * mesh.v_max[i[e]]
            apart = float(max(mesh.v_max[j[e]] - low, high - mesh.v_min[j[e]]))
            for sign in (1, -1):
                add(sign * drop <= apart * (1 - closed))
                add(sign * P <= most * closed)
                add(sign * Q <= most * closed)
            add(u <= float(high) * closed)
            add(u <= sending - float(low) * (1 - closed))
        real, reactive = mesh.demand[..., h].sum(axis=1) / base
        for share, sign in product(FIRST_TANGENTS, (1, -1)):
            _add_tangent(m, e, h, sign * share * float(real), sign * share * float(reactive))
        if (limit := float(mesh.max_l[e, h]) / base**2) < most**2:
            add(m.excess[e, h] >= (l - limit) / (2 * limit**0.5))  # eq. 13, at the rating
            overload.append(float(mesh.weight[h] * mesh.amps_per_pu[e] / mesh.amps_per_pu.max()) * m.excess[e, h])
        losses.append(float(mesh.weight[h]) * r[e] * l)

    arriving, leaving = ([np.flatnonzero(end == bus).tolist() for bus in buses] for end in mesh.ends[::-1])
    for bus, h in product(buses, hours):
        for flow, series, shunt, demand in ((m.P, r, mesh.g, mesh.demand[0]), (m.Q, x, -mesh.b, mesh.demand[1])):
            net = sum(flow[e, h] - series[e] * m.l[e, h] for e in arriving[bus]) - sum(flow[e, h] for e in leaving[bus])
            if bus != mesh.root:
                add(net - float(shunt[bus]) / base * m.v[bus, h] == float(demand[bus, h]) / base)
    _radial(m, mesh)
    m.cost = pyo.Objective(expr=(OVERLOAD_FIRST * sum(overload) + 100 * sum(losses)) / float(mesh.weight.sum()))
    return m


def _radial(m: Any, mesh: Mesh) -> None:
    """Every section but the root's has one parent, and is reached by a unit of flow that runs from parent to child."""
    sections, arcs = int(mesh.sections.max()) + 1, list(product(range(2), m.closed))  # an arc ends at one end
    m.feeds, m.reach = (pyo.Var(arcs, domain=pyo.NonNegativeReals) for _ in range(2))
    for k in m.closed:
        m.equations.add(m.feeds[0, k] + m.feeds[1, k] == m.closed[k])
    for arc in arcs:
        m.equations.add(m.reach[arc] <= sections * m.feeds[arc])
    for section in range(sections):
        into = [(end, k) for end, k in arcs if mesh.sections[end, k] == section]
        m.equations.add(sum(m.feeds[arc] for arc in into) == int(section > 0))
        if section:
            m.equations.add(sum(m.reach[end, k] - m.reach[1 - end, k] for end, k in into) == 1)


def _add_tangent(m: Any, e: int, h: int, a: float, b: float) -> None:
    """Add the tangent to one edge's cone at `P/u = a` and `Q/u = b`."""
    m.tangents.add(m.l[e, h] >= 2 * a * m.P[e, h] + 2 * b * m.Q[e, h] - (a * a + b * b) * m.u[e, h])


def _tighten(m: Any) -> bool:
    """Add a tangent to each cone that the answer violates, and tell whether there was any."""
    live = {index: u.value for index, u in m.u.items() if u.value > 0.1}
    true_l = {index: (m.P[index].value ** 2 + m.Q[index].value ** 2) / u for index, u in live.items()}
    loose = [index for index, l in true_l.items() if l - m.l[index].value > CONE_TOLERANCE * l + 1e-7]
    for e, h in loose:
        _add_tangent(m, e, h, m.P[e, h].value / live[e, h], m.Q[e, h].value / live[e, h])
    return bool(loose)
