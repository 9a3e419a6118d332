"""What OpenDSS finds when it works out a feeder's hardest hours for itself, and what controls not run could do."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from models.arrays import BoolArray, FloatArray, IntArray
from models.phases.model import PhaseNetwork
from models.phases.point import PhasePoint
from tasks.inputs.network.opendss.independent import Solution, YearlyMode
from tasks.study.case import Case

CURRENT_SHARE = 0.005  # of a conductor's rating or current, whichever is larger
VOLTAGE_PU = 0.002
PAST_A_LIMIT = 2e-4  # of a rating, or in p.u.: less is within what OpenDSS resolves
HARDEST_HOURS = 8  # by each measure, in which a control that is not run is tried
MOST_TRIED = 10  # of those controls, each alone


class Difference(NamedTuple):
    hour: int
    what: str  # a clause that begins with a verb, of which OpenDSS is the subject
    elements: list[str]


class Finding(NamedTuple):
    """Whether the scan has any hour with each kind of violation."""

    overload: bool
    undervoltage: bool
    overvoltage: bool

    @classmethod
    def of(cls, scan: xr.Dataset) -> "Finding":
        return cls(
            *(bool((scan[name] > 0).any()) for name in ("branches_overloaded", "undervoltage_pu", "overvoltage_pu"))
        )


def hardest_hours(scan: xr.Dataset, each: int) -> IntArray:
    """Return the solved hours of the highest loading, and of the lowest and the highest voltage."""
    measures = -scan.max_loading_percent.to_numpy(), scan.min_voltage_pu.to_numpy(), -scan.max_voltage_pu.to_numpy()
    hours = np.concatenate([np.argsort(measure, kind="stable")[:each] for measure in measures])
    return np.array([hour for hour in dict.fromkeys(hours.tolist()) if np.isfinite(measures[1][hour])], np.int64)


def first_difference(opendss: YearlyMode, cases: dict[int, Case], finding: Finding) -> Difference | None:
    """Compare each hour in turn. `cases` are by hour, and differ in their ratings alone."""
    for hour, case in cases.items():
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
            return Difference(hour, "finds no solution", [])
        if differing := _differing(network, ours, held) or _changed_finding(network, ours, held, finding):
            drawn, held = ours.drawn_kva(0), opendss.solution(ours.controls[:, 0], free=False, powers=True) or held
            off = np.abs(held.drawn_kva - drawn) - CURRENT_SHARE * np.abs(drawn) - 1e-3
            names = network.circuit.injections.name[np.argsort(-off)[: (off > 0).sum()]].tolist()
            return Difference(hour, f"works out other {'powers' if names else 'flows'} than lmv", names or differing)
        circuit = network.circuit
        if len(circuit.regulators.tap) and not len(circuit.stepping.step):
            own_taps = opendss.solution(np.append(circuit.regulators.tap, network.steps_on(hour)), free=True)
            if own_taps and (changed := _changed_finding(network, ours, own_taps, finding)):
                what = "rests elsewhere in the regulators' bands, which changes whether a limit holds"
                return Difference(hour, what, changed)
    return None


def _differing(network: PhaseNetwork, ours: PhasePoint, theirs: Solution) -> list[str]:
    amps, rating = ours.current_a[:, 0], ours.rating_a[:, 0]
    size = np.maximum(amps, np.where(np.isfinite(rating), rating, 0.0)) + 1
    return _named(
        network,
        np.abs(theirs.current_a - amps) / size - CURRENT_SHARE,
        np.abs(theirs.voltage_pu - ours.voltage_pu[:, 0]) - VOLTAGE_PU,
    )


def _changed_finding(network: PhaseNetwork, ours: PhasePoint, theirs: Solution, finding: Finding) -> list[str]:
    """Name what OpenDSS has past a kind of limit that the scan has nothing past, or what only lmv overloads."""
    loading, (low, high) = theirs.current_a / ours.rating_a[:, 0] - 1, network.voltage_limits_pu
    overloads = loading * (not finding.overload)
    if loading.max(initial=0.0) <= 0 and loading.max(initial=-1.0) < -PAST_A_LIMIT:
        overloads = ours.current_a[:, 0] / ours.rating_a[:, 0] - 1
    under, over = (
        (low - theirs.voltage_pu) * (not finding.undervoltage),
        (theirs.voltage_pu - high) * (not finding.overvoltage),
    )
    return _named(network, overloads - PAST_A_LIMIT, np.maximum(under, over) - PAST_A_LIMIT)


def _named(network: PhaseNetwork, by_conductor: FloatArray, by_site: FloatArray) -> list[str]:
    """Return the branches and then the buses at which these measures are above 0, the highest first."""
    branches = network.circuit.elements.name[network.layout.conductor_pins.element]
    buses = np.char.add("bus ", network.buses.name[network.sites.owner])
    ranked = (names[np.argsort(-by)[: (by > 0).sum()]] for names, by in ((branches, by_conductor), (buses, by_site)))
    return list(dict.fromkeys(name for names in ranked for name in names.tolist()))


def touches_a_limit(case: Case, hours: IntArray) -> Iterator[str]:
    """Yield each control that is not run and has a part in moving a current or a voltage that is past its limit.

    All of them go to the ends of their ranges together. If that matters, those that matter alone are named, or all.
    """
    network = case.network
    assert isinstance(network, PhaseNetwork)
    idle, site = network.circuit.not_run, network.layout.node_site[network.circuit.not_run.node]
    if not (site >= 0).any():
        return
    before = network.operate(case.demand, hours)

    def matters(rows: BoolArray) -> bool:
        most = np.zeros(len(network.sites), complex)
        np.add.at(most, site[rows], idle.most_kva[rows] / 1e3)
        for real, reactive in product((1, -1), repeat=2):
            der = np.repeat(np.array([real * most.real, reactive * most.imag])[..., None], len(hours), axis=2)
            after = network.operate(
                case.demand, hours, der, before.root_voltage_pu + reactive * idle.most_pu[rows].max()
            )
            overload = np.abs(after.overload_a - before.overload_a) / after.rating_a
            if (
                not (overload <= CURRENT_SHARE).all()
                or (np.abs(after.violation_pu - before.violation_pu) > PAST_A_LIMIT).any()
            ):
                return True
        return False

    controls = np.unique(idle.control[site >= 0]).tolist()
    if matters(site >= 0):
        yield from [name for name in controls[:MOST_TRIED] if matters((idle.control == name) & (site >= 0))] or controls
