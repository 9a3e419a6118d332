"""What OpenDSS finds when it works out a feeder's hardest hours for itself, and what controls not run could do."""

from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.outages.contingency import ContingencyNetwork
from models.network.phases.model import PhaseNetwork
from models.network.phases.point import PhasePoint
from tasks.inputs.network.opendss.equivalent import HELD_CONTROLS
from tasks.inputs.network.opendss.independent import Solution, YearlyMode
from tasks.inputs.network.tables import texts
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.outages.cases import island_case

HELD_CONTROLS_PERCENT = 90  # of a rating: the taps that a balanced equivalent holds could move a current by a tenth
CURRENT_SHARE = 0.005  # of a conductor's rating or current, whichever is larger
VOLTAGE_PU = 0.002
PAST_A_LIMIT = 2e-4  # of a rating, or in p.u.: less is within what OpenDSS resolves
HARDEST_HOURS = 8  # by each measure, in which a control that is not run is tried
MOST_TRIED = 10  # of those controls, each alone


class Difference(NamedTuple):
    hour: int
    what: str  # a clause that begins with a verb, of which OpenDSS is the subject
    elements: list[str]
    remedy: str = "Look for a property there that lmv does not model."


def intact_case(case: Case) -> Case:
    """Return the feeder itself with nothing out."""
    if not isinstance(case.network, ContingencyNetwork):
        return case
    return island_case(case, case.network.states[0], case.network.states[0].islands[0])


def _in_scope(context: Context, network: PhaseNetwork) -> tuple[BoolArray, BoolArray]:
    """Return which conductors and which sites of the intact network count."""
    branches = np.isin(network.branches.label, context.network.branches.label[context.scope.branches])
    buses = np.isin(network.buses.label, context.network.buses.label[context.scope.buses])
    return branches[network.conductors.owner], buses[network.sites.owner]


def hardest_hours(scan: xr.Dataset, each: int) -> IntArray:
    """Return the solved hours of the highest loading, and of the lowest and the highest voltage."""
    measures = -scan.max_loading_percent.to_numpy(), scan.min_voltage_pu.to_numpy(), -scan.max_voltage_pu.to_numpy()
    hours = np.concatenate([np.argsort(measure, kind="stable")[:each] for measure in measures])
    return np.array([hour for hour in dict.fromkeys(hours.tolist()) if np.isfinite(measures[1][hour])], np.int64)


def first_difference(opendss: YearlyMode, context: Context, scan: xr.Dataset, hours: IntArray) -> Difference | None:
    """Compare each hour in turn, against the ratings of its season."""
    for hour in hours.tolist():
        case = intact_case(context.at(hour).case)
        network = case.network
        assert isinstance(network, PhaseNetwork)
        ours = network.operate(case.demand, np.array([hour]))
        if not ours.solved[0]:
            continue
        opendss.at_hour(hour, ours)
        free = opendss.solution(ours.controls[:, 0], free=True)
        if free and free.moved:
            return Difference(hour, "moves controls that lmv has at rest", free.moved)
        held = free if free and opendss.steps == 1 else opendss.solution(ours.controls[:, 0], free=False)
        if held is None:
            return Difference(hour, "finds no solution", [], "Check the size of the loads and the generation.")
        if differing := _differing(network, ours, held) or _changed_finding(context, scan, network, ours, held):
            drawn, held = ours.drawn_kva(0), opendss.solution(ours.controls[:, 0], free=False, powers=True) or held
            off = np.abs(held.drawn_kva - drawn) - CURRENT_SHARE * np.abs(drawn) - 1e-3
            names = network.circuit.injections.name[np.argsort(-off)[: (off > 0).sum()]].tolist()
            return Difference(hour, f"works out other {'powers' if names else 'flows'} than lmv", names or differing)
        circuit = network.circuit
        if len(circuit.regulators.tap) and not len(circuit.stepping.step):
            their_taps = opendss.solution(np.append(circuit.regulators.tap, network.steps_on(hour)), free=True)
            if their_taps and (changed := _changed_finding(context, scan, network, ours, their_taps)):
                what = "rests elsewhere in the regulators' bands, which changes whether a limit holds"
                return Difference(hour, what, changed, "Set `regulators: steps` to follow its taps.")
    return None


def _differing(network: PhaseNetwork, ours: PhasePoint, theirs: Solution) -> list[str]:
    amps, rating = ours.current_a[:, 0], ours.rating_a[:, 0]
    size = np.maximum(amps, np.where(np.isfinite(rating), rating, 0.0)) + 1
    return _named(
        network,
        np.abs(theirs.current_a - amps) / size - CURRENT_SHARE,
        np.abs(theirs.voltage_pu - ours.voltage_pu[:, 0]) - VOLTAGE_PU,
    )


