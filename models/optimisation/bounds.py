"""What units share at their buses: the scenario's bounds, an option's own, and the load that there is to shed."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from models.arrays import FloatArray, IntArray, Term
from models.optimisation.limits import SWING
from models.optimisation.need import YearNeed
from models.optimisation.problem import MW, DerUnit, Problem
from models.resources.kinds import FixedProfile, Operation
from models.solvers.linear import LinearProgram

Use = list[tuple[IntArray, float]]  # columns, and how much each takes of a bound


def _share(
    program: LinearProgram,
    uses: Mapping[DerUnit, Use],
    bound: Callable[[IntArray], FloatArray],
    shares: Callable[[DerUnit], FloatArray],
) -> None:
    """Hold each unit, and the units of each cell together, within a `bound` by (bus, column or any)."""
    cells, rooms = defaultdict[int, list[DerUnit]](list), {}
    for unit, use in uses.items():
        rooms[unit] = unit.room(bound(unit.buses), shares(unit))
        for columns, factor in use if np.isfinite(rooms[unit]).any() else ():
            program.narrow(columns, high=rooms[unit] / factor)
            cells[unit.cell] += [unit] * (unit not in cells[unit.cell])
    for members in (members for members in cells.values() if len(members) > 1):
        t = np.arange(len(uses[members[0]][0][0]))
        if members[0].weights is None:
            rooms |= dict.fromkeys(members, bound(np.unique(np.concatenate([u.buses for u in members]))).sum(axis=0))
        least = np.clip(np.min([rooms[unit] + 0.0 * t for unit in members], axis=0), 1e-9, 1e9)
        terms: list[Term] = [
            (t, columns, factor * least / np.maximum(rooms[unit], least))
            for unit in members
            for columns, factor in uses[unit]
        ]
        program.constrain(len(t), terms, high=least)


def bound_sizes(
    program: LinearProgram, problem: Problem, units: Sequence[DerUnit], bought: IntArray, held: IntArray
) -> None:
    """Bound what stands at a bus: all of it by the scenario's limit, and each option by its own."""

    def weights(unit: DerUnit) -> FloatArray:
        return np.ones((1, 1)) if unit.weights is None else unit.weights[:, None]

    for number, unit in enumerate(units):
        program.narrow(held[MW, number], high=unit.room(problem.most_mw(unit.option, unit.buses), weights(unit)))
        if (given := problem.given.get(unit.option)) is not None:
            given = given[:, unit.buses]
            least = given.sum(axis=1) if unit.weights is None else (given / weights(unit)).max(axis=1)
            program.narrow(bought[:, number][least > 0], least[least > 0] * (1 - 1e-9))
    uses = {unit: [(held[MW, number], 1.0)] for number, unit in enumerate(units)}
    _share(program, uses, lambda buses: problem.offer.capacity[0, buses, None], weights)


def bound_output(
    program: LinearProgram,
    problem: Problem,
    need: YearNeed,
    profiles: FloatArray,
    operations: Mapping[DerUnit, Operation],
    sites: Mapping[DerUnit, int],
) -> None:
    """Bound each hour's output. `profiles` are of those hours, and `sites` are the columns of `held[SITES]`."""

    def shares(unit: DerUnit) -> FloatArray:
        return unit.shares(need, profiles)

    def shed(units: Iterable[DerUnit], share: float) -> None:
        uses = {unit: [(operations[unit].flows[0].columns, 1.0)] for unit in units}
        _share(program, uses, lambda buses: share * np.maximum(need.load_mw[buses] @ profiles, 0.0), shares)

    families = defaultdict[tuple[str, float], list[DerUnit]](list)
    for unit in operations:
        if unit.option.load_share is not None:
            families[unit.option.family, unit.option.load_share].append(unit)
    for (_, share), members in families.items():
        shed(members, share)
    if len(families) > 1:
        shed((unit for members in families.values() for unit in members), 1.0)
    most_mw, most_mvar = problem.offer.capacity
    if (most_mvar < most_mw).any():
        uses = {
            unit: [(flow.columns, abs(flow.q)) for flow in each.flows if flow.q] for unit, each in operations.items()
        }
        _share(program, uses, lambda buses: most_mvar[buses, None], shares)
    t = np.arange(profiles.shape[1])
    for unit, operation in operations.items():  # more than this would overload a branch, whatever else it did
        swing = SWING * need.hosting_mw[unit.buses] / unit.option.dependable
        for flow in () if isinstance(unit.option.resource, FixedProfile) else operation.flows:
            program.narrow(flow.columns, high=float(unit.room(swing)))
            if unit.weights is None and unit.option.price.per_site and swing.max() < 2 * problem.scale_mw:
                program.constrain(len(t), [(t, flow.columns, 1.0), (t, sites[unit] + 0 * t, -swing.max())], high=0.0)