def _changed_finding(
    context: Context, scan: xr.Dataset, network: PhaseNetwork, ours: PhasePoint, theirs: Solution
) -> list[str]:
    """Name what OpenDSS has past a kind of limit that the scan has nothing past, or what only lmv overloads."""
    (conductors, sites), (low, high) = _in_scope(context, network), network.voltage_limits_pu
    our_excess, their_excess = (
        np.where(conductors, amps / ours.rating_a[:, 0] - 1, -1.0) for amps in (ours.current_a[:, 0], theirs.current_a)
    )
    overloads = (
        our_excess if (their_excess < -PAST_A_LIMIT).all() else their_excess * (not _has(scan, "branches_overloaded"))
    )
    under = (low - theirs.voltage_pu) * (not _has(scan, "undervoltage_pu"))
    over = (theirs.voltage_pu - high) * (not _has(scan, "overvoltage_pu"))
    return _named(network, overloads - PAST_A_LIMIT, sites * np.maximum(under, over) - PAST_A_LIMIT)


def _named(network: PhaseNetwork, by_conductor: FloatArray, by_site: FloatArray) -> list[str]:
    """Return the branches and then the buses at which these measures are above 0, the highest first."""
    branches = network.circuit.elements.name[network.layout.conductor_pins.element]
    buses = np.char.add("bus ", network.buses.name[network.sites.owner])
    ranked = (names[np.argsort(-by)[: (by > 0).sum()]] for names, by in ((branches, by_conductor), (buses, by_site)))
    return list(dict.fromkeys(name for names in ranked for name in names.tolist()))


def _has(scan: xr.Dataset, *violations: str) -> bool:
    return any((scan[name].to_numpy() > 0).any() for name in violations)


def has_controls_not_run(context: Context) -> bool:
    case = context.case
    if isinstance(case.intact, PhaseNetwork):
        return len(case.intact.circuit.not_run.control) > 0
    return not case.figures.no_network and HELD_CONTROLS in case.net.ext_grid


def controls_not_run(context: Context, scan: xr.Dataset) -> list[str]:
    """Return the controls of an OpenDSS model that are not run, and could change the finding of a scanned year."""
    if not has_controls_not_run(context):
        return []
    if context.network.sites.phase is None:
        near = _has(scan, "undervoltage_pu", "overvoltage_pu") or scan.max_loading_percent.max() > HELD_CONTROLS_PERCENT
        return " ".join(texts(context.case.net.ext_grid, HELD_CONTROLS)).split() if near else []
    hours = hardest_hours(scan, HARDEST_HOURS)
    return list(
        dict.fromkeys(name for part, rows in context.by_variant(hours) for name in _at_a_limit(part, hours[rows]))
    )


def _at_a_limit(context: Context, hours: IntArray) -> list[str]:
    """Return each control that is not run and has a part in moving a current or a voltage that is past its limit.

    All of them go to the ends of their ranges together. If that matters, those that matter alone are named, or all.
    """
    network = (case := intact_case(context.case)).network
    assert isinstance(network, PhaseNetwork)
    idle, site = network.circuit.not_run, network.layout.node_site[network.circuit.not_run.node]
    if not (site >= 0).any():
        return []
    before, (conductors, sites) = network.operate(case.demand, hours), _in_scope(context, network)

    def matters(rows: BoolArray) -> bool:
        most = np.zeros(len(network.sites), complex)
        np.add.at(most, site[rows], idle.most_kva[rows] / 1e3)
        for real, reactive in product((1, -1), repeat=2):
            der = np.repeat(np.array([real * most.real, reactive * most.imag])[..., None], len(hours), axis=2)
            after = network.operate(
                case.demand, hours, der, before.root_voltage_pu + reactive * idle.most_pu[rows].max()
            )
            amps = (np.abs(after.overload_a - before.overload_a) / after.rating_a)[conductors]
            volts = np.abs(after.violation_pu - before.violation_pu)[sites]
            if not after.solved.all() or (amps > CURRENT_SHARE).any() or (volts > PAST_A_LIMIT).any():
                return True
        return False

    controls = np.unique(idle.control[site >= 0]).tolist() if matters(site >= 0) else []
    return [name for name in controls[:MOST_TRIED] if matters((idle.control == name) & (site >= 0))] or controls
